"""The capital that each future period will need, and the risk margin that pays for it."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from .._internal._arrays import Record, as_count, on_device, take_rows
from .._internal._checks import Judged, poison, require, warn_if, with_verdicts
from .._internal._steps import step
from ..core._measures import Estimate
from ..core._risk import Printout, ShowsFigures, by_date, counted
from ..sampling._drivers import Drivers
from ._backward import DISTANT_REAL_WORLD, FittedSet, Growth, learn_and_measure
from ._contract import Contract, NettingSet, read_netting_set
from ._martingale import FittedStep, fresh_drivers, value_and_law
from ._netting import FreshBlock, Holding, Windows, on_fresh_blocks, real_world_ratio, windows
from ._profile import Rates, accrued, integral, years_of
from ._simulation import Count, PathSettings, block_mean, running_sum
from ._tail import (
    MeanTail,
    TailRequest,
    WindowLaw,
    checked_request,
    line_tail,
    mean_tail,
    poor_coverage,
)
from ._traced import Date, TracedContract

_EFFORT = 16  # a single state can afford this many times a path's lines


class ConditionalTail(Record):
    """`tail(date, state)` is the VaR or the ES of the loss over the period after that date.

    The arguments are those of the contract's `amount`. `jax.vmap` batches them, and `jax.grad`
    gives the derivative to the state. The result is discounted to today, and is 0 at the last date.
    It is the martingale's tail, without the correction that `FutureCapital.expected` has. Trust it
    only on states like those that the contract's paths reach at that date.
    """

    _contract: TracedContract
    _steps: FittedStep
    _size: Float[Array, ""]
    _lengths: Float[Array, " dates"]  # of the periods, as shares of their steps
    _shift: Float[Array, " drivers"] | None
    _request: TailRequest = eqx.field(static=True)

    def __call__(self, date: Int[ArrayLike, ""], state: PyTree) -> Float[Array, ""]:
        date, valid = self._contract.checked_date(date)
        return poison(valid, _tail_at(self, date, jax.tree.map(jnp.asarray, state)))


class FutureCapital(ShowsFigures, Judged, Record):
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
        verdicts: as in a `Profile`.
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
    verdicts: dict[str, Bool[Array, ""]] = eqx.field(default_factory=dict)

    def risk_margin(self, rate: Rates, *, times: ArrayLike | None = None) -> Estimate:
        """The cost of holding the capital: `rate * sum over periods of length * expected`.

        Args:
            rate: the yearly cost of capital: one number, or one for each period.
            times: of the dates in years, if the contract has none.
        """
        years = years_of(self.times, times, len(self.expected))
        return integral(self.blocks, accrued(rate, "rate", years), self._allowance)

    def scaled_by_run_off(self) -> Float[Array, " dates"]:
        """The usual short cut for `expected`: today's capital, scaled as `liability` runs off."""
        valid = require(
            abs(self.liability[0]) > 10 * self.standard_errors["liability"][0],
            "The liability is worth about 0 today, so its run-off cannot scale the capital.",
        )
        return poison(valid, self.expected[0] * self.liability / self.liability[0])

    def _concern(self, name: str) -> str:
        if name == "distant_real_world":
            return DISTANT_REAL_WORLD
        return poor_coverage("the capital", self.exceedances, self.level)

    def _figures(self) -> Printout:
        capital = f"Expected capital at {100 * self.level:.10g}%"
        rows = by_date(self, {"expected": capital, "liability": "Liability"}, self.times)
        title = f"Future capital from {counted(self.paths)} paths, ± one standard error"
        doubts = self.concerns() if self.verdicts and np.ndim(self.expected) == 1 else []
        return Printout(title, rows, ["Each row is for the period that ends at its date.", *doubts])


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
    settings = PathSettings(None, paths, training, drivers, for_tails=True).checked()
    request = checked_request(level, "level", shortfall)
    require(period is None or 0 < period < np.inf, "period must be a positive number of years.")

    def capital(
        key: PRNGKeyArray,
        contracts: Contract | Sequence[Contract],
        *,
        positions: ArrayLike = 1.0,
        exercisable: bool | Sequence[bool] = False,
        delivers: Contract | Sequence[Contract | None] | None = None,
    ) -> FutureCapital:
        netted = read_netting_set(contracts, positions, exercisable, delivers)
        require(
            netted.times is not None or not period,
            "period needs the dates' times. Pass times= to the Contract.",
        )
        dates, starts = netted.years, np.append(0, netted.years[:-1])
        warn_if(
            period and period > max(1, 1.001 * np.max(dates - starts)),
            f"The period of {period} years is over a year, and spans several dates. Write ten days"
            " as 10 / 250.",
        )
        ends = dates if period is None else starts + period
        one_round = Partial(_round, on_device((dates, starts, ends), netted.dtype), request)
        growth = Growth(lambda blocks: blocks.capital.mean)
        measured = learn_and_measure(key, netted, settings, one_round, growth, real_world)
        blocks, _, fitted, count, distant = measured
        tail, fit = None, fitted.fits[0]
        if len(fitted.fits) == 1:
            lengths = (ends.clip(None, dates[-1]) - starts) / (dates - starts).clip(1e-9)
            terms = fitted.netted.positions[0].size, on_device(lengths, netted.dtype), fitted.shift
            tail = ConditionalTail(fit.contract, fit.steps, *terms, request)
        fields, poor = _summary(blocks, request.level, as_count(count))
        found = FutureCapital(
            **fields, tail=tail, level=level, paths=count, training=fit.training, times=netted.times
        )
        return with_verdicts(found, coverage=poor, distant_real_world=distant)

    return capital


class _BlockCapital(NamedTuple):
    capital: MeanTail
    liability: Float[Array, "blocks dates"]


def _round(
    times: tuple[Array, Array, Array],
    request: TailRequest,
    fitted: FittedSet,
    turn: Count,
    live: NettingSet | None,
) -> tuple[_BlockCapital, None]:
    def measure(block: FreshBlock) -> _BlockCapital:
        periods, liability = _periods(block.key, block.held, *times)
        return _BlockCapital(mean_tail(block, periods, request, 1, 0, floored=False), liability)

    return on_fresh_blocks(measure, fitted, turn, live), None


@step
def _periods(
    key: PRNGKeyArray, held: Holding, dates: Array, starts: Array, ends: Array
) -> tuple[Windows, Float[Array, " dates"]]:
    """The periods as windows, and the mean value at their starts."""
    rows = (jnp.broadcast_to(x[:, None], held.values.shape) for x in (starts, ends))
    periods = windows(jax.random.fold_in(key, 1), held.z, dates, *rows)
    flows = held.values + running_sum(held.residuals, reverse=True)
    return periods, jnp.mean(real_world_ratio(held, periods.start) * flows, axis=1)


@functools.partial(step, work="brief")
def _summary(blocks: _BlockCapital, level: float, paths: Array) -> tuple[PyTree, Bool[Array, ""]]:
    """The figures of a `FutureCapital`, and whether its exceedances fail their test."""
    mean, allowance, exceedances = blocks.capital
    found = {"expected": block_mean(mean, allowance), "liability": block_mean(blocks.liability)}
    fields: PyTree = {name: x.value for name, x in found.items()}
    fields["standard_errors"] = {name: x.standard_error for name, x in found.items()}
    fields |= {"exceedances": exceedances.rates(), "blocks": mean, "_allowance": allowance}
    return fields, exceedances.fail(level, paths)


@step
def _tail_at(tail: ConditionalTail, date: Date, state: PyTree) -> Float[Array, ""]:
    contract, last = tail._contract, tail._contract.dates - 1
    fitted, length = take_rows((tail._steps, tail._lengths[:, None]), jnp.minimum(date + 1, last))
    _, law = value_and_law(fitted, jax.tree.map(lambda x: x[..., None], contract.at(date, state)))
    # Normal drivers look alike from every direction, so the axes' turning changes nothing.
    law = law._replace(axes=jax.lax.stop_gradient(law.axes))
    shift = jnp.zeros(contract.drivers, contract.dtype) if tail._shift is None else tail._shift
    centre = length[None] * fresh_drivers(fitted.fresh, shift[:, None])
    window = WindowLaw([law], 0 * length, centre, length**0.5, length, tail._size[None])
    return (date < last) * line_tail(jax.random.key(0), window, tail._request, _EFFORT).value[0]
