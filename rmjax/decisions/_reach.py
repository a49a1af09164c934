"""The search for a table's reach: how far from the idle action the good ones lie."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._internal._arrays import on_device, power_of_two, take_rows
from .._internal._checks import Valid, is_traced
from .._internal._keys import split
from .._internal._steps import cond, step, while_loop
from ..contracts._simulation import Count, PathSettings
from ..contracts._traced import in_time_order
from ._backward import GAPS, NODES, Table, explore, follow_paths, regress
from ._decisions import Course, Draws, Product, markets_of, require_sound
from ._descent import draw_paths, untrained
from ._grid import Grid

_TABLE_NUMBERS, _TABLE_PATHS = 2**20, (1_024, 4_096)  # paths times nodes; and the paths' range
_MORE_PATHS = 4  # times as many, for a market of several numbers
_WIDER = 4.0  # where bounds are infinite: times a network's reach, or one that was too short
_LEAP = 4_096.0  # times such a reach, if nothing within it was worth doing
_ZOOM, _MOST_ATTEMPTS = 8.0, 5  # a search so many times as wide as the actions is narrowed
_COVERAGE, _PROGRESS = 0.25, 1.5  # a grid that is used less is placed again, while that helps so
_RARE = 1e-3  # the share of the actions that may lie at the end of the search


class Attempt(NamedTuple):
    """A table, and what it did on a block of fresh paths.

    Attributes:
        reach: for another attempt, which is wanted if this one is `unsettled`.
        coverage: the least share of an axis's cells that the paths spanned.
        has_bound: whether the bounds are finite, and the table's reach held no action back.
    """

    table: Table
    number: Count
    earned: Float[Array, " n"]
    courses: Course
    reach: Float[Array, ""]
    coverage: Float[Array, ""]
    unsettled: Valid
    has_bound: Bool[Array, ""]
    valid: Valid


def learn_table(
    key: PRNGKeyArray, product: Product, sizes: PathSettings, years: np.ndarray, finer: list[int]
) -> tuple[Attempt, Draws]:
    """The last attempt, and its fresh paths' drivers.

    Bounds may be infinite, or far wider than any good action. The search is then widened or
    narrowed, and the grids follow the attempt before. There are `finer` times the usual actions
    and nodes.
    """
    (for_paths, for_habits, for_trial), market = split(key, 3), product.market
    fresh, count = sizes.fresh_blocks(for_trial, market), product.actions
    gaps, size = round(GAPS[count] * finer[0] ** (1 / count)), NODES[len(product.start)] * finer[1]
    trial, far = fresh.draw(market, np.uint32(0)), on_device(np.inf, product.start.dtype)

    def explored(reach: Array, guide: Table | None = None) -> PyTree:
        return reach, *explore(for_habits, product, trial, reach, guide, size)

    def within_a_guess() -> PyTree:
        network, _ = untrained(for_habits, product, markets_of(product, trial), False)
        return explored(_WIDER * network.reach)

    whole = explored(far)
    reach, grids, faults, _ = cond(whole[-1], within_a_guess, lambda: whole)
    valid = require_sound(faults)
    if not is_traced(grids):  # a short lattice needs few nodes
        nodes = np.prod(np.asarray(grids.numbers)[..., -1] + 1, axis=1).max()
        size = min(size, power_of_two(2 * nodes - 1))
    usual = int(np.clip(_TABLE_NUMBERS // size, *_TABLE_PATHS))
    paths = sizes.training or usual * (_MORE_PATHS if market.inputs > 1 else 1)
    z = draw_paths(fresh._replace(key=for_paths), market, paths)
    order = in_time_order(market, years)

    def attempt(grids: Grid, reach: Array, number: Count, before: Array, valid: Valid) -> Attempt:
        table = regress(product, grids, reach, order, z, size, gaps)
        earned, *_, sample = follow_paths(product, table, table, trial)
        return _judged(table, earned, sample.courses, number, before, valid)

    def again(last: Attempt) -> Attempt:
        reach, grids, faults, _ = explored(last.reach, last.table)
        return attempt(grids, reach, last.number, last.coverage, last.valid & require_sound(faults))

    first = attempt(grids, reach, np.int32(0), far, valid & order[1].valid)
    return while_loop(lambda last: last.unsettled, again, first), trial


@functools.partial(step, work="brief")
def _judged(
    table: Table, earned: Array, courses: Course, number: Count, before: Array, valid: Valid
) -> Attempt:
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
    has_bound, valid = ~(confined | courses.is_unbounded()), jnp.asarray(valid)
    return Attempt(table, number + 1, earned, courses, reach, coverage, unsettled, has_bound, valid)
