"""Death and withdrawal benefits of a variable annuity, year by year."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def rider_year(
    units: Float[Array, "*shape"],
    price: Float[Array, "*shape"],
    inverse_price: Float[Array, "*shape"],
    guarantee: Float[Array, ""],
    withdrawal: Float[Array, ""],
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"], Float[Array, "*shape"]]:
    """The units left after a year's withdrawal, its death benefit and its withdrawal benefit.

    A policy starts with one unit, whose `price` is what the account would hold had nothing been
    withdrawn. Withdrawals sell units, and the death base shrinks with them, so it is `units *
    guarantee`. The caller inverts the price, once for all the policies in a scenario.
    """
    death = units * jnp.where(guarantee > price, guarantee - price, 0)
    left = units * price - withdrawal
    return jnp.where(left > 0, left * inverse_price, 0), death, jnp.where(left > 0, 0, -left)
