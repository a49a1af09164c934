"""Nested Monte Carlo with its bias extrapolated away: the jackknife, and multilevel Monte Carlo.

Both compare a measure of all the inner paths with the measures of their two halves.
"""

import operator

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from ..._internal._arrays import as_count
from ..._internal._checks import is_traced
from ..._internal._keys import split
from ..._internal._steps import step
from ...core._risk import Estimator, Risk
from ...sampling._drivers import Drivers, sobol
from ._budget import (
    Budget,
    Count,
    Counts,
    NestedFigures,
    Scalar,
    Tally,
    Target,
    Vector,
    Weighting,
    budgeted,
    density,
    depth,
    figures_of,
    most_batches,
    plain_bias,
    quantile_variance,
)

_MOST_LEVELS = 10  # the last then has 512 times the paths of the first


def jackknife(
    *,
    budget: int,
    level: float = 0.99,
    threshold: float | None = None,
    outer_drivers: Drivers = sobol,
) -> Estimator:
    """Nested Monte Carlo, with its leading bias removed by the jackknife.

    The result is twice a measure from all the inner paths, less its mean over their two halves.

    The bias falls from the order `1 / inner` to `1 / inner^2`, so fewer inner paths and more
    scenarios are best. A sixteenth of the budget measures the inner noise, from which the split is
    chosen. Gordy and Juneja, *Nested simulation in portfolio risk measurement*.

    Under `jit` or `vmap`, `losses` is padded to the most scenarios that could be chosen, with
    `likelihood_ratios` of 0 in the padding, and `evaluations` is the most that could be spent.

    Args:
        budget: the most evaluations to spend.
        threshold: also estimate `P(L > threshold)`, as `diagnostics["loss_probability"]`. The
            result's `losses` are the plain means, which have no correction.
        outer_drivers: the source of the scenarios. The paper's is `drivers.pseudo_random`.

    >>> import jax, rmjax
    >>> risk = rmjax.jackknife(budget=100_000)(jax.random.key(0), rmjax.problems.get("long-put"))
    >>> risk.evaluations <= 100_000
    True
    """
    return budgeted(_jackknife, budget, level, threshold, outer_drivers)


def _jackknife(key: PRNGKeyArray, run: Budget) -> Risk:
    pilot_key, outer_key, *keys = split(key, 4)
    most = run.at_most_given(min(run.left // 2, run.most_scenarios))
    limits = as_count(run.left), as_count(most), run.target.tail
    count, half = _jackknife_sizes(run.noise_ratio(pilot_key), *limits)
    scenarios = run.scenarios(outer_key, count, most)
    each, weighting = scenarios.each(half), Weighting(scenarios.ratios, count)
    first, second = (run.tally(key, scenarios.states, each) for key in keys)
    figures, losses = _jackknifed(first, second, weighting, run.target)
    inner = 2 * run.batch * (half if is_traced(half) else int(half))
    return run.risk(figures, losses, weighting, run.calls_with_pilot(each, each), inner=inner)


@step
def _jackknife_sizes(ratio: Scalar, left: Count, most: Count, tail: Scalar) -> tuple[Count, Count]:
    """The scenarios, and half of each one's batches, with the least error for a normal `L`."""
    each = 2 * jnp.geomspace(1, most_batches(left, tail) / 2, 100).astype(int)
    # The correction about doubles the variance.
    variance = 2 * quantile_variance(tail) * (1 + ratio / each) * each / left
    best = each[jnp.argmin(variance + _remaining_bias(tail, ratio / each) ** 2)]
    count = jnp.minimum(left // best, most)
    return count, left // count // 2


@step
def _jackknifed(
    first: Tally, second: Tally, weighting: Weighting, target: Target
) -> tuple[NestedFigures, Vector]:
    """The corrected figures, and the plain means."""
    losses = (first.means + second.means) / 2
    correction = _correction(first.means, second.means, weighting, target)
    return jax.tree.map(operator.add, figures_of(losses, weighting, target), correction), losses


def _correction(
    first: Vector, second: Vector, weighting: Weighting, target: Target
) -> NestedFigures:
    """The figures from all the inner paths, less their mean over the two halves of those paths."""
    means = jnp.stack([(first + second) / 2, first, second])
    figures = jax.vmap(figures_of, (0, None, None))(means, weighting, target)
    return jax.tree.map(lambda x: x[0] - (x[1] + x[2]) / 2, figures)


def _remaining_bias(tail: Scalar, noise: Array) -> Array:
    """What is left of `plain_bias` once its first order has gone.

    This is twice the figure for a normal `L`, whose density is smoother than most.
    """
    return 2 * depth(tail) * (2 * jnp.sqrt(1 + noise) - jnp.sqrt(1 + 2 * noise) - 1)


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
    return budgeted(_multilevel, budget, level, threshold, outer_drivers)


def _multilevel(key: PRNGKeyArray, run: Budget) -> Risk:
    pilot_key, outer_key, *keys = split(key, 5)
    most = min(run.left, _MOST_LEVELS * run.given if run.given else run.most_scenarios)
    limits = as_count(run.left), as_count(most), run.target.tail
    batches, counts = _level_sizes(run.noise_ratio(pilot_key), run.given, *limits)
    states, ratios, member = run.scenarios(outer_key, counts, most)
    parts = _parts(batches, member)
    tallies = [run.tally(key, states, each) for key, each in zip(keys, parts, strict=True)]
    figures, losses, weighting = _telescoped(tallies, ratios, member, counts, run.given, run.target)
    sizes = {"inner": batches * run.batch, "outer": counts}
    shown = {
        name: x if is_traced(x) else [size for size in x.tolist() if size]
        for name, x in sizes.items()
    }
    return run.risk(figures, losses, weighting, run.calls_with_pilot(*parts), **shown)


@step
def _level_sizes(
    ratio: Scalar, given: int | None, left: Count, most: Count, tail: Scalar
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
        bias = jnp.where(last > 0, _remaining_bias(tail, noise), plain_bias(tail, noise))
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
def _parts(batches: Int[Array, " levels"], member: Counts) -> tuple[Counts, Counts, Counts]:
    """Each scenario's batches: the first level's, the rest of its first half, and its second."""
    each = batches.at[member].get(mode="fill", fill_value=0)
    coarse, second = jnp.minimum(each, batches[0]), jnp.where(member > 0, each // 2, 0)
    return coarse, each - coarse - second, second


@step
def _telescoped(
    tallies: list[Tally],
    ratios: Vector,
    member: Counts,
    counts: Int[Array, " levels"],
    given: int | None,
    target: Target,
) -> tuple[NestedFigures, Vector, Weighting]:
    """The first level's figures plus every correction, and that level's losses and weights."""
    coarse, rest, second = tallies
    first = rest.means + (coarse.means - rest.means) * coarse.counts / second.counts.clip(1)
    last = jnp.sum(counts > 0) - 1

    def corrected(index: Count, figures: NestedFigures) -> NestedFigures:
        own = Weighting(ratios * (member == index), counts[index])
        correction = _correction(first, second.means, own, target)
        return jax.tree.map(lambda x, gap: x + gap * (1 + (index == last)), figures, correction)

    alone = counts[0] == (given or -1)  # the first level has each given scenario once
    weighting = Weighting(
        jnp.where(alone & (member > 0), 0, ratios), jnp.where(alone, counts[0], counts.sum())
    )
    figures = figures_of(coarse.means, weighting, target)
    return jax.lax.fori_loop(1, last + 1, corrected, figures), coarse.means, weighting
