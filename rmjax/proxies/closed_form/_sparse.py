"""A polynomial whose terms are chosen one at a time, by an information criterion."""

import math
from collections.abc import Iterator
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._internal._arrays import matmul
from ..._internal._batching import map_rows, sum_blocks, to_blocks
from ..._internal._blocks import one_blas_thread
from ..._internal._checks import is_traced, require_choice, require_count
from ...core._proxy import Abilities, Fit, Proxy, saved_as
from ...core._sample import Sample
from .._fit import make_fit
from .._standard import Rows, Units, make_report, split_rows, standardise
from . import _hermite as hermite
from ._polynomial import Polynomial, require_basis

Powers = tuple[int, ...]  # a term's power of each input

_PATIENCE = 2


def _is_valid(proxy: "SparsePolynomial") -> bool:
    rows = np.asarray(proxy.factors)
    return (
        1 <= proxy.degree < hermite.MAX_DEGREE
        and rows.dtype.kind == "i"
        and rows.shape[:-1] == proxy.coefficients.shape
        and bool(np.all((rows >= 0) & (rows < (proxy.degree + 1) * proxy.inputs)))
    )


@saved_as("sparse-polynomial", _is_valid)
class SparsePolynomial(Proxy):
    """A sum of some of the Hermite polynomials in the standardised inputs.

    A term is the product of its `factors`, which are rows of `hermite.univariate`. Terms with the
    coefficient 0 pad the arrays, so that fits of different lengths share their compiled code.
    """

    units: Units
    factors: Int[Array, "terms places"]
    coefficients: Float[Array, " terms"]
    degree: int = eqx.field(static=True)

    @property
    def inputs(self) -> int:
        return len(self.units.centre)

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
    require_count(degree, "degree")
    require_count(max_terms, "max_terms")
    require_choice(criterion, "criterion", ("aic", "bic"))

    @one_blas_thread()
    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        if sample.objective.derivatives:
            raise ValueError(
                "proxies.adaptive_polynomial fits values only. Use proxies.polynomial or ldr."
            )
        if is_traced(sample):
            raise TypeError(
                "proxies.adaptive_polynomial chooses its terms from the data's values, so it"
                " cannot run under jit, vmap or grad. Fit it outside them."
            )
        units, rows, _ = standardise(sample)
        x, y, p = (np.asarray(part, float) for part in (rows.x, rows.y, rows.p))
        p = p / p.sum()  # float32's rounding of the sum would swamp the smallest eigenvalues
        rounding = float(np.finfo(rows.x.dtype).eps)
        terms = _select(_Search(x, y, p, degree, max_terms, rounding), criterion)
        factors = np.zeros((max_terms, min(degree, x.shape[1])), np.int32)
        for row, powers in zip(factors, terms, strict=False):
            used = np.flatnonzero(powers)
            row[: len(used)] = np.take(powers, used) * len(powers) + used
        solution, loss = _solve(x, y, p, terms)
        coefficients = np.pad(solution, (0, max_terms - len(terms))).astype(rows.x.dtype)
        report = make_report(rows, jnp.asarray(loss, rows.x.dtype), len(terms), len(terms) - 1)
        return SparsePolynomial(
            units, jnp.asarray(factors), jnp.asarray(coefficients), degree, report=report
        )

    return make_fit(
        run, Abilities("proxies.adaptive_polynomial", closed_form=False, derivatives="never")
    )


class _Search:
    """Forward selection among monomials, by a Cholesky factor that grows a row at a time.

    Every candidate is a chosen term times one input, and has the place `[term, input]` in the
    arrays. So one matrix product gives all the inner products that a new term calls for.
    """

    def __init__(
        self, x: np.ndarray, y: np.ndarray, p: np.ndarray, degree: int, most: int, rounding: float
    ) -> None:
        rows, inputs = x.shape
        self.x, self.y, self.degree, self.rounding = x.T.copy(), y * np.sqrt(p), degree, rounding
        self.squares, self.size = self.x**2, 1 / np.sum(p**2)
        self.most = most = max(min(most, math.floor(self.size + 1e-3) - 2), 1)
        self.error = float(self.y @ self.y)
        self.terms: list[Powers] = []
        self.values = np.empty((most, rows))
        self.inverse = np.zeros((most, most))  # from the terms to an orthonormal basis of them
        self.fitted = np.zeros(most)  # the labels in that basis
        self.along = np.zeros((most, most, inputs))  # the candidates in that basis
        self.norms, self.targets = np.zeros((2, most, inputs))
        self.open = np.zeros((most, inputs), bool)
        self._append((0,) * inputs, np.sqrt(p), np.zeros(0), 1.0)

    def gains(self) -> Float[np.ndarray, "terms inputs"]:
        """How much each candidate would lower the squared error; -1 where there is none."""
        count = len(self.terms)
        along, norms = self.along[:count, :count], self.norms[:count]
        left = norms - np.einsum("bti,bti->ti", along, along)
        match = self.targets[:count] - np.tensordot(self.fitted[:count], along, 1)
        # A term that the others nearly span would need coefficients that cancel in rounding.
        usable = self.open[:count] & (left > max(10 * self.rounding, 1e-10) * norms)
        return np.where(usable, match**2 / np.where(usable, left, 1), -1)

    def add(self, parent: int, variable: int) -> None:
        self.open[parent, variable] = False
        along = self.along[: len(self.terms), parent, variable]
        length = math.sqrt(self.norms[parent, variable] - along @ along)
        values = self.values[parent] * self.x[variable]
        self._append(_times(self.terms[parent], variable, 1), values, along, length)

    def _append(self, powers: Powers, values: np.ndarray, along: np.ndarray, length: float) -> None:
        k = len(self.terms)
        self.terms.append(powers)
        self.values[k] = values
        self.inverse[k, : k + 1] = np.append(-along @ self.inverse[:k, :k], 1) / length
        self.fitted[k] = (values @ self.y - along @ self.fitted[:k]) / length
        self.error -= self.fitted[k] ** 2
        raised = self.x * values
        products = self.values[: k + 1] @ raised.T
        self.along[k, :k] = (products[:k] - np.tensordot(along, self.along[:k, :k], 1)) / length
        self.along[: k + 1, k] = self.inverse[: k + 1, : k + 1] @ products
        self.norms[k], self.targets[k] = self.squares @ values**2, raised @ self.y
        if sum(powers) < self.degree:
            chosen = set(self.terms)
            for variable in range(len(powers)):
                self.open[k, variable] = chosen.issuperset(_divisors(_times(powers, variable, 1)))


def _times(powers: Powers, variable: int, power: int) -> Powers:
    return (*powers[:variable], powers[variable] + power, *powers[variable + 1 :])


def _divisors(powers: Powers) -> Iterator[Powers]:
    return (_times(powers, variable, -1) for variable, power in enumerate(powers) if power)


def _select(search: _Search, criterion: str) -> list[Powers]:
    size = search.size
    penalty = 2.0 if criterion == "aic" else max(math.log(size), 2.0)
    floor = max(100 * search.rounding**2, 1e-13)  # the labels or the search resolve no less

    def score(error: float, terms: int) -> float:
        cost = penalty * terms * size / max(size - terms - 1, 1e-9)
        return size * math.log(max(error, floor)) + cost

    best, kept, idle = score(search.error, 1), 1, 0
    while (count := len(search.terms)) < search.most and search.error > floor:
        gains = search.gains()
        if score(search.error - gains.max(), count + 1) >= score(search.error, count):
            if gains[0].max() >= 0:
                gains = gains[:1]  # the multiples of the constant are the linear terms
            elif (idle := idle + 1) > _PATIENCE:
                break
        if gains.max() < 0:
            break
        search.add(*divmod(int(gains.argmax()), gains.shape[1]))
        if score(search.error, count + 1) < best:
            best, kept, idle = score(search.error, count + 1), count + 1, 0
    return search.terms[:kept]


def _solve(
    x: np.ndarray, y: np.ndarray, p: np.ndarray, terms: list[Powers]
) -> tuple[Float[np.ndarray, " terms"], float]:
    """Least squares in Hermite polynomials, which span the same space and round less."""
    powers, top = np.array(terms), int(np.max(terms))
    norms = np.sqrt([float(math.factorial(k)) for k in range(top + 1)])
    factor = np.zeros((0, len(terms) + 1))
    for start in range(0, len(y), 8_192):
        block = slice(start, start + 8_192)
        table = np.polynomial.hermite_e.hermevander(x[block], top) / norms
        design = np.ones((len(table), len(terms)))
        for variable, column in enumerate(powers.T):
            design[:, column > 0] *= table[:, variable, column[column > 0]]
        system = np.column_stack([design, y[block]]) * np.sqrt(p[block])[:, None]
        factor = np.asarray(np.linalg.qr(np.vstack([factor, system]), mode="r"))
    solution = np.linalg.lstsq(factor[:, :-1], factor[:, -1])[0]
    return solution, float(np.sum((factor[:, :-1] @ solution - factor[:, -1]) ** 2))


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

    return make_fit(run, Abilities("proxies.lasso", derivatives="never"))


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
