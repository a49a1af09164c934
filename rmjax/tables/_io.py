"""The public names from `io`. A package's lazy names must come from its own modules."""

from ..io._reading import read
from ..io._table import Table
from ..io._writing import write

__all__ = ["Table", "read", "write"]
