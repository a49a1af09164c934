"""Nested Monte Carlo that spends its inner paths where they may change the answer."""

import numpy as np
from jaxtyping import Int, PRNGKeyArray
from scipy.special import ndtri

from ...core._problem import Problem
from ...core._risk import Estimator, Risk
from ...sampling._drivers import Drivers, sobol
from ._figures import figures_of, most_batches, plain_bias, quantile, quantile_variance
from ._paths import Paths, Scenarios, Vector, require_settings

_ROUNDS = 64
_CAUTION = 2  # most densities bend more than the normal one, and so have more bias
_PRIOR = 5  # the batches that the pooled variance counts as, in each scenario's own


def sequential(
    *,
    budget: int,
    level: float = 0.99,
    threshold: float | None = None,
    outer_drivers: Drivers = sobol,
) -> Estimator:
    """Nested Monte Carlo that gives most paths to the scenarios near the value at risk.

    Further paths go to the scenarios with the least `paths * |mean - threshold| / deviation`.

    Those are the likeliest to be on the wrong side of the threshold. The paths go out in about 40
    rounds, and each scenario's deviation is shrunk toward the pooled one. Broadie, Du and Moallemi,
    *Efficient risk estimation via nested sequential simulation*.

    A mean that is stopped in this way is biased away from the threshold. So the mean of `L` comes
    from the first paths alone, and the expected shortfall from fresh paths in the tail, which take
    a sixteenth of the budget. Another sixteenth chooses the number of scenarios.

    The arguments are those of `jackknife`. The paths aim at the running value at risk, and at the
    `threshold` too if there is one.

    >>> import jax, rmjax
    >>> estimator = rmjax.sequential(budget=100_000, level=0.9, threshold=0.859)
    >>> risk = estimator(jax.random.key(0), rmjax.problems.get("long-put"))
    >>> round(float(risk.diagnostics["loss_probability"]), 1)
    0.1
    """
    level = require_settings(budget, level, threshold)

    def estimator(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        paths = Paths(key, problem, budget, outer_drivers)
        reserve, step = paths.total // 16, paths.total // _ROUNDS
        scenarios = paths.scenarios(_scenario_count(paths, level, reserve))
        table = paths.table(scenarios, max((paths.left - reserve) // scenarios.size // 4, 1))
        first, counts = table.mean(axis=1), np.full(len(table), table.shape[1])
        # Sums are taken about the first means, so that large losses keep their variance.
        sums, squares = np.zeros(len(table)), counts * table.var(axis=1)
        while paths.left > reserve:
            means, scatter = first + sums / counts, np.maximum(squares - sums**2 / counts, 0)
            distances = np.abs(means - quantile(means, scenarios.ratios, level))
            if threshold is not None:
                distances = np.minimum(distances, np.abs(means - threshold))
            index = _allocate(distances, counts, scatter, min(step, paths.left - reserve))
            gaps = paths.batches(scenarios, index) - first[index]
            counts += np.bincount(index, minlength=len(table))
            sums += np.bincount(index, gaps, len(table))
            squares += np.bincount(index, gaps**2, len(table))
        losses, settings = first + sums / counts, (scenarios.ratios, level, threshold)
        figures = figures_of(losses, *settings)
        figures[0] = np.average(first, weights=scenarios.ratios)
        figures[2] = _shortfall(paths, scenarios, losses, level)
        return paths.risk(figures, losses, *settings, inner=counts * paths.unit)

    return estimator


def _scenario_count(paths: Paths, level: float, reserve: int) -> int:
    """The number with the least squared error for a normal `L`.

    A scenario at the distance `d` from the threshold stops like a Brownian motion between two
    barriers. For a scale `s` that the budget sets, it takes `noise * tanh(d / s) / (s d)` paths,
    and is judged as if a logistic noise of variance `pi^2 s^2 / 12` had been added to it.
    """
    ratio, total = paths.noise_ratio(), paths.left - reserve
    d = np.abs(ndtri((np.arange(2_000) + 0.5) / 2_000) - ndtri(level)) + 1e-9
    s = np.geomspace(1e-3, 3, 100)
    each = ratio * np.mean(np.tanh(d / s[:, None]) / d, axis=1) / s
    each, noise = np.maximum(each, 4), np.pi**2 * s**2 / 12
    bias = _CAUTION * plain_bias(level, noise)
    best = each[np.argmin(quantile_variance(level) * (1 + noise) * each / total + bias**2)]
    return int(total / min(best, most_batches(total, level)))


def _allocate(
    distances: Vector, counts: Int[np.ndarray, " n"], scatter: Vector, total: int
) -> Int[np.ndarray, " total"]:
    """The scenarios for `total` more batches, which raise the least margins to one level."""
    pooled = scatter.sum() / max(np.sum(counts - 1), 1) or np.mean(distances**2) or 1.0
    deviations = np.sqrt((scatter + _PRIOR * pooled) / (counts - 1 + _PRIOR))
    # A mean on the threshold is there by chance, and must not take all the paths.
    rates = np.maximum(distances / deviations, 0.5 / np.sqrt(counts))
    chosen = np.argpartition(counts * rates, min(total, len(counts)) - 1)[:total]
    counts, rates = counts[chosen], rates[chosen]
    low, high = np.min(counts * rates), 2 * np.max(counts * rates)
    for _ in range(20):  # no scenario more than doubles its paths in a round
        middle = np.sqrt(low * high)
        enough = np.clip(middle / rates - counts, 0, counts).sum() >= total
        low, high = (low, middle) if enough else (middle, high)
    return chosen[_in_proportion(np.clip(high / rates - counts, 0, counts), total)]


def _shortfall(paths: Paths, scenarios: Scenarios, losses: Vector, level: float) -> float:
    order = np.argsort(-losses)
    mass = np.ones(len(order)) if scenarios.ratios is None else scenarios.ratios[order]
    inside = np.diff(np.minimum(np.cumsum(mass), len(order) * (1 - level)), prepend=0)
    index = order[_in_proportion(inside, paths.left)]
    return float(paths.batches(scenarios, index).mean())


def _in_proportion(shares: Vector, total: int) -> Int[np.ndarray, " total"]:
    """`total` indices, each about as often as its share."""
    ends = np.cumsum(shares)
    return np.searchsorted(ends, (np.arange(total) + 0.5) * ends[-1] / total)
