"""Laws from which to draw the outer drivers, in place of the standard normal one."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from .._internal._arrays import cast
from .._internal._host import namespace, product, softmax


class Mixture(NamedTuple):
    """Several shifts of the flattened outer drivers, and their shares, for `rmjax.tilt`."""

    shifts: Float[Array, "components outer"]
    shares: Float[Array, " components"]


class Tilt(eqx.Module):
    """The density `sum_k shares[k] * N(shifts[k], diag(scales[k])^2)`, in NumPy or in JAX."""

    shifts: Float[Array, "components outer"]
    scales: Float[Array, "components outer"]  # or one for each component
    shares: Float[Array, " components"]

    def __call__(
        self, selector: Float[Any, "*n"], z: Float[Any, "*n outer"]
    ) -> tuple[Float[Any, "*n outer"], Float[Any, "*n"]]:
        """Tilted drivers and their likelihood ratio. The normal `selector` picks a component."""
        xp = namespace(self, z)
        own = cast(jax.tree.map(xp.asarray, self), z.dtype)
        ends = xp.cumsum(own.shares)[:-1].reshape(-1, *[1] * selector.ndim)
        chosen = xp.sum(uniform_from_normal(selector)[None] > ends, axis=0)
        z = own.scales[chosen] * z + own.shifts[chosen]
        return z, xp.exp(-softmax(own.exponents(z))[1])

    def exponents(self, z: Float[Any, "*n outer"]) -> Float[Any, " components *n"]:
        """The logarithm of each component's part of this density, over the standard normal one."""
        xp = namespace(self, z)
        scales = xp.broadcast_to(self.scales, self.shifts.shape)
        precisions = scales**-2
        constants = xp.log(xp.maximum(self.shares, 1e-37)) - xp.sum(
            precisions * self.shifts**2 / 2 + xp.log(scales), axis=1
        )
        varying = product(precisions * self.shifts, z.T) + product((1 - precisions) / 2, z.T**2)
        return varying + constants.reshape(-1, *[1] * (z.ndim - 1))


class Design(NamedTuple):
    """What the transformations of a sampler ask of the next rows that are simulated.

    Attributes:
        scenarios: the outer drivers of the rows, in order.
        weights: of those rows, if they are to be weighted back.
        stretch, stretch_along: as in `rmjax.simulate`.
        derivatives: `"needed"` as they are asked for, `"optional"` in each row, or `"off"`.
    """

    scenarios: Float[np.ndarray, "n outer"] | None = None
    weights: Float[np.ndarray, " n"] | None = None
    stretch: float = 0.0
    stretch_along: Float[Any, "count dimension"] | None = None
    derivatives: str = "needed"


def uniform_from_normal(z: Float[Any, "*shape"]) -> Float[Any, "*shape"]:
    return (scipy.special if namespace(z) is np else jax.scipy.special).ndtr(z)
