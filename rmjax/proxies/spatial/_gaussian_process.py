"""Kriging with a smooth kernel, and with each input's range learned from the data."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._internal._arrays import matmul, safe_sqrt
from ..._internal._checks import require_count
from ...core._proxy import Abilities, Fit, Proxy
from ...core._sample import Sample, probabilities
from ...optimize._lbfgs import minimise
from .._fit import make_fit
from .._standard import moments, reciprocal
from ._kernels import (
    KERNELS,
    KernelSum,
    MixedDistance,
    categories,
    checked_columns,
    exact_report,
    range_gains,
    require_few_rows,
)

_SEARCH_ROWS = 512
_PRIOR = 0.05  # a weak pull of the logarithms toward their start, so that none runs off


def gaussian_process(*, categorical: Sequence[int] = (), iterations: int = 100) -> Fit:
    """The posterior mean under a Matérn 5/2 kernel, with noise.

    The noise, each numeric input's range and each category's penalty maximise the likelihood of at
    most 512 random rows. So it learns its distance, as `kernel_network` does, but is not held
    within the range of its labels. Rasmussen and Williams, *Gaussian Processes for Machine
    Learning*, chapter 5. Weights move only the prior mean. For a smooth function of many inputs,
    `emulator` is more accurate.

    >>> import jax, jax.numpy as jnp, rmjax
    >>> x = jnp.linspace(0, 3, 20)
    >>> proxy = rmjax.proxies.gaussian_process()(jax.random.key(0), rmjax.Sample(x, jnp.sin(x)))
    >>> round(float(proxy(1.0)), 2)
    0.84
    """
    columns = checked_columns(categorical)
    require_count(iterations, "iterations")

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        require_few_rows("proxies.gaussian_process", len(sample.y))
        flags = categories(sample, columns)
        start = jnp.asarray(np.zeros(len(flags) + 1), sample.x.dtype)
        found = minimise(
            _objective, start, _rows(key, sample, flags), iterations=iterations, tolerance=1e-4
        )
        return _posterior(sample, flags, found)

    return make_fit(
        run, Abilities("proxies.gaussian_process", closed_form=False, derivatives="never")
    )


def _gaps(x: Float[Array, "n inputs"], gains: Array, flags: Array) -> Float[Array, "inputs n n"]:
    """Squared scaled differences, and 1 where categories differ."""
    steps = x.T[:, :, None] - x.T[:, None, :]
    return jnp.where(flags[:, None, None], steps != 0, (steps * gains[:, None, None]) ** 2)


def _factor(logs: Float[Array, " inputs+1"], gaps: Float[Array, "inputs n n"]) -> Array:
    """Cholesky's factor. The least noise keeps it positive at the working precision."""
    rows = gaps.shape[1]
    apart = safe_sqrt(jnp.sum(jnp.exp(logs[:-1])[:, None, None] * gaps, axis=0))
    noise = 1e-3 * jnp.exp(2 * logs[-1]) + 2 * rows**0.5 * jnp.finfo(gaps.dtype).eps
    return jnp.linalg.cholesky(KERNELS["matern"](apart) + noise * jnp.eye(rows, dtype=gaps.dtype))


@jax.jit
def _rows(key: PRNGKeyArray, sample: Sample, flags: Bool[Array, " inputs"]) -> tuple[Array, Array]:
    centre, scale = moments(sample.y, probabilities(sample))
    chosen = jax.random.permutation(key, len(sample.y))[:_SEARCH_ROWS]
    gaps = _gaps(sample.x[chosen], range_gains(sample.x, flags), flags)
    return gaps, (sample.y[chosen] - centre) * reciprocal(scale)


def _objective(logs: Array, data: tuple[Array, Array]) -> tuple[Array, Array]:
    """The negative log likelihood per row, with the amplitude solved for, moved above zero."""
    gaps, y = data

    def loss(logs: Array) -> Array:
        factor = _factor(logs, gaps)
        amplitude = jnp.mean(y * cho_solve((factor, True), y)) + jnp.finfo(y.dtype).eps
        spread = jnp.mean(jnp.log(jnp.diag(factor))) + jnp.log(amplitude) / 2
        return jnp.exp((spread + _PRIOR * jnp.sum(logs**2) / len(y)) / 4)

    value, gradient = jax.value_and_grad(loss)(logs)
    return jnp.where(jnp.isnan(value), jnp.inf, value), gradient


@jax.jit
def _posterior(
    sample: Sample, flags: Bool[Array, " inputs"], found: tuple[Array, ...]
) -> KernelSum:
    logs, _, iterations, converged, _ = found
    gains, weights = range_gains(sample.x, flags), jnp.exp(logs[:-1])
    centre, scale = moments(sample.y, probabilities(sample))
    factor = _factor(logs, _gaps(sample.x, gains, flags))
    coefficients = cho_solve((factor, True), sample.y - centre)
    distance = MixedDistance(gains * jnp.sqrt(weights), jnp.where(flags, weights, 0))
    fields = sample.x, coefficients, centre, jnp.ones_like(centre), distance, "matern"
    fitted = centre + matmul(jax.vmap(KernelSum(*fields)._correlations)(sample.x), coefficients)
    loss = jnp.mean(((fitted - sample.y) * reciprocal(scale)) ** 2)
    report = exact_report(sample, loss, iterations=iterations, converged=converged)
    return KernelSum(*fields, report=report)
