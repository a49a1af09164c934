"""Which parameters move a jump, or a ramp that is too steep for the derivatives of paths.

The slope that a ramp's bends hide is compared with the largest that many paths show. If it is not
much larger, then whatever falls between the paths is too small to matter.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from ._batching import map_rows
from ._checks import Valid, is_traced
from ._jumps import Jumps, Movable, examined
from ._steps import eagerly_if_known, held_still, step

NO_DERIVATIVE = ValueError, TypeError, NotImplementedError  # from a callback, a loop or a rule
MOST_NUMBERS = 256  # that are rough, since each needs paths of its own
_CLOSE = 0.02  # two numbers that differ by less than this share may be a tight spread's strikes
_PATHS, _WIDER = 256, 2.5  # the wider paths meet bends that are far out, or behind a rare condition
_LEAK = 1 / 16  # so little that hundreds of bends in a row still pass a slope on
# Each trial's width and leak, and whether guarded divisors are at their least.
_TRIALS = (1, 0, 0), (_WIDER, 0, 0), (1, _LEAK, 0), (_WIDER, _LEAK, 0), (1, _LEAK, 1)
_HIDDEN, _SHOWN, _STEEP = 0.96, 0.98, 12.0  # the two slopes' quantiles, and their largest ratio
_REMOTE = 100.0  # times as much may hide on the wider paths, where prices are huge
_GOLDEN = (5**0.5 - 1) / 2


class Rough(NamedTuple):
    """The places of the arrays that need differences.

    Attributes:
        surely: those that move a jump, or a ramp that is known to be steep.
        perhaps, are_rough: under `jit` or `vmap`, those that may, and whether each does.
    """

    surely: tuple[int, ...]
    perhaps: tuple[int, ...] = ()
    are_rough: tuple[Valid, ...] = ()

    def pathwise(self, among: Sequence[int]) -> tuple[int, ...]:
        """The places of the other arrays, and last of those that are perhaps rough."""
        return *(i for i in among if i not in self.surely + self.perhaps), *self.perhaps

    def widened(self, test: Callable[..., Array], tree: PyTree, places: Sequence[int]) -> "Rough":
        """With those of some places that pass the step `test(*tree, places)`."""
        if not (places := tuple(i for i in places if i not in self.surely)):
            return self
        with eagerly_if_known(held := held_still(tree)):
            found = test(*held, places)
        if not is_traced(found):
            more = itertools.compress(places, np.asarray(found))
            return self._replace(surely=tuple(sorted([*self.surely, *more])))
        flags = dict(zip(self.perhaps, self.are_rough, strict=True))
        flags |= {i: x | flags.get(i, False) for i, x in zip(places, found, strict=True)}
        return Rough(self.surely, tuple(flags), tuple(flags.values()))


def rough_arrays(
    function: Callable[[PyTree, Array], Array],
    tree: Movable,
    arrays: list[Array],
    drivers: Any,
    among: Sequence[int] | None = None,
) -> Rough:
    """Those of `function(tree(arrays), drivers)`, which is as in `jumping`."""
    jumps, ramps = examined(function, tree, arrays, drivers)
    among = range(len(arrays)) if among is None else among
    rough = Rough(tuple(i for i in among if jumps[i]))
    return rough.widened(
        _are_steep, (function, tree, arrays, drivers), [i for i in among if ramps[i]]
    )


def partners(numbers: Float[Array, " n"]) -> Bool[Array, "n n"]:
    """For each number, those just above it that must move with it. Those have none of their own.

    The derivatives to a tight spread's two strikes nearly cancel, so only their sum is rough.
    """
    gaps = numbers[None] - numbers[:, None]
    above = (gaps > 0) & (gaps < _CLOSE * abs(numbers)[None])
    return above & ~above.any(axis=0)[:, None] & ~above.any(axis=1)[None]


@functools.partial(step, work="brief")
def _are_steep(
    function: Callable[..., Array],
    tree: Movable,
    arrays: list[Array],
    drivers: Any,
    chosen: tuple[int, ...],
) -> Bool[Array, " chosen"]:
    """Each array grows alone, and then all the numbers that have `partners` do."""
    point, of_point = tree.part(arrays, chosen, function)
    ramps = Jumps(of_point, point, drivers).ramps
    flat, unflatten = ravel_pytree(point)
    pairs = partners(flat) if len(flat) <= MOST_NUMBERS else jnp.zeros((1, 1), bool)
    paired = unflatten(flat * (pairs.any(axis=0) | pairs.any(axis=1)))

    # Unequal moves, lest those of a spot and a strike in one array cancel.
    uneven = 1 + np.arange(len(flat)) * _GOLDEN % 1
    moves = unflatten(jnp.where(flat == 0, 1, flat) * uneven.astype(flat.dtype))

    def slopes(row: tuple[Array, ...]) -> Float[Array, " chosen+1"]:
        loss, gradient = jax.value_and_grad(ramps.leaking)(point, *row)
        each, parts = (list(map(jnp.vdot, x, gradient)) for x in (moves, paired))
        return jnp.where(jnp.isfinite(loss), jnp.stack([*each, sum(parts)]), 0)

    z = jax.random.normal(jax.random.key(0), (_PATHS, drivers.size), drivers.dtype)
    widths, leaks, least = np.repeat(_TRIALS, _PATHS, axis=0).T.astype(z.dtype)
    try:
        found = map_rows(slopes, (jnp.tile(z, (len(_TRIALS), 1)), widths, leaks, least > 0))
    except NO_DERIVATIVE:
        return jnp.ones(len(chosen), bool)
    plain, wide, leaked, far, guarded = jnp.split(jnp.where(jnp.isfinite(found), found, 0), 5)
    hidden = jnp.stack([(leaked - plain) / _LEAK, (far - wide) / (_LEAK * _REMOTE), guarded])
    shown = jnp.quantile(abs(jnp.vstack([plain, wide])), _SHOWN, axis=0)
    steep = jnp.quantile(abs(hidden), _HIDDEN, axis=1).max(axis=0) > _STEEP * shown
    # A finite loss has no finite slope where a sigmoid's exponential overflows.
    steep |= ~jnp.isfinite(found[: 2 * _PATHS]).all(axis=0)
    return steep[:-1] | (steep[-1] & jnp.stack([jnp.any(x != 0) for x in paired]))
