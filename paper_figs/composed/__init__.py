"""`rmjax.estimate`, which composes the papers' methods, beside those methods."""

from .._run import Item
from . import figures, tables

ITEMS = {
    "accuracy": Item("Error of the capital from rmjax.estimate (MApE, %)", tables.accuracy),
    "shortfall": Item("Error of the ES at a budget of 100,000 (MApE, %)", tables.shortfall),
    "coverage": Item("Coverage and width of the 95% interval", tables.coverage),
    "equal-time": Item("Error of the capital at equal wall time (MApE, %)", tables.equal_time),
    "budget": Item("Error against budget", figures.budget),
}
