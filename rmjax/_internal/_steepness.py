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
from ._steps import eagerly_if_known, step

NO_DERIVATIVE = ValueError, TypeError, NotImplementedError  # from a callback, a loop or a rule
MOST_NUMBERS = 256  # that are rough, since each needs paths of its own
_CLOSE = 0.02  # two numbers that differ by less than this share may be a tight spread's strikes
_PATHS, _WIDER = 256, 2.5  # and as many wider ones, which meet the bends that are far out
_HIDDEN, _SHOWN = 0.9, 0.98  # the quantiles of the two slopes
_STEEP = 10.0  # their ratio
_LEAK = 1 / 16  # so little that hundreds of bends in a row still pass a slope on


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
        held = jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)
        with eagerly_if_known(held):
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

    def slopes(row: tuple[Array, ...]) -> Float[Array, " chosen+1"]:
        loss, gradient = jax.value_and_grad(ramps.leaking)(point, *row)
        each = [jnp.sum(jnp.where(x == 0, 1, x) * y) for x, y in zip(point, gradient, strict=True)]
        together = sum(jnp.sum(x * y) for x, y in zip(paired, gradient, strict=True))
        return jnp.where(jnp.isfinite(loss), jnp.stack([*each, together]), 0)

    z = jax.random.normal(jax.random.key(0), (_PATHS, drivers.size), drivers.dtype)
    part = np.repeat(np.arange(4), _PATHS)
    leaks = (_LEAK * (part > 1)).astype(z.dtype)
    try:
        found = map_rows(slopes, (jnp.vstack([z, _WIDER * z, z, z]), leaks, part > 2))
    except NO_DERIVATIVE:
        return jnp.ones(len(chosen), bool)
    plain, wide, leaked, least = jnp.split(jnp.where(jnp.isfinite(found), found, 0), 4)
    hidden = jnp.quantile(jnp.maximum(abs(leaked - plain) / _LEAK, abs(least)), _HIDDEN, axis=0)
    steep = hidden > _STEEP * jnp.quantile(abs(jnp.vstack([plain, wide])), _SHOWN, axis=0)
    # A finite loss has no finite slope where a sigmoid's exponential overflows.
    steep |= ~jnp.isfinite(found[: 2 * _PATHS]).all(axis=0)
    return steep[:-1] | (steep[-1] & jnp.stack([jnp.any(x != 0) for x in paired]))
