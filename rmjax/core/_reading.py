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

from .._internal._checks import is_traced
from .._internal._keys import noting_draws
from .._internal._steps import outermost, without_derivatives
from .._internal._tracing import Traced, product_precision, signature, trace, traced_parts
from .._internal._warnings import FitWarning, set_to, warn
from ._mistakes import (
    FROZEN,
    require_constant_indices,
    require_no_seed,
    require_whole_slices,
    users_line,
    uses_drivers,
)
from ._trials import Trial, Use

Function = Callable[..., PyTree]
Shape = tuple[int, ...]

_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_CHECKS: dict[int, dict[Hashable, "Reading"]] = {}  # by the identity of a user's function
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
    require_constant_indices(name, traced.program.jaxpr, examples)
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


class Reading:
    """The search for mistakes in a model's functions. Call `read` and then `run` for each.

    A function that has passed is searched again only if it comes to do something else.

    A problem holds this in a static field, so it is part of the key under which a caller's own
    `jax.jit` keeps compiled code. Two are equal if their problems computed the same when built.

    Attributes:
        stamp: the `Traced.digest` of each function when a problem was built, if it had one.
    """

    def __init__(self) -> None:
        self.stamp: tuple[tuple[Hashable, Hashable], ...] | None = None
        self._kept: dict[Hashable, Traced] = {}
        self._passed: set[Hashable] = set()
        self._is_told: dict[str, bool] = {}  # for each function that ignores its drivers

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Reading) and self.stamp == other.stamp

    def __hash__(self) -> int:
        return hash(self.stamp)

    def read(
        self, name: str, function: Function, *examples: PyTree, takes_drivers: bool = True
    ) -> Traced:
        """Trace a function, and refuse randomness of its own and slices that are cut short.

        Args:
            takes_drivers: whether the last of the examples stands for the drivers.
        """
        traced, has_drawn = noting_draws(lambda: trace_model(name, function, *examples))
        if (mark := (name, traced.form())) in self._passed:
            return traced
        if not _is_built_in(function):
            if self._is_random(traced, has_drawn, lambda: trace(function, *examples)):
                raise ValueError(
                    f"`{name}` seems to draw random numbers of its own, new ones each time that it"
                    f" is read. {FROZEN}"
                )
            require_no_seed(name, traced)
            if takes_drivers:
                require_whole_slices(name, function, examples)
        if takes_drivers and examples[-1].size and not uses_drivers(traced):
            self._is_told.setdefault(name, False)
        self._passed.add(mark)
        return traced

    def run(
        self,
        name: str,
        function: Traced,
        use: Use,
        shapes: Sequence[Shape],
        dtype: DTypeLike,
    ) -> None:
        """Refuse a draw from a fixed key, and what trial scenarios show to be wrong."""
        drivers = tuple(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)
        with without_derivatives(Trial(function, use, drivers)) as trial:
            trial.require_short_steps()
            is_known, forms = not is_traced(trial), tuple(map(Traced.form, traced_parts(trial)))
            if self._passed.isdisjoint([(name, True, forms), (name, is_known, forms)]):
                trial.require_no_fixed_key(name)
                if trial.stays_inside(name):
                    self._passed.add((name, is_known, forms))
        if self._is_told.get(name) is False:
            advice = " If the loss is certain given the state, a problem may have inner_shape=0."
            warn(
                f"`{name}` does not depend on its drivers or its key, so nothing in it is random."
                " Take all randomness from them: JAX freezes any other, such as that of np.random."
                + (advice if name == "inner" else ""),
                FitWarning,
            )
            self._is_told[name] = outermost()  # a trace may be a rehearsal, which nobody sees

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

    def _is_random(self, traced: Traced, has_drawn: bool, again: Callable[[], Traced]) -> bool:
        """One change is not enough: a function may fill in a cache."""
        if has_drawn and noting_draws(again)[1] and not noting_draws(lambda: time.sleep(_PAUSE))[1]:
            return True
        if traced.values() in [values for _, values in self.stamp or ()]:
            return False
        return _differ(traced, second := again()) and _differ(second, again())


def check_of(function: object, *setting: Hashable) -> Reading:
    """The check of a function in some setting, which is remembered while the function lives."""
    if id(function) not in _CHECKS:
        try:
            weakref.finalize(function, _CHECKS.pop, id(function), None)
        except TypeError:  # a callable tuple has no weak reference
            return Reading()
    return _CHECKS.setdefault(id(function), {}).setdefault(setting, Reading())


def on_drivers(function: Traced, z: Array) -> PyTree:
    """The `Use` of a function that takes the drivers alone."""
    return function(z)


def after_outer(outer: Traced, inner: Traced, z_outer: Array, z_inner: Array) -> PyTree:
    """The `Use` of a function of the state and the inner drivers, once `outer` is bound."""
    return inner(outer(z_outer), z_inner)


def is_composed(function: PyTree) -> bool:
    """Whether it is made of functions that were traced, and so checked, already."""
    return bool(traced_parts(function))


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
