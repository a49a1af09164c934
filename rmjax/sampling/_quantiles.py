"""The tail of weighted values, without a sort."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


class Pool(NamedTuple):
    """Values in many scenarios, and probabilities that sum to 1."""

    values: Float[Array, " n *positions"]
    masses: Float[Array, " n"]


def upper_quantiles(
    values: Float[Array, " n"], masses: Float[Array, " n"], tails: Float[Array, " k"]
) -> Float[Array, " k"]:
    """The least values beyond which at most these probabilities lie.

    It bisects on the floats' bits, which is exact, and far quicker than a sort to compile and run.
    """
    whole = jnp.dtype(f"int{8 * values.dtype.itemsize}")
    sign, tails = jnp.iinfo(whole).min, tails * (1 + 16 * jnp.finfo(values.dtype).eps)

    def as_float(rank: Array) -> Array:
        return jax.lax.bitcast_convert_type(jnp.where(rank < 0, sign - rank, rank), values.dtype)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        beyond = jnp.sum(jnp.where(values[None] > as_float(middle)[:, None], masses[None], 0), 1)
        return jnp.where(beyond > tails, middle, low), jnp.where(beyond > tails, high, middle)

    largest = jnp.full(tails.shape, np.array(jnp.finfo(values.dtype).max).view(whole))
    found = as_float(jax.lax.fori_loop(0, 8 * whole.itemsize, halve, (-largest, largest))[1])
    return jnp.maximum(found, jnp.min(values))


def tail_weights(
    values: Float[Array, " n"], masses: Float[Array, " n"], tails: Float[Array, " k"]
) -> tuple[Float[Array, " k"], Float[Array, "k n"]]:
    """The VaRs, and the masses of the worst scenarios, which sum to each tail. Ties share."""
    edges = upper_quantiles(values, masses, tails)[:, None]
    beyond = jnp.where(values[None] > edges, masses[None], 0)
    tied = jnp.where(values[None] == edges, masses[None], 0)
    share = (tails - beyond.sum(1)) / jnp.maximum(tied.sum(1), 1e-30)
    return edges[:, 0], beyond + jnp.clip(share, 0, 1)[:, None] * tied


def summary_of(pool: Pool, tails: Float[Array, " levels"]) -> Float[Array, "levels 3"]:
    """The mean, VaR and ES at each level."""
    var = upper_quantiles(*pool, tails)
    pivot = var[0]  # about which float32 keeps the spread of large, close numbers
    mean = pivot + jnp.sum(pool.masses * (pool.values - pivot))
    excess = jnp.sum(pool.masses[None] * jnp.maximum(pool.values[None] - var[:, None], 0), axis=1)
    return jnp.stack([jnp.broadcast_to(mean, var.shape), var, var + excess / tails], axis=1)


def normalised(sizes: Float[Array, "*k n"]) -> Float[Array, "*k n"]:
    """Shares in proportion to the sizes, or none if those are all 0."""
    return sizes / jnp.maximum(jnp.sum(sizes, axis=-1, keepdims=True), 1e-36)
