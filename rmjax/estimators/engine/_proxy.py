"""The learned network as a `Proxy`, which has Greeks and a value process, and can be saved."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from ..._internal._arrays import replace, taken
from ..._internal._steps import step
from ...core._plan import BATCHES, Plan
from ...core._problem import Problem, outer_size
from ...core._proxy import FitReport, Proxy
from ...core._risk import Deferred
from ...proxies.networks._shallow_fit import Trained
from ...proxies.transforms._state import InState
from ...sampling._simulate import state_size
from ._learn import Candidates, Learned, learn
from ._plan import USUAL_CALLS, sized


def deferred_proxy(key: PRNGKeyArray, problem: Problem, plan: Plan, learned: Learned) -> Deferred:
    """A proxy of the drivers if the problem has any, and otherwise of the state."""
    if "drivers" in plan.views and not plan.martingale:
        return Deferred(Partial(_fitted_anew, jax.random.key_data(key), problem, plan))
    return Deferred(Partial(_as_proxy, problem, plan, learned.candidates, learned.data.bends))


def fit_report(problem: Problem, plan: Plan, trained: Trained) -> FitReport:
    rows, cost = sum(BATCHES * each.scenarios for each in plan.rounds), plan.training * problem.cost
    report = trained.report(rows, plan.derivatives)
    return replace(report, evaluations=cost, gradient_evaluations=cost * plan.derivatives)


def _fitted_anew(key_data: Array, problem: Problem, plan: Plan) -> Proxy:
    """A run on shared paths has no proxy of them, so one is learned as with a budget of 10,000."""
    plan = sized(problem, USUAL_CALLS, plan.levels)
    learned = learn(jax.random.wrap_key_data(key_data, impl="threefry2x32"), problem, plan)
    return _as_proxy(problem, plan, learned.candidates, learned.data.bends)


def _as_proxy(problem: Problem, plan: Plan, candidates: Candidates, bends: Array) -> Proxy:
    view = "drivers" if "drivers" in plan.views else "state"
    known = outer_size(problem) if view == "drivers" else state_size(problem)
    inner = math.prod(problem.inner_shape) * plan.martingale
    proxy, best, bends = _exported(candidates, bends, plan.views.index(view), known, inner)
    proxy = replace(proxy, report=fit_report(problem, plan, best))
    return proxy if view == "drivers" else InState(proxy, bends, known, report=proxy.report)


@functools.partial(step, work="brief")
def _exported(
    candidates: Candidates, bends: Float[Array, "views known"], view: int, known: int, inner: int
) -> tuple[Proxy, Trained, Float[Array, " inputs"]]:
    """The best network of a view without its idle inputs, how it was trained, and its bends."""
    errors = jnp.where(candidates.views == view, candidates.trained.error, jnp.inf)
    best = taken(candidates.trained, jnp.argmin(errors))
    inputs = np.append(np.arange(known), bends.shape[1] + np.arange(inner))
    return best.network.as_proxy(inputs), best, jnp.pad(bends[view, :known], (0, inner))
