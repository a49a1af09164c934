"""A sampler that learns where the tail is, and goes there."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._internal._checks import FitWarning, require, require_count
from ..._internal._keys import split
from ..._internal._steps import capacity, light_step, resized, taken
from ...core._problem import Problem, outer_size, with_design
from ...core._proxy import Fit, require_fit
from ...core._sample import Padded, Sample, Sampler, concatenate, with_effort
from ...proxies._standard import reciprocal, selected
from ...proxies.transforms._robust import influences, quantile, shares_kept
from ...sampling._samplers import (
    drawn,
    require_closed_form,
    require_sampler,
    stretched,
    wrap_sampler,
)
from ...sampling._scenarios import require_levels
from ...sampling._selection import from_pool
from ...sampling._shift_search import block_rows
from ._value import SLOPE_POINTS, ProxyValue

_PILOT_EFFORT = 0.125
_MOST_PILOT_ROWS = 8_192
_OUTLIERS = 16
_SURPRISE = 2.5  # times the miss that 99 rows in 100 stay below
_FOLLOWED, _FRESH = 7, (0.25, 0.4, 0.6)  # the deviations of the noise


def tail_focused(
    sampler: Sampler, fit: Fit, *, level: float | Sequence[float] = 0.99, pilot: float = 1 / 3
) -> Sampler:
    """Draw a pilot, fit it, and draw the other rows where that fit puts the tail.

    The later rows are `from_pool` by the pilot's conditional value, without weights, so that a fit
    to them is most exact in the tail. If the fit reads the inner drivers, those are `stretched`
    along its gradients, and toward the pilot's outliers. If the pilot has losses in the tail where
    the fit saw none coming, a seventh of the later rows explore around those. The result holds all
    the rows.

    Args:
        fit: the fit that is used on the pilot. It may stop at an eighth of its usual work.
        level: the level whose tail is wanted, or several levels.
        pilot: the pilot's share of the rows. It has at most 8,192.
    """
    require_sampler(sampler)
    require_fit(fit)
    levels = require_levels(level)
    require(0 < pilot < 1, f"pilot must be a share strictly between 0 and 1; got {pilot}.")

    def run(key: PRNGKeyArray, problem: Problem, n: int) -> Sample:
        require_count(n, "The number of rows, to leave some for a pilot,", 12)
        require_closed_form(fit, sampler, problem)
        pilot_key, fit_key, key = split(key, 3)
        count = int(np.clip(round(pilot * n), 4, min(n - 1, _MOST_PILOT_ROWS)))
        first = drawn(sampler, pilot_key, problem, count)
        with warnings.catch_warnings():  # a rough pilot costs efficiency, never correctness
            warnings.simplefilter("ignore", FitWarning)
            proxy = selected(fit, fit_key, with_effort(first, _PILOT_EFFORT)).proxy
        value = ProxyValue(problem, proxy, inputs_of_sample(first, problem))
        later, size = sampler, outer_size(problem)
        if first.origin.drivers and first.y.ndim == 1:
            rows, (z, z_inner) = (
                Padded.of(first),
                (taken(first.x, x) for x in (np.s_[:, :size], np.s_[:, size:])),
            )
            controls, slopes = value.control(z, z_inner)
            if not first.origin.given:
                values = value.on_rows(resized(z, max(block_rows(problem), count)))
                values, controls = (resized(x, len(rows.y)) for x in (values, controls))
                later = _following_up(
                    later, _surprises(rows, values, controls, size, 1 - min(levels))
                )
            if slopes is not None:
                later = stretched(later, along=toward_outliers(resized(slopes, SLOPE_POINTS), rows))
        rest = from_pool(later, value, level=levels, weighted=False)(key, problem, n - count)
        return concatenate([first, rest])

    return wrap_sampler("rmjax.tail_focused", sampler, run)


def _following_up(sampler: Sampler, surprises: tuple[Array, Array]) -> Sampler:
    """With some of the chosen scenarios moved to lie near the surprises, if there are any."""

    def run(key: PRNGKeyArray, problem: Problem, n: int) -> Sample:
        design: Any = problem.design
        if design.weights is None:
            moving, key = split(key)
            z = resized(design.scenarios, capacity(n, outer_size(problem)))
            problem = with_design(problem, scenarios=resized(_moved(moving, z, *surprises), n))
        return drawn(sampler, key, problem, n)

    return wrap_sampler("rmjax.tail_focused", sampler, run)


@light_step
def _surprises(
    rows: Padded, values: Array, controls: Array, size: int, tail: float
) -> tuple[Array, Array]:
    """Scenarios that the proxy calls safe, but whose loss it misses by enough to be in the tail.

    The result is their outer drivers, the worst first, and how many there are.
    """
    misses = rows.y - controls
    edge, usual = quantile(
        jnp.stack([values, jnp.abs(misses)]), rows.live, jnp.array([1 - tail, 0.99])
    )
    surprising = (
        rows.live & (values < edge) & (values + misses > edge) & (misses > _SURPRISE * usual)
    )
    worst = jax.lax.top_k(jnp.where(surprising, misses, -jnp.inf), _OUTLIERS)[1]
    return rows.x[worst, :size], jnp.minimum(jnp.sum(surprising), _OUTLIERS)


@light_step
def _moved(key: PRNGKeyArray, z: Array, centres: Array, count: Array) -> Array:
    """One row in seven, whatever its rank, becomes a surprise with fresh noise mixed in."""
    index = jnp.arange(len(z))
    noise = jax.random.normal(key, z[::_FOLLOWED].shape, z.dtype)
    fresh = jnp.array(_FRESH, z.dtype)[index[: len(noise)] % len(_FRESH), None]
    near = centres[index[: len(noise)] // len(_FRESH) % jnp.maximum(count, 1)]
    near = near * jnp.sqrt(1 - fresh**2) + fresh * noise
    return z.at[::_FOLLOWED].set(jnp.where(count > 0, near, z[::_FOLLOWED]))


def inputs_of_sample(sample: Sample, problem: Problem) -> str:
    """Whether a sample holds drivers or states. A user's own shows it by its size."""
    if sample.origin.known is not None:
        return "drivers" if sample.origin.drivers else "state"
    return "drivers" if sample.x.shape[1] == problem.dimension > outer_size(problem) else "state"


@light_step
def toward_outliers(
    slopes: Float[Array, "count inner"], rows: Padded
) -> Float[Array, "count dimension"]:
    """Directions to stretch along: `slopes`, with half the stretch moved to outliers' gradients."""
    squares = jnp.sum(influences(rows.x, rows.y, rows.dydx, rows.live), axis=0)
    kept = shares_kept((rows.probabilities * squares)[None], rows.live)[0]
    least, worst = jax.lax.top_k(-kept, _OUTLIERS)
    wild = rows.dydx[worst, -slopes.shape[1] :] * ((least > -1) & (rows.trust[worst] > 0))[:, None]
    wild, slopes = _unit(jax.vmap(_unit)(wild)), _unit(slopes[_OUTLIERS:])
    return jnp.pad(jnp.vstack([wild, slopes]), ((0, 0), (rows.x.shape[1] - slopes.shape[1], 0)))


def _unit(x: Array) -> Array:
    x = x * reciprocal(jnp.max(jnp.abs(x)))
    return x * reciprocal(jnp.linalg.norm(x))
