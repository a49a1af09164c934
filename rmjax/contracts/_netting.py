"""A netting set's value on fresh paths: at the dates, at any time between them, and on twin paths.

A step's drivers are read as the end of a Brownian motion, and a bridge gives its place before that.
The martingale has a closed form there, so the value is known at any time.

A window is a stretch of time, such as a margin period. A path's twin has the same drivers outside
one window. The difference of their hedged flows measures the move over that window without the
regression's error, and it can be differentiated.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._internal._arrays import safe_sqrt
from .._internal._keys import fold_in
from .._internal._steps import step
from ..proxies._standard import reciprocal
from ._backward import FittedSet, Found, hedge
from ._contract import NettingSet
from ._martingale import FittedStep, StepLaw, fresh_drivers, martingale
from ._simulation import Count, running_sum, simulate
from ._traced import ContractPaths, unrotated


class Holding(NamedTuple):
    """The netting set on a block of paths. Row `t` belongs to the step that leads to date `t`.

    Attributes:
        values: the fitted values at the step's start.
        increments: the martingale's, over the step.
        residuals: the step's amount and change in value, less the increment. A value and all the
            residuals from its step on add up to the later flows, hedged, which have no bias.
        least: a bound on the value during the step, from the amounts that were seen.
        running: positive where any amount may follow.
        laws: the coefficients and directions of each position's martingale.
        z, shift: the step's fresh drivers, and their mean in the real world.
    """

    values: Float[Array, "dates n"]
    increments: Float[Array, "dates n"]
    residuals: Float[Array, "dates n"]
    least: Float[Array, "dates n"]
    running: Float[Array, "dates n"]
    laws: list[StepLaw]
    z: Float[Array, "dates fresh n"]
    shift: Float[Array, "dates fresh 1"] | None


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


@step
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
    return holdings[0]._replace(**sums, laws=[x.laws[0] for x in holdings])


class Moment(NamedTuple):
    """Times on each path: their steps, the shares of those that have passed, and the drivers."""

    step: Int[Array, " rows #n"]
    share: Float[Array, "rows n"]
    position: Float[Array, "rows fresh n"]


class OwnWindow(NamedTuple):
    """The window that a path's twin redraws. A path has a window in each row, but only one twin.

    Attributes:
        before, after: the shares of each step that have passed at the window's start and end.
        position, moves: each step's drivers at the start, and their moves from then to the end.
    """

    row: Int[Array, "1 n"]
    before: Float[Array, "dates n"]
    after: Float[Array, "dates n"]
    position: Float[Array, "dates fresh n"]
    moves: Float[Array, "dates fresh n"]

    def weights(self, rows: int) -> Float[Array, "rows n"]:
        """Weights under which each row's own paths stand for all."""
        return rows * (jnp.arange(rows)[:, None] == self.row).astype(self.before.dtype)

    def gain(self, held: Holding, moves: Float[Array, "dates fresh n"]) -> Float[Array, " n"]:
        """The martingale's move over the window, if the drivers make these `moves`."""
        at = functools.partial(jax.vmap(martingale), held.laws)
        return jnp.sum(at(self.position + moves, self.after) - at(self.position, self.before), 0)


class Windows(NamedTuple):
    start: Moment
    end: Moment
    own: OwnWindow


def moments(
    key: PRNGKeyArray, z: Array, dates: Array, times: Array, steps: Array | None = None
) -> Moment:
    """The drivers `z` at `times[rows, n]`. `steps` are theirs, if all paths share them."""
    steps, share = _located(dates, times, steps)
    noise = pick(_noise(key, 0, z), steps)
    return Moment(steps, share, _bridge(pick(z, steps), 1, share, noise))


def windows(
    key: PRNGKeyArray,
    z: Array,
    dates: Array,
    starts: Array,
    ends: Array,
    steps: Array | None = None,
) -> Windows:
    """The windows between these times. The arguments are as in `moments`, for the `ends`."""
    end, (steps, share) = moments(key, z, dates, ends, steps), _located(dates, starts)
    same, noise = steps == end.step, _noise(key, 1, z)
    goal = jnp.where(same[:, None], end.position, pick(z, steps))
    position = _bridge(goal, jnp.where(same, end.share, 1), share, pick(noise, steps))
    start = Moment(steps, share, position)

    rows, n = ends.shape
    offset = jax.random.randint(jax.random.fold_in(key, 2), (), 0, rows)
    row = (jnp.arange(n)[None] * rows + offset) // n
    periods = jnp.append(0, dates[:-1])[:, None], dates[:, None]
    before, after = (_share(pick(x, row), *periods) for x in (starts, ends))
    last = _bridge(z, 1, after, _noise(key, 0, z))
    first = _bridge(last, after, before, noise)
    return Windows(start, end, OwnWindow(row, before, after, first, last - first))


def _noise(key: PRNGKeyArray, stream: int, z: Array) -> Float[Array, "dates fresh n"]:
    return jax.random.normal(jax.random.fold_in(key, stream), z.shape, z.dtype)


def _located(dates: Array, times: Array, steps: Array | None = None) -> tuple[Array, Array]:
    steps = jnp.searchsorted(dates, times, side="right") if steps is None else steps
    share = _share(times, jnp.append(0, dates[:-1])[steps], dates[steps])
    return steps, jnp.where(steps < len(dates), share, 0)


def _share(time: Array, begin: Array, end: Array) -> Array:
    return jnp.where(time >= end, 1, ((time - begin) * reciprocal(end - begin)).clip(0))


def _bridge(goal: Array, reached: ArrayLike, share: Array, noise: Array) -> Array:
    """A Brownian motion at the time `share`, given that it is at `goal` at the time `reached`."""
    part = share * reciprocal(jnp.asarray(reached, share.dtype))
    return part[:, None] * goal + safe_sqrt(share * (1 - part))[:, None] * noise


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
    return jnp.exp(sum_before(whole, moment) + begun)


class Twin(NamedTuple):
    """The martingale's move over the own window, and the sum of all the residuals."""

    gain: Float[Array, " n"]
    residuals: Float[Array, " n"]


class FreshBlock(NamedTuple):
    """A block of paths, with the means of making their twins. `key` is for draws between dates."""

    key: PRNGKeyArray
    z: Float[Array, "n drivers"]
    held: Holding
    fitted: FittedSet
    live: NettingSet | None

    def twin(self, own: OwnWindow, moves: Float[Array, "dates fresh n"]) -> Twin:
        """The paths whose drivers make these `moves` in their own windows."""
        fit = self.fitted.fits[0]
        z = _with_moves(self.z, fit.contract.rotation, fit.steps.fresh, own, moves)
        return _twin(hold(self.fitted, z, self.live), own, moves)


def on_fresh_blocks(
    measure: Callable[[FreshBlock], Found], fitted: FittedSet, turn: Count, live: NettingSet | None
) -> Found:
    """What `measure` finds on each block of one round, stacked."""

    def one(number: Count) -> Found:
        z = fitted.source.draw(fitted.fits[0].contract, number)
        key = fold_in(fitted.key, number)
        return measure(FreshBlock(key, z, hold(fitted, z, live), fitted, live))

    return fitted.source.one_round(one, turn, "Measuring")


@step
def _with_moves(
    z: Array, rotation: Array | None, fresh: Array, own: OwnWindow, moves: Array
) -> Array:
    changes = jnp.zeros_like(z.T).at[fresh].set(moves - own.moves, mode="drop")
    return z + unrotated(rotation, changes.T)


@step
def _twin(held: Holding, own: OwnWindow, moves: Array) -> Twin:
    return Twin(own.gain(held, moves), held.residuals.sum(axis=0))
