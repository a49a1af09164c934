"""What a budget buys."""

import math
from typing import Any

from ... import proxies
from ..._internal._checks import require_count
from ...core._plan import Plan
from ...core._problem import Problem, outer_size, require_problem
from ...core._proxy import Fit
from ...sampling._simulate import state_size
from ._residuals import replicate_sizes
from ._rounds import can_refine

LEAST_CALLS, REFINED_FROM = 200, 2**21
_FIRST_ROWS = 2_048
_MOST_DRIVERS = 20_000
_TRAINING_NUMBERS = 2**24


def split_budget(problem: Problem, budget: int) -> tuple[int, int]:
    """The calls of `inner` that `estimate` gives to training, and to checking the proxy.

    Seven tenths go to training up to 10,000 calls. Beyond that the training rows grow with the root
    of the budget, since a fit's work grows with them and fresh losses are cheap to use. Very many
    drivers limit the rows to what fits in memory.

    >>> import rmjax
    >>> rmjax.split_budget(rmjax.problems.get("put"), 10_000)
    (6928, 3072)
    """
    require_problem(problem)
    calls = require_count(budget, "budget", LEAST_CALLS * problem.cost) // problem.cost
    wanted = min(0.7 * min(calls, 100 * calls**0.5), _TRAINING_NUMBERS / problem.dimension)
    checking = math.prod(replicate_sizes(round(1.03 * (calls - max(wanted, 64)))))
    if checking > calls - 64:
        checking = math.prod(replicate_sizes(calls - 64))
    return min(calls - checking, round(2 * max(wanted, 64))), checking


def plan_for(problem: Problem, budget: int, levels: tuple[float, ...]) -> Plan:
    """Up to two million calls, each has a path of its own. More are spent at the model's speed."""
    calls = budget // problem.cost
    if calls > REFINED_FROM and can_refine(problem, calls - _FIRST_ROWS):
        return refining_plan(problem, calls, levels)
    return proxy_plan(problem, calls, levels)


def proxy_plan(problem: Problem, calls: int, levels: tuple[float, ...]) -> Plan:
    return Plan(*split_budget(problem, calls * problem.cost), 0, levels)


def refining_plan(problem: Problem, calls: int, levels: tuple[float, ...]) -> Plan:
    """The first proxy is only a guide. A scenario costs about as much as some tens of calls.

    Those from keys are independent, so more of them are needed.
    """
    training = min(_FIRST_ROWS, max(_TRAINING_NUMBERS // problem.dimension, 64))
    scenarios = min(calls // (16 if problem.keyed else 128 + 4 * outer_size(problem)), 2**24)
    return Plan(training, calls - training, scenarios, levels)


def needs_stages(problem: Problem) -> bool:
    """Whether it is made for nested simulation, with too many drivers to regress on."""
    return problem.shared > 1 and problem.dimension > _MOST_DRIVERS


def stage_sizes(problem: Problem, calls: int, level: float, **given: Any) -> dict[str, Any]:
    """`outer`, `pilot`, `inner` and `margin`, with about half the calls in each stage."""
    long = needs_stages(problem)
    pilot = given.get("pilot", min(max(round(0.4 * calls ** (1 / 3)), 2), 100) if long else 2)
    margin = given.get("margin", min(0.1 if long else 0.03, level))
    share = max(1 - level + margin, 1e-9)
    inner = given.get("inner", max(math.floor(pilot / share), 1))
    outer = math.floor((calls - 2 * inner) / (pilot + share * inner))
    if outer * (1 - level) < 1:
        raise ValueError(
            f"A budget of {calls * problem.cost:,} buys {max(outer, 0):,} scenarios in two stages,"
            f" which leave none in the tail beyond level {level}. Raise the budget."
        )
    return {"outer": outer, "pilot": pilot, "inner": inner, "margin": margin}


def ranking_fit(problem: Problem, rows: int) -> Fit:
    """A cubic in a small state, and squares without interactions in a large one."""
    size = state_size(problem)
    small = math.comb(size + 3, 3) <= min(rows / 10, 500)
    return proxies.polynomial(degree=3) if small else proxies.additive(degree=2)
