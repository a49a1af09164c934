"""The fit of one step's martingale: choose its factors and directions, then solve least squares."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._internal._arrays import matmul
from ..proxies._standard import reciprocal
from ._martingale import (
    DEGREES,
    DriverFrame,
    FittedStep,
    StateBasis,
    candidates,
    curves,
    directions,
    functions,
    polynomials,
    summed,
)
from ._simulation import Count
from ._traced import CrossSection

Tree = TypeVar("Tree")

_TILE = 1_024  # paths whose functions fit a CPU's cache
_FACTORS, _KNOTS = 7, 16  # the most candidates that are factors, and the knots along the first
_NODES, _MOST_NODES = {1: 4, 2: 40}, 72  # by the size of the state: more dimensions need more
_ADDITIVE = range(3, 129)  # sizes of state that get a sum of curves; nodes cover smaller ones
_PLACING = 4_096  # paths from which knots and nodes are placed
_LEAST_WIDTH, _LEAST_USE = 1e-3, 0.01  # keep multiquadrics round, and every factor in them
_SIGNIFICANT = 10.0  # the squared t statistic at which a candidate joins a linear fit
_REDUNDANT = 1e-4  # a candidate with less of its variance outside the chosen ones adds nothing
_KINKS_LEAVE = 0.75  # kinked candidates must cut the hedge's error to this share
_RIDGES = 1e-7, 1e-3  # one for each pass of whitening, as one alone loses half of float32's digits
_WHITENED = 4_096, 32_768  # the paths of each pass; the iterations correct what these leave
_LEVERAGE = 0.3  # a path with more leverage is weighted down to this
_ALONE = 1e-4  # a path with less weight is alone in its state, and would spoil the first guess
_SHRINKAGE = 2.0  # a coefficient whose square is under so many of its variances is dropped
_DELTA_GROWTH = 8  # beyond the training paths, the linear terms may grow by this factor


class StepData(NamedTuple):
    """The training paths at a step's two ends, and the fresh drivers `z` between them."""

    start: CrossSection
    end: CrossSection
    z: Float[Array, "fresh n"]
    fresh: Int[Array, " fresh"]


def fit_step(
    data: StepData,
    next_values: Float[Array, " n"],
    labels: Float[Array, " n"],
    bounds: Float[Array, " 2"],
    exercisable: Bool[Array, ""],
    iterations: Count,
) -> tuple[FittedStep, Float[Array, " n"], Float[Array, " n"]]:
    """A step, with its continuation values and its martingale's increments on these paths.

    The martingale replicates `next_values`, which are a function of the next state and so have no
    noise. The continuation value is fitted to `labels`, which have no error of an earlier fit.
    """
    _, (level, _), gains = standardise(jnp.stack([labels, next_values]))
    scale = jnp.max(jnp.where(gains > 0, 1 / gains, 0))
    y, flows = (jnp.where(scale > 0, (x - level) / scale, 0) for x in (next_values, labels))
    basis, frame = _choose_basis(data, y, exercisable)
    rules = iterations, exercisable
    coefficients, caps, values, increments = _solve(basis, frame, data, y, flows, rules)
    fitted = FittedStep(basis, frame, coefficients, caps, level, scale, data.fresh, bounds)
    return fitted, level + scale * values, scale * increments


def in_tiles(arrays: Tree, size: int = _TILE) -> Tree:
    """From `[..., paths]` to `[tiles, ..., size]`, for loops that stay in a CPU's cache."""

    def cut(x: Array) -> Array:
        return jnp.moveaxis(x.reshape(*x.shape[:-1], -1, math.gcd(x.shape[-1], size)), -2, 0)

    return jax.tree.map(cut, arrays)


def _each(function: Callable[..., Tree], *tiles: PyTree) -> Tree:
    return jax.lax.map(lambda tile: function(*tile), tiles)


def _mean(total: Callable[..., Array], *tiles: Array) -> Array:
    """The mean over all paths, given the total over those of one tile."""
    return jnp.mean(_each(total, *tiles), axis=0) / tiles[0].shape[-1]


def standardise(x: Float[Array, "k n"]) -> tuple[Array, Array, Array]:
    """Rows of mean 0 and variance 1, with their means and inverse deviations.

    A row that varies only by rounding becomes zeros.
    """
    span = jnp.max(x, axis=1) - jnp.min(x, axis=1)
    centre = x[:, 0] + jnp.mean(x - x[:, :1], axis=1)
    gain = jnp.where(span > 16 * jnp.finfo(x.dtype).eps * jnp.abs(centre), 1 / span, 0)
    deviation = jnp.sqrt(jnp.mean(((x - centre[:, None]) * gain[:, None]) ** 2, axis=1))
    gain /= jnp.where(deviation > 0, deviation, 1)
    return (x - centre[:, None]) * gain[:, None], centre, gain


def _choose_basis(
    data: StepData, y: Float[Array, " n"], exercisable: Bool[Array, ""]
) -> tuple[StateBasis, DriverFrame]:
    """The factors and the directions, from two linear fits of the next value `y`.

    A fit on the candidates' levels shows which of them matter, and one on their moves over the step
    shows which of them hedge. The amount and the ranked numbers have kinks, which spoil the fit of
    a smooth value. So without exercise they are used only if they hedge much better.
    """
    start, inputs = data.start, len(data.start.state)
    raw = candidates(start.state, start.amount)
    x, centre, gain = standardise(raw)
    state = x[1 : 1 + inputs]
    smooth_or_all = np.stack([np.isin(range(len(x)), range(1, 1 + inputs)), np.ones(len(x), bool)])

    loadings, growth, moves = _state_moves(state, data.end.state, data.z)
    paid = jnp.sum(start.slopes * moves, axis=0, keepdims=True)
    ranked = jnp.where(start.state[None] == raw[1 + inputs :, None], moves[None], 0).sum(axis=1)
    moves, _, move_gain = standardise(jnp.concatenate([paid, moves, ranked]))

    def explain(y: Array, x: Array) -> tuple[Array, _LinearFits]:
        found = _forward_selection(x, y, smooth_or_all)
        return y - matmul(found.weights[1], x), found

    weights, turns, errors = jax.lax.scan(explain, y, jnp.stack([x, moves]))[1]
    best = 1 * (exercisable | (errors[1, 1] < _KINKS_LEAVE * errors[1, 0]))
    index, hedge, turns = weights[0, best], weights[1, best] * move_gain, turns[1, best]

    use = jnp.maximum(abs(index), abs(hedge * reciprocal(gain)))
    most, chosen = jax.lax.top_k(use, min(inputs + 1, _FACTORS))
    # Distances count for more along the factors that matter more.
    stretch = jnp.sqrt(jnp.maximum(most * reciprocal(most[0]), _LEAST_USE))
    placing, single = x[:, :_PLACING], jnp.eye(len(x), dtype=x.dtype)
    index *= reciprocal(jnp.std(matmul(index, placing)))
    factors = jnp.vstack([index, stretch[:, None] * single[chosen]])
    places = place_knots(matmul(factors, placing), y[:_PLACING], _NODES.get(inputs, _MOST_NODES))

    # The first lead is the hedge, and the others are candidates in the order in which they joined
    # it. The hedge is mostly its first candidate, and the amount's gradient often vanishes.
    turns = jnp.where(turns == turns.min(), jnp.inf, turns).at[0].set(jnp.inf)
    _, others = jax.lax.top_k(-turns, min(inputs, len(data.z), len(DEGREES)) - 1)
    frame = DriverFrame(jnp.vstack([hedge, single[others]]), loadings, growth)
    return StateBasis(centre, gain, factors, *places, _additive(state, y)), frame


def _state_moves(
    state: Float[Array, "inputs n"], end: Float[Array, "inputs n"], z: Float[Array, "fresh n"]
) -> tuple[Array, Array, Array]:
    """The `loadings` and `growth` of a `DriverFrame`, and the state's moves that they give."""
    n = z.shape[1]
    end, _, gain = standardise(end)
    news = end - jnp.mean(end * state, axis=1, keepdims=True) * state
    loadings = matmul(news, z.T) / n
    # A number that was fixed earlier, such as a coupon, loads on the fresh drivers only by chance.
    chance = (len(z) + _SIGNIFICANT * len(z) ** 0.5) * jnp.mean(news**2, axis=1) / n
    loadings *= (jnp.sum(loadings**2, axis=1) > chance)[:, None]
    along, unit = matmul(loadings, z), reciprocal(gain)[:, None]
    growth = jnp.mean(news * along * state, axis=1) * reciprocal(jnp.sum(loadings**2, axis=1))
    return unit * loadings, growth, unit * along * (1 + growth[:, None] * state)


class _LinearFits(NamedTuple):
    """For each set of candidates: the fit, each candidate's turn to join it, and its error."""

    weights: Float[Array, "sets candidates"]
    turns: Float[Array, "sets candidates"]
    error: Float[Array, " sets"]


def _forward_selection(
    x: Float[Array, "candidates n"], y: Float[Array, " n"], sets: Bool[np.ndarray, "sets _"]
) -> _LinearFits:
    """Forward selection from each set of candidates, by Gauss and Jordan's elimination."""
    count, both = len(x), jnp.concatenate([x, y[None]])
    moments = matmul(both, both.T) / len(y)

    def forward(allowed: Bool[Array, " candidates"]) -> _LinearFits:
        def gains(left: Array, turns: Array) -> Array:
            """By how much each candidate would cut the error, or -1 if it may not join."""
            free = jnp.diag(left)[:-1]
            usable = allowed & (free > _REDUNDANT) & (turns >= count)
            return jnp.where(usable, left[:-1, -1] ** 2 / free, -1)

        def going(carry: tuple[Array, ...]) -> Array:
            left, _, gain, turn = carry
            significant = len(y) * gain.max() > _SIGNIFICANT * left[-1, -1]
            return (gain.max() >= 0) & (significant | (turn < _FACTORS))

        def join(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            left, turns, gain, turn = carry
            best = gain.argmax()
            row, turns = left[best] / left[best, best], turns.at[best].set(turn)
            left = (left - jnp.outer(left[:, best], row)).at[best].set(row)
            return left, turns, gains(left, turns), turn + 1

        never = count + jnp.arange(count, dtype=y.dtype)
        start: tuple[Array, ...] = moments, never, gains(moments, never), jnp.zeros((), y.dtype)
        left, turns, *_ = jax.lax.while_loop(going, join, start)
        return _LinearFits(jnp.where(turns < count, left[:-1, -1], 0), turns, left[-1, -1])

    return jax.lax.map(forward, sets)


def place_knots(
    factors: Float[Array, "factors n"], y: Float[Array, " n"], count: int
) -> tuple[Array, Array, Array]:
    """Knots at the first factor's quantiles, nodes on paths, and radii that reach two neighbours.

    Paths of unusual value count for more, or an option far out of the money would get none.
    """
    order = jnp.argsort(factors[0])
    unusual = jnp.abs(y[order] - y[order[len(y) // 2]])
    mass = jnp.cumsum(1 + unusual * reciprocal(unusual.mean()))
    ends = (1 - np.cos(np.linspace(0, np.pi, _KNOTS + 2))) / 2
    shares = np.append(ends, (np.arange(count) + 0.5) / count).astype(y.dtype)
    chosen = factors.T[order[jnp.sum(mass[None, :-1] < mass[-1] * shares[:, None], axis=1)]]
    places, nodes = chosen[: _KNOTS + 2, 0], chosen[_KNOTS + 2 :]
    knots = jnp.stack([places[1:-1], jnp.maximum(places[2:] - places[:-2], _LEAST_WIDTH) / 2])
    gaps, _ = jax.lax.top_k(-jnp.linalg.norm(nodes[:, None] - nodes[None], axis=2), 3)
    return knots, nodes, jnp.maximum(-gaps[:, 2], _LEAST_WIDTH)


def _additive(state: Float[Array, "inputs n"], y: Float[Array, " n"]) -> Float[Array, " curves"]:
    """The weights of the sum of curves in the standardised state that best fits the next value."""
    if len(state) not in _ADDITIVE:
        return jnp.zeros(0, y.dtype)

    def total(state: Array, y: Array) -> Array:
        every = jnp.concatenate([jnp.ones_like(y)[None], curves(state), y[None]])
        return matmul(every, every.T)

    moments = _mean(total, *in_tiles((state, y)))
    normal = moments[:-1, :-1] + _REDUNDANT * jnp.eye(len(moments) - 1, dtype=y.dtype)
    return jnp.linalg.solve(normal, moments[-1, :-1])[1:]


def _solve(
    basis: StateBasis, frame: DriverFrame, data: StepData, y: Array, flows: Array, rules: PyTree
) -> tuple[Array, Array, Array, Array]:
    """The coefficients and their caps, and the values and the increments on these paths.

    The polynomials are orthonormal given the state. Once the functions of the state are
    orthonormal too, the normal equations are near the identity, and a few iterations of conjugate
    gradients solve them.
    """
    iterations, exercisable = rules
    n, (start, z, y, flows) = len(y), in_tiles((data.start, data.z, y, flows))

    def terms(start: CrossSection, z: Array) -> tuple[Array, Array]:
        raw = candidates(start.state, start.amount)
        return functions(basis, raw), polynomials(directions(basis, frame, start, raw), z)

    x, shocks = _each(terms, start, z)
    x, to_functions = orthonormal(x)
    leverages = _each(lambda x, h: summed(x**2) * summed(h**2) / n, x, shocks)
    weights = jnp.minimum(1, _LEVERAGE / leverages)

    def misfit(found: Array, x: Array, shocks: Array, weights: Array, y: Array) -> Array:
        return shocks * (weights * (y - summed(matmul(found, x) * shocks)))[None]

    def solved(guess: Array, shocks: Array) -> Array:
        def iterate(turn: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            """The first turn finds the slope at the guess, with the code that the others use."""
            (found, slope, search), first = carry, turn == 0
            tiles = x, shocks, weights, first * y
            bend = -_mean(lambda x, *rest: matmul(misfit(search, x, *rest), x.T), *tiles)
            before, curvature = jnp.sum(slope**2), jnp.sum(search * bend)
            length = jnp.where(curvature > 1e-20, before / curvature, 0)
            slope -= (length + first) * bend
            kept = jnp.where(before > 0, jnp.sum(slope**2) / before, 0)
            return found + length * search, slope, slope + kept * search

        return jax.lax.fori_loop(0, iterations + 1, iterate, (guess, 0 * guess, guess))[0]

    def shrunk(found: Array, variances: Array) -> Array:
        """Most coefficients are noise. Each shrinks by the share of its square that noise gives."""
        noise = _SHRINKAGE * variances / n
        return found * jnp.where(found**2 > noise, 1 - noise / found**2, 0)

    # The value comes first, alone. Where it dwarfs its move, its error would swamp the rest.
    value = solved(_mean(matmul, x, y * (weights > _ALONE))[None], shocks[:, :1])
    found = solved(jnp.pad(value, ((0, shocks.shape[1] - 1), (0, 0))), shocks)
    tiles = x, shocks, weights, y
    variances = _mean(lambda x, *rest: matmul(misfit(found, x, *rest) ** 2, (x**2).T), *tiles)
    found = shrunk(found, variances)
    caps = jnp.max(jnp.abs(matmul(found[None, 1:], x[: _TILE // x.shape[-1]])), axis=(0, 2))
    caps *= jnp.where(jnp.arange(len(caps)) < len(frame.leads), _DELTA_GROWTH, 1)

    def hedged(x: Array, shocks: Array, flows: Array) -> tuple[Array, Array]:
        terms = matmul(found, x)
        gains = summed(jnp.clip(terms[1:], -caps[:, None], caps[:, None]) * shocks[1:])
        return gains, flows - gains - terms[0]

    # What the hedged flows still show corrects the continuation value. Without exercise little is
    # left to correct, so a term must pass a threshold that none of them would pass by chance.
    increments, errors = _each(hedged, x, shocks, flows)
    moments = _mean(lambda x, e: jnp.stack([matmul(x, e), matmul(x**2, e**2)]), x, errors)
    variances = jnp.where(exercisable, moments[1], math.log(x.shape[1]) * moments[1])
    found = found.at[0].add(shrunk(moments[0], variances))
    values = _each(lambda x: matmul(found[0], x), x)
    return matmul(found, to_functions), caps, values.ravel(), increments.ravel()


def orthonormal(raw: Float[Array, "tiles functions size"]) -> tuple[Array, Array]:
    """Orthonormal functions of the same span, from rough to smooth, and their matrix."""
    _, centre, gain = standardise(raw[0])
    centre, gain = centre.at[0].set(0)[:, None], gain.at[0].set(1)  # the first function is 1
    counts = jnp.array([min(paths // raw.shape[-1], len(raw)) for paths in _WHITENED])

    def whiten(matrix: Array, settings: tuple[Array, Array]) -> tuple[Array, Array]:
        def add(tile: Array, total: Array) -> Array:
            x = matmul(matrix, raw[tile] - centre)
            return total + matmul(x, x.T) / (count * x.shape[1])

        count, ridge = settings
        sizes, vectors = jnp.linalg.eigh(jax.lax.fori_loop(0, count, add, jnp.zeros_like(matrix)))
        scaled = vectors.T / jnp.sqrt(jnp.abs(sizes) + ridge * sizes[-1])[:, None]
        return matmul(scaled, matrix), vectors

    matrix, turns = jax.lax.scan(whiten, jnp.diag(gain), (counts, jnp.array(_RIDGES, raw.dtype)))
    matrix = matmul(turns[-1], matrix)  # turned back, to keep the order

    def in_place(tile: Array, x: Array) -> Array:
        return x.at[tile].set(matmul(matrix, x[tile] - centre))

    x = jax.lax.fori_loop(0, len(raw), in_place, raw)
    return x, matrix.at[:, :1].add(-matmul(matrix, centre))
