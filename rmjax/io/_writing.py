"""Writing tables: atomically, with text that stays text, and so that `read` takes them back."""

import contextlib
import datetime
import json
import os
import re
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from .._internal._faults import TableError
from .._internal._warnings import warn
from . import _numbers as spelling
from ._atomic import replacing, require_writable
from ._latex import escaped
from ._names import is_label, simplified
from ._numbers import Cells, as_cells, is_number, is_numeric, matches, numerals
from ._reading import read_aligned
from ._table import UNNAMED_INDEX, Column, Table

_SHEET_ROWS = 1_048_575
_CELL_LENGTH = 32_767  # characters
_BATCH_ROWS = 2**14
_FORMULA = r"^('*[-=+@\t\r])"  # how text starts that a spreadsheet would run
_SIGNED_NUMBER = r"^[+-][0-9][0-9.,]*([eE][+-]?[0-9]+)?%?$"
_THREE_DECIMALS = r"^[+-]?[1-9][0-9]{0,2}\.[0-9]{3}$"
_NEEDS_QUOTES = r'["\r\n,;|\t]|^[#%!/]'  # the marks that a reader may take for its own
# What XML cannot hold, and text that looks like the spelling that a workbook has for it.
_UNFIT_FOR_XML = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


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
    suffix = require_destination(path)
    whole = joined(read_aligned(table), added or {}, as_text=suffix in (".csv", ".tsv"))
    require_destination(path, len(whole))
    with replacing(path) as temporary:
        _WRITERS[suffix](temporary, whole)


def require_destination(path: str | os.PathLike[str], rows: int = 0) -> str:
    """Check where a table is to go before the work is done. It returns the format."""
    suffix = require_writable(path, _WRITERS).suffix.lower()
    if suffix == ".xlsx" and rows > _SHEET_ROWS:
        raise ValueError(f"A sheet holds {_SHEET_ROWS:,} rows, not {rows:,}. Use CSV or Parquet.")
    return suffix


def joined(table: Table, added: Mapping[str, Any], as_text: bool = False) -> pa.Table:
    """The table's columns and the added ones. An index comes first, and pandas is told of it.

    Args:
        as_text: the destination has no types, so plain numbers pass to it as they were written.
    """
    whole = {name: x for name, x in table._levels.items() if name.startswith(UNNAMED_INDEX)}
    new = set(map(simplified, added))
    for column in table._columns:
        name = column.name
        if table._has_names and not column.is_named:  # the names of the rows
            name = f"{UNNAMED_INDEX}{sum(not _title(x) for x in whole)}__"
        elif simplified(name) in new or name in whole:
            while simplified(name) in new or name in whole:
                name = f"input_{name}"
            warn(f"The table's own column {column.name} is kept as {name}.")
        whole[name] = _as_read(table, column, as_text)
    first = [name for name in table._levels if name in whole]
    for name, values in added.items():
        if np.shape(values) != (len(table),):
            raise ValueError(f"{name} must have {len(table):,} rows; got shape {np.shape(values)}.")
        whole[name] = as_cells(spelling.from_numpy(np.asarray(values)))
    plain = {"pandas_type": "object", "numpy_type": "object", "metadata": None}
    levels = [plain | {"field_name": x, "name": _title(x) or None} for x in first]
    frame = {"index_columns": first, "columns": levels, "column_indexes": []}
    metadata = {"pandas": json.dumps(frame)} if first else None
    return pa.table({name: whole[name] for name in first} | whole, metadata=metadata)


def _as_read(table: Table, column: Column, as_text: bool) -> Cells:
    """A column as numbers if it was read as such, and otherwise as it came."""
    cells, gains_types = column.cells, table._unit == "line" and not as_text
    as_it_came = cells if as_text or column.typed is None or column.is_mixed else column.typed
    if is_numeric(cells.type):
        return cells
    if (truths := spelling.truth_values(cells)) is not None:
        return truths if gains_types else as_it_came
    if column.values is None and not is_label(column.name):
        # Left as it came, 1.234 from a file of decimal commas would now mean something else.
        has_commas = "," in (table._decimal or table._shown_marks)
        is_needed = has_commas and column.quantities and matches(cells, "[.,]").any()
        plain = r"^-?(0|[1-9][0-9]{0,14})(\.[0-9]+([eE][+-]?[0-9]+)?|e[+-][0-9]+)?$"
        if is_needed or (gains_types and matches(cells.drop_null(), plain).all()):
            with contextlib.suppress(TableError):
                table.parse(column.name)
    if column.values is None or (as_text and not column.is_respelled):
        return as_it_came
    numbers = spelling.whole_if_possible(column.values)
    return numbers.cast(pa.float64()) if matches(cells[:1], "[.,]00?$").any() else numbers


def _title(name: str) -> str:
    return "" if name.startswith(UNNAMED_INDEX) else name


def write_delimited(file: TextIO, table: pa.Table, separator: str = ",") -> None:
    """All text is quoted if any cell needs it, and all names if the header could be mistaken."""
    columns, quotes_text = [], table.num_columns == 1 and table[0].null_count > 0
    for cells in table.columns:
        cells = cells if cells.type == pa.string() else as_cells(cells)
        if not is_numeric(cells.type) and spelling.plain_values(cells) is None:
            guarded = pc.replace_substring_regex(cells, _FORMULA, r"'\1")
            cells = pc.if_else(pc.match_substring_regex(cells, _SIGNED_NUMBER), cells, guarded)
            quotes_text = quotes_text or matches(cells, _NEEDS_QUOTES).any()
        elif separator == "\t" and not numerals(cells[:_BATCH_ROWS].cast("string")).shown_mark():
            cells = _with_four_decimals(cells)
        columns.append(cells)
    names = [_title(name) for name in table.column_names]
    names = [x if re.match(_SIGNED_NUMBER, x) else re.sub(_FORMULA, r"'\1", x) for x in names]
    quotes_names = any(re.search(_NEEDS_QUOTES, x) or is_number(x) for x in names)
    quotes_names = quotes_names or (len(names) == 1 and " " in names[0])
    for k, batch in enumerate(pa.table(columns, names).to_batches(_BATCH_ROWS)):
        options = pyarrow.csv.WriteOptions(
            include_header=k == 0,
            delimiter=separator,
            quoting_style="needed" if quotes_text else "none",
            quoting_header="needed" if quotes_names else "none",
        )
        pyarrow.csv.write_csv(batch, text := pa.BufferOutputStream(), options)
        file.write(str(text.getvalue(), "utf-8"))


def _with_four_decimals(cells: Cells) -> Cells:
    """Between tabs 1.125 could be taken for thousands, and 1.1250 cannot."""
    if not matches(text := cells.cast("string"), _THREE_DECIMALS).any():
        return cells
    with contextlib.suppress(pa.ArrowInvalid):  # text would be quoted, and could hide the header
        if is_numeric(cells.type):
            return text.cast(pa.decimal128(38, 4))
    return pc.replace_substring_regex(text, _THREE_DECIMALS, r"\00")


def _write_text(path: Path, table: pa.Table) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        write_delimited(file, table, "\t" if path.suffix.lower() == ".tsv" else ",")


def _write_parquet(path: Path, table: pa.Table) -> None:
    import pyarrow.parquet

    pyarrow.parquet.write_table(table, path)


def _rows(table: pa.Table) -> Iterator[tuple[Any, ...]]:
    yield tuple(map(_title, table.column_names))
    for batch in (table.slice(k, _BATCH_ROWS) for k in range(0, len(table), _BATCH_ROWS)):
        yield from zip(*map(_for_sheet, batch.columns), strict=True)


def _for_sheet(cells: Cells) -> list[object]:
    """A column's values in a type that a sheet has."""
    if pa.types.is_dictionary(cells.type):
        cells = cells.cast(cells.type.value_type)
    if cells.type == "float32":  # by way of its shortest decimal, 0.1 does not become 0.10000000149
        cells = cells.cast("string").cast("float64")
    is_time = pa.types.is_temporal(cells.type) and not getattr(cells.type, "tz", None)
    return spelling.for_python(cells if is_time else as_cells(cells))


def _write_sheet(path: Path, table: pa.Table) -> None:
    import openpyxl
    from openpyxl.cell.cell import WriteOnlyCell

    for name, cells in zip(table.column_names, map(as_cells, table.columns), strict=True):
        if cells.type == "string" and (pc.max(pc.utf8_length(cells)).as_py() or 0) > _CELL_LENGTH:
            raise ValueError(f"Column {name} has a cell too long for xlsx. Use CSV or Parquet.")
    book = openpyxl.Workbook(write_only=True)
    page = book.create_sheet()

    def cell(value: Any) -> Any:
        long_id = isinstance(value, int) and abs(value) >= 10**15  # Excel would round it
        too_early = isinstance(value, datetime.date) and value.year < 1900
        if long_id or too_early or value in (np.inf, -np.inf):
            value = str(value)
        if not isinstance(value, str):
            return value if value == value else None
        text = WriteOnlyCell(page, _UNFIT_FOR_XML.sub(lambda x: f"_x{ord(x[0]):04X}_", value))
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
            is_date = pa.types.is_date(cells.type) or getattr(cells.type, "tz", "") is None
            if gaps or (cells := cells if is_date else as_cells(cells)).type == "string":
                values = np.asarray(cells.cast("string").fill_null("")).astype(str)
            else:
                values = np.asarray(cells)
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.save(file, values.astype(float) if values.dtype == object else values)


def _write_latex(path: Path, table: pa.Table) -> None:
    def text(value: object) -> str:
        plain = "" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)
        return escaped(plain)

    alignment = "".join("r" if is_numeric(cells.type) else "l" for cells in table.columns)
    header, *rows = (" & ".join(map(text, row)) + r" \\" for row in _rows(table))
    lines = [rf"\begin{{tabular}}{{{alignment}}}", header, r"\hline", *rows, r"\end{tabular}", ""]
    path.write_text("\n".join(lines), encoding="utf-8")


_WRITERS = {
    ".csv": _write_text,
    ".tsv": _write_text,
    ".parquet": _write_parquet,
    ".xlsx": _write_sheet,
    ".npz": _write_arrays,
    ".tex": _write_latex,
}
