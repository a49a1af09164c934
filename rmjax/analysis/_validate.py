"""Validating a risk's proxy against nested simulation in new scenarios."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._internal._arrays import as_count, on_device, power_of_two, resized, take_rows
from .._internal._checks import require, require_count, require_finite, with_verdicts
from .._internal._keys import fold_in, standard_key
from .._internal._steps import require_values, step
from .._internal._warnings import held_warnings
from ..core._estimator import estimating
from ..core._laws import Tilt
from ..core._measures import Estimate
from ..core._numpy_models import resumable
from ..core._problem import Problem, given_count, require_problem
from ..core._risk import HALVES, NON_FINITE_ADVICE, Plan, Risk
from ..estimators.engine._figures import SURE, mean_and_error
from ..estimators.engine._plan import (
    LEAST_REPLICATES,
    MOST_REPLICATES,
    USUAL_CALLS,
    default_budget,
    plan_for_calls,
    with_replicates,
)
from ..estimators.engine._replicate import Replicates, choose_replicates, replicate, simulate_halves
from ..estimators.engine._report import corrected_risk
from ..estimators.engine._rounds import Guide, first_guide, nets_for
from ..estimators.engine._simulate import REACH, Tile, simulate
from ..estimators.engine._value import Martingale
from ..estimators.methods._value import value_of
from ..sampling._pool import Batch, Value, exploring_around, search_tail, tails_of
from ._factors import MOST_FACTORS, FactorDrivers, factor_masks
from ._validation import Criterion, Points, Validation

Masks = Mapping[str, Bool[np.ndarray, " outer"]]

_STREAM = 2**29  # of the key, so that the scenarios are new even if it is the estimate's own
_GROWTH = 4  # of the calls from one attempt to the next, which halves the errors
_CHEAP_CAP, _DEAR_CAP = 24, 5  # the default budget in first attempts: three attempts, or two
_LEAST_CALLS, _POINT_SHARE = 4_096, 1 / 8  # in an attempt, and the share for the kept points
_LEAST_POINTS, _MOVES = 32, 8  # kept in the bulk and the tail together, and along each factor
_CLEAR = 5  # deviations of a half's noise, by which both halves must show a scenario's error
_GROSS = 0.5  # of the capital: a miss so large is followed up, however unlikely its scenario
_WIDER = 1.5  # the limit of the figures that are not the capital, over the tolerance
_mean_and_error = step(mean_and_error, "brief")


class _Finding(NamedTuple):
    """An error in the loss's units. That of the kind `"scenarios"` is a mean of squares."""

    label: str
    estimate: Estimate
    kind: Literal["capital", "figure", "scenarios"] = "figure"


@estimating
@resumable
def validate(
    key: PRNGKeyArray,
    problem: Problem,
    risk: Risk,
    *,
    factors: FactorDrivers | None = None,
    tolerance: float = 0.015,
    scenario_tolerance: float = 0.1,
    confidence: float = 0.95,
    budget: int | None = None,
) -> Validation:
    """Test a risk's proxy, and the capital that it reports, by nested simulation in new scenarios.

    Each error is a share of the capital, which is the solvency capital if the risk has one. The
    criteria cover the proxy's own figures, the reported capital, any part of the tail that the
    proxy misses, its errors in the bulk, in the tail and along each factor, and the backtests of
    Cheridito, Ery and Wüthrich (*Assessing Asset-Liability Risk with Neural Networks*, section
    3.2). Enough paths show that any proxy is inexact, so these too are judged by their size.

    A criterion passes only if its error is shown to be within its limit. While noise leaves one
    undecided and none has failed, it tries again with four times the evaluations. It does so
    too, nearby, if a scenario that the proxy called safe is deep in the tail. If the budget ends
    first, it warns, and `passed` is False. Those choices are Python's, so it cannot run under
    `jit` or `vmap`. `risk.today` is taken as given.

    Args:
        risk: any with a `conditional_value`, such as that of `rmjax.measure` for your own function.
        factors: as in `rmjax.explain`. Each moves alone, from a typical scenario, as far to each
            side as the level's normal quantile. With keys or given scenarios there are none.
        tolerance: the limit for the capital. Other figures and the backtests get 1.5 times this.
        scenario_tolerance: the limit for a root mean squared error over scenarios.
        confidence: with which an error must be shown to be within its limit, or any beyond it.
        budget: the most evaluations. By default a JAX model starts with about a second's worth,
            and may make three attempts. A NumPy model starts with 4,096 to 10,000 calls, and may
            make two. Either may spend as much as the risk did.

    >>> import jax, rmjax
    >>> key, put = jax.random.key(0), rmjax.problems.get("put")
    >>> low = rmjax.measure(key, put, lambda x: 0.97 * put.exact(x), inputs="state")
    >>> check = rmjax.validate(key, put, low)
    >>> check.outcome, round(check.criteria["capital"].value, 2)
    ('failed', -0.03)
    """
    value = value_of(risk, problem := require_problem(problem))
    require_values("validate", key, problem, risk.mean)
    require(np.ndim(risk.mean) == 0, "validate takes one Risk, and not a stack of them.")
    shares = {"tolerance": tolerance, "scenario_tolerance": scenario_tolerance}
    for name, share in shares.items():
        require(0 < share < 1, f"{name} is a share of the capital, such as 0.05; got {share}.")
    require(0.5 < confidence < 1, f"confidence must lie between 0.5 and 1; got {confidence}.")
    masks, key = _masks(problem, factors), fold_in(standard_key(key), _STREAM)
    name, spent, missed = "capital" if risk.today is None else "solvency_capital", 0, None
    limits = {"capital": tolerance, "figure": _WIDER * tolerance, "scenarios": scenario_tolerance}

    for attempt, (plan, of_points) in enumerate(_attempts(problem, risk, len(masks), budget)):
        guide, pilot = _guide(fold_in(key, 3 * attempt), problem, plan, value, missed)
        rows = replicate(fold_in(key, 3 * attempt + 1), problem, plan, guide)
        nested, findings = _figure_findings(problem, plan, rows, risk, name)
        unit = abs(nested.value) or abs(float(getattr(risk, name)))
        require(unit > 0, "The capital is 0, so no error can be measured as a share of it.")
        of_rows, gross = _row_findings(rows, plan, unit)
        batch, last = take_rows(rows.batches, 0), fold_in(key, 3 * attempt + 2)
        more, bulk, tail, along = _points(last, problem, of_points, guide, batch, masks, unit)
        # The replicates have far more scenarios than the points, which have far less noise.
        criteria = _judged([*(findings | of_rows).items(), *more.items()], unit, limits, confidence)
        spent += (pilot + plan.checking + of_points.checking) * problem.cost
        label = name.replace("_", " ")
        check = Validation(
            criteria, nested, label, bulk, tail, along, risk.level, confidence, spent
        )
        # A few gross misses say little of their probability, until scenarios are drawn among them.
        is_new = missed is None
        missed = _centre_of(gross) if is_new and plan.aimed else missed
        if check.outcome == "failed" or (check.passed and (missed is None or not is_new)):
            break
    return with_verdicts(check, undecided=np.bool_(check.outcome == "undecided"))


def _masks(problem: Problem, factors: FactorDrivers | None) -> Masks:
    if factors is None and (problem.keyed or given_count(problem)):
        return {}
    if factors is None and np.prod(problem.outer_shape[-1:]) > MOST_FACTORS:
        factors = {"all drivers": slice(None)}
    return factor_masks(problem, factors)


def _attempts(
    problem: Problem, risk: Risk, factors: int, budget: int | None
) -> Iterator[tuple[Plan, Plan]]:
    """Ever larger plans for the replicates and the points, in the risk's shapes where they suit."""
    own, usual = risk.plan, default_budget(problem) // problem.cost
    calls = usual if own is None or own.group > 1 else min(usual, 3 * own.checking // 2)
    calls = max(calls, _LEAST_CALLS)
    left = _CHEAP_CAP * usual if usual > USUAL_CALLS else _DEAR_CAP * calls
    left = max(left, int(risk.evaluations) // problem.cost)
    if budget is not None:
        left = require_count(budget, "budget", _LEAST_CALLS * problem.cost) // problem.cost
    calls, sets = min(calls, left), HALVES * LEAST_REPLICATES
    for attempt in itertools.count():
        plan = plan_for_calls(problem, calls, (risk.level,), learns=False)
        if own is not None and (own.group, own.aimed) == (plan.group, plan.aimed):
            plan = own if own.levels[0] == risk.level else plan
        tile = Tile.of(problem, plan)
        size = tile.groups * tile.group
        count = -(-(_LEAST_POINTS + _MOVES * factors) // size) * size
        plan = dataclasses.replace(plan, batch=max(plan.batch, power_of_two(2 * count - 1)))
        paths = max(power_of_two(_POINT_SHARE * calls / sets / count), tile.paths)
        of_points = dataclasses.replace(
            plan, replicates=LEAST_REPLICATES, scenarios=count, paths=paths
        )
        pilot = plan.batch * tile.paths * (plan.group > 1)
        pooled = _GROWTH**attempt * LEAST_REPLICATES * plan.pool
        plan = with_replicates(problem, plan, calls - pilot - of_points.checking, pooled)
        # A rare part of the tail shows in more scenarios, and not on more paths.
        more = min(_GROWTH**attempt, MOST_REPLICATES // plan.replicates, plan.paths // tile.paths)
        more = power_of_two(more)
        plan = dataclasses.replace(
            plan, replicates=plan.replicates * more, paths=plan.paths // more
        )
        yield dataclasses.replace(plan, pools=max(plan.pools // more, 1)), of_points
        left -= pilot + plan.checking + of_points.checking
        if left < 2 * calls:
            return
        calls = min(_GROWTH * calls, left)


def _guide(
    key: PRNGKeyArray, problem: Problem, plan: Plan, value: Martingale, missed: np.ndarray | None
) -> tuple[Guide, int]:
    """Pools aimed at the proxy's tail and paths turned along a pilot's slope, with its calls."""
    guide, tails = first_guide(problem, plan, value), tails_of(problem, plan.levels)
    if plan.aimed and isinstance(guide.source, Tilt):
        law, _ = search_tail(key, value, guide.source, tails, plan.pool, plan.batch)
        guide = guide._replace(source=law if missed is None else exploring_around(law, missed))
    if plan.group == 1 or not plan.turned:
        return guide, 0
    batches, _ = choose_replicates(key, problem, dataclasses.replace(plan, replicates=1), guide)
    net, tile = nets_for(key, problem, as_count(0))[1], Tile.of(problem, plan)
    sizes = as_count(plan.scenarios), as_count(tile.paths), tile
    slope = simulate(net, problem, None, take_rows(batches, 0), guide.paths, *sizes).slope
    direction = on_device(np.asarray(slope) / (np.max(np.abs(slope), initial=0) or 1))
    guide = guide._replace(paths=guide.paths._replace(direction=direction))
    return guide, plan.scenarios * tile.paths


def _over_replicates(x: Float[np.ndarray, " replicates *shape"]) -> Estimate:
    """The engine's mean and error, in a unit in which float32 holds their squares."""
    unit = np.max(np.abs(x)) or 1.0
    found = _mean_and_error(on_device(resized(x / unit, MOST_REPLICATES)), as_count(len(x)))
    return Estimate(*(unit * np.asarray(each, float) for each in found))


def _figure_findings(
    problem: Problem, plan: Plan, rows: Replicates, risk: Risk, name: str
) -> tuple[Estimate, dict[str, _Finding]]:
    """The capital by nested simulation, and the errors of the reported one and of the proxy's."""
    summary = np.asarray(rows.batches.summary)
    mean, var, shortfall = summary[:, 0].astype(float).T
    own = {"value_at_risk": var, "expected_shortfall": shortfall, "capital": shortfall - mean}
    # With the same summary in every replicate, the errors are those of the corrections alone.
    alike = np.broadcast_to(summary.mean(axis=0, dtype=float), summary.shape)
    alike = on_device(alike, summary.dtype)
    rows = rows._replace(batches=rows.batches._replace(summary=alike))
    with held_warnings():  # the criteria judge what they would
        nested = corrected_risk(problem, dataclasses.replace(plan, rounds=()), rows, {})
    errors = {
        figure: Estimate(x.mean() - float(getattr(nested, figure)), float(error))
        for figure, x in own.items()
        for error in [(nested.standard_errors or {})[figure]]
    }
    figure, today = ("capital", 0) if risk.today is None else ("value_at_risk", float(risk.today))
    error = np.hypot(errors[figure].standard_error, _over_replicates(own[figure]).standard_error)
    capital = Estimate(float(getattr(nested, figure)) - today, float(error))
    reported = Estimate(float(getattr(risk, name)) - capital.value, capital.standard_error)
    label = name.replace("_", " ")
    return capital, {
        "capital": _Finding(f"The proxy's {label}", errors[figure], "capital"),
        "value_at_risk": _Finding("The proxy's value at risk", errors["value_at_risk"]),
        "expected_shortfall": _Finding("The proxy's shortfall", errors["expected_shortfall"]),
        "reported": _Finding(f"The reported {label}", reported, "capital"),
    }


def _row_findings(
    rows: Replicates, plan: Plan, unit: float
) -> tuple[dict[str, _Finding], np.ndarray]:
    """Weighted means over the replicates' scenarios, and the drivers of any gross misses."""
    columns = rows.batches.guesses, rows.batches.weights, rows.first, rows.second
    guesses, weights, first, second = (np.asarray(x, float)[:, : plan.scenarios] for x in columns)
    mean, var, _ = np.asarray(rows.batches.summary, float)[:, 0].T[..., None]

    def average(x: np.ndarray, region: np.ndarray | bool = True) -> Estimate:
        masses = weights * region
        return _over_replicates((masses * x).sum(axis=1) / np.maximum(masses.sum(axis=1), 1e-300))

    errors, in_tail, centred = -(first + second) / 2, guesses >= var, guesses - mean
    standard = centred / (average(centred**2).value ** 0.5 or 1.0)
    noise = average((first - second) ** 2 / 2).value ** 0.5
    is_missed = ~in_tail & (
        np.minimum(first, second) > np.maximum(_CLEAR * noise, abs(first - second))
    )
    missed = is_missed * np.maximum(guesses - errors - var, 0) / (1 - plan.levels[0])
    squares = first * second * _nearness(centred, unit)  # which the halves' noise does not raise
    gross = np.asarray(rows.batches.z)[:, : plan.scenarios][
        (missed > 0) & (-errors > _GROSS * unit)
    ]
    return {
        "missed_tail": _Finding("Tail that the proxy misses", average(-missed), "capital"),
        "bulk": _Finding("In the bulk", average(squares, ~in_tail), "scenarios"),
        "tail": _Finding("In the tail", average(squares, in_tail), "scenarios"),
        "backtest_mean": _Finding("Backtest (a): mean error", average(errors)),
        "backtest_slope": _Finding("Backtest (b): error times proxy", average(errors * standard)),
        "backtest_low": _Finding("Backtest (c): below the mean", average(errors, centred < 0)),
        "backtest_tail": _Finding("Backtest (c): in the tail", average(errors, in_tail)),
    }, gross


def _centre_of(gross: Float[np.ndarray, "n outer"]) -> Float[np.ndarray, " outer"] | None:
    """Where missed scenarios lie, in the drivers that they clearly share, unless that is remote."""
    if not len(gross):
        return None
    centre = gross.mean(axis=0)
    centre *= abs(centre) > SURE * np.median(np.maximum(gross.std(axis=0), 1)) / len(gross) ** 0.5
    return centre if 0 < np.linalg.norm(centre) < REACH else None


def _nearness(centred: Float[np.ndarray, "*n"], unit: float) -> Float[np.ndarray, "*n"]:
    """Weights of squared errors, so that a value many capitals away may err in proportion."""
    return 1 / np.maximum((centred / unit) ** 2, 1)


def _points(
    key: PRNGKeyArray,
    problem: Problem,
    plan: Plan,
    guide: Guide,
    batch: Batch,
    masks: Masks,
    unit: float,
) -> tuple[dict[str, _Finding], Points, Points, dict[str, Points]]:
    """Scenarios from one batch and along each factor, each on many independent sets of paths."""
    z, guesses, weights = (np.array(x) for x in (batch.z, batch.guesses, batch.weights))
    mean, var, _ = np.asarray(batch.summary)[0]
    # The factors move from a typical scenario. That with every driver at 0 may be a singular one,
    # as it is for Student's law.
    usual = np.argmin(np.where(weights >= np.median(weights), abs(guesses - mean), np.inf))
    start, toward = z[usual].copy(), (weights * (guesses >= var)) @ z
    moves = np.linspace(-1, 1, _MOVES) * max(abs(scipy.special.ndtri(plan.levels[0])), 1)
    drawn = plan.scenarios - _MOVES * len(masks)
    places = {name: drawn + _MOVES * i + np.arange(_MOVES) for i, name in enumerate(masks)}
    for name, mask in masks.items():
        axis = mask * (toward if mask.sum() > 1 and toward[mask].any() else 1.0)
        axis /= np.linalg.norm(axis)
        z[places[name]] = start + np.outer(moves - start @ axis, axis)
    batch = batch._replace(z=on_device(z), guesses=_values(guide.value, on_device(z)))
    batches = take_rows(take_rows(batch, None), np.zeros(plan.replicates, int))
    halves = simulate_halves(key, problem, plan, guide, batches)
    residuals, proxy = np.vstack(halves, dtype=float)[:, : plan.scenarios], np.array(batch.guesses)
    require_finite(residuals.T, "The losses and the proxy's values", NON_FINITE_ADVICE)
    means, errors = _over_replicates(residuals)

    def points(index: np.ndarray, moves: np.ndarray | None = None) -> Points:
        drivers = z[index].reshape(len(index), *problem.outer_shape)
        return Points(drivers, proxy[index], proxy[index] + means[index], errors[index], moves)

    # Each set's residual times the others' mean is free of noise. Every set enters such a
    # U-statistic twice, which doubles its error.
    products = residuals * (len(residuals) * means - residuals) / (len(residuals) - 1)
    products *= _nearness(proxy[: plan.scenarios] - mean, unit)

    def finding(label: str, index: np.ndarray, masses: np.ndarray) -> _Finding:
        square, error = _over_replicates(products[:, index] @ (masses / masses.sum()))
        return _Finding(label, Estimate(square, 2 * error), "scenarios")

    bulk, tail = (np.flatnonzero((proxy[:drawn] >= var) == x) for x in (False, True))
    regions = {"bulk": bulk, "tail": tail}
    findings = {x: finding(f"In the {x}", i, weights[i]) for x, i in regions.items() if len(i)}
    findings |= {f"along_{x}": finding(f"Along {x}", i, np.ones(_MOVES)) for x, i in places.items()}
    return findings, points(bulk), points(tail), {x: points(i, moves) for x, i in places.items()}


def _judged(
    findings: list[tuple[str, _Finding]],
    unit: float,
    limits: Mapping[str, float],
    confidence: float,
) -> dict[str, Criterion]:
    """Two one-sided tests for a pass, and for a failure one with Bonferroni's correction.

    A later finding replaces an earlier one of its name, if that is undecided.
    """
    to_pass, to_fail = scipy.special.ndtri([confidence, 1 - (1 - confidence) / 2 / len(findings)])
    criteria: dict[str, Criterion] = {}
    for name, (label, estimate, kind) in findings:
        if name in criteria and criteria[name].outcome != "undecided":
            continue
        power = 2 if kind == "scenarios" else 1
        value, error = (float(x) / unit**power for x in estimate)
        size, most = max(value, 0) if power == 2 else abs(value), limits[kind] ** power
        outcome = "failed" if size - to_fail * error > most else "undecided"
        outcome = "passed" if size + to_pass * error <= most else outcome
        if power == 2:
            label, value = f"{label}, root mean square", size**0.5
            error = float(((size + to_pass * error) ** 0.5 - value) / to_pass)
        criteria[name] = Criterion(label, value, error, limits[kind], outcome)
    return criteria


@step
def _values(value: Value, z: Float[Array, "n outer"]) -> Float[Array, " n"]:
    return jax.vmap(value)(z)
