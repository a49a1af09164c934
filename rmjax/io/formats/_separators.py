"""Telling what separates the cells of a text file."""

import csv
from collections import Counter
from collections.abc import Sequence

from ..._internal._checks import warn
from ..._internal._faults import TableError
from .._limits import require_shape
from .._names import squeezed
from .._numbers import are_numbers
from ._headers import are_row_numbers, comment_cells, typical_rows
from ._lines import before_footer, filled, has_number, is_rule, is_units

SINGLE = "\x1f"  # a separator that no file has, for a single column
_SURELY_COUNTED = 10  # rows, from which on 1,5 and 2,25 and so on are no decimal commas


def find_separator(name: str, lines: list[str], comment: str, expect: Sequence[str]) -> str:
    """The first candidate that best sets the expected names apart, and splits lines alike.

    Args:
        comment: the last one above the lines, which may be their header.
    """
    wanted, scores = set(map(squeezed, expect)), {SINGLE: (-1, 0.0)}
    lines = [line for line in lines if line.strip() and not is_rule([line])]
    lines = lines[: before_footer(lines)]
    if len(lines) > 2 and is_units(lines[1].split()) and not has_number(lines[0].split()):
        del lines[1]
    for candidate in ("\t", ";", "|", ",", " "):
        rows = _split(lines, candidate) if any(candidate in line for line in lines) else []
        typical = typical_rows(rows)
        rows, later = rows[: typical.stop], rows[typical]
        width, count = Counter(map(len, later)).most_common(1)[0] if rows else (0, 0)
        if candidate == "," and width == 1 and not _is_numeric(later) and not _are_spaced(later):
            width = max(map(len, rows))
        if width < 2 or 2 * count < len(later):
            continue
        require_shape(name, 1, width)
        if candidate == " " and len(scores) > 1 and not _is_numeric(later):
            continue
        if candidate == " " and _all_whole(later, candidate) and not _is_numeric(later):
            continue  # amounts with their currency
        if candidate in ", " and not lines[-1].lstrip().startswith('"'):
            above = [comment_cells(comment, candidate)] if comment else []
            if _one_column([*above, *rows], later, candidate):
                if not _named_by_number(name, rows, candidate):
                    continue
            elif _all_whole(later, candidate) and (candidate == " " or _spaced_name(lines)):
                raise TableError(
                    f"{name}: {candidate.join(later[-1])!r} may be one number or several. Give"
                    f" --delimiter '{candidate}' for several, or --delimiter ';' for one (in"
                    " Python, delimiter=)."
                )
        usual = (
            [cells for cells in later if len(cells) == width]
            if count >= len(later) - 1 > 1
            else later
        )
        if candidate != " " or _is_numeric(later) or _is_spaced_table(rows, usual):
            named = max(len(wanted & set(map(squeezed, cells))) for cells in rows if len(cells) > 1)
            scores[candidate] = named, count / len(later)
    return max(scores, key=scores.__getitem__)


def _split(lines: list[str], candidate: str) -> list[list[str]]:
    source = (line.strip() if candidate == " " else line for line in lines)
    reader = csv.reader(source, delimiter=candidate, skipinitialspace=True)
    rows: list[list[str]] = []
    while True:
        try:
            cells = next(reader)
        except csv.Error:  # it is reported when the rows are read
            continue
        except StopIteration:
            return rows
        if any(map(str.strip, cells)):
            rows.append(cells)


def _spaced_name(lines: list[str]) -> bool:
    """Whether only a heading, such as "Loss, EUR", has a space after its comma."""
    return ", " in "".join(lines) and ", " not in lines[-1]


def _is_numeric(rows: list[list[str]]) -> bool:
    return bool(are_numbers([cell.strip() for cells in rows for cell in cells]).all())


def _are_spaced(rows: list[list[str]]) -> bool:
    return all(len(words := cells[0].split()) > 1 and has_number(words) for cells in rows)


def _all_whole(rows: list[list[str]], candidate: str) -> bool:
    return _is_numeric([[candidate.join(cells)] for cells in rows])


def _is_spaced_table(rows: list[list[str]], later: list[list[str]]) -> bool:
    """Whether words and numbers between spaces stand in columns, under a name for each."""
    widths = set(map(len, later))
    if len(widths) > 1 or not all(map(has_number, later)):
        return False
    (width,) = widths
    headers = {len(cells) for cells in rows if not has_number(cells)}
    if width == 2 and not has_number([cells[1] for cells in later]):
        return False  # amounts with their unit
    row_names = len({cells[0] for cells in later}) == len(later)
    return width > 2 or width in headers or (row_names and width - 1 in headers)


def _one_column(rows: list[list[str]], later: list[list[str]], candidate: str) -> bool:
    """Whether the lines are single numbers such as 1,5 or 1 234, under a single name."""
    whole = are_numbers([candidate.join(cells).strip() for cells in later]).mean() > 0.8
    names = [cells for cells in rows if not has_number(filled(cells))]
    widths = set(map(len, later))
    return bool(whole) and (len(names[-1]) not in widths - {1} if names else len(widths) > 1)


def _named_by_number(name: str, rows: list[list[str]], candidate: str) -> bool:
    """Whether lines such as 1 180.5, under a single name, are a row's name and its value."""
    top = max((k for k, cells in enumerate(rows) if not has_number(cells)), default=None)
    if top is None or len(rows[top]) > 1:
        return False
    pairs = rows[top + 1 :]
    labels = [cells[0] for cells in pairs]
    if len(set(labels)) < max(len(pairs), 2) or not all(map(str.isdecimal, labels)):
        return False
    if any(len(cells) != 2 or (cells[1][:1] == "0" and cells[1][1:2].isdigit()) for cells in pairs):
        return False
    if not _all_whole(pairs, candidate):
        return candidate == " " or are_row_numbers(labels)
    doubt = f"{name}: {candidate.join(pairs[0])!r} may be one number, or a row name and a value"
    advice = f"Give --delimiter '{candidate}' for row names, or --delimiter ';' for one number"
    advice += " (in Python, delimiter=)."
    counted = are_row_numbers(labels)
    if counted and (candidate == " " or len(pairs) >= _SURELY_COUNTED):
        warn(f"{doubt}, and was read as the latter. {advice}")
        return True
    if candidate == " " and len(pairs) > 2 and labels == sorted(labels, key=int):
        raise TableError(f"{doubt}. {advice}")
    if counted or candidate == " ":
        warn(f"{doubt}, and was read as one number. {advice}")
    return False
