"""Excel workbooks."""

import collections
import contextlib
import datetime
import itertools
import re
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._internal._faults import TableError
from .._limits import require_bytes, require_shape
from .._names import squeezed
from ._formulas import refuse_uncalculated
from ._headers import TITLE_ROWS, Row
from ._layout import Grid, arrange, is_blank

# How a workbook spells the characters that XML cannot hold.
_ESCAPED = re.compile("_x(00[01][0-9A-F]|005F|FFF[EF])_")
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument|drawingml)/")
_SHEET_ROWS = 2**20
_NAMESPACE_BYTES = 2**22  # within which a part of a workbook has named all its namespaces


def read_sheet(
    name: str, path: Path, sheet: str | None, header: int | None, expect: Sequence[str]
) -> tuple[Grid, dict[int, np.ndarray], dict[int, pa.Array]]:
    """A sheet's cells as text; by column the values of its numbers; and its dates and booleans."""
    import openpyxl

    with _transitional(path) as path, path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        marked: list[Any] = []
        others: dict[int, dict[int, Any]] = collections.defaultdict(dict)
        page = _choose(name, book, sheet, expect)
        refuse_uncalculated(name, path, page._worksheet_path)
        grid = arrange(name, "row", _rows(name, page, marked, others), header, expect)
    typed, originals, lines = {}, {}, np.array([line for line, _ in marked])
    kept = [marked[place][1] for place in np.searchsorted(lines, grid.lines)]
    for place, cells in enumerate(grid.columns):
        mask = pa.array([bool(bits >> place & 1) for bits in kept])
        typed[place] = np.asarray(pc.if_else(mask, cells, None).cast("float64"), float)
        values = [others[place].get(line) for line in grid.lines.tolist()] if others[place] else []
        kinds = set(map(type, values)) - {type(None)}
        if len(kinds) == 1 and values.count(None) == cells.null_count:
            originals[place] = pa.array(values)
    return grid, typed, originals


@contextlib.contextmanager
def _transitional(path: Path) -> Iterator[Path]:
    """A workbook, or if it is Strict Open XML a copy under the namespaces that openpyxl knows."""
    with zipfile.ZipFile(path) as book:
        if "_rels/.rels" not in book.namelist() or not _STRICT.search(book.read("_rels/.rels")):
            yield path
            return
        with tempfile.TemporaryDirectory(prefix="rmjax-") as folder:
            with zipfile.ZipFile(Path(folder, "book"), "w") as copy:
                for part in book.namelist():
                    with book.open(part) as old, copy.open(part, "w", force_zip64=True) as new:
                        usual = rb"http://schemas.openxmlformats.org/\1/2006/"
                        new.write(_STRICT.sub(usual, old.read(_NAMESPACE_BYTES)))
                        shutil.copyfileobj(old, new)
            yield Path(folder, "book")


def _choose(name: str, book: Any, sheet: str | None, expect: Sequence[str]) -> Any:
    sheets = {page.title: page for page in book.worksheets}
    if sheet is not None:
        found = [title for title in sheets if squeezed(title) == squeezed(sheet)]
    else:
        heads = {
            title: _head(page) for title, page in sheets.items() if page.sheet_state == "visible"
        }
        found = [title for title, cells in heads.items() if cells]
        if len(found) > 1 and expect:
            shares = {title: len(set(map(squeezed, expect)) & heads[title]) for title in found}
            found = [title for title in found if shares[title] == max(shares.values())]
    if len(found) == 1:
        return sheets[found[0]]
    if sheet is None and not found:
        raise TableError(f"{name} is empty.")
    trouble = "has several sheets with data" if sheet is None else f"has no sheet {sheet!r}"
    raise TableError(
        f"{name} {trouble}. Choose with --sheet (in Python, sheet=): {', '.join(found or sheets)}."
    )


def _head(page: Any) -> set[str]:
    page.reset_dimensions()
    rows = (
        [str(x) for x in row if x is not None]
        for row in page.iter_rows(max_row=_SHEET_ROWS, values_only=True)
    )
    first = itertools.islice((row for row in rows if not is_blank(row)), TITLE_ROWS // 4)
    return {squeezed(text) for row in first for text in row}


def _rows(
    name: str, page: Any, marked: list[tuple[int, int]], others: dict[int, dict[int, Any]]
) -> Iterator[Row]:
    """It notes in `marked` each row's numbers, as bits, and in `others` its dates and booleans."""
    page.reset_dimensions()  # a sheet's stated size may be wrong, or huge
    seen = size = 0
    for line, row in enumerate(page.iter_rows(), start=1):
        seen += len(row)
        require_shape(name, line, seen // line)
        cells = [_text(cell) for cell in row]
        size += sum(map(len, cells))  # many cells may share one stored text
        require_bytes(name, size)
        if is_blank(cells):
            continue
        bits = 0
        for place, cell in enumerate(row):
            value = cell.value
            if type(value) in (int, float):
                bits |= 1 << place
            elif value is not None and not isinstance(value, str):
                day = isinstance(value, datetime.datetime) and value.time() == datetime.time()
                day = day and "h" not in cell.number_format.lower()
                others[place][line] = value.date() if day else value
        marked.append((line, bits))
        yield line, cells


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, str):
        return _ESCAPED.sub(lambda code: chr(int(code[1], 16)), value) if "_x" in value else value
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # an id, shown with leading zeros
    return "" if value is None else str(value).removesuffix(" 00:00:00")
