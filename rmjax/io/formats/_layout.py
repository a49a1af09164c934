"""From rows of cells, with titles and gaps among them, to columns under their names."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._internal._faults import TableError
from .._limits import require_shape
from .._names import squeezed
from .._numbers import with_padded_zeros
from ._extent import Body, misfit_error, table_in
from ._headers import (
    SAMPLE_ROWS,
    TITLE_ROWS,
    Row,
    Text,
    find_header,
    has_row_names,
    without_mark,
)
from ._line_kinds import Heading
from ._lines import before_footer, filled, has_number, is_rule, is_units, may_be_footer

_CHUNK_CELLS = 100_000
_MOST_MISFITS = 10_000  # that are kept, before one that looks like data ends the reading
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
    text: Text | None = None,
    shortcut: Callable[[int, int], Body | None] = lambda line, width: None,
) -> Grid:
    """Find the header, and collect the rows below it.

    Args:
        text: None for a sheet, whose rows may be of any length.
        shortcut: a faster way to the rows of this width from this line on, where it can serve.
    """
    rest = (row for row in rows if not is_blank(row[1]))
    head = _head(itertools.dropwhile(lambda row: row[0] < (header or 0), rest))
    if not head:
        raise TableError(f"{name} is empty" + (f" from {unit} {header} on." if header else "."))
    plain = _without_decoration(head, expect) or head
    joiner = " " if text is not None and text.separator == " " else "\t"
    sample = plain[: before_footer([joiner.join(cells) for _, cells in plain])]
    if header is None:
        titles, start = find_header(name, unit, sample, expect, text)
    else:
        titles, start = (plain[0][1], 1) if header else ([], 0)
    if start == len(plain):
        raise TableError(f"{name} has no rows of data below its header, {unit} {plain[-1][0]}.")
    first_line, first_cells = plain[start]
    if titles:
        is_verbatim = text is not None and text.verbatim
        if not is_verbatim and (len(titles) != len(first_cells) or titles[0].strip() != "#"):
            titles = without_mark(titles, text)
        if text is not None and has_row_names(name, titles, sample[start:], text):
            titles = ["", *titles]
    width = len(titles) or len(first_cells)
    require_shape(name, 1, width)

    body = shortcut(first_line, width)
    if body is None:
        below = itertools.chain((row for row in head if row[0] >= first_line), rest)
        body = _collect(name, unit, below, titles, width, ragged=text is None)
    top = plain[start - 1][0] if start else 0
    passed = [row for row in head if top < row[0] < first_line]
    body = table_in(
        name, unit, Heading(titles, plain[:start], passed, text and text.separator), body
    )
    names = [" ".join(re.sub(_GUARDED, r"\1", title).split()) for title in titles or [""] * width]
    return Grid(names, body.columns, body.lines)


def _without_decoration(head: list[Row], expect: Sequence[str]) -> list[Row]:
    """The rows without rules and units, which would hide the header."""
    rows, kept = [row for row in head if not is_rule(row[1])], list[Row]()
    for place, row in enumerate(rows):
        if kept and place + 1 < len(rows) and is_units(row[1]):
            names, below = kept[-1][1], rows[place + 1][1]
            is_named = len(below) - len(names) in (0, 1) and len(filled(names)) >= len(
                filled(row[1])
            )
            is_wanted = set(map(squeezed, row[1])) & set(map(squeezed, expect))
            if is_named and not has_number(names) and has_number(below) and not is_wanted:
                continue
        kept.append(row)
    return kept


def _head(rows: Iterator[Row]) -> list[Row]:
    head, cells = [], 0
    for row in rows:
        head.append(row)
        cells += len(row[1])
        if len(head) >= SAMPLE_ROWS + TITLE_ROWS * (cells < _CHUNK_CELLS):
            break
    return head


def _collect(
    name: str, unit: str, rows: Iterator[Row], titles: list[str], width: int, ragged: bool
) -> Body:
    parts: list[list[pa.Array]] = [[] for _ in range(width)]
    lines, misfits = list[int](), dict[int, list[str]]()

    def fitted(place: int, row: Row) -> list[str]:
        cells = row[1]
        # A short line is taken only where a header's trailing separators explain it.
        enough = ragged or (titles and is_blank(titles[len(cells) :]))
        if is_blank(cells[width:]) and (len(cells) > width or enough):
            return (cells + [""] * width)[:width]
        if cells[width : width + 1] == ["#"] and has_number(cells[width - 1 : width]):
            return cells[:width]  # between spaces, a comment may follow a row
        if len(misfits) > _MOST_MISFITS and not may_be_footer(" ".join(cells)):
            found = ((lines[k], x) for k, x in misfits.items() if not may_be_footer(" ".join(x)))
            raise misfit_error(name, unit, next(found, row), width)
        misfits[place] = cells
        return [""] * width

    while chunk := list(itertools.islice(rows, max(_CHUNK_CELLS // width, 1))):
        places = enumerate(chunk, len(lines))
        lines += (row[0] for row in chunk)
        require_shape(name, len(lines), width)
        cells = [row[1] if len(row[1]) == width else fitted(place, row) for place, row in places]
        for part, column in zip(parts, zip(*cells, strict=True), strict=True):
            part.append(pa.array(column, pa.string()))
    columns = [tidy(pa.chunked_array(parts.pop(0), pa.string())) for _ in range(width)]
    return Body(columns, np.array(lines, int), misfits)


def is_plain(cells: pa.ChunkedArray) -> bool:
    """Whether the text is all ASCII, without white space or quotation marks of either kind."""
    stores = (chunk.buffers()[2] for chunk in cells.chunks)
    return all(np.frombuffer(store, np.int8).min() > ord("'") for store in stores if store)


def tidy(cells: pa.ChunkedArray) -> Any:
    """Trimmed text, with nulls for the empty cells."""
    if not is_plain(cells):
        cells = with_padded_zeros(cells)
        cells = pc.utf8_trim_whitespace(cells)
        if pc.any(pc.starts_with(cells, "'")).as_py():
            cells = pc.replace_substring_regex(cells, _GUARDED, r"\1")
        if pc.any(pc.starts_with(cells, '="')).as_py():  # how exports keep zeros from Excel
            cells = pc.replace_substring_regex(cells, '^="([0-9]*)"$', r"\1")
    empty = pc.equal(cells, "")
    return pc.if_else(empty, None, cells) if pc.any(empty).as_py() else cells
