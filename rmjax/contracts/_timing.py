"""How much of a step's risk has arrived at a time between two dates.

A contract gives its states only at its dates. Between them its drivers are read as a Brownian
motion on a clock, which one rule sets. A step's gain is a function of the state at its end, and
earlier and later drivers move the same function. So its variance is known over each nearby step,
and is interpolated within its own. That is even for a stock, late for a rate that reverts to its
mean, and early for a discount factor.

No clock serves where the volatility is itself random within a step, or the state jumps. A window
that cuts such steps is refused.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._internal._arrays import matmul, on_device, on_host, resized, take_rows
from .._internal._blocks import map_blocks
from .._internal._checks import Valid, poison, require
from .._internal._jumps import jumping, split_off
from .._internal._steps import step
from ..proxies._standard import reciprocal
from ._backward import FittedSet
from ._martingale import deltas
from ._netting import Clock, Holding, hold
from ._traced import NO_GRADIENT, TracedContract, rotated, unrotated

Response = Float[Array, "dates paths fresh numbers"]

UNTIMED = (
    "The contract's state jumps or its volatility changes within a step, and its dates do not say"
    " when. So its value between the dates is not known closely enough. Give the contract more"
    " dates, with amounts of 0 where nothing is paid. For a margin period, put them one margin"
    " period apart, or a whole fraction of one."
)
_CELLS = 256  # of a step, within each of which the clock runs evenly
_PATHS = 16, 64  # the fewest and the most that are differentiated
_NEIGHBOURS = 8  # steps through which a variance is interpolated, beside its own
_SHORTEST = 1e-3  # of the longest step, since a first date may be today
_EVEN = 0.03  # steps whose lengths differ by less, as calendar quarters do, are equally long
_TOLERANCE = 0.02  # the relative error of a margin, beyond which it is refused
_LOST = 0.1  # the error at which a series says nothing, and the clock runs evenly
_ROUGH = 0.25  # that error under Heston's model, over the variance of a step's log volatility ratio
_GROWING = 0.15  # an integral's error under Merton's model, over the exposure's growth in a step
_MATERIAL = 0.005  # of the martingale's linear variance; with less, jumps hardly move a tail


def most_dates(years: np.ndarray, length: float) -> int:
    """In a window of so many years, whose ends may be rounded."""
    ends = np.searchsorted(years, years + length + 1e-6 * years[-1], side="right")
    return int(np.max(ends - np.arange(len(years))))


def states_jump(fitted: FittedSet) -> bool:
    """Whether the drivers pass through a comparison or a rounding on their way to a state."""
    models = _models(fitted)
    shift = on_device(np.zeros(models[0].drivers), models[0].dtype)
    arrays, movable = split_off((models, shift), shift)
    return jumping(
        _shifted_states, movable, arrays, jax.ShapeDtypeStruct(shift.shape, shift.dtype)
    )[0]


def _shifted_states(given: tuple[list[TracedContract], Array], z: Array) -> list[Array]:
    return [model.flat_states(z + given[1]) for model in given[0]]


def timing(
    fitted: FittedSet, dates: Array, window: Array | None, reported: Array | None = None
) -> tuple[Clock, Valid, Holding]:
    """The clock, whether it serves for integrals over time, and the paths on which it was found.

    One that does not serve for the `window` or the `reported` times is refused.
    """
    z = fitted.source.draw(fitted.fits[0].contract, np.uint32(0))
    held, fresh = hold(fitted, z, None), fitted.fits[0].steps.fresh
    try:
        own, carried, pushed = _responses(_models(fitted), z, fresh)
    except NO_GRADIENT:
        return Clock(dates), np.True_, held

    def gains(z: Array) -> PyTree:
        held = hold(fitted, z, None)
        return take_rows((held.increments, held.residuals), None)

    times = on_device(0.0 if window is None else window, dates.dtype), reported
    found = _clock(own, carried, map_blocks(gains, pushed, len(z)), held, dates, *times)
    timed, integrable = on_host(found[1])
    return Clock(dates, poison(require(timed, UNTIMED), found[0])), integrable, held


def _models(fitted: FittedSet) -> list[TracedContract]:
    """The distinct paths, without their amounts or memories."""
    distinct: Any = {x.contract.paths.program: x.contract for x in fitted.fits}.values()
    return [TracedContract(x.paths, None, None, x.shape, x.dtype, x.rotation) for x in distinct]  # type: ignore[arg-type]


@functools.partial(step, work="brief")
def _responses(
    models: list[TracedContract], z: Float[Array, "n drivers"], fresh: Int[Array, "dates fresh"]
) -> tuple[Response, Response, Float[Array, "pushed drivers"]]:
    """The derivatives to each step's drivers of the state at its end, and of the next state.

    The last result is whole blocks of the same few paths, with each driver in turn at 1 and at -1.
    """
    n, rotation = len(z), models[0].rotation
    z = rotated(rotation, z[: np.clip(n // fresh.size, *_PATHS)])

    def states(z: Array) -> Float[Array, "dates paths numbers"]:
        return jnp.concatenate([jax.vmap(x.flat_states, out_axes=1)(z) for x in models], axis=2)

    def of_driver(date: Array, driver: Array) -> tuple[Array, Array, Array]:
        push = jnp.broadcast_to(jax.nn.one_hot(driver, z.shape[1], dtype=z.dtype), z.shape)
        moves = jnp.nan_to_num(jax.jvp(states, (z,), (push,))[1], posinf=0, neginf=0)
        return moves[date], moves[date + 1], jnp.stack([jnp.where(push, x, z) for x in (1, -1)], 1)

    of_step, steps = jax.vmap(of_driver, (None, 0), 1), (jnp.arange(len(fresh)), fresh)
    own, carried, pushed = jax.lax.map(lambda row: of_step(*row), steps)
    pushed = unrotated(rotation, pushed.reshape(-1, z.shape[1]))
    return own, carried, resized(pushed, -(-len(pushed) // n) * n)


@functools.partial(step, work="brief")
def _clock(
    own: Response,
    carried: Response,
    pushed: tuple[Array, Array],
    held: Holding,
    dates: Float[Array, " dates"],
    window: Float[Array, ""],
    reported: Array | None,
) -> tuple[Float[Array, "dates cells+1"], Bool[Array, " 2"]]:
    """A clock's shares; whether it serves for these times, and whether for integrals."""
    lengths = jnp.diff(dates, prepend=0)
    lengths = jnp.maximum(lengths, _SHORTEST * lengths.max())
    unit = reciprocal(abs(own).max(axis=(0, 1, 2), keepdims=True))
    own, carried, even = unit * own, unit * carried, np.linspace(0, 1, _CELLS + 1, dtype=own.dtype)
    if len(dates) > 1:
        gains = jnp.moveaxis(jnp.add(*pushed), 1, 0).reshape(len(dates), -1)
        gains = gains[:, : 2 * own[..., 0].size].reshape(len(dates), *own.shape[:3], 2)
        slopes = jnp.moveaxis(jnp.diagonal(gains[..., 0] - gains[..., 1]), 2, 0)
        sides, errors = _either_side(own, carried, lengths)
        passed, doubt = _interpolated(slopes, sides, lengths, even)
    else:  # A random volatility then shows only in how each number's direction varies.
        units = own[0] * reciprocal(jnp.linalg.norm(own[0], axis=1, keepdims=True))
        passed, doubt, errors = jnp.array([even]), 0 * window, abs(units).var(axis=0).sum(axis=0)

    # Each driver is timed by the best of the numbers that it moves. One that moves none is a jump.
    errors = jnp.where((own != 0).any(axis=1), errors[None, None], jnp.inf).min(axis=2)
    weights = jax.vmap(deltas)(held.laws)
    weights = jnp.sum((weights * reciprocal(abs(weights).max())) ** 2, axis=2)
    jumps = jnp.sum(weights * (errors == jnp.inf)) > _MATERIAL * weights.sum()
    error = doubt + jnp.sum(weights * jnp.nan_to_num(errors, posinf=0)) * reciprocal(weights.sum())
    starts, wanted = dates - lengths, dates if reported is None else reported
    ends = jnp.append(jnp.minimum(starts + window, dates[-1]), wanted)
    cut = jnp.min(abs(ends[:, None] - jnp.append(0, dates)[None]), axis=1)
    # Without a window, jumps matter as far as the exposure grows within the steps.
    before, after = (abs(held.values + x).mean(1) for x in (0, held.increments + held.residuals))
    growth = matmul(lengths, after - before) * reciprocal(matmul(lengths, after + before) / 2)
    integrable = ~jumps | (window > 0) | (_GROWING * growth <= _TOLERANCE)
    timed = jnp.where(jumps, 1, error) * cut[: len(dates)].mean() * reciprocal(window) <= _TOLERANCE
    timed &= integrable | (cut[len(dates) :] == 0).all()
    # A window is exact for jumps if it holds whole steps. So each then arrives all at once.
    return jnp.where(jumps & (window > 0), even[None] > 0.5, passed), jnp.stack([timed, integrable])


def _either_side(
    own: Response, carried: Response, lengths: Float[Array, " dates"]
) -> tuple[Float[Array, "2 dates-1 paths fresh numbers"], Float[Array, " numbers"]]:
    """How each state moves, in a unit of time, with the last step's drivers and with its own.

    The second result is the error of a margin on each number of the state. Where the numbers are
    more than the drivers need, as a stock and its average are, the evenest weigh the most.
    """
    roots = lengths[:, None, None, None] ** 0.5
    first, then, own = own[:-1] / roots[:-1], carried[:-1] / roots[:-1], own[1:] / roots[1:]
    norms = jnp.linalg.norm(jnp.stack([first, then, own]), axis=3)
    moves = (norms > 0).all(axis=0)
    logs = jnp.log(jnp.where(moves[None], norms, 1))
    logs, count = logs[1:2] - logs[::2], reciprocal(moves.sum(axis=1, dtype=own.dtype))[None]
    kept, change = means = logs.sum(axis=2) * count
    wander, rough = (jnp.sum(logs**2, axis=2) * count - means**2).clip(0)
    # Reversion keeps the same multiple of a move on every path, and another number's pull turns it.
    # A change of volatility that neither explains is taken to come at the date.
    cosines = jnp.sum(first * then, axis=2) * reciprocal(norms[0] * norms[1])
    pulled = (moves & (cosines < 1 - 1e-5)).any(axis=(0, 1)) & (rough.mean(axis=0) < 1e-3)
    kept *= kept**2 > wander
    at_dates = ~pulled & (abs(change - kept).sum(axis=0) >= 1.5 * abs(kept).sum(axis=0))
    shift = at_dates[None] * (kept - change)
    # That is a guess if a step has more drivers than the state can show, and so has inner steps.
    inner = own.shape[2] > own.shape[3]
    errors = _ROUGH * rough.mean(axis=0) + inner * abs(shift.mean(axis=0)) / 2
    trust = 0.01 / (0.01 + abs(change + shift).mean(axis=0) + errors)
    gain = moves * reciprocal(norms[2]) * trust[None, None]
    return jnp.stack([jnp.exp(shift)[:, None, None] * then, own]) * gain[None, :, :, None], errors


def _interpolated(
    slopes: Float[Array, "dates paths fresh"],
    sides: Float[Array, "2 dates-1 paths fresh numbers"],
    lengths: Float[Array, " dates"],
    grid: Float[np.ndarray, " points"],
) -> tuple[Float[Array, "dates points"], Float[Array, ""]]:
    """The share of each step's variance that has come by each point, and a margin's error.

    This is Newton's series through the nearest dates, up to its smallest term. Beyond the first
    and the last date, the nearest pair of steps is repeated if they are equally long.
    """
    slopes *= reciprocal(abs(slopes).max())
    # A mean margin weighs the paths by their deviations, and not by their variances.
    slopes *= reciprocal(jnp.linalg.norm(slopes, axis=2, keepdims=True)) ** 0.5
    inverses = jnp.linalg.pinv(sides, rtol=1e-5)
    steps, offsets = np.arange(len(lengths)), np.arange(1, _NEIGHBOURS + 1)
    others = steps[None, None] + np.outer(offsets, [-1, 1])[..., None]
    pairs = (others - np.array([0, 1])[None, :, None]).clip(0, len(steps) - 2)

    def further(last: tuple[Array, Array], pair: Array) -> tuple[Any, Any]:
        """One step back, and one on. What a state cannot carry there keeps its rate."""
        (slopes, lost), near = last, np.array([[1], [0]])
        numbers = matmul(inverses[near, pair], slopes[..., None])
        seen, slopes = (matmul(sides[x, pair], numbers)[..., 0] for x in (near, 1 - near))
        before, seen, rate = (jnp.sum(x**2, axis=(2, 3)) for x in (last[0], seen, slopes))
        return (slopes, lost + before - seen), (rate + lost + before - seen, rate == 0)

    own = jnp.sum(slopes**2, axis=(1, 2))
    start = jnp.stack([slopes, slopes]), jnp.zeros((2, len(own)), own.dtype)
    rates, missing = jax.lax.scan(further, start, pairs)[1]
    rates *= reciprocal(own)[None, None]
    spans = lengths[others.clip(0, len(steps) - 1)] / lengths[None, None]
    # Times are in units of the step, and variances in units of its own. It runs from 0 to 1.
    signs = np.array([-1, 1], own.dtype)[None, :, None]
    nodes = (signs > 0)[None] + jnp.cumsum(jnp.stack([signs * spans, signs * spans * rates]), 1)
    beyond = (others < 0) | (others >= len(steps))
    missing |= beyond & (abs(jnp.diff(jnp.log(lengths)))[pairs] > _EVEN)
    rank = offsets[:, None, None] + _NEIGHBOURS * (2 * beyond + 4 * missing)

    def series(lean: Array) -> tuple[Float[Array, "dates points"], Float[Array, " dates"]]:
        order = jnp.argsort((rank + lean * signs).reshape(-1, len(own)), axis=0)[None, :_NEIGHBOURS]
        chosen = jnp.take_along_axis(nodes.reshape(2, -1, len(own)), order, axis=1)
        times, table = jnp.pad(chosen, ((0, 0), (1, 0), (0, 0)), constant_values=1)
        table, basis, terms = table / times, 1, []
        for n in range(1, _NEIGHBOURS + 1):  # of the mean rate since the step began
            table = jnp.diff(table, axis=0) / (times[n:] - times[:-n])
            basis *= grid[None] - times[n - 1, :, None]
            terms.append(table[0, :, None] * basis)
        known = offsets[:, None] <= jnp.sum(~missing, axis=(0, 1))[None]
        sizes = jnp.where(known, abs(jnp.stack(terms)).max(axis=2), jnp.inf)
        used = known & (offsets[:, None] <= 1 + sizes.argmin(axis=0)[None])
        excess = jnp.where(used[..., None], jnp.stack(terms), 0).sum(axis=0)
        return excess, jnp.where(known[0], sizes.min(axis=0), 0)

    # The dates are taken from both sides, or from one, which avoids a change in the model.
    excess, errors = jax.vmap(series)(_NEIGHBOURS / 2 * jnp.arange(-1, 2, dtype=own.dtype))
    excess, errors = excess[errors.argmin(axis=0), steps], errors.min(axis=0) / 3
    passed = grid[None] * (1 + (errors < _LOST)[:, None] * excess)
    # A small margin is measured against a tenth of the largest.
    errors = errors.clip(0, _LOST) * jnp.minimum(10 * own * reciprocal(own.max()), 1)
    return jax.lax.cummax(passed.clip(0, 1), axis=1), errors.max()
