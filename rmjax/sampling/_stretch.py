"""Stretching and turning normal drivers, in NumPy or in JAX, for one scenario or for many."""

import math
from typing import Any

from jaxtyping import Float

from .._internal._host import namespace, one_thread, product


def stretched_evenly(z: Float[Any, "*n size"], amount: float) -> tuple[Any, Float[Any, "*n"]]:
    """By `1 + amount / sqrt(size)` in every direction, with the likelihood ratio."""
    xp, size = namespace(z), z.shape[-1]
    factor = 1 + amount / max(size, 1) ** 0.5
    return factor * z, xp.exp(size * math.log(factor) - (factor**2 - 1) * xp.sum(z**2, axis=-1) / 2)


def stretched_along(
    z: Float[Any, "*n size"], directions: Float[Any, "count size"]
) -> tuple[Any, Float[Any, "*n"]]:
    """By `I + G'G / |G|^2`. One direction is doubled, and no ratio exceeds `e`."""
    xp = namespace(z, directions)
    largest = xp.max(xp.abs(directions), initial=0)
    g = xp.asarray(directions) / xp.where(largest > 0, largest, 1)
    g = (g / xp.maximum(xp.linalg.norm(g), 1)).astype(z.dtype)
    moved = product(product(z, g.T), g)
    factor = xp.linalg.cholesky(xp.eye(len(g), dtype=z.dtype) + product(g, g.T))
    exponent = 2 * xp.sum(xp.log(xp.diag(factor))) - xp.sum(moved * (z + moved / 2), axis=-1)
    return z + moved, xp.exp(exponent)


@one_thread()
def leading_directions(rows: Float[Any, "count size"], most: int) -> Float[Any, "size kept"]:
    """Orthonormal directions in which the rows are largest."""
    return namespace(rows).linalg.svd(rows, full_matrices=False)[2][:most].T


def turned(
    z: Float[Any, "n kept+size"], directions: Float[Any, "size kept"]
) -> Float[Any, "n size"]:
    """Standard normals whose parts along the directions are the first columns of `z`.

    Sobol points are most even in their first columns, so this gives those to what matters most.
    """
    leading, rest = z[:, : directions.shape[1]], z[:, directions.shape[1] :]
    directions = directions.astype(z.dtype)
    return rest + product(leading - product(rest, directions), directions.T)
