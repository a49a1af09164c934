"""Black's and Bachelier's formulas, and the checks of a formula's domain.

Input outside a domain is an error where its values are known, and gives NaN where they are traced.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Float

from .._internal._arrays import as_float, on_host
from .._internal._checks import Valid, known, require

NOT_LOGNORMAL = "For a rate or a spread below 0, use models.Normal or models.ShiftedLognormal."


def within(valid: Valid, value: Float[Array, "*shape"], message: str) -> Float[Array, "*shape"]:
    """The value, which is NaN in each place where a traced condition fails."""
    return value if known(require(valid, message)) else jnp.where(valid, value, jnp.nan)


def finite(value: ArrayLike, name: str) -> Float[Array, "..."]:
    x = on_host(value)
    return within((x > -np.inf) & (x < np.inf), as_float(value), f"{name} must be finite.")


def not_negative(value: ArrayLike, name: str, advice: str = "") -> Float[Array, "..."]:
    x, message = on_host(value), f"{name} must be finite and not negative. {advice}"
    return within((x >= 0) & (x < np.inf), as_float(value), message.strip())


def positive(value: ArrayLike, name: str, advice: str = "") -> Float[Array, "..."]:
    x, message = on_host(value), f"{name} must be finite and positive. {advice}"
    return within((x > 0) & (x < np.inf), as_float(value), message.strip())


def one_number(value: Float[Array, "..."], name: str) -> Float[Array, ""]:
    if value.ndim:
        raise ValueError(f"{name} must be one number; got shape {value.shape}. Use jax.vmap.")
    return value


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
