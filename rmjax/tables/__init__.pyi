from ._fitting import TableFit as TableFit
from ._fitting import fit as fit
from ._fitting import predict as predict
from ._io import Table as Table
from ._io import read as read
from ._io import write as write
from ._risk import risk as risk
