"""Which columns of a table are inputs, labels and derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._internal._faults import TableError, faults_where
from .._internal._warnings import warn
from ..io._names import counts_rows, is_label, is_serial, simplified, squeezed, words_of
from ..io._reading import read, read_aligned
from ..io._table import Table
from ._matching import Match, Pairing, match

if TYPE_CHECKING:
    from jaxtyping import Float, Int

# The F test of whether the labels depend on a column that counts the rows.
_EVIDENCE_ROWS = 10_000  # more would only take time
_LEAST_FREEDOM = 10  # degrees, below which the test is not made
_SIGNIFICANT = 20  # a statistic that chance then gives less than once in a thousand
_ROUNDING = 1e-12  # a gain in the sum of squares that an exact fit leaves to chance


class TrainingData(NamedTuple):
    """A table's numbers in float64, with the names of the inputs and of the target."""

    names: tuple[str, ...]
    target: str
    x: Float[np.ndarray, "rows inputs"]
    y: Float[np.ndarray, " rows"]
    dydx: Float[np.ndarray, "rows inputs"] | None
    weights: Float[np.ndarray, " rows"] | None

    def rows(self, index: Int[np.ndarray, " some"] | slice) -> TrainingData:
        dydx, weights = (None if x is None else x[index] for x in (self.dydx, self.weights))
        return self._replace(x=self.x[index], y=self.y[index], dydx=dydx, weights=weights)


def training_data(
    source: Any,
    target: Any,
    inputs: Sequence[str] | None,
    derivatives: Any,
    weights: str | None,
    target_column: str | None,
    options: dict[str, Any],
    pairing: Pairing = Pairing(),  # noqa: B008
) -> TrainingData:
    """Read the data of `rmjax.tables.fit`, whose arguments these are."""
    inputs = [inputs] if isinstance(inputs, str) else inputs
    if isinstance(target, str):
        if target_column is not None:
            raise ValueError("target_column is for a target that is a table of its own.")
        table = read(source, expect=[target, *(inputs or ())], **options)
        labels = _Labels(table.numbers(target)[:, 0], table.names[table._index(target)], [])
    else:
        table = read(source, expect=list(inputs or ()), **options)
        other = read(target, expect=[target_column] if target_column else (), **options)
        labels = _labels(table, other, target_column, pairing)
    separate = None
    if not isinstance(derivatives, bool):
        separate = match(table, read(derivatives, **options), pairing)

    no_inputs = labels.name if labels.name in table else None, weights
    taken = {table._index(name) for name in no_inputs if name}
    if inputs is None:
        names = _inputs(table, taken, labels.keys + (separate.keys if separate else []), labels.y)
    else:
        table.require(inputs)
        names = [table.names[table._index(name)] for name in inputs]
        if len(set(names)) < len(names) or taken & set(map(table._index, names)):
            raise ValueError("The inputs must differ from each other, the target and the weights.")
    if not names:
        raise TableError(f"{table.name} has no column of numbers left to be an input.")

    # Inputs and derivatives are parsed together, so that one error lists all their faulty cells.
    slopes = _derivative_columns(table, names, taken) if derivatives is True else []
    x, dydx = np.split(table.numbers([*names, *slopes]), [len(names)], axis=1)
    if separate is not None:
        dydx = _derivatives(table, separate, names, pairing.in_order)
    mass = None if weights is None else masses(table, weights)
    return TrainingData(tuple(names), labels.name, x, labels.y, dydx if dydx.size else None, mass)


def _derivative_columns(table: Table, names: list[str], taken: set[int]) -> list[str]:
    """The columns `d_<input>`, which the table must have for all inputs or for none."""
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
    return found


def read_inputs(
    source: Any, names: Sequence[str], options: dict[str, Any]
) -> tuple[Table, Float[np.ndarray, "rows inputs"]]:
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
    return table, table._numbers(table.names if by_place else names)


def masses(table: Table, column: str) -> Float[np.ndarray, " rows"]:
    """A column of weights, none of which is negative, and not all of which are zero."""
    values = table.numbers(column)[:, 0]
    table.refuse(faults_where(values < 0, column, values, "is negative"))
    if not values.any():
        raise TableError(f"{table.name}, column {column}: the weights are all zero.")
    return values


def _has_exactly(table: Table, name: str) -> bool:
    """Whether the table has this `d_<input>`. A search by name would also accept `d<input>`."""
    return squeezed(name[2:]) in map(_derivative_to, table.names)


def _derivative_to(name: str) -> str | None:
    """The squeezed name of the input, if this column is called `d_<input>`."""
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
    """Every column of numbers that is no label of rows and no derivative. It warns of the rest."""
    known = set(map(squeezed, table.names))
    values: dict[str, np.ndarray] = {}
    left: dict[str, str] = {}  # why each column is left out
    doubtful: dict[str, str] = {}  # why each may have to be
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
    # A key or a counter stays if it is the only kind of input, as the ages from 20 to 60 may be.
    if sure := [column for name, column in values.items() if name not in doubtful]:
        for name, reason in doubtful.items():
            if reason != "the key" and _explains(values[name], sure, y):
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


def _explains(counter: np.ndarray, others: list[np.ndarray], y: np.ndarray) -> bool:
    """An F test of whether a parabola in a counter improves on parabolas in the other inputs.

    In a table that is sorted by its labels, the counter is only their rank, and does not count.
    """
    steps = np.diff(y[np.argsort(counter)])
    data = np.column_stack([counter, *others, y])[:: -(-len(y) // _EVIDENCE_ROWS)]
    freedom = len(data) - 2 * (len(others) + 1) - 1
    if (
        freedom < _LEAST_FREEDOM
        or np.all(steps >= 0)
        or np.all(steps <= 0)
        or not np.isfinite(data).all()
    ):
        return False
    data = (data - data.mean(axis=0)) / np.where(np.ptp(data, axis=0) > 0, np.ptp(data, axis=0), 1)

    def misfit(x: np.ndarray) -> float:
        terms = np.column_stack([np.ones(len(x)), x, x**2])
        return float(np.sum((terms @ np.linalg.lstsq(terms, data[:, -1])[0] - data[:, -1]) ** 2))

    with_it, without = misfit(data[:, :-1]), misfit(data[:, 1:-1])
    return (without - with_it) / 2 > _SIGNIFICANT * with_it / freedom + _ROUNDING


class _Labels(NamedTuple):
    """The labels, their name if they have one, and the keys by which they were matched."""

    y: Float[np.ndarray, " rows"]
    name: str
    keys: list[str]


def _labels(table: Table, other: Table, column: str | None, pairing: Pairing) -> _Labels:
    """The labels in a table of their own, in the order of `table`."""
    _, keys, rows, columns = match(table, other, pairing, column)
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
    return _Labels(y, name if named else "", keys)


def _derivatives(
    table: Table, matched: Match, names: list[str], in_order: bool
) -> Float[np.ndarray, "rows inputs"]:
    """The derivatives in a table of their own: by name if it has the names, else in order."""
    other, slopes = matched.other, [f"d_{name}" for name in names]
    if all(_has_exactly(other, name) for name in slopes):
        return other.numbers(slopes)[matched.rows]
    if len(matched.columns) != len(names):
        raise TableError(
            f"{other.name} must have {len(names)} columns, one for each input, beside any key that"
            f" it shares with {table.name}; it has {len(matched.columns)}."
        )
    for wanted in (slopes, names):
        if all(name in other for name in wanted):
            return other.numbers(wanted)[matched.rows]
    if len(names) == 1 or in_order or len(other._unnamed) == len(other.names):
        return other.numbers(matched.columns)[matched.rows]
    # A name such as dV/dspot or delta_spot ends in that of its input.
    endings = [[x for x in matched.columns if squeezed(x).endswith(squeezed(y))] for y in names]
    found = [min(each, key=len) for each in endings if each]
    if len(set(found)) < len(names):
        raise TableError(
            f"{other.name}: {', '.join(matched.columns)} are not named after the inputs"
            f" {', '.join(names)}. Call them d_<input>, or give --in-order if they are in that"
            " order (in Python, in_order=True)."
        )
    return other.numbers(found)[matched.rows]
