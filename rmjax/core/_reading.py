"""A user's JAX functions are traced for each call, and checked for mistakes that JAX accepts."""

import contextlib
import contextvars
import time
import traceback
import weakref
from collections.abc import Callable, Hashable, Sequence

import equinox as eqx
import jax
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from .._internal._checks import is_traced, require
from .._internal._keys import noting_draws
from .._internal._steps import outermost, without_derivatives
from .._internal._tracing import Traced, product_precision, signature, trace
from .._internal._warnings import FitWarning, set_to, warn
from ._flow import draws_from_fixed_key, uses_drivers
from ._indexing import (
    Shape,
    Use,
    confirm_overrun,
    find_constant_indices,
    find_long_step,
    find_overrun,
    find_short_slices,
)
from ._watching import users_line, watched

Function = Callable[..., PyTree]

_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_NO_ERROR = "JAX raises no error for that, so the model is probably not the one that you meant."
_FROZEN = (
    "JAX freezes such numbers, and every scenario gets the same ones. Take all randomness from the"
    " drivers, or from the key that Problem.from_keys passes. Draw numbers that are meant to be"
    " constant outside the function."
)
_PAST_THE_END = (
    ("reads", 'To take the nearest entry on purpose, write x.at[i].get(mode="clip").'),
    ("writes", 'To drop the value on purpose, write x.at[i].set(y, mode="drop").'),
)
_SEEDED = "`{}` seeds a generator of random numbers, at {}. " + _FROZEN
_CHECKS: dict[int, dict[Hashable, "ModelCheck"]] = {}  # by the identity of a user's function
_TRACES = contextvars.ContextVar[dict[Hashable, Traced] | None]("traces", default=None)
_PAUSE = 0.05  # seconds, in which another thread that draws random numbers gives itself away


def one_reading() -> contextlib.AbstractContextManager[None]:
    """A block in which each function is traced once, however many parts of a method ask for it."""
    return set_to(_TRACES, {}) if _TRACES.get() is None else contextlib.nullcontext()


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
    other = " For a model that stays in NumPy, use Problem.from_numpy."
    other *= name not in ("bounds", "step", "measure")
    return (
        f"JAX cannot trace `{name}`{place}. Its arguments are traced, and have no values yet, so"
        " they cannot index a list, enter NumPy, SciPy or math, or decide an `if`, a `max` or a"
        " `while`. Use jax.numpy, as in jnp.maximum(x, 0), jnp.where(condition, a, b) and"
        f" jnp.asarray(values)[i].{other}{code}"
    )


class ModelCheck:
    """The search for mistakes in a model's functions. Call `read` and then `run` for each.

    A function that has passed is searched again only if it comes to do something else.
    """

    def __init__(self) -> None:
        self._passed: set[Hashable] = set()
        self._is_told: dict[str, bool] = {}  # for each function that ignores its drivers
        self._writes: set[str] = set()
        self._names: set[str] = set()

    def read(
        self, name: str, function: Function, *examples: PyTree, takes_drivers: bool = True
    ) -> Traced:
        """Trace a function, and refuse randomness of its own and slices that are cut short.

        Args:
            takes_drivers: whether the last of the examples stands for the drivers.
        """
        found: list[tuple[Traced, bool]] = []

        def run() -> None:
            found.append(noting_draws(lambda: trace_model(name, function, *examples)))

        # Watching slows a trace, so only the first is watched, and any that shows something new.
        is_own, is_first = _is_built_in(function), name not in self._names
        seen = watched(run) if is_first and not is_own else None
        if not found:
            run()
        self._names.add(name)
        traced, has_drawn = found[0]
        if (mark := ("read", name, traced.form())) in self._passed:
            return traced
        if self._is_random(traced, has_drawn, lambda: trace(function, *examples)):
            raise ValueError(
                f"`{name}` seems to draw random numbers of its own, new ones each time that it is"
                f" read. {_FROZEN}"
            )
        seen = seen if is_first or is_own else watched(run)
        if seen is not None:
            require(not seen.seeded, lambda: _SEEDED.format(name, seen.seeded[0]))
            self._writes |= seen.writes
        if takes_drivers:
            for line, reach, size in find_short_slices(function, examples, traced, seen):
                raise ValueError(
                    f"`{name}` takes a slice up to {reach} of an axis of size {size}, at {line},"
                    f" and so gets fewer numbers than it asks for. {_NO_ERROR} Enlarge the drivers'"
                    f" shape, which is {examples[-1].shape}. To take fewer on purpose, write"
                    " x[: min(n, len(x))]."
                )
            if examples[-1].size and not uses_drivers(traced):
                self._is_told.setdefault(name, False)
        self._passed.add(mark)
        return traced

    def run(
        self, name: str, function: Traced, use: Use, shapes: Sequence[Shape], dtype: DTypeLike
    ) -> None:
        """Refuse a draw from a fixed key, and what trial scenarios show to be wrong.

        A function that calls back to Python is not run, since its calls may be slow or counted.
        """
        with without_derivatives((function, use)) as fixed, jax.core.eval_context():
            parts, is_known = _traced_parts(fixed), not is_traced(fixed)
            can_run = not any(x.program.calls_back for x in parts)
            if can_run and is_known and (reason := find_long_step(*fixed, shapes, dtype)):
                raise ValueError(reason)
            forms, found = (name, *map(Traced.form, parts)), None
            if self._passed.isdisjoint([(True, forms), (is_known, forms)]):
                if draws_from_fixed_key(*fixed, shapes, dtype):
                    raise ValueError(
                        f"`{name}` draws from a fixed key, which none of its drivers reach."
                        f" {_FROZEN}"
                    )
                found = find_overrun(*fixed, shapes, dtype, self._writes) if can_run else None
        if found is None:
            self._passed.add((is_known, forms))
        else:
            verb, advice = _PAST_THE_END[found.writes]
            message = (
                f"`{name}` {verb} past the end of an array of shape {found.shape}, at {found.line}."
                f" {_NO_ERROR} Check the shapes and the index. {advice}"
            )
            require(not is_known, message)
            confirm_overrun(*fixed, shapes, dtype, found, message)
        if self._is_told.get(name) is False:
            advice = " If the loss is certain given the state, a problem may have inner_shape=0."
            warn(
                f"`{name}` does not depend on its drivers or its key, so nothing in it is random."
                " Take all randomness from them: JAX freezes any other, such as that of np.random."
                + (advice if name == "inner" else ""),
                FitWarning,
            )
            self._is_told[name] = outermost()  # a trace may be a rehearsal, which nobody sees

    def _is_random(self, traced: Traced, has_drawn: bool, again: Callable[[], Traced]) -> bool:
        """One change is not enough: a function may seed a generator, or fill in a cache."""
        if has_drawn and noting_draws(again)[1] and not noting_draws(lambda: time.sleep(_PAUSE))[1]:
            return True
        if self._is_known(traced):
            return False
        return _differ(traced, second := again()) and _differ(second, again())

    def _is_known(self, traced: Traced) -> bool:
        """Whether an earlier trace had the same constants, which saves tracing again."""
        return False


class Reading(ModelCheck):
    """A problem's check.

    It is a static field of the problem, and so part of the key under which a caller's own `jax.jit`
    keeps compiled code. Two are equal if their problems computed the same when they were built.

    Attributes:
        stamp: the `Traced.digest` of each function when the problem was built, if it had one.
    """

    def __init__(self) -> None:
        super().__init__()
        self.stamp: tuple[tuple[Hashable, Hashable], ...] | None = None
        self._kept: dict[Hashable, Traced] = {}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Reading) and self.stamp == other.stamp

    def __hash__(self) -> int:
        return hash(self.stamp)

    def current(self, name: str, function: Function, *examples: PyTree, check: bool) -> Traced:
        """What a function computes now. Its trace is kept for as long as it cannot have changed."""
        traces = self._kept if _is_built_in(function) else _TRACES.get()
        settings = jax.dtypes.canonicalize_dtype(float), product_precision()
        key = signature((function, examples)), settings
        if traces and key in traces:
            return traces[key].bound_to(function)
        traced = (self.read if check else trace_model)(name, function, *examples)
        if traces is not None and not is_traced(traced.constants):
            traces[key] = traced.bound_to(())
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


def _is_built_in(function: PyTree) -> bool:
    """Whether all its code is the library's, which reads nothing but its arguments."""

    def is_foreign(node: object) -> bool:
        if node is None or type(node) in (tuple, list, dict) or eqx.is_array_like(node):
            return False
        code = getattr(node, "func" if isinstance(node, Partial) else "__func__", type(node))
        is_ours = str(getattr(code, "__module__", "")).startswith("rmjax.")
        return not is_ours or "<locals>" in getattr(code, "__qualname__", "<locals>")

    return not any(map(is_foreign, jax.tree.leaves(function, is_leaf=is_foreign)))


def _differ(first: Traced, second: Traced) -> bool:
    return not is_traced((first.constants, second.constants)) and first.values() != second.values()
