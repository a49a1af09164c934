"""Options that played no part in choosing the method's settings. Each has an independent price."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

import rmjax
from rmjax import models

from . import references

RATE = 0.04
Case = tuple[rmjax.Contract, Callable[[], float]]


def on_stocks(payoff: Callable, model: models.Stocks, dividends, times: np.ndarray):
    """An option on lognormal stocks that start at 100."""
    steps = np.diff(times, prepend=0)[:, None]

    def paths(z):
        deviations = np.sqrt(steps) * model.volatilities[None]
        moves = (RATE - np.atleast_2d(dividends)) * steps - deviations**2 / 2
        return 100 * jnp.exp(jnp.cumsum(moves + deviations * (z @ model.factor.T), axis=0))

    return discounted(paths, payoff, len(model.factor), times)


def discounted(paths: Callable, payoff: Callable, factors: int, times: np.ndarray, steps: int = 1):
    def amount(date, state):
        return jnp.exp(-RATE * jnp.asarray(times)[date]) * payoff(state)

    return rmjax.Contract(paths, amount, (steps * len(times), factors), times=times)


def one_stock(payoff: Callable, volatility: float, dividend: float, times: np.ndarray) -> Case:
    contract = on_stocks(payoff, models.Stocks(volatility), dividend, times)
    return contract, lambda: references.bermudan(payoff, 100, volatility, RATE, dividend, times)


def geometric_call(stocks: int = 12) -> Case:
    """The geometric mean of lognormal stocks is one itself."""
    times, variance = np.arange(1, 9) / 4, 0.25**2 * (0.5 + 0.5 / stocks)
    model, dividend = models.Stocks(np.full(stocks, 0.25), 0.5), 0.06 + (0.25**2 - variance) / 2

    def call(s):
        return (s - 100).clip(0)

    contract = on_stocks(lambda s: call(jnp.exp(jnp.log(s).mean())), model, 0.06, times)
    return contract, lambda: references.bermudan(call, 100, variance**0.5, RATE, dividend, times)


def exchange() -> Case:
    """In units of the second stock, this is a call on the first."""
    times, volatility = np.arange(1, 13) / 4, (0.3**2 + 0.2**2 + 2 * 0.25 * 0.3 * 0.2) ** 0.5
    model = models.Stocks([0.3, 0.2], -0.25)
    contract = on_stocks(lambda s: (s[0] - s[1]).clip(0), model, [0.08, 0.02], times)
    return contract, lambda: references.bermudan(
        lambda s: (s - 100).clip(0), 100, volatility, 0.02, 0.08, times
    )


def merton_put() -> Case:
    times, jumps = np.arange(1, 19) / 12, (2.0, -0.08, 0.12)
    model = models.Merton(0.18, *jumps)

    def put(s):
        return (105 - s).clip(0)

    contract = discounted(
        lambda z: model.simulate(100, z, times, drift=RATE).prices[1:], put, 3, times
    )
    return contract, lambda: references.bermudan(put, 100, 0.18, RATE, 0, times, jumps)


def heston_put() -> Case:
    parameters, steps = (0.06, 2.0, 0.05, 0.7, -0.6), np.arange(1, 37) / 48

    def paths(z):
        _, prices, variances = models.Heston(*parameters).simulate(100, z, steps, drift=RATE)
        return prices[4::4], variances[4::4]

    contract = discounted(paths, lambda state: (105 - state[0]).clip(0), 2, steps[3::4], 4)
    return contract, lambda: references.heston_put(parameters, 105, RATE, 9)


def swaption(years: int, rate: float, reversion: float, volatility: float) -> Case:
    contract = rmjax.problems.bermudan_swaption(
        years=years, rate=rate, mean_reversion=reversion, volatility=volatility
    )
    return contract, lambda: references.swaption(years, rate, reversion, volatility)


CASES: dict[str, Callable[[], Case]] = {
    "Call with a dividend, 8 dates": lambda: one_stock(
        lambda s: (s - 90).clip(0), 0.35, 0.08, np.arange(1, 9) / 4
    ),
    "Straddle, 24 dates": lambda: one_stock(
        lambda s: abs(s - 100), 0.25, 0.05, np.arange(1, 25) / 12
    ),
    "Put, 7 uneven dates": lambda: one_stock(
        lambda s: (110 - s).clip(0), 0.3, 0, np.array([0.02, 0.1, 0.5, 0.55, 2, 5, 10])
    ),
    "Exchange of 2 stocks": exchange,
    "Call on the geometric mean of 12": geometric_call,
    "Put under Merton's model": merton_put,
    "Put under Heston's model": heston_put,
    "Swaption, 20 years": lambda: swaption(20, 0.01, 0.1, 0.015),
}
