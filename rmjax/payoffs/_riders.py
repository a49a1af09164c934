"""Death and withdrawal benefits of a variable annuity, year by year.

Both are added to a running total with their weights, such as a discounted chance of death. This is
the innermost loop of a valuation, so each sum is arranged to be a fused multiply-add.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float


def death_year(
    total: Float[Array, "*shape"],
    account: Float[Array, "*shape"],
    guarantee: Float[Array, ""],
    on_death: Float[Array, ""],
) -> Float[Array, "*shape"]:
    """The total after a year of a contract without withdrawals."""
    return total + jnp.where(guarantee > account, on_death, 0) * (guarantee - account)


def rider_year(
    total: Float[Array, "*shape"],
    units: Float[Array, "*shape"],
    price: Float[Array, "*shape"],
    sale: Float[Array, "*shape"],
    guarantee: Float[Array, ""],
    on_death: Float[Array, ""],
    on_survival: Float[Array, ""],
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """The units left after a year's withdrawal, and the total after its benefits.

    A policy holds `units` of a fund at a `price`. The withdrawal is a `sale` of units, and the
    death base shrinks with them, so it is `units * guarantee`. In this form a year needs no
    division, and the size of the account enters only through the first units and their guarantee.
    """
    left, gap = units - sale, on_death * guarantee - on_death * price
    kept = jnp.where(left <= 0, 0, left)
    return kept, total + units * jnp.where(gap > 0, gap, 0) + (kept - left) * (on_survival * price)
