"""The mean of a smooth Gaussian process, whose terms cancel to ten digits or so.

Float32 would leave none of them. So the sum, and its derivatives, are taken by NumPy on the host.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from ...core._proxy import Proxy, saved_as
from .._standard import Units
from ._likelihood import KERNELS, correlations, second_derivatives

_BLOCK = 2**17  # numbers in a temporary array


@saved_as("emulator-part", lambda part: part.kernel in KERNELS)
class Part(eqx.Module):
    """One process's mean: `coefficients` times 1, the inputs, and the points' correlations.

    Each coefficient is the sum of two numbers, so that float32 holds 48 of its bits.
    """

    projection: Float[Array, "inputs features"]
    coefficients: Float[Array, "2 1+inputs+n"]
    kernel: str = eqx.field(static=True)


@saved_as("emulator")
class Emulator(Proxy):
    """A sum of the means of Gaussian processes on the same standardised `points`."""

    units: Units
    points: Float[Array, "n inputs"]
    parts: tuple[Part, ...]

    @property
    def inputs(self) -> int:
        return self.points.shape[1]

    def evaluate(self, x: Float[Array, " inputs"]) -> Float[Array, ""]:
        return self.units.outward(_derivative(0, self.units.inward(x), (self.points, self.parts)))

    def _on_rows(self, x: Float[np.ndarray, "n inputs"]) -> Float[np.ndarray, " n"] | None:
        if x.shape[1] != self.inputs:
            return None
        units = jax.tree.map(np.asarray, self.units)
        return units.outward(_on_host(0, units.inward(x), (self.points, self.parts)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _derivative(order: int, u: Float[Array, " inputs"], fitted: Any) -> Array:
    result = jax.ShapeDtypeStruct(u.shape * order, u.dtype)
    host = functools.partial(_on_host, order)
    return jax.pure_callback(host, result, u, fitted, vmap_method="expand_dims")


@functools.partial(_derivative.defjvp, symbolic_zeros=True)
def _next_derivative(order: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    zero = jax.custom_derivatives.SymbolicZero
    if order == 2 or not all(isinstance(x, zero) for x in jax.tree.leaves(tangents[1])):
        raise TypeError("An emulator has only first and second derivatives, and to its inputs.")
    slopes = _derivative(order + 1, *primals)
    step = jnp.broadcast_to(tangents[0], slopes.shape)
    return _derivative(order, *primals), jnp.sum(slopes * step, axis=-1)


def _on_host(order: int, u: Float[Any, "*batch inputs"], fitted: Any) -> np.ndarray:
    """The matrices in `fitted` may have further leading axes of length 1, from `vmap`."""
    points, parts = jax.tree.map(lambda x: np.asarray(x, float).reshape(x.shape[-2:]), fitted)
    rows = np.asarray(u, float).reshape(-1, u.shape[-1])
    size = max(_BLOCK // (points.size if order == 2 else len(points)), 16)
    blocks = np.array_split(rows, len(rows) // size + 1)
    found = np.concatenate([sum(_of_part(order, p, points, b) for p in parts) for b in blocks])
    return found.reshape(u.shape[:-1] + found.shape[1:]).astype(u.dtype)


def _of_part(order: int, part: Any, points: np.ndarray, u: np.ndarray) -> Any:
    offset, linear, weights = np.split(part.coefficients.sum(axis=0), [1, 1 + u.shape[1]])
    z, others = u @ part.projection, points @ part.projection
    squares = scipy.spatial.distance.cdist(z, others, "sqeuclidean")
    values, slopes = correlations(part.kernel, squares.copy())
    if order == 0:
        return offset + u @ linear + values @ weights
    metric, pulls = part.projection @ part.projection.T, 2 * slopes * weights
    if order == 1:
        return linear + (pulls.sum(axis=1)[:, None] * u - pulls @ points) @ metric
    steps = (u[:, None] - points) @ metric
    bends = 4 * weights * second_derivatives(part.kernel, squares)
    return (steps * bends[:, :, None]).mT @ steps + pulls.sum(axis=1)[:, None, None] * metric
