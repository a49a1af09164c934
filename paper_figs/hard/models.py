"""Models of the kinds that desks write, on which `estimate` was developed. Each knows its `L`."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.interpolate
import scipy.special
import scipy.stats
from jax.scipy.ndimage import map_coordinates
from jax.scipy.special import ndtr

from rmjax import Problem

from ._formulas import (
    call,
    correlated,
    grow,
    normal_call,
    normal_nodes,
    path,
    poisson,
    poisson_mean,
    put,
)


def fat_tail() -> Problem:
    """A short put, after a return that is Student's t with four degrees of freedom."""
    return Problem(
        lambda z: 100 * jnp.exp(0.03 * z[0] / jnp.sqrt(jnp.mean(z[1:] ** 2))),
        lambda s, z: jnp.maximum(90 - grow(s, 0.2, 0.5, z[0]), 0),
        5,
        1,
        exact=lambda s: put(s, 90, 0.02),
    )


def jumps() -> Problem:
    """A short put under Merton's jumps, before the horizon and after it."""

    def move(spot, years, z):
        count = poisson(0.6 * years, z[1])
        return grow(spot, 0.15, years, z[0]) * jnp.exp(-0.15 * count + 0.1 * count**0.5 * z[2])

    def exact(s):
        return poisson_mean(0.6, lambda n: put(s * np.exp(-0.145 * n), 90, 0.0225 + 0.01 * n))

    return Problem(
        lambda z: move(100.0, 1 / 12, z),
        lambda s, z: jnp.maximum(90 - move(s, 1.0, z), 0),
        3,
        3,
        exact=exact,
    )


def barrier() -> Problem:
    """A short up-and-out call, watched monthly. Its value peaks, so its tail is nearly flat."""
    deviation, edges = 0.2 / 12**0.5, np.log(130) - 0.001 * np.arange(1_500, -1, -1)
    logs = (edges[1:] + edges[:-1]) / 2
    below = scipy.special.ndtr((edges[None] - logs[:, None]) / deviation + deviation / 2)
    values = np.maximum(np.exp(logs) - 100, 0)
    for _ in range(11):
        values = np.diff(below, axis=1) @ values

    def inner(s, z):
        prices = path(s, 0.2, 11 / 12, z)
        return jnp.maximum(prices[-1] - 100, 0) * (jnp.max(prices) < 130) * (s < 130)

    return Problem(
        lambda z: grow(100.0, 0.2, 1 / 12, z[0]),
        inner,
        1,
        11,
        exact=lambda s: jnp.interp(jnp.log(s), logs, values, right=0),
    )


def stochastic_volatility() -> Problem:
    """A short put under Heston's model, in Euler steps whose variance often stops at zero."""
    step, rho = 1 / 12, -0.7

    def variance_step(v, z, xp=jnp):
        live = xp.maximum(v, 0)
        return v + 1.5 * (0.04 - live) * step + 0.5 * xp.sqrt(live * step) * z, live * step

    def advance(state, z):
        def one(state, z):
            v, used = variance_step(state[1], z[0])
            shock = rho * z[0] + (1 - rho**2) ** 0.5 * z[1]
            return jnp.stack([state[0] * jnp.exp(jnp.sqrt(used) * shock - used / 2), v]), None

        return jax.lax.scan(one, state, z)[0]

    # Given the variance's path the price is lognormal, which gives a table of values.
    logs, roots = np.linspace(3.4, 5.2, 46), np.linspace(-0.45, 0.65, 111)
    spacing = 0.0005  # of the finer grid that a spline fills, as a line between points is too high

    def table():
        z = scipy.stats.norm.ppf(scipy.stats.qmc.Sobol(9, rng=0).random(2**17))
        v, total, drift = np.outer(roots * np.abs(roots), np.ones(len(z))), 1e-12, 0.0
        for column in z.T:
            v, used = variance_step(v, column, np)
            total, drift = total + used, drift + rho * used**0.5 * column - rho**2 * used / 2

        def row(given):
            forwards = jnp.exp(logs[:, None] + given[0][None])
            return jnp.mean(put(forwards, 95, (1 - rho**2) * given[1][None]), axis=1)

        spline = scipy.interpolate.RectBivariateSpline(
            roots, logs, jax.lax.map(row, (drift, total))
        )
        return spline(*(np.arange(x[0], x[-1], spacing) for x in (roots, logs)))

    def exact(state):
        with jax.ensure_compile_time_eval():
            values = table()
        root = jnp.sign(state[1]) * jnp.abs(state[1]) ** 0.5
        place = (root - roots[0]) / spacing, (jnp.log(state[0]) - logs[0]) / spacing
        return map_coordinates(values, place, order=1, mode="nearest")

    return Problem(
        lambda z: advance(jnp.array([100.0, 0.04], z.dtype), z),
        lambda state, z: jnp.maximum(95 - advance(state, z)[0], 0),
        (3, 2),
        (9, 2),
        exact=exact,
    )


def skewed() -> Problem:
    """A short 30-year call, far out of the money."""
    return Problem(
        lambda z: grow(100.0, 0.3, 1.0, z[0]),
        lambda s, z: jnp.maximum(path(s, 0.3, 29.0, z)[-1] - 250, 0),
        1,
        29,
        exact=lambda s: call(s, 250, 0.09 * 29),
    )


def hedged() -> Problem:
    """Short calls on five stocks, hedged in delta, so that the loss is nearly quadratic."""
    volatility = np.linspace(0.15, 0.35, 5)
    delta = scipy.special.ndtr(volatility * 0.5**0.5 / 2)

    def inner(s, z):
        final = grow(s, volatility, 0.45, correlated(z, 0.4))
        return jnp.sum(jnp.maximum(final - 100, 0) - delta * (s - 100))

    return Problem(
        lambda z: grow(100.0, volatility, 0.05, correlated(z, 0.4)),
        inner,
        6,
        6,
        exact=lambda s: jnp.sum(call(s, 100, 0.45 * volatility**2) - delta * (s - 100)),
    )


def large_book() -> Problem:
    """Puts on 50 stocks, most of them short."""
    generator = np.random.default_rng(1)
    volatility, strike = generator.uniform(0.15, 0.45, 50), generator.uniform(80, 120, 50)
    amount = generator.normal(0.6, 1.0, 50)
    return Problem(
        lambda z: grow(100.0, volatility, 0.1, correlated(z, 0.3)),
        lambda s, z: amount @ jnp.maximum(strike - grow(s, volatility, 0.9, correlated(z, 0.3)), 0),
        51,
        51,
        exact=lambda s: amount @ put(s, strike, 0.9 * volatility**2),
    )


def copula() -> Problem:
    """The defaults of 100 names in a Gaussian copula, whose three sectors show at the horizon."""
    generator = np.random.default_rng(2)
    exposure, sector = generator.lognormal(0, 0.5, 100), np.arange(100) % 3
    threshold = scipy.special.ndtri(generator.uniform(0.005, 0.05, 100))
    return Problem(
        lambda z: correlated(z, 0.5),
        lambda f, z: exposure @ (0.5 * f[sector] + 0.75**0.5 * correlated(z, 0.1) < threshold),
        4,
        101,
        exact=lambda f: exposure @ ndtr((threshold - 0.5 * f[sector]) / 0.75**0.5),
    )


def worst_of() -> Problem:
    """A short put on the worst of three stocks, which are independent after the horizon."""
    volatility = np.array([0.2, 0.25, 0.3])
    nodes, weights = np.polynomial.legendre.leggauss(32)
    deviation, strikes = volatility[:, None] * 0.75**0.5, 47.5 * (nodes + 1)

    def exact(s):
        above = ndtr(jnp.log(s[:, None] / strikes[None]) / deviation - deviation / 2)
        return 47.5 * weights @ (1 - jnp.prod(above, axis=0))

    return Problem(
        lambda z: grow(100.0, volatility, 0.25, correlated(z, 0.5)),
        lambda s, z: jnp.maximum(95 - jnp.min(grow(s, volatility, 0.75, z)), 0),
        4,
        3,
        exact=exact,
    )


def asian() -> Problem:
    """A short call on the geometric mean of 24 fixings, of which six are known at the horizon."""
    left = np.arange(18, 0, -1) / 24
    drift, variance = -0.09 / 48 * left.sum(), 0.09 / 24 * left @ left

    def outer(z):
        prices = path(100.0, 0.3, 0.25, z)
        return {"spot": prices[-1], "logs": jnp.sum(jnp.log(prices))}

    def inner(state, z):
        logs = state["logs"] + jnp.sum(jnp.log(path(state["spot"], 0.3, 0.75, z)))
        return jnp.maximum(jnp.exp(logs / 24) - 100, 0)

    def exact(state):
        centre = (state["logs"] + 18 * jnp.log(state["spot"])) / 24 + drift
        return call(jnp.exp(centre + variance / 2), 100, variance)

    return Problem(outer, inner, 6, 18, exact=exact)


def several_tails() -> Problem:
    """Short strangles on two independent stocks, so that the tail has four parts."""

    def inner(s, z):
        final = grow(s, 0.25, 0.25, z)
        return jnp.sum(jnp.maximum(final - 118, 0) + 1.5 * jnp.maximum(84 - final, 0))

    return Problem(
        lambda z: grow(100.0, 0.25, 0.25, z),
        inner,
        2,
        2,
        exact=lambda s: jnp.sum(call(s, 118, 0.25**3) + 1.5 * put(s, 84, 0.25**3)),
    )


def atom() -> Problem:
    """A bond whose issuer defaults before the horizon in 0.6% of cases, at a fixed loss."""

    def inner(state, z):
        distance, defaulted = state
        return jnp.where(defaulted, 60.0, 60.0 * (distance + 2 * z[0] < 0))

    return Problem(
        lambda z: (4 + 0.6 * z[0], 0.5 * z[0] + 0.75**0.5 * z[1] < scipy.special.ndtri(0.006)),
        inner,
        2,
        1,
        exact=lambda state: jnp.where(state[1], 60.0, 60 * ndtr(-state[0] / 2)),
    )


def high_dimension() -> Problem:
    """Options on ten portfolios of a state of 200 risk factors."""
    generator = np.random.default_rng(3)
    loadings = (generator.normal(size=(10, 200)) + 0.4) / 200**0.5
    return Problem(
        lambda z: 0.3 * z + 0.1 * jnp.roll(z, 1),
        lambda x, z: jnp.sum(jnp.maximum(loadings @ x + 0.5 * z - 0.2, 0)),
        200,
        10,
        exact=lambda x: jnp.sum(normal_call(loadings @ x - 0.2, 0.5)),
    )


def regimes() -> Problem:
    """A short put in a market that is calm, nervous or in crisis; the state holds an integer."""
    volatilities, falls = jnp.array([0.12, 0.25, 0.5]), jnp.array([1.0, 0.96, 0.85])

    def outer(z):
        regime = jnp.sum(z[1] > jnp.array([1.0, 2.2]))
        return grow(100 * falls[regime], volatilities[regime], 0.1, z[0]), regime

    return Problem(
        outer,
        lambda state, z: jnp.maximum(95 - path(state[0], volatilities[state[1]], 0.9, z)[-1], 0),
        2,
        4,
        exact=lambda state: put(state[0], 95, 0.9 * volatilities[state[1]] ** 2),
    )


def claims() -> Problem:
    """A stop-loss treaty. The state is the number of claims, whose sizes are still unknown."""
    return Problem(
        lambda z: poisson(6.0, z[0]),
        lambda n, z: jnp.maximum(jnp.sum((jnp.arange(40) < n) * (10 + 4 * z)) - 90, 0),
        1,
        40,
        exact=lambda n: normal_call(10.0 * n - 90, 4 * jnp.sqrt(jnp.maximum(n, 1e-9))),
    )


def _scaled_spread(scale: float, offset: float) -> Problem:
    nodes, weights = normal_nodes(160)  # the bend is sharp: 48 nodes miss the value by 5e-5

    def inner(s, z):
        final = grow(s / scale, 0.25, 1.0, z[0])
        return scale * (offset + jnp.logaddexp(0, (90 - final) / 4) * 4)

    return Problem(
        lambda z: scale * grow(100.0, 0.25, 0.25, z[0]),
        inner,
        1,
        1,
        exact=lambda s: weights @ jax.vmap(inner, (None, 0))(s, nodes[:, None]),
    )


def tiny_scale() -> Problem:
    """A smoothed put in units of 1e-9."""
    return _scaled_spread(1e-9, 0.0)


def huge_scale() -> Problem:
    """The same in units of 1e12, beside a fixed liability of fifty times the capital."""
    return _scaled_spread(1e12, 1_000.0)


MODELS = {
    make.__name__.replace("_", "-"): make
    for make in (
        *(fat_tail, jumps, barrier, stochastic_volatility, skewed, hedged, large_book, copula),
        *(worst_of, asian, several_tails, atom, high_dimension, regimes, claims),
        *(tiny_scale, huge_scale),
    )
}
