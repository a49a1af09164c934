"""Labels or derivatives in a table of their own, whose rows are matched by a key or in order."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from .._internal._checks import warn
from .._internal._faults import TableError, faults_where
from ..io._names import counts_rows, is_label, is_serial
from ..io._numbers import matches
from ..io._table import Table


class Match(NamedTuple):
    """How a second table goes with the first.

    Attributes:
        keys: the first table's columns that tell which rows go together; none if they are in order.
        rows: for each row of the first table, its row in the second.
        columns: of the second table, beside keys and row labels.
    """

    keys: list[str]
    rows: Any
    columns: list[str]


def match(table: Table, other: Table, wanted: str | None = None) -> Match:
    """A key is a column that both tables have, with mostly the same values.

    Args:
        wanted: a column of the second table that is known to be no key.
    """
    shared = {}
    for index, name in enumerate(other.names):
        # A leading column without a name holds row names; in a table without any, it is data.
        row_names = index == 0 and len(other._unnamed) < len(other.names)
        if name in table and len(other.names) > 1 and (index not in other._unnamed or row_names):
            own, theirs = _comparable(table.text(name), other.text(name))
            distinct = set(own), set(theirs)
            if 2 * len(distinct[0] & distinct[1]) > min(map(len, distinct)) or is_label(name):
                shared[name] = own, theirs
    columns = [name for name in other.names if name not in shared]
    if len(columns) > 1 and all(_is_index(other, name) for name in shared):
        spare = [
            name for name in columns if not wanted or name != other.names[other._index(wanted)]
        ]
        if found := _renamed_key(table, other, spare):
            key, their_key, cells = found
            message = f"its column {their_key} was joined to the column {key} of {table.name}"
            warn(f"{other.name}: {message}, which has the same values.")
            rest = [name for name in columns if name != their_key]
            rest = [name for name in rest if not is_label(name) and not is_serial(name)] or rest
            return Match([key], _rows(table, other, {key: cells}, [key], their_key), rest)
    ids = [n for n in columns if is_label(n) or is_serial(n) or _is_index(other, n)]
    columns = [name for name in columns if name not in ids] or columns
    if not shared:
        if len(other) != len(table):
            raise TableError(
                f"{other.name} has {len(other):,} rows, but must have the {len(table):,} of"
                f" {table.name}, or a column of the same name that tells which is which."
            )
        if len(columns) < len(other.names):
            warn(
                f"{other.name}: rows were matched in order, since {table.name} has no column"
                f" {ids[0]} with the same values."
            )
        return Match([], slice(None), columns)
    # A frame that is sorted and saved may be numbered anew, so its index is the last resort.
    named = [name for name in shared if not _is_index(other, name)]
    ranked = sorted(named, key=lambda name: not (is_label(name) or is_serial(name)))
    choices = [*([name] for name in ranked), *map(list, itertools.combinations(ranked, 2)), ranked]
    keys = next(
        (keys for keys in choices if len(set(_cells(shared, keys, 0))) == len(table)), list(shared)
    )
    return Match(keys, _rows(table, other, shared, keys, keys[0]), columns)


def _renamed_key(table: Table, other: Table, columns: list[str]) -> tuple[str, str, Any] | None:
    """A key that the tables name differently: its two names, and its cells in each."""
    theirs = [name for name in columns if _tells_rows_apart(other, name)]
    own = [name for name in table.names if theirs and _tells_rows_apart(table, name)]
    own = [name for name in own if is_label(name) or is_serial(name)] or own
    found = []
    for key, their_key in itertools.product(own, theirs):
        cells = _comparable(table.text(key), other.text(their_key))
        common = len(set(cells[0]) & set(cells[1]))
        # Rows that one file counts from 0 and the other from 1 overlap too.
        is_shifted = len(table) == len(other) and counts_rows(other.parse(their_key)[0])
        if common == len(table) or (2 * common > len(table) and not is_shifted):
            found.append((key, their_key, cells))
    joins = {tuple(map(dict(zip(b, itertools.count())).get, a)) for *_, (a, b) in found}
    if len(joins) > 1:
        pairs = ", or ".join(f"{key} to {their_key}" for key, their_key, _ in found)
        raise TableError(
            f"{table.name} and {other.name} can be joined in several ways: {pairs}. Give the key"
            " the same name in both."
        )
    return found[0] if found else None


def _tells_rows_apart(table: Table, name: str) -> bool:
    """Whether a named column holds text or whole numbers, none of them twice."""
    if table.names.count(name) > 1 or (index := table._index(name)) in table._unnamed:
        return False
    first = table._columns[index][:100].cast("string")
    if matches(first, r"^[^a-zA-Z]*[.,][0-9]*[1-9]").any():
        return False
    return len(set(table.text(name)) - {""}) == len(table)


def _is_index(table: Table, name: str) -> bool:
    return table.names[0] == name and table._unnamed == {0} and len(table.names) > 1


def _comparable(*texts: np.ndarray) -> list[list[Any]]:
    """A column of both, as numbers if it has them in both, so that 007 and 7.0 are the same."""
    if set(texts[0]) <= set(texts[1]):
        return [cells.tolist() for cells in texts]
    try:
        numbers = [cells.astype(float) for cells in texts]
    except ValueError:
        return [[cell.casefold() for cell in cells] for cells in texts]
    exact = all(np.all(np.abs(values) < 2**53) for values in numbers)
    return [values.tolist() for values in (numbers if exact else texts)]


def _cells(shared: dict[str, Any], keys: list[str], side: int) -> list[tuple[Any, ...]]:
    return list(zip(*(shared[name][side] for name in keys), strict=True))


def _rows(
    table: Table, other: Table, shared: dict[str, Any], keys: list[str], their_key: str
) -> Any:
    own, theirs = (_cells(shared, keys, side) for side in (0, 1))
    if own == theirs:
        return slice(None)
    title, places = " and ".join(keys), dict(zip(theirs, itertools.count()))
    repeated = np.array([places[key] != row for row, key in enumerate(theirs)])
    other.refuse(faults_where(repeated, title, other.text(their_key), "occurs again further down"))
    rows = np.array([places.get(key, -1) for key in own])
    table.refuse(faults_where(rows < 0, title, table.text(keys[0]), f"has no row in {other.name}"))
    if spare := len(other) - len(np.unique(rows)):
        message = f"{spare:,} of its rows have no {title} in {table.name}, and were left out"
        warn(f"{other.name}: {message}.")
    return rows
