"""Risk figures of noisy means, and what is known of their errors if `L` is normal."""

from statistics import NormalDist
from typing import Any

import numpy as np
from jaxtyping import Float

from ._paths import Vector


def quantile(losses: Vector, ratios: Vector | None, level: float) -> float:
    """Interpolated between scenarios, which keeps the differences of two quantiles steady."""
    if ratios is None:
        return float(np.quantile(losses, level, method="hazen"))
    order = np.argsort(-losses)
    order = order[ratios[order] > 0]
    beyond = (np.cumsum(ratios[order]) - ratios[order] / 2) / len(losses)
    return float(np.interp(1 - level, beyond, losses[order]))


def figures_of(
    losses: Vector, ratios: Vector | None, level: float, threshold: float | None
) -> Float[np.ndarray, " figures"]:
    """The mean, VaR, ES and, if there is a threshold, the probability of a loss beyond it."""
    var, mass = quantile(losses, ratios, level), 1.0 if ratios is None else ratios
    shortfall = var + np.mean(mass * np.maximum(losses - var, 0)) / (1 - level)
    beyond = [] if threshold is None else [np.mean(mass * (losses > threshold))]
    return np.array([np.average(losses, weights=ratios), var, shortfall, *beyond])


def antithetic_gap(
    table: Float[np.ndarray, "scenarios each"], *settings: Any
) -> Float[np.ndarray, " figures"]:
    """`figures_of` all the inner paths, less their mean over the two halves of those paths."""
    first, second = (figures_of(half.mean(axis=1), *settings) for half in np.hsplit(table, 2))
    return figures_of(table.mean(axis=1), *settings) - (first + second) / 2


def plain_bias(level: float, noise: Any) -> Any:
    """VaR's bias in standard deviations of a normal `L`, with `noise` as below."""
    return depth(level) * (np.sqrt(1 + noise) - 1)


def extrapolation_bias(level: float, noise: Any) -> Any:
    """What is left of VaR's bias once its first order has gone, in standard deviations of `L`.

    `noise` is the variance of a scenario's mean over that of `L`. This is twice the figure for a
    normal `L`, whose density is smoother than most.
    """
    return 2 * depth(level) * (2 * np.sqrt(1 + noise) - np.sqrt(1 + 2 * noise) - 1)


def quantile_variance(level: float) -> float:
    """Of a standard normal sample's quantile, times the size of the sample."""
    return level * (1 - level) / density(level) ** 2


def density(level: float) -> float:
    """Of a standard normal at its quantile."""
    return NormalDist().pdf(NormalDist().inv_cdf(level))


def depth(level: float) -> float:
    """The standard deviations from the mean to the quantile, but at least one."""
    return max(abs(NormalDist().inv_cdf(level)), 1)


def most_batches(total: int, level: float) -> float:
    """The most that a scenario can have on average, if some scenarios are to lie in the tail."""
    return max(total * min(level, 1 - level) / 3, 2)
