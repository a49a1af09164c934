"""Means over inner Sobol paths that all scenarios share."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._internal._batching import map_rows
from ..._internal._checks import require_finite
from ..._internal._steps import map_blocks, on_device, taken
from ...core._outside import Batched
from ...core._problem import Problem, driver_dtype
from ...core._risk import NON_FINITE_ADVICE
from ...sampling._evaluate import losses_of
from ...sampling._rows import even_rows

_BLOCK_NUMBERS = 2**24
_TILE_ROWS, _TILE_PATHS = 128, 32  # what depends on a path alone is computed once for a tile


def shared_means(
    key: PRNGKeyArray, problem: Problem, states: PyTree, start: int, stop: int
) -> Float[Array, " n"]:
    """Each state's mean loss on the paths from `start` to `stop`, for a traced problem."""
    size, dtype = math.prod(problem.inner_shape), driver_dtype(problem)
    most, means = 2 ** int(math.log2(max(_BLOCK_NUMBERS // max(size, 1), 1))), 0.0
    for first in range(start, stop, most):
        count = min(most, stop - first)
        z = even_rows(key, first, count, size, dtype) if size else np.zeros((count, 0), dtype)
        if isinstance(problem.inner, Batched):
            part = on_device(_numpy_means(problem, states, np.asarray(z)), dtype)
        else:
            tile = math.gcd(count, _TILE_PATHS)
            tiles = z.reshape(count // tile, tile, *problem.inner_shape)
            rows = _TILE_ROWS if jax.default_backend() == "cpu" else None
            one = Partial(_mean, problem.inner, on_device(tiles))
            part = map_rows(one, states, block_size=rows, task="Simulating")
        means += part * (count / (stop - start))
    require_finite(means, "The payoff's means", NON_FINITE_ADVICE)
    return jnp.asarray(means)


def _mean(inner: Any, tiles: Float[Array, "tiles paths *inner"], state: PyTree) -> Array:
    return jax.lax.map(lambda z: jax.vmap(inner, (None, 0))(state, z).mean(), tiles).mean()


def _numpy_means(
    problem: Problem, states: PyTree, z: Float[np.ndarray, "paths inner"]
) -> Float[np.ndarray, " n"]:
    def means(index: np.ndarray) -> np.ndarray:
        rows = taken(states, np.repeat(index, len(z))), np.tile(z, (len(index), 1))
        return np.asarray(losses_of(problem, *rows)).reshape(-1, len(z)).mean(1, dtype=float)

    leaves = jax.tree.leaves(states)
    numbers = z.size + len(z) * sum(math.prod(x.shape[1:]) for x in leaves)
    return map_blocks(means, np.arange(len(leaves[0])), max(_BLOCK_NUMBERS // numbers, 1))
