"""What every method does: regress from the last date to the first, then measure fresh paths."""

import contextlib
import functools
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from .._internal._arrays import on_device, on_host, replace, take_rows
from .._internal._blocks import one_blas_thread
from .._internal._checks import Valid, is_traced, known, poison, require
from .._internal._keys import fold_in, split
from .._internal._progress import announce
from .._internal._steps import compile_ahead, cond, outermost, step, without_derivatives
from .._internal._tracing import trace
from ..core._proxy import Proxy, abilities_of
from ..core._sample import Sample
from ..proxies._fit import fitted
from ._contract import NettingSet, Position, sameness
from ._differences import through_jumps
from ._evidence import (
    LATE,
    MATERIAL,
    NEVER_LATE,
    WORTH_RECOVERING,
    Missed,
    Suspicion,
    ValueErrors,
    confirmed,
    omits,
    sees_ahead,
    suspicion,
)
from ._martingale import FittedStep, StepLaw, fresh_drivers, martingale, value_and_law
from ._memory import memories, remembering
from ._own_fit import later_derivatives, predicted
from ._regression import StepData, fit_step
from ._simulation import (
    Count,
    PathBlocks,
    PathSettings,
    mean_of_rounds,
    side_by_side,
    simulate,
    stacked,
    wanted_rounds,
    with_derivatives,
)
from ._traced import ContractPaths, CrossSection, Timeline, TracedContract, in_time_order, rotated

Found = TypeVar("Found")
_Regressed = tuple[FittedStep, ValueErrors]

_FAR = 1.0  # the squared length of a shift beyond which paths are drawn toward the real world
_REACHING = 2  # training paths must be expected beyond the real world's quantile
_ITERATIONS, _ITERATIONS_FOR_TAILS = 4, 16  # a tail magnifies the errors of high degrees
_KEPT = 0.92  # of a move, by each step; with more, reversion changes a CVA by under 2%
_FEWEST_ROWS = 64  # a user's fit needs so many paths, which for an option must be in the money


class BackwardFit(NamedTuple):
    """What was learned of one contract, whose drivers are now in order of time.

    Attributes:
        steps: the fit of each step, stacked by date.
        proxies: by date, the continuation value, where a user's fit gave it.
        training: the number of paths.
        reverts: whether a step forgets much of a number of the state.
    """

    contract: TracedContract
    steps: FittedStep
    proxies: tuple[Proxy | None, ...]
    training: int
    reverts: Valid

    def proxy_values(self, paths: ContractPaths) -> dict[int, Float[Array, " n"]]:
        return {
            date: predicted(proxy, take_rows(paths.states, date).T, date)
            for date, proxy in enumerate(self.proxies)
            if proxy is not None
        }


class FittedSet(NamedTuple):
    """A netting set, its positions' regressions, and the source of the paths that measure it.

    Attributes:
        market: the paths of all its contracts, without amounts or memories.
        key: for any draws beside the paths' own drivers.
        shift: the real world's mean of the drivers, in their order of time.
        is_far: whether it is so long that the fresh paths are drawn toward it.
    """

    netted: NettingSet
    market: TracedContract
    fits: list[BackwardFit]
    source: PathBlocks
    key: PRNGKeyArray
    shift: Float[Array, " drivers"] | None
    is_far: bool


OneRound = Callable[[FittedSet, Count, NettingSet | None], tuple[Found, PyTree]]


class Growth(NamedTuple):
    """Default paths grow by whole rounds, until a figure has this relative standard error."""

    figure: Callable[[PyTree], Array]
    error: float = 0.0025
    most_rounds: int = 4


class Measured(NamedTuple, Generic[Found]):
    """`blocks` has each block's figures along its first axis. `sample` is of the first round.

    `distance` is the length of the real world's shift.
    """

    blocks: Found
    sample: PyTree
    fitted: FittedSet
    paths: int
    distance: float

    def require_reach(self, level: float) -> None:
        """The regressions know nothing of states beyond those of their training paths."""
        share = NormalDist().cdf(-self.distance - NormalDist().inv_cdf(level))
        require(
            not self.fitted.is_far
            or min(x.training for x in self.fitted.fits) * share >= _REACHING,
            f"The real world lies {self.distance:.3g} standard deviations from the pricing measure,"
            " where the regression has no paths. Is real_world the mean of each driver, and not a"
            f" yearly rate? If so, raise `training` to {_REACHING / max(share, 1e-99):.1e}.",
        )


@through_jumps
def learn_and_measure(
    key: PRNGKeyArray,
    live: NettingSet,
    settings: PathSettings,
    one_round: OneRound[Found],
    growth: Growth | None,
    real_world: ArrayLike | None = None,
    likely: Callable[[FittedSet, Found, PyTree], object] | None = None,
) -> Measured[Found]:
    """Regress each position, and take the mean of some rounds of fresh paths.

    `one_round(fitted, turn, live)` is a callable PyTree. It gives the figures of round number
    `turn`, and any sample of its paths. Its `live` is None except in the pass for derivatives, in
    which the amounts must be taken from `live`. What the caller is `likely` to do next with those
    results is compiled meanwhile.
    """
    with without_derivatives((key, live)) as (key, netted):
        learning, measuring, further = split(key, 3)
        means = _checked_means(real_world, netted.positions[0].contract.shape)
        ordered, timeline, market, joint = _in_one_order(netted)
        rotation = market.rotation
        shift = None if real_world is None else rotated(rotation, on_device(means, netted.dtype))
        widest = max((x.contract for x in netted.positions), key=lambda x: x.width)
        source = settings.fresh_blocks(measuring, widest)
        fitted = FittedSet(ordered, market, [], source, further, shift, bool(means @ means > _FAR))
        if settings.fit is None:
            compile_ahead(
                _usual_steps, learning, fitted, timeline, joint, settings, one_round, likely
            )
        fits = [complete_fit(learning, x, timeline, settings, joint) for x in ordered.positions]
        fitted = fitted._replace(netted=_with_memories(ordered, fits), fits=fits)
        first, sample = one_round(fitted, np.int32(0), None)
        rounds: Count = 1
        if growth is not None and settings.paths is None:
            most = source.affordable_rounds(widest, growth.most_rounds)
            rounds = wanted_rounds(growth.figure(first), growth.error, most)
        run = Partial(one_round, fitted)
        blocks, count = mean_of_rounds(first, lambda turn: run(turn, None)[0], rounds)
    live = _with_memories(live, fits)
    blocks, paths = with_derivatives(blocks, run, live, count), count * source.blocks * source.size
    return Measured(blocks, sample, fitted, paths, float(np.linalg.norm(means)))


def _usual_steps(
    key: Array,
    fitted: FittedSet,
    timeline: Timeline,
    joint: TracedContract | None,
    settings: PathSettings,
    run: OneRound,
    likely: Callable[..., object] | None,
) -> None:
    """What a call runs if the states are complete."""
    fits = [
        _fit_backwards(key, x.contract, timeline, settings, x.exercisable, joint)[0]
        for x in fitted.netted.positions
    ]
    found = run(fitted := fitted._replace(fits=fits), np.int32(0), None)
    if likely is not None:
        likely(fitted, *found)


def _with_memories(netted: NettingSet, fits: list[BackwardFit]) -> NettingSet:
    positions = [
        x._replace(contract=remembering(x.contract, fit.contract.memory))
        for x, fit in zip(netted.positions, fits, strict=True)
    ]
    return replace(netted, positions=positions)


def _in_one_order(netted: NettingSet) -> tuple[NettingSet, Timeline, TracedContract, Any]:
    """The positions with one rotation and one timeline, so that their martingales add up.

    Then come the states of them all; and the same again, or None if they share their paths.
    """
    joint = netted.positions[0].contract
    paths = list({sameness(x.contract.paths): x.contract.paths for x in netted.positions}.values())
    if len(paths) > 1:
        every = Partial(lambda paths, z: [one(z) for one in paths], paths)
        joint = replace(joint, paths=trace(every, jax.ShapeDtypeStruct(joint.shape, joint.dtype)))
    rotation, timeline = in_time_order(joint, netted.years)
    positions = [
        x._replace(contract=replace(x.contract, rotation=rotation)) for x in netted.positions
    ]
    shown = replace(joint, rotation=rotation, amount=None, slopes=None)
    return replace(netted, positions=positions), timeline, shown, shown if paths[1:] else None


def _checked_means(real_world: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray:
    if is_traced(real_world):
        raise TypeError("real_world cannot be traced. Give it as plain numbers.")
    means = np.asarray(0 if real_world is None else real_world, float)
    require(
        means.shape == shape[len(shape) - means.ndim :] and np.isfinite(means).all(),
        f"real_world must give a finite mean for the drivers, whose shape is {shape}; got the"
        f" shape {means.shape}.",
    )
    return np.broadcast_to(means, shape).ravel()


class _Continuation(NamedTuple):
    """The training paths just after a date.

    Attributes:
        labels: the later amounts, less the later increments of the martingale.
        values: the fitted value of those amounts.
        deciding: the values that decide on exercise, which a user's fit may give.
        stop: the later date of exercise.
        bounds: as in a `FittedStep`.
    """

    labels: Float[Array, " n"]
    values: Float[Array, " n"]
    deciding: Float[Array, " n"]
    stop: Int[Array, " n"]
    bounds: Float[Array, " 2"]


def complete_fit(
    key: PRNGKeyArray,
    position: Position,
    timeline: Timeline,
    settings: PathSettings,
    joint: TracedContract | None = None,
) -> BackwardFit:
    """The regression on the state, with a memory if the earlier states show that it needs one.

    `joint` has the states of a whole netting set, if they are not all this contract's.
    """
    contract, _, exercisable, _ = position

    def tested(contract: TracedContract) -> tuple[BackwardFit, Missed, Suspicion]:
        fit, doubt = _fit_backwards(key, contract, timeline, settings, exercisable, joint)
        given = contract, joint, Partial(hedge, fit.steps), doubt.steps, exercisable
        nothing = Missed(np.zeros((), contract.dtype), np.int32(0))
        found = cond(doubt.incomplete, Partial(confirmed, key, *given), lambda: nothing)
        return fit, found, doubt

    fit, missed, doubt = tested(contract)
    lacking = known(on_host(missed.share) > WORTH_RECOVERING)  # a trace fixes the state's size
    rare, subtle = np.zeros(2, bool)
    if not lacking and not settings.for_price:
        rare, subtle = on_host(omits(contract, timeline, doubt))
    doubtful = lacking or (rare | (settings.for_tails & doubt.unhedged))
    del doubt  # it holds the training paths, and a second fit makes its own
    blank = np.zeros((), contract.dtype)
    late = on_host(cond(doubtful, Partial(sees_ahead, contract, timeline, joint), lambda: blank))
    ahead, rare = late > LATE, rare & (late < NEVER_LATE)
    if (lacking and not ahead) or known(rare):
        for memory in memories(contract, timeline.first, exercisable)[int(subtle) :]:
            if rare or on_host(missed.share) > WORTH_RECOVERING:
                (fit, missed), rare = tested(remembering(contract, memory))[:2], np.False_
    valid = require(
        ~((on_host(missed.share) > MATERIAL) | rare),
        lambda: (
            f"The contract's state at date {missed.date} is incomplete: its earlier states predict"
            " the later amounts better than it does, and the drivers cannot make up for that. Put"
            " in the state all that is known at a date and bears on later amounts, such as a"
            " fixing, a running average or whether a barrier was hit."
        ),
    )
    valid &= require(
        ~(ahead & settings.for_tails),
        "The drivers that move the state at one date also hold what it shows only later, as one"
        " driver for a time of default does, or a Brownian bridge. A date's risk is then unknown."
        " Write `paths` so that each date has drivers of its own, and pass"
        " drivers=rmjax.drivers.bridged() for a bridge.",
    )
    return fit._replace(steps=fit.steps._replace(scale=poison(valid, fit.steps.scale)))


def _fit_backwards(
    key: PRNGKeyArray,
    contract: TracedContract,
    timeline: Timeline,
    settings: PathSettings,
    exercisable: bool,
    joint: TracedContract | None,
) -> tuple[BackwardFit, Suspicion]:
    """Simulate the training paths, regress from the last date to the first, and see the errors.

    A path's label is its cash flows less the increments of the later steps' martingales. That has
    the mean of the cash flows themselves, so no fit's error passes to the dates before, and it has
    little of their noise.
    """
    draws, fits = split(key)
    source, fit, count = settings.training_blocks(draws, contract), settings.fit, contract.dates
    paths = source.one_round(
        lambda k: simulate(contract, source.draw(contract, k)), 0, "Simulating"
    )
    closely = settings.for_tails and contract.inputs > 1  # one number's fit would follow its noise
    iterations = np.int32(_ITERATIONS_FOR_TAILS if closely else _ITERATIONS)
    proxies: list[Proxy | None] = [None] * count

    def back(later: _Continuation, date: Count) -> tuple[_Continuation, _Regressed]:
        data, terms = _step_data(paths, timeline, date), (np.bool_(exercisable), iterations)
        now, found = _regress_step(data, later, date, np.int32(count - 1), timeline.valid, *terms)
        if fit is None or date == 0:
            return now, found
        before, (x, weights, useful) = int(date) - 1, _rows_to_fit(data, now, exercisable)
        if known(useful) is False:
            return now, found
        slopes = None
        if abilities_of(fit).uses_derivatives:
            stop = now.stop if exercisable else None
            slopes = later_derivatives(contract, paths.drivers, stop, timeline.first, before)
        proxy = fitted(fit, fold_in(fits, before), Sample(x, now.labels, slopes, weights))
        proxies[before] = proxy
        return now._replace(deciding=predicted(proxy, x, before)), found

    zeros = np.zeros(source.blocks * source.size, contract.dtype)
    dates: Any = np.arange(count, dtype=np.int32)
    later = on_device(_Continuation._make((zeros, zeros, zeros, zeros.astype(np.int32), zeros[:2])))
    if fit is None and not outermost():
        steps, errors = jax.lax.scan(back, later, dates, reverse=True)[1]
    else:  # Python's loop shows progress, and lets a user's proxies differ in form by date.
        found: list[_Regressed] = []
        with one_blas_thread() if fit is None else contextlib.nullcontext():
            for date in dates[::-1]:
                running, (later, earliest) = later.bounds, back(later, date)
                jax.block_until_ready(running)  # Python keeps one step ahead of the computation
                found.insert(0, earliest)
                announce("Regressing", len(found), count)
            steps, errors = stacked(found)
    doubt = suspicion(contract, joint, paths, errors)
    x = on_host(take_rows(paths.states, 0))
    x = x - x.mean(axis=2, keepdims=True)
    reverts = ((x[:-1] * (x[1:] - _KEPT * x[:-1])).sum(axis=2) < 0).any()
    reverts = reverts if is_traced(reverts) else bool(reverts)  # a gradient's pass then knows it
    return BackwardFit(contract, steps, tuple(proxies), len(zeros), reverts), doubt


@functools.partial(step, work="brief")
def _step_data(blocks: ContractPaths, timeline: Timeline, date: Count) -> StepData:
    """One step of all the blocks. The regression then compiles for any number of dates."""
    count = len(timeline.first)
    (fresh,) = jnp.nonzero(timeline.first == date, size=timeline.room, fill_value=count)
    z = side_by_side(jax.vmap(fresh_drivers, (None, 0))(fresh, blocks.drivers))
    start = (jnp.where(date > 0, side_by_side(x[:, date - 1]), 0) for x in blocks[1:])
    end = (side_by_side(x[:, date]) for x in blocks[1:])
    return StepData(CrossSection(*start), CrossSection(*end), z, fresh)


@functools.partial(step, work="blocked")
def _regress_step(
    data: StepData,
    later: _Continuation,
    date: Count,
    last: Count,
    valid: Valid,
    exercisable: Valid,
    iterations: Count,
) -> tuple[_Continuation, _Regressed]:
    """Add a date's amounts to what follows them, or choose between the two; and fit the step."""
    amount, least, choice = data.end.amount, later.bounds[0], exercisable & (date < last)
    stops = ~choice | ((amount > least) & (amount > later.deciding))
    labels = jnp.where(choice, jnp.where(stops, amount, later.labels), later.labels + amount)
    best = jnp.maximum(jnp.maximum(later.values, least), amount)
    worth = jnp.where(choice, best, later.values + amount)
    ends = jnp.stack([amount.min(), amount.max()])
    bounds = jnp.where(choice, jnp.maximum(later.bounds, ends), later.bounds + ends)
    found, values, increments = fit_step(data, worth, labels, bounds, exercisable, iterations)
    # The fit can be wild on a path that is alone in its state, which must not spoil earlier steps.
    values = values.clip(2 * bounds[0] - bounds[1], 2 * bounds[1] - bounds[0])
    stop = jnp.where(stops, date, later.stop)
    now = _Continuation(labels - increments, values, values, stop, bounds)
    tested = values.clip(*bounds)
    errors = ValueErrors(tested, now.labels - tested)
    return now, (found._replace(scale=poison(valid, found.scale)), errors)


@functools.partial(step, work="brief")
def _rows_to_fit(
    data: StepData, now: _Continuation, exercisable: bool
) -> tuple[Array, Array, Array]:
    """The states, which of them a user's fit should weigh, and whether there is anything to fit."""
    state = data.start.state
    wanted = (data.start.amount > now.bounds[0]) | (not exercisable)
    enough = wanted.sum() >= _FEWEST_ROWS
    return state.T, (wanted | ~enough).astype(state.dtype), enough & jnp.ptp(state, axis=1).any()


class HedgedPaths(NamedTuple):
    """What was learned, on a block of paths. Row `t` belongs to the step that leads to date `t`.

    Attributes:
        values: the continuation values, at the step's start.
        increments: of the martingale, over the step.
        stops: whether the rule exercises at the step's end, if it has not before. It always does
            at the last date.
        laws: the martingale's coefficients and directions in each step.
    """

    values: Float[Array, "dates n"]
    increments: Float[Array, "dates n"]
    stops: Bool[Array, "dates n"]
    laws: StepLaw


def hedge(
    steps: FittedStep, paths: ContractPaths, given: dict[int, Array], exercisable: bool
) -> HedgedPaths:
    """Apply the fitted steps to paths. Values `given` by a user's proxies replace the steps'."""

    def one(row: tuple[FittedStep, CrossSection]) -> tuple[Array, Array, StepLaw]:
        values, law = value_and_law(*row)
        return values, martingale([law], fresh_drivers(row[0].fresh, paths.drivers)), law

    values, increments, laws = jax.lax.map(one, (steps, paths.starts()))
    for date, own in given.items():
        values = values.at[date + 1].set(own)
    values = values.clip(steps.bounds[:, :1])
    early = (paths.amounts[:-1] > values[1:]) & exercisable
    return HedgedPaths(
        values, increments, jnp.pad(early, ((0, 1), (0, 0)), constant_values=1), laws
    )
