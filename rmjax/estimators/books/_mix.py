"""The figures of one mix, by the steps of `refine`, and Euler's allocation of them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._internal._arrays import matmul
from ..._internal._steps import step
from ...proxies._standard import reciprocal
from ...sampling._pool import Pool
from ...sampling._tiles import TILE
from ..steps._corrections import near_the_var
from ..steps._residuals import Fresh
from ..steps._rounds import judging_weights
from ..steps._scores import scores_of
from ..steps._settle import fresh_means, settled_figures
from ..steps._tally import Measured, measure_pool
from ._simulation import Paths

_FEW_SCENARIOS = 30


class Mix(NamedTuple):
    """`figures` and `measured` are for `reported`. `slopes` are those of the mean, VaR and ES."""

    figures: tuple[Any, ...]
    measured: Measured
    slopes: Float[Array, "3 positions"] | None
    thin: Bool[Array, ""]


class _Kept(NamedTuple):
    """A source of scenarios whose values are known, and stand in for their drivers."""

    values: Float[Array, "blocks size"]
    ratios: Float[Array, "blocks size"]
    even: bool
    candidates: int = 0

    def block(self, index: Array, _: int) -> tuple[Array, Array]:
        return self.values[index], self.ratios[index]


@step
def mix_of(
    paths: Paths,
    weights: Float[Array, " positions"],
    tails: Float[Array, "1"],
    even: bool,
    sloped: bool,
) -> Mix:
    """`even` says that the scenarios are Sobol points, and `sloped` that `slopes` are wanted."""
    exact, count = paths.many is None, len(paths.ratios)

    def ranked(values: Array, ratios: Array) -> Pool:
        return Pool.of(jnp.zeros_like(values)[:, None], values, ratios, exact=exact)

    priors, padded = matmul(paths.values, weights), np.arange(paths.halves.shape[1]) % count
    judging = judging_weights(paths.ratios, tails)
    scores = scores_of(priors[padded], matmul(paths.halves, weights), judging[padded])
    pool, proxy = ranked(scores.values[:count], paths.ratios), ranked(priors, paths.ratios)

    ranks = jnp.zeros_like(pool.order).at[pool.order].set(jnp.arange(count))[paths.rows]
    ratios = count * pool.masses[ranks] * paths.counts
    means = matmul(paths.fresh, weights) + (priors - scores.values[:count])[paths.rows]
    fresh = Fresh(ranks, ratios, without_shared_noise(means, ratios))
    amounts, errors, _ = fresh_means(pool, fresh, tails)

    kept, first, blocks = None, proxy, 1
    if paths.many is not None and paths.many_ratios is not None:
        kept = _Kept(matmul(paths.many, weights), paths.many_ratios, even)
        first, blocks = ranked(kept.values[0], kept.ratios[0]), len(kept.values)
    limits = jnp.zeros((1, 3), tails.dtype), 0 * tails[0], jnp.int32(blocks)
    measured = measure_pool(first, kept, lambda values: values, tails, *limits)  # type: ignore[arg-type]

    # A tail of a few scenarios cannot show its own error, which may be as large as the capital.
    inside = pool.membership(tails[0])
    seen = _effective_size(inside[ranks] * ratios)
    seen = seen / len(ranks) if exact else jnp.minimum(seen, _effective_size(inside * pool.masses))
    few = 1 if exact else _FEW_SCENARIOS
    capital = jnp.abs(measured.figures[0, 2] - measured.figures[0, 0])
    unseen = capital * jnp.maximum(jnp.maximum(seen, 1 / 4) ** -0.5 - few**-0.5, 0)
    errors = jnp.hypot(errors, unseen * (np.arange(4) > 0)[None])
    found, _ = settled_figures(
        pool, proxy, measured, fresh, (amounts, errors), scores.doubts, tails, exact, even
    )

    if not sloped:
        return Mix(found, measured, None, seen < few / 2)
    own = jnp.stack([found[0][0][name] for name in ("mean", "value_at_risk", "expected_shortfall")])
    slopes = _slopes(paths, pool, proxy, fresh, kept, measured.figures[0, 1], tails[0])
    # The figures also hold small terms of no one position, which all share by their size.
    sizes = jnp.sign(weights)[None] * jnp.abs(slopes)
    rest = (own - matmul(slopes, weights)) * reciprocal(matmul(sizes, weights))
    return Mix(found, measured, slopes + rest[:, None] * sizes, seen < few / 2)


def without_shared_noise(
    means: Float[Array, "replicates n *positions"], ratios: Float[Array, "replicates n"]
) -> Float[Array, "replicates n *positions"]:
    """Each residual less what the others on the same paths have beyond their replicate's mean."""
    groups = means.reshape(len(means), -1, TILE, *means.shape[2:])
    p = ratios.reshape(*groups.shape[:3], *[1] * (means.ndim - 2))
    totals, masses = (jnp.sum(x, axis=2, keepdims=True) for x in (p * groups, p))
    others = (totals - p * groups) * reciprocal(masses - p)
    level = jnp.sum(p * others, axis=(1, 2), keepdims=True) / jnp.sum(p, axis=(1, 2), keepdims=True)
    return (groups - others + level).reshape(means.shape)


def _slopes(
    paths: Paths, pool: Pool, proxy: Pool, fresh: Fresh, kept: _Kept | None, var: Array, tail: Array
) -> Float[Array, "3 positions"]:
    """The positions' mean values overall, near the mix's VaR and in its tail."""

    def regions(pool: Pool) -> Float[Array, "3 n"]:
        return jnp.stack(
            [jnp.ones_like(pool.values), near_the_var(pool, tail), pool.membership(tail)]
        )

    def mean(weights: Array, table: Array) -> Array:
        weights, table = weights.reshape(3, -1), table.reshape(-1, table.shape[-1])
        shares = weights * reciprocal(jnp.sum(weights, axis=1, keepdims=True))
        return matmul(shares, table)

    def on_few(pool: Pool) -> Array:
        ranked = regions(pool) * pool.masses[None]
        return mean(jnp.zeros_like(ranked).at[:, pool.order].set(ranked), paths.values)

    residuals = without_shared_noise(paths.fresh, fresh.ratios)
    slopes = on_few(pool) + mean(regions(pool)[:, fresh.ranks] * fresh.ratios[None], residuals)
    if kept is None:
        return slopes
    values, ratios = kept.values.ravel(), kept.ratios.ravel()
    beyond, tied = ratios * (values > var), ratios * (values == var)
    lacking = jnp.clip((tail - jnp.mean(beyond)) * reciprocal(jnp.mean(tied)), 0, 1)
    many = mean(jnp.stack([ratios, ratios, beyond + lacking * tied]), paths.many)  # type: ignore[arg-type]
    return slopes + (many - on_few(proxy)) * (np.arange(3) != 1)[:, None]


def _effective_size(weights: Array) -> Float[Array, ""]:
    shares = weights * reciprocal(jnp.sum(weights))
    return reciprocal(jnp.sum(shares**2))
