"""The rounds of `refine`: their sizes, and what each does."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._internal._steps import (
    light_step,
    on_device,
    power_of_two,
    resized,
    taken,
)
from ...core._keyed import KEY_DRIVERS
from ...core._outside import Batched
from ...core._problem import Problem, given_count, outer_size
from ...core._proxy import Fit
from ...core._sample import Sample
from ...proxies._standard import selected
from ...sampling._drivers import van_der_corput
from ...sampling._evaluate import inputs_of, states_of
from ...sampling._pool import Pool, tail_chances
from ...sampling._rows import even_rows
from ...sampling._scenarios import given_scenarios
from ...sampling._shift_search import Source
from ...sampling._simulate import free_inputs, state_size
from ...sampling._thinning import Thinned
from ...sampling._tiles import PIECE, SCHEMES, TILE, Scheme, schemes, tile_means, two_streams
from ._residuals import Fresh, replicate_sizes
from ._scores import Scores, near_the_edge, quietest, scores_of
from ._value import SLOPE_POINTS, ProxyValue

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
    def of(cls, problem: Problem, samples: int, ranked: int = 0) -> "Rounds":
        """They take up to half of the samples, unless the `ranked` scenarios are given."""
        most = max(_POOL_NUMBERS // (outer_size(problem) + state_size(problem)), 2_048)
        small = free_inputs(problem) <= _FEW_INPUTS
        wide = power_of_two(min(samples / 512, 2**14, most / 2))
        few = power_of_two(min(samples / 512, 2**12 if small else 2**13, most / 4))
        many = power_of_two(ranked or min(samples / 400, 2**14 if small else 2**16, most))
        if given := given_count(problem):
            many = -(-given // _GROUP) * _GROUP

        def sized(count: int, share: float, streams: int = 2) -> tuple[int, int]:
            return count, power_of_two(share * samples / (streams * TILE * count))

        edge = max(power_of_two(many / 8), _GROUP)
        trial = (0, 0) if problem.keyed else sized(_GROUP, 0.06, _TRIALS * len(SCHEMES))
        exploring = (0, 0) if given or problem.keyed else sized(wide, 0.05)
        return cls(trial, exploring, sized(few, 0.25), sized(many, 0.06), sized(edge, 0.12))

    @property
    def cost(self) -> int:
        streams = _TRIALS * len(SCHEMES), 2, 2, 2, 2
        return TILE * sum(
            n * count * batches for n, (count, batches) in zip(streams, self, strict=True)
        )


def can_refine(problem: Problem, samples: int, ranked: int = 0) -> bool:
    """Whether the rounds leave a quarter of the samples for the figures."""
    suits = (
        samples >= LEAST_SAMPLES
        and not isinstance(problem.inner, Batched)
        and problem.dimension > outer_size(problem)
    )
    return suits and Rounds.of(problem, samples, ranked).cost <= 0.75 * samples


class Scenarios(NamedTuple):
    """Outer drivers with their likelihood ratios, their states, and a guess at each one's value."""

    z: Float[Array, "n outer"]
    ratios: Float[Array, " n"]
    states: Any
    values: Float[Array, " n"]


@dataclasses.dataclass(frozen=True)
class Simulation:
    """What all the rounds share. Each takes the next of the `keys`."""

    keys: Iterator[PRNGKeyArray]
    problem: Problem
    tails: Float[Array, " levels"]
    chunk: int

    def scenarios(
        self, source: Source | Thinned | None, count: int, value: ProxyValue
    ) -> Scenarios:
        """So many from a source, or without one, those that the problem was given."""
        if source is not None:
            z, values, ratios = source.chosen(value.on_rows, count)
        else:
            z, given = given_scenarios(self.problem)
            values = value.on_rows(z)
            ratios = on_device(np.ones(len(z), z.dtype)) if given is None else given
        return Scenarios(z, ratios, states_of(self.problem, z), values)

    def pool(self, scenarios: Scenarios) -> Pool:
        exact = self.problem._given is not None
        return Pool.of(scenarios.z, scenarios.values, scenarios.ratios, exact=exact)

    def aimed(
        self, source: Source | Thinned | None, scenarios: Scenarios, values: Array
    ) -> Source | Thinned | None:
        return source and source.aimed(
            next(self.keys), self.pool(scenarios._replace(values=values)), self.tails
        )

    def best_scheme(
        self, scenarios: Scenarios, value: ProxyValue, batches: int
    ) -> tuple[Scheme, Array]:
        """The scheme with the least noise in the capital, and its place in `SCHEMES`."""
        if self.problem.keyed:  # its drivers have no directions
            options = schemes(on_device(np.eye(1, KEY_DRIVERS), scenarios.z.dtype))
            return taken(options, 0), on_device(np.int32(0))
        _, _, rows, weights = _chosen(next(self.keys), self.pool(scenarios), self.tails, 1, _GROUP)
        z = taken(scenarios.z, taken(rows, np.s_[0, :SLOPE_POINTS]))
        z_inner = even_rows(
            next(self.keys), 0, len(z), self.problem.dimension - z.shape[1], z.dtype
        )
        slopes = value.control(z, z_inner)[1]
        options = schemes(z_inner if slopes is None else slopes)
        streams = taken(rows, np.zeros(_TRIALS * len(SCHEMES), int))
        return quietest(options, self._means(scenarios, streams, options, batches), weights)

    def scores(
        self,
        scenarios: Scenarios,
        scheme: Scheme,
        batches: int,
        rows: Any = None,
        weights: Any = None,
    ) -> Scores:
        """Of those `rows`, by default all, from two independent streams of paths."""
        if rows is None:
            rows = np.arange(-(-len(scenarios.z) // _GROUP) * _GROUP, dtype=np.int32) % len(
                scenarios.z
            )
        orders, back = two_streams(len(rows))
        halves = taken(
            self._means(scenarios, taken(on_device(rows), orders), scheme, batches), back
        )
        ratios, priors = taken((scenarios.ratios, scenarios.values), rows)
        return scores_of(
            priors, halves, judging_weights(ratios, self.tails) if weights is None else weights
        )

    def refitted(
        self, fit: Fit, scenarios: Scenarios, scheme: Scheme, count: int, batches: int
    ) -> tuple[ProxyValue, Float[Array, " count"]]:
        """A proxy of means over many paths, and the best guesses in the scenarios that it saw."""
        if self.problem._given is not None:
            rows = _chosen(next(self.keys), self.pool(scenarios), self.tails, 1, count)[2]
            scenarios = taken(scenarios, taken(rows, 0))
        labels = self.scores(scenarios, scheme, batches).labels
        x = inputs_of(self.problem, scenarios.states, labels.dtype)
        proxy = selected(fit, next(self.keys), Sample(x, labels)).proxy
        value = ProxyValue(self.problem, proxy, "state")
        return value, _believed(
            value.on_rows(scenarios.z), labels, judging_weights(scenarios.ratios, self.tails)
        )

    def ranked(
        self, scenarios: Scenarios, scheme: Scheme, rounds: Rounds
    ) -> tuple[Scenarios, Float[Array, "2"], Float[Array, "2"]]:
        """With scores as values, after more paths near the edge; and `doubts` there and overall."""
        count, (near, batches) = len(scenarios.z), rounds.edge
        scores = self.scores(scenarios, scheme, rounds.ranking[1])
        values, cautious, deviations = resized(scores[1:4], count)
        pool = self.pool(scenarios._replace(values=values))
        rows, weights = resized(near_the_edge(pool, deviations, self.tails, min(near, count)), near)
        edge = self.scores(scenarios._replace(values=cautious), scheme, batches, rows, weights)
        values = _updated(values, rows, edge.values)
        return scenarios._replace(values=values), edge.doubts, scores.doubts

    def valued(
        self, scenarios: Scenarios, pool: Pool, scheme: Scheme, samples: int
    ) -> tuple[Fresh, int]:
        """Fresh residuals in independent replicates, and the samples that they took."""
        replicates, batches = replicate_sizes(samples // (_VALUED * TILE))
        ranks, ratios, rows, _ = _chosen(next(self.keys), pool, self.tails, replicates, _VALUED)
        return Fresh(
            ranks, ratios, self._means(scenarios, rows, scheme, batches)
        ), rows.size * batches * TILE

    def _means(self, scenarios: Scenarios, rows: Array, scheme: Scheme, batches: int) -> Array:
        return tile_means(
            next(self.keys),
            self.problem,
            scenarios.states,
            scenarios.values,
            rows,
            scheme,
            batches,
            self.chunk,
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
def judging_weights(ratios: Float[Array, " n"], tails: Array) -> Float[Array, " n"]:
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
