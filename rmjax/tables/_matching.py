"""Labels or derivatives in a table of their own, whose rows are matched by a key or in order."""

import itertools
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from .._internal._faults import TableError, faults_where
from .._internal._warnings import warn
from ..io._names import counts_rows, is_label, is_serial, words_of
from ..io._numbers import matches
from ..io._table import Column, Table

_EVIDENCE_ROWS = 100  # enough to see that a column holds fractions, and so is no key
_CASES = re.compile("stress|case|shock|key")  # they name the rows of results, if not of inputs


class Pairing(NamedTuple):
    """What the user says of how two tables go together. See `rmjax.tables.fit`."""

    target_column: str | None = None
    join: Mapping[str, str] | None = None
    in_order: bool = False


class Match(NamedTuple):
    """How another table goes with the first.

    Attributes:
        keys: the first table's columns that tell which rows go together; none if they are in order.
        rows: for each row of the first table, its row in the other.
        columns: the other table's, apart from keys and row labels.
    """

    other: Table
    keys: list[Column]
    rows: np.ndarray | slice
    columns: list[Column]


class _Key(NamedTuple):
    """A column of each table, and their cells in comparable form."""

    ours: Column
    theirs: Column
    cells: list[Hashable]
    their_cells: list[Hashable]

    @property
    def common(self) -> int:
        return len(set(self.cells) & set(self.their_cells))


def match(table: Table, other: Table, pairing: Pairing, wanted: str | None = None) -> Match:
    """Match the rows by a key, which both tables have with mostly the same values, or in order.

    Args:
        wanted: a column of the other table that is known to be no key.
    """
    pairs = [(x, y) for x, y in (pairing.join or {}).items() if y in other or x not in other]
    given = [_key(table._column(x), other._column(y)) for x, y in pairs]
    shared = given or _shared_keys(table, other)
    rest = [x for x in other._columns if all(x is not key.theirs for key in shared)]
    # A frame that is sorted and saved may be numbered anew, so its index is the last resort.
    named = [key for key in shared if key.theirs.is_named]
    if len(rest) > 1 and not (given or named or pairing.in_order):
        named = _renamed_key(table, other, [x for x in other._others([wanted]) if x in rest])
        rest = [column for column in rest if all(column is not key.theirs for key in named)]
    ids = [x for x in rest if _is_id(x) or (other._has_names and not x.is_named)]
    columns = [column for column in rest if column not in ids] or rest
    if keys := given or _fewest_unique(named, len(table)) or shared:
        return Match(other, [key.ours for key in keys], _rows(table, other, keys), columns)
    if len(other) != len(table):
        raise TableError(
            f"{other.name} has {len(other):,} rows, but must have the {len(table):,} of"
            f" {table.name}, or a column of the same name that tells which is which."
        )
    for name in (x.name for x in ids if x not in columns and not pairing.in_order):
        if not np.all(np.diff(other.parse(name)[0]) == 1):
            doubt = f"{table.name} has no column with the same values"
            _refuse(f"{other.name} has the ids {name}, and {doubt}", f"COLUMN={name}")
        warn(f"{other.name}: rows were matched in order, since its {name} only counts them.")
    return Match(other, [], slice(None), columns)


def _refuse(doubt: str, join: str) -> NoReturn:
    raise TableError(
        f"{doubt}. Give --join {join}, or --in-order if the rows are in the same order (in Python,"
        " join= or in_order=True)."
    )


def _shared_keys(table: Table, other: Table) -> list[_Key]:
    """The columns of one name in both tables that are called ids, or share most of their values."""
    found = []
    for place, column in enumerate(other._columns if len(other.names) > 1 else ()):
        # A leading column without a name holds row names; in a table without any, it is data.
        if column.name in table and (column.is_named or (place == 0 and other._has_names)):
            key = _key(table._column(column.name), column)
            distinct = min(len(set(key.cells)), len(set(key.their_cells)))
            if 2 * key.common > distinct or is_label(column.name):
                found.append(key)
    return found


def _fewest_unique(keys: list[_Key], rows: int) -> list[_Key] | None:
    """One, two or all of the keys, if they tell the first table's rows apart. Ids come first."""
    keys = sorted(keys, key=lambda key: not _is_id(key.ours))
    for chosen in (*itertools.combinations(keys, 1), *itertools.combinations(keys, 2), keys):
        if len(set(zip(*(key.cells for key in chosen), strict=True))) == rows:
            return list(chosen)
    return None


def _renamed_key(table: Table, other: Table, columns: list[Column]) -> list[_Key]:
    """The one key that the tables name differently, among these columns of the other, or none."""
    theirs = list(filter(_tells_rows_apart, columns))
    ours = list(filter(_tells_rows_apart, table._columns)) if theirs else []
    counters = [column for column in theirs if counts_rows(other.parse(column.name)[0])]
    found = []
    for key in itertools.starmap(_key, itertools.product([*filter(_is_id, ours)] or ours, theirs)):
        # Rows that one file counts from 0 and the other from 1 overlap too.
        is_shifted = len(table) == len(other) and key.theirs in counters
        if key.common == len(table) or (2 * key.common > len(table) and not is_shifted):
            found.append(key)
    if len({tuple(_places(key.cells, key.their_cells)) for key in found}) > 1:
        ways = ", or ".join(f"{key.ours.name} to {key.theirs.name}" for key in found)
        _refuse(
            f"{table.name} and {other.name} can be joined in several ways: {ways}", "OURS=THEIRS"
        )
    for key in found[:1]:
        name, own = key.theirs.name, f"the column {key.ours.name} of {table.name}"
        is_id = _is_id(key.theirs) or _CASES.fullmatch(words_of(name))
        if key.theirs in counters and not is_id and key.cells != key.their_cells:
            doubt = f"{other.name}: its column {name} may be {own}, or only a rank"
            _refuse(doubt, f"{key.ours.name}={name}")
        warn(f"{other.name}: its column {name} was joined to {own}, which has the same values.")
    return found[:1]


def _tells_rows_apart(column: Column) -> bool:
    """Whether a named column holds text or whole numbers, none of them twice."""
    first = column.cells[:_EVIDENCE_ROWS].cast("string")
    if not column.is_named or matches(first, r"^[^a-zA-Z]*[.,][0-9]*[1-9]").any():
        return False
    return len(set(column.text) - {""}) == len(column.cells)


def _is_id(column: Column) -> bool:
    return is_label(column.name) or is_serial(column.name)


def _key(ours: Column, theirs: Column) -> _Key:
    """The cells are numbers if both columns hold numbers, so that 007 and 7.0 are the same."""
    both = [ours.text, theirs.text]
    if not set(both[0]) <= set(both[1]):
        try:
            numbers = [cells.astype(float) for cells in both]
        except ValueError:
            both = [np.array([cell.casefold() for cell in cells], object) for cells in both]
        else:
            exact = all(np.all(np.abs(values) < 2**53) for values in numbers)
            both = numbers if exact else both
    return _Key(ours, theirs, both[0].tolist(), both[1].tolist())


def _places(cells: Sequence[Hashable], among: Sequence[Hashable]) -> np.ndarray:
    """The last place of each cell among the others, or -1."""
    places = dict(zip(among, itertools.count()))
    return np.array([places.get(cell, -1) for cell in cells])


def _rows(table: Table, other: Table, keys: list[_Key]) -> np.ndarray | slice:
    """For each row of the table, the one row of the other that has the same keys."""
    own = list(zip(*(key.cells for key in keys), strict=True))
    theirs = list(zip(*(key.their_cells for key in keys), strict=True))
    if own == theirs:
        return slice(None)
    title, first = " and ".join(key.ours.name for key in keys), keys[0]
    repeated, rows = _places(theirs, theirs) != np.arange(len(other)), _places(own, theirs)
    other.refuse(faults_where(repeated, title, first.theirs.text, "occurs again further down"))
    table.refuse(faults_where(rows < 0, title, first.ours.text, f"has no row in {other.name}"))
    if spare := len(other) - len(np.unique(rows)):
        message = f"{spare:,} of its rows have no {title} in {table.name}, and were left out"
        warn(f"{other.name}: {message}.")
    return rows
