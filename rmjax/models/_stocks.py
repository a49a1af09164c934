"""Correlated stocks: lognormal, normal, and with local volatility."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._internal._arrays import Real, Record, as_float, cast, matmul
from .._internal._checks import require
from .._internal._domain import NOT_LOGNORMAL, finite, not_negative
from .._internal._functions import as_pytree
from .._internal._units import warn_of_percentage
from ._correlation import correlation_factor

Vector = Float[Array, " stocks"]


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
        self.volatilities = jnp.atleast_1d(as_float(volatilities))
        require(self.volatilities >= 0, "A volatility must not be negative.")
        finite(self.volatilities, "A volatility")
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

    It simulates `dS / S = drift dt + volatility(t, S) dW` by Euler steps in the logarithm.
    Each step keeps the discounted prices exact martingales.

    Args:
        volatility: from a time and all the prices to all the volatilities.
        correlation: a matrix, or one number for every pair of the `stocks`.
    """

    volatility: Callable[[Float[Array, ""], Vector], Vector]
    factor: Float[Array, "stocks stocks"]

    def __init__(
        self, volatility: Callable[..., Vector], correlation: ArrayLike, stocks: int
    ) -> None:
        self.volatility, self.factor = as_pytree(volatility), _factor(correlation, stocks)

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
            deviations = model.volatility(row[0], prices) * jnp.sqrt(step)
            prices *= jnp.exp(drifts * step + deviations * (row[1] - deviations / 2))
            return prices, prices

        times = start + step * jnp.arange(len(z), dtype=z.dtype)
        _, path = jax.lax.scan(advance, spots, (times, matmul(z, model.factor.T)))
        require(jnp.isfinite(path), "The prices are not finite. Check the volatility function.")
        return jnp.vstack([spots, path])


def _factor(correlation: ArrayLike, stocks: int) -> Float[Array, "stocks stocks"]:
    matrix = as_float(correlation)
    if matrix.ndim == 0:
        matrix = jnp.where(np.eye(stocks, dtype=bool), 1, matrix)
    if matrix.shape != (stocks, stocks):
        raise ValueError(
            f"{stocks} stocks need that many rows of correlations; got {matrix.shape}."
        )
    return correlation_factor(matrix)
