"""The Lasso on the full polynomial basis, without ever holding its design matrix."""

from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._internal._arrays import matmul
from ..._internal._batching import map_rows, sum_blocks, to_blocks
from ..._internal._checks import require_count
from ...core._proxy import Fit, Proxy
from ...core._sample import Sample
from .._standard import BuiltInFit, Rows, make_report, split_rows, standardise
from . import _hermite as hermite
from ._polynomial import Polynomial, require_basis

_PATH = 12  # strengths, each half the one before
_ROUNDS = 8
_STEPS = 2_000


def lasso(
    *,
    degree: int = 3,
    strength: float | Literal["validation"] = "validation",
    active: int = 1_024,
    max_terms: int = 2_000_000,
) -> Fit:
    """Sparse polynomials: minimise `mean (p(x) - y)^2 / 2 + strength * sum |coefficients|`.

    Units are standardised, and the constant is unpenalised. Each round scores every term against
    the residual, a block at a time, and solves by FISTA on the best `active` ones. So it takes
    bases far too large for `polynomial`. It is the baseline in Table 13 of Fernandez-Arjona and
    Filipović, *A machine learning approach to portfolio pricing and risk management for
    high-dimensional problems*.

    Args:
        strength: the penalty's strength, or `"validation"` to choose it on a fifth of the rows.
        active: the most terms that may be nonzero. If the solution needs more, the report says
            that the fit has not converged.

    >>> import jax, rmjax
    >>> x = jax.random.normal(jax.random.key(0), (100, 20))  # 231 terms
    >>> fit = rmjax.proxies.lasso(degree=2, strength=0.01)
    >>> proxy = fit(jax.random.key(1), rmjax.Sample(x, x[:, 3] * x[:, 7]))
    >>> round(float(proxy(jax.numpy.ones(20))), 1)
    1.0
    """
    require_count(degree, "degree")
    require_count(active, "active")
    if strength != "validation" and (isinstance(strength, str) or not 0 < strength < float("inf")):
        raise ValueError(f'strength must be "validation" or a positive number; got {strength!r}.')

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        require_basis(sample.x.shape[1], degree, max_terms, "Use proxies.ldr or proxies.relu")
        if sample.objective.derivatives:
            raise ValueError("proxies.lasso fits values only. Use proxies.polynomial or ldr.")
        if strength == "validation":
            require_count(len(sample.y), "The number of rows, to choose a strength,", 5)
        terms = jnp.asarray(hermite.factors(sample.x.shape[1], degree)[1:])
        return _fit(key, sample, terms, degree, strength, min(active, len(terms)))

    return BuiltInFit("proxies.lasso", run, values_only=True)


@eqx.filter_jit
def _fit(
    key: PRNGKeyArray,
    sample: Sample,
    terms: Int[Array, "terms places"],
    degree: int,
    strength: Any,
    active: int,
) -> Polynomial:
    units, rows, _ = standardise(sample)
    solver = _Solver(terms, degree, active)
    beta = jnp.zeros(len(terms), rows.y.dtype)
    if strength == "validation":
        held, kept = split_rows(key, rows, 0.2)

        def relax(carry: Any, _: None) -> tuple[Any, tuple[Array, ...]]:
            beta, scores, strength = carry
            beta, constant, scores = solver.improve(kept, beta, scores, strength)
            error = matmul(held.p, solver.residuals(held, beta, constant) ** 2)
            return (beta, scores, strength / 2), (error, strength, beta)

        scores = solver.scores(kept, kept.y - matmul(kept.p, kept.y))
        start = beta, scores, jnp.max(jnp.abs(scores))
        errors, strengths, path = jax.lax.scan(relax, start, length=_PATH)[1]
        strength, beta = strengths[jnp.argmin(errors)], path[jnp.argmin(errors)]

    def optimal(beta: Array, scores: Array) -> Bool[Array, ""]:
        gap = jnp.where(beta == 0, jnp.abs(scores) - strength, scores - strength * jnp.sign(beta))
        return jnp.all(jnp.where(beta == 0, gap, jnp.abs(gap)) <= 0.01 * strength + 1e-6)

    zero = jnp.zeros((), beta.dtype)
    beta, constant, scores, rounds = jax.lax.while_loop(
        lambda s: (s[3] == 0) | (~optimal(s[0], s[2]) & (s[3] < _ROUNDS)),
        lambda s: (*solver.improve(rows, s[0], s[2], strength), s[3] + 1),
        (beta, zero, solver.scores(rows, solver.residuals(rows, beta, zero)), 0),
    )
    loss = matmul(rows.p, solver.residuals(rows, beta, constant) ** 2)
    # A Lasso never has more nonzero coefficients than rows.
    report = make_report(rows, loss, min(active + 1, len(rows.p)), rounds, optimal(beta, scores))
    return Polynomial(units, jnp.append(constant, beta), degree, report=report)


class _Solver(eqx.Module):
    terms: Int[Array, "terms places"]
    degree: int = eqx.field(static=True)
    active: int = eqx.field(static=True)

    def scores(self, rows: Rows, residuals: Float[Array, " n"]) -> Float[Array, " terms"]:
        """Each term's mean product with the residuals."""
        table = hermite.univariate(rows.x.T, self.degree)
        return map_rows(Partial(_score, table, rows.p * residuals), self.terms)

    def residuals(self, rows: Rows, beta: Float[Array, " terms"], constant: Array) -> Array:
        _, chosen = jax.lax.top_k(jnp.abs(beta), self.active)
        return rows.y - constant - matmul(beta[chosen], self.design(rows, chosen))

    def improve(
        self, rows: Rows, beta: Array, scores: Array, strength: Any
    ) -> tuple[Array, Array, Array]:
        """The best coefficients among the nonzero and the most promising terms, and new scores."""
        _, chosen = jax.lax.top_k(jnp.where(beta == 0, jnp.abs(scores), jnp.inf), self.active)

        def sums(chosen: Array, block: Rows) -> tuple[Array, Array]:
            both = jnp.vstack([self.design(block, chosen), block.y])
            return matmul(both * block.p[None], both.T), matmul(both, block.p)

        products, means = sum_blocks(sums, chosen, to_blocks(rows, self.active))
        centred = products - jnp.outer(means, means)
        solution = _fista(centred[:-1, :-1], centred[:-1, -1], beta[chosen], strength)
        beta = jnp.zeros_like(beta).at[chosen].set(solution)
        constant = means[-1] - matmul(means[:-1], solution)
        return beta, constant, self.scores(rows, self.residuals(rows, beta, constant))

    def design(self, rows: Rows, chosen: Int[Array, " active"]) -> Float[Array, "active n"]:
        return hermite.products(hermite.univariate(rows.x.T, self.degree), self.terms[chosen])


def _score(table: Float[Array, "rows n"], weights: Array, term: Int[Array, " places"]) -> Array:
    return jnp.sum(hermite.products(table, term[None])[0] * weights)


def _fista(gram: Float[Array, "k k"], target: Array, start: Array, strength: Any) -> Array:
    """Beck and Teboulle's accelerated shrinkage, restarted whenever it turns uphill."""

    def power(_: int, v: Array) -> Array:
        return matmul(gram, v / jnp.maximum(jnp.linalg.norm(v), 1e-20))

    curvature = jnp.linalg.norm(jax.lax.fori_loop(0, 30, power, jnp.diag(gram)))
    step = 1 / (1.2 * jnp.maximum(curvature, 1e-6))

    def advance(state: Any) -> Any:
        beta, ahead, age, count, _ = state
        moved = ahead - step * (matmul(gram, ahead) - target)
        new = jnp.sign(moved) * jnp.maximum(jnp.abs(moved) - step * strength, 0)
        age = jnp.where(jnp.sum((ahead - new) * (new - beta)) > 0, 0, age + 1)
        change = jnp.max(jnp.abs(new - ahead)) / step
        return new, new + age / (age + 3) * (new - beta), age, count + 1, change

    zero = jnp.zeros((), start.dtype)
    return jax.lax.while_loop(
        lambda s: (s[4] > 1e-3 * strength) & (s[3] < _STEPS),
        advance,
        (start, start, zero, zero, zero + jnp.inf),
    )[0]
