"""Finding the names of the columns, among titles and comments."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._internal._checks import warn
from ..._internal._faults import TableError
from .._names import counts_rows, is_label, squeezed
from .._numbers import are_numbers
from ._lines import COMMENT, filled, has_number, is_units

Row = tuple[int, list[str]]  # its number in the file, from 1, and its cells

TITLE_ROWS = 1_000  # that may stand above a header; comments are not counted
SAMPLE_ROWS = 60
_NUMBER_OF = re.compile(r"(?i)# ?of\b")
_MISSING = re.compile(r"(?i)n/?a|nan|null|none|-+|[+-]?inf|#.*[!?]|#n/a")


class Text(NamedTuple):
    """What a text file shows beside its cells."""

    separator: str
    chosen: bool  # the separator was given, and not detected
    quoted: bool  # rows of data start with a quotation mark
    comments: Sequence[tuple[int, str]]  # the last of those that open the file
    verbatim: bool = False  # the names are in quotation marks, so none is a comment


def typical_rows(rows: Sequence[Sequence[str]]) -> slice:
    """Some rows that show the table's form, however long the preamble above it is."""
    numeric, top = [has_number(cells) for cells in rows], 0
    for place in range(len(rows) - 2):
        if not numeric[place] and numeric[place + 1] and numeric[place + 2]:
            named, first, second = (len(rows[place + k]) for k in range(3))
            if first == second <= named + 1:
                top = place
    end = min(top + SAMPLE_ROWS, len(rows))
    return slice((top + end) // 2, end)


def find_header(
    name: str, unit: str, head: list[Row], expect: Sequence[str], text: Text | None
) -> tuple[list[str], int]:
    """The names, if there are any, and the place in `head` at which the data start."""
    wanted = set(map(squeezed, expect))
    typical = typical_rows([cells for _, cells in head])
    texts = [filled(cells) for _, cells in head[: typical.stop]]
    flags = np.split(
        are_numbers([cell for cells in texts for cell in cells]),
        np.cumsum([len(cells) for cells in texts])[:-1],
    )
    numeric = [int(row.sum()) for row in flags]
    usual = np.median([len(cells) for cells in texts[typical]])
    # Data start at the first row of values alone, or with a number and about as full as usual.
    data = [
        (row.any() and len(cells) > 0.7 * usual and not (cells[0] == "#" and len(cells) != usual))
        or all(is_number or _MISSING.fullmatch(cell) for is_number, cell in zip(row, cells))  # noqa: B905
        or (usual == 1 and len(cells) == 1 and cells[0][0].isdigit())
        for row, cells in zip(flags, texts, strict=True)
    ]
    scores = [(len(wanted & set(map(squeezed, cells))), len(cells)) for cells in texts]
    best = max(range(len(texts)), key=scores.__getitem__)
    if scores[best][0] and usual not in numeric[:best]:
        while scores[best + 1 : best + 2] == [scores[best]] and not data[best + 1]:
            best += 1  # past a title that repeats the name
        return head[best][1], best + 1
    if text is not None and text.comments:
        titles = _in_comments(name, text, head[0][1], wanted, data[0])
        if titles is not None:
            return titles, 0
    first = data.index(True) if any(data) else 1
    above = [place for place in range(first) if len(texts[place]) > 0.7 * usual - 1]
    if above:
        # Between spaces, a title's words are cells too.
        fitting = [place for place in above if len(texts[place]) <= len(head[typical][-1][1]) + 1]
        spaced = text is not None and text.separator == " "
        fullest = max(
            (fitting or above)[-1:] if spaced else above,
            key=lambda place: (len(texts[place]), place * (usual == 1)),
        )
        return head[fullest][1], fullest + 1
    line, cells = head[first % len(head)][0], texts[first % len(texts)]
    if cells == [str(k) for k in range(len(cells))]:  # how pandas names columns
        advice = f"Say which with --header {line} or --header 0 (in Python, header=)."
        if len(cells) > 1:
            raise TableError(f"{name}, {unit} {line}: 0, 1, ... may be names or data. {advice}")
        warn(f"{name}, {unit} {line}: 0 may be a name, but was read as data. {advice}")
    return [], first


def without_mark(titles: list[str], text: Text | None) -> list[str]:
    """A header without the mark that makes it a comment. An id such as `#Id` keeps its name."""
    first, rest = titles[0].strip(), titles[1:]
    if text is None and not _has_derivative(titles):  # a sheet has no comments
        return titles
    if text is not None and text.separator == " " and rest and re.fullmatch("[#%!]+|//", first):
        return rest
    if (first.startswith("# ") or not is_label(first)) and not _NUMBER_OF.match(first):
        first = re.sub(r"^(#+|//)\s*(?=\S)", "", first)
    return [first, *rest]


def _has_derivative(titles: list[str]) -> bool:
    """Whether a column such as `d_spot` shows that the first is called `spot`, without its mark."""
    return squeezed("d" + COMMENT.sub("", titles[0], count=1)) in map(squeezed, titles[1:])


def comment_cells(comment: str, separator: str, is_alone: bool = False) -> list[str]:
    """The names in a comment. In a file's only one, the sign in `% share` is part of its name."""
    is_name = is_alone and separator != " " and bool(re.match(r'\s*"?(% \w|!\w|# of\b)', comment))
    is_name = is_name and not _has_derivative(comment.split(separator))
    is_name = is_name or bool(re.match(r'\s*"?(#\S|%\S)', comment))
    bare = comment if is_name else COMMENT.sub("", comment, count=1)
    cells = bare.split() if separator == " " else bare.split(separator)
    return [cell.strip().strip('"') for cell in cells]


def _in_comments(
    name: str, text: Text, first: list[str], wanted: set[str], is_data: bool
) -> list[str] | None:
    """The last comment with a name for each column. `numpy.savetxt` lets its separator differ."""
    pattern, found = are_numbers([cell.strip() for cell in first[1:]]), list[list[str]]()
    for line, comment in reversed(text.comments):
        own = comment_cells(comment, text.separator)
        alike = len(own) == len(first) and np.array_equal(are_numbers(own[1:]), pattern)
        if alike and pattern.any() and is_data and not found:
            message = "the row starts like a comment, and was passed over. If it is data, give"
            warn(f"{name}, line {line}: {message} --header.")
            continue
        for separator in (text.separator, *(",;\t| " if len(first) > 1 else "")):
            cells = comment_cells(comment, separator, len(text.comments) == 1)
            named = bool(wanted & set(map(squeezed, cells)))
            if len(filled(first)) <= len(cells) <= len(first) and any(map(str.isalnum, comment)):
                if named:
                    return cells
                if is_data and not has_number(cells):
                    found.append(cells)
    return min(found, key=is_units, default=None)


def has_row_names(name: str, titles: list[str], rows: list[Row], text: Text) -> bool:
    """Whether each row opens with a name that has no cell in the header, as R writes tables."""
    table = [cells for _, cells in rows if not COMMENT.match(cells[0])]
    if not table or any(len(cells) != len(titles) + 1 for cells in table):
        return False
    labels = [cells[0].strip() for cells in table]
    if not any(cells[-1].strip() for cells in table) or len(set(labels) - {""}) < len(labels):
        return False
    if text.quoted:
        return True
    where = f"{name}, line {rows[0][0]}: the rows have one cell more than the header"
    if text.separator == "," and not text.chosen:
        for k in range(len(titles)):
            if are_numbers([",".join(cells[k : k + 2]) for cells in table]).all():
                raise TableError(
                    f"{where}. Either the first cell is a row name, or"
                    f" {','.join(table[0][k : k + 2])!r} is one number. For row names give"
                    " --delimiter , (in Python, delimiter=); otherwise put such numbers in quotes."
                )
    if is_label(titles[0]) or not are_row_numbers(labels):
        warn(
            f"{where}, so their first cell was read as a row name. If it is another column that"
            " lacks a name, add one to the header."
        )
    return True


def are_row_numbers(labels: Sequence[str]) -> bool:
    if not all(re.fullmatch("[0-9]+", label) for label in labels):
        return False
    values = np.array(labels, float)
    return bool(values.min() <= 1) and counts_rows(values)
