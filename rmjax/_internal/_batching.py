"""The one batching function: `vmap` in bounded memory, over all devices."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, PartitionSpec
from jaxtyping import PyTree

from ._arrays import length, on_device, resized
from ._blocks import map_blocks, spare_cores
from ._checks import is_traced, require_count
from ._gathering import gathered, streamed, trimmed
from ._progress import announce, watched
from ._steps import outermost, step
from ._tracing import Traced, is_reading, trace

Result = TypeVar("Result")

# Numbers in a block's widest array: small enough for a CPU's cache, large enough to fill a GPU.
_CPU_BLOCK_NUMBERS = 2**19
_ACCELERATOR_BLOCK_NUMBERS = 2**25
_PROBE_ROWS = 1009  # a prime, so the batch axis can be told from all others
_PROGRESS_STEPS = 16
_PIECE_BYTES = 2**23  # of results for each device, where they are too many to leave with XLA
_CHUNKS = 64, 2_048, 16_384


def batch_map(
    function: Callable[[Any], Any],
    rows: PyTree,
    *,
    block_size: int | None = None,
    devices: Sequence[Any] | None = None,
    task: str = "Evaluating",
) -> PyTree:
    """Apply a function to every row, in blocks that are spread over the devices.

    The result is that of `jax.vmap(function)(rows)`.

    Memory holds the rows, the results and one block's work per device. The function is traced
    at each call, and is compiled again only if it computes something new.

    Args:
        function: maps one row to a PyTree of arrays.
        rows: a PyTree of arrays with one leading length.
        block_size: rows per block. By default it follows from the function's widest array.
        devices: where to run. By default, all of them.
        task: the name under which progress is logged to `rmjax.progress`.

    >>> import jax.numpy as jnp, rmjax
    >>> rmjax.batch_map(jnp.square, jnp.arange(5), block_size=2).tolist()
    [0, 1, 4, 9, 16]
    """
    rows = jax.tree.map(jnp.asarray, rows)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(rows)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(f"rows must share one leading axis that is not empty; got {lengths}.")
    if block_size is not None:
        require_count(block_size, "block_size")
    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows)
    traced, spread = trace(function, row), _devices(devices)
    if size := _piece_rows(traced, rows, max(len(spread), 1)):

        def run(piece: PyTree) -> PyTree:
            return _hot(traced, piece, block_size, spread, not spread)

        return streamed(run, rows, size, traced.result, task)
    return map_rows(traced, rows, block_size=block_size, devices=devices, task=task)


def _piece_rows(function: Traced, rows: PyTree, devices: int) -> int | None:
    """How many rows to run at a time, if their results are large and are ordinary host memory."""
    results, arrays = jax.tree.leaves(function.result), jax.tree.leaves(rows)
    on_host = outermost() and jax.default_backend() == "cpu" and jax.process_count() == 1
    if not on_host or not all(
        isinstance(getattr(x, "dtype", 0), np.dtype) for x in results + arrays
    ):
        return None
    row_bytes = max(sum(x.size * x.dtype.itemsize for x in results), 1)
    size = devices * max(_PIECE_BYTES // row_bytes, 64)
    return size if len(arrays[0]) > 8 * size else None


def map_rows(
    function: Callable[[Any], Any],
    rows: PyTree,
    *,
    block_size: int | None = None,
    devices: Sequence[Any] | None = None,
    task: str | None = "Evaluating",
    quick: bool = False,
) -> PyTree:
    """`batch_map` of a function that is the library's own, or that is traced already.

    Args:
        quick: the work is so small that compiling quickly matters more than running quickly.
    """
    count = length(rows)
    spread, on_host = _devices(devices), outermost() and jax.default_backend() == "cpu"

    def run(rows: PyTree) -> PyTree:
        gather, count = bool(spread) and on_host, length(rows)
        results = (_quick if quick else _hot)(function, rows, block_size, spread, not gather)
        return jax.tree.map(lambda x: gathered(x, count), results) if gather else results

    def on_cores(rows: PyTree) -> PyTree:
        """Without several devices, a CPU's cores each take an equal part, on a thread."""
        count, threads = length(rows), spare_cores()
        if spread or task is None or threads < 2 or count < 2 * threads * (block_size or 1):
            return run(rows)
        size = -(-count // threads)
        whole = resized(on_device(rows), size * -(-count // size))
        return resized(map_blocks(run, whole, size, together=True), count)

    if task is None or not watched() or count < 8 * _PROGRESS_STEPS or is_traced((function, rows)):
        return on_cores(rows)
    size = -(-count // _PROGRESS_STEPS)
    parts = []
    for start in range(0, count, size):
        announce(task, start, count)
        parts.append(jax.block_until_ready(on_cores(_take(rows, jnp.asarray(start), size))))
    announce(task, count, count)
    return jax.tree.map(lambda *pieces: jnp.concatenate(pieces)[:count], *parts)


def map_in_chunks(function: Callable[[Any], Any], rows: PyTree, size: int | None = None) -> PyTree:
    """`map_rows` in chunks of a few sizes, so that nearby lengths compile once, and quickly."""
    size = size or next((size for size in _CHUNKS if length(rows) <= 4 * size), _CHUNKS[-1])
    if outermost() and jax.default_backend() == "cpu":  # a chunk is too small to be worth spreading
        run = _hot if size == _CHUNKS[-1] else _quick
        return map_blocks(
            lambda chunk: run(function, chunk, None, (), True), rows, size, padded=True
        )
    return map_blocks(lambda chunk: map_rows(function, chunk, task=None), rows, size, padded=True)


def spreading_jit(function: Callable[..., Result]) -> Callable[..., Result]:
    """`eqx.filter_jit` for a function that spreads work, and whose results should be ordinary."""
    jitted = eqx.filter_jit(function)
    return functools.wraps(function)(lambda *arguments: localised(jitted(*localised(arguments))))


def localised(tree: Result) -> Result:
    """Small results, taken off the devices' mesh.

    JAX 0.10 cannot index an array of the mesh in a later `batch_map` that closes over it.
    """

    def local(x: Any) -> Any:
        spread = isinstance(x, jax.Array) and not is_traced(x) and len(x.sharding.device_set) > 1
        return jnp.asarray(np.asarray(x)) if spread else x

    return jax.tree.map(local, tree)


def to_blocks(rows: PyTree, width: int) -> PyTree:
    """Rows cut into blocks for `sum_blocks`, padded with zeros, for work `width` numbers wide."""
    count, shards = length(rows), max(len(_devices(None)), 1)
    blocks = shards * -(-count // (shards * max(_block_numbers() // width, width)))
    return cut_rows(rows, blocks)


def cut_rows(rows: PyTree, blocks: int) -> PyTree:
    """Rows in that many equal blocks, padded with zeros."""
    count = length(rows)
    size = -(-count // blocks)

    def cut(x: Any) -> Any:
        padded = jnp.pad(x, [(0, blocks * size - count)] + [(0, 0)] * (x.ndim - 1))
        return padded.reshape(blocks, size, *x.shape[1:])

    return jax.tree.map(cut, rows)


def sum_blocks(function: Callable[[Any, Any], Any], shared: PyTree, blocks: PyTree) -> PyTree:
    """The sum of `function(shared, block)`: `batch_map` in the form that full-batch fits need."""

    def run(shared: PyTree, blocks: PyTree) -> PyTree:
        term = jax.jit(function)
        shapes = jax.eval_shape(term, shared, jax.tree.map(lambda x: x[0], blocks))
        total, _ = jax.lax.scan(
            lambda total, block: (jax.tree.map(jnp.add, total, term(shared, block)), None),
            jax.tree.map(jnp.zeros_like, shapes),
            blocks,
        )
        return jax.tree.map(lambda x: x[None], total)

    totals = _over_devices(run, _devices(None))(shared, blocks)
    return jax.tree.map(lambda x: jnp.sum(x, axis=0), totals)


def _devices(chosen: Sequence[Any] | None) -> tuple[Any, ...]:
    """The devices to spread over; none if there is no choice, or the work is already spread."""
    inside = is_reading() or jax.sharding.get_abstract_mesh().manual_axes
    if inside or (not chosen and jax.device_count() == 1):
        return ()
    return tuple(chosen or jax.devices())


def _over_devices(run: Callable[..., Any], devices: tuple[Any, ...]) -> Callable[..., Any]:
    """`run(shared, blocks)`, with each device taking its share of the blocks."""
    if not devices:
        return run
    mesh = Mesh(np.array(devices), ("blocks",), axis_types=(AxisType.Auto,))
    whole, split = PartitionSpec(), PartitionSpec("blocks")
    options: dict[str, Any] = {"mesh": mesh, "in_specs": (whole, split), "check_vma": False}
    if jax.process_count() == 1:
        return jax.shard_map(run, out_specs=split, **options)

    def everywhere(shared: PyTree, blocks: PyTree) -> PyTree:
        """Each process goes on with all the results, so that all make the same choices."""
        return jax.lax.all_gather(run(shared, blocks), "blocks", tiled=True)

    return jax.shard_map(everywhere, out_specs=whole, **options)


def _block_numbers() -> int:
    return _CPU_BLOCK_NUMBERS if jax.default_backend() == "cpu" else _ACCELERATOR_BLOCK_NUMBERS


@eqx.filter_jit
def _take(rows: PyTree, start: Any, count: int) -> PyTree:
    """`count` rows. The last row is repeated past the end, so that padding is valid input."""
    index = start + jnp.arange(count)
    return jax.tree.map(lambda x: jnp.take(x, index, axis=0, mode="clip"), rows)


def _map(
    function: Callable[[Any], Any],
    rows: PyTree,
    block_size: int | None,
    devices: tuple[Any, ...],
    trim: bool,
) -> PyTree:
    count = length(rows)
    arrays, rest = eqx.partition(function, eqx.is_array)
    # Under its own `jit` the function is traced once, for both the probe and the work.
    one = jax.jit(lambda arrays, row: eqx.combine(arrays, rest)(row))
    many = jax.vmap(one, in_axes=(None, 0))

    shards = max(len(devices), 1)
    per_shard = -(-count // shards)
    blocks = -(-per_shard // (block_size or _block_size(many, arrays, rows)))
    # A few more blocks may need less padding.
    blocks = min(range(blocks, blocks + min(blocks // 2, 8) + 1), key=lambda n: -per_shard % n)
    size = -(-per_shard // blocks)
    if blocks == 1 and not devices:
        return many(arrays, rows)

    def run(arrays: PyTree, stacked: PyTree) -> PyTree:
        if size > 1:
            return jax.lax.map(lambda block: many(arrays, block), stacked)
        # Without `vmap`, a row's loops and branches do only the work that it needs.
        alone = jax.lax.map(lambda row: one(arrays, row), jax.tree.map(lambda x: x[:, 0], stacked))
        return jax.tree.map(lambda x: x[:, None], alone)

    total = shards * blocks * size
    padded = rows if total == count else _take(rows, 0, total)
    stacked = jax.tree.map(lambda x: x.reshape(shards * blocks, size, *x.shape[1:]), padded)
    results = _over_devices(run, devices)(arrays, stacked)
    return jax.tree.map(lambda x: trimmed(x, count), results) if trim else results


_hot, _quick = step(_map, "heavy"), step(_map)


def _block_size(many: Callable[..., Any], arrays: PyTree, rows: PyTree) -> int:
    probe = jax.tree.map(lambda x: jax.ShapeDtypeStruct((_PROBE_ROWS, *x.shape[1:]), x.dtype), rows)
    width = _widest(jax.make_jaxpr(many)(arrays, probe).jaxpr) // _PROBE_ROWS
    return max(_block_numbers() // max(width, 16), 1)


def _widest(jaxpr: Any) -> int:
    """The size of the largest array that has the batch axis, anywhere in a computation."""
    shapes = (getattr(v.aval, "shape", ()) for eqn in jaxpr.eqns for v in eqn.outvars)
    sizes = [size for size in map(math.prod, shapes) if size % _PROBE_ROWS == 0]
    return max([0, *sizes, *map(_widest, jax.extend.core.subjaxprs(jaxpr))])
