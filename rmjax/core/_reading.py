"""When a problem's functions are read: once, when the problem is first used."""

from collections.abc import Callable, Hashable
from typing import Any

import jax

from .._internal._checks import is_traced
from .._internal._tracing import Traced, signature, trace


class Reading:
    """A problem's traced functions, kept for its later uses.

    It is a static field of the problem, and so part of the key under which a caller's own `jax.jit`
    keeps compiled code. Two are equal if their problems computed the same when they were built.
    """

    def __init__(self) -> None:
        self.stamp: Hashable = None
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
