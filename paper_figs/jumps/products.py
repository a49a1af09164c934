"""Products that jump or nearly do. Each has a method, and its true figure."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, PRNGKeyArray
from scipy import optimize, stats

import rmjax

Point = dict[str, Any]
Gradient = tuple[Point, Point | None]  # and its standard errors, where the method gives them
normal = stats.norm

BUDGET, TAIL = 10_000, 0.01
QUARTERS = np.arange(1, 5) / 4
LOSSES, DEFAULTS = np.array([10.0, 20, 30, 30]), np.array([0.08, 0.05, 0.02, 0.01])
RATINGS, DOWNGRADES = np.array([-2.9, -2.0, -1.2]), np.array([12.0, 4, 1, 0])
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(96)
_WEIGHTS /= _WEIGHTS.sum()


class Product(NamedTuple):
    point: Point
    gradient: Callable[[PRNGKeyArray, Point], Gradient]
    truth: Callable[..., float]

    def derivative(self, name: str) -> float:
        step = 1e-4 * (abs(self.point[name]) or 1)
        up, down = (self.truth(**self.point | {name: self.point[name] + h}) for h in (step, -step))
        return (up - down) / (2 * step)


def of_mean(make: Callable[..., rmjax.Problem]) -> Callable[..., Gradient]:
    return lambda key, point: rmjax.parameter_greeks(key, make, point).gradient


def of_risk(make: Callable[..., rmjax.Problem], **measures: Any) -> Callable[..., Gradient]:
    """`jax.grad` of the ES, or of a measure."""

    def figure(point: Point, key: PRNGKeyArray) -> Array:
        risk = rmjax.estimate(key, make(**point), budget=BUDGET, measures=measures)
        return next(iter(risk.measures.values()), risk.expected_shortfall)

    return lambda key, point: (jax.grad(figure)(point, key), None)


def of_blocks(blocks: Callable[..., Array]) -> Callable[..., Gradient]:
    def gradient(key: PRNGKeyArray, point: Point) -> Gradient:
        slopes = jax.jacrev(lambda point: blocks(key, **point))(point)
        found = {name: rmjax.mean_and_error(x) for name, x in slopes.items()}
        return tuple({name: x[k] for name, x in found.items()} for k in (0, 1))  # type: ignore[return-value]

    return gradient


def grown(price: Any, z: Array, volatility: Any, years: float, rate: Any = 0.0) -> Array:
    return price * jnp.exp(volatility * years**0.5 * z + (rate - volatility**2 / 2) * years)


def walked(spot: Any, z: Array, volatility: Any, rate: Any = 0.0) -> Array:
    """The prices at equal steps through one year."""
    return spot * jnp.cumprod(grown(1, z, volatility, 1 / len(z), rate))


def mixture_excess(means: np.ndarray, shares: np.ndarray, level: float) -> float:
    """`E[max(L - level, 0)]` for a mixture of normals of deviation 1."""
    gaps = means - level
    return float(shares @ (gaps * normal.cdf(gaps) + normal.pdf(gaps)))


def mixture_shortfall(means: np.ndarray, shares: np.ndarray) -> float:
    var = optimize.brentq(lambda x: shares @ normal.sf(x - means) - TAIL, -20, 40, xtol=1e-13)
    return var + mixture_excess(means, shares, var) / TAIL


def surviving(start: float, steps: int, drift: float, deviation: float) -> Any:
    """A grid above 0, and after each step the masses of a random walk that has stayed there."""
    grid = np.arange(0.5, 3_000) / 1_500
    cell, masses = grid[1] - grid[0], []
    kernel = cell * normal.pdf(grid[:, None], grid[None] + drift, deviation)
    for _ in range(steps):
        masses.append(
            kernel @ masses[-1] if masses else cell * normal.pdf(grid, start + drift, deviation)
        )
    return grid, np.array(masses)


def capped_call(price: Array) -> Array:
    return jnp.where(price < 120, jnp.maximum(price - 100, 0), 0)


def knock_out(spot: Any, volatility: Any) -> rmjax.Problem:
    def inner(price: Array, z: Array) -> Array:
        return capped_call(grown(price, z[0], volatility, 0.5))

    return rmjax.Problem(lambda z: grown(spot, z[0], volatility, 0.5), inner, 1, 1)


def knock_out_value(spot: float, volatility: float = 0.2) -> float:
    d = np.log(spot / np.array([100, 120])) / volatility - volatility / 2
    return float(-np.diff(spot * normal.cdf(d + volatility) - 100 * normal.cdf(d))[0])


def rare_default(probability: Any) -> rmjax.Problem:
    def inner(price: Array, z: Array) -> Array:
        put = jnp.maximum(100 - grown(price, z[0], 0.2, 1), 0)
        return put + 100 * (ndtr(z[0]) < probability)

    return rmjax.Problem(lambda z: grown(100, z[0], 0.2, 1), inner, 1, 1)


def defaulted(z: Array, probabilities: Any = DEFAULTS) -> Array:
    return 1.0 * (0.3**0.5 * z[0] + 0.7**0.5 * z[1:] < ndtri(jnp.asarray(probabilities, z.dtype)))


def loans(stress: Any) -> rmjax.Problem:
    return rmjax.Problem(
        lambda z: defaulted(z, stress * DEFAULTS), lambda who, _: who @ LOSSES, 5, 0
    )


def loans_shortfall(stress: float) -> float:
    who = np.array(list(itertools.product([0, 1], repeat=4)))
    given = normal.cdf((normal.ppf(stress * DEFAULTS) - 0.3**0.5 * _NODES[:, None]) / 0.7**0.5)
    masses = _WEIGHTS @ np.where(who[None], given[:, None], 1 - given[:, None]).prod(axis=2)
    return float(min(x + masses @ np.maximum(who @ LOSSES - x, 0) / TAIL for x in who @ LOSSES))


def no_touch(barrier: Any) -> rmjax.Problem:
    return rmjax.Problem(
        lambda z: z, lambda s, z: s[0] + 4 * (jnp.minimum(s[1], z[0]) > barrier), 2, 1
    )


def no_touch_sensitivity(key: PRNGKeyArray, point: Point) -> Gradient:
    risk = rmjax.estimate(key, no_touch(**point), budget=BUDGET)
    return rmjax.sensitivities(key, no_touch, point, risk).expected_shortfall


def no_touch_shortfall(barrier: float) -> float:
    alive = normal.sf(barrier)
    return mixture_shortfall(np.array([0, 4 * alive]), np.array([1 - alive, alive]))


def knock_out_cva(key: PRNGKeyArray, spot: Any, **sizes: int) -> Array:
    def amount(date: Array, price: Array) -> Array:
        return (date == 3) * capped_call(price)

    call = rmjax.Contract(lambda z: walked(spot, z, 0.2), amount, 4, times=QUARTERS)
    return rmjax.exposure(**sizes)(key, call).cva_blocks(0.02, 0.4)  # type: ignore[arg-type]


def weekly_barrier(spot: Any, barrier: Any) -> rmjax.Problem:
    def payoff(z: Array) -> Array:
        def week(state: tuple[Array, Array], draw: Array) -> tuple[tuple[Array, Array], None]:
            price = grown(state[0], draw, 0.25, 1 / 52)
            return (price, state[1] & (price > barrier)), None

        start = jnp.asarray(spot, z.dtype), jnp.array(True)
        (price, alive), _ = jax.lax.scan(week, start, z[:, 0])
        return alive * jnp.maximum(100 - price, 0)

    return rmjax.Problem.from_path(payoff, steps=52, factors=1)


def weekly_barrier_value(spot: float, barrier: float) -> float:
    grid, masses = surviving(np.log(spot / barrier), 51, -(0.25**2) / 104, 0.25 / 52**0.5)
    prices, deviation = barrier * np.exp(grid), 0.25 / 52**0.5
    d = np.log(prices[None] / np.array([[barrier], [100]])) / deviation - deviation / 2
    last = np.diff(prices * normal.cdf(d + deviation) - 100 * normal.cdf(d), axis=0)[0]
    return float(masses[-1] @ last)


def best_performer(key: PRNGKeyArray, point: Point) -> Gradient:
    def inner(state: Point, z: Array) -> Array:
        prices = jnp.stack([state["first"], state["second"], 1e6])
        return jnp.array([3e4, 1e4, 0])[jnp.argmax(grown(prices, z, 0.3, 1))]

    problem = rmjax.Problem(
        lambda z: {"first": 1e6 + 1e5 * z[0], "second": 1e6 - 1e5 * z[0]}, inner, 1, 3
    )
    return rmjax.state_greeks(key, problem, point).gradient


def best_performer_value(first: float, second: float) -> float:
    logs = np.log([first, second, 1e6]) / 0.3
    ahead = normal.cdf(_NODES[:, None, None] + logs[None, :, None] - logs[None, None])
    return float(_WEIGHTS @ (ahead.prod(axis=2) / normal.cdf(_NODES)[:, None]) @ [3e4, 1e4, 0])


def stop_loss(intensity: Any) -> rmjax.Problem:
    return rmjax.Problem.from_keys(
        lambda key: jnp.exp(0.3 * jax.random.normal(key)),
        lambda risk, key: 10.0 * (jax.random.poisson(key, intensity * risk) >= 3),
    )


def stop_loss_shortfall(intensity: float) -> float:
    def value(z: float) -> float:
        return 10 * stats.poisson.sf(2, intensity * np.exp(0.3 * z))

    return float(normal.expect(value, lb=normal.isf(TAIL), ub=10) / TAIL)


def migration(outlook: Any) -> rmjax.Problem:
    def outer(z: Array) -> Array:
        rating = jnp.searchsorted(jnp.asarray(RATINGS, z.dtype), z[1] + outlook)
        return jnp.stack([z[0], jnp.asarray(DOWNGRADES, z.dtype)[rating]])

    return rmjax.Problem(outer, lambda state, z: state.sum() + 2 * z[0], 2, 1)


def migration_expectile(outlook: float) -> float:
    shares = np.diff(normal.cdf(RATINGS - outlook), prepend=0, append=1)

    def balance(e: float) -> float:
        return 0.99 * mixture_excess(DOWNGRADES, shares, e) - 0.01 * mixture_excess(
            -DOWNGRADES, shares, -e
        )

    return float(optimize.brentq(balance, 0, 20, xtol=1e-13))


def one_touch(key: PRNGKeyArray, spot: Any, rate: Any) -> Array:
    def amount(date: Array, price: Array) -> Array:
        return 10 * jnp.exp(-rate * (date + 1) / 6) * jnp.heaviside(price - 115, 0)

    option = rmjax.Contract(lambda z: walked(spot, z, 0.2, rate), amount, 6)
    return rmjax.early_exercise(inner=0)(key, option).blocks


def one_touch_value(spot: float, rate: float) -> float:
    _, masses = surviving(np.log(115 / spot), 6, (0.02 - rate) / 6, 0.2 / 6**0.5)
    touching = -np.diff(masses.sum(axis=1), prepend=1)
    return float(10 * np.exp(-rate * np.arange(1, 7) / 6) @ touching)


def smoothed_asian(spot: Any, volatility: Any) -> rmjax.Problem:
    def payoff(z: Array) -> Array:
        average = jnp.exp(jnp.log(walked(spot, z[:, 0], volatility)).mean())
        return 50 * (1 + jnp.tanh(200 * (average - 125)))

    return rmjax.Problem.from_path(payoff, steps=12, factors=1)


def smoothed_asian_value(spot: float, volatility: float) -> float:
    """That of the digital, which differs by under a millionth."""
    times = np.arange(1, 13) / 12
    deviation = volatility * np.minimum.outer(times, times).mean() ** 0.5
    return 100 * normal.cdf((np.log(spot / 125) - volatility**2 * times.mean() / 2) / deviation)


def thin_layer(attachment: Any) -> rmjax.Problem:
    def inner(exposure: Array, z: Array) -> Array:
        claims = exposure * jnp.exp(z[0])
        return jnp.minimum(jnp.maximum(claims - attachment, 0), 1e3)

    return rmjax.Problem(lambda z: 1e6 * jnp.exp(0.4 * z[0]), inner, 1, 1)


def thin_layer_shortfall(attachment: float) -> float:
    def value(z: float) -> float:
        return 1e3 * normal.sf(np.log((attachment + 500) / 1e6) - 0.4 * z)

    return float(normal.expect(value, lb=normal.isf(TAIL), ub=10) / TAIL)


# The method was developed on the first five. The others were written after it was fixed.
PRODUCTS = {
    "Knock-out call": Product(
        {"spot": 115.0, "volatility": 0.2}, of_mean(knock_out), knock_out_value
    ),
    "Rare default": Product(
        {"probability": 0.001}, of_risk(rare_default), lambda probability: 100 * probability
    ),
    "Four loans": Product({"stress": 1.0}, of_risk(loans), loans_shortfall),
    "No-touch": Product({"barrier": -0.5}, no_touch_sensitivity, no_touch_shortfall),
    "Knock-out CVA": Product(
        {"spot": 115.0},
        of_blocks(knock_out_cva),
        lambda spot: -0.6 * np.expm1(-0.02) * knock_out_value(spot),
    ),
    "Weekly barrier": Product(
        {"spot": 90.0, "barrier": 80.0}, of_mean(weekly_barrier), weekly_barrier_value
    ),
    "Best performer": Product(
        {"first": 9e5, "second": 1.1e6}, best_performer, best_performer_value
    ),
    "Stop-loss": Product({"intensity": 0.8}, of_risk(stop_loss), stop_loss_shortfall),
    "Migration": Product(
        {"outlook": 0.0},
        of_risk(migration, expectile=rmjax.measures.expectile),
        migration_expectile,
    ),
    "One-touch": Product({"spot": 100.0, "rate": 0.05}, of_blocks(one_touch), one_touch_value),
    "Smoothed Asian": Product(
        {"spot": 100.0, "volatility": 0.2}, of_mean(smoothed_asian), smoothed_asian_value
    ),
    "Thin layer": Product({"attachment": 2e7}, of_risk(thin_layer), thin_layer_shortfall),
}
