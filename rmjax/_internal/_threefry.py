"""`jax.random.normal`, with the same numbers, in a form that a CPU vectorises.

On a CPU, JAX runs Threefry's rounds as a loop that passes every number through memory several
times. Written out, the rounds fuse into one pass. The cipher is from Salmon, Moraes, Dror and Shaw,
*Parallel Random Numbers: As Easy as 1, 2, 3*.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32

from ._fusion import in_one_loop

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_WIDE = 16  # fewer numbers per scenario would not fill a vector
_PARITY = np.uint32(0x1BD11BDA)


def normal(
    key: PRNGKeyArray, index: Int[ArrayLike, ""], shape: tuple[int, ...], dtype: Any
) -> Float[Array, "*shape"]:
    """`jax.random.normal(jax.random.fold_in(key, index), shape, dtype)`."""
    usual = jax.random.key_impl(key) == "threefry2x32" and jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
    if (
        usual
        and math.prod(shape) >= _WIDE
        and jnp.result_type(dtype) == jnp.float32
        and jax.default_backend() == "cpu"
    ):
        return _normal(jax.random.fold_in(key, index), tuple(shape))
    return jax.random.normal(jax.random.fold_in(key, index), shape, dtype)


@jax.jit(static_argnums=1)
def _normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    first, second = encrypt(jax.random.key_data(key), jnp.arange(math.prod(shape), dtype="uint32"))
    mantissa = ((first ^ second) >> 9) | np.uint32(0x3F800000)
    lowest = np.nextafter(np.float32(-1), np.float32(0))
    uniform = (jax.lax.bitcast_convert_type(mantissa, jnp.float32) - 1) * (1 - lowest) + lowest
    # Each stage is stored once. Otherwise XLA would repeat the cipher in every loop that reads it.
    return in_one_loop(np.float32(np.sqrt(2)) * jax.lax.erf_inv(in_one_loop(uniform))).reshape(
        shape
    )


def encrypt(key: Any, counter: Any) -> tuple[UInt32[Array, " n"], UInt32[Array, " n"]]:
    """The cipher's two words for a key of two words and `n` counters, in NumPy or in JAX."""
    words = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    first, second = words[0], counter + words[1]
    for group in range(5):
        for turn in _ROTATIONS[group % 2]:
            first += second
            second = first ^ ((second << turn) | (second >> (32 - turn)))
        first += words[(group + 1) % 3]
        second += words[(group + 2) % 3] + np.uint32(group + 1)
    return first, second
