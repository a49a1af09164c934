"""Ready-made products with repeated decisions, for `best_policy`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from .. import models
from .._internal._arrays import Real, as_float
from .._internal._checks import require, require_count
from ..core._formulas import not_negative
from ..decisions._decisions import Decisions
from ..models._hull_white import mean_decay


class Account(NamedTuple):
    """The fund, and the part of the guarantee that has not been withdrawn."""

    fund: Float[Array, "..."]
    guarantee: Float[Array, "..."]


def swing(
    *,
    days: int = 31,
    daily: Real = 6.0,
    least: Real = 140.0,
    most: Real = 200.0,
    forward: Real = 20.0,
    strike: Real = 20.0,
    mean_reversion: Real = 4.0,
    volatility: Real = 0.7,
) -> Decisions:
    """The right to buy up to `daily` units each day at the strike, and `least` to `most` in all.

    The market is the price, whose logarithm reverts to a mean. What is held is the volume bought so
    far, and the rate is 0. The defaults are those of Lemaire, Pagès and Yeo.
    """
    times = np.arange(1, require_count(days, "days") + 1) / 365
    limits = daily, least, most = [as_float(x) for x in (daily, least, most)]
    require(
        (daily >= 0) & (least <= most) & (least <= days * daily) & (most >= 0),
        "No purchases meet the limits. `least` must not exceed `most`, nor `days` times `daily`.",
    )
    model = forward, mean_reversion, not_negative(volatility, "volatility"), times
    paths = Partial(_reverting_prices, *map(as_float, model))
    bounds, step = Partial(_volumes, days, *limits), Partial(_buy, as_float(strike))
    return Decisions(paths, bounds, step, 0.0, (days,), times=times)


def withdrawal_guarantee(
    *,
    fee: Real = 0.01291,
    volatility: Real = 0.2,
    rate: Real = 0.05,
    years: int = 10,
    premium: Real = 100.0,
    penalty: Real = 0.1,
) -> Decisions:
    """A fund with a guarantee that the premium can be withdrawn, at times that the holder chooses.

    Each year the holder takes any part of the guarantee that is left, which lowers the fund too.
    What exceeds `premium / years` loses the `penalty`. The last year pays the greater of the fund
    and the guarantee so paid. The fund bears the `fee` continuously. The market is the year's
    growth of the fund, and what is held is an `Account`. The terms follow Chen and Forsyth.
    """
    times, premium = np.arange(1.0, require_count(years, "years") + 1), as_float(premium)
    paths = Partial(_growth, as_float(rate - fee), not_negative(volatility, "volatility"))
    step = Partial(_withdraw, years, as_float(rate), premium / years, as_float(penalty))
    bounds = Partial(_withdrawals, years)
    return Decisions(paths, bounds, step, Account(premium, premium), (years,), times=times)


def option_hedge(
    *,
    model: models.Heston | None = None,
    spot: Real = 100.0,
    strike: Real = 100.0,
    maturity: float = 30 / 365,
    trades: int = 30,
    cost: Real = 0.001,
    limit: Real = 1.0,
) -> Decisions:
    """A sold call, and the stock that hedges it, traded at even dates from today on.

    The market is the price and its variance, under Heston's model with a rate of 0. The action is
    the next holding, from 0 to `limit`, and what is held is the last one. A trade costs `cost`
    times its value. At maturity the call is paid, and the stock counts at its price. The premium is
    not among the amounts, so a risk measure of their sum is the price to ask.
    """
    require(0 < maturity < np.inf, "maturity must be positive.")
    times = np.linspace(0, maturity, require_count(trades, "trades") + 1)
    model = models.Heston(0.04, 1.0, 0.04, 0.2, -0.7) if model is None else model
    paths = Partial(_heston_market, model, as_float(spot), as_float(times[1:]))
    step = Partial(_trade, trades, as_float(strike), not_negative(cost, "cost"))
    bounds = Partial(_holdings, not_negative(limit, "limit"))
    return Decisions(paths, bounds, step, 0.0, (trades, 2), times=times)


class Named(NamedTuple):
    """`shortfall` is the level of the ES that the holder minimises, or None for the mean."""

    factory: Callable[..., Decisions]
    summary: str
    shortfall: float | None = None


DECISIONS = {
    "swing": Named(swing, "The right to buy gas on 31 days, within limits"),
    "withdrawal-guarantee": Named(withdrawal_guarantee, "Ten-year guarantee of chosen withdrawals"),
    "option-hedge": Named(option_hedge, "A sold call under Heston's model, hedged daily", 0.95),
}


def _reverting_prices(
    forward: Array, speed: Array, volatility: Array, times: Array, z: Array
) -> Array:
    def advance(x: Array, shock: Array) -> tuple[Array, Array]:
        return (jnp.exp(-speed * times[0]) * x + shock,) * 2

    variances = volatility**2 * times * mean_decay(2 * speed * times)
    deviation = volatility * jnp.sqrt(times[0] * mean_decay(2 * speed * times[0]))
    _, x = jax.lax.scan(advance, jnp.zeros((), z.dtype), deviation * z)
    return forward * jnp.exp(x - variances / 2)


def _volumes(
    days: int, daily: Array, least: Array, most: Array, date: Array, _: Array, bought: Array
) -> tuple[Array, Array]:
    due = least - bought - daily * (days - 1 - date)
    return jnp.clip(due, 0, daily), jnp.clip(most - bought, 0, daily)


def _buy(
    strike: Array, _: Array, price: Array, bought: Array, volume: Array
) -> tuple[Array, Array]:
    return bought + volume, volume * (price - strike)


def _growth(drift: Array, volatility: Array, z: Array) -> Array:
    return jnp.exp(drift + volatility * (z - volatility / 2))


def _withdrawals(years: int, date: Array, _: Array, held: Account) -> tuple[Array, Array]:
    return jnp.where(date == years - 1, held.guarantee, 0), held.guarantee


def _withdraw(
    years: int,
    rate: Array,
    free: Array,
    penalty: Array,
    date: Array,
    growth: Array,
    held: Account,
    taken: Array,
) -> tuple[Account, Array]:
    fund, paid = held.fund * growth, taken - penalty * jnp.maximum(taken - free, 0)
    paid = jnp.where(date == years - 1, jnp.maximum(fund, paid), paid)
    after = Account(jnp.maximum(fund - taken, 0) * (date < years - 1), held.guarantee - taken)
    return after, jnp.exp(-rate * (date + 1)) * paid


def _heston_market(model: models.Heston, spot: Array, times: Array, z: Array) -> Array:
    return jnp.stack(model.simulate(spot, z, times)[1:], axis=1)


def _holdings(limit: Array, *_: Array) -> tuple[float, Array]:
    return 0.0, limit


def _trade(
    trades: int, strike: Array, cost: Array, date: Array, market: Array, held: Array, wanted: Array
) -> tuple[Array, Array]:
    price, ended = market[0], date == trades
    after = jnp.where(ended, 0, wanted)
    paid = jnp.where(ended, jnp.maximum(price - strike, 0), cost * price * abs(after - held))
    return after, (held - after) * price - paid
