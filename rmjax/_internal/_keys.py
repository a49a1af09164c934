"""Random keys of any kind, and draws that no key controls."""

import functools
import pickle
import random
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Int, PRNGKeyArray

from ._steps import outermost, step

Result = TypeVar("Result")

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
    """`jax.random.split`, as a list. Eagerly, one compiled step serves every count."""
    if outermost() and jax.config.jax_threefry_partitionable:  # type: ignore[attr-defined]
        return [fold_in(key, index) for index in range(count)]
    return list(jax.random.split(standard_key(key), count))


def fold_in(key: PRNGKeyArray, index: Int[ArrayLike, ""]) -> PRNGKeyArray:
    """`jax.random.fold_in`."""
    return _fold_in(standard_key(key), np.uint32(index) if isinstance(index, int) else index)


@functools.partial(step, work="brief")
def _fold_in(key: PRNGKeyArray, index: Int[ArrayLike, ""]) -> PRNGKeyArray:
    return jax.random.fold_in(key, index)


def host_generator(key: PRNGKeyArray) -> np.random.Generator:
    """NumPy's generator, seeded by a key, for choosing among the rows of a table."""
    return np.random.default_rng(np.asarray(jax.random.bits(standard_key(key), (4,), "uint32")))


def global_draws() -> object:
    """The states of Python's and NumPy's global generators."""
    return random.getstate(), pickle.dumps(np.random.get_state(legacy=False))  # noqa: NPY002


def noting_draws(run: Callable[[], Result]) -> tuple[Result, bool]:
    """`run()`, and whether it drew from a global generator."""
    before = global_draws()
    return run(), global_draws() != before
