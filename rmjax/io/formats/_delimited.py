"""Delimited text, in whatever encoding and with whatever separator it was saved."""

import bisect
import collections
import contextlib
import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from ..._internal._faults import TableError
from ._clean import read_clean
from ._encodings import find_encoding
from ._extent import Body
from ._headers import SAMPLE_ROWS, TITLE_ROWS, Row, Text
from ._layout import Grid, arrange
from ._lines import COMMENT, has_number
from ._printed import find_printed
from ._separators import SINGLE, find_separator

_HEAD_CHARACTERS = 2**18
_END_MARK = "\x1a"  # with which DOS closes a file
_QUOTED = r'"(?:[^"]|"")*"'
_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def read_delimited(
    name: str,
    path: Path,
    encoding: str | None,
    delimiter: str | None,
    header: int | None,
    expect: Sequence[str],
) -> tuple[Grid, str]:
    """The cells, and the separator."""
    delimiter = _NAMES.get(delimiter or "", delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"delimiter must be one character, or tab or space; got {delimiter!r}.")
    encoding = find_encoding(name, path, encoding)

    with path.open("rb") as raw:
        raw.seek(max(path.stat().st_size - 4, 0))
        has_end_mark = _END_MARK.encode() in raw.read()
    printed = None

    def lines(start: int) -> Iterator[str]:
        with path.open(encoding=encoding, newline="") as file:
            found: Iterable[str] = itertools.chain([file.readline().removeprefix("\ufeff")], file)
            if has_end_mark:  # it may follow the last cell directly
                found = (
                    part
                    for line in found
                    for part in re.split(f"(?<=[^{_END_MARK}])(?={_END_MARK})", line)
                )
            found = itertools.islice(found, start - 1, None)
            yield from found if printed is None else map(printed, found)

    declared = re.fullmatch(r'"?sep=(.)"?\s*', next(lines(1)), re.IGNORECASE)
    start = max(header or 1, 2 if declared else 1)
    shown = None if header == 0 else _after_quoted_names(lines(start))
    header = start if shown and delimiter in (None, shown) else header
    start, comments = (start, []) if header else _comments(lines(start), start)
    head = _head(lines(start))
    given = delimiter or (declared[1] if declared else shown)
    if given in (None, "|", " ") and (printed := find_printed(head)):
        given = SINGLE
    separator = given or find_separator(name, head, comments[-1][1] if comments else "", expect)
    quoted = bool(head) and all(line.lstrip().startswith('"') for line in head[len(head) // 2 :])
    text = Text(separator, bool(given), quoted, comments, verbatim=bool(shown))

    def shortcut(line: int, width: int) -> Body | None:
        if printed or has_end_mark:
            return None
        return read_clean(name, path, encoding, separator, line, width)

    try:
        rows = _rows(name, lines(start), start, separator)
        return arrange(name, "line", rows, header, expect, text, shortcut), separator
    except _LongCellError as error:
        first, last = error.args
        cells = _up_to_long_cell("".join(itertools.islice(lines(first), last - first + 1)), text)
        column = str(len(cells))
        with contextlib.suppress(TableError, IndexError):
            above = itertools.islice(lines(start), min(first - start, TITLE_ROWS))
            rows = itertools.chain(
                _rows(name, above, start, separator), [(first, ["1.5"] * len(cells))]
            )
            column = arrange(name, "line", rows, header, expect).names[len(cells) - 1]
        raise TableError(
            f"{name}, line {first}, column {column or len(cells)}: the cell that starts"
            f" {cells[-1][:20]!r} has over {csv.field_size_limit():,} characters. Shorten it, or"
            " look for a quotation mark that is not closed."
        ) from None


class _LongCellError(Exception):
    """With the first and the last line of its row that were read."""


def _after_quoted_names(lines: Iterator[str]) -> str | None:
    """The separator, if a line of quoted cells stands over as many cells with a bare number."""
    names, row = (next(lines, "").rstrip("\r\n") for _ in range(2))
    if not names.startswith('"'):
        return None
    for line in itertools.islice(lines, SAMPLE_ROWS):  # the rest of a cell with line breaks
        row += line.rstrip("\r\n") * (row.count('"') % 2)
    gaps = set(re.sub(_QUOTED, "", names))
    separator = "".join(gaps) or SINGLE
    all_quoted = f"{_QUOTED}({re.escape(separator)}{_QUOTED})*"
    if separator not in (",", "\t", SINGLE) or not re.fullmatch(all_quoted, names):
        return None
    if has_number([cell for cell in re.findall(_QUOTED, names) if "," in cell]):
        return None  # data, such as 1,234.5, in the quotation marks that its comma needs
    titles, cells = (re.sub(_QUOTED, "x", line).split(separator) for line in (names, row))
    numbers = [cell for cell in cells if re.fullmatch(r"[-+.\deE]+", cell)]
    return separator if len(titles) == len(cells) and has_number(numbers) else None


def _comments(lines: Iterable[str], start: int) -> tuple[int, list[tuple[int, str]]]:
    """The first line below the opening comments, and the last of those."""
    kept = collections.deque[tuple[int, str]](maxlen=SAMPLE_ROWS)
    for number, line in enumerate(lines, start):
        if COMMENT.match(line):
            kept.append((number, line.strip("\r\n")))
        elif line.strip(' \t\r\n,;|"'):
            return number, list(kept)
    return start, []  # in every line, the mark belongs to the data


def _head(lines: Iterable[str]) -> list[str]:
    head, size = [], 0
    for line in filter(str.strip, lines):
        head.append(line)
        size += len(line)
        if len(head) >= SAMPLE_ROWS + TITLE_ROWS * (size < _HEAD_CHARACTERS):
            break
    return head


def _rows(name: str, lines: Iterable[str], first: int, separator: str) -> Iterator[Row]:
    if separator == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    start = first
    try:
        for cells in reader:
            yield start, cells
            start = first + reader.line_num
    except csv.Error as error:
        if "field limit" in str(error):
            raise _LongCellError(start, first + reader.line_num - 1) from None
        raise TableError(
            f"{name}, line {start}: a quotation mark is out of place ({error})."
        ) from None


def _up_to_long_cell(row: str, text: Text) -> list[str]:
    """The cells of the longest beginning of a row that can be read."""

    def cells(length: int) -> list[str] | None:
        with contextlib.suppress(csv.Error):
            part = [row[:length].lstrip(" ")]
            return next(csv.reader(part, delimiter=text.separator, skipinitialspace=True))
        return None

    length = bisect.bisect(range(len(row) + 1), False, key=lambda k: cells(k) is None)
    return cells(length - 1) or [row]
