"""Scenarios' values as they stand after a round of inner paths: a prior, moved by what is real.

A round gives each scenario two independent mean residuals. Their difference shows the noise, and
what their mean varies by beyond that is the prior's own error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._internal._steps import light_step
from ...proxies._standard import reciprocal
from ...sampling._pool import Pool
from ...sampling._tiles import SCHEMES, TILE, Scheme

_SURPRISE = 16  # times its noise, beyond which one scenario's squared residual is believed
_HANDICAPS = 1, 1.3, 1.7, 1.2  # on the variances of the `SCHEMES`, which are only roughly known


class Scores(NamedTuple):
    """By scenario, after a round.

    Attributes:
        labels: the measured values, less the noise that a group's scenarios share.
        values, deviations: the best guesses, and how far each may be off.
        cautious: the guesses if no single surprise is believed.
        doubts: the deviation of the guesses' errors that is proven, and one that is possible.
    """

    labels: Float[Array, " n"]
    values: Float[Array, " n"]
    cautious: Float[Array, " n"]
    deviations: Float[Array, " n"]
    doubts: Float[Array, "2"]


@light_step
def scores_of(
    priors: Float[Array, " n"], halves: Float[Array, "2 n"], weights: Float[Array, " n"]
) -> Scores:
    """`weights` say in which scenarios the prior's error is judged."""
    unit = jnp.max(jnp.abs(halves))
    first, second = (halves * reciprocal(unit)).reshape(2, -1, TILE)
    p, pair = (
        weights.reshape(-1, TILE) / jnp.sum(weights),
        jnp.stack([first + second, first - second]) / 2,
    )
    level = jnp.sum(p[None] * pair, axis=(1, 2), keepdims=True)
    # A group shares its paths. Its mean residual is taken off by the share of it that is noise.
    groups = jnp.mean(jnp.clip(pair - level, *_range(pair - level)), axis=2, keepdims=True)
    spreads = jnp.var(groups, axis=(1, 2))
    shared = jnp.minimum(spreads[1] * reciprocal(spreads[0]), 1)
    misses, noises = pair - level - shared * (groups - jnp.mean(groups, axis=1, keepdims=True))

    noise, terms = jnp.sum(p * noises**2), jnp.sum(p * (misses**2 - noises**2), axis=1)
    error, unsure = jnp.sum(terms), jnp.std(terms) * len(terms) ** 0.5
    proven, possible = jnp.maximum(error - 2 * unsure, 0), jnp.maximum(error, 0) + unsure
    proven = jnp.where(proven > 0, jnp.sqrt(proven * error), 0)
    own = jnp.maximum(noise, noises**2)
    prior, limit = (
        jnp.maximum(proven, misses**2 - _SURPRISE * own),
        jnp.maximum(noise, noises**2 / 4),
    )
    gains, usual = (x * reciprocal(x + limit) for x in (prior, proven))
    both = jnp.stack([proven, possible])
    return Scores(
        priors + unit * (level[0] + misses).ravel(),
        priors + unit * (gains * misses).ravel(),
        priors + unit * (usual * misses).ravel(),
        unit * (jnp.sqrt(gains * own) + (gains - usual) * jnp.abs(misses)).ravel(),
        unit * jnp.sqrt(both * noise * reciprocal(both + noise)),
    )


def _range(x: Float[Array, "2 groups 32"]) -> tuple[Array, Array]:
    """Limits that keep a lone surprise from moving its whole group."""
    most = 6 * jnp.mean(jnp.abs(x), axis=2, keepdims=True)
    return -most, most


@light_step
def near_the_edge(
    pool: Pool, deviations: Array, tails: Array, count: int
) -> tuple[Int[Array, " count"], Array]:
    """The scenarios whose side of the VaR is most worth settling, as drawn, and their weights."""

    def worth(tail: Array) -> Array:
        var = pool.value_at_risk(tail)
        width = jnp.maximum(deviations[pool.order], 0.1 * pool.excess(var) / tail)
        distances = jnp.abs(pool.values - var) * reciprocal(width)
        return pool.law(width * reciprocal(jnp.max(width)) * (1 + distances**2) ** -2)

    ranks = jax.lax.top_k(jnp.sum(jax.vmap(worth)(tails), axis=0), count)[1]
    # In the order of drawing, each group is a fair mixture of them.
    places, ranks = jax.lax.sort_key_val(pool.order[ranks], ranks)
    return places, jax.vmap(lambda tail: pool.law(pool.nearness(tail, 0.8)))(tails).sum(0)[
        ranks
    ] + 1e-20


@light_step
def quietest(
    schemes: Scheme, means: Float[Array, "streams n"], weights: Float[Array, " n"]
) -> tuple[Scheme, Array]:
    """Of the schemes that the streams took in turn, that whose groups' means vary least."""
    groups = jnp.sum(
        (means * weights[None]).reshape(-1, len(SCHEMES), len(weights) // TILE, TILE), axis=3
    )
    variances = jnp.sum(jnp.var(groups * reciprocal(jnp.max(jnp.abs(groups))), axis=0), axis=1)
    best = jnp.argmin(variances * jnp.array(_HANDICAPS, means.dtype))
    return jax.tree.map(lambda x: x[best], schemes), best
