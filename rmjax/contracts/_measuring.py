"""The pass over fresh paths that exposure and future capital share."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._internal._steps import step
from ..core._measures import Estimate, mean_and_error
from ._backward import require_no_overflow
from ._blocks import each_block, mean_of_rounds, most_rounds, valued, wanted_rounds
from ._book import Part
from ._netting import NettingSet, hold
from ._windows import Block

_WANTED_ERROR, _GROWTH = 0.0025, 4


def over_blocks(
    netted: NettingSet, turn: Any, live: list[Part] | None, measure: Callable[[Block], PyTree]
) -> PyTree:
    """What `measure` finds on each block of one round, stacked."""
    return each_block(
        "Measuring", lambda k: measure(block_of(netted, turn, live, k)), netted.origin.blocks
    )


def block_of(netted: NettingSet, turn: Any, live: list[Part] | None, index: Any) -> Block:
    held = functools.partial(hold, netted, live)
    z = netted.origin.draw(netted.fits[0].scenario, index, turn)
    return Block(_block_key(netted.key, turn, index), z, held(z), held, netted)


def in_rounds(
    run: Callable[[Any], PyTree], netted: NettingSet, watched: Callable[[PyTree], Array] | None
) -> tuple[PyTree, Any]:
    """The mean of as many rounds as the `watched` figure needs, and their number."""
    found, rounds = run(np.int32(0)), 1
    most = min(most_rounds(netted.origin, x.scenario, _GROWTH) for x in netted.parts)
    if watched is not None and most > 1:
        rounds = valued(_wanted_rounds(watched(found), most))
    found = mean_of_rounds(found, run, rounds)
    require_no_overflow(found)
    return found, rounds


def estimate_of(blocks: Float[Array, " blocks *shape"], allowance: Array | None = None) -> Estimate:
    """The mean over blocks. Its standard error has no derivative, and includes any allowance."""
    error = mean_and_error(jax.lax.stop_gradient(blocks)).standard_error
    if allowance is not None:
        error = jnp.hypot(error, jax.lax.stop_gradient(allowance).mean(axis=0))
    return Estimate(mean_and_error(blocks).value, error)


@step
def _block_key(key: PRNGKeyArray, turn: Array, index: Array) -> PRNGKeyArray:
    return jax.random.fold_in(key, _GROWTH * index + turn)


@step
def _wanted_rounds(blocks: Float[Array, "blocks dates"], most: int) -> Array:
    sizes, errors = mean_and_error(blocks)
    wanted = _WANTED_ERROR * jnp.maximum(abs(sizes), abs(sizes).max() / 10)
    return wanted_rounds(errors, wanted, most)
