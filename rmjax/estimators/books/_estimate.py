"""`estimate_book`, and what a budget or a number of seconds buys it."""

import dataclasses
import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._internal._checks import require, require_count
from ..._internal._keys import standard_key
from ..._internal._refusing import refusing_derivatives
from ..._internal._steps import on_device, power_of_two, require_values
from ...core._plan import Plan
from ...core._problem import Problem, driver_dtype, given_count, outer_size, require_problem
from ...sampling._evaluate import states_of
from ...sampling._rows import even_rows
from ...sampling._scenarios import require_levels
from ..steps._timing import FILLED, timed_plan, warm_seconds
from ._book import Book
from ._positions import with_positions
from ._simulation import GROUP, mean_residuals, position_count, rounds_of, simulate_book

_BUDGET, _LEVEL = 4_000_000, 0.99
_LEAST_CALLS, _CALLS_PER_GIVEN = 10_000, 12
_LEAST_SCENARIOS, _MOST_SCENARIOS, _POOL_NUMBERS = 2**14, 2**20, 2**25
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
    level: float = _LEVEL,
    seconds: float | None = None,
    plan: Plan | None = None,
) -> Book:
    """Learn the conditional value of every position from one set of paths.

    The `Book` then gives the risk of any mix of them, and the best mix, with no new evaluations.
    It has the rounds of `rmjax.refine`, with scenarios that lean to unusual states of every kind.

    1. One proxy of the state is fitted to all the positions' means over shared paths.
    2. New scenarios are simulated. For each mix, their means correct the proxy by as much as is
       not noise, and so settle which of them are in its tail.
    3. Half of the calls go to independent replicates, which value that tail and give the errors.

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

    def run(plan: Plan) -> Book:
        calls = sum(each.calls for each in rounds_of(problem, plan))
        return Book(calls * problem.cost, plan, problem, form, simulate_book(key, problem, plan))

    if seconds is not None:
        require(0 < seconds < math.inf, f"seconds must be a positive number; got {seconds}.")
        require_values("estimate_book with seconds, unlike one with a plan,", key, problem)
        return run(timed_plan(problem, seconds, levels, run, _rehearsed))
    if plan is None:
        require_count(budget, "budget", _least_calls(problem) * problem.cost)
        return run(_plan_for(problem, budget // problem.cost, levels))
    if not isinstance(plan, Plan):
        raise TypeError(f"plan must be the plan of an earlier book; got {type(plan).__name__}.")
    require(
        plan.training >= _least_calls(problem) // 2
        and plan.scenarios == max(power_of_two(plan.scenarios), _LEAST_SCENARIOS),
        "plan must be the plan of an earlier book, with as many given scenarios if there are any.",
    )
    return run(plan if levels == (_LEVEL,) else dataclasses.replace(plan, levels=levels))


def _least_calls(problem: Problem) -> int:
    return max(_LEAST_CALLS, _CALLS_PER_GIVEN * (given_count(problem) or 0))


def _plan_for(problem: Problem, calls: int, levels: tuple[float, ...]) -> Plan:
    """What the first two rounds leave goes to the last. The proxy's pool grows with their root."""
    most = min(_MOST_SCENARIOS, _POOL_NUMBERS // position_count(problem))
    plan = Plan(
        calls // 2, calls, power_of_two(max(min(64 * calls**0.5, most), _LEAST_SCENARIOS)), levels
    )
    labelling, ranking, _ = rounds_of(problem, plan)
    return dataclasses.replace(plan, checking=calls - labelling.calls - ranking.calls)


def _rehearsed(
    problem: Problem, seconds: float, levels: tuple[float, ...], run: Callable[[Plan], Book]
) -> Plan:
    """Time a run with calls for a third of the seconds, and fill the rest with the last round."""
    each, least = _call_seconds(problem, seconds / 50), _least_calls(problem)
    calls = max(round(seconds / 3 / each), least)
    for _ in range(3):
        plan = _plan_for(problem, calls, levels)
        spare = FILLED * seconds - warm_seconds(lambda plan=plan: run(plan))  # type: ignore[misc]
        if spare > -0.3 * seconds or calls == least:
            break
        calls = max(calls // 4, least)  # the fit and the pool shrink with them
    spent = rounds_of(problem, plan)[2].calls
    return dataclasses.replace(
        plan, checking=round(max(spent + spare / each, spent / 2, least / 2))
    )


def _call_seconds(problem: Problem, long_enough: float) -> float:
    """Of one call of the positions, on all the cores."""
    key, dtype, paths = jax.random.key(0), driver_dtype(problem), 32
    states = states_of(problem, even_rows(key, 0, GROUP, outer_size(problem), dtype))
    centres = on_device(np.zeros((GROUP, position_count(problem)), dtype))
    arguments = key, problem, states, centres, np.tile(np.arange(GROUP, dtype=np.int32), (4, 1))
    while (took := warm_seconds(lambda: mean_residuals(*arguments, paths))) < long_enough:  # noqa: B023
        paths *= max(power_of_two(min(1.5 * long_enough / took, 32)), 2)
    return took / (4 * GROUP * paths)
