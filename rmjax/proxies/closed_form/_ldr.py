"""Polynomials behind a learned linear dimensionality reduction (LDR)."""

import contextlib
from functools import partial
from typing import Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..._internal._arrays import as_float, matmul, on_device, replace
from ..._internal._batching import sum_blocks, to_blocks
from ..._internal._blocks import one_blas_thread
from ..._internal._checks import require, require_choice, require_count, require_finite
from ..._internal._cpu_tricks import materialised
from ..._internal._steps import Work, compile_ahead, step
from ...core._proxy import Abilities, Fit, Proxy
from ...core._sample import Sample
from ...optimize._lbfgs import STIEFEL, Iterate, Manifold, Minimisation, minimise, orthonormalise
from .._fit import make_fit
from .._standard import Rows, Units, Weights, label_count, make_report, reciprocal, standardise
from ..transforms._reduction import Projected, risk_factors
from . import _hermite as hermite
from ._polynomial import Polynomial, require_basis

_CROWDED_RIDGE = 0.03  # the default where there are more coefficients than labels
_THREADED_TERMS = 2_000  # from so many, a factorisation gains from the threads of the BLAS
_DAMPING = 0.1  # times the loss, which bounds the curvature that Gauss and Newton leave out

Start = Literal["folding", "diagonal", "random", "gradient"]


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
    rank = require_count(rank, "rank")
    degree = require_count(degree, "degree")
    iterations = require_count(iterations, "iterations", minimum=0)
    warm_up = require_count(warm_up, "warm_up", minimum=0)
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
        frame = _first_frame(key, first, used, sample.factors or 1, units)
        terms = hermite.term_count(used, degree)
        crowded = _coefficient_count(frame, terms) > label_count(rows)
        strength = _CROWDED_RIDGE * crowded if ridge is None else ridge
        zero, penalty = on_device((0.0, 1.0 * strength), frame.dtype)
        task = _FrameTask(_blocks(rows, terms), weights, penalty, degree, precondition)
        search: tuple[float, Manifold, Work] = tolerance, STIEFEL, "blocked"
        with one_blas_thread() if terms < _THREADED_TERMS else contextlib.nullcontext():
            if warm_up and degree > 2:
                compile_ahead(minimise, _objective, frame, task, iterations, *search)
                blocks = _blocks(rows, hermite.term_count(used, 2))
                rough = _FrameTask(blocks, weights, zero, 2, precondition)
                frame = minimise(_objective, frame, rough, warm_up, *search).best.point
            found = minimise(_objective, frame, task, iterations, *search)
            return jax.block_until_ready(_finish(found, degree, units, rows))

    derivatives: Literal["always", "when asked"] = "always" if from_slopes else "when asked"
    return make_fit(run, Abilities("proxies.ldr", closed_form=True, derivatives=derivatives))


@step
def _blocks(rows: Rows, width: int) -> Rows:
    """With the inputs' axis before the rows', on which thin products take half the time."""
    blocks: Rows = to_blocks(rows, width)
    return blocks._replace(x=blocks.x.mT)


class _FrameTask(NamedTuple):
    """What the loss at a frame depends on."""

    blocks: Rows
    weights: Weights
    ridge: Float[Array, ""]
    degree: int
    precondition: bool

    def penalties(self, rank: int) -> Float[Array, " terms"]:
        return self.ridge * (np.arange(hermite.term_count(rank, self.degree)) > rank)


def _coefficient_count(frame: Float[Array, "inputs rank"], terms: int) -> int:
    """The dimension of the Stiefel manifold, plus that of the basis."""
    inputs, rank = frame.shape
    return inputs * rank - rank * (rank + 1) // 2 + terms


def _first_frame(
    key: PRNGKeyArray, start: Start | ArrayLike, rank: int, factors: int, units: Units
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


def _coefficients(across: Float[Array, "rank inputs"], task: _FrameTask) -> Float[Array, " terms"]:
    """The best coefficients at a transposed frame.

    Normal equations are safe here: the basis is orthonormal for normal inputs, and the loss is
    taken from the residuals, where an error in the coefficients counts only to second order.
    """
    frame, rank, weights, degree = across.T, len(across), task.weights, task.degree
    lower = hermite.term_count(rank, degree - 1)

    def sums(shared: tuple[Array, Weights], rows: Rows) -> tuple[Array, Array, Array | None]:
        across, weights = shared
        root = jnp.sqrt(rows.p)
        terms = hermite.basis(matmul(across, rows.x), degree) * root[None]
        on_slopes = None
        if weights.slopes is not None and rows.dydx is not None:
            along = matmul(rows.dydx, weights.slopes[:, None] * across.T) * root[:, None]
            on_slopes = matmul(terms[:lower], along)
        return matmul(terms, terms.T), matmul(terms, root * rows.y), on_slopes

    gram, target, slope_target = sum_blocks(sums, (across, weights), task.blocks)
    means = gram[0, 1:]
    matrix = weights.values * (gram[1:, 1:] - jnp.outer(means, means))
    vector = weights.values * target[1:]  # the labels are centred
    if weights.slopes is not None:
        d = hermite.derivative_matrices(rank, degree, frame.dtype)[:, :, 1:]
        metric = matmul(frame.T, weights.slopes[:, None] * frame)
        mixed = matmul(metric, matmul(gram[None, :lower, :lower], d).reshape(rank, -1))
        flat = d.reshape(rank * lower, -1)
        matrix += matmul(flat.T, mixed.reshape(flat.shape))
        vector += matmul(slope_target.T.ravel(), flat)
    matrix += jnp.diag(task.penalties(rank)[1:])
    # A jitter above the rounding of the sums keeps the matrix positive definite.
    size = jnp.maximum(jnp.diag(matrix), jnp.mean(jnp.diag(matrix)))
    jitter = (16 + len(matrix) / 4) * jnp.finfo(frame.dtype).eps * jnp.where(size > 0, size, 1)
    factor = cho_factor(matrix + jnp.diag(jitter))
    solution = cho_solve(factor, vector)
    solution += cho_solve(factor, jitter * solution)  # takes back most of the jitter's bias
    return jnp.append(target[0] - matmul(means, solution), solution)


def _objective(frame: Float[Array, "inputs rank"], task: _FrameTask) -> Iterate:
    """The loss at the best coefficients, whose own change then adds nothing to the gradient.

    For uncorrelated inputs, the Hessian within each row of the frame is near a multiple of the
    second moments of the polynomial's slopes. Its inverse, damped, is the preconditioner.
    """
    rank, weights, degree = frame.shape[1], task.weights, task.degree

    def sums(shared: tuple[Array, Array, Weights], rows: Rows) -> tuple[Array, Array, Array]:
        across, coefficients, weights = shared
        frame, u = across.T, matmul(across, rows.x)
        terms, first = hermite.basis(u, degree), hermite.derivative(coefficients, rank, degree)
        slopes, miss = matmul(first, terms[: first.shape[1]]), matmul(coefficients, terms) - rows.y
        loss = weights.values * matmul(rows.p, miss**2)
        to_u = weights.values * miss[None] * slopes  # half the loss's gradient to u
        direct = jnp.zeros_like(frame)
        if weights.slopes is not None and rows.dydx is not None:
            gap = matmul(frame, slopes) - rows.dydx.T
            weighted = weights.slopes[:, None] * gap
            loss += matmul(jnp.sum(weighted * gap, axis=0), rows.p)
            direct = matmul(weighted, (slopes * rows.p[None]).T)
            if degree > 1:
                second = jax.vmap(lambda c: hermite.derivative(c, rank, degree - 1))(first)
                hessians = matmul(second, terms[None, : second.shape[2]])
                to_u += jnp.sum(hessians * matmul(frame.T, weighted)[None], axis=1)
        moments = matmul(slopes * rows.p[None], slopes.T)
        return loss, 2 * (direct + matmul(rows.x, (to_u * rows.p[None]).T)), moments

    coefficients = _coefficients(across := materialised(frame.T), task)
    loss, gradient, moments = sum_blocks(sums, (across, coefficients, weights), task.blocks)
    loss += jnp.sum(task.penalties(rank) * coefficients**2)
    if not task.precondition:
        return Iterate(frame, loss, gradient, None, coefficients)
    moments *= weights.values + (0 if weights.slopes is None else jnp.mean(weights.slopes))
    damping = _DAMPING * loss + 16 * jnp.finfo(loss.dtype).eps * (1 + jnp.trace(moments))
    inverse = jnp.linalg.inv(moments + damping * jnp.eye(rank, dtype=loss.dtype)) / 2
    return Iterate(frame, loss, gradient, inverse, coefficients)


@partial(step, work="brief")
def _finish(found: Minimisation, degree: int, units: Units, rows: Rows) -> Projected:
    frame, loss = found.best.point, found.best.loss
    coefficients = jnp.where(jnp.isfinite(loss), found.best.extra, jnp.nan)
    reduced = replace(units, centre=jnp.zeros_like(frame[0]), gain=jnp.ones_like(frame[0]))
    count = _coefficient_count(frame, len(coefficients))
    report = make_report(rows, loss, count, found.iterations, found.converged)
    inner = Polynomial(reduced, coefficients, degree)
    return Projected(units.centre, units.gain[:, None] * frame, inner, report=report)
