"""Writing tables: atomically, and with text that stays text."""

import collections
import datetime
import functools
import os
import re
import zipfile
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ._atomic import replacing, require_writable
from ._frames import NUMBERS_AS_TEXT, titles_of
from ._latex import escaped
from ._names import is_label
from ._numbers import Cleaned, are_numbers, matches, plain_values
from ._reading import as_column, read_aligned
from ._table import EVIDENCE_ROWS, is_numeric
from .formats._lines import COMMENT, is_rule

_BATCH_CELLS = 2**18
_MOST_THREADS = 8


import contextlib
import json

from .._internal._checks import warn
from .._internal._faults import TableError
from ._frames import UNNAMED_INDEX
from ._names import simplified
from ._numbers import truth_values
from ._table import Table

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


_FORMULA = r"^('*[-=+@\t\r])"
_NUMBER = r"^[+-]?[0-9][0-9.,]*([eE][+-]?[0-9]+)?%?$"


def write_delimited(file: TextIO, table: pa.Table, separator: str = ",") -> None:
    """Lines end as in RFC 4180. `file` must be UTF-8, and leave their endings alone."""
    first = [_as_text(cells) for cells in table.slice(0, EVIDENCE_ROWS).columns]
    numeric = [is_numeric(x.type) or x.metadata == NUMBERS_AS_TEXT for x in table.schema]
    texts = [cells for cells, is_number in zip(first, numeric, strict=True) if not is_number]
    file.write(_header(titles_of(table), texts, separator))
    file.flush()
    shows_point = any(
        is_number and not is_label(name) and Cleaned(cells, np.empty(0)).evidence()
        for name, cells, is_number in zip(table.column_names, first, numeric, strict=True)
    )
    is_unclear = separator == "\t" and not shows_point
    lines = functools.partial(_lines, numeric, separator, is_unclear)

    def put(done: Future[memoryview]) -> None:
        if hasattr(file, "buffer"):
            file.buffer.write(done.result())
        else:
            file.write(str(done.result(), "utf-8"))

    threads, waiting = min(pa.cpu_count(), _MOST_THREADS), collections.deque[Future[memoryview]]()
    with ThreadPoolExecutor(threads) as pool:
        for batch in filter(len, table.to_batches(max(_BATCH_CELLS // len(numeric), 1_024))):
            waiting.append(pool.submit(lines, batch))
            if len(waiting) > threads:
                put(waiting.popleft())
        while waiting:
            put(waiting.popleft())


def _header(names: list[str], texts: list[pa.Array], separator: str) -> str:
    """The names. Quotation marks around them all show a header that could be mistaken."""
    is_doubtful = (
        bool(COMMENT.match(names[0]) and not is_label(names[0]))
        or are_numbers(names).any()
        or is_rule(names)
        or bool(re.search("[,;|\t]" if len(names) > 1 else r"[,;|\s]", "".join(names)))
        or any(matches(cells, "[;|\t]|^(#|%|!|//)").any() for cells in texts)
    )
    cells = _quoted(_guarded(pa.array(names)), "" if is_doubtful else _special(separator))
    return separator.join(cells.to_pylist()) + "\r\n"


def _lines(numeric: list[bool], separator: str, is_unclear: bool, batch: Any) -> memoryview:
    columns = []
    for cells, is_number in zip(map(_as_text, batch.columns), numeric, strict=True):
        if is_number and is_unclear:  # 1.125 could be taken for thousands, and 1.1250 cannot
            cells = pc.replace_substring_regex(cells, r"^[+-]?[1-9][0-9]{0,2}\.[0-9]{3}$", r"\00")
        elif not is_number and (plain_values(cells[:1]) is None or plain_values(cells) is None):
            cells = _quoted(_guarded(cells), _special(separator))
        columns.append(cells.fill_null('""' if len(numeric) == 1 else ""))
    columns[-1] = pc.binary_join_element_wise(columns[-1], "", "\r\n")
    lines = pc.binary_join_element_wise(*columns, separator)
    _, offsets, text = lines.buffers()
    return memoryview(text)[: np.frombuffer(offsets, np.int32)[len(lines)]]


def _as_text(cells: Any) -> Any:
    return cells if pa.types.is_string(cells.type) else as_column(cells).cast(pa.string())


def _guarded(cells: pa.Array) -> pa.Array:
    """An apostrophe before text that a spreadsheet would run as a formula."""
    if not (suspect := matches(cells, _FORMULA)).any():
        return cells
    marked = pc.binary_join_element_wise("'", cells, "")
    return pc.if_else(suspect & ~matches(cells, _NUMBER), marked, cells)


def _special(separator: str) -> str:
    return f'["\r\n{separator}]'


def _quoted(cells: pa.Array, pattern: str) -> pa.Array:
    if not (needed := matches(cells, pattern)).any():
        return cells
    enclosed = pc.binary_join_element_wise('"', pc.replace_substring(cells, '"', '""'), '"', "")
    return pc.if_else(needed, enclosed, cells)


_CODE = "^[+]|^0[0-9]|^[0-9]{16}"  # digits that would not survive as a number


def joined(
    table: Table, added: Mapping[str, Any], typed: bool = False, as_text: bool = False
) -> pa.Table:
    """The table's columns and the added ones. Row names come first, under Parquet's names for them.

    Args:
        typed: whether the destination has types of its own, such as dates and booleans.
        as_text: whether it is delimited text, to which plain numbers pass as they were written.
    """
    untouched = [as_text and _is_plain_numbers(table, k) for k in range(len(table.names))]
    columns = [
        table._columns[index] if is_plain else _as_read(table, index, typed)
        for index, is_plain in enumerate(untouched)
    ]
    names, new = list(table.names), set(map(simplified, added))
    unnamed = sorted(table._unnamed) if len(table._unnamed) < len(names) else []
    levels = [n for n in table.origin.frame.get("index_columns", ()) if UNNAMED_INDEX in n]
    for count, index in enumerate(unnamed):
        own = len(levels) == len(unnamed) and not table.origin.levels
        names[index] = levels[count] if own else f"{UNNAMED_INDEX}{count + len(levels)}__"
    for index, name in enumerate(list(names)):
        while simplified(names[index]) in new or names[index] in names[:index]:
            names[index] = f"input_{names[index]}"
        if names[index] != name:
            warn(f"The table's own column {name} is kept as {names[index]}.")
    unchanged = {
        name
        for index, name in enumerate(names)
        if columns[index] is table.origin.columns.get(index) or name in levels
    }
    whole = dict(table.origin.levels) | dict(zip(names, columns, strict=True))
    for name, values in added.items():
        if np.shape(values) != (len(table),):
            raise ValueError(f"{name} must have {len(table):,} rows; got shape {np.shape(values)}.")
        whole[name] = as_column(np.asarray(values))
    frame = _described(table.origin.frame, unchanged | set(table.origin.levels))
    first = [name for name in table.origin.frame.get("index_columns", ()) if name in whole]
    metadata = {"pandas": json.dumps(frame)} if frame else None
    marks = {
        name: NUMBERS_AS_TEXT for name, is_plain in zip(names, untouched, strict=True) if is_plain
    }
    order = list(dict.fromkeys((*first, *whole)))
    fields = [pa.field(name, whole[name].type, metadata=marks.get(name)) for name in order]
    return pa.table([whole[name] for name in order], schema=pa.schema(fields, metadata))


def _is_plain_numbers(table: Table, index: int) -> bool:
    """Whether a text file's column holds quantities as a program writes them."""
    if not table.origin.is_text or index in table._parsed:
        return table.origin.is_text and index in table._plain
    if table._usual != "." or _has_decimal_commas(table) or is_label(table.names[index]):
        return False
    cells = table._columns[index]
    return plain_values(cells[:1]) is not None and plain_values(cells) is not None


def _has_decimal_commas(table: Table) -> bool:
    return table._decimal == "," or (table._decimal is None and "," in table._shown_marks())


def _described(frame: Mapping[str, Any], names: set[str]) -> dict[str, Any]:
    """pandas' description of a frame, as far as it still holds."""
    if not frame:
        return {}
    return dict(frame) | {
        "columns": [entry for entry in frame["columns"] if entry.get("field_name") in names],
        "index_columns": [name for name in frame["index_columns"] if name in names],
        "column_indexes": [],
    }


def _as_read(table: Table, index: int, typed: bool) -> Any:
    cells, values, origin = table._columns[index], table._parsed.get(index), table.origin
    if is_numeric(cells.type):
        return cells
    original, truths = origin.columns.get(index), truth_values(cells)
    as_it_came = original if typed and original is not None else cells
    if truths is not None:
        return truths if typed and origin.is_text else as_it_came
    if values is None and index in table._typed:
        all_numbers = np.sum(np.isnan(table._typed[index])) == cells.null_count
        if all_numbers and not matches(cells, _CODE).any():
            values = table._typed[index]
    if values is None and not is_label(table.names[index]):
        values = _unread_numbers(table, index, typed and origin.is_text)
    if values is None:
        return as_it_came
    numbers = pa.array(values, from_pandas=True)
    whole = np.all((values % 1 == 0) & (np.abs(values) < 2**53) | np.isnan(values))
    return numbers.cast("int64") if whole and not matches(cells, "[.,]00?$").any() else numbers


def _unread_numbers(table: Table, index: int, wanted: bool) -> np.ndarray | None:
    """The numbers of a column that nothing has asked for, if they are wanted or needed."""
    cells = table._columns[index]
    # Left as it came, 1.234 from a file of decimal commas would now mean something else.
    needed = (
        _has_decimal_commas(table) and table._quantities(index) and matches(cells, "[.,]").any()
    )
    plain = r"^-?(0|[1-9][0-9]{0,14})(\.[0-9]+([eE][+-]?[0-9]+)?|e[+-][0-9]+)?$"
    if needed or (wanted and matches(cells.drop_null(), plain).all()):
        with contextlib.suppress(TableError):
            found, faults = table.parse(table.names[index])
            return None if faults else found
    return None
