"""Nested Monte Carlo with its first-order bias removed."""

import numpy as np
from jaxtyping import PRNGKeyArray

from ...core._problem import Problem
from ...core._risk import Estimator, Risk
from ...sampling._drivers import Drivers, sobol
from ._figures import (
    antithetic_gap,
    extrapolation_bias,
    figures_of,
    most_batches,
    quantile_variance,
)
from ._paths import Paths, require_settings


def jackknife(
    *,
    budget: int,
    level: float = 0.99,
    threshold: float | None = None,
    outer_drivers: Drivers = sobol,
) -> Estimator:
    """Nested Monte Carlo, with its leading bias removed by the jackknife.

    The result is twice a measure from all the inner paths, less its mean over their two halves.

    The bias falls from the order `1 / inner` to `1 / inner^2`, so fewer inner paths and more
    scenarios are best. A sixteenth of the budget measures the inner noise, from which the split is
    chosen. Gordy and Juneja, *Nested simulation in portfolio risk measurement*.

    Args:
        budget: the most evaluations to spend.
        threshold: also estimate `P(L > threshold)`, as `diagnostics["loss_probability"]`. The
            result's `losses` are the plain means, which have no correction.
        outer_drivers: the source of the scenarios. The paper's is `drivers.pseudo_random`.

    >>> import jax, rmjax
    >>> risk = rmjax.jackknife(budget=100_000)(jax.random.key(0), rmjax.problems.get("long-put"))
    >>> risk.evaluations <= 100_000
    True
    """
    level = require_settings(budget, level, threshold)

    def estimator(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        paths = Paths(key, problem, budget, outer_drivers)
        scenarios = paths.scenarios(_scenario_count(paths, level))
        table = paths.table(scenarios, paths.left // scenarios.size // 2 * 2)
        losses, settings = table.mean(axis=1), (scenarios.ratios, level, threshold)
        figures = figures_of(losses, *settings) + antithetic_gap(table, *settings)
        return paths.risk(figures, losses, *settings, inner=table.shape[1] * paths.unit)

    return estimator


def _scenario_count(paths: Paths, level: float) -> int:
    """The number with the least squared error for a normal `L`, at an even number of batches."""
    ratio = paths.noise_ratio()
    each = 2 * np.unique(np.geomspace(1, most_batches(paths.left, level) / 2, 100).astype(int))
    # The correction about doubles the variance.
    variance = 2 * quantile_variance(level) * (1 + ratio / each) * each / paths.left
    return paths.left // int(
        each[np.argmin(variance + extrapolation_bias(level, ratio / each) ** 2)]
    )
