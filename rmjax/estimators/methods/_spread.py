"""Giving a regression's values the spread that it has smoothed away."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..._internal._arrays import as_float, safe_sqrt
from ..._internal._checks import require_finite, warn_if
from ...core._sample import Sample

_BIN_ROWS = 500
_BINS = 50


def restore_spread(predictions: Float[ArrayLike, " n"], sample: Sample) -> Float[Array, " n"]:
    """Values between a proxy's and its noisy labels, which vary as much as the true losses.

    A proxy's values vary too little, and noisy labels too much. Among rows of similar predictions,
    the residuals' variance less the labels' noise is what the proxy has missed, and each residual
    is scaled to that and added back. This is constrained Bayes estimation (Louis, *Estimating a
    Population of Parameter Values Using Bayes and Empirical Bayes Methods*). It improves measures
    of the distribution, and not the single values. It matches two moments, so it is less right
    where noise and misses differ in shape, as with very few inner paths. It cannot mend a proxy
    that has overfitted, and warns of one.

    Args:
        sample: from `inner_sample` with two or more inner paths, which gives it `noise`.
    """
    values = as_float(predictions)
    if sample.noise is None or values.shape != sample.y.shape:
        raise ValueError(
            "restore_spread needs one prediction per label, and the labels' noise, which takes two"
            " or more inner paths."
        )
    require_finite(values, "predictions")
    restored = _restored(values, sample.y, sample.noise)
    total = jnp.var(sample.y)
    due = total - jnp.mean(sample.noise) + 4 * total * (2 / len(values)) ** 0.5
    warn_if(
        jnp.var(restored) > 1.02 * due,
        "The restored values vary more than the true losses can, so the proxy has learned its"
        " labels' noise. Use a smaller proxy, or more inner paths.",
    )
    return restored


@jax.jit
def _restored(values: Array, labels: Array, noise: Array) -> Array:
    count = len(values)
    bins = min(max(count // _BIN_ROWS, 1), _BINS)
    ranked = jnp.minimum(jnp.arange(count) // (count // bins), bins - 1)
    member = jnp.zeros_like(ranked).at[jnp.argsort(values)].set(ranked)

    def binned(x: Array) -> Array:
        sums, sizes = (jax.ops.segment_sum(part, member, bins) for part in (x, jnp.ones_like(x)))
        return (sums / sizes)[member]

    bias = binned(labels - values)
    residuals = labels - values - bias
    total = binned(residuals**2)
    return values + bias + safe_sqrt(1 - binned(noise) / jnp.where(total > 0, total, 1)) * residuals
