"""Contracts for initial margin and capital, each with its value in closed form.

The put and the swap were used while the method's settings were chosen. The other six were not.
Rates are 0, except in the swap, and every stock starts at 100.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special

import rmjax

from .nested import Brownian, Swap, black


class Case(NamedTuple):
    contracts: list[rmjax.Contract]
    model: Brownian | Swap
    positions: Any = 1.0


class Market(NamedTuple):
    """Stocks whose logarithms move by `loadings[stocks, factors]` times Brownian motions."""

    loadings: np.ndarray
    times: np.ndarray

    def prices(self, t: Any, w: Any, library: Any = np) -> Any:
        drift = np.multiply.outer(t, np.sum(self.loadings**2, axis=1) / 2)
        return 100 * library.exp(w @ self.loadings.T - drift)

    def contracts(self, *payoffs: tuple[float, Callable]) -> list[rmjax.Contract]:
        """Each payoff of the prices is paid at its time."""
        deviations = np.diff(self.times, prepend=0)[:, None] ** 0.5

        def paths(z):
            return self.prices(self.times, jnp.cumsum(deviations * z, axis=0), jnp)

        def contract(expiry: float, payoff: Callable) -> rmjax.Contract:
            def amount(date, prices):
                return jnp.where(date == list(self.times).index(expiry), payoff(prices), 0)

            shape = len(self.times), self.loadings.shape[1]
            return rmjax.Contract(paths, amount, shape, times=self.times)

        return [contract(*payoff) for payoff in payoffs]


def one_stock(volatility: float, years: float, dates: int) -> Market:
    return Market(np.array([[volatility]]), np.arange(1, dates + 1) * years / dates)


def put(years: float, dates: int) -> Case:
    market = one_stock(0.2, years, dates)

    def worth(t, w):
        return [black(100, market.prices(t, w)[..., 0], 0.04 * (years - t))]

    return Case(
        market.contracts((years, lambda s: (100 - s[0]).clip(0))), Brownian(worth, (years,))
    )


def straddle() -> Case:
    market = one_stock(0.25, 2, 8)

    def worth(t, w):
        s = market.prices(t, w)[..., 0]
        return [2 * black(s, 100, 0.25**2 * (2 - t)) - s + 100]

    return Case(market.contracts((2, lambda s: abs(s[0] - 100))), Brownian(worth, (2,)))


def hedged_book() -> Case:
    """Two calls of different expiries, and a sold forward that cancels their delta today."""
    market = one_stock(0.3, 3, 6)

    def worth(t, w):
        s = market.prices(t, w)[..., 0]
        return [black(s, 95, 0.09 * (2 - t)), 2 * black(s, 120, 0.09 * (3 - t)) - 1.55 * (s - 100)]

    calls = (2, lambda s: (s[0] - 95).clip(0)), (3, lambda s: (s[0] - 120).clip(0))
    contracts = market.contracts(*calls, (3, lambda s: s[0] - 100))
    return Case(contracts, Brownian(worth, (2, 3)), [1, 2, -1.55])


def call_spread() -> Case:
    market = one_stock(0.2, 1.5, 6)

    def worth(t, w):
        s, variance = market.prices(t, w)[..., 0], 0.04 * (1.5 - t)
        return [black(s, 95, variance) - black(s, 115, variance)]

    return Case(market.contracts((1.5, lambda s: (s[0] - 95).clip(0, 20))), Brownian(worth, (1.5,)))


def basket() -> Case:
    """A call on the geometric mean of ten stocks. Only the reference knows that it is lognormal."""
    volatilities = np.linspace(0.15, 0.4, 10)
    loadings = volatilities[:, None] * np.linalg.cholesky(0.4 + 0.6 * np.eye(10))
    market, variance = Market(loadings, np.arange(1, 5) / 2), np.sum(loadings.mean(axis=0) ** 2)

    def worth(t, w):
        logarithm = variance**0.5 * w[..., 0] - variance * t / 2
        forward = 100 * np.exp(logarithm + variance - np.mean(volatilities**2))
        return [black(forward, 95, variance * (2 - t))]

    contracts = market.contracts((2, lambda s: (jnp.exp(jnp.log(s).mean()) - 95).clip(0)))
    return Case(contracts, Brownian(worth, (2,)))


def exchange() -> Case:
    market = Market(np.array([[0.3, 0], [0.06, 0.19]]), np.arange(1, 5) / 2)

    def worth(t, w):
        s = market.prices(t, w)
        return [black(s[..., 0], s[..., 1], (0.24**2 + 0.19**2) * (2 - t))]

    return Case(market.contracts((2, lambda s: (s[0] - s[1]).clip(0))), Brownian(worth, (2,), 2))


def three_stocks() -> Case:
    """A call, a put and a digital, each on a stock of its own."""
    volatilities = np.array([0.2, 0.35, 0.25])
    loadings = volatilities[:, None] * np.linalg.cholesky(0.3 + 0.7 * np.eye(3))
    market = Market(loadings, np.arange(1, 5) / 2)

    def worth(t, w):
        s, v = np.moveaxis(market.prices(t, w), -1, 0), (volatilities**2 * (2 - t)).clip(1e-24)
        digital = special.ndtr((np.log(s[2] / 100) - v[2] / 2) / v[2] ** 0.5)
        return [black(s[0], 100, v[0]) + black(90, s[1], v[1]) + 10 * digital]

    def payoff(s):
        return (s[0] - 100).clip(0) + (90 - s[1]).clip(0) + 10 * (s[2] > 100)

    return Case(market.contracts((2, payoff)), Brownian(worth, (2,), 3))


CASES: dict[str, Callable[[], Case]] = {
    "Put, 2 years": lambda: put(2, 8),
    "Put, 5 years": lambda: put(5, 5),
    "Swap": lambda: Case([rmjax.problems.swap()], Swap()),
    "Straddle": straddle,
    "Hedged book": hedged_book,
    "Call spread": call_spread,
    "Basket of 10": basket,
    "Exchange of 2 stocks": exchange,
    "Options on 3 stocks": three_stocks,
}
