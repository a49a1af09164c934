"""More whole products. Each knows its `L`."""

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import ndtr

from rmjax import Problem

from ..hard._formulas import call, correlated, grow, put
from ._chain import Terms, chain


def accumulator() -> Problem:
    """A year of fortnightly purchases at 92% of the spot, doubled below that, and ended at 106%.

    The loss is the buyer's, a month into the deal.
    """
    strike, barrier, step = np.log(0.92), np.log(1.06), 0.28 / 26**0.5

    def cash(x):
        return 10 * (x < barrier) * (1 + (x < strike)) * (0.92 - jnp.exp(x))

    def terms(x):
        return Terms(cash(x), x < barrier, x - step**2 / 2, step)

    deal = chain(terms, cash, 24, (-(step**2) / 2, step), [-2.2, strike, barrier, 0.6])

    def outer(z):
        logs = jnp.cumsum(step * z - step**2 / 2)
        return {"log_price": logs[-1], "alive": jnp.all(logs < barrier).astype(z.dtype)}

    return Problem(
        outer,
        lambda s, z: s["alive"] * deal.payoff(s["log_price"], z),
        2,
        24,
        exact=lambda s: s["alive"] * deal.value(s["log_price"]),
    )


def range_accruals() -> Problem:
    """Notes sold in ten currencies, which pay for each month in which a rate stays in its band."""
    volatilities, months = np.linspace(0.6, 1.2, 10), np.arange(1, 7)[:, None]
    low, high, coupons = (
        np.linspace(-1.0, 0.2, 10),
        np.linspace(0.4, 1.8, 10),
        np.linspace(1, 2, 10),
    )

    def inner(rates, z):
        shocks = 0.6 * z[:, :1] + 0.8 * z[:, 1:]
        fixings = rates[None] + volatilities[None] * jnp.cumsum(shocks, axis=0) / 12**0.5
        return jnp.sum(coupons[None] * (low[None] < fixings) * (fixings < high[None]))

    def exact(rates):
        deviations = volatilities[None] * np.sqrt(months / 12)
        below = (ndtr((edge - rates)[None] / deviations) for edge in (high, low))
        return jnp.sum(coupons[None] * (next(below) - next(below)))

    return Problem(
        lambda z: volatilities * 0.5 * correlated(z, 0.36), inner, 11, (6, 11), exact=exact
    )


def loan_book() -> Problem:
    """The defaults of 96 loans in twelve industries, with recoveries that fall in a downturn."""
    generator, industry = np.random.default_rng(5), np.arange(96) % 12
    sizes = generator.lognormal(0, 0.8, 96)
    thresholds = scipy.special.ndtri(generator.uniform(0.003, 0.04, 96))

    def at_risk(factors):
        return sizes * ndtr(-0.1 - 0.35 * factors[industry])

    def inner(factors, z):
        assets = 0.45 * factors[industry] + 0.7975**0.5 * correlated(z, 0.08)
        return jnp.sum(at_risk(factors) * (assets < thresholds))

    def exact(factors):
        return jnp.sum(
            at_risk(factors) * ndtr((thresholds - 0.45 * factors[industry]) / 0.7975**0.5)
        )

    return Problem(lambda z: correlated(z, 0.55), inner, 13, 97, exact=exact)


def conditional_indexation() -> Problem:
    """A sponsor's payments into a pension fund over fifteen years.

    The chain follows the logarithm of the funding ratio. The sponsor restores it to 95%. Pensions
    are indexed by half above 110% and in full above 125%, and the risk is cut below 105%.
    """
    floor, thin, half, full = np.log([0.95, 1.05, 1.1, 1.25])

    def deficit(x):
        return jnp.maximum(0.95 - jnp.exp(x), 0)

    def terms(x):
        indexation, deviation = 0.01 * (x > half) + 0.01 * (x > full), 0.05 + 0.04 * (x > thin)
        mean = jnp.maximum(x, floor) - indexation - deviation**2 / 2
        return Terms(deficit(x), 0.96 * jnp.exp(indexation), mean, deviation)

    fund = chain(terms, deficit, 15, (-0.001, 0.045), [-0.9, floor, thin, half, full, 1.6])

    def outer(z):
        return {
            "assets": 118 * jnp.exp(0.08 * z[0] + 0.04 * z[1]),
            "pensions": 100 * jnp.exp(0.07 * z[1] + 0.015 * z[2]),
        }

    return Problem(
        outer,
        lambda s, z: s["pensions"] * fund.payoff(jnp.log(s["assets"] / s["pensions"]), z),
        3,
        15,
        exact=lambda s: s["pensions"] * fund.value(jnp.log(s["assets"] / s["pensions"])),
    )


def loss_warranties() -> Problem:
    """Three warranties that each pay if the worst of a season's eight storms passes its trigger.

    The state is the forecast of the storms' typical size and spread. The lowest trigger is passed
    in about one season of twenty.
    """
    triggers, limits = np.log([40.0, 70.0, 120.0]), np.array([20.0, 40.0, 80.0])

    def exact(s):
        return jnp.sum(limits * (1 - ndtr((triggers - s[0]) / s[1]) ** 8))

    return Problem(
        lambda z: jnp.stack([0.3 * z[0], 1.45 * jnp.exp(0.06 * z[1] + 0.03 * z[0])]),
        lambda s, z: jnp.sum(limits * (s[0] + s[1] * jnp.max(z) > triggers)),
        2,
        8,
        exact=exact,
    )


def strangles() -> Problem:
    """Strangles sold on thirty currencies and hedged in delta, whose volatilities move as well."""
    generator = np.random.default_rng(6)
    today, years, sizes = generator.uniform([0.07, 0.2, 20], [0.16, 0.8, 100], (30, 3)).T
    wings = np.exp(0.6 * today * years**0.5)
    deviations = today * (years + 0.08) ** 0.5
    deltas = (
        sum(scipy.special.ndtr(deviations / 2 - np.log(x) / deviations) for x in (wings, 1 / wings))
        - 1
    )

    def outer(z):
        shocks = correlated(z[:31], 0.45)
        volatilities = today * jnp.exp(0.08 * correlated(z[31:], 0.5) - 0.03 * shocks)
        return {"spots": grow(1.0, today, 0.08, shocks), "volatilities": volatilities}

    def hedged(s, options):
        return jnp.sum(sizes * (options - deltas * (s["spots"] - 1)))

    def inner(s, z):
        final = grow(s["spots"], s["volatilities"], years, correlated(z, 0.45))
        return hedged(s, jnp.maximum(final - wings, 0) + jnp.maximum(1 / wings - final, 0))

    def exact(s):
        variances = s["volatilities"] ** 2 * years
        return hedged(s, call(s["spots"], wings, variances) + put(s["spots"], 1 / wings, variances))

    return Problem(outer, inner, 62, 31, exact=exact)


MODELS = {
    make.__name__.replace("_", "-"): make
    for make in (
        accumulator,
        range_accruals,
        loan_book,
        conditional_indexation,
        loss_warranties,
        strangles,
    )
}
