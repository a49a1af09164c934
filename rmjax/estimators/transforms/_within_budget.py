"""Keeping any composition to one budget, by a search for the size at which it spends that."""

import contextlib
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..._internal._arrays import flatten, replace
from ..._internal._checks import require, require_count
from ..._internal._warnings import held_warnings
from ...core._estimator import estimating
from ...core._problem import Problem
from ...core._risk import Estimator, Risk, outline
from ..engine._plan import LEAST_SPENT

_TRIALS, _AIM = 12, 0.98  # sizes are tried so often, each aimed at this share of the budget
_MOST_GROWTH = 100  # from one trial to the next


def within_budget(make_estimator: Callable[[int], Estimator], budget: int) -> Estimator:
    """Run a composition at the size at which all its parts together spend 90% to 100% of a budget.

    Pilots, repetitions and checks then come out of the budget, however they are nested. The size is
    found without a call of the payoff: from the estimator's trace, or if JAX cannot trace it, from
    runs on a stand-in. `rmjax.compare` and `rmjax.to_tolerance` do this by themselves.

    Args:
        make_estimator: from a size to an estimator, which spends more at a larger one.

    >>> import jax, rmjax
    >>> make = lambda size: rmjax.repeat(rmjax.nested(outer=size, inner=10), 2)
    >>> rmjax.within_budget(make, 100_000)(jax.random.key(0), rmjax.problems.get("put")).evaluations
    98000
    """
    budget = require_count(budget, "budget")

    @estimating
    def estimator(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        size, spent = size_for(make_estimator, key, problem, budget)
        require(spent <= budget, f"No size keeps it within {budget:,}: it spends {spent:,}.")
        return make_estimator(size)(key, problem)

    return estimator


def size_for(
    make_estimator: Callable[[int], Estimator],
    key: PRNGKeyArray,
    problem: Problem,
    budget: int,
    spent: int | None = None,
) -> tuple[int, int]:
    """The size that spends most within the budget, or else the budget itself, and its evaluations.

    Args:
        spent: at the size `budget`, if that is known.
    """

    def cost(size: int) -> int:
        found = outline(estimator := make_estimator(size), key, problem)
        with held_warnings(Warning):
            return (found or estimator(key, replace(problem, inner=Partial(_stand_in)))).evaluations

    costs, size = {budget: spent or 0}, budget
    # A size that is too small to run ends the search. A real fault is raised again by the real run.
    with contextlib.suppress(Exception):
        costs[size] = spent or cost(size)
        while len(costs) < _TRIALS and not LEAST_SPENT * budget <= costs[size] <= budget:
            low = max((x for x in costs if costs[x] <= budget), default=0)
            high = min((x for x in costs if costs[x] > budget), default=0)
            # Between two sizes the cost is taken as a power. Beyond them, the steps grow.
            power = math.log(high / low, costs[high] / costs[low]) if low and high else len(costs)
            growth = (_AIM * budget / costs[low or high]) ** power
            size = max(round((low or high) * min(growth, _MOST_GROWTH)), 1)
            if size in costs or (len(costs) > 2 and len(set(costs.values())) == 1):
                break
            costs[size] = cost(size)
    return max(costs.items(), key=lambda pair: pair[1] * (pair[1] <= budget))


def _stand_in(state: PyTree, z: Array) -> Array:
    return jnp.sum(jnp.arcsinh(flatten(state))) + jnp.sum(z)
