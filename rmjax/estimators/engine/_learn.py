"""Learning the proxy, in rounds of: choose scenarios, simulate them, fit.

Each round trains two networks afresh, one on each core. The first has the settings that have
served best so far. The second reads the other view of the scenarios, or in one round makes the
other use of derivatives. Held-out rows judge between them.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._internal._arrays import on_device, replace, take_rows
from ..._internal._blocks import map_tasks
from ..._internal._steps import fold, step
from ...core._laws import Tilt
from ...core._problem import Problem, driver_dtype, outer_size, require_problem
from ...core._risk import BATCHES, Plan
from ...proxies._standard import Units
from ...proxies.networks._shallow import (
    ON_SLOPES,
    ShallowLayers,
    ShallowNetwork,
    ShallowShape,
    ShallowTask,
    TrainedNetwork,
    TrainingRows,
    as_group,
    descend,
    prepare,
    read_out,
)
from ...proxies.transforms._state import bends_of, bent
from ...sampling._pool import Batch, aimed, tail_mixture_of, tails_of
from ._plan import input_sizes, loss_shape
from ._rounds import (
    Guide,
    LabelledRows,
    RoundSettings,
    choose_batches,
    first_guide,
    next_paths,
    rows_of,
    schedule,
    simulate_batches,
)
from ._simulate import Observed, PathLaw, Simulated
from ._value import Fitted, NetworkValue, without_payoff

_descend = step(descend, "tiled")


class Candidates(NamedTuple):
    """A round's networks: the view that each reads, its use of derivatives, and how it went."""

    views: Int[Array, " candidates"]
    on_slopes: Bool[Array, " candidates"]
    trained: TrainedNetwork
    best: Int[Array, ""]


class LearningData(NamedTuple):
    """The table, of which the first `used` rows are in use, and the bends of each view."""

    table: LabelledRows
    used: Int[Array, ""]
    bends: Float[Array, "views known"]


class Learned(NamedTuple):
    """The result of learning: a `guide` for the replicates, and the networks and rows behind it."""

    guide: Guide
    candidates: Candidates
    data: LearningData


def learn(key: PRNGKeyArray, problem: Problem, plan: Plan) -> Learned:
    """Fit a proxy in the plan's rounds, each of which looks where the last proxy puts the tail."""
    problem = require_problem(problem)

    def advance(learned: Learned, settings: RoundSettings) -> Learned:
        batches = choose_batches(key, problem, plan, learned.guide, settings)
        found = simulate_batches(key, problem, plan, learned.guide, batches, settings)
        return refit(problem, plan, learned, batches, found, settings)

    return fold(advance, before_learning(problem, plan), schedule(problem, plan))


def before_learning(problem: Problem, plan: Plan) -> Learned:
    """The state before the first round, when the proxy is 0 everywhere."""
    (known, inner), shape = input_sizes(problem, plan), loss_shape(problem)
    inputs, outputs, views = known + inner, math.prod(shape), len(plan.views)
    rows, networks = len(plan.rounds) * BATCHES * plan.batch, 1 + (views > 1 or plan.derivatives)

    def zeros(*shape: int, dtype: DTypeLike | None = None) -> Array:
        return on_device(np.zeros(shape, dtype or driver_dtype(problem)))

    def network(*stack: int) -> ShallowNetwork:
        units = Units(*(zeros(*stack, size) for size in (inputs, inputs, outputs, outputs)))
        terms = plan.width + 1 + inputs * (1 + plan.knots)
        hidden, last = zeros(*stack, inputs + 1, plan.width), zeros(*stack, terms, outputs)
        return ShallowNetwork(units, hidden, last, plan.knots)

    fitted = Fitted(network(), zeros(known), zeros(dtype=bool))
    value = NetworkValue(without_payoff(problem), fitted, outer_size(problem), shape)
    dydx = zeros(rows, views, inputs) if plan.derivatives else None
    table = LabelledRows(
        zeros(rows, views, known), zeros(rows, inner), zeros(rows, outputs), dydx, zeros(rows)
    )
    none, nones = zeros(dtype=np.int32), zeros(networks, dtype=np.int32)
    trained = TrainedNetwork(network(networks), zeros(networks), zeros(networks), nones)
    candidates = Candidates(nones, on_device(np.full(networks, plan.derivatives)), trained, none)
    data = LearningData(table, none, zeros(views, known))
    return Learned(first_guide(problem, plan, value), candidates, data)


def refit(
    problem: Problem,
    plan: Plan,
    learned: Learned,
    batches: Batch,
    found: Observed | Simulated,
    settings: RoundSettings,
) -> Learned:
    """Add a round's rows, train its candidates, and aim at the best one's tail."""
    (value, source, paths, _), candidates, data = learned
    shape = ShallowShape(data.bends.shape[1], plan.width, plan.knots, as_group(plan.group))
    common = batches, settings, tails_of(problem, plan.levels), shape, plan.views
    data, turned, candidates, tasks = _prepare_candidates(data, paths, candidates, found, *common)
    layers = map_tasks(lambda task: _descend(task, settings.steps, shape), tasks, "Fitting")
    law = source if plan.aimed and isinstance(source, Tilt) else None
    candidates, fitted, law = _judge_candidates(data, law, candidates, tasks, layers, *common)
    guide = Guide(replace(value, fitted=fitted), law or source, turned if plan.turned else paths)  # type: ignore[type-var]
    return Learned(guide, candidates, data)


@functools.partial(step, work="brief")
def _prepare_candidates(
    data: LearningData,
    paths: PathLaw,
    last: Candidates,
    found: Observed | Simulated,
    batches: Batch,
    settings: RoundSettings,
    tails: Array,
    shape: ShallowShape,
    views: tuple[str, ...],
) -> tuple[LearningData, PathLaw, Candidates, ShallowTask]:
    """Add the round's rows, update the paths' law, and set up each candidate's training."""
    table, count, _ = data
    new = rows_of(batches, found, tails, table, views)
    for number in range(BATCHES):
        table = jax.tree.map(
            lambda x, rows, start=count: jax.lax.dynamic_update_slice_in_dim(x, rows, start, 0),
            table,
            take_rows(new, number),
        )
        count += settings.scenarios
    is_state = np.array([[view == "state"] for view in views])
    bends = is_state * bends_of(table.views[:, 0], jnp.arange(len(table.y)) < count)[None]

    def task(choice: tuple[Array, Array]) -> ShallowTask:
        view, on_slopes = choice
        x, dydx = table.views[:, view], None
        if table.dydx is not None:
            unbending = jnp.sqrt(1 + (bends[view][None] * x) ** 2)
            dydx = table.dydx[:, view] * jnp.hstack([unbending, jnp.ones_like(table.z_inner)])
        x = jnp.hstack([bent(x, bends[view]), table.z_inner])
        rows = TrainingRows(x, table.y, dydx, table.weights, count)
        return prepare(rows, shape, ON_SLOPES * on_slopes.astype(x.dtype))

    # The second candidate flips either the last winner's use of derivatives or its view, 0 or 1.
    view, on_slopes = last.views[last.best], last.on_slopes[last.best]
    tests_slopes = (settings.is_trial | (len(views) == 1)) & (table.dydx is not None)
    pair = jnp.stack([view, view ^ ~tests_slopes]), jnp.stack([on_slopes, on_slopes ^ tests_slopes])
    tasks = jax.lax.map(task, choices := take_rows(pair, slice(len(last.views))))
    candidates = last._replace(views=choices[0], on_slopes=tasks.on_slopes > 0)
    paths = next_paths(paths, batches, found, new, settings)
    return LearningData(table, count, bends), paths, candidates, tasks


@functools.partial(step, work="brief")
def _judge_candidates(
    data: LearningData,
    law: Tilt | None,
    candidates: Candidates,
    tasks: ShallowTask,
    layers: ShallowLayers,
    batches: Batch,
    settings: RoundSettings,
    tails: Array,
    shape: ShallowShape,
    views: tuple[str, ...],
) -> tuple[Candidates, Fitted, Tilt | None]:
    """Finish each candidate, pick the least held-out error, and aim the pools at that tail."""
    trained = jax.lax.map(lambda x: read_out(x[0], x[1], settings.steps, shape), (tasks, layers))
    best = jnp.argmin(jnp.nan_to_num(trained.error, nan=jnp.inf)).astype(jnp.int32)
    view, network = take_rows((candidates.views, trained.network), best)
    fitted = Fitted(network, data.bends[view], jnp.array([x == "state" for x in views])[view])
    if law is not None:
        # The round's rows end the table, in the order of their batches.
        index = jnp.arange(batches.weights.size)
        batch, row = jnp.divmod(index, settings.scenarios)
        x = data.table.views[data.used - BATCHES * settings.scenarios + index, view]
        values = network(bent(x, fitted.bends).T).reshape(-1, *batches.guesses.shape[2:])
        z, weights, copies = take_rows((batches.z, batches.weights, batches.copies), (batch, row))
        rows = Batch(z, values, weights * (batch < BATCHES), copies, batches.summary)
        law = aimed(law, tail_mixture_of(rows, tails))
    return candidates._replace(trained=trained, best=best), fitted, law
