"""What a number of seconds buys, from rehearsals on this machine."""

import dataclasses
import math
import time
import warnings
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from ..._internal._checks import warn_if
from ..._internal._steps import on_device, power_of_two
from ...core._outside import Batched
from ...core._plan import Plan
from ...core._problem import Problem, driver_dtype, given_count, outer_size
from ...core._risk import Risk
from ...sampling._evaluate import losses_of, states_of
from ...sampling._rows import even_rows
from ...sampling._simulate import state_size
from ...sampling._tiles import PIECE, TILE, chunk_pieces, schemes, tile_means
from ._balance import rebalanced
from ._budget import LEAST_CALLS, REFINED_FROM, proxy_plan, refining_plan
from ._rounds import LEAST_SAMPLES, can_refine
from ._verify import KEYED_SCENARIOS

Run = Callable[[Plan], Risk]

FILLED = 0.95  # of the seconds
_PROXY_SECONDS = 4e-6  # about what the fit and the check add to an evaluation, for a first guess
_RANKING = 2e-6  # about the seconds that sorting and weighing add to a ranked scenario
_TIMED_ROWS = 2**14
_LONGEST_REHEARSAL = 2.0  # seconds
_TIMED: weakref.WeakKeyDictionary[Any, dict[Hashable, Any]] = weakref.WeakKeyDictionary()


def timed_plan(
    problem: Problem,
    seconds: float,
    levels: tuple[float, ...],
    run: Callable[[Plan], Any],
    rehearse: Callable[..., Plan] | None = None,
    extras: Hashable = (),
) -> Plan:
    """A plan that takes about this long once it is compiled. It is found once for each model.

    Args:
        rehearse: finds it from the first four arguments; by default, for `rmjax.estimate`.
        extras: names whatever else `run` spends time on.
    """
    inner, outer = (getattr(x, "program", x) for x in (problem.inner, problem.outer))
    plans = _TIMED.setdefault(inner, {})
    key = outer, given_count(problem), seconds, levels, extras
    if key not in plans:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            plans[key] = (rehearse or _rehearsed)(problem, seconds, levels, run)
    return plans[key]


def advise_seconds(problem: Problem, risk: Risk) -> None:
    """Beside a warning that the answer is rough, say what time would buy if the model is cheap."""
    if not _is_compiled(problem) or risk.standard_errors is None:
        return
    timed = _TIMED.setdefault(problem.inner.program, {})  # type: ignore[attr-defined]
    if "evaluation" not in timed:
        timed["evaluation"] = _evaluation_seconds(problem, 0.002)
    calls = 1 / timed["evaluation"]
    error = float(risk.standard_errors["capital"]) / max(abs(float(risk.capital)), 1e-300)
    warn_if(
        calls * problem.cost > 30 * risk.evaluations,
        lambda: (
            f"This model runs at least {calls:,.0f} times a second, so seconds=2 would cut the"
            f" capital's standard error from {error:.0%} to about"
            f" {error * (risk.evaluations / (calls * problem.cost)) ** 0.5:.1%} or less."
        ),
    )


def _rehearsed(problem: Problem, seconds: float, levels: tuple[float, ...], run: Run) -> Plan:
    each = _evaluation_seconds(problem, seconds / 50)
    if not _is_compiled(problem):  # its evaluations are too dear to rehearse with
        return proxy_plan(problem, _within(0.7 * seconds / (each + _PROXY_SECONDS)), levels)
    if 0.6 * seconds / each >= LEAST_SAMPLES / TILE:  # sharing paths may be so much quicker
        plan = _refining(problem, seconds, levels, run, each)
        if plan is not None:
            return plan
    each = 2 * each + _PROXY_SECONDS  # a gradient costs a few evaluations
    if problem.keyed:
        z = _outer_rows(problem, _TIMED_ROWS)
        each += 0.7 * KEYED_SCENARIOS * warm_seconds(lambda: states_of(problem, z)) / len(z)
    calls = _within(0.4 * seconds / each)
    spare = _spare(seconds, run, proxy_plan(problem, calls, levels))[0]
    return proxy_plan(problem, _within(max(calls + spare / each, calls / 8)), levels)


def _refining(
    problem: Problem, seconds: float, levels: tuple[float, ...], run: Run, each: float
) -> Plan | None:
    """Time the rounds with evaluations for half of the seconds, and fill the rest with more.

    A long run is rehearsed on a short one, since only its paths need grow with the time.
    """
    each, wanted = _tile_seconds(problem, round(seconds / each)), seconds
    seconds = min(wanted, max(_LONGEST_REHEARSAL, 8 * LEAST_SAMPLES * each))
    if not can_refine(problem, calls := round(0.6 * seconds / each)):
        return None
    plan = dataclasses.replace(refining_plan(problem, calls, levels), scenarios=1)
    value: Any = run(plan).conditional_value
    z = _outer_rows(problem, _TIMED_ROWS)
    # Drawing a scenario and tallying it cost about as much as the proxy does. From a key, the
    # proxy's time includes the drawing.
    scenario = (1.3 if problem.keyed else 2.5) * warm_seconds(lambda: value.on_rows(z)) / len(z)
    plan = dataclasses.replace(plan, scenarios=max(round(0.15 * seconds / scenario), 1))
    spare, risk = _spare(seconds, run, plan)
    if spare < -0.2 * seconds:  # the fits and pools shrink with the calls, so only a trial can tell
        plan = _with_calls(problem, plan, max(plan.checking + spare / each, plan.checking / 3))
        spare, risk = _spare(seconds, run, plan)
    # The other method's fits take longer than these, so it is quicker only with few evaluations.
    if spare < -0.3 * seconds and LEAST_SAMPLES * each > 0.3 * seconds:
        return None
    spare += FILLED * (wanted - seconds)
    filled = _with_calls(problem, plan, plan.checking + spare / each)
    if other := rebalanced(problem, plan, risk, filled.checking, scenario / each, _RANKING / each):
        spare = _spare(wanted, run, other)[0]
        other = _with_calls(problem, other, calls := round(other.checking + spare / each))
        if (other.checking - calls) * each < 0.1 * wanted:
            return other
    return filled


def _spare(seconds: float, run: Run, plan: Plan) -> tuple[float, Risk]:
    """The time that a plan leaves over, and its result."""
    risks: list[Risk] = []
    took = warm_seconds(lambda: risks.append(jax.block_until_ready(run(plan))))
    return FILLED * seconds - took, risks[-1]


def _with_calls(problem: Problem, plan: Plan, calls: float) -> Plan:
    """With this many calls for `refine`, or the fewest that it can take."""
    calls = max(calls, LEAST_SAMPLES)
    while not can_refine(problem, round(calls), plan.ranked):
        calls *= 1.1
    return dataclasses.replace(plan, checking=round(calls))


def _evaluation_seconds(problem: Problem, long_enough: float) -> float:
    """Of one call of `inner`, on growing batches of rows."""
    key, dtype, count = (
        jax.random.key(0),
        driver_dtype(problem),
        1_024 if _is_compiled(problem) else 8,
    )
    while True:
        z = even_rows(key, 0, count, problem.dimension, dtype)
        states = states_of(problem, z[:, : outer_size(problem)])
        rows = problem, states, z[:, outer_size(problem) :]
        took = warm_seconds(lambda rows=rows: losses_of(*rows), int(_is_compiled(problem)))  # type: ignore[misc]
        if _is_compiled(problem) or took > long_enough or count >= 4_096:
            return took / count
        count *= 8


def _tile_seconds(problem: Problem, calls: int) -> float:
    """Of one call of `inner` in tiles, on all the cores."""
    key, dtype, size = jax.random.key(0), driver_dtype(problem), math.prod(problem.inner_shape)
    count, chunk = PIECE * TILE, chunk_pieces(problem, state_size(problem), 2 * calls)
    states = states_of(problem, _outer_rows(problem, count))
    centres, rows, slopes = on_device(
        (np.zeros(count), np.arange(count, dtype=np.int32)[None], np.eye(1, size).repeat(64, 0)),
        dtype,
    )
    scheme = jax.tree.map(lambda x: x[0], schemes(slopes))
    batches = 4 * chunk * max(power_of_two(calls / (64 * chunk * count * TILE)), 1)
    arguments = key, problem, states, centres, rows, scheme, batches, chunk
    return warm_seconds(lambda: tile_means(*arguments), 2) / (count * batches * TILE)


def _outer_rows(problem: Problem, count: int) -> jax.Array:
    return even_rows(jax.random.key(0), 0, count, outer_size(problem), driver_dtype(problem))


def warm_seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The least time of some runs after a first, which may compile."""
    times = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return min(times)


def _is_compiled(problem: Problem) -> bool:
    return not isinstance(problem.inner, Batched) and not problem.inner.program.calls_back  # type: ignore[attr-defined]


def _within(calls: float) -> int:
    return round(min(max(calls, LEAST_CALLS), REFINED_FROM))
