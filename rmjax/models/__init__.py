"""Scenario generators: records of parameters that turn one scenario's drivers into paths.

Times are in years and rates are continuously compounded. Paths include time 0. The
exception is `RegimeSwitching`, which counts in periods.
"""

from ..core._formulas import bachelier, black
from ._currencies import CurrencyPaths, GaussianCurrencies
from ._curves import FlatCurve, InterpolatedCurve
from ._grids import bridge_survival, brownian_bridge, time_grid
from ._heston import Heston, HestonPaths
from ._hull_white import Economy, EconomyPaths, HullWhite, RatePaths
from ._lee_carter import LeeCarter, lee_carter_1992
from ._linear_gaussian import Transition, linear_transition
from ._merton import Merton, MertonPaths
from ._regimes import RegimePaths, RegimeSwitching, black_scholes
from ._stocks import LocalVolatility, Normal, ShiftedLognormal, Stocks, correlation_factor

__all__ = [
    "CurrencyPaths",
    "Economy",
    "EconomyPaths",
    "FlatCurve",
    "GaussianCurrencies",
    "Heston",
    "HestonPaths",
    "HullWhite",
    "InterpolatedCurve",
    "LeeCarter",
    "LocalVolatility",
    "Merton",
    "MertonPaths",
    "Normal",
    "RatePaths",
    "RegimePaths",
    "RegimeSwitching",
    "ShiftedLognormal",
    "Stocks",
    "Transition",
    "bachelier",
    "black",
    "black_scholes",
    "bridge_survival",
    "brownian_bridge",
    "correlation_factor",
    "lee_carter_1992",
    "linear_transition",
    "time_grid",
]
