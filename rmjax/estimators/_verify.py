"""`verify`, `refine` and `with_interval`: the engine, for a proxy that was learned elsewhere."""

import dataclasses
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from .._internal._arrays import power_of_two, replace
from .._internal._checks import require_count
from .._internal._keys import split, standard_key
from ..core._estimator import estimating
from ..core._laws import Tilt
from ..core._measures import Measure, require_measures
from ..core._problem import Problem, driver_dtype, given_count, outer_size, require_problem
from ..core._proxy import Fit
from ..core._risk import Estimator, Plan, Risk, require_proxy
from ..core._sample import Sample
from ..sampling._pool import search_tail, tails_of
from ..sampling._scenarios import require_levels
from ..sampling._scenarios import scenarios as outer_scenarios
from ..sampling._simulate import checked_directions, inner_sample
from .engine._figures import BANDS
from .engine._learn import learn
from .engine._plan import LEAST_CALLS, plan_for_calls
from .engine._replicate import replicate
from .engine._report import corrected_risk, deferred_value
from .engine._rounds import Guide, first_guide
from .methods._regression import regress
from .methods._value import value_of

_LEAST_SAMPLES = 50
_MORE_PATHS = 4  # which halves the noise of a scenario's mean
_LABELLED = 4_096  # scenarios, to which `refine` gives a quarter of its samples for a fit of yours


@estimating
def verify(
    key: PRNGKeyArray,
    problem: Problem,
    risk: Risk,
    *,
    samples: int,
    stretch_along: Float[ArrayLike, "count dimension"] | None = None,
    levels: Sequence[float] = (),
    measures: Mapping[str, Measure] | None = None,
) -> Risk:
    """Check a proxy's risk on fresh losses: correct its bias, and say how wrong it may still be.

    This is the second half of `rmjax.estimate`. The proxy is measured on pools of outer scenarios,
    which cost no call of `inner`, and the fresh losses are drawn mostly in their tail.

    `standard_errors` estimate the errors that remain. `interval` is for the ES, and rests on two
    bounds that hold however bad the proxy is; a bad proxy makes it wide. Both come from the central
    limit theorem, so a loss too rare to show in the samples is not covered.

    `diagnostics` gains the figures before the correction (`"proxy_mean"`, `"proxy_shortfall"`) and
    the pools' size (`"scenarios"`). `losses` and `conditional_value` stay the proxy's own.

    Args:
        key: one that the proxy was not fitted with.
        samples: the most calls of `inner`, each of which counts as `problem.cost` evaluations.
            They are spent in 8 to 17 replicates, each a power of two.
        risk: any with a `conditional_value`, which may be your own function of the outer drivers.
        stretch_along: directions in which the payoff is steep. The inner drivers are stretched
            along the longest, and weighted back.
        levels: further levels to measure, for `risk.levels`. They share the samples.
        measures: by name, further functions `f(losses, weights)`, for `risk.measures`.
    """
    value, key = value_of(risk, problem := require_problem(problem)), standard_key(key)
    samples = require_count(samples, "samples", _LEAST_SAMPLES)
    measures, along = require_measures(measures), checked_directions(problem, stretch_along)
    plan = plan_for_calls(
        problem, samples, tuple(require_levels([risk.level, *levels])), learns=False
    )
    if plan.group == 1 and not value.follows_paths:
        # Without a control variate, only the mean of many paths gives a close upper bound.
        merged = max(min(_MORE_PATHS, plan.scenarios // BANDS), 1)
        scenarios, paths = plan.scenarios // merged, plan.paths * merged
        plan = dataclasses.replace(plan, scenarios=scenarios, paths=paths)
    guide = first_guide(problem, plan, value)
    if plan.aimed and isinstance(guide.source, Tilt):
        tails = tails_of(problem, plan.levels)
        law, _ = search_tail(key, value, guide.source, tails, plan.pool, plan.batch)
        guide = guide._replace(source=law)
    if along is not None:
        inner = along[:, outer_size(problem) :].astype(driver_dtype(problem))
        longest = inner[jnp.argmax(jnp.sum(inner**2, axis=1))]
        guide = guide._replace(paths=guide.paths._replace(direction=longest))
    return _checked(key, problem, plan, guide, risk, measures)


def _checked(
    key: PRNGKeyArray,
    problem: Problem,
    plan: Plan,
    guide: Guide,
    risk: Risk,
    measures: Mapping[str, Measure],
) -> Risk:
    """The figures of the plan's replicates, with the proxy and the account of `risk`."""
    new = corrected_risk(
        problem, plan, replicate(key, problem, plan, guide), measures, risk.evaluations
    )
    own = {
        "diagnostics": risk.diagnostics | new.diagnostics,
        "verdicts": risk.verdicts | new.verdicts,
    }
    own |= {
        name: vars(risk)[name] for name in ("proxy", "conditional_value", "state_value", "rows")
    }
    return replace(new, **own)


@estimating
def refine(
    key: PRNGKeyArray,
    problem: Problem,
    risk: Risk,
    *,
    samples: int,
    scenarios: int | None = None,
    fit: Fit | None = None,
    levels: Sequence[float] = (),
    measures: Mapping[str, Measure] | None = None,
) -> Risk:
    """`verify` for a proxy that is too rough to keep: learn a new one, and then correct that.

    The result has the new one as its `conditional_value`, and keeps the `proxy` of `risk`.

    Args:
        risk: any with a `conditional_value`. It gives the level, and the evaluations so far.
        samples: the most calls of `inner`, for both steps.
        scenarios: about how many the default fit is measured on. They cost no call of `inner`.
        fit: of the new proxy, from the state. By default it is that of `rmjax.estimate`.
        levels, measures: as in `rmjax.verify`.

    >>> import jax, rmjax
    >>> key, problem = jax.random.key(0), rmjax.problems.get("put")
    >>> rough = rmjax.measure(key, problem, lambda x: -x[0], inputs="state", outer=1_024)
    >>> line = rmjax.proxies.polynomial(degree=2)
    >>> round(float(rmjax.refine(key, problem, rough, samples=2**20, fit=line).capital), 1)
    4.1
    """
    value_of(risk, problem := require_problem(problem))
    key, measures = standard_key(key), require_measures(measures)
    samples = require_count(samples, "samples", LEAST_CALLS)
    if fit is not None:
        count = given_count(problem) or min(_LABELLED, samples // 4)
        paths, (first, second) = max(samples // 4 // count, 1), split(key)

        def rows(key: PRNGKeyArray, problem: Problem, _: int) -> Sample:
            drawing, key = split(key)
            return inner_sample(key, problem, outer_scenarios(drawing, problem, count), inner=paths)

        spent = count * paths
        new = regress(fit, rows, samples=spent, level=risk.level, outer=2**14)(first, problem)
        cost = risk.evaluations + new.evaluations
        values = {name: vars(new)[name] for name in ("conditional_value", "state_value")}
        risk = replace(risk, evaluations=cost, **values)
        return verify(
            second, problem, risk, samples=samples - spent, levels=levels, measures=measures
        )
    plan = plan_for_calls(problem, samples, tuple(require_levels([risk.level, *levels])))
    if scenarios is not None and given_count(problem) is None:
        pools = power_of_two(require_count(scenarios, "scenarios") / plan.replicates / plan.pool)
        plan = dataclasses.replace(plan, pools=pools)
    learned = learn(key, problem, plan)
    of_state = deferred_value(problem, plan, learned)
    risk = replace(risk, conditional_value=learned.guide.value, state_value=of_state)
    return _checked(key, problem, plan, learned.guide, risk, measures)


def with_interval(estimator: Estimator, *, samples: int, levels: Sequence[float] = ()) -> Estimator:
    """Add `rmjax.verify` to any regression estimator, for up to `samples` more calls of `inner`.

    >>> import jax, rmjax
    >>> rough = rmjax.regress_now(rmjax.proxies.polynomial(degree=1), samples=1_000)
    >>> estimator = rmjax.with_interval(rough, samples=20_000)
    >>> low, high = estimator(jax.random.key(0), rmjax.problems.get("put")).interval
    >>> bool(low < 8.5075 < high)
    True
    """
    samples = require_count(samples, "samples", _LEAST_SAMPLES)
    require_levels([0.5, *levels])

    def verified(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        require_proxy(estimator, key, problem, "with_interval")
        first, second = split(key)
        return verify(second, problem, estimator(first, problem), samples=samples, levels=levels)

    return verified
