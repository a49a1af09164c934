"""Many scenarios' drivers at once, by NumPy where that spares a compilation."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.tree_util import Partial
from jaxtyping import Float, PRNGKeyArray

from .._internal._batching import map_rows
from .._internal._checks import is_traced
from .._internal._host import map_chunks
from .._internal._keys import host_bits, host_generator, split
from .._internal._steps import outermost
from ._drivers import SCRAMBLES, Drivers, pseudo_random, scrambled, sobol, sobol_directions

_EVEN_DIMENSIONS = 1_024  # later columns of Sobol points are no better than random ones
_CACHED_NUMBERS = 2**15
_CHUNK_NUMBERS = 2**20
_NUMPY_NUMBERS = 2**24  # for more, compiling pays


def draw_rows(
    key: PRNGKeyArray, drivers: Drivers, start: int, count: int, size: int, dtype: Any
) -> Float[Any, "count size"]:
    """`drivers(key, index, (size,), dtype)` for `count` indices from `start`."""
    one, index = Partial(drivers, key, shape=(size,), dtype=dtype), np.arange(start, start + count)
    if is_traced(key) or not outermost():
        return map_rows(one, jnp.asarray(index))
    if drivers is sobol and count * size <= _NUMPY_NUMBERS:
        return _sobol_rows(key, start, count, size, dtype)
    rows = int(np.clip(_CHUNK_NUMBERS // max(size, 1), 1, 8_192))
    return map_chunks(lambda index: map_rows(one, index, task=None), index.astype(np.int32), rows)


def even_rows(key: PRNGKeyArray, start: int, count: int, size: int, dtype: Any) -> Any:
    """Sobol points in any number of dimensions, of which the later ones are pseudo-random."""
    if size <= _EVEN_DIMENSIONS:
        return draw_rows(key, sobol, start, count, size, dtype)
    first, second = split(key)
    even, rest = (
        draw_rows(first, sobol, start, count, _EVEN_DIMENSIONS, dtype),
        size - _EVEN_DIMENSIONS,
    )
    if is_traced(even):
        return jnp.hstack([even, draw_rows(second, pseudo_random, start, count, rest, dtype)])
    generator = np.random.default_rng([int(host_generator(second).integers(2**63)), start])
    return np.hstack([even, generator.standard_normal((count, rest), dtype)])


def _sobol_rows(key: PRNGKeyArray, start: int, count: int, size: int, dtype: Any) -> np.ndarray:
    """`sobol`, a block of rows at a time. A block is the first block with some digits flipped."""
    directions = sobol_directions(size)
    words = host_bits(key, SCRAMBLES * 2 * size).reshape(SCRAMBLES, 2, size, 1)
    places = min(max(_CACHED_NUMBERS // max(size, 1), 64), count).bit_length() - 1
    first = np.zeros((size, 1), np.uint32)
    for direction in directions[:places]:
        first = np.hstack([first, first ^ direction[:, None]])
    rows, blocks = 2**places, range(start >> places, ((start + count - 1) >> places) + 1)
    z = np.empty((len(blocks) * rows, size), dtype)
    for place, block in enumerate(blocks):
        digits = [k for k in range(places, 32) if (block << places) >> k & 1]
        bits = scrambled(first ^ np.bitwise_xor.reduce(directions[digits])[:, None], words)
        upper = bits >> 31  # both tails are inverted near 0, as in `normal_from_bits`
        cells = ((bits ^ -upper).astype(dtype) + 0.5) * 2.0**-32
        z[place * rows : (place + 1) * rows] = (
            scipy.special.ndtri(cells) * (1 - 2 * upper.astype(dtype))
        ).T
    return z[start % rows :][:count]
