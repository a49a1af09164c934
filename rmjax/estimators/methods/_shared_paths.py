"""Means over inner Sobol paths that all scenarios share."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._internal._arrays import on_device, reshaped, resized, taken
from ..._internal._batching import map_rows
from ..._internal._blocks import map_blocks
from ..._internal._checks import require_finite
from ...core._numpy_models import Batched
from ...core._problem import Problem, driver_dtype
from ...core._risk import NON_FINITE_ADVICE
from ...sampling._drivers import even_rows
from ...sampling._evaluate import losses_of

_BLOCK_NUMBERS = 2**24
_TILE_ROWS, _TILE_PATHS = 128, 32  # what depends on a path alone is computed once for a tile


def shared_means(
    key: PRNGKeyArray, problem: Problem, states: PyTree, start: int, stop: int
) -> Float[Array, " n"]:
    """Each state's mean loss on the paths from `start` to `stop`, for a traced problem."""
    size, dtype = math.prod(problem.inner_shape), driver_dtype(problem)
    most = 2 ** int(math.log2(max(_BLOCK_NUMBERS // max(size, 1), 1)))
    means: Any = 0.0
    for first in range(start, stop, most):
        count = min(most, stop - first)
        z = even_rows(key, first, count, size, dtype) if size else np.zeros((count, 0), dtype)
        if isinstance(problem.inner, Batched):
            part = on_device(_numpy_means(problem, states, np.asarray(z)), dtype)
        else:
            part = _tiled_means(problem, states, z)
        means += part * (count / (stop - start))
    require_finite(means, "The payoff's means", NON_FINITE_ADVICE)
    return jnp.asarray(means)


def _tiled_means(
    problem: Problem, states: PyTree, z: Float[Any, "paths inner"]
) -> Float[Array, " n"]:
    count, paths = len(jax.tree.leaves(states)[0]), math.gcd(len(z), _TILE_PATHS)
    tiles = -(-count // _TILE_ROWS)
    rows = -(-count // tiles)
    states = jax.tree.map(
        lambda x: reshaped(x, tiles, rows, *x.shape[1:]), resized(states, tiles * rows)
    )
    z = on_device(reshaped(z, len(z) // paths, paths, *problem.inner_shape))
    block = 1 if jax.default_backend() == "cpu" else None
    means = map_rows(Partial(_means, problem.inner, z), states, block_size=block, task="Simulating")
    return resized(reshaped(means, tiles * rows), count)


def _means(
    inner: Any, z: Float[Array, "tiles paths *inner"], states: PyTree
) -> Float[Array, " rows"]:
    def means(z: Array) -> Array:
        return jax.vmap(jax.vmap(inner, (0, None)), (None, 0))(states, z).mean(axis=0)

    def tile(z: Array) -> Array:
        # The drivers are always finite. In a branch, XLA compiles the tile as it would outside a
        # loop, which on a CPU is up to four times faster.
        unknown = jnp.full(len(jax.tree.leaves(states)[0]), jnp.nan, z.dtype)
        return jax.lax.cond(jnp.isfinite(z).all(), means, lambda _: unknown, z)

    return jax.lax.map(tile, z).mean(axis=0)


def _numpy_means(
    problem: Problem, states: PyTree, z: Float[np.ndarray, "paths inner"]
) -> Float[np.ndarray, " n"]:
    def means(index: np.ndarray) -> np.ndarray:
        rows = taken(states, np.repeat(index, len(z))), np.tile(z, (len(index), 1))
        return np.asarray(losses_of(problem, *rows)).reshape(-1, len(z)).mean(1, dtype=float)

    leaves = jax.tree.leaves(states)
    numbers = z.size + len(z) * sum(math.prod(x.shape[1:]) for x in leaves)
    return map_blocks(means, np.arange(len(leaves[0])), max(_BLOCK_NUMBERS // numbers, 1))
