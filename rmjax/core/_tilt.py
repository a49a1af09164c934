"""Laws from which to draw the outer drivers, in place of the standard normal one."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from .._internal._arrays import cast, matmul


class Mixture(NamedTuple):
    """Several shifts of the flattened outer drivers, and their shares, for `rmjax.tilt`."""

    shifts: Float[Array, "components outer"]
    shares: Float[Array, " components"]


class Tilt(eqx.Module):
    """A law of the outer drivers, `sum_k shares[k] * N(shifts[k], diag(scales[k])^2)`."""

    shifts: Float[Array, "components outer"]
    scales: Float[Array, "components outer"]
    shares: Float[Array, " components"]

    def __call__(
        self, selector: Float[Array, "*n"], z: Float[Array, "*n outer"]
    ) -> tuple[Float[Array, "*n outer"], Float[Array, "*n"]]:
        """Tilted drivers and their likelihood ratio. The normal `selector` picks a component."""
        own = cast(jax.tree.map(jnp.asarray, self), z.dtype)
        ends = jnp.cumsum(own.shares)[:-1].reshape(-1, *[1] * selector.ndim)
        chosen = jnp.sum(uniform_from_normal(selector)[None] > ends, axis=0)
        z = own.scales[chosen] * z + own.shifts[chosen]
        return z, jnp.exp(-logsumexp(own.exponents(z), axis=0))

    def exponents(self, z: Float[Array, "*n outer"]) -> Float[Array, " components *n"]:
        """The logarithm of each component's part of this density, over the standard normal one."""
        precisions = self.scales**-2
        constants = jnp.log(jnp.maximum(self.shares, 1e-37)) - jnp.sum(
            precisions * self.shifts**2 / 2 + jnp.log(self.scales), axis=1
        )
        varying = matmul(precisions * self.shifts, z.T) + matmul((1 - precisions) / 2, z.T**2)
        return varying + constants.reshape(-1, *[1] * (z.ndim - 1))


def mixed(*parts: tuple[Tilt, float]) -> Tilt:
    """One mixture from several, each with its share."""
    scaled = [Tilt(x.shifts, x.scales, x.shares * share) for x, share in parts]
    return jax.tree.map(lambda *fields: jnp.concatenate(fields), *scaled)


class Design(NamedTuple):
    """The rows that a sampler is asked for. Transformations of samplers set `problem.design`.

    Attributes:
        scenarios: the flattened outer drivers of the rows, in order.
        weights: of those rows, if they are to be weighted back.
        stretch, stretch_along: as in `rmjax.simulate`.
        derivatives: `"needed"` as they are asked for, `"optional"` in each row, or `"off"`.
    """

    scenarios: Float[Array, "n outer"] | None = None
    weights: Float[Array, " n"] | None = None
    stretch: float = 0.0
    stretch_along: Float[Array, "count dimension"] | None = None
    derivatives: str = "needed"


def uniform_from_normal(z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return (1 + jax.lax.erf(z * 0.5**0.5)) / 2
