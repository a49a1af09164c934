"""Trading books."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
import scipy.stats
from jax.scipy.special import ndtr, ndtri

from rmjax import Problem

from ..hard._formulas import call, correlated, grow, normal_call, put
from ._chain import Terms, chain


def double_barrier() -> Problem:
    """Sold knock-out calls and a no-touch bet in one corridor, watched weekly for half a year.

    Their value peaks inside the corridor, so the tail is nearly flat.
    """
    low, high, week = np.log(0.85), np.log(1.2), 0.18 / 52**0.5

    def inside(x):
        return (low < x) & (x < high)

    def final(x):
        return inside(x) * (100 * jnp.maximum(jnp.exp(x) - 1, 0) + 3)

    move = -(week**2) / 2, week
    book = chain(
        lambda x: Terms(0.0, inside(x), x + move[0], week), final, 22, move, [-0.4, low, high, 0.4]
    )

    def outer(z):
        logs = jnp.cumsum(week * z + move[0])
        return {"log_price": logs[-1], "alive": jnp.all(inside(logs)).astype(z.dtype)}

    return Problem(
        outer,
        lambda s, z: s["alive"] * book.payoff(s["log_price"], z),
        4,
        22,
        exact=lambda s: s["alive"] * book.value(s["log_price"]),
    )


def dual_digital() -> Problem:
    """Ten stocks with covered calls, and a sold bet that oil soars while a currency slumps.

    The bet expires two days after the quarter's horizon, and pays in one scenario of about 800.
    """
    volatilities, stake = np.linspace(0.18, 0.32, 10), 110.0
    pair, strikes, sides = np.array([0.35, 0.1]), np.array([1.35, 0.913]), np.array([1.0, -1.0])

    def outer(z):
        stocks = grow(1.0, volatilities, 0.25, correlated(z[:11], 0.4))
        return jnp.concatenate([stocks, grow(1.0, pair, 0.25, z[11:])])

    def inner(s, z):
        stocks = grow(s[:10], volatilities, 0.25, correlated(z[:11], 0.4))
        won = jnp.all(sides * (grow(s[10:], pair, 2 / 250, z[11:]) - strikes) > 0)
        return 10 * jnp.sum(1 - jnp.minimum(stocks, 1.15)) + stake * won

    def exact(s):
        deviations = pair * (2 / 250) ** 0.5
        chances = ndtr(sides * (jnp.log(s[10:] / strikes) / deviations - deviations / 2))
        covered = s[:10] - call(s[:10], 1.15, volatilities**2 / 4)
        return 10 * jnp.sum(1 - covered) + stake * jnp.prod(chances)

    return Problem(outer, inner, 13, 13, exact=exact)


def credit_tranche() -> Problem:
    """Five years of protection sold on the 3% to 7% tranche of 125 names, net of its premium.

    The index's hazard rate and the correlation of its Gaussian copula move for a quarter.
    """

    def market(z):
        hazard = 0.005 * jnp.exp(0.3 * z[0])
        return ndtri(-jnp.expm1(-5 * hazard)), jax.nn.sigmoid(0.25 * z[1] - 1)

    def net_payment(defaults):
        lost = jnp.clip((0.6 * defaults / 125 - 0.03) / 0.04, 0, 1)
        return 100 * lost - 8 * (1 - lost / 2)

    def inner(s, z):
        barrier, correlation = market(s)
        return net_payment(jnp.sum(correlated(z, correlation) < barrier))

    # Given the common factor, defaults are binomial. Fifteen of them exhaust the tranche.
    axes = np.linspace(-7, 7, 281), np.linspace(-7, 7, 57)
    barriers, correlations = (np.asarray(x, float) for x in market(axes))
    factor, counts = np.linspace(-7, 7, 113), np.arange(16)
    weights, payments = scipy.stats.norm.pdf(factor) / 8, np.asarray(net_payment(counts), float)
    scores = barriers[:, None, None] - np.sqrt(correlations)[:, None] * factor
    p = scipy.special.ndtr(scores / np.sqrt(1 - correlations)[:, None]).clip(max=1 - 1e-12)
    table, mass = payments[-1], (1 - p) ** 125
    for count in counts[:-1]:
        table = table + (payments[count] - payments[-1]) * (mass @ weights)
        mass = mass * p / (1 - p) * (125 - count) / (count + 1)

    def exact(s):
        place = [(s[0] + 7) * 20, (s[1] + 7) * 4]
        return jax.scipy.ndimage.map_coordinates(jnp.asarray(table), place, 1, "nearest")

    return Problem(
        lambda z: jnp.stack([z[0], 0.5 * z[0] + 0.75**0.5 * z[1]]), inner, 2, 126, exact=exact
    )


def hedged_stocks() -> Problem:
    """Calls sold on 200 stocks in ten sectors, with today's delta hedge held for ten days."""
    generator = np.random.default_rng(0)
    volatilities, strikes, years, sizes = generator.uniform(
        [0.15, 0.9, 0.1, 0.2], [0.45, 1.1, 0.6, 1.8], (200, 4)
    ).T
    deviations = volatilities * (years + 0.04) ** 0.5
    deltas = scipy.special.ndtr(deviations / 2 - np.log(strikes) / deviations)

    def returns(z):
        return 0.55 * z[0] + 0.35 * jnp.repeat(z[1:11], 20) + 0.575**0.5 * z[11:]

    def hedged(s, calls):
        return jnp.sum(sizes * (calls - deltas * (s - 1)))

    return Problem(
        lambda z: grow(1.0, volatilities, 0.04, returns(z)),
        lambda s, z: hedged(s, jnp.maximum(grow(s, volatilities, years, returns(z)) - strikes, 0)),
        211,
        211,
        exact=lambda s: hedged(s, call(s, strikes, volatilities**2 * years)),
    )


def autocallable() -> Problem:
    """A three-year note, sold and delta-hedged, seen a week before its first quarterly date.

    It is called above 100% of the index, pays a coupon above 80%, and ends with the index's loss
    below 65%.
    """
    coupon, protection, quarter, week = np.log(0.8), np.log(0.65), 0.11, 0.22 / 52**0.5

    def terms(x):
        cash = 2.0 * (x > coupon) + 100.0 * (x > 0)
        return Terms(cash, np.exp(-0.005) * (x <= 0), x - quarter**2 / 2, quarter)

    def final(x):
        return 2.0 * (x > coupon) + 100 * jnp.where(x > protection, 1, jnp.exp(x))

    note = chain(terms, final, 12, (-(week**2) / 2, week), [-2.2, protection, coupon, 0, 0.8])
    return Problem(
        lambda z: 0.105 * z[0] - 0.105**2 / 2,
        lambda x, z: note.payoff(x, z) - 35 * jnp.expm1(x),
        1,
        12,
        exact=lambda x: note.value(x) - 35 * jnp.expm1(x),
    )


def rough_volatility() -> Problem:
    """Calls sold on volatility, against a strip of index options that is delta-hedged daily.

    The model is rough Bergomi on a daily grid. The strip pays the logarithm of the index, so it is
    worth the forward variance. The state is the curve of log forward variances after ten days.
    """
    lags = np.arange(1, 51)[:, None] - np.arange(50)
    kernel = 1.5 * np.sqrt((lags.clip(0) / 250) ** 0.2 - ((lags - 1).clip(0) / 250) ** 0.2)
    past, future = kernel[9:, :10], np.vstack([np.zeros(40), kernel[10:, 10:]])
    variances, expiries = np.sum(future**2, axis=1), np.array([20, 30, 40])

    def outer(z):
        return np.log(0.04) + jnp.matmul(past, z, precision="highest") - np.sum(past**2, 1) / 2

    def inner(curve, z):
        logs = curve + jnp.matmul(future, z[:, 0], precision="highest") - variances / 2
        daily = jnp.exp(logs[:-1]) / 250
        moves = jnp.sqrt(daily) * (0.51**0.5 * z[:, 1] - 0.7 * z[:, 0]) - daily / 2
        strip = 2 * jnp.sum(jnp.expm1(moves) - moves)
        return 100 * jnp.sum(jnp.maximum(jnp.exp(logs[expiries] / 2) - 0.2, 0)) - 1_500 * strip

    def exact(curve):
        futures = jnp.exp(curve[expiries] / 2 - variances[expiries] / 8)
        calls = call(futures, 0.2, variances[expiries] / 4)
        return 100 * jnp.sum(calls) - 1_500 * jnp.sum(jnp.exp(curve[:-1])) / 250

    return Problem(outer, inner, 10, (40, 2), exact=exact)


def caplets() -> Problem:
    """Ten years of monthly caplets, sold and hedged with forward rate agreements for a month.

    Rates are normal, in percent. Their level, slope, bend and volatility move up to the horizon.
    """
    years = np.arange(1, 121) / 12
    today, strikes = 3 + 0.08 * years, 3.4 + 0.5 * np.sin(7 * years)
    sizes, decay = np.exp(-0.03 * years) * (1 + 0.5 * np.cos(3 * years)), np.exp(-years / 3)
    shapes = np.stack([0.22 + 0 * years, 0.2 * (decay - 0.3), 0.3 * years / 3 * decay - 0.07], 1)
    deltas = scipy.special.ndtr((today - strikes) / (0.9 * np.sqrt(years + 1 / 12)))

    def outer(z):
        forwards = today + jnp.matmul(shapes, z[:3], precision="highest")
        return {"forwards": forwards, "volatility": 0.9 * jnp.exp(0.02 * z[3] + 0.01 * z[0])}

    def inner(s, z):
        fixings = s["forwards"] + s["volatility"] * jnp.cumsum(z) / 12**0.5
        return jnp.sum(sizes * (jnp.maximum(fixings - strikes, 0) - deltas * (fixings - today)))

    def exact(s):
        values = normal_call(s["forwards"] - strikes, s["volatility"] * np.sqrt(years))
        return jnp.sum(sizes * (values - deltas * (s["forwards"] - today)))

    return Problem(outer, inner, 4, 120, exact=exact)


def fat_tailed_puts() -> Problem:
    """Put spreads sold on ten indices, whose returns are jointly Student's t with four degrees."""
    volatilities, strikes = np.linspace(0.15, 0.3, 10), np.linspace(97, 88, 10)

    def outer(z):
        scale = jax.lax.rsqrt(jnp.sum(z[1:5] ** 2) / 2)
        returns = volatilities * 0.2 * scale * correlated(jnp.append(z[0], z[5:]), 0.6)
        return 100 * jnp.exp(jnp.clip(returns, -3, 3))

    def inner(s, z):
        return jnp.sum(jnp.clip(strikes - grow(s, volatilities, 0.5, correlated(z, 0.6)), 0, 30))

    def exact(s):
        variances = volatilities**2 / 2
        return jnp.sum(put(s, strikes, variances) - put(s, strikes - 30, variances))

    return Problem(outer, inner, 15, 11, exact=exact)
