"""Learn the rules that suit a product, choose the best, and measure it on fresh paths."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from .._internal._arrays import (
    as_count,
    average,
    on_device,
    on_host,
    power_of_two,
    reshaped,
    take_rows,
)
from .._internal._blocks import map_blocks, may_use_threads
from .._internal._checks import Valid, all_finite, is_traced, known, poison, require
from .._internal._keys import split
from .._internal._steps import cond, step, while_loop
from .._internal._tracing import Traced
from ..contracts._simulation import (
    Count,
    PathBlocks,
    PathSettings,
    mean_of_rounds,
    stacked,
    wanted_rounds,
)
from ..contracts._traced import Date, TracedContract, in_time_order
from ..core._measures import Estimate, Measure, mean_and_error
from ..core._reading import trace_model
from ._backward import NODES, Table, explore, hindsight, regress, suits_a_grid
from ._decisions import Action, Course, Product, Rule, count_faults, require_sound
from ._descent import BATCH, STEPS, train, untrained
from ._grid import Grid

_ERROR, _MOST_ROUNDS = 0.0005, 16  # default paths grow by rounds until a mean has this error
_WIDE_GAP = 0.005  # of the value; where the dual bound is further off, a network is tried too
_TABLE_NUMBERS, _TABLE_PATHS = 2**20, (1_024, 4_096)  # paths times nodes; and the paths' range
_MORE_PATHS = 4  # times as many, for a market of several numbers
_NETWORK_PATHS, _MOST_NUMBERS = 2**17, 2**26  # for training a network, and the numbers in them
_BLOCK = 2**12  # of those paths, which are simulated together
_KEPT, _FEW = 512, 48  # paths: for the dual bound and a plot, and to see whether bounds are finite
_WIDER = 4.0  # where bounds are infinite: times a network's reach, or one that was too short
_LEAP = 4_096.0  # times such a reach, if nothing within it was worth doing
_ZOOM, _MOST_ATTEMPTS = 8.0, 5  # a search so many times as wide as the actions is narrowed
_COVERAGE, _PROGRESS = 0.25, 1.5  # a grid that is used less is placed again, while that helps so
_RARE = 1e-3  # the share of the actions that may lie at the end of the search


class Settings(NamedTuple):
    """The arguments of `best_policy`, the dates' years, and whether the action reaches a jump."""

    paths: PathSettings
    steps: int | None
    years: tuple[float, ...]
    action_jumps: bool


class Goal(NamedTuple):
    """What is minimised, traced for a batch of training, for a block of paths, and for a round."""

    batch: Traced
    block: Traced
    round: Traced
    is_mean: bool


def read_goal(measure: Measure | None, source: PathBlocks, dtype: np.dtype) -> Goal:
    def traced(size: int) -> Traced:
        vector = jax.ShapeDtypeStruct((size,), dtype)
        found = trace_model("measure", measure or average, vector, vector)
        shapes = jax.tree.map(jnp.shape, found.result)
        require(shapes == (), f"The measure must give one number; got the shape {shapes}.")
        return found

    sizes = BATCH, source.size, source.size * source.blocks
    return Goal._make((*map(traced, sizes), measure is None))


class Choice(eqx.Module):
    """One of several rules, where `jit` or `vmap` leaves it open which."""

    rules: list[Rule]
    number: Int[Array, ""]

    def __call__(self, product: Product, date: Date, *rest: PyTree) -> Action:
        branches = [functools.partial(rule, product) for rule in self.rules]
        return jax.lax.switch(self.number, branches, date, *rest)


class SamplePaths(NamedTuple):
    """A few paths: their flat markets, and the holder's courses."""

    markets: Float[Array, "n dates inputs"]
    courses: Course


class Solution(NamedTuple):
    """`loss` is the goal on fresh paths, and `gap` the most by which any rule could lower it."""

    rule: Rule
    loss: Estimate
    gap: Estimate
    actions: Float[Array, "dates actions"]
    paths: Count
    sample: SamplePaths


def solve(key: PRNGKeyArray, product: Product, goal: Goal, settings: Settings) -> Solution:
    for_table, for_network, for_choice, for_value = split(key, 4)
    fresh = functools.partial(settings.paths.fresh_blocks, contract=product.market)
    rules: list[Rule] = []
    hedge: Table | None = None
    valid: Valid = np.True_
    wide: Valid = np.True_
    gap = Estimate(*np.array([np.inf, 0], product.start.dtype))
    if suits_a_grid(product) and (goal.is_mean or settings.action_jumps):
        tried, z = _learn_table(for_table, product, settings)
        rules, valid = [tried.table], tried.valid
        if goal.is_mean:
            hedge = tried.table
            gap, wide = _gap(hindsight(product, hedge, take_rows(z, np.s_[:_KEPT])), tried)
    if known(wide) is not False:
        steps = as_count(on_host(wide) * (settings.steps or STEPS))
        noises = (False, True) if settings.action_jumps and hedge is None else (False,)
        for_paths, for_weights = split(for_network)
        markets = _training_markets(for_paths, product, settings)
        start, faults = untrained(for_weights, product, markets, settings.action_jumps)
        valid &= require_sound(faults)
        rules += [train(for_weights, product, start, markets, goal.batch, steps, x) for x in noises]

    def measured(rule: Rule, key: PRNGKeyArray, turn: Count = 0) -> tuple[_Losses, SamplePaths]:
        return _round(product, rule, hedge, goal, fresh(key), turn)

    rule, source = rules[0], fresh(for_value)
    if len(rules) > 1:
        losses = stacked([measured(x, for_choice)[0].whole for x in rules])
        rule = Choice(rules, losses.argmin()) if is_traced(losses) else rules[int(losses.argmin())]
    first, sample = measured(rule, for_value)
    rounds: Count = 1
    if goal.is_mean and settings.paths.paths is None:
        most = source.affordable_rounds(product.market, _MOST_ROUNDS)
        rounds = wanted_rounds(first.blocks, _ERROR, most)
    found, count = mean_of_rounds(first, lambda turn: measured(rule, for_value, turn)[0], rounds)
    return Solution(
        rule,
        _with_error(found, valid),
        gap,
        found.actions,
        count * source.blocks * source.size,
        sample,
    )


class _Attempt(NamedTuple):
    """A table, and what it did on a block of fresh paths.

    Attributes:
        reach: for another attempt, which is wanted if this one is `unsettled`.
        coverage: the least share of an axis's cells that the paths spanned.
        has_bound: whether the bounds are finite, and the table's reach held no action back.
    """

    table: Table
    number: Count
    earned: Float[Array, " n"]
    reach: Float[Array, ""]
    coverage: Float[Array, ""]
    unsettled: Valid
    has_bound: Bool[Array, ""]
    valid: Valid


def _learn_table(
    key: PRNGKeyArray, product: Product, settings: Settings
) -> tuple[_Attempt, Float[Array, "n drivers"]]:
    """The last attempt, and its fresh paths' drivers.

    Bounds may be infinite, or far wider than any good action. The search is then widened or
    narrowed, and the grids follow the attempt before.
    """
    (for_paths, for_habits, for_trial), market = split(key, 3), product.market
    fresh, size = settings.paths.fresh_blocks(for_trial, market), NODES[len(product.start)]
    trial, far = fresh.draw(market, np.uint32(0)), on_device(np.inf, product.start.dtype)

    def guess() -> Array:
        return _WIDER * untrained(for_habits, product, _markets(product, trial), False)[0].reach

    reach = cond(_is_unbounded(product, trial), guess, lambda: far)
    grids, faults = explore(for_habits, product, trial, reach, None, size)
    valid = require_sound(faults)
    if not is_traced(grids):  # a short lattice needs few nodes
        nodes = np.prod(np.asarray(grids.numbers)[..., -1] + 1, axis=1).max()
        size = min(size, power_of_two(2 * nodes - 1))
    usual = int(np.clip(_TABLE_NUMBERS // size, *_TABLE_PATHS))
    paths = settings.paths.training or usual * (_MORE_PATHS if market.inputs > 1 else 1)
    z = _draw(fresh._replace(key=for_paths), market, paths)
    order = in_time_order(market, np.array(settings.years))

    def attempt(grids: Grid, reach: Array, number: Count, before: Array, valid: Valid) -> _Attempt:
        table = regress(product, grids, reach, order, z, size)
        earned, *_, sample = _totals(product, table, table, trial)
        return _judged(table, earned, sample.courses, number, before, valid)

    def again(last: _Attempt) -> _Attempt:
        grids, faults = explore(for_habits, product, trial, last.reach, last.table, size)
        return attempt(
            grids, last.reach, last.number, last.coverage, last.valid & require_sound(faults)
        )

    first = attempt(grids, reach, np.int32(0), far, valid & order[1].valid)
    return while_loop(lambda last: last.unsettled, again, first), trial


def _draw(source: PathBlocks, market: TracedContract, paths: int) -> Float[Array, "n drivers"]:
    """At least so many paths, in whole batches."""
    size = min(max(source.size, BATCH), power_of_two(max(paths, BATCH)))
    source = source._replace(size=size, blocks=-(-paths // size))
    blocks = source.one_round(functools.partial(source.draw, market), 0, "Simulating")
    return reshaped(blocks, -1, market.drivers)


@functools.partial(step, work="brief")
def _is_unbounded(product: Product, z: Float[Array, "n drivers"]) -> Bool[Array, ""]:
    """Whether an infinite bound is met by a holder who is idle, or always goes to one end."""

    def course(side: ArrayLike, markets: PyTree) -> Course:
        def rule(*given: PyTree) -> Action:
            far = jnp.clip(side, *given[-1])
            return jnp.where(jnp.isinf(far), given[-1].idle() + jnp.sign(side), far)

        return product.follow(rule, markets)

    sides = np.resize(np.array([-np.inf, 0, np.inf], z.dtype), len(z[:_FEW]))
    return jax.vmap(course)(sides, product.markets(z[:_FEW])).is_unbounded()


@functools.partial(step, work="brief")
def _judged(
    table: Table, earned: Array, courses: Course, number: Count, before: Array, valid: Valid
) -> _Attempt:
    """`before` is the `coverage` of the last attempt."""
    searched, start = courses.bounds.within(table.reach), courses.bounds.idle()
    ends = zip(searched, courses.bounds, strict=True)
    confined = sum(jnp.mean((courses.actions == x) & (x != bound)) for x, bound in ends) > _RARE
    used = jnp.max(abs(courses.actions - start))
    room = jnp.max(jnp.maximum(start - searched.least, searched.most - start))
    grids, held = take_rows(table.grids, np.s_[:-1]), courses.held
    low, high = (jax.vmap(Grid.places)(grids, x) for x in (held.min(axis=0), held.max(axis=0)))
    cells = (grids.counts() - 1).sum(axis=0)
    coverage = jnp.min(jnp.where(cells > 0, (high - low).sum(axis=0) / cells, 1))
    coarse = (coverage < _COVERAGE) & ((number == 0) | (coverage > _PROGRESS * before))
    # A fixed cost may make every action within a guessed reach a loss.
    is_still = jnp.all(courses.actions == start, axis=(0, 1)).any()
    leaps = is_still & (number == 0) & jnp.isfinite(table.reach)
    unsettled = (confined | coarse | leaps | (used < room / _ZOOM)) & (number + 1 < _MOST_ATTEMPTS)
    narrower = jnp.clip(2 * used, room / _ZOOM**2, table.reach)
    reach = jnp.select([leaps, confined], [_LEAP * table.reach, _WIDER * table.reach], narrower)
    has_bound = ~(confined | courses.is_unbounded())
    return _Attempt(
        table, number + 1, earned, reach, coverage, unsettled, has_bound, jnp.asarray(valid)
    )


@functools.partial(step, work="brief")
def _gap(best: Float[Array, " n"], tried: _Attempt) -> tuple[Estimate, Bool[Array, ""]]:
    """How far the dual bound lies above the table's value, and whether that is far.

    Interpolation errs in the bound as in the table's own estimate of today's value. Where that
    estimate is below what the table really earned, the bound is raised by as much, and once more
    for what so coarse a grid may have cost the policy.
    """
    (gap, error), earned = mean_and_error(best - tried.earned[: len(best)]), tried.earned.mean()
    gap += 2 * jnp.maximum(earned - tried.table.fits.level[0, 0], 0)
    gap = jnp.where(tried.has_bound, jnp.maximum(gap, 0), jnp.inf)
    return Estimate(gap, error), ~(gap <= _WIDE_GAP * abs(earned))


def _training_markets(key: PRNGKeyArray, product: Product, settings: Settings) -> PyTree:
    market = product.market
    usual = min(_NETWORK_PATHS, BATCH * (settings.steps or STEPS), _MOST_NUMBERS // market.width)
    z = _draw(settings.paths.fresh_blocks(key, market), market, settings.paths.training or usual)
    return map_blocks(
        Partial(_markets, product), z, _BLOCK, together=may_use_threads(), padded=True
    )


_markets = step(Product.markets)


class _Losses(NamedTuple):
    """The goal on a round of paths and on each of its blocks, and the mean actions."""

    whole: Float[Array, ""]
    blocks: Float[Array, " blocks"]
    actions: Float[Array, "dates actions"]


def _round(
    product: Product, rule: Rule, hedge: Table | None, goal: Goal, source: PathBlocks, turn: Count
) -> tuple[_Losses, SamplePaths]:
    def one(number: Count) -> PyTree:
        return _totals(product, rule, hedge, source.draw(product.market, number))

    totals, actions, faults, sample = source.one_round(one, turn, "Measuring")
    valid = require_sound(on_host(faults).sum(axis=0))
    losses = _losses(goal, totals, actions, valid)
    require(
        all_finite(losses.blocks) & all_finite(losses.whole),
        "The amounts are finite, but their measure is not. Look for an overflow, or use float64.",
    )
    return losses, take_rows(sample, 0)


@step
def _totals(
    product: Product, rule: Rule, hedge: Table | None, z: Float[Array, "n drivers"]
) -> tuple[Float[Array, " n"], Float[Array, "dates actions"], Int[Array, "dates 4"], SamplePaths]:
    """Each path's sum of amounts, less the martingale of any `hedge`; and the mean actions."""
    markets = product.markets(z)
    courses = jax.vmap(Partial(Product.follow, product, rule))(markets)
    totals = courses.amounts.sum(axis=1)
    if hedge is not None:
        totals -= hedge.martingale(product, z, markets, courses.held)
    sample = SamplePaths(product.flat_markets(markets), courses)
    faults = count_faults(product, markets, courses)
    return totals, courses.actions.mean(axis=0), faults, take_rows(sample, np.s_[:_KEPT])


def equally_weighted(measure: Traced, totals: Float[Array, " n"]) -> Float[Array, ""]:
    return measure(-totals, jnp.full_like(totals, 1 / len(totals)))


@step
def _losses(
    goal: Goal, totals: Float[Array, "blocks size"], actions: Array, valid: Valid
) -> _Losses:
    blocks = jax.vmap(Partial(equally_weighted, goal.block))(totals)
    whole = poison(valid, equally_weighted(goal.round, totals.ravel()))
    return _Losses(whole, blocks, actions.mean(axis=0))


@functools.partial(step, work="brief")
def _with_error(losses: _Losses, valid: Valid) -> Estimate:
    return Estimate(poison(valid, losses.whole), mean_and_error(losses.blocks).standard_error)
