"""Regression on inner means in scenarios that are spread evenly over the range that matters."""

import math

import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy.special import erf

from ..._internal._checks import require_finite
from ...core._problem import Problem, driver_dtype
from ...core._proxy import Fit
from ...core._risk import Estimator, Risk
from ...core._sample import Sample
from ...sampling._drivers import sobol
from ...sampling._evaluate import inputs_of, states_of
from ._figures import depth
from ._paths import Paths, Scenarios, require_settings
from ._regression import measure


def on_fitting_points(fit: Fit, budget: int, level: float, most_points: int) -> Estimator:
    """Fit to antithetic paths in each of at most `most_points` points, and measure the proxy."""
    level = require_settings(budget, level)
    outer = 2 ** min(max(math.ceil(math.log2(1_000 / min(level, 1 - level))), 16), 22)

    def estimator(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        paths, dtype = Paths(key, problem, budget, sobol), driver_dtype(problem)
        each = 2 * math.ceil(paths.left / (2 * most_points))
        z, _ = paths.outer(paths.left // each, "plain")
        z = _flattened(z, level) if problem._given is None else z
        points = Scenarios(states_of(paths.problem, z), len(z), None)
        x = inputs_of(paths.problem, points.states, dtype)
        require_finite(x, "The states", "Check the problem's outer function.")
        y = paths.table(points, paths.left // len(z) // 2 * 2, antithetic=True).mean(axis=1)
        sample = Sample(x, y.astype(dtype), evaluations=paths.evaluations)
        proxy = fit(paths.next_key(), sample)
        return measure(paths.next_key(), problem, proxy, inputs="state", level=level, outer=outer)

    return estimator


def _flattened(z: Float[np.ndarray, "n outer"], level: float) -> Float[np.ndarray, "n outer"]:
    """Normal drivers, moved toward a uniform cube that reaches beyond the quantile.

    Half of each normal stays, so that some points reach as far as the scenarios that are measured.
    In many dimensions a cube lies far from every likely scenario, so they are moved less.
    """
    uniform = (depth(level) + 1) * erf(z / math.sqrt(2))
    return z + (0.7 * uniform - 0.5 * z) / math.sqrt(z.shape[1])
