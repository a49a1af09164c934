"""Risk figures of noisy means, and what is known of their errors if `L` is normal.

`tail` is `1 - level`. It is data, so that one compilation serves every level.
"""

from typing import Any

import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, Float, Int

Vector = Float[Array, " n"]
Counts = Int[Any, " n"]


def quantile(losses: Vector, ratios: Vector, count: Any, tail: Array) -> Float[Array, ""]:
    """Interpolated between scenarios, which keeps the differences of two quantiles steady.

    There are `count` scenarios, and any others have a likelihood ratio of 0.
    """
    order = jnp.argsort(-losses)
    losses, ratios = losses[order], ratios[order]
    excess = jnp.cumsum(ratios) - ratios / 2 - tail * count
    sides = jnp.stack([excess <= 0, excess > 0]) & (ratios[None] > 0)
    distances = jnp.where(sides, jnp.abs(excess), jnp.inf)
    (up, down), (high, low) = distances.min(axis=1), losses[distances.argmin(axis=1)]
    return jnp.where(jnp.isinf(up), low, high + (low - high) * up / (up + down)).astype(low.dtype)


def figures_of(
    losses: Vector, ratios: Vector, count: Any, tail: Array, threshold: Array | None
) -> Float[Array, " figures"]:
    """The mean, VaR, ES and, if there is a threshold, the probability of a loss beyond it."""
    var = quantile(losses, ratios, count, tail)
    shortfall = var + jnp.sum(ratios * jnp.maximum(losses - var, 0)) / (count * tail)
    beyond = [] if threshold is None else [jnp.sum(ratios * (losses > threshold)) / count]
    mean = var + jnp.average(losses - var, weights=ratios)
    return jnp.array([mean, var, shortfall, *beyond], losses.dtype)


def antithetic_gap(first: Vector, second: Vector, *settings: Any) -> Float[Array, " figures"]:
    """`figures_of` all the inner paths, less their mean over the two halves of those paths."""
    halves = figures_of(first, *settings) + figures_of(second, *settings)
    return figures_of((first + second) / 2, *settings) - halves / 2


def plain_bias(tail: Array, noise: Any) -> Any:
    """VaR's bias in standard deviations of a normal `L`, with `noise` as below."""
    return depth(tail) * (jnp.sqrt(1 + noise) - 1)


def extrapolation_bias(tail: Array, noise: Any) -> Any:
    """What is left of VaR's bias once its first order has gone, in standard deviations of `L`.

    `noise` is the variance of a scenario's mean over that of `L`. This is twice the figure for a
    normal `L`, whose density is smoother than most.
    """
    return 2 * depth(tail) * (2 * jnp.sqrt(1 + noise) - jnp.sqrt(1 + 2 * noise) - 1)


def quantile_variance(tail: Array) -> Array:
    """Of a standard normal sample's quantile, times the size of the sample."""
    return tail * (1 - tail) / density(tail) ** 2


def density(tail: Array) -> Array:
    """Of a standard normal at its quantile."""
    return norm.pdf(norm.ppf(tail))


def depth(tail: Array) -> Array:
    """The standard deviations from the mean to the quantile, but at least one."""
    return jnp.maximum(jnp.abs(norm.ppf(tail)), 1)


def most_batches(total: Array, tail: Array) -> Array:
    """The most that a scenario can have on average, if some scenarios are to lie in the tail."""
    return jnp.maximum(total * jnp.minimum(tail, 1 - tail) / 3, 2)
