"""Death and withdrawal benefits of a variable annuity, year by year.

Both are given as the insurer's cash flows, which are never positive. That saves a change of sign in
the innermost loop of a valuation.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float


def death_flow(
    price: Float[Array, "*shape"], guarantee: Float[Array, ""]
) -> Float[Array, "*shape"]:
    return jnp.where(guarantee > price, price - guarantee, 0)


def rider_year(
    units: Float[Array, "*shape"],
    price: Float[Array, "*shape"],
    sale: Float[Array, "*shape"],
    guarantee: Float[Array, ""],
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"], Float[Array, "*shape"]]:
    """The units left after a year's withdrawal, and the flows on death and on survival.

    A policy holds `units` of a fund at a `price`. The withdrawal is a `sale` of units, and the
    death base shrinks with them, so it is `units * guarantee`. In this form a year needs no
    division, and the size of the account enters only through the first units and their guarantee.
    """
    left = units - sale
    empty = left <= 0
    shortfall = jnp.where(empty, left * price, 0)
    return jnp.where(empty, 0, left), units * death_flow(price, guarantee), shortfall
