"""Random keys of any kind, split without compiling anything."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, UInt32

from ._checks import is_traced
from ._threefry import encrypt

_KIND = "threefry2x32"


def standard_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """A Threefry key. Under `vmap`, other kinds give draws that depend on the whole batch."""
    if not hasattr(key, "dtype"):
        raise TypeError(
            f"Expected a key first, such as jax.random.key(0); got {type(key).__name__}."
        )
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key)
    if jax.random.key_impl(key) == _KIND:
        return key
    words = jax.random.key_data(key)
    mixed = jax.random.wrap_key_data(jnp.zeros(2, jnp.uint32), impl=_KIND)
    for word in words:
        mixed = jax.random.fold_in(mixed, word)
    return mixed


def split(key: PRNGKeyArray, count: int = 2) -> list[PRNGKeyArray]:
    """`jax.random.split`, as a list."""
    key = standard_key(key)
    if is_traced(key) or not jax.config.jax_threefry_partitionable:  # type: ignore[attr-defined]
        return list(jax.random.split(key, count))
    return [fold_in(key, index) for index in range(count)]


def fold_in(key: PRNGKeyArray, index: Any) -> PRNGKeyArray:
    """`jax.random.fold_in`."""
    key = standard_key(key)
    words = jax.random.key_data(key)
    if is_traced((words, index)):
        return jax.random.fold_in(key, index)
    with np.errstate(over="ignore"):
        mixed = encrypt(np.asarray(words), np.array([index], np.uint32))
    return jax.random.wrap_key_data(jax.device_put(np.concatenate(mixed)), impl=_KIND)


def host_bits(key: PRNGKeyArray, count: int) -> UInt32[np.ndarray, " count"]:
    """`jax.random.bits`, in NumPy."""
    if not jax.config.jax_threefry_partitionable:  # type: ignore[attr-defined]
        return np.asarray(jax.random.bits(standard_key(key), (count,), "uint32"))
    words = np.asarray(jax.random.key_data(standard_key(key)))
    with np.errstate(over="ignore"):
        return np.bitwise_xor(*encrypt(words, np.arange(count, dtype=np.uint32)))


def host_generator(key: PRNGKeyArray) -> np.random.Generator:
    """NumPy's generator, seeded by a key, for choices that are made outside compiled code."""
    return np.random.default_rng(host_bits(key, 4))
