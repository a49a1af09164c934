"""Choosing a step's factors and directions from its paths.

The candidates are the amount, each number of the state, and the state's numbers in order. One
linear fit of the next value on their levels shows which of them matter, and another on their moves
over the step shows which of them hedge. The amount and the numbers in order have kinks, which spoil
the fit of a smooth value. So without exercise they are used only if they hedge much better.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._internal._arrays import matmul
from ..proxies._standard import reciprocal
from ._step import Basis, Frame, Rows, candidates, curves, direction_count

BLOCK = 1_024  # paths that fit a CPU's cache
_FACTORS = 7
_KNOTS = 16
_NODES, _MOST_NODES = {1: 4, 2: 40}, 72  # by the size of the state
_ADDITIVE = range(3, 129)  # the sizes of state for which a sum of curves is fitted
_SHOWN = 4_096  # paths from which knots and nodes are placed
_SIGNIFICANT = 10.0  # the squared t statistic at which a candidate joins a linear fit
_KINKS_LEAVE = 0.75  # of the hedge's error without them
_REDUNDANT = 1e-4  # a candidate with less of its variance outside the chosen ones adds nothing


def choose(
    rows: Rows,
    next_state: Float[Array, "inputs n"],
    z: Float[Array, "fresh n"],
    fresh: Int[Array, " fresh"],
    y: Float[Array, " n"],
    exercisable: Bool[Array, ""],
) -> tuple[Basis, Frame]:
    n, inputs = len(y), len(next_state)
    raw = candidates(rows.state, rows.amount)
    x, centre, gain = standardise(raw)
    own = x[1 : 1 + inputs]
    allowed = np.stack([np.isin(range(len(x)), range(1, 1 + inputs)), np.ones(len(x), bool)])
    indices, *_ = _select(x, y, allowed)

    after, _, after_gain = standardise(next_state)
    news = after - jnp.mean(after * own, axis=1, keepdims=True) * own
    loadings = matmul(news, z.T) / n
    # A number that was fixed earlier, such as a coupon, loads on the new drivers only by chance.
    chance = (len(z) + _SIGNIFICANT * len(z) ** 0.5) * jnp.mean(news**2, axis=1) / n
    loadings *= (jnp.sum(loadings**2, axis=1) > chance)[:, None]
    along, size = matmul(loadings, z), jnp.sum(loadings**2, axis=1)
    growth = jnp.mean(news * along * own, axis=1) * reciprocal(size)
    unit = reciprocal(after_gain)[:, None]
    moves = unit * along * (1 + growth[:, None] * own)
    ranked = jnp.where(rows.state[None] == raw[1 + inputs :, None], moves[None], 0).sum(axis=1)
    paid = jnp.sum(rows.slopes * moves, axis=0, keepdims=True)
    hedges, _, move_gain = standardise(jnp.concatenate([paid, moves, ranked]))
    fits, turns, left = _select(hedges, y - matmul(indices[-1], x), allowed)
    best = 1 * (exercisable | (left[1] < _KINKS_LEAVE * left[0]))
    index, hedge, turns = indices[best], fits[best] * move_gain, turns[best]

    use, picks = (
        jnp.maximum(abs(index), abs(hedge * reciprocal(gain))),
        jnp.eye(len(x), dtype=x.dtype),
    )
    most, chosen = jax.lax.top_k(use, min(inputs + 1, _FACTORS))
    # Distances count for more along the factors that matter more.
    weights = jnp.sqrt(jnp.maximum(most * reciprocal(most[0]), 0.01))
    shown = x[:, :_SHOWN]
    index *= reciprocal(jnp.std(matmul(index, shown)))
    factors = jnp.vstack([index, weights[:, None] * picks[chosen]])
    places = _place(matmul(factors, shown), y[:_SHOWN], _NODES.get(inputs, _MOST_NODES))
    # The hedge is mostly its first candidate, and the amount's gradient vanishes on many paths.
    turns = jnp.where(turns == turns.min(), jnp.inf, turns).at[0].set(jnp.inf)
    _, others = jax.lax.top_k(-turns, direction_count(inputs, len(z)) - 1)
    frame = Frame(jnp.vstack([hedge, picks[others]]), unit * loadings, growth, fresh)
    return Basis(centre, gain, factors, *places, _additive(own, y)), frame


def standardise(x: Float[Array, "k n"]) -> tuple[Array, Array, Array]:
    """Rows of mean 0 and variance 1, or of zeros, with their means and inverse deviations."""
    span = jnp.max(x, axis=1) - jnp.min(x, axis=1)
    centre = x[:, 0] + jnp.mean(x - x[:, :1], axis=1)
    gain = jnp.where(span > 16 * jnp.finfo(x.dtype).eps * jnp.abs(centre), 1 / span, 0)
    deviation = jnp.sqrt(jnp.mean(((x - centre[:, None]) * gain[:, None]) ** 2, axis=1))
    gain /= jnp.where(deviation > 0, deviation, 1)
    return (x - centre[:, None]) * gain[:, None], centre, gain


def in_blocks(arrays: PyTree, size: int = BLOCK) -> PyTree:
    """From `[..., paths]` to `[blocks, ..., size]`."""

    def cut(x: Array) -> Array:
        return jnp.moveaxis(x.reshape(*x.shape[:-1], -1, math.gcd(x.shape[-1], size)), -2, 0)

    return jax.tree.map(cut, arrays)


def each(function: Callable[..., Any], *blocks: Any) -> Any:
    return jax.lax.map(lambda block: function(*block), blocks)


def mean_of(total: Callable[..., Array], *blocks: Array) -> Array:
    """The mean over all paths, given the total over those of one block."""
    return jnp.mean(each(total, *blocks), axis=0) / blocks[0].shape[-1]


def _additive(state: Float[Array, "inputs n"], y: Float[Array, " n"]) -> Float[Array, " curves"]:
    """The weights of the sum of curves in the standardised state that best fits the next value."""
    if len(state) not in _ADDITIVE:
        return jnp.zeros(0, y.dtype)

    def total(state: Array, y: Array) -> Array:
        every = jnp.concatenate([jnp.ones_like(y)[None], curves(state), y[None]])
        return matmul(every, every.T)

    moments = mean_of(total, *in_blocks((state, y)))
    normal = moments[:-1, :-1] + _REDUNDANT * jnp.eye(len(moments) - 1, dtype=y.dtype)
    return jnp.linalg.solve(normal, moments[-1, :-1])[1:]


def _select(
    x: Float[Array, "candidates n"], y: Float[Array, " n"], allowed: Bool[Any, "sets candidates"]
) -> tuple[Array, Array, Array]:
    """Forward selection from each set: the fit, each candidate's turn to join, and the error."""
    both = jnp.concatenate([x, y[None]])
    products = matmul(both, both.T) / len(y)
    return jax.lax.map(lambda own: _forward(products, own, len(y)), allowed)


def _forward(
    left: Array, allowed: Bool[Array, " candidates"], n: int
) -> tuple[Array, Array, Array]:
    """Each turn is a step of Gauss and Jordan's elimination. The fit ends in the last column."""
    count, dtype = len(allowed), left.dtype

    def gains_of(left: Array, turns: Array) -> Array:
        free = jnp.diag(left)[:-1]
        usable = allowed & (free > _REDUNDANT) & (turns >= count)
        return jnp.where(usable, left[:-1, -1] ** 2 / free, -1)

    def going(carry: tuple[Array, ...]) -> Array:
        left, _, gains, turn = carry
        significant = n * gains.max() > _SIGNIFICANT * left[-1, -1]
        return (gains.max() >= 0) & (significant | (turn < _FACTORS))

    def join(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        left, turns, gains, turn = carry
        best = gains.argmax()
        row, turns = left[best] / left[best, best], turns.at[best].set(turn)
        left = (left - jnp.outer(left[:, best], row)).at[best].set(row)
        return left, turns, gains_of(left, turns), turn + 1

    turns = count + jnp.arange(count, dtype=dtype)
    start: Any = left, turns, gains_of(left, turns), jnp.zeros((), dtype)
    left, turns, *_ = jax.lax.while_loop(going, join, start)
    return jnp.where(turns < count, left[:-1, -1], 0), turns, left[-1, -1]


def _place(
    factors: Float[Array, "factors n"], y: Float[Array, " n"], count: int
) -> tuple[Array, Array, Array]:
    """Knots at the first factor's quantiles, and nodes on paths, each as wide as its gap.

    Paths of unusual value count for more, or an option far out of the money would get none.
    """
    order = jnp.argsort(factors[0])
    unusual = jnp.abs(y[order] - y[order[len(y) // 2]])
    mass = jnp.cumsum(1 + unusual * reciprocal(unusual.mean()))
    ends = (1 - np.cos(np.linspace(0, np.pi, _KNOTS + 2))) / 2
    shares = np.append(ends, (np.arange(count) + 0.5) / count).astype(y.dtype)
    chosen = factors.T[order[jnp.sum(mass[None, :-1] < mass[-1] * shares[:, None], axis=1)]]
    places, nodes = chosen[: _KNOTS + 2, 0], chosen[_KNOTS + 2 :]
    knots = jnp.stack([places[1:-1], jnp.maximum(places[2:] - places[:-2], 1e-3) / 2])
    gaps, _ = jax.lax.top_k(-jnp.linalg.norm(nodes[:, None] - nodes[None], axis=2), 3)
    return knots, nodes, jnp.maximum(-gaps[:, 2], 1e-3)
