"""European options."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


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
