"""When a model is read, and what is checked then."""

import contextlib
import traceback
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from .._internal._arrays import cast
from .._internal._checks import is_traced, warn_if
from .._internal._overruns import Use, find_overrun
from .._internal._own_draws import noting_draws
from .._internal._short_slices import short_slices
from .._internal._sources import is_installed, line_of
from .._internal._steps import outermost, without_derivatives
from .._internal._tracing import Traced, signature, trace
from ._numpy_models import Batched

_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_CHECKS: dict[int, dict[Hashable, "ModelCheck"]] = {}
_CLAMPED = "JAX raises no error for that, so the model is probably not the one that you meant."


class ModelCheck:
    """The doubts about one model. Each is looked for once, and warned of once."""

    def __init__(self) -> None:
        self._doubts: dict[str, bool] = {}  # and whether each has been told
        self._done: set[tuple[str, str]] = set()

    def read(
        self,
        name: str,
        read: Callable[[], Traced],
        read_again: Callable[[Traced | None], Traced],
        drivers: tuple[int, ...] | None,
        lengths: tuple[int, ...] = (),
    ) -> Traced:
        """Trace a function, and note what is wrong with its drivers or its randomness.

        Args:
            read_again: gives a fresh trace, or the one that it gets if that is known to be steady.
            drivers: the shape of the function's last argument, if that is its drivers.
            lengths: of further axes that hold drivers, as a whole path does.
        """
        with failures_explained(name):
            if (name, "read") in self._done:
                return read()
            with short_slices((*(drivers or ()), *lengths)) as short:
                function, draws = noting_draws(read)
            second = read_again(function)
            is_random = _differ(function, second) and _differ(second, read_again(second))
            # A function that seeds the generator leaves it the same at a second reading.
            is_random = is_random or (draws and noting_draws(lambda: read_again(None))[1])
        self._done.add((name, "read"))
        for line, stop, size in short:
            self._note(
                f"`{name}` takes a slice up to {stop} of an axis of size {size}, at {line}, and so"
                f" gets fewer numbers than it asks for. {_CLAMPED} The drivers have the shape"
                f" {drivers}: is that large enough?"
            )
        if is_random:
            self._note(
                f"`{name}` seems to draw random numbers of its own, new ones each time that it is"
                " read. JAX freezes those, and every scenario gets the same ones. Take all"
                " randomness from the drivers, or from the key."
            )
        elif drivers is not None and 0 not in drivers and not _uses_last_argument(function):
            self._note(
                f"`{name}` does not depend on its drivers or its key, so nothing in it is random."
                " Take all randomness from them: JAX freezes any other, such as that of np.random."
                + " If the loss is certain given the state, a problem may have inner_shape=0."
                * (name == "inner")
            )
        return function

    def run(
        self, name: str, function: Traced, use: Use, shapes: Sequence[tuple[int, ...]], dtype: Any
    ) -> None:
        """Try a few scenarios, as `find_overrun` does, and warn of all that has been noted.

        It waits while the parameters have no values. A function that calls back to Python is not
        run, since its calls may be slow or counted.
        """
        if (name, "run") not in self._done:
            with without_derivatives((function, use)) as fixed, jax.core.eval_context():
                if not is_traced(fixed):
                    found = None if _calls_back(fixed) else find_overrun(*fixed, shapes, dtype)
                    self._done.add((name, "run"))
                    if found is not None:
                        line, shape = found
                        self._note(
                            f"`{name}` reads past the end of an array of shape {shape}, at {line}."
                            f" {_CLAMPED} Check the drivers' shape and the index. To take the"
                            ' nearest entry on purpose, write x.at[i].get(mode="clip").'
                        )
        for doubt, is_told in list(self._doubts.items()):
            warn_if(not is_told, doubt)
            # A trace may be a rehearsal, whose warnings nobody sees.
            self._doubts[doubt] = is_told or outermost()

    def _note(self, doubt: str) -> None:
        self._doubts.setdefault(doubt, False)


def check_of(function: Any, *setting: Hashable) -> ModelCheck:
    """The check of a function in some setting, which is remembered while the function lives."""
    if id(function) not in _CHECKS:
        try:
            weakref.finalize(function, _CHECKS.pop, id(function), None)
        except TypeError:  # a callable tuple
            return ModelCheck()
    return _CHECKS.setdefault(id(function), {}).setdefault(setting, ModelCheck())


def on_drivers(function: Traced, z: Any) -> Any:
    """The use of a function that takes the drivers alone."""
    return function(z)


def is_composed(function: Any) -> bool:
    """Whether it is made of functions that were traced, and so checked, already."""
    return bool(_traced_parts(function))


@contextlib.contextmanager
def failures_explained(name: str) -> Iterator[None]:
    """Say in the user's terms why JAX could not trace a function."""
    try:
        yield
    except (TypeError, ValueError, IndexError) as error:
        if "PRNG key" in str(error):
            raise TypeError(
                f"`{name}` gives jax.random something that is no key. If it is meant to take a key"
                " in place of normal drivers, use Problem.from_keys."
            ) from error
        if not isinstance(error, _NEEDS_A_VALUE) and not (
            isinstance(error, ValueError) and isinstance(error.__cause__, _NEEDS_A_VALUE)
        ):
            raise
        own = [x for x in traceback.extract_tb(error.__traceback__) if not is_installed(x.filename)]
        place = "".join(f" at {line_of(x.filename, x.lineno)}" for x in own[-1:])
        code = "".join(f"\n    {x.line}" for x in own[-1:] if x.line)
        raise TypeError(
            f"JAX cannot trace `{name}`{place}. Its arguments are traced, and have no values yet,"
            " so they cannot index a list, enter NumPy, SciPy or math, or decide an `if`, a `max`"
            " or a `while`. Use jax.numpy, as in jnp.maximum(x, 0), jnp.where(condition, a, b) and"
            " jnp.asarray(values)[i]. For a model that stays in NumPy, use Problem.from_numpy."
            + code
        ) from error


def _differ(first: Traced, second: Traced) -> bool:
    if first is second or is_traced([(x.constants, x.numbers) for x in (first, second)]):
        return False
    return first.values() != second.values()


def _uses_last_argument(function: Traced) -> bool:
    """By the flow of data, which passes through a jump or a hash where a gradient would not."""
    jaxpr = function.program.jaxpr
    reached = {jaxpr.invars[-1]}

    def any_reached(atoms: Sequence[Any]) -> bool:
        return any(not isinstance(v, Literal) and v in reached for v in atoms)

    for eqn in jaxpr.eqns:
        if any_reached(eqn.invars):
            reached.update(eqn.outvars)
    return any_reached(jaxpr.outvars)


def _calls_back(tree: Any) -> bool:
    return any(part.program.calls_back for part in _traced_parts(tree))


def _traced_parts(tree: Any) -> list[Traced]:
    leaves = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Traced))
    return [x for x in leaves if isinstance(x, Traced)]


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
