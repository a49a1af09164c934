"""Value at risk, expected shortfall and the probability of a large loss, in a finite sample."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._internal._arrays import as_float
from .._internal._checks import (
    is_traced,
    poison,
    require,
    require_finite,
    require_level,
    require_weights,
)


def value_at_risk(
    losses: Float[ArrayLike, " n"],
    level: Float[ArrayLike, ""],
    *,
    weights: Float[ArrayLike, " n"] | None = None,
    likelihood_ratios: Float[ArrayLike, " n"] | None = None,
) -> Float[Array, ""]:
    """The value at risk of given losses: their left quantile, `min {x : P(L > x) <= 1 - level}`.

    Args:
        losses: one loss for each scenario; larger is worse.
        level: the probability below the tail, strictly between 0 and 1.
        weights: the scenarios' relative probabilities, which are normalised.
        likelihood_ratios: importance-sampling ratios. They are divided by `n` and not
            normalised, which would throw away the gain of sampling in the tail.

    Raises:
        ValueError: for meaningless input. Under `jit` or `vmap`, bad values give NaN instead.

    >>> import rmjax
    >>> float(rmjax.value_at_risk([1, 2, 3, 4], 0.6))
    3.0
    """
    return tail_measures(losses, level, weights, likelihood_ratios)[0]


def expected_shortfall(
    losses: Float[ArrayLike, " n"],
    level: Float[ArrayLike, ""],
    *,
    weights: Float[ArrayLike, " n"] | None = None,
    likelihood_ratios: Float[ArrayLike, " n"] | None = None,
) -> Float[Array, ""]:
    """The expected shortfall of given losses: their mean over the worst `1 - level` of scenarios.

    It is `VaR + E[(L - VaR)+] / (1 - level)`, which is exact for ties and fractional tails.

    The arguments are those of `value_at_risk`.

    >>> import rmjax
    >>> float(rmjax.expected_shortfall([0, 1, 1, 5], 0.5))
    3.0
    """
    return tail_measures(losses, level, weights, likelihood_ratios)[1]


def loss_probability(
    losses: Float[ArrayLike, " n"],
    threshold: Float[ArrayLike, ""],
    *,
    weights: Float[ArrayLike, " n"] | None = None,
    likelihood_ratios: Float[ArrayLike, " n"] | None = None,
) -> Float[Array, ""]:
    """The probability of a loss beyond a threshold, `P(L > threshold)`.

    The other arguments are those of `value_at_risk`. A `Risk` has `losses` and `likelihood_ratios`.

    >>> import rmjax
    >>> float(rmjax.loss_probability([1, 2, 3, 4], 3))
    0.25
    """
    losses, threshold = checked_losses(losses, weights, likelihood_ratios), as_float(threshold)
    if threshold.ndim != 0:
        raise ValueError(f"threshold must be one number; got shape {threshold.shape}.")
    valid = require_finite(losses, "losses")
    valid &= require(~jnp.isnan(threshold), "threshold must be a number; got NaN.")
    beyond = (losses > threshold).astype(jnp.promote_types(losses.dtype, jnp.float32))
    if weights is not None:
        mass = as_float(weights).astype(beyond.dtype)
        valid &= require_weights(mass, len(losses), "weights")
        mass = mass / jnp.max(mass)
        beyond *= mass / jnp.mean(mass)
    elif likelihood_ratios is not None:
        ratios = as_float(likelihood_ratios).astype(beyond.dtype)
        valid &= require_weights(ratios, len(losses), "likelihood_ratios")
        beyond *= ratios
    return poison(valid, jnp.minimum(jnp.mean(beyond), 1)).astype(losses.dtype)


def checked_losses(losses: Any, weights: Any, likelihood_ratios: Any) -> Float[Array, " n"]:
    losses = as_float(losses)
    if losses.ndim != 1 or losses.size == 0:
        raise ValueError(
            f"losses must be a vector with at least one entry; got shape {losses.shape}."
            " For several vectors, use jax.vmap."
        )
    if weights is not None and likelihood_ratios is not None:
        raise ValueError("Give weights or likelihood_ratios, not both.")
    return losses


def tail_measures(
    losses: Any, level: Any, weights: Any = None, likelihood_ratios: Any = None
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """VaR and ES from one pass."""
    losses = checked_losses(losses, weights, likelihood_ratios)
    valid = require_finite(losses, "losses") & require_level(level)
    count, dtype = len(losses), losses.dtype
    losses = losses.astype(jnp.promote_types(dtype, jnp.float32))  # 16 bits cannot count rows
    tail, slack = _tail_probability(level)

    if weights is not None:
        mass = as_float(weights).astype(losses.dtype)
        valid &= require_weights(mass, count, "weights")
        mass = mass / jnp.max(mass)
        var, es = _weighted(losses, mass / jnp.sum(mass), tail, slack)
    elif likelihood_ratios is not None:
        ratios = as_float(likelihood_ratios).astype(losses.dtype)
        valid &= require_weights(ratios, count, "likelihood_ratios")
        valid &= require(
            jnp.mean(ratios) > tail,
            "The likelihood_ratios average less than 1 - level, so the sample does not reach down"
            " to the quantile. Use a smaller shift, or keep some unshifted scenarios.",
        )
        var, es = _weighted(losses, ratios / count, tail, slack)
    elif is_traced(level):
        var, es = _weighted(losses, jnp.full_like(losses, 1 / count), tail, slack)
    else:
        var, es = _plain(losses, min(math.floor(count * (tail + slack)), count - 1), tail)
    return poison(valid, var).astype(dtype), poison(valid, es).astype(dtype)


def _tail_probability(level: Any) -> tuple[Any, float]:
    """`1 - level`, and the rounding error that it may carry."""
    if is_traced(level):
        return 1 - level, float(jnp.finfo(level.dtype).eps) / 2
    # A level is meant as the decimal that it prints as: float32's 0.9 is nine tenths.
    return 1 - float(str(np.asarray(level)[()])), float(np.finfo(float).eps)


@eqx.filter_jit
def _plain(losses: Float[Array, " n"], above: int, tail: float) -> tuple[Array, Array]:
    worst, _ = jax.lax.top_k(losses, above + 1)
    var = worst[above]
    return var, var + jnp.sum(worst - var) / (len(losses) * tail)


@jax.jit
def _weighted(
    losses: Float[Array, " n"], mass: Float[Array, " n"], tail: Any, slack: Any
) -> tuple[Array, Array]:
    order = jnp.argsort(-jnp.where(mass > 0, losses, -jnp.inf))
    beyond = jnp.cumsum(mass[order]) > tail * (1 + 4 * jnp.finfo(mass.dtype).eps) + slack
    last = jnp.sum(mass > 0) - 1
    position = jnp.where(jnp.any(beyond), jnp.minimum(jnp.argmax(beyond), last), last)
    var = losses[order[position]]
    return var, var + jnp.sum(mass * jnp.where(losses > var, losses - var, 0)) / tail
