"""Stretching normal drivers, with likelihood ratios, so that samples reach further into tails."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._internal._arrays import matmul


def stretched_evenly(z: Float[Array, " size"], amount: float) -> tuple[Array, Float[Array, ""]]:
    """By `1 + amount / sqrt(size)` in every direction."""
    factor = 1 + amount / len(z) ** 0.5
    return factor * z, jnp.exp(len(z) * math.log(factor) - (factor**2 - 1) * jnp.sum(z**2) / 2)


def stretched_along(
    z: Float[Array, " size"], directions: Float[Array, "count size"]
) -> tuple[Array, Float[Array, ""]]:
    """By `I + G'G / |G|^2`. One direction is doubled, and no ratio exceeds `e`."""
    largest = jnp.max(jnp.abs(directions), initial=0)
    g = directions / jnp.where(largest > 0, largest, 1)
    g /= jnp.maximum(jnp.linalg.norm(g), 1)
    moved = matmul(matmul(g, z), g)
    factor = jnp.linalg.cholesky(jnp.eye(len(g), dtype=z.dtype) + matmul(g, g.T))
    exponent = 2 * jnp.sum(jnp.log(jnp.diag(factor))) - jnp.sum(moved * (z + moved / 2))
    return z + moved, jnp.exp(exponent)
