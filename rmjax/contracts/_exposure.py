"""What a counterparty owes at each date, netted over contracts and less collateral.

1. `exposure` checks the terms, and `learn_and_measure` regresses the contracts.
2. `_measure_round` values blocks of fresh paths. With a margin period each path also gets a twin,
   which is the same path with one such period redrawn. `_netting.py` explains it.
3. `_block_means` averages, once `_net_value` takes off collateral and `_one_side` initial margin.
4. `_quantile` gives the potential future exposure, and `profile_of` the result.

A block's arrays have two rows for each date. The first half are at the dates. The others are at
a uniformly drawn time in each period, and give the valuation adjustments' time integrals.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from .._internal._arrays import Real, matmul, on_device, on_host, safe_sqrt, take_rows
from .._internal._checks import poison, require, require_level, warn_if
from .._internal._steps import step
from .._internal._warnings import FitWarning
from ..core._proxy import Fit
from ..core._tail import var_and_es, warn_of_low_level
from ..proxies._standard import reciprocal
from ..sampling._drivers import Drivers
from ._backward import FittedSet, Growth, learn_and_measure
from ._contract import Contract, NettingSet, checked_times, read_netting_set
from ._netting import (
    FreshBlock,
    Holding,
    Moment,
    Twin,
    Windows,
    moments,
    move_in_step,
    on_fresh_blocks,
    pick,
    real_world_ratio,
    sum_before,
    windows,
)
from ._profile import CELLS, BlockExposures, Profile, profile_of
from ._simulation import Count, PathSettings, running_sum
from ._tail import TailRequest, TwinTail, checked_request, mean_tail, twin_tail, variances
from ._traced import OfState, TracedContract

_SIDES = 1, -1  # what the counterparty owes and posts, and what we do
_BEHIND, _AHEAD = 4, 5  # streams of a block's key; the four tails of initial margin have 0 to 3
_PILOT_TAIL = 400  # paths in the tail of the sample that gives a first quantile
_NEAR = 0.2  # paths within this share of the tail around a quantile correct and differentiate it
_GOLDEN = 2_654_435_769  # 2^32 over the golden ratio, whose multiples are spread evenly
_ROUNDING = 1e-6  # a time that differs from a date by less than this share means that date


def exposure(
    fit: Fit | None = None,
    *,
    level: float = 0.95,
    threshold: float | tuple[float, float] | None = None,
    margin_period: float = 0.0,
    minimum_transfer: float = 0.0,
    initial_margin: float | None = None,
    times: ArrayLike | None = None,
    hazard: OfState | None = None,
    real_world: ArrayLike | None = None,
    paths: int | None = None,
    training: int | None = None,
    drivers: Drivers | None = None,
) -> Callable[..., Profile]:
    """The distribution, at each date, of the value `V` of the amounts after it.

    The result is a function `(key, contracts, *, positions=1, exercisable=False, delivers=None)`
    that gives a `Profile`. It takes one contract, or a netting set of several that share their
    drivers and dates. `positions` multiply the contracts' amounts. An `exercisable` contract pays
    once, when its holder chooses, and has no exposure afterwards. One that `delivers` another
    contract gives that one's later amounts instead, and its own amount must be their value, or 0.
    Each of the three may be one value, or one for each contract.

    A proxy of `V` gives only the sign on each path, and the path's own flows give the size:

        expected_positive = E[1{proxy > 0} * later flows].

    So the proxy's error has an effect of second order. The flows likewise correct the quantile, the
    collateral and the initial margin.

    `jax.grad` reaches the contracts' parameters. Those that move a jump, an exercise boundary or a
    minimum transfer get the difference of whole runs.

    Args:
        fit: of `V`, from the flattened state. By default as in `early_exercise`.
        level: of the quantile.
        threshold: collateral covers the value beyond this, in today's money. A pair is the
            counterparty's threshold and then ours, which may be infinite. By default there is none.
        margin_period: in years. The collateral is that called for so long before the date.
        minimum_transfer: a call for less than this is not met. Calls are made at the dates.
        initial_margin: the level of the quantile, of the move over a margin period, that each side
            also posts. The exposure is net of it.
        times: in years, at which to report instead of the contracts' dates. The last date's time is
            added if they end before it.
        hazard: a date and the first contract's state to the counterparty's rate of default until
            the next date, for `Profile.wrong_way_cva`.
        real_world: the drivers' mean in the real world, under which the quantile is then taken.
        paths: by default 65,536, or fewer if they are very long, and then up to four times as
            many, to bring the standard errors of `expected_positive` to 0.25%. With initial
            margin they do not grow.
        training, drivers: as in `early_exercise`.

    >>> import jax, rmjax
    >>> measure = rmjax.exposure(paths=16_384, training=4_096)
    >>> profile = measure(jax.random.key(0), rmjax.problems.swap())
    >>> round(float(profile.cva(hazard=0.02, recovery=0.4).value))
    29
    """
    settings = PathSettings(fit, paths, training, drivers, bool(initial_margin)).checked()
    require_level(level)
    warn_of_low_level(level, FitWarning)
    agreement = _checked_agreement(threshold, minimum_transfer, margin_period)
    margin = None if initial_margin is None else checked_request(initial_margin, "initial_margin")
    require(margin_period or not margin, "Initial margin needs a margin_period, such as 10 / 250.")
    require(
        threshold is not None or not (minimum_transfer or (margin_period and not margin)),
        "A margin period or a minimum transfer needs collateral. Pass threshold=0 or more.",
    )
    asked = None if times is None else checked_times(times)
    if hazard is not None and not callable(hazard):
        raise TypeError("hazard must be a function of a date and a state. Give numbers to `cva`.")

    def profile(
        key: PRNGKeyArray,
        contracts: Contract | Sequence[Contract],
        *,
        positions: ArrayLike = 1.0,
        exercisable: bool | Sequence[bool] = False,
        delivers: Contract | Sequence[Contract | None] | None = None,
    ) -> Profile:
        netted = read_netting_set(contracts, positions, exercisable, delivers, hazard)
        require(
            netted.times is not None or not (margin_period or asked or hazard),
            "margin_period, times and hazard need the Contract's times. Pass times= to it.",
        )
        warn_if(
            margin_period > netted.years[-1] or margin_period >= 1,
            f"The margin period of {margin_period:g} years is longer than the contract, or is a"
            " year or more. Write ten days as 10 / 250.",
        )
        reported = None if asked is None else _reported(asked, netted.years)
        schedule = _Schedule(*on_device((netted.years, reported), netted.dtype))
        terms = schedule, on_device(agreement, netted.dtype), margin, float(level)
        one_round = Partial(_measure_round, *terms)
        growth = None if margin else Growth(lambda blocks: blocks.expected_positive)
        measured = learn_and_measure(
            key,
            netted,
            settings,
            one_round,
            growth,
            real_world,
            has_transfers=bool(minimum_transfer),
        )
        shown = netted.times if reported is None else tuple(reported.tolist())
        return profile_of(measured, level, float(initial_margin or 0), shown)

    return profile


class _Schedule(NamedTuple):
    """The times of the contracts' dates, and those of the results if they are others."""

    dates: Float[Array, " dates"]
    reported: Float[Array, " reported"] | None


class _Agreement(NamedTuple):
    """The terms of the collateral. A side that posts none has an infinite threshold."""

    their_threshold: Real
    our_threshold: Real
    minimum_transfer: Real | None
    margin_period: Real | None


def _checked_agreement(
    threshold: float | tuple[float, float] | None, minimum_transfer: float, margin_period: float
) -> _Agreement:
    require(0 <= margin_period < np.inf, "margin_period must be a number of years, 0 or more.")
    require(0 <= minimum_transfer < np.inf, "minimum_transfer must be a number, 0 or more.")
    pair = np.asarray(np.inf if threshold is None else threshold, float)
    require(
        pair.shape in ((), (2,)) and np.all(pair >= 0),
        f"threshold must be one number or a pair, and not negative; got {threshold}.",
    )
    theirs, ours = np.broadcast_to(pair, 2).tolist()
    return _Agreement(theirs, ours, float(minimum_transfer) or None, float(margin_period) or None)


def _reported(asked: tuple[float, ...], years: np.ndarray) -> np.ndarray:
    """The times that were asked for, and the last date."""
    last = years[-1]
    require(asked[-1] <= last * (1 + _ROUNDING), f"times must end by the last date, {last}.")
    times = [next((x for x in years if abs(x - t) <= _ROUNDING * x), t) for t in asked]
    return np.array(times if times[-1] == last else [*times, last])


class _AtDates(NamedTuple):
    """For the quantile: the fitted exposures, what the flows add, and the likelihood ratios."""

    exposures: Float[Array, "*blocks dates n"]
    corrections: Float[Array, "*blocks dates n"]
    ratios: Float[Array, "*blocks dates n"] | None


def _measure_round(
    schedule: _Schedule,
    agreement: _Agreement,
    margin: TailRequest | None,
    level: float,
    fitted: FittedSet,
    turn: Count,
    live: NettingSet | None,
) -> tuple[BlockExposures, None]:
    """The exposures on each block of round number `turn`. There is no sample of its paths."""
    hazard, period = (fitted.netted if live is None else live).hazard, agreement.margin_period

    def measure(block: FreshBlock) -> tuple[BlockExposures, _AtDates]:
        # Only the quantile is taken in the real world. The margins follow the pricing measure.
        held, block = block.held, block._replace(held=block.held._replace(shift=None))
        rates = None if hazard is None else _hazard_rates(hazard, block.z)
        rows, redrawn = _paths_at_rows(block.key, held.z, schedule, period)
        twin, initial, margins = None, None, None
        if (behind := rows.periods) is not None and redrawn is not None and period is not None:
            twin = block.twin(behind.own, redrawn)
            if margin is not None:
                ahead = _periods_ahead(block.key, block.held, schedule, period)
                initial = [twin_tail(block, behind, margin, _SIDES[k], k) for k in (0, 1)]
                margins = [mean_tail(block, ahead, margin, _SIDES[k], 2 + k, True) for k in (0, 1)]
        found, at_dates = _block_means(held, rows, schedule, agreement, twin, initial, rates)
        return found._replace(margins=margins), at_dates

    blocks, at_dates = on_fresh_blocks(measure, fitted, turn, live)
    return blocks._replace(quantile=_quantile(at_dates, level)), None


class _PathsAtRows(NamedTuple):
    """The paths at the rows' times.

    Attributes:
        shares: the share of its period that has passed at each path's uniform time.
        periods: the margin periods that end `now`, if there are any.
    """

    now: Moment
    shares: Float[Array, " n"]
    periods: Windows | None


@step
def _paths_at_rows(
    key: PRNGKeyArray, z: Float[Array, "dates fresh n"], schedule: _Schedule, period: Real | None
) -> tuple[_PathsAtRows, Float[Array, "dates fresh n"] | None]:
    """The rows, and new moves of the drivers for a twin whose own margin period is drawn afresh."""
    time_key, place_key = jax.random.split(jax.random.fold_in(key, _BEHIND))
    _, ends, between, shares = _period_times(time_key, z.shape[-1], schedule)
    times, dates = jnp.concatenate([ends, between]), jnp.arange(len(ends))[:, None]
    steps = jnp.concatenate([dates + 1, dates]) if schedule.reported is None else None
    if period is None:
        return _PathsAtRows(moments(place_key, z, schedule.dates, times, steps), shares, None), None
    periods = windows(place_key, z, schedule.dates, (times - period).clip(0), times, steps)
    deviations = safe_sqrt(periods.own.after - periods.own.before)[:, None]
    redrawn = deviations * jax.random.normal(key, z.shape, z.dtype)
    return _PathsAtRows(periods.end, shares, periods), redrawn


@step
def _periods_ahead(key: PRNGKeyArray, held: Holding, schedule: _Schedule, period: Real) -> Windows:
    """Margin periods that begin at each period's start, and at a uniform time within it."""
    time_key, place_key = jax.random.split(jax.random.fold_in(key, _AHEAD))
    starts, _, between, _ = _period_times(time_key, held.z.shape[-1], schedule)
    # The margin that covers the last whole margin period is held to the end.
    last = jnp.max(jnp.where(variances(held)[:, 0] > 0, schedule.dates, 0))
    between = jnp.where(between < last, jnp.minimum(between, (last - period).clip(0)), between)
    times = jnp.concatenate([starts, between])
    return windows(place_key, held.z, schedule.dates, times, times + period)


def _period_times(key: PRNGKeyArray, paths: int, schedule: _Schedule) -> list[Array]:
    """On each path, the periods' starts and ends, a uniform time in each, and its share of them."""
    ends = (schedule.dates if schedule.reported is None else schedule.reported)[:, None]
    starts = jnp.pad(ends[:-1], ((1, 0), (0, 0)))
    # Any run of these points covers a period evenly. They keep the 23 bits that float32 holds.
    points = jnp.arange(paths, dtype=jnp.uint32) * jnp.uint32(_GOLDEN)
    points = (points + jax.random.bits(key, (), jnp.uint32)) >> 9
    shares = (points.astype(ends.dtype) + 0.5) / 2**23
    return [*jnp.broadcast_arrays(starts, ends, starts + shares[None] * (ends - starts)), shares]


class _NetValue(NamedTuple):
    """The value less collateral, on each row and path.

    Attributes:
        fitted: the regression's estimate of it.
        error: what the path's hedged flows add to that.
        own_error: the same with the twin's help. It holds only in the path's own row, which is the
            one whose margin period the twin redraws.
        own_weights: 0 outside a path's own row, where it stands for the paths that have no twin.
        follows: whether the collateral follows the value.
        controls: control variates where it does not, and where it does: the martingale's moves.
        running: whether any amount may follow.
        never_negative: whether the amounts that were seen show that it cannot be negative.
    """

    fitted: Float[Array, "rows n"]
    error: Float[Array, "rows n"]
    own_error: Float[Array, "rows n"]
    own_weights: Float[Array, "rows n"]
    follows: Bool[Array, "rows n"]
    controls: tuple[Float[Array, "rows n"], Float[Array, "rows n"]]
    running: Bool[Array, "rows n"]
    never_negative: Bool[Array, "rows n"]


@step
def _block_means(
    held: Holding,
    rows: _PathsAtRows,
    schedule: _Schedule,
    agreement: _Agreement,
    twin: Twin | None,
    initial: list[TwinTail] | None,
    rates: Float[Array, "dates n"] | None,
) -> tuple[BlockExposures, _AtDates]:
    """One block's means. `initial` has the initial margins that were set a margin period ago."""
    now, count = rows.now, len(rows.now.share) // 2
    net = _net_value(held, rows, agreement, twin)
    funded = sides = [_one_side(net, sign, None, None) for sign in _SIDES]
    if initial is not None:
        sides = [_one_side(net, sign, x, twin) for sign, x in zip(_SIDES, initial, strict=True)]
    both = jnp.stack([side.unbiased for side in sides])
    cells = jax.nn.one_hot(jnp.floor(CELLS * rows.shares).astype(int), CELLS, dtype=both.dtype)
    at_default = None
    if rates is not None:
        spent = rates * jnp.diff(schedule.dates, prepend=0)[:, None]
        survival = jnp.exp(-sum_before(spent, now) - now.share * pick(spent, now.step))
        at_default = jnp.mean((pick(rates, now.step) * survival * both[0])[count:], axis=1)
    found = BlockExposures(
        expected_positive=both[0, :count].mean(axis=1),
        expected_negative=both[1, :count].mean(axis=1),
        value=jnp.mean(held.values[0] + held.residuals.sum(axis=0)),
        in_cells=matmul(both[:, count:], cells) * CELLS / len(cells),
        funded=jnp.stack([side.unbiased[count:].mean(axis=1) for side in funded]),
        at_default=at_default,
    )
    ratios = None if held.shift is None else real_world_ratio(held, take_rows(now, slice(count)))
    return found, _AtDates(sides[0].fitted[:count], sides[0].correction[:count], ratios)


def _net_value(
    held: Holding, rows: _PathsAtRows, agreement: _Agreement, twin: Twin | None
) -> _NetValue:
    """The value at a time is that at its step's start, plus the martingale's move since then."""
    now, in_step = rows.now, move_in_step(held, rows.now)
    values = pick(held.values, now.step) + in_step
    later_residuals = pick(running_sum(held.residuals, reverse=True), now.step)
    move = realised = twin_error = own_weights = jnp.zeros_like(values)
    if rows.periods is not None and twin is not None:
        # The move over the margin period is the martingale's, and the residuals known by its end.
        start, residuals = rows.periods.start, jax.lax.stop_gradient(held.residuals)
        move = sum_before(held.increments, now) - sum_before(held.increments, start)
        move += in_step - move_in_step(held, start)
        realised = sum_before(residuals, now) - sum_before(residuals, start)
        realised -= (start.step < now.step) * start.share * pick(residuals, start.step)
        twin_error = (held.residuals.sum(axis=0) - twin.residuals)[None] - realised
        own_weights = rows.periods.own.weights(len(values))
    collateral, follows = _collateral(held.values[0], values - (move + realised), agreement)
    # Collateral that follows the value shares its error, and leaves only that of the move.
    errors = jnp.where(follows, 0, later_residuals), jnp.where(follows, twin_error, later_residuals)
    running = pick(held.running, now.step) > 0
    never_negative = (collateral == 0) & (pick(held.least, now.step) >= 0)
    net, controls = values - collateral, (in_step, move)
    return _NetValue(net, *errors, own_weights, follows, controls, running, never_negative)


def _collateral(
    today: Float[Array, " n"], earlier: Float[Array, "rows n"], agreement: _Agreement
) -> tuple[Float[Array, "rows n"], Bool[Array, "rows n"]]:
    """The collateral held, and whether it follows the value of a margin period `earlier`."""
    theirs, ours, minimum_transfer, _ = agreement

    def required(value: Array) -> Array:
        return value - value.clip(-ours, theirs)

    wanted = held = required(earlier)
    if minimum_transfer is not None:

        def call(balance: Array, wanted: Array) -> Array:
            return jnp.where(abs(wanted - balance) >= minimum_transfer, wanted, balance)

        first, at_dates = call(jnp.zeros_like(today), required(today)), wanted[: len(wanted) // 2]
        _, before = jax.lax.scan(lambda balance, x: (call(balance, x), balance), first, at_dates)
        held = call(jnp.concatenate([before, before]), wanted)
    return held, (held == wanted) & ((wanted != 0) | (theirs + ours == 0))


class _Side(NamedTuple):
    """One side's exposure on each row and path, and for the quantile its two parts."""

    unbiased: Float[Array, "rows n"]
    fitted: Float[Array, "rows n"]
    correction: Float[Array, "rows n"]


def _one_side(net: _NetValue, sign: int, initial: TwinTail | None, twin: Twin | None) -> _Side:
    """The positive or the negative part, beyond any initial margin.

    The fit chooses the paths on which something is owed, and the flows say how much. The margin is
    known in three grades: `rough` in every row, `precise` from the martingale in a path's own row,
    and `corrected` there by its twin's flows. Every row uses the rough one. The own row then adds
    the difference that the other two make, weighted to stand for all the rows.
    """
    rough = precise = corrected = jnp.zeros_like(net.fitted)
    if initial is not None and twin is not None:
        rough, precise = initial.rough.clip(0), initial.value.clip(0)[None]
        corrected = jnp.where(precise > 0, initial.corrected(sign, twin.residuals)[None], 0)
    value = sign * net.fitted

    def owed(margin: Array) -> Bool[Array, "rows n"]:
        beyond = value > margin if sign > 0 else value >= margin
        return net.running & jnp.where(net.never_negative & (margin == 0), sign > 0, beyond)

    is_owed = owed(rough)
    rough_rest, own_rest = sign * net.error - rough, sign * net.own_error - corrected
    estimates = is_owed * (value + rough_rest)
    estimates += net.own_weights * (owed(precise) * (value + own_rest) - estimates)
    # The martingale's moves have mean 0, so they serve as control variates.
    for control, paths in zip(net.controls, (~net.follows, net.follows), strict=True):
        estimates -= sign * jnp.mean(is_owed & paths, 1, value.dtype, keepdims=True) * control
    correction = is_owed * (sign * net.error + net.own_weights * (own_rest - rough_rest))
    return _Side(sign * estimates, net.running * (value - rough).clip(0), correction)


@functools.partial(step, work="brief")
def _quantile(found: _AtDates, level: float) -> Float[Array, "blocks dates"]:
    """Each block's estimate of the quantile.

    Ranking all the paths would take as long as all other work. So the first few of each block give
    a pilot, and one step of Newton's method on all the paths moves that to their own quantile.
    """
    blocks, _, size = found.exposures.shape
    tail, band = 1 - level, _NEAR * min(level, 1 - level)
    tails: Any = jnp.array([tail + band, tail, tail - band], found.exposures.dtype)
    few = max(size // 8, math.ceil(_PILOT_TAIL / min(level, tail) / blocks))

    def at_date(date: Array) -> Float[Array, " blocks"]:
        x, corrections, ratios = jax.tree.map(lambda x: x[:, date], found)
        weights, first = jnp.ones_like(x) if ratios is None else ratios, x[:, :few].ravel()
        masses = weights[:, :few].ravel() / first.size
        low, pilot, high = jax.vmap(var_and_es, (None, 0, None))(first, tails, masses).value_at_risk
        near = weights * ((x >= low) & (x <= high) & (x > 0))
        beyond, reached = jnp.mean(weights * (x > pilot), axis=1), jnp.mean(weights * (x >= pilot))
        excess = jnp.clip(tail, beyond.mean(), reached) - tail  # 0 if the quantile is an atom
        slope = (high - low) * reciprocal(jnp.minimum(near.mean(), 2 * band))
        correction = (pilot > 0) * jnp.mean(near * corrections, axis=1) * reciprocal(near.mean())
        return pilot + slope * (excess + beyond - beyond.mean()) + correction

    return jax.lax.map(at_date, jnp.arange(found.exposures.shape[1])).T


def _hazard_rates(hazard: TracedContract, z: Float[Array, "n drivers"]) -> Float[Array, "dates n"]:
    rates, valid = _rates_by_step(hazard, z)
    require(on_host(valid), "hazard must give rates that are finite and not negative.")
    return rates


@step
def _rates_by_step(hazard: TracedContract, z: Array) -> tuple[Array, Bool[Array, ""]]:
    """Today has no state, so the first step has the rate of the first date's central one."""
    rates = hazard.amounts(jnp.concatenate([jnp.zeros_like(z[:1]), z]))
    rates = jnp.concatenate([jnp.full_like(rates[:1, 1:], rates[0, 0]), rates[:-1, 1:]])
    valid = jnp.all((rates >= 0) & (rates < jnp.inf))
    return poison(valid, rates), valid
