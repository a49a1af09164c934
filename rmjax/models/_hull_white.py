"""Hull-White rates, simulated exactly with their cash account, and indices that earn them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._internal._arrays import Real, Record, as_float, cast, on_host, parameter, safe_sqrt
from .._internal._checks import poison, require
from .._internal._tracing import as_pytree, unchanging
from ..core._formulas import (
    accumulate,
    black,
    date_slack,
    finite,
    not_negative,
    positive,
    warn_of_percentage,
)
from ._grids import step_dates, step_drivers

# Taylor coefficients, highest first, of `mean_decay` and `mean_square`, which cancel badly near 0.
_MEAN_DECAY = [(-1) ** n / math.factorial(n + 1) for n in reversed(range(20))]
_MEAN_SQUARE = [(-1) ** n * (2 ** (n + 2) - 2) / math.factorial(n + 3) for n in reversed(range(24))]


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
        finite(self.mean_reversion, "mean_reversion")
        not_negative(self.volatility, "The rate's volatility")
        warn_of_percentage(self.volatility, "The rate's volatility", implausible=0.25)
        require(abs(on_host(self.curve(as_float(0))) - 1) < 1e-5, "The curve must be 1 at time 0.")

    def simulate(
        self, z: Float[ArrayLike, "steps 2"], times: Float[ArrayLike, " steps"] | None = None
    ) -> RatePaths:
        """The paths at `times`, by default whole years, with no discretisation error.

        `z[:, 0]` drives the rate, and `z[:, 1]` the part of its integral that the rate leaves open.
        """
        z = step_drivers(z, "Hull-White", 2)
        model, dates = cast(self, z.dtype), step_dates(times, z)
        steps = jnp.diff(dates)
        to_rate, shared, own = (model.volatility * x for x in model._loadings(steps))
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
        valid = (t >= 0) & (maturity >= t - date_slack(t))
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
        """Over a step, at a volatility of 1: the rate's loading, and its integral's two."""
        u = self.mean_reversion * step
        to_rate = jnp.sqrt(step * mean_decay(2 * u))
        shared = self._duration(step) ** 2 / 2 / to_rate
        own = safe_sqrt(step**3 * mean_square(u) - shared**2)
        return to_rate, shared, own

    def _log_discount(self, t: Array) -> Array:
        discounts = jnp.vectorize(lambda t: self.curve(t))(t)
        return jnp.log(positive(discounts, "The curve's discount factors")).astype(t.dtype)

    def _forward(self, t: Array) -> Array:
        """The forward rate just after `t`, which is a knot's even if `t` rounds short of it.

        Past its last knot a curve may stand still, as `jnp.interp` does. The earlier rate holds.
        """
        slack = date_slack(t)
        around = jnp.stack([t + slack, jnp.maximum(t - slack, 0)])
        after, before = -jax.jvp(self._log_discount, (around,), (jnp.ones_like(around),))[1]
        return jnp.where(after == 0, before, after)

    def _mean_rate(self, t: Array) -> Array:
        return self._forward(t) + (self.volatility * self._duration(t)) ** 2 / 2


class EconomyPaths(NamedTuple):
    """One scenario of an `Economy`, at time 0 and after each step. Prices are nominal."""

    times: Float[Array, " steps+1"]
    short_rate: Float[Array, " steps+1"]
    cash: Float[Array, " steps+1"]
    indices: Float[Array, "steps+1 indices"]


class Economy(Record):
    """Equity and other indices under Hull-White rates.

    Each index earns the short rate, times a lognormal martingale. Its Brownian motion has the given
    correlation with the rate's, and is otherwise independent. Steps of any length are exact.

    Attributes:
        per_step: correlate each index with the rate's surprise over each step instead, which makes
            the model depend on its steps. On whole years, this is Appendix B of Fernandez-Arjona
            and Filipović, *A machine learning approach to portfolio pricing and risk management for
            high-dimensional problems*.

    >>> import jax.numpy as jnp
    >>> from rmjax import models
    >>> rates = models.HullWhite(models.FlatCurve(0.02), mean_reversion=0.5, volatility=0.01)
    >>> economy = models.Economy(rates, spots=[100], volatilities=[0.2], correlations=[0.2])
    >>> economy.simulate(jnp.zeros((40, 3))).indices.shape
    (41, 1)
    """

    rates: HullWhite
    spots: Float[Array, " indices"] = parameter()
    volatilities: Float[Array, " indices"] = parameter()
    correlations: Float[Array, " indices"] = parameter()
    per_step: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        shapes = self.spots.shape, self.volatilities.shape, self.correlations.shape
        if self.spots.ndim != 1 or len(set(shapes)) != 1:
            raise ValueError(
                f"spots, volatilities and correlations need one entry per index; got {shapes}."
            )
        require(on_host(self.spots) > 0, "An index's spot must be positive.")
        finite(self.spots, "The spots")
        not_negative(self.volatilities, "An index's volatility")
        require(on_host(self.correlations) ** 2 <= 1, "A correlation must lie between -1 and 1.")

    def simulate(
        self,
        z: Float[ArrayLike, "steps 2+indices"],
        times: Float[ArrayLike, " steps"] | None = None,
    ) -> EconomyPaths:
        """The paths at `times`, by default whole years. Two drivers move rates, one each index."""
        z = step_drivers(z, "This economy", 2 + len(self.spots))
        model = cast(self, z.dtype)
        rates = model.rates.simulate(z[:, :2], times)
        rho = poison(jnp.all(jnp.abs(model.correlations) <= 1), model.correlations)[None]
        steps = jnp.diff(rates.times)
        first, second = model._direction(steps)
        common = z[:, 0] if self.per_step else first * z[:, 0] + second * z[:, 1]
        shocks = rho * common[:, None] + safe_sqrt(1 - rho**2) * z[:, 2:]
        deviations = jnp.outer(jnp.sqrt(steps), model.volatilities)
        excess = jnp.exp(accumulate(deviations * (shocks - deviations / 2)))
        return EconomyPaths(*rates, jnp.outer(rates.cash, model.spots) * excess)

    def call_value(
        self, z: Float[ArrayLike, "t 2+indices"], strike: Float[ArrayLike, ""], maturity: int
    ) -> Float[Array, ""]:
        """`E[max(S_T - strike, 0) / cash_T | z]` for the first index, on the yearly grid.

        The `t` rows of `z` are the years gone by, from none to `maturity`. The discounted index
        and the discounted strike are jointly lognormal, so this is Margrabe's formula.
        """
        z = as_float(z)
        if len(z) > maturity:
            raise ValueError(f"{len(z)} years of drivers reach past the maturity, {maturity}.")
        model, left = cast(self, z.dtype), maturity - len(z)
        rates, volatility = model.rates, model.volatilities[0]
        t, rate, cash, indices = (path[-1] for path in model.simulate(z))
        to_rate, shared, own = rates._loadings(jnp.ones_like(t))
        first, second = model._direction(jnp.ones_like(t))
        on_first = shared + to_rate * rates._duration(jnp.arange(left, dtype=z.dtype))
        cash_loadings = rates.volatility * (first * on_first + second * own)
        variance = (
            volatility**2 * left
            + rates._integral_variance(maturity - t)
            + 2 * volatility * model.correlations[0] * jnp.sum(cash_loadings)
        )
        owed = jnp.asarray(strike, z.dtype) * rates.bond(t, maturity, rate)
        return black(indices[0], owed, jnp.maximum(variance, 0)) / cash

    def _direction(self, step: Array) -> tuple[Real, Real]:
        """The unit vector of a step's two rate drivers that the indices are correlated with.

        The rate's Brownian motion is its factor, plus the reversion times the factor's integral.
        """
        if self.per_step:
            return 1.0, 0.0
        to_rate, shared, own = self.rates._loadings(step)
        reversion, root = self.rates.mean_reversion, jnp.sqrt(step)
        return (to_rate + reversion * shared) / root, reversion * own / root


@unchanging
def mean_decay(u: Array) -> Array:
    """`(1 - exp(-u)) / u`, which stays accurate as a speed of reversion `u` goes to 0."""
    return _near_zero(u, _MEAN_DECAY, lambda u: -jnp.expm1(-u) / u)


@unchanging
def mean_square(u: Array) -> Array:
    """The integral of `(1 - exp(-s))^2` from 0 to `u`, over `u^3`."""
    return _near_zero(
        u, _MEAN_SQUARE, lambda u: (u + 2 * jnp.expm1(-u) - jnp.expm1(-2 * u) / 2) / u**3
    )


def _near_zero(u: Array, series: list[float], formula: Callable[[Array], Array]) -> Array:
    small = jnp.abs(u) < 1
    near = jnp.polyval(jnp.asarray(series, u.dtype), jnp.where(small, u, 0), unroll=len(series))
    return jnp.where(small, near, formula(jnp.where(small, 1, u)))
