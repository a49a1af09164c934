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
LEAST_SPENT = 0.9  # the share of a budget that a run should use
TILE_PATHS = 32  # the paths that a group of scenarios is simulated on at a time
SHARED_FROM = 2**21  # with at least so many calls, groups of scenarios share their paths
_OVERRUN = 4  # a default budget may take this multiple of its usual work to reach that many

# Work is in the unit of `Costs`. The payoff gets this much by default, the pools as much again,
# and the last fit the share below. With the fixed costs, that is about a second of one core.
_DEFAULT_WORK, _FIT_SHARE = 2.5e8, 0.1
_RANKING, _STEP = 20, 5e3  # the work of ranking a scenario, and the fixed work of a fit's step

# The share of the calls that trains the proxy: on means over many paths, and on single paths. Of
# 10,000 calls the second leaves 4,096 for the replicates.
_TRAINING_SHARE, _SINGLE_PATH_SHARE = 0.3, 0.58
_LEAST_CHECKING = 128
_STEP_DIVISORS = 6, 2, 1  # one for each round, whose fit takes the last fit's steps over this
_BATCH, _POOL = 2_048, 2**17  # scenarios: a batch has paths, and a pool is ranked in a CPU's cache
_KEPT_NUMBERS = 2**25  # the most numbers in the rows that a run keeps: 128 MB in float32
_START_ROWS, _START_NUMBERS = 2**15, 2**23  # the most that a result keeps, and a file: 32 MB
_LEAST_POOLS = 16  # the work must pay for a pool for each batch of the rounds and replicates
_BOOK_ROWS = 64  # a book's batch has so many scenarios for each pair of inputs
_STRETCH = 1.5  # the deviation of the paths along the payoff's steepest direction

# The network's sizes were chosen by experiment, and the manual has the ablation.
_WIDTH, _STATE_WIDTH = 64, 32  # trained units, and those that suffice for one value of the state
_KNOTS_FROM = 32  # with so many inputs, the trained units are too few for a curve along each
_ALL_KNOTS = 512  # over all inputs, for a book. The least-squares step grows with their cube.
_BOOK_KNOTS, _STATE_KNOTS = 16, 4  # the most on one input
_FEW_INPUTS = 100  # with more inputs, a fit to single paths takes fewer steps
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
    return plan_for_calls(problem, calls, tuple(require_levels(levels)))


def default_budget(problem: Problem) -> int:
    least = max(USUAL_CALLS // problem.cost, LEAST_CALLS)
    return affordable_calls(require_problem(problem), _DEFAULT_WORK, least) * problem.cost


def given_plan(plan: Plan, levels: tuple[float, ...]) -> Plan:
    """A user's plan, with the levels asked for. The default level, 0.99, counts as not asking."""
    if not isinstance(plan, Plan):
        raise TypeError(f"plan must be the plan of an earlier result; got {type(plan).__name__}.")
    return plan if levels == (0.99,) else dataclasses.replace(plan, levels=levels)


def affordable_calls(problem: Problem, work: float, least: int) -> int:
    """The calls of `inner` that this work pays for, on shared paths if those are within reach."""
    costs = costs_of(problem)
    shared = work / costs.call(_group_size(costs))
    if _OVERRUN * shared >= SHARED_FROM:
        return round(max(shared, SHARED_FROM))
    return round(max(work / (costs.call(1) + network_work(problem.dimension, _WIDTH, 0)), least))


def plan_for_calls(
    problem: Problem, calls: int, levels: tuple[float, ...], learns: bool = True
) -> Plan:
    """A plan for so many calls of `inner`. If it `learns` nothing, the replicates get them all."""
    costs, plan = costs_of(problem), _empty_plan(problem, calls, levels, learns)
    known, inner = input_sizes(problem, plan)
    work = max(calls * costs.call(plan.group) if costs.is_counted else 0, _DEFAULT_WORK)
    per_scenario = costs.scenario + network_work(known, plan.width, plan.knots) + _RANKING
    scenarios = work * pool_share(problem) / per_scenario
    kept = _KEPT_NUMBERS / LEAST_REPLICATES / math.prod(loss_shape(problem))
    pool = max(power_of_two(min(scenarios / _LEAST_POOLS, _POOL, kept)), 4 * plan.batch)
    rounds = rounds_for(plan, calls, _last_fit_steps(plan, known + inner, work)) if learns else ()
    plan = dataclasses.replace(plan, pool=pool, rounds=rounds)
    return with_replicates(problem, plan, calls - plan.training, scenarios)


def _empty_plan(problem: Problem, calls: int, levels: tuple[float, ...], learns: bool) -> Plan:
    """A plan that has chosen its method and network, but has no rounds or replicates yet."""
    costs, shape = costs_of(problem), loss_shape(problem)
    is_drawn = not problem.keyed and given_count(problem) is None
    group = _group_size(costs) if costs.is_counted and calls >= SHARED_FROM else 1
    martingale = group == 1 and not problem.keyed and not shape
    known = max(state_size(problem), outer_size(problem) * is_drawn)
    width, knots, batch = _WIDTH, 0, _BATCH
    if shape:
        # Each of a book's positions has its own curves and its own tail. A small state needs few
        # scenarios, which then have more paths each.
        knots = min(_ALL_KNOTS // known, _BOOK_KNOTS)
        most = _BATCH * (4 if calls >= 4 * SHARED_FROM else 1)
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
    batches, tile, scenarios = BATCHES * len(_STEP_DIVISORS), tile_rows(calls), plan.batch
    if plan.group == 1:
        # The rows grow with the root of the budget, since a fit's work grows with them.
        rows = min(_SINGLE_PATH_SHARE * min(calls, 100 * calls**0.5), calls - _LEAST_CHECKING)
        scenarios = min(max(int(rows / batches / tile), 1) * tile, plan.batch)
    paths = 1 if plan.martingale else power_of_two(_TRAINING_SHARE * calls / batches / scenarios)
    paths = max(paths, TILE_PATHS * (plan.group > 1))
    return tuple(Round(scenarios, paths, max(steps // share, 1)) for share in _STEP_DIVISORS)


def with_replicates(problem: Problem, plan: Plan, calls: int, scenarios: float) -> Plan:
    """Share the calls among 8 to 17 replicates, and about so many scenarios among all pools."""
    size = power_of_two(calls / LEAST_REPLICATES / HALVES)  # the calls in half a replicate
    if calls % (HALVES * size) > (1 - LEAST_SPENT) * calls:
        size = max(size // 2, 1)
    rows = min(power_of_two(16 * size**0.5), size, plan.batch)
    if plan.group > 1:
        size, rows = max(size, plan.batch * TILE_PATHS), plan.batch
    replicates = max(calls // (HALVES * size), 2)
    # `power_of_two` rounds down, so with the root of 2 it gives the nearest power.
    pools = power_of_two(2**0.5 * scenarios / (replicates + BATCHES * len(plan.rounds)) / plan.pool)
    if given_count(problem) or loss_shape(problem):
        pools = 1  # given scenarios are all in one, and a book keeps its own
    pools, paths = min(pools, 2**DIGITS // plan.pool), size // rows
    return dataclasses.replace(
        plan, replicates=replicates, scenarios=rows, paths=paths, pools=pools
    )


def with_pools_for(plan: Plan, work: float) -> Plan:
    """With one pool a replicate, of a size that suits a value of this work a scenario."""
    size = power_of_two(_DEFAULT_WORK / LEAST_REPLICATES / (work + _RANKING))
    return dataclasses.replace(plan, pools=1, pool=min(max(size, 4 * plan.batch), plan.pool))


def keeps_rows(problem: Problem, plan: Plan) -> bool:
    """Whether a later run can start from these rows: each has one path, and the whole state."""
    return plan.martingale and problem.features is None and "state" in plan.views


def most_kept(problem: Problem) -> int:
    """The most rows that a result keeps for a later run."""
    width = state_size(problem) + math.prod(problem.inner_shape)
    return min(_START_ROWS, _START_NUMBERS // max(width, 1))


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
    """The shape of one loss: an entry for each of a book's positions, and otherwise `()`."""
    return problem.inner.result.shape if isinstance(problem.inner, Traced) else ()


def _last_fit_steps(plan: Plan, inputs: int, work: float) -> int:
    """Adam's steps in the last round. With many inputs a step costs more, so fewer are taken."""
    if plan.martingale:
        return round(STEPS * min(_FEW_INPUTS / inputs, 1) ** 0.7)
    per_step = MINIBATCH * network_work(inputs, plan.width, plan.knots) + _STEP
    least = _LEAST_WIDE_STEPS if inputs >= _KNOTS_FROM else _LEAST_STEPS
    return min(max(round(work * _FIT_SHARE / per_step), least), _MOST_STEPS)


def _group_size(costs: Costs) -> int:
    """Sharing a path saves its cost, but leaves fewer paths. A group costs about twice its path."""
    return min(max(power_of_two(3 * costs.path / costs.loss), 4), MOST_IN_GROUP)
