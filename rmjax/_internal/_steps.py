"""Compiled steps, and the loops that drive them.

A method is a short list of steps with static shapes. Called eagerly, Python drives them one after
another, so that each compiles once however often it is used, progress can be shown, and a NumPy
model can take part. Under `jit` or `vmap` the same loops are traced whole.
"""

import bisect
import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from ._checks import is_traced
from ._progress import announce

Function = TypeVar("Function", bound=Callable[..., Any])
Carry = TypeVar("Carry")
Tree = TypeVar("Tree")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


# XLA keeps to 256-bit vectors unless asked. Where a CPU has 512, they gain up to a third.
WIDE_VECTORS = (("xla_cpu_prefer_vector_width", 512),)
_HOT = (
    *WIDE_VECTORS,
    ("xla_backend_optimization_level", 1),
    ("xla_llvm_disable_expensive_passes", True),
    ("xla_cpu_parallel_codegen_split_count", min(cores(), 2)),
)
# The older code generator takes half the time, but leaves some loops unvectorised.
_QUICK = (*_HOT, *[("xla_cpu_use_fusion_emitters", False)] * jax.__version__.startswith("0.10."))
_UNOPTIMISED = (*_QUICK, ("xla_backend_optimization_level", 0))
# On small tiles XLA's library kernels can be 100 times slower, and its threads only add to ours.
_TILED = (
    ("xla_cpu_experimental_ynn_fusion_type", ""),
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
)
# XLA makes four kernels of a long sum, for its accuracy. Those of a tile or a drawn pool need one.
_SHORT_SUMS = "xla_disable_hlo_passes", "cpu-parallel-task-assigner,tree_reduction_rewriter"
# Those of JAX's settings that each thread has for itself, and that a step's result depends on.
_SETTINGS: list[Any] = [
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.threefry_partitionable,
    jax.numpy_rank_promotion,
]
_SIZES = 2**17, 2**20
_REFUSED: set[tuple[tuple[str, Any], ...]] = set()  # options of which this XLA lacks one
_COMPILERS = contextvars.ContextVar[ThreadPoolExecutor | None]("compilers", default=None)
_WORKER = "rmjax-worker"
_LEAST_CAPACITY = 8_192


def outermost() -> bool:
    """Whether no transformation is at work, so that results have values."""
    now = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(now == jax.extend.core.get_opaque_trace_state())


def require_values(name: str, *trees: Any) -> None:
    if is_traced(trees) or not outermost():
        raise TypeError(f"{name} makes choices in Python, so it cannot run under jit or vmap.")


def compiled(function: Function, options: tuple[tuple[str, Any], ...]) -> Function:
    """`eqx.filter_jit` with options for a CPU's compiler. Only the outermost may have any."""

    @eqx.filter_jit
    @functools.wraps(function)
    def nested(*arguments: Any, **keywords: Any) -> Any:
        with _compiling_on(None):
            return function(*arguments, **keywords)

    @eqx.filter_jit(compiler_options=dict(options))  # type: ignore[call-overload]
    @functools.wraps(function)
    def tuned(*arguments: Any, **keywords: Any) -> Any:
        return nested(*arguments, **keywords)

    @functools.wraps(function)
    def run(*arguments: Any, **keywords: Any) -> Any:
        is_tuned = jax.default_backend() == "cpu" and options not in _REFUSED
        if (pool := _COMPILERS.get()) is not None:
            pool.submit((tuned if is_tuned else nested).lower(*arguments, **keywords).compile)
        elif is_tuned and outermost():
            try:
                return tuned(*arguments, **keywords)
            except jax.errors.JaxRuntimeError as error:
                if "No such compile option" not in str(error):
                    raise
                _REFUSED.add(options)
        return nested(*arguments, **keywords)

    return run  # type: ignore[return-value]


@contextlib.contextmanager
def _compiling_on(pool: ThreadPoolExecutor | None) -> Iterator[None]:
    token = _COMPILERS.set(pool)
    try:
        yield
    finally:
        _COMPILERS.reset(token)


def compile_ahead(method: Callable[..., Any], *arguments: PyTree) -> None:
    """Trace a method for its shapes, and compile each step that it meets on another thread.

    A first call then traces and compiles at the same time. Its result is the same without this.
    """
    if spare_cores() > 1:
        pool = ThreadPoolExecutor(cores() - 1)
        with _compiling_on(pool):
            eqx.filter_eval_shape(_traced_once, method, *arguments)
        pool.shutdown(wait=False)


@eqx.filter_jit
def _traced_once(method: Callable[..., Any], *arguments: PyTree) -> None:
    method(*arguments)


def hot_step(function: Function) -> Function:
    """A step in which much of the time is spent."""
    return compiled(function, _HOT)


def loop_step(function: Function) -> Function:
    """A `hot_step` that loops over small tiles."""
    return compiled(function, (*_HOT, *_TILED, _SHORT_SUMS))


def small_step(function: Function) -> Function:
    """A step of many operations that each do little, unless its arrays are very large."""
    return _by_size(function, (2**19,), (*_UNOPTIMISED, *_TILED), (*_QUICK, *_TILED))


def step(function: Function, small: tuple[tuple[str, Any], ...] = _QUICK) -> Function:
    """A step that is optimised by the size of its arrays, since users wait for the compiler too."""
    return _by_size(function, _SIZES, small, _QUICK, _HOT)


def _by_size(
    function: Function, sizes: tuple[int, ...], *options: tuple[tuple[str, Any], ...]
) -> Function:
    forms = [compiled(function, each) for each in options]

    @functools.wraps(function)
    def run(*arguments: Any, **keywords: Any) -> Any:
        leaves = jax.tree.leaves((arguments, keywords))
        most = max((getattr(x, "size", 0) for x in leaves), default=0)
        return forms[bisect.bisect_left(sizes, most)](*arguments, **keywords)

    return run  # type: ignore[return-value]


def light_step(function: Function) -> Function:
    """A step that passes over its arrays a few times. On small ones, optimising would not pay."""
    return step(function, _UNOPTIMISED)


def while_loop(
    going: Callable[[Carry], Any], advance: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """`lax.while_loop` over steps."""
    if not outermost():
        return jax.lax.while_loop(going, advance, carry)
    while going(carry):
        carry = advance(carry)
    return carry


def fold(advance: Callable[[Carry, PyTree], Carry], carry: Carry, schedule: PyTree) -> Carry:
    """`lax.scan` over steps, for its last carry."""
    if not outermost():
        return jax.lax.scan(lambda *pair: (advance(*pair), None), carry, schedule)[0]
    for index in range(length(schedule)):
        carry = advance(carry, taken(schedule, index))
    return carry


def map_tasks(run: Callable[[PyTree], Tree], tasks: PyTree, task: str = "") -> Tree:
    """`lax.map` over steps. Eagerly, each core or accelerator takes whole tasks.

    Args:
        task: the name under which progress is logged, if any.
    """
    if not outermost():
        return jax.lax.map(run, tasks)
    devices = [jax.default_device.value] if jax.default_backend() == "cpu" else jax.local_devices()

    def one(index: int) -> Tree:
        with jax.default_device(devices[index % len(devices)]):
            return taken(run(taken(tasks, index)), None)

    parts = []
    for part in _each(one, range(length(tasks)), together=True):
        parts.append(part)
        if task:
            announce(task, len(parts), length(tasks))
    return joined(parts)


def map_first(run: Callable[[Array], Tree], count: Int[Array, ""], size: int) -> Tree:
    """`lax.map` over the numbers below a traced `count`, with zeros after them up to `size`."""
    run = jax.jit(run)
    blank = jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), jax.eval_shape(run, count))

    def fill(number: Array, found: Tree) -> Tree:
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, allow_negative_indices=False)
        return jax.tree.map(lambda x, new: put(x, new, number, 0), found, run(number))

    return jax.lax.fori_loop(0, count, fill, blank)


def as_count(count: Int[Array, ""] | int) -> Int[Array, ""]:
    """A size as an array, so that a step does not compile again for another."""
    return count if isinstance(count, jax.Array) else on_device(np.int32(count))


def cond(chosen: Any, first: Callable[[], Tree], second: Callable[[], Tree]) -> Tree:
    """`lax.cond` between steps."""
    if is_traced(chosen):
        return jax.lax.cond(chosen, first, second)
    return first() if chosen else second()


def map_blocks(
    run: Callable[[PyTree], PyTree], rows: PyTree, size: int, task: str = "", together: bool = False
) -> PyTree:
    """Steps on at most `size` rows at a time, with their results joined along the first axis.

    Args:
        task: the name under which progress is logged, if any.
        together: let a CPU's cores take a block each. `run` must then be safe on several threads.
    """
    count, done, parts = length(rows), 0, []
    if not outermost() and count >= 2 * size:
        done = count // size * size
        blocks = jax.tree.map(lambda x: x[:done].reshape(done // size, size, *x.shape[1:]), rows)
        parts = [jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), jax.lax.map(run, blocks))]
    starts = range(done, count, size)
    for start, part in zip(
        starts, _each(lambda i: run(taken(rows, slice(i, i + size))), starts, together), strict=True
    ):
        parts.append(part)
        if task and outermost():
            announce(task, min(start + size, count), count)
    return joined(parts)


def _each(run: Callable[[int], Any], items: range, together: bool) -> Iterator[Any]:
    """`map`, if allowed on a thread for each core. XLA spreads only a step's largest operations."""
    threads = min(spare_cores(), len(items)) if together else 1
    if threads < 2:
        yield from map(run, items)
        return
    pool = ThreadPoolExecutor(threads, _WORKER)
    try:
        yield from pool.map(as_the_caller(lambda item: jax.block_until_ready(run(item))), items)
    finally:
        pool.shutdown(cancel_futures=True)


def as_the_caller(run: Callable[..., Tree]) -> Callable[..., Tree]:
    """`run` for another thread, under the settings that this one has now."""
    settings = [(setting, setting.value) for setting in _SETTINGS]

    def with_settings(*arguments: Any) -> Tree:
        with contextlib.ExitStack() as stack:
            for setting, value in settings:
                stack.enter_context(setting(value))
            return run(*arguments)

    return with_settings


def spare_cores() -> int:
    """How many threads eager steps may be spread over: one for each of a CPU's cores, once."""
    alone = outermost() and jax.default_backend() == "cpu" and jax.process_count() == 1
    return cores() if alone and not threading.current_thread().name.startswith(_WORKER) else 1


def map_chunks(
    run: Callable[[PyTree], PyTree], rows: PyTree, size: int, task: str = "", together: bool = False
) -> PyTree:
    """`run` on exactly `size` rows at a time, so that one compilation serves any number of rows.

    The last chunk is padded, and the padding's results are dropped. Traced rows go in one call.
    """
    if not outermost():
        return run(rows)

    def padded(chunk: PyTree) -> PyTree:
        found = run(on_device(resized(chunk, size)))
        return resized(found, length(chunk) * length(found) // size)

    return map_blocks(padded, rows, size, task, together)


def capacity(count: int, width: int) -> int:
    """The rows that a step is compiled for: a power of two, which small samples all share."""
    return max(power_of_two(2 * count - 1), min(power_of_two(2**21 // width), _LEAST_CAPACITY), 64)


def power_of_two(most: float) -> int:
    """The largest that is at most this, or 1."""
    return 2 ** (max(int(most), 1).bit_length() - 1)


def length(rows: PyTree) -> int:
    return len(jax.tree.leaves(rows)[0])


def taken(rows: Tree, index: Any) -> Tree:
    """Each array at an index."""
    if isinstance(index, slice) and index.indices(length(rows)) == (0, length(rows), 1):
        return rows
    return jax.tree.map(lambda x: _moved(lambda x, i: x[i], x, index), rows)


def resized(rows: Tree, count: int) -> Tree:
    """The first `count` rows. Past the end the last is repeated, so that padding is valid input."""
    given = length(rows)
    if count == given:
        return rows
    return taken(rows, slice(count) if count < given else np.minimum(np.arange(count), given - 1))


def joined(parts: list[Tree], axis: int = 0) -> Tree:
    """Trees of one structure, with their arrays concatenated."""

    def join(*arrays: Any) -> Any:
        return (np if isinstance(arrays[0], np.ndarray) else jnp).concatenate(arrays, axis)

    def leaf(*arrays: Any) -> Any:
        return _moved(join, *arrays) if _in_host_memory(arrays) else jnp.concatenate(arrays, axis)

    return parts[0] if len(parts) == 1 else jax.tree.map(leaf, *parts)


def reshaped(x: Any, *shape: int) -> Any:
    return x if x.shape == shape else _moved(lambda x: x.reshape(shape), x)


def on_device(tree: PyTree, dtype: Any = None) -> PyTree:
    """JAX arrays, the floating ones of `dtype`. Unlike `jnp.asarray`, this compiles nothing."""

    def put(x: Any) -> Any:
        x = x if isinstance(x, jax.Array) else np.asarray(x)
        if dtype is not None and jnp.issubdtype(x.dtype, jnp.floating) and x.dtype != dtype:
            x = _moved(lambda x: x.astype(dtype), x)
        return x if isinstance(x, jax.Array) else jax.device_put(x)

    return jax.tree.map(put, tree)


@contextlib.contextmanager
def without_derivatives(tree: Tree) -> Iterator[Tree]:
    """The tree's values alone. Under `grad` without `jit`, steps on them then run eagerly."""
    plain = jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)
    eager = is_traced(tree) and not is_traced(plain)
    with jax.core.eval_context() if eager else contextlib.nullcontext():
        yield plain


def _moved(move: Callable[..., Any], *arrays: Any) -> Any:
    """A copy or a view of arrays. On a CPU, NumPy makes it in the same memory without compiling.

    NumPy's own arrays stay NumPy's, with all their digits.
    """
    own = isinstance(arrays[0], np.ndarray | np.generic)
    if not _in_host_memory(arrays):
        return move(jnp.asarray(arrays[0]), *arrays[1:])
    found = move(*(np.asarray(x) if isinstance(x, jax.Array) else x for x in arrays))
    return found if own else jax.device_put(found)


def _in_host_memory(arrays: tuple[Any, ...]) -> bool:
    held = [x for x in arrays if isinstance(x, jax.Array)]
    plain = not is_traced(held) and all(isinstance(x.dtype, np.dtype) for x in held)
    return plain and (not held or jax.default_backend() == "cpu")
