"""A user's fit as the proxy.

It learns from the rounds' rows, and the figures are its own, as the replicates correct them. The
engine's network still chooses the scenarios and steadies the paths. The same replicates so give a
second answer at no cost, whose distance shows what the correction of a poor fit has left.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._internal._arrays import replace, reshaped, take_rows
from ..._internal._keys import fold_in, split
from ...core._measures import FIGURES
from ...core._problem import Problem, require_problem
from ...core._proxy import Fit, abilities_of
from ...core._risk import BATCHES, Plan, Risk
from ...core._sample import Origin, Sample
from ...proxies._fit import fitted
from ...sampling._evaluate import InnerPaths, state_size, states_of
from ...sampling._pool import relevance, tails_of
from ...sampling._simulate import sample_of_means
from ._cost import objection_to_derivatives
from ._figures import doubts
from ._learn import Learned
from ._plan import with_replicates
from ._rounds import choose_batches, schedule

_STREAM = 2**29  # of the key, far from those of the rounds and the replicates


def gets_derivatives(problem: Problem, fit: Fit) -> bool:
    """Whether the fit is to be given derivatives. One that must go without is refused."""
    if not (abilities := abilities_of(fit)).uses_derivatives:
        return False
    objection = objection_to_derivatives(problem)
    if problem.features is not None:
        objection = "it reads the problem's features, to which the payoff has none"
    if objection and abilities.derivatives == "always":
        raise ValueError(f"{abilities.name} needs derivatives, but {objection}.")
    return not objection


def with_fit(
    key: PRNGKeyArray, problem: Problem, plan: Plan, learned: Learned, fit: Fit
) -> tuple[Plan, Learned]:
    """Make the proxy of any fit the one that `replicate` measures and `report` corrects.

    If it needs derivatives that the rounds lack, one more round finds them, and the plan that is
    returned has fewer calls for the replicates.
    """
    problem, (rows_key, paths_key, fit_key) = (
        require_problem(problem),
        split(fold_in(key, _STREAM), 3),
    )
    slopes, last = gets_derivatives(problem, fit), plan.rounds[-1]
    calls = BATCHES * last.scenarios * last.paths * (slopes and not plan.derivatives)
    if calls != plan.probes:
        pooled = plan.pools * plan.pool * (plan.replicates + BATCHES * len(plan.rounds))
        plan = with_replicates(problem, plan, plan.checking + plan.probes - calls, pooled)
        plan = dataclasses.replace(plan, probes=calls)
    if calls:
        settings = take_rows(schedule(problem, plan), -1)
        batches = choose_batches(rows_key, problem, plan, learned.guide, settings)
        z, ratios = take_rows((batches.z, batches.weights), np.s_[:, : last.scenarios])
        states = states_of(problem, reshaped(z, ratios.size, z.shape[2]))
        sample = sample_of_means(problem, states, InnerPaths(paths_key, last.paths), True, True)
        weights = relevance(ratios.ravel(), tails_of(problem, plan.levels))
        sample = replace(sample, weights=weights)
    else:
        sample = _rows_of_rounds(problem, plan, learned, slopes)
    if (most := abilities_of(fit).most_rows) is not None:
        sample = take_rows(sample, np.s_[-most:])
    guide = learned.guide._replace(proxy=fitted(fit, fit_key, sample))
    return plan, learned._replace(guide=guide)


def _rows_of_rounds(problem: Problem, plan: Plan, learned: Learned, slopes: bool) -> Sample:
    rows, size = sum(BATCHES * each.scenarios for each in plan.rounds), state_size(problem)
    table, cost = take_rows(learned.data.table, np.s_[:rows]), plan.training * problem.cost
    x, dydx = take_rows((table.views, table.dydx), np.s_[:, plan.views.index("state"), :size])
    state = (problem.features or problem.outer).result  # type: ignore[union-attr]
    is_path = isinstance(state, jax.ShapeDtypeStruct) and state.ndim == 2
    sample = Sample(
        x,
        table.y,
        jnp.where(jnp.isfinite(dydx), dydx, 0) if slopes else None,  # type: ignore[arg-type]
        table.weights,
        factors=state.shape[1] if is_path else None,
        evaluations=cost,
        gradient_evaluations=cost * plan.derivatives,
    )
    return replace(sample, origin=Origin(size))


def widened(risk: Risk, other: Risk) -> Risk:
    """A risk whose errors and interval also reach to another answer from the same paths."""
    own, theirs = ({name: getattr(x, name) for name in FIGURES} | x.measures for x in (risk, other))
    errors, others = risk.standard_errors or {}, other.standard_errors or {}
    errors = {
        name: jnp.hypot(jnp.maximum(x, others[name]), own[name] - theirs[name])
        for name, x in errors.items()
    }
    ends = jnp.array([risk.interval, other.interval])
    interval = jnp.min(ends), jnp.max(ends)
    found = doubts(own["capital"], own["expected_shortfall"], errors["capital"], jnp.ptp(ends))
    return replace(
        risk,
        standard_errors=errors,
        interval=interval,
        verdicts=risk.verdicts | found | {"unseen": other.verdicts["unseen"]},
        diagnostics=risk.diagnostics | {"default_figures": theirs},
        levels={level: widened(x, other.levels[level]) for level, x in risk.levels.items()},
    )
