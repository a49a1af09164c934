"""Means of any function of the drivers: overall, at the value at risk, and in a proxy's tail."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ..._internal._arrays import as_count, matmul, power_of_two
from ..._internal._batching import map_rows
from ..._internal._steps import step
from ...core._laws import Tilt
from ...core._problem import Problem, outer_size
from ...sampling._aiming import first_law, search_tail
from ...sampling._nets import scrambled_nets
from ...sampling._pool import Value, choose, tails_of
from ...sampling._quantiles import Pool, tail_weights
from ...sampling._rows import even_run

_POOL_ROWS, _POOL_NUMBERS, _BATCH = 2**16, 2**23, 2_048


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


def find_tails(key: PRNGKeyArray, problem: Problem, value: Value, levels: Sequence[float]) -> Tails:
    size, tails = outer_size(problem), tails_of(problem, levels)
    law = first_law(size, tails.dtype, widened=not problem.keyed)
    rows = max(power_of_two(min(_POOL_ROWS, _POOL_NUMBERS / size)), _BATCH)
    if not problem.keyed:
        law = search_tail(key, value, law, tails, rows, _BATCH)[0]
    (net,) = scrambled_nets(key, 0, size)
    return _tails(law, choose(net, value, law, tails, rows, _BATCH, as_count(_BATCH))[1], tails)


@step
def _tails(law: Tilt, pool: Pool, tails: Array) -> Tails:
    edges, inside = tail_weights(*pool, tails)
    excesses = jnp.sum(inside * (pool.values[None] - edges[:, None]), axis=1) / tails
    atoms = pool.values[None] == edges[:, None]
    return Tails(
        law, edges, excesses, jnp.sum(inside * atoms, 1) / jnp.sum(pool.masses[None] * atoms, 1)
    )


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
