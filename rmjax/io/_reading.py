"""The one table reader, for files and for data in memory."""

import csv
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from .._internal._faults import TableError, damaged_as
from . import _formats
from ._layout import Body, Hints, rows_of_data
from ._numbers import Cells, as_cells, from_numpy, is_numeric, whole_if_possible
from ._table import UNNAMED_INDEX, Table
from ._text import read_text

_IN_MEMORY = "The table"  # the name of a source that is no file
_NOTHING = ("None", "nan", "<NA>", "NaT")
_BINARY_SUFFIXES = (".xlsx", ".xlsm", ".ods", ".parquet", ".npz", ".npy", ".pdf", ".7z", ".rar")


def read(
    source: Any,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    header: int | None = None,
    expect: Sequence[str] = (),
    keep: int | str | Iterable[int | str] | None = None,
    skip: int | str | Iterable[int | str] | None = None,
    dash_is_zero: bool = False,
) -> Table:
    """A table from a CSV, TSV, xlsx, xls, ods, Parquet, npz or npy file, or from memory.

    In memory it takes pandas and polars frames, Arrow tables, mappings of names to columns, and
    NumPy arrays. A file's content tells its format. It may be compressed, or in a zip or tar
    archive. Titles above the header and empty rows are passed over. So are rules, units, comments,
    repeated headers, summaries, and notes under the data, which a warning lists. Where a file is
    ambiguous, `rmjax.TableError` names the argument that settles it.

    Args:
        encoding: by default from the byte-order mark, or UTF-8, or with a warning Windows-1252.
        delimiter: one character, `"tab"` or `"space"`.
        decimal: `"."` or `","`. The other is then a thousands separator.
        sheet: a workbook's sheet, or an archive's file, by name.
        header: the line of the names, from 1; or 0 if there are none.
        expect: names that help to find the header and the sheet.
        keep, skip: lines that are data whatever they look like, and lines to leave out. They are
            numbered as in messages, such as `7`, `[7, 9]` or `"7,20-25"`.
        dash_is_zero: a cell with a dash alone is zero, as in a spreadsheet's accounting format.

    >>> import rmjax
    >>> rmjax.tables.read({"Net Loss": ["1.234,5", "6%"]}).numbers("net_loss").ravel().tolist()
    [1234.5, 0.06]
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ","; got {decimal!r}.')
    if header is not None and header < 0:
        raise ValueError(f"header must be a line's number, or 0 for none; got {header}.")
    if isinstance(source, Table):
        return source
    hints = Hints(header, expect, _lines(keep, "keep"), _lines(skip, "skip"))
    if isinstance(source, str | os.PathLike):
        table = _from_file(Path(source), encoding, delimiter, sheet, hints)
    else:
        table = _from_typed(_IN_MEMORY, source, hints, first_row=0)
    table._decimal, table._dash_is_zero, table._kept = decimal, dash_is_zero, hints.keep
    return table


def _lines(given: int | str | Iterable[int | str] | None, option: str) -> frozenset[int]:
    parts = [given] if isinstance(given, int | str | np.integer) else () if given is None else given
    found = set[int]()
    for part in (x.strip() for text in parts for x in str(text).split(",")):
        if (ends := re.fullmatch(r"(\d{1,8})(?:-(\d{1,8}))?", part)) is None:
            raise ValueError(f"{option} takes the numbers of lines, as in 7,20-25; got {part!r}.")
        found.update(range(int(ends[1]), int(ends[2] or ends[1]) + 1))
    return frozenset(found)


def _from_file(
    path: Path, encoding: str | None, delimiter: str | None, sheet: str | None, hints: Hints
) -> Table:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}{': it is a folder' * path.is_dir()}.")
    _formats.require_size(str(path), size=path.stat().st_size)
    with damaged_as(str(path)):
        file = _formats.unpacked(_formats.File(str(path), path.read_bytes(), sheet))
        if _formats.is_workbook(file):
            return _from_grid(file.name, _formats.read_workbook(file, hints), hints)
        if file.content.startswith(b"PAR1"):
            return _from_typed(file.name, _formats.read_parquet(file), hints, first_row=1)
        if file.content.startswith((b"PK\x03\x04", b"\x93NUMPY")):
            return _from_typed(file.name, _formats.read_arrays(file), hints, first_row=1)
    if path.suffix.lower() in _BINARY_SUFFIXES:
        raise TableError(f"{path} is damaged, or is no table. Save it as xlsx, CSV or Parquet.")
    if file.sheet is not None and file.name != str(path):
        raise TableError(f"{path} holds no file {sheet!r}. Leave out --sheet (in Python, sheet=).")
    try:
        grid = read_text(file.name, file.content, encoding, delimiter, hints)
    except (pa.ArrowInvalid, csv.Error) as error:
        message = "a quotation mark is not closed, or a row is too long"
        raise TableError(f"{file.name}: {message} ({error}).") from None
    return _from_grid(file.name, grid, hints)


def read_aligned(source: Any, **options: Any) -> Table:
    """`read`, but data in memory keeps its summaries, since results are matched to its rows."""
    if isinstance(source, Table | str | os.PathLike):
        return read(source, **options)
    table = _from_typed(_IN_MEMORY, source, None, first_row=0)
    table._decimal, table._dash_is_zero = options.get("decimal"), bool(options.get("dash_is_zero"))
    return table


def _from_grid(name: str, grid: _formats.Grid, hints: Hints) -> Table:
    unit, body = "row" if grid.values else "line", grid.body
    titles = grid.header.names or [""] * len(body.columns)
    rows = rows_of_data(name, unit, titles, body, hints, grid.header.line)
    names, columns, typed = list[str](), list[Cells](), {}
    for place, (title, cells) in enumerate(zip(titles, body.columns, strict=True)):
        cells = cells.take(rows) if len(rows) < len(cells) else cells
        if not title and cells.null_count == len(cells):
            continue  # a margin, or a trailing separator
        values: list[Any] = [grid.values[row][place] for row in rows] if grid.values else []
        kinds = set(map(type, values)) - {type(None)}
        if kinds & {int, float}:
            numbers = np.array([x if type(x) in (int, float) else np.nan for x in values], float)
            if kinds <= {int, float}:
                cells = whole_if_possible(numbers)
            else:
                typed[len(names)] = from_numpy(numbers)
        elif len(kinds) == 1 and kinds != {str}:  # dates or booleans
            typed[len(names)] = _as_arrow(values)
        names.append(title)
        columns.append(cells)
    lines, usual = body.lines[rows], grid.usual_mark
    table = Table(name, names, columns, lines=lines, unit=unit, usual=usual, typed=typed)
    table._notes = [row.cells for row in grid.header.above]
    return table


def _from_typed(name: str, data: Any, hints: Hints | None, first_row: int) -> Table:
    """Messages count rows from `first_row`. Without hints, every row is taken as data."""
    pairs, levels = _columns_of(name, data)
    titles, originals = [title for title, _ in pairs], [_as_arrow(cells) for _, cells in pairs]
    if len(set(map(len, originals))) > 1:
        sizes = ", ".join(f"{title} {len(cells):,}" for title, cells in pairs)
        raise TableError(f"{name} has columns of different lengths: {sizes}.")
    lines = np.arange(len(originals[0]) if originals else 0) + first_row
    _formats.require_size(name, rows=len(lines), columns=len(titles))
    body = Body(list(map(as_cells, originals)), lines)
    shown = [k for k, title in enumerate(titles) if not title.startswith(UNNAMED_INDEX)]
    typed = {n: originals[k] for n, k in enumerate(shown) if not is_numeric(originals[k].type)}
    names, columns = [titles[k].strip() for k in shown], [body.columns[k] for k in shown]
    table = Table(name, names, columns, lines=lines, typed=typed)
    levels += [title for title in titles if title.startswith(UNNAMED_INDEX)]
    table._levels = {x: originals[titles.index(x)] for x in levels if x in titles}
    rows = lines if hints is None else rows_of_data(name, "row", titles, body, hints)
    return table._take(rows) if len(rows) < len(lines) else table


def _columns_of(name: str, data: Any) -> tuple[list[tuple[str, Any]], list[str]]:
    """Each column with its name, and the names of those that are a frame's index."""
    levels: list[str] = []
    if hasattr(data, "to_frame") and not hasattr(type(data), "columns"):
        data = data.to_frame()
    if hasattr(data, "iloc"):
        is_counted = list(data.columns) == list(range(data.shape[1]))
        pairs = [("" if is_counted else str(title), cells) for title, cells in data.items()]
        if any(data.index.names) or not np.array_equal(data.index, np.arange(len(data))):
            levels = [str(x or f"{UNNAMED_INDEX}{k}__") for k, x in enumerate(data.index.names)]
            pairs[:0] = [(x, data.index.get_level_values(k)) for k, x in enumerate(levels)]
    elif hasattr(data, "columns") and hasattr(data, "__arrow_c_stream__"):
        data = pa.table(data)
        pairs = list(zip(data.column_names, data.columns, strict=True))
        for level in (data.schema.pandas_metadata or {}).get("index_columns", ()):
            if isinstance(level, dict):  # pandas only describes an index that is a range
                steps = range(level["start"], level["stop"], level["step"])
                if len(steps) != len(data) or (not level["name"] and steps == range(len(data))):
                    continue
                is_named = level["name"] and str(level["name"]) not in data.column_names
                level = str(level["name"]) if is_named else f"{UNNAMED_INDEX}0__"
                pairs.insert(0, (level, np.array(steps)))
            levels.append(level)
        pairs.sort(key=lambda pair: not pair[0].startswith(UNNAMED_INDEX))
    elif isinstance(data, Mapping):
        pairs = [pair for title, cells in data.items() for pair in _split(name, str(title), cells)]
    else:
        pairs = _split(name, "", np.asanyarray(data))
    return pairs, levels


def _split(name: str, title: str, values: Any) -> list[tuple[str, Any]]:
    """A matrix `x` gives the columns `x1`, `x2` and so on, and a structured array its fields."""
    if isinstance(values, list | tuple) and not any(isinstance(x, list | tuple) for x in values):
        return [(title, values)]
    array = np.asanyarray(values)
    if array.dtype.names:
        return [pair for field in array.dtype.names for pair in _split(name, field, array[field])]
    if array.ndim not in (1, 2):
        raise TableError(f"{name} must hold vectors or matrices; got the shape {array.shape}.")
    if array.ndim == 1 or (array.shape[1] == 1 and title):
        return [(title, array.ravel())]
    return [(title and f"{title}{k + 1}", column) for k, column in enumerate(array.T)]


def _as_arrow(values: Any) -> Cells:
    try:
        cells = values if type(values) is Cells else pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # numbers and text in one column
        cells = pa.array([None if str(cell) in _NOTHING else str(cell) for cell in values])
    cells = pa.chunked_array(getattr(cells, "chunks", [cells]), cells.type)
    # Arrow cannot take rows from the kind of text that polars has.
    return cells.cast(pa.string()) if pa.types.is_string_view(cells.type) else cells
