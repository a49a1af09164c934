"""The likeliest scenarios whose value is the VaR: the design points of structural reliability.

The drivers are standard normal, so these are the points of the tail's edge that are nearest to 0.
They are sought on the proxy from many starts. Fresh paths around each then correct the proxy's
level and slope there, and it is sought again.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._internal._arrays import on_device, resized, take_rows
from .._internal._keys import fold_in
from .._internal._steps import step
from ..core._measures import Estimate
from ..core._problem import Problem
from ..core._risk import Plan
from ..estimators.engine._replicate import simulate_halves
from ..estimators.engine._rounds import Guide
from ..proxies._standard import reciprocal
from ..sampling._evaluate import states_of
from ..sampling._pool import Batch, Value

MOST_RUINS = 4
_STARTS, _ITERATIONS, _HALVINGS = 32, 30, 20
_REACH = 1.5  # the edge is sought up to this multiple of a start's distance from 0
_TURNS = 0, 0.1, 0.3, 1  # shares of the way to the gradient's direction that a step tries
_CUTS = 0.05, 0.3, 1  # amounts by which it tries to shrink every driver, where the value jumps
_DIFFERENCE = 0.05  # the step of the gradient's differences, as a NumPy `outer` has no derivatives
_APART, _LEAST_DENSITY = 1.0, 0.02  # of a further part of the tail, beside the likelier ones
_RESOLUTION = 0.005  # of a driver, since a small move along the edge barely changes its distance
_AROUND = 0.3  # the deviation of the scenarios that are simulated around a point


class Ruin(NamedTuple):
    """The likeliest scenario in one part of the tail.

    Attributes:
        standard_errors: those of the drivers.
        density: of its drivers, as a share of the likeliest scenario's.
    """

    drivers: Float[Array, "*outer"]
    standard_errors: Float[Array, "*outer"]
    state: PyTree
    density: float


class _Search(NamedTuple):
    """Each search adds `slope @ (z - start)` to the value, and looks for where that is `target`."""

    starts: Float[Array, "starts outer"]
    slopes: Float[Array, "starts outer"]
    targets: Float[Array, " starts"]


def likeliest_ruins(
    key: PRNGKeyArray, problem: Problem, plan: Plan, guide: Guide, batches: Batch, var: Estimate
) -> tuple[tuple[Ruin, ...], int]:
    """The separate parts of the tail, likeliest first, and how often the plan was simulated.

    Args:
        batches: the scenarios of the plan's replicates, from which the searches start.
    """
    z, guesses = np.asarray(batches.z), np.asarray(batches.guesses)
    edge = np.mean(np.asarray(batches.summary)[:, 0, 1])
    origin = _values(guide.value, on_device(0 * z))[0, 0]
    is_across = guesses >= edge if origin < edge else guesses < edge
    if not is_across.any():  # the value is the same everywhere
        is_across, z = ~is_across, 0 * z
    across = z[is_across]
    starts = across[np.random.default_rng(0).integers(len(across), size=_STARTS)]
    search = _Search(*on_device((starts, 0 * starts, np.full(_STARTS, edge)), z.dtype))
    points = on_device(_separate(np.asarray(_nearest(guide.value, search))))

    def corrected(number: int) -> tuple[np.ndarray, np.ndarray]:
        own, count = fold_in(key, number), plan.replicates
        around, guesses, moves = _around(own, guide.value, points[number], batches.z)
        near = batches._replace(z=around, guesses=guesses)
        residuals = simulate_halves(own, problem, plan, guide, near)
        used = take_rows((moves, *residuals), np.s_[:, : plan.scenarios])
        search = _with_corrections(points[number], *used, on_device(var, z.dtype))
        best, *others = np.asarray(_nearest(guide.value, resized(search, _STARTS)))[: count + 1]
        jackknife = np.std(others, axis=0) * (count - 1) ** 0.5
        return best, np.hypot(jackknife, _RESOLUTION)

    found = sorted(map(corrected, range(len(points))), key=lambda x: np.sum(x[0] ** 2))
    drivers = np.array([best for best, _ in found])
    states, squares = states_of(problem, drivers), np.sum(drivers**2, axis=1)
    ruins = tuple(
        Ruin(
            on_device(best.reshape(problem.outer_shape)),
            on_device(errors.reshape(problem.outer_shape)),
            take_rows(states, i),
            float(np.exp((squares[0] - squares[i]) / 2)),
        )
        for i, (best, errors) in enumerate(found)
    )
    return ruins, len(points)


def _separate(points: Float[np.ndarray, "starts outer"]) -> list[Float[np.ndarray, " outer"]]:
    """The searches' distinct results, from the likeliest on."""
    squares, kept = np.sum(points**2, axis=1), list[np.ndarray]()
    for i in np.argsort(squares):
        is_likely = np.exp((squares.min() - squares[i]) / 2) >= _LEAST_DENSITY
        if is_likely and all(np.linalg.norm(points[i] - x) > _APART for x in kept):
            kept.append(points[i])
    return kept[:MOST_RUINS]


def on_columns(value: Value) -> Callable[[Float[Array, "outer n"]], Float[Array, " n"]]:
    return getattr(value, "on_columns", jax.vmap(value, 1))


@step
def _values(value: Value, z: Float[Array, "*n outer"]) -> Float[Array, "*n"]:
    return on_columns(value)(z.reshape(-1, z.shape[-1]).T).reshape(z.shape[:-1])


@step
def _nearest(value: Value, search: _Search) -> Float[Array, "starts outer"]:
    """Each step tries several directions, finds the edge along each, and keeps the nearest."""
    starts, slopes, targets = search
    size, dtype = starts.shape[1], starts.dtype
    turns, cuts = (np.array(x, dtype)[None, :, None] for x in (_TURNS, _CUTS))
    reach = _REACH * jnp.linalg.norm(starts, axis=1)[:, None, None]

    def excess(z: Float[Array, "starts tries outer"]) -> Float[Array, "starts tries"]:
        added = jnp.sum(slopes[:, None] * (z - starts[:, None]), axis=2)
        return _values(value, z) + added - targets[:, None]

    def gradient(z: Float[Array, " outer"]) -> Float[Array, " outer"]:
        moves = _DIFFERENCE * jnp.eye(size, dtype=dtype)
        up, down = _values(value, z[None, None] + jnp.stack([moves, -moves]))
        return (up - down) / (2 * _DIFFERENCE)

    def directions(x: Array) -> Array:
        x *= reciprocal(jnp.max(jnp.abs(x), axis=-1, keepdims=True))
        return x * reciprocal(jnp.linalg.norm(x, axis=-1, keepdims=True))

    side = jnp.where(excess(0 * starts[:, None]) < 0, 1, -1).astype(dtype)

    def improve(_: int, z: Array) -> Array:
        steepest = directions(side * (jax.lax.map(gradient, z) + slopes))[:, None]
        turned = (1 - turns) * directions(z)[:, None] + turns * steepest
        cut = jnp.sign(z)[:, None] * jnp.maximum(jnp.abs(z)[:, None] - cuts, 0)
        ends = reach * directions(jnp.hstack([turned, cut]))
        last = jnp.linalg.norm(z, axis=1, keepdims=True) * reciprocal(reach[:, 0])

        def halve(number: Array, share: Array) -> Array:
            """The least share of the way to the ends that is known to be across, or 2."""
            # The second trial is at the last point's distance, as the tail may end further out.
            lower = jnp.where(number == 1, last, share - jnp.exp2(1.0 - number).astype(dtype))
            trial = jnp.where(number == 0, 1, jnp.maximum(lower, 0))
            return jnp.where(
                (trial <= 1) & (side * excess(trial[..., None] * ends) >= 0), trial, share
            )

        shares = jax.lax.fori_loop(0, _HALVINGS, halve, jnp.full(ends.shape[:2], 2, dtype))
        best = jnp.arange(len(z)), jnp.argmin(shares, axis=1)
        return jnp.where(shares[best][:, None] > 1, z, shares[best][:, None] * ends[best])

    return jax.lax.fori_loop(0, _ITERATIONS, improve, starts)


@step
def _around(
    key: PRNGKeyArray, value: Value, point: Float[Array, " outer"], like: Array
) -> tuple[Float[Array, "replicates batch outer"], Float[Array, "replicates batch"], Array]:
    """Scenarios in opposite pairs about a point, their values, and their moves from it."""
    count, batch, size = like.shape
    moves = _AROUND * jax.random.normal(key, (count, batch // 2, size), like.dtype)
    moves = jnp.stack([moves, -moves], axis=2).reshape(like.shape)
    return point[None, None] + moves, _values(value, point[None, None] + moves), moves


@step
def _with_corrections(
    point: Float[Array, " outer"],
    moves: Float[Array, "replicates n outer"],
    first: Float[Array, "replicates n"],
    second: Float[Array, "replicates n"],
    var: Estimate,
) -> _Search:
    """A search on all the replicates' residuals, and then one without each replicate in turn."""
    count, residuals = len(moves), (first + second) / 2
    levels = jnp.mean(residuals, axis=1)
    slopes = jnp.mean(moves * residuals[..., None], axis=1) / jnp.mean(moves**2, axis=1)
    shares = np.vstack([np.full(count, 1 / count), (1 - np.eye(count)) / (count - 1)])
    levels, means = (jnp.tensordot(shares.astype(x.dtype), x, 1) for x in (levels, slopes))
    # The slope is shrunk as James and Stein do, since its noise adds up over the drivers.
    unit = reciprocal(jnp.max(jnp.abs(slopes)))
    noise = jnp.sum(jnp.var(unit * slopes, axis=0, ddof=1)) / count
    kept = jnp.maximum(1 - noise * reciprocal(jnp.sum((unit * means[0]) ** 2)), 0)
    # The VaR's own error moves the searches' targets up and down in turn.
    signs = np.append(0, np.resize([1, -1], count)).astype(point.dtype) / (count - 1) ** 0.5
    targets = var.value + signs * var.standard_error - levels
    return _Search(jnp.broadcast_to(point, means.shape), means - (1 - kept) * means[:1], targets)
