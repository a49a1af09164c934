"""Excel workbooks."""

import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._internal._faults import TableError
from .._limits import require_shape
from .._table import squeezed
from ._layout import Grid, Row, arrange, is_blank

_UNCOMPUTED = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(<v ?/>|<v></v>)?</c>'
)


def read_sheet(
    path: Path, sheet: str | None, header: int | None, expect: Sequence[str]
) -> tuple[Grid, dict[int, np.ndarray]]:
    """A sheet's cells as text, and by column the values of those that it holds as numbers."""
    import openpyxl

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        marked: list[Any] = []
        page = _choose(path, book, sheet, expect)
        _refuse_uncomputed(path)
        grid = arrange(
            str(path), "row", _rows(str(path), page, marked), header, expect, ragged=True
        )
    typed, lines = {}, np.array([line for line, _ in marked])
    kept = [marked[place][1] for place in np.searchsorted(lines, grid.lines)]
    for place in range(len(grid.names)):
        mask = pa.array([bool(bits >> place & 1) for bits in kept])
        typed[place] = np.asarray(
            pc.if_else(mask, grid.columns[place], None).cast("float64"), float
        )
    return grid, typed


def _choose(path: Path, book: Any, sheet: str | None, expect: Sequence[str]) -> Any:
    sheets = {page.title: page for page in book.worksheets}
    if sheet is not None:
        found = [title for title in sheets if squeezed(title) == squeezed(sheet)]
    else:
        heads = {
            title: _head(page) for title, page in sheets.items() if page.sheet_state == "visible"
        }
        found = [title for title, cells in heads.items() if cells]
        if len(found) > 1 and expect:
            found = [
                title for title in found if set(map(squeezed, expect)) <= heads[title]
            ] or found
    if len(found) == 1:
        return sheets[found[0]]
    if sheet is None and not found:
        raise TableError(f"{path} is empty.")
    trouble = "has several sheets with data" if sheet is None else f"has no sheet {sheet!r}"
    raise TableError(
        f"{path} {trouble}. Choose with --sheet (in Python, sheet=): {', '.join(found or sheets)}."
    )


def _refuse_uncomputed(path: Path) -> None:
    """A formula that no spreadsheet has computed reads as empty, and a row of them would vanish."""
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.startswith("xl/worksheets/") and name.endswith(".xml"):
                with archive.open(name) as file:
                    while block := file.read(2**22):
                        if found := _UNCOMPUTED.search(block):
                            raise TableError(
                                f"{path}, cell {found[1].decode()}: a formula has no stored value."
                                " Open the workbook in a spreadsheet program and save it."
                            )


def _head(page: Any) -> set[str]:
    page.reset_dimensions()
    rows = page.iter_rows(max_row=100, values_only=True)
    return {squeezed(str(value)) for row in rows for value in row if value is not None}


def _rows(name: str, page: Any, marked: list[tuple[int, int]]) -> Iterator[Row]:
    """It notes in `marked` which cells of each row are numbers, as bits."""
    page.reset_dimensions()  # a sheet's stated size may be wrong, or huge
    seen = 0
    for line, row in enumerate(page.iter_rows(), start=1):
        seen += len(row)
        require_shape(name, line, seen // line)
        cells = [_text(cell) for cell in row]
        if not is_blank(cells):
            marked.append(
                (
                    line,
                    sum(1 << k for k, cell in enumerate(row) if type(cell.value) in (int, float)),
                )
            )
            yield line, cells


def _text(cell: Any) -> str:
    value = cell.value
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # an id, shown with leading zeros
    return "" if value is None else str(value).removesuffix(" 00:00:00")
