"""The rounds of `refine`, for a vector of losses whose weights are not yet known.

All that they keep is linear in the positions, so it gives the same rounds for any mix.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._internal._ahead import may_use_threads
from ..._internal._batching import map_in_chunks
from ..._internal._keys import fold_in
from ..._internal._steps import (
    light_step,
    map_blocks,
    on_device,
    power_of_two,
    reshaped,
    step,
    taken,
)
from ...core._plan import Plan
from ...core._problem import Problem, driver_dtype, given_count, outer_size
from ...core._tilt import Tilt
from ...proxies._standard import reciprocal
from ...proxies.smooth._pooled import pooled_networks
from ...sampling._drivers import van_der_corput
from ...sampling._evaluate import inputs_of, states_of
from ...sampling._pool import Pool
from ...sampling._rows import even_rows
from ...sampling._scenarios import given_scenarios
from ...sampling._shift_search import block_rows, find_source
from ...sampling._simulate import state_size
from ...sampling._tiles import PIECE, TILE, Scheme, chunk_pieces, tile_means, two_streams
from ..steps._residuals import replicate_sizes
from ..steps._rounds import judging_weights

GROUP = PIECE * TILE  # the fewest scenarios in a round
_LABELLING = 0.6  # of the training calls; the others rank
_TABLE_NUMBERS, _SLICE_NUMBERS = 2**22, 2**22
_TYPICAL_ROWS = 4_096


class Paths(NamedTuple):
    """What a book keeps of its simulation. Residuals are mean losses less the proxy's values.

    Attributes:
        values, ratios: the proxy's values in the simulated scenarios, and their likelihood ratios.
        halves: two independent residuals in each of those, which rank them.
        rows, counts, fresh: by replicate, some of those scenarios, how many times each one counts,
            and further residuals there, which correct the figures.
        many, many_ratios: the proxy's values in blocks of more scenarios, if they are drawn.
    """

    values: Float[Array, "n positions"]
    ratios: Float[Array, " n"]
    halves: Float[Array, "2 padded positions"]
    rows: Int[Array, "replicates m"]
    counts: Float[Array, "replicates m"]
    fresh: Float[Array, "replicates m positions"]
    many: Float[Array, "blocks size positions"] | None
    many_ratios: Float[Array, "blocks size"] | None


class Round(NamedTuple):
    """Each of the `streams` has so many `scenarios`, and each of those so many `paths`."""

    streams: int
    scenarios: int
    paths: int

    @property
    def calls(self) -> int:
        return math.prod(self)


def rounds_of(problem: Problem, plan: Plan) -> tuple[Round, Round, Round]:
    """To label the proxy's rows, to rank scenarios, and to correct the figures."""
    most = max(_TABLE_NUMBERS // (position_count(problem) + state_size(problem) // 4), 4_096)
    given = given_count(problem)
    part = max(power_of_two((given or 0) / 16), GROUP)
    every = given and -(-given // part) * part

    def scenarios(calls: float, limit: float) -> int:
        """Paths are shared best with 32 in a scenario, but no round should have few scenarios."""
        return max(power_of_two(min(max(calls / TILE, min(calls, 4_096)), limit, most)), GROUP)

    calls = (1 - _LABELLING) * plan.training / 2
    count = every or scenarios(calls, 2**16)
    ranking = Round(2, count, power_of_two(2**0.5 * calls / count))
    calls = plan.training - ranking.calls
    count = scenarios(calls, 2**14)
    labelling = Round(1, count, power_of_two(calls / count))
    count = max(power_of_two(min(ranking.scenarios / 4, plan.checking / 8)), GROUP)
    if given:
        count = max(count, power_of_two(min(plan.checking / 256, 2 * given, most / 4)))
    streams, paths = replicate_sizes(max(plan.checking // count, 8))
    return labelling, ranking, Round(streams, count, paths)


def position_count(problem: Problem) -> int:
    return problem.inner.result.size  # type: ignore[attr-defined]


def simulate_book(key: PRNGKeyArray, problem: Problem, plan: Plan) -> Paths:
    keys, dtype = (fold_in(key, i) for i in itertools.count()), driver_dtype(problem)
    labelling, ranking, checking = rounds_of(problem, plan)
    tails = on_device(np.array([1 - plan.levels[0]]), dtype)

    def inputs(states: Any) -> Float[Array, "n inputs"]:
        x = inputs_of(problem, states, dtype)
        return reshaped(x, len(x), x.size // len(x))

    def read(z: Array) -> Float[Array, "n inputs"]:
        return inputs(states_of(problem, z))

    # Any mix may have its tail where the state is far from usual, in any direction.
    typical = even_rows(next(keys), 0, _TYPICAL_ROWS, outer_size(problem), dtype)
    usual, source = _ranges(read(typical)), None
    if problem._given is None:
        level = max(2 * plan.levels[0] - 1, 0.5)

        def unusual(z: Array) -> Float[Array, " n"]:
            return _distances(read(z), usual)

        source = find_source(next(keys), problem, unusual, [level], block_rows(problem))
        z, _, ratios = source.renewed(next(keys)).chosen(unusual, labelling.scenarios)
        scenarios, _, masses = source.chosen(unusual, ranking.scenarios)
    else:
        scenarios, given = given_scenarios(problem)
        masses = on_device(np.ones(len(scenarios), dtype)) if given is None else given
        distances = _distances(read(scenarios), usual)
        rows, counts = taken(_chosen(next(keys), distances, masses, 1, labelling.scenarios), 0)
        z, ratios = taken(scenarios, rows), counts * taken(masses, rows)

    states, zeros = states_of(problem, z), np.zeros((len(z), position_count(problem)), dtype)
    every = np.arange(len(z), dtype=np.int32)[None]
    labels = mean_residuals(next(keys), problem, states, on_device(zeros), every, labelling.paths)
    proxy = pooled_networks(
        next(keys), inputs(states), taken(labels, 0), judging_weights(ratios, tails)
    )

    def values_in(states: Any) -> Float[Array, "n positions"]:
        return map_in_chunks(Partial(type(proxy).evaluate, proxy), inputs(states), 2_048)

    states = states_of(problem, scenarios)
    values = values_in(states)
    orders, back = two_streams(ranking.scenarios)
    orders %= len(scenarios)
    halves = taken(mean_residuals(next(keys), problem, states, values, orders, ranking.paths), back)
    distances = _distances(values, _ranges(values_in(states_of(problem, typical))))
    rows, counts = _chosen(next(keys), distances, masses, *checking[:2])
    fresh = mean_residuals(next(keys), problem, states, values, rows, checking.paths)
    if source is None:
        return Paths(values, masses, halves, rows, counts, fresh, None, None)

    size = min(block_rows(problem), plan.scenarios)

    def block(index: Int[Array, "1"]) -> tuple[Array, Array]:
        z, ratios = source.block(taken(index, 0), size)
        return taken((values_in(states_of(problem, z)), ratios), None)

    blocks = on_device(np.arange(plan.scenarios // size, dtype=np.int32))
    many = map_blocks(block, blocks, 1, "Valuing", together=may_use_threads())
    return Paths(values, masses, halves, rows, counts, fresh, *many)


def mean_residuals(
    key: PRNGKeyArray,
    problem: Problem,
    states: Any,
    centres: Float[Array, "scenarios positions"],
    rows: Int[Any, "streams n"],
    paths: int,
) -> Float[Array, "streams n positions"]:
    """`tile_means` on slices of the rows, since it holds every tile's means until it ends."""
    size, positions, dtype = math.prod(problem.inner_shape), centres.shape[1], centres.dtype
    one = np.ones((1, min(size, 1)))
    scheme = on_device(Scheme(np.eye(size, one.size), Tilt(0 * one, one, np.ones(1))), dtype)  # type: ignore[arg-type]
    width = min(paths, TILE)
    batches, n = paths // width, rows.shape[1]
    count = max(power_of_two(_SLICE_NUMBERS / (batches * positions)), GROUP // batches, TILE)
    count = min(count, n & -n)
    numbers = state_size(problem) + 2 * positions
    chunk = chunk_pieces(problem, numbers, 32 * count * batches * TILE)

    def run(part: tuple[Array, Array]) -> Array:
        own = fold_in(key, taken(part[0], 0))
        return tile_means(own, problem, states, centres, part[1], scheme, batches, chunk, width)

    slices = (
        np.arange(rows.size // count, dtype=np.int32),
        reshaped(rows, rows.size // count, count),
    )
    found = map_blocks(run, on_device(slices), 1, "Simulating", together=may_use_threads())
    return reshaped(found, *rows.shape, positions)


@light_step
def _ranges(x: Float[Array, "n size"]) -> Float[Array, "3 size"]:
    """Each column's median, and how far it usually strays below and above that."""
    middle = jnp.median(x[:256], axis=0)
    gaps = x - middle[None]
    unit = jnp.max(jnp.abs(gaps), axis=0)
    sides = (jnp.maximum(sign * gaps * reciprocal(unit)[None], 0) for sign in (-1, 1))
    return jnp.stack([middle, *(unit * jnp.mean(side**4, axis=0) ** 0.25 for side in sides)])


@step
def _distances(x: Float[Array, "n size"], ranges: Float[Array, "3 size"]) -> Float[Array, " n"]:
    """How far from usual each row is."""
    middle, below, above = ranges[:, None]
    gaps = (x - middle) * jnp.where(x < middle, reciprocal(below), reciprocal(above))
    return jnp.mean(jnp.minimum(gaps**2, 100), axis=1)


@light_step
def _chosen(
    key: PRNGKeyArray, distances: Array, ratios: Array, replicates: int, count: int
) -> tuple[Int[Array, "replicates count"], Float[Array, "replicates count"]]:
    """Scenarios, of which unusual ones are likelier, and one over how much likelier each is."""
    pool = Pool.of(jnp.zeros_like(ratios)[:, None], distances, ratios, exact=True)
    chances = 0.5 / len(ratios) + 0.2 * pool.masses + 0.3 * pool.law(pool.values**2)
    keys, index = jax.random.split(key, replicates), jnp.arange(count)
    uniforms = jax.vmap(lambda key: van_der_corput(key, index, ratios.dtype))(keys)
    ranks = pool.choose(chances, uniforms)[0]
    return pool.order[ranks], 1 / (len(ratios) * chances[ranks])
