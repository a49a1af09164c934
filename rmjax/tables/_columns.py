"""Which columns of a table are inputs, labels and derivatives."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._internal._checks import warn
from .._internal._faults import TableError, faults_where
from ..io._names import counts_rows, is_label, is_serial, simplified, squeezed, words_of
from ..io._reading import read, read_aligned
from ..io._table import Table
from ._keyed import Match, match

_EVIDENCE_ROWS = 10_000
_TELLING = 20  # an F statistic that chance gives less than once in a thousand, from 15 rows on


class Data(NamedTuple):
    names: tuple[str, ...]
    target: str
    x: np.ndarray
    y: np.ndarray
    dydx: np.ndarray | None
    weights: np.ndarray | None


def training_data(
    source: Any,
    target: Any,
    inputs: Sequence[str] | None,
    derivatives: Any,
    weights: str | None,
    column: str | None,
    options: dict[str, Any],
) -> Data:
    """`target` and `derivatives` are columns of the table, or tables of their own.

    `column` names the labels in a `target` that has several columns.
    """
    named = isinstance(target, str)
    table = read(source, expect=[target] * named + list(inputs or ()), **options)
    keys = list[str]()
    if named:
        if column is not None:
            raise ValueError("target_column is for a target that is a table of its own.")
        y, label = table.numbers(target)[:, 0], table.names[table._index(target)]
    else:
        labels = read(target, expect=[column] if column else (), **options)
        y, label, keys = _labels(table, labels, column)
    other = None if isinstance(derivatives, bool) else read(derivatives, **options)
    matched = None if other is None else match(table, other)
    keys += matched.keys if matched else []
    taken = {table._index(name) for name in (label if label in table else "", weights) if name}
    if inputs is None:
        names = _inputs(table, taken, keys, y)
    else:
        table.require(inputs := [inputs] if isinstance(inputs, str) else inputs)
        names = [table.names[table._index(name)] for name in inputs]
        if len(set(names)) < len(names) or taken & set(map(table._index, names)):
            raise ValueError("The inputs must differ from each other, the target and the weights.")
    if not names:
        raise TableError(f"{table.name} has no column of numbers left to be an input.")

    dydx = None
    if derivatives is True:
        slopes = [f"d_{name}" for name in names]
        found = [
            name for name in slopes if _has_exactly(table, name) and table._index(name) not in taken
        ]
        if found and found != slopes:
            raise TableError(
                f"{table.name} has {found[0]} but no {next(n for n in slopes if n not in found)}."
                " Give a derivative for every input, choose the inputs with --inputs, or use"
                " --no-derivatives (in Python, inputs= and derivatives=False)."
            )
        values = table.numbers([*names, *found])
        x, dydx = values[:, : len(names)], values[:, len(names) :] if found else None
    else:
        x = table.numbers(names)
        if other is not None and matched is not None:
            dydx = _derivatives(table, other, matched, names)
    mass = None if weights is None else masses(table, weights)
    return Data(tuple(names), label, x, y, dydx, mass)


def read_inputs(
    source: Any, names: Sequence[str], options: dict[str, Any]
) -> tuple[Table, np.ndarray]:
    """A table, and a proxy's inputs in it: by name, or in order if its columns have no names."""
    table = read_aligned(source, expect=names, **options)
    counted = table.names == tuple(f"x{k + 1}" for k in range(len(table.names)))
    by_place = len(table._unnamed) == len(table.names) or (
        counted and not any(name in table for name in names)
    )
    if by_place and len(table.names) != len(names):
        raise TableError(
            f"{table.name} has {len(table.names)} columns without names, but the proxy takes"
            f" {len(names)} inputs: {', '.join(names)}."
        )
    return table, table.numbers(table.names if by_place else names)


def masses(table: Table, column: str) -> np.ndarray:
    values = table.numbers(column)[:, 0]
    table.refuse(faults_where(values < 0, column, values, "is negative"))
    if not values.any():
        raise TableError(f"{table.name}, column {column}: the weights are all zero.")
    return values


def _has_exactly(table: Table, name: str) -> bool:
    """`dx` is no derivative to `x`, though a search by name would find it."""
    return squeezed(name[2:]) in map(_derivative_to, table.names)


def _derivative_to(name: str) -> str | None:
    return squeezed(simplified(name)[2:]) if simplified(name).startswith("d_") else None


def is_row_label(table: Table, index: int) -> bool:
    """Whether a column's name, or its lack of one, says that it only tells rows apart."""
    name = table.names[index]
    if is_label(name) or (index in table._unnamed and len(table._unnamed) < len(table.names)):
        return True
    return is_serial(name) and _is_whole(table, name)


def _is_whole(table: Table, name: str) -> bool:
    return not np.any(table.parse(name)[0] % 1 > 0)


def _inputs(table: Table, taken: set[int], keys: list[str], y: np.ndarray) -> list[str]:
    """Every column of numbers that is no label of rows and no derivative."""
    known, left = set(map(squeezed, table.names)), dict[str, str]()
    values, doubtful = dict[str, np.ndarray](), dict[str, str]()
    for index, name in enumerate(table.names):
        if index in taken or _derivative_to(name) in known:
            continue
        has_slope = _has_exactly(table, f"d_{name}")
        if not table._has_numbers(index):
            left[name] = "text" if any(table.text(name)) else "empty"
        elif not has_slope and is_row_label(table, index):
            left[name] = "an id"
        else:
            values[name] = table.parse(name)[0]
            is_key = set(map(table._index, keys)) == {index} and _is_whole(table, name)
            if not has_slope and (is_key or counts_rows(values[name])):
                doubtful[name] = "the key" if is_key else "it counts the rows"
    # Where there is nothing else, ages from 20 to 60 are inputs.
    if sure := [column for name, column in values.items() if name not in doubtful]:
        for name, reason in doubtful.items():
            if reason != "the key" and _tells(values[name], sure, y):
                message = "counts the rows, but is used as an input, since the target depends on it"
                warn(f"Column {name} {message}. --inputs chooses others.")
            else:
                left[name] = reason
    for name in values:
        if name not in left and words_of(name).split("_")[-1] == "date":
            message = "is named like a date, but holds numbers, and is used as an input"
            warn(f"Column {name} {message}. --inputs chooses others.")
    if left:
        reasons = ", ".join(f"{name} ({reason})" for name, reason in left.items())
        warn(f"Not used as inputs: {reasons}. --inputs chooses others.")
    return [name for name in values if name not in left]


def _tells(counter: np.ndarray, others: list[np.ndarray], y: np.ndarray) -> bool:
    """Whether a counter explains the labels beyond the other inputs, and is not their rank."""
    steps = np.diff(y[np.argsort(counter)])
    data = np.column_stack([counter, *others, y])[:: -(-len(y) // _EVIDENCE_ROWS)]
    spare = len(data) - 2 * (len(others) + 1) - 1
    if spare < 10 or np.all(steps >= 0) or np.all(steps <= 0) or not np.isfinite(data).all():
        return False
    data = (data - data.mean(axis=0)) / np.where(np.ptp(data, axis=0) > 0, np.ptp(data, axis=0), 1)

    def misfit(x: np.ndarray) -> float:
        terms = np.column_stack([np.ones(len(x)), x, x**2])
        return float(np.sum((terms @ np.linalg.lstsq(terms, data[:, -1])[0] - data[:, -1]) ** 2))

    with_it, without = misfit(data[:, :-1]), misfit(data[:, 1:-1])
    return (without - with_it) / 2 > _TELLING * with_it / spare + 1e-12


def _labels(table: Table, other: Table, column: str | None) -> tuple[np.ndarray, str, list[str]]:
    """The labels in a table of their own, their name, and the keys that they were found by."""
    keys, rows, columns = match(table, other, column)
    if column is None:
        columns = [name for name in columns if other._has_numbers(other._index(name))] or columns
        if len(columns) != 1:
            raise TableError(
                f"{other.name} must have {len(table):,} rows and 1 columns, beside any key that it"
                f" shares with {table.name}; it has: {', '.join(other.names[:30])}. Name the labels"
                " with --target (in Python, target_column=)."
            )
    index = other._index(column or columns[0])
    name = other.names[index]
    y, named = other.numbers(name)[rows, 0], index not in other._unnamed
    if column is None and named and name in table and counts_rows(y):
        raise TableError(f"{other.name} has no labels: its column {name} only counts the rows.")
    return y, name if named else "", list(keys)


def _derivatives(table: Table, other: Table, matched: Match, names: list[str]) -> np.ndarray:
    """The derivatives in a table of their own: by name if it has the names, else in order."""
    if all(_has_exactly(other, f"d_{name}") for name in names):
        return other.numbers([f"d_{name}" for name in names])[matched.rows]
    if len(matched.columns) != len(names):
        raise TableError(
            f"{other.name} must have {len(names)} columns, one for each input, beside any key that"
            f" it shares with {table.name}; it has {len(matched.columns)}."
        )
    for wanted in ([f"d_{name}" for name in names], names):
        if all(name in other for name in wanted):
            return other.numbers(wanted)[matched.rows]
    if len(names) > 1 and len(other._unnamed) < len(other.names):
        pairs = ", ".join(map(" for ".join, zip(matched.columns, names, strict=True)))
        warn(f"{other.name}: derivatives were matched in order: {pairs}.")
    return other.numbers(matched.columns)[matched.rows]
