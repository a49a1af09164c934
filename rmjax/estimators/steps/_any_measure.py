"""Any measure of the conditional values, corrected by fresh residuals and with a standard error.

Nothing is known of the measure, not even that it has a derivative. So it is simply called on the
pool's values as the residuals move them, and again as they might have been.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int

from ..._internal._ahead import may_use_threads
from ..._internal._arrays import replace
from ..._internal._checks import all_finite, require
from ..._internal._steps import joined, light_step, map_blocks, step
from ..._internal._tracing import Traced, trace
from ...core._other_measures import Measure
from ...core._risk import Risk
from ...proxies._standard import reciprocal
from ...sampling._pool import Pool, finite_values
from ...sampling._shift_search import Source, Values
from ...sampling._thinning import Thinned
from ._residuals import Fresh, over_replicates

_PARTS, _BLOCKS = 8, 8
_ROWS_IN_BAND, _MOST_BANDS = 128, 32
_GOLDEN = np.uint32(2_654_435_769)  # 2^32 over the golden ratio, whose multiples lie evenly
_NOT_FINITE = "is not finite. Look in it for an overflow, or a log or root of a negative number."


class Evidence(NamedTuple):
    """What is known of the true values in a pool.

    Attributes:
        pool, proxy: the same scenarios, with their best values and with the proxy's.
        fresh: residuals of the best values.
        noise: the deviation of each of those residuals about its scenario's true one, if known.
        doubts: otherwise, the deviation of the values' errors that is proven, and a possible one.
    """

    pool: Pool
    proxy: Pool
    fresh: Fresh
    noise: Float[Array, "replicates n"] | None = None
    doubts: Float[Array, "2"] | None = None


def with_measures(
    risk: Risk,
    measures: Mapping[str, Measure],
    evidence: Evidence,
    source: Source | Thinned | None,
    values: Values,
) -> Risk:
    """`source` and `values` give the proxy on more scenarios. Without one, the pool is all."""
    if not measures:
        return risk
    x, p = _variants(evidence)

    def measured(x: Array, p: Array) -> Float[Array, "variants measures"]:
        vector = jax.ShapeDtypeStruct(x.shape[1:], x.dtype)
        each = trace(lambda x, p: [f(x, p) for f in measures.values()], vector, vector)
        return map_blocks(lambda rows: _measured(each, *rows), (x, p), 1, together=True)

    parts, variants = None, len(x)
    if source is not None:
        parts, rows = measured(*_parts(x, p)), x.shape[1]

        def block(index: Int[Array, "1"]) -> tuple[Array, Array]:
            z, ratios = source.block(index[0], rows)
            return _distribution(values(z), ratios)

        blocks = np.arange(max(2 * source.candidates // rows, _BLOCKS), dtype=np.int32)
        x, p = joined([(x, p), map_blocks(block, blocks, 1, together=may_use_threads())])
    figures, errors = _combined(measured(x, p), parts, variants)
    for name, figure, error in zip(measures, figures, errors, strict=True):
        require(all_finite(figure) & all_finite(error), f"The measure {name!r} {_NOT_FINITE}")
    named = (risk.standard_errors or {}) | dict(zip(measures, errors, strict=True))
    return replace(risk, measures=dict(zip(measures, figures, strict=True)), standard_errors=named)


@light_step
def _variants(evidence: Evidence) -> tuple[Float[Array, "variants n"], Float[Array, "variants n"]]:
    """Values in the order of drawing, and their weights.

    They are the proxy's; the corrected ones; those with the proven and then the possible spread of
    the errors, each added and taken off; and for each replicate, those a standard error toward it.
    """
    pool, proxy, (ranks, ratios, means), noise, doubts = evidence
    replicates, count = len(ranks), len(pool.values)
    bands = min(max(ranks.size // _ROWS_IN_BAND, 2), _MOST_BANDS)
    # Bands of scenarios with like values, each of which holds as many residuals.
    held = jnp.zeros(count, means.dtype).at[ranks].add(1 / ranks.size)
    band = jnp.minimum((jnp.cumsum(held) - held / 2) * bands, bands - 1).astype("int32")

    def by_band(terms: Array) -> Float[Array, "replicates bands"]:
        return jax.vmap(lambda x, i: jax.ops.segment_sum(x, i, bands))(terms, band[ranks])

    shares = ratios * reciprocal(jnp.sum(by_band(ratios), axis=0))[band[ranks]]
    shifts = jnp.sum(by_band(shares * means), axis=0)
    unit = jnp.max(jnp.abs(means))
    misses = (means - shifts[band[ranks]]) * reciprocal(unit)
    wobbles = unit * by_band(shares * misses) * replicates / (replicates - 1) ** 0.5
    if noise is not None:
        terms = shares * (misses**2 - (noise * reciprocal(unit)) ** 2)
        real, total = (jnp.sum(by_band(x), axis=0) for x in (terms, shares * misses**2))
        unsure = replicates**0.5 * jnp.std(by_band(terms), axis=0, ddof=1)
        # One band proves little, so the real share of the variance is also judged over all.
        usual = total * jnp.mean(real * reciprocal(total))
        squares = jnp.stack([real - 3 * unsure, jnp.maximum(real - 2 * unsure, usual)])
        spreads = unit * jnp.sqrt(jnp.maximum(squares, 0))[:, band]
    else:
        spreads = jnp.asarray(doubts)[:, None]
    evenly = (jnp.arange(count, dtype=jnp.uint32) * _GOLDEN >> 12).astype(means.dtype)
    proven, possible = spreads * ndtri((evenly + 0.5) / 2**20)[None]
    moves = jnp.vstack([0 * proven, proven, -proven, possible, -possible, wobbles[:, band]])
    x = (pool.values + shifts[band])[None] + moves
    x = jnp.vstack([proxy.values[jnp.argsort(proxy.order)], x[:, jnp.argsort(pool.order)]])
    p = pool.masses[jnp.argsort(pool.order)] / jnp.sum(pool.masses)
    return x, jnp.broadcast_to(p, x.shape)


@light_step
def _parts(x: Array, p: Array) -> tuple[Array, Array]:
    """The proxy's values and the corrected ones, each cut into runs of scenarios."""
    x, p = (rows[:2].reshape(2 * _PARTS, -1) for rows in (x, p))
    return x, p / jnp.sum(p, axis=1, keepdims=True)


@light_step
def _distribution(values: Array, ratios: Array) -> tuple[Float[Array, "1 n"], Float[Array, "1 n"]]:
    values, ratios = finite_values(values, ratios)
    return values[None], ratios[None] / jnp.sum(ratios)


@step
def _measured(each: Traced, x: Array, p: Array) -> Float[Array, "1 measures"]:
    return jnp.stack([found.astype(x.dtype) for found in each(x[0], p[0])])[None]


@light_step
def _combined(found: Array, parts: Array | None, variants: int) -> tuple[tuple[Array, ...], ...]:
    """The figures and their errors, from the measures of `_variants` and then of more scenarios."""
    proxy, corrected = found[0], found[1]
    gain, most = (jnp.mean(found[i : i + 2], axis=0) - corrected for i in (2, 4))
    wobbles = jnp.vstack([corrected, found[6:variants]])
    noise = over_replicates(wobbles.T)[1] * (variants - 5) ** 0.5
    doubt = jnp.minimum(jnp.abs(most), jnp.abs(gain) + noise) / 2
    figures, errors = corrected + gain, jnp.hypot(noise, doubt)
    if parts is not None:
        many, outer = over_replicates(found[variants:].T)
        left = over_replicates((parts[_PARTS:] - parts[:_PARTS]).T)[1]
        figures, errors = figures + (many - proxy), jnp.hypot(errors, jnp.hypot(outer, left))
    errors = jnp.hypot(errors, 4 * jnp.finfo(found.dtype).eps * figures)
    return jnp.unstack(figures), jnp.unstack(errors)
