"""Polynomials of few terms, chosen by forward selection or by the Lasso."""

import math
from functools import partial
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._internal._arrays import Real, matmul, on_device
from ..._internal._batching import map_rows, sum_blocks, to_blocks
from ..._internal._blocks import one_blas_thread
from ..._internal._checks import require_choice, require_count
from ..._internal._steps import require_values, step
from ...core._proxy import Abilities, Fit, Proxy, saved_as
from ...core._sample import Sample
from .._fit import make_fit
from .._standard import Rows, StandardProxy, make_report, split_rows, standardise
from . import _hermite as hermite
from ._polynomial import Polynomial, require_basis

Powers = tuple[int, ...]  # a term's power of each input

_PATIENCE = 2  # terms that forward selection adds without a gain, to look ahead
_LASSO_PATH = 12  # strengths that validation tries, each half the one before
_LASSO_ROUNDS = 8  # the most times that the active terms are chosen anew
_FISTA_STEPS = 2_000  # the most in one round


def _is_valid(proxy: "SparsePolynomial") -> bool:
    rows = np.asarray(proxy.factors)
    return (
        1 <= proxy.degree < hermite.MAX_DEGREE
        and rows.dtype.kind == "i"
        and rows.shape[:-1] == proxy.coefficients.shape
        and bool(np.all((rows >= 0) & (rows < (proxy.degree + 1) * proxy.inputs)))
    )


@saved_as("sparse-polynomial", _is_valid)
class SparsePolynomial(StandardProxy):
    """A sum of some of the Hermite polynomials in the standardised inputs.

    A term is the product of its `factors`, which are rows of `hermite.univariate`. Terms with the
    coefficient 0 pad the arrays, so that fits of different lengths share their compiled code.
    """

    factors: Int[Array, "terms places"]
    coefficients: Float[Array, " terms"]
    degree: int = eqx.field(static=True)

    def evaluate(self, x: Float[Array, " inputs"]) -> Float[Array, ""]:
        table = hermite.univariate(self.units.inward(x), self.degree)
        return self.units.outward(matmul(self.coefficients, hermite.products(table, self.factors)))


def adaptive_polynomial(
    *, degree: int = 6, max_terms: int = 150, criterion: Literal["aic", "bic"] = "bic"
) -> Fit:
    """The life insurers' proxy: a polynomial that grows by the term that helps it most.

    It starts from a constant. Each step adds the term that most lowers `n log(squared error) +
    penalty * terms`, among those whose divisors are all in already. When no term does, it looks
    ahead by adding the missing linear terms and then two more, without which an even or an odd
    function would stop it, and it keeps the best polynomial that it met. With weights, `n` is the
    effective number of rows. The search runs in NumPy, so this fit cannot be put under `jit`; its
    proxy can.

    Krah, Nikolić and Korn, *A least-squares Monte Carlo framework in proxy modeling of life
    insurance companies*.

    Args:
        degree: the highest total degree of a term.
        max_terms: the most terms, counting the constant.
        criterion: Schwarz's penalty of `log n`, or Akaike's of 2. The paper uses Akaike's, which
            admits many idle terms where rows are few and inputs many. Both penalties grow as the
            terms approach the rows in number.

    >>> import jax, rmjax
    >>> x = jax.random.normal(jax.random.key(0), (200, 15))
    >>> sample = rmjax.Sample(x, x[:, 0] + x[:, 3] * x[:, 7])
    >>> proxy = rmjax.proxies.adaptive_polynomial()(jax.random.key(1), sample)
    >>> round(float(proxy(jax.numpy.ones(15))), 2)
    2.0
    """
    degree = require_count(degree, "degree")
    max_terms = require_count(max_terms, "max_terms")
    require_choice(criterion, "criterion", ("aic", "bic"))

    @one_blas_thread()
    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        require_values("proxies.adaptive_polynomial", sample)
        units, rows, _ = standardise(sample)
        x, y, p = (np.asarray(part, float) for part in (rows.x, rows.y, rows.p))
        p = p / p.sum()  # float32's rounding of the sum would swamp the smallest eigenvalues
        dtype = rows.x.dtype
        terms = _select(x, y, p, degree, max_terms, criterion, float(np.finfo(dtype).eps))
        factors = np.zeros((max_terms, min(degree, x.shape[1])), np.int32)
        for row, powers in zip(factors, terms, strict=False):
            used = np.flatnonzero(powers)
            row[: len(used)] = np.take(powers, used) * len(powers) + used
        solution, loss = _least_squares(x, y, p, np.array(terms))
        coefficients, loss = on_device((np.pad(solution, (0, max_terms - len(terms))), loss), dtype)
        report = make_report(rows, loss, len(terms), len(terms) - 1)
        return SparsePolynomial(units, on_device(factors), coefficients, degree, report=report)

    return make_fit(run, Abilities("proxies.adaptive_polynomial"))


def _select(
    x: Float[np.ndarray, "n inputs"],
    y: Float[np.ndarray, " n"],
    p: Float[np.ndarray, " n"],
    degree: int,
    most: int,
    criterion: str,
    rounding: float,
) -> list[Powers]:
    """Forward selection among monomials, with Gram and Schmidt's basis of the chosen ones.

    Every candidate is a chosen term times one input, and has the place `[term, input]` in the
    arrays. So a few matrix products give all the inner products that a new term calls for.
    """
    (rows, inputs), size, residual = x.shape, 1 / np.sum(p**2), y * np.sqrt(p)
    most = max(min(most, math.floor(size + 1e-3) - 2), 1)
    penalty = 2.0 if criterion == "aic" else max(math.log(size), 2.0)
    floor = max(100 * rounding**2, 1e-13)  # the labels or the search resolve no less

    def score(error: float, terms: int) -> float:
        cost = penalty * terms * size / max(size - terms - 1, 1e-9)
        return size * math.log(max(error, floor)) + cost

    columns, (values, basis) = x.T.copy(), np.empty((2, most, rows))
    # The candidates' squared norms, what the basis leaves of those, and products with the residual.
    norms, left, match = np.zeros((3, most, inputs))
    terms, is_open, values[0] = [(0,) * inputs], np.zeros((most, inputs), bool), np.sqrt(p)
    scores, idle = [], 0
    for k in range(most):
        raised = (columns * values[k]).T
        new = values[k] - (basis[:k] @ values[k]) @ basis[:k]
        basis[k] = new = new / np.linalg.norm(new)
        along, gain = values[:k] @ (columns * new).T, new @ residual
        residual = residual - gain * new
        left[:k], match[:k] = left[:k] - along**2, match[:k] - gain * along
        norms[k], match[k] = np.sum(raised**2, axis=0), residual @ raised
        left[k] = norms[k] - np.sum((basis[: k + 1] @ raised) ** 2, axis=0)
        if sum(terms[k]) < degree:
            chosen = set(terms)
            is_open[k] = [chosen >= _divisors(_times(terms[k], j, 1)) for j in range(inputs)]
        # A term that the others nearly span would need coefficients that cancel in rounding.
        usable = is_open & (left > max(10 * rounding, 1e-10) * norms)
        gains = np.where(usable, match**2 / np.where(usable, left, 1), -1)
        scores.append(score(error := residual @ residual, k + 1))
        if k == 0 or scores[k] < min(scores[:k]):
            idle = 0
        if score(error - gains.max(), k + 2) >= scores[k]:
            if usable[0].any():
                gains = gains[:1]  # the multiples of the constant are the linear terms
            else:
                idle += 1
        if k + 1 == most or error <= floor or idle > _PATIENCE or gains.max() < 0:
            break
        parent, variable = divmod(int(gains.argmax()), inputs)
        terms.append(_times(terms[parent], variable, 1))
        values[k + 1], is_open[parent, variable] = values[parent] * columns[variable], False
    return terms[: np.argmin(scores) + 1]


def _times(powers: Powers, variable: int, power: int) -> Powers:
    return (*powers[:variable], powers[variable] + power, *powers[variable + 1 :])


def _divisors(powers: Powers) -> set[Powers]:
    return {_times(powers, variable, -1) for variable, power in enumerate(powers) if power}


def _least_squares(
    x: np.ndarray, y: np.ndarray, p: np.ndarray, powers: Int[np.ndarray, "terms inputs"]
) -> tuple[Float[np.ndarray, " terms"], float]:
    """In Hermite polynomials, which span the same space as the monomials and round less."""
    design, norms = np.tile(np.sqrt(p), (len(powers), 1)), np.sqrt(scipy.special.factorial(powers))
    for column, own in zip(x.T, powers.T, strict=True):
        design[own > 0] *= np.polynomial.hermite_e.hermevander(column, own.max()).T[own[own > 0]]
    design, labels = design.T / norms.prod(axis=1), y * np.sqrt(p)
    solution = np.linalg.lstsq(design, labels, rcond=len(powers) * np.finfo(float).eps)[0]
    return solution, float(np.sum((design @ solution - labels) ** 2))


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
    degree = require_count(degree, "degree")
    active = require_count(active, "active")
    if strength != "validation" and (isinstance(strength, str) or not 0 < strength < float("inf")):
        raise ValueError(f'strength must be "validation" or a positive number; got {strength!r}.')

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        require_basis(sample.x.shape[1], degree, max_terms, "Use proxies.ldr or proxies.relu")
        if strength == "validation":
            require_count(len(sample.y), "The number of rows, to choose a strength,", 5)
        terms = on_device(hermite.factors(sample.x.shape[1], degree)[1:])
        solver = _LassoSolver(terms, degree, min(active, len(terms)))
        return _fit_lasso(key, sample, solver, None if isinstance(strength, str) else strength)

    return make_fit(run, Abilities("proxies.lasso", closed_form=True))


class _LassoState(NamedTuple):
    """The coefficients, and each term's mean product with the residuals."""

    constant: Float[Array, ""]
    beta: Float[Array, " terms"]
    scores: Float[Array, " terms"]


class _LassoSolver(NamedTuple):
    """An active-set method, which never holds the whole design matrix."""

    terms: Int[Array, "terms places"]
    degree: int
    active: int

    def state(self, rows: Rows, constant: Array, beta: Float[Array, " terms"]) -> _LassoState:
        table = hermite.univariate(rows.x.T, self.degree)
        weighted = rows.p * self.residuals(rows, constant, beta)
        return _LassoState(constant, beta, map_rows(Partial(_score, table, weighted), self.terms))

    def residuals(self, rows: Rows, constant: Array, beta: Float[Array, " terms"]) -> Array:
        _, chosen = jax.lax.top_k(jnp.abs(beta), self.active)
        return rows.y - constant - matmul(beta[chosen], self.design(rows, chosen))

    def design(self, rows: Rows, chosen: Int[Array, " active"]) -> Float[Array, "active n"]:
        return hermite.products(hermite.univariate(rows.x.T, self.degree), self.terms[chosen])

    def improve(self, rows: Rows, old: _LassoState, strength: Real) -> _LassoState:
        """The best coefficients among the nonzero and the most promising terms."""
        promise = jnp.where(old.beta == 0, jnp.abs(old.scores), jnp.inf)
        _, chosen = jax.lax.top_k(promise, self.active)

        def sums(chosen: Array, block: Rows) -> tuple[Array, Array]:
            both = jnp.vstack([self.design(block, chosen), block.y])
            return matmul(both * block.p[None], both.T), matmul(both, block.p)

        products, means = sum_blocks(sums, chosen, to_blocks(rows, self.active))
        centred = products - jnp.outer(means, means)
        solution = _fista(centred[:-1, :-1], centred[:-1, -1], old.beta[chosen], strength)
        beta = jnp.zeros_like(old.beta).at[chosen].set(solution)
        return self.state(rows, means[-1] - matmul(means[:-1], solution), beta)


@partial(step, work="heavy")
def _fit_lasso(
    key: PRNGKeyArray, sample: Sample, solver: _LassoSolver, strength: Real | None
) -> Polynomial:
    units, rows, _ = standardise(sample)
    beta = jnp.zeros(len(solver.terms), rows.y.dtype)
    if strength is None:
        held, kept = split_rows(jax.random.permutation(key, len(rows.p)), rows, 0.2)

        def relax(old: _LassoState, strength: Array) -> tuple[_LassoState, tuple[Array, Array]]:
            new = solver.improve(kept, old, strength)
            error = matmul(held.p, solver.residuals(held, new.constant, new.beta) ** 2)
            return new, (error, new.beta)

        first = solver.state(kept, matmul(kept.p, kept.y), beta)
        strengths = jnp.max(jnp.abs(first.scores)) * 0.5 ** np.arange(_LASSO_PATH, dtype=beta.dtype)
        errors, path = jax.lax.scan(relax, first, strengths)[1]
        strength, beta = strengths[jnp.argmin(errors)], path[jnp.argmin(errors)]

    def is_optimal(state: _LassoState) -> Bool[Array, ""]:
        """Whether the Karush-Kuhn-Tucker conditions hold to a hundredth of the strength."""
        gaps = jnp.abs(state.scores - strength * jnp.sign(state.beta))
        return jnp.all(gaps - strength * (state.beta == 0) <= 0.01 * strength + 1e-6)

    rounds, found = jax.lax.while_loop(
        lambda carry: (carry[0] == 0) | (~is_optimal(carry[1]) & (carry[0] < _LASSO_ROUNDS)),
        lambda carry: (carry[0] + 1, solver.improve(rows, carry[1], strength)),
        (0, solver.state(rows, jnp.zeros((), beta.dtype), beta)),
    )
    loss = matmul(rows.p, solver.residuals(rows, found.constant, found.beta) ** 2)
    count = min(solver.active + 1, len(rows.p))  # a Lasso has no more nonzero terms than rows
    report = make_report(rows, loss, count, rounds, is_optimal(found))
    return Polynomial(units, jnp.append(found.constant, found.beta), solver.degree, report=report)


def _score(table: Float[Array, "rows n"], weights: Array, term: Int[Array, " places"]) -> Array:
    return jnp.sum(hermite.products(table, term[None])[0] * weights)


class _FistaState(NamedTuple):
    beta: Float[Array, " k"]
    ahead: Float[Array, " k"]  # where the momentum leads
    age: Float[Array, ""]  # the steps since the last restart
    steps: Float[Array, ""]
    change: Float[Array, ""]


def _fista(gram: Float[Array, "k k"], target: Array, start: Array, strength: Real) -> Array:
    """Beck and Teboulle's accelerated shrinkage, restarted whenever it turns uphill."""

    def power_iteration(_: int, v: Array) -> Array:
        return matmul(gram, v / jnp.maximum(jnp.linalg.norm(v), 1e-20))

    curvature = jnp.linalg.norm(jax.lax.fori_loop(0, 30, power_iteration, jnp.diag(gram)))
    size = 1 / (1.2 * jnp.maximum(curvature, 1e-6))  # the iteration falls a little short

    def advance(old: _FistaState) -> _FistaState:
        moved = old.ahead - size * (matmul(gram, old.ahead) - target)
        beta = jnp.sign(moved) * jnp.maximum(jnp.abs(moved) - size * strength, 0)
        age = jnp.where(jnp.sum((old.ahead - beta) * (beta - old.beta)) > 0, 0, old.age + 1)
        ahead = beta + age / (age + 3) * (beta - old.beta)
        return _FistaState(
            beta, ahead, age, old.steps + 1, jnp.max(jnp.abs(beta - old.ahead)) / size
        )

    def unfinished(state: _FistaState) -> Array:
        return (state.change > 1e-3 * strength) & (state.steps < _FISTA_STEPS)

    zero = jnp.zeros((), start.dtype)
    first = _FistaState(start, start, zero, zero, zero + jnp.inf)
    return jax.lax.while_loop(unfinished, advance, first).beta
