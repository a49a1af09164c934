"""Fresh losses less a proxy, in independent replicates of Sobol points."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._internal._checks import all_finite, known, require_finite
from ..._internal._steps import (
    joined,
    light_step,
    map_blocks,
    map_chunks,
    on_device,
    power_of_two,
    resized,
    step,
)
from ...core._outside import Batched
from ...core._problem import Problem
from ...core._risk import NON_FINITE_ADVICE
from ...proxies._standard import reciprocal
from ...sampling._drivers import van_der_corput
from ...sampling._evaluate import losses_of, states_of
from ...sampling._pool import Pool
from ...sampling._rows import even_run
from ...sampling._stretch import FAR_SHARE, out_of_reach, spread, spread_along, turned
from ._value import SLOPE_POINTS, ProxyValue

_LEAST_REPLICATES, _MOST_REPLICATES = 8, 15
_TURNED = 6  # inner directions that get Sobol's first columns, where there are more drivers
_BATCH_NUMBERS = 2**23
_FAR_FROM = 2**10  # samples, of which a few can be spared for the far ends of the paths
_DRAWN = 2  # pieces in one call of the step


class Draws(NamedTuple):
    """By row: a scenario's place in the pool and its likelihood ratio, and a loss on a path."""

    ranks: Int[Array, " n"]
    ratios: Float[Array, " n"]
    weights: Float[Array, " n"]  # the path's own likelihood ratio
    losses: Float[Array, " n"]
    controls: Float[Array, " n"]


class Residuals(NamedTuple):
    """By replicate and row, in some unit. Groups of `inner` rows share a scenario of the pool.

    Attributes:
        ranks, ratios: the scenario's place in the pool, and its likelihood ratio.
        means, variances: the mean residual of the row's group, and the variance of that mean.
        leads: whether the row is the first of its group, and so stands for it.
        replicates: how many are not padding. The others have ratios of 0.
    """

    ranks: Int[Array, "replicates rows"]
    ratios: Float[Array, "replicates rows"]
    means: Float[Array, "replicates rows"]
    variances: Float[Array, "replicates rows"]
    leads: Bool[Array, "replicates rows"]
    inner: Int[Array, ""]
    replicates: Int[Array, ""]

    @classmethod
    def of(cls, draws: Draws, inner: Array, replicates: Array, unit: Array) -> "Residuals":
        draws = jax.tree.map(lambda x: x.reshape(_MOST_REPLICATES, -1), draws)
        found, rows = draws.weights * (draws.losses - draws.controls) / unit, draws.ranks.shape[1]
        replicate, row = jnp.indices(found.shape)
        paths = jnp.where(replicate == 0, 2, inner)
        groups = replicate * rows + row % (rows // paths)

        def summed(terms: Array) -> Array:
            return jax.ops.segment_sum(terms.ravel(), groups.ravel(), groups.size)[groups]

        means = summed(found) / paths
        variances = summed((found - means) ** 2) / (paths * (paths - 1))
        live = replicate < replicates
        leads = live & (replicate > 0) & (row < rows // paths)
        return cls(draws.ranks, draws.ratios * live, means, variances, leads, inner, replicates)

    def average(self, terms: Float[Array, "replicates rows"]) -> Float[Array, ""]:
        """Of terms that are 0 in the padding."""
        return jnp.sum(terms) / (self.replicates * terms.shape[1])


class Fresh(NamedTuple):
    """By replicate: scenarios' places in the pool, their likelihood ratios, and mean residuals."""

    ranks: Int[Array, "replicates n"]
    ratios: Float[Array, "replicates n"]
    means: Float[Array, "replicates n"]


def over_replicates(table: Float[Array, "figures replicates"]) -> tuple[Array, Array]:
    """Means, and errors that Student's law widens so that two cover as often as for a normal."""
    count, mean = table.shape[1], jnp.mean(table, axis=1)
    unit = jnp.max(jnp.abs(table - mean[:, None]))
    spread = unit * jnp.std((table - mean[:, None]) * reciprocal(unit), axis=1, ddof=1)
    return mean, spread / count**0.5 * float(scipy.special.stdtrit(count - 1, 0.975) / 1.96)


def replicate_sizes(samples: int) -> tuple[int, int]:
    """From 8 to 15 replicates of a power of two of rows, within this many."""
    rows = power_of_two(samples // _LEAST_REPLICATES)
    return samples // rows, rows


def draw_residuals(
    key: PRNGKeyArray,
    problem: Problem,
    value: ProxyValue,
    pool: Pool,
    chances: Float[Array, " pool"],
    samples: int,
    along: Float[Array, "count inner"] | None,
) -> tuple[Draws, Int[Array, ""]]:
    """The rows of `Residuals.of`, and the paths for each scenario.

    The first replicate gives each scenario two independent paths, which show how much of a residual
    is noise and how much is the proxy's error. That sets the paths per scenario of the others.
    Each replicate is drawn in pieces, as many at a time as fit in memory.
    """
    (replicates, rows), size = replicate_sizes(samples), math.prod(problem.inner_shape)
    fitting = power_of_two(_BATCH_NUMBERS // (1 + _TURNED + size + pool.z.shape[1]))
    piece = min(rows // 2, fitting)
    together, two = fitting // piece, on_device(np.int32(2))

    def drawn(pieces: Any, inner: Array, along: Array | None, far: Array) -> tuple[Array, ...]:
        shared = key, pool, chances, inner, along, far
        return map_chunks(
            lambda x: _draw(*shared, x, rows, piece, size), pieces, min(together, _DRAWN)
        )

    if along is None and value.is_martingale:
        # A proxy is furthest off where the loss runs away, too rarely for plain draws to show.
        unused = _MOST_REPLICATES * rows // piece + np.arange(
            -(-SLOPE_POINTS // piece), dtype=np.int32
        )
        nowhere = on_device(np.zeros((SLOPE_POINTS, size), pool.z.dtype))
        along = value.control(
            *resized(drawn(unused, two, nowhere, on_device(0.0, pool.z.dtype))[:2], SLOPE_POINTS)
        )[1]

    # A NumPy model reports its own failures, so it is spared the drivers at which it may overflow.
    reaching = samples >= _FAR_FROM and not isinstance(problem.inner, Batched)
    far = on_device(FAR_SHARE * reaching, pool.z.dtype)

    def simulated(first: int, last: int, inner: Array) -> Draws:
        def run(pieces: Any) -> Draws:
            z, z_inner, *weights = drawn(pieces, inner, along, far)
            y = losses_of(problem, states_of(problem, z), z_inner)
            controls = value.control(z, z_inner)[0]
            if known(all_finite(y)) is not True:
                y = jnp.where(jnp.isfinite(y) | ~out_of_reach(z_inner), y, controls)
                require_finite(y, "The payoff", NON_FINITE_ADVICE)
            return Draws(*weights, y, controls)  # type: ignore[call-arg]

        pieces = np.arange(first * rows // piece, last * rows // piece, dtype=np.int32)
        return map_blocks(run, pieces, together)

    pairs = simulated(0, 1, two)
    inner = _inner_count(pairs, on_device(min(max(samples**0.5 / 4, 2), rows / 2), pool.z.dtype))
    return resized(joined([pairs, simulated(1, replicates, inner)]), _MOST_REPLICATES * rows), inner


@step
def _draw(
    key: PRNGKeyArray,
    pool: Pool,
    chances: Array,
    inner: Int[Array, ""],
    along: Float[Array, "count inner"] | None,
    far: Float[Array, ""],
    pieces: Int[Array, " pieces"],
    rows: int,
    piece: int,
    size: int,
) -> tuple[Array, ...]:
    """The outer and inner drivers, ranks, ratios and weights. Sobol's first column picks scenarios.

    The first `rows / inner` points of that column lie one in each of as many equal intervals, and
    each later point lies in the interval of the point that many places before it.
    """
    dtype, turns = pool.z.dtype, 0 if along is None else min(size, _TURNED, len(along))
    width = 1 + turns * (size > _TURNED) + size + (turns > 0)

    def points(number: Int[Array, ""]) -> tuple[Array, Array]:
        replicate, start = jnp.divmod(number, rows // piece)
        index = start * piece + jnp.arange(piece)
        apart = (replicate == 0) & (index[0] >= rows // 2)  # the second path of each pair
        choosing, drawing = (jax.random.fold_in(key, 3 * replicate + i) for i in (0, 1 + apart))
        normals = even_run(drawing, index[0], piece, width, dtype)
        return van_der_corput(choosing, index % (rows // inner), dtype), normals

    uniforms, normals = jax.vmap(points)(pieces)
    ranks, ratios = pool.choose(chances, uniforms.ravel())
    z, weights = normals.reshape(-1, width)[:, 1:], jnp.ones_like(ratios)
    if turns:
        directions, law = spread_along(along, turns, far)  # type: ignore[arg-type]
        selectors, z = z[:, -1], turned(z[:, :-1], directions[:, : turns * (size > _TURNED)])
        z, weights = spread(selectors, z, directions, law)
    return pool.z[ranks], z, ranks, ratios, weights


@light_step
def _inner_count(draws: Draws, most: Float[Array, ""]) -> Int[Array, ""]:
    """As many inner paths as bring their noise down to the proxy's own error, and no more.

    More paths tighten the upper bound. But a proxy that is wrong needs many scenarios instead, to
    find where. The product of a pair's residuals estimates its squared error.
    """
    pairs = (draws.weights * (draws.losses - draws.controls)).reshape(2, -1)
    pairs = pairs / jnp.maximum(jnp.max(jnp.abs(pairs)), 1e-30)
    noise, products = jnp.mean((pairs[0] - pairs[1]) ** 2) / 2, pairs[0] * pairs[1]
    error = jnp.maximum(jnp.mean(products), 0) + jnp.std(products) / len(products) ** 0.5
    best = jnp.clip(jnp.nan_to_num(noise / (2 * error + 1e-30)), 2, most)
    return 2 ** jnp.floor(jnp.log2(best) + 1e-4).astype("int32")
