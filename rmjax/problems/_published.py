"""Problems in one risk factor on which papers about nested simulation judge their methods."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .. import models
from .._internal._arrays import Real, Record, as_float, cast, parameter
from .._internal._checks import require, require_count
from ..core._problem import Problem
from ._options import european

Scalar = Float[Array, ""]
State = Float[Array, " 1"]


def savings_fund(
    *,
    spot: Real = 100.0,
    shares: Real = 10.0,
    reserve: Real = 1_000.0,
    participation: Real = 0.85,
    guarantee: Real = 0.0,
    exits: Real = 0.02,
    volatility: Real = 0.15,
    drift: Real = 0.08,
    rate: Real = 0.05,
    years: int = 10,
) -> Problem:
    """A life insurer's loss of own funds over one year. The state is the stock's price then.

    The savers' reserve is credited yearly with `max(participation * log return, guarantee)`. The
    share `exits` of them leave each year, and all in the last, and are paid by selling shares. Own
    funds are the value of the shares that are left at the end. The loss is today's own funds less
    those in a year, undiscounted.

    The example of Boumezoued and others on multilevel Monte Carlo for solvency capital, at the
    level 99.5%.
    """
    require_count(years, "years", minimum=2)
    terms = spot, shares, reserve, participation, guarantee, exits, volatility, drift, rate
    fund = _Fund(years, *terms)
    require(fund.spot > 0, "spot must be positive.")
    require(fund.volatility > 0, "volatility must be positive.")
    require((fund.exits >= 0) & (fund.exits <= 1), "exits is a yearly share, from 0 to 1.")
    return Problem(fund.outer, fund.inner, (1,), (years - 1,), exact=fund.loss)


def two_year_straddle(**parameters: Any) -> Problem:
    """A straddle's value in three months, as a loss, with the keywords of `european`.

    The example of Feng and Song on sample recycling, at the level 99%.
    """
    market = {"strike": 110.0, "volatility": 0.3, "drift": 0.05, "rate": 0.02}
    terms: dict[str, Any] = {"calls": 1.0, "puts": 1.0, "horizon": 0.25, "maturity": 2.0}
    return european(**terms | market | parameters)


def long_put(
    *,
    spot: Real = 100.0,
    strike: Real = 95.0,
    volatility: Real = 0.2,
    drift: Real = 0.08,
    rate: Real = 0.03,
    horizon: Real = 1 / 52,
    maturity: Real = 0.25,
) -> Problem:
    """A put's price today less its value at the horizon. The state is the stock's price.

    After Broadie, Du and Moallemi, *Efficient risk estimation via nested sequential simulation*.
    """
    market: dict[str, Any] = {"spot": spot, "strike": strike, "volatility": volatility}
    held = european(puts=-1.0, drift=drift, rate=rate, horizon=horizon, maturity=maturity, **market)
    discounted = as_float(strike * jnp.exp(-rate * maturity))
    price = models.black(discounted, as_float(spot), as_float(volatility**2 * maturity))
    inner, exact = (Partial(_plus, price, function) for function in (held.inner, held.exact))
    return Problem(held.outer, inner, (1,), (1,), exact=exact)


def quadratic(*, horizon: Real = 0.02) -> Problem:
    """A hedged book with negative gamma, whose loss is `horizon * (Y^2 - 1)` for a normal `Y`.

    One inner loss is `(sqrt(t) Y + sqrt(1 - t) Z)^2 - (sqrt(t) Y2 + sqrt(1 - t) Z)^2`, with `t` the
    horizon. The model problem of Giles and Haji-Ali, *Multilevel nested simulation for efficient
    risk estimation*, at the level 97.5%.
    """
    book = _Quadratic(horizon)
    require((book.horizon > 0) & (book.horizon <= 1), "horizon must lie in (0, 1].")
    return Problem(book.outer, book.inner, (1,), (2,), exact=book.loss)


def _plus(price: Scalar, function: Callable[..., Scalar], state: State, *z: Array) -> Scalar:
    return price.astype(state.dtype) + function(state, *z)


class _Quadratic(Record):
    horizon: Real = parameter()

    def outer(self, z: State) -> State:
        return z

    def inner(self, y: State, z: Float[Array, " 2"]) -> Scalar:
        horizon = cast(self.horizon, z.dtype)
        near, far = jnp.sqrt(horizon), jnp.sqrt(1 - horizon) * z[1]
        return (near * y[0] + far) ** 2 - (near * z[0] + far) ** 2

    def loss(self, y: State) -> Scalar:
        return cast(self.horizon, y.dtype) * (y[0] ** 2 - 1)


class _Fund(Record):
    years: int = eqx.field(static=True)
    spot: Real = parameter()
    shares: Real = parameter()
    reserve: Real = parameter()
    participation: Real = parameter()
    guarantee: Real = parameter()
    exits: Real = parameter()
    volatility: Real = parameter()
    drift: Real = parameter()
    rate: Real = parameter()

    def outer(self, z: State) -> State:
        own = cast(self, z.dtype)
        return own.spot * jnp.exp(own.drift - own.volatility**2 / 2 + own.volatility * z)

    def inner(self, price: State, z: Float[Array, " later_years"]) -> Scalar:
        own = cast(self, z.dtype)
        later = own.rate - own.volatility**2 / 2 + own.volatility * z
        returns = jnp.concatenate([jnp.log(price / own.spot), later])
        prices = own.spot * jnp.exp(jnp.cumsum(returns))
        paid = own.reserve * jnp.cumprod(own._credit(returns)) * own._leaving(own.years, z.dtype)
        left = (own.shares - jnp.sum(paid / prices)) * prices[-1]
        return own._today() - jnp.exp(-own.rate * (own.years - 1)) * left

    def loss(self, price: State) -> Scalar:
        own = cast(self, price.dtype)
        reserve = own.reserve * own._credit(jnp.log(price[0] / own.spot))
        owed = reserve * (own.exits + (1 - own.exits) * own._unit_value(own.years - 1))
        return own._today() - (own.shares * price[0] - owed)

    def _credit(self, returns: Array) -> Array:
        return 1 + jnp.maximum(self.participation * returns, self.guarantee)

    def _leaving(self, years: int, dtype: DTypeLike) -> Float[Array, " years"]:
        """The share of today's savers who leave in each year."""
        staying = (1 - self.exits) ** jnp.arange(years, dtype=dtype)
        return staying.at[:-1].multiply(self.exits)

    def _unit_value(self, years: int) -> Scalar:
        """The value of a reserve of 1. Credits are independent, so their means multiply."""
        excess = self.participation * (self.rate - self.volatility**2 / 2) - self.guarantee
        option = models.bachelier(excess, (self.participation * self.volatility) ** 2)
        growth = (1 + self.guarantee + option) * jnp.exp(-self.rate)
        dates = jnp.arange(1, years + 1, dtype=growth.dtype)
        return jnp.sum(self._leaving(years, growth.dtype) * growth**dates)

    def _today(self) -> Scalar:
        return self.shares * self.spot - self.reserve * self._unit_value(self.years)
