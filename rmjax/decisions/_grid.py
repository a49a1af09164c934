"""A grid over what may be held at one date, and interpolation between its nodes.

The number of nodes is fixed, and the sample decides how the axes share them. So one program serves
flags, counts and real amounts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._internal._cpu_tricks import materialised
from ..proxies._standard import reciprocal
from ._decisions import Held

_PIECES = 6  # of an axis, within each of which the nodes are evenly spaced
_QUANTILES = 64  # that describe the sample along an axis
_SAME = 1e-4  # values that are closer than this share of their range differ only by rounding


class Grid(NamedTuple):
    """Along each axis, the ends of the pieces, and the numbers of the nodes that lie there."""

    ends: Float[Array, "held pieces+1"]
    numbers: Float[Array, "held pieces+1"]

    def counts(self) -> Int[Array, "*dates held"]:
        return self.numbers[..., -1].astype(int) + 1

    def places(self, held: Held) -> Float[Array, " held"]:
        """Where a point lies along each axis, counted in nodes."""
        slopes, found = jnp.diff(self.numbers) * reciprocal(jnp.diff(self.ends)), []
        for x, ends, slope, bend in zip(held, self.ends, slopes, jnp.diff(slopes), strict=True):
            bends = (bend[k - 1] * jnp.maximum(x - ends[k], 0) for k in range(1, _PIECES))
            found.append(sum(bends, slope[0] * (x - ends[0])))
        return jnp.stack(found)

    def nodes(self, size: int) -> Float[Array, "size held"]:
        """The first axis varies fastest. Any spare rows repeat nodes."""
        counts = self.counts()[:, None]
        numbers = jnp.arange(size)[None] // (jnp.cumprod(counts, axis=0) // counts) % counts
        return jax.vmap(jnp.interp)(numbers.astype(self.ends.dtype), self.numbers, self.ends).T

    def corners(self, held: Held) -> list[tuple[Int[Array, ""], Float[Array, ""]]]:
        """The nodes around a point, and their weights. Beyond the grid, the weights extrapolate."""
        first, stride, shares, strides = jnp.int32(0), jnp.int32(1), [], []
        for place, last in zip(self.places(held), self.numbers[:, -1], strict=True):
            below = jnp.floor(jnp.nan_to_num(place)).clip(0, jnp.maximum(last - 1, 0))
            first += stride * below.astype(jnp.int32)
            shares.append(place - below)
            strides.append(stride * (last > 0))
            stride *= last.astype(jnp.int32) + 1
        shares, first = materialised((shares, first))  # a loop that also reads is 15 times slower
        found = [(first, jnp.ones((), held.dtype))]
        for share, stride in zip(shares, strides, strict=True):
            sides = (0, 1 - share), (stride, share)
            found = [(node + k, weight * part) for node, weight in found for k, part in sides]
        return found

    def interpolate(self, table: Float[Array, " all"], row: Int[Array, ""], held: Held) -> Array:
        """The value at a point, from the nodes' values, which stand in `table` from `row` on."""
        total = jnp.zeros((), table.dtype)
        for node, weight in self.corners(held):
            entry = table.at[row + node]
            total += weight * entry.get(mode="promise_in_bounds", wrap_negative_indices=False)
        return total


def place_grid(sample: Float[Array, "n held"], size: int) -> Grid:
    """At most `size` nodes that span the sample.

    An axis whose values lie on a short enough lattice gets exactly that lattice. The others share
    what is left, with a density of nodes in proportion to the root of the sample's density.
    """
    ordered = jnp.sort(sample.T, axis=1)
    low, span, gaps = ordered[:, :1], ordered[:, -1:] - ordered[:, :1], jnp.diff(ordered)
    unit = jnp.min(jnp.where(gaps > _SAME * span, gaps, span), axis=1, keepdims=True)
    cells = jnp.round(span * reciprocal(unit))
    places = (ordered - low) * cells * reciprocal(span)
    on_lattice = jnp.all(abs(places - jnp.round(places)) < 0.01, axis=1)
    wanted = jnp.where(on_lattice, cells[:, 0] + 1, jnp.inf)
    counts, left = wanted, jnp.asarray(size, sample.dtype)
    for done, axis in enumerate(jnp.argsort(wanted)):
        count = jnp.minimum(wanted[axis], jnp.floor(left ** (1 / (len(wanted) - done)) + 1e-3))
        counts, left = counts.at[axis].set(count), jnp.floor(left / count)

    even = jnp.linspace(0, 1, _PIECES + 1, dtype=sample.dtype)[None] * (counts[:, None] - 1)
    numbers = jnp.round(even)
    shares = numbers * reciprocal(counts[:, None] - 1)
    quantiles = ordered[:, jnp.linspace(0, len(sample) - 1, _QUANTILES + 1).round().astype(int)]
    mass = jnp.pad(jnp.cumsum(jnp.sqrt(jnp.diff(quantiles)), axis=1), ((0, 0), (1, 0)))
    uneven = jax.vmap(jnp.interp)(shares * mass[:, -1:], mass, quantiles)
    return Grid(jnp.where((counts == wanted)[:, None], low + span * shares, uneven), numbers)
