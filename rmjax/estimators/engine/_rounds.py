"""A round's rows: choosing two batches of scenarios, simulating them, and keeping the results."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._internal._arrays import on_device
from ..._internal._blocks import map_tasks
from ..._internal._steps import cond
from ...core._laws import Tilt
from ...core._numpy_models import Batched
from ...core._problem import Problem, driver_dtype, outer_size
from ...core._proxy import Proxy
from ...core._risk import BATCHES, Plan
from ...proxies._standard import reciprocal
from ...sampling._drivers import Net, scrambled_nets
from ...sampling._pool import Batch, Given, choose, relevance, source_of, tails_of
from ._simulate import Observed, PathLaw, Simulated, Tile, observe, observe_outside, simulate
from ._value import Martingale, fitted_to

EXPLORING, _FIRST_EXPLORING = 0.15, 0.5  # the share of unusual scenarios in a batch
_FIRST_STREAM = 2**16  # the rounds' first stream of the key; the replicates' count up from 0
_TRIAL_ROUND = 1  # the round that tries plain paths, and the other use of derivatives
_PARTS = 16  # a batch is cut into so many parts, whose means show the noise of its paths


class Guide(NamedTuple):
    """What is known of a problem: a value for any scenario, and how to draw scenarios and paths.

    Attributes:
        proxy: of the state, from `with_fit`. It is then measured in the value's place.
    """

    value: Martingale
    source: Tilt | Given
    paths: PathLaw
    proxy: Proxy | None = None


class RoundSettings(NamedTuple):
    """A `Round` as arrays, so that all the rounds share their compiled code.

    Attributes:
        streams: each batch's stream of the key.
        is_plain: whether a batch's paths are drawn without rotation or stretch.
    """

    scenarios: Int[Array, ""]
    paths: Int[Array, ""]
    steps: Int[Array, ""]
    exploring: Float[Array, ""]
    is_trial: Bool[Array, ""]
    streams: Int[Array, " batches"]
    is_plain: Bool[Array, " batches"]


class LabelledRows(NamedTuple):
    """The rows so far. `views` has the scenarios as each network reads them, before any bends."""

    views: Float[Array, "rows views known"]
    z_inner: Float[Array, "rows inner"]
    y: Float[Array, "rows outputs"]
    dydx: Float[Array, "rows views inputs"] | None
    weights: Float[Array, " rows"]


def first_guide(problem: Problem, plan: Plan, value: Martingale) -> Guide:
    return Guide(value, source_of(problem), _unrotated_paths(problem, plan.stretch))


def _unrotated_paths(problem: Problem, stretch: float) -> PathLaw:
    direction = np.zeros(math.prod(problem.inner_shape))
    return PathLaw(*on_device((direction, float(stretch)), driver_dtype(problem)))


def schedule(problem: Problem, plan: Plan) -> RoundSettings:
    """The settings of all the plan's rounds, stacked."""
    scenarios, paths, steps = np.array(plan.rounds, np.int32).T
    numbers = np.arange(len(plan.rounds))
    exploring = np.where(numbers == 0, _FIRST_EXPLORING, EXPLORING)
    is_trial = (numbers == _TRIAL_ROUND) & (numbers < numbers[-1])  # the last has both views
    streams = np.arange(len(numbers) * BATCHES, dtype=np.int32).reshape(-1, BATCHES)
    # Before there is a proxy, the ratios of stretched paths would multiply the losses' whole level.
    # In the trial only the second batch is plain, and `next_paths` compares it with the first.
    is_plain = (numbers == 0)[:, None] | is_trial[:, None] & (streams % BATCHES == 1)
    fields = scenarios, paths, steps, exploring, is_trial, _FIRST_STREAM + streams, is_plain
    return RoundSettings(*on_device(fields, driver_dtype(problem)))


def nets_for(key: PRNGKeyArray, problem: Problem, stream: Int[Array, ""]) -> list[Net]:
    """Two scrambled Sobol nets: one for a batch's pool, and one for its paths."""
    return scrambled_nets(key, stream, outer_size(problem), 1 + math.prod(problem.inner_shape))


def choose_batches(
    key: PRNGKeyArray, problem: Problem, plan: Plan, guide: Guide, settings: RoundSettings
) -> Batch:
    """Value a pool for each of a round's batches, and choose that batch's scenarios from it."""
    aim = guide.value, guide.source, tails_of(problem, plan.levels)

    def one(stream: Array) -> Batch:
        net, count = nets_for(key, problem, stream)[0], settings.scenarios
        return choose(net, *aim, plan.pool, plan.batch, count, 1, settings.exploring)[0]

    return map_tasks(one, settings.streams)


def simulate_batches(
    key: PRNGKeyArray,
    problem: Problem,
    plan: Plan,
    guide: Guide,
    batches: Batch,
    settings: RoundSettings,
) -> Observed | Simulated:
    """The losses in a round's scenarios: on one path each, or as means over many paths."""
    if isinstance(problem.inner, Batched):
        nets = map_tasks(lambda stream: nets_for(key, problem, stream)[1], settings.streams)
        return observe_outside(nets, problem, batches, guide.paths, settings.scenarios)
    tile, plain, count = Tile.of(problem, plan), _unrotated_paths(problem, 1), settings.scenarios

    def one(task: tuple[Array, Batch, Array]) -> Observed | Simulated:
        stream, batch, is_plain = task
        net = nets_for(key, problem, stream)[1]
        if plan.martingale:
            return observe(net, problem, batch, guide.paths, count, tile, plan.derivatives)
        law = cond(is_plain, lambda: plain, lambda: guide.paths)
        return simulate(net, problem, None, batch, law, count, settings.paths, tile)

    return map_tasks(one, (settings.streams, batches, settings.is_plain), "Learning")


def rows_of(
    batches: Batch,
    found: Observed | Simulated,
    tails: Array,
    like: LabelledRows,
    views: tuple[str, ...],
) -> LabelledRows:
    """A round's results in the form of the table, by batch."""
    known, inputs = like.views.shape[2], {"state": found.states, "drivers": batches.z}
    x = jnp.stack([fitted_to(inputs[view], known) for view in views], axis=2)
    weights, dydx = relevance(batches.weights, tails), None
    if isinstance(found, Simulated):
        y = (batches.guesses + found.residuals).reshape(*weights.shape, -1)
        return LabelledRows(x, batches.z[..., :0], y, None, weights)
    if found.slopes:
        to_known = (fitted_to(found.slopes[view], known) for view in views)
        dydx = jnp.stack([jnp.dstack([own, found.slopes["inner"]]) for own in to_known], axis=2)
    return LabelledRows(x, found.z_inner, found.losses[..., None], dydx, weights * found.ratios)


def next_paths(
    law: PathLaw,
    batches: Batch,
    found: Observed | Simulated,
    rows: LabelledRows,
    settings: RoundSettings,
) -> PathLaw:
    """Rotate the paths along the losses' covariance with the drivers, unless that added noise."""
    is_used, is_plain = jnp.arange(rows.weights.shape[1]) < settings.scenarios, law.stretch == 1
    if isinstance(found, Observed):
        weights, misses = is_used[None] * found.ratios, found.losses - batches.guesses
        misses = weights * (misses - jnp.sum(weights * misses) / jnp.sum(weights))
        slope = jnp.sum(misses[..., None] * found.z_inner, axis=(0, 1))
        if found.slopes:  # their mean is the same direction with far less noise, if they are not 0
            mean = jnp.sum(weights[..., None] * jnp.nan_to_num(found.slopes["inner"]), axis=(0, 1))
            slope = jnp.where(jnp.any(mean != 0), mean, slope)
    else:
        slope, misses = found.slope.sum(0), found.residuals.reshape(rows.y.shape)
        misses *= rows.weights[..., None] * reciprocal(jnp.max(jnp.abs(misses)))
        means = jnp.mean(misses.reshape(BATCHES, _PARTS, -1, misses.shape[2]), axis=2)
        turned_noise, plain_noise = jnp.sum(jnp.var(means, axis=1), axis=1)
        is_plain |= settings.is_trial & is_used[-1] & (plain_noise < turned_noise)
    direction = slope * reciprocal(jnp.max(jnp.abs(slope), initial=0))
    return PathLaw(jnp.where(is_plain, 0, direction), jnp.where(is_plain, 1, law.stretch))
