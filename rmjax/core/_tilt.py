"""A mixture of shifted normals from which to draw the outer drivers."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import logsumexp, ndtr
from jaxtyping import Array, Float

from .._internal._arrays import cast, matmul


class Mixture(NamedTuple):
    """Shifts of the flattened outer drivers, and their shares, for `rmjax.tilt`."""

    shifts: Float[Array, "components outer"]
    shares: Float[Array, " components"]


class Tilt(eqx.Module):
    """The density `sum_k shares[k] * N(shifts[k], scales[k]^2 I)`."""

    shifts: Float[Array, "components outer"]
    scales: Float[Array, " components"]
    shares: Float[Array, " components"]

    def __call__(
        self, selector: Float[Array, ""], z: Float[Array, " outer"]
    ) -> tuple[Float[Array, " outer"], Float[Array, ""]]:
        """Tilted drivers and their likelihood ratio. The normal `selector` picks a component."""
        own = cast(self, z.dtype)
        chosen = jnp.sum(ndtr(selector) > jnp.cumsum(own.shares)[:-1])
        z = own.scales[chosen] * z + own.shifts[chosen]
        return z, own.ratio(z)

    def ratio(self, z: Float[Array, " outer"]) -> Float[Array, ""]:
        """The standard normal density over this one."""
        precisions = self.scales**-2
        exponents = precisions * (matmul(self.shifts, z) - jnp.sum(self.shifts**2, axis=1) / 2)
        exponents += (1 - precisions) * jnp.sum(z**2) / 2 - len(z) * jnp.log(self.scales)
        return jnp.exp(-logsumexp(exponents, b=self.shares))
