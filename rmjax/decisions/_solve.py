"""Learn the rules that suit a product, choose the best, and measure it on fresh paths."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._internal._arrays import as_count, average, joined, on_host, reshaped, take_rows
from .._internal._checks import Valid, is_traced, known, poison, require
from .._internal._keys import split
from .._internal._steps import step
from .._internal._tracing import Traced
from ..contracts._simulation import (
    Count,
    PathBlocks,
    PathSettings,
    mean_of_rounds,
    wanted_rounds,
)
from ..contracts._traced import Date, in_time_order
from ..core._measures import Estimate, Measure, mean_and_error
from ..core._reading import trace_model
from ._backward import NODES, Table, explore, hindsight, regress, suits_a_grid
from ._decisions import Action, Held, Product, Range, Rule, count_faults, require_sound
from ._descent import BATCH, STEPS, train, untrained

_ERROR, _MOST_ROUNDS = 0.0005, 16  # default paths grow by rounds until a mean has this error
_WIDE_GAP = 0.005  # of the value; where the dual bound is further off, a network is tried too
_TABLE_NUMBERS, _TABLE_PATHS = 2**20, (1_024, 4_096)  # paths times nodes; and the paths' range
_MORE_PATHS = 4  # times as many, for a market of several numbers
_NETWORK_PATHS, _MOST_NUMBERS = 2**17, 2**26  # for training a network, and the numbers in them
_DUAL_PATHS, _KEPT = 1_024, 512  # paths for the dual bound, and for a plot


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
    markets: Float[Array, "n dates inputs"]
    held: Float[Array, "n dates held"]
    actions: Float[Array, "n dates actions"]


class Solution(NamedTuple):
    """`loss` is the goal on fresh paths, and `gap` the most by which any rule could lower it."""

    rule: Rule
    loss: Estimate
    gap: Estimate
    paths: Count
    sample: SamplePaths


def solve(key: PRNGKeyArray, product: Product, goal: Goal, settings: Settings) -> Solution:
    for_table, for_network, for_gap, for_choice, for_value = split(key, 5)
    fresh = functools.partial(settings.paths.fresh_blocks, contract=product.market)
    rules: list[Rule] = []
    hedge, valid, wide = None, np.True_, np.True_
    gap = Estimate(*np.array([np.inf, 0], product.start.dtype))
    if suits_a_grid(product) and (goal.is_mean or settings.action_jumps):
        table, valid, unbounded = _learn_table(for_table, product, settings)
        rules.append(table)
        if goal.is_mean:
            hedge, z = table, _draw(fresh(for_gap), product, _DUAL_PATHS)
            best = hindsight(product, table, z)
            earned = _totals(product, table, table, z)[0]
            gap, wide, bound = _gap(best, earned, table.fits.level, unbounded)
    if known(wide) is not False:
        steps = as_count(on_host(wide) * (settings.steps or STEPS))
        networks, sound = _learn_networks(for_network, product, goal, steps, settings)
        rules, valid = rules + networks, valid & sound

    rule = rules[0]
    if len(rules) > 1:
        losses = [_round(product, x, hedge, goal, fresh(for_choice), 0)[0][0] for x in rules]
        number = on_host(joined([reshaped(x, 1) for x in losses])).argmin()
        rule = Choice(rules, number) if is_traced(number) else rules[int(number)]
    source, rounds = fresh(for_value), 1
    first, sample = _round(product, rule, hedge, goal, source, 0)
    if goal.is_mean and settings.paths.paths is None:
        most = source.affordable_rounds(product.market, _MOST_ROUNDS)
        rounds = wanted_rounds(first[1], _ERROR, most)
    more = lambda turn: _round(product, rule, hedge, goal, source, turn)[0]
    (loss, blocks), rounds = mean_of_rounds(first, more, rounds)
    loss = _with_error(loss, blocks, valid)
    return Solution(rule, loss, gap, rounds * source.blocks * source.size, sample)


def _draw(source: PathBlocks, product: Product, paths: int) -> Float[Array, "n drivers"]:
    """At least so many paths, as one set of the source's points."""
    return source._replace(size=paths).draw(product.market, np.uint32(0))


def _learn_table(
    key: PRNGKeyArray, product: Product, settings: Settings
) -> tuple[Table, Valid, Valid]:
    (for_paths, for_habits), market, size = split(key), product.market, NODES[len(product.start)]
    usual = int(np.clip(_TABLE_NUMBERS // size, *_TABLE_PATHS))
    paths = settings.paths.training or usual * (_MORE_PATHS if market.inputs > 1 else 1)
    z = _draw(settings.paths.fresh_blocks(for_paths, market), product, -(-paths // BATCH) * BATCH)
    explored = explore(for_habits, product, z, size)
    valid = require_sound(explored.faults)
    rotation, timeline = in_time_order(market, np.array(settings.years))
    table = regress(product, explored.grids, rotation, timeline, z, size)
    return table, valid & timeline.valid, explored.unbounded


@functools.partial(step, work="brief")
def _gap(best: Array, earned: Array, levels: Array, unbounded: Valid) -> PyTree:
    gap, error = mean_and_error(best - earned)
    gap = jnp.where(
        unbounded, jnp.inf, jnp.maximum(gap + jnp.maximum(earned.mean() - levels[0, 0], 0), 0)
    )
    return Estimate(gap, error), ~(gap <= _WIDE_GAP * abs(earned.mean())), None


def _learn_networks(
    key: PRNGKeyArray, product: Product, goal: Goal, steps: Array, settings: Settings
) -> tuple[list[Rule], Valid]:
    (for_paths, for_weights, for_noise), market = split(key, 3), product.market
    usual = min(_NETWORK_PATHS, BATCH * (settings.steps or STEPS), _MOST_NUMBERS // market.width)
    source = settings.paths.fresh_blocks(for_paths, market)
    source = source._replace(size=max(source.size, BATCH))
    source = source._replace(blocks=-(-(settings.paths.training or usual) // source.size))
    blocks = source.one_round(lambda k: _markets(product, source.draw(market, k)), 0, "Simulating")
    markets = jax.tree.map(lambda x: reshaped(x, -1, *x.shape[2:]), blocks)
    start, faults = untrained(for_weights, product, markets, settings.action_jumps)
    valid = require_sound(faults)
    kinds = (False, True) if settings.action_jumps else (False,)
    return [train(for_noise, product, start, markets, goal.batch, steps, x) for x in kinds], valid


_markets = step(Product.markets)


def _round(
    product: Product, rule: Rule, hedge: Table | None, goal: Goal, source: PathBlocks, turn: Count
) -> tuple[tuple[Array, Array], SamplePaths]:
    """The goal on a round of paths and on each of its blocks, and a few of the paths."""
    one = lambda k: _totals(product, rule, hedge, source.draw(product.market, k))
    totals, faults, sample = source.one_round(one, turn, "Measuring")
    valid = require_sound(on_host(faults).sum(axis=0))
    return _goal_on(goal, totals, valid), take_rows(sample, 0)


@step
def _totals(
    product: Product, rule: Rule, hedge: Table | None, z: Float[Array, "n drivers"]
) -> tuple[Float[Array, " n"], Int[Array, "dates 4"], SamplePaths]:
    """Each path's sum of amounts, less the martingale of any `hedge`."""
    markets = product.markets(z)
    courses = jax.vmap(Partial(Product.follow, product, rule))(markets)
    totals = courses.amounts.sum(axis=1)
    if hedge is not None:
        totals -= hedge.martingale(product, z, markets, courses.held)
    sample = SamplePaths(product.flat_markets(markets), courses.held, courses.actions)
    return totals, count_faults(product, markets, courses), take_rows(sample, np.s_[:_KEPT])


def equally_weighted(measure: Traced, totals: Float[Array, " n"]) -> Float[Array, ""]:
    return measure(-totals, jnp.full_like(totals, 1 / len(totals)))


@step
def _goal_on(goal: Goal, totals: Float[Array, "blocks size"], valid: Valid) -> tuple[Array, Array]:
    blocks = jax.vmap(Partial(equally_weighted, goal.block))(totals)
    return poison(valid, equally_weighted(goal.round, totals.ravel())), blocks


@functools.partial(step, work="brief")
def _with_error(loss: Array, blocks: Float[Array, " blocks"], valid: Valid) -> Estimate:
    return Estimate(poison(valid, loss), mean_and_error(blocks).standard_error)
