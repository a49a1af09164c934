"""A tighter dual bound, from nested paths that reach one date ahead.

The closed-form martingale leaves part of each date's value unexplained. That part, less its mean
over other draws of the date's drivers, is a further martingale increment. This is the bound of
Haugh and Kogan, *Pricing American Options: A Duality Approach*, with the closed form as the inner
paths' control variate.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from .._internal._batching import map_rows
from .._internal._keys import fold_in, split
from .._internal._progress import announce
from ..sampling._drivers import SOBOL_DIMENSIONS, Drivers, draw, pseudo_random, sobol
from ._backward import Learned, before, bounds, walk
from ._blocks import LEAST_BLOCKS, simulate, source, width
from ._scenario import Scenario
from ._step import Rows, Step, continuation, expand, fresh_drivers, polynomials

_OUTER, _FEWEST_OUTER = 2**10, 2**6
_INNER = 64
_PATHS, _WORK = 10 * 2**16, 2**29  # the most nested paths, and the most numbers in them
_VECTOR = 512


def affordable_inner(scenario: Scenario) -> int:
    """The inner paths to use unasked: none where the dates are so many that it would take long."""
    return _INNER if _outer(scenario, _INNER) >= _FEWEST_OUTER else 0


def nested_gaps(
    key: PRNGKeyArray, learned: Learned, drivers: Drivers | None, inner: int
) -> Float[np.ndarray, " blocks"]:
    """The gap between the bounds under the finer martingale, in independent blocks."""
    scenario, (outer_key, inner_key) = learned.scenario, split(key)
    count = max(_outer(scenario, inner), _FEWEST_OUTER)
    origin = source(outer_key, drivers, count, scenario, LEAST_BLOCKS)
    dates, fresh = learned.steps.frame.fresh.shape
    points = sobol if fresh <= SOBOL_DIMENSIONS else pseudo_random
    least, means = learned.least.astype(scenario.dtype), []
    for block in range(origin.blocks):
        announce("Tightening the upper bound", block, origin.blocks)
        paths = simulate(scenario, origin, block)
        keys = split(fold_in(inner_key, block), dates)
        others = [draw(k, inner, (fresh,), drivers=points, dtype=scenario.dtype) for k in keys]
        one = Partial(_surprise, scenario, learned.steps, least, paths.drivers)
        rows = np.arange(dates, dtype=np.int32), before(paths), np.stack(others)
        extra = np.asarray(map_rows(one, rows, block_size=1, task=None), float)
        found = walk(learned, paths)
        means.append(bounds(learned, found._replace(increments=found.increments + extra))[1].mean())
    announce("Tightening the upper bound", origin.blocks, origin.blocks)
    return np.array(means)


def _outer(scenario: Scenario, inner: int) -> int:
    return min(min(_PATHS, _WORK // width(scenario)) // (inner * scenario.dates), _OUTER)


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
    step, following = (
        jax.tree.map(lambda x, at=at: x[at], steps) for at in (date, jnp.minimum(date + 1, last))
    )
    terms, axes = expand(step, rows)
    own = fresh_drivers(step.frame.fresh, z)

    def left(new: Float[Array, "fresh n"]) -> Array:
        changed = z.at[step.frame.fresh].set(new, mode="drop")
        state, amount = jax.vmap(scenario.at, (None, 1), (1, 0))(date, changed)
        going_on = jnp.maximum(continuation(following, state, amount), least[date])
        value = jnp.where(date == last, amount, jnp.maximum(amount, going_on))
        shocks = polynomials(axes, fresh_drivers(step.frame.fresh, changed))
        return value - step.scale * jnp.sum(terms[1:] * shocks[1:], axis=0)

    draws = jnp.broadcast_to(others[:, :, None], (len(others), *own.shape))
    every = jnp.concatenate([own[None], draws])
    batch = max(k for k in range(1, _VECTOR // z.shape[1] + 1) if len(every) % k == 0)
    found = jax.lax.map(left, every, batch_size=batch)
    return jnp.mean(found[:1] - found[1:], axis=0)
