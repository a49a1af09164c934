"""Models that draw with keys, each with a formula for its conditional value."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jax.scipy.special import ndtr
from jax.scipy.stats.norm import pdf

from rmjax import Problem

from ..hard._formulas import call


def storm_claims() -> Problem:
    """A NumPyro model of a Poisson count of exponential claims, each paid above a deductible."""
    import numpyro
    import numpyro.distributions as laws

    def outer(key):
        first, second = random.split(key)
        return laws.Gamma(9.0, 0.5).sample(first), laws.LogNormal(0.5, 0.2).sample(second)

    def claims(frequency, severity):
        count = numpyro.sample("count", laws.Poisson(frequency * jnp.exp(-1 / severity)))
        total = numpyro.sample("total", laws.Gamma(jnp.maximum(count, 1), 1 / severity))
        return (count > 0) * total

    return Problem.from_keys(
        outer,
        lambda state, key: numpyro.handlers.seed(claims, key)(*state),
        exact=lambda state: state[0] * state[1] * jnp.exp(-1 / state[1]),
    )


def loan_pools() -> Problem:
    """Binomial defaults in three pools of loans, whose default rates share a factor."""
    loans, sizes = np.array([400.0, 150.0, 60.0]), np.array([1.0, 2.5, 5.0])

    def outer(key):
        z = random.normal(key, (4,))
        return ndtr(np.array([-2.1, -1.9, -1.6]) + 0.25 * z[0] + 0.15 * z[1:])

    def inner(rates, key):
        counting, recovering = random.split(key)
        severities = random.uniform(recovering, (3,), minval=0.3, maxval=0.8)
        return jnp.sum(random.binomial(counting, loans, rates) * sizes * severities)

    return Problem.from_keys(outer, inner, exact=lambda p: 0.55 * jnp.sum(loans * p * sizes))


def price_limit() -> Problem:
    """A put on a future with fat-tailed moves, whose last move is redrawn until within a limit."""

    def inner(price, key):
        def again(last):
            key, drawing = random.split(last[0])
            return key, random.normal(drawing)

        move = jax.lax.while_loop(lambda x: jnp.abs(x[1]) > 1.5, again, again((key, 0.0)))[1]
        return jnp.maximum(95 - price - 8 * move, 0)

    def exact(price):
        edge = jnp.clip((95 - price) / 8, -1.5, 1.5)
        below = (95 - price) * (ndtr(edge) - ndtr(-1.5)) + 8 * (pdf(edge) - pdf(1.5))
        return below / (2 * ndtr(1.5) - 1)

    return Problem.from_keys(lambda key: 100 + 5 * random.t(key, 8.0), inner, exact=exact)


def rate_floor() -> Problem:
    """A floor on a mean-reverting rate, which Diffrax solves by Euler's scheme in eight steps."""
    import diffrax

    def inner(rate, key):
        noise = diffrax.VirtualBrownianTree(0, 2, tol=0.25, shape=(), key=key)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, x, _: 0.2 * (3 - x)),
            diffrax.ControlTerm(lambda t, x, _: jnp.ones_like(x), noise),
        )
        solved = diffrax.diffeqsolve(terms, diffrax.Euler(), 0, 2, 0.25, rate, max_steps=8)
        return jnp.maximum(2 - solved.ys[0], 0)

    def exact(rate):
        deviation = (0.25 * (1 - 0.95**16) / (1 - 0.95**2)) ** 0.5
        gap = (2 - 3 - (rate - 3) * 0.95**8) / deviation
        return deviation * (gap * ndtr(gap) + pdf(gap))

    return Problem.from_keys(lambda key: 2.5 + 0.9 * random.logistic(key) / 2, inner, exact=exact)


def option_desk() -> Problem:
    """Calls sold on twenty stocks, with correlated Laplace moves up to the horizon."""
    volatilities, strikes = np.linspace(0.15, 0.4, 20), np.linspace(1.15, 0.9, 20)

    def outer(key):
        moves = random.laplace(key, (21,)) / 2**0.5
        return jnp.exp(volatilities * 0.3 * (0.7 * moves[0] + 0.7 * moves[1:]))

    def inner(stocks, key):
        growth = jnp.exp(volatilities * random.normal(key, (20,)) - volatilities**2 / 2)
        return jnp.sum(jnp.maximum(stocks * growth - strikes, 0))

    return Problem.from_keys(
        outer, inner, exact=lambda stocks: jnp.sum(call(stocks, strikes, volatilities**2))
    )


def crash_guarantee() -> Problem:
    """A five-year guarantee on a fund that suffers a Poisson number of crashes."""

    def grown(fund, years, key):
        counting, moving = random.split(key)
        crashes = random.poisson(counting, 0.2 * years)
        variance = 0.12**2 * years + 0.1**2 * crashes
        drift = 0.04 * years - 0.2 * crashes - variance / 2
        return fund * jnp.exp(drift + jnp.sqrt(variance) * random.normal(moving))

    def exact(fund):
        crashes = np.arange(12)
        chances = np.exp(-1) / np.array([math.factorial(n) for n in crashes])
        forwards = fund * np.exp(0.2 - 0.2 * crashes)
        puts = call(forwards, 100.0, 0.12**2 * 5 + 0.1**2 * crashes) - forwards + 100
        return jnp.sum(chances * puts)

    return Problem.from_keys(
        lambda key: grown(100.0, 1, key),
        lambda fund, key: jnp.maximum(100 - grown(fund, 5, key), 0),
        exact=exact,
    )


MODELS = {
    model.__name__.replace("_", "-"): model
    for model in (storm_claims, loan_pools, price_limit, rate_floor, option_desk, crash_guarantee)
}
