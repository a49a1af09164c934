"""Summary rows in a source whose columns have types: a frame, arrays, or a Parquet file."""

import numpy as np
import pyarrow as pa

from ._table import Table
from ._totals import is_summary
from .formats._extent import Body, table_in
from .formats._line_kinds import Heading


def without_summaries(table: Table) -> Table:
    """Its rows are judged as a text file's are, but only if a summary's label is at one end."""
    origin = table.origin
    columns = [*origin.levels.values(), *table._columns]
    ends = (cells[row].as_py() for cells in columns for row in (0, -1))
    if not any(isinstance(cell, str) and is_summary(cell) for cell in ends):
        return table
    lines = np.arange(len(table)) if table._lines is None else table._lines
    heading = Heading([""] * len(origin.levels) + list(table.names), (), (), None)
    body = Body([pa.chunked_array(cells.cast(pa.string())) for cells in columns], lines)
    kept = table_in(table.name, "row", heading, body).lines
    if len(kept) < len(lines):
        rows = kept - lines[0]
        table._columns, table._lines = [cells.take(rows) for cells in table._columns], kept
        table.origin = origin._replace(
            columns={place: _taken(cells, rows) for place, cells in origin.columns.items()},
            levels={name: _taken(cells, rows) for name, cells in origin.levels.items()},
        )
    return table


def _taken(cells: pa.Array, rows: np.ndarray) -> pa.Array:
    """Arrow cannot take rows from the kind of text that polars has."""
    return (cells.cast(pa.string()) if pa.types.is_string_view(cells.type) else cells).take(rows)
