"""Principal components and risk factors, and fits in those few directions."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._internal._arrays import FULL_PRECISION, Record, matmul, replace, take_rows
from ..._internal._checks import is_traced, optional_count, require, require_count
from ..._internal._steps import step
from ...core._proxy import Fit, Proxy, require_fit, saved_as
from ...core._sample import Origin, Sample, probabilities
from ...optimize._least_squares import compress
from .._fit import fitted, refuse_own_inputs, refuse_state, wrap
from .._standard import mean_of, moments, reciprocal

_ROUNDING = 16  # a singular value below so many epsilons of the largest is taken as 0
_LARGE_ENTRY = 0.9  # of a direction's largest; the first such is positive, whatever the rounding
_NEW_DIRECTION = 1e-4  # the least sine of the angle between the mean derivative and the factors
_LOADINGS_SHOWN = 4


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
            top = np.argsort(-np.abs(direction), kind="stable")[:_LOADINGS_SHOWN]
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
    return _leading(_of_derivatives(sample, central), components, threshold)


def principal_components(
    sample: Sample, *, components: int | None = None, threshold: float = 1e-10
) -> Factors:
    """The eigenvectors of the inputs' covariance. They know nothing of the labels.

    Args:
        components: how many to keep; by default all whose share of the variance exceeds
            `threshold`, which drops only constant and redundant inputs.
    """
    return _leading(of_inputs(sample), components, threshold)


@step
def of_inputs(sample: Sample, standardised: bool = False) -> Factors:
    """All the principal components of the inputs' covariances, or of their correlations."""
    p = probabilities(sample)
    centre, spread = moments(sample.x, p)
    gain = reciprocal(spread) if standardised else spread > 0
    return _decompose((sample.x - centre[None]) * gain[None] * jnp.sqrt(p)[:, None])


@step
def _of_derivatives(sample: Sample, central: bool) -> Factors:
    assert sample.dydx is not None
    p, (count, inputs) = probabilities(sample), sample.x.shape
    scales = jnp.atleast_1d(moments(sample.y, p).spread)
    scales = jnp.where(scales > 0, scales, 1)
    slopes = sample.dydx.reshape(count, -1, inputs) / scales[None, :, None]
    if central:
        slopes -= moments(slopes, p).centre[None]
    found = _decompose((slopes * jnp.sqrt(p)[:, None, None]).reshape(-1, inputs))
    along = matmul(sample.x - moments(sample.x, p).centre[None], found.directions)
    relevance = found.eigenvalues * mean_of(along**2, p)
    return Factors(
        found.directions, found.eigenvalues * jnp.mean(scales**2), found.shares, relevance
    )


def _decompose(rows: Float[Array, "n inputs"]) -> Factors:
    """The eigenvectors of `rows' rows`, from singular values, which keep twice as many digits."""
    inputs = rows.shape[1]
    _, values, vt = jnp.linalg.svd(compress(lambda block: block, rows))
    values = jnp.pad(values, (0, inputs - len(values)))
    values = jnp.where(values > _ROUNDING * jnp.finfo(rows.dtype).eps * values[0], values, 0) ** 2
    large = jnp.abs(vt) >= _LARGE_ENTRY * jnp.max(jnp.abs(vt), axis=1, keepdims=True)
    signs = jnp.sign(vt[jnp.arange(inputs), jnp.argmax(large, axis=1)])
    shares = values * reciprocal(jnp.sum(values))
    return Factors(vt.T * signs[None], values, shares, shares)


def _leading(found: Factors, components: int | None, threshold: float) -> Factors:
    require(threshold >= 0, f"threshold must not be negative; got {threshold}.")
    if components is not None:
        kept = np.arange(min(require_count(components, "components"), len(found.shares)))
    elif is_traced(found):
        raise ValueError("Under jit or vmap the number of factors must be fixed: give components.")
    else:
        relevant = np.flatnonzero(np.asarray(found.relevance) > threshold)
        kept = relevant if relevant.size else np.arange(1)
    return take_rows(found, np.s_[..., kept])


@saved_as("projected")
class Projected(Proxy):
    """`inner((x - centre) @ directions)`. It has a closed form whenever `inner` has."""

    centre: Float[Array, " inputs"]
    directions: Float[Array, "inputs rank"]
    inner: Proxy

    @property
    def inputs(self) -> int:
        return len(self.centre)

    def evaluate(self, x: Float[Array, " inputs"]) -> Float[Array, "*outputs"]:
        return self.inner(matmul(x - self.centre, self.directions))

    def expect(
        self, mean: Float[Array, " inputs"], loadings: Float[Array, "inputs noise"]
    ) -> Float[Array, "*outputs"]:
        reduced = matmul(mean - self.centre, self.directions)
        return self.inner.expect(reduced, matmul(self.directions.T, loadings))


def pca(fit: Fit, *, components: int | None = None, threshold: float = 1e-10) -> Fit:
    """Fit on the whitened principal components of the standardised inputs.

    By default this only drops constant and redundant inputs. Keeping fewer is unsafe, since what
    varies little may matter much. `pca(differential_pca(fit))` is the complete preparation of
    Appendix 2 of Huge and Savine, *Differential Machine Learning*. The arguments are those of
    `rmjax.principal_components`.
    """
    components = _checked_components(fit, components)

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        found = _leading(of_inputs(sample, standardised=True), components, threshold)
        return _fit_reduced(fit, key, *_reduced(sample, found.directions, found.eigenvalues))

    return wrap("proxies.pca", fit, run)


def differential_pca(
    fit: Fit, *, components: int | None = None, threshold: float = 1e-4, central: bool = False
) -> Fit:
    """Fit on the leading risk factors of `rmjax.risk_factors`, whose arguments these are.

    The inputs are rotated and not whitened, so independent normals stay so. With `central`, the
    mean derivative is kept as one more direction, so that linear risk is not lost.

    >>> import jax, rmjax
    >>> from rmjax import proxies
    >>> sample = rmjax.simulate(jax.random.key(0), rmjax.problems.basket(), 500, derivatives=True)
    >>> fit = proxies.differential_pca(proxies.differential(proxies.polynomial(degree=5)))
    >>> fit(jax.random.key(1), sample).directions.shape
    (7, 1)
    """
    components = _checked_components(fit, components)

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        found = risk_factors(sample, components=components, threshold=threshold, central=central)
        directions = _with_mean_slope(sample, found.directions) if central else found.directions
        return _fit_reduced(fit, key, *_reduced(sample, directions))

    return wrap("proxies.differential_pca", fit, run, derivatives="always")


def _checked_components(fit: Fit, components: int | None) -> int | None:
    require_fit(fit)
    refuse_state("a PCA", fit)
    refuse_own_inputs("any PCA", fit)
    return optional_count(components, "components")


@step
def _with_mean_slope(
    sample: Sample, directions: Float[Array, "inputs rank"]
) -> Float[Array, "inputs wider"]:
    assert sample.dydx is not None
    means = mean_of(sample.dydx, probabilities(sample)).reshape(-1, len(directions)).T
    q, r = jnp.linalg.qr(jnp.hstack([directions, means * reciprocal(jnp.linalg.norm(means))]))
    # A mean that already lies among the directions leaves a zero column: a constant input.
    return q * jnp.where(jnp.abs(jnp.diag(r)) > _NEW_DIRECTION, jnp.sign(jnp.diag(r)), 0)[None]


def _fit_reduced(
    fit: Fit, key: PRNGKeyArray, reduced: Sample, centre: Array, inward: Array
) -> Projected:
    inner = fitted(fit, key, reduced)
    return Projected(centre, inward, inner, report=inner.report)


@step
def _reduced(
    sample: Sample,
    directions: Float[Array, "inputs rank"],
    variances: Float[Array, " rank"] | None = None,
) -> tuple[Sample, Float[Array, " inputs"], Float[Array, "inputs rank"]]:
    """The sample in `u = (x - centre) @ inward`, and those two arrays.

    With `variances`, the directions are those of the standardised inputs, and are whitened.
    """
    centre, spread = moments(sample.x, probabilities(sample))
    inward = outward = directions  # a unit of `u[k]` moves `x` by `outward[:, k]`
    if variances is not None:
        scales = spread[:, None] * jnp.sqrt(variances)[None]
        inward, outward = directions * reciprocal(scales), directions * scales
    x = matmul(sample.x - centre[None], inward)
    dydx = None if sample.dydx is None else jnp.dot(sample.dydx, outward, precision=FULL_PRECISION)
    lost = {"factors": None, "in_state": None, "hints": None, "origin": Origin()}
    return replace(sample, x=x, dydx=dydx, reduced=True, **lost), centre, inward
