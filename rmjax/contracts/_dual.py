"""The dual bound, and a tighter one from nested paths that reach one date ahead.

The closed-form martingale leaves part of each date's value unexplained. That part, less its mean
over other draws of the date's drivers, is a further martingale increment. This is the bound of
Haugh and Kogan, *Pricing American Options: A Duality Approach*, with the closed form as the inner
paths' control variate.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._internal._steps import step
from ._backward import Learned, Walk, before
from ._blocks import LEAST_BLOCKS, Paths, each_block, even_drivers, running_sum
from ._scenario import Scenario
from ._step import Rows, Step, continuation, fresh_drivers, law_of, martingale

_OUTER, _FEWEST_OUTER = 2**10, 2**6
_INNER = 64
_PATHS, _WORK = 10 * 2**16, 2**29  # the most nested paths, and the most numbers in them
_VECTOR = 512


def hindsight(
    amounts: Float[Array, "dates n"], found: Walk, limits: Float[Array, "dates 2"]
) -> tuple[Bool[Array, "dates n"], Float[Array, " n"], Float[Array, " n"]]:
    """On each path, the rule's date, the hedged amount at that date, and what hindsight adds.

    Hindsight skips a date that pays the least that going on can, since no holder gains by taking
    it. See Broadie and Cao, *Improved Lower and Upper Bound Algorithms for Pricing American Options
    by Simulation*.
    """
    dates = jnp.arange(len(amounts))[:, None]
    hedged = amounts - running_sum(found.increments)
    chosen = dates == jnp.min(jnp.where(found.stops, dates, len(amounts)), axis=0, keepdims=True)
    earned = jnp.sum(jnp.where(chosen, hedged, 0), axis=0)
    skipped = (amounts == limits[:, :1]) & (dates < len(amounts) - 1)
    return chosen, earned, jnp.max(jnp.where(skipped, -jnp.inf, hedged), axis=0) - earned


def affordable_inner(scenario: Scenario) -> int:
    """The inner paths to use unasked: none where the dates are so many that it would take long."""
    return _INNER if _most_paths(scenario) >= _INNER * _FEWEST_OUTER else 0


def outer_paths(scenario: Scenario, inner: int) -> int:
    fitting = min(max(_most_paths(scenario) // max(inner, 1), _FEWEST_OUTER), _OUTER)
    return 2 ** (fitting.bit_length() - 1)


def nested_gaps(
    key: PRNGKeyArray, learned: Learned, kept: tuple[Paths, Walk], outer: int, inner: int
) -> Float[Array, " blocks"]:
    """The gap between the bounds under the finer martingale, on `outer` paths of each block."""
    parts = key, learned.scenario, learned.steps, learned.limits, kept, outer, inner
    return each_block("Tightening the upper bound", lambda k: _gap(k, *parts), LEAST_BLOCKS)


def _most_paths(scenario: Scenario) -> int:
    return min(_PATHS, _WORK // scenario.width) // scenario.dates


@step
def _gap(
    block: Array,
    key: PRNGKeyArray,
    scenario: Scenario,
    steps: Step,
    limits: Array,
    kept: Any,
    outer: int,
    inner: int,
) -> Float[Array, ""]:
    paths, found = jax.tree.map(lambda x: x[block, ..., :outer] if x.ndim > 1 else x, kept)
    dates, fresh = steps.frame.fresh.shape
    points = even_drivers(fresh)

    def one(row: tuple[Array, Rows]) -> Array:
        own = jax.random.fold_in(key, block * dates + row[0])
        others = jax.vmap(lambda k: points(own, k, (fresh,), scenario.dtype))(jnp.arange(inner))
        return _surprise(scenario, steps, limits[:, 0], paths.drivers, (*row, others))

    extra = jax.lax.map(one, (jnp.arange(dates), before(paths)))
    finer = found._replace(increments=found.increments + extra)
    return hindsight(paths.amounts, finer, limits)[2].mean()


def _surprise(
    scenario: Scenario,
    steps: Step,
    least: Float[Array, " dates"],
    z: Float[Array, "drivers n"],
    row: tuple[Array, Rows, Float[Array, "inner fresh"]],
) -> Float[Array, " n"]:
    """The value at a date that its closed-form increment leaves, less the mean of that."""
    date, rows, others = row
    last = scenario.dates - 1
    now, following = (
        jax.tree.map(lambda x, at=at: x[at], steps) for at in (date, jnp.minimum(date + 1, last))
    )
    _, law = law_of(now, rows)
    own = fresh_drivers(now.frame.fresh, z)

    def left(new: Float[Array, "fresh n"]) -> Array:
        changed = z.at[now.frame.fresh].set(new, mode="drop")
        state, amount = jax.vmap(scenario.at, (None, 1), (1, 0))(date, changed)
        going_on = jnp.maximum(continuation(following, state, amount), least[date])
        value = jnp.where(date == last, amount, jnp.maximum(amount, going_on))
        return value - martingale([law], fresh_drivers(now.frame.fresh, changed))

    draws = jnp.broadcast_to(others[:, :, None], (len(others), *own.shape))
    every = jnp.concatenate([own[None], draws])
    batch = max(k for k in range(1, _VECTOR // z.shape[1] + 1) if len(every) % k == 0)
    found = jax.lax.map(left, every, batch_size=batch)
    return jnp.mean(found[:1] - found[1:], axis=0)
