"""`estimate_book`: the engine, on a loss that is a vector."""

from collections.abc import Callable

from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._internal._checks import require, require_count, require_finite
from ..._internal._keys import standard_key
from ..._internal._refusing import refusing_derivatives
from ...core._plan import Plan
from ...core._problem import Problem, require_problem
from ...core._risk import NON_FINITE_ADVICE
from ...sampling._scenarios import require_levels
from ..engine._clock import run_for
from ..engine._learn import learn
from ..engine._plan import given_plan, plan_for
from ..engine._replicate import replicate
from ._book import Book
from ._positions import with_positions

_BUDGET, _LEAST_CALLS = 4_000_000, 10_000
_WEIGHTS_ONLY = (
    "A book has derivatives in its weights alone. For those in a model's parameters, use jax.grad"
    " of rmjax.estimate."
)


def estimate_book(
    key: PRNGKeyArray,
    problem: Problem,
    positions: Callable[[PyTree, Float[Array, "*inner"]], PyTree],
    *,
    budget: int = _BUDGET,
    level: float = 0.99,
    seconds: float | None = None,
    plan: Plan | None = None,
) -> Book:
    """Learn the conditional value of every position from one set of paths.

    The `Book` then gives the risk of any mix of them, and the best mix, with no new evaluations.
    It takes the steps of `rmjax.estimate`, with one network for all the positions and scenarios
    that lean to unusual values of every kind. The book keeps the replicates' rows and pools.

    It runs under `jit` and `vmap`, except with `seconds`. For derivatives in the model's
    parameters, use `jax.grad` of `rmjax.estimate`.

    Args:
        problem: it gives the scenarios, and the shape of the inner drivers. Its own `inner` is not
            used, so the positions need not sum to it.
        positions: a JAX function like `problem.inner`, which returns the loss of one unit of each
            position, as an array or a dictionary. For a problem from keys it takes a key.
        budget: the most calls of `positions`, from 10,000 up.
        seconds, plan: in place of a budget, as in `rmjax.estimate`.
    """
    problem, form = with_positions(require_problem(problem), positions)
    problem = refusing_derivatives(problem, _WEIGHTS_ONLY)
    key, levels = standard_key(key), tuple(require_levels(level))
    require(len(levels) == 1, "level must be one number. For others, use book.risk(level=...).")
    given = seconds is not None, plan is not None, budget != _BUDGET
    require(sum(given) <= 1, "Give only one of seconds, plan and budget.")

    if seconds is not None:
        plan, _, replicates = run_for(key, problem, seconds, levels)
    else:
        if plan is None:
            least = _LEAST_CALLS * problem.cost
            plan = plan_for(problem, require_count(budget, "budget", least), levels)
        plan = given_plan(plan, levels)
        require(not plan.martingale, "plan must be the plan of an earlier book.")
        replicates = replicate(key, problem, plan, learn(key, problem, plan).guide)
    for part in (replicates.first, replicates.second):
        require_finite(part, "The positions' losses, by replicate,", NON_FINITE_ADVICE)
    return Book((plan.training + plan.checking) * problem.cost, plan, problem, form, replicates)
