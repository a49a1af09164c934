"""The figures that estimators are judged against, with errors of their own."""

import math
from collections.abc import Callable, Iterable, Mapping
from statistics import NormalDist
from typing import Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ..._internal._arrays import on_device
from ..._internal._keys import split
from ...core._problem import Problem, driver_dtype, outer_size
from ...core._risk import Risk, summarise
from ...estimators.methods._nested import conditional_values
from ...sampling._drivers import even_rows
from ...sampling._scenarios import given_scenarios
from .._runs import Row
from ._cells import MEASURES, Truth, figures_of
from ._entrants import by_problem

_RUNS = 8
_INNER = 1_024
_NESTED_OUTER, _FORMULA_OUTER = 2**11, 2**18
_BLOCK_NUMBERS = 2**24


def checked_truths(
    given: Any, levels: dict[str, float], thresholds: dict[str, float | None]
) -> dict[str, Any]:
    """By problem: a `Truth`, an estimator to run, or None for the default."""
    if isinstance(given, Mapping) and given and given.keys() <= MEASURES.keys() - levels.keys():
        given = dict.fromkeys(levels, given)
    found = by_problem(given, levels, "truths", None)
    for name, truth in found.items():
        if truth is None or callable(truth):
            continue
        if len(levels) > 1 and not isinstance(given, Mapping):
            raise TypeError("With several problems, give truths as a dictionary by their names.")
        errors: Mapping[str, Any] = {}
        if isinstance(truth, Risk):
            errors = getattr(truth, "standard_errors", None) or truth.diagnostics.get(
                "standard_errors", {}
            )
            truth = figures_of(truth, levels[name], thresholds[name])
        if not isinstance(truth, Mapping) or not truth or truth.keys() - MEASURES.keys():
            raise TypeError(
                f"The truth of {name!r} must be a Risk, an estimator, or a dictionary with some of"
                f" {', '.join(MEASURES)}; got {truth!r}."
            )
        values = {measure: float(truth[measure]) for measure in MEASURES if measure in truth}
        if not all(map(math.isfinite, values.values())):
            raise ValueError(f"The truth of {name!r} must be finite; got {values}.")
        errors = {measure: float(errors.get(measure, 0)) for measure in values}
        found[name] = Truth(values, errors, "as given", levels[name], thresholds[name])
    return found


def truth_of(
    runs: Callable[..., Iterable[Row]],
    problem: Problem,
    given: Any,
    level: float,
    threshold: float | None,
) -> Truth:
    """The mean of independent runs of the given estimator, or of our own reference."""
    if isinstance(given, Truth):
        return given

    def experiment(key: PRNGKeyArray) -> Row:
        risk = given(key, problem) if given else _reference(key, problem, level)
        return figures_of(risk, level, threshold)

    rows = list(runs(lambda keys: map(experiment, keys), _RUNS))
    columns = {measure: np.array([row[measure] for row in rows]) for measure in rows[0]}
    values = {measure: float(x.mean()) for measure, x in columns.items()}
    errors = {measure: float(x.std(ddof=1)) / math.sqrt(_RUNS) for measure, x in columns.items()}
    source = f"by nesting {_INNER:,} Sobol paths" if problem.exact is None else "from the formula"
    return Truth(values, errors, "by the given estimator" if given else source, level, threshold)


def _reference(key: PRNGKeyArray, problem: Problem, level: float) -> Risk:
    """`L` on Sobol scenarios, and on a copy of them that is shifted toward the tail.

    Unlike `rmjax.reference` it needs only values, so it serves NumPy models too.
    """
    (outer_key, inner_key), dtype = split(key), driver_dtype(problem)
    count = _NESTED_OUTER if problem.exact is None else _FORMULA_OUTER
    z: Any
    given = problem._given
    if given is not None and (problem.exact is not None or len(given[0]) <= 4 * count):
        z, ratios = given_scenarios(problem)
        losses = _true_values(inner_key, problem, z.astype(dtype))
        return summarise(on_device(losses, dtype), ratios, level, evaluations=0)
    rows = min(count // 2, max(_BLOCK_NUMBERS // outer_size(problem), 1_024))
    z = np.asarray(even_rows(outer_key, 0, rows, outer_size(problem), dtype))
    plain = _true_values(inner_key, problem, z)
    # The mean of the drivers in the tail, if they and the loss were jointly normal.
    scores = (plain - plain.mean()) / (plain.std() or 1)
    shift = (NormalDist().inv_cdf(level) * (scores @ z) / rows).astype(dtype)
    losses = np.concatenate([plain, _true_values(inner_key, problem, z + shift)])
    exponents = np.concatenate([z @ shift - shift @ shift / 2, z @ shift + shift @ shift / 2])
    ratios = 2 * np.exp(-np.logaddexp(0, exponents))
    losses, ratios, mean = on_device((losses, ratios, plain.mean()), dtype)
    return summarise(losses, ratios, level, mean=mean, evaluations=0)


def _true_values(
    key: PRNGKeyArray, problem: Problem, z: Float[np.ndarray, "n outer"]
) -> Float[np.ndarray, " n"]:
    """By the formula, or on Sobol paths that all scenarios share."""
    return np.asarray(conditional_values(key, problem, z, inner=_INNER), float)
