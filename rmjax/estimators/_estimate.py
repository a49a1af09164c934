"""The recommended estimator: a composition of public parts, with nothing to tune."""

from collections.abc import Mapping, Sequence

from jaxtyping import ArrayLike, Float, PRNGKeyArray

from .._internal._arrays import replace
from .._internal._checks import require, require_count
from .._internal._keys import standard_key
from .._internal._steps import compile_ahead, require_values
from ..core._estimator import estimating
from ..core._measures import Measure, require_measures
from ..core._numpy_models import resumable
from ..core._problem import Problem, require_problem
from ..core._proxy import Fit, require_fit
from ..core._risk import Estimator, Plan, Risk
from ..sampling._scenarios import require_levels
from ._today import checked_today, sizes_beside, with_today
from .engine._clock import run_for
from .engine._cost import costs_of
from .engine._learn import learn
from .engine._own_fit import gets_derivatives, with_fit
from .engine._plan import LEAST_CALLS, USUAL_CALLS, given_plan, plan_for
from .engine._replicate import replicate
from .engine._report import report
from .engine._start import learn_from
from .methods._stages import needs_stages, ranking_fit, stage_sizes, two_stage
from .transforms._gradient import with_gradient
from .transforms._repeat import run_to_tolerance

# With a tolerance, the first run has at least these calls, and one part in so many of the cap.
_FIRST_CALLS, _FIRST_SHARE = 4_000, 256


@estimating
@resumable
def estimate(
    key: PRNGKeyArray,
    problem: Problem,
    *,
    budget: int | None = None,
    level: float = 0.99,
    levels: Sequence[float] = (),
    tolerance: float | None = None,
    seconds: float | None = None,
    plan: Plan | None = None,
    measures: Mapping[str, Measure] | None = None,
    today: Float[ArrayLike, ""] | Problem | None = None,
    start: Risk | None = None,
    fit: Fit | None = None,
) -> Risk:
    """A problem's risk, with its standard errors.

    1. It learns a network in three rounds. Each chooses scenarios from a large pool, mostly where
       the last network puts the tail, simulates them, and fits again.
    2. Independent replicates measure that network on new pools, and correct it with fresh paths.
       Their spread gives `standard_errors`, and a conservative 95% `interval` for the ES.

    With under two million calls of `inner`, each scenario has paths of its own. The network then
    reads them too, learns from the payoff's derivatives, and is each path's control variate. With
    more, groups of scenarios share many paths, and the network reads the scenario alone.

    The steps are in `rmjax.engine`, and the manual shows how to compose them. A call with its
    gradient counts as one evaluation. `diagnostics` has `"gradient_evaluations"`,
    `"used_derivatives"`, any `"objection"` to them, the chosen `"fit"` and its `"report"`, every
    candidate's `"held_out_errors"`, the number of outer `"scenarios"` that were measured, and the
    `"pool_errors"` that come from those alone. It sets aside a problem's tilt.

    `risk.proxy` is a proxy of all the drivers, for `rmjax.value_process` and the like. After a run
    on shared paths it is fitted when it is first read, from 5,760 further calls. With keys, given
    scenarios or a start that was used, it reads the state in place of the outer drivers.

    A problem of over 20,000 drivers that are `shared`, such as `gmwb`, goes to `two_stage` instead,
    with a regression as its proxy. It then has no errors, and needs a budget of millions.

    It runs under `jit` and `vmap`, where `risk.verdicts` stand for its warnings, and `jax.grad`
    gives its figures' sensitivities, as in `with_gradient`. Only `tolerance`, `seconds`, `start`
    or a NumPy model needs Python. `functools.partial(estimate, budget=...)` is an estimator.

    Args:
        budget: the most evaluations. By default a JAX model gets about a second's worth, counted
            from its traced program, and a NumPy model or a very dear one gets 10,000.
        levels: further levels to measure with the same proxy. `risk.levels` has a `Risk` for each.
        tolerance: stop once the capital's standard error is under this share of it. `budget` is
            then the cap, and a warning says if it came first.
        seconds: spend about this much time, in place of a budget. Compiling is not counted.
        plan: the `plan` of an earlier result, in place of a budget, to repeat it. Its levels apply,
            unless others than the default are given.
        measures: by name, further JAX functions `f(losses, weights)`, such as those of
            `rmjax.measures`. `risk.measures` and `standard_errors` then have them, corrected by the
            same fresh paths.
        today: today's value, for `risk.solvency_capital`: a number, or a problem whose mean it is.
            Such a problem takes a quarter of the evaluations.
        start: an earlier result, whose `rows` are tested, moved and used again. After a small move
            of the market a slow model then needs about a quarter of the budget. A start that does
            not help is set aside, and `diagnostics["used_start"]` is False.
        fit: any fit, whose proxy of the state is then measured and corrected. It learns from the
            rounds' rows, and its time counts in `seconds`. The network still places the scenarios,
            and `diagnostics["default_figures"]` has its answer, to which the errors reach.
    """
    require_problem(problem)
    if today is not None:
        sizes = sizes_beside(today := checked_today(today), budget, seconds)
        sizes |= {"level": level, "levels": levels, "tolerance": tolerance, "measures": measures}
        risk = estimate(key, problem, plan=plan, start=start, fit=fit, **sizes)
        return with_today(key, risk, today, estimate)
    key, all_levels = standard_key(key), tuple(require_levels([level, *levels]))
    given = seconds is not None, plan is not None, (budget, tolerance) != (None, None)
    require(sum(given) <= 1, "Give only one of seconds, plan, and a budget or tolerance.")
    problem, measures = replace(problem, tilts={}), require_measures(measures)
    if not isinstance(start, Risk | None):
        raise TypeError(f"start must be the Risk of an earlier run; got {type(start).__name__}.")
    require(start is None or seconds is None, "With a start, give a budget in place of seconds.")
    if fit is not None:
        require_fit(fit)
        require(start is None, "A start serves only the default's network. Give it or a fit.")
        gets_derivatives(require_problem(problem), fit)
    if needs_stages(problem):
        require(
            len(all_levels) == 1
            and not measures
            and (tolerance, seconds, plan, start) == (None,) * 4,
            "This problem goes to two_stage, which takes no levels or tolerance, and no seconds,"
            " plan, start or measures. Give it a budget.",
        )
        budget = USUAL_CALLS if budget is None else budget
        calls = require_count(budget, "budget", LEAST_CALLS * problem.cost) // problem.cost
        stages = stage_sizes(problem, calls, all_levels[0])
        fit = fit or ranking_fit(problem, stages["outer"])
        return with_gradient(two_stage(fit, level=all_levels[0], **stages))(key, problem)

    if seconds is not None:

        def timed(key: PRNGKeyArray, problem: Problem) -> Risk:
            run = run_for(key, require_problem(problem), seconds, all_levels, fit)
            return report(key, problem, *run, measures)

        return with_gradient(timed, measures=measures)(key, problem)
    plan = plan_for(problem, budget, all_levels) if plan is None else given_plan(plan, all_levels)
    require(start is not None or not plan.rolled, "This plan had a start. Give that start too.")
    require(plan.rolled or fit is not None or not plan.probes, "This plan had a fit. Give it too.")
    calls = plan.rolled or int(budget or 0) // problem.cost or plan.training + plan.checking
    if tolerance is None:
        return _planned(plan, measures, start, calls, fit)(key, problem)

    def with_budget(budget: int) -> Estimator:
        """Every run has the caller's key, so that the last one's plan repeats it."""
        plan, calls = plan_for(problem, budget, all_levels), budget // problem.cost
        return lambda _, problem: _planned(plan, measures, start, calls, fit)(key, problem)

    cap = budget or (plan.training + plan.checking) * problem.cost
    first = max(_FIRST_CALLS * problem.cost, cap // _FIRST_SHARE)
    return run_to_tolerance(key, problem, with_budget, tolerance, cap, first)


def _planned(
    plan: Plan, measures: Mapping[str, Measure], start: Risk | None, calls: int, fit: Fit | None
) -> Estimator:
    """With a start, the sizes follow from the calls and from how well the start still fits."""

    def estimator(key: PRNGKeyArray, problem: Problem) -> Risk:
        if start is not None:
            return _roll(key, require_problem(problem), start, calls, plan.levels, measures)
        if costs_of(problem).is_counted:
            compile_ahead(_run, key, problem, plan, {}, None)
        return _run(key, problem, plan, measures, fit)

    return with_gradient(estimator, measures=measures)


def _roll(
    key: PRNGKeyArray,
    problem: Problem,
    start: Risk,
    calls: int,
    levels: tuple[float, ...],
    measures: Mapping[str, Measure],
) -> Risk:
    require_values("A run with a start", key, problem, start.mean)
    key, plan, learned, is_used = learn_from(key, problem, start, calls, levels)
    replicates = replicate(key, problem, plan, learned.guide)
    risk = report(key, problem, plan, learned, replicates, measures)
    return replace(risk, diagnostics=risk.diagnostics | {"used_start": is_used})


def _run(
    key: PRNGKeyArray,
    problem: Problem,
    plan: Plan,
    measures: Mapping[str, Measure],
    fit: Fit | None,
) -> Risk:
    learned = learn(key, problem, plan)
    if fit is not None:
        plan, learned = with_fit(key, problem, plan, learned, fit)
    replicates = replicate(key, problem, plan, learned.guide)
    return report(key, problem, plan, learned, replicates, measures)
