"""What a counterparty owes at each date, netted over contracts and less collateral."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._internal._arrays import on_device
from .._internal._checks import FitWarning, poison, require, require_level, warn_if
from .._internal._steps import step, without_derivatives
from .._internal._tracing import as_pytree
from ..core._proxy import Fit
from ..core._tail import warn_of_low_level
from ..proxies._standard import reciprocal
from ..sampling._drivers import Drivers
from ._backward import check_settings
from ._blocks import as_count, valued
from ._book import Part, book_of
from ._collateral import Agreement, Clock, Spread, measure_block
from ._contract import Contract, checked_times
from ._gradients import with_derivatives
from ._measuring import block_of, estimate_of, in_rounds, over_blocks
from ._netting import NettingSet, Sizes, learn_parts
from ._profile import Periods, Profile
from ._scenario import Scenario, with_amount
from ._stress import exceedances, warn_of_exceedances
from ._tail import Measure, checked_measure
from ._windows import Block

_SIDES = "margin_received", "margin_posted"
_NEAR = 0.2  # of the tail's mass: the paths this near a quantile correct and differentiate it
_HALVINGS = 32


class _Plan(NamedTuple):
    netted: NettingSet
    clock: Clock
    terms: Agreement
    level: float
    hazard: Scenario | None


def exposure(
    fit: Fit | None = None,
    *,
    level: float = 0.95,
    threshold: float | tuple[float, float] | None = None,
    margin_period: float = 0.0,
    minimum_transfer: float = 0.0,
    initial_margin: float | None = None,
    times: ArrayLike | None = None,
    hazard: Callable[..., Any] | None = None,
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

    `jax.grad` reaches the contracts' parameters, with each path's signs and exercise held fixed.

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
    check_settings(fit, paths, training, drivers)
    require_level(level)
    warn_of_low_level(level, FitWarning)
    numbers, margin = _agreement(threshold, minimum_transfer, margin_period, initial_margin)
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
        book = book_of(contracts, positions, exercisable, delivers)
        first = book.parts[0].scenario
        if book.times is None and (margin_period or asked or hazard):
            raise ValueError(
                "margin_period, times and hazard need the Contract's times. Pass times= to it."
            )
        terms = Agreement._make((*on_device(numbers, first.dtype), margin))
        clock, reported = _clock(book.times, asked, margin_period, first)
        rates = hazard and with_amount(book.paths, as_pytree(hazard), first.shape, first.dtype)
        with without_derivatives((key, book.parts, rates)) as (key, parts, fixed_rates):
            sizes = Sizes(fit, paths, training, drivers, for_tails=bool(initial_margin))
            use = None if hazard else Partial(_first_block, clock, terms)
            netted = learn_parts(key, parts, sizes, real_world, use)
            plan = _Plan(netted, clock, terms, level, fixed_rates)
            watched = None if paths or initial_margin else lambda found: found["expected_positive"]
            found, rounds = in_rounds(lambda turn: _round(plan, turn), netted, watched)
        count = as_count(rounds) * netted.origin.blocks * netted.origin.size
        if margin is not None:
            for name in _SIDES:
                warn_of_exceedances(found[name]["counts"], count, margin, f"`{name}`")
        found = with_derivatives(found, _round, (book.parts, rates), plan, rounds)
        return Profile(
            **_summary(found),
            blocks=found["expected_positive"],
            level=level,
            paths=count,
            training=max(learned.training for learned in netted.fits),
            times=reported,
        )

    return profile


def _round(
    plan: _Plan, turn: Any, live: tuple[list[Part], Scenario | None] | None = None
) -> dict[str, Any]:
    """Each figure's estimates from the blocks of one round."""
    if live is not None and plan.terms.minimum_transfer is not None:
        raise TypeError(
            "With a minimum transfer the collateral jumps, so the exposure has no derivative along"
            " fixed paths. Take the difference of two runs with one key."
        )
    parts, hazard = live or (None, plan.hazard)

    def measure(block: Block) -> Any:
        rates = None
        if hazard is not None:
            rates, valid = _hazards(hazard, block.z)
            require(valued(valid), "hazard must give rates that are finite and not negative.")
        return measure_block(block, plan.clock, plan.terms, rates)

    figures, spread = over_blocks(plan.netted, turn, parts, measure)
    return figures | {"quantile": _quantile(spread, plan.level)}


def _first_block(clock: Clock, terms: Agreement, netted: NettingSet) -> Any:
    return measure_block(block_of(netted, np.int32(0), None, np.int32(0)), clock, terms, None)


@step
def _hazards(hazard: Scenario, z: Float[Array, "n drivers"]) -> tuple[Array, Array]:
    """The rate over each step. Today has no state, so the first date's central one stands in."""
    rates = hazard.amounts(jnp.concatenate([jnp.zeros_like(z[:1]), z]))
    rates = jnp.concatenate([jnp.full_like(rates[:1, 1:], rates[0, 0]), rates[:-1, 1:]])
    valid = jnp.all((rates >= 0) & (rates < jnp.inf))
    return poison(valid, rates), valid


@step
def _quantile(spread: Spread, level: float) -> Float[Array, "blocks dates"]:
    """The quantile of all the paths, moved for each block by its own tail and its own errors."""
    band = _NEAR * min(level, 1 - level)
    tails = 1 - jnp.array([level - band, level, level + band], spread.exposures.dtype)

    def at_date(date: Array) -> Float[Array, " blocks"]:
        x, errors, weights = (y[:, date] if y.ndim > 1 else y[:, None] for y in spread)

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            enough = jnp.mean(weights[None] * (x[None] > middle[:, None, None]), (1, 2)) <= tails
            return jnp.where(enough, ends[0], middle), jnp.where(enough, middle, ends[1])

        start = jnp.zeros_like(tails), jnp.full_like(tails, x.max())
        below, above = jax.lax.fori_loop(0, _HALVINGS, halve, start)
        low, quantile, high = jnp.where(below > 0, above, 0)
        beyond = jnp.mean(weights * (x > quantile), axis=1)
        near = weights * ((x >= low) & (x <= high) & (quantile > 0))
        correction = jnp.mean(near * errors, axis=1) * reciprocal(near.mean())
        return quantile + correction + (beyond - beyond.mean()) * (high - low) / (2 * band)

    return jax.lax.map(at_date, jnp.arange(spread.exposures.shape[1])).T


@step
def _summary(blocks: dict[str, Any]) -> dict[str, Any]:
    """The fields of a `Profile` that come from the blocks."""
    names, dates = ("expected_positive", "quantile", "expected_negative"), len(blocks["quantile"].T)
    found = {name: estimate_of(blocks[name]) for name in (*names, "value")}
    fields: dict[str, Any] = {}
    posted = None
    if _SIDES[0] in blocks:
        sides = [(blocks[name]["mean"], blocks[name]["allowance"]) for name in _SIDES]
        for name, side in zip(_SIDES, sides, strict=True):
            found[name] = estimate_of(*(jnp.pad(x[:, 1:dates], ((0, 0), (0, 1))) for x in side))
        found["margin_today"] = estimate_of(*jnp.array(sides)[..., 0].transpose(1, 2, 0))
        fields["exceedances"] = {name: exceedances(blocks[name]["counts"]) for name in _SIDES}
        posted = jnp.stack(sides[1])[..., dates:]
    fields |= {name: x.value for name, x in found.items()}
    fields |= {name: fields[name].clip(0) for name in names[:2]}
    fields[names[2]] = fields[names[2]].clip(None, 0)
    fields["standard_errors"] = {name: x.standard_error for name, x in found.items()}
    periods = Periods(blocks["in_cells"], blocks["funded"], posted, blocks.get("at_default"))
    return fields | {"_periods": periods}


def _agreement(
    threshold: Any, minimum_transfer: float, margin_period: float, initial_margin: float | None
) -> tuple[tuple[float | None, ...], Measure | None]:
    """The fields of an `Agreement`, checked."""
    require(0 <= margin_period < np.inf, "margin_period must be a number of years, 0 or more.")
    require(0 <= minimum_transfer < np.inf, "minimum_transfer must be a number, 0 or more.")
    measure = None if initial_margin is None else checked_measure(initial_margin, "initial_margin")
    require(margin_period or not measure, "Initial margin needs a margin_period, such as 10 / 250.")
    require(
        threshold is not None or not (minimum_transfer or (margin_period and not measure)),
        "A margin period or a minimum transfer needs collateral. Pass threshold=0 or more.",
    )
    pair = np.asarray(np.inf if threshold is None else threshold, float)
    require(
        pair.shape in ((), (2,)) and np.all(pair >= 0),
        f"threshold must be one number or a pair, and not negative; got {threshold}.",
    )
    theirs, ours = np.broadcast_to(pair, 2).tolist()
    return (theirs, ours, float(minimum_transfer) or None, float(margin_period) or None), measure


def _clock(
    dates: tuple[float, ...] | None, asked: tuple[float, ...] | None, period: float, like: Scenario
) -> tuple[Clock, tuple[float, ...] | None]:
    """The clock, and the times of the results. Dates without times count as a year apart."""
    years = dates or tuple(range(1, like.dates + 1))
    warn_if(
        period > years[-1] or period >= 1,
        f"The margin period of {period:g} years is longer than the contract, or is a year or more."
        " Write ten days as 10 / 250.",
    )
    if asked is not None:
        require(
            asked[-1] <= years[-1] * (1 + 1e-6), f"times must end by the last date, {years[-1]}."
        )
        # A time that differs from a date by rounding means that date.
        asked = tuple(next((x for x in years if abs(x - t) <= 1e-6 * x), t) for t in asked)
        asked += years[-1:] * (asked[-1] < years[-1])
    arrays = [x and on_device(np.array(x, like.dtype)) for x in (years, asked)]
    return Clock._make(arrays), asked or dates
