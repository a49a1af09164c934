"""Large portfolios of variable annuities, by Monte Carlo and by interpolation."""

from ._attributes import CATEGORICAL, MoneynessDistance, attributes, per_guarantee
from ._monte_carlo import Valuation, benefits, gmdb_value, monte_carlo
from ._mortality import Mortality, iam_1996
from ._portfolio import Market, Portfolio, join
from ._sampling import choose, from_grid, synthetic

__all__ = [
    "CATEGORICAL",
    "Market",
    "MoneynessDistance",
    "Mortality",
    "Portfolio",
    "Valuation",
    "attributes",
    "benefits",
    "choose",
    "from_grid",
    "gmdb_value",
    "iam_1996",
    "join",
    "monte_carlo",
    "per_guarantee",
    "synthetic",
]
