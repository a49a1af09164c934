"""Interpolation by distances between points of mixed categorical and numeric attributes.

Section 4.4 of Hejazi and Jackson, *A Neural Network Approach to Efficient Valuation of Large
Portfolios of Variable Annuities*. These fits pass through their rows, so they suit labels without
noise, and take no notice of weights.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from ..._internal._arrays import Record, as_float, matmul, safe_sqrt
from ..._internal._batching import map_rows, spreading_jit
from ..._internal._checks import require, require_choice, require_count
from ..._internal._steps import step
from ..._internal._tracing import as_new
from ...core._proxy import Abilities, Fit, FitReport, Proxy, saved_as
from ...core._sample import Sample
from ...optimize import _least_squares as least_squares
from .._fit import make_fit
from .._standard import reciprocal

Distance = Callable[[Float[Array, " inputs"], Float[Array, " inputs"]], Float[Array, ""]]

MAX_ROWS = 5_000  # since solving for their coefficients costs their cube
# Correlations at a distance in units of the range: one less the variogram.
_KERNELS: dict[str, Callable[[Array], Array]] = {
    "spherical": lambda d: jnp.where(d >= 1, 0, 1 - d * (1.5 - 0.5 * d**2)),
    "exponential": lambda d: jnp.exp(-3 * d),
    "gaussian": lambda d: jnp.exp(-(d**2)),
    "matern": lambda d: (1 + 5**0.5 * d + 5 / 3 * d**2) * jnp.exp(-(5**0.5) * d),
}


@saved_as("mixed-distance")
class MixedDistance(Record):
    """Euclidean in the scaled numeric inputs, with a penalty for each category that differs."""

    gains: Float[Array, " inputs"]
    penalties: Float[Array, " inputs"]

    def __call__(self, x: Float[Array, " inputs"], y: Float[Array, " inputs"]) -> Float[Array, ""]:
        return safe_sqrt(
            jnp.sum(((x - y) * self.gains) ** 2 + jnp.where(x != y, self.penalties, 0))
        )


def range_gains(
    x: Float[Array, "n inputs"], is_category: Bool[ArrayLike, " inputs"]
) -> Float[Array, " inputs"]:
    """One over each numeric input's range, and 0 for a category or a constant."""
    return jnp.where(is_category, 0, reciprocal(jnp.ptp(x, axis=0)))


def checked_columns(categorical: Sequence[int]) -> tuple[int, ...]:
    return tuple(require_count(column, "Each column in categorical", 0) for column in categorical)


def categories(sample: Sample, categorical: tuple[int, ...]) -> Bool[np.ndarray, " inputs"]:
    inputs = sample.x.shape[1]
    if max(categorical, default=0) >= inputs:
        raise ValueError(f"categorical names column {max(categorical)}, but x has only {inputs}.")
    if categorical and sample.reduced:
        raise ValueError("Categories do not survive a rotation of the inputs, such as proxies.pca.")
    return np.isin(np.arange(inputs), categorical)


def require_few_rows(name: str, rows: int) -> None:
    if rows > MAX_ROWS:
        raise ValueError(
            f"{name} keeps every row that it interpolates, and takes at most {MAX_ROWS:,}; got"
            f" {rows:,}. Choose representatives, or use a regression such as proxies.mlp."
        )


@saved_as("kernel-sum")
class KernelSum(Proxy):
    """`offset + sum_i coefficients[i] * kernel(distance(x, points[i]) / reach)`."""

    points: Float[Array, "n inputs"]
    coefficients: Float[Array, " n"]
    offset: Float[Array, ""]
    reach: Float[Array, ""]
    distance: Distance
    kernel: str = eqx.field(static=True)

    @property
    def inputs(self) -> int:
        return self.points.shape[1]

    def evaluate(self, x: Float[Array, " inputs"]) -> Float[Array, ""]:
        return self.offset + matmul(self._correlations(x), self.coefficients)

    def _correlations(self, x: Float[Array, " inputs"]) -> Float[Array, " n"]:
        return _KERNELS[self.kernel](_distances(self.distance, self.points, x) / self.reach)


@saved_as("inverse-distance")
class InverseDistance(Proxy):
    """The mean of the `values`, weighted by `distance(x, points[i]) ** -power`."""

    points: Float[Array, "n inputs"]
    values: Float[Array, " n"]
    power: Float[Array, ""]
    distance: Distance

    @property
    def inputs(self) -> int:
        return self.points.shape[1]

    def evaluate(self, x: Float[Array, " inputs"]) -> Float[Array, ""]:
        apart = _distances(self.distance, self.points, x)
        # In logarithms, a power of 100 does not overflow.
        scores = -self.power * jnp.log(jnp.where(apart == 0, 1, apart))
        scores = jnp.where(jnp.any(apart == 0), jnp.where(apart == 0, 0, -jnp.inf), scores)
        return matmul(jax.nn.softmax(scores), self.values)


def kriging(
    *,
    variogram: Literal["spherical", "exponential"] = "spherical",
    reach: float | None = None,
    categorical: Sequence[int] = (),
    gamma: float = 1.0,
    distance: Distance | None = None,
) -> Fit:
    """Ordinary kriging, without a nugget, so that the proxy passes through its rows.

    One solve serves all points, so a value costs as little as one of `idw`. The default distance is

        sqrt(sum over numeric inputs of (difference / range)^2 + gamma * categories that differ).

    Args:
        reach: the variogram's range, where the spherical reaches its sill and the exponential 95%
            of it. By default the largest distance between rows.
        categorical: the columns of `x` that hold codes of categories.
        distance: a function from two rows to their distance, in place of the above.

    >>> import jax, rmjax
    >>> proxy = rmjax.proxies.kriging()(jax.random.key(0), rmjax.Sample([0, 1, 2], [0, 1, 4]))
    >>> round(float(proxy(2.0)), 3)
    4.0
    """
    require_choice(variogram, "variogram", ("spherical", "exponential"))
    require(reach is None or reach > 0, f"reach must be positive; got {reach}.")
    build = partial(_kernel_sum, kernel=variogram, reach=reach, constant=True)
    return _interpolator("proxies.kriging", build, categorical, gamma, distance)


def rbf(
    *,
    epsilon: float = 1.0,
    categorical: Sequence[int] = (),
    gamma: float = 1.0,
    distance: Distance | None = None,
) -> Fit:
    """Gaussian radial basis functions, `exp(-(epsilon * distance)^2)`.

    The other arguments are those of `kriging`. Directions lost in rounding are dropped, so with a
    small `epsilon` it passes near its rows, and in float64 nearer.
    """
    require(epsilon > 0, f"epsilon must be positive; got {epsilon}.")
    build = partial(_kernel_sum, kernel="gaussian", reach=1 / epsilon, constant=False)
    return _interpolator("proxies.rbf", build, categorical, gamma, distance)


def idw(
    *,
    power: float = 2.0,
    categorical: Sequence[int] = (),
    gamma: float = 1.0,
    distance: Distance | None = None,
) -> Fit:
    """Inverse distance weighting: a mean of the labels, weighted by `distance^-power`.

    The other arguments are those of `kriging`.
    """
    require(0 < power < float("inf"), f"power must be positive; got {power}.")

    def build(sample: Sample, apart: Distance) -> Proxy:
        report = _direct_report(sample, jnp.zeros((), sample.y.dtype))
        strength = jnp.asarray(power, sample.y.dtype)
        return InverseDistance(sample.x, sample.y, strength, apart, report=report)

    return _interpolator("proxies.idw", build, categorical, gamma, distance)


def kriging_weights(proxy: Proxy, x: Float[ArrayLike, "points inputs"]) -> Float[Array, " n"]:
    """Portfolio-level kriging: the weights of the training labels in the total over `x`.

    They sum to the number of points. They hold for any labels on the same rows, so a total's other
    Greeks, or its value after a market move, cost one product each.
    """
    if not isinstance(proxy, KernelSum) or proxy.kernel not in ("spherical", "exponential"):
        raise TypeError("kriging_weights takes a proxy that proxies.kriging has fitted.")
    points = as_float(x).astype(proxy.points.dtype)
    if points.ndim != 2 or points.shape[1] != proxy.inputs:
        raise ValueError(f"Expected points of {proxy.inputs} inputs; got shape {points.shape}.")
    return _portfolio_weights(proxy, points)


def _direct_report(sample: Sample, loss: Float[Array, ""]) -> FitReport:
    return FitReport(jnp.asarray(True), jnp.asarray(0), loss, len(sample.y), len(sample.y))


def _interpolator(
    name: str,
    build: Callable[[Sample, Distance], Proxy],
    categorical: Sequence[int],
    gamma: float,
    distance: Distance | None,
) -> Fit:
    columns = checked_columns(categorical)
    require(0 <= gamma < float("inf"), f"gamma must be a number from 0 up; got {gamma}.")
    require(distance is None or not columns, "Give categorical or a distance, not both.")

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        require_few_rows(name, len(sample.y))
        if distance is not None:
            return build(sample, as_new(distance))
        flags = categories(sample, columns)
        penalties = jnp.asarray(gamma * flags, sample.x.dtype)
        return build(sample, MixedDistance(range_gains(sample.x, flags), penalties))

    return make_fit(run, Abilities(name, most_rows=MAX_ROWS))


def _distances(
    distance: Distance, points: Float[Array, "n inputs"], x: Array
) -> Float[Array, " n"]:
    # With the rows last, a CPU vectorises over them and not over the few inputs.
    return jax.vmap(distance, (None, 1))(x, points.T)


@partial(step, work="heavy")
def _kernel_sum(
    sample: Sample, distance: Distance, kernel: str, reach: float | None, constant: bool
) -> KernelSum:
    apart = map_rows(lambda x: _distances(distance, sample.x, x), sample.x)
    widest = jnp.where(jnp.max(apart) > 0, jnp.max(apart), 1)
    size = widest if reach is None else jnp.asarray(reach, apart.dtype)
    matrix = _KERNELS[kernel](apart / size)
    centre = jnp.mean(sample.y) * constant
    labels = sample.y - centre
    if constant:
        coefficients, offset = _bordered(matrix, labels, 0.0)
    else:
        coefficients, offset = _solve(matrix, labels), jnp.zeros_like(centre)
    misses = matmul(matrix, coefficients) + offset - labels
    report = _direct_report(sample, jnp.mean(misses**2) * reciprocal(jnp.var(labels)))
    return KernelSum(sample.x, coefficients, centre + offset, size, distance, kernel, report=report)


@spreading_jit
def _portfolio_weights(proxy: KernelSum, x: Float[Array, "points inputs"]) -> Float[Array, " n"]:
    def column(point: Array) -> Array:
        return jnp.mean(_KERNELS[proxy.kernel](_distances(proxy.distance, x, point) / proxy.reach))

    matrix = map_rows(proxy._correlations, proxy.points)
    return len(x) * _bordered(matrix, map_rows(column, proxy.points), 1.0)[0]


def _bordered(
    matrix: Float[Array, "n n"], right: Float[Array, " n"], total: float
) -> tuple[Float[Array, " n"], Float[Array, ""]]:
    """The kriging system: `matrix @ w + multiplier = right`, with `w` summing to `total`."""
    system = jnp.pad(matrix, (0, 1), constant_values=1).at[-1, -1].set(0)
    solution = _solve(system, jnp.append(right, total))
    return solution[:-1], solution[-1]


def _solve(matrix: Float[Array, "n n"], right: Float[Array, " n"]) -> Float[Array, " n"]:
    """Least squares, so that repeated rows get the mean of their labels."""
    system = jnp.column_stack([matrix, right])
    return least_squares.ridge_path(system, jnp.zeros(1, matrix.dtype))[:, 0]
