"""The binary formats, each read by its library, and the limits on the size of every table."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable, Sequence
from pathlib import PurePosixPath
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa

from .._internal._faults import TableError
from ._layout import HEAD_ROWS, Body, Header, Hints, Row, find_header, has_number
from ._names import squeezed
from ._numbers import trimmed

MAX_ROWS = 20_000_000
MAX_COLUMNS = 16_384
MAX_CELLS = 400_000_000
MAX_BYTES = 2**32
_BLOCK_BYTES = 2**22
_CHOOSE = "Choose with --sheet (in Python, sheet=)"
_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {  # by a file's first bytes
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda file: pa.input_stream(file, "zstd"),
    rb"\x04\x22\x4d\x18": lambda file: pa.input_stream(file, "lz4"),
}
# XlsxWriter and openpyxl store 0 or nothing for a formula, and ask for a calculation on opening.
_WANTS_CALCULATION = re.compile(rb'fullCalcOnLoad="(1|true)"')
_FORMULA_WITHOUT_VALUE = re.compile(rb'<c r="(\w+)"[^>]*><f[^<]*(</f>)?(<v ?/>|<v>0?</v>)?</c>')


class File(NamedTuple):
    name: str  # for messages
    content: bytes
    sheet: str | None  # the user's choice, until it has picked a member of an archive


class Grid(NamedTuple):
    """The cells of a text file or a sheet, as text."""

    header: Header
    body: Body
    usual_mark: str | None = "."  # the decimal mark that goes with the separator
    values: Sequence[Sequence[object]] = ()  # a sheet's cells in their own types, by row


def require_size(name: str, *, rows: int = 0, columns: int = 0, size: int = 0) -> None:
    for what, count, limit in (
        ("rows", rows, MAX_ROWS),
        ("columns", columns, MAX_COLUMNS),
        ("cells", rows * columns, MAX_CELLS),
        ("bytes once unpacked", size, MAX_BYTES),
    ):
        if count > limit:
            raise TableError(f"{name} has at least {count:,} {what}; the limit is {limit:,}.")


def unpacked(file: File) -> File:
    """The file itself, or the table in it if it is compressed, an archive, or both."""
    file = _decompressed(file)
    if file.content[257:262] == b"ustar" and b"\0" in file.content[:257]:
        with tarfile.open(fileobj=io.BytesIO(file.content)) as tar:
            return _member(file, [x.name for x in tar if x.isfile()], tar.extractfile)
    members = [x for x in _zip_members(file) if not x.endswith("/")]
    if is_workbook(file) or all(x.endswith(".npy") for x in members):
        return file
    with zipfile.ZipFile(io.BytesIO(file.content)) as archive:
        return _member(file, members, archive.open)


def _zip_members(file: File) -> list[str]:
    if not file.content.startswith(b"PK\x03\x04"):
        return []
    with zipfile.ZipFile(io.BytesIO(file.content)) as archive:
        require_size(file.name, size=sum(member.file_size for member in archive.infolist()))
        return archive.namelist()


def is_workbook(file: File) -> bool:
    is_xls = file.content.startswith(b"\xd0\xcf\x11\xe0")
    return is_xls or bool({"[Content_Types].xml", "mimetype"} & set(_zip_members(file)))


def _decompressed(file: File) -> File:
    for start, decompress in _DECOMPRESSORS.items():
        if re.match(start, file.content):
            return file._replace(content=_read_all(file.name, decompress(io.BytesIO(file.content))))
    return file


def _read_all(name: str, stream: IO[bytes]) -> bytes:
    content = io.BytesIO()
    while content.write(stream.read(_BLOCK_BYTES)):
        require_size(name, size=content.tell())
    return content.getvalue()


def _member(archive: File, members: list[str], extract: Callable[[str], Any]) -> File:
    """The chosen file, or the only one beside a README and the hidden files that systems add."""
    aside = r"(?i)(^|/)(__MACOSX/|\.[^/]|read_?me|licen[cs]e)"
    paths = {x: PurePosixPath(x) for x in members if not re.search(aside, x)}
    named = [x for x, path in paths.items() if archive.sheet in (x, path.name, path.stem)]
    if len(found := named or list(paths)) != 1:
        listed = ", ".join(list(paths)[:30])
        raise TableError(f"{archive.name} holds {len(paths)} files. {_CHOOSE}: {listed}.")
    name, sheet = f"{archive.name} ({found[0]})", None if named else archive.sheet
    return _decompressed(File(name, _read_all(name, extract(found[0])), sheet))


def read_workbook(file: File, hints: Hints) -> Grid:
    """The chosen sheet, or else the visible one with numbers and the most of the expected names."""
    import python_calamine as calamine

    book = calamine.load_workbook(io.BytesIO(file.content))
    sheets = {}
    for about in book.sheets_metadata:
        is_visible = about.visible == calamine.SheetVisibleEnum.Visible
        is_wanted = squeezed(about.name) == squeezed(file.sheet) if file.sheet else is_visible
        if is_wanted and about.typ == calamine.SheetTypeEnum.WorkSheet:
            page = book.get_sheet_by_name(about.name, load_merged_cells=False)
            rows = page.to_python(skip_empty_area=False, preserve_errors=True, empty_as_none=True)
            sheets[about.name] = {k: x for k, x in enumerate(rows, 1) if any(map(cell_text, x))}

    def promise(title: str) -> tuple[int, bool, bool]:
        cells = [cell_text(x) for row in list(sheets[title].values())[:HEAD_ROWS] for x in row]
        named = set(map(squeezed, hints.expect)) & set(map(squeezed, cells))
        return len(named), has_number(cells), bool(cells)

    promises = {title: promise(title) for title in sheets}
    found = [title for title in sheets if promises[title] == max(promises.values())]
    if len(found) != 1:
        trouble = f"has no sheet {file.sheet!r}" if file.sheet else "has several sheets"
        listed = ", ".join(found or book.sheet_names)
        raise TableError(f"{file.name} {trouble}. {_CHOOSE}: {listed}.")
    _refuse_uncalculated(file, f"xl/worksheets/sheet{book.sheet_names.index(found[0]) + 1}.xml")
    values = sheets[found[0]]
    texts = [Row(line, list(map(cell_text, cells))) for line, cells in values.items()]
    names = find_header(file.name, "row", texts[: HEAD_ROWS + (hints.header or 0)], hints)
    lines, cells = zip(*(row for row in texts if row.line >= names.below[0].line), strict=True)
    require_size(file.name, rows=len(lines), columns=len(cells[0]))
    columns = [trimmed(pa.chunked_array([x], pa.string())) for x in zip(*cells, strict=True)]
    return Grid(names, Body(columns, np.array(lines)), values=[values[line] for line in lines])


def cell_text(value: object) -> str:
    """An error such as #N/A has its text as its `value`."""
    text = "" if value is None else str(getattr(value, "value", value)).strip()
    return text.removesuffix(".0") if isinstance(value, float) else text


def _refuse_uncalculated(file: File, part: str) -> None:
    if {part, "xl/workbook.xml"} <= set(_zip_members(file)):
        with zipfile.ZipFile(io.BytesIO(file.content)) as archive:
            is_stale = _WANTS_CALCULATION.search(archive.read("xl/workbook.xml"))
            if is_stale and (formula := _FORMULA_WITHOUT_VALUE.search(archive.read(part))):
                raise TableError(
                    f"{file.name}, cell {formula[1].decode()}: a formula was never calculated. Open"
                    " the workbook in a spreadsheet program, recalculate it and save it."
                )


def read_parquet(file: File) -> pa.Table:
    """It may decode to thousands of times its size, so it is measured batch by batch."""
    import pyarrow.parquet

    source = pyarrow.parquet.ParquetFile(pa.BufferReader(file.content))
    require_size(file.name, rows=source.metadata.num_rows, columns=source.metadata.num_columns)
    batches, size = [], 0
    for batch in source.iter_batches():
        batches.append(batch)
        require_size(file.name, size=(size := size + batch.nbytes))
    return pa.Table.from_batches(batches, source.schema_arrow)


def read_arrays(file: File) -> np.ndarray | dict[str, np.ndarray]:
    """An npy or npz file. Pickled objects are refused, and single numbers are left out."""
    # A structured array names its fields in its header, for which NumPy allows only 10,000 bytes.
    try:
        found = np.load(io.BytesIO(file.content), max_header_size=_BLOCK_BYTES)
        is_npz = not isinstance(found, np.ndarray)
        return {name: x for name, x in found.items() if x.ndim} if is_npz else found
    except MemoryError as error:
        raise TableError(f"{file.name} claims a size beyond the limit ({error}).") from None
