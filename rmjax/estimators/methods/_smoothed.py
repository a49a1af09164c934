"""Nested simulation whose inner means are smoothed over the states, from a budget alone."""

import math
from functools import partial

import numpy as np
from jax.scipy.special import erf
from jaxtyping import Array, Float, PRNGKeyArray

from ... import proxies
from ..._internal._arrays import as_count, on_device, resized
from ..._internal._keys import split
from ..._internal._steps import require_values, step
from ...core._proxy import Fit
from ...core._risk import Estimator, Risk
from ...sampling._drivers import Drivers, antithetic, sobol
from ...sampling._evaluate import InnerPaths, states_of
from ...sampling._scenarios import draw_scenarios
from ...sampling._simulate import sample_of_means
from ._budget import Budget, Scalar, Weighting, budgeted, depth, figures_of
from ._regression import measure

Values = Float[np.ndarray, " n"]

_POLYNOMIAL_POINTS = 25_000  # as in Krah, Nikolić and Korn
_KERNEL_POINTS = 4_096  # the kernel's solve grows with the cube of their number
_TAIL_SCENARIOS = 1_000  # on which a proxy's tail is measured
_MOST_SCENARIOS, _MOST_NEIGHBOURS = 2**15, 128  # which bound the time of the search for neighbours
_COORDINATES = 3  # in more dimensions than this, neighbours are far apart
_figures_of = step(figures_of)


def now_adaptive(*, budget: int, level: float = 0.99) -> Estimator:
    """Regress-now on a polynomial of the state whose terms are chosen by Akaike's criterion.

    It is `proxies.adaptive_polynomial`, fitted to antithetic inner paths in up to 25,000 Sobol
    points that are spread more evenly than real scenarios. Krah, Nikolić and Korn, *A least-squares
    Monte Carlo framework in proxy modeling of life insurance companies*.

    The number of terms depends on the data, so this cannot run under `jit`.

    >>> import jax, rmjax
    >>> risk = rmjax.now_adaptive(budget=10_000)(jax.random.key(0), rmjax.problems.get("long-put"))
    >>> risk.evaluations
    10000
    """
    fit = proxies.adaptive_polynomial(degree=12, criterion="aic")
    return budgeted(partial(_on_fitting_points, fit, _POLYNOMIAL_POINTS), budget, level)


def now_kernel(*, budget: int, level: float = 0.99) -> Estimator:
    """Regress-now by `proxies.kernel_ridge`, on inner means in up to 4,096 scenarios.

    Wang, Wang and Zhang, *Smooth nested simulation: bridging cubic and square root convergence
    rates in high dimensions*. The paper measures the fit on the scenarios that it was fitted to.
    Here it gets the even points and antithetic paths of `now_adaptive`, and is measured on many
    more scenarios, which cost no evaluations. Its fit is solved by NumPy in float64, so this cannot
    run under `jit`.

    >>> import jax, rmjax
    >>> risk = rmjax.now_kernel(budget=10_000)(jax.random.key(0), rmjax.problems.get("long-put"))
    >>> risk.evaluations
    10000
    """
    fit = proxies.kernel_ridge()
    return budgeted(partial(_on_fitting_points, fit, _KERNEL_POINTS), budget, level)


def _on_fitting_points(fit: Fit, most_points: int, key: PRNGKeyArray, run: Budget) -> Risk:
    """Fit to antithetic paths in each of at most `most_points` points, and measure the proxy."""
    problem, level = run.problem, run.level
    points_key, paths_key, fit_key, outer_key = split(key, 4)
    count = run.at_most_given(run.calls // 2 // math.ceil(run.calls / 2 / most_points))
    if run.given:
        states = resized(run.scenarios(points_key, count, count, "plain").states, count)
    else:
        z, _ = draw_scenarios(points_key, problem, count, run.drivers, "plain")
        states = states_of(problem, _spread_evenly(z, run.target.tail))
    paths = InnerPaths(paths_key, run.calls // count // 2 * 2, antithetic, "consecutive")
    proxy = fit(fit_key, sample_of_means(problem, states, paths, derivatives=False))
    outer = 2 ** min(max(math.ceil(math.log2(_TAIL_SCENARIOS / min(level, 1 - level))), 16), 22)
    return measure(outer_key, problem, proxy, inputs="state", level=level, outer=outer)


@step
def _spread_evenly(z: Float[Array, "n outer"], tail: Scalar) -> Float[Array, "n outer"]:
    """Normal drivers, moved toward a uniform cube that reaches beyond the quantile.

    Half of each normal stays, so that some points reach as far as the scenarios that are measured.
    In many dimensions a cube lies far from every likely scenario, so they are moved less.
    """
    uniform = (depth(tail) + 1) * erf(z / math.sqrt(2))
    return z + (0.7 * uniform - 0.5 * z) / math.sqrt(z.shape[1])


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
    return budgeted(_among_neighbours, budget, level, drivers=outer_drivers)


def _among_neighbours(key: PRNGKeyArray, run: Budget) -> Risk:
    require_values("now_neighbours", key, run.problem)
    outer_key, inner_key = split(key)
    least_paths = max(round(run.calls ** (1 / 3) / 2), 2)
    count = run.at_most_given(min(run.calls // least_paths, _MOST_SCENARIOS))
    states, ratios, _ = run.scenarios(outer_key, count, count)
    paths = InnerPaths(inner_key, run.calls // count, sharing="consecutive")
    sample = sample_of_means(run.problem, resized(states, count), paths, derivatives=False)
    x, y, noise = (np.asarray(part, float) for part in (sample.x, sample.y, sample.noise))
    smooth, neighbours = _smoothed(x, y, noise, run.level)
    losses = on_device(resized(smooth, len(ratios)), run.dtype)
    weighting = Weighting(ratios, as_count(count))
    figures, calls = _figures_of(losses, weighting, run.target), count * paths.each
    return run.risk(figures, losses, weighting, calls, inner=paths.each, neighbours=neighbours)


def _smoothed(
    x: Float[np.ndarray, "n inputs"], y: Values, noise: Values, level: float
) -> tuple[Values, int]:
    """The smoothed means, and the number of neighbours that leave-one-out errors chose."""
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


def _trend_and_places(x: Float[np.ndarray, "n inputs"], y: Values) -> tuple[Values, np.ndarray]:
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
