"""Derivatives where a payoff jumps: differences on shared paths, for one number at a time.

A pilot chooses the step by how many decisions it changes, so the parameter's scale plays no part.
It also aims half of the paths at where they change, so that a rare jump is seen often. Paths on
which a decision changes, or the loss bends sharply, then give a difference of fourth order. The
others give their derivative, which rounding spares.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.special import ndtri
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._internal._arrays import joined, matmul, power_of_two, take_rows
from .._internal._batching import map_rows
from .._internal._checks import Valid, is_traced, require
from .._internal._jumps import Decisions, Jumps
from .._internal._steepness import MOST_NUMBERS, NO_DERIVATIVE, Rough, partners
from ..core._laws import Tilt
from ..core._measures import Estimate
from ._drivers import Drivers, padded, pseudo_random, sobol, turned
from ._pool import normalised

BLOCK = 8_192  # the most paths that are held together
_BLOCK_NUMBERS, _LEAST_BLOCK = 2**22, 64
_REPLICATES = 16
_ERROR = 0.004  # paths are added until the standard error is this share of the derivative
_WORK, _MOST_GROWTH = 2**12, 256  # the paths may grow by this over their width, or at most so much
_PILOT_BLOCKS, _MOST_TRIALS = 8, 24

# A step may change a decision on this share of its mean absolute deviation. That is 60% of a rare
# outcome, and 0.4 standard deviations at the money, where the differences' bias is under 0.1%.
_CHANGE = 0.3
_BIAS = 3e-4  # of the jumps' own slope, which the standard errors allow for it
_SKEW = 0.1  # the changes up and down may differ by this share of their sum, beyond their noise
_DRIFT = 0.5  # where nothing jumps, it may change the loss by this share of its deviation
_AGREE = 0.02  # a path's derivative stands if it is this close to its difference
_FEWEST = 24  # it may always change one on so many of the pilot's paths, or none would be seen
_NEVER_SEEN = 1e-5  # and it may give this probability to an outcome that has none
_FINE = 256  # so it may if it is under so many of the least steps, where rounding makes outcomes
_NEAR_ENOUGH, _FIRST_STEP, _STRIDE = 1.3, 2.0**-5, 16.0  # the stride is a trial's largest factor
# Shares of the step, and their weights. At the edge of a domain, all are on one side.
_CENTRAL = np.array([[0, -1, -0.5, 0.5, 1], [0, 1 / 6, -4 / 3, 4 / 3, -1 / 6]])
_ONE_SIDED = np.array([[0, 0, 0.5, 1, 1], [0, -3, 4, -1, 0]])

Tree = TypeVar("Tree")
Path = Callable[[Float[Array, ""], Float[Array, " drivers"]], tuple[Array, Decisions]]


class Stencil(NamedTuple):
    """The moves of a parameter, of which the first is 0, and their weights in its derivative."""

    moves: Float[Array, "5"]
    weights: Float[Array, "5"]


class Aim(NamedTuple):
    """The mean drivers at the jumps, the direction across the main one, and their mean slope."""

    shift: Float[Array, " drivers"]
    normal: Float[Array, " drivers"]
    slope: Float[Array, ""] | float = 0.0


class Rows(NamedTuple):
    """Paths' drivers and their probabilities: overall, and then given any event that matters."""

    x: Float[Array, "n drivers"]
    masses: Float[Array, "events n"]
    values: Any = None  # of the paths' scenarios, where a proxy gives them


class Target(Protocol):
    """What is differentiated: how its paths are drawn, and what their derivatives add up to."""

    def rows(
        self, key: PRNGKeyArray, index: Int[Array, " n"], aim: Aim, drivers: Drivers | None
    ) -> Rows:
        """Paths with these numbers, some of them shifted, from its own drivers by default."""

    def prepared(self, key: PRNGKeyArray, path: Path, size: int) -> PyTree:
        """Whatever all the blocks of a replicate need to know."""

    def figures(
        self, key: PRNGKeyArray, rows: Rows, path: Path, stencil: Stencil, prepared: PyTree
    ) -> Float[Array, " figures"]:
        """The derivatives that one block gives. The first decides how many blocks are run."""


class Mean(NamedTuple):
    """The mean as a `Target`. Its paths are shifted toward the jumps if they can be `aimed`."""

    drivers: Drivers | None
    shape: tuple[int, ...]
    aimed: bool

    def rows(
        self, key: PRNGKeyArray, index: Int[Array, " n"], aim: Aim, drivers: Drivers | None
    ) -> Rows:
        shift, normal = (x * self.aimed for x in aim[:2])
        draw = drivers or self.drivers or Partial(across, normal)
        z = jax.vmap(lambda i: draw(key, i, self.shape, shift.dtype).ravel())(index)
        x, ratios = in_runs(half_shifted(shift), z, 1)
        return Rows(x, normalised(ratios)[None])

    def prepared(self, key: PRNGKeyArray, path: Path, size: int) -> None:
        return None

    def figures(
        self, key: PRNGKeyArray, rows: Rows, path: Path, stencil: Stencil, prepared: None
    ) -> Array:
        return matmul(rows.masses, map_rows(lambda x: on_path(path, stencil, x).slope, rows.x))


def across(
    normal: Array, key: PRNGKeyArray, index: Array, shape: tuple[int, ...], dtype: DTypeLike
) -> Array:
    """Sobol points whose most even column runs across a jump."""
    z = padded(sobol, len(normal))(key, index, normal.shape, dtype)
    return turned(z, normal / (jnp.max(jnp.abs(normal)) + 1e-30)).reshape(shape)


def half_shifted(shift: Float[Array, " drivers"]) -> Tilt:
    shifts = jnp.stack([0 * shift, shift])
    return Tilt(shifts, jnp.ones_like(shifts), jnp.full(2, 0.5, shift.dtype))


def in_runs(law: Tilt, z: Float[Array, "n drivers"], turns: int) -> tuple[Array, Array]:
    """Tilted drivers and their ratios. Each component takes whole runs, which are even already."""
    places = (np.arange(len(z)) + 0.5) * turns / len(z) % 1
    return law(ndtri(places.astype(z.dtype)), z)


class OnPath(NamedTuple):
    """A path's derivative, its loss after each move, and which of its decisions those change.

    The margins are summed over the moves, since a clipped one is the same on many paths.
    """

    slope: Float[Array, ""]
    losses: Float[Array, "5"]
    changed: Bool[Array, " decisions"]
    margins: Float[Array, " decisions"]


def on_path(path: Path, stencil: Stencil, x: Float[Array, " drivers"]) -> OnPath:
    y, (outcomes, margins) = jax.vmap(path, (0, None))(stencil.moves, x)
    changed, zero = jnp.any(outcomes != outcomes[:1], axis=0), jnp.zeros_like(stencil.moves[0])
    slope = difference = matmul(stencil.weights, y - y[0]).astype(y.dtype)
    with contextlib.suppress(*NO_DERIVATIVE):
        slope = jax.jvp(lambda move: path(move, x)[0], (zero,), (zero + 1,))[1]
    rounding = 4 * jnp.finfo(y.dtype).eps * matmul(abs(stencil.weights), abs(y))
    agrees = abs(difference - slope) <= _AGREE * abs(difference) + rounding
    is_needed = jnp.isfinite(difference) & (changed.any() | ~agrees)
    losses = jnp.where(jnp.isfinite(y), y, y[0])
    return OnPath(jnp.where(is_needed, difference, slope), losses, changed, margins.sum(axis=0))


def require_few(arrays: list[Array]) -> None:
    count = sum(x.size for x in arrays)
    require(
        count <= MOST_NUMBERS,
        f"{count:,} of the numbers that are differentiated move a jump or a steep ramp, and each"
        f" needs paths of its own. The most is {MOST_NUMBERS}. Differentiate some at a time, or"
        " compute large arrays from their few parameters inside the model's functions. Write a"
        " continuous payoff with jnp.maximum in place of a comparison.",
    )


def differences_if(
    needed: Sequence[Valid], arrays: list[Array], differences: Callable[[], Tree], otherwise: Tree
) -> Tree:
    """`differences()` to those arrays that need them, whose numbers lie along the last axis.

    Where the need is traced, too many numbers give NaN.
    """
    if not is_traced(needed):
        return differences() if any(needed) else otherwise
    numbers = jnp.repeat(jnp.stack(needed), np.array([x.size for x in arrays]))
    if len(numbers) > MOST_NUMBERS:
        found = jax.tree.map(lambda x: x * np.nan, otherwise)
    else:  # Under `vmap`, a loop is skipped where no row needs it, and a `cond` never is.
        start: Any = numbers.any(), jax.lax.stop_gradient(otherwise)
        found = jax.lax.while_loop(lambda x: x[0], lambda _: (np.False_, differences()), start)[1]
    found = jax.lax.stop_gradient(found)
    return jax.tree.map(
        lambda *x: jnp.where(jnp.broadcast_to(numbers, x[0].shape), *x), found, otherwise
    )


def completed(
    found: Tree, arrays: list[Array], rough: Rough, differences: Callable[[tuple[int, ...]], Tree]
) -> Tree:
    """Tables `[figures, numbers]` for the `pathwise` arrays, and then for those surely rough."""
    parts = [found]
    if doubted := [arrays[i] for i in rough.perhaps]:
        count = sum(x.size for x in doubted)
        first, last = (take_rows(found, x) for x in (np.s_[:, :-count], np.s_[:, -count:]))
        instead = functools.partial(differences, rough.perhaps)
        parts = [first, differences_if(rough.are_rough, doubted, instead, last)]
    parts += [differences(rough.surely)] if rough.surely else []
    return joined(parts, axis=1) if len(parts) > 1 else found


class Differences:
    """The numbers of some arrays, and `function(arrays, drivers)` as each of them moves.

    Attributes:
        partners: 1 where a number takes another along, so that the difference is of their sum.
    """

    def __init__(self, function: Callable[..., Array], arrays: list[Array], drivers: Any) -> None:
        self.jumps, self.drivers = Jumps(function, arrays, drivers), drivers
        self.point, self._arrays_of = ravel_pytree(arrays)
        self.width = drivers.size + jax.eval_shape(self.jumps, arrays, drivers)[1].outcomes.size
        self.size = min(max(power_of_two(_BLOCK_NUMBERS // self.width), _LEAST_BLOCK), BLOCK)
        has_ramps = any(self.jumps.ramps.moved_by)
        self.partners = (partners(self.point) & has_ramps).astype(self.point.dtype)

    def path(self, number: Int[Array, ""] | int) -> Path:
        is_moved = (jnp.arange(len(self.point)) == number) + self.partners[number]
        return lambda move, x: self.jumps(self._arrays_of(self.point + is_moved * move), x)

    def derivatives(self, key: PRNGKeyArray, target: Target, samples: int) -> Estimate:
        """Of each figure to each number, `[figures, numbers]`, on `samples` paths or more."""
        least = -(-samples // (_REPLICATES * self.size))
        growth = min(_WORK / self.width, _MOST_GROWTH) / math.sqrt(len(self.point))
        most = max(least, int(growth * samples / (_REPLICATES * self.size)))

        piloting, preparing, drawing = jax.random.split(key, 3)
        prepare = functools.partial(target.prepared, path=self.path(0), size=self.size)
        prepared = jax.lax.map(prepare, jax.random.split(preparing, _REPLICATES))

        def to_number(number: Int[Array, ""]) -> Estimate:
            keys = jax.random.split(jax.random.fold_in(drawing, number), _REPLICATES)
            path, (stencil, aim) = self.path(number), self.pilot(piloting, target, number)

            @jax.jit
            def one_round(turn: Array) -> Float[Array, "replicates figures"]:
                def block(replicate: tuple[PRNGKeyArray, PyTree]) -> Array:
                    key, known = replicate
                    rows = target.rows(key, turn * self.size + jnp.arange(self.size), aim, None)
                    return target.figures(jax.random.fold_in(key, turn), rows, path, stencil, known)

                return jax.lax.map(block, (keys, prepared))

            def is_rough(state: tuple[Array, Array]) -> Array:
                turn, (mean, error) = state[0], _mean_and_error(state[1][:, 0])
                return (turn < least) | ((turn < most) & (error > _ERROR * jnp.abs(mean)))

            def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
                turn, means = state
                return turn + 1, means + (one_round(turn) - means) / (turn + 1).astype(means.dtype)

            first = jnp.int32(0)
            start = first, jnp.zeros_like(jax.eval_shape(one_round, first))
            mean, error = _mean_and_error(jax.lax.while_loop(is_rough, add, start)[1])
            return Estimate(mean, jnp.hypot(error, _BIAS * jnp.maximum(abs(mean), aim.slope)))

        value, error = jax.lax.map(to_number, jnp.arange(len(self.point)))
        others = self.partners.astype(value.dtype)
        value, variance = value - matmul(others, value), error**2 + matmul(others, error**2)
        return Estimate(value.T, jnp.sqrt(variance).T)

    def pilot(
        self, key: PRNGKeyArray, target: Target, number: Int[Array, ""]
    ) -> tuple[Stencil, Aim]:
        """A number's stencil, and where the jumps are that it moves.

        The first trial takes the least step, to see whether the number is at an edge of its domain.
        """
        path, point = self.path(number), self.point[number]
        least = jnp.maximum(4 * jnp.finfo(point.dtype).eps * jnp.abs(point), 1e-20)

        def trial(state: _Search) -> _Search:
            moves = state.step * jnp.append(0, jnp.where(state.is_open, np.array([-1, 1]), 0))

            def block(turn: Array) -> _Changes:
                index = turn * self.size + jnp.arange(self.size)
                rows = target.rows(key, index, state.aim, pseudo_random)
                return _changes(path, moves, rows, state.leading)

            found = jax.lax.map(block, jnp.arange(_PILOT_BLOCKS))
            return _next_trial(state, jax.tree.map(lambda x: x.mean(0), found), point, least)

        ones = jnp.ones(2, bool), jnp.ones(self.width - self.drivers.size, bool)
        zero, shift = 0 * least, jnp.zeros(self.drivers.size, self.drivers.dtype)
        none = jnp.int32(0)
        start = _Search(none, none, least, zero, Aim(shift, shift, zero), none, *ones, least, zero)
        end = jax.lax.while_loop(lambda x: (x.trials < _MOST_TRIALS) & (x.hits < 2), trial, start)
        stencils = (x.astype(point.dtype) for x in (_CENTRAL, _ONE_SIDED))
        shares, weights = jnp.where(end.side == 0, *stencils)
        # A whole number of the parameter's last digits, so that the moves are not rounded.
        half = (jnp.abs(point) + end.chosen / 2) - jnp.abs(point)
        step = 2 * half * jnp.where(end.side == 0, 1, end.side)
        return Stencil(step * shares, weights / step), end.aim


def _mean_and_error(x: Float[Array, " replicates *figures"]) -> Estimate:
    """The error is widened to first order as Student's quantile is, at two standard errors."""
    error = jnp.std(x, axis=0, ddof=1) / len(x) ** 0.5
    return Estimate(jnp.mean(x, axis=0), error * (1 + 1.25 / (len(x) - 1)))


class _Changes(NamedTuple):
    """What a step down and a step up do on a block of paths.

    Attributes:
        changes, counts: the mean size of each decision's change, and the paths that have one.
        deviations: each decision's mean absolute deviation.
        is_invalid: whether the step makes a loss NaN or infinite.
        drift: how the loss changes where no decision does, beside its own deviation.
        aim: the sizes of the jumps, their squares, and their products with the drivers.
        effects: each decision's part of those sizes.
        normal: the drivers' covariance with the leading decision, which points across its edge.
    """

    changes: Float[Array, "2 events decisions"]
    counts: Float[Array, "2 events decisions"]
    deviations: Float[Array, "events decisions"]
    is_invalid: Float[Array, "2"]
    drift: Float[Array, "3"]
    aim: Float[Array, "events 2+drivers"]
    effects: Float[Array, " decisions"]
    normal: Float[Array, " drivers"]


def _changes(path: Path, moves: Float[Array, "3"], rows: Rows, leading: Array) -> _Changes:
    def row(x: Array) -> tuple[Array, Array]:
        y, decisions = jax.vmap(path, (0, None))(moves, x)
        return y, jnp.nan_to_num(decisions.outcomes, posinf=0, neginf=0)

    (y, outcomes), masses = map_rows(row, rows.x), rows.masses
    before, is_finite = outcomes[:, 0], jnp.isfinite(y).T
    changes = jnp.abs(outcomes[:, 1:] - before[:, None]).swapaxes(0, 1)
    before -= before[jnp.argmax(masses[0])][None]  # or rounding would pass for a rare outcome
    centred = before[None] - matmul(masses, before)[:, None]
    y, is_changed = jnp.where(is_finite.all(0)[None], y.T, 0), jnp.any(changes > 0, axis=(0, 2))
    smooth = jnp.vstack([y[:1], y[1:] - y[:1]])
    kept = normalised(jnp.stack([masses[0], *[masses[0] * ~is_changed] * 2]))
    drift = jnp.sum(kept * jnp.abs(smooth - jnp.sum(kept * smooth, 1, keepdims=True)), axis=1)
    sizes = masses * (is_changed * jnp.abs(smooth[1] + smooth[2]))[None]
    return _Changes(
        changes=matmul(masses, changes),
        counts=matmul(jnp.sign(masses), jnp.sign(changes)),
        deviations=jnp.sum(masses[..., None] * jnp.abs(centred), axis=1),
        is_invalid=jnp.any(is_finite[:1] & ~is_finite[1:], axis=1).astype(y.dtype),
        drift=drift,
        aim=jnp.column_stack([sizes.sum(1), jnp.sum(sizes**2, 1), matmul(sizes, rows.x)]),
        effects=matmul(sizes[0], jnp.sign(changes.sum(axis=0))),
        normal=matmul(masses[0] * centred[0, :, leading], rows.x),
    )


class _Search(NamedTuple):
    """The search for a step.

    Attributes:
        trials, hits: the trials so far, and how many in a row were near enough.
        stride: the logarithm of the last factor's bound, with its sign. It halves at each turn.
        leading: the decision that has the most effect.
        is_open: whether the number can move down, and up.
        counted: the decisions that are not tied at the number's own value.
        chosen, side: the last step that was short enough, and -1 or 1 if it has only that side. A
            long one that changes no decision is not chosen.
    """

    trials: Int[Array, ""]
    hits: Int[Array, ""]
    step: Float[Array, ""]
    stride: Float[Array, ""]
    aim: Aim
    leading: Int[Array, ""]
    is_open: Bool[Array, "2"]
    counted: Bool[Array, " decisions"]
    chosen: Float[Array, ""]
    side: Float[Array, ""]


def _next_trial(state: _Search, found: _Changes, point: Array, least: Array) -> _Search:
    changes, deviations = found.changes * state.counted[None, None], found.deviations[None]
    is_seen = deviations > jnp.where(state.step < _FINE * least, _NEVER_SEEN, 0)
    loads = changes / jnp.where(is_seen, _CHANGE * deviations, _NEVER_SEEN)
    counts = found.counts * _PILOT_BLOCKS
    down, up = changes[:, 0]
    skew = jnp.abs(up - down) / (up + down + 1e-30) - 2 / jnp.sqrt(counts[:, 0].sum(axis=0) + 1)
    loads = jnp.maximum(loads, (skew / _SKEW * (is_seen[0, 0] & state.is_open.all()))[None, None])
    loads = jnp.minimum(loads, counts / _FEWEST)
    # A few decisions may be overloaded, if few of the changes are theirs.
    load = jnp.sqrt(jnp.max(jnp.sum(normalised(changes) * loads**2, axis=2)))
    drift = jnp.where(found.drift[0] > 0, jnp.max(found.drift[1:]) / found.drift[0], 0)
    load = jnp.nan_to_num(jnp.maximum(load, drift / _DRIFT), nan=jnp.inf).astype(point.dtype)
    load = jnp.where(jnp.any(found.is_invalid > 0), jnp.inf, load)

    # Where a rare outcome would run out on one side, as a probability does at 0, take the other.
    totals = jnp.sum(changes[:, 0], axis=1)
    spent = jnp.sum(jnp.where(changes > deviations / 2, changes, 0)[:, 0], axis=1)
    side = jnp.where(jnp.any(spent > totals.max() / 2), jnp.sign(totals[1] - totals[0]), 0)
    side = jnp.where(state.is_open.all(), side, jnp.where(state.is_open[1], 1, -1))

    usual = _FIRST_STEP * jnp.where(point == 0, 1, jnp.abs(point))
    wanted, slope = -jnp.log(load), found.aim[0, 0] / (2 * state.step)
    fits = (load < _NEAR_ENOUGH) & (jnp.any(changes > 0) | (state.step <= usual))
    bound = jnp.abs(state.stride) * jnp.where(wanted * state.stride < 0, 0.5, 1.5)
    bound = jnp.minimum(bound, math.log(_STRIDE))
    later = state._replace(
        hits=(state.hits + 1) * (fits & (load > 1 / _NEAR_ENOUGH)),
        step=jnp.maximum(state.step * jnp.exp(jnp.clip(wanted, -bound, bound)), least),
        stride=jnp.where(wanted < 0, -bound, bound),
        aim=Aim(_shift(found.aim, state.aim.shift), found.normal, slope.astype(point.dtype)),
        leading=jnp.argmax(found.effects).astype(jnp.int32),
        chosen=jnp.where(fits, state.step, state.chosen),
        side=jnp.where(fits, side.astype(point.dtype), state.side),
    )
    first = state._replace(
        step=usual,
        stride=state.stride + math.log(_STRIDE),
        is_open=found.is_invalid == 0,
        counted=jnp.max(loads[:, 0], axis=0) < 1,
    )
    state = jax.tree.map(lambda x, y: jnp.where(state.trials == 0, x, y), first, later)
    return state._replace(trials=state.trials + 1)


def _shift(aim: Float[Array, "events 2+drivers"], last: Array) -> Float[Array, " drivers"]:
    """The mean drivers at the jumps. A shift within its noise is shrunk as James and Stein do."""
    total = aim[:, :1]
    shares = normalised(jnp.sign(total[:, 0]))
    shift = matmul(shares, aim[:, 2:] / jnp.where(total > 0, total, 1))
    noise = jnp.sum(shares**2 * aim[:, 1] / (total[:, 0] ** 2 + 1e-37)) / _PILOT_BLOCKS
    is_clear = shift**2 > 9 * noise
    length = jnp.sum(jnp.where(is_clear, 0, shift**2))
    kept = jnp.maximum(1 - jnp.sum(~is_clear) * noise / (length + 1e-12), 0)
    shift = jnp.where(is_clear, shift, kept * shift)
    return jnp.where((shares.sum() > 0) & jnp.isfinite(shift).all(), shift, last)
