"""Labels or derivatives in a table of their own, whose rows are matched by a key or in order."""

import itertools
import warnings
from typing import Any, NamedTuple

import numpy as np

from .._internal._faults import TableError, faults_where
from ..io._names import is_label, is_serial
from ..io._table import Table


class Match(NamedTuple):
    """How a second table goes with the first.

    Attributes:
        keys: the columns of both that tell which rows belong together; none if they are in order.
        rows: for each row of the first table, its row in the second.
        columns: of the second table, beside keys and row labels.
    """

    keys: list[str]
    rows: Any
    columns: list[str]


def match(table: Table, other: Table) -> Match:
    """A key is a column that both tables name, with mostly the same values."""
    shared = {}
    for index, name in enumerate(other.names):
        # A leading column without a name holds row names; in a table without any, it is data.
        row_names = index == 0 and len(other._unnamed) < len(other.names)
        if name in table and len(other.names) > 1 and (index not in other._unnamed or row_names):
            own, theirs = _comparable(table, other, name)
            distinct = set(own), set(theirs)
            if 2 * len(distinct[0] & distinct[1]) > min(map(len, distinct)) or is_label(name):
                shared[name] = own, theirs
    columns = [name for name in other.names if name not in shared]
    ids = [n for n in columns if is_label(n) or is_serial(n) or _is_index(other, n)]
    columns = [name for name in columns if name not in ids] or columns
    if not shared:
        if len(other) != len(table):
            raise TableError(
                f"{other.name} has {len(other):,} rows, but must have the {len(table):,} of"
                f" {table.name}, or a column of the same name that tells which is which."
            )
        if len(columns) < len(other.names):
            warnings.warn(
                f"{other.name}: rows were matched in order, since {table.name} has no column"
                f" {ids[0]} with the same values.",
                stacklevel=5,
            )
        return Match([], slice(None), columns)
    # A frame that is sorted and saved may be numbered anew, so its index is the last resort.
    named = [name for name in shared if not _is_index(other, name)]
    ranked = sorted(named, key=lambda name: not (is_label(name) or is_serial(name)))
    choices = [*([name] for name in ranked), *map(list, itertools.combinations(ranked, 2)), ranked]
    keys = next(
        (keys for keys in choices if len(set(_cells(shared, keys, 0))) == len(table)), list(shared)
    )
    return Match(keys, _rows(table, other, keys, shared), columns)


def _is_index(table: Table, name: str) -> bool:
    return table.names[0] == name and table._unnamed == {0} and len(table.names) > 1


def _comparable(table: Table, other: Table, name: str) -> list[list[Any]]:
    """A column of both, as numbers if it has them in both, so that 007 and 7.0 are the same."""
    texts = [part.text(name) for part in (table, other)]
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


def _rows(table: Table, other: Table, keys: list[str], shared: dict[str, Any]) -> Any:
    own, theirs = (_cells(shared, keys, side) for side in (0, 1))
    if own == theirs:
        return slice(None)
    title, places = " and ".join(keys), dict(zip(theirs, itertools.count()))
    repeated = np.array([places[key] != row for row, key in enumerate(theirs)])
    other.refuse(faults_where(repeated, title, other.text(keys[0]), "occurs again further down"))
    rows = np.array([places.get(key, -1) for key in own])
    table.refuse(faults_where(rows < 0, title, table.text(keys[0]), f"has no row in {other.name}"))
    if spare := len(other) - len(np.unique(rows)):
        message = f"{spare:,} of its rows have no {title} in {table.name}, and were left out"
        warnings.warn(f"{other.name}: {message}.", stacklevel=6)
    return rows
