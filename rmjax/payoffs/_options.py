"""European options, and digitals and barriers whose jumps are spread out to have derivatives."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._internal._arrays import as_float
from .._internal._checks import is_traced, poison, require


def call(
    price: Float[ArrayLike, "*shape"], strike: Float[ArrayLike, "*#shape"]
) -> Float[Array, "*shape"]:
    """A call's payoff, `max(price - strike, 0)`."""
    return jnp.maximum(jnp.subtract(price, strike), 0)


def put(
    price: Float[ArrayLike, "*shape"], strike: Float[ArrayLike, "*#shape"]
) -> Float[Array, "*shape"]:
    """A put's payoff, `max(strike - price, 0)`."""
    return call(strike, price)


def digital(
    price: Float[ArrayLike, "*shape"],
    strike: Float[ArrayLike, "*#shape"],
    *,
    width: Float[ArrayLike, ""],
) -> Float[Array, "*shape"]:
    """1 above the strike and 0 below, as a call spread of that `width` centred on it.

    The value's bias is of order `width^2` and the derivative's variance of order `1 / width`. A
    width of 0 gives the jump itself. Greeks need no smoothing, but training on derivatives does.

    >>> from rmjax import payoffs
    >>> float(payoffs.digital(101, 100, width=4))
    0.75
    """
    is_smoothed = not is_traced(width) and np.all(np.asarray(width) > 0)
    gap, width = as_float(price) - as_float(strike), as_float(width)
    valid = require(width >= 0, "A smoothing width must not be negative.")
    spread = jnp.clip(gap / jnp.where(width > 0, width, 1) + 0.5, 0, 1)
    if is_smoothed:  # the comparison would be taken for a jump
        return spread
    return poison(valid, jnp.where((width > 0) | jnp.isnan(gap), spread, gap > 0))


def barrier_survival(
    prices: Float[ArrayLike, " dates"],
    barrier: Float[ArrayLike, " *#dates"],
    *,
    width: Float[ArrayLike, ""],
    up: bool = True,
) -> Float[Array, ""]:
    """The share of a notional that a soft barrier leaves alive after all the dates.

    Each date knocks out a part that grows from none to all over `width` around the barrier.
    Multiply a payoff by this for a knock-out, and by one less this for a knock-in.
    """
    above = digital(prices, barrier, width=width)
    return jnp.prod(1 - above if up else above)
