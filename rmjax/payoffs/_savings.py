"""Unit-linked savings with a return-of-premium guarantee."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._internal._paths import accumulate


def fund_value(
    prices: Float[Array, "years+1 assets"], purchases: Float[Array, " assets"]
) -> Float[Array, " years+1"]:
    """A fund that spends `purchases` on the assets at the start of every year, and never sells.

    `prices` are total-return indices. The value at a date is before that date's purchases.
    """
    units = accumulate(purchases[None] / prices[:-1])
    return jnp.sum(units * prices, axis=1)


def return_of_premium(
    fund: Float[Array, " years+1"],
    guarantee: Float[Array, " years+1"],
    alive: Float[Array, " years+1"],
) -> Float[Array, " years"]:
    """Nominal cash flows at the end of each year: the larger of fund and guarantee, per policy.

    It is paid on death, and to all who start the last year. Section 6.1 of Fernandez-Arjona and
    Filipović, *A machine learning approach to portfolio pricing and risk management for
    high-dimensional problems*.
    """
    leaving = alive[:-1] - alive[1:].at[-1].set(0)
    return leaving * jnp.maximum(fund, guarantee)[1:]
