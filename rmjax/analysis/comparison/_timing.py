"""Cells of equal warm time: the budget that fills it."""

import math
import time
from collections.abc import Callable, Iterable
from typing import Any

import jax

from ..._internal._checks import held_warnings, require_count
from ...core._risk import Risk

_FIRST_CALLS, _LEAST_CALLS, _MOST_BUDGET = 20_000, 1_000, 2**31 - 1
_TRIALS = 7
_MOST_GROWTH = 50
_CLOSE = 0.1


def checked_seconds(given: Any) -> list[float]:
    """In rising order, each once."""
    times = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    require_count(len(times), "The number of times in seconds")
    for x in times:
        if isinstance(x, str | bool) or not 0 < x < math.inf:
            raise ValueError(f"seconds must be positive, finite numbers; got {x!r}.")
    return sorted(set(map(float, times)))


def filling_budget(run: Callable[..., Risk], cost: int, seconds: float) -> int:
    """Of a few budgets, each scaled from the last one's warm time, the nearest to `seconds`."""
    budget, times, spent = min(_FIRST_CALLS * cost, _MOST_BUDGET), dict[int, float](), None
    while budget not in times and len(times) < _TRIALS:
        with held_warnings(UserWarning):
            for _ in range(2):  # the first run compiles
                start = time.perf_counter()
                risk = jax.block_until_ready(run(budget=budget))
                times[budget] = time.perf_counter() - start
        if not isinstance(risk, Risk):
            raise TypeError(f"An estimator must return an rmjax.Risk; got {type(risk).__name__}.")
        if abs(times[budget] / seconds - 1) < _CLOSE:
            break
        if risk.evaluations == spent and max(times) > 4 * spent:  # its size is fixed
            return max(spent, min(times))
        spent, growth = risk.evaluations, min(seconds / times[budget], _MOST_GROWTH)
        budget = min(max(int(float(f"{budget * growth:.2g}")), _LEAST_CALLS * cost), _MOST_BUDGET)
    return min(times, key=lambda budget: abs(math.log(times[budget] / seconds)))
