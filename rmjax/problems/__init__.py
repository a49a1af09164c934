"""Ready-made problems: by name through `get`, or from a factory with every parameter."""

from ._autocallable import autocallable
from ._barriers import barrier_calls, barrier_puts
from ._contracts import bermudan_put, bermudan_swaption, max_call, swap
from ._decisions import Account, option_hedge, swing, withdrawal_guarantee
from ._gmib import gmib
from ._grid import GuaranteeGrid, guarantee_grid
from ._hedging import Pathwise, gmmb, gmwb, hedged, pathwise
from ._martingales import call, insurance, insurance_liability
from ._netting_set import netting_set
from ._options import basket, european, option_book, put
from ._published import long_put, quadratic, savings_fund, two_year_straddle
from ._registry import describe, get, names

__all__ = [
    "Account",
    "GuaranteeGrid",
    "Pathwise",
    "autocallable",
    "barrier_calls",
    "barrier_puts",
    "basket",
    "bermudan_put",
    "bermudan_swaption",
    "call",
    "describe",
    "european",
    "get",
    "gmib",
    "gmmb",
    "gmwb",
    "guarantee_grid",
    "hedged",
    "insurance",
    "insurance_liability",
    "long_put",
    "max_call",
    "names",
    "netting_set",
    "option_book",
    "option_hedge",
    "pathwise",
    "put",
    "quadratic",
    "savings_fund",
    "swap",
    "swing",
    "two_year_straddle",
    "withdrawal_guarantee",
]
