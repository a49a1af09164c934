"""The value of several contracts together on one block of paths, now and a little earlier."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Bool, Float, Int

from .._internal._batching import map_rows
from ._backward import Learned, before, walk
from ._blocks import Paths
from ._step import late_increment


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
        running: whether any flow may follow the date.
    """

    values: Float[np.ndarray, "dates n"]
    flows: Float[np.ndarray, "dates n"]
    earlier: Float[np.ndarray, "dates n"]
    least: Float[np.ndarray, "dates n"]
    running: Bool[np.ndarray, "dates n"]


def lag_of(times: Sequence[float], period: float) -> Lag:
    ends = np.array(times)
    starts, begins = np.append(0, ends[:-1]), np.maximum(ends - period, 0)
    steps = np.minimum(np.searchsorted(ends, begins, side="right"), np.arange(len(ends)))
    lengths = (ends - starts)[steps]
    return Lag(steps, ((ends[steps] - begins) / np.where(lengths > 0, lengths, 1)).clip(0, 1))


def hold(
    learned: Learned, paths: Paths, position: float, lag: Lag | None, bridge: Any
) -> tuple[Holding, Bool[np.ndarray, "dates n"]]:
    """The holding, and which amounts are paid.

    Args:
        bridge: further drivers like those of the paths, which fill in the time between dates.
    """
    found = walk(learned, paths)
    running = ~np.logical_or.accumulate(found.stops, axis=0)
    running[-1] = False
    reached = np.concatenate([np.ones_like(running[:1]), running[:-1]])
    paid = reached & found.stops if learned.exercisable else reached
    amounts, increments = found.amounts * paid, found.increments * reached
    values = found.values.clip(learned.least[:, None], learned.most[:, None]) * running
    flows = np.cumsum((amounts - increments)[::-1], axis=0)[::-1]
    earlier = values
    if lag is not None:
        moves = np.diff(values, axis=0, prepend=found.today) + amounts
        start = jax.tree.map(lambda x: np.asarray(x)[lag.steps], (learned.steps, before(paths)))
        rows = *start, lag.shares.astype(paths.drivers.dtype)
        one = Partial(late_increment, paths.drivers, bridge)
        late = np.asarray(map_rows(one, rows, block_size=1, task=None)) * reached[lag.steps]
        late = late + lag.shares[:, None] * (moves - increments)[lag.steps]
        totals = moves.cumsum(axis=0)
        earlier = values - late - (totals - totals[lag.steps])
    least = (learned.least if position >= 0 else learned.most)[:, None] * running
    values, flows, earlier, least = (position * x for x in (values, flows, earlier, least))
    return Holding(values, flows, earlier, least, running), paid


def netted(holdings: Sequence[Holding]) -> Holding:
    return Holding(*(sum(parts[1:], parts[0]) for parts in zip(*holdings, strict=True)))
