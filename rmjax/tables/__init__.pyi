from ..io._reading import read as read
from ..io._table import Table as Table
from ..io._writing import write as write
from ._fitting import TableFit as TableFit
from ._fitting import fit as fit
from ._risk import risk as risk
from ._using import predict as predict
