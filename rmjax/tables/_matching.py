"""Labels or derivatives in a table of their own, whose rows are matched by a key or in order."""

import itertools
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._internal._faults import TableError, faults_where
from .._internal._warnings import warn
from ..io._names import counts_rows, is_label, is_serial, words_of
from ..io._numbers import matches
from ..io._table import Table

_EVIDENCE_ROWS = 100  # enough to see that a column holds fractions, and so is no key
_CASES = re.compile("stress|case|shock|key")  # they name the rows of results, if not of inputs


class Pairing(NamedTuple):
    """What the user says of how two tables go together. See `rmjax.tables.fit`."""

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
    keys: list[str]
    rows: np.ndarray | slice
    columns: list[str]


class _Key(NamedTuple):
    """A column that both tables have: its name and its cells in each, in comparable form."""

    name: str
    their_name: str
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
    if pairs := [(x, y) for x, y in (pairing.join or {}).items() if y in other or x not in other]:
        keys = [_key(table, other, *pair) for pair in pairs]
        taken = {other._index(key.their_name) for key in keys}
        columns = [x for k, x in enumerate(other.names) if k not in taken and not _is_id(x)]
        return Match(other, [key.name for key in keys], _rows(table, other, keys), columns)
    shared = _shared_keys(table, other)
    columns = [name for name in other.names if name not in {key.name for key in shared}]
    # A frame that is sorted and saved may be numbered anew, so its index is the last resort.
    named = [key for key in shared if not _is_index(other, key.name)]
    if len(columns) > 1 and not named and not pairing.in_order:
        wanted = wanted and other.names[other._index(wanted)]
        if key := _renamed_key(table, other, [name for name in columns if name != wanted]):
            rows, name = _rows(table, other, [key]), key.their_name
            is_id = _is_id(name) or _CASES.fullmatch(words_of(name))
            if not (is_id or isinstance(rows, slice)) and counts_rows(other.parse(name)[0]):
                raise TableError(
                    f"{other.name}: its column {name} may be the key {key.name} of {table.name}, or"
                    f" only a rank. Give --join {key.name}={name}, or --in-order to match the rows"
                    " in order (in Python, join= or in_order=True)."
                )
            message = f"its column {key.their_name} was joined to the column {key.name}"
            warn(f"{other.name}: {message} of {table.name}, which has the same values.")
            columns.remove(key.their_name)
            columns = [name for name in columns if not _is_id(name)] or columns
            return Match(other, [key.name], rows, columns)

    ids = [name for name in columns if _is_id(name) or _is_index(other, name)]
    columns = [name for name in columns if name not in ids] or columns
    if shared:
        keys = _fewest_unique(named, len(table)) or shared
        return Match(other, [key.name for key in keys], _rows(table, other, keys), columns)
    if len(other) != len(table):
        raise TableError(
            f"{other.name} has {len(other):,} rows, but must have the {len(table):,} of"
            f" {table.name}, or a column of the same name that tells which is which."
        )
    for name in ids if len(columns) < len(other.names) and not pairing.in_order else ():
        if not np.all(np.diff(other.parse(name)[0]) == 1):
            raise TableError(
                f"{other.name} has the ids {name}, and {table.name} has no column with the same"
                f" values. Give --join COLUMN={name}, or --in-order if the rows are in the same"
                " order (in Python, join= or in_order=True)."
            )
        warn(f"{other.name}: rows were matched in order, since its {name} only counts them.")
    return Match(other, [], slice(None), columns)


def _shared_keys(table: Table, other: Table) -> list[_Key]:
    """The columns of one name in both tables that are called ids, or share most of their values."""
    found = []
    for index, name in enumerate(other.names):
        # A leading column without a name holds row names; in a table without any, it is data.
        row_names = index == 0 and len(other._unnamed) < len(other.names)
        if name in table and len(other.names) > 1 and (index not in other._unnamed or row_names):
            key = _key(table, other, name, name)
            distinct = min(len(set(key.cells)), len(set(key.their_cells)))
            if 2 * key.common > distinct or is_label(name):
                found.append(key)
    return found


def _fewest_unique(keys: list[_Key], rows: int) -> list[_Key] | None:
    """One, two or all of the keys, if they tell the first table's rows apart. Ids come first."""
    keys = sorted(keys, key=lambda key: not _is_id(key.name))
    for chosen in (*itertools.combinations(keys, 1), *itertools.combinations(keys, 2), keys):
        if len(set(zip(*(key.cells for key in chosen), strict=True))) == rows:
            return list(chosen)
    return None


def _renamed_key(table: Table, other: Table, columns: list[str]) -> _Key | None:
    """A key that the tables name differently, among these columns of the other."""
    theirs = [name for name in columns if _tells_rows_apart(other, name)]
    own = [name for name in table.names if theirs and _tells_rows_apart(table, name)]
    found = []
    for name, their_name in itertools.product(list(filter(_is_id, own)) or own, theirs):
        key = _key(table, other, name, their_name)
        # Rows that one file counts from 0 and the other from 1 overlap too.
        is_shifted = len(table) == len(other) and counts_rows(other.parse(their_name)[0])
        if key.common == len(table) or (2 * key.common > len(table) and not is_shifted):
            found.append(key)
    if len({tuple(_places(key.cells, key.their_cells)) for key in found}) > 1:
        pairs = ", or ".join(f"{key.name} to {key.their_name}" for key in found)
        raise TableError(
            f"{table.name} and {other.name} can be joined in several ways: {pairs}. Choose"
            " with --join OURS=THEIRS, or give --in-order (in Python, join= or in_order=True)."
        )
    return found[0] if found else None


def _tells_rows_apart(table: Table, name: str) -> bool:
    """Whether a named column holds text or whole numbers, none of them twice."""
    if table.names.count(name) > 1 or (index := table._index(name)) in table._unnamed:
        return False
    first = table._columns[index][:_EVIDENCE_ROWS].cast("string")
    if matches(first, r"^[^a-zA-Z]*[.,][0-9]*[1-9]").any():
        return False
    return len(set(table.text(name)) - {""}) == len(table)


def _is_id(name: str) -> bool:
    return is_label(name) or is_serial(name)


def _is_index(table: Table, name: str) -> bool:
    """Whether this is a saved frame's index: the first column, and the only one without a name."""
    return table.names[0] == name and table._unnamed == {0} and len(table.names) > 1


def _key(table: Table, other: Table, name: str, their_name: str) -> _Key:
    """The cells are numbers if both columns hold numbers, so that 007 and 7.0 are the same."""
    both = [table.text(name), other.text(their_name)]
    if not set(both[0]) <= set(both[1]):
        try:
            numbers = [cells.astype(float) for cells in both]
        except ValueError:
            both = [np.array([cell.casefold() for cell in cells], object) for cells in both]
        else:
            exact = all(np.all(np.abs(values) < 2**53) for values in numbers)
            both = numbers if exact else both
    return _Key(name, their_name, both[0].tolist(), both[1].tolist())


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
    title, first = " and ".join(key.name for key in keys), keys[0]
    repeated, rows = _places(theirs, theirs) != np.arange(len(other)), _places(own, theirs)
    their_text, text = other.text(first.their_name), table.text(first.name)
    other.refuse(faults_where(repeated, title, their_text, "occurs again further down"))
    table.refuse(faults_where(rows < 0, title, text, f"has no row in {other.name}"))
    if spare := len(other) - len(np.unique(rows)):
        message = f"{spare:,} of its rows have no {title} in {table.name}, and were left out"
        warn(f"{other.name}: {message}.")
    return rows
