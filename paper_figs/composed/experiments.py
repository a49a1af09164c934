"""One repetition of each experiment, as a composition of public functions."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

import rmjax
from rmjax import drivers, proxies

from ..martingales import cells

get_problem = functools.cache(rmjax.problems.get)
PLAIN = {"drivers": drivers.pseudo_random, "stretch": 0}


def _later(fit: rmjax.Fit, **options: Any) -> Callable[[int], rmjax.Estimator]:
    return lambda budget: rmjax.regress_later(fit, samples=budget, **options)


def _nested(budget: int) -> rmjax.Estimator:
    inner = min(round(2 * budget ** (1 / 3)), budget // 100)
    return rmjax.nested(outer=budget // inner, inner=inner)


def _poor(budget: int) -> rmjax.Estimator:
    line = rmjax.regress_now(proxies.polynomial(degree=1), samples=100, outer=1_024)
    return rmjax.with_interval(line, samples=budget - 100)


# Each takes a budget.
METHODS: dict[str, Callable[[int], rmjax.Estimator]] = {
    "estimate": lambda budget: functools.partial(rmjax.estimate, budget=budget),
    "nested": _nested,
    "polynomial-now": lambda budget: rmjax.regress_now(
        proxies.polynomial(degree=2), samples=budget
    ),
    "network-later": _later(proxies.relu(), **PLAIN),
    "ldr-3": _later(proxies.ldr(**cells.ldr(3)[2]), **PLAIN),
    "ldr-10": _later(proxies.ldr(**cells.ldr(10)[2]), **PLAIN),
    "poor": _poor,
}


def risk(key: PRNGKeyArray, problem: str, method: str, budget: int) -> dict[str, Any]:
    result = METHODS[method](budget)(key, get_problem(problem))
    found = {"capital": result.capital, "es": result.expected_shortfall}
    return found if result.interval is None else found | {"interval": result.interval}


def seconds(key: PRNGKeyArray, problem: str, method: str, budget: int) -> dict[str, Any]:
    """Of a second call, which has nothing to compile."""
    for _ in range(2):
        start = time.perf_counter()
        jax.block_until_ready(METHODS[method](budget)(key, get_problem(problem)).capital)
    return {"seconds": time.perf_counter() - start}
