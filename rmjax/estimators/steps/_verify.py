"""An interval for the expected shortfall that includes the proxy's error.

Write `g` for the proxy's conditional value, `v` for its VaR, and `r` for a fresh loss less the
proxy, so that `L = g + E[r | state]`. No set of probability `1 - level` has a higher mean than
the true tail, and `ES = min_v v + E[(L - v)+] / (1 - level)`, where Jensen's inequality lets an
inner mean stand for `L`. So

    ES(g) + E[r | g's tail]  <=  ES(L)  <=  ES(g) + E[(g + mean r - v)+ - (g - v)+] / (1 - level).

Both hold for any proxy. A replicating martingale makes `r` small, and with it both ends' noise.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from ..._internal._arrays import replace
from ..._internal._batching import map_rows, spreading_jit
from ..._internal._checks import require, require_count, require_finite, warn_if
from ...core._problem import Problem, driver_dtype, outer_size, require_problem
from ...core._risk import NON_FINITE_ADVICE, Estimator, Risk, at_level, effective_size
from ...sampling._drivers import pseudo_random
from ...sampling._simulate import checked_directions, normal_count, outer_drivers
from ...sampling._stretch import stretched_along
from ..methods._regression import ProxyValue
from ._tail import Tail, find_tail, proxy_of

MINIMUM_SAMPLES = 50
_NORMAL_QUANTILE = 1.959964
_BATCHES = 10  # the first one, in pairs, only chooses the inner count


def with_interval(estimator: Estimator, *, samples: int) -> Estimator:
    """Add `rmjax.verify` to any regression estimator, for up to `samples` more calls of `inner`.

    >>> import jax, rmjax
    >>> rough = rmjax.regress_now(rmjax.proxies.polynomial(degree=1), samples=1_000)
    >>> estimator = rmjax.with_interval(rough, samples=20_000)
    >>> low, high = estimator(jax.random.key(0), rmjax.problems.get("put")).interval
    >>> bool(low < 8.5075 < high)
    True
    """
    require_count(samples, "samples", MINIMUM_SAMPLES)

    def verified(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        first, second = jax.random.split(key)
        return verify(second, problem, estimator(first, problem), samples=samples)

    return at_level(verified, estimator.level) if hasattr(estimator, "level") else verified


def verify(
    key: PRNGKeyArray,
    problem: Problem,
    risk: Risk,
    *,
    samples: int,
    stretch_along: Float[ArrayLike, "count dimension"] | None = None,
) -> Risk:
    """Check a proxy's risk on fresh losses: give it a 95% interval for ES, and correct its bias.

    The interval rests on two bounds that hold however bad the proxy is, each estimated with its
    sampling error; a bad proxy makes it wide. That error comes from the central limit theorem, so
    a loss too rare to show in the samples is not covered.

    The mean, VaR and ES move by the mean residual overall, near the VaR and in the tail, each
    shrunk to zero where it is no larger than its noise. `diagnostics` gains the figures before
    that (`"proxy_mean"`, `"proxy_shortfall"`), and the inner paths per scenario
    (`"interval_inner"`). `losses` and `conditional_value` stay the proxy's own.

    Args:
        key: one that the proxy was not fitted with.
        samples: calls of `inner`, each of which counts as `problem.cost` evaluations.
        risk: from a regression estimator on this problem.
        stretch_along: directions in which to stretch the inner drivers, as in `rmjax.simulate`.
            By default, the gradients of a proxy of the drivers.
    """
    problem = require_problem(problem)
    require_count(samples, "samples", MINIMUM_SAMPLES)
    value = proxy_of(risk)
    if not isinstance(value, ProxyValue):
        raise TypeError("rmjax.verify needs a Risk from regress_now, regress_later or measure.")
    tail_key, key = jax.random.split(jax.random.fold_in(key, 1))
    along = checked_directions(problem, stretch_along)
    own_mean = risk.diagnostics.get("proxy_mean", risk.mean)  # before any earlier correction
    tail = find_tail(tail_key, problem, value, risk.level)
    residuals, inner, (mean, var, es), interval = _bound(
        key, tail, value, own_mean, risk.level, samples, along
    )
    require_finite(residuals, "The payoff", NON_FINITE_ADVICE)
    require(
        jnp.isfinite(jnp.stack([es, *interval])),
        "The shortfall's bounds are not finite. Either the level is too close to 0 for a tail, or"
        " the losses' squares overflow: rescale them, or use float64.",
    )
    warn_if(
        interval[1] - interval[0] > jnp.abs(es - mean) + 1e-4 * jnp.abs(es),
        "The interval of the expected shortfall is wider than the capital, so the estimate is not"
        " confirmed. Spend more evaluations, or use a better proxy.",
    )
    diagnostics = {
        "proxy_mean": own_mean,
        "proxy_shortfall": tail.expected_shortfall,
        "interval_inner": inner,
        "tail_effective_size": effective_size(tail.losses, tail.ratios, tail.value_at_risk),
    }
    return replace(
        risk,
        mean=mean,
        value_at_risk=var,
        expected_shortfall=es,
        interval=interval,
        evaluations=risk.evaluations + len(residuals) * problem.cost,
        losses=tail.losses,
        likelihood_ratios=tail.ratios,
        diagnostics=risk.diagnostics | diagnostics,
    )


@spreading_jit
def _bound(
    key: PRNGKeyArray,
    tail: Tail,
    value: ProxyValue,
    mean: Array,
    level: float,
    samples: int,
    along: Array | None,
) -> tuple[Array, Array, tuple[Array, Array, Array], tuple[Array, Array]]:
    problem, dtype = tail.problem, driver_dtype(tail.problem)
    # A proxy is furthest off where the loss runs away, too rarely for plain inner draws to show.
    key, slope_key = jax.random.split(key)
    if along is None and value.problem is None:
        along = value.slopes(slope_key, dtype)
    along = None if along is None else along[:, outer_size(problem) :]

    def draw(key: PRNGKeyArray, first: Array, count: int, inner: Array) -> tuple[Array, ...]:
        outer_key, inner_key = jax.random.split(key)

        def row(index: Int[Array, ""]) -> tuple[Array, Any, Array]:
            normals = pseudo_random(
                outer_key, index // inner, (normal_count(problem, "measure"),), dtype
            )
            z, ratio = outer_drivers(problem, "measure", normals)
            rest = pseudo_random(inner_key, index, (math.prod(problem.inner_shape),), dtype)
            rest, weight = (rest, 1) if along is None else stretched_along(rest, along)
            x = jnp.concatenate([z, rest])
            return value(z), ratio, weight * (problem.loss(x) - value.control(x))

        return map_rows(row, first + jnp.arange(count))

    # The work runs in equal batches, so that the payoff is compiled once. The first is in pairs.
    size = samples // _BATCHES

    def batch(inner: Array, number: Int[Array, ""]) -> tuple[Array, tuple[Array, ...]]:
        later = number > 0
        rows = draw(jax.random.fold_in(key, later), (number - later) * size, size, inner)
        return jnp.where(later, inner, _inner_count(rows[2], samples)), rows

    inner, rows = jax.lax.scan(batch, jnp.int32(2), jnp.arange(_BATCHES))
    values, ratios, residuals = (x[1:].ravel() for x in rows)
    index = jnp.arange(len(values))
    live = index < len(values) // inner
    averages = jax.ops.segment_sum(residuals, index // inner, len(values)) / inner
    values, ratios = (x[jnp.where(live, index * inner, 0)] for x in (values, ratios))
    ratios = jnp.where(live, ratios, 0)

    v, es = tail.value_at_risk, tail.expected_shortfall
    gained = jnp.maximum(values - v + averages, 0) - jnp.maximum(values - v, 0)
    below, below_error, below_margin = _mean(
        ratios * tail.membership(values) * averages / (1 - level), live
    )
    above, _, above_margin = _mean(ratios * gained / (1 - level), live)
    # Measuring the proxy has an error too, and so has the working precision.
    own = 2.4 * tail.shortfall_error + 32 * jnp.finfo(dtype).eps * jnp.abs(es)
    low = es + below - jnp.hypot(below_margin, own)
    high = jnp.maximum(
        es + above + jnp.hypot(above_margin, own), es + below + jnp.hypot(below_margin, own)
    )

    near = ratios * tail.nearness(values)[0]
    near *= jnp.sum(live) / jnp.maximum(jnp.sum(near), 1e-30)
    es = jnp.clip(es + _shrunk(below, below_error), low, high)
    v = jnp.minimum(v + _shrunk(*_mean(near * averages, live)[:2]), es)
    mean += _shrunk(*_mean(ratios * averages, live)[:2])
    return rows[2].ravel(), inner, (mean, v, es), (low, high)


def _inner_count(residuals: Float[Array, " n"], samples: int) -> Int[Array, ""]:
    """As many inner paths as bring their noise down to the proxy's own error, and no more.

    More paths tighten the upper bound. But a proxy that is wrong needs many scenarios instead, to
    find where. The product of a pair's residuals estimates its squared error.
    """
    pairs = residuals[: len(residuals) // 2 * 2].reshape(-1, 2)
    noise = jnp.mean(jnp.diff(pairs, axis=1) ** 2) / 2
    error = jnp.maximum(jnp.mean(jnp.prod(pairs, axis=1)), 0)
    best = jnp.nan_to_num(noise / (error + noise / samples), nan=1)
    return jnp.clip(best, 1, max(samples**0.5 / 4, 1)).astype(jnp.int32)


def _mean(terms: Float[Array, " n"], live: Array) -> tuple[Array, Array, Array]:
    """The mean of the live terms, its standard error, and a margin that 97.5% of means keep."""
    count = jnp.sum(live).astype(terms.dtype)
    mean = jnp.sum(terms) / count
    centred = jnp.where(live, terms - mean, 0)
    deviation = jnp.sqrt(jnp.sum(centred**2) / (count - 1))
    skew = jnp.sum((centred / jnp.where(deviation > 0, deviation, 1)) ** 3) / count
    # Cornish and Fisher's terms for skewness, taken in the unsafe direction, and for Student's t.
    z = _NORMAL_QUANTILE
    quantile = z + jnp.abs(skew) * (2 * z**2 + 1) / (6 * count**0.5) + (z**3 + z) / (4 * count)
    error = deviation / count**0.5
    return mean, error, quantile * error


def _shrunk(estimate: Array, error: Array) -> Array:
    """The non-negative garrote at two standard errors: noise goes, and a clear bias stays."""
    clear = jnp.abs(estimate) > 2 * error
    return jnp.where(clear, estimate - 4 * error**2 / jnp.where(clear, estimate, 1), 0)
