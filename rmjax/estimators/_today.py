"""Today's value, against which the solvency capital is measured."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._internal._arrays import as_float, on_device, replace
from .._internal._checks import all_finite, require, require_count
from .._internal._keys import fold_in, standard_key
from .._internal._warnings import held_warnings
from ..core._problem import Problem, require_problem
from ..core._risk import Risk
from .engine._plan import LEAST_CALLS, SHARED_FROM, plan_for, with_replicates

_SHARE = 0.25  # of the evaluations go to today's value, since a mean needs fewer than a quantile
_STREAM = 2**30  # of the key, far from those of the estimate itself


def checked_today(today: Float[ArrayLike, ""] | Problem) -> Float[Array, ""] | Problem:
    """Today's value or its problem, checked before anything is spent."""
    if isinstance(today, Problem):
        with held_warnings():  # its outer step may well be certain
            require_problem(today)
        return today
    if not hasattr(today, "__float__") or np.ndim(today) != 0:
        raise TypeError(f"today must be one number, or a Problem whose mean it is; got {today!r}.")
    value = as_float(today)
    require(all_finite(value), "today must be finite.")
    return value


def sizes_beside(
    today: Float[Array, ""] | Problem, budget: int | None, seconds: float | None
) -> dict[str, Any]:
    """What is left of a budget or a time, once today's value has had its share."""
    if not isinstance(today, Problem):
        return {"budget": budget, "seconds": seconds}
    if budget is not None:
        budget = require_count(budget, "budget", 2 * LEAST_CALLS * today.cost)
        budget -= max(round(_SHARE * budget), LEAST_CALLS * today.cost)
    return {"budget": budget, "seconds": seconds and (1 - _SHARE) * seconds}


def with_today(
    key: PRNGKeyArray, risk: Risk, today: Float[Array, ""] | Problem, estimate: Callable[..., Risk]
) -> Risk:
    """The risk with today's value. A problem's budget follows from the risk's, as its plan does."""
    error, spent = on_device(0.0, risk.mean.dtype), 0
    if isinstance(today, Problem):
        budget = max(int(risk.evaluations * _SHARE / (1 - _SHARE)), LEAST_CALLS * today.cost)
        own = fold_in(standard_key(key), _STREAM)
        with held_warnings():  # they would concern its tail, which is not used
            found = estimate(own, today, **_size(today, risk, budget))
        today, spent = found.mean, found.evaluations
        error = (found.standard_errors or {}).get("mean", jnp.nan)

    def completed(each: Risk) -> Risk:
        errors = each.standard_errors
        if errors is not None:
            both = jnp.hypot(errors["value_at_risk"], error)
            errors = errors | {"today": error, "solvency_capital": both}
        levels = {level: completed(x) for level, x in each.levels.items()}
        each = replace(each, today=today, standard_errors=errors, levels=levels)
        return replace(each, evaluations=each.evaluations + spent)

    return completed(risk)


def _size(today: Problem, risk: Risk, budget: int) -> dict[str, Any]:
    """After a run on shared paths, a part of such a run, which may share its compiled programs."""
    if risk.plan is not None and risk.plan.group > 1 and today.cost == 1 and today.shared == 1:
        plan = plan_for(today := require_problem(today), max(risk.evaluations, SHARED_FROM))
        if plan.group > 1:
            rounds = tuple(x._replace(scenarios=int(_SHARE * x.scenarios)) for x in plan.rounds)
            plan = dataclasses.replace(plan, rounds=rounds)
            return {"plan": with_replicates(today, plan, budget - plan.training, 0)}
    return {"budget": budget}
