"""The one table reader."""

import os
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._internal._faults import TableError
from ._limits import archive_members, require_bytes, require_shape
from ._table import Table, is_numeric
from ._totals import refuse_labelled
from .formats._delimited import read_delimited
from .formats._layout import Grid
from .formats._sheets import read_sheet

_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file. Save it as xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"%PDF": "a PDF. Export the table as CSV",
}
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
    NumPy arrays. A file's content tells its format. Titles above the header and empty rows are
    passed over. Where a file is ambiguous, `rmjax.TableError` names the argument that settles it.

    Args:
        encoding: by default from the byte-order mark, or UTF-8, or with a warning Windows-1252.
        delimiter: one character, `"tab"` or `"space"`.
        decimal: `"."` or `","`. The other is then a thousands separator.
        sheet: a workbook's sheet, by name.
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
        return _from_memory("The table", source, decimal)
    table = _from_file(Path(source), encoding, delimiter, decimal, sheet, header, expect)
    refuse_labelled(table.name, table._columns, table._place)
    return table


def _from_file(
    path: Path,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    sheet: str | None,
    header: int | None,
    expect: Sequence[str],
) -> Table:
    if not path.is_file():
        raise FileNotFoundError(
            f"There is no file {path}" + (": it is a folder." if path.is_dir() else ".")
        )
    require_bytes(str(path), path.stat().st_size)
    with path.open("rb") as file:
        start = file.read(6)
    for mark, what in _FOREIGN.items():
        if start.startswith(mark):
            raise TableError(f"{path} is {what}.")
    if not start.startswith((b"PK\x03\x04", b"PAR1", b"\x93NUMPY")):
        if path.suffix.lower() in _BINARY:
            raise TableError(
                f"{path} is not the {path.suffix} file that its name says, or is damaged."
            )
        grid, separator = read_delimited(path, encoding, delimiter, header, expect)
        return _from_grid(
            path,
            grid,
            unit="line",
            decimal=decimal,
            usual={";": ",", "\t": None}.get(separator, "."),
        )
    try:
        if start.startswith(b"PAR1"):
            return _from_memory(str(path), _parquet(path), decimal, on_disk=True)
        if start.startswith(b"PK") and any(
            name.startswith("xl/") for name in archive_members(path)
        ):
            grid, typed = read_sheet(path, sheet, header, expect)
            return _from_grid(path, grid, unit="row", decimal=decimal, typed=typed)
        return _from_memory(
            str(path), _arrays(path, start.startswith(b"PK")), decimal, on_disk=True
        )
    except (TableError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        reason = str(error).strip().split("\n")[0].rstrip(".") or type(error).__name__
        raise TableError(f"{path} is damaged, or is no table ({reason}).") from error


def _from_grid(path: Path, grid: Grid, **options: Any) -> Table:
    """Columns with neither a name nor a cell come from margins and trailing separators."""
    kept = [
        k
        for k, column in enumerate(grid.columns)
        if grid.names[k] or column.null_count < len(column)
    ]
    if "typed" in options:
        options["typed"] = {new: options["typed"][old] for new, old in enumerate(kept)}
    names, columns = ([part[k] for k in kept] for part in (grid.names, grid.columns))
    return Table(str(path), names, columns, lines=grid.lines, **options)


def _parquet(path: Path) -> pa.Table:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(path)
    size = file.metadata
    require_shape(str(path), size.num_rows, size.num_columns)
    require_bytes(
        str(path), sum(size.row_group(k).total_byte_size for k in range(size.num_row_groups))
    )
    table = file.read()
    return table.rename_columns(
        ["" if n.startswith("__index_level_") else n for n in table.column_names]
    )


def _arrays(path: Path, zipped: bool) -> Any:
    """NumPy allocates whatever an array's header claims, so the headers are checked first."""

    def check(file: Any) -> int:
        fmt = np.lib.format
        read_header = (
            fmt.read_array_header_1_0
            if fmt.read_magic(file) == (1, 0)
            else fmt.read_array_header_2_0
        )
        shape, _, dtype = read_header(file)
        require_shape(str(path), *(*shape, 1, 1)[:2])
        if dtype.hasobject:
            raise TableError(
                f"{path} holds pickled objects, which are never opened. Save text as dtype str."
            )
        return int(np.prod(shape, dtype=float)) * dtype.itemsize

    if not zipped:
        with path.open("rb") as file:
            require_bytes(str(path), check(file))
        return np.load(path)
    with zipfile.ZipFile(path) as archive:
        if not all(name.endswith(".npy") for name in archive.namelist()):
            raise TableError(
                f"{path} is a zip file, but neither xlsx nor npz. Save the table as one, or as CSV."
            )
        require_bytes(str(path), sum(check(archive.open(name)) for name in archive.namelist()))
    with np.load(path) as arrays:
        return {name: values for name, values in arrays.items() if values.ndim}  # no settings


def _from_memory(name: str, data: Any, decimal: str | None, on_disk: bool = False) -> Table:
    if isinstance(data, pa.Table):
        pairs = list(zip(data.column_names, data.columns, strict=True))
    elif hasattr(data, "iloc") and hasattr(data, "columns"):
        data = data.reset_index(allow_duplicates=True) if any(data.index.names) else data
        counted = list(data.columns) == list(range(data.shape[1]))
        pairs = [
            ("" if counted else str(title), data.iloc[:, k]) for k, title in enumerate(data.columns)
        ]
    elif hasattr(data, "to_frame"):
        return _from_memory(name, data.to_frame(), decimal, on_disk)
    elif hasattr(data, "columns") and hasattr(data, "__arrow_c_stream__"):
        return _from_memory(name, pa.table(data), decimal, on_disk)
    elif isinstance(data, Mapping):
        pairs = [
            pair for title, values in data.items() for pair in _split(name, str(title), values)
        ]
    else:
        array = np.asanyarray(data)
        named = array.dtype.names
        pairs = [(field, array[field]) for field in named] if named else _split(name, "", array)
    columns = [as_column(values) for title, values in pairs]
    if len(set(map(len, columns))) > 1:
        sizes = ", ".join(
            f"{title} {len(column):,}" for (title, _), column in zip(pairs, columns, strict=True)
        )
        raise TableError(f"{name} has columns of different lengths: {sizes}.")
    rows = len(columns[0]) if columns else 0
    require_shape(name, rows, len(columns))
    titles = [title.strip() for title, _ in pairs]
    return Table(
        name, titles, columns, lines=np.arange(1, rows + 1) if on_disk else None, decimal=decimal
    )


def _split(name: str, title: str, values: Any) -> list[tuple[str, Any]]:
    """A matrix `x` gives the columns `x1`, `x2` and so on."""
    if isinstance(values, list | tuple) and not any(
        isinstance(cell, list | tuple) for cell in values
    ):
        return [(title, values)]
    array = np.asanyarray(values)
    if array.ndim not in (1, 2):
        raise TableError(
            f"{name} must hold vectors or matrices; {title or 'it'} has shape {array.shape}."
        )
    if array.ndim == 1 or (array.shape[1] == 1 and title):
        return [(title, array.ravel())]
    return [(title and f"{title}{k + 1}", column) for k, column in enumerate(array.T)]


def as_column(values: Any) -> pa.Array:
    """Numbers, or else trimmed text with nulls for its empty cells."""
    try:
        cells = (
            values if isinstance(values, pa.ChunkedArray) else pa.array(values, from_pandas=True)
        )
    except (pa.ArrowException, OverflowError):  # numbers and text in one column
        cells = pa.array([None if str(cell) in _NOTHING else str(cell) for cell in values])
    if is_numeric(cells.type):
        return cells
    try:
        cells = cells.cast(pa.string())
    except pa.ArrowException:  # lists, or categories of a kind that Arrow cannot cast
        cells = pa.array(
            [cell if cell is None else str(cell) for cell in cells.to_pylist()], "string"
        )
    cells = pc.utf8_trim_whitespace(cells)
    return pc.if_else(pc.equal(cells, ""), None, cells)
