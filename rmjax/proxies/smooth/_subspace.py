"""The few directions, among many inputs, along which labels change."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._internal._arrays import matmul
from .._standard import reciprocal
from ._projection import sum_rows
from ._table import Table

_ITERATIONS = 2


def subspace(
    start: Float[Array, "inputs size"],
    table: Table,
    seen: Int[Array, ""],
    trusted: Bool[Array, ""],
    count: Int[Array, ""],
) -> Float[Array, "inputs size"]:
    """At most `count` orthonormal directions, and then columns of zeros.

    Derivatives that are `trusted` settle it, by differential PCA. Otherwise doubtful derivatives,
    a linear regression and the labels' curvature each have a say, separately among the known inputs
    and among the others. Known inputs that are few are all kept, since the conditional value
    depends on them. The directions come from Halko, Martinsson and Tropp's randomised iteration.
    """
    x, dtype, live = table.x, table.x.dtype, jnp.arange(len(table.x)) < seen
    p = table.p * live / jnp.sum(table.p * live)
    linear = _ridge(x, table.y, p, x.shape[1] / seen.astype(dtype))
    # Each source is some rows, whose second moments are large in the directions that it favours.
    slopes = table.dydx * jnp.sqrt(table.q * live)[:, None]
    bends = x * (jnp.sqrt(p) * jnp.abs(table.y - matmul(x, linear)))[:, None]
    parts = jnp.stack([table.known | trusted, ~table.known & ~trusted]).astype(dtype)
    shares = jnp.where(trusted, jnp.array([1, 0, 0], dtype), jnp.array([1, 1, 0.02], dtype))
    whole = table.known * ~trusted * (2 * jnp.sum(table.known) <= count) * 9

    sizes = [jnp.sum(rows**2, axis=0) for rows in (slopes, linear[None], bends)]

    def moments_times(basis: Array) -> Array:
        def add(index: Array, total: Array) -> Array:
            part = parts[index]
            own, weights = (
                basis * part[:, None],
                shares * reciprocal(matmul(jnp.stack(sizes), part)),
            )

            def of_rows(rows: Array, weight: Array, count: Array, total: Array) -> Array:
                return sum_rows(lambda x: weight * matmul(x.T, matmul(x, own)), rows, count, total)

            found = weights[1] * jnp.outer(linear, matmul(linear, own))
            found = of_rows(
                bends, weights[2], seen * ~trusted, of_rows(slopes, weights[0], seen, found)
            )
            return total + found * part[:, None]

        return jax.lax.fori_loop(0, 2 - trusted, add, whole[:, None] * basis)

    def iterate(_: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        basis = jnp.linalg.qr(pair[1])[0]
        return basis, moments_times(basis)

    rounds = 1 if start.shape[0] == start.shape[1] else 1 + _ITERATIONS
    basis, image = jax.lax.fori_loop(0, rounds, iterate, (start, start))
    values, vectors = jnp.linalg.eigh(matmul(basis.T, image))
    kept = (values[::-1] > 1e-7 * values[-1]) & (jnp.arange(len(values)) < count)
    return matmul(basis, vectors[:, ::-1]) * kept[None]


def _ridge(x: Array, y: Array, p: Array, damping: Array) -> Float[Array, " inputs"]:
    """Regression with the penalty that suits a noise as large as the signal."""

    def normal(v: Array) -> Array:
        return matmul(p * matmul(x, v), x) + damping * v

    return jax.scipy.sparse.linalg.cg(normal, matmul(p * y, x), tol=1e-3, maxiter=12)[0]
