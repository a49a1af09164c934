"""Learn the rules that suit a product, choose the best, and measure it on fresh paths."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._internal._arrays import as_count, average, on_host, take_rows
from .._internal._blocks import map_blocks, may_use_threads
from .._internal._checks import Valid, all_finite, is_traced, known, poison, require
from .._internal._keys import split
from .._internal._steps import step
from .._internal._tracing import Traced
from ..contracts._simulation import (
    Count,
    PathBlocks,
    PathSettings,
    mean_of_rounds,
    stacked,
    wanted_rounds,
)
from ..contracts._traced import Date
from ..core._measures import Estimate, Measure, mean_and_error
from ..core._reading import trace_model
from ._backward import KEPT, SamplePaths, Table, follow_paths, hindsight, suits_a_grid
from ._decisions import Action, Product, Rule, markets_of, require_sound
from ._descent import BATCH, STEPS, draw_paths, train, untrained
from ._reach import Attempt, learn_table

_ERROR, _MOST_ROUNDS = 0.0005, 16  # default paths grow by rounds until a mean has this error
_WIDE_GAP = 0.005  # of the value; where the dual bound is further off, a network is tried too
_NETWORK_PATHS, _MOST_NUMBERS = 2**17, 2**26  # for training a network, and the numbers in them
_BLOCK = 2**12  # of those paths, which are simulated together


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
        tried, z = learn_table(for_table, product, settings.paths, settings.years)
        rules, valid = [tried.table], tried.valid
        if goal.is_mean:
            hedge = tried.table
            gap, wide = _gap(hindsight(product, hedge, take_rows(z, np.s_[:KEPT])), tried)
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


@functools.partial(step, work="brief")
def _gap(best: Float[Array, " n"], tried: Attempt) -> tuple[Estimate, Bool[Array, ""]]:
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
    z = draw_paths(
        settings.paths.fresh_blocks(key, market), market, settings.paths.training or usual
    )
    return map_blocks(
        Partial(markets_of, product), z, _BLOCK, together=may_use_threads(), padded=True
    )


class _Losses(NamedTuple):
    """The goal on a round of paths and on each of its blocks, and the mean actions."""

    whole: Float[Array, ""]
    blocks: Float[Array, " blocks"]
    actions: Float[Array, "dates actions"]


def _round(
    product: Product, rule: Rule, hedge: Table | None, goal: Goal, source: PathBlocks, turn: Count
) -> tuple[_Losses, SamplePaths]:
    def one(number: Count) -> PyTree:
        return follow_paths(product, rule, hedge, source.draw(product.market, number))

    totals, actions, faults, sample = source.one_round(one, turn, "Measuring")
    valid = require_sound(on_host(faults).sum(axis=0))
    losses = _losses(goal, totals, actions, valid)
    require(
        all_finite(losses.blocks) & all_finite(losses.whole),
        "The amounts are finite, but their measure is not. Look for an overflow, or use float64.",
    )
    return losses, take_rows(sample, 0)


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
