"""Letting `jax.grad` through a result, with the choices on each path held fixed.

The regressions run on the parameters' values. The derivative comes from one more pass over the
same paths, in which only the amounts that are paid follow the parameters.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._internal._checks import is_traced
from .._internal._tracing import refusing_derivatives

_FIRST_ONLY = (
    "A second derivative along fixed paths misses the moving boundary, and would be wrong. Take the"
    " difference of two first derivatives with one key."
)


def with_derivatives(
    figures: PyTree, run: Callable[..., PyTree], live: PyTree, fixed: PyTree, rounds: Any
) -> PyTree:
    """The figures, with the derivative to `live` of the mean of `run(fixed, round, live)`.

    Where the number of rounds is traced, the first gives the derivative alone.
    """
    if not is_traced(live):
        return figures
    return _attached(
        live, (figures, fixed), run=run, rounds=1 if is_traced(rounds) else int(rounds)
    )


@eqx.filter_custom_jvp
def _attached(live: PyTree, rest: PyTree, *, run: Callable[..., PyTree], rounds: int) -> PyTree:
    return rest[0]


@_attached.def_jvp
def _along_fixed_paths(primals: Any, moves: Any, *, run: Any, rounds: int) -> tuple[Any, Any]:
    live, (figures, fixed) = primals
    live = refusing_derivatives(live, _FIRST_ONLY)
    return figures, _moves(run, live, moves[0], fixed, rounds)


@eqx.filter_jit
def _moves(run: Any, live: PyTree, moves: PyTree, fixed: PyTree, rounds: int) -> PyTree:
    def mean(live: PyTree) -> PyTree:
        found = jax.lax.map(lambda turn: run(fixed, turn, live), np.arange(rounds, dtype=np.int32))
        return jax.tree.map(lambda x: jnp.mean(x, axis=0), found)

    return eqx.filter_jvp(mean, (live,), (moves,))[1]
