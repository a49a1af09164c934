"""What the hard models share: markets, option prices and counts."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Float, Int


def grow(spot: ArrayLike, volatility: ArrayLike, years: float, z: ArrayLike) -> Array:
    """A lognormal martingale after one step."""
    return spot * jnp.exp(volatility * years**0.5 * z - volatility**2 * years / 2)


def path(spot: ArrayLike, volatility: float, years: float, z: Float[Array, " steps"]) -> Array:
    return spot * jnp.cumprod(grow(1.0, volatility, years / len(z), z))


def call(spot: ArrayLike, strike: ArrayLike, variance: ArrayLike) -> Array:
    spot = jnp.maximum(spot, 1e-30)
    upper = (jnp.log(spot / strike) + variance / 2) / variance**0.5
    return spot * ndtr(upper) - strike * ndtr(upper - variance**0.5)


def put(spot: ArrayLike, strike: ArrayLike, variance: ArrayLike) -> Array:
    return call(spot, strike, variance) - spot + strike


def normal_call(excess: ArrayLike, deviation: ArrayLike) -> Array:
    """`E[(excess + deviation * Z)+]`."""
    score = excess / deviation
    return excess * ndtr(score) + deviation * jax.scipy.stats.norm.pdf(score)


def correlated(z: Float[Array, " assets+1"], correlation: float) -> Float[Array, " assets"]:
    """Normals with one common factor, which is the first driver."""
    return correlation**0.5 * z[0] + (1 - correlation) ** 0.5 * z[1:]


def poisson(mean: float, z: Float[Array, ""]) -> Int[Array, ""]:
    """The count that a normal driver gives by inversion."""
    beyond = scipy.stats.poisson.sf(np.arange(int(mean + 8 * mean**0.5 + 8)), mean)
    return jnp.sum(z > scipy.stats.norm.isf(np.maximum(beyond, 1e-30)))


def poisson_mean(mean: float, function: Callable[[np.ndarray], Array], terms: int = 12) -> Array:
    """`E[function(count)]`."""
    counts = np.arange(terms)
    return scipy.stats.poisson.pmf(counts, mean) @ function(counts)


def normal_nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()
