"""Delimited text, in whatever encoding and with whatever separator it was saved."""

import codecs
import csv
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..._internal._faults import TableError
from .._limits import require_shape
from .._numbers import are_numbers
from .._table import squeezed
from ._layout import HEAD_ROWS, Grid, Row, arrange, is_blank

_BLOCK = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_SINGLE = "\x1f"  # a separator that no file has, for a single column


def read_delimited(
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
    encoding = _encoding(path, encoding)
    with path.open(encoding=encoding, newline="") as file:
        first = file.readline(_BLOCK).removeprefix("\ufeff")
        declared = re.fullmatch(r'"?sep=(.)"?\s*', first, re.IGNORECASE)
        head = [
            "\n" if declared else first + ("" if first.endswith(("\n", "\r")) else file.readline())
        ]
        while sum(map(bool, map(str.strip, head))) < HEAD_ROWS + (header or 0) and (
            line := file.readline()
        ):
            head.append(line)
        separator = delimiter or (
            declared[1] if declared else _separator(path, head[(header or 1) - 1 :], expect)
        )
        rows = _rows(path, itertools.chain(head, file), separator)
        return arrange(str(path), "line", rows, header, expect, ragged=False), separator


def _rows(path: Path, lines: Iterator[str], separator: str) -> Iterator[Row]:
    if separator == " ":
        lines = (line.strip() for line in lines)
    reader, start = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True), 1
    try:
        for cells in reader:
            yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise TableError(
            f"{path}, line {start}: a quotation mark is out of place ({error})."
        ) from None


def _separator(path: Path, lines: list[str], expect: Sequence[str]) -> str:
    """The first candidate that best sets the expected names apart, and splits lines alike."""
    wanted, scores = set(map(squeezed, expect)), {_SINGLE: (-1, 0.0)}
    for candidate in ("\t", ";", "|", ",", " "):
        source = (line.strip() if candidate == " " else line for line in lines)
        try:
            reader = csv.reader(source, delimiter=candidate, skipinitialspace=True)
            rows = [cells for cells in reader if not is_blank(cells)]
        except csv.Error:
            continue
        later = rows[len(rows) // 2 :]
        width, count = Counter(map(len, later)).most_common(1)[0] if rows else (0, 0)
        if candidate == "," and width == 1 and max(map(len, rows)) > 1 and not _is_numeric(later):
            width = max(map(len, rows))
        if width < 2 or 2 * count < len(later):
            continue
        require_shape(str(path), 1, width)
        if candidate in ", " and _one_column(rows, later, candidate):
            continue
        if (
            candidate in ", "
            and _all_whole(later, candidate)
            and (candidate == " " or _spaced_name(lines))
        ):
            raise TableError(
                f"{path}: {candidate.join(later[-1])!r} may be one number or several. Give"
                " --delimiter"
                f" '{candidate}' for several, or --delimiter ';' for one (in Python, delimiter=)."
            )
        if candidate != " " or _is_numeric(later):
            named = max(len(wanted & set(map(squeezed, cells))) for cells in rows if len(cells) > 1)
            scores[candidate] = named, count / len(later)
    return max(scores, key=scores.__getitem__)


def _spaced_name(lines: list[str]) -> bool:
    """Whether only a heading, such as "Loss, EUR", has a space after its comma."""
    return ", " in "".join(lines) and ", " not in lines[-1]


def _is_numeric(rows: list[list[str]]) -> bool:
    return bool(are_numbers([cell.strip() for cells in rows for cell in cells]).all())


def _all_whole(rows: list[list[str]], candidate: str) -> bool:
    return _is_numeric([[candidate.join(cells)] for cells in rows])


def _one_column(rows: list[list[str]], later: list[list[str]], candidate: str) -> bool:
    """Whether the lines are single numbers such as 1,5 or 1 234, under a single name."""
    whole = are_numbers([candidate.join(cells).strip() for cells in later]).mean() > 0.8
    names = [cells for cells in rows if not are_numbers([cell.strip() for cell in cells]).any()]
    widths = set(map(len, later))
    return bool(whole) and (len(names[-1]) not in widths - {1} if names else len(widths) > 1)


def _encoding(path: Path, given: str | None) -> str:
    with path.open("rb") as file:
        start = file.read(4_096)
    marked = next((name for mark, name in _MARKS if start.startswith(mark)), None)
    if marked is None and 4 * start.count(0) > len(start):
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    chosen = given or marked or "utf-8"
    try:
        "".encode(chosen)
    except LookupError:
        raise ValueError(f"Unknown encoding {chosen!r}. Try utf-8, utf-16 or cp1252.") from None
    fault = _scan(path, chosen)
    if fault is None:
        return chosen
    advice = "Name it with --encoding (in Python, encoding=), such as cp1250, cp1251 or shift_jis."
    if given or marked or _scan(path, "cp1252"):
        raise TableError(
            f"{path}, line {fault}: the text is not in the encoding {chosen}. {advice}"
        )
    with path.open(encoding="cp1252") as file:
        word = next(filter(None, (re.search(r"\w*[^\x00-\x7f]+\w*", line) for line in file)))[0]
    warnings.warn(
        f"{path} is not UTF-8, and was read as Windows-1252, which gives {word!r}. Is that the"
        f" wrong encoding? {advice}",
        stacklevel=2,
    )
    return "cp1252"


def _scan(path: Path, encoding: str) -> int | None:
    """The line that cannot be decoded, if any. It counts the lines against the limit as it goes."""
    decoder, lines = codecs.getincrementaldecoder(encoding)(), 0
    with path.open("rb") as file:
        while True:
            block = file.read(_BLOCK)
            try:
                text = decoder.decode(block, final=not block)
            except UnicodeError as error:
                return lines + 1 + block[: getattr(error, "start", 0)].count(b"\n")
            if "\0" in text:
                line = lines + 1 + text.partition("\0")[0].count("\n")
                raise TableError(
                    f"{path}, line {line}: a NUL character, which text does not have. Expected CSV,"
                    " TSV, xlsx, Parquet or npz."
                )
            lines += max(text.count("\n"), text.count("\r"))
            require_shape(str(path), lines - HEAD_ROWS, 1)
            if not block:
                return None
