"""A sampler that learns where the tail is, and goes there."""

import warnings
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._internal._checks import FitWarning, require, require_count
from ..._internal._keys import split
from ..._internal._steps import light_step, resized, taken
from ...core._problem import Problem, outer_size
from ...core._proxy import Fit, require_fit
from ...core._sample import Padded, Sample, Sampler, concatenate, with_effort
from ...proxies._standard import reciprocal, selected
from ...proxies.transforms._robust import influences, shares_kept
from ...sampling._samplers import (
    drawn,
    require_closed_form,
    require_sampler,
    stretched,
    wrap_sampler,
)
from ...sampling._scenarios import require_levels
from ...sampling._selection import from_pool
from ._value import SLOPE_POINTS, ProxyValue

_PILOT_EFFORT = 0.125
_MOST_PILOT_ROWS = 8_192
_OUTLIERS = 16


def tail_focused(
    sampler: Sampler, fit: Fit, *, level: float | Sequence[float] = 0.99, pilot: float = 1 / 3
) -> Sampler:
    """Draw a pilot, fit it, and draw the other rows where that fit puts the tail.

    The later rows are `from_pool` by the pilot's conditional value, without weights, so that a fit
    to them is most exact in the tail. If the fit reads the inner drivers, those are `stretched`
    along its gradients, and toward the pilot's outliers. The result holds all the rows.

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
        later = sampler
        if value.is_martingale and first.origin.drivers:
            x, size = resized(first.x, SLOPE_POINTS), outer_size(problem)
            slopes = value.control(taken(x, np.s_[:, :size]), taken(x, np.s_[:, size:]))[1]
            later = stretched(sampler, along=toward_outliers(slopes, Padded.of(first)))
        rest = from_pool(later, value, level=levels, weighted=False)(key, problem, n - count)
        return concatenate([first, rest])

    return wrap_sampler("rmjax.tail_focused", sampler, run)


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
