"""Ready-made contracts, for `early_exercise`, `exposure` and `future_capital`."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from .. import models
from .._internal._arrays import Real, as_float, matmul, on_host
from .._internal._checks import require, require_count
from ..contracts._contract import Contract
from ._martingales import insurance_liability


class RateState(NamedTuple):
    """What a swap needs to know at a date. `coupon` is the floating one that is paid next."""

    short_rate: Float[Array, "..."]
    discount: Float[Array, "..."]
    coupon: Float[Array, "..."]


def bermudan_put(
    *,
    spot: Real = 36.0,
    strike: Real = 40.0,
    rate: Real = 0.06,
    volatility: Real = 0.2,
    maturity: float = 1.0,
    dates: int | None = None,
) -> Contract:
    """The put of Longstaff and Schwartz, *Valuing American Options by Simulation*.

    The state is the stock's price. By default there are 50 dates a year.
    """
    times = _times(maturity, max(round(50 * maturity), 1) if dates is None else dates)
    stock = models.Stocks(volatility)
    paths = Partial(_one_price, stock, _positive(spot), as_float(rate), as_float(times[0]))
    amount = Partial(_put, as_float(strike), jnp.exp(-rate * as_float(times)))
    return Contract(paths, amount, times.shape, times=times)


def max_call(
    *,
    stocks: int = 5,
    spot: ArrayLike = 100.0,
    strike: Real = 100.0,
    rate: Real = 0.05,
    dividend: Real = 0.1,
    volatility: ArrayLike = 0.2,
    correlation: ArrayLike = 0.0,
    maturity: float = 3.0,
    dates: int = 9,
) -> Contract:
    """A call on the largest of several stocks, whose prices are the state.

    The defaults are those of Becker, Cheridito and Jentzen, *Deep Optimal Stopping*.
    """
    times, shape = _times(maturity, dates), (require_count(stocks, "stocks"),)
    model = models.Stocks(jnp.broadcast_to(as_float(volatility), shape), correlation)
    spots = jnp.broadcast_to(_positive(spot), shape)
    paths = Partial(_prices, model, spots, as_float(rate - dividend), as_float(times[0]))
    amount = Partial(_max_call, as_float(strike), jnp.exp(-rate * as_float(times)))
    return Contract(paths, amount, (dates, stocks), times=times)


def swap(
    *,
    years: int = 10,
    notional: Real = 10_000.0,
    fixed: Real | None = None,
    rate: Real = 0.03,
    mean_reversion: Real = 0.03,
    volatility: Real = 0.01,
    dates_a_year: int = 1,
) -> Contract:
    """A swap that pays a fixed rate yearly, under Hull-White rates on a flat curve.

    The state is the short rate, the discount factor and the floating coupon. The `fixed` rate is
    at par by default, and so follows `rate`. Further `dates_a_year` pay nothing.
    """
    model, _, fixed = _rates(years, fixed, rate, mean_reversion, volatility)
    times = _times(years, years * require_count(dates_a_year, "dates_a_year"))
    paths = Partial(_rate_states, model, years)
    amount = Partial(_net_coupon, dates_a_year, as_float(notional), fixed)
    return Contract(paths, amount, (len(times), 2), times=times)


def bermudan_swaption(
    *,
    years: int = 10,
    notional: Real = 10_000.0,
    fixed: Real | None = None,
    rate: Real = 0.03,
    mean_reversion: Real = 0.03,
    volatility: Real = 0.01,
) -> Contract:
    """The right to enter what is left of `swap`, after any of its payments, settled in cash.

    It has the drivers and the dates of that swap, so that the two can be netted.
    """
    model, times, fixed = _rates(years, fixed, rate, mean_reversion, volatility)
    amount = Partial(_swaption, model, as_float(notional), fixed, as_float(times))
    return Contract(Partial(_rate_and_discount, model), amount, (years, 2), times=times)


class Named(NamedTuple):
    factory: Callable[[], Contract]
    summary: str
    exercisable: bool = True


CONTRACTS = {
    "bermudan-put": Named(bermudan_put, "One-year put that may be exercised on 50 dates"),
    "max-call": Named(max_call, "Three-year call on the largest of five stocks, on 9 dates"),
    "bermudan-swaption": Named(bermudan_swaption, "The right to enter the swap in any year"),
    "swap": Named(swap, "Ten-year payer swap at par under Hull-White rates", False),
    "insurance-liability": Named(insurance_liability, "Five-year guaranteed savings", False),
}


def _times(maturity: float, dates: int) -> Float[np.ndarray, " dates"]:
    require(0 < maturity < np.inf, "maturity must be positive.")
    return np.arange(1, require_count(dates, "dates") + 1) * maturity / dates


def _positive(spot: ArrayLike) -> Array:
    require(on_host(spot) > 0, "A stock's price must be positive.")
    return as_float(spot)


def _prices(model: models.Stocks, spots: Array, drift: Array, step: Array, z: Array) -> Array:
    deviations = (model.volatilities * jnp.sqrt(step))[None]
    moves = drift * step + deviations * (matmul(z, model.factor.T) - deviations / 2)
    return spots[None] * jnp.exp(jnp.cumsum(moves, axis=0))


def _one_price(model: models.Stocks, spot: Array, drift: Array, step: Array, z: Array) -> Array:
    return _prices(model, spot[None], drift, step, z[:, None])[:, 0]


def _put(strike: Array, discounts: Array, date: Array, price: Array) -> Array:
    return discounts[date] * jnp.maximum(strike - price, 0)


def _max_call(strike: Array, discounts: Array, date: Array, prices: Array) -> Array:
    return discounts[date] * jnp.maximum(jnp.max(prices) - strike, 0)


def _rates(
    years: int, fixed: Real | None, rate: Real, mean_reversion: Real, volatility: Real
) -> tuple[models.HullWhite, np.ndarray, Array]:
    model = models.HullWhite(models.FlatCurve(rate), mean_reversion, volatility)
    times = np.arange(1.0, require_count(years, "years") + 1)
    return model, times, jnp.expm1(as_float(rate)) if fixed is None else as_float(fixed)


def _rate_states(model: models.HullWhite, years: int, z: Array) -> RateState:
    every = len(z) // years
    times, rates, cash = model.simulate(z, None if every == 1 else _times(years, len(z)))
    resets = times[:-1:every]
    coupons = 1 / model.bond(resets, resets + 1, rates[:-1:every]) - 1
    return RateState(rates[1:], 1 / cash[1:], jnp.repeat(coupons, every))


def _rate_and_discount(model: models.HullWhite, z: Array) -> tuple[Array, Array]:
    _, rates, cash = model.simulate(z)
    return rates[1:], 1 / cash[1:]


def _net_coupon(every: int, notional: Array, fixed: Array, date: Array, state: RateState) -> Array:
    return ((date + 1) % every == 0) * notional * state.discount * (state.coupon - fixed)


def _swaption(
    model: models.HullWhite, notional: Array, fixed: Array, times: Array, date: Array, state: tuple
) -> Array:
    (rate, discount), now = state, times[date]
    bonds = model.bond(now, jnp.maximum(times, now), rate)
    value = 1 - bonds[-1] - fixed * jnp.sum(jnp.where(times > now, bonds, 0))
    return notional * discount * jnp.maximum(value, 0)
