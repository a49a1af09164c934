"""Rows so extreme that they alone would decide a least-squares fit."""

import dataclasses

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ..._internal._arrays import replace
from ..._internal._checks import require
from ..._internal._steps import on_device, require_values
from ...core._proxy import Fit, Proxy, require_fit
from ...core._sample import Sample, probabilities
from .._standard import wrap

LIMIT = 50.0


def robust(fit: Fit, *, limit: float = LIMIT) -> Fit:
    """Weight down the rows whose label or gradient is extreme, and then fit.

    A row's influence is its weight times its squared distance from the median label, plus its
    squared gradient if the fit uses derivatives. No row keeps more than `limit` times the influence
    that nine rows in ten stay below. That steadies a fit to a skewed loss, but biases it where the
    outliers are, so follow it with `rmjax.verify`, which measures the bias and removes it.

    >>> import jax, rmjax
    >>> from rmjax import proxies
    >>> sample = rmjax.Sample(range(40), [*range(39), 1e6])
    >>> round(float(proxies.robust(proxies.polynomial(degree=1))(jax.random.key(0), sample)(5.0)))
    5
    """
    require_fit(fit)
    require(1 <= limit < float("inf"), f"limit must be a number from 1 up; got {limit}.")
    slopes, apart = getattr(fit, "uses_derivatives", False), getattr(fit, "weighs_slopes", False)

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        require_values("proxies.robust", sample)
        on_slopes = slopes or bool(sample.objective.derivatives)
        return fit(key, downweight_outliers(sample, limit, on_slopes, apart))

    return dataclasses.replace(
        wrap("proxies.robust", fit, run, uses_derivatives=False), weighs_slopes=apart
    )


def downweight_outliers(
    sample: Sample, limit: float = LIMIT, slopes: bool = False, apart: bool = False
) -> Sample:
    """With `apart`, an extreme gradient costs its row only the weight of its derivatives."""
    view = sample.in_state and downweight_outliers(sample.in_state, limit, slopes, apart)
    p, y = np.asarray(probabilities(sample), float), np.asarray(sample.y, float)
    squares = np.sum((y - np.median(y, axis=0)).reshape(len(y), -1) ** 2, axis=1)
    changes = {}
    if slopes and sample.dydx is not None:
        steepness = squared_gradients(sample)
        if apart:
            before = (
                1 if sample.derivative_weights is None else np.asarray(sample.derivative_weights)
            )
            changes["derivative_weights"] = before * shares_kept(p * before * steepness, limit)
        else:
            squares += steepness
    if (kept := shares_kept(p * squares, limit)).min() < 1:
        changes["weights"] = kept * (1 if sample.weights is None else np.asarray(sample.weights))
    return replace(sample, in_state=view, **on_device(changes, sample.y.dtype))


def squared_gradients(sample: Sample) -> Float[np.ndarray, " n"]:
    """Per standard deviation of each input, and so in the label's units."""
    scaled = np.asarray(sample.dydx) * np.std(np.asarray(sample.x), axis=0)
    flat = scaled.reshape(len(scaled), -1)
    return np.einsum("ij,ij->i", flat, flat, dtype=float)


def shares_kept(influence: Float[np.ndarray, " n"], limit: float = LIMIT) -> np.ndarray:
    most = limit * np.quantile(influence, 0.9)
    return most / np.maximum(influence, most) if most > 0 else np.ones_like(influence)
