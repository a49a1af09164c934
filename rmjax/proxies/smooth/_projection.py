"""Variable projection: L-BFGS moves the hidden layer, and the last one is solved at every step.

Golub and Pereyra, *The differentiation of pseudo-inverses and nonlinear least squares problems
whose variables separate*. It needs about a tenth of the iterations of moving both layers at once.

The rows are padded, and loops run over as many blocks of them as are in use. So the work follows
the number of rows, and the compiled code does not.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ..._internal._arrays import matmul
from ...optimize._lbfgs import quasi_newton
from ..closed_form._relu_loss import Layers, rounded_units

_BLOCK, _MEMORY = 512, 20
_PATIENCE = 15  # evaluations without a gain, on the training rows or on the held-out ones
_TOLERANCE = 1e-4  # the least gain in the loss's logarithm that counts


class Labels(NamedTuple):
    """Standardised rows. `x` ends with a 1, and `p` and `q` weigh values and derivatives."""

    x: Float[Array, "n inputs+1"]
    y: Float[Array, " n"]
    p: Float[Array, " n"]
    dydx: Float[Array, "n inputs"]
    q: Float[Array, " n"]

    def within(self, start: Any, stop: Any) -> "Labels":
        """With weights that sum to one over these rows, and are 0 elsewhere."""
        index = jnp.arange(len(self.y))
        p, q = (x * (index >= start) * (index < stop) for x in (self.p, self.q))
        return self._replace(p=p / (jnp.sum(p) + 1e-30), q=q / (jnp.sum(q) + 1e-30))


def sum_rows(
    term: Callable[[Any], PyTree], rows: PyTree, count: Int[Array, ""], zero: PyTree
) -> Any:
    """The sum of `term` over the blocks that hold the first `count` rows."""
    size = min(_BLOCK, len(jax.tree.leaves(rows)[0]))

    def add(index: Array, total: PyTree) -> PyTree:
        block = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, index * size, size), rows)
        return jax.tree.map(jnp.add, total, term(block))

    return jax.lax.fori_loop(0, (count + size - 1) // size, add, zero)


def equations(
    hidden: Float[Array, "inputs+1 width"],
    rows: Labels,
    weights: Float[Array, " inputs"],
    count: Int[Array, ""],
) -> tuple[Float[Array, "terms terms"], Float[Array, " terms"]]:
    """Both sides of the last layer's normal equations. `weights` are each input's derivative's."""
    size, width = hidden.shape

    def of_values(block: Labels) -> tuple[Array, ...]:
        root = jnp.sqrt(block.p)[:, None]
        units = rounded_units(matmul(block.x, hidden))[0] * root
        return _products(units, jnp.column_stack([block.x, block.y]) * root)

    def of_slopes(block: Labels) -> tuple[Array, ...]:
        root = jnp.sqrt(block.q)[:, None]
        steps = rounded_units(matmul(block.x, hidden))[1] * root
        return _products(steps, jnp.hstack([block.x[:, -1:], block.dydx]) * root)

    def summed(term: Any, count: Array, more: int) -> Array:
        shapes = (width, width), (more, width), (more, more)
        a, b, c = sum_rows(term, rows, count, tuple(jnp.zeros(x, hidden.dtype) for x in shapes))
        return jnp.block([[a, b.T], [b, c]])

    terms, values = width + size, summed(of_values, count, size + 1)
    slopes = summed(of_slopes, jnp.where(jnp.any(weights > 0), count, 0), size)
    # A feature's gradient is its step, which is 1 for the inputs, times a column of `directions`.
    directions = jnp.hstack([hidden[:-1], jnp.eye(size - 1, size, dtype=hidden.dtype)])
    steps, weighted = jnp.minimum(jnp.arange(terms), width), weights[:, None] * directions
    gram = values[:-1, :-1] + slopes[steps[:, None], steps[None]] * matmul(directions.T, weighted)
    return gram, values[:-1, -1] + jnp.sum(slopes[steps, width + 1 :] * weighted.T, axis=1)


def _products(left: Array, right: Array) -> tuple[Array, Array, Array]:
    """The blocks of a Gram matrix. Joining the two first would stop a CPU from vectorising."""
    return matmul(left.T, left), matmul(right.T, left), matmul(right.T, right)


def solved(gram: Array, moment: Array, ridge: Array) -> Float[Array, " terms"]:
    return jnp.linalg.solve(gram + jnp.diag(ridge + 1e-12), moment)


FLOOR = 24.0


def least_ridge(hidden: Float[Array, "inputs+1 width"]) -> Float[Array, " terms"]:
    """A ridge just above the rounding of the equations, which grows with each unit's size."""
    sizes = 0.2 + jnp.sum(hidden[:-1] ** 2, axis=0) + jnp.maximum(hidden[-1], 0) ** 2
    rounding = max(FLOOR * float(jnp.finfo(hidden.dtype).eps), 1e-13)
    return rounding * jnp.pad(sizes, (0, len(hidden)), constant_values=1)


def last_layer(hidden: Array, rows: Labels, weights: Array, count: Array, ridge: Array) -> Layers:
    """The best layers with this hidden one."""
    (gram, moment), width = equations(hidden, rows, weights, count), hidden.shape[1]
    last = solved(gram, moment, least_ridge(hidden) + ridge * (jnp.arange(len(moment)) < width))
    return Layers(hidden, last[:width], last[width:])


def _errors(
    layers: Layers, rows: Labels, held: Array, weights: Array, count: Array
) -> tuple[Array, Array, Array]:
    """The loss, its gradient to the hidden layer, and the loss under the weights `held`."""
    hidden, amounts, linear = layers

    def of_values(block: tuple[Labels, Array]) -> tuple[Array, Array]:
        x, y, p = block[0][:3]
        units, steps, _ = rounded_units(matmul(x, hidden))
        miss = matmul(units, amounts) + matmul(x, linear) - y
        losses = matmul(jnp.stack([p, block[1]]), miss**2)
        return losses, matmul((x * (p * miss)[:, None]).T, steps)

    def of_slopes(block: tuple[Labels, Array]) -> tuple[Array, Array]:
        x, _, _, dydx, q = block[0]
        _, steps, bumps = rounded_units(matmul(x, hidden))
        gaps = matmul(steps, (hidden[:-1] * amounts[None]).T) + linear[None, :-1] - dydx
        pushes = gaps * weights[None] * q[:, None]
        direct = jnp.pad(matmul(pushes.T, steps), ((0, 1), (0, 0)))
        gradient = matmul(x.T, matmul(pushes, hidden[:-1]) * bumps) + direct
        return jnp.pad(jnp.sum(pushes * gaps)[None], (0, 1)), gradient

    total = sum_rows(of_values, (rows, held), count, (jnp.zeros(2, held.dtype), 0 * hidden))
    used = jnp.where(jnp.any(weights > 0), count, 0)
    (loss, unseen), gradient = sum_rows(of_slopes, (rows, held), used, total)
    return loss, 2 * gradient * amounts[None], unseen


class _Search(NamedTuple):
    """`point` is the last one that was accepted, and `move` leads to the next to be tried."""

    point: Array
    value: Array
    loss: Array
    gradient: Array
    move: Array
    steps: Array
    changes: Array
    best: Array
    score: Array  # of the best point: on held-out rows if there are any
    idle: Array
    count: Array


def train(
    start: Float[Array, "inputs+1 width"],
    rows: Labels,
    weights: Float[Array, " inputs"],
    seen: Int[Array, ""],
    stop: Int[Array, ""],
    decay: Float[Array, ""],
    most: Int[Array, ""],
) -> tuple[Array, Float[Array, ""], Int[Array, ""]]:
    """Minimise `log(loss) + decay * |weights|^2 / rows` on the first `seen` rows.

    Any rows from there to `stop` choose where to end. The result is the hidden layer, its loss, and
    the number of steps, of which there are at most `most`.
    """
    held, rows, penalty = rows.within(seen, stop).p, rows.within(0, seen), decay / seen
    decayed = (jnp.arange(len(start)) < len(start) - 1)[:, None]

    def advance(old: _Search) -> _Search:
        point = old.point + old.move
        layers = last_layer(point, rows, weights, seen, penalty * old.loss)
        loss, gradient, unseen = _errors(layers, rows, held, weights, stop)
        cost, push = jax.vjp(least_ridge, point)
        squares = jnp.concatenate(layers[1:]) ** 2
        loss, gradient = loss + jnp.sum(cost * squares) + 1e-12, gradient + push(squares)[0]
        size = jnp.sum((point * decayed) ** 2) + jnp.sum(layers.amounts**2)
        value = jnp.log(loss) + penalty * size
        gradient = gradient / loss + 2 * penalty * point * decayed
        slope, change = jnp.sum(old.gradient * old.move), gradient - old.gradient
        finite = jnp.isfinite(value + jnp.sum(change))
        lower = finite & (value < old.value + 1e-4 * slope)
        # A step that is refused still shows the curvature along it.
        curved = finite & (jnp.sum(old.move * change) > -1e-3 * slope) & (value < old.value + 1)
        steps, changes = (
            jnp.where(curved, jnp.concatenate([new[None], kept[:-1]]), kept)
            for new, kept in ((old.move, old.steps), (change, old.changes))
        )
        point, value_now, loss, gradient = (
            jnp.where(lower, new, kept)
            for new, kept in zip((point, value, loss, gradient), old[:4], strict=True)
        )
        shorter = jnp.clip(jnp.nan_to_num(-slope / (2 * (value - old.value - slope))), 0.1, 0.5)
        onward = jnp.where(
            curved | (old.count < 0), quasi_newton(gradient, steps, changes), 2 * old.move
        )
        move = jnp.where(lower, onward, shorter * old.move)
        score = jnp.where(stop > seen, jnp.log(unseen), value)
        better = lower & (score < old.score)
        idle = jnp.where(lower & (score < old.score - _TOLERANCE / _PATIENCE), 0, old.idle + 1)
        best = jnp.where(better, point, old.best), jnp.where(better, score, old.score)
        return _Search(
            point, value_now, loss, gradient, move, steps, changes, *best, idle, old.count + 1
        )

    zero, worst = jnp.zeros_like(start), jnp.asarray(jnp.inf, start.dtype)
    memory, guess = jnp.zeros((_MEMORY, *start.shape), start.dtype), jnp.asarray(0.01, start.dtype)
    first = _Search(
        start, worst, guess, zero, zero, memory, memory, start, worst, 0 * most, 0 * most - 1
    )
    last = jax.lax.while_loop(lambda x: (x.count < most) & (x.idle < _PATIENCE), advance, first)
    return last.best, last.loss, last.count
