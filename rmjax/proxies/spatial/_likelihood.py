"""The likelihood of a Gaussian process, and the search for its maximum, in NumPy's float64.

The covariance of the labels at the standardised inputs `u` and `v` is an amplitude times

    kernel(|(u - v) @ projection|^2) + linear * mean(u * v) + noise * noise_share * [same row].

The projection has a column for each input, whose one entry is the inverse of that input's length
scale, and may have further columns, which are free directions. The amplitude and the constant mean
have closed forms, which leaves the rest to L-BFGS.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

KERNELS = ("gaussian", "matern")
_LEAST_NOISE = 1e-14  # times the rows: below that, rounding makes the covariance indefinite
_SPREAD = 2.0  # of the logarithms of the length scales about their mean, before the data are seen
_STEP = 0.1  # a change in a direction's entry that matters about as much as 1 in a logarithm


class Data(NamedTuple):
    """Standardised rows, and each one's variance of noise relative to the others'."""

    u: Float[np.ndarray, "n inputs"]
    y: Float[np.ndarray, " n"]
    noise_shares: Float[np.ndarray, " n"]

    def head(self, rows: int) -> "Data":
        return Data(*(part[:rows] for part in self))


class Prior(NamedTuple):
    """A covariance.

    Attributes:
        parameters: the logarithms of `noise`, of `linear` and of the inverse length scales, and
            then the free directions, one after the other.
        loss: the negative logarithm of the likelihood and of the length scales' own prior.
        plain: it has no linear term, and its length scales have no prior.
    """

    kernel: str
    parameters: Float[np.ndarray, " parameters"]
    inputs: int
    loss: float = np.inf
    iterations: int = 0
    plain: bool = False

    @property
    def linear(self) -> float:
        return 0.0 if self.plain else float(np.exp(self.parameters[1])) / self.inputs

    @property
    def projection(self) -> Float[np.ndarray, "inputs inputs+free"]:
        logs, *directions = self.parameters[2:].reshape(-1, self.inputs)
        return np.column_stack([np.diag(np.exp(logs)), *(_STEP * free for free in directions)])


class Posterior(NamedTuple):
    """Its mean is `offset` plus the covariances with the rows, times `coefficients`.

    Attributes:
        misses: each row's error when that row is left out.
        pulls: twice the loss's derivative to each entry of the covariance.
        distance_pulls: the same for each squared distance.
    """

    offset: float
    coefficients: Float[np.ndarray, " n"]
    misses: Float[np.ndarray, " n"]
    loss: float
    pulls: Float[np.ndarray, "n n"]
    distance_pulls: Float[np.ndarray, "n n"]
    amplitude: float

    def misses_without(self, rows: Int[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
        """These rows' errors when they are all left out."""
        own = self.coefficients[rows]
        precision = self.pulls[np.ix_(rows, rows)] + np.outer(own, own / self.amplitude)
        return np.linalg.solve(precision, own)


def first_guess(kernel: str, inputs: int) -> Prior:
    """Little noise, and length scales at which all rows are well correlated."""
    logs = np.full(inputs, -np.log(2 * inputs**0.5))
    return Prior(kernel, np.concatenate([[-6.0, -2.0], logs]), inputs)


def posterior(prior: Prior, data: Data, projection: np.ndarray | None = None) -> Posterior:
    """Rasmussen and Williams, equations 5.8, 5.9 and 5.12. `projection` replaces the prior's."""
    u, y, shares = data
    lapack = scipy.linalg.lapack
    rows, z = len(y), u @ (prior.projection if projection is None else projection)
    sizes = np.sum(z * z, axis=1)
    covariance, slopes = correlations(prior.kernel, (-2 * z) @ z.T + sizes + sizes[:, None])
    covariance += (prior.linear * u) @ u.T
    least = _LEAST_NOISE * rows * covariance.diagonal().mean()
    covariance.flat[:: rows + 1] += np.exp(prior.parameters[0]) * shares + least
    factor, failed = lapack.dpotrf(covariance.T, lower=True)
    while failed and least < 1:  # as with repeated rows and short length scales
        covariance.flat[:: rows + 1] += (least := 10 * least)
        factor, failed = lapack.dpotrf(covariance.T, lower=True)
    of_labels, of_ones = lapack.dpotrs(factor, np.column_stack([y, np.ones(rows)]), lower=True)[0].T
    offset = of_labels.sum() / of_ones.sum()
    coefficients = of_labels - offset * of_ones
    amplitude = max(coefficients @ (y - offset) / rows, 1e-30)
    loss = np.log(factor.diagonal()).sum() + rows / 2 * np.log(amplitude)
    lower = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    pulls = np.add(lower, lower.T, out=covariance)
    pulls.flat[:: rows + 1] /= 2
    misses = coefficients / pulls.diagonal()
    pulls -= np.outer(coefficients, coefficients / amplitude)
    slopes *= pulls
    return Posterior(offset, coefficients, misses, loss, pulls, slopes, amplitude)


def correlations(kernel: str, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kernel and its derivative, at squared distances, which it overwrites."""
    if kernel == "gaussian":
        values = np.exp(squares / -2, out=squares)
        return values, values / -2
    root = np.sqrt(5 * np.maximum(squares, 0, out=squares))
    decay = np.exp(-root)
    part = (1 + root) * decay
    return part + 5 / 3 * squares * decay, -5 / 6 * part


def second_derivatives(kernel: str, squares: np.ndarray) -> np.ndarray:
    if kernel == "gaussian":
        return np.exp(squares / -2) / 4
    return 25 / 12 * np.exp(-np.sqrt(5 * squares))


def loss_and_gradient(prior: Prior, data: Data) -> tuple[float, Float[np.ndarray, " parameters"]]:
    found, u, inputs = posterior(prior, data), data.u, prior.inputs
    to_projection = _curvature(found, u) @ prior.projection
    logs = prior.parameters[2 : 2 + inputs]
    apart = (logs - logs.mean()) / _SPREAD * (not prior.plain)
    gradient = (
        [np.exp(prior.parameters[0]) * (found.pulls.diagonal() @ data.noise_shares) / 2],
        [prior.linear * np.sum(u * (found.pulls @ u)) / 2],
        to_projection.diagonal() * np.exp(logs) + apart / _SPREAD,
        _STEP * to_projection[:, inputs:].T.ravel(),
    )
    return found.loss + apart @ apart / 2, np.concatenate(gradient)


def _curvature(found: Posterior, u: np.ndarray) -> Float[np.ndarray, "inputs inputs"]:
    """The matrix whose product with the projection is the loss's derivative to the projection."""
    pulls = found.distance_pulls
    return 2 * u.T @ (pulls.sum(axis=1)[:, None] * u - pulls @ u)


def improved(prior: Prior, data: Data, iterations: int) -> Prior:
    rows, free = len(data.y), len(prior.parameters) - 2 - prior.inputs

    def per_row(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = loss_and_gradient(prior._replace(parameters=parameters), data)
        return loss / rows, gradient / rows

    found = scipy.optimize.minimize(
        per_row,
        prior.parameters,
        jac=True,
        method="L-BFGS-B",
        bounds=[(-32, 8), (-25, 8), *[(-12, 3)] * prior.inputs, *[(-200, 200)] * free],
        options={"maxiter": iterations, "maxfun": 2 * iterations, "ftol": 1e-6, "maxcor": 30},
    )
    steps = prior.iterations + found.nit
    return prior._replace(parameters=found.x, loss=found.fun * rows, iterations=steps)


def with_direction(prior: Prior, data: Data) -> Prior:
    """A further free direction: that in which the loss falls fastest, among inputs that matter."""
    gains = np.exp(prior.parameters[2 : 2 + prior.inputs])
    sizes = np.sqrt(gains * gains.max())
    curvature = _curvature(posterior(prior, data), data.u) * np.outer(sizes, sizes)
    direction = sizes * np.linalg.eigh(curvature)[1][:, 0] / 2
    return prior._replace(parameters=np.append(prior.parameters, direction / _STEP))


def along_slope(prior: Prior, data: Data) -> Prior:
    """A first direction that takes over from the length scales: that of the best plane."""
    slope = np.linalg.lstsq(data.u, data.y)[0]
    direction = slope / max(2 * float(np.linalg.norm(slope)), 1e-30)
    logs = np.concatenate([[-6.0, -2.0], np.maximum(prior.parameters[2:] - 2, -12)])
    return prior._replace(parameters=np.append(logs, direction / _STEP))
