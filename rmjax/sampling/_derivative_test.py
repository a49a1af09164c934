"""Whether pathwise derivatives can be trusted, and what becomes of those that fail."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._internal._arrays import matmul, replace
from .._internal._checks import is_traced, require_count
from .._internal._steps import step
from ..core._measures import wald, wald_statistic
from ..core._sample import Padded, Sample


def derivative_test(sample: Sample) -> Float[Array, ""]:
    """Test whether a sample's pathwise derivatives can be trusted. A tiny result says no.

    The result is the p-value of `E[y z] = E[dy/dz]`, which holds for normal drivers unless the
    payoff jumps.

    One half of the rows finds the direction in which the two sides differ most, and the other
    half tests it. Second-order forms of the identity catch jumps that cancel in the first, such
    as those of a range digital. A jump that is small beside the rest of the payoff can pass.

    Args:
        sample: from `rmjax.simulate(..., inputs="drivers", derivatives=True)`, without a tilt.

    >>> import jax, rmjax
    >>> digital = rmjax.problems.get("digital")
    >>> sample = rmjax.simulate(jax.random.key(0), digital, 500, inputs="drivers", derivatives=True)
    >>> bool(rmjax.derivative_test(sample) < 1e-6)
    True
    """
    if sample.dydx is None or sample.y.ndim > 1:
        raise ValueError("The test needs a sample with one label per row, and its derivatives.")
    require_count(len(sample.y), "The number of rows", minimum=8)
    return _p_value(Padded.of(sample))


@step
def _p_value(rows: Padded) -> Float[Array, ""]:
    return wald(_stein_terms(rows, 0))


@step
def find_jumps(
    rows: Padded, firsts: Int[Array, " tests"], limits: Float[Array, "3"]
) -> tuple[Bool[Array, ""], Bool[Array, " tests"]]:
    """Whether the derivatives are all zero though the labels vary, and whether each test fails.

    Args:
        firsts: each test is on the inputs from one of these on. Earlier ones may have any law.
        limits: of the statistic, for one, two and three degrees of freedom.
    """
    statistics, freedoms = jax.lax.map(lambda x: wald_statistic(_stein_terms(rows, x)), firsts)
    complete = jnp.all(rows.trust > 0)  # the identity needs every row's derivative
    flat = ~jnp.any(rows.dydx != 0) & (jnp.ptp(rows.y) > 0)
    return flat, complete & (firsts < rows.x.shape[1]) & (statistics > limits[freedoms - 1])


def _stein_terms(rows: Padded, first: Int[Array, ""] | int) -> Float[Array, "capacity 3"]:
    tested, p = (jnp.arange(rows.x.shape[1]) >= first)[None], rows.probabilities
    z, dydx = rows.x * tested, rows.dydx * tested
    # The identity holds for any linear function, so taking one out only removes noise.
    slope = matmul(p, dydx)
    y, slopes = rows.y - rows.y[0] - matmul(z, slope), dydx - slope[None]
    y = y - matmul(p, y)
    size = jnp.max(jnp.abs(y)) + jnp.max(jnp.abs(slopes))
    rounding = 32 * jnp.finfo(y.dtype).eps * jnp.max(jnp.abs(rows.y))
    y, slopes = (x / jnp.where(size > rounding, size, jnp.inf) for x in (y, slopes))
    gaps = p[:, None] * (y[:, None] * z - slopes)

    second = jnp.arange(len(y)) >= rows.used // 2
    direction = matmul((~second).astype(p.dtype), gaps)
    direction /= jnp.maximum(jnp.linalg.norm(direction), 1e-30)
    along = matmul(gaps, direction)
    terms = [
        second * along,
        second * (along * matmul(z, direction) - p * y),
        jnp.sum(gaps * z, axis=1) - jnp.sum(tested) * p * y,
    ]
    return jnp.stack(terms, axis=1)


def unless(failed: Any, sample: Sample, reason: str) -> Sample:
    """The sample, without its derivatives if they failed. Under a trace, their weights are 0."""
    if is_traced(failed):
        return distrusted(sample, failed)
    return without_slopes(sample, reason) if failed else sample


def distrusted(sample: Sample, failed: Any) -> Sample:
    if sample.dydx is None:
        return sample
    weights = (
        jnp.ones_like(sample.y) if sample.derivative_weights is None else sample.derivative_weights
    )
    return replace(sample, derivative_weights=weights * ~failed)


def without_slopes(sample: Sample, reason: str) -> Sample:
    return replace(
        sample,
        dydx=None,
        derivative_weights=None,
        hints=sample.hints if sample.dydx is None else sample.dydx,
        origin=dataclasses.replace(sample.origin, objection=reason),
        in_state=sample.in_state and without_slopes(sample.in_state, reason),
    )
