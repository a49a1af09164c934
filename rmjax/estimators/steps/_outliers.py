"""Rows so extreme that they alone would decide a least-squares fit."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._internal._arrays import replace
from ...core._sample import Sample

_LIMIT = 50  # times the influence that nine rows in ten stay below
_DIRECTIONS = 16


def tamed(sample: Sample) -> Sample:
    """The sample with its outliers' weights cut. That biases a fit, and fresh samples mend it."""
    cuts = _cuts(sample)
    if cuts.min() == 1:
        return sample
    return replace(sample, weights=jnp.asarray(_weights(sample) * cuts, sample.y.dtype))


def with_outliers(
    slopes: Float[Array, "count inputs"], sample: Sample
) -> Float[Array, "count inputs"]:
    """Directions to stretch along: `slopes`, with half the stretch moved to outliers' gradients."""
    cuts = _cuts(sample)
    worst = np.argsort(cuts)[: min(_DIRECTIONS, np.sum(cuts < 1))]
    if sample.dydx is None or worst.size == 0:
        return slopes
    wild, rest = np.asarray(sample.dydx, float)[worst], np.asarray(slopes, float)[len(worst) :]
    wild /= np.maximum(np.linalg.norm(wild, axis=1, keepdims=True), 1e-30) * len(wild) ** 0.5
    return jnp.asarray(
        np.vstack([wild, rest / max(float(np.linalg.norm(rest)), 1e-30)]), slopes.dtype
    )


def _weights(sample: Sample) -> np.ndarray:
    return np.ones(len(sample.y)) if sample.weights is None else np.asarray(sample.weights, float)


def _cuts(sample: Sample) -> Float[np.ndarray, " n"]:
    y = np.asarray(sample.y, float)
    squares = (y - np.median(y)) ** 2
    if sample.dydx is not None:
        squares += np.sum(np.asarray(sample.dydx, float) ** 2, axis=1)
    influence = _weights(sample) * squares
    limit = _LIMIT * np.quantile(influence, 0.9)
    return limit / np.maximum(influence, limit) if limit > 0 else np.ones_like(y)
