"""The shallow network's start, loss and gradient.

The gradient is written out so that it shares products with the loss and keeps few arrays of the
size of a block. A test compares it with reverse-mode differentiation.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._internal._arrays import flatten, matmul
from ..._internal._batching import sum_blocks, to_blocks
from .._standard import Rows, Weights, mean_of, reciprocal

_INNER = 32  # of the two factors of the weights, where they are factored


class Shape(NamedTuple):
    inputs: int
    width: int
    skip: bool
    rounded: bool
    factored: bool

    @property
    def coefficients(self) -> int:
        return (self.inputs + 2) * self.width + 1 + self.skip * self.inputs


class Layers(NamedTuple):
    """The inputs end with a 1, so `hidden` ends with the biases and `linear` with the constant."""

    hidden: Float[Array, "inputs+1 width"]
    amounts: Float[Array, " width"]
    linear: Float[Array, " inputs+1"]


def unpack(point: Float[Array, " size"], shape: Shape) -> Layers:
    """The solver's point holds the weights or their factors, then biases, amounts and `linear`."""
    inputs, width = shape.inputs, shape.width
    end = len(point) - 2 * width - inputs - 1
    weights, biases, amounts, linear = jnp.split(point, [end, end + width, end + 2 * width])
    if shape.factored:
        left, right = jnp.split(weights, [inputs * _INNER])
        weights = matmul(left.reshape(inputs, _INNER), right.reshape(_INNER, width))
    if not shape.skip:
        linear = linear.at[:-1].set(0)
    return Layers(jnp.vstack([weights.reshape(inputs, width), biases]), amounts, linear)


@eqx.filter_jit
def prepare(key: PRNGKeyArray, rows: Rows, shape: Shape) -> tuple[Float[Array, " size"], Rows]:
    """The solver's first point, and the rows in blocks."""
    inputs, width = shape.inputs, shape.width
    keys = iter(jax.random.split(key, 5))

    def normal(*size: int) -> Array:
        return jax.random.normal(next(keys), size, rows.x.dtype)

    directions, linear = normal(inputs, width) / inputs**0.5, jnp.zeros(inputs + 1, rows.x.dtype)
    if rows.dydx is not None:
        # Units start along sampled gradients, less what the linear term takes of them.
        linear = linear.at[:-1].set(mean_of(rows.dydx, rows.p) * shape.skip)
        slopes = rows.dydx - linear[None, :-1]
        lengths = jnp.linalg.norm(slopes, axis=1)
        chosen = jax.random.choice(next(keys), len(lengths), (width,), p=rows.p * lengths + 1e-30)
        along = (slopes[chosen] * reciprocal(lengths[chosen])[:, None]).T + 0.01 * directions
        parts = [1.5 * along, 1.5 * normal(width), 0.02 * normal(width)]
    else:
        size = 0.1 if shape.rounded else 0.02
        parts = [size * directions, (0.3 if shape.rounded else size) * normal(width)]
        parts.append(size * normal(width))
        if shape.factored:
            left, right = normal(inputs, _INNER) / inputs**0.5, normal(_INNER, width) / _INNER**0.5
            parts[:1] = 0.07 * left, 0.2 * right
    padded = rows._replace(x=jnp.pad(rows.x, ((0, 0), (0, 1)), constant_values=1))
    blocks = to_blocks(padded, max(width, inputs))
    if not shape.rounded:  # with the rows last, the products fill their vectors
        blocks = blocks._replace(x=blocks.x.swapaxes(1, 2))
    return flatten([*parts, linear]), blocks


def objective(
    point: Float[Array, " size"], data: tuple[Rows, Weights, Shape]
) -> tuple[Float[Array, ""], Float[Array, " size"]]:
    blocks, weights, shape = data
    layers, pull_back = jax.vjp(lambda point: unpack(point, shape), point)
    term = _rounded if shape.rounded else functools.partial(_kinked, shape.skip)
    loss, gradient = sum_blocks(term, (layers, weights), blocks)
    return loss, pull_back(gradient)[0]


def _kinked(
    skip: bool, shared: tuple[Layers, Weights], rows: Rows
) -> tuple[Float[Array, ""], Layers]:
    """Here `rows.x` has a column for each row."""
    (hidden, amounts, linear), _ = shared
    arguments = matmul(hidden.T, rows.x)
    direct = matmul(linear, rows.x) if skip else linear[-1]
    miss = matmul(amounts, jnp.maximum(arguments, 0)) + direct - rows.y
    push = 2 * rows.p * miss
    pull = matmul(jnp.where(arguments > 0, push[None], 0), rows.x.T).T
    to_linear = matmul(rows.x, push) if skip else jnp.zeros_like(linear).at[-1].set(jnp.sum(push))
    gradient = Layers(pull * amounts[None], jnp.sum(pull * hidden, axis=0), to_linear)
    return matmul(push, miss) / 2, gradient


def _rounded(shared: tuple[Layers, Weights], rows: Rows) -> tuple[Float[Array, ""], Layers]:
    layers, weights = shared
    on_gaps = None if weights.slopes is None else rows.p[:, None] * weights.slopes[None]
    return rounded_loss(layers, rows.x, rows.y, weights.values * rows.p, rows.dydx, on_gaps)


def rounded_units(arguments: Float[Array, "*shape"]) -> tuple[Array, Array, Array]:
    """`E[max(argument + Z, 0)]`, and its first and second derivatives."""
    steps = (1 + jax.lax.erf(arguments * 0.5**0.5)) / 2
    bumps = jnp.exp(-jnp.minimum(arguments**2, 100) / 2) / (2 * jnp.pi) ** 0.5
    return arguments * steps + bumps, steps, bumps


def rounded_loss(
    layers: Layers,
    x: Float[Array, "n inputs+1"],
    y: Float[Array, " n"],
    on_misses: Float[Array, " n"],
    dydx: Float[Array, "n inputs"] | None,
    on_gaps: Float[Array, "n inputs"] | None,
) -> tuple[Float[Array, ""], Layers]:
    """The weighted sum of the squared errors in values and derivatives, and its gradient."""
    hidden, amounts, linear = layers
    values, steps, bumps = rounded_units(matmul(x, hidden))
    miss = matmul(values, amounts) + matmul(x, linear) - y
    push = 2 * on_misses * miss
    loss, to_arguments = matmul(push, miss) / 2, push[:, None] * steps
    to_amounts, to_linear = matmul(push, values), matmul(push, x)
    direct = jnp.zeros_like(hidden)
    if dydx is not None and on_gaps is not None:
        gaps = matmul(steps, (hidden[:-1] * amounts[None]).T) + linear[None, :-1] - dydx
        pushes = 2 * on_gaps * gaps
        loss += jnp.sum(pushes * gaps) / 2
        to_arguments += matmul(pushes, hidden[:-1]) * bumps
        direct = jnp.pad(matmul(pushes.T, steps), ((0, 1), (0, 0)))
        to_amounts += jnp.sum(direct * hidden, axis=0)
        to_linear += jnp.pad(jnp.sum(pushes, axis=0), (0, 1))
    to_hidden = (direct + matmul(x.T, to_arguments)) * amounts[None]
    return loss, Layers(to_hidden, to_amounts, to_linear)
