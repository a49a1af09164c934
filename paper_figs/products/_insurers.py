"""Insurers' liabilities."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from rmjax import Problem

from ..hard._formulas import correlated
from ._chain import Terms, chain


def reinsurance_layer() -> Problem:
    """Next year's cover of 80 in excess of 20 for each catastrophe, with one reinstatement.

    A month has at most one event, with a Pareto loss. The state is the market's view of their
    frequency, scale and tail. About one year in twenty has a claim.
    """

    def outer(z):
        return jnp.array([0.04, 4.0, 1.5]) * jnp.exp(jnp.array([0.3, 0.15, 0.08]) * z)

    def inner(s, z):
        chance, scale, index = s
        losses = (ndtr(-z[:, 0]) < chance) * scale * ndtr(-z[:, 1]) ** (-1 / index)
        return jnp.sum(jnp.clip(losses - 20, 0, 80) * (jnp.cumsum(losses > 20) <= 2))

    def exact(s):
        chance, scale, index = s
        p = chance * (scale / 20) ** index
        # The first two claims are paid: all of them, less those beyond the second.
        counts = np.arange(3, 13)
        ways = np.array([math.comb(12, count) for count in counts], float)
        paid = 12 * p - jnp.sum((counts - 2) * ways * p**counts * (1 - p) ** (12 - counts))
        return paid * 20 * jnp.expm1((1 - index) * np.log(5)) / (1 - index)

    return Problem(outer, inner, 3, (12, 2), exact=exact)


def ratchet() -> Problem:
    """A ten-year guarantee on death and at maturity that locks in the fund's yearly highs.

    It is net of its fees. The chain follows the logarithm of the fund over the guarantee.
    """
    deviation, discount = 0.17, np.exp(-0.02)
    drift = 0.02 - 0.015 - deviation**2 / 2

    def shortfall(x):
        return jnp.maximum(-jnp.expm1(x), 0)

    def terms(x):
        raised = jnp.exp(jnp.maximum(x, 0))
        cash = 0.01 * shortfall(x) - 0.015 * jnp.exp(x)
        return Terms(cash, 0.99 * discount * raised, jnp.minimum(x, 0) + drift, deviation)

    policy = chain(terms, shortfall, 9, (drift, deviation), [-4, 0, 1.2])

    def outer(z):
        fund = 100 * jnp.exp(0.04 + deviation * z[0])
        return {"fund": fund, "guarantee": jnp.maximum(fund, 100)}

    return Problem(
        outer,
        lambda s, z: s["guarantee"] * policy.payoff(jnp.log(s["fund"] / s["guarantee"]), z),
        1,
        9,
        exact=lambda s: s["guarantee"] * policy.value(jnp.log(s["fund"] / s["guarantee"])),
    )


def dynamic_lapses() -> Problem:
    """Maturity guarantees on twelve funds, net of fees, whose holders lapse when they are ahead.

    Each year 1% lapse if the fund is under 90% of the guarantee, 15% if it is over 115%, and 5%
    otherwise.
    """
    deviation, low, high = 0.16, np.log(0.9), np.log(1.15)
    drift, today, sizes = (
        0.008 - deviation**2 / 2,
        np.linspace(-0.15, 0.35, 12),
        np.linspace(12, 5, 12),
    )

    def terms(x):
        staying = 0.99 - 0.04 * (x > low) - 0.1 * (x > high)
        return Terms(-0.012 * jnp.exp(x), np.exp(-0.02) * staying, x + drift, deviation)

    def final(x):
        return jnp.maximum(-jnp.expm1(x), 0)

    policy = chain(terms, final, 8, (drift, deviation), [-3, low, 0, high, 3.5])

    def inner(x, z):
        return jnp.sum(sizes * policy.payoff(x, jax.vmap(correlated, (0, None))(z, 0.7)))

    return Problem(
        lambda z: today + 0.04 + deviation * correlated(z, 0.7),
        inner,
        13,
        (8, 13),
        exact=lambda x: jnp.sum(sizes * policy.value(x)),
    )


def with_profits() -> Problem:
    """What shareholders put into a with-profits fund over twenty years, less what they take out.

    The chain follows the logarithm of assets over reserves. Shareholders make up any deficit.
    Managers cut the risk when the buffer is under 5%, and declare a bonus above the guaranteed
    1.5% when it is over 15%, of which shareholders get a ninth. Without a bonus, lapses double.
    """
    thin, ample = np.log(1.05), np.log(1.15)

    def terms(x):
        buffer = jnp.maximum(x, 0)
        bonus = (x > ample) * (0.01 + 0.3 * (buffer - ample))
        deviation, staying = jnp.where(x < thin, 0.03, 0.075), jnp.where(x > ample, 0.96, 0.92)
        cash = jnp.maximum(-jnp.expm1(x), 0) - bonus / 9
        mean = buffer + 0.02 - 0.015 - bonus * 10 / 9 - deviation**2 / 2
        return Terms(cash, staying * jnp.exp(0.015 + bonus - 0.02), mean, deviation)

    def final(x):
        return jnp.maximum(-jnp.expm1(x), 0)

    fund = chain(terms, final, 20, (-0.0007, 0.0375), [-0.7, 0, thin, ample, 0.9])

    def outer(z):
        assets = 112 * (0.35 * jnp.exp(0.04 + 0.17 * z[0]) + 0.65 * jnp.exp(0.02 + 0.04 * z[1]))
        return {"assets": assets, "reserves": 101.5 * jnp.exp(0.02 * z[1] + 0.01 * z[2])}

    return Problem(
        outer,
        lambda s, z: s["reserves"] * fund.payoff(jnp.log(s["assets"] / s["reserves"]), z),
        3,
        20,
        exact=lambda s: s["reserves"] * fund.value(jnp.log(s["assets"] / s["reserves"])),
    )
