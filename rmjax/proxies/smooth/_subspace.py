"""The few directions, among many inputs, along which labels change."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._internal._arrays import matmul
from .._standard import reciprocal
from ._table import Table

_ITERATIONS = 2


def subspace(
    start: Float[Array, "inputs size"],
    table: Table,
    seen: Bool[Array, " capacity"],
    trusted: Bool[Array, ""],
    count: Int[Array, ""],
) -> Float[Array, "inputs size"]:
    """At most `count` orthonormal directions, and then columns of zeros.

    Derivatives that are `trusted` settle it, by differential PCA. Otherwise doubtful derivatives,
    a linear regression and the labels' curvature each have a say, separately among the known inputs
    and among the others. Known inputs that are few are all kept, since the conditional value
    depends on them. The directions come from Halko, Martinsson and Tropp's randomised iteration.
    """
    p, x, dtype = table.p * seen / jnp.sum(table.p * seen), table.x, table.x.dtype
    linear = _ridge(x, table.y, p, x.shape[1] / jnp.sum(seen))
    # Each source is some rows, whose second moments are large in the directions that it favours.
    slopes = table.dydx * jnp.sqrt(table.q * seen)[:, None]
    bends = x * (jnp.sqrt(p) * jnp.abs(table.y - matmul(x, linear)))[:, None]
    parts = jnp.stack([table.known | trusted, ~table.known & ~trusted]).astype(dtype)
    shares = jnp.where(trusted, jnp.array([1, 0, 0], dtype), jnp.array([1, 1, 0.02], dtype))
    whole = table.known * ~trusted * (2 * jnp.sum(table.known) <= count) * 9

    def moments_times(basis: Array) -> Array:
        def within(part: Array) -> Array:
            own, total = basis * part[:, None], jnp.zeros_like(basis)
            for share, rows in zip(shares, (slopes, linear[None], bends), strict=True):
                size = matmul(jnp.sum(rows**2, axis=0), part)
                total += share * reciprocal(size) * matmul(rows.T, matmul(rows, own))
            return total * part[:, None]

        def add(index: Array, total: Array) -> Array:
            return total + within(parts[index])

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

    return jax.scipy.sparse.linalg.cg(normal, matmul(p * y, x), tol=1e-3, maxiter=20)[0]
