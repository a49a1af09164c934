"""Polynomials behind a learned linear dimensionality reduction (LDR)."""

import contextlib
from typing import Any, Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..._internal._arrays import as_float, matmul, on_device, replace
from ..._internal._batching import sum_blocks, to_blocks
from ..._internal._blocks import one_blas_thread
from ..._internal._checks import require, require_choice, require_count, require_finite
from ..._internal._steps import step
from ...core._proxy import Abilities, Fit, Proxy
from ...core._sample import Sample
from ...optimize._lbfgs import Solution, minimise
from ...optimize._manifolds import STIEFEL, orthonormalise
from .._fit import make_fit
from .._standard import Rows, Units, Weights, label_count, make_report, reciprocal, standardise
from ..transforms._reduction import Projected, risk_factors
from . import _hermite as hermite
from ._polynomial import Polynomial, require_basis

_CROWDED_RIDGE = 0.03
_THREADED_TERMS = 2_000  # from so many, a factorisation gains from the threads of the BLAS
_HALVED_TERMS = 200
_DAMPING = 0.1  # times the loss, which bounds the curvature that Gauss and Newton leave out

Start = Literal["folding", "diagonal", "random", "gradient"]
_Data = tuple[Rows, Weights, Float[Array, " terms"], int]  # rows, weights, penalties, degree


def ldr(
    *,
    rank: int = 3,
    degree: int = 3,
    start: Start | Float[ArrayLike, "inputs rank"] = "folding",
    ridge: float | None = None,
    iterations: int = 200,
    tolerance: float = 1e-3,
    max_terms: int = 10_000,
    warm_up: int = 0,
    precondition: bool = False,
) -> Fit:
    """A polynomial in `rank` learned directions: `p(A.T @ x)`, with `A.T @ A = I`.

    The frame `A` moves on the Stiefel manifold by Riemannian L-BFGS. The coefficients are solved
    for at every frame (variable projection), so they need no iterations of their own. Section 4.4
    of Fernandez-Arjona and Filipović, *A machine learning approach to portfolio pricing and risk
    management for high-dimensional problems*.

    Args:
        rank: the number of directions; at most the number of inputs is used.
        degree: the polynomial's total degree.
        start: the first frame, or its name in Appendix E.1.1. `"folding"` takes the first
            `rank - factors` inputs as they are and sums each factor over the remaining dates.
            `"diagonal"` takes the first `rank - 1` and sums the rest; folding does the same on a
            sample that has no `factors`. `"gradient"` is not the paper's: it takes the leading risk
            factors of the sample's derivatives.
        ridge: the penalty on the squared coefficients of the nonlinear terms. By default it is 0,
            unless there are more coefficients (the frame's too) than labels; then it is 0.03.
            That steadies the tail, but biases the mean: set 0 if today's value matters most.
        iterations: the most that the solver may take.
        tolerance: it stops when ten iterations gain less than this share of the loss.
        warm_up: first turn the frame for this many iterations under a quadratic, which are far
            cheaper. At rank 10, a hundred of them halve the time to a given loss.
        precondition: scale each direction's steps by how little the polynomial varies along it,
            as Gauss and Newton's method would. A given loss then takes several times fewer
            iterations, so a small sample is also overfitted sooner.

    >>> import jax, rmjax
    >>> x = jax.random.normal(jax.random.key(0), (500, 10))
    >>> fit = rmjax.proxies.ldr(rank=1, degree=2)
    >>> proxy = fit(jax.random.key(1), rmjax.Sample(x, (x[:, 0] + x[:, 1]) ** 2))
    >>> round(float(rmjax.conditional(proxy, [3.0])), 1)  # 3 ** 2 + 1
    10.0
    """
    require_count(rank, "rank")
    require_count(degree, "degree")
    require_count(iterations, "iterations", minimum=0)
    require_count(warm_up, "warm_up", minimum=0)
    require(tolerance >= 0, f"tolerance must not be negative; got {tolerance}.")
    require(ridge is None or ridge >= 0, f"ridge must not be negative; got {ridge}.")
    if isinstance(start, str):
        require_choice(start, "start", get_args(Start))
    from_slopes = isinstance(start, str) and start == "gradient"

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        used = min(rank, sample.x.shape[1])
        require_basis(used, degree, max_terms, "Lower the rank")
        units, rows, weights = standardise(sample)
        first = risk_factors(sample, components=used).directions if from_slopes else start
        frame = _start(key, first, used, sample.factors or 1, units)
        terms = hermite.term_count(used, degree)
        crowded = _count(frame, terms) > label_count(rows)
        strength = _CROWDED_RIDGE * crowded if ridge is None else ridge
        penalties = on_device(strength * (np.arange(terms) > used).astype(frame.dtype))
        data = _blocks(rows, terms), weights, penalties, degree
        with one_blas_thread() if terms < _THREADED_TERMS else contextlib.nullcontext():
            if warm_up and degree > 2:
                few = hermite.term_count(used, 2)
                rough = _blocks(rows, few), weights, on_device(np.zeros(few, frame.dtype)), 2
                frame = _solve(frame, rough, warm_up, tolerance, precondition).point
            solution = _solve(frame, data, iterations, tolerance, precondition)
            return jax.block_until_ready(_finish(solution, degree, units, rows))

    return make_fit(
        run, Abilities("proxies.ldr", derivatives="always" if from_slopes else "when asked")
    )


_blocks = step(to_blocks)


class _AtFrame(eqx.Module):
    """What the objective finds beside the loss. As a function, it scales the solver's steps."""

    coefficients: Float[Array, " terms"]
    inverse: Float[Array, "rank rank"] | None

    def __call__(self, step: Float[Array, "inputs rank"]) -> Float[Array, "inputs rank"]:
        return step if self.inverse is None else matmul(step, self.inverse)


def _solve(frame: Array, data: _Data, limit: int, tolerance: float, precondition: bool) -> Solution:
    """With a `limit` of -1 iterations, it only compiles."""
    options: dict[str, Any] = {"iterations": limit, "tolerance": tolerance, "manifold": STIEFEL}
    inverse = on_device(np.eye(frame.shape[1], dtype=frame.dtype)) if precondition else None
    objective, blank = _scaled_objective if precondition else _objective, _AtFrame(data[2], inverse)
    return minimise(objective, frame, data, scaling=blank, quick=True, **options)


def _count(frame: Float[Array, "inputs rank"], terms: int) -> int:
    """The dimension of the Stiefel manifold, plus that of the basis."""
    inputs, rank = frame.shape
    return inputs * rank - rank * (rank + 1) // 2 + terms


def _start(
    key: PRNGKeyArray, start: Any, rank: int, factors: int, units: Units
) -> Float[Array, "inputs rank"]:
    shape, dtype = (len(units.centre), rank), units.centre.dtype
    if not isinstance(start, str):
        frame = as_float(start).astype(dtype)
        if frame.shape != shape:
            raise ValueError(f"start must have shape {shape}; got {frame.shape}.")
        require_finite(frame, "start")
        return orthonormalise(frame * reciprocal(units.gain)[:, None])
    if start == "random":
        return orthonormalise(jax.random.normal(key, shape, dtype))
    period = factors if start == "folding" else 1
    single, index = max(rank - period, 0), np.arange(shape[0])
    column = np.where(index < single, index, np.minimum(single + index % period, rank - 1))
    ones = np.eye(rank)[column]
    return on_device((ones / np.sqrt(ones.sum(axis=0))).astype(dtype))


def _coefficients(frame: Float[Array, "inputs rank"], data: _Data) -> Float[Array, " terms"]:
    """The best coefficients at a frame.

    Normal equations are safe here: the basis is orthonormal for normal inputs, and the loss is
    taken from the residuals, where an error in the coefficients counts only to second order.
    """
    blocks, weights, penalties, degree = data
    rank = frame.shape[1]
    lower = hermite.term_count(rank, degree - 1)

    def sums(shared: tuple[Array, Weights], rows: Rows) -> tuple[Array, Array, Array | None]:
        frame, weights = shared
        root = jnp.sqrt(rows.p)
        terms = hermite.basis(matmul(rows.x, frame).T, degree) * root[None]
        pull = None
        if weights.slopes is not None and rows.dydx is not None:
            along = matmul(rows.dydx, weights.slopes[:, None] * frame) * root[:, None]
            pull = matmul(terms[:lower], along)
        return _gram(terms), matmul(terms, root * rows.y), pull

    gram, target, pull = sum_blocks(sums, (frame, weights), blocks)
    means = gram[0, 1:]
    matrix = weights.values * (gram[1:, 1:] - jnp.outer(means, means))
    vector = weights.values * target[1:]  # the labels are centred
    if weights.slopes is not None:
        d = hermite.derivative_matrices(rank, degree, frame.dtype)[:, :, 1:]
        metric = matmul(frame.T, weights.slopes[:, None] * frame)
        mixed = matmul(metric, matmul(gram[None, :lower, :lower], d).reshape(rank, -1))
        flat = d.reshape(rank * lower, -1)
        matrix += matmul(flat.T, mixed.reshape(flat.shape))
        vector += matmul(pull.T.ravel(), flat)
    matrix += jnp.diag(penalties[1:])
    size = jnp.maximum(jnp.diag(matrix), jnp.mean(jnp.diag(matrix)))
    jitter = (16 + len(matrix) / 4) * jnp.finfo(frame.dtype).eps * jnp.where(size > 0, size, 1)
    factor = cho_factor(matrix + jnp.diag(jitter))
    solution = cho_solve(factor, vector)
    solution += cho_solve(factor, jitter * solution)  # takes back most of the jitter's bias
    return jnp.append(target[0] - matmul(means, solution), solution)


def _gram(terms: Float[Array, "terms n"]) -> Float[Array, "terms terms"]:
    """`terms @ terms.T`. XLA does not see the symmetry, so a large one is made of its halves."""
    if len(terms) < _HALVED_TERMS:
        return matmul(terms, terms.T)
    first, second = jnp.split(terms, [len(terms) // 2])
    mixed = matmul(first, second.T)
    return jnp.block([[matmul(first, first.T), mixed], [mixed.T, matmul(second, second.T)]])


def _objective(frame: Float[Array, "inputs rank"], data: _Data) -> tuple[Array, Array, _AtFrame]:
    loss, gradient, found = _scaled_objective(frame, data)
    return loss, gradient, _AtFrame(found.coefficients, None)


def _scaled_objective(
    frame: Float[Array, "inputs rank"], data: _Data
) -> tuple[Array, Array, _AtFrame]:
    """The loss at the best coefficients, whose own change then adds nothing to the gradient.

    For uncorrelated inputs, the Hessian within each row of the frame is near a multiple of the
    second moments of the polynomial's slopes. The third result applies its inverse, damped.
    """
    blocks, weights, penalties, degree = data
    rank = frame.shape[1]

    def sums(shared: tuple[Array, Array, Weights], rows: Rows) -> tuple[Array, Array, Array]:
        frame, coefficients, weights = shared
        u = matmul(rows.x, frame).T
        terms, first = hermite.basis(u, degree - 1), hermite.derivative(coefficients, rank, degree)
        slopes = matmul(first, terms)
        miss = hermite.value_from_lower(coefficients, u, terms, degree) - rows.y
        loss = weights.values * matmul(rows.p, miss**2)
        push = weights.values * miss[None] * slopes  # half the loss's gradient to A.T @ x
        direct = jnp.zeros_like(frame)
        if weights.slopes is not None and rows.dydx is not None:
            gap = matmul(frame, slopes) - rows.dydx.T
            weighted = weights.slopes[:, None] * gap
            loss += matmul(jnp.sum(weighted * gap, axis=0), rows.p)
            direct = matmul(weighted, (slopes * rows.p[None]).T)
            if degree > 1:
                second = jax.vmap(lambda c: hermite.derivative(c, rank, degree - 1))(first)
                hessians = matmul(second, terms[None, : second.shape[2]])
                push += jnp.sum(hessians * matmul(frame.T, weighted)[None], axis=1)
        moments = matmul(slopes * rows.p[None], slopes.T)
        return loss, 2 * (direct + matmul(push * rows.p[None], rows.x).T), moments

    coefficients = _coefficients(frame, data)
    loss, gradient, moments = sum_blocks(sums, (frame, coefficients, weights), blocks)
    loss += jnp.sum(penalties * coefficients**2)
    moments *= weights.values + (0 if weights.slopes is None else jnp.mean(weights.slopes))
    damping = _DAMPING * loss + 16 * jnp.finfo(loss.dtype).eps * (1 + jnp.trace(moments))
    inverse = jnp.linalg.inv(moments + damping * jnp.eye(rank, dtype=loss.dtype)) / 2
    return loss, gradient, _AtFrame(coefficients, inverse)


@step
def _finish(solution: Solution, degree: int, units: Units, rows: Rows) -> Projected:
    frame = solution.point
    coefficients = jnp.where(jnp.isfinite(solution.loss), solution.scaling.coefficients, jnp.nan)
    reduced = replace(units, centre=jnp.zeros_like(frame[0]), gain=jnp.ones_like(frame[0]))
    count = _count(frame, len(coefficients))
    report = make_report(rows, solution.loss, count, solution.iterations, solution.converged)
    inner = Polynomial(reduced, coefficients, degree)
    return Projected(units.centre, units.gain[:, None] * frame, inner, report=report)
