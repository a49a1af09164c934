"""Pseudo-random, antithetic and scrambled Sobol normals, addressed by scenario index."""

import functools
import math
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32

from .._internal._batching import batch_map
from .._internal._checks import require_count
from .._internal._threefry import normal

SOBOL_DIMENSIONS = 21_201


class Drivers(Protocol):
    """A source of one scenario's standard normal drivers."""

    def __call__(
        self, key: PRNGKeyArray, index: Int[ArrayLike, ""], shape: tuple[int, ...], dtype: Any
    ) -> Float[Array, "*shape"]: ...


def pseudo_random(
    key: PRNGKeyArray, index: Int[ArrayLike, ""], shape: tuple[int, ...], dtype: Any = float
) -> Float[Array, "*shape"]:
    """Independent scenarios."""
    return normal(key, index, shape, dtype)


def antithetic(
    key: PRNGKeyArray, index: Int[ArrayLike, ""], shape: tuple[int, ...], dtype: Any = float
) -> Float[Array, "*shape"]:
    """Independent pairs: scenario `2i + 1` is minus scenario `2i`."""
    pair, second = jnp.divmod(index, 2)
    z = pseudo_random(key, pair, shape, dtype)
    return jnp.where(second == 1, -z, z)


def sobol(
    key: PRNGKeyArray, index: Int[ArrayLike, ""], shape: tuple[int, ...], dtype: Any = float
) -> Float[Array, "*shape"]:
    """Sobol points with a nested scramble, in up to 21,201 dimensions.

    Each point is exactly normal to 32 bits, but the points are not independent: use a power of
    two of them, and take standard errors over keys.
    """
    directions = _directions(math.prod(shape))
    index = jnp.asarray(index).astype(jnp.uint32)
    bits = functools.reduce(
        jnp.bitwise_xor, (((index >> place) & 1) * row for place, row in enumerate(directions))
    )
    # With the digits reversed, sums and products carry from coarse digits to fine ones only.
    # So each round permutes the halves of every dyadic interval, as Owen's scramble does.
    for offset, factor in jax.random.bits(key, (4, 2, len(bits)), jnp.uint32):
        bits = bits + offset
        bits = bits ^ (bits * (factor << 1))
    return normal_from_bits(_reverse(bits), dtype).reshape(shape)


def draw(
    key: PRNGKeyArray,
    count: int,
    shape: tuple[int, ...],
    *,
    drivers: Drivers = pseudo_random,
    dtype: Any = float,
) -> Float[Array, " count *shape"]:
    """The first `count` scenarios of a source.

    >>> import jax, rmjax
    >>> rmjax.drivers.draw(jax.random.key(0), 8, (40, 3), drivers=rmjax.drivers.sobol).shape
    (8, 40, 3)
    """
    one = Partial(drivers, key, shape=tuple(shape), dtype=jnp.result_type(dtype))
    return batch_map(one, jnp.arange(require_count(count, "count")), task="Drawing")


def host_generator(key: PRNGKeyArray) -> np.random.Generator:
    """NumPy's generator, seeded by a key, for choices that are made outside compiled code."""
    return np.random.default_rng(np.asarray(jax.random.bits(key, (4,), "uint32")))


def normal_from_bits(bits: UInt32[Array, "*shape"], dtype: Any) -> Float[Array, "*shape"]:
    """The normal at the middle of a 32-bit cell. Both tails are inverted near 0, never near 1."""
    upper = bits >> 31 == 1
    z = ndtri((jnp.where(upper, ~bits, bits).astype(dtype) + 0.5) * 2.0**-32)
    return jnp.where(upper, -z, z)


@functools.cache
def _directions(dimension: int) -> UInt32[np.ndarray, "32 dimension"]:
    """SciPy's direction numbers (Joe and Kuo's), with their digits reversed."""
    from scipy.stats import qmc

    if dimension > SOBOL_DIMENSIONS:
        raise ValueError(
            f"Sobol points exist in at most {SOBOL_DIMENSIONS:,} dimensions; got {dimension:,}."
            " Use rmjax.drivers.pseudo_random."
        )
    # SciPy has no public view of the table. A test compares the points with its public ones.
    return _reverse(np.array(qmc.Sobol(dimension, scramble=False, bits=32)._sv.T, np.uint32))


def _reverse(bits: Any) -> Any:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        bits = ((bits >> shift) & mask) | ((bits & mask) << shift)
    return (bits >> 16) | (bits << 16)
