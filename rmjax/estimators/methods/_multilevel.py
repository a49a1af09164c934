"""Multilevel Monte Carlo over the number of inner paths."""

import itertools

import numpy as np
from jaxtyping import Int, PRNGKeyArray

from ...core._problem import Problem, given_count
from ...core._risk import Estimator, Risk
from ...sampling._drivers import Drivers, sobol
from ._figures import antithetic_gap, density, extrapolation_bias, figures_of, plain_bias
from ._paths import Paths, Vector, require_settings

_MOST_LEVELS = 10


def multilevel(
    *,
    budget: int,
    level: float = 0.99,
    threshold: float | None = None,
    outer_drivers: Drivers = sobol,
) -> Estimator:
    """Multilevel Monte Carlo over the number of inner paths.

    It takes many scenarios with few inner paths, and corrects their measure by ever fewer scenarios
    with twice as many paths.

    Each correction has scenarios of its own, and is the measure from all their paths less its mean
    over the two halves. With the same number of paths in all of a level's scenarios, as here, an
    error `e` costs of the order of `e^-2.5` evaluations. Giles and Haji-Ali, *Multilevel nested
    simulation for efficient risk estimation*.

    The last correction counts twice, which is Richardson's extrapolation to the levels that were
    not run, and every level's first paths serve the first level too. A sixteenth of the budget
    measures the inner noise, from which the levels and their sizes are chosen. A small budget
    gets a single level, which is plain nesting. The arguments are those of `jackknife`.

    >>> import jax, rmjax
    >>> estimator = rmjax.multilevel(budget=200_000, level=0.9)
    >>> risk = estimator(jax.random.key(0), rmjax.problems.get("long-put"))
    >>> first, second = risk.diagnostics["inner"][:2]
    >>> second // first
    2
    """
    level = require_settings(budget, level, threshold)

    def estimator(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        paths = Paths(key, problem, budget, outer_drivers)
        batches, counts = (sizes.tolist() for sizes in _levels(paths, level))
        coarse, weights, corrections = [], [], 0.0
        for each, count in zip(batches, counts, strict=True):
            scenarios = paths.scenarios(count)
            table = paths.table(scenarios, each)
            coarse.append(table[:, : batches[0]].mean(axis=1))
            weights.append(scenarios.ratios)
            if each > batches[0]:
                gap = antithetic_gap(table, scenarios.ratios, level, threshold)
                corrections += 2 * gap if each == batches[-1] else gap
        if counts[0] == given_count(problem):  # the first level has each given scenario once
            coarse, weights = coarse[:1], weights[:1]
        losses, ratios = np.concatenate(coarse), _joined(weights, coarse)
        figures = figures_of(losses, ratios, level, threshold) + corrections
        plan = {"inner": [each * paths.unit for each in batches], "outer": counts}
        return paths.risk(figures, losses, ratios, level, threshold, **plan)

    return estimator


def _levels(paths: Paths, level: float) -> tuple[Int[np.ndarray, " levels"], ...]:
    """Each level's batches a scenario and its scenarios: the best plan for a normal `L`."""
    ratio, tail = paths.noise_ratio(), min(level, 1 - level)
    starts = np.unique(np.geomspace(1, max(paths.left * tail / 12, 1), 40).astype(int))
    plans: list[tuple[float, np.ndarray, np.ndarray]] = []
    for start, levels in itertools.product(starts, range(1, _MOST_LEVELS + 1)):
        batches = start * 2 ** np.arange(levels)
        # A correction is half an indicator, where the halves fall on either side of the quantile.
        variances = 0.4 * density(level) * np.sqrt((ratio + 1e-9) / (batches + ratio))
        variances[-1] *= 4
        variances[0] = tail * (1 - tail)
        # Every scenario serves the first level too, so a correction pays only for further paths.
        shares = np.sqrt(variances / np.maximum(batches - start, start))
        shares[0] = max(shares[0] - shares[1:].sum(), 0)
        counts = 1 + ((paths.left - batches.sum()) * shares / (shares @ batches)).astype(int)
        if not plans or np.all(counts[levels > 1 :] * tail >= 2):
            sizes = np.append(counts.sum(), counts[1:])
            variance = np.sum(variances / sizes) * (1 + ratio / start) / density(level) ** 2
            bias = (extrapolation_bias if levels > 1 else plain_bias)(level, ratio / batches[-1])
            plans.append((variance + bias**2, batches, counts))
    _, batches, counts = min(plans, key=lambda plan: plan[0])
    if paths.problem._given is not None:  # what cannot go on more scenarios goes on more paths
        counts, doublings = np.minimum(counts, len(paths.problem._given[0])), batches // batches[0]
        batches = paths.left // (counts @ doublings) * doublings
    return batches, counts


def _joined(ratios: list[Vector | None], losses: list[Vector]) -> Vector | None:
    if all(part is None for part in ratios):
        return None
    pairs = zip(ratios, losses, strict=True)
    return np.concatenate([np.ones(len(x)) if part is None else part for part, x in pairs])
