"""`vmap` in bounded memory, over all cores and devices, and the sums that full-batch fits need."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, PartitionSpec
from jaxtyping import Array, PyTree

from ._arrays import length, power_of_two
from ._blocks import map_blocks, may_use_threads, spare_cores
from ._checks import is_traced, require_count
from ._progress import watched
from ._steps import for_device, outermost, step
from ._tracing import is_reading, trace

Result = TypeVar("Result")
RowFunction = Callable[[PyTree], PyTree]
Device: TypeAlias = jax.Device

_BLOCK_NUMBERS = 2**19  # in a block's widest array, on a CPU
_PROBE_ROWS = 1009  # a prime, so the batch axis can be told from all others
_PROGRESS_STEPS = 16  # pieces of work that is watched
_PIECE_BYTES, _LEAST_PIECES = 2**23, 4  # large results are made in pieces of this size
_IN_CACHE = 4  # their blocks are so many times smaller, and divide a piece without padding


def batch_map(
    function: RowFunction,
    rows: PyTree,
    *,
    block_size: int | None = None,
    devices: Sequence[Device] | None = None,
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
        block_size = require_count(block_size, "block_size")
    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows)
    traced = trace(function, row)
    results = (x for x in jax.tree.leaves(traced.result) if isinstance(x, jax.ShapeDtypeStruct))
    row_bytes = sum(x.size * x.dtype.itemsize for x in results)
    piece = power_of_two(_PIECE_BYTES / max(row_bytes, 1))
    is_large = length(rows) > _LEAST_PIECES * piece and not (block_size or devices)
    is_local = jax.default_backend() == "cpu" and jax.process_count() == 1
    if is_large and is_local and outermost() and not is_traced((traced, rows)):
        # Such work is bound by memory. Threads copy pieces straight into the results, and each
        # piece reuses the memory of the last.
        run = functools.partial(_heavy, traced, block_size=None, devices=(), in_cache=True)
        return map_blocks(run, rows, piece, task, together=True, padded=True)
    return map_rows(traced, rows, block_size=block_size, devices=devices, task=task)


def map_rows(
    function: RowFunction,
    rows: PyTree,
    *,
    block_size: int | None = None,
    devices: Sequence[Device] | None = None,
    task: str | None = "Evaluating",
    quick: bool = False,
) -> PyTree:
    """`batch_map` of a function that is the library's own, or that is traced already.

    An eager call runs in pieces: one for each of a CPU's cores, or more if progress is shown.

    Args:
        task: None runs all the rows in one piece.
        quick: the work is so small that compiling quickly matters more than running quickly.
    """
    count, spread = length(rows), _devices(devices)

    def run(rows: PyTree) -> PyTree:
        return localised((_quick if quick else _heavy)(function, rows, block_size, spread))

    if task is None or not outermost() or is_traced((function, rows)):
        return run(rows)
    threads = 1 if spread or count < 2 * spare_cores() * (block_size or 1) else spare_cores()
    pieces = _PROGRESS_STEPS if watched() and count >= 8 * _PROGRESS_STEPS else 1
    size = -(-count // (threads * -(-pieces // threads)))
    return map_blocks(run, rows, size, task, together=threads > 1, padded=True)


def map_padded(
    function: RowFunction,
    rows: PyTree,
    size: int,
    *,
    quick: bool,
    task: str = "",
    together: bool = False,
) -> PyTree:
    """`map_rows` in blocks of exactly `size` rows, which compile once for any number of rows."""
    run = functools.partial(map_rows, function, task=None, quick=quick)
    return map_blocks(run, rows, size, task, together and may_use_threads(), padded=True)


def spreading_jit(function: Callable[..., Result]) -> Callable[..., Result]:
    """`eqx.filter_jit` for a function that spreads work, and whose results should be ordinary."""
    jitted = eqx.filter_jit(function)
    return functools.wraps(function)(lambda *arguments: localised(jitted(*localised(arguments))))


def localised(tree: Result) -> Result:
    """Results taken off the devices' mesh, where they would spread later serial work too.

    JAX 0.10 also cannot index an array of the mesh in a later `batch_map` that closes over it.
    """

    def local(x: object) -> object:
        if not isinstance(x, jax.Array) or is_traced(x) or len(x.sharding.device_set) == 1:
            return x
        return jax.device_put(np.asarray(x)) if isinstance(x.dtype, np.dtype) else x

    return jax.tree.map(local, tree)


def to_blocks(rows: PyTree, width: int) -> PyTree:
    """Rows cut into blocks for `sum_blocks`, padded with zeros, for work `width` numbers wide."""
    count, shards = length(rows), max(len(_devices(None)), 1)
    blocks = shards * -(-count // (shards * max(for_device(_BLOCK_NUMBERS) // width, width)))
    return cut_rows(rows, blocks)


def cut_rows(rows: PyTree, blocks: int) -> PyTree:
    """Rows in that many equal blocks, padded with zeros."""
    count = length(rows)
    size = -(-count // blocks)

    def cut(x: Array) -> Array:
        padded = jnp.pad(x, [(0, blocks * size - count)] + [(0, 0)] * (x.ndim - 1))
        return padded.reshape(blocks, size, *x.shape[1:])

    return jax.tree.map(cut, rows)


def sum_blocks(
    function: Callable[[PyTree, PyTree], PyTree], shared: PyTree, blocks: PyTree
) -> PyTree:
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


def _devices(chosen: Sequence[Device] | None) -> tuple[Device, ...]:
    """The devices to spread over; none if there is no choice, or the work is already spread."""
    inside = is_reading() or jax.sharding.get_abstract_mesh().manual_axes
    if inside or (not chosen and jax.device_count() == 1):
        return ()
    return tuple(chosen or jax.devices())


def _over_devices(run: Callable[..., PyTree], devices: tuple[Device, ...]) -> Callable[..., PyTree]:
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


def _map(
    function: RowFunction,
    rows: PyTree,
    block_size: int | None,
    devices: tuple[Device, ...],
    in_cache: bool = False,
) -> PyTree:
    count = length(rows)
    arrays, rest = eqx.partition(function, eqx.is_array)
    # Under its own `jit` the function is traced once, for both the probe and the work.
    one = jax.jit(lambda arrays, row: eqx.combine(arrays, rest)(row))
    many = jax.vmap(one, in_axes=(None, 0))

    shards = max(len(devices), 1)
    per_shard = -(-count // shards)
    most = block_size or _block_size(many, arrays, rows)
    blocks = -(-per_shard // (power_of_two(most / _IN_CACHE) if in_cache else most))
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

    padded = rows
    if (total := shards * blocks * size) > count:  # with the last row, which is valid input
        padded = jax.tree.map(lambda x: jnp.take(x, jnp.arange(total), 0, mode="clip"), rows)
    stacked = jax.tree.map(lambda x: x.reshape(shards * blocks, size, *x.shape[1:]), padded)
    results = _over_devices(run, devices)(arrays, stacked)
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[:count], results)


_heavy, _quick = step(_map, "heavy"), step(_map)


def _block_size(many: Callable[..., PyTree], arrays: PyTree, rows: PyTree) -> int:
    probe = jax.tree.map(lambda x: jax.ShapeDtypeStruct((_PROBE_ROWS, *x.shape[1:]), x.dtype), rows)
    width = _widest(jax.make_jaxpr(many)(arrays, probe).jaxpr) // _PROBE_ROWS
    return max(for_device(_BLOCK_NUMBERS) // max(width, 16), 1)


def _widest(jaxpr: jax.extend.core.Jaxpr) -> int:
    """The size of the largest array that has the batch axis, anywhere in a computation."""
    shapes = (getattr(v.aval, "shape", ()) for eqn in jaxpr.eqns for v in eqn.outvars)
    sizes = [size for size in map(math.prod, shapes) if size % _PROBE_ROWS == 0]
    return max([0, *sizes, *map(_widest, jax.extend.core.subjaxprs(jaxpr))])
