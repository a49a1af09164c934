"""What a budget buys. Python decides every size, from the problem's shapes and traced program."""

import dataclasses
import math
from collections.abc import Sequence

from ..._internal._arrays import power_of_two
from ..._internal._checks import require_count
from ..._internal._tracing import Traced
from ...core._problem import Problem, given_count, outer_size, require_problem
from ...core._risk import BATCHES, HALVES, Plan, Round
from ...proxies.networks._shallow import MINIBATCH, MOST_IN_GROUP, STEPS
from ...sampling._drivers import DIGITS
from ...sampling._evaluate import state_size
from ...sampling._scenarios import require_levels
from ._cost import Costs, costs_of, network_work, objection_to_derivatives

LEAST_CALLS, USUAL_CALLS = 200, 10_000
LEAST_REPLICATES, MOST_REPLICATES = 8, 32
TILE_PATHS = 32  # that a group takes at a time
_SHARED_FROM = 2**21  # calls, from which groups of scenarios share their paths
_OVERRUN = 4  # times the work that is meant, which may be spent to reach that many

# Work is in the unit of `Costs`. The payoff gets this much by default, the pools as much again,
# and the last fit the share below. With the fixed costs, that is about a second of one core.
_DEFAULT_WORK, _FIT_SHARE = 2.5e8, 0.1
_RANKING, _STEP = 20, 5e3  # the work of ranking a scenario, and the fixed work of a fit's step

_LEARNING = 0.3  # of the calls, where the proxy learns from means over many paths
_LEARNING_ALONE = 0.58  # where it learns from single paths. Of 10,000 that leaves 4,096.
_LEAST_CHECKING = 128
_STEP_SHARES = 6, 2, 1  # each round's fit has one part in so many of the last one's steps
_BATCH, _POOL = 2_048, 2**17  # scenarios: a batch has paths, and a pool is ranked in a CPU's cache
_KEPT_NUMBERS = 2**25  # in the rows that a run keeps, which bounds its memory at 128 MB in float32
_LEAST_POOLS = 16  # that the work must pay for: one for each batch of the rounds and replicates
_BOOK_ROWS = 64  # scenarios of a batch, for each pair of inputs
_STRETCH = 1.5  # the deviation of the paths along the payoff's steepest direction

# The network's sizes were chosen by experiment, and the manual has the ablation.
_WIDTH, _STATE_WIDTH = 64, 32  # trained units, and those that suffice for one value of the state
_KNOTS_FROM = 32  # inputs, with which the trained units no longer suffice for a curve along each
_ALL_KNOTS = 512  # over all inputs, for a book. The least-squares step grows with their cube.
_BOOK_KNOTS, _STATE_KNOTS = 16, 4  # the most on one input
_FEW_INPUTS = 100  # up to which a fit to single paths takes all its steps
_LEAST_STEPS, _LEAST_WIDE_STEPS, _MOST_STEPS = 3_000, 1_000, 12_000  # of a fit to means


def plan_for(
    problem: Problem, budget: int | None = None, levels: Sequence[float] = (0.99,)
) -> Plan:
    """The sizes with which `rmjax.estimate` spends at most `budget` evaluations.

    Args:
        budget: by default about a second's worth, or 10,000 if that is more or cannot be counted.

    >>> import rmjax
    >>> plan = rmjax.engine.plan_for(rmjax.problems.get("put"), 10_000)
    >>> plan.training, plan.checking
    (5760, 4096)
    """
    problem = require_problem(problem)
    budget = default_budget(problem) if budget is None else budget
    calls = require_count(budget, "budget", LEAST_CALLS * problem.cost) // problem.cost
    return sized(problem, calls, tuple(require_levels(levels)))


def default_budget(problem: Problem) -> int:
    least = max(USUAL_CALLS // problem.cost, LEAST_CALLS)
    return affordable_calls(require_problem(problem), _DEFAULT_WORK, least) * problem.cost


def given_plan(plan: Plan, levels: tuple[float, ...]) -> Plan:
    """A user's plan. Its levels apply, unless others than the default are asked for."""
    if not isinstance(plan, Plan):
        raise TypeError(f"plan must be the plan of an earlier result; got {type(plan).__name__}.")
    return plan if levels == (0.99,) else dataclasses.replace(plan, levels=levels)


def affordable_calls(problem: Problem, work: float, least: int) -> int:
    costs = costs_of(problem)
    shared = work / costs.call(_group(costs))
    if _OVERRUN * shared >= _SHARED_FROM:
        return round(max(shared, _SHARED_FROM))
    return round(max(work / (costs.call(1) + network_work(problem.dimension, _WIDTH, 0)), least))


def sized(problem: Problem, calls: int, levels: tuple[float, ...], learns: bool = True) -> Plan:
    """A plan for so many calls of `inner`. If it `learns` nothing, the replicates get them all."""
    costs, plan = costs_of(problem), _method(problem, calls, levels, learns)
    known, inner = input_sizes(problem, plan)
    work = max(calls * costs.call(plan.group) if costs.is_counted else 0, _DEFAULT_WORK)
    a_scenario = costs.scenario + network_work(known, plan.width, plan.knots) + _RANKING
    scenarios = work * pool_share(problem) / a_scenario
    kept = _KEPT_NUMBERS / LEAST_REPLICATES / math.prod(loss_shape(problem))
    pool = max(power_of_two(min(scenarios / _LEAST_POOLS, _POOL, kept)), 4 * plan.batch)
    rounds = rounds_for(plan, calls, _steps(plan, known + inner, work)) if learns else ()
    plan = dataclasses.replace(plan, pool=pool, rounds=rounds)
    return with_replicates(problem, plan, calls - plan.training, scenarios)


def _method(problem: Problem, calls: int, levels: tuple[float, ...], learns: bool) -> Plan:
    """A plan that has its settings, but spends nothing yet."""
    costs, shape = costs_of(problem), loss_shape(problem)
    is_drawn = not problem.keyed and given_count(problem) is None
    group = _group(costs) if costs.is_counted and calls >= _SHARED_FROM else 1
    martingale = group == 1 and not problem.keyed and not shape
    known = max(state_size(problem), outer_size(problem) * is_drawn)
    width, knots, batch = _WIDTH, 0, _BATCH
    if shape:
        # Each of a book's positions has its own curves and its own tail. A small state needs few
        # scenarios, which then have more paths each.
        knots = min(_ALL_KNOTS // known, _BOOK_KNOTS)
        most = _BATCH * (4 if calls >= 4 * _SHARED_FROM else 1)
        batch = min(power_of_two(_BOOK_ROWS * max(known, 2) ** 2), most)
    elif not martingale:
        width = _STATE_WIDTH
        if _KNOTS_FROM <= known <= _ALL_KNOTS:
            knots = min(max(_ALL_KNOTS // 2 // known, 1), _STATE_KNOTS)
    fitting = power_of_two(_KEPT_NUMBERS / 8 / max((problem.dimension, *shape)))
    return Plan(
        levels=levels,
        batch=max(min(batch, fitting), 64),
        group=group,
        martingale=martingale,
        width=width,
        knots=knots,
        views=("state", "drivers") if is_drawn else ("state",),
        derivatives=martingale and learns and objection_to_derivatives(problem) is None,
        aimed=is_drawn,
        turned=not problem.keyed,
        stretch=1.0 if problem.keyed else _STRETCH,
    )


def rounds_for(plan: Plan, calls: int, steps: int) -> tuple[Round, ...]:
    """The rounds of a run of so many calls, whose last fit takes so many steps."""
    batches, tile, scenarios = BATCHES * len(_STEP_SHARES), tile_rows(calls), plan.batch
    if plan.group == 1:
        # The rows grow with the root of the budget, since a fit's work grows with them.
        rows = min(_LEARNING_ALONE * min(calls, 100 * calls**0.5), calls - _LEAST_CHECKING)
        scenarios = min(max(int(rows / batches / tile), 1) * tile, plan.batch)
    paths = 1 if plan.martingale else power_of_two(_LEARNING * calls / batches / scenarios)
    paths = max(paths, TILE_PATHS * (plan.group > 1))
    return tuple(Round(scenarios, paths, max(steps // share, 1)) for share in _STEP_SHARES)


def with_replicates(problem: Problem, plan: Plan, calls: int, scenarios: float) -> Plan:
    """With 8 to 15 replicates for these calls, whose pools have about so many scenarios in all."""
    size = power_of_two(calls / LEAST_REPLICATES / HALVES)  # of one half
    rows = min(power_of_two(16 * size**0.5), size, plan.batch)
    if plan.group > 1:
        size, rows = max(size, plan.batch * TILE_PATHS), plan.batch
    replicates = max(calls // (HALVES * size), 2)
    pools = power_of_two(2**0.5 * scenarios / (replicates + BATCHES * len(plan.rounds)) / plan.pool)
    if given_count(problem) or loss_shape(problem):
        pools = 1  # given scenarios are all in one, and a book keeps its own
    pools, paths = min(pools, 2**DIGITS // plan.pool), size // rows
    return dataclasses.replace(
        plan, replicates=replicates, scenarios=rows, paths=paths, pools=pools
    )


def pool_share(problem: Problem) -> float:
    """The pools' work beside the payoff's. Scenarios from keys are independent, and need more."""
    return 2 if problem.keyed else 1


def tile_rows(calls: int) -> int:
    """Scenarios that are simulated at a time, where each has paths of its own."""
    return 64 if calls >= 8_192 else 8


def input_sizes(problem: Problem, plan: Plan) -> tuple[int, int]:
    """How many of the network's inputs describe a scenario, and how many a path."""
    sizes = {"state": state_size(problem), "drivers": outer_size(problem)}
    return max(sizes[view] for view in plan.views), plan.martingale * math.prod(problem.inner_shape)


def loss_shape(problem: Problem) -> tuple[int, ...]:
    """That of a book's positions, and otherwise that of a number."""
    return problem.inner.result.shape if isinstance(problem.inner, Traced) else ()


def _steps(plan: Plan, inputs: int, work: float) -> int:
    """Of the last fit. With many inputs they are dear, and fewer are taken."""
    if plan.martingale:
        return round(STEPS * min(_FEW_INPUTS / inputs, 1) ** 0.7)
    a_step = MINIBATCH * network_work(inputs, plan.width, plan.knots) + _STEP
    least = _LEAST_WIDE_STEPS if inputs >= _KNOTS_FROM else _LEAST_STEPS
    return min(max(round(work * _FIT_SHARE / a_step), least), _MOST_STEPS)


def _group(costs: Costs) -> int:
    """Sharing a path saves its cost, but leaves fewer paths. A group costs about twice its path."""
    return min(max(power_of_two(3 * costs.path / costs.loss), 4), MOST_IN_GROUP)
