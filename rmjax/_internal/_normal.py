"""Option formulas, which are expectations of kinked functions of a normal."""

import jax.numpy as jnp
from jax.scipy.special import ndtr
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Float

from ._domain import NOT_LOGNORMAL, finite, not_negative


def bachelier(
    mean: Float[ArrayLike, "*#shape"], variance: Float[ArrayLike, "*#shape"]
) -> Float[Array, "*shape"]:
    """Bachelier's formula, `E[max(Z, 0)]` for a normal `Z` of this mean and variance.

    Its value and gradient are finite at variance 0.

    >>> from rmjax import models
    >>> round(float(models.bachelier(0.0, 1.0)), 4)
    0.3989
    """
    mean, variance = jnp.broadcast_arrays(finite(mean, "mean"), not_negative(variance, "variance"))
    certain = variance == 0
    deviation = jnp.sqrt(jnp.where(certain, 1, variance))
    d = jnp.clip(mean / deviation, -40, 40)
    return jnp.where(certain, jnp.maximum(mean, 0), mean * ndtr(d) + deviation * norm.pdf(d))


def black(
    forward: Float[ArrayLike, "*#shape"],
    strike: Float[ArrayLike, "*#shape"],
    variance: Float[ArrayLike, "*#shape"],
) -> Float[Array, "*shape"]:
    """Black's formula, `E[max(F - strike, 0)]` for a lognormal `F` whose mean is `forward`.

    `variance` is that of `log F`: the squared volatility times the time.

    Swap `forward` and `strike` for the put. Value and gradient are finite at variance 0. A negative
    forward or variance is an error, or NaN under `jit`, where no error can be raised.

    >>> from rmjax import models
    >>> round(float(models.black(100.0, 100.0, 0.04)), 3)
    7.966
    """
    forward, strike, variance = jnp.broadcast_arrays(
        not_negative(forward, "A lognormal forward", NOT_LOGNORMAL),
        finite(strike, "strike"),
        not_negative(variance, "variance"),
    )
    certain = (variance == 0) | (strike <= 0) | (forward == 0)
    deviation = jnp.sqrt(jnp.where(certain, 1, variance))
    moneyness = jnp.log(jnp.where(certain, 1, forward) / jnp.where(certain, 1, strike))
    d = moneyness / deviation + deviation / 2
    value = forward * ndtr(d) - strike * ndtr(d - deviation)
    return jnp.where(certain, jnp.maximum(forward - strike, 0) + 0 * variance, value)
