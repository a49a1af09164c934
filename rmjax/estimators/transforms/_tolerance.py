"""Spending only as much as a tolerance needs."""

from collections.abc import Callable

from jaxtyping import PRNGKeyArray

from ..._internal._arrays import replace
from ..._internal._checks import FitWarning, held_warnings, require, require_count, warn, warn_if
from ..._internal._keys import fold_in
from ..._internal._steps import require_values
from ...core._problem import Problem
from ...core._risk import Estimator, Risk, outline

_LEAST_GROWTH, _MOST_GROWTH = 2.5, 20.0
_NO_ERRORS = "A tolerance needs an estimator with standard errors: put with_interval outermost."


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
    require_count(budget, "budget")
    require_count(start, "start")

    def estimator(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        example = outline(make_estimator(min(start, budget)), key, problem)
        if example is not None and example.standard_errors is None:
            raise TypeError(_NO_ERRORS)
        return run_to_tolerance(key, problem, make_estimator, tolerance, budget, start)

    return estimator


def run_to_tolerance(
    key: PRNGKeyArray,
    problem: Problem,
    make_estimator: Callable[[int], Estimator],
    tolerance: float,
    budget: int,
    start: int,
) -> Risk:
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
        needed = 1.3 * (error / max(tolerance * capital, 1e-300)) ** 2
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
