"""Choosing a step's factors and directions from its paths.

The candidates are the amount, each number of the state, and the state's numbers in order. One
linear fit of the next value on their levels shows which of them matter, and another on their moves
over the step shows which of them hedge.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._internal._arrays import matmul
from ._passes import in_blocks, mean_of
from ._step import Basis, Frame, Rows, candidates, curves, direction_count

_FACTORS = 7
_KNOTS = 16
_NODES, _MOST_NODES = {1: 4, 2: 40}, 72  # by the size of the state
_ADDITIVE = range(3, 129)  # the sizes of state for which a sum of curves is fitted
_SHOWN = 4_096  # paths from which knots and nodes are placed
_SIGNIFICANT = 10.0  # the squared t statistic at which a candidate joins a linear fit
_REDUNDANT = 1e-4  # a candidate with less of its variance outside the chosen ones adds nothing


class _Summary(NamedTuple):
    centre: Any
    gain: Any
    products: Any  # of the standardised candidates and, last, the next value
    move_gain: Any
    move_products: Any  # the same of their moves over the step
    shown: Any
    loadings: Any
    growth: Any


def choose(
    rows: Rows,
    next_state: Float[Any, "inputs n"],
    z: Float[Any, "fresh n"],
    fresh: Int[np.ndarray, " fresh"],
    y: Float[Any, " n"],
) -> tuple[Basis, Frame]:
    inputs = len(next_state)
    found = _Summary(*(np.array(x, float) for x in _summarise(rows, next_state, z, y)))
    index, _ = _select(found.products, len(y))
    hedge, movers = _select(found.move_products, len(y))
    hedge *= found.move_gain
    deltas = np.divide(hedge, found.gain, out=np.zeros_like(hedge), where=found.gain > 0)
    use, picks = np.maximum(np.abs(index), np.abs(deltas)), np.eye(len(index))
    chosen = np.argsort(-use, kind="stable")[: min(inputs + 1, _FACTORS)]
    # Distances count for more along the factors that matter more.
    weights = np.sqrt(np.maximum(use[chosen] / (use.max() or 1), 0.01))
    factors = np.vstack(
        [index / (np.std(index @ found.shown) or 1), weights[:, None] * picks[chosen]]
    )
    places = _place(factors @ found.shown, y[:_SHOWN], _NODES.get(inputs, _MOST_NODES))
    additive = _additive(rows.state, found.centre[1 : 1 + inputs], found.gain[1 : 1 + inputs], y)
    # The hedge is mostly its first candidate, and the amount's gradient vanishes on many paths.
    others = [k for k in movers[1:] if k > 0][: direction_count(inputs, len(z)) - 1]
    leads = np.vstack([hedge, picks[others]])
    basis = (x.astype(y.dtype) for x in (found.centre, found.gain, factors, *places, additive))
    leads, loadings, growth = (x.astype(y.dtype) for x in (leads, found.loadings, found.growth))
    return Basis(*basis), Frame(leads, loadings, growth, fresh)


def standardise(x: Float[Array, "k n"]) -> tuple[Array, Array, Array]:
    """Rows of mean 0 and variance 1, or of zeros, with their means and inverse deviations."""
    span = jnp.max(x, axis=1) - jnp.min(x, axis=1)
    centre = x[:, 0] + jnp.mean(x - x[:, :1], axis=1)
    gain = jnp.where(span > 16 * jnp.finfo(x.dtype).eps * jnp.abs(centre), 1 / span, 0)
    deviation = jnp.sqrt(jnp.mean(((x - centre[:, None]) * gain[:, None]) ** 2, axis=1))
    gain /= jnp.where(deviation > 0, deviation, 1)
    return (x - centre[:, None]) * gain[:, None], centre, gain


@jax.jit
def _summarise(rows: Rows, next_state: Array, z: Array, y: Array) -> _Summary:
    n, inputs = len(y), len(next_state)

    def products_of(x: Array, y: Array) -> Array:
        both = jnp.concatenate([x, y[None]])
        return matmul(both, both.T) / n

    raw = candidates(rows.state, rows.amount)
    x, centre, gain = standardise(raw)
    products = products_of(x, y)
    normal = products[:-1, :-1] + 1e-3 * jnp.eye(len(x), dtype=x.dtype)
    change = y - matmul(jnp.linalg.solve(normal, products[-1, :-1]), x)

    own, (after, _, after_gain) = x[1 : 1 + inputs], standardise(next_state)
    news = after - jnp.mean(after * own, axis=1, keepdims=True) * own
    loadings = matmul(news, z.T) / n
    along, size = matmul(loadings, z), jnp.sum(loadings**2, axis=1)
    growth = jnp.mean(news * along * own, axis=1) / jnp.where(size > 0, size, 1)
    unit = jnp.where(after_gain > 0, 1 / after_gain, 0)[:, None]
    moves = unit * along * (1 + growth[:, None] * own)

    ranked = (jnp.where(rows.state == rank[None], moves, 0) for rank in raw[1 + inputs :])
    paid, *ordered = (jnp.sum(part, axis=0)[None] for part in (rows.slopes * moves, *ranked))
    hedges, _, move_gain = standardise(jnp.concatenate([paid, moves, *ordered]))
    move_products, shown = products_of(hedges, change), x[:, :_SHOWN]
    return _Summary(
        centre, gain, products, move_gain, move_products, shown, unit * loadings, growth
    )


def _additive(state: Any, centre: np.ndarray, gain: np.ndarray, y: Any) -> np.ndarray:
    """The weights of the sum of curves that best fits the next value."""
    if len(state) not in _ADDITIVE:
        return np.zeros(0)
    moments = np.array(
        _curve_moments(state, centre.astype(y.dtype), gain.astype(y.dtype), y), float
    )
    products = moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:])
    normal = products[:-1, :-1] + _REDUNDANT * np.eye(len(products) - 1)
    return np.linalg.solve(normal, products[-1, :-1])


@jax.jit
def _curve_moments(state: Array, centre: Array, gain: Array, y: Array) -> Array:
    def total(state: Array, y: Array) -> Array:
        x = curves((state - centre[:, None]) * gain[:, None])
        every = jnp.concatenate([jnp.ones_like(y)[None], x, y[None]])
        return matmul(every, every.T)

    return mean_of(total, *in_blocks((state, y)))


def _select(products: np.ndarray, n: int) -> tuple[np.ndarray, list[int]]:
    """Forward selection: a linear fit, and all the candidates in the order of their use to it."""
    count, left = len(products) - 1, products.copy()
    order: list[int] = []
    while True:
        free = np.diag(left)[:count]
        gains = np.where(free > _REDUNDANT, left[:count, -1] ** 2 / free.clip(_REDUNDANT), -1)
        best = int(gains.argmax())
        chance = n * gains[best] <= _SIGNIFICANT * left[-1, -1]
        if gains[best] < 0 or (chance and len(order) >= _FACTORS):
            break
        order.append(best)
        left -= np.outer(left[best], left[best]) / left[best, best]
    fit = np.zeros(count)
    fit[order] = np.linalg.solve(products[np.ix_(order, order)], products[order, -1])
    return fit, order + [k for k in range(count) if k not in order]


def _place(
    factors: Float[np.ndarray, "factors n"], y: Float[np.ndarray, " n"], count: int
) -> tuple[np.ndarray, ...]:
    """Knots at the first factor's quantiles, and nodes on paths, each as wide as its gap.

    Paths of unusual value count for more, or an option far out of the money would get none.
    """
    unusual = np.abs(y - np.median(y)).astype(float)
    mass = 1 + unusual / (unusual.mean() or 1)
    mass /= mass.sum()
    order = np.argsort(factors[0])
    shares = (1 - np.cos(np.linspace(0, np.pi, _KNOTS + 2))) / 2
    places = np.interp(shares, mass[order].cumsum(), factors[0, order])
    knots = np.stack([places[1:-1], np.maximum(places[2:] - places[:-2], 1e-3) / 2])
    chosen = np.random.default_rng(0).choice(len(mass), count, replace=False, p=mass)
    nodes = factors.T[chosen]
    gaps = np.sort(np.linalg.norm(nodes[:, None] - nodes[None], axis=2), axis=1)
    return knots, nodes, np.maximum(gaps[:, 2], 1e-3)
