"""A sampler that learns where the tail is, and goes there."""

import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ..._internal._checks import FitWarning, require, require_count
from ..._internal._keys import split
from ...core._problem import Problem, outer_size
from ...core._proxy import Fit, require_fit
from ...core._sample import Sample, Sampler, concatenate, probabilities, with_effort
from ...proxies._standard import fitted
from ...proxies.transforms._robust import shares_kept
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
        pilot_key, fit_key, slope_key, key = split(key, 4)
        count = int(np.clip(round(pilot * n), 4, min(n - 1, _MOST_PILOT_ROWS)))
        first = drawn(sampler, pilot_key, problem, count)
        with warnings.catch_warnings():  # a rough pilot costs efficiency, never correctness
            warnings.simplefilter("ignore", FitWarning)
            proxy = fitted(fit, fit_key, with_effort(first, _PILOT_EFFORT))
        value = ProxyValue(problem, proxy, inputs_of_sample(first, problem))
        later = sampler
        if value.is_martingale and first.origin.drivers:
            z = np.asarray(first.x)[:SLOPE_POINTS, : outer_size(problem)]
            along = toward_outliers(value.inner_slopes(slope_key, z), first)
            later = stretched(sampler, along=np.pad(along, ((0, 0), (z.shape[1], 0))))
        rest = from_pool(later, value, level=levels, weighted=False)(key, problem, n - count)
        return concatenate([first, rest])

    return wrap_sampler("rmjax.tail_focused", sampler, run, chooses_scenarios=True)


def inputs_of_sample(sample: Sample, problem: Problem) -> str:
    """Whether a sample holds drivers or states. A user's own shows it by its size."""
    if sample.origin.known is not None:
        return "drivers" if sample.origin.drivers else "state"
    return "drivers" if sample.x.shape[1] == problem.dimension > outer_size(problem) else "state"


def toward_outliers(slopes: Float[np.ndarray, "count inner"], sample: Sample) -> np.ndarray:
    """Directions to stretch along: `slopes`, with half the stretch moved to outliers' gradients."""
    if sample.dydx is None:
        return slopes
    y, dydx = np.asarray(sample.y, float), np.asarray(sample.dydx)
    squares = (y - np.median(y)) ** 2 + np.einsum("ij,ij->i", dydx, dydx, dtype=float)
    kept = shares_kept(probabilities(sample) * squares)
    worst = np.argsort(kept)[: min(_OUTLIERS, np.sum(kept < 1))]
    if worst.size == 0:
        return slopes
    wild, rest = dydx[worst, -slopes.shape[1] :].astype(float), slopes[len(worst) :].astype(float)
    wild /= np.maximum(np.linalg.norm(wild, axis=1, keepdims=True), 1e-300) * len(wild) ** 0.5
    return np.vstack([wild, rest / max(float(np.linalg.norm(rest)), 1e-300)])
