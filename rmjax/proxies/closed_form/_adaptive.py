"""A polynomial whose terms are chosen one at a time, by an information criterion."""

import math
from collections.abc import Iterator
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._internal._arrays import matmul
from ..._internal._blocks import one_blas_thread
from ..._internal._checks import is_traced, require_choice, require_count
from ...core._proxy import Fit, Proxy, saved_as
from ...core._sample import Sample
from .._standard import BuiltInFit, Units, make_report, standardise
from . import _hermite as hermite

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

    return BuiltInFit("proxies.adaptive_polynomial", run, closed_form=False, values_only=True)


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
