"""Formulas that no spreadsheet program has calculated.

Libraries that write workbooks store nothing for a formula, or a zero and a request to calculate the
workbook on opening it.
"""

import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO
from xml.etree import ElementTree

from ..._internal._checks import warn
from ..._internal._faults import TableError

_FORMULA = re.compile(rb"<(\w+:)?f[\s>/]")
_REQUEST = re.compile(rb"""fullCalcOnLoad=["'](1|true)|calcCompleted=["'](0|false)""")
_ADVICE = "Open the workbook in a spreadsheet program, recalculate it and save it."


def refuse_uncalculated(name: str, path: Path, sheet_part: str) -> None:
    with zipfile.ZipFile(path) as archive:
        with archive.open(sheet_part) as file:
            if not _has_formulas(file):
                return
        books = [part for part in archive.namelist() if re.fullmatch(r"xl/workbook\d*\.xml", part)]
        requested = any(_REQUEST.search(archive.read(part)) for part in books)
        zeros, calculated = dict[str, str](), set[str]()  # by column
        with archive.open(sheet_part) as file:
            for cell, value, is_text in _formulas(file):
                if value is None or (not value and (requested or not is_text)):
                    raise TableError(
                        f"{name}, cell {cell}: a formula has no stored value, since it was never"
                        f" calculated. {_ADVICE}"
                    )
                if value in ("0", "0.0"):
                    zeros.setdefault(cell.rstrip("0123456789"), cell)
                else:
                    calculated.add(cell.rstrip("0123456789"))
    unset = [cell for column, cell in zeros.items() if column not in calculated]
    if requested and unset:
        raise TableError(
            f"{name}, cell {unset[0]}: a formula was never calculated. The program that wrote the"
            f" workbook stored 0 for it, and asked for a recalculation. {_ADVICE}"
        )
    if zeros and (requested or not calculated):
        warn(
            f"{name}, cell {next(iter(zeros.values()))}: a formula was read as its stored value, 0,"
            f" but may never have been calculated. {_ADVICE}"
        )


def _has_formulas(file: IO[bytes]) -> bool:
    end = b""
    while block := file.read(2**22):
        if _FORMULA.search(end + block):
            return True
        end = block[-64:]
    return False


def _formulas(file: IO[bytes]) -> Iterator[tuple[str, str | None, bool]]:
    """Each formula's cell, its stored value, and whether that is text."""
    from openpyxl.utils import get_column_letter

    line = 0
    for _, row in ElementTree.iterparse(file):
        if row.tag.rpartition("}")[2] == "row":
            line = int(row.get("r", line + 1))
            for place, cell in enumerate(row, start=1):
                if cell.find("{*}f") is not None and cell.find("{*}is") is None:
                    where = cell.get("r") or f"{get_column_letter(place)}{line}"
                    yield where, cell.findtext("{*}v"), cell.get("t") == "str"
            row.clear()
