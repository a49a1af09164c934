"""Scenario generators: records of parameters that turn one scenario's drivers into paths.

Times are in years and rates are continuously compounded. Paths include time 0. The
exception is `RegimeSwitching`, which counts in periods.
"""

from .._internal._normal import bachelier, black
from ._bridge import bridge_survival, brownian_bridge
from ._correlation import correlation_factor
from ._currencies import CurrencyPaths, GaussianCurrencies
from ._curves import FlatCurve, InterpolatedCurve, time_grid
from ._economy import Economy, EconomyPaths
from ._forwards import Normal, ShiftedLognormal
from ._heston import Heston, HestonPaths
from ._hull_white import HullWhite, RatePaths
from ._lee_carter import LeeCarter, lee_carter_1992
from ._linear_gaussian import Transition, linear_transition
from ._merton import Merton, MertonPaths
from ._regimes import RegimePaths, RegimeSwitching, black_scholes
from ._stocks import LocalVolatility, Stocks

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
