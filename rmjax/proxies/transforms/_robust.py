"""Rows so extreme that they alone would decide a least-squares fit."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._internal._arrays import replace
from ..._internal._checks import known, require
from ..._internal._steps import step
from ...core._proxy import Fit, Proxy, abilities_of, require_fit
from ...core._sample import Sample, probabilities
from .._standard import moments, reciprocal, wrap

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
    abilities = abilities_of(fit)
    slopes, apart = abilities.uses_derivatives, abilities.weighs_derivatives

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        on_slopes = slopes or bool(sample.objective.derivatives)
        return fit(key, downweight_outliers(sample, limit, on_slopes, apart))

    return wrap("proxies.robust", fit, run)


def downweight_outliers(
    sample: Sample, limit: float = LIMIT, slopes: bool = False, apart: bool = False
) -> Sample:
    """With `apart`, an extreme gradient costs its row only the weight of its derivatives."""
    view = sample.in_state and downweight_outliers(sample.in_state, limit, slopes, apart)
    on_values, on_slopes = _kept(
        sample.x,
        sample.y,
        sample.dydx if slopes else None,
        probabilities(sample),
        sample.derivative_weights,
        limit,
        apart,
    )
    changes = {}
    if apart and slopes and sample.dydx is not None:
        before = sample.derivative_weights
        changes["derivative_weights"] = on_slopes if before is None else before * on_slopes
    if known(jnp.min(on_values) < 1) is not False:
        changes["weights"] = on_values if sample.weights is None else sample.weights * on_values
    return replace(sample, in_state=view, **changes)


@step
def _kept(
    x: Array, y: Array, dydx: Array | None, p: Array, trust: Array | None, limit: float, apart: bool
) -> Float[Array, "2 n"]:
    live = jnp.ones(len(y), bool)
    values, slopes = influences(x, y, jnp.zeros_like(x) if dydx is None else dydx, live)
    both = values + slopes * (not apart), slopes * (1 if trust is None else trust)
    return shares_kept(p[None] * jnp.stack(both), live, limit)


def influences(x: Array, y: Array, dydx: Array, live: Bool[Array, " n"]) -> Float[Array, "2 n"]:
    """Each row's squared distance from the median label, and its squared gradient, in one unit.

    The gradient is per standard deviation of each input.
    """
    y = y.reshape(len(y), -1)
    gaps = y - quantile(y.T, live, 0.5)[None]
    slopes = (
        dydx.reshape(len(y), -1, x.shape[1])
        * moments(x, (live / jnp.sum(live)).astype(x.dtype))[1][None, None]
    )
    unit = reciprocal(jnp.max(jnp.abs(gaps)))
    return jnp.stack([jnp.sum((unit * z).reshape(len(y), -1) ** 2, axis=1) for z in (gaps, slopes)])


def shares_kept(
    influence: Float[Array, "k n"], live: Bool[Array, " n"], limit: Any = LIMIT
) -> Array:
    most = limit * quantile(influence, live, 0.9)[:, None]
    return jnp.where((most > 0) & (influence > most), most / influence, 1)


def quantile(x: Float[Array, "k n"], live: Bool[Array, " n"], share: Any) -> Float[Array, " k"]:
    place = jnp.round(share * (jnp.sum(live) - 1)).astype(int)
    return jnp.sort(jnp.where(live[None], x, jnp.inf), axis=1)[jnp.arange(len(x)), place]
