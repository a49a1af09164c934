"""Nested simulation smoothed over nearest neighbours."""

import math

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ..._internal._arrays import on_device, resized
from ..._internal._checks import require_finite
from ..._internal._keys import split
from ..._internal._steps import require_values, step
from ...core._problem import Problem
from ...core._risk import Estimator, Risk
from ...sampling._drivers import Drivers, sobol
from ...sampling._evaluate import inputs_of
from ._figures import figures_of
from ._paths import Paths, require_settings

Vector = Float[np.ndarray, " n"]

_MOST_NEIGHBOURS = 128
_MOST_SCENARIOS = 2**15
_COORDINATES = 3
_figures = step(figures_of)


def now_neighbours(
    *, budget: int, level: float = 0.99, outer_drivers: Drivers = sobol
) -> Estimator:
    """Replace each scenario's inner mean by that of the scenarios whose states are nearest.

    Hong, Juneja and Liu, *Kernel smoothing for nested estimation with application to portfolio risk
    measurement*. The number of neighbours is the one that predicts the upper scenarios best when
    each is left out.

    Neighbours are far apart in a large state. The paper then splits the portfolio into parts, which
    a black box does not allow. Here a linear trend is taken out first, neighbours are sought along
    it and two principal components, and each scenario keeps as much of its own residual as the
    inner noise does not explain. SciPy's k-d tree finds them, so this cannot run under `jit`.

    >>> import jax, rmjax
    >>> estimator = rmjax.now_neighbours(budget=10_000)
    >>> estimator(jax.random.key(0), rmjax.problems.get("long-put")).evaluations <= 10_000
    True
    """
    level = require_settings(budget, level)

    def estimator(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        require_values("now_neighbours", key, problem)
        paths, (outer_key, inner_key) = Paths(problem, budget, outer_drivers), split(key)
        each = max(round(paths.calls ** (1 / 3) / 2 / paths.unit), 2)
        count = paths.at_most_given(min(paths.total // each, _MOST_SCENARIOS))
        scenarios, each = paths.scenarios(outer_key, count, count), paths.total // count
        tally = paths.tally(inner_key, scenarios.states, scenarios.each(each), count * each)
        x = np.asarray(inputs_of(paths.problem, scenarios.states, paths.dtype), float)[:count]
        require_finite(x, "The states", "Check the problem's outer function.")
        means, noise = np.array([tally.means, tally.scatter / (each * (each - 1.0))], float)[
            :, :count
        ]
        smooth, neighbours = _smoothed(x.reshape(count, -1), means, noise, level)
        losses, tail = paths.data(resized(smooth, len(scenarios.ratios)), 1 - level)
        found = losses, scenarios.ratios, on_device(count)
        figures, inner = _figures(*found, tail, None), each * paths.unit
        spent = count * inner * problem.cost
        return paths.risk(figures, *found, level, None, spent, inner=inner, neighbours=neighbours)

    return estimator


def _smoothed(
    x: Float[np.ndarray, "n inputs"], y: Vector, noise: Vector, level: float
) -> tuple[Vector, int]:
    from scipy.spatial import KDTree

    if len(y) < 4:
        return y, 0
    trend, places = _trend_and_places(x, y)
    most = min(_MOST_NEIGHBOURS, len(y) - 1)
    near = KDTree(places).query(places, most + 1)[1]
    # Among equal states a scenario need not be its own first neighbour.
    near = np.where(near[:, 1:] == np.arange(len(y))[:, None], near[:, :1], near[:, 1:])
    fits = trend[:, None] + np.cumsum((y - trend)[near], axis=1) / np.arange(1, most + 1)
    upper = np.argsort(-fits[:, most // 4])[: max(round(3 * len(y) * (1 - level)), 100)]
    errors = np.mean((fits[upper] - y[upper, None]) ** 2, axis=0)
    best = int(np.argmin(errors))
    # The fit carries 1 / (best + 1) of the noise already. The rest of its error is L's own.
    missed = errors[best] - noise[upper].mean() * (1 + 2 / (best + 1))
    kept = math.sqrt(missed / errors[best]) if missed > 0 else 0.0
    return fits[:, best] + max(kept, 1 / (best + 2)) * (y - fits[:, best]), best + 1


def _trend_and_places(x: Float[np.ndarray, "n inputs"], y: Vector) -> tuple[Vector, np.ndarray]:
    """The linear fit at each scenario, and the coordinates in which neighbours are sought."""
    spread = x.std(axis=0)
    u = (x - x.mean(axis=0)) / np.where(spread > 0, spread, 1)
    sizes, directions = np.linalg.eigh(u.T @ u / len(u))
    kept = np.flatnonzero(sizes > 1e-6 * sizes[-1])[::-1][: len(y) // 10]
    components = u @ directions[:, kept] / np.sqrt(sizes[kept])
    trend = components @ (components.T @ (y - y.mean())) / len(y)
    if len(kept) <= _COORDINATES:
        return y.mean() + trend, u
    along = 3 * trend / (trend.std() or 1)  # the loss changes fastest in this direction
    return y.mean() + trend, np.column_stack([along, components[:, : _COORDINATES - 1]])
