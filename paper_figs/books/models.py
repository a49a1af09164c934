"""Books whose positions have formulas. Stocks are lognormal from 100, and the rate is 0."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

import rmjax


class Model(NamedTuple):
    """`exact` gives the mean of `positions` in a state."""

    problem: rmjax.Problem
    positions: Callable[[Any, Array], Float[Array, " positions"]]
    exact: Callable[[Any], Float[Array, " positions"]]


class Options(NamedTuple):
    """Each pays `linear * (S - K)` and `fixed`, if `sign * (S - K)` is positive."""

    stock: Any
    strike: Any
    deviation: Any  # of the stock's logarithm, from the horizon to the option's expiry
    sign: Any
    linear: Any
    fixed: Any

    def payoffs(self, prices: Array, z: Array) -> Array:
        growth = jnp.exp(self.deviation * z[self.stock] - self.deviation**2 / 2)
        gain = prices[self.stock] * growth - self.strike
        return jnp.where(self.sign * gain > 0, self.linear * gain + self.fixed, 0)

    def values(self, prices: Array) -> Array:
        spot = prices[self.stock]
        d = jnp.log(spot / self.strike) / self.deviation - self.deviation / 2
        cash = (self.fixed - self.linear * self.strike) * ndtr(self.sign * d)
        return self.linear * spot * ndtr(self.sign * (d + self.deviation)) + cash


def market(volatilities: Any, correlation: float, years: float) -> Callable[[Array], Array]:
    """Prices at the horizon, from a driver for each stock."""
    count = len(volatilities)
    root = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(count))
    deviations = np.asarray(volatilities) * years**0.5
    return lambda z: 100 * jnp.exp(deviations * (root @ z) - deviations**2 / 2)


def option_book(stocks: int) -> tuple[Model, Options]:
    """Bought and sold calls, puts and digitals, 50 in all, over a month."""
    generator, count = np.random.default_rng(stocks), 50
    volatilities, stock = generator.uniform(0.15, 0.45, stocks), np.arange(count) % stocks
    sign, side = generator.choice([-1.0, 1.0], (2, count))
    digital = np.arange(count) % 5 == 4
    deviation = volatilities[stock] * generator.uniform(0.1, 3, count) ** 0.5
    strike = 100 * np.exp(deviation * generator.uniform(-0.8, 0.8, count))
    options = Options(stock, strike, deviation, sign, side * sign * ~digital, 20 * side * digital)
    return _model(market(volatilities, 0.3, 1 / 12), stocks, options), options


def _model(outer: Callable[[Array], Array], stocks: int, options: Options) -> Model:
    problem = rmjax.Problem(outer, lambda s, z: options.payoffs(s, z).sum(), stocks, stocks)
    return Model(problem, options.payoffs, options.values)


class Hedge(NamedTuple):
    """A model, and the arguments of `best_weights`."""

    model: Model
    lower: Any
    upper: Any
    cost: Any = 0.0
    capital: bool = False


def two_normals() -> Hedge:
    """Values with a correlation of 0.8, whose best mix is (1, -0.8) with an ES of 1.599129."""

    def exact(x: Array) -> Array:
        return jnp.stack([x[0], 0.8 * x[0] + 0.6 * x[1]])

    problem = rmjax.Problem(lambda z: z, lambda x, z: x[0] + 2 * z[0], 2, 2)
    return Hedge(Model(problem, lambda x, z: exact(x) + 2 * z, exact), [1, -3], [1, 3])


def digital() -> Hedge:
    """A sold digital over two weeks, with up to half a unit of each of four longer calls."""
    strike, deviation = np.array([102.0, 90, 100, 110, 120]), np.array([0.06, *[0.18] * 4])
    calls = np.arange(5) > 0
    options = Options(np.zeros(5, int), strike, deviation, 1.0, 1.0 * calls, 10.0 * ~calls)
    model = _model(market([0.25], 0.0, 1 / 26), 1, options)
    return Hedge(model, [1] + [-0.5] * 4, [1] + [0.5] * 4, capital=True)


def basket() -> Hedge:
    """A sold put on the geometric mean of ten stocks, over a quarter of a year.

    Puts on single stocks can be bought, at 5% more than they are worth.
    """
    volatilities, count = np.linspace(0.2, 0.38, 10), 10
    outer = market(volatilities, 0.5, 0.25)
    puts = Options(np.arange(count), 100.0, volatilities * 0.75**0.5, -1.0, -1.0, 0.0)
    root = np.linalg.cholesky(0.5 + 0.5 * np.eye(count))
    loadings = puts.deviation @ root / count
    spread = np.linalg.norm(loadings)
    drag = np.exp(spread**2 / 2 - np.mean(puts.deviation**2) / 2)
    own = Options(np.zeros(1, int), 100.0, spread, -1.0, -1.0, 0.0)

    def forward(prices: Array) -> Array:
        return drag * jnp.exp(jnp.mean(jnp.log(prices), keepdims=True))

    def positions(prices: Array, z: Array) -> Array:
        sold = own.payoffs(forward(prices), (loadings @ z / spread)[None])
        return jnp.concatenate([sold, -puts.payoffs(prices, root @ z)])

    def exact(prices: Array) -> Array:
        return jnp.concatenate([own.values(forward(prices)), -puts.values(prices)])

    prices = puts._replace(deviation=volatilities).values(jnp.full(count, 100.0))
    problem = rmjax.Problem(outer, lambda s, z: positions(s, z)[0], count, count)
    bounds = [1] + [0] * count, [1] + [np.inf] * count
    return Hedge(Model(problem, positions, exact), *bounds, np.append(0, 1.05 * prices))


def desk() -> Hedge:
    """Forty options on five stocks, of which the ten others may be bought or sold without limit."""
    held = np.arange(50) < 40
    bounds = np.where(held, 1, -np.inf), np.where(held, 1, np.inf)
    return Hedge(option_book(5)[0], *bounds, capital=True)


HEDGES = {"two-normals": two_normals, "digital": digital, "basket": basket, "desk": desk}
