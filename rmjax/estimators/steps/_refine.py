"""A proxy's risk, refined by rounds of very many cheap evaluations."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ... import proxies
from ..._internal._arrays import replace
from ..._internal._checks import is_traced, require, require_count
from ..._internal._keys import fold_in
from ..._internal._steps import (
    light_step,
    on_device,
    power_of_two,
    reshaped,
    resized,
    taken,
)
from ...core._outside import Batched
from ...core._problem import Problem, driver_dtype, given_count, outer_size, require_problem
from ...core._proxy import Fit, require_fit
from ...core._risk import Risk
from ...core._sample import Sample
from ...proxies._standard import selected
from ...sampling._drivers import van_der_corput
from ...sampling._evaluate import inputs_of, states_of
from ...sampling._pool import Pool, tail_chances, tails_of
from ...sampling._rows import even_rows
from ...sampling._scenarios import given_scenarios, require_levels
from ...sampling._shift_search import Source, search_tail
from ...sampling._simulate import state_size
from ...sampling._tiles import PIECE, SCHEMES, TILE, chunk_pieces, schemes, tile_means
from ._residuals import replicate_sizes
from ._scores import Scores, near_the_edge, quietest, scores_of
from ._settle import Fresh, fresh_means, settled_figures
from ._tally import measure_pool
from ._value import SLOPE_POINTS, ProxyValue, value_of
from ._verify import reported

LEAST_SAMPLES = 2**20
_GROUP = PIECE * TILE  # the fewest scenarios in a round
_TRIALS = 4  # streams for each scheme of drawing paths
_VALUED = 1_024  # scenarios in each replicate of the last round
_FEW_INPUTS = 4  # with which a proxy needs few scenarios, and leaves little to rank
_POOL_NUMBERS = 2**23


class Rounds(NamedTuple):
    """By round, the scenarios, and the batches of 32 paths that each gets in each stream."""

    trial: tuple[int, int]
    exploring: tuple[int, int]
    labelling: tuple[int, int]
    ranking: tuple[int, int]
    edge: tuple[int, int]

    @classmethod
    def of(cls, problem: Problem, samples: int) -> "Rounds":
        """They take up to half of the samples."""
        most = max(_POOL_NUMBERS // (outer_size(problem) + state_size(problem)), 2_048)
        small = min(outer_size(problem), state_size(problem)) <= _FEW_INPUTS
        wide, few, many = (
            power_of_two(min(samples / each, limit, most))
            for each, limit in (
                (512, 2**14),
                (512, 2**12 if small else 2**13),
                (256, 2**14 if small else 2**16),
            )
        )
        if given := given_count(problem):
            many = -(-given // _GROUP) * _GROUP

        def sized(count: int, share: float, streams: int = 2) -> tuple[int, int]:
            return count, power_of_two(share * samples / (streams * TILE * count))

        edge = max(power_of_two(many / 8), _GROUP)
        trial = sized(_GROUP, 0.04, _TRIALS * len(SCHEMES))
        exploring = (0, 0) if given else sized(wide, 0.05)
        return cls(trial, exploring, sized(few, 0.25), sized(many, 0.06), sized(edge, 0.12))

    @property
    def cost(self) -> int:
        streams = _TRIALS * len(SCHEMES), 2, 2, 2, 2
        return TILE * sum(
            n * count * batches for n, (count, batches) in zip(streams, self, strict=True)
        )


def can_refine(problem: Problem, samples: int) -> bool:
    """Whether the rounds leave a quarter of the samples for the figures."""
    suits = (
        samples >= LEAST_SAMPLES
        and not isinstance(problem.inner, Batched)
        and problem.dimension > outer_size(problem)
    )
    return suits and Rounds.of(problem, samples).cost <= 0.75 * samples


def refine(
    key: PRNGKeyArray,
    problem: Problem,
    risk: Risk,
    *,
    samples: int,
    scenarios: int = 2**20,
    fit: Fit | None = None,
    levels: Sequence[float] = (),
) -> Risk:
    """`verify` for a model so cheap that it can be run millions of times, at its own speed.

    Groups of 32 scenarios share Sobol paths, in five rounds.

    1. A trial finds whether the paths are best drawn as they come, turned along the proxy's slopes,
       or stretched there too.
    2. Thousands of scenarios, many of which the proxy calls safe, are simulated. Their means show
       where the tail really is, and the later scenarios are aimed there.
    3. A new proxy is fitted to means over many paths.
    4. In new scenarios, means correct that proxy by as much as is not noise, and more paths go to
       those near the edge of the tail. That settles which scenarios are in it.
    5. About half of the samples value that tail, in independent scramblings that give the errors.

    The new proxy is a control variate for the choice of scenarios. The result has it as its
    `conditional_value`, and keeps the `proxy` of `risk`. `diagnostics["paths"]` names the way of
    drawing them. Memory holds one number for every 32 samples.

    Args:
        risk: any with a `conditional_value`, however rough.
        samples: the most calls of `inner`, from about a million up.
        scenarios: the most on which the new proxy is measured. They cost no call of `inner`.
        fit: of that proxy, from the state. By default it is `proxies.best_network`.
        levels: further levels to measure, for `risk.levels`.

    >>> import jax, rmjax
    >>> key, problem = jax.random.key(0), rmjax.problems.get("put")
    >>> rough = rmjax.measure(key, problem, lambda x: -x[0], inputs="state", outer=1_024)
    >>> line = rmjax.proxies.polynomial(degree=2)
    >>> round(float(rmjax.refine(key, problem, rough, samples=2**20, fit=line).capital), 1)
    4.1
    """
    first = value_of(risk, problem := require_problem(problem))
    require_count(samples, "samples", LEAST_SAMPLES), require_count(scenarios, "scenarios")
    require_fit(fit := fit or proxies.best_network(effort=0.7))
    require(
        can_refine(problem, samples),
        "refine needs a JAX payoff with inner drivers, and some 200 samples for each of a problem's"
        " given scenarios. Use rmjax.verify.",
    )
    levels, dtype = require_levels([risk.level, *levels]), driver_dtype(problem)
    keys, tails, rounds = (
        (fold_in(key, i) for i in itertools.count()),
        tails_of(levels, dtype),
        Rounds.of(problem, samples),
    )
    chunk, exact = chunk_pieces(problem, state_size(problem), samples), problem._given is not None

    def drawn(source: Source | None, count: int) -> tuple[Array, Array]:
        if source is not None:
            return source.block(0, count)
        z, ratios = given_scenarios(problem)
        return z, on_device(np.ones(len(z), dtype)) if ratios is None else ratios

    def scored(states: Any, priors: Array, rows: Any, weights: Array, batches: int) -> Scores:
        # Sobol blocks of the same number err alike under any scrambling, so the halves take
        # their groups in unrelated orders.
        places = np.arange(len(rows))
        shuffled = np.random.default_rng(0).permutation(places.reshape(-1, TILE)).ravel()
        twice = taken(on_device(rows), np.stack([places, shuffled]))
        halves = tile_means(next(keys), problem, states, priors, twice, scheme, batches, chunk)
        halves = taken(halves, (np.c_[:2], np.stack([places, np.argsort(shuffled)])))
        return scores_of(taken(priors, rows), halves, weights)

    # The trial, and the round that explores.
    count = rounds.labelling[0]
    source = None if exact else search_tail(next(keys), problem, first.on_rows, levels, 2**12)
    z, ratios = drawn(source, rounds.exploring[0])
    states, priors = states_of(problem, z), first.on_rows(z)
    pool = Pool.of(z, priors, ratios, exact=exact)
    ranks, _, rows, weights = _chosen(next(keys), pool, tails, 1, _GROUP)
    z_inner = even_rows(next(keys), 0, SLOPE_POINTS, problem.dimension - z.shape[1], dtype)
    slopes = first.control(taken(z, taken(rows, np.s_[0, :SLOPE_POINTS])), z_inner)[1]
    options = schemes(z_inner if slopes is None else slopes)
    trials = taken(rows, np.zeros(_TRIALS * len(SCHEMES), int))
    means = tile_means(next(keys), problem, states, priors, trials, options, rounds.trial[1], chunk)
    scheme, way = quietest(options, means, weights)
    everyone = np.arange(count, dtype=np.int32)
    if source is not None:
        scores = scored(
            states,
            priors,
            np.arange(len(z), dtype=np.int32),
            _usual(ratios, tails),
            rounds.exploring[1],
        )
        source = source.aimed(next(keys), Pool.of(z, scores.values, ratios), tails)
        z, ratios = drawn(source, count)
        states, priors, rows = states_of(problem, z), first.on_rows(z), everyone
    else:
        rows = taken(_chosen(next(keys), pool, tails, 1, count)[2], 0)

    # The new proxy.
    usual = _usual(taken(ratios, rows), tails)
    labels = scored(states, priors, rows, usual, rounds.labelling[1]).labels
    sample = Sample(
        reshaped(inputs_of(problem, taken(states, rows), dtype), count, state_size(problem)), labels
    )
    value = ProxyValue(problem, selected(fit, next(keys), sample).proxy, "state")
    if source is not None:
        best = _believed(value.on_rows(z), labels, usual)
        source = source.aimed(next(keys), Pool.of(z, best, ratios), tails)

    # The ranking.
    z, ratios = drawn(source, rounds.ranking[0])
    states, priors = states_of(problem, z), value.on_rows(z)
    rows = np.arange(rounds.ranking[0], dtype=np.int32) % len(z)
    proxy = Pool.of(z, priors, ratios, exact=exact)
    scores = scored(states, priors, rows, _usual(taken(ratios, rows), tails), rounds.ranking[1])
    values, cautious, deviations = resized(scores[1:4], len(z))
    pool = Pool.of(z, values, ratios, exact=exact)
    rows, weights = resized(
        near_the_edge(pool, deviations, tails, min(rounds.edge[0], len(z))), rounds.edge[0]
    )
    scores = scored(states, cautious, rows, weights, rounds.edge[1])
    values = _updated(values, rows, scores.values)
    pool = Pool.of(z, values, ratios, exact=exact)

    # The figures.
    replicates, batches = replicate_sizes((samples - rounds.cost) // (_VALUED * TILE))
    ranks, ratios, rows, _ = _chosen(next(keys), pool, tails, replicates, _VALUED)
    fresh = Fresh(
        ranks, ratios, tile_means(next(keys), problem, states, values, rows, scheme, batches, chunk)
    )
    *moves, wanted = fresh_means(pool, fresh, tails)
    limits = on_device((0.0, np.int32(max(scenarios // len(z), 1))), dtype)
    measured = measure_pool(proxy, source, value.on_rows, tails, wanted, *limits)
    found = settled_figures(pool, proxy, measured, fresh, tuple(moves), scores.doubts, tails, exact)
    spent = risk.evaluations + (rounds.cost + rows.size * batches * TILE) * problem.cost
    risk = replace(risk, evaluations=spent, conditional_value=value)
    return reported(
        problem, risk, found, levels, measured, paths=way if is_traced(way) else SCHEMES[way]
    )


@light_step
def _chosen(
    key: PRNGKeyArray, pool: Pool, tails: Array, replicates: int, count: int
) -> tuple[Array, ...]:
    """Scenarios of which each group spans the pool: their ranks, ratios and places as drawn.

    The last result is the first replicate's weights in the capital.
    """
    chances = tail_chances(pool, tails, *jnp.array([0.5, 0.1], tails.dtype))
    keys, index = jax.random.split(key, replicates), jnp.arange(count)
    ranks, ratios = pool.choose(
        chances, jax.vmap(lambda key: van_der_corput(key, index, tails.dtype))(keys)
    )
    return (
        ranks,
        ratios,
        pool.order[ranks],
        ratios[0] * (pool.membership(tails[0])[ranks[0]] / tails[0] - 1),
    )


@light_step
def _usual(ratios: Float[Array, " n"], tails: Array) -> Float[Array, " n"]:
    """Equal weights, but for scenarios that are far rarer than the tail's own."""
    return jnp.minimum(ratios / jnp.min(tails), 1)


@light_step
def _believed(values: Array, labels: Array, weights: Array) -> Array:
    """A proxy's values, and its labels where it misses those by far more than it usually does."""
    usual = jnp.sum(weights * jnp.abs(labels - values)) / jnp.sum(weights)
    return jnp.where(labels - values > 8 * usual, labels, values)


@light_step
def _updated(values: Array, rows: Int[Array, " m"], new: Array) -> Array:
    return values.at[rows].set(new)
