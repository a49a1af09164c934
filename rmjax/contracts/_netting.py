"""A netting set's value on fresh paths: at the dates, at any time between them, and on twin paths.

A step's drivers are read as the end of a Brownian motion, and a bridge gives its place before that.
The martingale has a closed form there, so the value is known at any time.

A window is a stretch of time, such as a margin period. A path's twin has the same drivers outside
one window. The difference of their hedged flows measures the move over that window without the
regression's error, and it can be differentiated.
"""

import functools
from collections.abc import Callable
from operator import eq, lt
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._internal._arrays import safe_sqrt
from .._internal._keys import fold_in
from .._internal._steps import step
from ..proxies._standard import reciprocal
from ._backward import FittedSet, Found, hedge
from ._contract import NettingSet
from ._martingale import FittedStep, StepLaw, deltas, fresh_drivers, martingale
from ._simulation import Count, running_sum, simulate
from ._traced import ContractPaths, rotated, unrotated

_TWINS, _AIMS = 3, 6  # streams of a block's key


class Holding(NamedTuple):
    """The netting set on a block of paths. Row `t` belongs to the step that leads to date `t`.

    Attributes:
        values: the fitted values at the step's start.
        increments: the martingale's, over the step.
        residuals: the step's amount and change in value, less the increment. A value and all the
            residuals from its step on add up to the later flows, hedged, which have no bias.
        least: a bound on the value during the step, from the amounts that were seen.
        running: positive where any amount may follow.
        sizes: how much of each position is held during the step.
        laws: the coefficients and directions of each position's martingale.
        z, shift: the step's fresh drivers, and their mean in the real world.
        aimed: the logarithm of the paths' likelihood ratio, if they were drawn toward that world.
    """

    values: Float[Array, "dates n"]
    increments: Float[Array, "dates n"]
    residuals: Float[Array, "dates n"]
    least: Float[Array, "dates n"]
    running: Float[Array, "dates n"]
    sizes: list[Float[Array, "dates n"]]
    laws: list[StepLaw]
    z: Float[Array, "dates fresh n"]
    shift: Float[Array, "dates fresh 1"] | None
    aimed: Float[Array, "1 n"] | None = None


def hold(fitted: FittedSet, z: Float[Array, "n drivers"], live: NettingSet | None) -> Holding:
    """The netting set on the paths of the user's drivers `z`."""
    holdings, delivery = [], None
    for k, (position, fit) in enumerate(zip(fitted.netted.positions, fitted.fits, strict=True)):
        paths, paid = simulate(fit.contract, z), None
        if live is not None:
            paid = live.positions[k].size * live.positions[k].contract.amounts(z)
        terms = position.size, position.exercisable, position.delivers, delivery, fitted.shift
        holding, delivery = _hold(fit.steps, fit.proxy_values(paths), paths, paid, *terms)
        holdings.append(holding)
    return holdings[0] if len(holdings) == 1 else _net(holdings)


@functools.partial(step, work="blocked")
def _hold(
    steps: FittedStep,
    given: dict[int, Array],
    paths: ContractPaths,
    paid: Float[Array, "dates n"] | None,
    size: Float[Array, ""],
    exercisable: bool,
    delivers: bool,
    delivery: Int[Array, "1 n"] | None,
    shift: Float[Array, " drivers"] | None,
) -> tuple[Holding, Int[Array, "1 n"] | None]:
    """One position, held after the date of its `delivery`; and the date that delivers the next."""
    hedged, count = hedge(steps, paths, given, exercisable), len(paths.amounts)
    dates = jnp.arange(count)[:, None]
    end = jnp.min(jnp.where(hedged.stops, dates, count), axis=0, keepdims=True)
    held = dates <= end if delivery is None else dates > delivery
    pays = (dates == end) & (not delivers) if exercisable else held
    paid = pays * (size * paths.amounts if paid is None else paid)
    size, least, most = size * held, steps.bounds[:, :1], steps.bounds[:, 1:]
    values, increments = size * hedged.values.clip(None, most), size * hedged.increments
    holding = Holding(
        values,
        increments,
        residuals=paid + jnp.diff(values, axis=0, append=0) - increments,
        least=size * jnp.where(size > 0, least, most),
        running=abs(size) * (abs(least) + abs(most)),
        sizes=[size],
        laws=[StepLaw(size[:, None] * hedged.laws.terms, hedged.laws.axes)],
        z=fresh_drivers(steps.fresh, paths.drivers),
        shift=None if shift is None else fresh_drivers(steps.fresh, shift[:, None]),
    )
    exercised = jnp.any((dates == end) & (paths.amounts > 0), axis=0, keepdims=True)
    return holding, jnp.where(exercised, end, count) if delivers else None


@step
def _net(holdings: list[Holding]) -> Holding:
    added = "values", "increments", "residuals", "least", "running"
    sums: dict[str, Any] = {name: sum(getattr(x, name) for x in holdings) for name in added}
    sizes, laws = [x.sizes[0] for x in holdings], [x.laws[0] for x in holdings]
    return holdings[0]._replace(**sums, sizes=sizes, laws=laws)


def variances(held: Holding) -> Float[Array, "dates 1"]:
    """Of the martingale over each step, in units of the largest increment."""
    scaled = held.increments * reciprocal(abs(held.increments).max())
    return jnp.mean(scaled**2, axis=1, keepdims=True)


def steepest(laws: list[StepLaw]) -> Float[Array, "fresh n"]:
    """The direction of the martingale's slope, or of the first driver where it has none."""
    slope = deltas(laws)
    peak = abs(slope).max(axis=0, keepdims=True)
    slope = jnp.where(peak > 0, slope / peak, jnp.zeros_like(slope).at[0].set(1))
    return slope / jnp.linalg.norm(slope, axis=0, keepdims=True)


class Clock(NamedTuple):
    """The times of the dates, and the share of each step that has passed at even times in it."""

    dates: Float[Array, " dates"]
    shares: Float[Array, "dates cells+1"] | None = None

    def located(self, times: Array, steps: Array | None = None) -> tuple[Array, Array]:
        """The times' steps, unless they are given, and the shares of those that have passed."""
        steps = jnp.searchsorted(self.dates, times, side="right") if steps is None else steps
        begin, end = jnp.append(0, self.dates[:-1])[steps], self.dates[steps]
        share = jnp.where(times >= end, 1, ((times - begin) * reciprocal(end - begin)).clip(0))
        if self.shares is not None:
            cells = self.shares.shape[1] - 1
            cell = jnp.minimum(share * cells, cells - 1).astype(int)
            low, high = self.shares[steps, cell], self.shares[steps, cell + 1]
            share = low + (share * cells - cell.astype(share.dtype)) * (high - low)
        return steps, jnp.where(steps < len(self.dates), share, 0)


class Moment(NamedTuple):
    """Times on each path: their steps, the shares of those that have passed, and the drivers."""

    step: Int[Array, " rows #n"]
    share: Float[Array, "rows n"]
    position: Float[Array, "rows fresh n"]


class Windows(NamedTuple):
    start: Moment
    end: Moment


def moments(
    key: PRNGKeyArray,
    z: Float[Array, "dates fresh n"],
    clock: Clock,
    times: Float[Array, "rows n"],
    since: Moment | None = None,
    steps: Int[Array, "rows 1"] | None = None,
) -> Moment:
    """The drivers at these times, given any earlier moments. `steps` are theirs, if known."""
    steps, share = clock.located(times, steps)
    goal, noise = pick(z, steps), pick(jax.random.normal(key, z.shape, z.dtype), steps)
    passed, position = jnp.zeros_like(share), jnp.zeros_like(goal)
    if since is not None:
        same = since.step == steps
        passed, position = same * since.share, same[:, None] * since.position
    return Moment(steps, share, bridge(position, passed, goal, share, noise))


def bridge(position: Array, passed: Array, goal: Array, share: Array, noise: Array) -> Array:
    """A Brownian motion at the time `share`, given its `position` earlier and its `goal` at 1."""
    part = ((share - passed) * reciprocal(1 - passed)).clip(0)
    spread = safe_sqrt(part * (1 - share))
    return position + part[..., None, :] * (goal - position) + spread[..., None, :] * noise


def pick(x: Float[Array, " rows *shape #n"], index: Int[Array, " picks #n"]) -> Array:
    """For each path, the rows at its own indices, or zeros past the end."""
    index = index.reshape(len(index), *[1] * (x.ndim - 2), -1)
    return jnp.take_along_axis(x, index, axis=0, mode="fill", fill_value=0)


def sum_before(x: Float[Array, "dates n"], moment: Moment) -> Float[Array, "rows n"]:
    """The sum over the steps that have ended."""
    return pick(jnp.concatenate([jnp.zeros_like(x[:1]), running_sum(x)]), moment.step)


def laws_at(held: Holding, moment: Moment) -> list[StepLaw]:
    return jax.tree.map(lambda x: pick(x, moment.step), held.laws)


def move_in_step(held: Holding, moment: Moment) -> Float[Array, "rows n"]:
    """The martingale's move since the step began."""
    return jax.vmap(martingale)(laws_at(held, moment), moment.position, moment.share)


def real_world_ratio(held: Holding, moment: Moment) -> Float[Array, "#rows #n"]:
    """The likelihood ratio that turns a path so far into one of the real world."""
    if held.shift is None:
        return jnp.ones((1, 1), held.z.dtype)
    whole = jnp.sum(held.shift * (held.z - held.shift / 2), axis=1)
    shift = pick(held.shift, moment.step)
    begun = jnp.sum(shift * (moment.position - moment.share[:, None] * shift / 2), axis=1)
    return jnp.exp(sum_before(whole, moment) + begun - (0 if held.aimed is None else held.aimed))


class FreshBlock(NamedTuple):
    """A block of paths, with the means of making their twins. `key` is for draws between dates."""

    key: PRNGKeyArray
    z: Float[Array, "n drivers"]
    held: Holding
    fitted: FittedSet
    live: NettingSet | None

    def twins(self, windows: Windows) -> tuple[Float[Array, "dates n"], Int[Array, "1 n"]]:
        """The residuals of the same paths with one window each drawn afresh, and its row."""
        fit = self.fitted.fits[0]
        order = fit.contract.rotation, fit.steps.fresh
        z, row = _redrawn(self.key, self.z, *order, self.held.z, windows)
        return hold(self.fitted, z, self.live).residuals, row


def on_fresh_blocks(
    measure: Callable[[FreshBlock], Found], fitted: FittedSet, turn: Count, live: NettingSet | None
) -> Found:
    """What `measure` finds on each block of one round, stacked."""

    def one(number: Count) -> Found:
        z = fitted.source.draw(fitted.fits[0].contract, number)
        key, aimed, fit = fold_in(fitted.key, number), None, fitted.fits[0]
        if fitted.is_far:
            z, aimed = _aimed(key, z, fit.contract.rotation, fit.steps.fresh, fitted.shift)
        return measure(
            FreshBlock(key, z, hold(fitted, z, live)._replace(aimed=aimed), fitted, live)
        )

    return fitted.source.one_round(one, turn, "Measuring")


@step
def _aimed(
    key: Array, z: Array, rotation: Array | None, fresh: Array, shift: Any
) -> tuple[Float[Array, "n drivers"], Float[Array, "1 n"]]:
    """Paths that each follow the real world up to a random date, and their ratios' logarithms."""
    shift, dates = fresh_drivers(fresh, shift[:, None]), len(fresh)
    ends = jax.random.randint(jax.random.fold_in(key, _AIMS), (1, 1, len(z)), 0, dates + 1)
    moves = shift * (jnp.arange(dates)[:, None, None] < ends)
    by_step = jnp.sum(shift * (fresh_drivers(fresh, rotated(rotation, z).T) + moves - shift / 2), 1)
    logs = jnp.pad(running_sum(by_step), ((1, 0), (0, 0)))
    return _moved(z, rotation, fresh, moves), jax.nn.logmeanexp(logs, axis=0, keepdims=True)


def _moved(z: Array, rotation: Array | None, fresh: Array, moves: Array) -> Array:
    """The user's drivers, after those of each step have moved."""
    return z + unrotated(rotation, jnp.zeros_like(z.T).at[fresh].set(moves, mode="drop").T)


@step
def _redrawn(
    key: Array, z: Array, rotation: Array | None, fresh: Array, by_step: Array, windows: Windows
) -> tuple[Float[Array, "n drivers"], Int[Array, "1 n"]]:
    (rows, n), key = windows.end.share.shape, jax.random.fold_in(key, _TWINS)
    for_rows, for_moves = jax.random.split(key)
    row = (jnp.arange(n)[None] * rows + jax.random.randint(for_rows, (), 0, rows)) // n

    def so_far(moment: Moment) -> tuple[Array, Array]:
        """The share of each step that has passed, and the move of its drivers."""
        own = Moment(*(pick(jnp.broadcast_to(x, (*x.shape[:-1], n)), row) for x in moment))
        ended, going = (test(jnp.arange(len(fresh))[:, None], own.step) for test in (lt, eq))
        return ended + going * own.share, ended[:, None] * by_step + going[:, None] * own.position

    length, old = map(jnp.subtract, so_far(windows.end), so_far(windows.start))
    new = safe_sqrt(length)[:, None] * jax.random.normal(for_moves, old.shape, z.dtype)
    return _moved(z, rotation, fresh, new - old), row
