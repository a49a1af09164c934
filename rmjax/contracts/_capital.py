"""The capital that each future period will need, and the risk margin that pays for it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from .._internal._arrays import Record, on_device
from .._internal._checks import poison, require, warn_if
from .._internal._steps import step, without_derivatives
from ..core._measures import Estimate
from ..core._risk import Printout, ShowsFigures, by_date, counted
from ..sampling._drivers import Drivers
from ._backward import check_settings
from ._blocks import as_count, running_sum
from ._book import Part, book_of
from ._contract import Contract
from ._gradients import with_derivatives
from ._measuring import estimate_of, in_rounds, over_blocks
from ._netting import Holding, NettingSet, Sizes, learn_parts
from ._profile import Rates, integral, years_of
from ._rule import checked_date
from ._scenario import Scenario, flat_state
from ._step import Rows, Step, fresh_drivers, law_of
from ._stress import exceedances, expected_tail, warn_of_exceedances
from ._tail import Measure, Outlook, checked_measure, tail_of
from ._windows import Block, Windows, place, real_world_ratio

_EFFORT = 16  # a single state can afford this many times a path's lines


class ConditionalTail(Record):
    """`tail(date, state)` is the VaR or the ES of the loss over the period after that date.

    The arguments are those of the contract's `amount`. `jax.vmap` batches them, and `jax.grad`
    gives the derivative to the state. The result is discounted to today, and is 0 at the last date.
    It is the martingale's tail, without the correction that `FutureCapital.expected` has. Trust it
    only on states like those that the contract's paths reach at that date.
    """

    _scenario: Scenario
    _steps: Step
    _position: Float[Array, ""]
    _lengths: Float[Array, " dates"]  # of the periods, as shares of their steps
    _shift: Float[Array, " drivers"] | None
    _measure: Measure = eqx.field(static=True)

    def __call__(self, date: Int[ArrayLike, ""], state: PyTree) -> Float[Array, ""]:
        date, valid = checked_date(date, self._scenario.dates)
        return poison(valid, _tail_at(self, date, jax.tree.map(jnp.asarray, state)))


class FutureCapital(ShowsFigures, Record):
    """The capital for the period that ends at each date, discounted to today.

    Attributes:
        expected: the capital's mean over the states at the period's start.
        liability: the mean value, at the period's start, of the amounts that are still to come.
        standard_errors: of those two, by name.
        exceedances: how often the losses of fresh paths exceeded the VaR: `"overall"`, and where
            the value was `"low"`, in the `"middle"` and `"high"`.
        tail: the capital as a function of a date and its state. It is None for a netting set whose
            contracts have no one state.
        blocks: independent estimates whose mean is `expected`.
        paths, training: how many paths measured these, and how many the proxies were fitted to.
        times: the contract's.
    """

    expected: Float[Array, " dates"]
    liability: Float[Array, " dates"]
    standard_errors: dict[str, Float[Array, " dates"]]
    exceedances: dict[str, Float[Array, ""]]
    tail: ConditionalTail | None = eqx.field(repr=False)
    blocks: Float[Array, "blocks dates"]
    level: float = eqx.field(static=True)
    paths: int
    training: int = eqx.field(static=True)
    times: tuple[float, ...] | None = eqx.field(static=True, repr=False)
    _allowance: Float[Array, "blocks dates"] = eqx.field(repr=False)

    def risk_margin(self, rate: Rates, *, times: ArrayLike | None = None) -> Estimate:
        """The cost of holding the capital: `rate * sum over periods of length * expected`.

        Args:
            rate: the yearly cost of capital: one number, or one for each period.
            times: of the dates in years, if the contract has none.
        """
        years = years_of(self.times, times, len(self.expected))
        return integral(self.blocks, rate, "rate", years, self._allowance)

    def scaled_by_run_off(self) -> Float[Array, " dates"]:
        """The usual short cut for `expected`: today's capital, scaled as `liability` runs off."""
        valid = require(
            abs(self.liability[0]) > 10 * self.standard_errors["liability"][0],
            "The liability is worth about 0 today, so its run-off cannot scale the capital.",
        )
        return poison(valid, self.expected[0] * self.liability / self.liability[0])

    def _figures(self) -> Printout:
        capital = f"Expected capital at {100 * self.level:.10g}%"
        rows = by_date(self, {"expected": capital, "liability": "Liability"}, self.times)
        title = f"Future capital from {counted(self.paths)} paths, ± one standard error"
        return Printout(title, rows, ["Each row is for the period that ends at its date."])


class _Plan(NamedTuple):
    netted: NettingSet
    times: Float[Array, " dates"]
    period: float | None
    measure: Measure


def future_capital(
    *,
    level: float = 0.995,
    shortfall: bool = False,
    period: float | None = None,
    real_world: ArrayLike | None = None,
    paths: int | None = None,
    training: int | None = None,
    drivers: Drivers | None = None,
) -> Callable[..., FutureCapital]:
    """The capital of every future period, given the state at its start. The amounts are losses.

    With `V` the value of the amounts after a date, the capital for the period up to date `t` is

        VaR(amount(t) + V(t) - V(t - 1) | state at t - 1).

    The first period starts today. The result is a function with the arguments of the one that
    `exposure` returns, and `jax.grad` reaches the contracts' parameters.

    Args:
        level: of the VaR.
        shortfall: take the expected shortfall beyond the VaR instead.
        period: in years, to measure the loss over so long from each period's start. With ten days
            this is the initial margin that the holder receives.
        real_world: the drivers' mean in the real world. The states and the period's loss then
            follow it, and the values still follow the pricing measure.
        paths, training, drivers: as in `exposure`.

    >>> import jax, jax.numpy as jnp, rmjax
    >>> claims = rmjax.Contract(jnp.cumsum, lambda date, x: (date == 3) * x, 4, times=[1, 2, 3, 4])
    >>> capital = rmjax.future_capital(paths=16_384, training=4_096)(jax.random.key(0), claims)
    >>> round(float(capital.risk_margin(rate=0.06).value), 2)  # 0.06 * 4 * 2.576
    0.62
    """
    check_settings(None, paths, training, drivers)
    measure = checked_measure(level, "level")._replace(shortfall=bool(shortfall))
    require(period is None or 0 < period < np.inf, "period must be a positive number of years.")

    def capital(
        key: PRNGKeyArray,
        contracts: Contract | Sequence[Contract],
        *,
        positions: ArrayLike = 1.0,
        exercisable: bool | Sequence[bool] = False,
        delivers: Contract | Sequence[Contract | None] | None = None,
    ) -> FutureCapital:
        book = book_of(contracts, positions, exercisable, delivers)
        first = book.parts[0].scenario
        require(
            book.times or not period, "period needs the dates' times. Pass times= to the Contract."
        )
        times = np.array(book.times or range(1, first.dates + 1), first.dtype)
        warn_if(
            period and period > max(1, 1.001 * np.diff(times, prepend=0).max()),
            f"The period of {period} years is over a year, and spans several dates. Write ten days"
            " as 10 / 250.",
        )
        with without_derivatives((key, book.parts)) as (key, parts):
            sizes = Sizes(None, paths, training, drivers, for_tails=True)
            netted = learn_parts(key, parts, sizes, real_world)
            plan = _Plan(netted, on_device(times), period and float(period), measure)
            watched = None if paths else lambda found: found["mean"]
            found, rounds = in_rounds(lambda turn: _round(plan, turn), netted, watched)
        count = as_count(rounds) * netted.origin.blocks * netted.origin.size
        warn_of_exceedances(found["counts"], count, measure, "the capital")
        found = with_derivatives(found, _round, book.parts, plan, rounds)
        tail, learned = None, netted.fits[0]
        if len(parts) == 1:
            steps = np.diff(times, prepend=0).clip(1e-9)
            left = times[-1] - times + steps
            lengths = on_device(
                (np.minimum(period, left) if period else steps) / steps, first.dtype
            )
            held = parts[0].position, lengths, netted.shift
            tail = ConditionalTail(learned.scenario, learned.steps, *held, measure)
        counts = {"paths": count, "training": learned.training, "times": book.times}
        return FutureCapital(**_summary(found), tail=tail, level=level, **counts)

    return capital


def _round(plan: _Plan, turn: Any, live: list[Part] | None = None) -> dict[str, Array]:
    def measure(block: Block) -> dict[str, Array]:
        windows, liability = _periods(block.key, block.held, plan.times, plan.period)
        found = expected_tail(block, windows, plan.measure, 1, 0, floored=False)
        return found | {"liability": liability}

    return over_blocks(plan.netted, turn, live, measure)


@step
def _periods(
    key: PRNGKeyArray, held: Holding, times: Array, period: float | None
) -> tuple[Windows, Float[Array, " dates"]]:
    """The periods as windows, and the mean value at their starts."""
    starts = jnp.append(0, times[:-1])
    ends = times if period is None else starts + period
    rows = (jnp.broadcast_to(x[:, None], held.values.shape) for x in (starts, ends))
    windows: Any = place(jax.random.fold_in(key, 1), held, times, *rows)
    flows = held.values + running_sum(held.residuals, reverse=True)
    return windows, jnp.mean(real_world_ratio(held, windows.start) * flows, axis=1)


@step
def _summary(blocks: dict[str, Array]) -> dict[str, Any]:
    found = {
        "expected": estimate_of(blocks["mean"], blocks["allowance"]),
        "liability": estimate_of(blocks["liability"]),
    }
    return {name: x.value for name, x in found.items()} | {
        "standard_errors": {name: x.standard_error for name, x in found.items()},
        "exceedances": exceedances(blocks["counts"]),
        "blocks": blocks["mean"],
        "_allowance": blocks["allowance"],
    }


@step
def _tail_at(tail: ConditionalTail, date: Array, state: PyTree) -> Float[Array, ""]:
    scenario, last = tail._scenario, tail._scenario.dates - 1
    now, length = jax.tree.map(
        lambda x: x[jnp.minimum(date + 1, last)], (tail._steps, tail._lengths)
    )
    row = flat_state(state, scenario.dtype), scenario.amount(date, state)
    rows = Rows(*(x[..., None] for x in (*row, scenario.slopes(date, state))))
    law = law_of(now, rows)[1]
    # Normal drivers look alike from every direction, so the axes' turning changes nothing.
    law = law._replace(axes=jax.lax.stop_gradient(law.axes))
    shift = jnp.zeros(scenario.drivers, scenario.dtype) if tail._shift is None else tail._shift
    centre, one = (
        length * fresh_drivers(now.frame.fresh, shift[:, None]),
        jnp.ones_like(row[1])[None],
    )
    outlook = Outlook([law], 0 * one, centre, length**0.5 * one, length * one, tail._position * one)
    return (date < last) * tail_of(jax.random.key(0), outlook, tail._measure, _EFFORT).value[0]
