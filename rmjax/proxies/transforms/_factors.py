"""Principal components of inputs, and of derivatives: a portfolio's risk factors."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..._internal._arrays import Record, matmul
from ..._internal._checks import is_traced, require, require_count
from ...core._sample import Sample, probabilities
from ...optimize._least_squares import compress
from .._standard import mean_of, moments, reciprocal


class Factors(Record):
    """Orthonormal directions in the space of inputs, the largest eigenvalue first.

    Attributes:
        directions: one per column, signed so that its first large entry is positive.
        eigenvalues: the mean square along each direction.
        shares: each eigenvalue over the sum of all, those left out too.
        relevance: for risk factors, the mean squared derivative along each, in standard
            deviations of the label per standard deviation of the factor. For principal
            components, the same as `shares`.
    """

    directions: Float[Array, "inputs factors"]
    eigenvalues: Float[Array, " factors"]
    shares: Float[Array, " factors"]
    relevance: Float[Array, " factors"]

    def __str__(self) -> str:
        lines = ["factor    share  relevance  largest loadings (input: weight)"]
        for k, direction in enumerate(np.asarray(self.directions).T):
            top = np.argsort(-np.abs(direction), kind="stable")[:4]
            loadings = ", ".join(f"{i}: {direction[i]:.2f}" for i in top)
            lines.append(f"{k + 1:6} {self.shares[k]:8.2%} {self.relevance[k]:10.3g}  {loadings}")
        return "\n".join(lines)


def risk_factors(
    sample: Sample,
    *,
    components: int | None = None,
    threshold: float = 1e-4,
    central: bool = False,
) -> Factors:
    """Differential PCA: the eigenvectors of `E[dydx' dydx]`, along which the label changes most.

    Appendix 2 of Huge and Savine, *Differential Machine Learning*. The directions depend on the
    inputs' units, so inputs of unlike units should be whitened first, as `proxies.pca` does.

    Args:
        components: how many to keep. By default, all whose relevance exceeds `threshold`, and at
            least one; that needs known values, so give a number under `jit`.
        central: take the mean derivative out first, which leaves the nonlinear factors only.

    >>> import jax, jax.numpy as jnp, rmjax
    >>> x = jax.random.normal(jax.random.key(0), (50, 3))
    >>> sample = rmjax.Sample(x, x[:, 0] + x[:, 1], jnp.tile(jnp.array([1, 1, 0]), (50, 1)))
    >>> rmjax.risk_factors(sample).directions.shape
    (3, 1)
    """
    if sample.dydx is None:
        raise ValueError("Risk factors come from derivatives: give Sample(x, y, dydx).")
    return _select(_of_derivatives(sample, central), components, threshold)


def principal_components(
    sample: Sample, *, components: int | None = None, threshold: float = 1e-10
) -> Factors:
    """The eigenvectors of the inputs' covariance. They know nothing of the labels.

    Args:
        components: how many to keep; by default all whose share of the variance exceeds
            `threshold`, which drops only constant and redundant inputs.
    """
    return _select(_of_inputs(sample), components, threshold)


@eqx.filter_jit
def _of_inputs(sample: Sample) -> Factors:
    p = probabilities(sample)
    centre, spread = moments(sample.x, p)
    centred = jnp.where(spread[None] > 0, sample.x - centre[None], 0)
    return _decompose(centred * jnp.sqrt(p)[:, None])


@eqx.filter_jit
def _of_derivatives(sample: Sample, central: bool) -> Factors:
    assert sample.dydx is not None
    p, (count, inputs) = probabilities(sample), sample.x.shape
    scales = jnp.atleast_1d(moments(sample.y, p)[1])
    scales = jnp.where(scales > 0, scales, 1)
    slopes = sample.dydx.reshape(count, -1, inputs) / scales[None, :, None]
    if central:
        slopes -= moments(slopes, p)[0][None]
    found = _decompose((slopes * jnp.sqrt(p)[:, None, None]).reshape(-1, inputs))
    along = matmul(sample.x - moments(sample.x, p)[0][None], found.directions)
    relevance = found.eigenvalues * mean_of(along**2, p)
    return Factors(
        found.directions, found.eigenvalues * jnp.mean(scales**2), found.shares, relevance
    )


def _decompose(rows: Float[Array, "n inputs"]) -> Factors:
    """By singular values, which resolve twice as many digits as the eigenvalues of the square."""
    inputs = rows.shape[1]
    _, values, vt = jnp.linalg.svd(compress(lambda block: block, rows))
    values = jnp.pad(values, (0, inputs - len(values)))
    values = jnp.where(values > 16 * jnp.finfo(rows.dtype).eps * values[0], values, 0) ** 2
    large = jnp.abs(vt) >= 0.9 * jnp.max(jnp.abs(vt), axis=1, keepdims=True)
    signs = jnp.sign(vt[jnp.arange(inputs), jnp.argmax(large, axis=1)])
    shares = values * reciprocal(jnp.sum(values))
    return Factors(vt.T * signs[None], values, shares, shares)


def _select(found: Factors, components: int | None, threshold: float) -> Factors:
    require(threshold >= 0, f"threshold must not be negative; got {threshold}.")
    if components is not None:
        kept = np.arange(min(require_count(components, "components"), len(found.shares)))
    elif is_traced(found):
        raise ValueError("Under jit or vmap the number of factors must be fixed: give components.")
    else:
        relevant = np.flatnonzero(np.asarray(found.relevance) > threshold)
        kept = relevant if relevant.size else np.arange(1)
    return _keep(found, kept)


@jax.jit
def _keep(found: Factors, kept: Int[ArrayLike, " factors"]) -> Factors:
    return jax.tree.map(lambda x: x[..., kept], found)
