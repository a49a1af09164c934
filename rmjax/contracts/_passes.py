"""Passes over the training paths, in blocks that fit a CPU's cache."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

BLOCK = 1_024


def in_blocks(arrays: PyTree) -> PyTree:
    """From `[..., paths]` to `[blocks, ..., size]`."""

    def cut(x: Array) -> Array:
        return jnp.moveaxis(x.reshape(*x.shape[:-1], -1, math.gcd(x.shape[-1], BLOCK)), -2, 0)

    return jax.tree.map(cut, arrays)


def each(function: Callable[..., Any], *blocks: Any) -> Any:
    return jax.lax.map(lambda block: function(*block), blocks)


def in_place(function: Callable[[Array], Array], blocks: Array) -> Array:
    """`each`, without a second array."""
    return jax.lax.fori_loop(0, len(blocks), lambda k, x: x.at[k].set(function(x[k])), blocks)


def mean_of(total: Callable[..., Array], *blocks: Array) -> Array:
    """The mean over all paths, given the total over those of one block."""
    return jnp.mean(each(total, *blocks), axis=0) / blocks[0].shape[-1]
