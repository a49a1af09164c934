"""What the methods that run from a budget alone share: scenarios, tallies of paths, and a pilot.

A pilot's choices are counts of paths by scenario, so they can be traced. Scenarios beyond the
chosen number are padding, which has no weight and gets no paths. The choices minimise the error
that a normal `L` would have, by the formulas at the end of this file.
"""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from ..._internal._arrays import average, on_device, power_of_two, resized, take_rows
from ..._internal._checks import is_traced, poison, require_count, require_finite
from ..._internal._keys import split
from ..._internal._steps import for_device, outermost, require_values, step, while_loop
from ...core._estimator import estimating
from ...core._numpy_models import Batched, resumable
from ...core._problem import Problem, Stage, driver_dtype, given_count, outer_size, require_problem
from ...core._risk import NON_FINITE_ADVICE, Estimator, Risk
from ...core._tail import var_and_es
from ...sampling._drivers import Drivers, padded, sobol
from ...sampling._evaluate import InnerPaths, inner_means, state_size, states_of
from ...sampling._scenarios import (
    STATE_NUMBERS,
    Ratios,
    draw_scenarios,
    given_scenarios,
    require_tail,
    warn_of_draw,
    warn_of_thin_tail,
)

Scalar = Float[Array, ""]
Vector = Float[Array, " n"]
Count = Int[Array, ""]
Counts = Int[Array, " n"]

_LEAST_CALLS = 256  # fewer leave a pilot less than four scenarios
_PILOT_SHARE = 16  # the pilot takes one part in so many of the budget
_LEAST_ROWS = 4_096  # scenarios are padded to a power of two from here, so that few sizes compile
# A JAX model runs the budget in at least so many blocks, so that little is lost in the padding of
# each tally's last one. A block stays in a CPU's cache, and a NumPy model's requests are larger.
_BLOCKS, _BLOCK_NUMBERS, _REQUEST_NUMBERS = 512, 2**19, 2**22


class Target(NamedTuple):
    """The probability `1 - level`, and any threshold of a loss. As arrays, they compile nothing."""

    tail: Scalar
    threshold: Scalar | None


class Weighting(NamedTuple):
    """The likelihood ratios of so many scenarios, which are 1 unless tilted, and 0 in padding."""

    ratios: Vector
    scenarios: Count


class NestedFigures(NamedTuple):
    """What these methods estimate. The probability is that of a loss beyond any threshold."""

    mean: Scalar
    value_at_risk: Scalar
    expected_shortfall: Scalar
    loss_probability: Scalar | None


def figures_of(losses: Vector, weighting: Weighting, target: Target) -> NestedFigures:
    masses = weighting.ratios / weighting.scenarios
    var, shortfall = var_and_es(losses, target.tail, masses)  # type: ignore[arg-type]
    beyond = None if target.threshold is None else jnp.sum(masses * (losses > target.threshold))
    return NestedFigures(average(losses, weighting.ratios), var, shortfall, beyond)


class ScenarioSets(NamedTuple):
    """Independent sets of scenarios, one after another, and then padding.

    Attributes:
        member: the set that each scenario is in. The padding comes after the last.
    """

    states: PyTree
    ratios: Vector
    member: Counts

    def each(self, batches: ArrayLike) -> Counts:
        """That many batches in every scenario of the first set."""
        return (self.member == 0) * batches


class Tally(NamedTuple):
    """Each scenario's batches, summed about its first, so that large losses keep their digits."""

    counts: Counts
    first: Vector
    sums: Vector
    squares: Vector

    @property
    def means(self) -> Vector:
        return self.first + self.sums / jnp.maximum(self.counts, 1)

    @property
    def scatter(self) -> Vector:
        """The sum of squares about the mean."""
        return jnp.maximum(self.squares - self.sums**2 / jnp.maximum(self.counts, 1), 0)


def budgeted(
    method: Callable[[PRNGKeyArray, "Budget"], Risk],
    budget: int,
    level: float,
    threshold: float | None = None,
    drivers: Drivers = sobol,
) -> Estimator:
    """The estimator of a method that makes all its choices from a `Budget`."""
    budget = require_count(budget, "budget", minimum=_LEAST_CALLS)
    if threshold is not None and not math.isfinite(threshold):
        raise ValueError(f"threshold must be a finite loss; got {threshold}.")
    level = require_tail(budget, level)

    @estimating
    @resumable
    def estimator(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        return method(key, Budget(problem, budget, level, threshold, drivers))

    return estimator


class Budget:
    """One run's problem, and what it may spend. Paths are handed out in batches.

    Attributes:
        calls: of `inner`, which the budget buys.
        batch: the paths in a batch. It grows with the budget, which keeps the bookkeeping small.
        total, left: the batches in all, and those that a pilot leaves.
        most_scenarios: as many as fit in memory.
    """

    def __init__(
        self, problem: Problem, budget: int, level: float, threshold: float | None, drivers: Drivers
    ) -> None:
        self.problem, self.level, self.threshold = require_problem(problem), level, threshold
        if isinstance(problem.inner, Batched):
            require_values("A NumPy model")
        self.calls, self.dtype = budget // problem.cost, driver_dtype(problem)
        if self.calls < _LEAST_CALLS:
            raise ValueError(
                f"A call of this problem costs {problem.cost:,} evaluations, so the budget must be"
                f" at least {_LEAST_CALLS * problem.cost:,}; got {budget:,}."
            )
        self.drivers, self.given = padded(drivers, outer_size(problem)), given_count(problem)
        self.target = Target(*on_device((1 - level, threshold), self.dtype))
        # A scenario is best given about the cube root of the calls, so it gets dozens of batches.
        self.batch = 2 ** max(round(math.log2(self.calls ** (1 / 3) / 50)), 0)
        self.total = self.calls // self.batch
        pilot = self.total // _PILOT_SHARE
        self._pilot_batches = 2 * max(round(math.sqrt(pilot / self.batch) / 4), 2)
        self._pilot_scenarios = self.at_most_given(pilot // self._pilot_batches)
        self.left = self.total - self._pilot_scenarios * self._pilot_batches
        self._state_size = state_size(self.problem, features=False)
        self.most_scenarios = max(STATE_NUMBERS // (outer_size(problem) + self._state_size), 1_024)

    def at_most_given(self, count: int) -> int:
        """A problem's given scenarios are each taken once, if the budget reaches that far."""
        return min(count, self.given or count)

    def scenarios(
        self, key: PRNGKeyArray, counts: ArrayLike, most: int, stage: Stage = "measure"
    ) -> ScenarioSets:
        """Sets of `counts` scenarios, `most` in all. A set as large as the given ones is those."""
        if outermost():
            rows = max(power_of_two(2 * int(np.sum(counts)) - 1), _LEAST_ROWS)
            most = min(rows, max(most, self.most_scenarios))
        drawn = draw_scenarios(key, self.problem, most, self.drivers, stage)
        given = given_scenarios(self.problem) if self.given else None
        z, ratios, member = _in_sets(*drawn, given, on_device(counts))
        return ScenarioSets(states_of(self.problem, z), ratios, member)

    def tally(
        self, key: PRNGKeyArray, states: PyTree, more: Counts, before: Tally | None = None
    ) -> Tally:
        """Run `more` batches in each scenario, and add them to those `before`."""
        if before is None:
            kinds = more.dtype, self.dtype, self.dtype, self.dtype
            before = on_device(Tally._make(np.zeros(len(more), kind) for kind in kinds))
        paths = InnerPaths(key, self.batch, sharing="consecutive")
        width = self.batch * (math.prod(self.problem.inner_shape) + self._state_size + 16)
        if isinstance(self.problem.inner, Batched):
            size = power_of_two(min(max(2 * int(np.sum(more)), 256), _REQUEST_NUMBERS / width))
            return _tally(self.problem, paths, states, more, before, size)
        size = for_device(power_of_two(min(self.total / _BLOCKS, _BLOCK_NUMBERS / width)))
        tally = _compiled_tally(self.problem, paths, states, more, before, size)
        require_finite(tally.sums, "The conditional values", NON_FINITE_ADVICE)
        return tally

    def noise_ratio(self, key: PRNGKeyArray) -> Scalar:
        """From a pilot: the variance of a batch in a given scenario, over the variance of `L`."""
        outer_key, inner_key = split(key)
        pilot = self.scenarios(outer_key, self._pilot_scenarios, self._pilot_scenarios, "plain")
        return _noise_ratio(self.tally(inner_key, pilot.states, pilot.each(self._pilot_batches)))

    def calls_with_pilot(self, *batches: Counts) -> int:
        """Those of a pilot and these batches. If they are traced, it is the most they can be."""
        spent = self.left if is_traced(batches) else int(np.sum(batches))
        return (self.total - self.left + spent) * self.batch

    def risk(
        self,
        figures: NestedFigures,
        losses: Vector,
        weighting: Weighting,
        calls: int,
        **diagnostics: object,
    ) -> Risk:
        """The result of so many calls. Under a trace the padding stays in it, without weight."""
        ratios: Ratios
        if is_traced(weighting):
            ratios = weighting.ratios * (len(losses) / weighting.scenarios).astype(self.dtype)
        else:
            losses, ratios = resized((losses, weighting.ratios), int(weighting.scenarios))
            ratios = None if np.all(np.asarray(ratios) == 1) else ratios
            warn_of_thin_tail(len(losses), self.level, tilted=ratios is not None)
            warn_of_draw(self.problem, len(losses))
        table = jnp.stack(figures[:3])
        valid = require_finite(losses, "The conditional values", NON_FINITE_ADVICE)
        valid &= require_finite(table, "The risk figures", NON_FINITE_ADVICE)
        mean, var, shortfall = poison(valid, table)
        if figures.loss_probability is not None:
            probability = jnp.clip(poison(valid, figures.loss_probability), 0, 1)
            diagnostics |= {"threshold": self.threshold, "loss_probability": probability}
        return Risk(
            mean,
            var,
            jnp.maximum(shortfall, var),  # their corrections are separate, and noisy
            self.level,
            calls * self.problem.cost,
            losses=losses,
            likelihood_ratios=ratios,
            diagnostics=diagnostics,
        )


@step
def _in_sets(
    z: Float[Array, "n outer"],
    ratios: Ratios,
    given: tuple[Array, Ratios] | None,
    counts: Int[Array, "*sets"],
) -> tuple[Float[Array, "n outer"], Vector, Counts]:
    """Drawn scenarios as the fields of `ScenarioSets`, with drivers in place of states."""
    counts, index = jnp.atleast_1d(counts), jnp.arange(len(z))
    ends = jnp.cumsum(counts)
    member = jnp.searchsorted(ends, index, side="right", method="compare_all")
    ratios = jnp.ones(len(z), z.dtype) if ratios is None else ratios
    if given is not None:
        whole, place = counts[member] == len(given[0]), index - (ends - counts)[member]
        z = jnp.where(whole[:, None], given[0][place].astype(z.dtype), z)
        ratios = jnp.where(whole, 1 if given[1] is None else given[1][place], ratios)
    return z, jnp.where(index < ends[-1], ratios, 0).astype(z.dtype), member


def _tally(
    problem: Problem, paths: InnerPaths, states: PyTree, more: Counts, before: Tally, size: int
) -> Tally:
    """Number the batches, scenario after scenario, and run `size` of them at a time."""
    total = more.sum()

    def add_block(carry: tuple[Count, Tally]) -> tuple[Count, Tally]:
        done, tally = carry
        numbers, owners = _next_batches(ends, done, size)
        # A NumPy model is never called on the padding.
        live = size if is_traced(done) else min(size, int(total) - int(done))
        chosen = take_rows(states, resized(owners, live))
        means = inner_means(problem, chosen, paths, resized(numbers, live)).means
        return done + size, _added(tally, resized(means, size), owners, numbers < total)

    ends = more.cumsum()
    return while_loop(lambda carry: carry[0] < total, add_block, (0 * total, before))[1]


_compiled_tally = step(_tally)


@step
def _next_batches(ends: Counts, done: Count, size: int) -> tuple[Counts, Counts]:
    """Their numbers, and the scenarios that they belong to."""
    numbers = done + jnp.arange(size)
    return numbers, jnp.searchsorted(ends, jnp.minimum(numbers, ends[-1] - 1), "right")


@step
def _added(tally: Tally, means: Vector, owners: Counts, live: Array) -> Tally:
    opens = (tally.counts[owners] == 0) & (jnp.diff(owners, prepend=-1) > 0)
    first = tally.first.at[owners].add(jnp.where(opens, means, 0))
    gaps = jnp.where(live, means - first[owners], 0)
    counts = tally.counts.at[owners].add(live.astype(tally.counts.dtype))
    return Tally(
        counts, first, tally.sums.at[owners].add(gaps), tally.squares.at[owners].add(gaps**2)
    )


@step
def _noise_ratio(pilot: Tally) -> Scalar:
    """The ratio among the upper scenarios, where the slope of the quantiles gives the deviation.

    They are few, and too few inner paths cost more accuracy than too many, so it is at least a
    quarter of the ratio among all the scenarios.
    """
    live, each = pilot.counts > 0, pilot.counts[0]
    means, noises = jnp.where(live, pilot.means, jnp.nan), pilot.scatter / (each - 1)

    def ratio(noise: Array, variance: Array) -> Array:
        least = variance * jnp.sqrt(2 / live.sum())  # what the pilot can tell from nothing
        return jnp.where(variance > 0, noise / jnp.maximum(variance - noise / each, least), 0)

    low, high = jnp.nanquantile(means, jnp.array([0.7, 0.96], means.dtype))
    slope = (high - low) / (NormalDist().inv_cdf(0.96) - NormalDist().inv_cdf(0.7))
    upper = ratio(noises.mean(where=means >= jnp.minimum(low, jnp.nanmax(means))), slope**2)
    return jnp.maximum(ratio(noises.mean(where=live), jnp.nanvar(means)) / 4, upper)


def plain_bias(tail: Scalar, noise: ArrayLike) -> Array:
    """VaR's bias in deviations of `L`. `noise` is the variance of a mean over that of `L`."""
    return depth(tail) * (jnp.sqrt(1 + noise) - 1)


def quantile_variance(tail: Scalar) -> Scalar:
    """Of a standard normal sample's quantile, times the size of the sample."""
    return tail * (1 - tail) / density(tail) ** 2


def density(tail: Scalar) -> Scalar:
    """Of a standard normal at its quantile."""
    return norm.pdf(norm.ppf(tail))


def depth(tail: Scalar) -> Scalar:
    """The standard deviations from the mean to the quantile, but at least one."""
    return jnp.maximum(jnp.abs(norm.ppf(tail)), 1)


def most_batches(total: Count, tail: Scalar) -> Scalar:
    """The most that a scenario can have on average, if three scenarios are to lie in the tail."""
    return jnp.maximum(total * jnp.minimum(tail, 1 - tail) / 3, 2)
