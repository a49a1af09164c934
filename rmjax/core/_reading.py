"""When a problem's functions are read: once, when the problem is first used."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from .._internal._arrays import cast
from .._internal._checks import is_traced
from .._internal._model_check import ModelCheck, failures_explained, is_composed, on_drivers
from .._internal._tracing import Traced, signature, trace
from ._outside import Batched


class Reading:
    """A problem's traced functions, kept for its later uses.

    It is a static field of the problem, and so part of the key under which a caller's own `jax.jit`
    keeps compiled code. Two are equal if their problems computed the same when they were built.
    """

    def __init__(self) -> None:
        self.stamp: Any = None
        self.check = ModelCheck()
        self._traces: dict[Hashable, Traced] = {}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Reading) and self.stamp == other.stamp

    def __hash__(self) -> int:
        return hash(self.stamp)

    def trace(self, function: Callable[..., Any], *examples: Any) -> Traced:
        """`trace`, with what the function read from outside at the first call of this shape."""
        key = signature((function, examples)), jax.dtypes.canonicalize_dtype(float)
        if key in self._traces:
            return self._traces[key].bound_to(function)
        found = trace(function, *examples)
        if not is_traced(found.constants):
            self._traces[key] = found.bound_to(())
        return found


def checked_functions(problem: Any, reading: Reading) -> dict[str, Traced]:
    """`traced_functions` as the problem has read them, with a warning of any likely mistake."""
    shapes = {"outer": problem.outer_shape, "inner": problem.inner_shape}
    is_path = len(shapes["outer"]) == 2 and shapes["outer"][1:] == shapes["inner"][1:]
    steps = (shapes["outer"][0] + shapes["inner"][0],) if is_path else ()

    def read_again(function: Any, examples: Any, earlier: Traced | None) -> Traced:
        if earlier is not None and earlier.values() in (x for _, x in reading.stamp or ()):
            return earlier
        return trace(function, *examples)

    def read(name: str, function: Any, *examples: Any) -> Traced:
        first = Partial(reading.trace, function, *examples)
        if name not in shapes or is_composed(function):
            with failures_explained(name):
                return first()
        again = Partial(read_again, function, examples)
        return reading.check.read(name, first, again, shapes[name], steps)

    found = traced_functions(problem, read)
    if found.keys() >= shapes.keys() and not is_composed((problem.outer, problem.inner)):
        outer, dtype = found["outer"], found["inner"].result.dtype
        reading.check.run("outer", outer, Partial(on_drivers), [shapes["outer"]], dtype)
        reading.check.run(
            "inner", found["inner"], Partial(after_outer, outer), [*shapes.values()], dtype
        )
    return found


def after_outer(outer: Traced, inner: Traced, z_outer: Array, z_inner: Array) -> Array:
    return inner(outer(z_outer), z_inner)


def traced_functions(problem: Any, read: Callable[..., Traced]) -> dict[str, Traced]:
    """The functions by name, each from `read(name, function, *examples)`."""
    dtype = jnp.result_type(float if problem.dtype is None else problem.dtype)
    shapes = problem.outer_shape, problem.inner_shape
    z_outer, z_inner = (jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)
    outer: Any = problem.outer
    found = {}
    if not isinstance(outer, Batched):
        found["outer"] = outer = read("outer", Partial(_state_of, outer), z_outer)
    if not isinstance(problem.inner, Batched):
        found["inner"] = read("inner", Partial(loss_of, problem.inner), outer.result, z_inner)
    for function in found.values():
        # JAX clamps `z[3]` of three drivers to `z[2]`, which would quietly change the model.
        for index, size in function.program.clamped:
            raise ValueError(
                f"The problem reads index {index} of an axis of size {size}. Its drivers have the"
                f" shapes {problem.outer_shape} and {problem.inner_shape}: are they large enough?"
            )
    if problem.features is not None:
        found["features"] = read("features", problem.features, outer.result)
    return found


def stamp_of(problem: Any) -> Hashable:
    """What the problem computes from any values of its leaves, as `jax.jit` would see them."""
    if is_traced(problem):
        return None
    number = jax.ShapeDtypeStruct((), jnp.result_type(float), weak_type=True)
    general = jax.tree.map(lambda x: number if isinstance(x, float) else x, problem)
    functions = traced_functions(general, lambda _, *arguments: trace(*arguments))
    return tuple(function.digest() for function in functions.values())


def _state_of(outer: Callable[..., PyTree], z: Float[Array, "*outer"]) -> PyTree:
    state = jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, float) else x, outer(z))
    return cast(state, z.dtype)


def loss_of(inner: Callable[..., Any], state: PyTree, z: Float[Array, "*inner"]) -> Array:
    y = jnp.asarray(inner(state, z))
    if y.size != 1 or jnp.iscomplexobj(y):
        raise ValueError(
            f"The payoff must return one real loss for one scenario; got {y.dtype} of shape"
            f" {y.shape}. Sum its cash flows, and leave batching to rmjax."
        )
    return y.reshape(()).astype(z.dtype)
