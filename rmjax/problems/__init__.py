"""Ready-made problems: by name through `get`, or from a factory with every parameter."""

from ._autocallable import autocallable
from ._gmib import gmib
from ._grid import GuaranteeGrid, guarantee_grid
from ._hedging import Pathwise, gmmb, gmwb, hedged, pathwise
from ._martingales import call, insurance
from ._netting_set import netting_set
from ._options import basket, european, option_book, put
from ._registry import describe, get, names

__all__ = [
    "GuaranteeGrid",
    "Pathwise",
    "autocallable",
    "basket",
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
    "names",
    "netting_set",
    "option_book",
    "pathwise",
    "put",
]
