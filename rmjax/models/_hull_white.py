"""The Hull-White short rate and its cash account, simulated jointly and exactly."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._internal._arrays import Real, Record, as_float, cast, parameter, safe_sqrt
from .._internal._checks import require
from .._internal._domain import finite, positive
from .._internal._functions import as_pytree
from .._internal._paths import accumulate
from .._internal._units import warn_of_percentage
from ._curves import step_dates
from ._decay import mean_decay, mean_square


class RatePaths(NamedTuple):
    """One scenario of `HullWhite`, at time 0 and after each step."""

    times: Float[Array, " steps+1"]
    short_rate: Float[Array, " steps+1"]
    cash: Float[Array, " steps+1"]


class HullWhite(Record):
    """Hull and White's model of the short rate, fitted exactly to today's curve.

        dr = mean_reversion * (b(t) - r) dt + volatility dW

    The curve fixes `b`. The rate is then a zero-mean Ornstein-Uhlenbeck factor plus a function of
    time. Zero mean reversion (Ho-Lee) and zero volatility are valid.

    Attributes:
        curve: any differentiable function from one time to the discount factor `P(0, t)`.

    >>> from rmjax import models
    >>> model = models.HullWhite(models.FlatCurve(0.03), mean_reversion=0.0, volatility=0.01)
    >>> round(float(model.bond(5, 15, short_rate=0.03)), 5)
    0.72253
    """

    curve: Callable[[Float[Array, ""]], Float[Array, ""]] = eqx.field(converter=as_pytree)
    mean_reversion: Real = parameter()
    volatility: Real = parameter()

    def __check_init__(self) -> None:
        require(jnp.isfinite(self.mean_reversion), "mean_reversion must be finite.")
        require(self.volatility >= 0, "The rate's volatility must not be negative.")
        finite(self.volatility, "The rate's volatility")
        warn_of_percentage(self.volatility, "The rate's volatility", implausible=0.25)
        require(jnp.abs(self.curve(jnp.zeros(())) - 1) < 1e-5, "The curve must be 1 at time 0.")

    def simulate(
        self, z: Float[ArrayLike, "steps 2"], times: Float[ArrayLike, " steps"] | None = None
    ) -> RatePaths:
        """The paths at `times`, by default whole years, with no discretisation error.

        `z[:, 0]` drives the rate, and `z[:, 1]` the part of its integral that the rate leaves open.
        """
        z = as_float(z)
        if z.ndim != 2 or z.shape[1] != 2:
            raise ValueError(f"Hull-White takes drivers of shape (steps, 2); got {z.shape}.")
        model, dates = cast(self, z.dtype), step_dates(times, z)
        steps = jnp.diff(dates)
        to_rate, shared, own = model._loadings(steps)
        factor = accumulate(to_rate * z[:, 0], model.mean_reversion * dates)
        integral = accumulate(
            model._duration(steps) * factor[:-1] + shared * z[:, 0] + own * z[:, 1]
        )
        cash = jnp.exp(integral + model._integral_variance(dates) / 2 - model._log_discount(dates))
        return RatePaths(dates, factor + model._mean_rate(dates), cash)

    def bond(
        self,
        t: Float[ArrayLike, "*#shape"],
        maturity: Float[ArrayLike, "*#shape"],
        short_rate: Float[ArrayLike, "*#shape"],
    ) -> Float[Array, "*shape"]:
        """The price at `t` of one unit paid at `maturity`, given the short rate at `t`."""
        rate = finite(short_rate, "short_rate")
        model = cast(self, rate.dtype)
        t, maturity = cast(jnp.broadcast_arrays(as_float(t), as_float(maturity)), rate.dtype)
        valid = (t >= 0) & (maturity >= t)
        require(valid, "A bond's dates must satisfy 0 <= t <= maturity.")
        duration = model._duration(maturity - t)
        variance = model.volatility**2 * t * mean_decay(2 * model.mean_reversion * t)
        level = model._log_discount(maturity) - model._log_discount(t)
        level += duration * model._forward(t) - duration**2 * variance / 2
        level, duration, rate = jnp.broadcast_arrays(
            jnp.where(valid, level, jnp.nan), duration, rate
        )
        return jnp.exp(level - duration * rate)

    def _duration(self, t: Array) -> Array:
        return t * mean_decay(self.mean_reversion * t)

    def _integral_variance(self, t: Array) -> Array:
        return self.volatility**2 * t**3 * mean_square(self.mean_reversion * t)

    def _loadings(self, step: Array) -> tuple[Array, Array, Array]:
        """Over one step: the rate's loading on the first driver, and its integral's on both."""
        u = self.mean_reversion * step
        to_rate = jnp.sqrt(step * mean_decay(2 * u))
        shared = self._duration(step) ** 2 / 2 / to_rate
        own = safe_sqrt(step**3 * mean_square(u) - shared**2)
        return self.volatility * to_rate, self.volatility * shared, self.volatility * own

    def _log_discount(self, t: Array) -> Array:
        discounts = jnp.vectorize(lambda t: self.curve(t))(t)
        return jnp.log(positive(discounts, "The curve's discount factors")).astype(t.dtype)

    def _forward(self, t: Array) -> Array:
        return -jax.jvp(self._log_discount, (t,), (jnp.ones_like(t),))[1]

    def _mean_rate(self, t: Array) -> Array:
        return self._forward(t) + (self.volatility * self._duration(t)) ** 2 / 2
