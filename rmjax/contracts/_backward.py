"""The backward loop, which serves both early exercise and exposure."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Bool, Float, PRNGKeyArray

from .._internal._batching import map_rows
from .._internal._checks import require_count
from .._internal._keys import fold_in, split
from .._internal._progress import announce
from ..core._proxy import Fit, Proxy, as_proxy, require_fit
from ..core._sample import Sample
from ..proxies._predict import predict
from ..sampling._drivers import Drivers
from ._blocks import LEAST_BLOCKS, PATHS, Paths, affordable, simulate, source
from ._filtration import by_date
from ._labels import state_derivatives
from ._regression import fit_step
from ._rotation import in_time_order
from ._scenario import Scenario
from ._step import Rows, Step, evaluate

_FEWEST_TRAINING = 256
_FEWEST_ROWS = 64  # in the money, for a user's fit


class Learned(NamedTuple):
    """What the backward loop has learned of one contract.

    Attributes:
        scenario: with its drivers in order of time.
        steps: stacked; step `t` leads to date `t`, from today or from the date before.
        proxies: by date, the value of going on, where a user's fit gave it.
        least, most: by date, bounds on that value from the amounts that were seen.
    """

    scenario: Scenario
    steps: Step
    proxies: tuple[Proxy | None, ...]
    least: Float[np.ndarray, " dates"]
    most: Float[np.ndarray, " dates"]
    exercisable: bool
    training: int


class Walk(NamedTuple):
    """Paths with what was learned of them. All is in double precision, by date and path.

    Attributes:
        values: after each date, of going on.
        increments: of the martingale, over the step to each date.
        stops: whether the rule exercises, if it has not before.
        today: the value before the first date.
    """

    amounts: Float[np.ndarray, "dates n"]
    values: Float[np.ndarray, "dates n"]
    increments: Float[np.ndarray, "dates n"]
    stops: Bool[np.ndarray, "dates n"]
    today: float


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
    fit: Fit | None,
    training: int | None,
    drivers: Drivers | None,
    *,
    exercisable: bool,
) -> Learned:
    """Regress from the last date to the first.

    A path's label is its cash flows less the increments of the later steps' martingales. That has
    the mean of the cash flows themselves, so no fit's error passes to the dates before, and it has
    little of their noise.
    """
    draws, fits = split(key)
    scenario, first = in_time_order(scenario)
    paths = _training_paths(draws, scenario, training, drivers)
    dates, n = paths.amounts.shape
    fresh = by_date(first, dates)
    labels, floor = paths.amounts[-1].astype(float), float(paths.amounts[-1].min())
    worth = labels
    paid = np.ones((dates, n), bool)  # which amounts the labels hold
    paid[:-1] = False
    steps: list[Step] = []
    proxies: list[Proxy | None] = [None] * dates
    for date in range(dates - 2, -2, -1):  # -1 is today
        announce("Regressing", len(steps), dates)
        rows, new = _rows(paths, date), fresh[date + 1]
        z = paths.drivers.take(new, axis=0, mode="clip") * (new < scenario.drivers)[:, None]
        step, values, increments = fit_step(rows, paths.states[date + 1], z, new, worth, labels)
        steps.append(step)
        labels = labels - increments
        if date < 0:
            break
        worth = (
            np.maximum(np.maximum(values, floor), rows.amount)
            if exercisable
            else values + rows.amount
        )
        wanted = rows.amount > floor if exercisable else np.ones(n, bool)
        if fit is not None and wanted.sum() >= _FEWEST_ROWS and np.ptp(rows.state, axis=1).any():
            slopes = None
            if getattr(fit, "uses_derivatives", False):
                slopes = state_derivatives(scenario, paths.drivers, paid, first <= date, date)
            x = rows.state.T
            sample = Sample(x, labels.astype(x.dtype), slopes, wanted)
            proxies[date] = proxy = as_proxy(fit(fold_in(fits, date), sample), len(x.T), x.dtype)
            values = _predicted(proxy, rows.state, date)
        if exercisable:
            stops = wanted & (rows.amount > values)
            labels, floor = np.where(stops, rows.amount, labels), max(floor, rows.amount.min())
            if fit is not None:
                paid[date:, stops] = False
                paid[date] = stops
        else:
            labels, paid[date] = labels + rows.amount, True
    announce("Regressing", dates, dates)
    stacked = jax.tree.map(lambda *parts: jax.device_put(np.stack(parts)), *reversed(steps))
    least, most = _range(paths.amounts, exercisable)
    return Learned(scenario, stacked, tuple(proxies), least, most, exercisable, n)


def walk(learned: Learned, paths: Paths) -> Walk:
    found = map_rows(
        Partial(evaluate, paths.drivers), (learned.steps, before(paths)), block_size=1, task=None
    )
    ahead, increments = (np.array(x, float) for x in found)
    values = np.concatenate([ahead[1:], np.zeros_like(ahead[:1])])
    for date, proxy in enumerate(learned.proxies):
        if proxy is not None:
            values[date] = _predicted(proxy, paths.states[date], date)
    if not (np.isfinite(ahead).all() and np.isfinite(increments).all()):
        raise ValueError(
            "The regression overflowed: the states or the amounts span too many orders of"
            " magnitude. Put logarithms in the state, or use float64."
        )
    stops = np.zeros(values.shape, bool)
    if learned.exercisable:
        values = np.maximum(values, learned.least[:, None])
        stops = paths.amounts > values
        stops[-1] = True
    return Walk(paths.amounts.astype(float), values, increments, stops, ahead[0, 0])


def bounds(learned: Learned, found: Walk) -> tuple[Float[np.ndarray, " n"], ...]:
    """On each path, the hedged amount at the rule's date, and what hindsight adds to it.

    Hindsight skips a date that pays the least that going on can, since no holder gains by taking
    it. See Broadie and Cao, *Improved Lower and Upper Bound Algorithms for Pricing American Options
    by Simulation*.
    """
    hedged = found.amounts - found.increments.cumsum(axis=0)
    earned = np.take_along_axis(hedged, found.stops.argmax(axis=0)[None], 0)[0]
    hedged[:-1][found.amounts[:-1] == learned.least[:-1, None]] = -np.inf
    return earned, hedged.max(axis=0) - earned


def before(paths: Paths) -> Rows:
    """For each date, the rows from which its step starts."""
    return Rows(*(np.concatenate([np.zeros_like(x[:1]), x[:-1]]) for x in paths[1:]))


def _range(amounts: Float[np.ndarray, "dates n"], exercisable: bool) -> np.ndarray:
    ends = np.array([amounts.min(axis=1), amounts.max(axis=1)], float)
    combine = np.maximum if exercisable else np.add
    return np.pad(combine.accumulate(ends[:, :0:-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))


def _training_paths(
    key: PRNGKeyArray, scenario: Scenario, count: int | None, drivers: Drivers | None
) -> Paths:
    if count is None:
        count = affordable(PATHS // 4 if scenario.inputs == 1 else PATHS, scenario)
    origin, whole = source(key, drivers, count, scenario), None
    for block in range(origin.blocks):
        announce("Simulating", block, origin.blocks)
        part = simulate(scenario, origin, block)
        if whole is None:
            total = origin.blocks * origin.size
            whole = Paths(*(np.empty((*x.shape[:-1], total), x.dtype) for x in part))
        for target, x in zip(whole, part, strict=True):
            target[..., block * origin.size : (block + 1) * origin.size] = x
    announce("Simulating", origin.blocks, origin.blocks)
    assert whole is not None
    return whole


def _rows(paths: Paths, date: int) -> Rows:
    return Rows(*(x[date] if date >= 0 else np.zeros_like(x[0]) for x in paths[1:]))


def _predicted(proxy: Proxy, states: Float[Any, "inputs n"], date: int) -> Float[np.ndarray, " n"]:
    values = np.asarray(predict(proxy, states.T), float)
    if values.shape != states.shape[1:] or not np.isfinite(values).all():
        raise ValueError(f"The fit's proxy at date {date} must give one finite value for a state.")
    return values
