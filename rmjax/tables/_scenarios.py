"""Whether a table's rows are one distribution of equally likely scenarios, or which of them are."""

import contextlib
import datetime
import re
import shlex
from collections.abc import Mapping, Sequence
from typing import Literal
from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float

from .._internal._faults import TableError, faults_where
from ..io._names import is_label, is_serial, words_of
from ..io._numbers import Cells, mask, numerals, plain_values
from ..io._table import Column, Table

# The names of columns, as `words_of` spells them. A unit may follow, as in "time (years)".
_UNIT = r"(_?(\(.*\)|\[.*\]|%|pct))?"
_WEIGHTS = re.compile(
    r"((scen(ario)?|path|sample|sim(ulation)?|event|row|state|importance|prob|rel(ative)?)_?)?"
    r"(w|wts?|wgt|weight(s|ing)?|p|pr|probs?|proba|probabilit(y|ies|é)|likelihoods?|mass|count"
    rf"|likelihood_?ratios?|freq(uency)?|gewicht(ung)?|wahrscheinlichkeit|poids){_UNIT}"
)
_DATES = re.compile(
    r"((.*_)?(date|horizon)|((proj(ection)?|cal(endar)?|policy|valuation|reporting|forecast|future"
    r"|sim(ulation)?|time)_?)?(year|yr|quarter|month|week|day|period|step)s?|time(_?(stamp|point))?"
    rf"|t|as_?of|jahr|monat|datum|stichtag|année|mois)(_?(no|nr|number|index))?{_UNIT}"
)
_DATE_FORMS = "%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y"
_FIRST_ROWS = 100  # which show that most columns are no probabilities, without parsing them whole
_ROUNDED_SUM = 2e-3  # by which probabilities of three decimals may miss 1


def is_calendar(name: str) -> bool:
    return bool(_DATES.fullmatch(words_of(name)))


def is_weight(name: str) -> bool:
    return bool(_WEIGHTS.fullmatch(words_of(name)))


def is_row_label(table: Table, column: Column) -> bool:
    """Whether a column's name, or its lack of one, says that it only tells rows apart."""
    if is_label(column.name) or (table._has_names and not column.is_named):
        return True
    return is_serial(column.name) and is_whole(table.parse(column.name)[0])


def is_whole(values: np.ndarray) -> bool:
    return not np.any(values % 1 > 0)


def rows_where(table: Table, wanted: Mapping[str, object] | None) -> Table:
    """The rows that have these values in these columns."""
    for name, value in (wanted or {}).items():
        cells = _labels(table, name)
        labels = pc.unique(cells).to_pylist()
        text, days = str(value).strip(), {label: _days(label) for label in labels}
        found = [label for label in labels if _meaning(label) == _meaning(text)]
        if not found and len(day := set(_days(text).values())) == 1:  # in another spelling
            forms = [form for form in _DATE_FORMS if all(form in x for x in days.values())]
            found = [x for x in labels if {days[x][form] for form in forms} == day]
        if not found:
            listed = ", ".join(labels[:30]) + ", ..." * (len(labels) > 30)
            raise TableError(f"{table.name} has no row whose {name} is {value}. It has: {listed}.")
        table = table._take(np.flatnonzero(mask(pc.is_in(cells, pa.array(found)))))
    return table


def groups_of(table: Table, by: Sequence[str]) -> dict[tuple[str, ...], np.ndarray | slice]:
    """Each group's rows by its labels, in the order of their first rows."""
    if not by:
        return {(): slice(None)}
    columns = [_labels(table, name) for name in by]
    keys = pc.binary_join_element_wise(*columns, "\0")
    codes = np.asarray(pc.index_in(keys, pc.unique(keys)))
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return {tuple(cells[rows[0]].as_py() for cells in columns): rows for rows in groups}


def _labels(table: Table, name: str) -> Cells:
    """A column as text. Labels that differ only in spelling may be one group or two."""
    cells = table._column(name).cells.cast(pa.string())
    if cells.null_count:
        table.refuse(faults_where(np.asarray(cells.is_null()), name, table.text(name), ""))
    labels, seen = pc.unique(cells).to_pylist(), dict[object, str]()
    days = [_days(label) for label in labels]
    # 03/04/2027 and 04/03/2027 are two days, if one form fits the whole column.
    is_mixed = not any(all(form in x for x in days) for form in _DATE_FORMS)
    for label, found in zip(labels, days, strict=True):
        meanings: list[object] = [_meaning(label), *(x for x in found.values() if is_mixed)]
        for first in {seen.setdefault(meaning, label) for meaning in meanings} - {label}:
            raise ValueError(
                f"Column {name} has both {first!r} and {label!r}. Spell them alike if they are"
                " one group, or rename one of them."
            )
    return cells


def _days(label: str) -> dict[str, datetime.date]:
    """The day that a label names, in each form that it fits."""
    words, found = re.findall(r"\w+", re.sub("[ T]00:00(:00)?$", "", label)), {}
    for form in _DATE_FORMS if len(words) == 3 else ():
        with contextlib.suppress(ValueError):
            found[form] = datetime.datetime.strptime(" ".join(words), form).date()
    return found


def _meaning(label: str) -> str:
    """A label without its letter case, the way its accents are stored, or a whole number's .0."""
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", normalize("NFC", label).casefold())


def masses(table: Table, column: str) -> Float[np.ndarray, " rows"]:
    """A column of weights, none of which is negative, and not all of which are zero."""
    values = table.numbers(column)[:, 0]
    table.refuse(faults_where(values < 0, column, values, "is negative"))
    if not values.any():
        raise TableError(f"{table.name}, column {column}: the weights are all zero.")
    return values


def weights_of(
    table: Table, column: str | Literal[False] | None, used: Sequence[str], groups: int = 1
) -> Float[np.ndarray, " rows"] | None:
    """The chosen weights. If none were chosen, no column beside those `used` may look like them."""
    if column is not None:
        return masses(table, column) if column else None
    for name in (x.name for x in table._others(used) if x.has_numbers and _weighs(x, groups)):
        raise TableError(
            f"{table.name} has the column {name}, which looks like the rows' probabilities. Give"
            f" --weights {shlex.quote(name)} if it is, or else --unweighted (in Python,"
            f" weights={name!r} or weights=False)."
        )
    return None


def _weighs(column: Column, groups: int) -> bool:
    """Whether it has unequal numbers that are named like weights, or sum to 1 in each group."""

    def values_of(cells: Cells) -> np.ndarray:
        if (plain := plain_values(cells)) is not None:
            return plain
        return (found := numerals(cells)).values(found.shown_mark() or ".")

    cells, first = column.cells, values_of(column.cells[:_FIRST_ROWS])
    if is_weight(column.name):
        return not np.any(first < 0) and _distinct(cells) + bool(cells.null_count) > 1
    if not (first.min() >= 0 and first.sum() < groups * (1 + _ROUNDED_SUM)):
        return False
    values = values_of(cells)
    is_unequal = 0 <= values.min() < values.max() < 1
    return bool(is_unequal and abs(values.sum() / groups - 1) < _ROUNDED_SUM)


def require_one_date(table: Table, used: Sequence[str], by: Sequence[str] | None = None) -> None:
    """Refuse a long table, which has each scenario at several dates or for several desks.

    Args:
        used: columns that may vary, since they hold the losses or the state.
        by: the columns that tell groups apart, where the caller can measure groups.
    """
    table = table._take(np.arange(len(table))) if by else table  # in one piece, to take from often
    for rows in groups_of(table, by or ()).values():
        part = table if isinstance(rows, slice) else table._take(rows)
        if column := _repeating_column(part, part._others([*used, *(by or ())])):
            name, cells = column.name, column.cells
            choice = shlex.quote(f"{name}={cells[-1].as_py()}")
            each = f" --by {shlex.quote(name)} for figures at each," if by is not None else ""
            python = " (in Python, by=, where= or pool=True)" if by is not None else ""
            raise TableError(
                f"{table.name} has rows for {_distinct(cells):,} values of {name}, which would be"
                f" measured together. Give{each} --where {choice} for one of them, or --pool if all"
                f" rows are scenarios of one distribution{python}."
            )


def _repeating_column(table: Table, among: list[Column]) -> Column | None:
    """A column of dates that repeat, or any whose values make a full grid with an id's."""
    counts = {column: _distinct(column.cells) for column in among if is_calendar(column.name)}
    if len(table) in counts.values():  # a history, with a row for each day
        return None
    for column in (x for x, count in counts.items() if 1 < count <= len(table) / 2):
        return column
    for ids in (column.cells for column in among if is_row_label(table, column)):
        if 1 < len(same := np.flatnonzero(mask(pc.equal(ids, ids[0])))) < len(table):
            for column in among:
                if _distinct(column.cells.take(same)) == len(same) == _distinct(column.cells):
                    return column
    return None


def _distinct(cells: Cells) -> int:
    return int(pc.count_distinct(cells).as_py())
