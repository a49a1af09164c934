"""More models that are hard for `estimate`. Each knows its `L`."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtr

from rmjax import Problem

from ._formulas import call, correlated, grow, normal_call, path, put


def swaptions() -> Problem:
    """Long and short payer swaptions on ten normal swap rates, which three factors drive."""
    tenors = np.linspace(-1, 1, 10)
    loadings = 0.006 * np.stack([1.3 + 0 * tenors, 0.6 * tenors, 0.4 * (tenors**2 - 0.4)], axis=1)
    amounts, strikes = 1e4 * np.array([3, -2, 1, 4, -5, 2, -1, 3, -4, 2]), 0.03 + 0.004 * tenors
    deviations = 2**0.5 * np.linalg.norm(loadings, axis=1)
    return Problem(
        lambda z: 0.03 + loadings @ z,
        lambda rates, z: amounts @ jnp.maximum(rates + loadings @ z.sum(0) / 2 - strikes, 0),
        3,
        (8, 3),
        exact=lambda rates: amounts @ normal_call(rates - strikes, deviations),
    )


def cliquet() -> Problem:
    """Twenty quarterly returns, each kept between 0 and 5%, under an uncertain volatility."""

    def outer(z):
        return {"notional": grow(100.0, 0.1, 1.0, z[0]), "volatility": grow(0.15, 0.8, 1.0, z[1])}

    def inner(state, z):
        returns = grow(1.0, state["volatility"], 0.25, z) - 1
        return state["notional"] * jnp.sum(jnp.clip(returns, 0, 0.05))

    def exact(state):
        variance = state["volatility"] ** 2 / 4
        return 20 * state["notional"] * (call(1.0, 1.0, variance) - call(1.0, 1.05, variance))

    return Problem(outer, inner, 2, 20, exact=exact)


def digitals() -> Problem:
    """Short digital calls on four stocks, which expire soon after the horizon."""
    strikes, amounts = np.array([112.0, 118, 125, 108]), np.array([1.0, 2, 3, 1.5])
    deviation = 0.25 * 0.1**0.5
    return Problem(
        lambda z: grow(100.0, 0.25, 0.25, correlated(z, 0.3)),
        lambda s, z: amounts @ (grow(s, 0.25, 0.1, z) > strikes),
        5,
        4,
        exact=lambda s: amounts @ ndtr(jnp.log(s / strikes) / deviation - deviation / 2),
    )


def catastrophe() -> Problem:
    """A layer of 400 over 50 on three perils, whose reported Pareto losses are still developing."""
    scales, indices = np.array([4.0, 2.0, 6.0]), np.array([1.6, 1.3, 2.5])

    def inner(reported, z):
        return jnp.sum(jnp.clip(grow(reported, 0.35, 1.0, z.sum(0) / 5**0.5) - 50, 0, 400))

    return Problem(
        lambda z: scales * jnp.exp(-log_ndtr(-z) / indices),
        inner,
        3,
        (5, 3),
        exact=lambda x: jnp.sum(call(x, 50, 0.35**2) - call(x, 450, 0.35**2)),
    )


def lookback() -> Problem:
    """A short put at the highest price, with the record so far in the state."""
    deviation, nodes, weights = 0.3 * 0.75**0.5, *np.polynomial.legendre.leggauss(32)

    def outer(z):
        prices = path(100.0, 0.3, 0.25, z)
        return prices[-1], jnp.maximum(jnp.max(prices), 100)

    def inner(state, z):
        move = deviation * z[0] - deviation**2 / 2
        peak = (move + jnp.sqrt(move**2 - 2 * deviation**2 * log_ndtr(z[1]))) / 2
        return jnp.maximum(state[1], state[0] * jnp.exp(peak)) - state[0] * jnp.exp(move)

    def exact(state):
        heights = jnp.log(state[1] / state[0]) + nodes + 1
        scores, half = heights / deviation, deviation / 2
        reached = ndtr(-scores - half) + jnp.exp(-heights) * ndtr(half - scores)
        return state[1] - state[0] + state[0] * (weights @ (jnp.exp(heights) * reached))

    return Problem(outer, inner, 12, 2, exact=exact)


def joint_crash() -> Problem:
    """Short puts on twelve stocks, whose returns share one lognormal volatility."""
    strikes, volatility = np.linspace(75, 100, 12), np.linspace(0.2, 0.4, 12)

    def outer(z):
        return 100 * jnp.exp(0.2 * volatility * jnp.exp(0.6 * z[0]) * correlated(z[1:], 0.4))

    return Problem(
        outer,
        lambda s, z: jnp.sum(
            jnp.maximum(strikes - grow(s, volatility, 0.5, correlated(z, 0.4)), 0)
        ),
        14,
        13,
        exact=lambda s: jnp.sum(put(s, strikes, volatility**2 / 2)),
    )


MODELS = {
    make.__name__.replace("_", "-"): make
    for make in (swaptions, cliquet, digitals, catastrophe, lookback, joint_crash)
}
