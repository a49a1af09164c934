"""Which rows are the table. This is decided here alone, for every format.

The header is the fullest row above the first row of numbers. Every row below it is data, unless it
shows itself to be a comment, a rule, the header again, units, a summary or a closing note. So a
damaged row is an error, and is never lost. One warning lists the rows that were passed over. A row
that may or may not be data is refused, until the user says to keep or to skip it.
"""

import itertools
import re
import statistics
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, NoReturn, TypeAlias

import numpy as np
import pyarrow as pa
from jaxtyping import Int

from .._internal._faults import TableError
from .._internal._warnings import warn
from ._names import squeezed
from ._numbers import CURRENCY_CODES, Cells, has_only, is_number, matches, numerals

Places: TypeAlias = Int[np.ndarray, " rows"]  # of some rows of a `Body`, in order

HEAD_ROWS = 1_100  # in which the header is sought: a long preamble, and some data
_EDGE_ROWS = 60  # that may stand above or below the data as units, summaries and notes
_LISTED = 8  # rows in a warning
_NEARLY_FULL = 0.7  # of a typical row's cells. A title such as "Run, 7" has fewer.

CORNER = r"row\column"  # the first name in a table of the Society of Actuaries
_MARK = "(#|%|!|//)"
COMMENT = re.compile(rf"(?!#(\d|N/A|[A-Z/0]+[!?])){_MARK}")  # but no id, and no error of Excel's
_MISSING = re.compile(r"(?i)n/?a|nan|null|none|[-\u2013]+|[+-]?inf|#.*[!?]|#n/a")
_RULE = re.compile(r"(?=.*([-=_~\u2500-\u257f]{3}|:-|-:))[-=_~+:|,;\s\u2500-\u257f]+")
_UNIT = re.compile(
    rf"(?i)[\[(<]\D[^\])>]*[\])>]|(\W*(in|per|[km]?({CURRENCY_CODES})|teur|euros?|dollars?|k|mm?|mn"
    r"|mio|bn|1?[.,' ]?000s?|thousands?|[mb]illions?|percent|bps?|p\.a|years?|months?|days?|double"
    r"|u?int(eger)?\d*|[iuf]\d\d|float\d*|varchar|str(ing)?|bool(ean)?)\b|\W*[$€£¥₹%])+\W*"
)
_NO_UNIT = re.compile(r"(?i)[-#\u2013]+|id|n[or]\.?|index|count|number|text|name|date")
_ROW_COUNT = r"\W*(\d[\d,.]*) (more )?(rows?|records?|zeilen?|lignes?)\b|only showing"
_COUNT_ANYWHERE = re.compile(
    r"(?i)(?P<before>\d+([,.]\d{3})*) (rows|records|zeilen|lignes|scenarios$)\b"
    r"|\d more row|only showing"
    r"|\b(rows|records|count|anzahl)\W+(?P<after>\d+([,.]\d{3}| 000)*)\b"
)
_QUANTITY = re.compile(r"(?i)loss|p.?[n&].?l|profit|value|amount|return|claim|price|funds")
_NOTE = re.compile(
    r"(?i)(sources?|notes?|remarks?|comments?|generated|created|exported|printed|seed|version|date"
    r"|(completion |run )?time|rows|records|quelle|hinweis|stand)\b([^:]{0,20}:|( \d+)?$)"
    rf"|{_ROW_COUNT}|page \d|(©|--) ?[^\W\d]|\W*(eof|end|end.of.\w+)\W*$|```$"
)
_PROSE = re.compile(r"[^\W\d]{3}\S* \S|^[^\W\d]{6,}\W*$")  # two words, or a long one
_TOTAL = (
    r"(grand |sub-?)?total[est]?|sum(m[ae])?|som(me)?|suma|gesamt(summe|ergebnis)?|zwischensumme"
    r"|totaal|razem|celkem|toplam|összesen|итого|всего|[合総小總总][計计]|합계"
)
_MEAN = "mean|average|avg|mittel(wert)?|durchschnitt|moyenne|m[eé]dia|promedio|среднее|平均[值値]?"
# Words that may also name a scenario or a person, each with the figure that shows it does not.
_FIGURES: dict[str, Callable[[np.ndarray], float]] = {
    f"{_TOTAL}|all": np.sum,
    f"{_MEAN}|all|expected": np.mean,
    "m[eé]diane?": np.median,
    "min(imum)?": np.min,
    "max(imum)?": np.max,
    "count|anzahl": len,
}
_STATISTIC = (  # which is never the name of a scenario
    r"(st|std|standard)[ ._]*(dev(iation)?|err(or)?|abweichung)|std|variance|[ct]?var|value.at.risk"
    r"|expected.shortfall|skew(ness)?|kurt(osis)?|(percent|quant|quart)ile?|summary|statistics"
)
_FILLER = rf"([\W\d_]|st|nd|rd|th|of|the|overall|loss(es)?|value|p&l|pnl|{CURRENCY_CODES})*"
_SUMMARY = re.compile(
    rf"(?i)(?=.{{2,40}}$){_FILLER}({'|'.join(_FIGURES)}|{_STATISTIC}|es|sd|cte|p9\d){_FILLER}"
)


class Hints(NamedTuple):
    """What the user says of a source's lines. See `read`."""

    header: int | None = None
    expect: Sequence[str] = ()
    keep: frozenset[int] = frozenset()
    skip: frozenset[int] = frozenset()


class Row(NamedTuple):
    line: int  # in the source, from 1
    cells: list[str]


class Header(NamedTuple):
    names: list[str]  # none, if the table starts with its data
    line: int
    below: list[Row]  # the first rows of the body
    above: Sequence[Row] = ()  # titles and notes


class Body(NamedTuple):
    """The rows below a header, without the empty ones."""

    columns: list[Cells]
    lines: Int[np.ndarray, " rows"]
    misfits: Mapping[int, list[str]] = {}  # rows of another width, which are null in the columns
    text: bytes = b""  # of a text file, which alone has comments

    def cells(self, row: int) -> list[str]:
        cells = self.misfits.get(row) or [column[row].as_py() for column in self.columns]
        return ["" if cell is None else str(cell) for cell in cells]

    def words(self, row: int) -> list[str]:
        return filled(self.cells(row)) or [""]

    def matching(self, column: int, pattern: str) -> list[int]:
        cells = self.columns[column]
        has_words = cells.type == pa.string() and not has_only(cells, "+", "9")
        return np.flatnonzero(matches(cells, pattern)).tolist() if has_words else []


def filled(cells: Iterable[str]) -> list[str]:
    return [cell for cell in cells if cell]


def has_number(cells: Iterable[str]) -> bool:
    return any(map(is_number, cells))


def find_header(name: str, unit: str, head: list[Row], hints: Hints) -> Header:
    """The header among a source's first rows, which are trimmed and not empty."""
    given, head = hints.header, [row for row in head if row.line not in hints.skip]
    if (place := sum(row.line < (given or 0) for row in head)) == len(head):
        raise TableError(f"{name} is empty" + (f" from {unit} {given} on." if given else "."))
    place, has_names = _top_of_table(head, hints.expect) if given is None else (place, given > 0)
    (line, cells), above = head[place], head[place - 1]
    if has_names and place + 1 == len(head):
        raise TableError(f"{name} has no rows of data below its header, {unit} {line}.")
    is_lone = len(cells) == 1 and above.line + 1 == line and not COMMENT.match(above.cells[0])
    is_unsure = has_names and is_lone and not hints.expect and not _QUANTITY.search(cells[0])
    if given is None and (is_unsure or cells == list(map(str, range(len(cells))))):  # as in pandas
        raise TableError(
            f"{name}, {unit} {line}: {', '.join(cells[:3])!r} may be the header or data. Give"
            " --header with the header's line, or with 0 for none (in Python, header=)."
        )
    return Header(cells if has_names else [], line, head[place + has_names :], head[:place])


def _top_of_table(head: list[Row], expect: Sequence[str]) -> tuple[int, bool]:
    """The place of the table's first row, and whether that is a header."""
    rows, wanted = [filled(row.cells) for row in head], set(map(squeezed, expect))
    plain = [k for k, cells in enumerate(rows) if not COMMENT.match(cells[0])]
    numeric = [k for k in plain if has_number(rows[k]) and not rows[k][0].endswith(":")]
    if not numeric:
        return next((k for k, cells in enumerate(rows) if not cells[0].startswith("# ")), 0), True
    later = numeric[len(numeric) // 2 :]
    usual = statistics.median_high(len(rows[k]) for k in later)
    width = statistics.mode(len(head[k].cells) for k in later)
    named = [len(wanted & set(map(squeezed, cells))) if wanted else 0 for cells in rows]

    def is_values(k: int) -> bool:
        return not _is_rule(rows[k]) and all(is_number(x) or _MISSING.fullmatch(x) for x in rows[k])

    def is_data(k: int) -> bool:
        return is_values(k) or (k in numeric and len(rows[k]) > _NEARLY_FULL * usual)

    def may_be_header(k: int) -> bool:
        least = _NEARLY_FULL * usual - 1 if k in plain else usual - 1
        return bool(named[k] or (len(rows[k]) > least and not _is_rule(rows[k])))

    def fitness(k: int) -> tuple[int, ...]:
        # A frame's index has no name. Between spaces, a title may have more words than the header.
        size = min(len(rows[k]) + (not head[k].cells[0]), width) * (len(rows[k]) <= width)
        may_be_damaged = any(re.search(r"\d", x) or _MISSING.fullmatch(x) for x in rows[k])
        return named[k], not _is_units(rows[k]), size, k in plain, not may_be_damaged, k

    best = named.index(max(named))
    if (below := _header_below_notes(head, rows, named)) is not None:
        return below, True
    figures = [x for x in rows[best] if is_number(x) and squeezed(x) not in wanted]
    is_named = named[best] and len(figures) < sum(map(is_number, rows[later[0]]))
    is_named = is_named and not any(is_values(k) and len(rows[k]) == width for k in range(best))
    first = next(filter(is_data, range(best + 1 if is_named else 0, len(rows))), len(rows))
    headers = list(filter(may_be_header, range(first)))
    return (max(headers, key=fitness), True) if headers else (first % len(rows), False)


def _header_below_notes(head: list[Row], rows: list[list[str]], named: list[int]) -> int | None:
    """The header of numbered rows, where notes such as `Seed,42` stand apart above it."""
    first = next((k for k, cells in enumerate(rows) if is_number(cells[0])), 0)
    if first < 2:
        return None
    names, is_apart = rows[first - 1], head[first - 1].line > head[first - 2].line + 1
    is_text = not any(is_number(x) or _MISSING.fullmatch(x) or COMMENT.match(x) for x in names)
    is_new = names not in rows[: first - 1] and len(names) == len(rows[first]) > 1
    is_header = is_apart and is_text and is_new and not _is_units(names) and not any(named)
    return first - 1 if is_header or squeezed(names[0]) == CORNER else None


def rows_of_data(
    name: str, unit: str, names: Sequence[str], body: Body, hints: Hints, top: int = 0
) -> Places:
    """The rows that are data. `unit` is "line" or "row", and `top` is the line of the header."""
    where, everything = f"{name}, {unit}", np.arange(len(body.lines))
    kept, skipped = ({*everything[np.isin(body.lines, [*x])]} for x in (hints.keep, hints.skip))
    # The table's first column, beyond any margin, has the rows' ids or labels.
    lead = next((k for k, x in enumerate(body.columns) if names[k] or 2 * x.null_count < len(x)), 0)
    marked = body.matching(lead, f"^{_MARK}") if body.text else []
    source = body.text.splitlines() if marked else []
    unquoted = {row for row in marked if not source[body.lines[row] - 1].lstrip().startswith(b'"')}
    passed = dict(_between_rows(names, body, lead, marked, unquoted))
    rows = np.delete(everything, [*passed, *skipped])
    headers = [row for row, kind in passed.items() if kind == "the header again"]
    for batch in np.split(rows, np.searchsorted(rows, headers)):
        footer = _footer(body, batch, lead)
        passed |= dict(_opening(body, batch[: len(batch) - len(footer)])) | footer
    passed = {row: passed[row] for row in sorted(passed.keys() - kept - skipped)}
    for row in sorted(body.misfits.keys() - passed.keys() - skipped):
        raise TableError(
            f"{where} {body.lines[row]}: {len(body.misfits[row])} cells, where the table has"
            f" {len(body.columns)} columns. Look for a missing cell, a note, a total, or a"
            " separator inside a value; or give --delimiter, --header or --skip."
        )
    if not len(rows := np.delete(everything, [*passed, *skipped])):
        raise TableError(f"{name} has no rows of data.")
    _require_all_rows(where, body, rows, passed)
    if len(body.columns) == 1 and not hints.skip:
        lines = np.append(top or body.lines[0], body.lines[: rows[-1] + 1])
        for gap in lines[:-1][np.diff(lines) > 1][:1] + 1:
            warn(f"{where} {gap}: empty rows were passed over, so the figures are of the others.")
    if doubts := {k: x for k, x in _doubts(body, rows, lead, [*unquoted]) if k not in kept}:
        refuse_lines(where, body.lines[sorted(doubts)], doubts[min(doubts)])
    _report(name, unit, body, passed)
    return rows


def refuse_lines(where: str, lines: Sequence[int] | np.ndarray, doubt: str) -> NoReturn:
    """Refuse lines that may or may not be data. The doubt is that about the first."""
    listed = ",".join(map(str, lines[: 10 * _LISTED]))
    raise TableError(
        f"{where} {lines[0]}: {doubt}. Give --skip {listed} to leave that out, or --keep {listed}"
        " if it is data (in Python, skip= or keep=)."
    )


def _between_rows(
    names: Sequence[str], body: Body, lead: int, marked: list[int], unquoted: set[int]
) -> Iterator[tuple[int, str]]:
    """Comments, rules and repeated headers, which may stand anywhere."""
    suspects, header = {*body.misfits, *marked}, []
    if words := [k for k, text in enumerate(names) if text and not is_number(text)]:
        header = list(map(squeezed, filled(names)))
        suspects.update(body.matching(words[-1], f"(?i)^{re.escape(names[words[-1]])}$"))
    is_numbered = is_number(str(body.columns[lead][0].as_py()))
    for row in sorted(suspects):
        cells, fits = body.words(row), row not in body.misfits
        is_no_id = is_numbered and row in unquoted
        if [squeezed(cell) for cell in cells if not re.fullmatch(_MARK, cell)] == header:
            yield row, "the header again"
        elif _is_rule(cells) and not fits:
            yield row, "a rule"
        elif COMMENT.match(cells[0]) and (is_no_id or not fits or not has_number(cells)):
            yield row, "a comment"


def _opening(body: Body, batch: Places) -> Iterator[tuple[int, str]]:
    """Rules and units under a header, and summaries there that their figures prove."""
    summaries = []
    for row in batch[:-1][:_EDGE_ROWS].tolist():
        if _is_rule(cells := body.words(row)) or _is_units(cells):
            yield row, "a rule" if _is_rule(cells) else "units, by which no number is scaled"
        elif _SUMMARY.fullmatch(cells[0]):
            summaries.append(row)
        else:
            break
    if any(_summarises(body, row, batch[batch > summaries[-1]]) for row in summaries):
        yield from ((row, "a summary") for row in summaries)


def _footer(body: Body, batch: Places, lead: int) -> dict[int, str]:
    """The last rows of a batch, if the first of them is certainly no data and the others may be."""
    numeric = (row for row in batch[:_EDGE_ROWS].tolist() if has_number(body.cells(row)))
    unlabelled = (row for row in numeric if not _SUMMARY.fullmatch(body.words(row)[0]))
    first_rows = list(itertools.islice(unlabelled, 2))
    spacing = np.diff(body.lines[batch[:3]]).min(initial=2) if len(batch) > 2 else 1
    footer, possible = dict[int, str](), dict[int, str]()
    for above, row in reversed(list(itertools.pairwise(batch[-_EDGE_ROWS:].tolist()))):
        cells = body.words(row)
        breaks = "".join(body.cells(above)).count("\n") * bool(body.text)  # inside its cells
        is_apart = body.lines[row] - body.lines[above] - breaks > spacing
        has_figures = has_number(cells) and row not in body.misfits
        stands_out = _stands_out(body, row, lead, first_rows)
        if row <= min(first_rows, default=row):
            break
        is_note = is_apart or not has_figures or re.match(r"(?i)(rows|records)\b", cells[0])
        if _is_rule(cells) or (is_note and _NOTE.match(" ".join(cells))):
            possible[row], is_certain = "a rule" if _is_rule(cells) else "a note", True
        elif _SUMMARY.fullmatch(cells[0]):
            is_certain = is_apart or stands_out or bool(re.search(f"(?i){_STATISTIC}", cells[0]))
            possible[row] = "a summary"
        elif has_figures and stands_out:  # under a label in any language, or under none
            possible[row], is_certain = "a summary", False
        elif not has_figures and _is_prose(cells):
            possible[row], is_certain = "a note", is_apart and (stands_out or not has_number(cells))
        else:
            break
        if is_certain or (has_figures and _summarises(body, row, batch[batch < row])):
            footer = dict(possible)
    return footer


def _stands_out(body: Body, row: int, lead: int, others: Sequence[int]) -> bool:
    """Whether a row's label is unlike those of others that are numbered, as 7 or S-007 is."""

    def form(row: int) -> str:
        text = body.words(row)[0] if row in body.misfits else body.cells(row)[lead]
        return "0" if is_number(text) and "%" not in text else re.sub(r"\d+", "0", text)

    forms = {form(other) for other in others if other != row}
    is_numbered = forms == {"0"} or (len(others) > 1 and len(forms) == 1 and "0" in min(forms))
    return is_numbered and form(row) not in forms


def _summarises(body: Body, row: int, data: Places) -> bool:
    """Whether half of a row's figures are what its label says, to the digits that they show."""
    label = " ".join(cell for cell in body.cells(row) if not is_number(cell))
    named = [f for word, f in _FIGURES.items() if re.search(rf"(?i)\b({word})\b", label)]
    verdicts = []
    for cell, column in zip(body.cells(row), body.columns, strict=False):
        if is_number(cell) and row not in body.misfits:
            found = numerals(column.take(np.append(data, row)).cast(pa.string()))
            values = found.values(mark := found.shown_mark() or ".")
            figure, values = values[-1], values[:-1][~np.isnan(values[:-1])]
            decimals = len(re.sub(r"\D", "", cell.partition(mark)[2])) + 2 * cell.endswith("%")
            # Under an unknown label, agreeing to the nearest whole number could be chance.
            rounding = 0.5 * 10.0**-decimals * bool(named or decimals) + 1e-9 * abs(figure)
            if np.count_nonzero(values) > 1 and np.any(values != figure):
                misses = [abs(f(values) - figure) for f in named or (np.sum, np.mean)]
                verdicts.append(min(misses) <= rounding)
    return any(verdicts) and 2 * sum(verdicts) >= len(verdicts)


def _doubts(body: Body, rows: Places, lead: int, marked: list[int]) -> Iterator[tuple[int, str]]:
    """Rows among the data that may be comments or summaries. A total would pass for the worst."""

    def rare(found: list[int]) -> list[int]:  # a word that is common is a category
        found = np.intersect1d(found, rows).astype(int).tolist() if found else []
        return found if len(found) <= max(len(rows) / 3, 1) else []

    for row in rare(marked):
        if COMMENT.match(text := body.words(row)[0]):
            yield row, f"{text!r} starts like a comment"
    last, label = int(rows[-1]), body.cells(rows[-1])[lead]
    is_odd = _stands_out(body, last, lead, rows[-_LISTED:-1].tolist())
    is_odd = is_odd and (not re.search(r"\d", label) or bool(_SUMMARY.fullmatch(label)))
    is_named = _SUMMARY.fullmatch(label) and re.search(rf"(?i)\b({_TOTAL}|{_MEAN})\b", label)
    means = rare(body.matching(lead, f"(?i)^({_MEAN}|std ?dev) ?:?$"))
    for row in means + [last] * bool((is_odd or is_named) and has_number(body.cells(last))):
        yield row, f"{body.cells(row)[lead]!r} looks like a summary"
    for column in (k for k, x in enumerate(body.cells(rows[0])) if k == lead or not is_number(x)):
        totals = body.matching(column, rf"(?i)(^|\PL)({_TOTAL})(\PL|$)")
        if totals and not _summarises(body, totals[0], rows[rows < totals[0]]):
            totals = rare(body.matching(column, f"(?i)^({_TOTAL}) ?:?$"))
        for row in np.intersect1d(totals, rows).tolist() if totals else ():
            yield row, f"{body.cells(row)[column]!r} marks a row of totals"


def _require_all_rows(where: str, body: Body, rows: Places, passed: dict[int, str]) -> None:
    """A line under the table may count its rows. A database counts its totals among them."""
    trimmings = sum(kind != "a summary" for row, kind in passed.items() if row < rows[-1])
    for row in (row for row in passed if row > rows[-1]):
        count = _COUNT_ANYWHERE.search(text := " ".join(body.words(row)))
        digits = count and re.sub(r"\D", "", count["before"] or count["after"] or "")
        if count and (not digits or int(digits) > row - trimmings):
            raise TableError(
                f"{where} {body.lines[row]}: {text!r} tells of more than the table's {len(rows):,}"
                f" rows, so it seems to be cut short. Export all of it, or give --skip"
                f" {body.lines[row]} to use the rows that it has (in Python, skip=)."
            )
        trimmings += passed[row] != "a summary"


def _report(name: str, unit: str, body: Body, passed: dict[int, str]) -> None:
    parts = []
    for row, kind in list(passed.items())[:_LISTED]:
        text = " ".join(body.words(row))
        parts.append(f"{unit} {body.lines[row]} ({kind}: {text[:40] + '...' * (len(text) > 40)!r})")
    if (more := len(passed) - _LISTED) > 0:
        parts.append(f"and {more:,} more, down to {unit} {body.lines[max(passed)]}")
    if parts:
        warn(f"{name}: passed over as no data: {', '.join(parts)}. --keep takes any as data.")


def _is_rule(cells: Sequence[str]) -> bool:
    return bool(_RULE.fullmatch(" ".join(cells)))


def _is_prose(cells: Sequence[str]) -> bool:
    is_damaged = is_number(cells[0]) or any(map(_MISSING.fullmatch, cells))
    return bool(_PROSE.search(" ".join(cells))) and not is_damaged


def _is_units(cells: Sequence[str]) -> bool:
    """Whether the cells give the columns' units or types, such as `EUR m`, `[%]` or `int64`."""
    units = [cell for cell in cells if not _NO_UNIT.fullmatch(cell)]
    return bool(units) and all(_UNIT.fullmatch(x[:40]) and not is_number(x) for x in units)
