"""Dynamic programming on a grid of what is held, with regressions on the market.

From the last date to the first, each node's value on each path is that of its best action: the
amount, and the continuation value of what is held next. This is the method of Boogert and de Jong,
*Gas Storage Valuation Using a Monte Carlo Method*. The same recursion along one path, with
hindsight and less the fitted martingale, gives the dual bound of Brown, Smith and Sun, *Information
Relaxations and Duality in Stochastic Dynamic Programs*.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._internal._arrays import matmul, replace, take_rows
from .._internal._steps import step
from ..contracts._martingale import fresh_drivers
from ..contracts._traced import Date, Timeline, rotated
from ._decisions import Action, Course, Draws, Held, Product, Range, Rule, count_faults
from ._grid import Grid, place_grid
from ._regression import NodeFits, fit_nodes

NODES = {1: 128, 2: 1_024, 3: 2_048}  # by the numbers that are held
KEPT = 512  # paths, for the dual bound and a plot
GAPS = {1: 6, 2: 4, 3: 2}  # between the levels tried of each number of the action, by their count
_ROUGH, _FINE = 4, 9  # halvings of the search: for the nodes' values, and for a policy's action
_EXPLORERS = 1_024  # paths that show what can be held
_STRAYING = 0.4  # the greatest chance, on any of them, of leaving a guide at a date
_TRIALS, _NOISE = 256, 1e-5  # of an audit, on each path and date; and the rounding in their worths
_STRIDES = (2**32 * (np.sqrt([5, 2, 3]) % 1)).astype(np.uint32)  # whose multiples spread evenly
_TILE = 2**14  # pairs of a path and a node that fit a CPU's cache

Order = tuple[Array | None, Timeline]  # what `in_time_order` found
Worth = Callable[[Held, Action], Float[Array, ""]]  # the amount, plus the value of what is left


def suits_a_grid(product: Product) -> bool:
    return len(product.start) in NODES and product.actions in GAPS


class Table(eqx.Module):
    """The rule that takes the best action by the fitted values.

    Row `t` of each field belongs to what is held just before date `t`. Its fit reads the market of
    the date before. The search for an action goes no further than `reach` from the idle one.
    """

    grids: Grid
    fits: NodeFits
    reach: Float[Array, ""]
    rotation: Float[Array, "drivers drivers"] | None
    fresh: Int[Array, "dates fresh"]
    gaps: int = eqx.field(static=True)

    def __call__(
        self, product: Product, date: Date, market: PyTree, held: Held, bounds: Range
    ) -> Action:
        """An action at a bound follows that bound. Otherwise it has no derivative."""
        fixed, market, held, ends = jax.lax.stop_gradient((product, market, held, bounds))
        _, action = self._best(self._worth(fixed, date, market), held, ends, _FINE)
        at_most = jnp.where(action >= ends.most, bounds.most, action)
        return jnp.where(action <= ends.least, bounds.least, at_most)

    def martingale(
        self, product: Product, z: Draws, markets: PyTree, held: Float[Array, "n dates held"]
    ) -> Float[Array, " n"]:
        """The sum of its increments. That has mean zero under any rule, and hedges a good one."""
        z = rotated(self.rotation, z)

        def increment(date: Date) -> Float[Array, " n"]:
            grid, fit = take_rows((self.grids, self.fits), date)
            corners = jax.vmap(grid.corners)(held[:, date])
            moves = sum(weight[:, None] * fit.moves[node] for node, weight in corners)
            return jnp.sum(moves * fit.terms(*self._step(product, date, z, markets)).T, axis=1)

        return jax.lax.map(increment, jnp.arange(product.market.dates)).sum(axis=0)

    def _step(self, product: Product, date: Date, z: Array, markets: PyTree) -> tuple[Array, Array]:
        """What the fit of a date reads: the inputs of the date before, and the fresh drivers."""
        before = jnp.maximum(date - 1, 0)
        inputs = jax.vmap(functools.partial(self._inputs, product, before), out_axes=1)
        x = inputs(take_rows(markets, np.s_[:, before]))
        return jnp.where(date > 0, x, 0), fresh_drivers(self.fresh[date], z.T)

    def _inputs(self, product: Product, date: Date, market: PyTree) -> Float[Array, " inputs"]:
        """The market, and what acting pays, which the market may give only by some formula."""
        held = self.grids.ends[date, :, self.grids.ends.shape[2] // 2]
        ends = product.range(date, market, held)[0].within(self.reach)
        least, most = (product.step(date, market, held, action)[1] for action in ends)
        gain = jnp.nan_to_num(most - least, posinf=0, neginf=0)
        return jnp.append(product.market.flat(market), gain)

    def _worth(self, product: Product, date: Date, market: PyTree) -> Worth:
        grid, fit = take_rows((self.grids, self.fits), date + 1)
        values = fit.continuation(self._inputs(product, date, market)[:, None])[0]
        return Partial(_worth, product, date, market, Partial(grid.interpolate, values, 0))

    def _best(self, worth: Worth, held: Held, bounds: Range, halvings: int) -> tuple[Array, Action]:
        """The greatest worth within reach, and the action that has it.

        It tries no action and evenly spaced ones, and then ever closer ones around the best.
        """
        (least, most), count = bounds.within(self.reach), len(bounds.least)
        around = np.concatenate([np.eye(count), -np.eye(count)]) / self.gaps
        levels = np.append(np.arange(self.gaps) / self.gaps, 2)
        spread = np.array(list(itertools.product(levels, repeat=count)))
        moves = np.vstack([0 * spread[0], spread, *(around / 2 / 2**k for k in range(halvings))])

        def attempt(best: tuple[Array, Action], row: PyTree) -> tuple[PyTree, None]:
            number, move = row
            origin = jnp.where((number > 0) & (number <= len(spread)), least, best[1])
            action = jnp.clip(origin + move * (most - least), least, most)
            value = worth(held, action)
            return (jnp.fmax(value, best[0]), jnp.where(value > best[0], action, best[1])), None

        start = jnp.full((), -jnp.inf, held.dtype), bounds.idle()
        return jax.lax.scan(attempt, start, (np.arange(len(moves)), moves.astype(held.dtype)))[0]


def _worth(product: Product, date: Date, market: PyTree, later: Partial, *choice: Array) -> Array:
    after, amount = product.step(date, market, *choice)
    return amount + later(after)


def _node_values(
    product: Product, table: Table, date: Date, markets: PyTree, later: Float[Array, "n nodes"]
) -> Float[Array, "n nodes"]:
    """The nodes' values at a date, from those of the next date's nodes."""
    (n, size), grid = later.shape, take_rows(table.grids, date + 1)
    nodes, tile = take_rows(table.grids, date).nodes(size), math.gcd(n, _TILE // size)

    def one_tile(rows: tuple[PyTree, Array]) -> Array:
        values = rows[1].ravel()

        def one(market: PyTree, row: Array, held: Held) -> Array:
            worth = Partial(_worth, product, date, market, Partial(grid.interpolate, values, row))
            return table._best(worth, held, product.range(date, market, held)[0], _ROUGH)[0]

        every = jax.vmap(jax.vmap(one, (None, None, 0)), (0, 0, None))
        found = every(rows[0], size * jnp.arange(tile, dtype=jnp.int32), nodes)
        # A node may join numbers that no path has together, and for which `step` is not defined.
        worst = jnp.min(jnp.where(jnp.isfinite(found), found, jnp.inf), axis=1, keepdims=True)
        return jnp.where(jnp.isfinite(found), found, worst)

    rows = take_rows(markets, np.s_[:, date]), later
    tiles = jax.tree.map(lambda x: x.reshape(-1, tile, *x.shape[1:]), rows)
    return jax.lax.map(one_tile, tiles).reshape(n, size)


@step
def explore(
    key: PRNGKeyArray, product: Product, z: Draws, reach: Array, guide: Table | None, size: int
) -> tuple[Grid, Int[Array, "dates 4"], Bool[Array, ""]]:
    """Grids for before each date and after the last; any faults; and whether a bound is infinite.

    The paths follow habits: to be idle or to take some share of the range, often an end of it. Each
    has one habit, another from a random date on, and sometimes noise. With a `guide`, paths mostly
    follow that, so that the nodes gather where it goes.
    """
    markets, dates = product.markets(z[:_EXPLORERS]), product.market.dates
    shape = len(z[:_EXPLORERS]), 6 + 2 * dates, product.actions

    def one(markets: PyTree, draws: Float[Array, "draws actions"]) -> Course:
        (switch, early, late, idle_early, idle_late, noisy), rest = draws[:6], draws[6:]

        def habit(_: Product, date: Date, market: PyTree, held: Held, bounds: Range) -> Action:
            is_late = date > 1.5 * switch[0] * dates - 1
            share = 2 * jnp.where(is_late, late, early) - 0.5
            share = jnp.where(noisy < 0.25, rest[date] < share, share.clip(0, 1))
            least, most = bounds.within(reach)
            action = jnp.where(share < 1, least + share * (most - least), most)
            is_idle = jnp.where(is_late, idle_late, idle_early) < 0.25
            action = jnp.where(is_idle, bounds.idle(), action)
            if guide is None:
                return action
            strays = rest[dates + date] < _STRAYING * noisy
            return jnp.where(strays, action, guide(product, date, market, held, bounds))

        return product.follow(habit, markets)

    courses = jax.vmap(one)(markets, jax.random.uniform(key, shape, z.dtype))
    held = jnp.concatenate([courses.held, courses.after[:, -1:]], axis=1).swapaxes(0, 1)
    grids = jax.lax.map(Partial(place_grid, size=size), held)
    return grids, count_faults(product, markets, courses), courses.is_unbounded()


@step
def regress(
    product: Product, grids: Grid, reach: Array, order: Order, z: Draws, size: int, gaps: int
) -> Table:
    """`size` is the most nodes that a date has, and `gaps` is as in `GAPS`."""
    (rotation, timeline), dates, drivers = order, product.market.dates, z.shape[1]
    places = functools.partial(jnp.nonzero, size=timeline.room, fill_value=drivers)
    fresh = jax.vmap(lambda date: places(timeline.first == date)[0])(jnp.arange(dates))
    table = Table(grids, None, reach, rotation, fresh, gaps)  # type: ignore[arg-type]
    markets, z = product.markets(z), rotated(rotation, z)

    def back(later: Array, date: Date) -> tuple[Array, NodeFits]:
        x, shocks = table._step(product, date, z, markets)
        values = _node_values(product, table, date, markets, later)
        fit = fit_nodes(x, shocks, fresh[date] < drivers, values, product.market.inputs)
        return fit.continuation(x), fit

    nothing = jnp.zeros((len(z), size), z.dtype)
    _, fits = jax.lax.scan(back, nothing, jnp.arange(dates), reverse=True)
    fits = jax.tree.map(lambda x: jnp.concatenate([x, jnp.zeros_like(x[:1])]), fits)
    return replace(table, fits=fits)


@step
def hindsight(product: Product, table: Table, z: Draws) -> Float[Array, " n"]:
    """On each path, the most that any course earns after the martingale is taken off."""
    markets, z = product.markets(z), rotated(table.rotation, z)

    def back(later: Array, date: Date) -> tuple[Array, None]:
        fit = take_rows(table.fits, date)
        increments = matmul(fit.moves, fit.terms(*table._step(product, date, z, markets))).T
        return _node_values(product, table, date, markets, later) - increments, None

    nothing = jnp.zeros((len(z), table.fits.level.shape[1]), z.dtype)
    return jax.lax.scan(back, nothing, jnp.arange(product.market.dates), reverse=True)[0][:, 0]


@step
def audit(product: Product, table: Table, z: Draws, courses: Course) -> Float[Array, "n dates 3"]:
    """The gains that hide between the search's actions, between the nodes, and in interpolation.

    The holder of each course tries many other actions, some beyond the reach. So do the nodes.
    Where that leaves them is compared, at the next date, with the nodes around: the best, and all.
    """

    def advance(left: Float[Array, "trials held"], row: PyTree) -> tuple[Array, Array]:
        date, market, own, path = row
        grid, worth = take_rows(table.grids, date), table._worth(product, date, market)
        nodes = grid.nodes(table.fits.level.shape[1])

        def trial(held: Held, number: Int[Array, ""]) -> tuple[Held, Array]:
            def action(held: Held) -> Action:
                reach = jnp.where(number % 3, table.reach, jnp.inf)
                least, most = product.range(date, market, held)[0].within(reach)
                shares = (number * _STRIDES[: len(least)]).astype(z.dtype) / 2.0**32
                found = least + shares * (most - least)
                return jnp.where(number % 7, found, found.round(2)).clip(least, most)

            # Some trials take round numbers, since a term may demand one exactly.
            held, node = jnp.where(number % 7, held, held.round(2)), nodes[number % len(nodes)]
            corners, weights = map(jnp.stack, zip(*grid.corners(held), strict=True))
            near = jax.vmap(worth, (0, None))(jnp.vstack([held, nodes[corners]]), action(held))
            in_held = near[0] - jnp.stack([near[1:].max(), jnp.sum(weights * near[1:])])
            in_action = worth(own.held, action(own.held)) - worth(own.held, own.actions)
            gains = jnp.append(in_action, (in_held - _NOISE * abs(near[0])) * (weights.min() >= 0))
            return product.step(date, market, node, action(node))[0], gains

        numbers = (date * n + path) * _TRIALS + jnp.arange(_TRIALS)
        left, gains = jax.vmap(trial)(left, numbers.astype(jnp.uint32))
        return left, jnp.max(gains, axis=0, initial=0, where=jnp.isfinite(gains))

    (n, dates), start = courses.amounts.shape, jnp.tile(product.start, (_TRIALS, 1))
    rows = jnp.arange(dates), product.markets(z), courses, jnp.indices((n, dates))[0]
    return jax.vmap(Partial(jax.lax.scan, advance, start), ((None, 0, 0, 0),))(rows)[1]


class SamplePaths(NamedTuple):
    """A few paths: their flat markets, and the holder's courses."""

    markets: Float[Array, "n dates inputs"]
    courses: Course


@step
def follow_paths(
    product: Product, rule: Rule, hedge: Table | None, z: Draws
) -> tuple[Float[Array, " n"], Float[Array, "dates actions"], Int[Array, "dates 4"], SamplePaths]:
    """Each path's sum of amounts, less the martingale of any `hedge`; and the mean actions."""
    markets = product.markets(z)
    courses = jax.vmap(Partial(Product.follow, product, rule))(markets)
    totals = courses.amounts.sum(axis=1)
    if hedge is not None:
        totals -= hedge.martingale(product, z, markets, courses.held)
    sample = SamplePaths(product.flat_markets(markets), courses)
    faults = count_faults(product, markets, courses)
    return totals, courses.actions.mean(axis=0), faults, take_rows(sample, np.s_[:KEPT])
