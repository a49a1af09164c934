"""Validating a risk's proxy against nested simulation in new scenarios."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._internal._arrays import as_count, on_device, power_of_two, resized, take_rows
from .._internal._checks import require, require_count, with_verdicts
from .._internal._keys import fold_in, standard_key
from .._internal._steps import require_values, step
from .._internal._warnings import held_warnings
from ..core._estimator import estimating
from ..core._laws import Tilt
from ..core._measures import Estimate
from ..core._numpy_models import resumable
from ..core._problem import Problem, given_count, require_problem
from ..core._risk import HALVES, Plan, Risk
from ..estimators.engine._figures import mean_and_error
from ..estimators.engine._plan import (
    LEAST_REPLICATES,
    MOST_REPLICATES,
    USUAL_CALLS,
    default_budget,
    plan_for_calls,
    with_replicates,
)
from ..estimators.engine._replicate import Replicates, replicate, simulate_halves
from ..estimators.engine._report import corrected_risk
from ..estimators.engine._rounds import Guide, first_guide
from ..estimators.engine._simulate import Tile
from ..estimators.methods._value import value_of
from ..sampling._pool import Batch, Value, search_tail, tails_of
from ._factors import MOST_FACTORS, Factors, factor_masks
from ._validation import Criterion, Points, Validation

Masks = Mapping[str, Bool[np.ndarray, " outer"]]

_STREAM = 2**29  # of the key, so that the scenarios are new even if it is the estimate's own
_GROWTH = 4  # of the calls from one attempt to the next, which halves the errors
_CHEAP_CAP, _DEAR_CAP = 24, 5  # the default budget in first attempts: three attempts, or two
_LEAST_CALLS, _POINT_SHARE = 4_096, 1 / 8  # in an attempt, and the share for the kept points
_LEAST_POINTS, _MOVES = 32, 7  # kept in the bulk and the tail together, and along each factor
_CLEAR = 2  # deviations of a half's noise, by which both halves must show a scenario's error
_mean_and_error = step(mean_and_error, "brief")


class _Finding(NamedTuple):
    """A figure in the loss's units. That of a `square` is a mean squared error in scenarios."""

    label: str
    estimate: Estimate
    square: bool = False


@estimating
@resumable
def validate(
    key: PRNGKeyArray,
    problem: Problem,
    risk: Risk,
    *,
    factors: Factors | None = None,
    tolerance: float = 0.02,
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
    undecided and none has failed, it tries again with four times the evaluations. If the budget
    ends first, it warns, and `passed` is False. Those choices are Python's, so it cannot run under
    `jit` or `vmap`. `risk.today` is taken as given.

    Args:
        risk: any with a `conditional_value`, such as that of `rmjax.measure` for your own function.
        factors: as in `rmjax.explain`. Each moves alone, toward the tail and away from it, as far
            as the level's normal quantile. With keys or given scenarios there are none.
        tolerance: the limit for the figures and the backtests.
        scenario_tolerance: the limit for a root mean squared error over scenarios.
        confidence: with which an error must be shown to be within its limit, or any beyond it.
        budget: the most evaluations. By default a NumPy model gets at most about three times
            those of its estimate, and a JAX model some seconds' worth.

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
        require(0 < share < 1, f"{name} is a share of the capital, such as 0.02; got {share}.")
    require(0.5 < confidence < 1, f"confidence must lie between 0.5 and 1; got {confidence}.")
    masks, key = _masks(problem, factors), fold_in(standard_key(key), _STREAM)
    name, spent, guide = "capital" if risk.today is None else "solvency_capital", 0, None

    for attempt, (plan, of_points) in enumerate(_attempts(problem, risk, len(masks), budget)):
        guide = guide or _aimed_guide(key, problem, plan, first_guide(problem, plan, value))
        rows = replicate(fold_in(key, 2 * attempt), problem, plan, guide)
        nested, findings = _figure_findings(problem, plan, rows, risk, name)
        unit = abs(nested.value) or abs(float(getattr(risk, name)))
        require(unit > 0, "The capital is 0, so no error can be measured as a share of it.")
        findings |= _row_findings(rows, plan, unit)
        points = _points(fold_in(key, 2 * attempt + 1), problem, of_points, guide, rows, masks)
        findings |= points[0]
        criteria = _judged(findings, unit, tolerance, scenario_tolerance, confidence)
        spent += (plan.checking + of_points.checking) * problem.cost
        label = name.replace("_", " ")
        check = Validation(criteria, nested, label, *points[1:], risk.level, confidence, spent)
        if check.outcome != "undecided":
            break
    return with_verdicts(check, undecided=np.bool_(check.outcome == "undecided"))


def _masks(problem: Problem, factors: Factors | None) -> Masks:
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
        sizes = {"replicates": LEAST_REPLICATES, "scenarios": count, "paths": paths}
        of_points = dataclasses.replace(plan, **sizes)
        pooled = _GROWTH**attempt * LEAST_REPLICATES * plan.pool
        plan = with_replicates(problem, plan, calls - of_points.checking, pooled)
        # A rare part of the tail shows in more scenarios, and not on more paths.
        more = min(_GROWTH**attempt, MOST_REPLICATES // plan.replicates, plan.paths // tile.paths)
        more = power_of_two(more)
        sizes = {"replicates": plan.replicates * more, "paths": plan.paths // more}
        yield dataclasses.replace(plan, pools=max(plan.pools // more, 1), **sizes), of_points
        left -= plan.checking + of_points.checking
        if left < 2 * calls:
            return
        calls = min(_GROWTH * calls, left)


def _aimed_guide(key: PRNGKeyArray, problem: Problem, plan: Plan, guide: Guide) -> Guide:
    if not (plan.aimed and isinstance(guide.source, Tilt)):
        return guide
    tails = tails_of(problem, plan.levels)
    law, _ = search_tail(key, guide.value, guide.source, tails, plan.pool, plan.batch)
    return guide._replace(source=law)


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
    alike = on_device(
        np.broadcast_to(summary.mean(axis=0, dtype=float), summary.shape), summary.dtype
    )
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
    reported, label = float(getattr(risk, name)) - capital.value, name.replace("_", " ")
    return capital, {
        "capital": _Finding(f"The proxy's {label}", errors[figure]),
        "value_at_risk": _Finding("The proxy's value at risk", errors["value_at_risk"]),
        "expected_shortfall": _Finding("The proxy's shortfall", errors["expected_shortfall"]),
        "reported": _Finding(f"The reported {label}", Estimate(reported, capital.standard_error)),
    }


def _row_findings(rows: Replicates, plan: Plan, unit: float) -> dict[str, _Finding]:
    """Weighted means over the replicates' scenarios. The halves' product is free of their noise."""
    columns = rows.batches.guesses, rows.batches.weights, rows.first, rows.second
    guesses, weights, first, second = (np.asarray(x, float)[:, : plan.scenarios] for x in columns)
    mean, var, _ = np.asarray(rows.batches.summary, float)[:, 0].T[..., None]

    def average(x: np.ndarray, region: np.ndarray | bool = True) -> Estimate:
        masses = weights * region
        return _over_replicates((masses * x).sum(axis=1) / np.maximum(masses.sum(axis=1), 1e-300))

    errors, in_tail, centred = -(first + second) / 2, guesses >= var, guesses - mean
    standard = centred / (average(centred**2).value ** 0.5 or 1.0)
    noise = average((first - second) ** 2 / 2).value ** 0.5
    is_missed = ~in_tail & (np.minimum(first, second) > _CLEAR * noise)
    missed = is_missed * np.maximum(guesses - errors - var, 0) / (1 - plan.levels[0])
    # A value that is many capitals from the mean may have an error in proportion.
    squares = first * second / np.maximum((centred / unit) ** 2, 1)
    return {
        "missed_tail": _Finding("Shortfall missed outside the proxy's tail", average(-missed)),
        "bulk": _Finding("Scenarios in the bulk", average(squares, ~in_tail), True),
        "tail": _Finding("Scenarios in the tail", average(squares, in_tail), True),
        "backtest_mean": _Finding("Backtest (a): mean error", average(errors)),
        "backtest_slope": _Finding("Backtest (b): error times proxy", average(errors * standard)),
        "backtest_low": _Finding("Backtest (c): below the mean", average(errors, centred < 0)),
        "backtest_tail": _Finding("Backtest (c): in the tail", average(errors, in_tail)),
    }


def _points(
    key: PRNGKeyArray, problem: Problem, plan: Plan, guide: Guide, rows: Replicates, masks: Masks
) -> tuple[dict[str, _Finding], Points, Points, dict[str, Points]]:
    """Scenarios along each factor and from one batch, each on many independent sets of paths."""
    batch: Batch = take_rows(rows.batches, 0)
    z, var = np.array(batch.z), float(np.asarray(batch.summary)[0, 1])
    toward = (np.asarray(batch.weights) * (np.asarray(batch.guesses) >= var)) @ z
    reach = max(abs(scipy.special.ndtri(plan.levels[0])), 1)
    moves, drawn = np.linspace(-reach, reach, _MOVES), plan.scenarios - _MOVES * len(masks)
    places = {x: drawn + _MOVES * i + np.arange(_MOVES) for i, x in enumerate(masks)}
    for name, mask in masks.items():
        direction = mask * (toward if mask.sum() > 1 and toward[mask].any() else 1.0)
        z[places[name]] = np.outer(moves, direction / np.linalg.norm(direction))
    batch = batch._replace(z=on_device(z), guesses=_values(guide.value, on_device(z)))
    batches = take_rows(take_rows(batch, None), np.zeros(plan.replicates, int))
    residuals = np.vstack(simulate_halves(key, problem, plan, guide, batches), dtype=float)
    residuals, proxy = residuals[:, : plan.scenarios], np.asarray(batch.guesses, float)
    is_finite = np.isfinite(residuals).all(axis=0)
    residuals = np.where(is_finite, residuals, 0)
    mean, errors = _over_replicates(residuals)
    # A model may have no value where drivers are exactly 0, as Student's law has none.
    places = {x: i[is_finite[i]] for x, i in places.items() if is_finite[i].any()}

    def points(index: np.ndarray) -> Points:
        drivers = z[index].reshape(len(index), *problem.outer_shape)
        steps = moves[(index - drawn) % _MOVES] if np.any(index >= drawn) else None
        return Points(drivers, proxy[index], proxy[index] + mean[index], errors[index], steps)

    # Each set's residual times the others' mean is free of noise. Every set enters such a
    # U-statistic twice, which doubles its error.
    products = residuals * (len(residuals) * mean - residuals) / (len(residuals) - 1)
    findings = {}
    for name, index in places.items():
        square, error = _over_replicates(products[:, index].mean(axis=1))
        findings[f"along_{name}"] = _Finding(f"Along {name}", Estimate(square, 2 * error), True)
    in_tail = proxy[:drawn] >= var
    bulk, tail = (np.flatnonzero(is_finite[:drawn] & x) for x in (~in_tail, in_tail))
    return findings, points(bulk), points(tail), {x: points(i) for x, i in places.items()}


def _judged(
    findings: Mapping[str, _Finding],
    unit: float,
    limit: float,
    of_squares: float,
    confidence: float,
) -> dict[str, Criterion]:
    """Two one-sided tests for a pass, and for a failure one with Bonferroni's correction."""
    to_pass, to_fail = scipy.special.ndtri([confidence, 1 - (1 - confidence) / 2 / len(findings)])

    def judged(label: str, estimate: Estimate, square: bool) -> Criterion:
        power, most = (2, of_squares) if square else (1, limit)
        value, error = (float(x) / unit**power for x in estimate)
        size = max(value, 0) if square else abs(value)
        outcome = "failed" if size - to_fail * error > most**power else "undecided"
        outcome = "passed" if size + to_pass * error <= most**power else outcome
        if square:
            value, error = size**0.5, float((size + to_pass * error) ** 0.5 - size**0.5) / to_pass
        return Criterion(label + ", root mean square" * square, value, float(error), most, outcome)

    return {name: judged(*finding) for name, finding in findings.items()}


@step
def _values(value: Value, z: Float[Array, "n outer"]) -> Float[Array, " n"]:
    return jax.vmap(value)(z)
