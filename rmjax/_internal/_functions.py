"""Plain functions as PyTrees."""

from collections.abc import Callable
from typing import Any

import jax
from jax.tree_util import Partial

from ._arrays import Record


def as_pytree(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a plain function a PyTree without leaves, so that it can pass through `jax.jit`."""
    if not callable(function):
        raise TypeError(f"Expected a function; got {function!r}.")
    return Partial(function) if jax.tree_util.all_leaves([function]) else function


def as_new(function: Callable[..., Any]) -> Callable[..., Any]:
    """A PyTree that no compiled code knows yet, and which so sees what the function now reads.

    This is for a function whose arguments' shapes are not known in advance. `trace` serves all
    others, and reuses compiled code too.
    """
    if isinstance(function, Record):
        return function
    return Partial(lambda function, *arguments: function(*arguments), as_pytree(function))
