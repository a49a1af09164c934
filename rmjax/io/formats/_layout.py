"""From rows of cells, with titles and gaps among them, to columns under their names."""

import itertools
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._internal._faults import TableError
from .._limits import require_shape
from .._numbers import are_numbers
from .._table import squeezed

Row = tuple[int, list[str]]  # its number in the file, from 1, and its cells

HEAD_ROWS = 60
_CHUNK_CELLS = 100_000
_MISSING = re.compile(r"(?i)n/?a|nan|null|none|-+|[+-]?inf|#.*[!?]|#n/a")
# What `write` puts before text that a spreadsheet would run as a formula.
_GUARDED = r"^'('*[-=+@\t\r])"


class Grid(NamedTuple):
    names: list[str]
    columns: list[pa.Array]
    lines: np.ndarray


def is_blank(cells: Sequence[str]) -> bool:
    return not "".join(cells).strip()


def arrange(
    name: str,
    unit: str,
    rows: Iterable[Row],
    header: int | None,
    expect: Sequence[str],
    ragged: bool,
) -> Grid:
    """With `ragged`, a row may be of any length, as in a sheet."""
    filled = (row for row in rows if not is_blank(row[1]))
    head = list(
        itertools.islice(itertools.dropwhile(lambda row: row[0] < (header or 0), filled), HEAD_ROWS)
    )
    if not head:
        raise TableError(f"{name} is empty" + (f" from {unit} {header} on." if header else "."))
    if header is None:
        titles, start = _find_header(name, unit, head, expect)
    else:
        titles, start = (head[0][1], 1) if header else ([], 0)
    if start == len(head):
        raise TableError(f"{name} has no rows of data below its header, {unit} {head[-1][0]}.")
    width = len(titles) or len(head[start][1])
    require_shape(name, 1, width)

    parts: list[list[pa.Array]] = [[] for _ in range(width)]
    lines: list[np.ndarray] = []
    body, count = itertools.chain(head[start:], filled), 0
    for chunk in _chunks(body, max(_CHUNK_CELLS // width, 1)):
        count += len(chunk)
        require_shape(name, count, width)
        cells = [
            row[1] if len(row[1]) == width else _fitted(name, unit, row, titles, width, ragged)
            for row in chunk
        ]
        lines.append(np.array([row[0] for row in chunk]))
        for part, column in zip(parts, zip(*cells, strict=True), strict=True):
            part.append(pa.array(column, pa.string()))
    columns = [_tidy(pa.chunked_array(parts.pop(0))) for _ in range(width)]
    names = [" ".join(re.sub(_GUARDED, r"\1", text).split()) for text in titles or [""] * width]
    names[0] = names[0].removeprefix("# ")  # as numpy.savetxt writes a header
    numbered = np.concatenate([[head[max(start - 1, 0)][0]], *lines])
    gaps = numbered[:-1][np.diff(numbered) > 1]
    if width == 1 and len(gaps):
        message = "empty rows were passed over, but in a single column they may be missing values"
        warnings.warn(f"{name}, {unit} {gaps[0] + 1}: {message}.", stacklevel=2)
    return Grid(names, columns, numbered[1:])


def _chunks(rows: Iterator[Row], size: int) -> Iterator[list[Row]]:
    while chunk := list(itertools.islice(rows, size)):
        yield chunk


def _find_header(
    name: str, unit: str, head: list[Row], expect: Sequence[str]
) -> tuple[list[str], int]:
    """The names, if there are any, and where the data start."""
    wanted = set(map(squeezed, expect))
    texts = [[cell.strip() for cell in cells if cell.strip()] for _, cells in head]
    numeric = [int(are_numbers(cells).sum()) for cells in texts]
    usual = np.median([len(cells) for cells in texts[len(texts) // 2 :]])
    # Data start at the first row of values alone, or with a number and about as full as usual.
    data = [
        (count > 0 and len(cells) > 0.7 * usual)
        or all(map(_is_value, cells[:99]))
        or (usual == 1 and len(cells) == 1 and cells[0][0].isdigit())
        for count, cells in zip(numeric, texts, strict=True)
    ]
    scores = [(len(wanted & set(map(squeezed, cells))), len(cells)) for cells in texts]
    best = max(range(len(head)), key=scores.__getitem__)
    if scores[best][0] and usual not in numeric[:best]:
        while scores[best + 1 : best + 2] == [scores[best]] and not data[best + 1]:
            best += 1  # past a title that repeats the name
        return head[best][1], best + 1
    first = data.index(True) if any(data) else 1
    above = [place for place in range(first) if len(texts[place]) > 0.7 * usual - 1]
    if above:
        fullest = max(above, key=lambda place: (len(texts[place]), place * (usual == 1)))
        return head[fullest][1], fullest + 1
    line, cells = head[first % len(head)][0], texts[first % len(head)]
    if cells == [str(k) for k in range(len(cells))]:  # how pandas names columns
        advice = f"Say which with --header {line} or --header 0 (in Python, header=)."
        if len(cells) > 1:
            raise TableError(f"{name}, {unit} {line}: 0, 1, ... may be names or data. {advice}")
        warnings.warn(
            f"{name}, {unit} {line}: 0 may be a name, but was read as data. {advice}", stacklevel=2
        )
    return [], first


def _is_value(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell) or are_numbers([cell])[0])


def _fitted(
    name: str, unit: str, row: Row, titles: list[str], width: int, ragged: bool
) -> list[str]:
    line, cells = row
    # A short line is taken only where a header's trailing separators explain it.
    enough = ragged or (titles and is_blank(titles[len(cells) :]))
    if is_blank(cells[width:]) and (len(cells) > width or enough):
        return (cells + [""] * width)[:width]
    raise TableError(
        f"{name}, {unit} {line}: {len(cells)} cells, where the table has {width} columns. Look for"
        " a"
        " missing cell, a note, a total, or a separator inside a value; or give --delimiter or"
        " --header."
    )


def _tidy(cells: pa.ChunkedArray) -> Any:
    cells = pc.utf8_trim_whitespace(cells)
    if pc.any(pc.starts_with(cells, "'")).as_py():
        cells = pc.replace_substring_regex(cells, _GUARDED, r"\1")
    if pc.any(pc.starts_with(cells, '="')).as_py():  # how exports keep leading zeros from Excel
        cells = pc.replace_substring_regex(cells, '^="([0-9]*)"$', r"\1")
    return pc.if_else(pc.equal(cells, ""), None, cells)
