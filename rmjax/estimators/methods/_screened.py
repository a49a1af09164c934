"""Nested Sobol simulation that drops the safe scenarios in rounds."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from ..._internal._arrays import as_count, average, on_device, power_of_two, resized, take_rows
from ..._internal._checks import is_traced
from ..._internal._keys import split
from ..._internal._steps import step
from ...core._problem import outer_size
from ...core._risk import Estimator, Risk
from ...sampling._drivers import padded, sobol
from ...sampling._evaluate import InnerPaths, inner_means
from ._budget import (
    Budget,
    NestedFigures,
    Scalar,
    Target,
    Vector,
    Weighting,
    budgeted,
    figures_of,
)

Index = Int[Array, " n"]

_SHARES = 0.3, 0.2, 0.5  # of the budget, by round
_SURVIVORS = 12, 2  # after the first and the second round, in multiples of the tail
_STRATA = 128  # the most scenarios in which the first round's mean is corrected


class _Rounds(NamedTuple):
    """By round, the scenarios and each one's paths so far; and the scenarios that fix the mean."""

    outer: list[int]
    inner: list[int]
    strata: int

    @property
    def costs(self) -> list[int]:
        (first, second, third), (few, more, most) = self.outer, self.inner
        return [
            first * few,
            second * (more - few),
            third * (most - more) + self.strata * (most - few),
        ]


class _Valued(NamedTuple):
    """Some of the scenarios, and their means on the paths so far."""

    places: Index
    means: Vector


def screened(*, budget: int, level: float = 0.99) -> Estimator:
    """Nested simulation on shared Sobol paths, in which only the worst scenarios get them all.

    Every Sobol scenario is valued on the same few paths. Twelve times as many as the tail holds go
    on to more paths, and twice as many as it holds to all of them. Shared paths err alike in
    similar scenarios, so a few are enough to rank them. The mean is that of the first round,
    corrected on all the paths in up to 128 scenarios that are spread evenly over the ranks.

    It needs no fit and no pilot, which makes it the method to beat where evaluations are cheap. A
    scenario that a round drops by mistake is lost, so the shortfall is too low if the loss comes
    from rare inner paths. It makes no use of a problem's tilts. It runs under `jit` and `vmap`.

    Args:
        budget: the most evaluations to spend. `diagnostics["outer"]` and `["inner"]` give each
            round's scenarios and paths.

    >>> import jax, rmjax
    >>> risk = rmjax.screened(budget=1_000_000)(jax.random.key(0), rmjax.problems.get("long-put"))
    >>> round(float(risk.expected_shortfall), 1)
    1.3
    """
    return budgeted(_screened, budget, level)


def _screened(key: PRNGKeyArray, run: Budget) -> Risk:
    outer_key, inner_key = split(key)
    count, drivers = _scenario_count(run), padded(sobol, math.prod(run.problem.inner_shape))
    states, ratios, _ = resized(run.scenarios(outer_key, count, count, "plain"), count)
    rounds = _rounds(run.calls, count, run.level, ratios if count == run.given else None)
    few, more, most = rounds.inner

    def extended(valued: _Valued, start: int, stop: int) -> _Valued:
        """From the means on the first `start` paths to those on the first `stop`."""
        if start == stop:
            return valued
        paths = InnerPaths(inner_key, stop - start, drivers, "common", first=start)
        new = inner_means(run.problem, take_rows(states, valued.places), paths).means
        return _blended(valued, new, on_device(1 - start / stop, run.dtype))

    rough = inner_means(run.problem, states, InnerPaths(inner_key, few, drivers, "common")).means
    survivors, strata = _first_cut(rough, ratios, rounds.outer[1], rounds.strata)
    survivors = extended(survivors, few, more)
    finalists = extended(_worst(survivors, rounds.outer[2]), more, most)
    weighting, strata = Weighting(ratios, as_count(count)), extended(strata, few, most)
    found = _figures(rough, survivors, finalists, strata, weighting, run.target)
    return run.risk(*found, weighting, sum(rounds.costs), outer=rounds.outer, inner=rounds.inner)


def _scenario_count(run: Budget) -> int:
    """As many as can each have a first look, but no more than their own error calls for."""
    if run.given and 8 * run.given <= run.calls:
        return run.given
    # With fewer first paths, whole regions are often ranked wrongly.
    looks = min(run.calls ** (1 / 3) / 2.5, 48)
    # Sobol points measure a tail with fewer scenarios, the fewer drivers they have.
    enough = 40 * 4 ** min(outer_size(run.problem), 3) / (1 - run.level)
    count = 2 ** round(math.log2(min(_SHARES[0] * run.calls / looks, enough)))
    return min(count, power_of_two(run.most_scenarios))


def _rounds(calls: int, count: int, level: float, weights: Vector | None) -> _Rounds:
    """Double the paths of the round that is furthest below its share, while the budget allows.

    Sobol paths are best in powers of two. What that leaves over lets more scenarios survive.
    """
    tail = count * (1 - level)
    if weights is not None:  # the lightest scenarios may be the worst
        light = count if is_traced(weights) else np.sum(np.cumsum(np.sort(weights)) < tail) + 1
        tail = max(tail, float(light))
    survivors = [min(math.ceil(times * tail) + 4, count) for times in _SURVIVORS]
    plan = _Rounds([count, *survivors], [1, 1, 1], min(_STRATA, math.ceil(survivors[1] / 4)))
    while True:
        doubled = [
            plan._replace(
                inner=[max(x, 2 * plan.inner[k] * (j >= k)) for j, x in enumerate(plan.inner)]
            )
            for k in sorted(range(3), key=lambda k: plan.outer[k] * plan.inner[k] / _SHARES[k])
        ]
        if not (affordable := [other for other in doubled if sum(other.costs) <= calls]):
            break
        plan = affordable[0]
    for k in (1, 2):
        room = (calls - sum(plan.costs)) // max(plan.inner[k] - plan.inner[k - 1], 1)
        plan.outer[k] = min(plan.outer[k] + room, plan.outer[k - 1])
    return plan


@step
def _blended(old: _Valued, new: Vector, share: Scalar) -> _Valued:
    return _Valued(old.places, old.means + share * (new - old.means))


@step
def _worst(valued: _Valued, count: int) -> _Valued:
    return take_rows(valued, jnp.argsort(-valued.means)[:count])


@step
def _first_cut(losses: Vector, ratios: Vector, kept: int, strata: int) -> tuple[_Valued, _Valued]:
    """The worst scenarios, and the middle ones of equally likely strata."""
    order = jnp.argsort(-losses)
    ends, ranked = jnp.cumsum(ratios[order]), _Valued(order, losses[order])
    middles = jnp.searchsorted(ends, (jnp.arange(strata) + 0.5) * (ends[-1] / strata))
    return resized(ranked, kept), take_rows(ranked, middles)


@step
def _figures(
    rough: Vector,
    survivors: _Valued,
    finalists: _Valued,
    strata: _Valued,
    weighting: Weighting,
    target: Target,
) -> tuple[NestedFigures, Vector]:
    """The figures and all the losses. A dropped scenario is no worse than any that stayed."""
    losses = corrected = rough + jnp.mean(strata.means - rough[strata.places])
    for stayed in (survivors, finalists):
        losses = jnp.minimum(losses, stayed.means.min()).at[stayed.places].set(stayed.means)
    mean = average(corrected, weighting.ratios)
    return figures_of(losses, weighting, target)._replace(mean=mean), losses
