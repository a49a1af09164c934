"""Macro-repetition."""

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..core._checks import is_traced, require_count
from ..core._problem import Problem
from ..core._progress import announce
from ..core._risk import Estimator, Risk, at_level
from ..core._statistics import mean_and_error

_FIGURES = ("mean", "value_at_risk", "expected_shortfall", "capital")


def repeat(estimator: Estimator, repetitions: int) -> Estimator:
    """Run an estimator on independent keys, under one compilation, and average the results.

    Repetition `i` uses `jax.random.fold_in(key, i)`, so asking for more keeps the first ones.
    `diagnostics["repetitions"]` holds each run's `mean`, `value_at_risk`, `expected_shortfall` and
    `capital`; `diagnostics["standard_errors"]` those of their averages; `diagnostics["proxies"]`
    each run's proxy. Standard errors do not see an estimator's bias, so there is no interval.

    >>> import jax, rmjax
    >>> estimator = rmjax.repeat(rmjax.nested(outer=1_000, inner=50), 3)
    >>> risk = estimator(jax.random.key(0), rmjax.problems.get("call-5"))
    >>> risk.diagnostics["repetitions"]["capital"].shape
    (3,)
    """
    require_count(repetitions, "repetitions", minimum=2)

    def repeated(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        rows, proxies, evaluations = [], [], 0
        for index in range(repetitions):
            risk = estimator(jax.random.fold_in(key, index), problem)
            rows.append(jnp.stack([getattr(risk, name) for name in _FIGURES]))
            proxies.append(risk.proxy)
            evaluations += risk.evaluations
            if not is_traced(rows[-1]):
                announce("Repeating", index + 1, repetitions)
        table = jnp.stack(rows)
        means, errors = mean_and_error(table)
        diagnostics = {
            "repetitions": dict(zip(_FIGURES, table.T, strict=True)),
            "standard_errors": dict(zip(_FIGURES, errors, strict=True)),
            "proxies": tuple(proxies),
        }
        return Risk(means[0], means[1], means[2], risk.level, evaluations, diagnostics=diagnostics)

    return at_level(repeated, estimator.level) if hasattr(estimator, "level") else repeated
