"""Nested Monte Carlo."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..._internal._checks import require_count
from ...core._problem import Problem, require_problem
from ...core._risk import Estimator, Risk, summarise
from ...sampling._drivers import Drivers, pseudo_random
from ...sampling._inner import inner_means
from ...sampling._scenarios import require_tail, scenario_source, warn_of_thin_tail


def nested(
    *,
    outer: int,
    inner: int,
    level: float = 0.99,
    drivers: Drivers = pseudo_random,
    common: bool = False,
) -> Estimator:
    """Nested Monte Carlo: average `inner` losses in each of `outer` scenarios, and measure those.

    The noise left in the averages widens their distribution, so the expected shortfall is too
    high by a term of order `1 / inner`. For that reason there is no interval.

    Args:
        outer: the number of scenarios.
        inner: the number of inner paths in each. The cost is `outer * inner` evaluations.
        drivers: the source of both the outer and the inner drivers.
        common: use the same inner drivers in every scenario. This removes most of that bias where
            the loss is smooth in the state, but their error then no longer averages out.

    >>> import jax, rmjax
    >>> risk = rmjax.nested(outer=1_000, inner=50)(jax.random.key(0), rmjax.problems.get("call-5"))
    >>> risk.evaluations
    50000
    """
    level = require_tail(outer, level)
    require_count(inner, "inner")

    def estimator(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        problem = require_problem(problem)
        warn_of_thin_tail(outer, level, "measure" in problem.tilts)
        source, ratios, inner_key = scenario_source(key, problem, outer, drivers)
        index = jnp.arange(outer)
        losses = inner_means(inner_key, problem, source, index, inner, drivers, common=common)[0]
        return summarise(losses, ratios, level, evaluations=outer * inner * problem.cost)

    return estimator
