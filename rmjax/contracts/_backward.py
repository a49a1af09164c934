"""The backward loop, which serves both early exercise and exposure."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._internal._arrays import on_device, taken
from .._internal._blocks import one_blas_thread
from .._internal._checks import known, poison, require, require_count
from .._internal._keys import fold_in, split
from .._internal._steps import step
from ..core._proxy import Fit, Proxy, abilities_of, require_fit
from ..core._sample import Sample
from ..proxies._fit import fitted, predict
from ..sampling._drivers import Drivers
from ._blocks import (
    LEAST_BLOCKS,
    PATHS,
    Paths,
    Source,
    affordable,
    blank_paths,
    each_block,
    scan,
    side_by_side,
    simulate,
    source,
    stacked,
    valued,
)
from ._filtration import Timeline
from ._labels import state_derivatives
from ._regression import fit_step
from ._scenario import Scenario
from ._step import Law, Rows, Step, fresh_drivers, law_of, martingale

_ITERATIONS, _ITERATIONS_FOR_TAILS = 4, 16  # a tail magnifies the errors of high degrees
_FEWEST_TRAINING = 256
_FEWEST_ROWS = 64  # in the money, for a user's fit
_REHEARSED_NUMBERS = 2**24  # a blank copy of more would cost more than it saves


class Learned(NamedTuple):
    """What the backward loop has learned of one contract.

    Attributes:
        scenario: with its drivers in order of time.
        steps: stacked; step `t` leads to date `t`, from today or from the date before.
        limits: by date, the least and the most that going on is worth, from the amounts seen.
        ranges: the same at the start of each step.
        proxies: by date, the value of going on, where a user's fit gave it.
    """

    scenario: Scenario
    steps: Step
    limits: Float[Array, "dates 2"]
    ranges: Float[Array, "dates 2"]
    proxies: tuple[Proxy | None, ...]
    training: int


class Walk(NamedTuple):
    """What was learned, on a block of paths.

    Attributes:
        values: after each date, of going on.
        increments: of the martingale, over the step to each date.
        stops: whether the rule exercises, if it has not before.
        today: the value before the first date.
        law: the `Law` of each step, stacked.
    """

    values: Float[Array, "dates n"]
    increments: Float[Array, "dates n"]
    stops: Bool[Array, "dates n"]
    today: Float[Array, ""]
    law: Any


class _Later(NamedTuple):
    """The training paths just after a date."""

    labels: Float[Array, " n"]
    values: Float[Array, " n"]
    ruling: Float[Array, " n"]  # the values that decide on exercise: a user's fit may give them
    stop: Int[Array, " n"]  # the date of exercise
    limits: Float[Array, " 2"]


def check_settings(
    fit: Fit | None, paths: int | None, training: int | None, drivers: Drivers | None
) -> None:
    if fit is not None:
        require_fit(fit)
    if paths is not None:
        require_count(paths, "paths", 2 * LEAST_BLOCKS)
    if training is not None:
        require_count(training, "training", _FEWEST_TRAINING)
    if drivers is not None and not callable(drivers):
        raise TypeError(f"drivers must be a source, such as rmjax.drivers.sobol; got {drivers!r}.")


def learn(
    key: PRNGKeyArray,
    scenario: Scenario,
    timeline: Timeline,
    fit: Fit | None,
    training: int | None,
    drivers: Drivers | None,
    exercisable: bool,
    for_tails: bool = False,
    first_use: Callable[[Learned], Any] | None = None,
) -> Learned:
    """Regress from the last date to the first.

    A path's label is its cash flows less the increments of the later steps' martingales. That has
    the mean of the cash flows themselves, so no fit's error passes to the dates before, and it has
    little of their noise.

    `first_use` is a PyTree that runs the steps that the caller will apply to the result. Another
    core tries it on a blank result meanwhile, so that they are compiled by then.
    """
    draws, fits = split(key)
    iterations = np.int32(_ITERATIONS_FOR_TAILS if for_tails else _ITERATIONS)
    count = training or affordable(PATHS // 4 if scenario.inputs == 1 else PATHS, scenario)
    origin = source(draws, drivers, count, scenario)
    n, dates = origin.blocks * origin.size, scenario.dates
    proxies: list[Proxy | None] = [None] * dates

    def advance(later: _Later, date: Any) -> tuple[_Later, Any]:
        now, found = _regress(paths, timeline, later, date, np.bool_(exercisable), iterations)
        if fit is not None and date > 0:
            x, wanted, useful = _rows_to_fit(paths, now, date - 1, exercisable)
            if known(useful) is not False:
                slopes = None
                if abilities_of(fit).uses_derivatives:
                    stop = now.stop if exercisable else None
                    slopes = state_derivatives(scenario, paths, stop, timeline.first, date - 1)
                sample = Sample(x, now.labels, slopes, wanted)
                proxies[date - 1] = proxy = fitted(fit, fold_in(fits, date - 1), sample)
                now = now._replace(ruling=_predicted(proxy, x, date - 1))
        return now, (found, later.limits, now.limits)

    zeros, never = on_device((np.zeros(n, scenario.dtype), np.zeros(n, np.int32)))
    last = _Later(zeros, zeros, zeros, never, taken(zeros, slice(2)))
    with contextlib.ExitStack() as stack:
        if fit is None:  # a user's fit may want the threads
            stack.enter_context(one_blas_thread())
        paths = each_block(
            "Simulating", lambda k: simulate(scenario, origin.draw(scenario, k)), origin.blocks
        )
        _, (steps, limits, ranges) = scan(
            "Regressing", advance, last, dates, reverse=True, unroll=bool(fit)
        )
    return Learned(scenario, steps, limits, ranges, tuple(proxies), n)


def _rehearse(
    scenario: Scenario,
    origin: Source,
    timeline: Timeline,
    last: _Later,
    first_use: Callable[[Learned], Any] | None,
) -> None:
    settings: Any = np.int32(0), np.bool_(False), np.int32(0)
    _, found = _regress(blank_paths(scenario, origin), timeline, last, *settings)
    if first_use is not None:
        steps, limits = stacked([(found, last.limits)] * scenario.dates)
        proxies = (None,) * scenario.dates
        first_use(Learned(scenario, steps, limits, limits, proxies, len(last.labels)))


def own_values(learned: Learned, paths: Paths) -> dict[int, Float[Array, " n"]]:
    """The values of a user's proxies by date, which `walk` takes in place of the martingale's."""
    return {
        date: _predicted(proxy, taken(paths.states, date).T, date)
        for date, proxy in enumerate(learned.proxies)
        if proxy is not None
    }


def walk(
    steps: Step, least: Float[Array, " dates"] | None, paths: Paths, own: dict[int, Array]
) -> Walk:
    """`least` bounds the value of going on if the contract is exercisable, and else is None."""

    def one(row: tuple[Step, Rows]) -> tuple[Array, Array, Law]:
        value, law = law_of(*row)
        return value, martingale([law], fresh_drivers(row[0].frame.fresh, paths.drivers)), law

    ahead, increments, law = jax.lax.map(one, (steps, before(paths)))
    values = jnp.concatenate([ahead[1:], jnp.zeros_like(ahead[:1])])
    for date, given in own.items():
        values = values.at[date].set(given)
    stops = jnp.zeros(values.shape, bool)
    if least is not None:
        values = jnp.maximum(values, least[:, None])
        stops = (paths.amounts > values).at[-1].set(True)
    return Walk(values, increments, stops, ahead[0, 0], law)


def before(paths: Paths) -> Rows:
    """For each date, the rows from which its step starts."""
    return Rows(*(jnp.concatenate([jnp.zeros_like(x[:1]), x[:-1]]) for x in paths[1:]))


def require_no_overflow(figures: Any) -> None:
    for x in jax.tree.leaves(figures):
        require(
            abs(valued(x)) < np.inf,
            "The regression overflowed: the states or the amounts span too many orders of"
            " magnitude. Put logarithms in the state, or use float64.",
        )


@step
def _regress(
    paths: Paths, timeline: Timeline, later: _Later, date: Array, exercisable: Any, iterations: Any
) -> tuple[_Later, Step]:
    """Add a date's amounts to what follows them, and fit the step that leads to that date."""
    state, amount, _ = _at(paths, date)
    choice = exercisable & (date < paths.amounts.shape[1] - 1)
    least = later.limits[0]
    stops = ~choice | ((amount > least) & (amount > later.ruling))
    labels = jnp.where(choice, jnp.where(stops, amount, later.labels), later.labels + amount)
    best = jnp.maximum(jnp.maximum(later.values, least), amount)
    worth = jnp.where(choice, best, later.values + amount)
    ends = jnp.stack([amount.min(), amount.max()])
    limits = jnp.where(choice, jnp.maximum(later.limits, ends), later.limits + ends)

    rows = Rows(*(jnp.where(date > 0, x, 0) for x in _at(paths, date - 1)))
    count = len(timeline.first)
    (fresh,) = jnp.nonzero(timeline.first == date, size=timeline.width, fill_value=count)
    z = side_by_side(jax.vmap(fresh_drivers, (None, 0))(fresh, paths.drivers))
    found, values, increments = fit_step(
        rows, state, z, fresh, worth, labels, exercisable, iterations
    )
    found = found._replace(scale=poison(timeline.valid, found.scale))
    return _Later(
        labels - increments, values, values, jnp.where(stops, date, later.stop), limits
    ), found


def _at(blocks: Paths, date: Array) -> Rows:
    return Rows(*(side_by_side(x[:, date]) for x in blocks[1:]))


@step
def _rows_to_fit(paths: Paths, now: _Later, date: Array, exercisable: bool) -> tuple[Array, ...]:
    """The states, which of them a user's fit should weigh, and whether there is anything to fit."""
    state, amount, _ = _at(paths, date)
    wanted = (amount > now.limits[0]) | (not exercisable)
    enough = wanted.sum() >= _FEWEST_ROWS
    return state.T, (wanted | ~enough).astype(state.dtype), enough & jnp.ptp(state, axis=1).any()


def _predicted(proxy: Proxy, x: Float[Array, "n inputs"], date: int) -> Float[Array, " n"]:
    values = jnp.asarray(predict(proxy, x), x.dtype)
    message = f"The fit's proxy at date {date} must give one finite value for a state."
    require(values.shape == x.shape[:1], message)
    return poison(require(jnp.isfinite(values), message), values)
