"""Least squares on a fixed basis of polynomials: all of them, or those of one input each."""

from collections.abc import Callable
from functools import partial
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag, solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from ..._internal._arrays import matmul, replace
from ..._internal._checks import require_count
from ..._internal._steps import step
from ...core._proxy import Abilities, Fit, Proxy, saved_as
from ...core._sample import Sample
from ...optimize import _least_squares as least_squares
from .._fit import make_fit
from .._standard import Rows, StandardProxy, Weights, make_report, split_rows, standardise
from . import _hermite as hermite

_MAX_ADDITIVE_TERMS = 10_000  # memory grows with their square


@saved_as(
    "polynomial",
    lambda x: (
        x.degree < hermite.MAX_DEGREE
        and hermite.term_count(x.inputs, x.degree) == x.coefficients.shape[-1]
    ),
)
class Polynomial(StandardProxy):
    """A series in orthonormal Hermite polynomials of the standardised inputs times `mixing`.

    That matrix is lower-triangular: no variable depends on an earlier input than its own.
    """

    coefficients: Float[Array, "*outputs terms"]
    degree: int = eqx.field(static=True)
    mixing: Float[Array, "inputs inputs"] | None = None

    def evaluate(self, x: Float[Array, " inputs"]) -> Float[Array, "*outputs"]:
        return self._series(self.coefficients, self._mixed(self.units.inward(x)))

    def expect(
        self, mean: Float[Array, " inputs"], loadings: Float[Array, "inputs noise"]
    ) -> Float[Array, "*outputs"]:
        return self._series(self._smoothed(loadings), self._mixed(self.units.inward(mean)))

    def _condition(self, known: Float[Array, " known"]) -> Float[Array, "*outputs"]:
        # Only the terms in the known inputs differ between scenarios.
        free = len(known)
        u = self._mixed(self.units.inward(jnp.pad(known, (0, self.inputs - free))))
        rest = self._mixed(-self.units.centre * self.units.gain)[free:]
        smoothed = self._smoothed(jnp.eye(self.inputs, dtype=known.dtype)[:, free:])
        fix = _per_output(lambda c: hermite.fix_trailing(c, rest, free, self.degree))
        return self._series(fix(smoothed), u[:free])

    def _mixed(self, u: Float[Array, "*n inputs"]) -> Float[Array, "*n inputs"]:
        return u if self.mixing is None else matmul(u, self.mixing)

    def _smoothed(self, loadings: Float[Array, "inputs noise"]) -> Array:
        noise = self._mixed(loadings.T * self.units.gain[None])
        covariance = matmul(noise.T, noise)
        return _per_output(lambda c: hermite.smooth(c, covariance, self.degree))(self.coefficients)

    def _series(self, coefficients: Array, u: Array) -> Float[Array, "*outputs"]:
        return self.units.outward(matmul(coefficients, hermite.basis(u, self.degree)))


def polynomial(
    *,
    degree: int = 3,
    ridge: float | Literal["validation"] = 0.0,
    cutoff: float | None = None,
    max_terms: int = 10_000,
) -> Fit:
    """Least squares on all polynomials up to a total degree.

    It minimises `mean (p(x) - y)^2 + ridge * |coefficients|^2` in standardised units, with the
    constant unpenalised. Where the data leave coefficients open, it takes the smallest.

    Section 4.3 of Fernandez-Arjona and Filipović, *A machine learning approach to portfolio
    pricing and risk management for high-dimensional problems*, and Appendix 3 of Huge and Savine,
    *Differential Machine Learning*.

    Args:
        degree: the highest total degree of a term.
        ridge: the penalty's strength, or `"validation"` to choose it on a fifth of the rows.
        cutoff: drop directions whose eigenvalue in the normal matrix is below this share of the
            mean one. By default only those that are lost in rounding go.
        max_terms: refuse a larger basis. Memory grows with its square.

    >>> import jax, rmjax
    >>> sample = rmjax.Sample([0, 1, 2, 3], [0, 1, 4, 9])
    >>> proxy = rmjax.proxies.polynomial(degree=2)(jax.random.key(0), sample)
    >>> round(float(jax.grad(proxy)(4.0)), 2)
    8.0
    """
    degree = require_count(degree, "degree", minimum=0)
    if ridge != "validation" and (isinstance(ridge, str) or not 0 <= ridge < float("inf")):
        raise ValueError(f'ridge must be "validation" or a number from 0 up; got {ridge!r}.')
    if cutoff is not None and not 0 <= cutoff < 1:
        raise ValueError(f"cutoff must lie in [0, 1); got {cutoff}.")

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        require_basis(sample.x.shape[1], degree, max_terms, "Use proxies.ldr or proxies.relu")
        if ridge == "validation":
            require_count(len(sample.y), "The number of rows, to choose a ridge by validation,", 5)
        return _fit_polynomial(key, sample, degree, ridge, cutoff)

    abilities = Abilities(
        "proxies.polynomial", closed_form=True, derivatives="when asked", many_outputs=True
    )
    return make_fit(run, abilities)


def require_basis(inputs: int, degree: int, max_terms: int, advice: str) -> None:
    terms = hermite.term_count(inputs, degree)
    if terms > max_terms:
        raise ValueError(
            f"There are {terms:,} polynomials of degree {degree} in {inputs} inputs, too many for"
            f" memory (max_terms is {max_terms:,}). {advice}, or lower the degree."
        )


@step
def _fit_polynomial(
    key: PRNGKeyArray, sample: Sample, degree: int, ridge: float | str, cutoff: float | None
) -> Polynomial:
    units, rows, weights = standardise(sample)
    mixing = None
    # Whitening would change which coefficients are the smallest, so only a unique fit gets it.
    determined = hermite.term_count(rows.x.shape[1], degree) <= len(rows.p)
    if determined and ridge == 0 and cutoff is None and rows.dydx is None:
        mixing = _whitening(rows)
        rows = rows._replace(x=matmul(rows.x, mixing))
    one = partial(_regress, key, degree, ridge, cutoff)
    if rows.y.ndim == 1:
        coefficients, loss = one(rows, weights)
    else:
        axes = Rows(None, 1, 1, None), Weights(None, 0)  # type: ignore[arg-type]
        coefficients, loss = jax.vmap(one, axes)(rows, weights)
    report = make_report(rows, jnp.mean(loss), coefficients.size)
    return Polynomial(units, coefficients, degree, mixing, report=report)


def _whitening(rows: Rows) -> Float[Array, "inputs inputs"]:
    """Powers of correlated inputs are too alike for float32. Whitened ones span the same space."""
    inputs, least = rows.x.shape[1], 1e3 * jnp.finfo(rows.x.dtype).eps
    factor = least_squares.compress(
        lambda block: block.x[:, ::-1] * jnp.sqrt(block.p)[:, None], rows
    )
    identity = jnp.eye(inputs, dtype=factor.dtype)
    factor = least_squares.triangle(factor, least * identity)
    # A column that its predecessors explain, up to rounding, is dropped.
    inverse = solve_triangular(factor, identity) * (jnp.abs(jnp.diag(factor)) > 3 * least)[None]
    return inverse[::-1, ::-1]


def _regress(
    key: PRNGKeyArray,
    degree: int,
    ridge: float | str,
    cutoff: float | None,
    rows: Rows,
    weights: Weights,
) -> tuple[Float[Array, " terms"], Float[Array, ""]]:
    means, system = _system(rows, weights, degree)
    if ridge == 0:
        solution = least_squares.solve(system, cutoff)
    else:
        strength = (
            _validate(key, rows, weights, degree, cutoff) if isinstance(ridge, str) else ridge
        )
        strengths = jnp.asarray(strength, system.dtype)[None]
        solution = least_squares.ridge_path(system, strengths, cutoff)[:, 0]
    loss = least_squares.residual(system, solution[:, None])[0]
    return jnp.append(means[-1] - matmul(means[:-1], solution), solution), loss


def _centred_system(
    terms: Callable[[Array], Float[Array, "terms n"]], rows: Rows, weights: Weights
) -> tuple[Float[Array, " terms"], Float[Array, "_ terms"]]:
    """The means of the terms and labels, and their centred system, both without the constant."""

    def values(block: Rows) -> Array:
        return (jnp.concatenate([terms(block.x.T), block.y[None]]) * jnp.sqrt(block.p)[None]).T

    # The constant is the first term, so the factor's first row holds the means.
    factor = least_squares.compress(values, rows._replace(dydx=None))
    return factor[0, 1:] / factor[0, 0], jnp.sqrt(weights.values) * factor[1:, 1:]


def _system(rows: Rows, weights: Weights, degree: int) -> tuple[Array, Array]:
    """`_centred_system` for the full basis, with the equations of any derivatives."""
    means, system = _centred_system(partial(hermite.basis, degree=degree), rows, weights)
    if weights.slopes is None or degree == 0:
        return means, system

    def slopes(block: Rows) -> Array:
        assert block.dydx is not None
        terms = hermite.basis(block.x.T, degree - 1)
        return (jnp.concatenate([terms, block.dydx.T]) * jnp.sqrt(block.p)[None]).T

    # All partial derivatives lie in the basis of one degree less, so one factor serves them all.
    inputs = rows.x.shape[1]
    factor = least_squares.compress(slopes, rows)
    lower, labels = factor[:, :-inputs], factor[:, -inputs:]
    designs = matmul(lower[None], hermite.derivative_matrices(inputs, degree, factor.dtype))
    extra = jnp.concatenate([designs[:, :, 1:], labels.T[:, :, None]], axis=2)
    extra *= jnp.sqrt(weights.slopes)[:, None, None]
    return means, least_squares.triangle(system, extra.reshape(-1, extra.shape[2]))


def _validate(
    key: PRNGKeyArray, rows: Rows, weights: Weights, degree: int, cutoff: float | None
) -> Float[Array, ""]:
    held, kept = split_rows(jax.random.permutation(key, len(rows.p)), rows, 0.2)
    strengths = jnp.logspace(-10, 4, 57, dtype=rows.x.dtype)
    path = least_squares.ridge_path(_system(kept, weights, degree)[1], strengths, cutoff)
    return strengths[jnp.nanargmin(least_squares.residual(_system(held, weights, degree)[1], path))]


def _per_output(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return jnp.vectorize(function, signature="(m)->(k)")


@saved_as("additive")
class Additive(StandardProxy):
    """A sum of Hermite series, one in each standardised input. The constant is in `units`."""

    coefficients: Float[Array, "inputs degree"]

    def evaluate(self, x: Float[Array, " inputs"]) -> Float[Array, ""]:
        return self.expect(x, jnp.zeros((self.inputs, 0), x.dtype))

    def expect(
        self, mean: Float[Array, " inputs"], loadings: Float[Array, "inputs noise"]
    ) -> Float[Array, ""]:
        variance = jnp.sum(loadings**2, axis=1) * self.units.gain**2
        terms = _powers(self.units.inward(mean), self.coefficients.shape[1], variance)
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
    degree = require_count(degree, "degree")

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        if sample.x.shape[1] * degree > _MAX_ADDITIVE_TERMS:
            raise ValueError(
                f"{sample.x.shape[1]:,} inputs of degree {degree} make more than"
                f" {_MAX_ADDITIVE_TERMS:,} terms, too many for memory. Use proxies.pca first."
            )
        return _fit_additive(sample, degree)

    return make_fit(run, Abilities("proxies.additive", closed_form=True, derivatives="when asked"))


def _powers(
    u: Float[Array, "*shape"], degree: int, variance: Array | float = 0.0
) -> Float[Array, "*shape degree"]:
    return jnp.stack(hermite.series(u, degree, variance)[1:], axis=-1)


@partial(step, work="heavy")
def _fit_additive(sample: Sample, degree: int) -> Additive:
    def terms(u: Float[Array, "inputs n"]) -> Float[Array, "terms n"]:
        return jnp.vstack([jnp.ones_like(u[0]), _powers(u, degree).mT.reshape(-1, u.shape[1])])

    units, rows, weights = standardise(sample)
    means, system = _centred_system(terms, rows, weights)
    if rows.dydx is not None and weights.slopes is not None:
        # An input's derivatives involve only its own terms, so their equations form blocks.
        _, slopes = jax.jvp(lambda u: _powers(u, degree), (rows.x,), (jnp.ones_like(rows.x),))
        scales = jnp.sqrt(rows.p[:, None] * weights.slopes[None])[..., None]
        parts = jax.vmap(least_squares.triangle, 1)(scales * jnp.dstack([slopes, rows.dydx]))
        extra = jnp.column_stack([block_diag(*parts[..., :-1]), parts[..., -1].ravel()])
        system = least_squares.triangle(system, extra)
    solution = least_squares.solve(system)
    offset = units.outward(means[-1] - matmul(means[:-1], solution))
    report = make_report(rows, least_squares.residual(system, solution[:, None])[0], len(means))
    return Additive(replace(units, offset=offset), solution.reshape(-1, degree), report=report)
