"""Products that played no part in the design of `estimate`. Each knows its `L`."""

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import ndtr

from rmjax import Problem

from ..hard._formulas import call, correlated, grow, normal_call, path, put


def hedged_puts() -> Problem:
    """Puts sold on 250 stocks, with today's delta hedge held for a month."""
    volatilities, strikes, years, sizes = (
        np.random.default_rng(1).uniform([0.2, 0.85, 0.2, 0.5], [0.5, 1.05, 1, 1.5], (250, 4)).T
    )
    deviations = volatilities * (years + 1 / 12) ** 0.5
    deltas = scipy.special.ndtr(deviations / 2 - np.log(strikes) / deviations) - 1

    def hedged(s, puts):
        return jnp.sum(sizes * (puts - deltas * (s - 1)))

    def loss(s, z):
        return hedged(s, jnp.maximum(strikes - grow(s, volatilities, years, correlated(z, 0.4)), 0))

    return Problem(
        lambda z: grow(1.0, volatilities, 1 / 12, correlated(z, 0.4)),
        loss,
        251,
        251,
        exact=lambda s: hedged(s, put(s, strikes, volatilities**2 * years)),
    )


def power_plant() -> Problem:
    """A sold strip of 24 monthly options on a spread that reverts to a level, which moves too."""
    months = np.arange(1, 25)
    decay, lags = 0.8**months, months[:, None] - months
    impacts = 4 * np.where(lags >= 0, 0.8 ** np.abs(lags), 0)

    def forwards(s):
        return s[1] + decay * (s[0] - s[1]) + 3 * np.cos(np.pi * months / 6)

    return Problem(
        lambda z: jnp.stack([6 * jnp.sinh(0.7 * z[0]) + z[1], 2 * z[1] - 3]),
        lambda s, z: jnp.sum(jnp.maximum(forwards(s) + impacts @ z, 0)),
        2,
        24,
        exact=lambda s: jnp.sum(normal_call(forwards(s), np.linalg.norm(impacts, axis=1))),
    )


def gap_coupons() -> Problem:
    """Twelve monthly coupons, each a call that is paid only while a second index is below 85%."""
    years = np.arange(1, 13) / 12

    def value(s):
        deviations = 0.3 * years**0.5
        below = ndtr(jnp.log(0.85 / s[1]) / deviations + deviations / 2)
        return below @ call(s[0], 1.0, 0.2**2 * years)

    def coupons(s, z):
        return jnp.maximum(path(s[0], 0.2, 1, z[0]) - 1, 0) @ (path(s[1], 0.3, 1, z[1]) < 0.85)

    return Problem(
        lambda z: grow(1.0, np.array([0.2, 0.3]), 0.5, z), coupons, 2, (2, 12), exact=value
    )


MODELS = {"hedged-puts": hedged_puts, "power-plant": power_plant, "gap-coupons": gap_coupons}
