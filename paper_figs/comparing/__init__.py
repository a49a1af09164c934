"""Every method on the same problems, and the rivals beside their published errors."""

from functools import partial

from .._run import Item
from . import tables

ITEMS = {
    "leaderboard": Item("Every method at a budget of 10,000", tables.leaderboard),
    "million": Item("At a budget of a million", partial(tables.million, problems=tables.UNSEEN)),
    "million-published": Item(
        "The same on the published problems", partial(tables.million, problems=tables.PUBLISHED)
    ),
    "seconds": Item("The fastest methods at equal warm times", tables.seconds),
    "seconds-plot": Item("Error of the ES against warm time", tables.seconds_plot),
    "published": Item("The rivals on their papers' problems (relative RMSE, %)", tables.published),
    "rates": Item("Error of the VaR on the quadratic problem (relative RMSE, %)", tables.rates),
}
