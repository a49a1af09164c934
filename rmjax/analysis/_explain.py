"""Which risk factors make the capital: each one alone, and its share of the whole."""

import dataclasses
import math

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._internal._arrays import Record, on_device, power_of_two, take_rows
from .._internal._checks import require, require_count
from .._internal._keys import fold_in, standard_key
from .._internal._steps import require_values
from .._internal._warnings import held_warnings
from ..core._estimator import estimating
from ..core._measures import Estimate
from ..core._numpy_models import resumable
from ..core._problem import Problem, driver_dtype, outer_size, require_problem
from ..core._risk import HALVES, Plan, Printout, Risk, ShowsFigures, counted, with_error
from ..estimators.engine._plan import TILE_PATHS, default_budget, plan_for_calls, with_replicates
from ..estimators.engine._replicate import Replicates, choose_replicates, simulate_halves
from ..estimators.engine._report import corrected_risk
from ..estimators.engine._rounds import first_guide
from ..estimators.methods._value import value_of
from ..sampling._evaluate import states_of
from ..sampling._pool import Batch, Value
from ._factors import FactorDrivers, factor_masks
from ._ruin import MOST_RUINS, SIDES, Ruin, likeliest_ruins

_BUDGETS = 2  # the default budget, as a multiple of the estimate's own
_LEAST_CALLS, _LEAST_REPLICATES = 512, 6  # for one set of factors: on own paths, and on shared ones
_FULL_POOLS, _LEAST_POOL = 8, 2**14  # with more sets of factors than the first, the pools shrink
_STALE, _STALE_SHARE = 6, 0.01  # VaRs may differ by these standard errors and share of the capital
_SHOWN_DRIVERS = 8


class Explanation(ShowsFigures):
    """The result of `rmjax.explain`. Each figure is a `value` with its `standard_error`.

    Attributes:
        base, base_state: the value and the state with all the outer drivers at 0.
        total: the VaR less the base.
        standalone: by factor, the VaR with only that factor moving, less the base.
        shares: by factor, its Shapley share of the total. They add up to it.
        diversification: the sum of the standalone figures, less the total.
        base_less_today: what the total lacks of the solvency capital, if the risk has one.
        solvency_capital: their sum.
        ruins: the likeliest scenario at the VaR in each separate part of the tail, likeliest first.
            Each has `drivers`, their `standard_errors`, a `state` and a relative `density`.
        factors: by factor, its flat outer drivers.
    """

    base: Estimate
    base_state: PyTree
    total: Estimate
    standalone: dict[str, Estimate]
    shares: dict[str, Estimate]
    diversification: Estimate
    base_less_today: Estimate | None
    solvency_capital: Estimate | None
    ruins: tuple[Ruin, ...]
    factors: dict[str, tuple[int, ...]]
    level: float = eqx.field(static=True)
    evaluations: int = eqx.field(static=True)

    @property
    def ruin_drivers(self) -> Float[Array, "*outer"]:
        """The outer drivers of the likeliest scenario whose value is the VaR."""
        return self.ruins[0].drivers

    @property
    def ruin_state(self) -> PyTree:
        """The state of that scenario."""
        return self.ruins[0].state

    def _figures(self) -> Printout:
        rows = [["Factor", "Standalone", "Share"]]
        for name, share in self.shares.items():
            rows.append([name, with_error(*self.standalone[name]), with_error(*share)])
        saved, error = self.diversification
        rows += [["Diversification", with_error(-saved, error), ""]]
        rows += [["Value at risk less base", *[with_error(*self.total)] * 2]]
        if self.base_less_today and self.solvency_capital:
            rows += [["Base less today's value", "", with_error(*self.base_less_today)]]
            rows += [["Solvency capital", "", with_error(*self.solvency_capital)]]
        notes = [f"The base, with all drivers at 0, is {with_error(*self.base)}."]
        owners = {int(i): name for name, drivers in self.factors.items() for i in drivers}
        for number, ruin in enumerate(self.ruins):
            z = np.ravel(ruin.drivers)
            shown = np.sort(np.argsort(-np.abs(z))[:_SHOWN_DRIVERS])
            moves = ", ".join(f"z[{i}] = {z[i]:z.2f} ({owners[i]})" for i in shown)
            other = f"Another, {ruin.density:.2g} times as likely,"
            notes.append(f"{other if number else 'The likeliest ruin'} has {moves}.")
        title = f"VaR at {100 * self.level:.10g}% less the base, from {counted(self.evaluations)}"
        return Printout(f"{title} evaluations, ± one standard error", rows, notes)


class _Held(Record):
    """A value with the drivers that are not `moving` held at 0."""

    value: Value
    moving: Float[Array, " outer"]

    def __call__(self, z: Float[Array, " outer"]) -> Float[Array, ""]:
        return self.value(z * self.moving)

    def on_columns(self, z: Float[Array, "outer n"]) -> Float[Array, " n"]:
        return getattr(self.value, "on_columns", jax.vmap(self.value, 1))(z * self.moving[:, None])


@estimating
@resumable
def explain(
    key: PRNGKeyArray,
    problem: Problem,
    risk: Risk,
    *,
    factors: FactorDrivers | None = None,
    budget: int | None = None,
) -> Explanation:
    """Each risk factor's standalone capital and share of the VaR, and the likeliest ruin scenario.

    For every set of factors, the VaR is measured with the other factors' drivers held at 0. That
    uses the risk's proxy, corrected by fresh paths as in `rmjax.verify`. A factor's Shapley share
    is what it adds to the VaR, on average over all the orders in which the factors can be added.

    It needs normal outer drivers. It also needs Python, since the number of ruins is not fixed.

    Args:
        risk: an estimate of this problem's risk, with a proxy. It gives the level.
        factors: by name, the indices of its outer drivers when they are flattened, or a mask of
            their shape. Drivers that are left out form the factor `"other"`. By default each
            driver, or each column of drivers, is a factor. There can be ten, and each one doubles
            the number of sets.
        budget: the most evaluations. By default about twice those of the estimate.
    """
    key, problem = standard_key(key), require_problem(problem)
    masks, value = factor_masks(problem, factors), value_of(risk, problem)
    require_values("explain", key, problem, risk.mean)
    sets = np.arange(2 ** len(masks))[:, None] >> np.arange(len(masks)) & 1
    plan, dtype = _plan_for_sets(problem, risk, len(sets), budget), driver_dtype(problem)
    guide = first_guide(problem, plan, value)

    def measured(number: int) -> tuple[Estimate, Batch]:
        """The VaR of one set of factors. That of the empty set is its mean, which is closer."""
        own, moving = fold_in(key, number), (sets[number] @ [*masks.values()]).astype(dtype)
        held = guide._replace(value=_Held(value, on_device(moving)))  # type: ignore[arg-type]
        batches, pools = choose_replicates(own, problem, plan, held)
        batches = batches._replace(z=on_device(np.asarray(batches.z) * moving))
        rows = Replicates(batches, pools, *simulate_halves(own, problem, plan, guide, batches))
        with held_warnings():  # they would concern the ES, which is not used
            found = corrected_risk(problem, plan, rows, {}, may_hide=on_device(np.False_))
        return _figure(found, "value_at_risk" if number else "mean"), batches

    whole, batches = measured(len(sets) - 1)
    found = [measured(number)[0] for number in range(len(sets) - 1)]
    var = whole if risk.standard_errors is None else _checked_var(risk, whole, found[0].value)
    ruins, runs = likeliest_ruins(fold_in(key, len(sets)), problem, plan, guide, batches, var)
    today = Estimate(risk.today or 0, (risk.standard_errors or {}).get("today", 0))
    values, errors = np.array([*found, var, today], float).T

    def combined(weights: Float[np.ndarray, " sets+1"]) -> Estimate:
        """The sets and today's value have paths of their own, so their errors are independent."""
        return Estimate(*on_device((weights @ values, np.linalg.norm(weights * errors)), dtype))

    is_set, is_today = np.eye(len(values))[:-1], np.eye(len(values))[-1]
    alone, total = is_set[2 ** np.arange(len(masks))] - is_set[0], is_set[-1] - is_set[0]
    return Explanation(
        base=combined(is_set[0]),
        base_state=take_rows(states_of(problem, np.zeros((1, outer_size(problem)), dtype)), 0),
        total=combined(total),
        standalone=dict(zip(masks, map(combined, alone), strict=True)),
        shares=dict(zip(masks, map(combined, _shapley_weights(sets) @ is_set), strict=True)),
        diversification=combined(alone.sum(0) - total),
        base_less_today=None if risk.today is None else combined(is_set[0] - is_today),
        solvency_capital=None if risk.today is None else combined(is_set[-1] - is_today),
        ruins=ruins,
        factors={name: tuple(np.flatnonzero(x).tolist()) for name, x in masks.items()},
        level=risk.level,
        evaluations=(len(sets) + runs) * plan.checking * problem.cost,
    )


def _plan_for_sets(problem: Problem, risk: Risk, sets: int, budget: int | None) -> Plan:
    """One set's replicates. They keep the estimate's method if they can, and so its programs."""
    runs, own, levels = (sets + len(SIDES) * MOST_RUINS) * problem.cost, risk.plan, (risk.level,)
    least = _LEAST_CALLS
    if own is not None and own.group > 1:
        least = _LEAST_REPLICATES * HALVES * own.batch * TILE_PATHS
    if budget is None:
        usual = default_budget(problem) if own is None else risk.evaluations
        calls = max(_BUDGETS * usual // runs, least)
    else:
        calls = require_count(budget, "budget", _LEAST_CALLS * runs) // runs
    if own is None or calls < least:
        own = plan_for_calls(problem, calls, levels, learns=False)
    smaller = max(power_of_two(own.pool * _FULL_POOLS / sets), _LEAST_POOL, 4 * own.batch)
    plan = dataclasses.replace(own, levels=levels, pool=min(own.pool, smaller))
    return with_replicates(problem, plan, calls, 0)


def _figure(risk: Risk, name: str) -> Estimate:
    return Estimate(float(getattr(risk, name)), float((risk.standard_errors or {})[name]))


def _checked_var(risk: Risk, fresh: Estimate, base: float) -> Estimate:
    """The risk's own VaR, which the shares add up to, unless fresh paths contradict it."""
    own = _figure(risk, "value_at_risk")
    error = math.hypot(own.standard_error, fresh.standard_error)
    require(
        abs(own.value - fresh.value) <= _STALE * error + _STALE_SHARE * abs(fresh.value - base),
        f"The risk has a VaR of {with_error(*own)}, but fresh paths give {with_error(*fresh)}. It"
        " seems to be that of another problem, so estimate this one first.",
    )
    return own


def _shapley_weights(sets: Float[np.ndarray, "sets factors"]) -> Float[np.ndarray, "factors sets"]:
    """A factor's share is the sum of the sets' values with these weights."""
    count = sets.shape[1]
    others = sets.sum(1, keepdims=True) - sets
    orders = np.array([count * math.comb(count - 1, size) for size in range(count)])
    return ((2 * sets - 1) / orders[others]).T
