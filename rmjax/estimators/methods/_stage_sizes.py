"""What a budget buys in two stages."""

import math
from typing import Any

from ... import proxies
from ...core._problem import Problem
from ...core._proxy import Fit
from ...sampling._simulate import state_size

_MOST_DRIVERS = 20_000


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
