"""Several arrays from one compiled loop."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Tree = TypeVar("Tree")


def in_one_loop(tree: Tree) -> Tree:
    """The identity. On a CPU, it has XLA compute all the leaves in one pass over memory.

    XLA's CPU compiler gives each result its own loop, which repeats the work that results share or
    passes it through memory. Only a reduction may have several results, so the leaves go through
    one that changes nothing. That makes an unrolled recursion about five times faster. It applies
    where the leaves are floating arrays of one shape. Tangents join the same pass, so it has a
    forward derivative and no reverse one.
    """
    floating = all(jnp.issubdtype(jnp.result_type(x), jnp.floating) for x in jax.tree.leaves(tree))
    return _where_alike(_with_derivative, tree) if floating else tree


def stored(tree: Tree) -> Tree:
    """`in_one_loop` without a derivative, which traces faster, and takes whole numbers too."""
    return _where_alike(_reduced, tree)


def _where_alike(reduce: Callable[[list[Any]], list[Any]], tree: Tree) -> Tree:
    leaves, structure = jax.tree.flatten(tree)
    if len({jnp.shape(leaf) for leaf in leaves}) != 1 or jax.default_backend() != "cpu":
        return tree
    return jax.tree.unflatten(structure, reduce(leaves))


def _reduced(leaves: list[Any]) -> list[Any]:
    """The bitwise or of each number with itself, which LLVM then removes."""
    return jax.lax.reduce(
        [jnp.broadcast_to(x[..., None], (*x.shape, 2)) for x in leaves],
        [np.zeros((), x.dtype) for x in leaves],
        lambda first, second: list(map(_either, first, second)),
        (leaves[0].ndim,),
    )


def _either(first: Any, second: Any) -> Any:
    bits = f"uint{8 * first.dtype.itemsize}"
    merged = jax.lax.bitcast_convert_type(first, bits) | jax.lax.bitcast_convert_type(second, bits)
    return jax.lax.bitcast_convert_type(merged, first.dtype)


_with_derivative = jax.custom_jvp(_reduced)


@_with_derivative.defjvp
def _with_tangents(primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
    both = _with_derivative([*primals[0], *tangents[0]])
    return both[: len(both) // 2], both[len(both) // 2 :]


@jax.custom_batching.custom_vmap
def materialised(tree: Tree) -> Tree:
    """The identity. On a CPU, no loop is fused across it, so that each side stays vectorised.

    XLA's CPU compiler drops `optimization_barrier` too early, but does not see through a branch.
    """
    if jax.default_backend() != "cpu":
        return tree
    first = jax.tree.leaves(tree)[0].ravel()[0].astype(jnp.uint32)
    always = first * first != 2  # no square leaves the remainder 2 on division by 4
    return jax.lax.cond(always, lambda x: x, lambda x: jax.tree.map(jnp.zeros_like, x), tree)


@materialised.def_vmap
def _materialised_batch(_: int, batched: list[Any], tree: Any) -> tuple[Any, Any]:
    return materialised(tree), batched[0]
