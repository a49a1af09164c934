"""Plain functions as PyTrees."""

import contextlib
import dis
import inspect
from collections.abc import Callable, Iterator
from types import CodeType
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

_BY_VALUE = (bool, int, float, str, np.generic)
_BY_IDENTITY = (np.ndarray, jax.Array, tuple)


def as_pytree(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a plain function a PyTree without leaves, so that it can pass through `jax.jit`."""
    if not callable(function):
        raise TypeError(f"Expected a function; got {function!r}.")
    if not jax.tree_util.all_leaves([function]):
        return function
    return Partial(_Snapshot(function) if inspect.isfunction(function) else function)


class _Snapshot:
    """A function that equals another only if the outside variables that it reads do too.

    Compiled code is found again by its function, with those variables built in. Without this, a
    notebook that sets a new strike and builds a new problem would get the old strike's answer.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.read = function, tuple(_outside_values(function, set()))
        self.key = function, *(x if isinstance(x, _BY_VALUE) else id(x) for x in self.read)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)

    def __hash__(self) -> int:
        return hash(self.function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Snapshot) and self.key == other.key

    def __repr__(self) -> str:
        return repr(self.function)


def _outside_values(function: Any, seen: set[Any]) -> Iterator[Any]:
    """What a function and its helpers in the same module read, and do not assign."""
    seen.add(function)
    code = function.__code__
    steps = [(step.opname, step.argval) for step in _instructions(code)]
    assigned = {name for kind, name in steps if kind in ("STORE_GLOBAL", "STORE_DEREF")}
    values = {name: function.__globals__.get(name) for kind, name in steps if kind == "LOAD_GLOBAL"}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # the variable has no value yet
            values[name] = cell.cell_contents
    for name, value in values.items():
        helper = inspect.isfunction(value) and value.__globals__ is function.__globals__
        if name not in assigned and (helper or isinstance(value, _BY_VALUE + _BY_IDENTITY)):
            yield value
        if helper and value not in seen:
            yield from _outside_values(value, seen)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)
