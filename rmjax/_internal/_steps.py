"""Compiled steps, and the loops that drive them.

A method is a short list of steps with static shapes. Called eagerly, Python drives them one after
another, so that each compiles once however often it is used, progress can be shown, and a NumPy
model can take part. Under `jit` or `vmap` the same loops are traced whole.
"""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from ._arrays import length, take_rows
from ._checks import Valid, is_traced, known
from ._warnings import set_to

Arguments = ParamSpec("Arguments")
Carry = TypeVar("Carry")
Tree = TypeVar("Tree")
Work = Literal["brief", "blocked", "usual", "heavy", "tiled"]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def for_device(size: int) -> int:
    """A block of this size suits a CPU's cache, and only a far larger one fills an accelerator."""
    return size if jax.default_backend() == "cpu" else 64 * size


# Users wait for the compiler too, so a CPU's is told what kind of work each step does.
_HEAVY = {
    "xla_cpu_prefer_vector_width": 512,  # XLA keeps to 256 bits unless asked
    "xla_cpu_use_fusion_emitters": True,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": min(cores(), 2),
    # Only products may use XLA's library. In jaxlib 0.10.2, its fused sums give wrong numbers.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
# The older code generator takes half the time, but leaves some loops unvectorised.
_OLD_GENERATOR = {"xla_cpu_use_fusion_emitters": False}
# On small arrays XLA's library kernels can be 100 times slower, and its threads only add to ours.
_NO_LIBRARY = {"xla_cpu_experimental_ynn_fusion_type": ""}
_THREADS, _STAGED_SUMS = "cpu-parallel-task-assigner", "tree_reduction_rewriter"
_USUAL, _ALONE = _HEAVY | _OLD_GENERATOR, _NO_LIBRARY | {"xla_disable_hlo_passes": _THREADS}
_OPTIONS: dict[Work, dict[str, Any]] = {
    "brief": _USUAL | _ALONE | {"xla_backend_optimization_level": 0},
    "blocked": _USUAL | {"xla_disable_hlo_passes": _STAGED_SUMS},
    "usual": _USUAL,
    "heavy": _HEAVY,
    "tiled": _HEAVY | _NO_LIBRARY | {"xla_disable_hlo_passes": f"{_THREADS},{_STAGED_SUMS}"},
}
# With more than so many numbers in an argument, the next grade repays its longer compiling.
_HEAVIER: dict[Work, tuple[int, Work]] = {"brief": (2**19, "usual")}
_HEAVIER["blocked"] = _HEAVIER["usual"] = 2**20, "heavy"
_UNKNOWN_OPTIONS: set[str] = set()  # those that this version of XLA has refused
_COMPILERS = contextvars.ContextVar[ThreadPoolExecutor | None]("compilers", default=None)


def step(function: Callable[Arguments, Tree], work: Work = "usual") -> Callable[Arguments, Tree]:
    """`eqx.filter_jit`, with the options for a CPU's compiler that suit the step's work.

    Args:
        work: `"brief"` is many operations that each do little. `"heavy"` is where a method spends
            its time. `"blocked"` is usual work on a block of rows, whose sums are too short to need
            stages. `"tiled"` is heavy work of that kind, in a loop over small tiles.
    """

    @eqx.filter_jit
    @functools.wraps(function)
    def nested(*arguments: Any, **keywords: Any) -> Tree:
        with set_to(_COMPILERS, None):
            return function(*arguments, **keywords)

    @functools.wraps(function)
    def outer(*arguments: Any, **keywords: Any) -> Tree:
        """Only the outermost `jit` may have options. All its forms share the trace of `nested`."""
        return nested(*arguments, **keywords)

    @functools.cache
    def tuned(work: Work, unknown: frozenset[str]) -> Any:
        options = {name: x for name, x in _OPTIONS[work].items() if name not in unknown}
        on_cpu = jax.default_backend() == "cpu"
        return eqx.filter_jit(outer, compiler_options=options if on_cpu else None)  # type: ignore[call-overload]

    @functools.wraps(function)
    def run(*arguments: Any, **keywords: Any) -> Tree:
        if (compilers := _COMPILERS.get()) is None and not outermost():
            return nested(*arguments, **keywords)
        arrays = list(filter(eqx.is_array, jax.tree.leaves((arguments, keywords))))
        if cores() == 1 and jax.default_backend() == "cpu":
            # A step that waited for them would take XLA's only thread, which its callbacks need.
            jax.block_until_ready(arrays)
        most, heavier = _HEAVIER.get(work, (0, work))
        grade = heavier if any(x.size > most for x in arrays) else work
        while True:
            compiled = tuned(grade, frozenset(_UNKNOWN_OPTIONS))
            if compilers is not None:
                compilers.submit(_compile, compiled.lower(*arguments, **keywords))
                return nested(*arguments, **keywords)
            with _noting_unknown_options():
                return compiled(*arguments, **keywords)

    return run


def _compile(lowered: Any) -> None:
    with _noting_unknown_options():
        lowered.compile()


@contextlib.contextmanager
def _noting_unknown_options() -> Iterator[None]:
    """XLA's options come and go between its versions, and it names the first that it lacks."""
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        names = {name for options in _OPTIONS.values() for name in options if name in str(error)}
        if "No such compile option" not in str(error) or not names:
            raise
        _UNKNOWN_OPTIONS.update(names)


def compile_ahead(method: Callable[..., object], *arguments: PyTree) -> None:
    """Trace a method for its shapes, and compile each step that it meets on another thread.

    A first call then traces and compiles at the same time. Its result is the same without this,
    and a step that fails to compile raises its error when it is called.
    """
    if outermost() and cores() > 1 and jax.default_backend() == "cpu":
        compilers = ThreadPoolExecutor(cores() - 1)
        with set_to(_COMPILERS, compilers):
            eqx.filter_eval_shape(_traced_once, method, *arguments)
        compilers.shutdown(wait=False)


@eqx.filter_jit
def _traced_once(method: Callable[..., object], *arguments: PyTree) -> None:
    method(*arguments)


def may_hold(condition: Valid, usually: bool) -> bool:
    """Whether steps that only serve this condition must run, or are worth compiling ahead."""
    return known(condition) is not False if _COMPILERS.get() is None else usually


def outermost() -> bool:
    """Whether no transformation is at work, so that results have values."""
    now = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(now == jax.extend.core.get_opaque_trace_state())


def require_values(name: str, *trees: Any) -> None:
    if is_traced(trees) or not outermost():
        raise TypeError(f"{name} makes choices in Python, so it cannot run under jit or vmap.")


def held_still(tree: Tree) -> Tree:
    """`stop_gradient` of the traced leaves alone, so that the others stay as they are."""
    return jax.tree.map(
        lambda x: jax.lax.stop_gradient(jnp.asarray(x)) if is_traced(x) else x, tree
    )


@contextlib.contextmanager
def without_derivatives(tree: Tree) -> Iterator[Tree]:
    """The tree's values alone. Under `grad` without `jit`, steps on them then run eagerly."""
    plain = held_still(tree)
    eager = is_traced(tree) and not is_traced(plain)
    with jax.core.eval_context() if eager else contextlib.nullcontext():
        yield plain


def eagerly_if_known(tree: PyTree) -> contextlib.AbstractContextManager[None]:
    """Under `grad` without `jit`, steps on known values can run as in an ordinary call."""
    return contextlib.nullcontext() if is_traced(tree) else jax.core.eval_context()


def while_loop(
    going: Callable[[Carry], Bool[Array, ""] | bool],
    advance: Callable[[Carry], Carry],
    carry: Carry,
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
        carry = advance(carry, take_rows(schedule, index))
    return carry


def map_first(run: Callable[[Array], Tree], count: Int[Array, ""], size: int) -> Tree:
    """`lax.map` over the numbers below a traced `count`, with zeros after them up to `size`."""
    run = jax.jit(run)
    blank = jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), jax.eval_shape(run, count))

    def fill(number: Array, found: Tree) -> Tree:
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, allow_negative_indices=False)
        return jax.tree.map(lambda x, new: put(x, new, number, 0), found, run(number))

    return jax.lax.fori_loop(0, count, fill, blank)


def cond(
    chosen: Bool[Array, ""] | bool, first: Callable[[], Tree], second: Callable[[], Tree]
) -> Tree:
    """`lax.cond` between steps."""
    if is_traced(chosen):
        return jax.lax.cond(chosen, first, second)
    return first() if chosen else second()
