"""Learn the rules that suit a product, choose the best, and measure it on fresh paths."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._internal._arrays import as_count, average, on_device, on_host, take_rows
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
from ._backward import KEPT, SamplePaths, Table, audit, follow_paths, hindsight, suits_a_grid
from ._decisions import Action, Product, Rule, markets_of, require_sound
from ._descent import BATCH, STEPS, draw_paths, train, untrained
from ._reach import Attempt, learn_table

_ERROR, _MOST_ROUNDS = 0.0005, 16  # default paths grow by rounds until a mean has this error
_WIDE_GAP = 0.005  # of the value; where the dual bound is further off, a network is tried too
_MISSED = 0.002, 0.02  # of the amounts' sum: what an audit may gain on average, and at one stroke
_FINER = 8  # times the actions or the nodes, for a table that fails it
_SHARP = 512  # so many nodes along an axis place a threshold closely enough
_NETWORK_PATHS, _MOST_NUMBERS = 2**17, 2**26  # for training a network, and the numbers in them
_BLOCK = 2**12  # of those paths, which are simulated together
_LAST_NOISES = 0.1, 0.01  # of two networks for jumps: more learns better, less goes nearer an edge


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
        finer, last, years = np.ones(2, int), np.zeros(2), np.array(settings.years)
        while np.any(finer != last):
            tried, z = learn_table(for_table, product, settings.paths, years, finer.tolist())
            rules, valid, last = [tried.table], tried.valid, finer
            if goal.is_mean:
                hedge, z = tried.table, take_rows(z, np.s_[:KEPT])
                gains = audit(product, hedge, z, tried.courses)
                gap, wide, fails = _gap(hindsight(product, hedge, z), gains, tried)
                if not is_traced(fails):  # actions are refined twice, and one axis of nodes once
                    finest = _FINER**2, _FINER if len(product.start) == 1 else 1
                    finer = np.minimum(finer * _FINER ** np.asarray(fails), finest)
    if known(wide) is not False:
        steps = as_count(on_host(wide) * (settings.steps or STEPS))
        noises = _LAST_NOISES if settings.action_jumps and hedge is None else ()
        for_paths, for_weights = split(for_network)
        markets = _training_markets(for_paths, product, settings)
        start, faults = untrained(for_weights, product, markets, settings.action_jumps)
        valid &= require_sound(faults)
        for noise in (None, *on_device(noises, product.start.dtype)):
            rules.append(train(for_weights, product, start, markets, goal.batch, steps, noise))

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
    paths = count * source.blocks * source.size
    return Solution(rule, _with_error(found, valid), gap, found.actions, paths, sample)


@functools.partial(step, work="brief")
def _gap(
    best: Float[Array, " n"], gains: Float[Array, "n dates 3"], tried: Attempt
) -> tuple[Estimate, Bool[Array, ""], Bool[Array, "2"]]:
    """The bound's lead over the table, whether that is wide, and if actions or nodes are too few.

    Interpolation errs in the bound as in the table's own estimate of today's value. Where that
    estimate is below what the table really earned, the bound is raised by as much, and once more
    for what so coarse a grid may have cost the policy. Small `gains` of the audit raise it too.
    Large ones may be a glimpse of more, and leave no bound.
    """
    (gap, error), earned = mean_and_error(best - tried.earned[: len(best)]), tried.earned.mean()
    gap += 2 * jnp.maximum(earned - tried.table.fits.level[0, 0], 0)
    size = jnp.sqrt(jnp.mean(tried.courses.amounts.sum(axis=1) ** 2))
    missed, is_large = gains.mean(axis=0).sum(axis=0)[:2], gains.max((0, 1)) > _MISSED[1] * size
    is_blurred = is_large[2] & (tried.table.grids.counts().max() < _SHARP)
    fails = (is_large[:2] | (missed > _MISSED[0] * size)).at[1].max(is_blurred)
    gap = jnp.where(tried.has_bound & ~fails.any(), jnp.maximum(gap, 0) + missed.sum(), jnp.inf)
    return Estimate(gap, error), ~(gap <= _WIDE_GAP * abs(earned)), fails


def _training_markets(key: PRNGKeyArray, product: Product, settings: Settings) -> PyTree:
    market = product.market
    usual = min(_NETWORK_PATHS, BATCH * (settings.steps or STEPS), _MOST_NUMBERS // market.width)
    source, simulate = settings.paths.fresh_blocks(key, market), Partial(markets_of, product)
    z = draw_paths(source, market, settings.paths.training or usual)
    return map_blocks(simulate, z, _BLOCK, together=may_use_threads(), padded=True)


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
