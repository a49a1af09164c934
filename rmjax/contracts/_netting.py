"""The value of several contracts together on one block of paths, now and a little earlier."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._internal._steps import step
from ._backward import before, walk
from ._blocks import Paths, running_sum
from ._step import Step, late_increment


class Lag(NamedTuple):
    """For each date, the step in which its margin period begins, and the share of it that is in."""

    steps: Int[np.ndarray, " dates"]
    shares: Float[np.ndarray, " dates"]


class Holding(NamedTuple):
    """A position on a block of paths. Every field adds up over a netting set.

    Attributes:
        values: the proxies' values of the flows after each date.
        flows: from each date on, less the martingale's increments. They have no bias.
        earlier: `values`, less their move over the margin period.
        least: a bound on `values` from the amounts that were seen.
        running: positive where a flow may follow the date.
    """

    values: Float[Array, "dates n"]
    flows: Float[Array, "dates n"]
    earlier: Float[Array, "dates n"]
    least: Float[Array, "dates n"]
    running: Float[Array, "dates n"]


def lag_of(times: Sequence[float], period: float, dtype: Any) -> Lag:
    ends = np.array(times)
    starts, begins = np.append(0, ends[:-1]), np.maximum(ends - period, 0)
    steps = np.minimum(np.searchsorted(ends, begins, side="right"), np.arange(len(ends)))
    lengths = (ends - starts)[steps]
    shares = (ends[steps] - begins) / np.where(lengths > 0, lengths, 1)
    return Lag(steps, shares.clip(0, 1).astype(dtype))


@step
def hold(
    steps: Step,
    limits: Float[Array, "dates 2"],
    exercisable: bool,
    paths: Paths,
    own: dict[int, Array],
    position: Array,
    live: Float[Array, "dates n"] | None,
    lag: tuple[Lag, Float[Array, "n drivers"]] | None,
) -> Holding:
    """One contract's holding.

    Args:
        live: the position's amounts, if they are to carry derivatives.
        lag: with further drivers like those of the paths, which fill in the time between dates.
    """
    found = walk(steps, limits[:, 0] if exercisable else None, paths, own)
    dates, least, most = jnp.arange(len(limits))[:, None], limits[:, :1], limits[:, 1:]
    end = jnp.min(jnp.where(found.stops, dates, len(limits) - 1), axis=0, keepdims=True)
    running, reached = dates < end, dates <= end
    paid = dates == end if exercisable else reached
    amounts, increments = paths.amounts * paid, found.increments * reached
    values = earlier = found.values.clip(least, most) * running
    payments = position * amounts if live is None else live * paid
    flows = running_sum(payments - position * increments, reverse=True)
    if lag is not None:
        (begins, shares), bridge = lag
        moves = jnp.diff(values, axis=0, prepend=found.today) + amounts
        start = jax.tree.map(lambda x: x[begins], (steps, before(paths)))
        # The bridge's rows are shuffled, since like rows of two Sobol blocks move together.
        other = bridge[np.random.default_rng(0).permutation(len(bridge))].T
        late = jax.lax.map(lambda x: late_increment(paths.drivers, other, x), (*start, shares))
        late = late * reached[begins] + shares[:, None] * (moves - increments)[begins]
        totals = running_sum(moves)
        earlier = values - late - (totals - totals[begins])
    bound = jnp.where(position >= 0, least, most) * running
    return Holding(position * values, flows, position * earlier, position * bound, 1.0 * running)
