"""Linear least squares by QR, which keeps the digits that normal equations lose in float32.

A system is one matrix `[design | labels]`. Its triangular factor has the same residual norms, so
systems of any length shrink to one square matrix, and stacking two of them adds their losses.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PyTree

from .._internal._arrays import length, matmul
from .._internal._batching import cut_rows

_BLOCK_NUMBERS = 2**24  # of equations that are held in memory at a time
_SVD_TERMS = 256  # up to so many, a singular value decomposition takes no time worth saving


def compress(
    equations: Callable[[PyTree], Float[Array, "rows columns"]], rows: PyTree
) -> Float[Array, "short columns"]:
    """The triangular factor of `equations(rows)`, built a block of rows at a time.

    Blocks are padded with rows of zeros, for which the equations must be zero.
    """
    per_row, columns = jax.eval_shape(equations, jax.tree.map(lambda x: x[:1], rows)).shape
    blocks = math.ceil(length(rows) * per_row / max(_BLOCK_NUMBERS // columns, 4 * columns))
    if blocks == 1:
        return triangle(equations(rows))

    def absorb(factor: Array, block: PyTree) -> tuple[Array, None]:
        return triangle(factor, equations(block)), None

    start = jnp.zeros((columns, columns), jax.tree.leaves(rows)[0].dtype)
    return jax.lax.scan(absorb, start, cut_rows(rows, blocks))[0]


def triangle(*systems: Float[Array, "_ columns"]) -> Float[Array, "short columns"]:
    """The triangular factor of several systems together."""
    return jnp.linalg.qr(jnp.concatenate(systems), mode="r")


def solve(
    system: Float[Array, "rows terms+1"], cutoff: float | None = None
) -> Float[Array, " terms"]:
    """The shortest least-squares solution of an upper-triangular system."""
    terms = system.shape[1] - 1

    def by_svd() -> Array:
        return ridge_path(system, jnp.zeros(1, system.dtype), cutoff)[:, 0]

    if len(system) < terms or terms <= _SVD_TERMS or cutoff is not None:
        return by_svd()
    # Back-substitution is far cheaper, and the same where no direction would be dropped.
    design = system[:terms, :terms]
    inverse = solve_triangular(design, jnp.eye(terms, dtype=system.dtype))
    condition = jnp.linalg.norm(design) * jnp.linalg.norm(inverse)
    safe = condition * _resolution(system) < 1
    return jax.lax.cond(safe, lambda: solve_triangular(design, system[:terms, -1]), by_svd)


def ridge_path(
    system: Float[Array, "rows terms+1"],
    strengths: Float[Array, " strengths"],
    cutoff: float | None = None,
) -> Float[Array, "terms strengths"]:
    """The minimisers of `|residual|^2 + strength * |solution|^2`.

    Directions are dropped where the eigenvalue of the normal matrix is below `cutoff` times its
    mean eigenvalue, or is lost in rounding.
    """
    if system.shape[0] == 0 or system.shape[1] == 1:
        return jnp.zeros((system.shape[1] - 1, len(strengths)), system.dtype)
    u, s, vt = jnp.linalg.svd(system[:, :-1], full_matrices=False)
    keep = s > _resolution(system) * jnp.maximum(s[0], 1)
    if cutoff is not None:
        keep &= s**2 > cutoff * jnp.sum(s**2) / vt.shape[1]
    s = jnp.where(keep, s, 1)[:, None]
    gains = jnp.where(keep[:, None], s / (s**2 + strengths[None]), 0)
    return matmul(vt.T, gains * matmul(u.T, system[:, -1:]))


def residual(
    system: Float[Array, "rows terms+1"], solutions: Float[Array, "terms strengths"]
) -> Float[Array, " strengths"]:
    """The squared norms of the residuals."""
    return jnp.sum((matmul(system[:, :-1], solutions) - system[:, -1:]) ** 2, axis=0)


def _resolution(system: Array) -> float:
    """The relative size below which a singular value of a standardised system is rounding."""
    return 8 * float(jnp.finfo(system.dtype).eps)
