"""Multilevel Monte Carlo over the number of inner paths."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from ..._internal._checks import is_traced
from ..._internal._keys import split
from ..._internal._steps import step
from ...core._numpy_models import resumable
from ...core._problem import Problem
from ...core._risk import Estimator, Risk
from ...sampling._drivers import Drivers, sobol
from ._figures import (
    Counts,
    Vector,
    antithetic_gap,
    density,
    extrapolation_bias,
    figures_of,
    plain_bias,
)
from ._paths import Paths, Tally, require_settings

_MOST_LEVELS = 10


def multilevel(
    *,
    budget: int,
    level: float = 0.99,
    threshold: float | None = None,
    outer_drivers: Drivers = sobol,
) -> Estimator:
    """Multilevel Monte Carlo over the number of inner paths.

    It takes many scenarios with few inner paths, and corrects their measure by ever fewer scenarios
    with twice as many paths.

    Each correction has scenarios of its own, and is the measure from all their paths less its mean
    over the two halves. With the same number of paths in all of a level's scenarios, as here, an
    error `e` costs of the order of `e^-2.5` evaluations. Giles and Haji-Ali, *Multilevel nested
    simulation for efficient risk estimation*.

    The last correction counts twice, which is Richardson's extrapolation to the levels that were
    not run, and every level's first paths serve the first level too. A sixteenth of the budget
    measures the inner noise, from which the levels and their sizes are chosen. A small budget
    gets a single level, which is plain nesting. The arguments, and the result under `jit`, are
    those of `jackknife`.

    >>> import jax, rmjax
    >>> estimator = rmjax.multilevel(budget=200_000, level=0.9)
    >>> risk = estimator(jax.random.key(0), rmjax.problems.get("long-put"))
    >>> first, second = risk.diagnostics["inner"][:2]
    >>> second // first
    2
    """
    level = require_settings(budget, level, threshold)

    @resumable
    def estimator(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        paths, (pilot_key, outer_key, *keys) = Paths(problem, budget, outer_drivers), split(key, 5)
        most = min(paths.left, _MOST_LEVELS * paths.given if paths.given else paths.most_scenarios)
        ratio = paths.noise_ratio(pilot_key)
        batches, counts = _levels(ratio, paths.given, *paths.data(paths.left, most, 1 - level))
        states, ratios, group = paths.scenarios(outer_key, counts, most)
        parts = zip(keys, _parts(batches, group), strict=True)
        tallies = [paths.tally(key, states, each, paths.left // 4) for key, each in parts]
        aims = paths.data(1 - level, threshold)
        found = _telescoped(tallies, ratios, group, counts, paths.given, *aims)
        plan: dict[str, Any] = {"inner": batches * paths.unit, "outer": counts}
        if not is_traced(plan):
            plan = {name: [size for size in x.tolist() if size] for name, x in plan.items()}
        spent = paths.evaluations(*(tally.counts for tally in tallies))
        return paths.risk(*found, level, threshold, spent, **plan)

    return estimator


@step
def _levels(
    ratio: Array, given: int | None, left: Array, most: Array, tail: Array
) -> tuple[Int[Array, " levels"], Int[Array, " levels"]]:
    """Each level's batches a scenario and its scenarios, which are 0 in the levels not run."""
    tail, index = jnp.minimum(tail, 1 - tail), jnp.arange(_MOST_LEVELS)

    def plan(start: Array, last: Array) -> tuple[Array, Array]:
        """Its squared error for a normal `L`, and its scenarios."""
        run = index <= last
        batches = jnp.where(run, start * 2.0**index, 0)
        # A correction is half an indicator, where the halves fall on either side of the quantile.
        variances = 0.4 * density(tail) * jnp.sqrt((ratio + 1e-9) / (batches + ratio))
        variances = jnp.where(run, variances, 0).at[last].multiply(4).at[0].set(tail * (1 - tail))
        # Every scenario serves the first level too, so a correction pays only for further paths.
        shares = jnp.sqrt(variances / jnp.maximum(batches - start, start))
        shares = shares.at[0].set(jnp.maximum(shares[0] - shares[1:].sum(), 0))
        spare = (left - batches.sum()) * (1 - 1e-6)  # so that rounding cannot overspend
        counts = run + jnp.floor(spare * shares / jnp.sum(shares * batches))
        sizes = counts.at[0].set(counts.sum())
        variance = jnp.sum(variances / sizes, where=run) * (1 + ratio / start) / density(tail) ** 2
        noise = ratio / batches[last]
        bias = jnp.where(last > 0, extrapolation_bias(tail, noise), plain_bias(tail, noise))
        usable = jnp.all(sizes * tail >= 2, where=run) & (given is not None or sizes[0] <= most)
        return jnp.where(usable & jnp.isfinite(ratio), variance + bias**2, jnp.inf), counts

    least = 1 if given else -(-left // most)
    firsts = jnp.geomspace(1, jnp.maximum(left * tail / 12, 1), 40).astype(int).clip(least)
    starts, lasts = (x.ravel() for x in jnp.meshgrid(firsts, index, indexing="ij"))
    errors, counts = jax.vmap(plan)(starts, lasts)
    best = jnp.argmin(errors)  # plain nesting, if no plan is usable
    counts = jnp.where(
        lasts[best] > 0, counts[best].astype(int), (index == 0) * left // starts[best]
    )
    start, doublings = starts[best], jnp.where(counts > 0, 2**index, 0)
    if given:  # what cannot go on more scenarios goes on more paths
        counts = jnp.minimum(counts, given)
        start = left // jnp.sum(counts * doublings)
    return start * doublings, counts


@step
def _parts(batches: Int[Array, " levels"], group: Counts) -> tuple[Counts, Counts, Counts]:
    """Each scenario's batches: the first level's, the rest of its first half, and its second."""
    each = batches.at[group].get(mode="fill", fill_value=0)
    coarse, second = jnp.minimum(each, batches[0]), jnp.where(group > 0, each // 2, 0)
    return coarse, each - coarse - second, second


@step
def _telescoped(
    tallies: list[Tally], ratios: Vector, group: Counts, counts: Array, given: Any, *aims: Any
) -> tuple[Array, Vector, Vector, Array]:
    """The figures, and the first level's losses, their ratios and their number."""
    coarse, rest, second = tallies
    first = rest.means + (coarse.means - rest.means) * coarse.counts / second.counts.clip(1)

    def gap(index: Array) -> Array:
        found = antithetic_gap(first, second.means, ratios * (group == index), counts[index], *aims)
        return jnp.where(counts[index] > 0, found, 0) * (1 + (index == jnp.sum(counts > 0) - 1))

    corrections = jax.vmap(gap)(jnp.arange(1, _MOST_LEVELS)).sum(axis=0)
    alone = counts[0] == (given or -1)  # the first level has each given scenario once
    count = jnp.where(alone, counts[0], counts.sum())
    settings = coarse.means, jnp.where(alone & (group > 0), 0, ratios), count
    return figures_of(*settings, *aims) + corrections, *settings
