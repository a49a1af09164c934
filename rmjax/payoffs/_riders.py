"""Death and withdrawal benefits of a variable annuity, year by year."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def death_benefit(
    price: Float[Array, "*shape"], guarantee: Float[Array, ""]
) -> Float[Array, "*shape"]:
    return jnp.where(guarantee > price, guarantee - price, 0)


def rider_year(
    units: Float[Array, "*shape"],
    price: Float[Array, "*shape"],
    sale: Float[Array, "*shape"],
    guarantee: Float[Array, ""],
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"], Float[Array, "*shape"]]:
    """The units left after a year's withdrawal, its death benefit and its withdrawal benefit.

    A policy starts with one unit, whose `price` is what the account would hold had nothing been
    withdrawn. The withdrawal is a `sale` of units, and the death base shrinks with them, so it is
    `units * guarantee`. In this form a year needs no division.
    """
    death = units * death_benefit(price, guarantee)
    left = units - sale
    kept = jnp.where(left > 0, left, 0)
    return kept, death, (kept - left) * price
