"""What a counterparty owes at each date, netted over contracts and less collateral.

1. `exposure` checks the terms, and `learn_and_measure` regresses the contracts.
2. `_measure_round` values blocks of fresh paths, at the times that `_rows` draws.
3. `block_means` takes off collateral and initial margin, and averages.
4. `_quantile` gives the potential future exposure, and `profile_of` the result.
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

from .._internal._arrays import on_device, on_host, replace
from .._internal._checks import poison, require, require_level, warn_if
from .._internal._steps import may_hold, step
from .._internal._warnings import FitWarning
from ..core._proxy import Fit
from ..core._tail import var_and_es, warn_of_low_level
from ..proxies._standard import reciprocal
from ..sampling._drivers import Drivers
from ._backward import FittedSet, Growth, learn_and_measure
from ._collateral import (
    Agreement,
    Discount,
    Pair,
    checked_agreement,
    discount_at,
    earlier_calls,
    read_discount,
)
from ._contract import Contract, NettingSet, checked_times, read_netting_set, require_resolved
from ._net_value import SIDES, AtDates, Rows, Terms, block_means, probed_exposure
from ._netting import (
    Clock,
    FreshBlock,
    Holding,
    Moment,
    Windows,
    moments,
    on_fresh_blocks,
    variances,
)
from ._probes import plan_of, probe
from ._profile import BlockExposures, Profile, profile_of
from ._simulation import Count, PathSettings
from ._tail import (
    BlockTail,
    TailRequest,
    block_tail,
    checked_request,
    guesses,
    mean_tail,
    missed_by_fit,
    planned,
)
from ._timing import most_dates, needs_clock, timing
from ._traced import OfState, TracedContract

_BEHIND, _AHEAD = 4, 5  # streams of a block's key, beside those of probes and twins
_FEWER_TWINS = 8  # for the margin that an exposure is net of, which hardly adds to its error
_EFFORT, _WIDTH = 32, 1.25  # of probes that need not reach a tail
# A martingale that misses these shares of the variance of the value's move, or without a lag of the
# value, loses about 0.2% of the exposure.
_MISSED_MOVE, _MISSED_VALUE = 0.004, 0.02
_PILOT_TAIL = 400  # paths in the tail of the sample that gives a first quantile
_NEAR = 0.2  # paths within this share of the tail around a quantile correct and differentiate it
_GOLDEN = 2_654_435_769  # 2^32 over the golden ratio, whose multiples are spread evenly
_ROUNDING = 1e-6  # a time that differs from a date by less than this share means that date


def exposure(
    fit: Fit | None = None,
    *,
    level: float = 0.95,
    threshold: Pair | None = None,
    margin_period: float = 0.0,
    minimum_transfer: Pair = 0.0,
    independent_amount: Pair = 0.0,
    call_period: float | None = None,
    discount: Discount | None = None,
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
    minimum transfer get the difference of whole runs, and with a `hazard` so do all of them.

    Args:
        fit: of `V`, from the flattened state. By default as in `early_exercise`.
        level: of the quantile.
        threshold: collateral covers the value beyond this. A pair is the counterparty's threshold
            and then ours, which may be infinite. By default there is no collateral.
        margin_period: in years. The collateral is that called for so long before the date.
        minimum_transfer: a call for less than this is not met. A pair is for transfers from the
            counterparty, and then from us.
        independent_amount: what the counterparty posts beyond the value, or a pair with ours. As
            in ISDA's annexes, the difference is added to the value before the thresholds apply.
        call_period: the years between calls for collateral. By default they are daily.
        discount: puts those three amounts in the money of each date, and not in today's. It is a
            continuously compounded rate, a curve from a time to a discount factor, or a function
            from a date and the first contract's state to that date's discount factor.
        initial_margin: the level of the quantile, of the move over a margin period, that each side
            also posts. The exposure is net of it.
        times: in years, at which to report instead of the contracts' dates. The last date's time is
            added if they end before it.
        hazard: a date and the first contract's state to the counterparty's rate of default in that
            state, until the next date, for `Profile.wrong_way_cva`.
        real_world: the drivers' mean in the real world, under which the quantile is then taken.
        paths: by default 65,536, or fewer if they are very long, and then up to four times as
            many, to bring the standard errors of `expected_positive` to 0.25%. With initial
            margin or a minimum transfer they do not grow.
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
    amounts = threshold, minimum_transfer, independent_amount
    agreement, margin = checked_agreement(*amounts, margin_period, call_period), None
    if initial_margin is not None:
        margin = checked_request(initial_margin, "initial_margin", SIDES)
    require(margin_period or not margin, "Initial margin needs a margin_period, such as 10 / 250.")
    require(
        threshold is not None or margin is not None or not margin_period,
        "A margin period needs collateral. Pass threshold=0 or more.",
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
        timed = margin_period or agreement.call_period or asked or hazard or discount is not None
        require(
            netted.times is not None or not timed,
            "margin_period, minimum_transfer, call_period, discount, times and hazard need the"
            " Contract's times. Pass times= to it.",
        )
        if discount is not None:
            first = contracts if isinstance(contracts, Contract) else contracts[0]
            netted = replace(netted, discount=read_discount(discount, first, netted))
        warn_if(
            margin_period > netted.years[-1] or margin_period >= 1,
            f"The margin period of {margin_period:g} years is longer than the contract, or is a"
            " year or more. Write ten days as 10 / 250.",
        )
        reported = None if asked is None else _reported(asked, netted.years)
        years, asked_years, terms = on_device((netted.years, reported, agreement), netted.dtype)
        longest = margin_period + (0 if agreement.daily else call_period or 0)
        span = most_dates(netted.years, longest)
        terms = terms._replace(daily=agreement.daily)
        one_round = Partial(_measure_round, years, asked_years, terms, span, margin, float(level))
        fixed = margin or agreement.transfers is not None
        growth = None if fixed else Growth(lambda blocks: blocks.expected_positive)
        # Any move of the value may change a margin call. And a derivative of the flows is not
        # hedged, so a step's last hazard rate would bias it.
        needs = {"whole_runs": agreement.transfers is not None or hazard is not None}
        needs["between_dates"] = agreement.lags or asked is not None
        measured = learn_and_measure(key, netted, settings, one_round, growth, real_world, **needs)
        require_resolved(contracts, positions, measured.fitted.fits)
        measured.require_reach(max(level, 1 - level))
        shown = netted.times if reported is None else tuple(reported.tolist())
        return profile_of(measured, level, shown)

    return profile


class _Schedule(NamedTuple):
    """The contracts' clock, and the times of the results if they are not its dates.

    Attributes:
        run: so many paths in a row share their uniform times.
    """

    clock: Clock
    reported: Float[Array, " reported"] | None
    run: int


def _reported(asked: tuple[float, ...], years: np.ndarray) -> np.ndarray:
    """The times that were asked for, and the last date."""
    last = years[-1]
    require(asked[-1] <= last * (1 + _ROUNDING), f"times must end by the last date, {last}.")
    times = [next((x for x in years if abs(x - t) <= _ROUNDING * x), t) for t in asked]
    return np.array(times if times[-1] == last else [*times, last])


def _measure_round(
    dates: Float[Array, " dates"],
    reported: Float[Array, " reported"] | None,
    agreement: Agreement,
    span: int,
    margin: TailRequest | None,
    level: float,
    fitted: FittedSet,
    turn: Count,
    live: NettingSet | None,
) -> tuple[BlockExposures, None]:
    """The exposures on each block of round number `turn`. There is no sample of its paths."""
    netted, period = fitted.netted if live is None else live, agreement.margin_period
    count = 2 * len(dates if reported is None else reported)
    schedule, plan, poor, untimed = _Schedule(Clock(dates), reported, 1), None, None, None
    between = agreement.lags or reported is not None
    if between or may_hold(needs_clock(fitted), usually=False):
        lag = agreement.call_period if period is None and agreement.lags else period
        clock, integrable, sample = timing(fitted, dates, lag, reported)
        untimed = np.zeros(fitted.source.blocks, dates.dtype) + ~integrable
        if margin is not None:
            plan = planned(margin, fitted, count, span, cuts=True)
        elif between and live is None and agreement.transfers is None:
            poor = _poorly_hedged(sample, agreement.lags)
            if may_hold(on_host(poor).any(), usually=agreement.lags):
                plan = plan_of(fitted, count, _EFFORT, span, True, _WIDTH)
        schedule = _Schedule(clock, reported, 1 if plan is None else plan.tile)
    of_probes = Partial(probed_exposure, agreement, margin)

    def measure(block: FreshBlock) -> tuple[BlockExposures, list[AtDates], BlockTail | None]:
        rates, factors = None, netted.discount
        if netted.hazard is not None:
            rates, valid = _hazard_rates(netted.hazard, block.z, dates)
            require(on_host(valid), "hazard must give rates that are finite and not negative.")
        if isinstance(factors, TracedContract):
            factors, valid = _discount_factors(factors, block.z)
            require(on_host(valid), "discount must give positive, finite discount factors.")
        rows = _rows(block.key, block.held, schedule, agreement, factors)
        twins = block.twins(rows.windows) if agreement.lags else None
        probes, tail = None, None
        if plan is not None and margin is None:
            probes = probe(block, 0, rows.windows, plan, of_probes, rows.terms, poor)
        elif plan is not None and margin is not None and period is not None:
            pricing = block.held._replace(shift=None)
            terms = rows.terms._replace(margins=guesses(pricing, rows.covered, margin))
            rows, few = rows._replace(terms=terms), -(-plan.pairs // _FEWER_TWINS)
            found = probe(block, 0, rows.covered, plan, of_probes, terms)
            missed = missed_by_fit(block, found.tail.twins, few).flows
            if not agreement.daily:  # the exposure then has a longer window than its margin
                given = terms._replace(probed=found.tail.value.swapaxes(1, 2))
                longer = Partial(probed_exposure, agreement, None)
                found = probe(block, 2, rows.windows, plan, longer, given)
            probes = found._replace(missed=missed)
            # The margins that are reported look ahead. The same measure serves, and compiles once.
            ahead = _periods_ahead(block.key, pricing, schedule, period)
            unshifted = block._replace(held=pricing)
            own = probe(unshifted, 1, ahead, plan, of_probes, terms).tail
            tail = block_tail(unshifted, ahead, own, margin, plan)
        return *block_means(block.held, rows, dates, agreement, twins, probes, plan, rates), tail

    blocks, samples, tails = on_fresh_blocks(measure, fitted._replace(is_far=False), turn, live)
    if fitted.is_far:  # only the quantile belongs to the real world
        samples = on_fresh_blocks(measure, fitted, turn, live)[1]
    margins = None if tails is None or plan is None else mean_tail(tails, plan)
    quantile = _quantiles(samples, level)
    return blocks._replace(quantile=quantile, margins=margins, untimed=untimed), None


@functools.partial(step, work="brief")
def _poorly_hedged(sample: Holding, lags: bool) -> Bool[Array, " dates"]:
    """The steps in which the martingale misses enough of the value's move, or of the value."""
    unit = reciprocal(abs(sample.increments).max())
    whole = sample.increments if lags else sample.values + sample.increments
    share = _MISSED_MOVE if lags else _MISSED_VALUE
    return jnp.var(unit * sample.residuals, axis=1) > share * jnp.var(unit * whole, axis=1)


@functools.partial(step, work="blocked")
def _rows(
    key: PRNGKeyArray,
    held: Holding,
    schedule: _Schedule,
    agreement: Agreement,
    factors: Float[Array, " knots *n"] | None,
) -> Rows:
    for_times, for_calls, for_start, for_end = jax.random.split(jax.random.fold_in(key, _BEHIND), 4)
    (clock, reported, _), z = schedule, held.z
    _, ends, between, shares = _period_times(for_times, z.shape[-1], schedule)
    times, dates = jnp.concatenate([ends, between]), jnp.arange(len(ends))[:, None]
    since, calls = None, agreement.last_call(times)
    terms = Terms(jnp.zeros((1, 1), z.dtype), discount_at(factors, clock.dates, calls))
    if agreement.transfers is not None:
        since, balance = earlier_calls(for_calls, held, clock, agreement, factors, calls)
        terms = terms._replace(balance=balance)
    if agreement.lags:
        start = moments(for_start, z, clock, calls, since)
        windows = covered = Windows(start, moments(for_end, z, clock, times, start))
        if not agreement.daily and agreement.margin_period is not None:
            closed = jnp.minimum(calls + agreement.margin_period, times)
            covered = Windows(start, moments(for_end, z, clock, closed, start))
        return Rows(times, windows, covered, shares, terms)
    steps = jnp.concatenate([dates + 1, dates]) if reported is None else None
    now = moments(for_end, z, clock, times, since, steps)
    start = Moment(now.step, jnp.zeros_like(now.share), jnp.zeros_like(now.position))
    return Rows(times, Windows(start, now), Windows(start, now), shares, terms)


@step
def _periods_ahead(key: PRNGKeyArray, held: Holding, schedule: _Schedule, period: Array) -> Windows:
    """Margin periods that begin at each period's start, and at a uniform time within it."""
    for_times, for_start, for_end = jax.random.split(jax.random.fold_in(key, _AHEAD), 3)
    starts, _, between, _ = _period_times(for_times, held.z.shape[-1], schedule)
    # The margin that covers the last whole margin period is held to the end.
    last = jnp.max(jnp.where(variances(held)[:, 0] > 0, schedule.clock.dates, 0))
    between = jnp.where(between < last, jnp.minimum(between, (last - period).clip(0)), between)
    times = jnp.concatenate([starts, between])
    start = moments(for_start, held.z, schedule.clock, times)
    end = moments(for_end, held.z, schedule.clock, times + period, start)

    def settled(x: Moment) -> Moment:
        """A step whose risk has all arrived has ended, so that the probes run it whole."""
        going = x.share < 1
        return Moment(x.step + ~going, going * x.share, going[:, None] * x.position)

    return Windows(settled(start), settled(end))


def _period_times(key: PRNGKeyArray, paths: int, schedule: _Schedule) -> list[Array]:
    """On each path, the periods' starts and ends, a uniform time in each, and its share of them."""
    ends = (schedule.clock.dates if schedule.reported is None else schedule.reported)[:, None]
    starts = jnp.pad(ends[:-1], ((1, 0), (0, 0)))
    # Any run of these points covers a period evenly. They keep the 23 bits that float32 holds.
    points = jnp.arange(paths, dtype=jnp.uint32) // schedule.run * jnp.uint32(_GOLDEN)
    points = (points + jax.random.bits(key, (), jnp.uint32)) >> 9
    shares = (points.astype(ends.dtype) + 0.5) / 2**23
    return [*jnp.broadcast_arrays(starts, ends, starts + shares[None] * (ends - starts)), shares]


@functools.partial(step, work="brief")
def _quantiles(samples: list[AtDates], level: float) -> Float[Array, "blocks dates"]:
    """The paths' quantile, and what any probes show that it lacks."""
    found = _quantile(samples[0], level)
    if len(samples) == 1:
        return found
    both = jax.tree.map(lambda *pair: jnp.concatenate(pair, axis=1), *samples[1:])
    return found + jnp.subtract(*jnp.split(_quantile(both, level), 2, axis=1))


def _quantile(found: AtDates, level: float) -> Float[Array, "blocks dates"]:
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
        near = weights * ((x >= low) & (x <= high) & (x != 0))
        beyond, reached = jnp.mean(weights * (x > pilot), axis=1), jnp.mean(weights * (x >= pilot))
        excess = jnp.clip(tail, beyond.mean(), reached) - tail  # 0 if the quantile is an atom
        slope = (high - low) * reciprocal(jnp.minimum(near.mean(), 2 * band))
        correction = (pilot != 0) * jnp.mean(near * corrections, axis=1) * reciprocal(near.mean())
        return pilot + slope * (excess + beyond - beyond.mean()) + correction

    return jax.lax.map(at_date, jnp.arange(found.exposures.shape[1])).T


@step
def _hazard_rates(hazard: TracedContract, z: Array, dates: Array) -> tuple[Array, Bool[Array, ""]]:
    """Each step's rates at its two ends. Today's is extrapolated from the central path."""
    z, steps = jnp.concatenate([jnp.zeros_like(z[:1]), z]), jnp.arange(len(dates))
    of_states = functools.partial(jax.vmap(hazard.amount), (steps - 1).clip(0))
    starts, ends = hazard.amounts(z), jax.vmap(lambda z: of_states(hazard.states(z)), 0, 1)(z)
    today = starts[0, 0] - (ends[1, 0] - starts[0, 0]) * dates[0] * reciprocal(dates[1] - dates[0])
    starts = jnp.concatenate([jnp.full_like(starts[:1], today.clip(0)), starts[:-1]])
    rates = jnp.stack([starts, ends])[..., 1:]
    valid = jnp.all((rates >= 0) & (rates < jnp.inf))
    return poison(valid, rates), valid


@step
def _discount_factors(discount: TracedContract, z: Array) -> tuple[Array, Bool[Array, ""]]:
    factors = jnp.pad(discount.amounts(z), ((1, 0), (0, 0)), constant_values=1)
    valid = jnp.all((factors > 0) & (factors < jnp.inf))
    return poison(valid, factors), valid
