"""Correlated shocks from independent drivers."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._internal._arrays import as_float, matmul
from .._internal._checks import poison, require


def correlation_factor(correlation: Float[ArrayLike, "n n"]) -> Float[Array, "n n"]:
    """A lower-triangular `C` with `C @ C.T == correlation`, so that `C @ z` is correlated.

    Unlike Cholesky's factor, it exists for a singular matrix too.

    >>> from rmjax import models
    >>> models.correlation_factor([[1, 1], [1, 1]]).tolist()
    [[1.0, 0.0], [1.0, 0.0]]
    """
    matrix = as_float(correlation)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"A correlation matrix must be square; got shape {matrix.shape}.")
    tolerance = jnp.finfo(matrix.dtype).eps ** 0.5
    valid = require(
        (jnp.abs(matrix - matrix.T) <= tolerance).all()
        & (jnp.abs(jnp.diag(matrix) - 1) <= tolerance).all(),
        "A correlation matrix must be finite and symmetric, with ones on its diagonal.",
    )
    factor = _semidefinite_cholesky(matrix)
    valid &= require(
        jnp.abs(matmul(factor, factor.T) - matrix) <= 4 * tolerance,
        lambda: (
            "The correlations are inconsistent: their matrix has the negative eigenvalue"
            f" {jnp.linalg.eigvalsh(jax.lax.stop_gradient(matrix))[0]:.3g}."
        ),
    )
    return poison(valid, factor)


@jax.jit
def _semidefinite_cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    size = len(matrix)

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        alive = rest[j, j] > 4 * size * jnp.finfo(matrix.dtype).eps
        column = rest[j] / jnp.sqrt(jnp.where(alive, rest[j, j], 1))
        column = jnp.where(alive & (jnp.arange(size) >= j), column, 0)
        return rest - jnp.outer(column, column), column

    return jax.lax.scan(eliminate, matrix, jnp.arange(size))[1].T
