"""Regression on inner means in scenarios that are spread evenly over the range that matters."""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf
from jaxtyping import Array, Float, PRNGKeyArray

from ..._internal._arrays import resized
from ..._internal._checks import require_finite
from ..._internal._keys import split
from ..._internal._steps import step
from ...core._problem import Problem
from ...core._proxy import Fit
from ...core._risk import Estimator, Risk
from ...core._sample import Sample
from ...sampling._drivers import antithetic, sobol
from ...sampling._evaluate import inputs_of, states_of
from ._figures import depth
from ._paths import Paths, require_settings
from ._regression import measure


def on_fitting_points(fit: Fit, budget: int, level: float, most_points: int) -> Estimator:
    """Fit to antithetic paths in each of at most `most_points` points, and measure the proxy."""
    level = require_settings(budget, level)
    outer = 2 ** min(max(math.ceil(math.log2(1_000 / min(level, 1 - level))), 16), 22)

    def estimator(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        paths, keys = Paths(problem, budget, sobol), split(key, 4)
        count = paths.at_most_given(paths.total // (2 * math.ceil(paths.total / (2 * most_points))))
        if paths.given:
            states = resized(paths.scenarios(keys[0], count, count, "plain").states, count)
        else:
            z, _ = paths.outer(keys[0], count, "plain")
            states = states_of(paths.problem, _flattened(z, level))
        x, each = inputs_of(paths.problem, states, paths.dtype), paths.total // count // 2 * 2
        require_finite(x, "The states", "Check the problem's outer function.")
        y = paths.tally(
            keys[1], states, np.full(count, each), count * each, drivers=antithetic
        ).means
        proxy = fit(keys[2], Sample(x, y, evaluations=count * each * paths.unit * problem.cost))
        return measure(keys[3], problem, proxy, inputs="state", level=level, outer=outer)

    return estimator


@step
def _flattened(z: Float[Array, "n outer"], level: float) -> Float[Array, "n outer"]:
    """Normal drivers, moved toward a uniform cube that reaches beyond the quantile.

    Half of each normal stays, so that some points reach as far as the scenarios that are measured.
    In many dimensions a cube lies far from every likely scenario, so they are moved less.
    """
    uniform = (depth(jnp.asarray(1 - level, z.dtype)) + 1) * erf(z / math.sqrt(2))
    return z + (0.7 * uniform - 0.5 * z) / math.sqrt(z.shape[1])
