"""Multilevel Monte Carlo over the number of inner paths."""

import itertools

import numpy as np
from jaxtyping import Int, PRNGKeyArray

from ...core._problem import Problem
from ...core._risk import Estimator, Risk, at_level
from ...sampling._drivers import Drivers, sobol
from ._figures import antithetic_gap, density, extrapolation_bias, figures_of
from ._paths import Paths, require_settings

_MOST_LEVELS = 10


def multilevel(
    *,
    budget: int,
    level: float = 0.99,
    threshold: float | None = None,
    outer_drivers: Drivers = sobol,
) -> Estimator:
    """Many scenarios with few inner paths, corrected by ever fewer with twice as many paths.

    Each correction has scenarios of its own, and is the measure from all their paths less its mean
    over the two halves. With the same number of paths in all of a level's scenarios, as here, an
    error `e` costs of the order of `e^-2.5` evaluations. Giles and Haji-Ali, *Multilevel nested
    simulation for efficient risk estimation*.

    The last correction counts twice, which is Richardson's extrapolation to the levels that were
    not run. A sixteenth of the budget measures the inner noise, from which the levels and their
    sizes are chosen. The arguments are those of `jackknife`.

    >>> import jax, rmjax
    >>> risk = rmjax.multilevel(budget=100_000)(jax.random.key(0), rmjax.problems.get("long-put"))
    >>> first, second = risk.diagnostics["inner"][:2]
    >>> second // first
    2
    """
    level = require_settings(budget, level, threshold)

    def estimator(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        paths = Paths(key, problem, budget, outer_drivers)
        batches, counts = (sizes.tolist() for sizes in _levels(paths, level))
        coarse = paths.scenarios(counts[0])
        losses = paths.table(coarse, batches[0]).mean(axis=1)
        figures = figures_of(losses, coarse.ratios, level, threshold)
        for each, count in zip(batches[1:], counts[1:], strict=True):
            scenarios = paths.scenarios(count)
            gap = antithetic_gap(paths.table(scenarios, each), scenarios.ratios, level, threshold)
            figures += 2 * gap if each == batches[-1] else gap
        plan = {"inner": [each * paths.unit for each in batches], "outer": counts}
        return paths.risk(figures, losses, coarse.ratios, level, threshold, **plan)

    return at_level(estimator, level)


def _levels(paths: Paths, level: float) -> tuple[Int[np.ndarray, " levels"], ...]:
    """Each level's batches a scenario and its scenarios: the best plan for a normal `L`."""
    ratio, tail = paths.noise_ratio(), min(level, 1 - level)
    given = paths.problem._given
    starts = np.unique(np.geomspace(1, max(paths.left * tail / 12, 1), 40).astype(int))
    if given is not None:  # no level can have more scenarios, so the budget goes on more paths
        starts = np.unique(np.maximum(starts, paths.left // (3 * len(given[0]))))
    plans = []
    for start, levels in itertools.product(starts, range(2, _MOST_LEVELS + 1)):
        batches = start * 2 ** np.arange(levels)
        # A correction is half an indicator, where the halves fall on either side of the quantile.
        variances = 0.4 * density(level) * np.sqrt((ratio + 1e-9) / (batches + ratio))
        variances[0], variances[-1] = tail * (1 - tail), 4 * variances[-1]
        shares = np.sqrt(variances * batches)
        counts = 1 + (paths.left - batches.sum()) * shares / shares.sum() // batches
        if not plans or counts.min() * tail >= 2:
            variance = np.sum(variances / counts) * (1 + ratio / start) / density(level) ** 2
            error = variance + extrapolation_bias(level, ratio / batches[-1]) ** 2
            plans.append((error, batches, counts.astype(int)))
    return min(plans, key=lambda plan: plan[0])[1:]
