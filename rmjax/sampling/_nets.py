"""Sobol points whose scramble is paid for once, and not at every point.

The scramble is Matoušek's (*On the L2-discrepancy for anchored boxes*): a random triangular matrix
on the digits, and a random shift. It is linear, so it is applied to the direction numbers, and a
point is then the exclusive or of those that its index picks. Points are columns here, so that even
a single driver fills a processor's vectors.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from .._internal._arrays import as_count
from .._internal._cpu_tricks import materialised
from .._internal._steps import step
from ._directions import reversed_digits, sobol_directions

DIGITS = 30  # of a point's index
_SOBOL_COLUMNS = 1_024  # later columns of Sobol points are no better than random ones


class Net(NamedTuple):
    """One scrambling of Sobol's sequence."""

    directions: UInt32[Array, "30 size"]
    shift: UInt32[Array, " size"]

    def offsets(self, index: Int[Array, " n"]) -> UInt32[Array, "size n"]:
        """The points before the shift. Those of `i + j` are those of `i` and `j`, combined by
        exclusive or, if `i` and `j` have no binary digit in common."""
        digits = (index.astype(jnp.uint32)[None] >> np.arange(DIGITS, dtype=np.uint32)[:, None]) & 1
        return _exclusive_or(digits[:, None] * self.directions[:, :, None])

    def normals(
        self, offsets: UInt32[Array, " size *n"], dtype: DTypeLike
    ) -> Float[Array, " size *n"]:
        """Each point is the middle of its cell, so float32 reaches 5.4 standard deviations."""
        kept = min(jnp.finfo(dtype).nmant + 1, 31)
        bits = offsets ^ self.shift.reshape(-1, *[1] * (offsets.ndim - 1))
        cells = jax.lax.bitcast_convert_type(bits, jnp.int32) >> (32 - kept)
        normals = 2**0.5 * jax.lax.erf_inv((cells.astype(dtype) + 0.5) * 2.0 ** (1 - kept))
        return materialised(normals)


def scrambled_nets(key: PRNGKeyArray, stream: Int[Array, ""] | int, *sizes: int) -> list[Net]:
    """Independent nets in so many dimensions each. Every `stream` of a key gives others."""
    return _scrambled(key, as_count(stream), [_directions(size) for size in sizes])


@functools.cache
def _directions(size: int) -> UInt32[np.ndarray, "30 size"]:
    return reversed_digits(sobol_directions(min(size, _SOBOL_COLUMNS)))[
        :DIGITS, np.arange(size) % _SOBOL_COLUMNS
    ]


@functools.partial(step, work="brief")
def _scrambled(key: PRNGKeyArray, stream: Array, tables: list[np.ndarray]) -> list[Net]:
    plain, ends = jnp.hstack(tables), np.cumsum([table.shape[1] for table in tables])[:-1]
    words = jax.random.bits(jax.random.fold_in(key, stream), (33, plain.shape[1]), jnp.uint32)
    places = np.arange(32, dtype=np.uint32)[:, None]
    matrix = (words[:32] | np.uint32(2**31)) >> places
    directions = _exclusive_or(((plain[None] >> (31 - places[:, None])) & 1) * matrix[:, None])
    is_sobol = np.concatenate([np.arange(table.shape[1]) < _SOBOL_COLUMNS for table in tables])
    directions = jnp.where(is_sobol[None], directions, words[:DIGITS])
    return list(map(Net, jnp.split(directions, ends, axis=1), jnp.split(words[32], ends)))


def _exclusive_or(terms: UInt32[Array, " terms *shape"]) -> UInt32[Array, "*shape"]:
    return jax.lax.reduce(terms, np.uint32(0), jax.lax.bitwise_xor, (0,))


def turned(
    z: Float[Array, " size *n"], direction: Float[Array, " size"]
) -> Float[Array, " size *n"]:
    """Reflect normal points so that their first coordinate comes to lie along `direction`.

    They stay standard normal, and Sobol's most even column goes to what matters most. A direction
    of 0 changes nothing.
    """
    if len(z) < 2:
        return z
    length = jnp.linalg.norm(direction)
    # Of the two reflections, this one is never close to dividing by zero.
    normal = direction + jnp.where(direction[0] < 0, -length, length) * (np.arange(len(z)) == 0)
    normal = (normal / jnp.maximum(jnp.linalg.norm(normal), 1e-15)).reshape(-1, *[1] * (z.ndim - 1))
    return z - 2 * normal * jnp.sum(normal * z, axis=0, keepdims=True)
