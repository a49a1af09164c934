"""One candidate network, trained by the same compiled steps whatever its settings."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._internal._arrays import matmul
from ..._internal._steps import light_step, step
from .._standard import slope_weights
from ..closed_form._relu_loss import Layers, rounded_units
from ._projection import Labels, Task, train
from ._subspace import subspace
from ._table import Table

MOST_INPUTS, DIRECTIONS = 64, 48  # more inputs than the first are reduced to the second
_FEW_ITERATIONS = 30  # in which fewer rows serve as well


class Setting(NamedTuple):
    """What tells one candidate from another. Several are stacked in front.

    Attributes:
        view: which of the table's.
        values, derivatives, per_input: as in `differential`.
        directions: the most that the inputs are reduced to.
        rows: how many of the table's rows it is fitted to.
    """

    view: Int[Array, ""]
    values: Float[Array, ""]
    derivatives: Float[Array, ""]
    per_input: Bool[Array, ""]
    directions: Int[Array, ""]
    decay: Float[Array, ""]
    rows: Int[Array, ""]
    iterations: Int[Array, ""]


class Trained(NamedTuple):
    """`layers` read the table's inputs, of which `basis` spans those that they use.

    `loss` is infinite if the setting asks for derivatives that cannot be trusted, or for
    -1 iterations.
    """

    layers: Layers
    basis: Float[Array, "inputs size"]
    loss: Float[Array, ""]
    iterations: Int[Array, ""]


def train_candidate(
    key: PRNGKeyArray, tables: Table, settings: Setting, width: int, size: int, reduces: bool
) -> Trained:
    """The network for a stack of one setting, as a stack of one.

    Args:
        size: the inputs of the hidden layer, some of which may be idle.
        reduces: whether any candidate has fewer directions than inputs.
    """
    task, basis = _task(key, tables, settings, width, size, reduces)
    return _restored(*train(task), basis, task.most)


@light_step
def _restored(layers: Layers, loss: Array, steps: Array, basis: Array, most: Array) -> Trained:
    hidden = jnp.vstack([matmul(basis, layers.hidden[:-1]), layers.hidden[-1:]])
    linear = jnp.append(matmul(basis, layers.linear[:-1]), layers.linear[-1])
    loss = jnp.where(most < 0, jnp.inf, loss + 0 * jnp.sum(linear))
    return jax.tree.map(
        lambda x: x[None], Trained(Layers(hidden, layers.amounts, linear), basis, loss, steps)
    )


@step
def _task(
    key: PRNGKeyArray, tables: Table, settings: Setting, width: int, size: int, reduces: bool
) -> tuple[Task, Float[Array, "inputs size"]]:
    setting = jax.tree.map(lambda x: x[0], settings)
    table, count = tables.view(setting.view), setting.rows
    on_slopes, inputs = (setting.derivatives > 0) & table.trusted, table.x.shape[1]
    usable = (on_slopes | (setting.derivatives == 0)) & (setting.iterations >= 0)
    noise = jax.random.normal(key, (max(inputs, size + 1), max(size, width)), table.x.dtype)
    basis, x, dydx = jnp.eye(inputs, size, dtype=noise.dtype), table.x, table.dydx
    if reduces:
        whole = basis
        basis = jax.lax.cond(
            usable & (table.inputs > setting.directions),
            lambda: subspace(noise[:inputs, :size], table, count, on_slopes, setting.directions),
            lambda: whole,
        )
        # Along a direction of correlated inputs, the deviation is no longer one.
        x = matmul(x, basis)
        spread = jnp.maximum(jnp.sqrt(matmul(table.p, x**2)), 1)[None]
        x, dydx, basis = x / spread, matmul(dydx, basis) * spread, basis / spread
    rows = Labels(jnp.pad(x, ((0, 0), (0, 1)), constant_values=1), table.y, table.p, dydx, table.q)
    rows = rows.within(0, count)
    on_values, weights = slope_weights(setting, matmul(rows.q, dydx**2))
    weights = jnp.where(on_slopes, weights / jnp.maximum(on_values, 1e-3), 0)

    used = matmul(rows.p, x**2) > 0
    start = _start(noise[: size + 1, :width], rows, used, on_slopes)
    # With derivatives, a part of the rows fixes the hidden layer. With few values, some stop it.
    needed = jnp.maximum(count // 3, jnp.where(setting.iterations > _FEW_ITERATIONS, 2_048, 1_024))
    stop = jnp.where(on_slopes, jnp.minimum(needed, count), count)
    scarce = ~on_slopes & (count >= 32) & (count < 5 * width * (jnp.sum(used) + 1))
    most = jnp.where(usable, setting.iterations, -1)
    seen = stop - scarce * (count // 8)
    return Task(start, rows, weights, seen, stop, count, setting.decay, most), basis


def _start(
    noise: Float[Array, "size+1 width"], rows: Labels, used: Array, on_slopes: Array
) -> Float[Array, "size+1 width"]:
    """Units start along sampled gradients, if there are any, and bend at sampled rows."""
    inputs, width = jnp.maximum(jnp.sum(used), 1).astype(noise.dtype), noise.shape[1]
    weights = noise[:-1] * used[:, None] / inputs**0.5
    slopes = rows.dydx - matmul(rows.q, rows.dydx)[None]
    lengths = jnp.linalg.norm(slopes, axis=1) + 1e-18
    # The rows are shuffled, so evenly spaced ones are a random choice.
    ends, places = (
        jnp.cumsum(rows.q * lengths),
        (jnp.arange(width, dtype=noise.dtype) + 0.5) / width,
    )
    chosen = jnp.argmax(ends[None] >= places[:, None] * ends[-1], axis=1)
    along = 1.5 * ((slopes[chosen] / lengths[chosen, None]).T + 0.01 * weights)
    weights = jnp.where(on_slopes, along, weights * jnp.minimum(6 / inputs, 1))
    ends = jnp.cumsum(rows.p > 0)
    through = rows.x[jnp.argmax(ends[None] >= places[:, None] * ends[-1], axis=1), :-1]
    return jnp.vstack(
        [weights, 0.5 * noise[-1:] - 1.3 * jnp.sum(through.T * weights, axis=0)[None]]
    )


def averaged(layers: Layers, table: Table) -> Layers:
    """The network's mean over the unknown inputs: the same units, but wider, of the known ones."""
    hidden, amounts, linear = layers
    gain, known = table.units.gain * ~table.known, jnp.append(table.known, True)
    means = jnp.append(-table.units.centre * gain, 0)
    spread = jnp.sqrt(1 + jnp.sum((gain[:, None] * hidden[:-1]) ** 2, axis=0))
    hidden = (hidden * known[:, None]).at[-1].add(matmul(means, hidden)) / spread[None]
    return Layers(hidden, amounts * spread, (linear * known).at[-1].add(matmul(means, linear)))


def values_of(
    layers: Layers, x: Float[Array, "n inputs"]
) -> tuple[Array, Float[Array, "n inputs"]]:
    """The network at these rows, and its gradients."""
    hidden, amounts, linear = layers
    units, steps, _ = rounded_units(matmul(x, hidden[:-1]) + hidden[-1:])
    slopes = matmul(steps, (hidden[:-1] * amounts[None]).T) + linear[None, :-1]
    return matmul(units, amounts) + matmul(x, linear[:-1]) + linear[-1], slopes
