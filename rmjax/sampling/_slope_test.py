"""A test of pathwise derivatives in the state, for payoffs whose randomness has no known law."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._internal._arrays import on_device, resized, taken
from .._internal._steps import step
from ..core._problem import Problem
from ._evaluate import slopes_of

MOST_PAIRS = 512
JUMPS = "they do not explain how a path's loss changes with the state, so the payoff seems to jump"
_STEP = 1 / 16  # of the way to another scenario's state
_TOLERATED = 0.05  # the share of the changes that the derivatives may leave unexplained


def state_jumps(
    problem: Problem,
    states: PyTree,
    z_inner: Float[Array, "n inner"],
    found: tuple[Float[Array, " n"], PyTree],
    pairs: int,
) -> Bool[Array, ""]:
    """Run the first paths again from nearby states. `found` has their losses and derivatives.

    Where the loss is continuous, its change lies between those that the slopes at the two ends
    give. A count or a digital whose chance moves with the state leaves that range.
    """
    first = np.minimum(np.arange(MOST_PAIRS), pairs - 1)
    before, others = taken((states, *found), first), taken(states, first + 1)
    moved = _toward(before[0], others)
    after = slopes_of(problem, resized(moved, pairs), resized(z_inner, pairs))[:2]
    return _unexplained(
        before, (moved, *resized(after, MOST_PAIRS)), on_device(np.arange(MOST_PAIRS) < pairs)
    )


@step
def _toward(states: PyTree, others: PyTree) -> PyTree:
    return jax.tree.map(
        lambda x, other: x + _STEP * (other - x) if eqx.is_inexact_array(x) else x, states, others
    )


@step
def _unexplained(before: tuple, after: tuple, live: Bool[Array, " n"]) -> Bool[Array, ""]:
    def by_slopes(slopes: PyTree) -> Float[Array, " n"]:
        parts = zip(*map(jax.tree.leaves, (before[0], after[0], slopes)), strict=True)
        terms = [(g * (b - a)).reshape(len(g), -1) for a, b, g in parts if eqx.is_inexact_array(a)]
        return sum((jnp.sum(x, axis=1) for x in terms), jnp.zeros_like(before[1]))

    ends, change = jnp.stack([by_slopes(before[2]), by_slopes(after[2])]), after[1] - before[1]
    rounding = 64 * jnp.finfo(change.dtype).eps * jnp.abs(before[1])
    beyond = jnp.abs(change - jnp.mean(ends, axis=0)) - jnp.ptp(ends, axis=0) / 2 - rounding
    live &= jnp.isfinite(beyond)
    total = jnp.sum(jnp.abs(change), where=live)
    return jnp.sum(jnp.maximum(beyond, 0), where=live) > _TOLERATED * total
