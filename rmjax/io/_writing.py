"""Writing tables: atomically, and with text that stays text."""

import contextlib
import csv
import os
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._internal._faults import TableError
from ._atomic import replacing, require_writable
from ._numbers import matches
from ._reading import as_column, read
from ._table import Table, is_label, is_numeric, simplified

FORMATS = (".csv", ".tsv", ".xlsx", ".parquet", ".npz", ".tex")
_SHEET_ROWS = 1_048_575
_FORMULA = r"^('*[-=+@\t\r])"
_NUMBER = r"^[+-]?[0-9][0-9.,]*([eE][+-]?[0-9]+)?%?$"
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"}


def write(path: str | os.PathLike[str], table: Any, added: Mapping[str, Any] | None = None) -> None:
    """Write a table, with further columns, in the format that the suffix names.

    The formats are CSV, TSV, xlsx, Parquet, npz and LaTeX. Text files are UTF-8, with decimal
    points. Columns that were read as numbers are written as numbers, and others as they came. In
    CSV and TSV, text that a spreadsheet would take for a formula gets a leading apostrophe, which
    `read` removes. A column whose name an added one takes is kept, as `input_<name>`.

    Args:
        table: anything that `read` takes.
    """
    whole = joined(read(table), added or {})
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


def joined(table: Table, added: Mapping[str, Any]) -> pa.Table:
    columns = [_as_read(table, index) for index in range(len(table.names))]
    names, new = list(table.names), set(map(simplified, added))
    for index, name in enumerate(table.names):
        while simplified(names[index]) in new or names[index] in names[:index]:
            names[index] = f"input_{names[index]}"
        if names[index] != name:
            warnings.warn(f"The table's own column {name} is kept as {names[index]}.", stacklevel=3)
    for name, values in added.items():
        if np.shape(values) != (len(table),):
            raise ValueError(f"{name} must have {len(table):,} rows; got shape {np.shape(values)}.")
        columns.append(as_column(np.asarray(values)))
    return pa.table(columns, names=[*names, *added])


def write_delimited(file: TextIO, table: pa.Table, separator: str = ",") -> None:
    def guarded(cells: Any) -> Any:
        if is_numeric(cells.type):
            return cells.cast(pa.string())
        return pc.if_else(
            matches(cells, _NUMBER), cells, pc.replace_substring_regex(cells, _FORMULA, r"'\1")
        )

    # Ending lines as RFC 4180 does has the writer quote every cell with either kind of line break.
    writer = csv.writer(file, delimiter=separator, lineterminator="\r\n")
    writer.writerow(guarded(pa.array(table.column_names)).to_pylist())
    for batch in table.to_batches(2**16):
        writer.writerows(zip(*(guarded(cells).to_pylist() for cells in batch.columns), strict=True))


def _as_read(table: Table, index: int) -> Any:
    cells, values = table._columns[index], table._parsed.get(index)
    if is_numeric(cells.type) or (values is None and is_label(table.names[index])):
        return cells
    if values is None and index in table._typed:
        all_numbers = np.sum(np.isnan(table._typed[index])) == cells.null_count
        if all_numbers and not matches(cells, "^0[0-9]|^[0-9]{16}").any():
            values = table._typed[index]
    # Left as it came, 1.234 from a file of decimal commas would now mean something else.
    commas = table._decimal == "," or (table._decimal is None and "," in table._shown_marks())
    if values is None and commas and table._quantities(index) and matches(cells, "[.,]").any():
        with contextlib.suppress(TableError):
            found, faults = table.parse(table.names[index])
            values = None if faults else found
    if values is None:
        return cells
    numbers = pa.array(values, from_pandas=True)
    whole = np.all((values % 1 == 0) & (np.abs(values) < 2**53) | np.isnan(values))
    return numbers.cast("int64") if whole else numbers


def _rows(table: pa.Table) -> Iterator[tuple[Any, ...]]:
    yield tuple(table.column_names)
    for batch in table.to_batches(2**14):
        # By way of its shortest decimal, a float32 of 0.1 does not become 0.10000000149.
        columns = (
            c.cast("string").cast("float64") if c.type == "float32" else c for c in batch.columns
        )
        yield from zip(*(cells.to_pylist() for cells in columns), strict=True)


def _write_sheet(path: Path, table: pa.Table) -> None:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    for name, cells in zip(table.column_names, table.columns, strict=True):
        if not is_numeric(cells.type):
            unfit = matches(cells, r"[\x00-\x08\x0b\x0c\x0e-\x1f]") | (
                np.asarray(pc.utf8_length(cells), float) > 32_767
            )
            if unfit.any() or ILLEGAL_CHARACTERS_RE.search(name):
                raise ValueError(
                    f"Column {name!r} has text that xlsx cannot hold, too long or with a control"
                    f" character, in row {unfit.argmax() + 1}. Use CSV or Parquet."
                )
    book = openpyxl.Workbook(write_only=True)
    page = book.create_sheet()

    def cell(value: Any) -> Any:
        long_id = isinstance(value, int) and abs(value) >= 10**15  # Excel would round it
        if long_id or value in (np.inf, -np.inf):
            value = str(value)
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(page, value)
        text.data_type = "s"
        return text

    for row in _rows(table):
        page.append([cell(value) for value in row])
    book.save(path)


def _write_arrays(path: Path, table: pa.Table) -> None:
    with zipfile.ZipFile(path, "w") as archive:  # np.savez would take a column "file" for its own
        for name, cells in zip(table.column_names, table.columns, strict=True):
            gaps = cells.null_count and pa.types.is_integer(
                cells.type
            )  # floats would round long ids
            if is_numeric(cells.type) and not gaps:
                values = np.asarray(cells)
            else:
                values = np.asarray(cells.cast("string").fill_null("")).astype(str)
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.save(file, values.astype(float) if values.dtype == object else values)


def _write_latex(file: TextIO, table: pa.Table) -> None:
    def text(value: Any) -> str:
        plain = "" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)
        escaped = re.sub(r"[\\~^<>|[*%&_#${}]", lambda c: _LATEX.get(c[0], "\\" + c[0]), plain)
        return " ".join(escaped.split())

    alignment = "".join("r" if is_numeric(cells.type) else "l" for cells in table.columns)
    file.write(f"\\begin{{tabular}}{{{alignment}}}\n")
    for index, row in enumerate(_rows(table)):
        file.write(" & ".join(map(text, row)) + " \\\\\n" + "\\hline\n" * (index == 0))
    file.write("\\end{tabular}\n")
