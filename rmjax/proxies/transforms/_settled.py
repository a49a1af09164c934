"""States in which the loss is settled, as after a knock-out or a default."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._internal._host import namespace

_LEAST_ROWS = 16
_NEIGHBOURS = 64
_CHANCE = 1e-5  # of so long a run, among rows like its neighbours


class Settled(NamedTuple):
    """The loss is `losses[0, j]` where input `j` is over `limits[0, j]`; row 1 is for its negative.

    Without such a region, a limit is the largest number there is.
    """

    limits: Float[Any, "2 known"]
    losses: Float[Any, "2 known"]

    def beyond(self, x: Float[Any, "*n inputs"]) -> Bool[Any, "*n 2*known"]:
        xp, known = namespace(self, x), x[..., : self.limits.shape[1]]
        both = xp.concatenate([known, -known], axis=-1)
        return both > xp.broadcast_to(xp.asarray(self.limits).ravel(), both.shape)

    def applied(self, x: Float[Any, "*n inputs"], values: Float[Any, "*n"]) -> Float[Any, "*n"]:
        xp, beyond = namespace(self, x, values), self.beyond(x)
        own = xp.asarray(self.losses).ravel()[xp.argmax(beyond, axis=-1)]
        return xp.where(xp.any(beyond, axis=-1), own, values)


def find_settled(x: Float[np.ndarray, "n known"], y: Float[np.ndarray, " n"]) -> Settled | None:
    """Where every loss beyond some value of one input is the same, and those before it are not."""
    losses, counts = np.unique(y, return_counts=True)
    if counts.max() < _LEAST_ROWS or len(losses) == 1:
        return None
    both = np.hstack([x, -x])
    none = np.finfo(x.dtype).max
    limits, losses = np.full(both.shape[1], none, x.dtype), y[np.argmax(both, axis=0)]
    for j, (column, loss) in enumerate(zip(both.T, losses, strict=True)):
        edge = column[y != loss].max()
        run = np.sum(column > edge)
        if run >= _LEAST_ROWS and len(y) - run >= _NEIGHBOURS:
            inside = np.flatnonzero(column <= edge)
            nearest = inside[np.argpartition(-column[inside], _NEIGHBOURS - 1)[:_NEIGHBOURS]]
            if np.mean(y[nearest] == loss) ** min(run, 4 * _NEIGHBOURS) < _CHANCE:
                limits[j] = edge + (column[column > edge].min() - edge) / 2
    found = Settled(limits.reshape(2, -1), losses.reshape(2, -1))
    unsettled = ~found.beyond(x).any(axis=1)
    return found if _NEIGHBOURS <= unsettled.sum() < len(y) else None
