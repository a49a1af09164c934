"""Nested Monte Carlo with its first-order bias removed."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..._internal._checks import is_traced
from ..._internal._keys import split
from ..._internal._steps import step
from ...core._problem import Problem
from ...core._risk import Estimator, Risk
from ...sampling._drivers import Drivers, sobol
from ._figures import (
    Vector,
    antithetic_gap,
    extrapolation_bias,
    figures_of,
    most_batches,
    quantile_variance,
)
from ._paths import Paths, Tally, require_settings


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

    Under `jit` or `vmap`, `losses` is padded to the most scenarios that could be chosen, with
    `likelihood_ratios` of 0 in the padding, and `evaluations` is the most that could be spent.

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
        paths, (pilot_key, outer_key, *keys) = Paths(problem, budget, outer_drivers), split(key, 4)
        most = paths.at_most_given(min(paths.left // 2, paths.most_scenarios))
        count, half = _sizes(paths.noise_ratio(pilot_key), *paths.data(paths.left, most, 1 - level))
        scenarios = paths.scenarios(outer_key, count, most)
        (states, ratios, _), each = scenarios, scenarios.each(half)
        halves = [paths.tally(key, states, each, paths.left // 2) for key in keys]
        found = _corrected(*halves, ratios, count, *paths.data(1 - level, threshold))
        inner = 2 * paths.unit * (half if is_traced(half) else int(half))
        spent = paths.evaluations(each, each)
        return paths.risk(*found, ratios, count, level, threshold, spent, inner=inner)

    return estimator


@step
def _sizes(ratio: Array, left: Array, most: Array, tail: Array) -> tuple[Array, Array]:
    """The scenarios, and half of each one's batches, with the least error for a normal `L`."""
    each = 2 * jnp.geomspace(1, most_batches(left, tail) / 2, 100).astype(int)
    # The correction about doubles the variance.
    variance = 2 * quantile_variance(tail) * (1 + ratio / each) * each / left
    best = each[jnp.argmin(variance + extrapolation_bias(tail, ratio / each) ** 2)]
    count = jnp.minimum(left // best, most)
    return count, left // count // 2


@step
def _corrected(first: Tally, second: Tally, *settings: Any) -> tuple[Array, Vector]:
    losses = (first.means + second.means) / 2
    gap = antithetic_gap(first.means, second.means, *settings)
    return figures_of(losses, *settings) + gap, losses
