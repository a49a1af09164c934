"""The training loss of plain dense layers, with a column for each row of the batch.

A layer of 20 units fills a CPU's vectors badly, and a batch fills them well. A test compares this
loss and its gradient with those of the Flax layers, which serve every other purpose.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..._internal._arrays import matmul
from ..._internal._cpu_tricks import stored
from .._standard import Rows, Weights


def column_losses(
    parameters: PyTree,
    activation: str,
    output: Callable[[Float[Array, " outputs"]], Array],
    weights: Weights,
    batch: Rows,
) -> Float[Array, " n"]:
    """`row_loss` of each row, for the parameters of a `FeedForward` of dense layers alone."""
    *hidden, last = (parameters[f"Dense_{index}"] for index in range(len(parameters)))
    unit = _softplus if activation == "softplus" else getattr(jax.nn, activation)

    def values(x: Float[Array, "inputs n"]) -> Float[Array, "outputs n"]:
        for layer in hidden:
            x = unit(_dense(layer, x))
        return jax.vmap(lambda column: output(column).ravel(), 1, 1)(_dense(last, x))

    y = batch.y.reshape(len(batch.y), -1).T
    if batch.dydx is None or weights.slopes is None:
        return weights.values * jnp.mean((values(batch.x.T) - y) ** 2, axis=0)
    found, pull_back = jax.vjp(values, batch.x.T)
    picks = jnp.broadcast_to(jnp.eye(len(y), dtype=y.dtype)[:, :, None], (len(y), *y.shape))
    (slopes,) = pull_back(picks[0]) if len(y) == 1 else jax.vmap(pull_back)(picks)
    gaps = slopes.reshape(-1, y.shape[1]) - batch.dydx.reshape(y.shape[1], -1).T
    on_slopes = matmul(weights.slopes.ravel(), gaps**2) / len(y)
    return weights.values * jnp.mean((found - y) ** 2, axis=0) + on_slopes


def _dense(layer: PyTree, x: Float[Array, "inputs n"]) -> Float[Array, "width n"]:
    return matmul(layer["kernel"].T, x) + layer["bias"][:, None]


@jax.custom_jvp
def _softplus(z: Array) -> Array:
    return _with_slope(z)[0]


@_softplus.defjvp
def _first_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value, slope = _with_slope(*primals)
    return value, slope * tangents[0]


@jax.custom_jvp
def _with_slope(z: Array) -> tuple[Array, Array]:
    """Softplus and the logistic function, from the one exponential that all derivatives share."""
    small = jnp.exp(-jnp.abs(z))
    return stored(
        (jnp.maximum(z, 0) + jnp.log(1 + small), jnp.where(z > 0, 1, small) / (1 + small))
    )


@_with_slope.defjvp
def _second_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[PyTree, PyTree]:
    (value, slope), (move,) = _with_slope(*primals), tangents
    return (value, slope), (slope * move, slope * (1 - slope) * move)
