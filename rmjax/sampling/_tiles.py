"""Inner means at the model's own speed, from tiles of scenarios that share Sobol paths.

In a tile, what depends on a path alone is drawn and computed once for 32 scenarios. Each tile has
paths of its own, so a mean over many scenarios is also one over very many paths.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._internal._ahead import may_use_threads
from .._internal._batching import map_rows
from .._internal._checks import require_finite
from .._internal._steps import (
    hot_step,
    light_step,
    map_blocks,
    on_device,
    power_of_two,
    reshaped,
    resized,
    step,
)
from ..core._problem import Problem
from ..core._risk import NON_FINITE_ADVICE
from ..core._tilt import Tilt
from ._rows import even_run
from ._stretch import FAR_SHARE, out_of_reach, spread, spread_along, turned

TILE = 32  # scenarios, and paths
PIECE = 8  # tiles whose paths are drawn together
SCHEMES = "plain", "turned", "stretched", "led"
_TURNS = 8
_BUNDLE_DRIVERS = 256
_MOST_PIECES, _CHUNK_NUMBERS = 128, 2**20


class Scheme(NamedTuple):
    """How paths are drawn: the directions of Sobol's first columns, and the law along them."""

    directions: Float[Array, "inner turns"]
    law: Tilt


@light_step
def schemes(slopes: Float[Array, "count inner"]) -> Scheme:
    """The `SCHEMES`, stacked: as the drivers come, turned along the slopes, and stretched too.

    The last is led by the steepest direction alone, for a proxy whose other slopes are noise.
    """
    turns = min(_TURNS, *slopes.shape)
    directions, law = spread_along(slopes, turns, jnp.asarray(FAR_SHARE, slopes.dtype))
    normal = Tilt(law.shifts, jnp.ones_like(law.scales), law.shares)
    plain = Scheme(jnp.eye(len(directions), turns, dtype=slopes.dtype), normal)
    led = jnp.linalg.qr(jnp.hstack([directions[:, :1], plain.directions[:, :-1]]))[0]
    options = plain, Scheme(directions, normal), Scheme(directions, law), Scheme(led, normal)
    return jax.tree.map(lambda *x: jnp.stack(x), *options)


def chunk_pieces(problem: Problem, state_size: int, evaluations: int) -> int:
    """The pieces in one call of the payoff: many, but few beside the memory and the whole work."""
    numbers = PIECE * TILE * (_TURNS + math.prod(problem.inner_shape) + state_size)
    return power_of_two(
        min(_MOST_PIECES, _CHUNK_NUMBERS // numbers, evaluations // (32 * PIECE * TILE**2))
    )


def two_streams(count: int) -> tuple[Int[np.ndarray, "2 count"], tuple[np.ndarray, np.ndarray]]:
    """The order of the scenarios in each of two streams, and the index that puts their means back.

    Sobol blocks of the same number err alike under any scrambling, so the streams take their groups
    in unrelated orders. Any fixed shuffle serves.
    """
    places = np.arange(count, dtype=np.int32)
    shuffled = np.random.default_rng(0).permutation(places.reshape(-1, TILE)).ravel()
    return np.stack([places, shuffled]), (np.c_[:2], np.stack([places, np.argsort(shuffled)]))


def tile_means(
    key: PRNGKeyArray,
    problem: Problem,
    states: PyTree,
    centres: Float[Array, " scenarios *losses"],
    rows: Int[Array, "streams n"],
    scheme: Scheme,
    batches: int,
    chunk: int,
    paths: int = TILE,
) -> Float[Array, "streams n *losses"]:
    """The mean loss less its centre in the scenarios `rows`, each on `paths * batches` paths.

    Each stream is an independent scrambling. The 32 scenarios of a group share all their paths.
    The payoff may be a vector of losses, if each centre is one too.

    Args:
        rows: `n * batches` must be a multiple of 256.
        scheme: one for all the streams, or a stack that they take in turn.
        chunk: from `chunk_pieces`.
        paths: in each tile, a power of two.
    """
    each = on_device(np.int32(rows.shape[1] * batches // (PIECE * TILE)))

    # A CPU is quickest on as many tiles at a time as fit in its cache.
    bundle = min(power_of_two(_BUNDLE_DRIVERS / problem.dimension), PIECE)
    one = Partial(_bundle, problem.inner, problem.inner_shape)
    block = 1 if jax.default_backend() == "cpu" else None

    def run(pieces: Int[Array, " chunk"]) -> Float[Array, "tiles 32"]:
        count, pieces = len(pieces), on_device(resized(pieces, chunk))
        scenarios = _scenarios((states, centres), rows, pieces, each, on_device(np.int32(batches)))
        tiles = scenarios, *_paths(key, scheme, pieces, each, paths)
        tiles = jax.tree.map(lambda x: reshaped(x, len(x) // bundle, bundle, *x.shape[1:]), tiles)
        found = map_rows(one, tiles, block_size=block, task=None)
        return resized(reshaped(found, chunk * PIECE, TILE, *centres.shape[1:]), count * PIECE)

    pieces = np.arange(rows.size * batches // (PIECE * TILE), dtype=np.int32)
    found = map_blocks(run, pieces, chunk, "Simulating", together=may_use_threads())
    means = _over_batches(found, *rows.shape)
    require_finite(reshaped(means, means.size), "The payoff's means", NON_FINITE_ADVICE)
    return means


@step
def _scenarios(arrays: PyTree, rows: Array, pieces: Array, each: Array, batches: Array) -> PyTree:
    stream, piece = jnp.divmod(pieces, each)
    groups = (piece[:, None] * PIECE + jnp.arange(PIECE)[None]) // batches
    index = rows.reshape(len(rows), -1, TILE)[stream[:, None], groups].reshape(-1, TILE)
    return jax.tree.map(lambda x: x[index], arrays)


@hot_step
def _paths(
    key: PRNGKeyArray, scheme: Scheme, pieces: Array, each: Array, paths: int
) -> tuple[Array, Array]:
    """Each tile's paths, and their likelihood ratios."""
    stacked = jax.tree.map(lambda x: x[None], scheme) if scheme.directions.ndim == 2 else scheme
    _, size, turns = stacked.directions.shape

    def piece(number: Int[Array, ""]) -> tuple[Array, Array]:
        stream, start = jnp.divmod(number, each)
        directions, law = jax.tree.map(lambda x: x[stream % len(x)], stacked)
        own, count = jax.random.fold_in(key, stream), PIECE * paths
        normals = even_run(own, start * count, count, turns + size + 1, directions.dtype)
        return spread(normals[:, -1], turned(normals[:, :-1], directions), directions, law)

    z, ratios = jax.vmap(piece)(pieces)
    return z.reshape(len(pieces) * PIECE, paths, size), ratios.reshape(-1, paths)


def _bundle(inner: Any, shape: tuple[int, ...], tiles: tuple[Any, ...]) -> Float[Array, "tiles 32"]:
    # In a branch, XLA compiles the work as it would outside a loop: up to four times faster.
    ((_, centres), _, ratios), means = tiles, jax.vmap(Partial(_tile, inner, shape))
    return jax.lax.cond(ratios[0, 0] >= 0, means, lambda _: jnp.full_like(centres, jnp.nan), tiles)


def _tile(inner: Any, shape: tuple[int, ...], tile: tuple[Any, ...]) -> Float[Array, "32"]:
    (states, centres), z, ratios = tile
    paths, by_path = z.reshape(len(z), *shape), (1, len(z), *[1] * (centres.ndim - 1))
    ignored, ratios = out_of_reach(z).reshape(by_path), ratios.reshape(by_path)
    misses = (
        jax.vmap(lambda state: jax.vmap(inner, (None, 0))(state, paths))(states) - centres[:, None]
    )
    return jnp.mean(jnp.where(ignored & ~jnp.isfinite(misses), 0, misses) * ratios, axis=1)


@step
def _over_batches(found: Float[Array, "tiles 32"], streams: int, count: int) -> Array:
    groups = found.reshape(streams, count // TILE, -1, *found.shape[1:])
    return jnp.mean(groups, axis=2).reshape(streams, count, *found.shape[2:])
