"""A stock whose returns switch between lognormal regimes."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float, Int

from .._internal._arrays import Record, as_float, cast
from .._internal._checks import poison, require, require_choice, require_finite
from ._grids import step_drivers

Measure = Literal["real-world", "pricing"]


class RegimePaths(NamedTuple):
    """One path of `RegimeSwitching`: `growth[t] = S[t+1] / S[t]` is drawn in `regimes[t]`."""

    growth: Float[Array, " steps"]
    regimes: Int[Array, " steps"]


class RegimeSwitching(Record):
    """Normal log returns, whose mean and volatility follow a Markov chain.

    All figures are per period, not per year. Under the pricing measure the mean log return is
    `rate - volatility^2 / 2`, and the chain is the same. The defaults are monthly: those behind
    Wirjanto, Feng and Li, *Cutting Through the Noise*.

    Args:
        means: the real-world mean log return of each regime.
        transitions: row `i` holds the probabilities of the next regime, after a period in `i`.

    >>> import jax.numpy as jnp, rmjax
    >>> rmjax.models.RegimeSwitching().paths(jnp.zeros((240, 2))).growth.shape
    (240,)
    """

    means: Float[Array, " regimes"]
    volatilities: Float[Array, " regimes"]
    transitions: Float[Array, "regimes regimes"]
    rate: Float[Array, ""]

    def __init__(
        self,
        means: ArrayLike | tuple[float, ...] = (0.0085, -0.02),
        volatilities: ArrayLike | tuple[float, ...] = (0.035, 0.08),
        transitions: ArrayLike | tuple[tuple[float, ...], ...] = ((0.96, 0.04), (0.2, 0.8)),
        rate: ArrayLike = 0.002,
    ) -> None:
        self.means, spread = jnp.atleast_1d(as_float(means), as_float(volatilities))
        self.transitions, self.rate = as_float(transitions), as_float(rate).reshape(())
        count = len(self.means)
        if (
            self.means.ndim != 1
            or spread.shape != (count,)
            or self.transitions.shape != (count,) * 2
        ):
            raise ValueError(
                "Expected a mean, a volatility and a row of transitions for each regime; got the"
                f" shapes {self.means.shape}, {spread.shape} and {self.transitions.shape}."
            )
        valid = require_finite(jnp.append(self.means, self.rate), "The means and the rate")
        valid &= require(spread >= 0, "A volatility must not be negative.")
        valid &= require_finite(spread, "The volatilities")
        valid &= require(
            jnp.all(self.transitions >= 0) & (jnp.abs(self.transitions.sum(axis=1) - 1) < 1e-5),
            "Each row of transitions must hold probabilities that sum to 1.",
        )
        self.volatilities = poison(valid, spread)

    @property
    def factors(self) -> int:
        """Drivers per period: one for the return, and one for the chain if there is any."""
        return min(len(self.means), 2)

    def paths(
        self,
        z: Float[Array, "steps factors"],
        *,
        regime: Int[ArrayLike, ""] = 0,
        measure: Measure = "real-world",
    ) -> RegimePaths:
        """One path, whose first period is in `regime`."""
        z = step_drivers(z, "This model", self.factors)
        require_choice(measure, "measure", ("real-world", "pricing"))
        count, model = len(self.means), cast(self, z.dtype)
        start = jnp.asarray(regime, jnp.int32)
        valid = require((start >= 0) & (start < count), f"regime must lie in 0 to {count - 1}.")
        regimes = jnp.zeros(len(z), jnp.int32)
        if count > 1:
            # The chain's driver is compared with normal quantiles, so it needs no transformation.
            cuts = ndtri(jnp.clip(jnp.cumsum(model.transitions, axis=1)[:, :-1], 0, 1))

            def move(now: Array, draw: Array) -> tuple[Array, Array]:
                passed = [draw > of_regime(now, column) for column in cuts.T]
                return sum(passed, jnp.int32(0)), now

            _, regimes = jax.lax.scan(move, start, z[:, 1])
        means = model.means if measure == "real-world" else model.rate - model.volatilities**2 / 2
        logs = of_regime(regimes, means) + of_regime(regimes, model.volatilities) * z[:, 0]
        return RegimePaths(poison(valid, jnp.exp(logs)), regimes)


def black_scholes(
    *, mean: ArrayLike = 0.00375, volatility: ArrayLike = 0.0457627, rate: ArrayLike = 0.002
) -> RegimeSwitching:
    """A `RegimeSwitching` model with one regime, which is Black and Scholes's model.

    The defaults match the long-run monthly returns of `RegimeSwitching()`.
    """
    return RegimeSwitching(mean, volatility, np.ones((1, 1)), rate)


def of_regime(regime: Int[Array, "*shape"], values: Array | list[Array]) -> Array:
    """`values[regime]` by selection, which vectorises where indexing would not."""
    chosen = jnp.broadcast_to(values[0], jnp.broadcast_shapes(regime.shape, values[0].shape))
    for index in range(1, len(values)):
        chosen = jnp.where(regime == index, values[index], chosen)
    return chosen
