"""Nested Monte Carlo that spends its inner paths where they may change the answer."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, PRNGKeyArray

from ..._internal._arrays import as_count, average
from ..._internal._checks import is_traced
from ..._internal._keys import fold_in, split
from ..._internal._steps import step, while_loop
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
    figures_of,
    most_batches,
    plain_bias,
    quantile_variance,
)

_PORTIONS = 64  # of the budget, of which a round hands out one
_RESERVE = 16  # one part in so many of the budget is kept for fresh paths in the tail
_CAUTION = 2  # most densities bend more than the normal one, and so have more bias
_PRIOR = 5  # the batches that the pooled variance counts as, in each scenario's own


def sequential(
    *,
    budget: int,
    level: float = 0.99,
    threshold: float | None = None,
    outer_drivers: Drivers = sobol,
) -> Estimator:
    """Nested Monte Carlo that gives most paths to the scenarios near the value at risk.

    Further paths go to the scenarios with the least `paths * |mean - threshold| / deviation`.

    Those are the likeliest to be on the wrong side of the threshold. The paths go out in about 40
    rounds, and each scenario's deviation is shrunk toward the pooled one. Broadie, Du and Moallemi,
    *Efficient risk estimation via nested sequential simulation*.

    A mean that is stopped in this way is biased away from the threshold. So the mean of `L` comes
    from the first paths alone, and the expected shortfall from fresh paths in the tail, which take
    a sixteenth of the budget. Another sixteenth chooses the number of scenarios.

    The arguments, and the result under `jit`, are those of `jackknife`. The paths aim at the
    running value at risk, and at the `threshold` too if there is one.

    >>> import jax, rmjax
    >>> estimator = rmjax.sequential(budget=100_000, level=0.9, threshold=0.859)
    >>> risk = estimator(jax.random.key(0), rmjax.problems.get("long-put"))
    >>> round(float(risk.diagnostics["loss_probability"]), 1)
    0.1
    """
    return budgeted(_sequential, budget, level, threshold, outer_drivers)


def _sequential(key: PRNGKeyArray, run: Budget) -> Risk:
    pilot_key, outer_key, first_key, rounds_key, fresh_key = split(key, 5)
    reserve, portion, target = run.total // _RESERVE, run.total // _PORTIONS, run.target
    total = run.left - reserve
    most = run.at_most_given(min(total // 2, run.most_scenarios))
    count, each = _sizes(run.noise_ratio(pilot_key), as_count(total), as_count(most), target.tail)
    scenarios = run.scenarios(outer_key, count, most)
    states, weighting = scenarios.states, Weighting(scenarios.ratios, count)
    first = run.tally(first_key, states, scenarios.each(each))

    def one_round(carry: tuple[Count, Tally]) -> tuple[Count, Tally]:
        left, tally = carry
        more = _allocate(tally, jnp.minimum(left, portion), weighting, target)
        return left - portion, run.tally(fold_in(rounds_key, left), states, more, tally)

    _, last = while_loop(lambda carry: carry[0] > 0, one_round, (total - count * each, first))
    more = _in_tail(last, as_count(reserve), weighting, target.tail)
    found = _figures(first, last, run.tally(fresh_key, states, more), weighting, target)
    inner = last.counts * run.batch
    shown = inner if is_traced(inner) else np.asarray(inner)[: int(count)]
    return run.risk(*found, weighting, run.calls_with_pilot(last.counts, more), inner=shown)


@step
def _sizes(ratio: Scalar, total: Count, most: Count, tail: Scalar) -> tuple[Count, Count]:
    """The scenarios with the least squared error for a normal `L`, and each one's first batches.

    A scenario at the distance `d` from the threshold stops like a Brownian motion between two
    barriers. For a scale `s` that the budget sets, it takes `noise * tanh(d / s) / (s d)` paths,
    and is judged as if a logistic noise of variance `pi^2 s^2 / 12` had been added to it.
    """
    d = jnp.abs(ndtri((jnp.arange(2_000) + 0.5) / 2_000) - ndtri(tail)) + 1e-9
    s = np.geomspace(1e-3, 3, 100)
    each = jnp.fmax(ratio * jnp.mean(jnp.tanh(d[None] / s[:, None]) / d[None], axis=1) / s, 4)
    noise = np.pi**2 * s**2 / 12
    bias = _CAUTION * plain_bias(tail, noise)
    best = each[jnp.argmin(quantile_variance(tail) * (1 + noise) * each / total + bias**2)]
    count = jnp.minimum(total / jnp.minimum(best, most_batches(total, tail)), most).astype(int)
    return count, jnp.maximum(total // count // 4, 1)


@step
def _allocate(tally: Tally, total: Count, weighting: Weighting, target: Target) -> Counts:
    """Each scenario's part of a round's batches, which raise the least margins to one height."""
    live, counts = tally.counts > 0, tally.counts.astype(tally.sums.dtype)
    distances = jnp.abs(tally.means - figures_of(tally.means, weighting, target).value_at_risk)
    if target.threshold is not None:
        distances = jnp.minimum(distances, jnp.abs(tally.means - target.threshold))
    pooled = tally.scatter.sum() / jnp.maximum(counts.sum() - weighting.scenarios, 1)
    pooled = jnp.where(pooled > 0, pooled, jnp.mean(distances**2, where=live))
    variances = (tally.scatter + _PRIOR * pooled) / (counts - 1 + _PRIOR)
    # A mean on the threshold is there by chance, and must not take all the paths.
    rates = jnp.fmax(distances / jnp.sqrt(variances), 0.5 / jnp.sqrt(counts))
    margins = jnp.where(live, counts * rates, jnp.nan)

    def shares(height: Array) -> Vector:  # no scenario more than doubles its paths in a round
        return jnp.clip(height / rates - counts, 0, counts)

    def halve(_: int, ends: Array) -> Array:
        middle = jnp.sqrt(ends).prod()
        return ends.at[(shares(middle).sum() >= total).astype(int)].set(middle)

    ends = jnp.stack([jnp.nanmin(margins), 2 * jnp.nanmax(margins)])
    return _in_proportion(shares(jax.lax.fori_loop(0, 20, halve, ends)[1]), total)


@step
def _in_tail(tally: Tally, total: Count, weighting: Weighting, tail: Scalar) -> Counts:
    """`total` batches, spread over the scenarios by their mass in the tail."""
    order = jnp.argsort(-tally.means)
    held = jnp.minimum(jnp.cumsum(weighting.ratios[order]), weighting.scenarios * tail)
    return (
        jnp.zeros_like(tally.counts).at[order].set(_in_proportion(jnp.diff(held, prepend=0), total))
    )


def _in_proportion(shares: Vector, total: Count) -> Counts:
    """Whole numbers that add up to `total`, each about as large as its share."""
    ends = jax.lax.cummax(jnp.where(shares > 0, jnp.cumsum(shares), 0))
    marks = jnp.round(jnp.nan_to_num(ends / ends[-1]) * total).astype(int)
    return jnp.diff(jnp.minimum(marks, total), prepend=0)


@step
def _figures(
    first: Tally, last: Tally, fresh: Tally, weighting: Weighting, target: Target
) -> tuple[NestedFigures, Vector]:
    """The figures and the losses. The mean and the shortfall use no path that was stopped."""
    mean = average(first.means, weighting.ratios)
    shortfall = jnp.average(fresh.means, weights=fresh.counts)
    figures = figures_of(last.means, weighting, target)
    return figures._replace(mean=mean, expected_shortfall=shortfall), last.means
