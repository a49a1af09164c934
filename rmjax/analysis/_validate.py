"""Validating a risk's proxy against nested simulation in new scenarios."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, PRNGKeyArray

from .._internal._arrays import on_device, power_of_two, take_rows
from .._internal._checks import require, require_count, require_finite, with_verdicts
from .._internal._keys import fold_in, standard_key
from .._internal._steps import require_values
from .._internal._warnings import held_warnings
from ..core._estimator import estimating
from ..core._laws import Tilt
from ..core._measures import Estimate
from ..core._numpy_models import resumable
from ..core._problem import Problem, require_problem
from ..core._risk import HALVES, NON_FINITE_ADVICE, Plan, Risk
from ..estimators.engine._figures import SURE
from ..estimators.engine._learn import learn
from ..estimators.engine._plan import (
    LEAST_REPLICATES,
    default_budget,
    plan_for_calls,
    with_replicates,
)
from ..estimators.engine._replicate import Replicates, choose_replicates, replicate, simulate_halves
from ..estimators.engine._report import corrected_risk
from ..estimators.engine._rounds import Guide
from ..estimators.engine._simulate import REACH, Tile
from ..estimators.engine._value import values_at
from ..estimators.methods._value import value_of
from ..sampling._pool import Batch, Value, exploring_around
from ._factors import FactorDrivers, Masks, masks_if_any
from ._validation import Criterion, Points, Validation

_STREAM = 2**29  # of the key, so that the scenarios are new even if it is the estimate's own
_GROWTH = 4  # of the calls from one attempt to the next, which halves the errors
_CAP = 21  # times an estimate's default budget, which pays for three attempts
_LEAST_CALLS, _POINT_SHARE = 5_000, 1 / 8  # in an attempt, and the share for the kept points
_LEAST_POINTS, _MOVES = 32, 8  # kept in the bulk and the tail together, and along each factor
_CLEAR = 5  # deviations of a half's noise, by which both halves must show a scenario's error
_GROSS = 0.5  # of the capital: a miss so large is followed up, however unlikely its scenario
_WIDER = 1.5  # the limit of the figures that are not the capital, over the tolerance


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

    The reference is a new run of `rmjax.estimate`. Its own network places the scenarios and takes
    the noise out of their paths, so the proxy under test has no part in either.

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
        budget: the most evaluations. The first attempt spends about as many as the risk did, up to
            an estimate's default. By default all of them may spend 21 times that default, which
            is 210,000 for a NumPy model, or as many as the risk did.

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
    masks, key = masks_if_any(problem, factors), fold_in(standard_key(key), _STREAM)
    label, spent, missed = "capital" if risk.today is None else "solvency capital", 0, None
    limits = {"capital": tolerance, "figure": _WIDER * tolerance, "scenarios": scenario_tolerance}

    for attempt, (plan, of_points) in enumerate(_attempts(problem, risk, len(masks), budget)):
        own, last = fold_in(key, 2 * attempt), fold_in(key, 2 * attempt + 1)
        guide = learn(own, problem, plan).guide
        if missed is not None and isinstance(guide.source, Tilt):
            guide = guide._replace(source=exploring_around(guide.source, missed))
        rows = replicate(own, problem, plan, guide)
        # The same pools and scenarios, as the proxy under test values them.
        summary = choose_replicates(own, problem, plan, guide._replace(value=value))[0].summary
        guesses = on_device(values_at(value, rows.batches.z))
        tested = rows.batches._replace(guesses=guesses, summary=summary)
        require_finite(np.append(guesses, summary), "The proxy's values", NON_FINITE_ADVICE)
        nested, findings = _figure_findings(problem, plan, rows, tested, risk, label)
        unit = abs(nested.value) or abs(findings["reported"].estimate.value)
        require(unit > 0, "The capital is 0, so no error can be measured as a share of it.")
        of_rows, gross = _row_findings(rows, tested, plan, unit)
        more, points = _points(last, problem, of_points, guide, value, tested, masks, unit)
        criteria = _judged(findings | of_rows | more, unit, limits, confidence)
        spent += (plan.training + plan.checking + of_points.checking) * problem.cost
        check = Validation(criteria, nested, label, *points, risk.level, confidence, spent)
        # A few gross misses say little of their probability, until scenarios are drawn among them.
        is_new = missed is None
        missed = _centre_of(gross) if is_new and plan.aimed else missed
        if check.outcome == "failed" or (check.passed and (missed is None or not is_new)):
            break
    return with_verdicts(check, undecided=np.bool_(check.outcome == "undecided"))


def _attempts(
    problem: Problem, risk: Risk, factors: int, budget: int | None
) -> Iterator[tuple[Plan, Plan]]:
    """Ever larger plans for the reference and the points. The first shares the risk's programs."""
    usual = max(default_budget(problem) // problem.cost, _LEAST_CALLS)
    own = int(risk.evaluations) // problem.cost
    left = max(_CAP * usual, own)
    if budget is not None:
        left = require_count(budget, "budget", _LEAST_CALLS * problem.cost) // problem.cost
    calls = usual if risk.plan is None or risk.plan.group > 1 else min(own, usual)
    calls, sets = min(max(calls, _LEAST_CALLS), left), HALVES * LEAST_REPLICATES
    while True:
        plan = plan_for_calls(problem, calls, (risk.level,))
        tile = Tile.of(problem, plan)
        size = tile.groups * tile.group
        count = -(-(_LEAST_POINTS + _MOVES * factors) // size) * size
        plan = dataclasses.replace(plan, batch=max(plan.batch, power_of_two(2 * count - 1)))
        paths = max(power_of_two(_POINT_SHARE * calls / sets / count), tile.paths)
        # A tile follows a run's whole size, so the points count the other calls as their probes.
        of_points = dataclasses.replace(
            plan, replicates=LEAST_REPLICATES, scenarios=count, paths=paths, probes=plan.checking
        )
        rest = with_replicates(problem, plan, calls - plan.training - of_points.checking, 0)
        yield dataclasses.replace(rest, pools=plan.pools), of_points
        left -= calls
        if left < 2 * calls:
            return
        calls = min(_GROWTH * calls, left)


def _over_replicates(x: Float[np.ndarray, " replicates *shape"]) -> Estimate:
    """The mean, and its error widened by the ratio of Student's quantile to the normal one."""
    ratio = scipy.special.stdtrit(len(x) - 1, 0.975) / scipy.special.ndtri(0.975)
    return Estimate(x.mean(axis=0), ratio * x.std(axis=0, ddof=1) / len(x) ** 0.5)


def _figure_findings(
    problem: Problem, plan: Plan, rows: Replicates, tested: Batch, risk: Risk, label: str
) -> tuple[Estimate, dict[str, _Finding]]:
    """The capital by nested simulation, and the errors of the reported one and of the proxy's."""
    with held_warnings():  # the criteria judge what they would
        nested = corrected_risk(problem, plan, rows, {})
    noises, errors = nested.standard_errors or {}, {}
    both = np.array([tested.summary, rows.batches.summary], float)
    mean, var, shortfall = np.moveaxis(both[:, :, 0], 2, 0)
    pooled = {"value_at_risk": var, "expected_shortfall": shortfall, "capital": shortfall - mean}
    for figure, (own, network) in pooled.items():
        # The two are measured on the same pools, so most of those pools' noise cancels.
        of_paths = float(noises[figure]) ** 2 - _over_replicates(network).standard_error ** 2
        error = (max(of_paths, 0) + _over_replicates(own - network).standard_error ** 2) ** 0.5
        errors[figure] = Estimate(own.mean() - float(getattr(nested, figure)), error)
    figure, today = ("capital", 0) if risk.today is None else ("value_at_risk", float(risk.today))
    capital = Estimate(float(getattr(nested, figure)) - today, float(noises[figure]))
    reported = Estimate(float(getattr(risk, figure)) - today - capital.value, capital[1])
    return capital, {
        "capital": _Finding(f"The proxy's {label}", errors[figure], "capital"),
        "value_at_risk": _Finding("The proxy's value at risk", errors["value_at_risk"]),
        "expected_shortfall": _Finding("The proxy's shortfall", errors["expected_shortfall"]),
        "reported": _Finding(f"The reported {label}", reported, "capital"),
    }


def _row_findings(
    rows: Replicates, tested: Batch, plan: Plan, unit: float
) -> tuple[dict[str, _Finding], np.ndarray]:
    """Weighted means over the replicates' scenarios, and the drivers of any gross misses."""
    columns = (
        tested.z,
        tested.weights,
        tested.guesses,
        rows.batches.guesses,
        rows.first,
        rows.second,
    )
    z, weights, guesses, network, *halves = (
        np.array(x, float)[:, : plan.scenarios] for x in columns
    )
    first, second = (x + network - guesses for x in halves)
    mean, var, _ = np.asarray(tested.summary, float)[:, 0].T[..., None]

    def average(x: np.ndarray, region: np.ndarray | bool = True) -> Estimate:
        masses = weights * region
        return _over_replicates((masses * x).sum(axis=1) / np.maximum(masses.sum(axis=1), 1e-300))

    errors, in_tail, centred = -(first + second) / 2, guesses >= var, guesses - mean
    standard = centred / (average(centred**2).value ** 0.5 or 1.0)
    noise = average((first - second) ** 2 / 2).value ** 0.5
    is_clear = np.minimum(first, second) > np.maximum(_CLEAR * noise, abs(first - second))
    missed = (is_clear & ~in_tail) * np.maximum(guesses - errors - var, 0) / (1 - plan.levels[0])
    squares = first * second * _nearness(centred, unit)  # which the halves' noise does not raise
    return {
        "missed_tail": _Finding("Tail that the proxy misses", average(-missed), "capital"),
        "bulk": _Finding("In the bulk", average(squares, ~in_tail), "scenarios"),
        "tail": _Finding("In the tail", average(squares, in_tail), "scenarios"),
        "backtest_mean": _Finding("Backtest (a): mean error", average(errors)),
        "backtest_slope": _Finding("Backtest (b): error times proxy", average(errors * standard)),
        "backtest_low": _Finding("Backtest (c): below the mean", average(errors, centred < 0)),
        "backtest_tail": _Finding("Backtest (c): in the tail", average(errors, in_tail)),
    }, z[(missed > 0) & (-errors > _GROSS * unit)]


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
    value: Value,
    tested: Batch,
    masks: Masks,
    unit: float,
) -> tuple[dict[str, _Finding], tuple[Points, Points, dict[str, Points]]]:
    """Scenarios from one batch and along each factor, each on many independent sets of paths."""
    z, guesses, weights, _, ((mean, var, _),) = map(np.array, batch := take_rows(tested, 0))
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
    proxy, network = values_at(value, z), values_at(guide.value, z)
    batch = batch._replace(z=on_device(z), guesses=on_device(network))
    batches = take_rows(take_rows(batch, None), np.zeros(plan.replicates, int))
    halves = simulate_halves(key, problem, plan, guide, batches)
    residuals = (np.vstack(halves, dtype=float) + (network - proxy))[:, : plan.scenarios]
    require_finite(residuals.T, "The losses and the proxy's values", NON_FINITE_ADVICE)
    means, errors = _over_replicates(residuals)

    def points(index: np.ndarray, moves: np.ndarray | None = None) -> Points:
        drivers = z[index].reshape(len(index), *problem.outer_shape)
        return Points(drivers, proxy[index], proxy[index] + means[index], errors[index], moves)

    # Each set's residual times the others' mean is free of noise. Every set enters such a
    # U-statistic twice, which doubles its error.
    products = residuals * (len(residuals) * means - residuals) / (len(residuals) - 1)
    products *= _nearness(proxy[: plan.scenarios] - mean, unit)
    squares = {x: _over_replicates(products[:, i].mean(axis=1)) for x, i in places.items()}
    findings = {
        f"along_{name}": _Finding(f"Along {name}", Estimate(square, 2 * error), "scenarios")
        for name, (square, error) in squares.items()
    }
    bulk, tail = (points(np.flatnonzero((proxy[:drawn] >= var) == x)) for x in (False, True))
    return findings, (bulk, tail, {x: points(i, moves) for x, i in places.items()})


def _judged(
    findings: Mapping[str, _Finding], unit: float, limits: Mapping[str, float], confidence: float
) -> dict[str, Criterion]:
    """Two one-sided tests for a pass, and for a failure one with Bonferroni's correction.

    The capital has half of the chance of a wrong failure, and the other criteria share the rest.
    """
    to_pass, criteria = scipy.special.ndtri(confidence), {}
    for name, (label, estimate, kind) in findings.items():
        share = 1 / 2 if name == "capital" else 1 / 2 / (len(findings) - 1)
        to_fail = -scipy.special.ndtri(share * (1 - confidence) / 2)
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
