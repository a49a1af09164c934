"""A synthetic netting set of swaps, cross-currency swaps and swaptions."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .. import models
from .._internal._arrays import Real, Record, as_float, cast
from .._internal._checks import require_count
from ..core._problem import Problem

State = Float[Array, " currencies*(factors+1)-1"]


def netting_set(
    *,
    currencies: int = 10,
    factors: int = 4,
    swaps: int = 60,
    cross_currency_swaps: int = 20,
    swaptions: int = 40,
    years: int = 10,
    horizon: int = 1,
    rate_volatility: Real = 0.01,
    exchange_volatility: Real = 0.1,
    seed: int = 0,
) -> Problem:
    """What is owed at the horizon on a book of trades in several currencies, in domestic units.

    The trades have yearly payments from the horizon on; their currencies, sizes, sides, dates and
    strikes are drawn from `seed`, as is the market. Swaptions settle in cash. The book stands in
    for that of section 2.3 of Huge and Savine, *Differential Machine Learning*, which is not
    public. The state is every currency's factors, and then the exchange rates: 49 by default.

    Args:
        years: the number of years to the last payment.
        rate_volatility, exchange_volatility: typical sizes, which vary by currency and factor.
    """
    require_count(currencies, "currencies", minimum=2)
    left = require_count(years, "years", require_count(horizon, "horizon") + 3) - horizon
    draws = np.random.default_rng(seed)
    rates = draws.uniform(0.005, 0.05, currencies)
    sizes = draws.uniform(0.7, 1.3, (currencies, require_count(factors, "factors"))) / factors**0.5
    model = models.GaussianCurrencies(
        rates,
        np.geomspace(0.02, 1, factors),
        rate_volatility * as_float(sizes),
        exchange_volatility * as_float(draws.uniform(0.7, 1.3, currencies - 1)),
        _correlation(currencies, factors),
        years,
    )

    def trades(count: int, first: int, shortest: int) -> tuple[np.ndarray, ...]:
        """Currencies, signed notionals, fixed rates and lengths."""
        currency = draws.integers(first, currencies, count)
        notional = draws.choice([-1, 1], count) * draws.uniform(20, 200, count)
        strike = np.expm1(rates[currency]) + draws.normal(0, 0.005, count)
        return currency, notional, strike, draws.integers(shortest, left + 1, count)

    fixed, floating = np.zeros((2, left, currencies))
    book = trades(require_count(swaps, "swaps", 0), 0, 1)
    for currency, notional, strike, end in zip(*book, strict=True):
        fixed[:end, currency] += notional * strike
        floating[:end, currency] -= notional
    book = trades(require_count(cross_currency_swaps, "cross_currency_swaps", 0), 1, 1)
    for currency, notional, strike, end in zip(book[0], book[1] / 4, *book[2:], strict=True):
        fixed[:end, currency] += notional * strike
        floating[:end, 0] -= notional
        fixed[end - 1, [currency, 0]] += notional, -notional

    currency, notional, strike, end = trades(require_count(swaptions, "swaptions"), 0, 2)
    expiry, later = draws.integers(1, end), np.arange(1, left)[None]
    tenor = (end - expiry)[:, None]
    coupons = strike[:, None] * (later <= tenor) + (later == tenor)
    # Three quarters are sold, so that the book's convexity does not cancel.
    sold = 3 * np.abs(notional) * np.where(draws.random(swaptions) < 0.75, 1, -1)
    options = _Swaptions(*map(jnp.asarray, (currency, expiry, coupons, np.sign(notional), sold)))
    contract = _NettingSet(model, as_float(fixed), as_float(floating), options, horizon)
    drivers = len(model.drifts)
    return Problem(contract.outer, contract.inner, (horizon, drivers), (left, drivers))


def _correlation(currencies: int, factors: int) -> np.ndarray:
    """Like factors correlate 0.4 across currencies, and neighbours -0.3 within one."""
    within = (-0.3) ** np.abs(np.subtract.outer(range(factors), range(factors)))
    rates = np.linalg.cholesky(np.kron(0.6 * np.eye(currencies) + 0.4, within))
    exchange = np.linalg.cholesky(0.5 * np.eye(currencies - 1) + 0.5)
    # An exchange rate also moves a little with its currency's first factor.
    loadings = np.block(
        [
            [rates, np.zeros((len(rates), len(exchange)))],
            [0.2 * rates[factors::factors], 0.96**0.5 * exchange],
        ]
    )
    return loadings @ loadings.T


class _Swaptions(Record):
    currency: Int[Array, " options"]
    expiry: Int[Array, " options"]  # in years after the horizon
    coupons: Float[Array, "options terms"]  # of the fixed leg as a bond
    side: Float[Array, " options"]  # 1 to receive the fixed leg
    amount: Float[Array, " options"]


class _NettingSet(Record):
    model: models.GaussianCurrencies
    fixed: Float[Array, "years currencies"]
    floating: Float[Array, "years currencies"]
    options: _Swaptions
    horizon: int = eqx.field(static=True)

    def outer(self, z: Float[Array, "horizon drivers"]) -> State:
        shape = len(self.model.rates), len(self.model.reversions)
        paths = self.model.simulate(jnp.zeros(shape, z.dtype), jnp.ones(shape[0] - 1, z.dtype), z)
        return jnp.append(paths.factors[-1].ravel(), paths.exchange[-1, 1:])

    def inner(self, state: State, z: Float[Array, "years drivers"]) -> Float[Array, ""]:
        own, count = cast(self, z.dtype), len(self.model.rates)
        factors, exchange = state[: 1 - count].reshape(count, -1), state[1 - count :]
        paths = own.model.simulate(factors, exchange, z, start=own.horizon)
        deflators = paths.exchange / paths.cash[:, None]

        def swaption(option: _Swaptions) -> Float[Array, ""]:
            at = option.expiry, option.currency
            date, terms = own.horizon + option.expiry, len(option.coupons)
            bonds = own.model.bonds(option.currency, date, paths.factors[at], terms, beyond=0.0)
            swap = option.side * (jnp.sum(option.coupons * bonds) - 1)
            return option.amount * jnp.maximum(swap, 0) * deflators[at]

        flows = own.fixed + own.floating * jnp.expm1(paths.rates[:-1])
        return jnp.sum(flows * deflators[1:]) + jnp.sum(jax.vmap(swaption)(own.options))
