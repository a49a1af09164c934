"""Multi-factor Gaussian interest rates in several currencies, with lognormal exchange rates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from .._internal._arrays import Record, as_float, cast, matmul
from .._internal._checks import require_count
from ..core._formulas import accumulate, finite, not_negative, within
from ._stocks import correlation_factor


class CurrencyPaths(NamedTuple):
    """One scenario of `GaussianCurrencies`, at its first date and after each year.

    Attributes:
        factors: the factors of each currency's rate.
        rates: the continuously compounded rates for the year that starts at each date.
        exchange: domestic units per unit of each currency; the first is the domestic one.
        cash: the domestic account, 1 at the first date.
    """

    factors: Float[Array, "years+1 currencies factors"]
    rates: Float[Array, "years+1 currencies"]
    exchange: Float[Array, "years+1 currencies"]
    cash: Float[Array, " years+1"]


class GaussianCurrencies(Record):
    """Interest rates in several currencies, and the exchange rates between them.

    Each one-year rate is a sum of mean-reverting factors, fitted to a flat initial curve.

    The model lives on whole years, where it is free of arbitrage without any discretisation
    error. Its measure is that of the domestic account, which rolls one-year bonds. A year's
    drivers are all the factors, by currency, and then the exchange rates.

    Args:
        rates: the rate of each currency's flat curve.
        reversions: each factor's speed of mean reversion, which is the same in all currencies.
        volatilities: the standard deviations of the factors' yearly shocks.
        exchange_volatilities: one per foreign currency.
        correlation: the correlation matrix of all the shocks, in the drivers' order.
        years: the last maturity that will be asked for.
    """

    rates: Float[Array, " currencies"]
    reversions: Float[Array, " factors"]
    loadings: Float[Array, "drivers drivers"]
    drifts: Float[Array, " drivers"]
    durations: Float[Array, "years+2 factors"]
    variances: Float[Array, "years+2 currencies"]

    def __init__(
        self,
        rates: Float[ArrayLike, " currencies"],
        reversions: Float[ArrayLike, " factors"],
        volatilities: Float[ArrayLike, "currencies factors"],
        exchange_volatilities: Float[ArrayLike, " currencies-1"],
        correlation: Float[ArrayLike, "drivers drivers"],
        years: int,
    ) -> None:
        self.rates, self.reversions = finite(rates, "rates"), finite(reversions, "reversions")
        count, factors = len(self.rates), len(self.reversions)
        own, foreign, factor = map(as_float, (volatilities, exchange_volatilities, correlation))
        size = count * factors + count - 1
        expected = (count, factors), (count - 1,), (size, size)
        if (own.shape, foreign.shape, factor.shape) != expected:
            raise ValueError(
                "volatilities, exchange_volatilities and correlation must have the shapes"
                f" {expected}; got {own.shape, foreign.shape, factor.shape}."
            )
        sizes = not_negative(jnp.append(own.ravel(), foreign), "A volatility")
        self.loadings = sizes[:, None] * correlation_factor(factor)
        by_currency = self.loadings[: count * factors].reshape(count, factors, size)
        exchange = jnp.pad(self.loadings[count * factors :], ((1, 0), (0, 0)))
        quanto = -jnp.sum(by_currency * exchange[:, None], axis=2)
        self.drifts = jnp.append(quanto.ravel(), -(foreign**2) / 2)
        lags = jnp.arange(require_count(years, "years") + 1)
        self.durations = accumulate(jnp.exp(-jnp.outer(lags, self.reversions)))
        terms = jnp.sum(matmul(self.durations[None, :-1], by_currency) ** 2, axis=2)
        self.variances = accumulate(terms.T)

    def simulate(
        self,
        factors: Float[Array, "currencies factors"],
        exchange: Float[Array, " currencies-1"],
        z: Float[Array, "years drivers"],
        *,
        start: int = 0,
    ) -> CurrencyPaths:
        """The paths from the given factors and exchange rates in year `start`."""
        model, count = cast(self, z.dtype), factors.size
        not_negative(exchange, "An exchange rate")
        if require_count(start, "start", 0) + len(z) > len(self.durations) - 2:
            raise ValueError(f"The model covers {len(self.durations) - 2} years; raise `years`.")
        shocks = matmul(z, model.loadings.T) + model.drifts[None]
        own = jnp.concatenate([factors[None], shocks[:, :count].reshape(-1, *factors.shape)])
        dates = jnp.arange(len(own) + 1, dtype=z.dtype)
        paths = jax.vmap(lambda x, speed: accumulate(x, speed * dates)[1:], (2, 0), 2)(
            own, model.reversions
        )
        convexity = jnp.diff(model.variances, axis=0)[start : start + len(own)] / 2
        rates = model.rates[None] + convexity + jnp.sum(paths, axis=2)
        logs = accumulate(rates[:-1, :1] - rates[:-1, 1:] + shocks[:, count:])
        prices = jnp.pad(exchange[None] * jnp.exp(logs), ((0, 0), (1, 0)), constant_values=1)
        return CurrencyPaths(paths, rates, prices, jnp.exp(accumulate(rates[:-1, 0])))

    def bonds(
        self,
        currency: Int[ArrayLike, ""],
        t: Int[ArrayLike, ""],
        factors: Float[Array, " factors"],
        terms: int,
        *,
        beyond: float = float("nan"),
    ) -> Float[Array, " terms"]:
        """The prices at `t` of one unit of a currency paid 1 to `terms` years later.

        Bonds that mature after the model's `years` get the value `beyond`.
        """
        model, ahead = cast(self, factors.dtype), jnp.arange(1, terms + 1)
        variances, last = model.variances[:, currency], len(self.durations) - 2
        convexity = variances[ahead] - variances[jnp.minimum(t + ahead, last)] + variances[t]
        exposure = matmul(model.durations[ahead], factors)
        prices = jnp.exp(convexity / 2 - model.rates[currency] * ahead - exposure)
        count, which, year = len(self.rates), jnp.asarray(currency), jnp.asarray(t)
        valid = (which >= 0) & (which < count) & (year >= 0)
        prices = within(
            valid, prices, f"currency must lie in 0 to {count - 1}, and t be 0 or more."
        )
        return jnp.where(t + ahead <= last, prices, beyond)
