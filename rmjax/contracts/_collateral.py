"""The exposure on one block of paths, net of collateral: at the dates, and at times between them.

The first half of the rows are the dates. Each of the others has, on each path, a uniform time in
the period that ends at a date.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._internal._arrays import matmul
from .._internal._steps import step
from ._blocks import running_sum
from ._netting import Holding
from ._stress import Stress, expected_tail, stress, variances
from ._tail import Measure
from ._windows import (
    Block,
    Moment,
    Windows,
    fractions,
    move_in_step,
    own_weights,
    pick,
    place,
    real_world_ratio,
    redrawn,
    sum_before,
)

CELLS = 16  # of a period. The density of default is taken to be even within one.


class Agreement(NamedTuple):
    """The terms of the collateral. A threshold is infinite for a side that posts none.

    The numbers are arrays, so that new ones compile nothing. A term that is absent is None.
    """

    theirs: Float[Array, ""]
    ours: Float[Array, ""]
    minimum_transfer: Float[Array, ""] | None
    margin_period: Float[Array, ""] | None
    initial_margin: Measure | None


class Clock(NamedTuple):
    """The times of the contracts' dates, and those of the results if they are others."""

    dates: Float[Array, " dates"]
    reported: Float[Array, " reported"] | None


class Spread(NamedTuple):
    """The positive exposures at the dates, what the flows add to them, and the paths' weights."""

    exposures: Float[Array, "dates n"]
    errors: Float[Array, "dates n"]
    weights: Float[Array, "*#shape"]


def measure_block(
    block: Block, clock: Clock, terms: Agreement, hazards: Float[Array, "dates n"] | None
) -> tuple[dict[str, Any], Spread]:
    """The block's figures by name. `hazards` are the rates of default over each step."""
    # Only the quantile is taken in the real world. The margins follow the pricing measure.
    held, block = block.held, block._replace(held=block.held._replace(shift=None))
    windows, shares = _windows(block.key, block.held, clock, terms.margin_period, ahead=False)
    fresh, margins, extra = None, None, {}
    if windows.own is not None:
        fresh = block.twin(windows.own, redrawn(block.key, windows.own))[1]
    if (measure := terms.initial_margin) is not None:
        margins = stress(block, windows, measure, 1, 0), stress(block, windows, measure, -1, 1)
        ahead, _ = _windows(block.key, block.held, clock, terms.margin_period, ahead=True)
        extra["margin_received"] = expected_tail(block, ahead, measure, 1, 2, floored=True)
        extra["margin_posted"] = expected_tail(block, ahead, measure, -1, 3, floored=True)
    figures, spread = _figures(held, windows, shares, clock, terms, fresh, margins, hazards)
    return figures | extra, spread


@step
def _windows(
    key: PRNGKeyArray, held: Holding, clock: Clock, period: Any, *, ahead: bool
) -> tuple[Windows, Float[Array, " n"]]:
    """The margin periods that end at the rows' times, and the share of a period that has passed.

    Those `ahead` begin at the times instead, and each date gives way to the start of its period.
    """
    time_key, place_key = jax.random.split(jax.random.fold_in(key, 4 + ahead))
    ends = (clock.dates if clock.reported is None else clock.reported)[:, None]
    starts, shares = jnp.pad(ends[:-1], ((1, 0), (0, 0))), fractions(time_key, held.values)
    between = starts + shares[None] * (ends - starts)
    if ahead:
        # The margin that covers the last whole margin period is held to the end.
        last = jnp.max(jnp.where(variances(held)[:, 0] > 0, clock.dates, 0))
        between = jnp.where(between < last, jnp.minimum(between, (last - period).clip(0)), between)
    times = jnp.concatenate([jnp.broadcast_to(starts if ahead else ends, between.shape), between])
    if ahead:
        return place(place_key, held, clock.dates, times, times + period), shares
    dates = jnp.arange(len(ends))[:, None]
    steps = jnp.concatenate([dates + 1, dates]) if clock.reported is None else None
    earlier = None if period is None else (times - period).clip(0)
    return place(place_key, held, clock.dates, earlier, times, steps), shares


@step
def _figures(
    held: Holding,
    windows: Windows,
    shares: Float[Array, " n"],
    clock: Clock,
    terms: Agreement,
    fresh: Float[Array, " n"] | None,
    margins: tuple[Stress, Stress] | None,
    hazards: Float[Array, "dates n"] | None,
) -> tuple[dict[str, Array], Spread]:
    """`fresh` is the sum of the residuals on a twin whose window is drawn afresh."""
    end, dates = windows.end, len(windows.end.share) // 2
    begun = move_in_step(held, end)
    values, running = pick(held.values, end.step) + begun, pick(held.running, end.step) > 0
    later = pick(running_sum(held.residuals, reverse=True), end.step)
    move = hedged = missed = own = jnp.zeros_like(values)
    if windows.start is not None and windows.own is not None and fresh is not None:
        hedged, known = _moves(held, windows.start, end, begun)
        move, own = hedged + known, own_weights(windows.own, len(values))
        missed = (held.residuals.sum(axis=0) - fresh)[None] - known
    collateral, follows = _collateral(held.values[:1], values - move, terms)
    # Collateral that follows the value shares its error, and leaves only that of the move.
    net, errors = values - collateral, jnp.where(follows, 0, later)
    errors_of_own = jnp.where(follows, missed, later)
    certain = (collateral == 0) & (pick(held.least, end.step) >= 0)

    def side(sign: int, margin: Stress | None) -> tuple[Array, Array, Array]:
        """Unbiased estimates of one side's exposure, the proxy's, and what the flows add."""
        rough = exact = true = jnp.zeros_like(net)
        if margin is not None and fresh is not None:
            rough, exact = margin.rough.clip(0), margin.value.clip(0)[None]
            true = jnp.where(exact > 0, (margin.outcome - sign * fresh)[None], 0)

        def owed(margin: Array) -> Bool[Array, "rows n"]:
            unsure = sign * net > margin if sign > 0 else sign * net >= margin
            return running & jnp.where(certain & (margin == 0), sign > 0, unsure)

        chosen, guess, better = owed(rough), sign * errors - rough, sign * errors_of_own - true
        usual = chosen * (sign * net + guess)
        estimates = usual + own * (owed(exact) * (sign * net + better) - usual)
        for control, paths in ((begun, chosen & ~follows), (hedged, chosen & follows)):
            estimates -= sign * paths.mean(axis=1, keepdims=True, dtype=net.dtype) * control
        added = chosen * (sign * errors + own * (better - guess))
        return sign * estimates, running * (sign * net - rough).clip(0), added

    received, posted = margins or (None, None)
    (positive, exposures, added), (negative, *_) = side(1, received), side(-1, posted)
    unmargined = (side(1, None)[0], side(-1, None)[0]) if margins else (positive, negative)
    cells = jax.nn.one_hot(jnp.floor(CELLS * shares).astype(int), CELLS, dtype=net.dtype)
    figures = {
        "expected_positive": positive[:dates].mean(axis=1),
        "expected_negative": negative[:dates].mean(axis=1),
        "value": jnp.mean(held.values[0] + held.residuals.sum(axis=0)),
        "in_cells": matmul(jnp.stack([positive, negative])[:, dates:], cells) * CELLS / len(cells),
        "funded": jnp.stack(unmargined)[:, dates:].mean(axis=2),
    }
    if hazards is not None:
        lengths = jnp.diff(clock.dates, prepend=0)[:, None]
        spent = sum_before(hazards * lengths, end) + end.share * pick(hazards * lengths, end.step)
        figures["at_default"] = (pick(hazards, end.step) * jnp.exp(-spent) * positive)[dates:].mean(
            1
        )
    weights = real_world_ratio(held, jax.tree.map(lambda x: x[:dates], end))
    return figures, Spread(exposures[:dates], added[:dates], weights)


def _moves(held: Holding, start: Moment, end: Moment, begun: Array) -> tuple[Array, Array]:
    """Over each window, the martingale's move, and its share of the residuals known by the end."""
    residuals = jax.lax.stop_gradient(held.residuals)
    hedged = sum_before(held.increments, end) - sum_before(held.increments, start)
    known = sum_before(residuals, end) - sum_before(residuals, start)
    known -= (start.step < end.step) * start.share * pick(residuals, start.step)
    return hedged + begun - move_in_step(held, start), known


def _collateral(
    today: Float[Array, "1 n"], earlier: Float[Array, "rows n"], terms: Agreement
) -> tuple[Float[Array, "rows n"], Bool[Array, "rows n"]]:
    """The collateral that is held, and whether it follows the `earlier` value."""

    def required(value: Array) -> Array:
        return value - value.clip(-terms.ours, terms.theirs)

    def call(balance: Array, wanted: Array) -> Array:
        least: Any = terms.minimum_transfer
        return jnp.where(abs(wanted - balance) >= least, wanted, balance)

    wanted = held = required(earlier)
    if terms.minimum_transfer is not None:
        first = call(jnp.zeros_like(today[0]), required(today[0]))
        at_dates = wanted[: len(wanted) // 2]
        _, before = jax.lax.scan(lambda balance, x: (call(balance, x), balance), first, at_dates)
        held = call(jnp.concatenate([before, before]), wanted)
    return held, (held == wanted) & ((wanted != 0) | (terms.theirs + terms.ours == 0))
