"""PCA and differential PCA in front of any fit."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._internal._arrays import FULL_PRECISION, matmul, replace
from ..._internal._checks import require_count
from ...core._proxy import Fit, Proxy, require_fit
from ...core._sample import Origin, Sample, probabilities
from .._projected import Projected
from .._standard import fitted, mean_of, moments, reciprocal, refuse_own_inputs, refuse_state, wrap
from ._factors import principal_components, risk_factors


def pca(fit: Fit, *, components: int | None = None, threshold: float = 1e-10) -> Fit:
    """Fit on the whitened principal components of the standardised inputs.

    By default this only drops constant and redundant inputs. Keeping fewer is unsafe, since what
    varies little may matter much. `pca(differential_pca(fit))` is the complete preparation of
    Appendix 2 of Huge and Savine, *Differential Machine Learning*. The arguments are those of
    `rmjax.principal_components`.
    """
    _require_arguments(fit, components)

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        centre, spread, scaled = _scaled(sample)
        found = principal_components(scaled, components=components, threshold=threshold)
        size = jnp.sqrt(found.eigenvalues)[None]
        inward = reciprocal(spread)[:, None] * found.directions * reciprocal(size)
        return _fit_reduced(
            fit, key, sample, centre, inward, spread[:, None] * found.directions * size
        )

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
    _require_arguments(fit, components)

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        found = risk_factors(sample, components=components, threshold=threshold, central=central)
        directions = _with_mean_slope(sample, found.directions) if central else found.directions
        return _fit_reduced(fit, key, sample, _scaled(sample)[0], directions, directions)

    return wrap("proxies.differential_pca", fit, run, derivatives="always")


def _require_arguments(fit: Fit, components: int | None) -> None:
    require_fit(fit)
    refuse_state("a PCA", fit)
    refuse_own_inputs("any PCA", fit)
    if components is not None:
        require_count(components, "components")


@eqx.filter_jit
def _scaled(sample: Sample) -> tuple[Array, Array, Sample]:
    centre, spread = moments(sample.x, probabilities(sample))
    return centre, spread, replace(sample, x=(sample.x - centre[None]) * reciprocal(spread)[None])


@eqx.filter_jit
def _with_mean_slope(sample: Sample, directions: Float[Array, "inputs rank"]) -> Array:
    assert sample.dydx is not None
    means = mean_of(sample.dydx, probabilities(sample)).reshape(-1, len(directions)).T
    q, r = jnp.linalg.qr(jnp.hstack([directions, means * reciprocal(jnp.linalg.norm(means))]))
    # A mean that already lies among the directions leaves a zero column: a constant input.
    return q * jnp.where(jnp.abs(jnp.diag(r)) > 1e-4, jnp.sign(jnp.diag(r)), 0)[None]


def _fit_reduced(
    fit: Fit,
    key: PRNGKeyArray,
    sample: Sample,
    centre: Float[Array, " inputs"],
    inward: Float[Array, "inputs rank"],
    outward: Float[Array, "inputs rank"],
) -> Projected:
    """`u = (x - centre) @ inward`, and a unit of `u[k]` moves `x` by `outward[:, k]`."""
    inner = fitted(fit, key, _reduced(sample, centre, inward, outward))
    return Projected(centre, inward, inner, report=inner.report)


@eqx.filter_jit
def _reduced(sample: Sample, centre: Array, inward: Array, outward: Array) -> Sample:
    dydx = None if sample.dydx is None else jnp.dot(sample.dydx, outward, precision=FULL_PRECISION)
    lost = {"factors": None, "in_state": None, "hints": None, "origin": Origin()}
    return replace(
        sample, x=matmul(sample.x - centre[None], inward), dydx=dydx, reduced=True, **lost
    )
