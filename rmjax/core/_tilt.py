"""A mixture of shifted normals from which to draw the outer drivers."""

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import logsumexp, ndtr
from jaxtyping import Array, Float

from ._arrays import cast, matmul


class Tilt(eqx.Module):
    """The density `sum_k shares[k] * N(shifts[k], I)`, and the stages that draw from it."""

    shifts: Float[Array, "components outer"]
    shares: Float[Array, " components"]
    train: bool = eqx.field(static=True)
    measure: bool = eqx.field(static=True)

    def __call__(
        self, selector: Float[Array, ""], z: Float[Array, " outer"]
    ) -> tuple[Float[Array, " outer"], Float[Array, ""]]:
        """Shifted drivers and their likelihood ratio. The normal `selector` picks a component."""
        shifts, shares = cast((self.shifts, self.shares), z.dtype)
        z = z + shifts[jnp.sum(ndtr(selector) > jnp.cumsum(shares)[:-1])]
        exponents = matmul(shifts, z) - jnp.sum(shifts**2, axis=1) / 2
        return z, jnp.exp(-logsumexp(exponents, b=shares))
