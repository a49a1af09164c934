"""Regression on powers of each input, without interactions."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, PRNGKeyArray

from ..._internal._arrays import matmul
from ..._internal._checks import require_count
from ...core._proxy import Fit, Proxy, saved_as
from ...core._sample import Sample
from ...optimize import _least_squares as least_squares
from .._standard import BuiltInFit, Rows, Units, make_report, standardise

_MAX_TERMS = 10_000


@saved_as("additive")
class Additive(Proxy):
    """A sum of Hermite series, one in each standardised input. The constant is in `units`."""

    units: Units
    coefficients: Float[Array, "inputs degree"]

    @property
    def inputs(self) -> int:
        return len(self.coefficients)

    def evaluate(self, x: Float[Array, " inputs"]) -> Float[Array, ""]:
        return self.expect(x, jnp.zeros((self.inputs, 0), x.dtype))

    def expect(
        self, mean: Float[Array, " inputs"], loadings: Float[Array, "inputs noise"]
    ) -> Float[Array, ""]:
        variance = jnp.sum(loadings**2, axis=1) * self.units.gain**2
        terms = _terms(self.units.inward(mean), self.coefficients.shape[1], variance)
        return self.units.outward(jnp.sum(self.coefficients * terms))


def additive(*, degree: int = 2) -> Fit:
    """Least squares on a constant and each input's powers up to `degree`.

    Degrees 1 and 2 are the MLR and QPR of Wirjanto, Feng and Li, *Cutting Through the Noise*.

    >>> import jax, rmjax
    >>> x = jax.random.normal(jax.random.key(0), (50, 2))
    >>> sample = rmjax.Sample(x, x[:, 0] + x[:, 1] ** 2)
    >>> round(float(rmjax.proxies.additive()(jax.random.key(1), sample)([1.0, 2.0])), 2)
    5.0
    """
    require_count(degree, "degree")

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        if sample.x.shape[1] * degree > _MAX_TERMS:
            raise ValueError(
                f"{sample.x.shape[1]:,} inputs of degree {degree} make more than {_MAX_TERMS:,}"
                " terms, too many for memory. Reduce the inputs with proxies.pca."
            )
        return _fit(sample, degree)

    return BuiltInFit("proxies.additive", run)


def _terms(
    u: Float[Array, "*shape"], degree: int, variance: Array | float = 0.0
) -> Float[Array, "*shape degree"]:
    """The means of `He_k(u + noise) / sqrt(k!)` from `k = 1`, for normal noise of that variance."""
    table = [jnp.ones_like(u), u]
    for k in range(1, degree):
        table.append((u * table[k] - k**0.5 * (1 - variance) * table[k - 1]) / (k + 1) ** 0.5)
    return jnp.stack(table[1:], axis=-1)


@eqx.filter_jit
def _fit(sample: Sample, degree: int) -> Additive:
    units, rows, weights = standardise(sample)

    def values(block: Rows) -> Array:
        terms = _terms(block.x, degree).reshape(len(block.p), -1)
        columns = jnp.column_stack([jnp.ones_like(block.y), terms, block.y])
        return columns * jnp.sqrt(block.p)[:, None]

    # The constant is the first column, so the factor's first row holds the means.
    factor = least_squares.compress(values, rows._replace(dydx=None))
    means, system = factor[0, 1:] / factor[0, 0], jnp.sqrt(weights.values) * factor[1:, 1:]
    if rows.dydx is not None and weights.slopes is not None:
        _, slopes = jax.jvp(lambda u: _terms(u, degree), (rows.x,), (jnp.ones_like(rows.x),))
        scales = jnp.sqrt(rows.p[:, None] * weights.slopes[None])[..., None]
        parts = jax.vmap(least_squares.triangle, 1)(scales * jnp.dstack([slopes, rows.dydx]))
        extra = jnp.column_stack([block_diag(*parts[..., :-1]), parts[..., -1].ravel()])
        system = least_squares.triangle(system, extra)
    solution = least_squares.solve(system)
    offset = units.outward(means[-1] - matmul(means[:-1], solution))
    report = make_report(rows, least_squares.residual(system, solution[:, None])[0], len(means))
    moved = Units(units.centre, units.gain, offset, units.scale)
    return Additive(moved, solution.reshape(-1, degree), report=report)
