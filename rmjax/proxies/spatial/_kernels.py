"""Distances between points of mixed categorical and numeric attributes."""

import math
from collections.abc import Callable, Sequence
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from ..._internal._arrays import Record, as_float, matmul, safe_sqrt
from ..._internal._batching import map_rows, spreading_jit
from ..._internal._checks import is_traced, require, require_choice, require_count
from ..._internal._keys import host_generator
from ..._internal._tracing import as_new
from ...core._proxy import Abilities, Fit, FitReport, Proxy, saved_as
from ...core._sample import Sample
from ...optimize import _least_squares as least_squares
from .._fit import make_fit
from .._standard import reciprocal, standardise

Distance = Callable[[Float[Array, " inputs"], Float[Array, " inputs"]], Float[Array, ""]]

MAX_ROWS = 5_000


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


# Correlations at a distance in units of the range: one less the variogram.
KERNELS: dict[str, Callable[[Array], Array]] = {
    "spherical": lambda d: jnp.where(d >= 1, 0, 1 - d * (1.5 - 0.5 * d**2)),
    "exponential": lambda d: jnp.exp(-3 * d),
    "gaussian": lambda d: jnp.exp(-(d**2)),
    "matern": lambda d: (1 + 5**0.5 * d + 5 / 3 * d**2) * jnp.exp(-(5**0.5) * d),
}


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
        return KERNELS[self.kernel](_distances(self.distance, self.points, x) / self.reach)


@saved_as("inverse-distance")
class InverseDistance(Proxy):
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
    return _interpolator(
        "proxies.kriging",
        lambda sample, apart: _kernel_sum(sample, apart, variogram, reach, True),
        categorical,
        gamma,
        distance,
    )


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
    return _interpolator(
        "proxies.rbf",
        lambda sample, apart: _kernel_sum(sample, apart, "gaussian", 1 / epsilon, False),
        categorical,
        gamma,
        distance,
    )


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
        report = exact_report(sample, jnp.zeros((), sample.y.dtype))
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


def exact_report(sample: Sample, loss: Float[Array, ""], **solver: Array) -> FitReport:
    status = {"converged": jnp.asarray(True), "iterations": jnp.asarray(0)} | solver
    return FitReport(status["converged"], status["iterations"], loss, len(sample.y), len(sample.y))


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

    return make_fit(run, Abilities(name, closed_form=False, derivatives="never"))


def _distances(
    distance: Distance, points: Float[Array, "n inputs"], x: Array
) -> Float[Array, " n"]:
    # With the rows last, a CPU vectorises over them and not over the few inputs.
    return jax.vmap(distance, (None, 1))(x, points.T)


@eqx.filter_jit
def _kernel_sum(
    sample: Sample, distance: Distance, kernel: str, reach: float | None, constant: bool
) -> KernelSum:
    apart = map_rows(lambda x: _distances(distance, sample.x, x), sample.x)
    widest = jnp.where(jnp.max(apart) > 0, jnp.max(apart), 1)
    size = widest if reach is None else jnp.asarray(reach, apart.dtype)
    matrix = KERNELS[kernel](apart / size)
    centre = jnp.mean(sample.y) * constant
    labels = sample.y - centre
    if constant:
        coefficients, offset = _bordered(matrix, labels, 0.0)
    else:
        coefficients, offset = _solve(matrix, labels), jnp.zeros_like(centre)
    misses = matmul(matrix, coefficients) + offset - labels
    report = exact_report(sample, jnp.mean(misses**2) * reciprocal(jnp.var(labels)))
    return KernelSum(sample.x, coefficients, centre + offset, size, distance, kernel, report=report)


@spreading_jit
def _portfolio_weights(proxy: KernelSum, x: Float[Array, "points inputs"]) -> Float[Array, " n"]:
    def column(point: Array) -> Array:
        return jnp.mean(KERNELS[proxy.kernel](_distances(proxy.distance, x, point) / proxy.reach))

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


_REACHES = (16.0, 8.0, 4.0, 2.0, 1.0, 0.5, 0.25, 0.125)  # times a row's typical length
_PENALTIES = np.logspace(-12, 1, 53)
_BLOCK = 4_096


def kernel_ridge(*, centres: int | None = None) -> Fit:
    """Least squares on Matérn 5/2 kernels, penalised by the norm of that kernel's space.

    The kernel's range and the penalty minimise generalised cross-validation's error. Only some
    rows are centres (Nyström's method), so the work grows linearly with the rows. The search runs
    in NumPy, so this fit cannot be put under `jit`; its proxy can.

    Args:
        centres: how many there are at most; by default 64 for each input, and no more than 384.

    >>> import jax, jax.numpy as jnp, rmjax
    >>> x = jnp.linspace(0, 3, 200)
    >>> proxy = rmjax.proxies.kernel_ridge()(jax.random.key(0), rmjax.Sample(x, jnp.sin(x)))
    >>> round(float(proxy(1.0)), 2)
    0.84
    """
    if centres is not None:
        require_count(centres, "centres")

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        if sample.objective.derivatives:
            raise ValueError("proxies.kernel_ridge fits values only. Use proxies.polynomial.")
        if is_traced((key, sample)):
            raise TypeError("proxies.kernel_ridge cannot run under jit, vmap or grad.")
        units, rows, _ = standardise(sample)
        x, y, p = (np.asarray(part, float) for part in (rows.x, rows.y, rows.p))
        p = p / p.sum()  # float32's rounding of the sum would swamp the smallest eigenvalues
        count = min(centres or min(64 * x.shape[1], 384), int(np.count_nonzero(p)))
        chosen = host_generator(key).choice(np.flatnonzero(p), count, replace=False)
        rounding = float(np.finfo(rows.x.dtype).eps)
        length = math.sqrt(np.sum(p @ x**2)) or 1.0
        fits: list[tuple[float, float, float, np.ndarray, float]] = []
        for reach in _REACHES:
            fits.append((*_ridge(x, y, p, x[chosen], reach * length, rounding), reach * length))
            if len(fits) > 2 and fits[-1][0] > fits[-2][0] > fits[-3][0]:
                break
        _, loss, constant, coefficients, reach = min(fits, key=lambda fit: fit[0])

        def array(value: object) -> jax.Array:
            return jax.device_put(np.asarray(value, rows.x.dtype))

        scale, offset = float(units.scale), float(units.offset)
        return KernelSum(
            array(np.asarray(sample.x)[chosen]),
            array(scale * coefficients),
            array(offset + scale * constant),
            array(reach),
            MixedDistance(units.gain, array(np.zeros(x.shape[1]))),
            "matern",
            report=FitReport(jax.device_put(True), jax.device_put(0), array(loss), count, len(y)),
        )

    return make_fit(run, Abilities("proxies.kernel_ridge", closed_form=False, derivatives="never"))


def _matern(x: Float[np.ndarray, "n inputs"], centres: np.ndarray, reach: float) -> np.ndarray:
    from scipy.spatial.distance import cdist

    d = cdist(x, centres) * (math.sqrt(5) / reach)
    return (1 + d * (1 + d / 3)) * np.exp(-d)


def _ridge(
    x: np.ndarray, y: np.ndarray, p: np.ndarray, centres: np.ndarray, reach: float, rounding: float
) -> tuple[float, float, float, np.ndarray]:
    """At the best penalty: the validation error, the loss, the constant and the coefficients."""
    sizes, directions = np.linalg.eigh(_matern(centres, centres, reach))
    kept = sizes > max(30 * rounding, 1e-10)
    basis = directions[:, kept] / np.sqrt(sizes[kept])
    gram, means, targets = 0.0, 0.0, 0.0
    for start in range(0, len(y), _BLOCK):
        block = slice(start, start + _BLOCK)
        roots = np.sqrt(p[block])
        features = _matern(x[block], centres, reach) @ basis * roots[:, None]
        gram, means = gram + features.T @ features, means + roots @ features
        targets = targets + (roots * y[block]) @ features
    strengths, axes = np.linalg.eigh(gram - np.outer(means, means))
    strengths, along = np.maximum(strengths, 0), (targets - means * (p @ y)) @ axes
    shrunk = strengths + _PENALTIES[:, None]
    explained = np.sum(along**2 * (shrunk + _PENALTIES[:, None]) / shrunk**2, axis=1)
    losses = np.maximum(p @ (y - p @ y) ** 2 - explained, 1e-14)
    free = 1 - (1 + np.sum(strengths / shrunk, axis=1)) * np.sum(p**2)
    weights = (along / shrunk) @ axes.T
    coefficients = weights @ basis.T
    # Large coefficients that cancel add an error of their own, in the proxy's precision.
    errors = losses / np.maximum(free, 1e-9) ** 2 + rounding**2 * np.sum(coefficients**2, axis=1)
    best = int(np.argmin(errors))
    return errors[best], losses[best], p @ y - means @ weights[best], coefficients[best]
