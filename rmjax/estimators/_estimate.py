"""The recommended estimator: a composition of public parts, with nothing to tune."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Literal

import jax
from jaxtyping import PRNGKeyArray

from .. import proxies
from .._internal._arrays import replace
from .._internal._checks import is_traced, known, require, require_count
from .._internal._keys import standard_key
from .._internal._resuming import resumable
from .._internal._steps import require_values, without_derivatives
from ..core._other_measures import Measure, require_measures
from ..core._plan import Plan
from ..core._problem import Problem, require_problem
from ..core._risk import Estimator, Risk
from ..sampling._samplers import checked_derivatives, sampler
from ..sampling._scenarios import require_levels
from .methods._regression import regress
from .methods._stages import two_stage
from .steps._budget import LEAST_CALLS, needs_stages, plan_for, ranking_fit, stage_sizes
from .steps._focus import tail_focused
from .steps._refine import refine
from .steps._timing import advise_seconds, timed_plan
from .steps._verify import verify
from .transforms._gradient import with_gradient
from .transforms._tolerance import run_to_tolerance

_BUDGET, _LEVEL = 10_000, 0.99
_FIRST_BUDGET = 4_000


@resumable
def estimate(
    key: PRNGKeyArray,
    problem: Problem,
    *,
    budget: int = _BUDGET,
    level: float = _LEVEL,
    levels: Sequence[float] = (),
    tolerance: float | None = None,
    seconds: float | None = None,
    plan: Plan | None = None,
    measures: Mapping[str, Measure] | None = None,
) -> Risk:
    """A problem's risk, with its standard errors, from at most `budget` calls of `inner`.

    1. It draws Sobol rows with pathwise derivatives, and keeps those that pass a test. After a
       pilot, most rows are chosen from the tail of a large pool of outer scenarios.
    2. It tries networks on the drivers and on the state, with and without derivatives, and fits the
       one that best predicts held-out rows.
    3. It measures that proxy on a fresh pool, and corrects it with fresh losses. These also give
       `standard_errors`, and a conservative 95% `interval` for the expected shortfall.

    With millions of calls, a quick first proxy guides the nested rounds of `refine` instead. A
    problem from keys has only its state to regress on.

    The manual shows this composition, which you can paste and change. A call with its gradient
    counts as one evaluation. `diagnostics` has `"gradient_evaluations"`, `"used_derivatives"`, any
    `"objection"` to them, the chosen `"fit"`, every candidate's `"held_out_errors"`, and the number
    of outer `"scenarios"` that were measured. It chooses its own sampling, and so sets aside a
    problem's tilt. `risk.proxy` is the best proxy of the drivers, for `rmjax.value_process` and the
    like, even where one of the state was better and gave `risk.conditional_value`.

    A problem of over 20,000 drivers that are `shared`, such as `gmwb`, goes to `two_stage` instead,
    with a regression as its proxy. It then has no errors, and needs a budget of millions.

    It runs under `jit` and `vmap`, where `risk.verdicts` stand for its warnings, and `jax.grad`
    gives its figures' sensitivities, as in `with_gradient`. Only `tolerance`, `seconds` or a NumPy
    model needs Python. `functools.partial(estimate, budget=...)` is an estimator.

    Args:
        levels: further levels to measure with the same proxy. `risk.levels` has a `Risk` for each.
        tolerance: stop once the capital's standard error is under this share of it. `budget` is
            then the cap, and a warning says if it came first.
        seconds: spend about this much time, in place of a budget. The first call on a model takes
            longer: it compiles, and rehearses to learn what things cost. The result does not count
            those evaluations. It cannot be much quicker than the smallest budget.
        plan: the `plan` of an earlier result, in place of a budget, to repeat it. Its levels apply,
            unless others than the default are given.
        measures: by name, further JAX functions `f(losses, weights)`, such as those of
            `rmjax.measures`. `risk.measures` and `standard_errors` then have them, corrected by the
            same fresh losses. They have no gradient.
    """
    require_problem(problem)
    key, wanted = standard_key(key), tuple(require_levels([level, *levels]))
    require_count(budget, "budget", LEAST_CALLS * problem.cost)
    given = seconds is not None, plan is not None, budget != _BUDGET or tolerance is not None
    require(sum(given) <= 1, "Give only one of seconds, plan, and a budget or tolerance.")
    problem, measures = replace(problem, tilts={}), require_measures(measures)
    composed = functools.partial(
        _composition, inputs="state" if problem.keyed else "drivers", measures=measures
    )
    if needs_stages(problem):
        if len(wanted) > 1 or measures or (tolerance, seconds, plan) != (None,) * 3:
            raise ValueError(
                "This problem goes to two_stage, which takes no levels or tolerance, and no"
                " seconds, plan or measures. Give it a budget."
            )
        sizes = stage_sizes(problem, budget // problem.cost, wanted[0])
        staged = two_stage(ranking_fit(problem, sizes["outer"]), level=wanted[0], **sizes)
        return with_gradient(staged)(key, problem)

    def default(budget: int) -> Estimator:
        return composed(plan_for(problem, budget, wanted))

    if tolerance is not None:
        return run_to_tolerance(
            key, problem, default, tolerance, budget, _FIRST_BUDGET * problem.cost
        )
    if seconds is not None:
        require(0 < seconds < math.inf, f"seconds must be a positive number; got {seconds}.")
        with without_derivatives(require_problem(problem)) as fixed:
            require_values(
                "estimate with seconds, unlike one with the plan of its result,", key, fixed
            )
            plan = timed_plan(
                fixed,
                seconds,
                wanted,
                lambda plan: composed(plan)(key, fixed),
                extras=tuple(measures),
            )
    elif plan is None:
        plan = plan_for(problem, budget, wanted)
    elif not isinstance(plan, Plan):
        raise TypeError(f"plan must be the plan of an earlier result; got {type(plan).__name__}.")
    elif wanted != (_LEVEL,):
        plan = dataclasses.replace(plan, levels=wanted)
    risk = replace(composed(plan)(key, problem), plan=plan)
    if seconds is None and known(risk.verdicts["rough"]) and not is_traced(risk):
        advise_seconds(require_problem(problem), risk)
    return risk


def _composition(
    plan: Plan, inputs: Literal["drivers", "state"], measures: Mapping[str, Measure]
) -> Estimator:
    level, *levels = plan.levels
    rows = checked_derivatives(sampler(inputs=inputs, derivatives=True))
    fit = proxies.best_network()
    focused = tail_focused(rows, fit, level=plan.levels)
    check = functools.partial(verify, samples=plan.checking)
    if plan.scenarios:
        fit, focused = proxies.best_network(effort=0.125, in_state=False), rows
        check = functools.partial(
            refine, samples=plan.checking, scenarios=plan.scenarios, ranked=plan.ranked
        )
    # The rounds of refine need no derivatives, and most models with keys have none.
    quiet = plan.scenarios > 0 or inputs == "state"
    learn = regress(fit, focused, samples=plan.training, level=level, outer=2**14, quiet=quiet)

    def estimator(key: jax.Array, problem: Problem) -> Risk:
        first, second = jax.random.split(key)
        return check(second, problem, learn(first, problem), levels=levels, measures=measures)

    return with_gradient(estimator)
