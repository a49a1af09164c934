"""From rows of cells, with titles and gaps among them, to columns under their names."""

import itertools
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._internal._faults import TableError
from .._limits import require_shape
from .._numbers import matches
from ._headers import (
    COMMENT,
    SAMPLE_ROWS,
    TITLE_ROWS,
    Row,
    Text,
    find_header,
    has_row_names,
    without_mark,
)

_CHUNK_CELLS = 100_000
# What `write` puts before text that a spreadsheet would run as a formula.
_GUARDED = r"^'('*[-=+@\t\r])"


class Grid(NamedTuple):
    names: list[str]
    columns: list[pa.Array]
    lines: np.ndarray


class Body(NamedTuple):
    columns: list[pa.Array]
    lines: np.ndarray
    comments: list[int]  # the lines that were passed over as such


def is_blank(cells: Sequence[str]) -> bool:
    return not "".join(cells).strip()


def arrange(
    name: str,
    unit: str,
    rows: Iterable[Row],
    header: int | None,
    expect: Sequence[str],
    text: Text | None = None,
    shortcut: Callable[[int, int], Body | None] = lambda line, width: None,
) -> Grid:
    """Find the header, and collect the rows below it.

    Args:
        text: None for a sheet, whose rows may be of any length.
        shortcut: a faster way to the rows of this width from this line on, where it can serve.
    """
    filled = (row for row in rows if not is_blank(row[1]))
    head = _head(itertools.dropwhile(lambda row: row[0] < (header or 0), filled))
    if not head:
        raise TableError(f"{name} is empty" + (f" from {unit} {header} on." if header else "."))
    if header is None:
        titles, start = find_header(name, unit, head, expect, text)
    else:
        titles, start = (head[0][1], 1) if header else ([], 0)
    if start == len(head):
        raise TableError(f"{name} has no rows of data below its header, {unit} {head[-1][0]}.")
    if titles:
        if len(titles) != len(head[start][1]) or titles[0].strip() != "#":
            titles = without_mark(titles, text)
        if text is not None and has_row_names(name, titles, head[start:], text):
            titles = ["", *titles]
    width = len(titles) or len(head[start][1])
    require_shape(name, 1, width)

    body = shortcut(head[start][0], width)
    if body is None:
        body = _collect(name, unit, itertools.chain(head[start:], filled), titles, width, text)
    numbered = np.concatenate([[head[max(start - 1, 0)][0]], body.lines, body.comments])
    if width == 1 and len(gaps := np.flatnonzero(np.diff(numbered := np.sort(numbered)) > 1)):
        message = "empty rows were passed over, but in a single column they may be missing values"
        warnings.warn(f"{name}, {unit} {numbered[gaps[0]] + 1:.0f}: {message}.", stacklevel=2)
    _warn_of_marked_rows(name, unit, body)
    names = [" ".join(re.sub(_GUARDED, r"\1", title).split()) for title in titles or [""] * width]
    return Grid(names, body.columns, body.lines)


def _head(rows: Iterator[Row]) -> list[Row]:
    head, cells = [], 0
    for row in rows:
        head.append(row)
        cells += len(row[1])
        if len(head) >= SAMPLE_ROWS + TITLE_ROWS * (cells < _CHUNK_CELLS):
            break
    return head


def _collect(
    name: str, unit: str, rows: Iterator[Row], titles: list[str], width: int, text: Text | None
) -> Body:
    parts: list[list[pa.Array]] = [[] for _ in range(width)]
    lines, comments = list[int](), list[int]()

    def is_data(row: Row) -> bool:
        line, cells = row
        if text is None or not COMMENT.match(cells[0]):
            return True
        alone = text.separator == " " or width == 1
        if len(cells) == width and not (alone and cells[0].split()[0] in ("#", "//")):
            return True
        if len(cells) != width and text.separator != " " and re.match(r"\s*#\d", cells[0]):
            return True  # an id such as #12, in a faulty row
        comments.append(line)
        return False

    data = filter(is_data, rows)
    while chunk := list(itertools.islice(data, max(_CHUNK_CELLS // width, 1))):
        lines += (row[0] for row in chunk)
        require_shape(name, len(lines), width)
        cells = [
            row[1] if len(row[1]) == width else _fitted(name, unit, row, titles, width, not text)
            for row in chunk
        ]
        for part, column in zip(parts, zip(*cells, strict=True), strict=True):
            part.append(pa.array(column, pa.string()))
    columns = [tidy(pa.chunked_array(parts.pop(0), pa.string())) for _ in range(width)]
    return Body(columns, np.array(lines, int), comments)


def _warn_of_marked_rows(name: str, unit: str, body: Body) -> None:
    """Where most rows start with #, it is part of their ids."""
    first = body.columns[0]
    if pc.any(pc.starts_with(first, "#")).as_py():
        marked = np.flatnonzero(matches(first, "^#") & ~matches(first, "^#(N/A|[A-Z/0]+[!?])"))
        if 0 < len(marked) < len(first) / 2:
            message = "the row starts like a comment, but was read as data. Remove it if it is none"
            warnings.warn(f"{name}, {unit} {body.lines[marked[0]]}: {message}.", stacklevel=2)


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
        " a missing cell, a note, a total, or a separator inside a value; or give --delimiter or"
        " --header."
    )


def is_plain(cells: pa.ChunkedArray) -> bool:
    """Whether the text is all ASCII, without white space or quotation marks of either kind."""
    stores = (chunk.buffers()[2] for chunk in cells.chunks)
    return all(np.frombuffer(store, np.int8).min() > ord("'") for store in stores if store)


def tidy(cells: pa.ChunkedArray) -> Any:
    """Trimmed text, with nulls for the empty cells."""
    if not is_plain(cells):
        cells = pc.utf8_trim_whitespace(cells)
        if pc.any(pc.starts_with(cells, "'")).as_py():
            cells = pc.replace_substring_regex(cells, _GUARDED, r"\1")
        if pc.any(pc.starts_with(cells, '="')).as_py():  # how exports keep zeros from Excel
            cells = pc.replace_substring_regex(cells, '^="([0-9]*)"$', r"\1")
    empty = pc.equal(cells, "")
    return pc.if_else(empty, None, cells) if pc.any(empty).as_py() else cells
