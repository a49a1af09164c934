"""The likeliest scenarios whose value is the VaR: the design points of structural reliability.

The drivers are standard normal, so these are the points of the tail's edge that are nearest to 0.
They are sought on the proxy from many starts. Fresh paths around each then correct the proxy's
level and slope there, and it is sought again. The slope is a central difference on common paths,
so its steps can be short enough to see the proxy's error at the point itself.
"""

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
from ..estimators.engine._value import values_at
from ..proxies._standard import reciprocal
from ..sampling._evaluate import states_of
from ..sampling._pool import Batch, Value

MOST_RUINS, SIDES = 4, (1, -1)  # a plan is simulated on each side of each ruin
_STARTS, _ITERATIONS, _HALVINGS = 32, 30, 20
_REACH = 1.5  # the edge is sought up to this multiple of a start's distance from 0
_TURNS = 0, 0.1, 0.3, 1  # shares of the way to the gradient's direction that a step tries
_CUTS = 0.05, 0.3, 1  # amounts by which it tries to shrink every driver, where the value jumps
_DIFFERENCE = 0.05  # the step of the gradient's differences, as a NumPy `outer` has no derivatives
_APART, _LEAST_DENSITY = 1.0, 0.02  # of a further part of the tail, beside the likelier ones
_RESOLUTION = 0.005  # of a driver, since a small move along the edge barely changes its distance
_AROUND = 0.05  # the deviation of the scenarios that are simulated around a point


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

    starts: Float[Array | np.ndarray, "starts outer"]
    slopes: Float[Array | np.ndarray, "starts outer"]
    targets: Float[Array | np.ndarray, " starts"]


def likeliest_ruins(
    key: PRNGKeyArray, problem: Problem, plan: Plan, guide: Guide, batches: Batch, var: Estimate
) -> tuple[tuple[Ruin, ...], int]:
    """The separate parts of the tail, likeliest first, and how often the plan was simulated.

    Args:
        batches: the scenarios of the plan's replicates, from which the searches start.
    """
    z, guesses = np.asarray(batches.z), np.asarray(batches.guesses)
    edge = np.mean(np.asarray(batches.summary)[:, 0, 1])
    origin = values_at(guide.value, 0 * z[0, 0])
    is_across = (guesses >= edge) == (origin < edge)
    if not is_across.any():  # the value is the same everywhere
        is_across, z = ~is_across, 0 * z
    across = z[is_across]
    starts = across[np.random.default_rng(0).integers(len(across), size=_STARTS)]

    def nearest(search: _Search) -> Float[np.ndarray, "starts outer"]:
        given = resized(search, _STARTS), 1.0 if origin < edge else -1.0
        return np.asarray(_nearest(guide.value, *on_device(given, z.dtype)))

    points = _separate(nearest(_Search(starts, 0 * starts, np.full(_STARTS, edge))))

    def corrected(number: int) -> tuple[np.ndarray, np.ndarray]:
        own, count, point = fold_in(key, number), plan.replicates, points[number]
        moves = np.random.default_rng(jax.random.key_data(own).tolist()).normal(0, _AROUND, z.shape)

        def residuals(side: int) -> Float[np.ndarray, "replicates batch"]:
            around = on_device(point + side * moves, z.dtype)
            near = batches._replace(z=around, guesses=on_device(values_at(guide.value, around)))
            return np.mean(simulate_halves(own, problem, plan, guide, near), axis=0, dtype=float)

        used, up, down = (x[:, : plan.scenarios] for x in (moves, *map(residuals, SIDES)))
        best, *others = nearest(_with_corrections(point, used, up, down, var))[: count + 1]
        jackknife = np.std(others, axis=0) * (count - 1) ** 0.5
        return best, np.hypot(jackknife, _RESOLUTION)

    found = sorted(map(corrected, range(len(points))), key=lambda x: np.sum(x[0] ** 2))
    drivers = np.array([best for best, _ in found])
    states, densities = states_of(problem, drivers), _densities(drivers).tolist()
    shaped = [on_device([x.reshape(problem.outer_shape) for x in pair]) for pair in found]
    ruins = tuple(Ruin(z, e, take_rows(states, i), densities[i]) for i, (z, e) in enumerate(shaped))
    return ruins, len(SIDES) * len(points)


def _densities(points: Float[np.ndarray, "n outer"]) -> Float[np.ndarray, " n"]:
    """As shares of the greatest."""
    squares = np.sum(points**2, axis=1)
    return np.exp((squares.min() - squares) / 2)


def _separate(points: Float[np.ndarray, "starts outer"]) -> list[Float[np.ndarray, " outer"]]:
    """The searches' distinct results, from the likeliest on."""
    densities, kept = _densities(points), list[np.ndarray]()
    for i in np.argsort(-densities):
        is_new = all(np.linalg.norm(points[i] - x) > _APART for x in kept)
        if is_new and densities[i] >= _LEAST_DENSITY:
            kept.append(points[i])
    return kept[:MOST_RUINS]


@step
def _nearest(value: Value, search: _Search, side: Float[Array, ""]) -> Float[Array, "starts outer"]:
    """Each step tries several directions, finds the edge along each, and keeps the nearest.

    Args:
        side: 1 if the value at 0 is below the targets, and otherwise -1.
    """
    starts, slopes, targets = search
    size, dtype = starts.shape[1], starts.dtype
    turns, cuts = (np.array(x, dtype)[None, :, None] for x in (_TURNS, _CUTS))
    values = jax.vmap(jax.vmap(value))
    reach = _REACH * jnp.linalg.norm(starts, axis=1)[:, None, None]

    def excess(z: Float[Array, "starts tries outer"]) -> Float[Array, "starts tries"]:
        added = jnp.sum(slopes[:, None] * (z - starts[:, None]), axis=2)
        return values(z) + added - targets[:, None]

    def gradient(z: Float[Array, " outer"]) -> Float[Array, " outer"]:
        moves = _DIFFERENCE * jnp.eye(size, dtype=dtype)
        up, down = values(z[None, None] + jnp.stack([moves, -moves]))
        return (up - down) / (2 * _DIFFERENCE)

    def directions(x: Array) -> Array:
        x *= reciprocal(jnp.max(jnp.abs(x), axis=-1, keepdims=True))
        return x * reciprocal(jnp.linalg.norm(x, axis=-1, keepdims=True))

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
            is_across = side * excess(trial[..., None] * ends) >= 0
            return jnp.where((trial <= 1) & is_across, trial, share)

        shares = jax.lax.fori_loop(0, _HALVINGS, halve, jnp.full(ends.shape[:2], 2, dtype))
        best = jnp.arange(len(z)), jnp.argmin(shares, axis=1)
        return jnp.where(shares[best][:, None] > 1, z, shares[best][:, None] * ends[best])

    return jax.lax.fori_loop(0, _ITERATIONS, improve, starts)


def _with_corrections(
    point: Float[np.ndarray, " outer"],
    moves: Float[np.ndarray, "replicates n outer"],
    up: Float[np.ndarray, "replicates n"],
    down: Float[np.ndarray, "replicates n"],
    var: Estimate,
) -> _Search:
    """A search on all the replicates' residuals, and then one without each replicate in turn."""
    count, levels = len(moves), np.mean(up + down, axis=1) / 2
    slopes = np.mean(moves * (up - down)[..., None] / 2, axis=1) / np.mean(moves**2, axis=1)
    shares = np.vstack([np.full(count, 1 / count), (1 - np.eye(count)) / (count - 1)])
    # The slope is shrunk as James and Stein do, since its noise adds up over the drivers.
    means, noise = shares @ slopes, np.sum(np.var(slopes, axis=0, ddof=1)) / count
    shrunk = noise / (max(np.sum(means[0] ** 2), noise) or 1)
    # The VaR's own error moves the searches' targets up and down in turn.
    signs = np.append(0, np.resize([1, -1], count)) / (count - 1) ** 0.5
    targets = var.value + signs * var.standard_error - shares @ levels
    return _Search(np.broadcast_to(point, means.shape), means - shrunk * means[:1], targets)
