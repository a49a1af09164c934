"""An error in place of a derivative that would be wrong."""

import functools
from typing import Any, TypeVar

import jax
from jaxtyping import Array

from ._checks import is_traced

Tree = TypeVar("Tree")


def refusing_derivatives(tree: Tree, message: str) -> Tree:
    """The same tree. If any of its arrays is differentiated, that raises a `TypeError`."""
    return jax.tree.map(lambda x: _same(message, x) if is_traced(x) else x, tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _same(message: str, x: Array) -> Array:
    return x


@_same.defjvp
def _refuse(message: str, *_: Any) -> Any:
    raise TypeError(message)
