"""Which of the lines below a header are the table. This is decided here alone, for every reader.

A file is one batch or several, each under the same header. Comments and rules may stand anywhere.
A batch may open with units and summaries, and close with summaries, notes and a count of its rows.
Any other line is data, so that a damaged row is an error and is never lost.
"""

import functools
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._internal._checks import warn
from ..._internal._faults import TableError
from .._names import squeezed
from .._numbers import matches
from .._totals import SUMMARY_DOUBT, is_summary, summarises
from ._headers import Row, comment_cells
from ._line_kinds import Heading, Line, has_digit, shape, summary_labels
from ._lines import (
    CAPTION,
    CLOSING,
    COMMENT,
    filled,
    has_number,
    is_remark,
    is_rule,
    is_units,
    rows_claimed,
)

_LONGEST_FOOTER = 60  # lines
_COMPARED = 20  # rows of data, against which a footer must stand out
_LISTED = 8


class Body(NamedTuple):
    """The rows below a header. A row of another width has empty cells, and is among `misfits`."""

    columns: list[pa.Array]
    lines: np.ndarray
    misfits: Mapping[int, list[str]] = {}

    def cells(self, row: int) -> list[str]:
        if row in self.misfits:
            return [cell.strip() for cell in self.misfits[row]]
        return [column[row].as_py() or "" for column in self.columns]


def table_in(name: str, unit: str, heading: Heading, body: Body) -> Body:
    """The rows of data. One warning lists the other lines."""
    kinds = dict(_anywhere(heading, body))
    rest = np.delete(np.arange(len(body.lines)), list(kinds))
    headers = sorted(row for row, kind in kinds.items() if kind == "the header again")
    for rows in np.split(rest, np.searchsorted(rest, headers)):
        opening = dict(_opening(heading, body, rows))
        top, rows = _labelled_first(body, rows[len(opening) :])
        closing = _closing(f"{name}, {unit}", heading, body, rows)
        kinds |= (
            opening | closing | _summaries(heading, body, top, rows[: len(rows) - len(closing)])
        )
    for row in sorted(body.misfits.keys() - kinds.keys()):
        raise misfit_error(name, unit, (body.lines[row], body.misfits[row]), len(body.columns))
    kept = np.ones(len(body.lines), bool)
    kept[list(kinds)] = False
    if len(body.columns) == 1 and kept.any():
        above = max((line for line, _ in (*heading.rows, *heading.passed)), default=body.lines[0])
        _warn_of_gaps(name, unit, np.append(above, body.lines), kept)
    _report(name, unit, heading, body, kinds)
    _warn_if_cut_short(name, unit, body, kinds)
    if kinds:
        body = Body([cells.filter(kept) for cells in body.columns], body.lines[kept])
    _warn_of_marked_rows(name, unit, body)
    return body


def misfit_error(name: str, unit: str, row: Row, width: int) -> TableError:
    return TableError(
        f"{name}, {unit} {row[0]}: {len(row[1])} cells, where the table has {width} columns. Look"
        " for a missing cell, a note, a total, or a separator inside a value; or give --delimiter"
        " or --header."
    )


def _anywhere(heading: Heading, body: Body) -> Iterator[tuple[int, str]]:
    """Comments, rules and repeated headers."""
    first, names = body.columns[0], [squeezed(text) for text in filled(heading.names)]
    # Only misfits, rows that start with a mark and rows that repeat a name are looked at.
    marked = _start_with_marks(first)
    suspects = {*body.misfits, *np.flatnonzero(marked).tolist()}
    if all(has_number([text]) for text in filled(heading.names)):
        names = []  # a row of data may equal them
    else:
        place = max(k for k, text in enumerate(heading.names) if text.strip())
        title, cells = heading.names[place].strip(), body.columns[place]
        forms = {title, title.lower(), title.upper(), title.title(), f"\ufeff{title}"}
        suspects |= set(np.flatnonzero(pc.is_in(cells, pa.array(forms))).tolist())
    ids_are_marked = bool(marked.any() and 2 * matches(first, r"^#\S").sum() > len(marked))
    if ids_are_marked:
        suspects -= set(np.flatnonzero(matches(first, r"^#\S*\d")).tolist())
    for row in sorted(suspects):
        cells, fits = body.cells(row), row not in body.misfits
        cells[0] = cells[0].lstrip("\ufeff\x1a").strip('"')
        is_marked = heading.separator is not None and COMMENT.match(cells[0])
        bare = cells
        if is_marked and (separator := heading.separator):
            bare = comment_cells(separator.join(cells), separator)
        if names and any([squeezed(text) for text in filled(x)] == names for x in (cells, bare)):
            yield row, "the header again"
        elif not fits and is_rule(cells):
            yield row, "a rule"
        elif is_marked and _is_comment(cells, fits, heading.separator == " ", ids_are_marked):
            yield row, "a comment"


def _start_with_marks(cells: pa.Array) -> np.ndarray:
    """Which cells start like a comment. Comparing them is a quick first sieve."""
    if not pc.any(pc.or_(pc.less(cells, "&"), pc.starts_with(cells, "//"))).as_py():
        return np.zeros(len(cells), bool)
    return matches(cells, "^(#|%|!|//)")


def _is_comment(cells: list[str], fits: bool, spaced: bool, ids_are_marked: bool) -> bool:
    """Whether a line that starts with a comment's mark is one. An id such as #12 is none."""
    if not fits:
        return spaced or not re.match(r"#\d", cells[0])
    mark_alone = re.match(r"(#+|%+|!+|//)(\s|$)", cells[0])
    if spaced or len(cells) == 1:
        return bool(mark_alone)
    return bool(mark_alone and cells[0][1:] and not ids_are_marked and not has_number(cells))


def _opening(heading: Heading, body: Body, rows: np.ndarray) -> Iterator[tuple[int, str]]:
    """The rules and the units directly under a header."""
    for row in rows[:-1].tolist() if len(rows) < 5 else rows[:4].tolist():
        cells = body.cells(row)
        if not heading.names or not (is_rule(cells) or is_units(cells)):
            return
        yield row, _kind_above(cells)


def _labelled_first(body: Body, rows: np.ndarray) -> tuple[list[int], np.ndarray]:
    """The first rows of a batch that have the labels of summaries, and the others."""

    def is_labelled(row: int) -> bool:
        cells = body.cells(row)
        is_quantile = row != rows[0] and is_summary(cells[0])
        return row not in body.misfits and (is_quantile or bool(summary_labels(cells)))

    top = list(itertools.takewhile(is_labelled, rows[:_LONGEST_FOOTER].tolist()))
    return (top, rows[len(top) :]) if len(rows) - len(top) > 2 else ([], rows)


def _summaries(heading: Heading, body: Body, top: list[int], rows: np.ndarray) -> dict[int, str]:
    """A base scenario may stand above the data too, so a summary there must prove its figures."""
    if not top:
        return {}
    data = [body.cells(row) for row in rows[:_COMPARED].tolist() if row not in body.misfits]
    lines, below = list(map(body.cells, top)), [x.take(rows) for x in body.columns]
    kinds = {Line(cells, True, False, data, heading).kind()[0] for cells in lines}
    is_certain = kinds == {"a summary"} and any(summarises(cells, below) for cells in lines)
    return dict.fromkeys(top, "a summary") if is_certain else {}


def _kind_above(cells: Sequence[str]) -> str:
    return "a rule" if is_rule(cells) else "units, by which no number is scaled"


def _closing(where: str, heading: Heading, body: Body, rows: np.ndarray) -> dict[int, str]:
    """The lines under a batch's last row of data.

    They start with one that is certainly no data, and none of them may be a damaged row.
    """
    if len(rows) < 2:
        return {}
    model, end = body.cells(rows[0]), len(rows)
    while end > max(len(rows) - _LONGEST_FOOTER, 1):
        if rows[end - 1] not in body.misfits and _is_like(body.cells(rows[end - 1]), model):
            break
        end -= 1
    if end == len(rows):
        return {}
    cells = {row: body.cells(row) for row in rows[max(end - _COMPARED, 0) :].tolist()}
    for count in range(end, len(rows)):
        if footer := _footer_from(count, heading, body, rows, cells):
            return footer
    label, above = cells[rows[end]][0], [cells[row][0] for row in rows[:end][-_COMPARED:]]
    is_word = label[:1].isalpha() and rows[end] not in body.misfits
    if end > 2 and len(rows) - end < 4 and all(map(str.isdecimal, above)) and is_word:
        warn(f"{where} {body.lines[rows[end]]}: {label!r} {SUMMARY_DOUBT}.")
    return {}


def _footer_from(
    count: int, heading: Heading, body: Body, rows: np.ndarray, cells: dict[int, list[str]]
) -> dict[int, str]:
    """What each line is, if only the first `count` of a batch are data. Otherwise nothing."""
    last = rows[:count][-_COMPARED:]
    data = [cells[row] for row in last.tolist() if row not in body.misfits]
    spacing = np.diff(body.lines[last]).max(initial=1)
    is_apart = body.lines[rows[count]] - body.lines[last[-1]] > spacing
    kinds, unnamed, is_counted = dict[int, str](), 0, False
    for row in rows[count:].tolist():
        line = Line(cells[row], row not in body.misfits, is_apart or bool(kinds), data, heading)
        kind, is_certain = line.kind()
        text = " ".join(filled(cells[row]))
        if kind is None and is_counted and row in body.misfits and is_remark(text):
            kind, is_certain = "a note", True
        if kind and not kinds and not is_certain:
            is_certain = _proves_itself([cells[x] for x in rows[count:]], body, rows[:count])
        if kind is None or not (kinds or is_certain):
            return {}
        kinds[row] = kind
        unnamed += not is_certain and not any(map(is_summary, cells[row]))
        is_counted |= rows_claimed(text) == count
    return kinds if 2 * unnamed <= len(kinds) + 1 else {}


def _proves_itself(footer: list[list[str]], body: Body, rows: np.ndarray) -> bool:
    """Whether the figures show that these lines summarise the rows, in whatever language.

    A base scenario may lie at the mean, so under an unknown label a sum or a deviation must follow.
    """
    first, *others = footer
    data = [cells.take(rows) for cells in body.columns]
    if summarises(first, data):
        return True
    proofs = np.sum, np.std, functools.partial(np.std, ddof=1)
    later = (cells for cells in others if len(cells) == len(data))
    return summarises(first, data, np.mean) and any(
        summarises(cells, data, proof) for cells in later for proof in proofs
    )


def _is_like(cells: list[str], model: list[str]) -> bool:
    """Whether a row has the look of a batch's first."""
    if summary_labels(cells) and not summary_labels(model):
        return False
    lead = next((k for k, cell in enumerate(model) if cell), 0)
    if has_digit(model[lead]) and shape(cells[lead]) != shape(model[lead]):
        return False
    return has_number(cells) and not (CAPTION.match(cells[lead]) or CLOSING.fullmatch(cells[lead]))


def _report(name: str, unit: str, heading: Heading, body: Body, kinds: dict[int, str]) -> None:
    above = ((line, cells, _kind_above(cells)) for line, cells in heading.passed)
    below = ((body.lines[row], body.cells(row), kinds[row]) for row in sorted(kinds))
    parts = []
    for line, cells, kind in itertools.islice(itertools.chain(above, below), _LISTED):
        text = " ".join(filled(cells))
        shown = "" if kind == "a rule" else f": {text[:40] + '...' * (len(text) > 40)!r}"
        parts.append(f"{unit} {line} ({kind}{shown})")
    if more := len(heading.passed) + len(kinds) - len(parts):
        parts.append(f"and {more:,} more, down to {unit} {body.lines[max(kinds, default=0)]}")
    if parts:
        warn(f"{name}: passed over as no data: {', '.join(parts)}.")


def _warn_if_cut_short(name: str, unit: str, body: Body, kinds: dict[int, str]) -> None:
    """A client that shows only some rows says so, and a copy may have lost some."""
    for row in sorted(kinds)[-_LONGEST_FOOTER:]:
        if rows_claimed(text := " ".join(filled(body.cells(row)))) > row:
            message = f"{text!r} tells of more rows than the file has, so it seems to be cut short"
            warn(f"{name}, {unit} {body.lines[row]}: {message}.")


def _warn_of_gaps(name: str, unit: str, lines: np.ndarray, kept: np.ndarray) -> None:
    """`lines` starts with the header's."""
    if len(gaps := np.flatnonzero((np.diff(lines) > 1) & kept)):
        message = "empty rows were passed over, but in a single column they may be missing values"
        warn(f"{name}, {unit} {lines[gaps[0]] + 1}: {message}.")


def _warn_of_marked_rows(name: str, unit: str, body: Body) -> None:
    """Where most rows start with #, it is part of their ids."""
    first = body.columns[0]
    if (starts := _start_with_marks(first)).any():
        marked = np.flatnonzero(starts & ~matches(first, "^#(N/A|[A-Z/0]+[!?])"))
        if 0 < len(marked) < len(first) / 2:
            message = "the row starts like a comment, but was read as data. Remove it if it is none"
            warn(f"{name}, {unit} {body.lines[marked[0]]}: {message}.")
