"""The library's warnings. This imports no JAX, so that reading a table needs none."""

import contextlib
import contextvars
import sys
import warnings
from collections.abc import Iterator
from typing import TypeVar

Value = TypeVar("Value")
_LIBRARIES = {"rmjax", "jax", "equinox", "contextlib", "functools"}  # a warning points past these
_HOLDERS = contextvars.ContextVar[tuple[tuple[type[Warning], list[Warning]], ...]](
    "holders", default=()
)


class FitWarning(UserWarning):
    """A result was computed, but there is a stated reason to doubt it."""


@contextlib.contextmanager
def set_to(variable: contextvars.ContextVar[Value], value: Value) -> Iterator[None]:
    """Give a context variable a value during a block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def warn(message: str | Warning, category: type[Warning] = UserWarning) -> None:
    """Every warning of the library's passes here. It points at the caller's own line."""
    warning = category(message) if isinstance(message, str) else message
    for kind, held in reversed(_HOLDERS.get()):
        if isinstance(warning, kind):
            held.append(warning)
            return
    frame, level = sys._getframe(), 1
    while frame.f_back and str(frame.f_globals.get("__name__")).partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


@contextlib.contextmanager
def held_warnings(category: type[Warning] = FitWarning) -> Iterator[list[Warning]]:
    """Collect the library's warnings of one category, in place of issuing them.

    Python's filters are left alone, so other threads and other libraries are not affected.
    """
    held: list[Warning] = []
    with set_to(_HOLDERS, (*_HOLDERS.get(), (category, held))):
        yield held
