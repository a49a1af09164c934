"""Nested Monte Carlo."""

import math

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..core._arrays import average
from ..core._batching import batch_map
from ..core._checks import require_count
from ..core._drivers import Drivers, pseudo_random
from ..core._problem import Problem, inner_loss, outer_state, require_problem
from ..core._risk import Estimator, Risk, at_level, summarise
from ._scenarios import over_scenarios, require_tail, warn_of_thin_tail


def nested(
    *,
    outer: int,
    inner: int,
    level: float = 0.99,
    drivers: Drivers = pseudo_random,
    common: bool = False,
) -> Estimator:
    """Average `inner` losses in each of `outer` scenarios, and measure those averages.

    The noise left in the averages widens their distribution, so the expected shortfall is too
    high by a term of order `1 / inner`. For that reason there is no interval.

    Args:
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
        require_problem(problem)
        warn_of_thin_tail(outer, level, "measure" in problem._tilts)
        outer_key, inner_key = jax.random.split(key)
        value = Partial(inner_mean, inner_key, problem, inner, drivers, common)
        losses, ratios = over_scenarios(outer_key, problem, value, outer, drivers)
        return summarise(losses, ratios, level, evaluations=outer * inner * problem.cost)

    return at_level(estimator, level)


def inner_mean(
    key: PRNGKeyArray,
    problem: Problem,
    count: int,
    drivers: Drivers,
    common: bool,
    z_outer: Float[Array, " outer"],
    index: Int[Array, ""],
) -> Float[Array, ""]:
    """The mean of `count` losses in one outer scenario."""
    key = key if common else jax.random.fold_in(key, index)
    state, shape = outer_state(problem, z_outer), (math.prod(problem.inner_shape),)

    def loss(draw: Int[Array, ""]) -> Float[Array, ""]:
        return inner_loss(problem, state, drivers(key, draw, shape, z_outer.dtype))

    return average(batch_map(loss, jnp.arange(count)))
