"""Large portfolios of variable annuities, by Monte Carlo and by interpolation."""

from ._attributes import CATEGORICAL, MoneynessDistance, attributes, per_guarantee
from ._benefits import benefits, gmdb_value
from ._files import read_mortality, read_portfolio
from ._interpolation import Interpolation, interpolate, network
from ._monte_carlo import Valuation, monte_carlo
from ._portfolio import Market, Mortality, Portfolio, iam_1996, join
from ._sampling import choose, from_grid, synthetic

__all__ = [
    "CATEGORICAL",
    "Interpolation",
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
    "interpolate",
    "join",
    "monte_carlo",
    "network",
    "per_guarantee",
    "read_mortality",
    "read_portfolio",
    "synthetic",
]
