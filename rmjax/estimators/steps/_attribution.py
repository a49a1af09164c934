"""Means of any function of the drivers: overall, at the value at risk, and in a proxy's tail."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ..._internal._arrays import matmul
from ..._internal._batching import map_rows
from ..._internal._steps import light_step
from ...core._problem import Problem, driver_dtype
from ...core._tilt import Tilt
from ...sampling._pool import Pool, tails_of
from ...sampling._rows import even_run
from ...sampling._shift_search import block_rows, find_source
from ._value import ProxyValue

_POOL_ROWS = 2**16


class Tails(NamedTuple):
    """`law` samples the tails. `tied` is the share of an atom at the VaR that lies in its tail."""

    law: Tilt
    value_at_risk: Float[Array, " levels"]
    mean_excess: Float[Array, " levels"]
    tied: Float[Array, " levels"]

    def drivers(
        self, key: PRNGKeyArray, index: Int[Array, ""], dimension: int
    ) -> tuple[Array, Array]:
        """All the drivers of one row, and its likelihood ratio."""
        first = 1 + self.law.shifts.shape[1]
        normals = even_run(key, index, 1, 1 + dimension, self.tied.dtype)[0]
        z, ratio = self.law(normals[0], normals[1:first])
        return jnp.concatenate([z, normals[first:]]), ratio

    def weights(self, values: Float[Array, " n"], ratios: Array) -> Float[Array, "levels 3 n"]:
        """Of the rows, in the mean overall, given `L = VaR`, and given `L >= VaR`."""

        def at_level(var: Array, excess: Array, tied: Array) -> Array:
            least = 1e5 * jnp.finfo(values.dtype).eps * jnp.abs(var) * (excess == 0) + 1e-20
            distances = jnp.clip((values - var) / jnp.maximum(excess / 2, least), -30, 30)
            # Local linear regression at the VaR, which a sloping density does not bias.
            near = ratios * jnp.exp(-(distances**2) / 2)
            line = near * (jnp.sum(near * distances**2) - distances * jnp.sum(near * distances))
            line = jnp.where(jnp.sum(line) > 1e-6 * jnp.sum(near) ** 2, line, near)
            inside = jnp.where(jnp.abs(distances) < 1e-4, tied, distances > 0)
            weights = jnp.stack([ratios, line, ratios * inside])
            return weights / jnp.sum(weights, axis=1, keepdims=True)

        return jax.vmap(at_level)(*self[1:])


def find_tails(
    key: PRNGKeyArray, problem: Problem, value: ProxyValue, levels: Sequence[float]
) -> Tails:
    tails = tails_of(levels, driver_dtype(problem))
    source = find_source(key, problem, value.on_rows, levels, block_rows(problem))
    return _tails(source.law, source.pool(value.on_rows, block_rows(problem, _POOL_ROWS)), tails)


@light_step
def _tails(law: Tilt, pool: Pool, tails: Array) -> Tails:
    def at_level(tail: Array) -> tuple[Array, Array, Array]:
        var = pool.value_at_risk(tail)
        atom = jnp.where(pool.values == var, pool.masses, 0)
        return var, pool.excess(var) / tail, jnp.sum(atom * pool.membership(tail)) / jnp.sum(atom)

    return Tails(law, *jax.vmap(at_level)(tails))


def tail_means(
    keys: PRNGKeyArray,
    tails: Tails,
    value: Callable[..., Array],
    terms: Callable[..., PyTree],
    dimension: int,
    size: int,
) -> Float[Array, "replicates levels 3 terms"]:
    """The means of the flattened `terms` of the drivers, on `size` Sobol points for each key."""

    def replicate(key: PRNGKeyArray) -> Array:
        def row(index: Int[Array, ""]) -> tuple[Any, ...]:
            x, ratio = tails.drivers(key, index, dimension)
            return value(x[: tails.law.shifts.shape[1]]), ratio, ravel_pytree(terms(x))[0]

        values, ratios, found = map_rows(row, jnp.arange(size))
        return matmul(tails.weights(values, ratios), found).astype(found.dtype)

    return jax.lax.map(replicate, keys)
