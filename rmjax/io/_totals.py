"""Totals and other summaries, which would pass for the worst scenario or the largest policy."""

import itertools
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._internal._checks import warn
from .._internal._faults import TableError
from ._numbers import CURRENCY_CODES, are_numbers, clean, matches, plain_values

Check = Callable[[np.ndarray], Any]

SUMMARY_DOUBT = "looks like a summary, but was read as data"

_WORD = (
    r"((grand |sub-?)?total[est]?|sum(m[ae])?|som(me)?|suma|gesamt(summe|ergebnis)?|zwischensumme"
    r"|totaal|razem|celkem|toplam|összesen|итого|всего|[合総小][計计]|[總总][計计]|합계)"
)
_ANYWHERE = f"(?i)^{_WORD} ?:?$"
_MEAN = (
    "mean|average|avg|expected( loss| value)?|mittel(wert)?|durchschnitt|moyenne|m[eé]dia|promedio"
    "|gemiddelde|medel(värde)?|gjennomsnitt|gennemsnit|średnia|průměr|ortalama|среднее"
    "|平均[值値]?|평균"
)
_DEVIATION = (
    r"(st|std|standard)[ ._]*dev(iation)?(\.?[ps])?|std|sd|standardabweichung|[eé]cart.type"
)
# Words that may also name a scenario or a person, each with the figure that shows it does not.
_CHECKS: dict[str, Check] = {
    f"{_WORD}|all|overall": np.sum,
    f"{_MEAN}|all|overall": np.mean,
    "m[eé]diane?": np.median,
    "min(imum)?": np.min,
    "max(imum)?": np.max,
    "count|n|anzahl": len,
}
_STATISTIC = (
    rf"{_DEVIATION}|(st|std|standard)[ ._]*err(or)?|varian(ce|z)|[ct]?var|es|cte|value.at.risk"
    r"|expected.shortfall|skew(ness)?|kurt(osis)?|(percent|quant|quart)ile?"
    r"|summary( statistics)?|statistics?"
)
_ANY = "|".join([_STATISTIC, *_CHECKS])
_BESIDE = rf"[\W\d_]|th|st|nd|rd|of|all|the|overall|sample|loss(es)?|value|p&l|pnl|{CURRENCY_CODES}"
_SUMMARY = re.compile(rf"(?i)({_BESIDE})*({_ANY})({_BESIDE})*|\d+(\.\d+)? ?%")
_START = re.compile(rf"(?i)({_ANY})(?![^\W\d])")
_AT_THE_END = rf"(?i)\b{_WORD}\b|^({_MEAN}|median|max|min|std ?dev)$"
_LAST = 3
_MOST_SUBTOTALS = 8  # that are added up


def is_summary(label: str) -> bool:
    """Whether a cell is a label such as `Mean`, `Total (EUR)` or `VaR 99.5%`."""
    return (
        1 < len(label) < 40
        and not re.fullmatch(r"(?i)n\W?\d+", label)
        and bool(_SUMMARY.fullmatch(label))
    )


def starts_summary(line: str) -> bool:
    return bool(_START.match(line)) and not re.match(r"(?i)n[\W\d]*\d", line)


def is_statistic(label: str) -> bool:
    """Whether a summary's label is no name for anything else. ES is Spain, and SD a state."""
    return len(label) > 2 and bool(re.search(rf"(?i)\b({_STATISTIC})\b", label))


def summarises(cells: Sequence[str], above: Sequence[pa.Array], guess: Check = np.sum) -> bool:
    """Whether a row has the figures that its label promises, to the digits that it shows.

    Under an unknown label they must be those of the `guess`, and under none they may be the means.
    """
    label = " ".join(cell for cell in cells if is_summary(cell))
    checks = [f for word, f in _CHECKS.items() if re.search(rf"(?i)\b({word})\b", label)]
    is_labelled = re.search(r"[^\W\d]{2}", " ".join(cells))
    guesses: list[Check] = [guess] if is_labelled else [guess, np.mean]
    verdicts = []
    for cell, column in zip(cells, above, strict=True):
        texts = pa.chunked_array([*column.chunks, pa.array([cell])]).drop_null()
        if len(texts) < 3 or not are_numbers([cell, texts[0].as_py()]).all():
            continue
        values, mark = plain_values(texts), "."
        if values is None:
            mark = (cleaned := clean(texts)).evidence() or "."
            values = cleaned.values(mark)
        decimals = len(re.sub(r"\D", "", cell.partition(mark)[2])) + 2 * cell.endswith("%")
        # Without a label, agreeing to the nearest whole number could be chance.
        slack = 0.5 * 10.0**-decimals * bool(checks or decimals > 1) + 1e-9 * abs(values[-1])
        misses = [abs(f(values[:-1]) - values[-1]) for f in checks or guesses]
        if np.ptp(values) > 0 and (checks or (values[-1] and np.count_nonzero(values) > 3)):
            verdicts.append(min(misses) <= slack)
    return any(verdicts) and (2 * sum(verdicts) >= len(verdicts))


def refuse_labelled(name: str, columns: Sequence[pa.Array], place: Callable[[int], str]) -> None:
    """Check for summaries among the data.

    A word that is common in its column is a category, such as a total return swap, unless a row
    that has it adds up those before it.
    """
    for cells in columns:
        if not pa.types.is_string(cells.type):
            continue
        words = np.asarray(pc.greater_equal(cells, "A").fill_null(False))  # a quick first sieve
        totals = np.flatnonzero(words)[matches(cells.filter(words), rf"(?i)(^|\PL){_WORD}(\PL|$)")]
        rows = totals[matches(cells.take(totals), _ANYWHERE)] if len(totals) else totals
        is_rare = len(rows) <= max(len(cells) / 3, 1)
        if found := _subtotals(columns, totals[:_MOST_SUBTOTALS]) + rows[:1].tolist() * is_rare:
            raise TableError(
                f"{name}, {place(min(found))}: {cells[min(found)].as_py()!r} marks a row of totals."
                " Remove the row, or rename it if it is data."
            )
        # Among numbered rows, a summary stands out wherever it is.
        start = 0 if 0 < 3 * words.sum() <= len(cells) else max(len(cells) - _LAST, 1)
        rows = start + np.flatnonzero(words[start:])
        rows = rows[matches(cells.take(rows), _AT_THE_END)] if len(rows) else rows
        if len(rows) and not matches(cells[:start], _AT_THE_END).any():
            label = cells[rows[0]].as_py()
            warn(f"{name}, {place(rows[0])}: {label!r} {SUMMARY_DOUBT}.")


def _subtotals(columns: Sequence[pa.Array], rows: np.ndarray) -> list[int]:
    """Those of these rows that hold the sums of the lines since the one before."""
    found = []
    for last, row in itertools.pairwise([-1, *rows.tolist()]):
        texts = [pa.chunked_array(cells[last + 1 : row + 1].cast(pa.string())) for cells in columns]
        figures = ["Total", *(x[-1].as_py() or "" for x in texts)]  # whatever else it is called
        if summarises(figures, [texts[0][:0], *(x[:-1] for x in texts)]):
            found.append(row)
    return found


def warn_of_sum(name: str, column: str, values: np.ndarray, place: Callable[[int], str]) -> None:
    if (
        len(values) > 5
        and values[-1]
        and abs(values[:-1].sum() - values[-1]) < 1e-7 * abs(values[-1])
    ):
        where = f"{name}, {place(len(values) - 1)}, column {column}"
        warn(f"{where}: the last value is the sum of the others, but was read as data.")
