"""Writing tables: atomically, and with text that stays text."""

import datetime
import os
import re
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ._atomic import replacing, require_writable
from ._delimiting import write_delimited
from ._frames import titles_of
from ._joining import joined
from ._latex import escaped
from ._reading import as_column, read_aligned
from ._table import is_numeric

FORMATS = (".csv", ".tsv", ".xlsx", ".parquet", ".npz", ".tex")
_SHEET_ROWS = 1_048_575
_CELL_CHARACTERS = 32_767
# What XML cannot hold, and text that looks like the spelling that a workbook has for it.
_UNFIT = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


def write(path: str | os.PathLike[str], table: Any, added: Mapping[str, Any] | None = None) -> None:
    """Write a table, with further columns, in the format that the suffix names.

    The formats are CSV, TSV, xlsx, Parquet, npz and LaTeX. Text files are UTF-8, with decimal
    points. Columns that were read as numbers are written as numbers, and others as they came, with
    their dates, booleans and a frame's index. In CSV and TSV, text that a spreadsheet would take
    for a formula gets a leading apostrophe, which `read` removes. A column whose name an added one
    takes is kept, as `input_<name>`.

    Args:
        table: anything that `read` takes.
    """
    typed = Path(path).suffix.lower() in (".parquet", ".xlsx", ".npz")
    as_text = Path(path).suffix.lower() in (".csv", ".tsv")
    whole = joined(read_aligned(table), added or {}, typed, as_text)
    suffix = require_destination(path, whole.num_rows)
    with replacing(path) as temporary:
        if suffix == ".parquet":
            import pyarrow.parquet

            pyarrow.parquet.write_table(whole, temporary)
        elif suffix in (".xlsx", ".npz"):
            (_write_sheet if suffix == ".xlsx" else _write_arrays)(temporary, whole)
        else:
            with temporary.open("w", encoding="utf-8", newline="") as file:
                if suffix == ".tex":
                    _write_latex(file, whole)
                else:
                    write_delimited(file, whole, "," if suffix == ".csv" else "\t")


def require_destination(path: str | os.PathLike[str], rows: int = 0) -> str:
    """Check where a table is to go before the work is done. It returns the format."""
    suffix = require_writable(path).suffix.lower()
    if suffix not in FORMATS:
        raise ValueError(
            f"Cannot tell a table's format from {path}. End it in {', '.join(FORMATS)}."
        )
    if suffix == ".xlsx" and rows > _SHEET_ROWS:
        raise ValueError(f"A sheet holds {_SHEET_ROWS:,} rows, not {rows:,}. Use CSV or Parquet.")
    return suffix


def _rows(table: pa.Table) -> Iterator[tuple[Any, ...]]:
    yield tuple(titles_of(table))
    for batch in table.to_batches(2**14):
        yield from zip(*(_for_cells(cells).to_pylist() for cells in batch.columns), strict=True)


def _for_cells(cells: Any) -> Any:
    """A column in a type that a sheet has."""
    kind, types = cells.type, pa.types
    if types.is_dictionary(kind):
        return _for_cells(cells.cast(kind.value_type))
    if kind == "float32":  # by way of its shortest decimal, 0.1 does not become 0.10000000149
        return cells.cast("string").cast("float64")
    if types.is_timestamp(kind) and kind.tz is None:
        return cells.cast(pa.timestamp("us"), safe=False)
    if types.is_duration(kind):
        return cells.cast(pa.duration("us"), safe=False)
    return cells if types.is_date(kind) or types.is_time(kind) else as_column(cells)


def _write_sheet(path: Path, table: pa.Table) -> None:
    import openpyxl
    from openpyxl.cell.cell import WriteOnlyCell

    for name, column in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_string((cells := _for_cells(column)).type):
            long = np.asarray(pc.utf8_length(cells), float) > _CELL_CHARACTERS
            if long.any():
                raise ValueError(
                    f"Column {name!r}, row {long.argmax() + 1}: the cell has over"
                    f" {_CELL_CHARACTERS:,} characters, which xlsx cannot hold. Use Parquet."
                )
    book = openpyxl.Workbook(write_only=True)
    page = book.create_sheet()

    def cell(value: Any) -> Any:
        long_id = isinstance(value, int) and abs(value) >= 10**15  # Excel would round it
        too_early = isinstance(value, datetime.date) and value.year < 1900
        if long_id or too_early or value in (np.inf, -np.inf):
            value = str(value)
        if not isinstance(value, str):
            return value if value == value else None
        text = WriteOnlyCell(page, _UNFIT.sub(lambda found: f"_x{ord(found[0]):04X}_", value))
        text.data_type = "s"
        return text

    for row in _rows(table):
        page.append([cell(value) for value in row])
    book.save(path)


def _write_arrays(path: Path, table: pa.Table) -> None:
    with zipfile.ZipFile(path, "w") as archive:  # np.savez would take a column "file" for its own
        for name, cells in zip(table.column_names, table.columns, strict=True):
            # With gaps, whole numbers would become floats, which round long ids.
            gaps = cells.null_count and pa.types.is_integer(cells.type)
            cells = cells if _is_plain_time(cells.type) else as_column(cells)
            if not pa.types.is_string(cells.type) and not gaps:
                values = np.asarray(cells)
            else:
                values = np.asarray(cells.cast("string").fill_null("")).astype(str)
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.save(file, values.astype(float) if values.dtype == object else values)


def _is_plain_time(kind: pa.DataType) -> bool:
    return bool(pa.types.is_date(kind) or (pa.types.is_timestamp(kind) and kind.tz is None))


def _write_latex(file: TextIO, table: pa.Table) -> None:
    def text(value: Any) -> str:
        plain = "" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)
        return escaped(plain)

    alignment = "".join("r" if is_numeric(cells.type) else "l" for cells in table.columns)
    file.write(f"\\begin{{tabular}}{{{alignment}}}\n")
    for index, row in enumerate(_rows(table)):
        file.write(" & ".join(map(text, row)) + " \\\\\n" + "\\hline\n" * (index == 0))
    file.write("\\end{tabular}\n")
