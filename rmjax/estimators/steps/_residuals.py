"""Fresh losses less a proxy, in independent replicates of Sobol points."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from ..._internal._checks import is_traced, poison, require_finite
from ..._internal._host import group_sums, namespace
from ..._internal._keys import split
from ..._internal._steps import outermost
from ...core._problem import Problem, driver_dtype
from ...core._risk import NON_FINITE_ADVICE
from ...core._tilt import uniform_from_normal
from ...sampling._evaluate import losses_of, states_of
from ...sampling._pool import Pool
from ...sampling._rows import even_rows
from ...sampling._stretch import leading_directions, stretched_along, turned
from ._value import ProxyValue

_LEAST_REPLICATES = 8
_TURNED = 6  # inner directions that get Sobol's first columns, where there are more drivers
_BATCH_NUMBERS = 2**24


class Residuals(NamedTuple):
    """By replicate and row. Consecutive groups of `inner` rows share a scenario of the pool.

    Attributes:
        ranks, ratios: the scenario's place in the pool, and its likelihood ratio.
        means, variances: the mean residual of the row's group, and the variance of that mean.
        leads: whether the row is the first of its group, and so stands for it.
    """

    ranks: Int[Any, "replicates rows"]
    ratios: Float[Any, "replicates rows"]
    means: Float[Any, "replicates rows"]
    variances: Float[Any, "replicates rows"]
    leads: Bool[Any, "replicates rows"]
    inner: Int[Any, ""]


def replicate_sizes(samples: int) -> tuple[int, int]:
    """From 8 to 15 replicates of a power of two of rows, within this many."""
    rows = 2 ** ((samples // _LEAST_REPLICATES).bit_length() - 1)
    return samples // rows, rows


def draw_residuals(
    key: PRNGKeyArray,
    problem: Problem,
    value: ProxyValue,
    pool: Pool,
    chances: Float[Any, " pool"],
    samples: int,
    along: Float[Any, "count inner"] | None,
) -> Residuals:
    """Sobol's first column picks the scenario, and the others are the inner drivers.

    The first replicate gives each scenario two independent paths, which show how much of a residual
    is noise and how much is the proxy's error. That sets the paths per scenario of the others.
    """
    (replicates, rows), size = replicate_sizes(samples), math.prod(problem.inner_shape)
    xp, dtype = namespace(pool), driver_dtype(problem)
    wide = along is not None and size > _TURNED
    directions = leading_directions(along, _TURNED) if wide else np.zeros((size, 0))
    width, keys = 1 + directions.shape[1] + size, split(key, replicates + 1)

    def residuals(keys: list[Any], uniforms: Any) -> Any:
        """Of shape `[keys, rows]`, like `uniforms`, from batches that fit in memory."""
        count, found = uniforms.shape[1], []
        step = min(count, 2 ** max(_BATCH_NUMBERS // width, 1).bit_length() // 2)
        together = max(_BATCH_NUMBERS // (width * count), 1)
        for first in range(0, len(keys), together):
            for start in range(0, count, step):
                normals = _points(keys[first : first + together], start, step, width, dtype)
                chosen = uniforms[first : first + together, start : start + step].ravel()
                z = pool.z[pool.order[pool.choose(chances, chosen)[0]]]
                z_inner, weights = turned(normals.reshape(-1, width)[:, 1:], directions), 1
                if along is not None:
                    z_inner, weights = stretched_along(z_inner, along)
                y = losses_of(problem, states_of(problem, z), z_inner)
                valid = require_finite(y, "The payoff", NON_FINITE_ADVICE)
                found.append(poison(valid, weights * (y.astype(float) - value.control(z, z_inner))))
        return xp.concatenate(found).reshape(uniforms.shape)

    def selectors(keys: list[Any], count: int) -> Any:
        return uniform_from_normal(_points(keys, 0, count, 1, dtype)[..., 0].astype(float))

    paired = xp.tile(selectors(keys[:1], rows // 2), (2, 1))
    pairs = residuals(keys[:2], paired)
    inner = xp.minimum(_inner_count(pairs, samples), rows // 2)

    # The first `rows / inner` points of a net lie one in each of as many equal intervals.
    uniforms, leads = selectors(keys[2:], rows), xp.arange(rows) < rows // inner
    groups = xp.argsort(xp.argsort(uniforms, axis=1), axis=1) // inner
    groups = (groups + rows * xp.arange(replicates - 1)[:, None]).ravel()

    def summed(terms: Any) -> Any:
        return group_sums(terms.ravel(), groups, groups.size)[groups].reshape(terms.shape)

    uniforms = summed(uniforms * leads[None])
    means = summed(found := residuals(keys[2:], uniforms)) / inner
    variances = summed((found - means) ** 2) / (inner * (inner - 1))
    variances = xp.vstack([xp.tile(xp.var(pairs, axis=0), (1, 2)), variances])
    ranks, ratios = pool.choose(chances, xp.vstack([paired.reshape(1, rows), uniforms]))
    means = xp.vstack([xp.tile(xp.mean(pairs, axis=0), (1, 2)), means])
    leads = xp.vstack([xp.zeros((1, rows), bool), xp.broadcast_to(leads, uniforms.shape)])
    return Residuals(ranks, ratios, means, variances, leads, inner)


def _points(keys: list[Any], start: int, count: int, size: int, dtype: Any) -> Any:
    def points(key: PRNGKeyArray) -> Any:
        return even_rows(key, start, count, size, dtype)

    if is_traced(keys) or not outermost():
        return jax.vmap(points)(jnp.stack(keys))
    return np.stack([points(key) for key in keys])


def _inner_count(pairs: Float[Any, "2 n"], samples: int) -> Int[Any, ""]:
    """As many inner paths as bring their noise down to the proxy's own error, and no more.

    More paths tighten the upper bound. But a proxy that is wrong needs many scenarios instead, to
    find where. The product of a pair's residuals estimates its squared error.
    """
    xp = namespace(pairs)
    pairs = pairs / xp.maximum(xp.max(xp.abs(pairs)), 1e-30)
    noise, products = xp.mean((pairs[0] - pairs[1]) ** 2) / 2, pairs[0] * pairs[1]
    error = xp.maximum(xp.mean(products), 0) + xp.std(products) / len(products) ** 0.5
    best = xp.clip(noise / (2 * error + 1e-30), 2, max(samples**0.5 / 4, 2))
    return 2 ** xp.floor(xp.log2(best)).astype("int32")
