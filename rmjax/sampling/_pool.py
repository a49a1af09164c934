"""A pool: many outer scenarios with a cheap value in each, to measure and to choose from."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._internal._checks import known
from .._internal._steps import light_step, on_device

_NEGLIGIBLE = 1e-6  # the probability of scenarios without a finite value that may be passed over
NOT_FINITE = (
    "The conditional values must be finite, but some are NaN or infinite. Check the problem's"
    " outer function, and the proxy."
)


class Pool(NamedTuple):
    """Scenarios from the worst down. A method's `tail` is the probability beyond a level.

    Attributes:
        order: the place at which each was drawn.
        masses: their probabilities.
        above: the probability of the scenarios before each.
        rarity: how unusual each one is, which is where a cheap value may have missed a tail.
    """

    z: Float[Array, "n outer"]
    order: Int[Array, " n"]
    values: Float[Array, " n"]
    masses: Float[Array, " n"]
    above: Float[Array, " n"]
    rarity: Float[Array, " n"]

    @classmethod
    def of(cls, z: Array, values: Array, ratios: Array, *, exact: bool = False) -> "Pool":
        """From scenarios and their likelihood ratios. `exact` ones are the whole distribution."""
        pool, valid = _ranked(z, values, ratios, exact)
        if known(valid) is False:
            raise ValueError(NOT_FINITE)
        return pool

    @property
    def mean(self) -> Float[Array, ""]:
        middle = self.values[len(self.values) // 2]
        return middle + jnp.sum(self.masses * (self.values - middle)) / jnp.sum(self.masses)

    def value_at_risk(self, tail: Float[Array, ""]) -> Float[Array, ""]:
        within = self.above <= tail * (1 + 16 * jnp.finfo(tail.dtype).eps)
        return jnp.min(jnp.where(within & (self.masses > 0), self.values, jnp.max(self.values)))

    def excess(self, over: Float[Array, ""]) -> Float[Array, ""]:
        """`E[(value - over)+]`."""
        return jnp.sum(self.masses * jnp.maximum(self.values - over, 0))

    def membership(self, tail: Float[Array, ""]) -> Float[Array, " n"]:
        """The indicator of a set of probability exactly `tail`, with ties shared out."""
        return jnp.clip((tail - self.above) / jnp.maximum(self.masses, 1e-30), 0, 1)

    def nearness(self, tail: Float[Array, ""], width: float) -> Float[Array, " n"]:
        """A kernel around the value at risk, even in the logarithm of the tail's probability."""
        beyond = jnp.maximum(self.above + self.masses / 2, 1e-6 * tail)
        squares = jnp.log(beyond / tail) ** 2 / (2 * width**2)
        return jnp.exp(jnp.min(squares) - squares) * tail / beyond

    def law(self, score: Float[Array, " n"]) -> Float[Array, " n"]:
        """Chances in proportion to probability times score, or if that is 0, to probability."""
        weighted = self.masses * (score + 1e-25)
        return weighted / jnp.sum(weighted)

    def tail_laws(self, tail: Float[Array, ""]) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """The ideal laws for measuring the tail's probability, and its excess over the VaR."""
        inside = self.membership(tail)
        excess = inside * jnp.maximum(self.values - self.value_at_risk(tail), 0)
        return self.law(inside), self.law(_unit(excess) + 1e-12 * inside)

    def choose(
        self, chances: Float[Array, " n"], uniforms: Float[Array, "*m"]
    ) -> tuple[Int[Array, "*m"], Float[Array, "*m"]]:
        """The ranks that these uniforms pick under that law, and their likelihood ratios."""
        ends = jnp.cumsum(chances)
        ranks = jnp.searchsorted(ends, jnp.clip(uniforms, 1e-12, 1 - 1e-6) * ends[-1])
        return ranks, self.masses[ranks] / jnp.maximum(chances[ranks], 1e-37)


def tails_of(levels: Sequence[float], dtype: np.dtype) -> Float[Array, " levels"]:
    return on_device(1 - np.array(levels, float), dtype)


@light_step
def tail_chances(
    pool: Pool, tails: Float[Array, " levels"], inside: Float[Array, ""], near: Float[Array, ""]
) -> Float[Array, " n"]:
    """A law on the scenarios, with these shares inside the tails and near their edges."""
    spread = _unit(jnp.abs(pool.values - pool.mean))
    body = (
        0.4 * pool.law(jnp.ones_like(spread)) + 0.2 * pool.law(spread) + 0.4 * pool.law(pool.rarity)
    )
    chances = (1 - inside - near) * body
    for tail in tails:
        flat, steep = pool.tail_laws(tail)
        own = inside * (0.7 * flat + 0.3 * steep) + near * pool.law(pool.nearness(tail, 0.8))
        chances += own / len(tails)
    return chances


def finite_values(values: Array, ratios: Array) -> tuple[Array, Array]:
    """Shifted draws reach so far that a sound model may overflow. Such scenarios get no weight.

    If they are not negligible, all the values are NaN.
    """
    finite = jnp.isfinite(values)
    valid = jnp.mean(jnp.where(finite, 0, ratios)) < _NEGLIGIBLE
    values = jnp.where(finite, values, jnp.min(jnp.where(finite, values, jnp.inf)))
    return jnp.where(valid, values, jnp.nan), jnp.where(finite, ratios, 0)


@light_step
def _ranked(z: Array, values: Array, ratios: Array, exact: bool) -> tuple[Pool, Array]:
    values, ratios = finite_values(values, ratios)
    order = jnp.argsort(-values)
    z, values, masses = z[order], values[order], ratios[order]
    masses /= jnp.sum(masses) if exact else len(masses)
    above = jnp.pad(jnp.cumsum(masses)[:-1], (1, 0))
    # The density of a wider normal law over the true one, up to a factor.
    size = z.shape[1]
    squares = jnp.minimum(jnp.sum(z**2, axis=1), (size**0.5 + 3.5) ** 2)
    rarity = jnp.exp((1 - (1 + size**-0.5) ** -2) / 2 * (squares - jnp.max(squares)))
    pool = Pool(z, order, values, masses, above, rarity)
    if exact:
        pool = pool._replace(rarity=_unit(jnp.abs(values - pool.mean)) ** 2)
    return pool, jnp.isfinite(values[0])


def _unit(x: Float[Array, " n"]) -> Float[Array, " n"]:
    return x / jnp.maximum(jnp.max(x), jnp.finfo(x.dtype).tiny)
