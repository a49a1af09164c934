"""Pseudo-random, antithetic and scrambled Sobol normals, addressed by scenario index."""

import dataclasses
import functools
import math
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32

from .._internal._batching import map_rows
from .._internal._bridge import bridged_drivers
from .._internal._checks import require_count
from .._internal._cpu_tricks import materialised, normal, paired_normal
from .._internal._keys import standard_key
from ._directions import reversed_digits, sobol_directions

SCRAMBLES = 4
_TILE = 64


class Drivers(Protocol):
    """A source of one scenario's standard normal drivers."""

    def __call__(
        self, key: PRNGKeyArray, index: Int[ArrayLike, ""], shape: tuple[int, ...], dtype: Any
    ) -> Float[Array, "*shape"]: ...


def pseudo_random(
    key: PRNGKeyArray, index: Int[ArrayLike, ""], shape: tuple[int, ...], dtype: Any = float
) -> Float[Array, "*shape"]:
    """Drivers that are independent from one scenario to the next."""
    return normal(standard_key(key), index, shape, dtype)


def box_muller(
    key: PRNGKeyArray, index: Int[ArrayLike, ""], shape: tuple[int, ...], dtype: Any = float
) -> Float[Array, "*shape"]:
    """Independent drivers like `pseudo_random`'s, but other numbers, which cost less to draw.

    `pseudo_random` gives the numbers of `jax.random.normal`, which makes one normal from both words
    of the Threefry cipher. This source makes two, by Box and Muller's transform. They reach 6.6
    standard deviations, and agree in float32 and float64 up to rounding.

    >>> import jax, rmjax
    >>> z = rmjax.drivers.draw(jax.random.key(0), 1_000, (40, 3), drivers=rmjax.drivers.box_muller)
    >>> round(float(z.std()), 1)
    1.0
    """
    return paired_normal(standard_key(key), index, shape, dtype)


def is_independent(drivers: Drivers) -> bool:
    """Whether a source's scenarios are independent, so that their spread shows their error."""
    return drivers is pseudo_random or drivers is box_muller


def antithetic(
    key: PRNGKeyArray, index: Int[ArrayLike, ""], shape: tuple[int, ...], dtype: Any = float
) -> Float[Array, "*shape"]:
    """Drivers in independent pairs, in which scenario `2i + 1` is minus scenario `2i`."""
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
    return sobol_run(key, index, 1, math.prod(shape), dtype).reshape(shape)


def sobol_run(
    key: PRNGKeyArray, start: Int[ArrayLike, ""], count: int, size: int, dtype: Any
) -> Float[Array, "count size"]:
    """`sobol` at `count` indices from `start`, which must be a multiple of that power of two.

    Several points lie side by side in each row of the work, so that even few drivers fill a vector.
    """
    directions, tile = sobol_directions(size), min(count, _TILE)
    low = np.zeros((1, size), np.uint32)
    for direction in directions[: tile.bit_length() - 1]:
        low = np.vstack([low, low ^ direction])
    index = jnp.asarray(start).astype(jnp.uint32) + tile * np.arange(count // tile, dtype=np.uint32)
    words = jax.random.bits(standard_key(key), (SCRAMBLES, 2, size), jnp.uint32)
    if tile == 1 or not size:
        parts = (((index[:, None] >> k) & 1) * row[None] for k, row in enumerate(directions))
        return normal_from_bits(
            _scrambled(functools.reduce(jnp.bitwise_xor, parts), words[:, :, None]), dtype
        ).reshape(count, size)
    digits = (index[None, :, None] >> np.arange(32, dtype=np.uint32)[:, None, None]) & 1
    high = jax.lax.reduce(digits * directions[:, None], np.uint32(0), jax.lax.bitwise_xor, (0,))
    high, words = materialised((jnp.tile(high, tile), jnp.tile(words, tile)))
    bits = _scrambled(high ^ low.reshape(1, -1), words[:, :, None])
    return materialised(normal_from_bits(bits, dtype)).reshape(count, size)


def bridged(drivers: Drivers = sobol) -> Drivers:
    """A source whose first dimensions set the broad shape of a path, by a Brownian bridge.

    The drivers' leading axis is taken to count equal steps. They stay in order of time, and each
    scenario stays exactly normal, so the model needs no change.

    >>> import jax, rmjax
    >>> rmjax.drivers.draw(jax.random.key(0), 8, (12, 2), drivers=rmjax.drivers.bridged()).shape
    (8, 12, 2)
    """
    return _Bridged(drivers)


@dataclasses.dataclass(frozen=True)
class _Bridged:
    """Equal for equal sources, so that compiled code is found again."""

    source: Drivers

    def __call__(
        self,
        key: PRNGKeyArray,
        index: Int[ArrayLike, ""],
        shape: tuple[int, ...],
        dtype: Any = float,
    ) -> Float[Array, "*shape"]:
        z = self.source(key, index, shape, dtype)
        return bridged_drivers(z, jnp.arange(len(z) + 1, dtype=z.dtype)) if z.ndim and z.size else z


def _scrambled(bits: UInt32[Array, "*shape"], words: UInt32[Array, "rounds 2 *#shape"]) -> Array:
    """Points with reversed digits, scrambled and put the right way round."""
    # With the digits reversed, sums and products carry from coarse digits to fine ones only.
    # So each round permutes the halves of every dyadic interval, as Owen's scramble does.
    for offset, factor in words:
        bits = bits + offset
        bits = bits ^ (bits * (factor << 1))
    return reversed_digits(bits)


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
    return map_rows(one, jnp.arange(require_count(count, "count")), task="Drawing")


def normal_from_bits(bits: UInt32[Array, "*shape"], dtype: Any) -> Float[Array, "*shape"]:
    """The normal at the middle of a 32-bit cell. Both tails are inverted near 0, never near 1."""
    upper = bits >> 31 == 1
    z = ndtri((jnp.where(upper, ~bits, bits).astype(dtype) + 0.5) * 2.0**-32)
    return jnp.where(upper, -z, z)
