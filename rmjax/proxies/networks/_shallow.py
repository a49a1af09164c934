"""The default estimator's network: one layer of rounded units.

A unit is `E[max(a + Z, 0)]`, so its mean over normal inputs is a wider such unit.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._internal._arrays import Record, matmul
from .._standard import Units
from ..closed_form._relu import ReluNetwork
from ..closed_form._relu_loss import rounded_units


class Network(Record):
    """A linear function of trained units, of the inputs, and of fixed units along each input.

    Attributes:
        hidden: the units' weights, and then their biases.
        last: the amounts of the units, of a constant, of the inputs and of the knots.
    """

    units: Units
    hidden: Float[Array, "inputs+1 width"]
    last: Float[Array, "terms outputs"]
    knots: int = eqx.field(static=True)

    def __call__(self, x: Float[Array, "known n"]) -> Float[Array, "n outputs"]:
        """The value at each column, or given only the leading inputs, its mean over the others."""
        size, width = len(x), self.hidden.shape[1]
        u = (x - self.units.centre[:size, None]) * self.units.gain[:size, None]
        spread = jnp.sqrt(1 + jnp.sum(self.hidden[size:-1] ** 2, axis=0))[:, None]
        arguments = (matmul(self.hidden[:size].T, u) + self.hidden[-1][:, None]) * (1 / spread)
        total = matmul((spread * self.last[:width]).T, unit(arguments)) + self.last[width][:, None]
        own = jnp.vstack(own_terms(u, self.knots))
        total += matmul(self.last[width + 1 :][: len(own)].T, own)
        return (self.units.offset[:, None] + self.units.scale[:, None] * total).T

    def as_proxy(self, inputs: Int[np.ndarray, " kept"]) -> ReluNetwork:
        """The first output, in the form that has a value process and can be saved.

        Args:
            inputs: those that it keeps. The others must be constants.
        """
        size, width = self.hidden[:-1].shape
        own, constant, linear, curves = jnp.split(self.last[:, 0], np.cumsum([width, 1, size]))
        weights, biases, (slope, places) = self.hidden[inputs], self.hidden[-1], _knots(self.knots)
        for place in places:
            weights = jnp.hstack([weights, slope * jnp.eye(size, dtype=weights.dtype)[inputs]])
            biases = jnp.append(biases, jnp.full(size, place, biases.dtype))
        centre, gain, scale = (
            self.units.centre[inputs],
            self.units.gain[inputs],
            self.units.scale[0],
        )
        units = Units(centre, gain, self.units.offset[0] + scale * constant[0], scale)
        return ReluNetwork(units, weights, biases, jnp.append(own, curves), linear[inputs], 1.0)


@jax.custom_jvp
def unit(arguments: Array) -> Array:
    return rounded_units(arguments)[0]


unit.defjvps(lambda tangent, _, arguments: tangent * rounded_units(arguments)[1])


def _knots(count: int) -> tuple[float, Float[np.ndarray, " count"]]:
    """The fixed units' slope and biases. They bend in even steps over four standard deviations."""
    return count / 2, 2 * np.arange(count) + 1.0 - count


def own_terms(u: Array, knots: int) -> list[Array]:
    """The terms that need no training: the inputs, and the fixed units along them."""
    slope, places = _knots(knots)
    return [u, *(unit(slope * u + float(place)) for place in places)]
