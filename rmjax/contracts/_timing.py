"""How much of a step's risk has arrived at a time between two dates.

A contract gives its states only at its dates. Between them its drivers are read as a Brownian
motion, which by default runs evenly. The contract's own paths can show that it does not:

- If each step carries the last one's drivers on by the same matrix, the state is a diffusion that
  was sampled at the dates, and that matrix fixes the diffusion. A rate that reverts to its mean is
  of this kind, and so is the integral of a rate, whose risk arrives early in a step.
- A driver that moves the state only by jumps does not say when in the step they come.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._internal._arrays import matmul, on_device, on_host, resized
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
_CELLS = 64  # of a step, within each of which the clock runs evenly
_PATHS, _SPREAD = 4, 0.5  # ordinary paths on which the state is differentiated, and their size
_MOST_DRIVERS = 16  # of a step, for the diffusion's equations, whose number is the square of this
_TERMS = 16  # of a logarithm's series, which then reaches a reversion of 2.5 in one step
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
    rates: Any = np.ones((len(dates), _CELLS), dates.dtype)
    if len(dates) > 1 and fit.steps.fresh.shape[1] <= _MOST_DRIVERS:
        covariances, valid = _diffusion(response)
        if known(valid) is not False:

            def gains(z: Array) -> Array:
                return _gains(hold(fitted, z, None))

            pushed = _pushed(z, fit.contract.rotation, fit.steps.fresh)
            rates = _rates(map_blocks(gains, pushed, len(z)), covariances, valid)
    used: Any = on_host(fit.steps.fresh) < fit.contract.drivers
    length = on_device(0.0 if window is None else window, dates.dtype)
    shares, timed = _shares(rates, response, used, held.laws, dates, length)
    timed = require(on_host(timed), UNTIMED_JUMPS)
    return Clock(dates, poison(timed, shares)), untimed + ~timed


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
def _rates(
    gains: Float[Array, "pushed dates"],
    covariances: Float[Array, "cells fresh fresh"],
    valid: Array,
) -> Float[Array, "dates cells"]:
    """In proportion to the variance that each cell adds to the value."""
    dates, fresh = gains.shape[1], covariances.shape[1]
    count = len(gains) // (4 * dates * fresh) * 2
    gains = gains[: count * 2 * dates * fresh].reshape(count, 2, dates, fresh, dates)
    slopes = jnp.diagonal(gains[:, 0] - gains[:, 1], axis1=1, axis2=3).T
    slopes *= reciprocal(abs(slopes).max())
    # A mean margin weighs the paths by their deviations, and not by their variances.
    directions = slopes * reciprocal(jnp.linalg.norm(slopes, axis=1, keepdims=True))
    moments = matmul(directions, slopes.swapaxes(1, 2)).reshape(dates, -1)
    rates = matmul(moments, covariances.reshape(_CELLS, -1).T).clip(0)
    return jnp.where(valid & (rates.sum(axis=1, keepdims=True) > 0), rates, 1)


@functools.partial(step, work="brief")
def _shares(
    rates: Float[Array, "dates cells"],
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
    rates = jnp.where(jumps, np.arange(_CELLS)[None] == _CELLS // 2, rates)
    starts = jnp.append(0, dates[:-1])
    ends = jnp.minimum(starts + window, dates[-1])
    misfit = jnp.min(abs(ends[:, None] - jnp.append(0, dates)[None]), axis=1).mean()
    timed = ~jumps | ((misfit <= _AGREEMENT * window) & (window > jnp.mean(dates - starts) / 2))
    passed = jnp.pad(jnp.cumsum(rates, axis=1), ((0, 0), (1, 0)))
    return passed / passed[:, -1:], timed


@functools.partial(step, work="brief")
def _diffusion(response: _Response) -> tuple[Float[Array, "cells fresh fresh"], Bool[Array, ""]]:
    """The covariance that a step's drivers gain in each cell, and whether a diffusion fits.

    Let `T` be the move of a step's drivers that does what a move of the last step's does. A shock
    with covariance `S` that comes a share `s` of the step before its end adds `T^s S (T^s)'` to the
    drivers' covariance. Over the step that adds up to the identity, which determines `S`.
    """
    own, carried = response.own[1:], response.carried[:-1]
    # A number that was fixed earlier, such as a coupon, says nothing of this step.
    gain = reciprocal(abs(own).max(axis=1, keepdims=True))
    own, carried = (_columns(x * gain) for x in (own, carried))
    identity = jnp.eye(len(own), dtype=own.dtype)
    normal = matmul(own, own.T)
    ridge = 16 * jnp.finfo(own.dtype).eps * jnp.trace(normal) * identity
    change = jnp.linalg.solve(normal + ridge, matmul(own, (carried - own).T))
    error = abs(matmul(change.T, own) + own - carried).max()
    # One pair of steps cannot tell reversion from a change of volatility, but it shows an integral.
    shown = abs(change).max() > (1 if len(response.own) == 2 else _AGREEMENT / 10)

    # The logarithm is twice the inverse hyperbolic tangent of Cayley's transform.
    cayley = jnp.linalg.solve(change + 2 * identity, change)
    odd = matmul(cayley[None], _powers(matmul(cayley, cayley), _TERMS))
    small = (
        jnp.sum(odd / np.arange(1, 2 * _TERMS, 2, dtype=own.dtype)[:, None, None], axis=0) / _CELLS
    )
    factorials = np.cumprod([1, 1, 2, 3, 4], dtype=own.dtype)[:, None, None]
    roots = _powers(jnp.sum(_powers(small, 5) / factorials, axis=0), 2 * _CELLS + 1)
    error = jnp.maximum(error, abs(roots[-1] - identity - change).max())
    carries = roots[-2::-2]  # from the middle of each cell to the step's end
    total = jnp.sum(carries[:, :, None, :, None] * carries[:, None, :, None, :], axis=0)
    shock = jnp.linalg.solve(total.reshape(identity.size, -1), identity.ravel())
    covariances = matmul(matmul(carries, shock.reshape(1, *identity.shape)), carries.swapaxes(1, 2))
    least = jnp.diagonal(covariances, axis1=1, axis2=2).min() * _CELLS
    return covariances, shown & (error < _AGREEMENT) & (least > -_AGREEMENT)


def _columns(x: Float[Array, "dates fresh numbers"]) -> Float[Array, "fresh columns"]:
    return x.swapaxes(0, 1).reshape(x.shape[1], -1)


def _powers(matrix: Float[Array, "k k"], count: int) -> Float[Array, "count k k"]:
    """From the power 0 on."""
    first = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jax.lax.scan(lambda x, _: (matmul(x, matrix), x), first, length=count)[1]
