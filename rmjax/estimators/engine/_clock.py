"""A run that takes so many seconds. Its own rounds are timed, so nothing is rehearsed."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import PRNGKeyArray

from ..._internal._arrays import as_count, joined, take_rows
from ..._internal._blocks import spare_cores
from ..._internal._checks import require
from ..._internal._steps import require_values
from ...core._problem import Problem
from ...core._proxy import Fit
from ...core._risk import BATCHES, Plan
from ._cost import costs_of
from ._learn import Learned, before_learning, refit
from ._own_fit import with_fit
from ._plan import (
    LEAST_CALLS,
    MOST_REPLICATES,
    affordable_calls,
    loss_shape,
    plan_for_calls,
    pool_share,
    rounds_for,
    with_replicates,
)
from ._replicate import Replicates, replicate
from ._rounds import choose_batches, schedule, simulate_batches

Result = TypeVar("Result")

_WORK_A_SECOND = 4e8  # that a core gives the payoff, beside the pools and the fits
_FIRST_SHARE = 4  # the first round has one part in so many of its calls, as its time is a guess
_BESIDE_FITS = 0.8  # the share of the time that is left for the pools and the payoff
_FIRST_REPLICATES = 4
_RESERVE = 0.03  # the share of the time that is kept for the figures


def run_for(
    key: PRNGKeyArray,
    problem: Problem,
    seconds: float,
    levels: tuple[float, ...],
    fit: Fit | None = None,
) -> tuple[Plan, Learned, Replicates]:
    """Learn, and then run replicates until the time is up. The plan records what was done."""
    require(0 < seconds < math.inf, f"seconds must be a positive number; got {seconds}.")
    require_values("A run with seconds, unlike one with the plan of its result,", key, problem)
    cores, share = spare_cores(), 1 / (1 + pool_share(problem))
    calls = affordable_calls(problem, seconds * cores * _WORK_A_SECOND, LEAST_CALLS)
    plan = plan_for_calls(problem, calls, levels)
    if not loss_shape(problem):  # More pools can follow, but their size is compiled in.
        first = plan_for_calls(problem, calls // _FIRST_SHARE, levels)
        plan = dataclasses.replace(plan, pool=first.pool)
    steps = plan.rounds[-1].steps
    plan = dataclasses.replace(plan, rounds=rounds_for(plan, calls // _FIRST_SHARE, steps))
    learned = before_learning(problem, plan)
    _compile(key, problem, plan, learned)
    deadline = time.perf_counter() + seconds * (1 - _RESERVE)

    busy = min(BATCHES / cores, 1)  # a round's two batches keep at most two cores busy
    for done in range(1, len(plan.rounds) + 1):
        sizes, settings = plan.rounds[done - 1], take_rows(schedule(problem, plan), done - 1)
        batches, choosing = _timed(choose_batches, key, problem, plan, learned.guide, settings)
        found, simulating = _timed(
            simulate_batches, key, problem, plan, learned.guide, batches, settings
        )
        learned = jax.block_until_ready(refit(problem, plan, learned, batches, found, settings))
        per_call = busy * simulating / (BATCHES * sizes.scenarios * sizes.paths)
        per_scenario = busy * choosing / (BATCHES * plan.pool)
        later = rounds_for(plan, round(_BESIDE_FITS * share * seconds / per_call), steps)
        plan = dataclasses.replace(plan, rounds=plan.rounds[:done] + later[done:])
    if fit is not None:
        plan, learned = jax.block_until_ready(with_fit(key, problem, plan, learned, fit))

    left = max(deadline - time.perf_counter(), seconds / 8)
    calls = max(round(share * left / per_call), LEAST_CALLS)
    plan = with_replicates(problem, plan, calls, (1 - share) * left / per_scenario)
    parts: list[Replicates] = []
    done, more = 0, max(_FIRST_REPLICATES, min(cores, plan.replicates))
    while more > 0:
        plan = dataclasses.replace(plan, replicates=done + more)
        part, took = _timed(replicate, key, problem, plan, learned.guide, done)
        parts, done = [*parts, part], plan.replicates
        more = min(round((deadline - time.perf_counter()) / took * more), MOST_REPLICATES - done)
    return plan, learned, joined(parts)


def _compile(key: PRNGKeyArray, problem: Problem, plan: Plan, learned: Learned) -> None:
    """Call the steps on no scenarios, so that the clock does not count their compiling."""
    settings = take_rows(schedule(problem, plan), 0)
    settings = settings._replace(scenarios=as_count(0), steps=as_count(0))
    batches = choose_batches(key, problem, plan, learned.guide, settings)
    if costs_of(problem).is_counted:
        found = simulate_batches(key, problem, plan, learned.guide, batches, settings)
        refit(problem, plan, learned, batches, found, settings)
        if plan.martingale:
            replicate(key, problem, dataclasses.replace(plan, replicates=1, paths=0), learned.guide)


def _timed(step: Callable[..., Result], *arguments: object) -> tuple[Result, float]:
    start = time.perf_counter()
    return jax.block_until_ready(step(*arguments)), time.perf_counter() - start
