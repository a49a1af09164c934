"""Nested Sobol simulation that drops the safe scenarios in rounds."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._internal._arrays import resized, taken
from ..._internal._checks import is_traced
from ..._internal._keys import split
from ..._internal._steps import step
from ...core._numpy_models import resumable
from ...core._problem import Problem, outer_size
from ...core._risk import Estimator, Risk
from ...sampling._drivers import sobol
from ._figures import Vector, figures_of
from ._paths import Paths, require_settings
from ._shared_paths import shared_means

_SHARES = 0.3, 0.2, 0.5  # of the budget, by round
_SURVIVORS = 12, 2  # after the first and the second round, in multiples of the tail
_STRATA = 128


class _Plan(NamedTuple):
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
    level = require_settings(budget, level)

    @resumable
    def estimator(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        paths, (outer_key, inner_key) = Paths(problem, budget, sobol), split(key)
        count = _scenario_count(paths, level)
        states, ratios, _ = resized(paths.scenarios(outer_key, count, count, "plain"), count)
        plan = _plan(paths.calls, count, level, ratios if count == paths.given else None)
        few, more, most = plan.inner

        def extended(means: Vector, index: Any, start: int, stop: int) -> Vector:
            """From the means on the first `start` paths to those on the first `stop`."""
            if start == stop:
                return means
            new = shared_means(inner_key, paths.problem, taken(states, index), start, stop)
            return _blended(means, new, *paths.data(1 - start / stop))

        rough = shared_means(inner_key, paths.problem, states, 0, few)
        kept, strata = _first_cut(rough, ratios, plan.outer[1], plan.strata)
        better = extended(taken(rough, kept), kept, few, more)
        places = _worst(better, plan.outer[2])
        finalists = taken(kept, places)
        best = extended(taken(better, places), finalists, more, most)
        sampled = extended(taken(rough, strata), strata, few, most)
        rounds = rough, (kept, better), (finalists, best), (strata, sampled)
        found = _figures(*rounds, ratios, *paths.data(1 - level))
        spent = sum(plan.costs) * problem.cost
        sizes: dict[str, Any] = {"outer": plan.outer, "inner": plan.inner}
        return paths.risk(*found, ratios, count, level, None, spent, **sizes)

    return estimator


def _scenario_count(paths: Paths, level: float) -> int:
    """As many as can each have a first look, but no more than their own error calls for."""
    if paths.given and 8 * paths.given <= paths.calls:
        return paths.given
    # With fewer first paths, whole regions are often ranked wrongly.
    looks = min(paths.calls ** (1 / 3) / 2.5, 48)
    # Sobol points measure a tail with fewer scenarios, the fewer drivers they have.
    enough = 40 * 4 ** min(outer_size(paths.problem), 3) / (1 - level)
    count = 2 ** round(math.log2(min(_SHARES[0] * paths.calls / looks, enough)))
    return min(count, 2 ** int(math.log2(paths.most_scenarios)))


def _plan(calls: int, count: int, level: float, weights: Vector | None) -> _Plan:
    """Double the paths of the round that is furthest below its share, while the budget allows.

    Sobol paths are best in powers of two. What that leaves over lets more scenarios survive.
    """
    tail = count * (1 - level)
    if weights is not None:  # the lightest scenarios may be the worst
        light = count if is_traced(weights) else np.sum(np.cumsum(np.sort(weights)) < tail) + 1
        tail = max(tail, float(light))
    survivors = [min(math.ceil(times * tail) + 4, count) for times in _SURVIVORS]
    plan = _Plan([count, *survivors], [1, 1, 1], min(_STRATA, math.ceil(survivors[1] / 4)))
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
def _blended(old: Vector, new: Vector, share: Float[Array, ""]) -> Vector:
    return old + share * (new - old)


@step
def _worst(losses: Vector, count: int) -> Int[Array, " count"]:
    return jnp.argsort(-losses)[:count]


@step
def _first_cut(losses: Vector, ratios: Vector, kept: int, strata: int) -> tuple[Array, Array]:
    """The worst scenarios, and the middle ones of equally likely strata."""
    order = jnp.argsort(-losses)
    ends = jnp.cumsum(ratios[order])
    middles = jnp.searchsorted(ends, (jnp.arange(strata) + 0.5) * (ends[-1] / strata))
    return order[:kept], order[middles]


@step
def _figures(
    rough: Vector, second: Any, third: Any, sample: Any, ratios: Vector, tail: Array
) -> tuple[Array, Vector]:
    """The figures and all the losses, from each later round's scenarios and their means."""
    (kept, better), (finalists, best), (strata, sampled) = second, third, sample
    corrected = rough + jnp.mean(sampled - rough[strata])
    # A dropped scenario is taken to be no worse than any that stayed.
    losses = jnp.minimum(corrected, better.min()).at[kept].set(better)
    losses = jnp.minimum(losses, best.min()).at[finalists].set(best)
    figures = figures_of(losses, ratios, len(losses), tail, None)
    return figures.at[0].set(jnp.average(corrected, weights=ratios)), losses
