"""Products whose future depends on one number, with their values by backward recursion."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

_CELLS = 2_000


class Terms(NamedTuple):
    """What happens on a date: `cash` is paid, and later payments are multiplied by `carried`.

    That factor holds discounting, survival and any change of unit. The number is then normal on
    the next date, with this `mean` and `deviation`.
    """

    cash: Any
    carried: Any
    mean: Any
    deviation: Any


class Chain(NamedTuple):
    """From the number at the horizon: the payments on one path, and their mean."""

    payoff: Callable[[Float[Array, ""], Float[Array, " dates"]], Float[Array, ""]]
    value: Callable[[Float[Array, "*n"]], Float[Array, "*n"]]


def chain(
    terms: Callable[[Array], Terms],
    final: Callable[[Array], Array],
    dates: int,
    first_move: tuple[float, float],
    levels: Sequence[float],
) -> Chain:
    """A product that applies `terms` on each date but the last, when it pays `final`.

    Args:
        first_move: the drift and the deviation from the horizon to the first date.
        levels: in rising order, the table's ends and every number at which a payment jumps.
    """
    drift, deviation = first_move
    width = (levels[-1] - levels[0]) / _CELLS
    edges = np.unique(
        np.concatenate(
            [
                np.linspace(low, high, round((high - low) / width) + 2)
                for low, high in itertools.pairwise(levels)
            ]
        )
    )
    middles = (edges[1:] + edges[:-1]) / 2

    def chances(means: np.ndarray, deviations: Any) -> np.ndarray:
        """Of each cell. The first and the last take all that lies beyond them."""
        below = scipy.special.ndtr((edges[1:-1, None] - means) / deviations)
        return np.diff(below, axis=0, prepend=0, append=1).T

    rule = Terms(*(np.asarray(part, float) for part in terms(jnp.asarray(middles))))
    moves, values = chances(rule.mean, rule.deviation), np.asarray(final(middles), float)
    for _ in range(dates - 1):
        values = rule.cash + rule.carried * (moves @ values)
    grid = np.linspace(levels[0], levels[-1], _CELLS + 1)
    table = chances(grid + drift, deviation) @ values

    def payoff(x: Array, z: Array) -> Array:
        def advance(carry: tuple[Array, ...], z: Array) -> tuple[tuple[Array, ...], None]:
            x, weight, paid = carry
            now = terms(x)
            return (
                now.mean + now.deviation * z,
                weight * now.carried,
                paid + weight * now.cash,
            ), None

        x = x + drift + deviation * z[0]
        start = x, jnp.ones_like(x), jnp.zeros_like(x)
        x, weight, paid = jax.lax.scan(advance, start, z[1:])[0]
        return paid + weight * final(x)

    def value(x: Array) -> Array:
        place = [(x - levels[0]) / width]
        return jax.scipy.ndimage.map_coordinates(jnp.asarray(table), place, 1, "nearest")

    return Chain(payoff, value)
