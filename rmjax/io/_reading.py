"""The one table reader."""

import os
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._internal._faults import TableError, damaged_as
from ._frames import UNNAMED_INDEX, Origin, from_arrow, from_pandas, titles_of
from ._limits import archive_members, require_bytes, require_shape
from ._table import Table, is_numeric
from ._totals import refuse_labelled
from ._typed_summaries import without_summaries
from .formats._delimited import read_delimited
from .formats._layout import Grid
from .formats._packed import Unpacked, unpacked
from .formats._parquet import read_parquet
from .formats._sheets import read_sheet

_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file. Save it as xlsx or CSV",
    b"7z\xbc\xaf": "a 7z archive. Unpack it, or use zip",
    b"Rar!\x1a": "a RAR archive. Unpack it, or use zip",
    b"%PDF": "a PDF. Export the table as CSV",
}
_HEADER_BYTES = 2**20  # of an array, which names its fields there. NumPy allows only 10,000.
_NOTHING = ("None", "nan", "<NA>", "NaT")
_BINARY = (".xlsx", ".xlsm", ".parquet", ".npz", ".npy")


def read(
    source: Any,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    header: int | None = None,
    expect: Sequence[str] = (),
) -> Table:
    """A table from a CSV, TSV, xlsx, Parquet, npz or npy file, or from data in memory.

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
    if not isinstance(source, str | os.PathLike):
        return without_summaries(_from_memory("The table", source, decimal))
    path = Path(source)
    if not path.is_file():
        raise FileNotFoundError(
            f"There is no file {path}" + (": it is a folder." if path.is_dir() else ".")
        )
    with unpacked(path, sheet) as file:
        table = _from_file(file, encoding, delimiter, decimal, header, expect)
    refuse_labelled(table.name, table._columns, table._place)
    return table


def read_aligned(source: Any, **options: Any) -> Table:
    """`read`, but data in memory keeps its summaries, since results are matched to its rows."""
    if not isinstance(source, Table | str | os.PathLike):
        source = _from_memory("The table", source, options.get("decimal"))
    return read(source, **options)


def _from_file(
    source: Unpacked,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    header: int | None,
    expect: Sequence[str],
) -> Table:
    name, path, sheet = source
    with path.open("rb") as file:
        start = file.read(6)
    for mark, what in _FOREIGN.items():
        if start.startswith(mark):
            raise TableError(f"{name} is {what}.")
    if not start.startswith((b"PK\x03\x04", b"PAR1", b"\x93NUMPY")):
        if path.suffix.lower() in _BINARY:
            raise TableError(
                f"{name} is not the {path.suffix} file that its name says, or is damaged."
            )
        grid, separator = read_delimited(name, path, encoding, delimiter, header, expect)
        usual = {";": ",", "\t": None}.get(separator, ".")
        return _from_grid(name, grid, None, unit="line", decimal=decimal, usual=usual)
    with damaged_as(name):
        zipped = start.startswith(b"PK")
        if zipped and any(member.startswith("xl/") for member in archive_members(name, path)):
            grid, typed, originals = read_sheet(name, path, sheet, header, expect)
            return _from_grid(name, grid, originals, unit="row", decimal=decimal, typed=typed)
        is_parquet = start.startswith(b"PAR1")
        data = read_parquet(name, path) if is_parquet else _arrays(name, path, zipped)
        return without_summaries(_from_memory(name, data, decimal, on_disk=True))


def _from_grid(name: str, grid: Grid, originals: dict[int, Any] | None, **options: Any) -> Table:
    """Columns with neither a name nor a cell come from margins and trailing separators."""
    kept = [
        k
        for k, column in enumerate(grid.columns)
        if grid.names[k] or column.null_count < len(column)
    ]

    def moved(by_place: dict[int, Any]) -> dict[int, Any]:
        return {new: by_place[old] for new, old in enumerate(kept) if old in by_place}

    if "typed" in options:
        options["typed"] = moved(options["typed"])
    names, columns = ([part[k] for k in kept] for part in (grid.names, grid.columns))
    table = Table(name, names, columns, lines=grid.lines, **options)
    table.origin = Origin(moved(originals or {}), is_text=originals is None)
    return table


def _arrays(name: str, path: Path, zipped: bool) -> Any:
    """NumPy allocates whatever an array's header claims, so the headers are checked first."""

    def check(file: Any) -> int:
        fmt = np.lib.format
        read_header = (
            fmt.read_array_header_1_0
            if fmt.read_magic(file) == (1, 0)
            else fmt.read_array_header_2_0
        )
        shape, _, dtype = read_header(file, max_header_size=_HEADER_BYTES)
        require_shape(name, *(*shape, 1, 1)[:2])
        if dtype.hasobject:
            raise TableError(
                f"{name} holds pickled objects, which are never opened. Save text as dtype str."
            )
        return int(np.prod(shape, dtype=float)) * dtype.itemsize

    if not zipped:
        with path.open("rb") as file:
            require_bytes(name, check(file))
        return np.load(path, max_header_size=_HEADER_BYTES)
    with zipfile.ZipFile(path) as archive:
        require_bytes(name, sum(check(archive.open(member)) for member in archive.namelist()))
    with np.load(path, max_header_size=_HEADER_BYTES) as arrays:
        return {title: values for title, values in arrays.items() if values.ndim}  # no settings


def _from_memory(name: str, data: Any, decimal: str | None, on_disk: bool = False) -> Table:
    origin = Origin()
    if isinstance(data, pa.Table):
        data, origin = from_arrow(data)
        pairs = list(zip(titles_of(data), data.columns, strict=True))
    elif hasattr(data, "iloc") and hasattr(data, "columns"):
        data, origin = from_pandas(data)
        counted = list(data.columns) == list(range(data.shape[1]))
        pairs = [
            ("" if counted else str(title), data.iloc[:, k]) for k, title in enumerate(data.columns)
        ]
    elif hasattr(data, "to_frame"):
        return _from_memory(name, data.to_frame(), decimal, on_disk)
    elif hasattr(data, "columns") and hasattr(data, "__arrow_c_stream__"):
        return _from_memory(name, pa.table(data), decimal, on_disk)
    elif isinstance(data, Mapping):
        titles = ["" if str(title).startswith(UNNAMED_INDEX) else str(title) for title in data]
        pairs = [
            pair
            for title, values in zip(titles, data.values(), strict=True)
            for pair in _split(name, title, values)
        ]
    else:
        pairs = _split(name, "", np.asanyarray(data))
    originals = [_as_arrow(values) for _, values in pairs]
    columns = list(map(as_column, originals))
    if len(set(map(len, columns))) > 1:
        sizes = ", ".join(
            f"{title} {len(column):,}" for (title, _), column in zip(pairs, columns, strict=True)
        )
        raise TableError(f"{name} has columns of different lengths: {sizes}.")
    rows = len(columns[0]) if columns else 0
    require_shape(name, rows, len(columns))
    titles = [title.strip() for title, _ in pairs]
    lines = np.arange(1, rows + 1) if on_disk else None
    table = Table(name, titles, columns, lines=lines, decimal=decimal)
    table.origin = origin._replace(columns=dict(enumerate(originals)))
    return table


def _split(name: str, title: str, values: Any) -> list[tuple[str, Any]]:
    """A matrix `x` gives the columns `x1`, `x2` and so on, and a structured array its fields."""
    if isinstance(values, list | tuple) and not any(
        isinstance(cell, list | tuple) for cell in values
    ):
        return [(title, values)]
    array = np.asanyarray(values)
    if array.dtype.names:
        return [pair for field in array.dtype.names for pair in _split(name, field, array[field])]
    if array.ndim not in (1, 2):
        raise TableError(
            f"{name} must hold vectors or matrices; {title or 'it'} has shape {array.shape}."
        )
    if array.ndim == 1 or (array.shape[1] == 1 and title):
        return [(title, array.ravel())]
    return [(title and f"{title}{k + 1}", column) for k, column in enumerate(array.T)]


def _as_arrow(values: Any) -> pa.Array:
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # numbers and text in one column
        return pa.array([None if str(cell) in _NOTHING else str(cell) for cell in values])


def as_column(values: Any) -> pa.Array:
    """Numbers, or else trimmed text with nulls for its empty cells."""
    cells = _as_arrow(values)
    if is_numeric(cells.type):
        return cells
    if pa.types.is_timestamp(cells.type):
        cells = _shortest(cells)
    elif pa.types.is_duration(cells.type):  # Python's own type has no nanoseconds
        cells = cells.cast(pa.duration("us"), safe=False)
    try:
        text = None if pa.types.is_duration(cells.type) else cells.cast(pa.string())
    except pa.ArrowException:  # lists, or categories of a kind that Arrow cannot cast
        text = None
    if text is None:
        text = pa.array([c if c is None else str(c) for c in cells.to_pylist()], "string")
    text = pc.utf8_trim_whitespace(text)
    return pc.if_else(pc.equal(text, ""), None, text)


def _shortest(times: pa.Array) -> pa.Array:
    """Times in the coarsest unit that holds them, so that their text has no idle zeros."""
    zone = times.type.tz
    for kind in (*[pa.date32()] * (zone is None), pa.timestamp("s", zone)):
        coarse = times.cast(kind, safe=False)
        if coarse.cast(times.type, safe=False).equals(times):
            return coarse
    return times
