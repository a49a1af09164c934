"""Correlated stocks and single forwards: lognormal, normal, shifted, or with local volatility."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float

from .._internal._arrays import Real, Record, as_float, cast, matmul, on_host
from .._internal._checks import is_traced, poison, require
from .._internal._decisions import continuous
from .._internal._steps import step
from .._internal._tracing import as_pytree, is_reading
from ..core._formulas import (
    NOT_LOGNORMAL,
    bachelier,
    black,
    finite,
    limit_step,
    not_negative,
    one_number,
    one_size,
    warn_of_percentage,
)
from ._grids import step_dates, step_drivers

Vector = Float[Array, " stocks"]
Many = Float[ArrayLike, "*#shape"]

# Shares of a local volatility, each of which biases an option of one step by about 0.5%: its change
# in a typical move, for each order; its curvature over that move; and its error in time.
_MOST_CHANGE, _MOST_BEND, _MOST_MISSED = {1: 0.01, 2: 0.15}, 0.025, 0.006
_ROUNDINGS = 8  # in an entry of a factor's product, over the root of the number of its terms


class Stocks(Record):
    """Stocks with constant volatilities, and exact steps of any length.

    Args:
        correlation: a matrix, or one number for every pair.
        lognormal: Black and Scholes's model, or else Bachelier's, in which volatilities and drifts
            are in units of price.
    """

    volatilities: Vector
    factor: Float[Array, "stocks stocks"]
    lognormal: bool = eqx.field(static=True)

    def __init__(
        self, volatilities: ArrayLike, correlation: ArrayLike = 0.0, *, lognormal: bool = True
    ) -> None:
        self.volatilities = jnp.atleast_1d(not_negative(volatilities, "A volatility"))
        if lognormal:
            warn_of_percentage(volatilities, "A volatility", implausible=5)
        self.factor = _factor(correlation, len(self.volatilities))
        self.lognormal = lognormal

    def step(self, spots: Vector, z: Vector, time: Real, drifts: ArrayLike = 0.0) -> Vector:
        """The prices after `time`. The drifts are what chooses the measure."""
        model, time, drifts = cast(
            (self, not_negative(time, "time"), finite(drifts, "drifts")), z.dtype
        )
        if self.lognormal:
            not_negative(spots, "A lognormal price", "Pass lognormal=False for normal prices.")
        moves = drifts * time + model.volatilities * jnp.sqrt(time) * matmul(model.factor, z)
        if not self.lognormal:
            return spots + moves
        return spots * jnp.exp(moves - model.volatilities**2 * time / 2)


class LocalVolatility(Record):
    """Stocks whose volatilities depend on the time and the prices.

    It simulates `dS / S = drift dt + volatility(t, S) dW` by steps in the logarithm. Each keeps
    the discounted prices exact martingales, and takes the volatility at its middle date. A step is
    refused if it would bias an option at any date, even one that lasts for that step alone.

    Args:
        volatility: from a time and all the prices to all the volatilities.
        correlation: a matrix, or one number for every pair of the `stocks`.
        order: with 2, a stock's typical move in a step may change its volatility by 15% of itself,
            and another's by 1%. Euler's steps, of order 1, take under half the time, and allow 1%.
        any_step: accept long steps too, and their bias.
    """

    volatility: Callable[[Float[Array, ""], Vector], Vector]
    factor: Float[Array, "stocks stocks"]
    order: int = eqx.field(static=True)
    any_step: bool = eqx.field(static=True)

    def __init__(
        self,
        volatility: Callable[..., Vector],
        correlation: ArrayLike,
        stocks: int,
        *,
        order: int = 2,
        any_step: bool = False,
    ) -> None:
        require(order in _MOST_CHANGE, f"order must be 1 or 2; got {order}.")
        self.volatility, self.factor = as_pytree(volatility), _factor(correlation, stocks)
        self.order, self.any_step = order, any_step

    def simulate(
        self,
        spots: Vector,
        z: Float[Array, "steps stocks"],
        step: Real,
        *,
        start: Real = 0.0,
        drifts: ArrayLike = 0.0,
    ) -> Float[Array, "steps+1 stocks"]:
        """The prices at `start` and after each step."""
        not_negative(spots, "A price", NOT_LOGNORMAL)
        model, spots = cast((self, as_float(spots)), z.dtype)
        given = not_negative(step, "step"), finite(start, "start"), finite(drifts, "drifts")
        step, start, drifts = cast(given, z.dtype)

        def advance(prices: Vector, row: tuple[Array, Vector]) -> tuple[Vector, Vector]:
            t, w = row
            size = model.volatility(t, prices) * jnp.sqrt(step)
            move = size * (w - size / 2)
            if self.order == 2:  # Platen's weak scheme, with the drift that makes a martingale
                ends = (prices * jnp.exp(drifts * step + size * (x - size / 2)) for x in (1, -1))
                up, down = (model.volatility(t, x) * jnp.sqrt(step) for x in ends)
                bend = continuous(jnp.clip)((up - down) / 4, -0.25, 0.25)
                size = (up + down) / 4 + size * (0.5 - bend)
                move = (size + bend * w) * w + (jnp.log1p(-2 * bend) - size**2 / (1 - 2 * bend)) / 2
            prices *= jnp.exp(drifts * step + move)
            return prices, prices

        middles = start + step * (jnp.arange(len(z), dtype=z.dtype) + 0.5)
        if len(z) and not self.any_step and (is_reading() or not is_traced(spots)):
            model._limit(spots, middles, step)
        _, path = jax.lax.scan(advance, spots, (middles, matmul(z, model.factor.T)))
        require(jnp.isfinite(path), "The prices are not finite. Check the volatility function.")
        return jnp.vstack([spots, path])

    def _limit(self, spots: Vector, middles: Float[Array, " steps"], step: Array) -> None:
        """On each step, from typical prices, move each stock in turn, and then the date."""
        octiles, dates = cast((ndtri(np.arange(0.5, 8) / 8), np.arange(-15.5, 16) / 32), step.dtype)
        most = np.where(np.eye(len(spots)), _MOST_CHANGE[self.order], _MOST_CHANGE[1])

        def at(t: Array, prices: Vector) -> Vector:
            return jnp.hypot(self.volatility(t, prices) + jnp.zeros_like(spots), 1e-6)

        def excess(t: Array, octile: Array) -> Vector:
            now = at(t, prices := spots * jnp.exp(octile * at(t, spots) * jnp.sqrt(t - middles[0])))
            moves = jnp.exp(jnp.diag(now) * jnp.sqrt(step))
            up, down = (jax.vmap(lambda x: at(t, prices * x) / now)(x) for x in (moves, 1 / moves))
            moved = abs(up - down) / most + abs(up + down - 2) / np.minimum(most, _MOST_BEND)
            later = jax.vmap(lambda x: at(t + step * x, prices) / now)(dates)
            return (moved.sum(axis=0) + abs(jnp.mean(later**2, axis=0) - 1) / _MOST_MISSED) / 2

        limit_step(
            jax.vmap(jax.vmap(excess, (0, None)), (None, 0))(middles, octiles).mean(axis=0),
            "the local volatility changes within it. Take shorter steps that end on the dates at"
            " which it jumps. any_step=True accepts the bias.",
        )


def _factor(correlation: ArrayLike, stocks: int) -> Float[Array, "stocks stocks"]:
    matrix = as_float(correlation)
    if matrix.ndim == 0:
        diagonal = np.eye(stocks, dtype=matrix.dtype)
        matrix = as_float(diagonal + (1 - diagonal) * on_host(matrix))
    if matrix.shape != (stocks, stocks):
        raise ValueError(f"{stocks} stocks need as many rows of correlations; got {matrix.shape}.")
    return correlation_factor(matrix)


class Normal(Record):
    """`dF = volatility dW`: Bachelier's model. The volatility is in the forward's own units.

    >>> from rmjax import models
    >>> round(float(models.Normal(0.01).call_value(-0.004, 0.01, maturity=4.0)), 5)
    0.00286
    """

    volatility: Float[Array, ""]

    def __init__(self, volatility: Real) -> None:
        self.volatility = one_size(volatility, "volatility")

    def simulate(
        self,
        forward: Real,
        z: Float[ArrayLike, " steps"],
        times: Float[ArrayLike, " steps"] | None = None,
    ) -> Float[Array, " steps+1"]:
        """The forward at time 0 and at `times`, by default whole years. The steps are exact."""
        motion, _ = _motion(z, times)
        start, volatility = cast((finite(forward, "forward"), self.volatility), motion.dtype)
        return one_number(start, "forward") + volatility * motion

    def call_value(self, forward: Many, strike: Many, maturity: Many) -> Float[Array, "*shape"]:
        """`E[max(F - strike, 0)]`, not discounted. Swap `forward` and `strike` for the put."""
        forward, strike = jnp.broadcast_arrays(finite(forward, "forward"), finite(strike, "strike"))
        return bachelier(forward - strike, self.volatility**2 * not_negative(maturity, "maturity"))


class ShiftedLognormal(Record):
    """A forward that may be negative, but stays above `-shift`: `dF = volatility (F + shift) dW`.

    >>> from rmjax import models
    >>> model = models.ShiftedLognormal(0.2, shift=0.03)
    >>> round(float(model.call_value(-0.004, 0.01, maturity=4.0)), 5)
    0.00091
    """

    volatility: Float[Array, ""]
    shift: Float[Array, ""]

    def __init__(self, volatility: Real, shift: Real = 0.0) -> None:
        self.volatility = one_size(volatility, "volatility")
        self.shift = one_number(finite(shift, "shift"), "shift")

    def simulate(
        self,
        forward: Real,
        z: Float[ArrayLike, " steps"],
        times: Float[ArrayLike, " steps"] | None = None,
    ) -> Float[Array, " steps+1"]:
        """The forward at time 0 and at `times`, by default whole years. The steps are exact."""
        motion, dates = _motion(z, times)
        own, start = cast((self, one_number(as_float(forward), "forward")), motion.dtype)
        growth = jnp.expm1(own.volatility * motion - own.volatility**2 * dates / 2)
        return start + own._shifted(start) * growth

    def call_value(self, forward: Many, strike: Many, maturity: Many) -> Float[Array, "*shape"]:
        """`E[max(F - strike, 0)]`, not discounted. Swap `forward` and `strike` for the put."""
        variance = self.volatility**2 * not_negative(maturity, "maturity")
        return black(self._shifted(forward), as_float(strike) + self.shift, variance)

    def _shifted(self, forward: ArrayLike) -> Array:
        advice = "Raise the shift, or use models.Normal."
        return not_negative(as_float(forward) + self.shift, "forward + shift", advice)


def _motion(z: ArrayLike, times: ArrayLike | None) -> tuple[Array, Array]:
    """A Brownian motion from time 0, and its dates."""
    z = step_drivers(z, "This model")
    dates = step_dates(times, z)
    return jnp.pad(jnp.cumsum(jnp.sqrt(jnp.diff(dates)) * z), (1, 0)), dates


def correlation_factor(correlation: Float[ArrayLike, "n n"]) -> Float[Array, "n n"]:
    """A lower-triangular `C` with `C @ C.T == correlation`, so that `C @ z` is correlated.

    Unlike Cholesky's factor, it exists for a matrix of any rank. Where rounding would spoil it, the
    correlations are shrunk by the least that mends that, which is about 1e-5 in float32.

    >>> from rmjax import models
    >>> models.correlation_factor([[1, 1], [1, 1]]).tolist()
    [[1.0, 0.0], [1.0, 0.0]]
    """
    matrix = as_float(correlation)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"A correlation matrix must be square; got shape {matrix.shape}.")
    factor, is_correlation, is_consistent = _least_shrunk_factor(matrix)
    valid = require(
        is_correlation,
        "A correlation matrix must be finite and symmetric, with ones on its diagonal.",
    )
    valid &= require(
        is_consistent,
        lambda: (
            "The correlations are inconsistent: their matrix has the negative eigenvalue"
            f" {jnp.linalg.eigvalsh(jax.lax.stop_gradient(matrix))[0]:.3g}."
        ),
    )
    return poison(valid, factor)


@functools.partial(step, work="brief")
def _least_shrunk_factor(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Array, Array]:
    """The factor, whether the matrix is one of correlations, and whether it has a factor."""
    size, eps = len(matrix), float(jnp.finfo(matrix.dtype).eps)
    rounding, tolerance = _ROUNDINGS * size**0.5 * eps, eps**0.5
    fixed, identity = jax.lax.stop_gradient(matrix), jnp.eye(size, dtype=matrix.dtype)

    def factor_of(matrix: Array, shrinkage: Array) -> tuple[Array, Array]:
        """Cholesky's columns, without those of no size, and the most that they leave over."""

        def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
            alive = rest[j, j] > rounding
            column = rest[j] / jnp.sqrt(jnp.where(alive, rest[j, j], 1))
            column = jnp.where(alive & (jnp.arange(size) >= j), column, 0)
            return rest - jnp.outer(column, column), column

        shrunk = matrix + shrinkage * (identity - matrix)
        rest, columns = jax.lax.scan(eliminate, shrunk, jnp.arange(size))
        return columns.T, jnp.max(jnp.abs(jnp.triu(rest)), initial=0)

    shrinkage = jax.lax.while_loop(
        lambda x: ~(factor_of(fixed, x)[1] <= 2 * rounding) & (x < 2 * tolerance),
        lambda x: 2 * x + rounding,
        jnp.zeros((), matrix.dtype),
    )
    factor, left = factor_of(matrix, shrinkage)
    faults = jnp.maximum(jnp.abs(fixed - fixed.T), identity * jnp.abs(fixed - 1))
    return factor, jnp.all(faults <= tolerance), left <= 4 * tolerance
