"""Keeping any composition to one budget, by a search for the size at which it spends that."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..._internal._arrays import flatten, replace
from ..._internal._checks import require, require_count, warn_if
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
        try:
            found = outline(estimator := make_estimator(size), key, problem)
            with held_warnings(Warning):
                risk = found or estimator(key, replace(problem, inner=Partial(_stand_in)))
        except Exception as error:
            error.add_note(f"The size {size:,} was tried for its cost, with a stand-in payoff.")
            raise
        return risk.evaluations

    costs, size = {budget: spent or cost(budget)}, budget
    while len(costs) < _TRIALS and costs[size] and not LEAST_SPENT <= costs[size] / budget <= 1:
        low = max((x for x in costs if costs[x] <= budget), default=0)
        high = min((x for x in costs if costs[x] > budget), default=0)
        # Between two sizes the cost is taken as a power. Beyond them, the steps grow.
        power = math.log(high / low, costs[high] / costs[low]) if low and high else len(costs)
        growth = (_AIM * budget / costs[low or high]) ** power
        size = max(round((low or high) * min(growth, _MOST_GROWTH)), 1)
        if size in costs or (len(costs) > 2 and len(set(costs.values())) == 1):
            break
        try:
            costs[size] = cost(size)
        except ValueError as error:
            if low:  # only a size below all that ran can be too small
                raise
            warn_if(True, f"The size {size:,}, which would keep to the budget, cannot run: {error}")
            break
    return max(costs.items(), key=lambda pair: pair[1] * (pair[1] <= budget))


def _stand_in(state: PyTree, z: Array) -> Array:
    return jnp.sum(jnp.arcsinh(flatten(state))) + jnp.sum(z)
