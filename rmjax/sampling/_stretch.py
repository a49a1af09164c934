"""Stretching and turning normal drivers, for one scenario or for many."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._internal._arrays import matmul
from ..core._tilt import Tilt

FAR_SHARE, _FAR = 0.08, 2.5
_REACH = 5.2  # standard deviations, beyond which float32 rounds a normal's probability to 1


def stretched_evenly(z: Float[Array, "*n size"], amount: float) -> tuple[Array, Float[Array, "*n"]]:
    """By `1 + amount / sqrt(size)` in every direction, with the likelihood ratio."""
    size = z.shape[-1]
    factor = 1 + amount / max(size, 1) ** 0.5
    exponent = size * math.log(factor) - (factor**2 - 1) * jnp.sum(z**2, axis=-1) / 2
    return factor * z, jnp.exp(exponent)


def stretched_along(
    z: Float[Array, "*n size"], directions: Float[Array, "count size"]
) -> tuple[Array, Float[Array, "*n"]]:
    """By `I + G'G / |G|^2`. One direction is doubled, and no ratio exceeds `e`."""
    largest = jnp.max(jnp.abs(directions), initial=0)
    g = directions / jnp.where(largest > 0, largest, 1)
    g = (g / jnp.maximum(jnp.linalg.norm(g), 1)).astype(z.dtype)
    moved = matmul(matmul(z, g.T), g)
    factor = jnp.linalg.cholesky(jnp.eye(len(g), dtype=z.dtype) + matmul(g, g.T))
    exponent = 2 * jnp.sum(jnp.log(jnp.diag(factor))) - jnp.sum(moved * (z + moved / 2), axis=-1)
    return z + moved, jnp.exp(exponent)


def leading_directions(rows: Float[Array, "count size"], most: int) -> Float[Array, "size kept"]:
    """Orthonormal directions in which the rows are largest."""
    return _principal(rows, most)[0] if most else jnp.zeros((rows.shape[1], 0), rows.dtype)


def spread_along(
    rows: Float[Array, "count size"], most: int, far: Float[Array, ""]
) -> tuple[Float[Array, "size kept"], Tilt]:
    """The rows' leading directions, and a law for the drivers along them.

    It is stretched as by `stretched_along`. The share `far` is much wider in all those directions,
    which is where a payoff with a heavy tail has a part of its mean.
    """
    directions, shares = _principal(rows, most)
    scales = jnp.stack([1 + shares, jnp.full_like(shares, _FAR)])
    return directions, Tilt(jnp.zeros_like(scales), scales, jnp.stack([1 - far, far]))


def spread(
    selectors: Float[Array, " n"], z: Float[Array, "n size"], directions: Array, law: Tilt
) -> tuple[Float[Array, "n size"], Float[Array, " n"]]:
    """Drivers whose parts along the directions have that law, and their likelihood ratios."""
    before = matmul(z, directions)
    after, ratios = law(selectors, before)
    return z + matmul(after - before, directions.T), ratios


def out_of_reach(z: Float[Array, "*n size"]) -> Bool[Array, "*n"]:
    """Whether a path is so unlikely that a sound payoff may overflow on it."""
    return jnp.max(jnp.abs(z), axis=-1, initial=0) > _REACH


def _principal(rows: Float[Array, "count size"], most: int) -> tuple[Array, Float[Array, " kept"]]:
    """The leading directions, and their shares of the rows' squared length."""
    rows = jnp.nan_to_num(rows / jnp.max(jnp.abs(rows)))
    _, sizes, directions = jnp.linalg.svd(rows, full_matrices=False)
    return directions[:most].T, sizes[:most] ** 2 / jnp.maximum(jnp.sum(sizes**2), 1)


def turned(
    z: Float[Array, "n kept+size"], directions: Float[Array, "size kept"]
) -> Float[Array, "n size"]:
    """Standard normals whose parts along the directions are the first columns of `z`.

    Sobol points are most even in their first columns, so this gives those to what matters most.
    """
    leading, rest = z[:, : directions.shape[1]], z[:, directions.shape[1] :]
    return rest + matmul(leading - matmul(rest, directions), directions.T) if leading.size else rest
