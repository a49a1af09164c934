"""Hejazi and Jackson, *A Neural Network Approach to Efficient Valuation of Large Portfolios of
Variable Annuities*."""

from .._run import Item
from . import causes, figures, tables

ITEMS = {
    "contracts": Item("Four contracts, and the portfolio, by Monte Carlo", tables.contracts),
    "table-4": Item("Table 4: error of the portfolio's delta (%)", tables.table_4),
    "table-5": Item("Table 5: seconds to estimate the delta", tables.table_5),
    "table-6": Item("Table 6: the network's error as one set is redrawn (%)", tables.table_6),
    "table-7": Item("Table 7: the network's error by the size of each set (%)", tables.table_7),
    "causes": Item("Error of the portfolio's delta, with one change at a time (%)", causes.table),
    "from-data": Item(
        "Error of the delta with all sets chosen from the portfolio (%)", tables.from_data
    ),
    "warm-start": Item("The network after a fall of 2% in the fund", tables.warm_start),
    "searches": Item("Appendix A's searches, from the paper's settings", tables.searches),
    "figure-4": Item("Training error", figures.figure_4),
    "figure-5": Item("Validation error and its trend", figures.figure_5),
    "figure-6": Item("Deltas of the validation portfolio", figures.figure_6),
    "figure-a7": Item("Training error by learning rate", figures.figure_a7),
    "figure-a8": Item("Training error by batch size", figures.figure_a8),
    "figure-a9": Item("Validation error by recording interval", figures.figure_a9),
    "figure-a10": Item("Validation error by smoothing window", figures.figure_a10),
}
