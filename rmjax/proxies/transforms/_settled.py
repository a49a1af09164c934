"""States in which the loss is settled, as after a knock-out or a default."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

_LEAST_ROWS = 16
_NEIGHBOURS = 64
_CHANCE = 1e-5  # of so long a run, among rows like its neighbours


class Settled(NamedTuple):
    """The loss is `losses[0, j]` where input `j` is over `limits[0, j]`; row 1 is for its negative.

    Without such a region, a limit is the largest number there is.
    """

    limits: Float[Array, "2 known"]
    losses: Float[Array, "2 known"]

    def beyond(self, x: Float[Array, "*n inputs"]) -> Bool[Array, "*n 2*known"]:
        known = x[..., : self.limits.shape[1]]
        both = jnp.concatenate([known, -known], axis=-1)
        return both > jnp.broadcast_to(self.limits.ravel(), both.shape)

    def applied(self, x: Float[Array, " inputs"], value: Float[Array, ""]) -> Float[Array, ""]:
        beyond = self.beyond(x)
        own = jnp.max(jnp.where(beyond, self.losses.ravel(), -jnp.inf))
        return jnp.where(jnp.any(beyond), own, value)


def find_settled(
    x: Float[Array, "n known"],
    y: Float[Array, " n"],
    live: Bool[Array, " n"],
    tried: Bool[Array, " known"],
) -> Settled:
    """Where every loss beyond some value of one input is the same, and those before it are not."""
    none, count = jnp.finfo(x.dtype).max, jnp.sum(live)

    def region(column: Array) -> tuple[Array, Array]:
        column = jnp.where(live, column, -jnp.inf)
        loss = y[jnp.argmax(column)]
        edge = jnp.max(jnp.where(y != loss, column, -jnp.inf))
        run = jnp.sum(column > edge)

        def limit() -> Array:
            inside = jnp.where(column <= edge, column, -jnp.inf)
            nearest = jax.lax.top_k(inside, min(_NEIGHBOURS, len(y)))[1]
            rare = jnp.mean(y[nearest] == loss) ** jnp.minimum(run, 4 * _NEIGHBOURS) < _CHANCE
            gap = jnp.min(jnp.where(column > edge, column, jnp.inf)) - edge
            return jnp.where(rare, edge + gap / 2, none)

        long = (run >= _LEAST_ROWS) & (count - run >= _NEIGHBOURS)
        return jax.lax.cond(long, limit, lambda: jnp.asarray(none)), loss

    limits, losses = (part.reshape(2, -1) for part in jax.lax.map(region, jnp.vstack([x.T, -x.T])))
    found = Settled(jnp.where(tried[None], limits, none), losses)
    enough = jnp.sum(live & ~found.beyond(x).any(axis=1)) >= _NEIGHBOURS
    return Settled(jnp.where(enough, found.limits, none), losses)
