"""Your own data: read a table, fit a proxy to it, predict from one, and measure its tail."""

from ..io._reading import read
from ..io._table import Table
from ..io._writing import write
from ._fitting import TableFit, fit
from ._using import predict, risk

__all__ = ["Table", "TableFit", "fit", "predict", "read", "risk", "write"]
