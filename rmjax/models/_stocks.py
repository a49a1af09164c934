"""Correlated stocks and single forwards: lognormal, normal, shifted, or with local volatility."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._internal._arrays import Real, Record, as_float, cast, matmul
from .._internal._checks import poison, require
from .._internal._tracing import as_pytree
from ..core._formulas import (
    NOT_LOGNORMAL,
    bachelier,
    black,
    finite,
    not_negative,
    one_number,
    warn_of_percentage,
)
from ._grids import step_dates, step_drivers

Vector = Float[Array, " stocks"]
Many = Float[ArrayLike, "*#shape"]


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


class Normal(Record):
    """`dF = volatility dW`: Bachelier's model. The volatility is in the forward's own units.

    >>> from rmjax import models
    >>> round(float(models.Normal(0.01).call_value(-0.004, 0.01, maturity=4.0)), 5)
    0.00286
    """

    volatility: Float[Array, ""]

    def __init__(self, volatility: Real) -> None:
        self.volatility = one_number(not_negative(volatility, "volatility"), "volatility")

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
        self.volatility = one_number(not_negative(volatility, "volatility"), "volatility")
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

    Unlike Cholesky's factor, it exists for a singular matrix too.

    >>> from rmjax import models
    >>> models.correlation_factor([[1, 1], [1, 1]]).tolist()
    [[1.0, 0.0], [1.0, 0.0]]
    """
    matrix = as_float(correlation)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"A correlation matrix must be square; got shape {matrix.shape}.")
    tolerance = jnp.finfo(matrix.dtype).eps ** 0.5
    valid = require(
        (jnp.abs(matrix - matrix.T) <= tolerance).all()
        & (jnp.abs(jnp.diag(matrix) - 1) <= tolerance).all(),
        "A correlation matrix must be finite and symmetric, with ones on its diagonal.",
    )
    factor = _semidefinite_cholesky(matrix)
    valid &= require(
        jnp.abs(matmul(factor, factor.T) - matrix) <= 4 * tolerance,
        lambda: (
            "The correlations are inconsistent: their matrix has the negative eigenvalue"
            f" {jnp.linalg.eigvalsh(jax.lax.stop_gradient(matrix))[0]:.3g}."
        ),
    )
    return poison(valid, factor)


@jax.jit
def _semidefinite_cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    size = len(matrix)

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        alive = rest[j, j] > 4 * size * jnp.finfo(matrix.dtype).eps
        column = rest[j] / jnp.sqrt(jnp.where(alive, rest[j, j], 1))
        column = jnp.where(alive & (jnp.arange(size) >= j), column, 0)
        return rest - jnp.outer(column, column), column

    return jax.lax.scan(eliminate, matrix, jnp.arange(size))[1].T
