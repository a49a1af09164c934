"""Every method on the same problems, and the rivals beside their published errors."""

from .._run import Item
from . import tables

ITEMS = {
    "leaderboard": Item("Every method at a budget of 10,000", tables.leaderboard),
    "million": Item("The rivals at a budget of a million", tables.million),
    "published": Item("The rivals on their papers' problems (relative RMSE, %)", tables.published),
    "rates": Item("Error of the VaR on the quadratic problem (relative RMSE, %)", tables.rates),
}
