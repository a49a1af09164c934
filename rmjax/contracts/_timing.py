"""How much of a step's risk has arrived at a time between two dates.

A contract gives its states only at its dates. Between them its drivers are read as a Brownian
motion, which by default runs evenly. The contract's own paths can show that it does not:

- If each step carries the last one's drivers on as one linear diffusion would, that fixes the
  diffusion. A rate that reverts to its mean is of this kind, and so is the integral of a rate,
  whose risk arrives early in a step.
- A driver that moves the state only by jumps does not say when in the step they come.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._internal._arrays import FULL_PRECISION, matmul, on_device, on_host, resized
from .._internal._blocks import map_blocks
from .._internal._checks import known, poison, require
from .._internal._steps import step
from ..proxies._standard import reciprocal
from ._backward import FittedSet
from ._martingale import StepLaw, deltas
from ._netting import Clock, Holding, hold
from ._traced import NO_GRADIENT, TracedContract, fixed_normals, rotated, unrotated

UNTIMED_JUMPS = (
    "The contract's state jumps, and its dates do not say when within a step. So nothing can be"
    " known of the move over a part of a step. Give the contract dates that are one margin period"
    " apart, or a whole fraction of one, with amounts of 0 where nothing is paid."
)
_CELLS = 256  # of a step, within each of which the clock runs evenly
_PATHS, _SPREAD = 4, 0.5  # ordinary paths on which the state is differentiated, and their size
_MOST_WORK = 2**28  # the dates times the cube of a step's drivers, for the diffusion's equations
_TERMS = 22  # of an exponential's series, which then reaches a reversion of 2.5 in one step
_TURNS, _SWEEPS, _RELAXATION = 32, 8, 0.7  # of the iterations for the drift, and for the shocks
_FAINT = 0.003  # of the largest shock; a smaller one is none, or it would swamp short steps
_SHORTEST = 1e-3  # of the longest step, since a first date may be today
_AGREEMENT = 0.02  # the relative error within which equations hold and times coincide
_MATERIAL = 0.005  # of the martingale's linear variance; with less, jumps hardly move a tail


def most_dates(years: np.ndarray, length: float) -> int:
    """In a window of so many years, whose ends may be rounded."""
    ends = np.searchsorted(years, years + length + 1e-6 * years[-1], side="right")
    return int(np.max(ends - np.arange(len(years))))


class _Response(NamedTuple):
    """The derivatives of the state at each date to its step's drivers, and of the next state."""

    own: Float[Array, "dates fresh numbers"]
    carried: Float[Array, "dates fresh numbers"]


class _Diffusion(NamedTuple):
    """A linear diffusion, in a time whose unit is the longest step.

    Attributes:
        growth: its covariance after a time `t` is the sum of `growth[n] * t^(n+1) / (n+1)!`.
        to_drivers: from its move over each step to that step's drivers.
    """

    growth: Float[Array, "terms fresh fresh"]
    to_drivers: Float[Array, "dates fresh fresh"]
    lengths: Float[Array, " dates"]
    valid: Bool[Array, ""]


def first_block(fitted: FittedSet) -> tuple[Float[Array, "n drivers"], Holding]:
    """A sample of the paths, for choices that all the blocks share."""
    z = fitted.source.draw(fitted.fits[0].contract, np.uint32(0))
    return z, hold(fitted, z, None)


def timing(
    fitted: FittedSet,
    sample: tuple[Array, Holding],
    dates: Float[Array, " dates"],
    window: Array | None,
) -> tuple[Clock, Any]:
    """The clock; and for each block 1 if it cannot time a `window`, in which case it is NaN."""
    (z, held), fit, untimed = sample, fitted.fits[0], np.zeros(fitted.source.blocks, dates.dtype)
    distinct = {x.contract.paths.program: x.contract for x in fitted.fits}
    try:
        response = _response(list(distinct.values()), fit.steps.fresh)
    except NO_GRADIENT:
        return Clock(dates), untimed
    length = on_device(0.0 if window is None else window, dates.dtype)
    passed: Any = np.tile(np.linspace(0, 1, _CELLS + 1, dtype=dates.dtype), (len(dates), 1))
    opening = None
    if len(dates) > 1 and len(dates) * fit.steps.fresh.shape[1] ** 3 <= _MOST_WORK:
        diffusion = _diffusion(response, dates)
        if known(diffusion.valid) is not False:

            def gains(z: Array) -> Array:
                return _gains(hold(fitted, z, None))

            pushed = _pushed(z, fit.contract.rotation, fit.steps.fresh)
            passed, opening = _arrivals(map_blocks(gains, pushed, len(z)), diffusion, dates, length)
    used: Any = on_host(fit.steps.fresh) < fit.contract.drivers
    shares, timed = _shares(passed, response, used, held.laws, dates, length)
    timed = require(on_host(timed), UNTIMED_JUMPS)
    return Clock(dates, poison(timed, shares), opening), untimed + ~timed


@functools.partial(step, work="brief")
def _response(contracts: list[TracedContract], fresh: Int[Array, "dates fresh"]) -> _Response:
    count, dtype = contracts[0].drivers, contracts[0].dtype
    points = _SPREAD * fixed_normals((_PATHS, count), dtype)

    def states(z: Float[Array, "paths drivers"]) -> Float[Array, "dates numbers"]:
        each = [jax.vmap(x.flat_states, out_axes=1)(z).reshape(len(fresh), -1) for x in contracts]
        return jnp.concatenate(each, axis=1)

    def of_driver(date: Array, driver: Array) -> _Response:
        push = jnp.broadcast_to(jax.nn.one_hot(driver, count, dtype=dtype), points.shape)
        moves = jax.jvp(states, (jnp.asarray(points),), (push,))[1]
        return _Response(moves[date], moves[date + 1])

    of_step = jax.vmap(of_driver, (None, 0))
    return jax.lax.map(lambda row: of_step(*row), (jnp.arange(len(fresh)), fresh))


@functools.partial(step, work="brief")
def _pushed(z: Array, rotation: Array | None, fresh: Int[Array, "dates fresh"]) -> Array:
    """Whole blocks of a few antithetic paths, with each driver in turn at 1 and at -1."""
    count = max(len(z) // (4 * fresh.size), 1)
    own = jax.nn.one_hot(fresh.ravel(), z.shape[1], dtype=bool)[None, None]
    paths = resized(rotated(rotation, z), count)
    paths = jnp.stack([paths, -paths], axis=1).reshape(2 * count, 1, 1, -1)
    paths = jnp.where(own, np.array([1, -1], z.dtype)[None, :, None, None], paths)
    paths = unrotated(rotation, paths.reshape(-1, z.shape[1]))
    return resized(paths, -(-len(paths) // len(z)) * len(z))


@functools.partial(step, work="brief")
def _gains(held: Holding) -> Float[Array, "n dates"]:
    """Each step's amount and change in the fitted value."""
    return (held.increments + held.residuals).T


@functools.partial(step, work="brief")
def _arrivals(
    gains: Float[Array, "pushed dates"], diffusion: _Diffusion, times: Array, window: Array
) -> tuple[Float[Array, "dates cells+1"], Float[Array, "dates fresh fresh"]]:
    """The shares of the value's variance by each cell's end, and a clock's `opening`."""
    growth, to_drivers, lengths, valid = diffusion
    dates, fresh = gains.shape[1], growth.shape[1]
    count = len(gains) // (4 * dates * fresh) * 2
    gains = gains[: count * 2 * dates * fresh].reshape(count, 2, dates, fresh, dates)
    slopes = jnp.diagonal(gains[:, 0] - gains[:, 1], axis1=1, axis2=3).T
    slopes *= reciprocal(abs(slopes).max())
    # A mean margin weighs the paths by their deviations, and not by their variances.
    directions = slopes * reciprocal(jnp.linalg.norm(slopes, axis=1, keepdims=True))
    moments = matmul(directions, slopes.swapaxes(1, 2))
    moments = matmul(to_drivers.swapaxes(1, 2), matmul(moments, to_drivers)).reshape(dates, -1)
    series = matmul(moments, growth.reshape(_TERMS, -1).T)
    even = np.linspace(0, 1, _CELLS + 1, dtype=gains.dtype)[None]
    to_come = jnp.sum(_powers(lengths[:, None] * (1 - even))[..., 1:] * series[:, None], axis=2)
    passed = jax.lax.cummax((1 - to_come / to_come[:, :1]).clip(0, 1), axis=1)
    left = lengths - window / jnp.diff(times, prepend=0).max()
    rest = matmul(to_drivers, _summed(_powers(left)[:, 1:], growth))
    identity, is_known = jnp.eye(fresh, dtype=gains.dtype)[None], valid & (to_come[:, :1] > 0)
    share = jax.vmap(jnp.interp, (0, None, 0))(1 - left / lengths, even[0], passed)[:, None, None]
    opening = (identity - matmul(rest, to_drivers.swapaxes(1, 2))) / share
    opening = jnp.where(is_known[..., None] & (share > 0) & (share < 1), opening, identity)
    return jnp.where(is_known, passed, even), opening


@functools.partial(step, work="brief")
def _shares(
    passed: Float[Array, "dates cells+1"],
    response: _Response,
    used: Bool[Array, "dates fresh"],
    laws: list[StepLaw],
    dates: Float[Array, " dates"],
    window: Float[Array, ""],
) -> tuple[Float[Array, "dates cells+1"], Bool[Array, ""]]:
    """A clock's shares, and whether it can time the `window`."""
    slopes = jax.vmap(deltas)(laws)
    slopes *= reciprocal(abs(slopes).max())
    # A window is exact for jumps if it holds whole steps. So each then arrives all at once.
    only_jumps, variances = used & (response.own == 0).all(axis=2), jnp.sum(slopes**2, axis=2)
    jumps = (window > 0) & (jnp.sum(only_jumps * variances) > _MATERIAL * variances.sum())
    passed = jnp.where(jumps, np.arange(_CELLS + 1)[None] > _CELLS // 2, passed)
    starts = jnp.append(0, dates[:-1])
    ends = jnp.minimum(starts + window, dates[-1])
    misfit = jnp.min(abs(ends[:, None] - jnp.append(0, dates)[None]), axis=1).mean()
    timed = ~jumps | ((misfit <= _AGREEMENT * window) & (window > jnp.mean(dates - starts) / 2))
    return passed, timed


@functools.partial(step, work="brief")
def _diffusion(response: _Response, dates: Float[Array, " dates"]) -> _Diffusion:
    """The drift `A` and the shocks' covariance `S` that explain how the drivers are carried on.

    A step of length `h` moves the diffusion by `L(h) z`, where `L` is Cholesky's factor of its
    covariance; on even dates any other factor would do. So a move `z` of the last step's drivers
    does what the move `L(h)^-1 exp(A h) L(last h) z` of this step's does. Each turn corrects `A` by
    that equation's errors, and `S` so that `L(1)` is the identity.
    """
    lengths = jnp.diff(dates, prepend=0)
    lengths = jnp.maximum(lengths / lengths.max(), _SHORTEST)
    weights = (lengths[1:] * lengths[:-1])[:, None, None]
    # A number that was fixed earlier, such as a coupon, says nothing of this step.
    gain = reciprocal(abs(response.own[1:]).max(axis=1, keepdims=True))
    own, carried = gain * response.own[1:], gain * response.carried[:-1]
    identity, normal = jnp.eye(own.shape[1], dtype=own.dtype), matmul(own, own.swapaxes(1, 2))
    ridge = 16 * jnp.finfo(own.dtype).eps * (1 + jnp.trace(normal, axis1=1, axis2=2))
    inverse = jnp.linalg.solve(normal + ridge[:, None, None] * identity[None], own)
    by_step, fixed = _powers(lengths), _powers(jnp.array([1, -0.5], own.dtype))

    def turn(last: _Turn) -> _Turn:
        def series(first: Array, sides: int) -> Float[Array, "terms fresh fresh"]:
            def advance(x: Array, _: None) -> tuple[Array, Array]:
                product = matmul(last.drift, x)
                return product + (sides - 1) * product.T, x

            return jax.lax.scan(advance, first, length=_TERMS)[1]

        def sweep(_: Array, shocks: Array) -> Array:
            missing = identity - _summed(fixed[0, 1:], series(shocks, 2))
            return shocks + _RELAXATION * matmul(matmul(back, missing), back.T)

        powers = series(identity, 1)
        back = _summed(fixed[1, :-1], powers)
        shocks = jax.lax.fori_loop(0, _SWEEPS, sweep, last.shocks)
        sizes, axes = jnp.linalg.eigh(shocks)
        growth = series(matmul(axes * (sizes * (sizes > _FAINT * sizes[-1]))[None], axes.T), 2)
        factors = jnp.linalg.cholesky(_summed(by_step[:, 1:], growth))
        moved = matmul(_summed(by_step[1:, :-1], powers), factors[:-1])
        to_drivers, undo = jnp.split(jnp.linalg.inv(jnp.vstack([factors, moved])), [len(dates)])
        expected = matmul(to_drivers[1:], moved)
        misses = carried - matmul(expected.swapaxes(1, 2), own)
        changes = matmul(matmul(factors[1:], matmul(inverse, misses.swapaxes(1, 2))), undo)
        change = jnp.sum(weights * changes, axis=0) / jnp.sum(weights.ravel() * lengths[1:])
        drift = last.drift + change / jnp.maximum(abs(change).max() / 2, 1)
        error = jnp.max(weights / weights.max() * abs(misses))
        going = (error > _AGREEMENT / 100 * (1 + last.number)) & (last.number < _TURNS)
        return _Turn(last.number + 1, going, error, drift, shocks, growth, to_drivers)

    blank = (jnp.zeros((n, *identity.shape), own.dtype) for n in (_TERMS, len(dates)))
    start = _Turn(jnp.int32(0), jnp.bool_(True), identity[0, 0], 0 * identity, identity, *blank)
    end = jax.lax.while_loop(lambda x: x.going, turn, start)
    # One pair of steps cannot tell reversion from a change of volatility, but it shows an integral.
    shown = abs(end.drift).max() > (1 if len(dates) == 2 else _AGREEMENT / 10)
    return _Diffusion(end.growth, end.to_drivers, lengths, shown & (end.error < _AGREEMENT))


class _Turn(NamedTuple):
    number: Int[Array, ""]
    going: Bool[Array, ""]
    error: Float[Array, ""]
    drift: Float[Array, "fresh fresh"]
    shocks: Float[Array, "fresh fresh"]
    growth: Float[Array, "terms fresh fresh"]
    to_drivers: Float[Array, "dates fresh fresh"]


def _powers(t: Float[Array, "*shape"]) -> Float[Array, "*shape terms+1"]:
    """The terms of the series of `exp(t)`."""
    return jnp.stack([t**n / float(math.factorial(n)) for n in range(_TERMS + 1)], axis=-1)


def _summed(weights: Float[Array, "*rows terms"], terms: Float[Array, "terms k k"]) -> Array:
    return jnp.tensordot(weights, terms, 1, precision=FULL_PRECISION)
