"""Contracts for initial margin and capital, each with its value in closed form.

The last two of the `CASES` were written after the method was fixed, and the others were used while
its settings were chosen. Rates are 0, except in the swap, and every stock starts at 100.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import rmjax

from .nested import PERIOD, Brownian, Jumps, Swap, black


class Case(NamedTuple):
    contracts: list[rmjax.Contract]
    model: Brownian | Jumps | Swap
    positions: Any = 1.0
    margined: bool = True  # jumps have no margin unless the dates are a margin period apart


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


def put(years: float, dates: int, volatility: float = 0.2) -> Case:
    market = one_stock(volatility, years, dates)

    def worth(t, w):
        return [black(100, market.prices(t, w)[..., 0], volatility**2 * (years - t))]

    return Case(
        market.contracts((years, lambda s: (100 - s[0]).clip(0))), Brownian(worth, (years,))
    )


def above(s: Any, strike: float, variance: Any) -> np.ndarray:
    """The probability that a lognormal martingale ends above the strike."""
    variance = np.maximum(variance, 1e-24)
    return special.ndtr((np.log(s / strike) - variance / 2) / variance**0.5)


def digital() -> Case:
    market = one_stock(0.2, 4, 4)

    def worth(t, w):
        return [10 * above(market.prices(t, w)[..., 0], 100, 0.04 * (4 - t))]

    return Case(market.contracts((4, lambda s: 10.0 * (s[0] > 100))), Brownian(worth, (4,)))


def strangle() -> Case:
    market = one_stock(0.25, 4, 4)

    def worth(t, w):
        s, variance = market.prices(t, w)[..., 0], 0.25**2 * (4 - t)
        return [black(s, 120, variance) + black(85, s, variance)]

    def payoff(s):
        return (s[0] - 120).clip(0) + (85 - s[0]).clip(0)

    return Case(market.contracts((4, payoff)), Brownian(worth, (4,)))


def hedged_ten(correlation: float, years: int, strikes: np.ndarray, sizes: np.ndarray) -> Case:
    """Calls on ten stocks, each less the forward that cancels its delta today."""
    volatilities = np.linspace(0.15, 0.35, 10)
    factor = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(10))
    market = Market(volatilities[:, None] * factor, np.arange(1.0, years + 1))
    deltas = 1 - above(strikes, 100, volatilities**2 * years)

    def worth(t, w):
        s = market.prices(t, w)
        return [(black(s, strikes, volatilities**2 * (years - t)) - deltas * (s - 100)) @ sizes]

    def payoff(s):
        return jnp.sum(sizes * ((s - strikes).clip(0) - deltas * (s - 100)))

    return Case(market.contracts((years, payoff)), Brownian(worth, (years,), 10))


def claims(chance: float, size: float, spread: float) -> Case:
    """Four years, each with a normal claim, and with this chance a large lognormal one."""
    edge = stats.norm.isf(chance)

    def claim(z, library=np):
        severity = size * library.exp(spread * z[..., 2] - spread**2 / 2)
        return z[..., 0] + (z[..., 1] > edge) * severity

    contract = rmjax.Contract(lambda z: claim(z, jnp), lambda _, x: x, (4, 3), times=[1, 2, 3, 4])
    model = Jumps(lambda _, z: claim(z), lambda t, x: x - chance * size * t)
    return Case([contract], model, margined=False)


def merton(times: np.ndarray, intensity: float, mean: float, spread: float, sign: int) -> Case:
    """A call at the money, or with a negative sign a put. The diffusion's volatility is 0.2."""
    model, growth = rmjax.models.Merton(0.2, intensity, mean, spread), mean + spread**2 / 2

    def increment(years, z):
        edges = stats.norm.isf(stats.poisson.sf(np.arange(30), max(intensity * years, 1e-12)))
        counts = np.searchsorted(edges, z[:, 1])
        jumps = counts * mean + counts**0.5 * spread * z[:, 2]
        return 0.2 * years**0.5 * z[:, 0] + jumps - years * (0.02 + intensity * np.expm1(growth))

    def worth(t, x):
        left = max(times[-1] - t, 0)
        grid, counts = np.linspace(x.min(), x.max() + 1e-9, 4_001), np.arange(30)[:, None]
        forwards = 100 * np.exp(grid + counts * growth - intensity * left * np.expm1(growth))
        pair = (forwards, 100)[::sign]
        values = black(*pair, 0.04 * left + counts * spread**2)
        return np.interp(x, grid, stats.poisson.pmf(counts[:, 0], intensity * left) @ values)

    def amount(date, s):
        return jnp.where(date == len(times) - 1, (sign * (s - 100)).clip(0), 0)

    def paths(z):
        return model.simulate(100.0, z, times).prices[1:]

    contract = rmjax.Contract(paths, amount, (len(times), 3), times=times)
    return Case([contract], Jumps(increment, worth), margined=times[0] == PERIOD)


def range_note() -> Case:
    """It pays 10 if two independent stocks both end between 85 and 125."""
    volatilities = np.array([0.2, 0.3])
    market = Market(np.diag(volatilities), np.arange(1.0, 4))

    def worth(t, w):
        s, variances = market.prices(t, w), volatilities**2 * (3 - t)
        return [10 * np.prod(above(s, 85, variances) - above(s, 125, variances), axis=-1)]

    contracts = market.contracts((3, lambda s: 10.0 * jnp.all((s > 85) & (s < 125))))
    return Case(contracts, Brownian(worth, (3,), 2))


def worst_of() -> Case:
    """It pays 10 if three independent stocks all end above 90."""
    volatilities = np.array([0.15, 0.25, 0.35])
    market = Market(np.diag(volatilities), np.arange(1.0, 4))

    def worth(t, w):
        return [10 * np.prod(above(market.prices(t, w), 90, volatilities**2 * (3 - t)), axis=-1)]

    contracts = market.contracts((3, lambda s: 10.0 * (s.min() > 90)))
    return Case(contracts, Brownian(worth, (3,), 3))


def pinned_pair() -> Case:
    """It pays 10 if one stock ends between 70 and 140, and another within 15% of it."""
    market = Market(np.array([[0.25, 0.0], [0.25, 0.15]]), np.arange(1.0, 5))

    def worth(t, w):
        first, second = np.moveaxis(market.prices(t, w), -1, 0)
        own, spread, ratio = 0.25**2 * (4 - t), 0.15**2 * (4 - t), second / first
        inside = above(first, 70, own) - above(first, 140, own)
        return [10 * inside * (above(ratio, 0.85, spread) - above(ratio, 1.15, spread))]

    def payoff(s):
        return 10.0 * ((abs(s[1] / s[0] - 1) < 0.15) & (s[0] > 70) & (s[0] < 140))

    return Case(market.contracts((4, payoff)), Brownian(worth, (4,), 2))


CASES: dict[str, Callable[[], Case]] = {
    "Swap": lambda: Case([rmjax.problems.swap()], Swap()),
    "Digital": digital,
    "Strangle": strangle,
    "Put, volatility 1": lambda: put(4, 4, 1.0),
    "Rare claims": lambda: claims(0.007, 50, 0),
    "Put with jumps": lambda: merton(np.arange(1.0, 4), 0.3, -0.3, 0.15, -1),
    "Put with jumps, 10-day dates": lambda: merton(PERIOD * np.arange(1, 7), 1, -0.15, 0.1, -1),
    "Hedged book of 10": lambda: hedged_ten(0.3, 3, np.linspace(90, 115, 10), np.ones(10)),
    "Claims of random size": lambda: claims(0.02, 20, 0.6),
    "Call with jumps": lambda: merton(np.arange(1.0, 4), 1.5, 0.05, 0.2, 1),
    "Range note on 2 stocks": range_note,
    "Long and short book of 10": lambda: hedged_ten(
        0.6, 3, np.linspace(120, 95, 10), np.resize([2.0, -1.0], 10)
    ),
    "Digital on the worst of 3": worst_of,
    "Range note on a stock and a ratio": pinned_pair,
}
