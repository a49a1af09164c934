"""Letting `jax.grad` through a result, with the choices on each path held fixed.

The regressions run on the parameters' values. The derivative comes from one more pass over the
same paths, in which each path pays at the dates that were chosen for it.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._internal._checks import is_traced
from ._blocks import Source
from ._scenario import Scenario

Tree = TypeVar("Tree")


def values_of(name: str, tree: Tree) -> Tree:
    """The same arrays without their derivatives."""
    plain = jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)
    if is_traced(plain):
        raise TypeError(
            f"{name} makes choices from its paths, so it cannot run under jit or vmap. It compiles"
            " its own steps, and jax.grad and jax.jacfwd do apply to it."
        )
    return plain


def tangents(
    scenarios: Sequence[Scenario],
    origin: Source,
    paid: Float[np.ndarray, "blocks contracts dates size"],
    weights: Float[np.ndarray, "blocks figures dates size"],
) -> Float[Array, "blocks figures dates"]:
    """Zeros, with the derivative of each block's mean of `weights` times the flows from a date on.

    Args:
        paid: the multiple of each amount that is a flow.
    """
    marked = jax.tree.map(lambda x: _first_order(x) if is_traced(x) else x, list(scenarios))
    dtype = scenarios[0].dtype
    means = _means(marked, origin, paid.astype(dtype), weights.astype(dtype))
    return means - jax.lax.stop_gradient(means)


@eqx.filter_jit
def _means(scenarios: list[Scenario], origin: Source, paid: Any, weights: Any) -> Array:
    @jax.checkpoint  # so that memory holds the work of one block
    def one(row: tuple[Array, Array, Array]) -> Array:
        block, paid, weights = row
        z = origin.draw(block, scenarios[0])
        amounts = jnp.stack([jax.vmap(each.amounts, out_axes=1)(z) for each in scenarios])
        flows = jax.lax.cumsum(jnp.sum(paid * amounts, axis=0), reverse=True)
        return jnp.mean(weights * flows[None], axis=2)

    return jax.lax.map(one, (jnp.arange(origin.blocks), paid, weights))


@jax.custom_jvp
def _first_order(x: Array) -> Array:
    return x


@jax.custom_jvp
def _no_further(x: Array) -> Array:
    return x


_first_order.defjvp(lambda primals, moves: (_no_further(*primals), moves[0]))


@_no_further.defjvp
def _refuse(*_: Any) -> Any:
    raise TypeError(
        "A second derivative along fixed paths misses the moving boundary, and would be wrong. Take"
        " the difference of two first derivatives with one key."
    )
