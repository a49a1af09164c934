"""The capital that each future period will need, and the risk margin that pays for it."""

import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from .._internal._arrays import Record, matmul, on_device, safe_sqrt, take_rows
from .._internal._checks import poison, require, warn_if
from .._internal._steps import step
from ..core._measures import Estimate
from ..core._risk import Printout, ShowsFigures, by_date, counted
from ..proxies._standard import reciprocal
from ..sampling._drivers import Drivers
from ._backward import FittedSet, Growth, learn_and_measure
from ._contract import Contract, NettingSet, read_netting_set, require_resolved
from ._martingale import FittedStep, candidates, functions
from ._netting import (
    Clock,
    FreshBlock,
    Holding,
    Windows,
    moments,
    on_fresh_blocks,
    real_world_ratio,
)
from ._probes import Plan, probe
from ._profile import Rates, accrued, integral, years_of
from ._simulation import Count, PathSettings, block_mean, running_sum, simulate
from ._tail import (
    BlockTail,
    MeanTail,
    TailRequest,
    at_probes,
    block_tail,
    checked_request,
    mean_tail,
    planned,
    probed_tail,
)
from ._timing import most_dates, timing
from ._traced import ContractPaths, Date, TracedContract

_USUAL_STATES = 0.95  # the quantile of the states up to which the mean capital needs a good fit
_MOST_ROUNDS = 8  # the first is light, and is enough for most contracts
_NEIGHBOURS = 32  # probes near a state, for each number in it, through which a plane is fitted
_NEAR = 12  # and at least one in so many of all the probes, for a steady slope
_RIDGE = 1e-4  # of a feature's local variance, since the features may be collinear


class ConditionalTail(Record):
    """`tail(date, state)` is the VaR or the ES of the loss over the period after that date.

    The arguments are those of the contract's `amount`. `jax.vmap` batches them, and `jax.grad`
    gives the derivative to the state. The result is discounted to today, and is 0 at the last date.
    It is a local regression of the tails that were simulated in nearby states. Trust it only on
    states like those that the contract's paths reach at that date.
    """

    _contract: TracedContract
    _steps: FittedStep
    _probed: Float[Array, "blocks dates probes candidates+1"]  # their states, and their tails

    def __call__(self, date: Int[ArrayLike, ""], state: PyTree) -> Float[Array, ""]:
        date, valid = self._contract.checked_date(date)
        return poison(valid, _tail_at(self, date, jax.tree.map(jnp.asarray, state)))


class FutureCapital(ShowsFigures, Record):
    """The capital for the period that ends at each date, discounted to today.

    Attributes:
        expected: the capital's mean over the states at the period's start.
        liability: the mean value, at the period's start, of the amounts that are still to come.
        standard_errors: of those two, by name.
        exceedances: how often independent losses exceeded the VaR: `"overall"`, and where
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
        return integral(self.blocks, accrued(rate, "rate", years), self._allowance)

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
    request = checked_request(level, "level", (1,), shortfall)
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
        span = 1 if period is None else most_dates(dates, period)
        times = on_device((dates, starts, ends, period and float(period)), netted.dtype)
        growth = Growth(lambda blocks: blocks[0].mean, most_rounds=_MOST_ROUNDS)
        one_round = Partial(_round, times, request, span, paths is None)
        needs = {"between_dates": period is not None}
        measured = learn_and_measure(key, netted, settings, one_round, growth, real_world, **needs)
        blocks, probed, fitted, count, _ = measured
        measured.require_reach(_USUAL_STATES)
        require_resolved(contracts, positions, fitted.fits)
        fit = fitted.fits[0]
        tail = None if probed is None else ConditionalTail(fit.contract, fit.steps, probed)
        sizes: PyTree = {"paths": count, "training": fit.training, "times": netted.times}
        return FutureCapital(**_summary(*blocks), **sizes, tail=tail, level=level)

    return capital


def _round(
    times: tuple[Array, Array, Array, Array | None],
    request: TailRequest,
    span: int,
    grows: bool,
    fitted: FittedSet,
    turn: Count,
    live: NettingSet | None,
) -> tuple[tuple[MeanTail, Float[Array, "blocks dates"]], Array | None]:
    """Each block's capital and liability, and the probes of a single contract."""
    dates, starts, ends, period = times
    plan = planned(request, fitted, len(dates), span, period is not None, grows)
    clock = Clock(dates) if period is None else timing(fitted, dates, period)[0]

    def measure(block: FreshBlock) -> tuple[BlockTail, Array, Array | None]:
        periods, liability = _periods(block.key, block.held, clock, starts, ends)
        found = probe(block, 0, periods, plan, Partial(probed_tail, request))
        tail = block_tail(block, periods, found, request, plan)
        if len(fitted.fits) > 1 or live is not None:
            return tail, liability, None
        paths = simulate(fitted.fits[0].contract, block.z)
        return tail, liability, _probed(paths, tail.values, plan)

    tails, liability, probed = on_fresh_blocks(measure, fitted, turn, live)
    return (mean_tail(tails, plan), liability), probed


@step
def _periods(
    key: PRNGKeyArray, held: Holding, clock: Clock, starts: Array, ends: Array
) -> tuple[Windows, Float[Array, " dates"]]:
    """The periods as windows, and the mean value at their starts."""
    rows = (jnp.broadcast_to(x[:, None], held.values.shape) for x in (starts, ends))
    periods = Windows(*(moments(key, held.z, clock, x) for x in rows))
    flows = held.values + running_sum(held.residuals, reverse=True)
    return periods, jnp.mean(real_world_ratio(held, periods.start) * flows, axis=1)


@step
def _probed(paths: ContractPaths, tails: Array, plan: Plan) -> Array:
    state, amount, _ = (jnp.moveaxis(at_probes(x, plan), 1, -1) for x in paths.starts())
    raw = jax.vmap(candidates)(state, amount).swapaxes(1, 2)
    return jnp.concatenate([raw, tails], axis=2)


@functools.partial(step, work="brief")
def _summary(capital: MeanTail, liability: Float[Array, "blocks dates"]) -> PyTree:
    """The figures of a `FutureCapital`."""
    mean, allowance = capital.mean[..., 0], capital.allowance[..., 0]
    found = {"expected": block_mean(mean, allowance), "liability": block_mean(liability)}
    fields: PyTree = {name: x.value for name, x in found.items()}
    fields["standard_errors"] = {name: x.standard_error for name, x in found.items()}
    return fields | {"exceedances": capital.exceedances(0), "blocks": mean, "_allowance": allowance}


@step
def _tail_at(tail: ConditionalTail, date: Date, state: PyTree) -> Float[Array, ""]:
    """A plane through the nearest probes, in the state's factors and the martingale's deviation."""
    contract, last = tail._contract, tail._contract.dates - 1
    period = jnp.minimum(date + 1, last)
    fitted, start = take_rows(tail._steps, period), contract.at(date, state)
    probed = jax.lax.collapse(tail._probed[:, period], 0, 2)
    raw = jnp.hstack([candidates(start.state[:, None], start.amount[None]), probed[:, :-1].T])
    terms = matmul(fitted.coefficients[1:], functions(fitted.basis, raw))
    size = safe_sqrt(jnp.sum(terms.clip(-fitted.caps[:, None], fitted.caps[:, None]) ** 2, axis=0))
    size *= reciprocal(jnp.maximum(size[1:].std(), size[1:].mean() / 10))
    places = jnp.vstack([matmul(fitted.basis.factors, raw * fitted.basis.gain[:, None]), size]).T
    gaps = places[1:] - places[:1]
    distances = jax.lax.stop_gradient(jnp.sum(gaps**2, axis=1))
    count = max(_NEIGHBOURS * min(contract.inputs + 1, gaps.shape[1]), len(gaps) // _NEAR)
    reach = -jax.lax.top_k(-distances, min(count, len(gaps)))[0][-1]
    weights = jax.nn.softmax(-distances * reciprocal(reach))
    centre, level = matmul(weights, gaps), matmul(weights, probed[:, -1])
    x = jax.lax.stop_gradient(gaps - centre[None])
    normal = matmul(x.T * weights[None], x)
    normal += (_RIDGE * jnp.trace(normal) + 1e-12) * jnp.eye(len(normal), dtype=x.dtype)
    slopes = jnp.linalg.solve(normal, matmul(weights * (probed[:, -1] - level), x))
    return (date < last) * (level - matmul(centre, slopes))
