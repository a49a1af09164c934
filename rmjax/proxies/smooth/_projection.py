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
from ..._internal._steps import hot_step
from ...optimize._lbfgs import quasi_newton
from ..closed_form._relu_loss import Layers, rounded_units

_BLOCK, _MEMORY = 512, 20
_ROUNDING = 20  # of the equations, in units of the last place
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


def fixed_products(rows: Labels, count: Int[Array, ""]) -> tuple[Array, Array]:
    """The parts of `equations` that do not depend on the hidden layer."""

    def of_values(block: Labels) -> Array:
        return matmul((block.x * block.p[:, None]).T, jnp.column_stack([block.x, block.y]))

    size = rows.x.shape[1]
    values = sum_rows(of_values, rows, count, jnp.zeros((size, size + 1), rows.x.dtype))
    return values, jnp.append(jnp.sum(rows.q), matmul(rows.q, rows.dydx))


def equations(
    hidden: Float[Array, "inputs+1 width"],
    rows: Labels,
    fixed: tuple[Array, Array],
    weights: Float[Array, " inputs"],
    count: Int[Array, ""],
) -> tuple[Float[Array, "terms terms"], Float[Array, " terms"]]:
    """Both sides of the last layer's normal equations. `weights` are each input's derivative's.

    Each unit is taken less its `_lines`. What the units share is mostly that, and would drown what
    tells them apart in the rounding of float32. `with_lines` puts it back into a solution.
    """
    (size, width), (slope, level) = hidden.shape, _lines(hidden)

    def products(order: int, p: Array, count: Array, fixed: Array) -> Array:
        """Of the units or their steps, and of the linear terms, with both and with the labels."""

        def of_block(block: tuple[Labels, Array]) -> tuple[Array, Array]:
            (x, y, _, dydx, _), root = block[0], block[1][:, None]
            arguments = matmul(x, hidden)
            line = slope[None] if order else slope[None] * arguments + level[None]
            own = (rounded_units(arguments)[order] - line) * root
            others = jnp.hstack([x[:, -1:], dydx] if order else [x, y[:, None]])
            return matmul(own.T, own), matmul(own.T, others * root)

        zero = tuple(jnp.zeros((width, n), hidden.dtype) for n in (width, fixed.shape[1]))
        square, cross = sum_rows(of_block, (rows, jnp.sqrt(p)), count, zero)
        return jnp.block([[square, cross], [cross.T[: len(fixed)], fixed]])

    values = products(0, rows.p, count, fixed[0])
    used, terms = jnp.where(jnp.any(weights > 0), count, 0), width + size
    slopes = products(1, rows.q, used, fixed[1][None])
    # A feature's gradient is its step, which is 1 for the inputs, times a column of `directions`.
    directions = jnp.hstack([hidden[:-1], jnp.eye(size - 1, size, dtype=hidden.dtype)])
    steps, weighted = jnp.minimum(jnp.arange(terms), width), weights[:, None] * directions
    gram = values[:, :-1] + slopes[steps[:, None], steps[None]] * matmul(directions.T, weighted)
    return gram, values[:, -1] + jnp.sum(slopes[steps, width + 1 :] * weighted.T, axis=1)


def _lines(hidden: Float[Array, "inputs+1 width"]) -> tuple[Array, Array]:
    """The slope and level of each unit's regression on its argument, if the inputs were normal."""
    spread = jnp.sqrt(1 + jnp.sum(hidden[:-1] ** 2, axis=0))
    _, steps, bumps = rounded_units(hidden[-1] / spread)
    return steps, spread * bumps


def with_lines(
    hidden: Array, last: Float[Array, " terms"], sign: int = 1
) -> Float[Array, " terms"]:
    """The last layer for the units themselves; or with the sign -1, for those less their lines."""
    (slope, level), (amounts, linear) = _lines(hidden), jnp.split(last, [hidden.shape[1]])
    lines = matmul(hidden, slope * amounts) + matmul(level, amounts) * (
        jnp.arange(len(linear)) == len(linear) - 1
    )
    return jnp.concatenate([amounts, linear - sign * lines])


def solved(gram: Array, moment: Array, ridge: Array, least: Array) -> Float[Array, " terms"]:
    """With the ridge `least` too, or several times that if rounding has used up half of it."""
    margin = jax.lax.linalg.cholesky(
        gram + jnp.diag(ridge + least / 2 + 1e-12), symmetrize_input=False
    )
    least *= jnp.where(jnp.isfinite(margin[-1, -1]), 1, 8)
    return jnp.linalg.solve(gram + jnp.diag(ridge + least + 1e-12), moment)


def least_ridge(hidden: Float[Array, "inputs+1 width"], weights: Array) -> Float[Array, " terms"]:
    """A ridge just above the rounding of the equations, which grows with each term's size."""
    on_inputs = 1 + weights
    sizes = 0.03 + 0.1 * matmul(on_inputs, hidden[:-1] ** 2)
    rounding = max(_ROUNDING * float(jnp.finfo(hidden.dtype).eps), 1e-11)
    return rounding * jnp.concatenate([sizes, on_inputs / 2, 0 * sizes[:1]])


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
    memory: Array  # earlier moves, and the changes in the gradient over them
    last: Array  # the last layer of the latest trial
    best: Array
    score: Array  # of the best point: on held-out rows if there are any
    idle: Array
    turns: Array


class Task(NamedTuple):
    """Minimise `log(loss) + decay * |weights|^2 / rows` on the first `seen` rows.

    Any rows from there to `stop` choose where to end, within `most` steps. The last layer is then
    solved on all `total` rows.
    """

    start: Float[Array, "inputs+1 width"]
    rows: Labels
    weights: Float[Array, " inputs"]
    seen: Int[Array, ""]
    stop: Int[Array, ""]
    total: Int[Array, ""]
    decay: Float[Array, ""]
    most: Int[Array, ""]


@hot_step
def train(task: Task) -> tuple[Layers, Float[Array, ""], Int[Array, ""]]:
    """The layers, their loss, and the number of steps."""

    def phase(carry: Any, plan: tuple[Array, Array, Array]) -> tuple[Any, Array]:
        (hidden, *_), loss = carry
        found = _minimise(
            task._replace(start=hidden, seen=plan[0], stop=plan[1], most=plan[2]), loss
        )
        return (
            Layers(found.best, *jnp.split(found.last, [hidden.shape[1]])),
            found.loss,
        ), found.turns

    # The last solve is a search of no steps, so that the objective is compiled in one place.
    seen, stop = (jnp.stack([rows, task.total]) for rows in (task.seen, task.stop))
    plans = seen, stop, jnp.stack([task.most, jnp.minimum(task.most, 0)])
    start = Layers(task.start, task.start[0], task.start[:, 0]), jnp.asarray(0.01, task.start.dtype)
    (layers, loss), steps = jax.lax.scan(phase, start, plans)
    return layers, loss, steps[0]


def _minimise(task: Task, guess: Float[Array, ""]) -> _Search:
    """L-BFGS with one evaluation a turn. `guess` is of the loss, which sets the first ridge."""
    start, rows, weights, seen, stop, _, decay, most = task
    held, rows, penalty = rows.within(seen, stop).p, rows.within(0, seen), decay / seen
    decayed, width = (jnp.arange(len(start)) < len(start) - 1)[:, None], start.shape[1]
    units, fixed = jnp.arange(sum(start.shape)) < width, fixed_products(rows, seen)

    def objective(hidden: Array, loss: Array) -> tuple[Array, ...]:
        gram, moment = equations(hidden, rows, fixed, weights, seen)
        last = with_lines(
            hidden, solved(gram, moment, penalty * loss * units, least_ridge(hidden, weights))
        )
        cost, push = jax.value_and_grad(
            lambda x: matmul(least_ridge(x, weights), with_lines(x, last, -1) ** 2)
        )(hidden)
        layers = Layers(hidden, last[:width], last[width:])
        loss, gradient, unseen = _errors(layers, rows, held, weights, stop)
        loss, gradient = loss + cost + 1e-12, gradient + push
        value = jnp.log(loss) + penalty * (
            jnp.sum((hidden * decayed) ** 2) + jnp.sum(units * last**2)
        )
        score = jnp.where(stop > seen, jnp.log(unseen), value)
        return value, loss, gradient / loss + 2 * penalty * hidden * decayed, last, score

    def advance(old: _Search) -> _Search:
        point = old.point + old.move
        value, loss, gradient, last, score = objective(point, old.loss)
        slope, change = jnp.sum(old.gradient * old.move), gradient - old.gradient
        curvature = jnp.sum(old.move * change)
        lower = jnp.isfinite(curvature) & (value < old.value + 1e-4 * slope)
        # A step that is refused still shows the curvature along it.
        curved = (curvature > -1e-3 * slope) & (value < old.value + 1) & jnp.isfinite(curvature)
        pair = jnp.stack([old.move, change])[None]
        memory = jnp.where(curved, jnp.concatenate([pair, old.memory[:-1]]), old.memory)
        onward = quasi_newton(gradient, memory[:, 0], memory[:, 1])
        onward = jnp.where(curved | (old.turns < 0), onward, 2 * old.move)
        shorter = jnp.clip(jnp.nan_to_num(-slope / (2 * (value - old.value - slope))), 0.1, 0.5)
        here = (
            jnp.where(lower, *x) for x in zip((point, value, loss, gradient), old[:4], strict=True)
        )
        better = lower & (score < old.score)
        idle = jnp.where(lower & (score < old.score - _TOLERANCE / _PATIENCE), 0, old.idle + 1)
        best = jnp.where(better, point, old.best), jnp.where(better, score, old.score)
        move = jnp.where(lower, onward, shorter * old.move)
        return _Search(*here, move, memory, last, *best, idle, old.turns + 1)  # type: ignore[call-arg]

    zero, worst = jnp.zeros_like(start), jnp.full_like(guess, jnp.inf)
    memory, last = jnp.zeros((_MEMORY, 2, *start.shape), start.dtype), units * 0 * guess
    first = _Search(
        start, worst, guess, zero, zero, memory, last, start, worst, 0 * most, 0 * most - 1
    )
    return jax.lax.while_loop(lambda x: (x.turns < most) & (x.idle < _PATIENCE), advance, first)
