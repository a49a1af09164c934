"""A book of swaps that share one model."""

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import rmjax

from ._ore import RATE, REVERSION, VOLATILITY, Trade


def trades(count: int) -> list[Trade]:
    """Of 2 to 10 years, of which two thirds pay the fixed rate."""
    random = np.random.default_rng(0)
    notionals = random.choice([1, 1, -1], count) * random.uniform(1e6, 1e7, count)
    terms = notionals.round(), random.uniform(0.02, 0.04, count), 10 - np.arange(count) % 9
    return [Trade(*row) for row in zip(*(x.tolist() for x in terms), strict=True)]


def contracts(book: list[Trade], dates_a_year: int = 1) -> list[rmjax.Contract]:
    swap = rmjax.problems.swap(
        rate=RATE, mean_reversion=REVERSION, volatility=VOLATILITY, dates_a_year=dates_a_year
    )

    def amount(terms, date, state):
        notional, fixed, years = terms
        due = ((date + 1) % dates_a_year == 0) & (date < years * dates_a_year)
        return jnp.where(due, notional * state.discount * (state.coupon - fixed), 0)

    amounts = (Partial(amount, np.array(trade, "float32")) for trade in book)
    return [rmjax.Contract(swap.paths, x, swap.shape, times=swap.times) for x in amounts]
