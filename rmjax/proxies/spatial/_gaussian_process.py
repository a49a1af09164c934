"""The Gaussian process: its likelihood, the search for the maximum, and two fits of one process.

The covariance of the labels at the standardised inputs `u` and `v` is an amplitude times

    kernel(|(u - v) @ projection|^2) + linear * u . v + noise * noise_share * [same row].

The projection has a column for each input, whose one entry is the inverse of that input's length
scale, and may have further columns, which are free directions. The amplitude and the constant mean
have closed forms, which leaves the rest to Newton's method. A smooth kernel needs more digits than
float32 has, so this is in NumPy. Rasmussen and Williams, *Gaussian Processes for Machine Learning*.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from ..._internal._arrays import as_count, on_device
from ..._internal._blocks import one_blas_thread
from ..._internal._checks import require_count
from ..._internal._keys import host_generator, standard_key
from ..._internal._steps import require_values, step
from ...core._proxy import Abilities, Fit, FitReport, Proxy
from ...core._sample import Sample
from .._fit import make_fit
from .._standard import standardise
from ._kernels import (
    MAX_ROWS,
    KernelSum,
    MixedDistance,
    categories,
    checked_columns,
    require_few_rows,
)

KERNELS = ("gaussian", "matern")
_LEAST_NOISE = 1e-14  # times the rows: below that, rounding makes the covariance indefinite
_DIRECTION_UNIT = 0.1  # a change in a direction's entry that matters as much as 1 in a logarithm
_FIRST_NOISE_AND_LINEAR = -6.0, -2.0  # their logarithms
_FIRST_RADIUS, _MOST_RADIUS = 2.0, 8.0  # of the region in which a step of the search is trusted
_DAMPINGS = np.logspace(-3, 9, 97)
_LEAST_GAIN = 0.02  # in the likelihood's logarithm, for which a further step is taken
_CACHED = 2**15  # covariances that are worked out together
_SEARCH_ROWS = 512  # whose likelihood `gaussian_process` maximises; a step costs their cube
_REACHES = (16.0, 8.0, 4.0, 2.0, 1.0, 0.5, 0.25, 0.125)  # of `kernel_ridge`, times a row's length
_PENALTIES = np.logspace(-12, 1, 53)
_BLOCK_ROWS = 4_096  # whose kernels `kernel_ridge` holds at a time


class Observations(NamedTuple):
    """Standardised rows, and each one's variance of noise relative to the others'.

    Two rows are 1 apart in a `categorical` column if they differ there at all.
    """

    u: Float[np.ndarray, "n inputs"]
    y: Float[np.ndarray, " n"]
    noise_shares: Float[np.ndarray, " n"]
    categorical: tuple[int, ...] = ()

    def rows(self, index: slice | Int[np.ndarray, " _"]) -> "Observations":
        return self._replace(
            u=self.u[index], y=self.y[index], noise_shares=self.noise_shares[index]
        )

    @property
    def numeric(self) -> Float[np.ndarray, "n inputs"]:
        numeric = self.u.copy()
        numeric[:, self.categorical] = 0
        return numeric

    def differ(self, column: int) -> Bool[np.ndarray, "n n"]:
        return self.u[:, column, None] != self.u[:, column]


class Prior(NamedTuple):
    """A covariance, and how the search for it went.

    Attributes:
        parameters: the logarithms of `noise`, of `linear` and of the inverse length scales, and
            then the free directions, one after the other.
        spread: of the length scales' logarithms about their mean, before the data are seen.
        loss: the negative logarithm of the likelihood and of the length scales' own prior.
    """

    kernel: str
    parameters: Float[np.ndarray, " parameters"]
    inputs: int
    has_linear: bool = True
    spread: float = 2.0
    loss: float = math.inf
    iterations: int = 0

    @classmethod
    def first(cls, kernel: str, inputs: int) -> "Prior":
        """Little noise, and length scales at which all rows are well correlated."""
        logs = np.full(inputs, -np.log(2 * inputs**0.5))
        return cls(kernel, np.append(_FIRST_NOISE_AND_LINEAR, logs), inputs)

    @property
    def noise(self) -> float:
        return math.exp(self.parameters[0])

    @property
    def linear(self) -> float:
        return self.has_linear * math.exp(self.parameters[1]) / self.inputs

    @property
    def gains(self) -> Float[np.ndarray, " inputs"]:
        return np.exp(self.parameters[2 : 2 + self.inputs])

    @property
    def projection(self) -> Float[np.ndarray, "inputs inputs+free"]:
        directions = self.parameters[2 + self.inputs :].reshape(-1, self.inputs)
        return np.hstack([np.diag(self.gains), _DIRECTION_UNIT * directions.T])

    def with_direction(self, direction: Float[np.ndarray, " inputs"]) -> "Prior":
        return self._replace(parameters=np.append(self.parameters, direction / _DIRECTION_UNIT))


class Posterior(NamedTuple):
    """Its mean is `offset` plus the covariances with the rows, times `coefficients`.

    Attributes:
        factor: Cholesky's lower factor of the rows' covariance.
        slopes: the kernel's derivative at each squared distance between the rows.
        loss: as in a `Prior`.
    """

    offset: float
    coefficients: Float[np.ndarray, " n"]
    amplitude: float
    factor: Float[np.ndarray, "n n"]
    slopes: Float[np.ndarray, "n n"]
    loss: float

    def precision(self) -> Float[np.ndarray, "n n"]:
        lower = scipy.linalg.lapack.dpotri(self.factor, lower=True)[0]
        whole = lower + lower.T
        np.fill_diagonal(whole, lower.diagonal())
        return whole

    def held_out_errors(self, blocks: list[Int[np.ndarray, " _"]]) -> Float[np.ndarray, " _"]:
        """Of each row when it alone is left out (equation 5.12), and then of each whole block."""
        precision, own = self.precision(), self.coefficients
        together = (np.linalg.solve(precision[np.ix_(rows, rows)], own[rows]) for rows in blocks)
        return np.concatenate([own / precision.diagonal(), *together])


def correlations(kernel: str, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kernel and its derivative, at squared distances, which it overwrites."""
    if kernel == "gaussian":
        values = np.exp(squares / -2, out=squares)
        return values, values / -2
    root = np.sqrt(5 * np.maximum(squares, 0, out=squares))
    decay = np.exp(-root)
    part = (1 + root) * decay
    return part + 5 / 3 * squares * decay, -5 / 6 * part


def posterior(prior: Prior, data: Observations, projection: np.ndarray | None = None) -> Posterior:
    """The process given the rows. A `projection` replaces the prior's."""
    (u, y, rows), lapack = (data.numeric, data.y, len(data.y)), scipy.linalg.lapack
    z = u @ (prior.projection if projection is None else projection)
    sizes = np.sum(z * z, axis=1)
    covariance, slopes = np.empty((2, rows, rows))
    for start in range(0, rows, count := max(_CACHED // rows, 1)):
        own = slice(start, start + count)
        squares = (-2 * z[own]) @ z.T + sizes + sizes[own, None]
        for column in data.categorical:
            squares += prior.gains[column] ** 2 * (data.u[own, column, None] != data.u[:, column])
        values, slopes[own] = correlations(prior.kernel, squares)
        np.add(values, (prior.linear * u[own]) @ u.T, out=covariance[own])
    jitter = _LEAST_NOISE * rows * covariance.diagonal().mean()
    covariance.flat[:: rows + 1] += prior.noise * data.noise_shares + jitter
    factor, failed = lapack.dpotrf(covariance.T, lower=True)
    while failed and jitter < 1:  # as with repeated rows and short length scales
        covariance.flat[:: rows + 1] += (jitter := 10 * jitter)
        factor, failed = lapack.dpotrf(covariance.T, lower=True)
    of_labels, of_ones = lapack.dpotrs(factor, np.column_stack([y, np.ones(rows)]), lower=True)[0].T
    offset = of_labels.sum() / of_ones.sum()
    coefficients = of_labels - offset * of_ones
    amplitude = max(coefficients @ (y - offset) / rows, 1e-30)
    loss = np.log(factor.diagonal()).sum() + rows / 2 * np.log(amplitude)
    loss += prior.inputs / 2 * np.log(prior.gains).var() / prior.spread**2
    return Posterior(offset, coefficients, amplitude, factor, slopes, loss)


class Derivatives(NamedTuple):
    """Of a prior's loss. `curvature @ projection` is the derivative to the projection.

    Attributes:
        information: the mean of the observed and the expected one, which stands for the Hessian
            and costs little (Gilmour, Thompson and Cullis, *Average Information REML*).
    """

    gradient: Float[np.ndarray, " parameters"]
    curvature: Float[np.ndarray, "inputs inputs"]
    information: Float[np.ndarray, "parameters parameters"]


def derivatives(prior: Prior, data: Observations, found: Posterior) -> Derivatives:
    """Equation 5.9, with a normal prior on the length scales' logarithms. It spoils `found`."""
    u, gains, scales = data.numeric, prior.gains, slice(2, 2 + prior.inputs)
    own, precision = found.coefficients / found.amplitude**0.5, found.precision()
    moves = _moves(prior, data, found.slopes, own)
    whitened = scipy.linalg.solve_triangular(found.factor, moves, lower=True, check_finite=False)
    to_amplitude = own @ moves
    information = (whitened.T @ whitened - np.outer(to_amplitude, to_amplitude) / len(u)) / 2
    information[scales, scales] += (np.eye(len(gains)) - 1 / len(gains)) / prior.spread**2
    # These two are twice the loss's derivatives to the covariances and to the squared distances.
    to_covariances = scipy.linalg.blas.dger(-1, own, own, a=precision.T, overwrite_a=True).T
    to_squares = np.multiply(found.slopes, to_covariances, out=found.slopes)
    curvature = 2 * u.T @ (to_squares.sum(axis=1)[:, None] * u - to_squares @ u)
    to_projection = curvature @ prior.projection
    apart = (np.log(gains) - np.log(gains).mean()) / prior.spread
    to_scales = to_projection.diagonal() * gains + apart / prior.spread
    for column in data.categorical:
        to_scales[column] += gains[column] ** 2 * np.vdot(to_squares, data.differ(column))
    to_noise = prior.noise * (to_covariances.diagonal() @ data.noise_shares) / 2
    to_linear = prior.linear * np.sum(u * (to_covariances @ u)) / 2
    to_directions = _DIRECTION_UNIT * to_projection[:, prior.inputs :].T.ravel()
    gradient = np.hstack([to_noise, to_linear, to_scales, to_directions])
    return Derivatives(gradient, curvature, information)


def _moves(
    prior: Prior, data: Observations, slopes: np.ndarray, vector: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "n parameters"]:
    """The covariance's derivative to each parameter, times the vector."""
    u, free = data.numeric, prior.projection[:, prior.inputs :].T
    # A parameter moves a squared distance by twice the product of the differences in `a` and `b`.
    a = np.tile(u, 1 + len(free))
    b = np.hstack([u * prior.gains**2, np.repeat(_DIRECTION_UNIT * u @ free.T, u.shape[1], 1)])
    sums = slopes @ (vector[:, None] * np.column_stack([a, b, a * b, np.ones(len(u))]))
    of_a, of_b, of_both = np.split(sums[:, :-1], 3, axis=1)
    moves = 2 * (a * b * sums[:, -1:] - a * of_b - b * of_a + of_both)
    for column in data.categorical:
        moves[:, column] = 2 * prior.gains[column] ** 2 * (slopes * data.differ(column)) @ vector
    noise, linear = prior.noise * data.noise_shares * vector, prior.linear * u @ (vector @ u)
    return np.column_stack([noise, linear, moves])


def improved(prior: Prior, data: Observations, iterations: int, least_noise: float = 0.0) -> Prior:
    """The prior after so many of Newton's steps, in a trust region, toward the best likelihood."""
    # The bounds only keep the covariance within what float64 resolves.
    noise, linear = (math.log(least_noise) if least_noise else -32, 8), (-25, 8)
    free = len(prior.parameters) - 2 - prior.inputs
    low, high = np.array([noise, linear, *[(-12, 3)] * prior.inputs, *[(-200, 200)] * free]).T
    prior = prior._replace(parameters=prior.parameters.clip(low, high))
    found, radius, now = posterior(prior, data), _FIRST_RADIUS, None
    for _ in range(iterations):
        slope, _, bend = now = now or derivatives(prior, data, found)
        x = prior.parameters
        loose = np.where(slope > 0, x > low, x < high)
        sizes, axes = np.linalg.eigh(bend * np.outer(loose, loose))
        # Each row is the step at one damping, and the longest that fits the region is taken.
        steps = -((slope * loose) @ axes) / (sizes.clip(0) + _DAMPINGS[:, None])
        longest = steps[np.sum(np.linalg.norm(steps[:-1], axis=1) > radius)]
        move = (x + axes @ longest).clip(low, high) - x
        if not (hoped := -move @ (slope + bend @ move / 2)) > _LEAST_GAIN:
            break
        prior = prior._replace(iterations=prior.iterations + 1)
        new = posterior(tried := prior._replace(parameters=x + move), data)
        share, length = (found.loss - new.loss) / hoped, float(np.linalg.norm(move))
        radius = min(length * (2 if share > 0.7 else 1 if share > 0.3 else 0.4), _MOST_RADIUS)
        if share > 0:
            prior, found, now = tried, new, None
    return prior._replace(loss=found.loss)


def gaussian_process(*, categorical: Sequence[int] = (), iterations: int = 100) -> Fit:
    """The posterior mean under a Matérn 5/2 kernel, with noise.

    The noise, each numeric input's range and each category's penalty maximise the likelihood of at
    most 512 random rows. So it learns its distance, as `kernel_network` does, but is not held
    within the range of its labels. Like `kriging`, it takes no notice of weights. The fit runs on
    the host, under `jit` too. For a smooth function of many inputs, `emulator` is more accurate.

    >>> import jax, jax.numpy as jnp, rmjax
    >>> x = jnp.linspace(0, 3, 20)
    >>> proxy = rmjax.proxies.gaussian_process()(jax.random.key(0), rmjax.Sample(x, jnp.sin(x)))
    >>> round(float(proxy(1.0)), 2)
    0.84
    """
    columns = checked_columns(categorical)
    iterations = require_count(iterations, "iterations")

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        require_few_rows("proxies.gaussian_process", len(sample.y))
        flags = categories(sample, columns)
        return _fit_process(standard_key(key), sample.x, sample.y, flags, as_count(iterations))

    return make_fit(run, Abilities("proxies.gaussian_process", most_rows=MAX_ROWS))


@partial(step, work="brief")
def _fit_process(
    key: PRNGKeyArray, x: Array, y: Array, flags: ArrayLike, limit: Array
) -> KernelSum:
    like, arguments = (
        (y, y[0], x[0], x[0], y[0], y[0]),
        (jax.random.key_data(key), x, y, flags, limit),
    )
    found = jax.pure_callback(_process_on_host, like, *arguments, vmap_method="sequential")
    coefficients, offset, gains, penalties, loss, steps = found
    report = FitReport(steps < limit, steps.astype(limit.dtype), loss, len(y), len(y))
    distance, reach = MixedDistance(gains, penalties), jnp.ones_like(offset)
    return KernelSum(x, coefficients, offset, reach, distance, "matern", report=report)


def _process_on_host(*arguments: Array) -> tuple[np.ndarray, ...]:
    seed, x, y, is_category, limit = map(np.asarray, arguments)
    table = np.column_stack([x, y]).astype(float)
    centre, spread = table.mean(axis=0), table.std(axis=0) * (np.ptp(table, axis=0) > 0)
    inverse = 1 / np.where(spread > 0, spread, np.inf)
    table, columns = (table - centre) * inverse, tuple(np.flatnonzero(is_category).tolist())
    data = Observations(table[:, :-1], table[:, -1], np.ones(len(y)), columns)
    chosen = np.random.default_rng(seed).permutation(len(y))[:_SEARCH_ROWS]
    # With less noise than this, the proxy's terms would cancel to more digits than it keeps.
    least_noise = 2 * len(y) ** 0.5 * float(np.finfo(x.dtype).eps)
    prior = Prior.first("matern", x.shape[1])._replace(has_linear=False)
    with one_blas_thread():
        prior = improved(prior, data.rows(chosen), int(limit), least_noise)
    found = posterior(prior, data)
    mean = spread[-1] * found.coefficients, centre[-1] + spread[-1] * found.offset
    distance = ~is_category * prior.gains * inverse[:-1], is_category * prior.gains**2
    loss = np.mean((prior.noise * found.coefficients) ** 2)
    return tuple(np.asarray(part, x.dtype) for part in (*mean, *distance, loss, prior.iterations))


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
        centres = require_count(centres, "centres")

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        require_values("proxies.kernel_ridge", key, sample)
        units, rows, _ = standardise(sample)
        x, y, p = (np.asarray(part, float) for part in (rows.x, rows.y, rows.p))
        p = p / p.sum()  # float32's rounding of the sum would swamp the smallest eigenvalues
        count = min(centres or min(64 * x.shape[1], 384), int(np.count_nonzero(p)))
        chosen = host_generator(key).choice(np.flatnonzero(p), count, replace=False)
        rounding, length = float(np.finfo(rows.x.dtype).eps), math.sqrt(np.sum(p @ x**2)) or 1.0
        fits: list[_RidgeFit] = []
        for reach in _REACHES:
            fits.append(_best_ridge(x, y, p, x[chosen], reach * length, rounding))
            if len(fits) > 2 and fits[-1].error > fits[-2].error > fits[-3].error:
                break
        best, scale = min(fits, key=lambda fit: fit.error), float(units.scale)
        offset = float(units.offset) + scale * best.constant
        put = partial(on_device, dtype=rows.x.dtype)
        mean = put(np.asarray(sample.x)[chosen]), put(scale * best.coefficients), put(offset)
        distance = MixedDistance(units.gain, put(np.zeros(x.shape[1])))
        report = FitReport(put(True), put(0), put(best.loss), count, len(y))
        return KernelSum(*mean, put(best.reach), distance, "matern", report=report)

    return make_fit(run, Abilities("proxies.kernel_ridge"))


class _RidgeFit(NamedTuple):
    """`error` is that of generalised cross-validation, and `loss` that on the rows themselves."""

    error: float
    loss: float
    constant: float
    coefficients: Float[np.ndarray, " centres"]
    reach: float


def _best_ridge(
    x: np.ndarray, y: np.ndarray, p: np.ndarray, centres: np.ndarray, reach: float, rounding: float
) -> _RidgeFit:
    def kernels(x: np.ndarray) -> Float[np.ndarray, "n centres"]:
        apart = scipy.spatial.distance.cdist(x, centres) * (math.sqrt(5) / reach)
        return (1 + apart * (1 + apart / 3)) * np.exp(-apart)

    sizes, directions = np.linalg.eigh(kernels(centres))
    kept = sizes > max(30 * rounding, 1e-10)
    basis = directions[:, kept] / np.sqrt(sizes[kept])
    gram, means, targets = 0.0, 0.0, 0.0
    for start in range(0, len(y), _BLOCK_ROWS):
        block = slice(start, start + _BLOCK_ROWS)
        roots = np.sqrt(p[block])
        features = kernels(x[block]) @ basis * roots[:, None]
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
    constant = p @ y - means @ weights[best]
    return _RidgeFit(errors[best], losses[best], constant, coefficients[best], reach)
