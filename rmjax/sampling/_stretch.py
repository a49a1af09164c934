"""Stretching normal drivers, for one scenario or for many."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._internal._arrays import matmul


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
