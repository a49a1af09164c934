"""Running an estimator several times: to average the runs, or until a tolerance is met."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from ..._internal._arrays import replace, take_rows
from ..._internal._batching import batch_map
from ..._internal._checks import require, require_count, warn_if
from ..._internal._keys import fold_in
from ..._internal._progress import announce
from ..._internal._steps import outermost, require_values
from ..._internal._tracing import as_pytree
from ..._internal._warnings import FitWarning, held_warnings, warn
from ...core._estimator import estimating
from ...core._measures import FIGURES, mean_and_error
from ...core._problem import Problem
from ...core._risk import Estimator, Risk, outline
from ..methods._value import MeanValue
from ._within_budget import size_for

# A run's error is too uncertain to size a much larger run, and a slightly larger one gains little.
_LEAST_GROWTH, _MOST_GROWTH = 2.5, 20.0
_SAFETY = 1.3  # a run is this much larger than the square-root law asks for
_NO_ERRORS = "A tolerance needs an estimator with standard errors: put with_interval outermost."


def repeat(estimator: Estimator, repetitions: int, *, parallel: bool = False) -> Estimator:
    """Run an estimator on independent keys, under one compilation, and average the results.

    Repetition `i` uses `jax.random.fold_in(key, i)`, so asking for more keeps the first ones.
    `diagnostics["repetitions"]` holds each run's `mean`, `value_at_risk`, `expected_shortfall` and
    `capital`; `diagnostics["standard_errors"]` those of their averages; `diagnostics["proxies"]`
    each run's proxy. These standard errors do not see an estimator's bias, so there is no interval.
    `conditional_value` is the mean of the runs', which `with_interval` can check. If the runs have
    `standard_errors`, the result's are their means, which hold even if all the runs err alike.

    Args:
        parallel: give whole repetitions to the devices, in place of spreading each one's work.
            That suits many small runs. The estimator is then traced: it raises no warning, and
            a failed run shows as an error about NaN.

    >>> import jax, rmjax
    >>> estimator = rmjax.repeat(rmjax.nested(outer=1_000, inner=50), 3)
    >>> risk = estimator(jax.random.key(0), rmjax.problems.get("call-5"))
    >>> risk.diagnostics["repetitions"]["capital"].shape
    (3,)
    """
    repetitions = require_count(repetitions, "repetitions", minimum=2)

    @estimating
    def repeated(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        def once(index: Int[Array, ""] | int) -> Risk:
            risk = _without_scenarios(estimator(fold_in(key, index), problem))
            if outermost():
                announce("Repeating", int(index) + 1, repetitions)
            return risk

        if not parallel:
            return _pooled([once(index) for index in range(repetitions)])
        stacked = batch_map(once, jnp.arange(repetitions), block_size=1, task="Repeating")
        arrays, rest = eqx.partition(stacked, eqx.is_array)
        return _pooled(
            [eqx.combine(take_rows(arrays, index), rest) for index in range(repetitions)]
        )

    return repeated


def _without_scenarios(risk: Risk) -> Risk:
    """What is kept of one run. Its scenarios would fill the memory."""
    kept = {
        name: x for name, x in risk.diagnostics.items() if name in ("gradient_evaluations", "pool")
    }
    return Risk(
        risk.mean,
        risk.value_at_risk,
        risk.expected_shortfall,
        risk.level,
        risk.evaluations,
        proxy=risk.proxy,
        conditional_value=risk.conditional_value and as_pytree(risk.conditional_value),
        diagnostics=kept,
        standard_errors=risk.standard_errors,
        measures=risk.measures,
    )


def _pooled(risks: list[Risk]) -> Risk:
    def mean(parts: list[PyTree]) -> PyTree:
        return None if None in parts else jax.tree.map(lambda *x: sum(x) / len(x), *parts)

    table = jnp.array([[getattr(risk, name) for name in FIGURES] for risk in risks])
    means, errors = mean_and_error(table)
    values = [risk.conditional_value for risk in risks if risk.conditional_value is not None]
    diagnostics = risks[0].diagnostics | {
        "repetitions": dict(zip(FIGURES, table.T, strict=True)),
        "standard_errors": dict(zip(FIGURES, errors, strict=True)),
        "proxies": tuple(risk.proxy for risk in risks),
        "gradient_evaluations": sum(x.diagnostics.get("gradient_evaluations", 0) for x in risks),
    }
    return Risk(
        means[0],
        means[1],
        means[2],
        level=risks[0].level,
        evaluations=sum(risk.evaluations for risk in risks),
        conditional_value=MeanValue(tuple(values)) if values else None,
        diagnostics=diagnostics,
        measures=mean([risk.measures for risk in risks]),
        standard_errors=mean([risk.standard_errors for risk in risks]),
    )


def to_tolerance(
    make_estimator: Callable[[int], Estimator], *, tolerance: float, budget: int, start: int = 4_000
) -> Estimator:
    """Run at growing budgets until the capital's standard error is under `tolerance` times it.

    Each run is independent, and sized by the error of the one before. The result is the last run's,
    with the evaluations of all. A warning says if `budget` ran out first. The number of runs
    follows from the data, so this loop is Python's, and cannot run under `jit`, `vmap` or `grad`.

    Args:
        make_estimator: from a budget to an estimator whose result has `standard_errors`.
        budget: the most evaluations of all the runs together.
        start: the first run's budget.
    """
    _require_tolerance(tolerance)
    budget = require_count(budget, "budget")
    start = require_count(start, "start")

    @estimating
    def estimator(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        example = outline(make_estimator(min(start, budget)), key, problem)
        if example is not None and example.standard_errors is None:
            raise TypeError(_NO_ERRORS)

        def sized(calls: int) -> Estimator:
            return make_estimator(size_for(make_estimator, key, problem, calls)[0])

        return run_to_tolerance(key, problem, sized, tolerance, budget, start)

    return estimator


def run_to_tolerance(
    key: PRNGKeyArray,
    problem: Problem,
    make_estimator: Callable[[int], Estimator],
    tolerance: float,
    budget: int,
    start: int,
) -> Risk:
    """The loop of `to_tolerance`, for an estimator that is known to have standard errors."""
    _require_tolerance(tolerance)
    require_values("A tolerance", key, problem)
    size, spent, gradients, runs = start, 0, 0, 0
    while True:
        # A run that would leave too little for a larger one takes everything.
        last = size * (1 + _LEAST_GROWTH) > budget - spent
        with held_warnings(FitWarning) as caught:
            risk = make_estimator(budget - spent if last else size)(fold_in(key, runs), problem)
        if risk.standard_errors is None:
            raise TypeError(_NO_ERRORS)
        spent, runs = spent + risk.evaluations, runs + 1
        gradients += risk.diagnostics.get("gradient_evaluations", 0)
        error, capital = float(risk.standard_errors["capital"]), abs(float(risk.capital))
        if last or error <= tolerance * capital:
            break
        needed = _SAFETY * (error / max(tolerance * capital, 1e-300)) ** 2
        size = round(size * min(max(needed, _LEAST_GROWTH), _MOST_GROWTH))
    for warning in caught:  # those of the earlier runs no longer apply
        warn(warning)
    warn_if(
        error > tolerance * capital,
        f"The budget of {budget:,} ran out before the tolerance was met: the capital is"
        f" {capital:.4g} with a standard error of {error:.2g}. Raise the budget.",
    )
    diagnostics = risk.diagnostics | {"gradient_evaluations": gradients, "runs": runs}
    return replace(risk, evaluations=spent, diagnostics=diagnostics)


def _require_tolerance(tolerance: float) -> None:
    require(0 < tolerance < 1, f"tolerance must be a share in (0, 1), as 0.01 is; got {tolerance}.")
