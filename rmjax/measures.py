"""Risk measures besides VaR and ES, for `rmjax.estimate(measures=...)` and for given losses.

A measure is any JAX function `f(losses, weights)` that gives one number. To set an option of these,
use `functools.partial(rmjax.measures.expectile, level=0.995)`.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ._internal._arrays import Real
from ._internal._checks import Valid, poison, require, require_finite, require_level
from ._internal._decisions import continuous
from .core import _measures
from .core._measures import Measure

__all__ = ["Measure", "entropic", "expectile", "loss_probability", "spectral"]

_MOST_NEWTON_STEPS = 200  # a guard against rounding, since a few steps reach the exact root


@continuous
def expectile(
    losses: Float[ArrayLike, " n"],
    weights: Float[ArrayLike, " n"] | None = None,
    *,
    level: Float[ArrayLike, ""] = 0.99,
) -> Float[Array, ""]:
    """The number `e` for which `level * E[(L - e)+] = (1 - level) * E[(e - L)+]`.

    From the level 0.5 up it is coherent, and unlike the ES it can be backtested by a score. Newey
    and Powell, *Asymmetric Least Squares Estimation and Testing*.

    Args:
        weights: the scenarios' relative probabilities; equal by default.

    >>> import rmjax
    >>> round(float(rmjax.measures.expectile([0, 10], level=0.9)), 4)
    9.0
    """
    x, p, valid = _losses_and_probabilities(losses, weights)
    return poison(valid & require_level(level), _expectile(x, p, jnp.asarray(level, x.dtype)))


@continuous
def spectral(
    losses: Float[ArrayLike, " n"],
    weights: Float[ArrayLike, " n"] | None = None,
    *,
    aversion: Real = 25.0,
    distortion: Callable[[Float[Array, " n"]], Float[Array, " n"]] | None = None,
) -> Float[Array, ""]:
    """A mean of the quantiles `u`, with weights in proportion to `exp(-aversion * (1 - u))`.

    Acerbi, *Spectral Measures of Risk: A Coherent Representation of Subjective Risk Aversion*.

    Args:
        distortion: any other spectrum, by its integral. It takes a share `s` of the scenarios, and
            gives the weight of the worst `s`, rising from 0 to 1. The measure is coherent if it is
            concave. For instance, `lambda s: jnp.minimum(s / 0.01, 1)` gives the ES at 99%.

    >>> import jax.numpy as jnp, rmjax
    >>> float(rmjax.measures.spectral([0, 1, 1, 5], distortion=lambda s: jnp.minimum(2 * s, 1)))
    3.0
    """
    x, p, valid = _losses_and_probabilities(losses, weights)
    order = jnp.argsort(-x)
    x, worst = x[order], jnp.minimum(jnp.cumsum(p[order])[:-1], 1)
    if distortion is None:
        valid &= _require_aversion(aversion)
        shares = jnp.expm1(-worst * aversion) / jnp.expm1(-aversion)
    else:
        shares, ends = distortion(worst), distortion(jnp.array([0, 1], x.dtype))
        valid &= require(
            jnp.abs(ends - jnp.array([0, 1])) < 1e-5, "A distortion must take 0 to 0, and 1 to 1."
        )
        valid &= require_finite(shares, "The distortion")
    return poison(valid, x[-1] + jnp.sum(shares * (x[:-1] - x[1:])))


@continuous
def entropic(
    losses: Float[ArrayLike, " n"],
    weights: Float[ArrayLike, " n"] | None = None,
    *,
    aversion: Real = 1.0,
) -> Float[Array, ""]:
    """`log(E[exp(aversion * L)]) / aversion`, the certain loss that exponential utility equates.

    The aversion is per unit of loss. If the tail is heavier than exponential, as a lognormal one
    is, the true measure is infinite, and a sample's only follows its largest loss.

    >>> import rmjax
    >>> round(float(rmjax.measures.entropic([0, 1])), 4)
    0.6201
    """
    x, p, valid = _losses_and_probabilities(losses, weights)
    top = jax.lax.stop_gradient(jnp.max(x))  # it is taken out, so that nothing overflows
    exponents = aversion * (x - top)
    total, change = jnp.sum(p * jnp.exp(exponents)), jnp.sum(p * jnp.expm1(exponents))
    # Near 1 the total has lost digits, which its difference from 1 still has.
    logarithm = jnp.where(total > 0.5, jnp.log1p(jnp.maximum(change, -0.9)), jnp.log(total))
    return poison(valid & _require_aversion(aversion), top + logarithm / aversion)


def loss_probability(
    losses: Float[ArrayLike, " n"],
    weights: Float[ArrayLike, " n"] | None = None,
    *,
    threshold: Float[ArrayLike, ""] = 0.0,
) -> Float[Array, ""]:
    """`P(L > threshold)`: `rmjax.loss_probability` with the arguments of a measure.

    >>> import rmjax
    >>> float(rmjax.measures.loss_probability([-1, 0, 2, 3]))
    0.5
    """
    return _measures.loss_probability(losses, threshold, weights=weights)


def _losses_and_probabilities(
    losses: Float[ArrayLike, " n"], weights: Float[ArrayLike, " n"] | None
) -> tuple[Float[Array, " n"], Float[Array, " n"], Valid]:
    """A loss of weight 0 is replaced by another, so that it cannot be the largest or the least."""
    x, p, valid = _measures.distribution(losses, weights)
    if p is None:
        return x, jnp.full_like(x, 1 / len(x)), valid
    return jnp.where(p > 0, x, x[jnp.argmax(p)]), p, valid


def _require_aversion(aversion: Real) -> Valid:
    positive = (aversion > 0) & (aversion < math.inf)
    return require(positive, f"aversion must be a positive number; got {aversion}.")


@jax.jit
def _expectile(x: Array, p: Array, level: Array) -> Float[Array, ""]:
    """Newton's method on a piecewise linear equation, which ends when no loss changes its side."""

    def newton_step(e: Array, x: Array, p: Array, level: Array) -> Array:
        shares = p * jnp.where(x > e, level, 1 - level)
        return e + jnp.sum(shares * (x - e)) / jnp.sum(shares)

    # The loop needs no derivative, since one last step from the root has the root's.
    fixed = losses, probabilities, _ = jax.lax.stop_gradient((x, p, level))

    def moving(state: tuple[Array, Array, Array]) -> Array:
        count, last, e = state
        return (count < _MOST_NEWTON_STEPS) & jnp.any((losses > last) != (losses > e))

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, _, e = state
        return count + 1, e, newton_step(e, *fixed)

    mean = jnp.sum(losses * probabilities)
    *_, root = jax.lax.while_loop(moving, advance, advance((jnp.int32(0), mean, mean)))
    return newton_step(root, x, p, level)
