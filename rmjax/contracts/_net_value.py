"""The exposure on a block of paths: the value, less collateral and initial margin.

Every path estimates it with the martingale, which chooses the paths on which something is owed,
and with its own flows, which say how much. Between dates a polynomial chooses poorly near a kink or
a jump. So probes measure what that choice loses, and give the initial margin.

A block's arrays have two rows for each date. The first half are at the dates. The others are at
a uniformly drawn time in each period, and give the valuation adjustments' time integrals.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._internal._arrays import matmul, take_rows
from .._internal._steps import step
from ..proxies._standard import reciprocal
from ._collateral import Agreement
from ._netting import Clock, Holding, Windows, move_in_step, pick, real_world_ratio, sum_before
from ._probes import Moves, Outcome, Plan
from ._profile import CELLS, BlockExposures
from ._simulation import running_sum
from ._tail import ProbedTail, TailRequest, at_probes, probed_tail

SIDES = 1, -1  # what the counterparty owes and posts, and what we do
_FLATTEST, _STEEPEST = 1e-3, 3.0  # of a hazard's reversion in a step, which is a divisor and noisy
_KEPT = 128  # of each probe's points, for the quantile


class Terms(NamedTuple):
    """At the last call for collateral, on each row and path.

    Attributes:
        balance: what the call before it left.
        margins: the martingale's guess at each side's initial margin, if there is any.
        probed: on the probes, what that margin is, if their own windows do not show it.
    """

    balance: Float[Array, "#rows #n"]
    discount: Float[Array, "#rows #n"]
    margins: list[Float[Array, "rows n"]] | None = None
    probed: Float[Array, "rows 2 probes"] | None = None

    def margin(self, side: int) -> Array | float:
        return 0.0 if self.margins is None else self.margins[side].clip(0)


class Rows(NamedTuple):
    """The paths at the rows' times.

    Attributes:
        windows: end at those times. They start at the last call, or without a lag with the step.
        covered: the margin periods after those calls, which rare calls make the shorter.
        shares: the share of its period that has passed at each path's uniform time.
    """

    times: Float[Array, "rows n"]
    windows: Windows
    covered: Windows
    shares: Float[Array, " n"]
    terms: Terms


class AtDates(NamedTuple):
    """For the quantile: the fitted exposures, what the flows add, and the likelihood ratios."""

    exposures: Float[Array, "*blocks dates n"]
    corrections: Float[Array, "*blocks dates n"]
    ratios: Float[Array, "*blocks dates n"] | None


class _NetValue(NamedTuple):
    """The value less collateral.

    Attributes:
        fitted: the regression's estimate of it.
        error: what the truth adds to that, on average.
        follows: whether the collateral follows the value.
        running: whether any amount may follow.
        never_negative: whether the amounts that were seen show that it cannot be negative.
    """

    fitted: Array
    error: Array
    follows: Bool[Array, "..."]
    running: Bool[Array, "..."]
    never_negative: Bool[Array, "..."]

    def owed(self, sign: int, margin: Array | float) -> Bool[Array, "..."]:
        """Whether a side seems to owe anything beyond its initial margin."""
        beyond = self.fitted > margin if sign > 0 else -self.fitted >= margin
        return self.running & jnp.where(self.never_negative & (margin == 0), sign > 0, beyond)

    def exposure(self, sign: int, margin: Array | float) -> Array:
        return self.owed(sign, margin) * (sign * (self.fitted + self.error) - margin)

    def for_quantile(self, margin: Array | float) -> tuple[Array, Array]:
        """Not cut off at 0, so that a quantile near 0 has its true error."""
        return self.running * (self.fitted - margin), self.running * self.error


def _net_value(
    agreement: Agreement, terms: Terms, fitted: Outcome, errors: Outcome, bounds: Holding | Moves
) -> _NetValue:
    """Collateral that follows the value shares its error, and leaves only that of the move."""
    earlier = fitted.value - fitted.move if agreement.lags else fitted.value
    collateral, follows = agreement.called(earlier, terms.balance, terms.discount)
    error = jnp.where(follows, errors.move if agreement.lags else 0, errors.value)
    never_negative = (collateral == 0) & (bounds.least >= 0)
    return _NetValue(fitted.value - collateral, error, follows, bounds.running > 0, never_negative)


class Probed(NamedTuple):
    """What each probe adds to the paths' estimates, on each side.

    Attributes:
        exposure, funded: with and without the initial margin.
        owing: the probability with which the paths charge that margin.
        points: some of them, with the true exposure and with the one that a path would estimate.
        missed: what the twins add to the initial margins.
    """

    exposure: Float[Array, "*probes 2"]
    funded: Float[Array, "*probes 2"]
    owing: Float[Array, "*probes 2"]
    points: tuple[AtDates, AtDates]
    tail: ProbedTail | None
    missed: Float[Array, "*probes 2"] | None = None


def probed_exposure(
    agreement: Agreement, request: TailRequest | None, key: PRNGKeyArray, moves: Moves, terms: Terms
) -> Probed:
    """A measure for `probe`."""
    errors = Outcome(*map(jnp.subtract, moves.true, moves.guessed))
    guessed = _net_value(agreement, terms, moves.guessed, errors, moves)
    true = _net_value(agreement, terms, moves.true, Outcome(*map(jnp.zeros_like, errors)), moves)
    # Only the quantile is taken in the real world. The margins follow the pricing measure.
    pricing = moves._replace(ratios=jnp.ones_like(moves.weights))
    tail = None if request is None else probed_tail(request, key, pricing)
    margins = terms.probed if tail is None else tail.value.T[..., None]
    known = terms if margins is None else terms._replace(margins=list(margins))

    def means(of_side: Callable[[int, int], Array]) -> Float[Array, "probes 2"]:
        both = jnp.stack([of_side(*side) for side in enumerate(SIDES)], axis=1)
        return jnp.sum(moves.weights[None] * both, axis=2)

    net = means(
        lambda k, x: true.exposure(x, known.margin(k)) - guessed.exposure(x, terms.margin(k))
    )
    funded = means(lambda _, sign: true.exposure(sign, 0) - guessed.exposure(sign, 0))
    owing = means(lambda k, sign: guessed.owed(sign, terms.margin(k)) * (known.margin(k) > 0))
    ratios = moves.ratios * moves.weights / moves.weights[:, :_KEPT].mean()
    ratios = jnp.broadcast_to(ratios, true.fitted.shape)
    points = (
        AtDates(*x.for_quantile(y.margin(0)), ratios) for x, y in ((true, known), (guessed, terms))
    )
    return Probed(net, funded, owing, jax.tree.map(lambda x: x[:, :_KEPT], tuple(points)), tail)


@functools.partial(step, work="blocked")
def block_means(
    held: Holding,
    rows: Rows,
    dates: Float[Array, " dates"],
    agreement: Agreement,
    twins: tuple[Float[Array, "dates n"], Int[Array, "1 n"]] | None,
    probes: Probed | None,
    plan: Plan | None,
    rates: Float[Array, "2 dates n"] | None,
) -> tuple[BlockExposures, list[AtDates]]:
    """One block's means, given its paths' `twins` if the collateral lags.

    The quantile is that of the first sample, plus that of any second, less that of the third.
    """
    (start, now), terms, count = rows.windows, rows.terms, len(rows.times) // 2
    in_step = move_in_step(held, now)
    values = pick(held.values, now.step) + in_step
    later = pick(running_sum(held.residuals, reverse=True), now.step)
    move = realised = missed = jnp.zeros_like(values)
    if twins is not None:
        # The move since the call is the martingale's, and the residuals that are known by now.
        residuals = jax.lax.stop_gradient(held.residuals)
        move = sum_before(held.increments, now) - sum_before(held.increments, start)
        move += in_step - move_in_step(held, start)
        realised = sum_before(residuals, now) - sum_before(residuals, start)
        realised -= (start.step < now.step) * start.share * pick(residuals, start.step)
        # A twin measures the rest in one row, and stands there for the paths that have none.
        missed = jnp.sum(held.residuals - twins[0], axis=0, keepdims=True) - realised
        missed *= len(values) * (jnp.arange(len(values))[:, None] == twins[1])
    bounds = held._replace(least=pick(held.least, now.step), running=pick(held.running, now.step))
    net = _net_value(
        agreement, terms, Outcome(values, move + realised), Outcome(later, missed), bounds
    )

    def exposure(sign: int, margin: Array | float) -> Float[Array, "rows n"]:
        """The martingale's moves have mean 0, so they serve as control variates."""
        found, owed = net.exposure(sign, margin), net.owed(sign, margin)
        for control, paths in ((in_step, ~net.follows), (move, net.follows)):
            found -= sign * jnp.mean(owed & paths, 1, found.dtype, keepdims=True) * control
        return sign * found

    both = jnp.stack([exposure(sign, terms.margin(k)) for k, sign in enumerate(SIDES)])
    funded = both if terms.margins is None else jnp.stack([exposure(sign, 0) for sign in SIDES])
    ratios = None if held.shift is None else real_world_ratio(held, take_rows(now, slice(count)))
    samples = [AtDates(*take_rows(net.for_quantile(terms.margin(0)), slice(count)), ratios)]
    if probes is not None and plan is not None:
        more, more_funded, points = _from_probes(held, rows, probes, plan)
        both, funded, samples = both + more, funded + more_funded, samples + points
    cells = jax.nn.one_hot(jnp.floor(CELLS * rows.shares).astype(int), CELLS, dtype=both.dtype)
    at_default = None
    if rates is not None:
        # The controls would bias what moves with the hazard, so they serve only its mean.
        plain = net.exposure(1, terms.margin(0))[None]
        hedged = plain + jnp.mean(both[:1] - plain, axis=2, keepdims=True)
        at_default = jnp.mean(_default_densities(held, rows, dates, rates) * hedged, 2)[:, count:]
    unhedged = later + pick(running_sum(held.increments, reverse=True), now.step)
    surprise = jnp.minimum(abs(later), abs(unhedged))  # a hedge can be wild on an extreme path
    found = BlockExposures(
        expected_positive=both[0, :count].mean(axis=1),
        expected_negative=both[1, :count].mean(axis=1),
        value=jnp.mean(held.values[0] + held.residuals.sum(axis=0)),
        in_cells=matmul(both[:, count:], cells) * CELLS / len(cells),
        funded=funded[:, count:].mean(axis=2),
        at_default=at_default,
        unseen=(surprise - 2 * bounds.running)[:count].clip(0).mean(axis=1),
    )
    return found, samples


def _default_densities(
    held: Holding, rows: Rows, dates: Float[Array, " dates"], rates: Float[Array, "2 dates n"]
) -> Float[Array, "2 rows n"]:
    """The density of default at the rows' times, and a gauge of its error.

    What is owed at a time is independent of the later drivers. So the rate at the step's end stands
    for the present one, once the drift until then is taken off. That drift is taken to be linear in
    the rate. Its slope comes from the two rates' covariances with the value at the step's start.
    A rate that held over each step would err in proportion to its length, and this to its square.
    """
    (starts, ends), means = rates, rates.mean(axis=2, keepdims=True)
    lengths, owed = jnp.diff(dates, prepend=0)[:, None], held.values + abs(held.values) / 2
    before, after = jnp.mean((rates - means) * owed[None], axis=2, keepdims=True)
    slope = jnp.log(jnp.where(before * after > 0, before * reciprocal(after), 1))
    slope = slope.at[0].set(slope[1] * lengths[0] * reciprocal(lengths[1]) * (len(dates) > 1))
    slope = jnp.where(abs(slope) < _FLATTEST, _FLATTEST, slope.clip(-_STEEPEST, _STEEPEST))
    drift = (means[1] - means[0]) / jnp.expm1(slope) - (ends - means[1])
    now, (_, share) = rows.windows.end, Clock(dates).located(rows.times)
    first, last, drift, slope, length = (pick(x, now.step) for x in (*rates, drift, slope, lengths))
    spent = share * length * (first + share * (last - first) / 2)
    survival = jnp.exp(-sum_before(lengths * (starts + ends) / 2, now) - spent)
    rate = last - drift * jnp.expm1((1 - share) * slope)
    return survival[None] * jnp.stack([rate, (rate - first) * (lengths.max() / dates[-1]) ** 2 / 2])


def _from_probes(
    held: Holding, rows: Rows, found: Probed, plan: Plan
) -> tuple[Float[Array, "2 rows 1"], Float[Array, "2 rows 1"], list[AtDates]]:
    """What they add to each row's exposure and funded exposure, and their samples at the dates."""
    missed, signs = found.missed, jnp.array(SIDES)[None, None]
    exposure, (true, guessed) = found.exposure, found.points
    if missed is not None:
        exposure -= found.owing * signs * missed
        true = true._replace(corrections=true.corrections - missed[..., :1])
    ratios = jnp.broadcast_to(real_world_ratio(held, rows.windows.start), rows.times.shape)
    ratios = at_probes(ratios, plan)[..., None] * jnp.asarray(true.ratios)
    points = [x._replace(ratios=ratios) for x in (true, guessed)]
    count = len(ratios) // 2
    points = jax.tree.map(lambda x: x[:count].swapaxes(1, 2).reshape(count, -1), points)
    more, funded = (jnp.mean(signs * x, axis=1).T[..., None] for x in (exposure, found.funded))
    return more, funded, points
