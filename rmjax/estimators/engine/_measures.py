"""Further measures, which may be any functions of weighted values.

A measure is taken on the pools, and corrected twice. A pool's values move by the mean residual of
their band of ranks. The replicates' rows then gain as much of their own residuals as restores the
true values' spread. A jackknife over the replicates gives the error.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._internal._arrays import taken
from ..._internal._checks import require_finite
from ..._internal._steps import step
from ..._internal._tracing import Traced, trace
from ...core._other_measures import Measure
from ...proxies._standard import reciprocal
from ...proxies.networks._shallow_fit import Group
from ...sampling._quantiles import Pool, normalised
from ._figures import BANDS, SURE, Evidence, mean_and_error, own_parts


def further_measures(
    measures: Mapping[str, Measure], pools: Pool, evidence: Evidence, tails: Array, group: Group
) -> dict[str, Float[Array, "2"]]:
    """By name, each measure and its standard error. The evidence must have no padding."""

    def traced(measure: Measure, size: int) -> Traced:
        vector = jax.ShapeDtypeStruct((size,), tails.dtype)
        return trace(lambda x, p: jnp.asarray(measure(x, p), tails.dtype), vector, vector)

    sizes = pools.values.shape[1], evidence.guesses.size
    functions = {name: [traced(f, size) for size in sizes] for name, f in measures.items()}
    found = _corrected(functions, pools, evidence, tails, group)
    for name in measures:
        require_finite(found[name], f"The measure {name!r} and its error")
    return {name: found[name] for name in measures}


@step
def _corrected(
    functions: dict[str, list[Traced]], pools: Pool, evidence: Evidence, tails: Array, group: Group
) -> dict[str, Float[Array, "2"]]:
    (count, size), guesses = evidence.guesses.shape, evidence.guesses.ravel()
    bands, residuals = min(BANDS, size), jnp.mean(evidence.residuals, axis=0).ravel()
    unit = jnp.max(jnp.abs(evidence.residuals)) + jnp.finfo(tails.dtype).tiny ** 0.9
    first, second = own_parts(evidence, tails, group) / unit
    own, products = (first + second).ravel() / 2, jnp.mean(first * second, axis=1)

    def corrected(number: Int[Array, ""]) -> dict[str, Array]:
        """First on each pool with all the replicates, and then on one pool without each in turn."""
        left_out = number - count
        is_kept = jnp.arange(count) != left_out
        values, masses = taken(pools, jnp.where(left_out < 0, number, 0))
        p = normalised((evidence.masses * is_kept[:, None]).ravel())
        shares = normalised(p.reshape(-1, bands).T)
        centres, means = (jnp.sum(shares * x.reshape(-1, bands).T, 1) for x in (guesses, residuals))
        order = jnp.argsort(centres)
        moved, rows = (x + jnp.interp(x, centres[order], means[order]) for x in (values, guesses))
        start = jnp.maximum(left_out + 1, 0)
        real, unsure = mean_and_error(jnp.roll(products, -start), jnp.sum(is_kept))
        share = jnp.clip((real - SURE * unsure) * reciprocal(jnp.mean(own**2)), 0, 1)
        spread = rows + jnp.sqrt(share) * unit * own
        return {
            name: f(moved, masses) + on_rows(spread, p) - on_rows(rows, p)
            for name, (f, on_rows) in functions.items()
        }

    found = jax.lax.map(corrected, jnp.arange(2 * count))

    def measured(name: str) -> Float[Array, "2"]:
        mean, error = mean_and_error(found[name][:count], evidence.replicates)
        jackknife = (count - 1) * mean_and_error(found[name][count:], evidence.replicates)[1]
        error = jnp.hypot(jnp.hypot(error, jackknife), 4 * jnp.finfo(mean.dtype).eps * mean)
        return jnp.stack([mean, error])

    return {name: measured(name) for name in functions}
