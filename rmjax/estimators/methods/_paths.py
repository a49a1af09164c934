"""What the budgeted forms of nested simulation share: inner paths on demand, and a pilot.

A pilot's choices are counts of paths by scenario, so they can be traced. Scenarios beyond the
chosen number are padding, which has no weight and gets no paths.
"""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ..._internal._arrays import on_device, resized, taken
from ..._internal._checks import is_traced, poison, require_count, require_finite
from ..._internal._keys import split
from ..._internal._steps import outermost, require_values, step, while_loop
from ...core._numpy_models import Batched
from ...core._problem import (
    Problem,
    Stage,
    driver_dtype,
    given_count,
    normal_count,
    outer_drivers,
    outer_size,
    require_problem,
)
from ...core._risk import NON_FINITE_ADVICE, Risk
from ...sampling._drivers import Drivers, draw_rows, even_rows, pseudo_random, sobol
from ...sampling._evaluate import losses_of, states_of
from ...sampling._scenarios import given_scenarios, require_tail, warn_of_draw, warn_of_thin_tail
from ._figures import Counts, Vector

_LEAST_CALLS = 256
_BLOCK_NUMBERS = 2**22
_SCENARIO_NUMBERS = 2**27  # in all the drivers and states that are held at once


class Scenarios(NamedTuple):
    states: PyTree
    ratios: Vector  # of likelihood: 1 unless they are tilted or weighted, and 0 in the padding
    group: Counts  # which of the sets that were asked for each is in; past the last in the padding

    def each(self, batches: Any) -> Counts:
        """That many batches in every scenario of the first set."""
        return (self.group == 0) * batches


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


class Paths:
    """A budget of `total` batches of `unit` inner paths, of which a pilot leaves `left`."""

    def __init__(self, problem: Problem, budget: int, drivers: Drivers) -> None:
        self.problem, self.drivers = require_problem(problem), drivers
        if isinstance(problem.inner, Batched):
            require_values("A NumPy model")
        self.calls, self.dtype = budget // problem.cost, driver_dtype(problem)
        if self.calls < _LEAST_CALLS:
            raise ValueError(
                f"A call of this problem costs {problem.cost:,} evaluations, so the budget must be"
                f" at least {_LEAST_CALLS * problem.cost:,}; got {budget:,}."
            )
        self.unit = 2 ** max(round(math.log2(self.calls ** (1 / 3) / 50)), 0)
        self.total, self.given = self.calls // self.unit, given_count(problem)
        each = 2 * max(round(math.sqrt(self.total // 16 / self.unit) / 4), 2)
        self.pilot = self.at_most_given(self.total // 16 // each), each
        self.left = self.total - math.prod(self.pilot)
        state = states_of(self.problem, np.zeros((1, outer_size(problem)), self.dtype))
        self.width = sum(x.size for x in jax.tree.leaves(state))
        self.most_scenarios = max(_SCENARIO_NUMBERS // (outer_size(problem) + self.width), 1_024)

    def at_most_given(self, count: int) -> int:
        return min(count, self.given or count)

    def data(self, *numbers: Any) -> Any:
        """Settings as arrays, so that steps do not compile again for other values."""
        return on_device(numbers, self.dtype)

    def outer(self, key: PRNGKeyArray, count: int, stage: Stage) -> tuple[Array, Vector | None]:
        """New outer drivers, and their likelihood ratios."""
        sizes = 0, count, normal_count(self.problem, stage), self.dtype
        even = self.drivers is sobol
        normals = even_rows(key, *sizes) if even else draw_rows(key, self.drivers, *sizes)
        return outer_drivers(self.problem, stage, normals)

    def scenarios(
        self, key: PRNGKeyArray, counts: Any, most: int, stage: Stage = "measure"
    ) -> Scenarios:
        """Sets of `counts` scenarios, `most` in all. A set as large as the given ones is those."""
        if outermost():
            most = min(_rounded_up(np.sum(counts), 4_096), max(most, self.most_scenarios))
        given = given_scenarios(self.problem) if self.given else None
        z, ratios, group = _arranged(*self.outer(key, most, stage), given, on_device(counts))
        return Scenarios(states_of(self.problem, z), ratios, group)

    def tally(
        self,
        key: PRNGKeyArray,
        states: PyTree,
        more: Counts,
        most: int,
        before: Tally | None = None,
        drivers: Drivers = pseudo_random,
    ) -> Tally:
        """Run `more` batches in each scenario, in blocks that suit `most` in all."""
        inner = math.prod(self.problem.inner_shape)
        limit = max(_BLOCK_NUMBERS // (self.unit * (inner + self.width + 16)), 1)
        size = _rounded_up(most, 256) if outermost() else -(-most // 2)
        shape = min(size, limit), self.unit, inner
        ends, total = _ends(more)

        def add_block(carry: tuple[Array, Tally]) -> tuple[Array, Tally]:
            done, tally = carry
            owners, z = _block(key, ends, done, shape, self.dtype, drivers)
            # A slow model is never called on the padding.
            rows = len(z) if is_traced(done) else min(len(z), (int(total) - int(done)) * self.unit)
            index, z = resized((owners, z), rows)
            losses = losses_of(self.problem, taken(states, index), z)
            require_finite(losses, "The payoff", NON_FINITE_ADVICE)
            losses = on_device(resized(losses, len(owners)), self.dtype)
            return _added(tally, losses, owners, ends, done, self.unit)

        if before is None:
            kinds = more.dtype, self.dtype, self.dtype, self.dtype
            before = Tally._make(np.zeros(len(more), kind) for kind in kinds)
        start = on_device((np.zeros((), total.dtype), before))
        return while_loop(lambda carry: carry[0] < total, add_block, start)[1]

    def noise_ratio(self, key: PRNGKeyArray) -> Float[Array, ""]:
        """From a pilot: the variance of a batch in a given scenario, over the variance of `L`."""
        (count, each), (outer_key, inner_key) = self.pilot, split(key)
        scenarios = self.scenarios(outer_key, count, count, "plain")
        return _noise_ratio(
            self.tally(inner_key, scenarios.states, scenarios.each(each), count * each)
        )

    def evaluations(self, *counts: Any) -> int:
        """Of a pilot and these batches. Where they are traced, it is the most that they can be."""
        spent = self.left if is_traced(counts) else int(np.sum(counts))
        return (self.total - self.left + spent) * self.unit * self.problem.cost

    def risk(
        self,
        figures: Float[Array, " figures"],
        losses: Vector,
        ratios: Vector,
        count: Any,
        level: float,
        threshold: float | None,
        evaluations: int,
        **details: Any,
    ) -> Risk:
        """The result, from figures in the order of `figures_of`, and `count` scenarios."""
        fields: dict[str, Any] = {"losses": losses, "likelihood_ratios": ratios}
        if is_traced((ratios, count)):  # the padding stays, without weight
            fields["likelihood_ratios"] = ratios * jnp.asarray(len(ratios) / count, ratios.dtype)
        else:
            fields = resized(fields, int(count))
            if plain := np.all(np.asarray(fields["likelihood_ratios"]) == 1):
                del fields["likelihood_ratios"]
            warn_of_thin_tail(int(count), level, not plain)
            warn_of_draw(self.problem, int(count))
        valid = require_finite(losses, "The conditional values", NON_FINITE_ADVICE)
        valid &= require_finite(figures, "The risk figures", NON_FINITE_ADVICE)
        mean, var, shortfall, *beyond = poison(valid, figures)
        if threshold is not None:
            details |= {"threshold": threshold, "loss_probability": jnp.clip(beyond[0], 0, 1)}
        shortfall = jnp.maximum(shortfall, var)
        return Risk(mean, var, shortfall, level, evaluations, diagnostics=details, **fields)


def require_settings(budget: int, level: float, threshold: float | None = None) -> float:
    """Check what every budgeted method takes, and return the level as a float."""
    require_count(budget, "budget", minimum=_LEAST_CALLS)
    if threshold is not None and not math.isfinite(threshold):
        raise ValueError(f"threshold must be a finite loss; got {threshold}.")
    return require_tail(budget, level)


def _rounded_up(size: Any, least: int) -> int:
    """An eager call knows its sizes, and takes powers of two so that few are ever compiled."""
    return max(1 << int(size - 1).bit_length(), least)


@step
def _arranged(
    z: Float[Array, "n outer"], ratios: Vector | None, given: Any, counts: Int[Array, "*sets"]
) -> tuple[Float[Array, "n outer"], Vector, Counts]:
    counts, index = jnp.atleast_1d(counts), jnp.arange(len(z))
    ends = jnp.cumsum(counts)
    group = jnp.searchsorted(ends, index, side="right", method="compare_all")
    ratios = jnp.ones(len(z), z.dtype) if ratios is None else ratios
    if given is not None:
        whole, place = counts[group] == len(given[0]), index - (ends - counts)[group]
        z = jnp.where(whole[:, None], given[0][place].astype(z.dtype), z)
        ratios = jnp.where(whole, 1 if given[1] is None else given[1][place], ratios)
    return z, jnp.where(index < ends[-1], ratios, 0).astype(z.dtype), group


@step
def _ends(counts: Counts) -> tuple[Counts, Int[Array, ""]]:
    return jnp.cumsum(counts), jnp.sum(counts)


@step
def _block(
    key: PRNGKeyArray,
    ends: Counts,
    done: Array,
    shape: tuple[int, ...],
    dtype: Any,
    drivers: Drivers,
) -> tuple[Int[Array, " paths"], Float[Array, "paths inner"]]:
    """The scenarios and the inner drivers of the next batches' paths."""
    batches, unit, inner = shape
    owners = jnp.searchsorted(ends, jnp.minimum(done + jnp.arange(batches), ends[-1] - 1), "right")
    index = done * unit + jnp.arange(batches * unit)
    return jnp.repeat(owners, unit), jax.vmap(lambda i: drivers(key, i, (inner,), dtype))(index)


@step
def _added(
    tally: Tally, losses: Array, owners: Array, ends: Counts, done: Array, unit: int
) -> tuple[Array, Tally]:
    means, owners = losses.reshape(-1, unit).mean(axis=1), owners[::unit]
    live = done + jnp.arange(len(means)) < ends[-1]
    opens = (tally.counts[owners] == 0) & (jnp.diff(owners, prepend=-1) > 0)
    first = tally.first.at[owners].add(jnp.where(opens, means, 0))
    gaps = jnp.where(live, means - first[owners], 0)
    counts = tally.counts.at[owners].add(live.astype(tally.counts.dtype))
    sums, squares = tally.sums.at[owners].add(gaps), tally.squares.at[owners].add(gaps**2)
    return done + len(means), Tally(counts, first, sums, squares)


@step
def _noise_ratio(pilot: Tally) -> Float[Array, ""]:
    """The upper scenarios decide it.

    They are few, and too few inner paths cost more accuracy than too many, so it is at least a
    quarter of the figure for all scenarios.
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
