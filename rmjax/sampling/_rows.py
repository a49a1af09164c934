"""Many scenarios' drivers at once, by code that is compiled once for any number of them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._internal._arrays import power_of_two, taken
from .._internal._batching import map_in_chunks
from .._internal._blocks import map_blocks
from .._internal._keys import split
from .._internal._steps import step
from ._drivers import Drivers, pseudo_random, sobol, sobol_run

_EVEN_DIMENSIONS = 1_024  # later columns of Sobol points are no better than random ones
_CHUNK_NUMBERS = 2**18


def even_run(
    key: PRNGKeyArray, start: Int[ArrayLike, ""], count: int, size: int, dtype: Any
) -> Float[Array, "count size"]:
    """`sobol_run` in any number of dimensions, of which the later ones are pseudo-random."""
    if size <= _EVEN_DIMENSIONS:
        return sobol_run(key, start, count, size, dtype)
    (first, second), shape = split(key), (size - _EVEN_DIMENSIONS,)
    rest = jax.vmap(lambda i: pseudo_random(second, i, shape, dtype))(start + jnp.arange(count))
    return jnp.hstack([sobol_run(first, start, count, _EVEN_DIMENSIONS, dtype), rest])


def draw_rows(
    key: PRNGKeyArray, drivers: Drivers, start: int, count: int, size: int, dtype: Any
) -> Float[Array, "count size"]:
    """`drivers(key, index, (size,), dtype)` for `count` indices from `start`."""
    if drivers is sobol and size <= _EVEN_DIMENSIONS:
        return even_rows(key, start, count, size, dtype)
    one = Partial(drivers, key, shape=(size,), dtype=jnp.dtype(dtype))
    return map_in_chunks(one, start + np.arange(count, dtype=np.int32), _chunk(size))


def even_rows(
    key: PRNGKeyArray, start: int, count: int, size: int, dtype: Any
) -> Float[Array, "count size"]:
    """`even_run` for any number of indices from any `start`."""
    chunk, dtype = _chunk(size), jnp.dtype(dtype)
    starts = np.arange(start - start % chunk, start + count, chunk, dtype=np.int32)
    rows = map_blocks(lambda starts: _run(key, starts, chunk, size, dtype), starts, 1)
    return taken(rows, slice(start % chunk, start % chunk + count))


@step
def _run(key: PRNGKeyArray, starts: Int[Array, "1"], count: int, size: int, dtype: Any) -> Array:
    return even_run(key, starts[0], count, size, dtype)


def _chunk(size: int) -> int:
    return min(power_of_two(_CHUNK_NUMBERS // max(size, 1)), 8_192)
