"""The `Risk` of a run, with its verdicts, and the learned network as a `Proxy`."""

import dataclasses
import functools
import math
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._internal._arrays import as_count, joined, on_device, on_host, replace, resized, take_rows
from ..._internal._checks import all_finite, is_traced, require, with_verdicts
from ..._internal._steps import step
from ..._internal._warnings import held_warnings
from ...core._measures import FIGURES, Measure
from ...core._problem import Problem, given_count, outer_size, require_problem
from ...core._proxy import FitReport, Proxy
from ...core._risk import BATCHES, NON_FINITE_ADVICE, Deferred, KeptRows, Plan, Risk
from ...proxies.networks._shallow import TrainedNetwork, as_group
from ...proxies.transforms._state import InState
from ...sampling._evaluate import IS_NUMPY, state_size
from ...sampling._pool import tails_of
from ...sampling._scenarios import given_scenarios
from ..methods._value import ProxyValue
from ._cost import has_branches, objection_to_derivatives
from ._figures import FLAT_PRIOR, Estimates, Evidence, figures, further_measures
from ._learn import Candidates, Learned, learn
from ._own_fit import widened
from ._plan import MOST_REPLICATES, USUAL_CALLS, keeps_rows, most_kept, plan_for_calls
from ._replicate import Replicates
from ._states import StateValue, support_of

_JUMPS = "they do not explain the losses, so the payoff seems to jump"
_MISMATCH = 0.5  # the share of a network's slopes that the payoff's derivatives may fail to match
_ROLLS = 4  # rolls whose rows a result may keep, however small its start was
_FAINT = 0.02  # a row of less weight in the fit supports no value
_PRIOR = 2  # a proxy's error is expected to have this times the variance of a mean of its calls


def report(
    key: PRNGKeyArray,
    problem: Problem,
    plan: Plan,
    learned: Learned,
    replicates: Replicates,
    measures: Mapping[str, Measure] | None = None,
) -> Risk:
    """The proxy's figures as the replicates correct them, with their errors and any warnings.

    Args:
        key: for `risk.proxy`, where that is fitted only when it is first read.
    """
    problem = require_problem(problem)
    if learned.guide.proxy is not None:
        return _of_own_fit(problem, plan, learned, replicates, measures or {})
    risk = corrected_risk(problem, plan, replicates, measures or {})
    if not plan.martingale:
        learned = _levelled(learned, on_host(risk.mean) - on_host(risk.diagnostics["proxy_mean"]))
    diagnostics, refused = _fit_diagnostics(problem, plan, learned)
    risk = replace(
        risk,
        plan=plan,
        proxy=deferred_proxy(key, problem, plan, learned),
        conditional_value=learned.guide.value,
        state_value=deferred_value(problem, plan, learned),
        rows=_kept_rows(problem, plan, learned, replicates),
        diagnostics=risk.diagnostics | diagnostics,
    )
    return with_verdicts(risk, derivatives_refused=refused)


def _of_own_fit(
    problem: Problem,
    plan: Plan,
    learned: Learned,
    replicates: Replicates,
    measures: Mapping[str, Measure],
) -> Risk:
    proxy, spent = learned.guide.proxy, plan.training * problem.cost
    assert proxy is not None
    assert replicates.beside is not None
    pool = replicates.pools.values.shape[1]
    untrained = dataclasses.replace(plan, rounds=(), probes=0, pools=1, pool=pool)
    with held_warnings():
        risk = corrected_risk(problem, untrained, replicates, measures, spent)
        risk = widened(risk, corrected_risk(problem, plan, replicates.beside, measures))
    gradients = spent if plan.derivatives else plan.probes * problem.cost
    risk = replace(
        risk,
        plan=plan,
        proxy=proxy,
        conditional_value=ProxyValue(problem, proxy, "state"),
        state_value=deferred_value(problem, plan, learned),
        diagnostics=risk.diagnostics | {"gradient_evaluations": gradients, "pool": pool},
    )
    return with_verdicts(risk, **risk.verdicts)


def _kept_rows(
    problem: Problem, plan: Plan, learned: Learned, replicates: Replicates
) -> KeptRows | None:
    """The newest rows. A roll keeps as many as it began with, or a few rolls' worth."""
    table, used, _ = learned.data
    if not keeps_rows(problem, plan) or is_traced(learned):
        return None
    states = take_rows(table.views, np.s_[:, plan.views.index("state"), : state_size(problem)])
    rows = KeptRows(states, table.z_inner, take_rows(table.y, np.s_[:, 0]), table.weights)
    parts = [take_rows(rows, np.s_[: int(used)]), replicates.rows]
    most = most_kept(problem)
    if plan.rolled:  # its last round only tested the network, and added no rows
        carried = int(used) - sum(BATCHES * each.scenarios for each in plan.rounds[:-1])
        most = min(most, max(carried, _ROLLS * plan.rolled))
    return take_rows(joined([x for x in parts if x is not None]), np.s_[-most:])


def _levelled(learned: Learned, shift: Float[Array | np.ndarray, ""]) -> Learned:
    """Networks of mean losses keep their paths' noise as a constant, which replicates measure."""

    def offsets(x: Learned) -> list[Array]:
        networks = x.guide.value.fitted.network, x.candidates.trained.network  # type: ignore[attr-defined]
        return [network.units.offset for network in networks]

    return eqx.tree_at(offsets, learned, [on_device(on_host(x) + shift) for x in offsets(learned)])


def corrected_risk(
    problem: Problem,
    plan: Plan,
    replicates: Replicates,
    measures: Mapping[str, Measure],
    spent: int = 0,
    may_hide: Bool[Array, ""] | None = None,
) -> Risk:
    """The risk that replicates show, without a proxy. `spent` evaluations came before.

    Args:
        may_hide: whether the loss may vary although no row shows it. By default the model says.
    """
    may_hide = on_device(np.asarray(has_branches(problem))) if may_hide is None else may_hide
    (batches, pools, first, second), tails = replicates[:4], tails_of(problem, plan.levels)
    rows = batches.summary, batches.guesses, batches.weights, first, second
    counts = as_count(plan.replicates), as_count(plan.scenarios)
    # A proxy that was trained elsewhere has a flat prior, so its correction is not shrunk.
    learned = plan.worth or plan.training
    prior = on_device(_PRIOR * plan.checking / learned if learned else FLAT_PRIOR, tails.dtype)
    group = as_group(plan.group)
    # The replicates are padded to their greatest number, so that any number shares compiled code.
    evidence = Evidence(*resized(rows, MOST_REPLICATES), *counts)
    found = figures(evidence, tails, prior, may_hide, group)
    require(
        all_finite(found.values),
        f"The payoff must be finite, and so must the states; some are not. {NON_FINITE_ADVICE}",
    )
    spent += (plan.training + plan.checking) * problem.cost
    risks = [_at_level(take_rows(found, i), level, spent) for i, level in enumerate(plan.levels)]

    (losses, masses), given = take_rows(pools, 0), given_count(problem)
    ratios = given_scenarios(problem)[1] if given else on_device(on_host(masses) * len(masses))
    scenarios = given or plan.replicates * plan.pools * plan.pool
    risk = replace(
        risks[0],
        losses=losses,
        likelihood_ratios=ratios,
        levels={each.level: each for each in risks} if len(risks) > 1 else {},
        diagnostics=risks[0].diagnostics | {"scenarios": scenarios},
    )
    if measures:
        guesses, weights, first, second = take_rows(rows[1:], np.s_[:, : plan.scenarios])
        evidence = Evidence(batches.summary, guesses, weights, first, second, *counts)
        further = further_measures(measures, pools, evidence, tails, group)
        values, errors = ({name: take_rows(x, i) for name, x in further.items()} for i in (0, 1))
        risk = replace(risk, measures=values, standard_errors=(risk.standard_errors or {}) | errors)
    return with_verdicts(risk, **risk.verdicts)


def _at_level(found: Estimates, level: float, evaluations: int) -> Risk:
    values, errors, uncorrected, of_pools = (
        {name: take_rows(x, i) for i, name in enumerate(FIGURES)}
        for x in (found.values, found.errors, found.uncorrected, found.pool_errors)
    )
    diagnostics = {
        "proxy_mean": uncorrected["mean"],
        "proxy_shortfall": uncorrected["expected_shortfall"],
    }
    return Risk(
        values["mean"],
        values["value_at_risk"],
        values["expected_shortfall"],
        level,
        evaluations,
        interval=(take_rows(found.interval, 0), take_rows(found.interval, 1)),
        standard_errors=errors,
        diagnostics=diagnostics | {"pool_errors": of_pools},
        verdicts=found.verdicts,
    )


def _fit_diagnostics(
    problem: Problem, plan: Plan, learned: Learned
) -> tuple[dict[str, object], object]:
    """The fit's diagnostics, and whether it had to go without derivatives that it could use."""
    candidates = learned.candidates
    best, used = take_rows((candidates.trained, candidates.on_slopes), candidates.best)
    objection = None
    if plan.martingale and not plan.derivatives:
        objection = objection_to_derivatives(problem)
    refused: object = objection not in (None, IS_NUMPY)
    if plan.derivatives:
        refused = (on_host(best.mismatch) > _MISMATCH) & ~on_host(used)
    diagnostics: dict[str, object] = {
        "report": fit_report(problem, plan, best),
        "used_derivatives": used,
        "gradient_evaluations": plan.training * problem.cost * plan.derivatives,
        "pool": plan.pool,
    }
    if is_traced(candidates):  # text cannot leave a traced function
        return diagnostics, refused
    views, on_slopes, trained, place = jax.device_get(candidates)
    names = [
        "differential " * bool(slopes) + "network" + " in the state" * (plan.views[view] == "state")
        for view, slopes in zip(views, on_slopes, strict=True)
    ]
    errors = trained.error**0.5 * trained.network.units.scale[:, 0]
    diagnostics |= {
        "fit": names[place],
        "held_out_errors": dict(zip(names, errors.tolist(), strict=True)),
        "used_derivatives": bool(used),
        "objection": objection or (_JUMPS if refused else None),
    }
    return diagnostics, refused


def deferred_proxy(key: PRNGKeyArray, problem: Problem, plan: Plan, learned: Learned) -> Deferred:
    """A proxy of the drivers if the problem has any, and otherwise of the state."""
    if "drivers" in plan.views and not plan.martingale:
        return Deferred(Partial(_fitted_anew, jax.random.key_data(key), problem, plan))
    return Deferred(Partial(_as_proxy, problem, plan, learned.candidates, learned.data.bends))


def deferred_value(problem: Problem, plan: Plan, learned: Learned) -> Deferred | None:
    """Any own fit's proxy, or else the best network of the state, with the rounds' states."""
    if "state" not in plan.views:
        return None
    table, used, bends = learned.data
    rows = learned.guide.proxy, table.views, table.weights, used
    return Deferred(Partial(_state_value, problem, plan, learned.candidates, bends, *rows))


def _state_value(
    problem: Problem,
    plan: Plan,
    candidates: Candidates,
    bends: Array,
    own: Proxy | None,
    views: Array,
    weights: Array,
    used: Array,
) -> StateValue:
    proxy = own or _as_proxy(problem, plan, candidates, bends, "state")
    states = take_rows(views, np.s_[:, plan.views.index("state"), : state_size(problem)])
    live = (on_host(weights) > _FAINT) & (on_host(used) > np.arange(len(weights)))
    return StateValue.of(problem, proxy, support_of(states, on_device(live)))


def fit_report(problem: Problem, plan: Plan, trained: TrainedNetwork) -> FitReport:
    rows, cost = sum(BATCHES * each.scenarios for each in plan.rounds), plan.training * problem.cost
    report = trained.report(rows, plan.derivatives)
    return replace(report, evaluations=cost, gradient_evaluations=cost * plan.derivatives)


def _fitted_anew(key_data: Array, problem: Problem, plan: Plan) -> Proxy:
    """A run on shared paths has no proxy of them, so one is learned as with a budget of 10,000."""
    plan = plan_for_calls(problem, USUAL_CALLS, plan.levels)
    learned = learn(jax.random.wrap_key_data(key_data, impl="threefry2x32"), problem, plan)
    return _as_proxy(problem, plan, learned.candidates, learned.data.bends)


def _as_proxy(
    problem: Problem, plan: Plan, candidates: Candidates, bends: Array, view: str = "drivers"
) -> Proxy:
    view = view if view in plan.views else "state"
    known = outer_size(problem) if view == "drivers" else state_size(problem)
    inner = math.prod(problem.inner_shape) * plan.martingale
    proxy, best, bends = _exported(candidates, bends, plan.views.index(view), known, inner)
    proxy = replace(proxy, report=fit_report(problem, plan, best))
    return proxy if view == "drivers" else InState(proxy, bends, known, report=proxy.report)


@functools.partial(step, work="brief")
def _exported(
    candidates: Candidates, bends: Float[Array, "views known"], view: int, known: int, inner: int
) -> tuple[Proxy, TrainedNetwork, Float[Array, " inputs"]]:
    """The best network of a view without its idle inputs, how it was trained, and its bends."""
    errors = jnp.where(candidates.views == view, candidates.trained.error, jnp.inf)
    best = take_rows(candidates.trained, jnp.argmin(errors))
    inputs = np.append(np.arange(known), bends.shape[1] + np.arange(inner))
    return best.network.as_proxy(inputs), best, jnp.pad(bends[view, :known], (0, inner))
