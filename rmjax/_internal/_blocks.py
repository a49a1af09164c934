"""Steps on blocks of rows. Eagerly, a CPU's cores or the accelerators each take whole blocks."""

import contextlib
import contextvars
import functools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from ._arrays import in_host_memory, joined, length, on_device, resized, take_rows
from ._progress import announce
from ._steps import cores, outermost
from ._warnings import set_to

Tree = TypeVar("Tree")

# Those of JAX's settings that each thread has for itself, and that a step's result depends on.
_SETTINGS: list[Any] = [
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.threefry_partitionable,
    jax.numpy_rank_promotion,
]
_ALIGNMENT = 64  # bytes, as XLA wants its buffers
_IS_WORKER = contextvars.ContextVar("is_worker", default=False)
_BLAS_LOCK = threading.Lock()
_BLAS_LIMITS: list[Any] = []  # one entry for each open block, all of them the first one's limit


def map_blocks(
    run: Callable[[PyTree], Tree],
    rows: PyTree,
    size: int,
    task: str = "",
    together: bool = False,
    padded: bool = False,
) -> Tree:
    """Steps on at most `size` rows at a time, with their results joined along the first axis.

    Args:
        task: the name under which progress is logged, if any.
        together: let a CPU's cores take a block each. `run` must then be safe on several threads.
        padded: fill up the last block, so that one compilation serves any number of rows. Traced
            rows then go in one call.
    """
    count, done, parts = length(rows), 0, []
    if not outermost() and padded:
        return run(rows)
    if not outermost() and count >= 2 * size:
        done = count // size * size
        blocks = jax.tree.map(lambda x: x[:done].reshape(done // size, size, *x.shape[1:]), rows)
        parts = [jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), jax.lax.map(run, blocks))]

    wholes: dict[int, np.ndarray] = {}  # by leaf, the results of all the rows

    def one(start: int) -> Tree:
        block = take_rows(rows, slice(start, start + size))
        if not padded:
            return run(block)
        found = run(on_device(resized(block, size)))
        if count > size and _can_be_copied(found):
            return _copied_into(wholes, found, start / size, count / size)
        return resized(found, length(block) * length(found) // size)

    starts = range(done, count, size)
    for start, part in zip(starts, _each(one, starts, together), strict=True):
        parts.append(part)
        if task and outermost():
            announce(task, min(start + size, count), count)
    return jax.tree.map(jax.device_put, parts[0]) if wholes else joined(parts)


def _can_be_copied(part: PyTree) -> bool:
    leaves = jax.tree.leaves(part)
    return all(isinstance(x, jax.Array) for x in leaves) and in_host_memory(leaves)


def _copied_into(wholes: dict[int, np.ndarray], part: Tree, place: float, blocks: float) -> Tree:
    """The whole results, with one block's copied in. The next block then reuses its memory."""
    leaves, structure = jax.tree.flatten(part)
    for index, x in enumerate(leaves):
        if index not in wholes:  # two threads may both find that, and then the first one's is kept
            wholes.setdefault(index, _aligned((round(blocks * len(x)), *x.shape[1:]), x.dtype))
        rows = wholes[index][round(place * len(x)) :][: len(x)]
        rows[...] = np.asarray(x)[: len(rows)]
    return jax.tree.unflatten(structure, [wholes[index] for index in range(len(leaves))])


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that JAX can take over without copying it."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def map_tasks(run: Callable[[PyTree], Tree], tasks: PyTree, task: str = "") -> Tree:
    """`lax.map` over steps: `map_blocks` with one row a block, each on the next free device."""
    if not outermost():
        return jax.lax.map(run, tasks)
    devices = [jax.default_device.value] if jax.default_backend() == "cpu" else jax.local_devices()

    def one(block: np.ndarray) -> Tree:
        with jax.default_device(devices[block[0] % len(devices)]):
            return take_rows(run(take_rows(tasks, int(block[0]))), None)

    return map_blocks(one, np.arange(length(tasks)), 1, task, together=True)


def _each(run: Callable[[int], Tree], items: Sequence[int], together: bool) -> Iterator[Tree]:
    """`map`, if allowed on a thread for each core. XLA spreads only a step's largest operations."""
    threads = min(spare_cores(), len(items)) if together else 1
    if threads < 2:
        yield from map(run, items)
        return
    settings, context = [(x, x.value) for x in _SETTINGS], contextvars.copy_context()

    def as_the_caller(item: int) -> Tree:
        with set_to(_IS_WORKER, True), contextlib.ExitStack() as stack:
            for setting, value in settings:
                stack.enter_context(setting(value))
            return jax.block_until_ready(run(item))

    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(lambda item: context.copy().run(as_the_caller, item), items)
    finally:
        pool.shutdown(cancel_futures=True)


def spare_cores() -> int:
    """How many threads eager steps may be spread over: one for each of a CPU's cores, once."""
    alone = outermost() and jax.default_backend() == "cpu" and jax.process_count() == 1
    return cores() if alone and not _IS_WORKER.get() else 1


def may_use_threads() -> bool:
    """Steps that are spread over several devices must start on all of them in the same order."""
    return jax.device_count() == 1


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep NumPy's and SciPy's BLAS, which JAX also uses on a CPU, to the calling thread.

    Their threads spin while they wait for each other. If XLA or another process has the cores, each
    of many small calls then lasts until the system has given every thread a turn. The limit holds
    for the whole process, so wait for JAX's results before leaving it.
    """
    with _BLAS_LOCK:
        _BLAS_LIMITS.append(
            _BLAS_LIMITS[0] if _BLAS_LIMITS else _libraries().limit(limits=1, user_api="blas")
        )
    try:
        yield
    finally:
        with _BLAS_LOCK:  # blocks on several threads may end in any order, so the last one restores
            limit = _BLAS_LIMITS.pop()
            if not _BLAS_LIMITS:
                limit.restore_original_limits()


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  # only a library that is loaded can be limited
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
