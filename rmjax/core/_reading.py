"""A user's JAX functions are each traced once, and checked for mistakes that JAX accepts."""

import traceback
import weakref
from collections.abc import Callable, Hashable, Sequence

import jax
from jax.extend.core import Literal
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from .._internal._checks import is_traced, warn_if
from .._internal._keys import noting_draws
from .._internal._steps import outermost, without_derivatives
from .._internal._tracing import Traced, signature, trace
from ._indexing import (
    Shape,
    Use,
    find_constant_indices,
    find_overrun,
    find_short_slices,
    users_line,
)

Function = Callable[..., PyTree]

_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_NO_ERROR = "JAX raises no error for that, so the model is probably not the one that you meant."
_CHECKS: dict[int, dict[Hashable, "ModelCheck"]] = {}  # by the identity of a user's function


def trace_model(name: str, function: Function, *examples: PyTree) -> Traced:
    """`trace`, with errors in the user's terms for the function that they know as `name`."""
    try:
        traced = trace(function, *examples)
    except (TypeError, ValueError, IndexError) as error:
        if "PRNG key" in str(error):
            raise TypeError(
                f"`{name}` gives jax.random something that is no key. If it is meant to take a key"
                " in place of normal drivers, use Problem.from_keys."
            ) from error
        cause = error.__cause__ if isinstance(error, ValueError) else None  # as NumPy wraps it
        if isinstance(error, _NEEDS_A_VALUE) or isinstance(cause, _NEEDS_A_VALUE):
            raise TypeError(_advice_on_tracing(name, error)) from error
        raise
    for index, size in find_constant_indices(traced.program.jaxpr):
        shapes = [getattr(x, "shape", ()) for x in jax.tree.leaves(examples)]
        raise ValueError(
            f"`{name}` reads index {index} of an axis of size {size}. Its arguments have the shapes"
            f" {', '.join(map(str, shapes))}: are the drivers and the state large enough?"
        )
    return traced


def _advice_on_tracing(name: str, error: Exception) -> str:
    place = code = ""
    for frame in traceback.extract_tb(error.__traceback__):
        if line := users_line(frame.filename, frame.lineno):
            place, code = f" at {line}", f"\n    {frame.line}" if frame.line else ""
    return (
        f"JAX cannot trace `{name}`{place}. Its arguments are traced, and have no values yet, so"
        " they cannot index a list, enter NumPy, SciPy or math, or decide an `if`, a `max` or a"
        " `while`. Use jax.numpy, as in jnp.maximum(x, 0), jnp.where(condition, a, b) and"
        f" jnp.asarray(values)[i]. For a model that stays in NumPy, use Problem.from_numpy.{code}"
    )


class ModelCheck:
    """The doubts about a model's functions. Each is looked for once, and warned of once.

    Call `read` and then `run` for each function.
    """

    def __init__(self) -> None:
        self._is_told: dict[str, bool] = {}  # for each doubt
        self._read: set[str] = set()
        self._run: set[str] = set()

    def trace(self, name: str, function: Function, *examples: PyTree) -> Traced:
        return trace_model(name, function, *examples)

    def read(
        self, name: str, function: Function, *examples: PyTree, takes_drivers: bool = True
    ) -> Traced:
        """Trace a function, and note what is wrong with its randomness or its drivers.

        Args:
            takes_drivers: whether the last of the examples stands for the drivers.
        """
        if name in self._read:
            return self.trace(name, function, *examples)
        traced, has_drawn = noting_draws(lambda: self.trace(name, function, *examples))
        self._read.add(name)
        if is_random := self._is_random(traced, has_drawn, lambda: trace(function, *examples)):
            self._note(
                f"`{name}` seems to draw random numbers of its own, new ones each time that it is"
                " read. JAX freezes those, and every scenario gets the same ones. Take all"
                " randomness from the drivers, or from the key."
            )
        if not takes_drivers:
            return traced
        for line, reach, size in find_short_slices(function, examples, traced):
            self._note(
                f"`{name}` takes a slice up to {reach} of an axis of size {size}, at {line}, and so"
                f" gets fewer numbers than it asks for. {_NO_ERROR} The drivers have the shape"
                f" {examples[-1].shape}: is that large enough?"
            )
        if not is_random and examples[-1].size and not _uses_last_argument(traced):
            advice = " If the loss is certain given the state, a problem may have inner_shape=0."
            self._note(
                f"`{name}` does not depend on its drivers or its key, so nothing in it is random."
                " Take all randomness from them: JAX freezes any other, such as that of np.random."
                + (advice if name == "inner" else "")
            )
        return traced

    def run(
        self, name: str, function: Traced, use: Use, shapes: Sequence[Shape], dtype: DTypeLike
    ) -> None:
        """Try a few scenarios with `find_overrun`, and warn of all that has been noted.

        The trial waits while the parameters have no values. A function that calls back to Python is
        not run, since its calls may be slow or counted.
        """
        if name not in self._run:
            with without_derivatives((function, use)) as fixed, jax.core.eval_context():
                if not is_traced(fixed):
                    calls_back = any(part.program.calls_back for part in _traced_parts(fixed))
                    found = None if calls_back else find_overrun(*fixed, shapes, dtype)
                    self._run.add(name)
                    if found is not None:
                        self._note(
                            f"`{name}` reads past the end of an array of shape {found.shape}, at"
                            f" {found.line}. {_NO_ERROR} Check the drivers' shape and the index. To"
                            ' take the nearest entry on purpose, write x.at[i].get(mode="clip").'
                        )
        for doubt, is_told in list(self._is_told.items()):
            warn_if(not is_told, doubt)
            # A trace may be a rehearsal, whose warnings nobody sees.
            self._is_told[doubt] = is_told or outermost()

    def _note(self, doubt: str) -> None:
        self._is_told.setdefault(doubt, False)

    def _is_random(self, traced: Traced, has_drawn: bool, again: Callable[[], Traced]) -> bool:
        """One change is not enough: a function may seed a generator, or fill in a cache."""
        if has_drawn and noting_draws(again)[1]:
            return True
        if self._is_known(traced):
            return False
        return _differ(traced, second := again()) and _differ(second, again())

    def _is_known(self, traced: Traced) -> bool:
        """Whether an earlier trace had the same constants, which saves tracing again."""
        return False


class Reading(ModelCheck):
    """A problem's check, which also keeps its traced functions for later uses.

    It is a static field of the problem, and so part of the key under which a caller's own `jax.jit`
    keeps compiled code. Two are equal if their problems computed the same when they were built.

    Attributes:
        stamp: the `Traced.digest` of each function when the problem was built, if it had one.
    """

    def __init__(self) -> None:
        super().__init__()
        self.stamp: tuple[tuple[Hashable, Hashable], ...] | None = None
        self._traces: dict[Hashable, Traced] = {}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Reading) and self.stamp == other.stamp

    def __hash__(self) -> int:
        return hash(self.stamp)

    def trace(self, name: str, function: Function, *examples: PyTree) -> Traced:
        """The function with what it read from outside at the first call of these shapes."""
        key = signature((function, examples)), jax.dtypes.canonicalize_dtype(float)
        if key in self._traces:
            return self._traces[key].bound_to(function)
        traced = trace_model(name, function, *examples)
        if not is_traced(traced.constants):
            self._traces[key] = traced.bound_to(())
        return traced

    def _is_known(self, traced: Traced) -> bool:
        return traced.values() in [values for _, values in self.stamp or ()]


def check_of(function: object, *setting: Hashable) -> ModelCheck:
    """The check of a function in some setting, which is remembered while the function lives."""
    if id(function) not in _CHECKS:
        try:
            weakref.finalize(function, _CHECKS.pop, id(function), None)
        except TypeError:  # a callable tuple has no weak reference
            return ModelCheck()
    return _CHECKS.setdefault(id(function), {}).setdefault(setting, ModelCheck())


def on_drivers(function: Traced, z: Array) -> PyTree:
    """The `Use` of a function that takes the drivers alone."""
    return function(z)


def after_outer(outer: Traced, inner: Traced, z_outer: Array, z_inner: Array) -> PyTree:
    """The `Use` of a function of the state and the inner drivers, once `outer` is bound."""
    return inner(outer(z_outer), z_inner)


def is_composed(function: PyTree) -> bool:
    """Whether it is made of functions that were traced, and so checked, already."""
    return bool(_traced_parts(function))


def _traced_parts(tree: PyTree) -> list[Traced]:
    leaves = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Traced))
    return [x for x in leaves if isinstance(x, Traced)]


def _differ(first: Traced, second: Traced) -> bool:
    return not is_traced((first.constants, second.constants)) and first.values() != second.values()


def _uses_last_argument(function: Traced) -> bool:
    """By the flow of data, which passes through a jump or a hash where a gradient would not."""
    jaxpr = function.program.jaxpr
    reached = {jaxpr.invars[-1]}

    def any_reached(atoms: Sequence[object]) -> bool:
        return any(not isinstance(v, Literal) and v in reached for v in atoms)

    for eqn in jaxpr.eqns:
        if any_reached(eqn.invars):
            reached.update(eqn.outvars)
    return any_reached(jaxpr.outvars)
