"""A proxy's figures on as many scenarios as they need, from a running summary of fixed size."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._internal._steps import light_step, on_device, while_loop
from ...sampling._pool import Pool, finite_values
from ...sampling._shift_search import Source, Values
from ...sampling._thinning import Thinned

# The tail's probability is tallied at the first pool's quantiles for these multiples of it.
_MULTIPLES, _MIDDLE = np.array([0.75, 0.95, 0.99, 1, 1.01, 1.05, 1.3]), 3
_PARTS = 16
_LEAST_BLOCKS = 4


class Measured(NamedTuple):
    """By level: the mean, VaR and ES, and the standard errors that the pool's size leaves."""

    figures: Float[Array, "levels 3"]
    errors: Float[Array, "levels 3"]
    scenarios: Int[Array, ""]


class _Tally(NamedTuple):
    """Sums over the blocks, of means in each."""

    blocks: Int[Array, ""]
    sums: Float[Array, "levels terms"]
    variances: Float[
        Array, "levels 3 3"
    ]  # among the blocks, their coarse parts and their fine ones
    measured: Measured
    going: Bool[Array, ""]


def measure_pool(
    pool: Pool,
    source: Source | Thinned | None,
    values: Values,
    tails: Float[Array, " levels"],
    wanted: Float[Array, "levels 3"],
    precision: Float[Array, ""],
    most: Int[Array, ""],
) -> Measured:
    """Double the scenarios until their errors are under `wanted`, or `precision` times the capital.

    That aim is relaxed as they near the `most` blocks, and so grow costly. Without a source, the
    pool is the whole distribution.
    """
    measured, grid, start = _begin(pool, tails)
    if source is None:
        return measured
    least = np.int32(source.candidates // len(pool.z))
    limits = wanted, precision, on_device(least), most

    def add(tally: _Tally) -> _Tally:
        z, ratios = source.block(tally.blocks, len(pool.z))
        return _added(tally, values(z), ratios, measured, grid, tails, *limits, source.even)

    return while_loop(lambda tally: tally.going, add, start).measured


@light_step
def _begin(pool: Pool, tails: Array) -> tuple[Measured, Float[Array, "levels multiples"], _Tally]:
    def figures(tail: Array) -> tuple[Array, Array]:
        grid = jax.vmap(pool.value_at_risk)(tail * _MULTIPLES.astype(tail.dtype))
        var = grid[_MIDDLE]
        return jnp.stack([pool.mean, var, var + pool.excess(var) / tail]), grid

    found, grid = jax.vmap(figures)(tails)
    measured = Measured(found, jnp.zeros_like(found), jnp.int32(len(pool.z)))
    sums, variances = (
        jnp.zeros((len(tails), *x), found.dtype) for x in ((4 + 2 * grid.shape[1],), (3, 3))
    )
    return measured, grid, _Tally(jnp.int32(0), sums, variances, measured, jnp.array(True))


@light_step
def _added(
    tally: _Tally,
    values: Float[Array, " n"],
    ratios: Float[Array, " n"],
    first: Measured,
    grid: Array,
    tails: Array,
    wanted: Array,
    precision: Array,
    fewest: Array,
    most: Array,
    even: bool,
) -> _Tally:
    (values, ratios), blocks = finite_values(values, ratios), tally.blocks + 1

    def level(
        sums: Array, variances: Array, first: Array, grid: Array, tail: Array
    ) -> tuple[Array, ...]:
        centre, var, es = first
        unit = jnp.where(es == centre, 1, jnp.abs(es - centre))
        beyond = jnp.stack([values[None] > grid[:, None], values[None] >= grid[:, None]], axis=1)
        own = [values - centre, (values > var) * (es - var), jnp.maximum(values - var, 0)]
        terms = jnp.vstack(
            [jnp.stack(own) / unit, jnp.ones_like(values), beyond.reshape(-1, len(values))]
        )
        fine = jnp.mean((terms * ratios[None]).reshape(len(terms), _PARTS**2, -1), axis=2)
        coarse = jnp.mean(fine.reshape(len(terms), _PARTS, _PARTS), axis=2)
        whole, before = jnp.mean(coarse, axis=1), sums / jnp.maximum(blocks - 1, 1)
        means = (sums + whole) / blocks
        among = ((whole - before) * (whole - means))[:3]  # Welford's update
        variances += jnp.stack([among, *(jnp.var(x[:3], axis=1, ddof=1) for x in (coarse, fine))])
        # An atom is a step in the tail's probability, and the quantile is constant along it.
        beyond = jnp.log(jnp.maximum(jax.lax.cummax(means[4:]) / tail, 1e-30))
        quantile = jnp.interp(0.0, beyond, jnp.repeat(grid, 2))
        extra = means[4 + 2 * _MIDDLE + (quantile < var)] / tail - 1
        shortfall = var + unit * means[2] / tail - (quantile - var) * extra / 2
        figures = jnp.stack([centre + unit * means[0] / means[3], quantile, shortfall])
        errors = unit * _net_error(variances, blocks.astype(unit.dtype), even)
        errors /= jnp.stack([1, tail, tail])
        return sums + whole, variances, figures, errors

    sums, variances, figures, errors = jax.vmap(level)(
        tally.sums, tally.variances, first.figures, grid, tails
    )
    mean, es = figures[:, :1], figures[:, 2:]
    least = precision * jnp.maximum(16 * blocks / most, 1) * jnp.abs(es - mean) + 1e-7 * jnp.abs(
        mean
    )
    doubled = (blocks & (blocks - 1) == 0) & (blocks >= jnp.minimum(_LEAST_BLOCKS, most))
    going = ~doubled | (jnp.any(errors > jnp.maximum(wanted, least)) & (2 * blocks <= most))
    going |= blocks < fewest
    return _Tally(blocks, sums, variances, Measured(figures, errors, blocks * len(values)), going)


def net_error(terms: Float[Array, "figures n"], even: bool = True) -> Float[Array, " figures"]:
    """The standard errors of the terms' means over one block, of Sobol points if `even`."""
    parts = (jnp.mean(terms.reshape(len(terms), n, -1), axis=2) for n in (_PARTS, _PARTS**2))
    coarse, fine = (jnp.var(x, axis=1, ddof=1) for x in parts)
    return _net_error(jnp.stack([coarse, coarse, fine]), jnp.ones((), terms.dtype), even)


def _net_error(variances: Float[Array, "3 figures"], blocks: Float[Array, ""], even: bool) -> Array:
    """The standard error of a mean over a Sobol net, from those of its parts, which are nets too.

    It falls faster than the root of their number, at a rate that smaller parts show.
    """
    if not even:
        return jnp.sqrt(variances[2]) / (_PARTS * blocks)
    many = blocks >= 8
    coarse = jnp.sqrt(jnp.where(many, variances[0] / (blocks - 1), variances[1] / blocks))
    fine = jnp.sqrt(jnp.where(many, variances[1], variances[2]) / blocks)
    gain = jnp.clip(coarse / jnp.maximum(fine, 1e-30), _PARTS**-0.75, _PARTS**-0.5)
    return coarse * gain ** (jnp.log(jnp.where(many, blocks, _PARTS * blocks)) / math.log(_PARTS))
