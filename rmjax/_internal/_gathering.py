"""The results of CPU devices as ordinary arrays. Left spread, they would spread serial work too."""

import collections
import operator
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ._progress import announce

_ALIGNMENT = 64
_AHEAD = 2  # pieces under way, so that no device waits for another


def trimmed(blocks: Any, count: int) -> Any:
    """The first `count` rows of some blocks."""
    return blocks.reshape(len(blocks) * blocks.shape[1], *blocks.shape[2:])[:count]


def gathered(blocks: Any, count: int) -> Any:
    """`trimmed`, of blocks that are on several devices."""
    if jnp.issubdtype(blocks.dtype, jax.dtypes.prng_key):
        return trimmed(blocks, count)
    whole, shards = _empty((count, *blocks.shape[2:]), blocks.dtype), _shards(blocks)
    with ThreadPoolExecutor(len(shards)) as pool:
        list(pool.map(lambda shard: _copy(shard, whole), shards))
    return jax.device_put(whole)


def streamed(
    run: Callable[[PyTree], PyTree], rows: PyTree, step: int, row: PyTree, task: str
) -> PyTree:
    """`run` on `step` rows at a time, with each piece's results copied while the next is made.

    XLA would clear and fill the whole results, and then copy them, in small pages that the system
    is slow to hand out. Here it reuses the memory of one piece, and NumPy asks for large pages.

    Args:
        run: gives rows of results, or blocks of rows that may end in padding.
        row: the shapes and dtypes of one row of results.
    """
    rows, shapes = jax.tree.map(np.asarray, rows), jax.tree.leaves(row)
    count = len(jax.tree.leaves(rows)[0])
    wholes = [_empty((count, *x.shape), x.dtype) for x in shapes]
    copies: collections.deque[list[Future[None]]] = collections.deque()
    with ThreadPoolExecutor(jax.device_count()) as pool:
        for start in range(0, count, step):
            announce(task, start, count)
            index = np.minimum(np.arange(start, start + step), count - 1)
            results = jax.tree.leaves(run(jax.tree.map(operator.itemgetter(index), rows)))
            pairs = zip(results, (whole[start : start + step] for whole in wholes), strict=True)
            copies.append([pool.submit(_copy, x, y) for piece, y in pairs for x in _shards(piece)])
            while len(copies) > (_AHEAD if start + step < count else 0):
                for copy in copies.popleft():
                    copy.result()
    announce(task, count, count)
    return jax.tree.unflatten(jax.tree.structure(row), map(jax.device_put, wholes))


def _empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array that is aligned, so that JAX takes it over without copying it again."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def _shards(array: Any) -> list[Any]:
    return list({str(shard.index): shard for shard in array.addressable_shards}.values())


def _copy(shard: Any, whole: np.ndarray) -> None:
    """A shard's rows, or blocks of rows, into their place. Those past the end are padding."""
    part = np.asarray(shard.data)
    size = part.shape[1] if part.ndim > whole.ndim else 1
    place = whole[(shard.index[0].start or 0) * size :][: len(part) * size]
    np.copyto(place, part.reshape(len(part) * size, *whole.shape[1:])[: len(place)])
