"""Which columns of a table are inputs, labels and derivatives."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._internal._faults import TableError
from .._internal._warnings import warn
from ..io._names import counts_rows, simplified, squeezed, words_of
from ..io._reading import read, read_aligned
from ..io._table import Column, Table
from ._matching import Match, Pairing, match
from ._scenarios import is_row_label, is_whole, masses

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

    def rows(self, index: Int[np.ndarray, " some"] | slice) -> "TrainingData":
        dydx, weights = (None if x is None else x[index] for x in (self.dydx, self.weights))
        return self._replace(x=self.x[index], y=self.y[index], dydx=dydx, weights=weights)


def training_data(
    source: Any,
    target: Any,
    inputs: Sequence[str] | None,
    derivatives: Any,
    weights: str | None,
    pairing: Pairing,
    options: dict[str, Any],
) -> TrainingData:
    """Read the data of `rmjax.tables.fit`, whose arguments these are."""
    inputs = [inputs] if isinstance(inputs, str) else inputs
    target_column, keys = pairing.target_column, list[Column]()
    if isinstance(target, str):
        if target_column is not None:
            raise ValueError("target_column is for a target that is a table of its own.")
        table = read(source, expect=[target, *(inputs or ())], **options)
        y, title = table.numbers(target)[:, 0], table._column(target).name
    else:
        table = read(source, expect=list(inputs or ()), **options)
        other = read(target, expect=[target_column] if target_column else (), **options)
        labels = match(table, other, pairing, target_column)
        (y, title), keys = _labels(table, labels, target_column), labels.keys
    separate = None
    if not isinstance(derivatives, bool):
        separate = match(table, read(derivatives, **options), pairing)
        keys = keys + separate.keys

    free = table._others([title if title in table else None, weights])
    if inputs is None:
        chosen = _inputs(table, free, keys, y)
    else:
        table.require(inputs)
        chosen = list(map(table._column, inputs))
        if len(set(chosen) & set(free)) < len(chosen):
            raise ValueError("The inputs must differ from each other, the target and the weights.")
    if not (names := [column.name for column in chosen]):
        raise TableError(f"{table.name} has no column of numbers left to be an input.")

    slopes = _derivative_columns(free, names) if derivatives is True else []
    if any(slopes) and not all(slopes):
        raise TableError(
            f"{table.name} has {max(slopes)} but no d_{names[slopes.index('')]}. Give a derivative"
            " for every input, choose the inputs with --inputs, or use --no-derivatives (in Python,"
            " inputs= and derivatives=False)."
        )
    # Inputs and derivatives are parsed together, so that one error lists all their faulty cells.
    x, dydx = np.split(table.numbers([*names, *filter(None, slopes)]), [len(names)], axis=1)
    if separate is not None:
        columns = _derivatives(table, separate, names, pairing.in_order)
        dydx = separate.other.numbers(columns)[separate.rows]
    mass = None if weights is None else masses(table, weights)
    return TrainingData(tuple(names), title, x, y, dydx if dydx.size else None, mass)


def read_inputs(
    source: Any, names: Sequence[str], options: dict[str, Any]
) -> tuple[Table, Float[np.ndarray, "rows inputs"]]:
    """A table, and a proxy's inputs in it: by name, or in order if its columns have no names."""
    table = read_aligned(source, expect=names, **options)
    counted = table.names == tuple(f"x{k + 1}" for k in range(len(table.names)))
    by_place = not table._has_names or (counted and not any(name in table for name in names))
    if by_place and len(table.names) != len(names):
        raise TableError(
            f"{table.name} has {len(table.names)} columns without names, but the proxy takes"
            f" {len(names)} inputs: {', '.join(names)}."
        )
    return table, table._numbers(table.names if by_place else names)


def _derivative_columns(columns: list[Column], names: Sequence[str]) -> list[str]:
    """For each input, the name of its column `d_<input>` among these, or else an empty one."""
    found = {_derivative_to(column.name): column.name for column in columns}
    return [found.get(squeezed(name), "") for name in names]


def _derivative_to(name: str) -> str | None:
    """The squeezed name of the input, if this column is called `d_<input>`."""
    return squeezed(simplified(name)[2:]) if simplified(name).startswith("d_") else None


def _inputs(table: Table, free: list[Column], keys: list[Column], y: np.ndarray) -> list[Column]:
    """Every column of numbers that is no label of rows and no derivative. It warns of the rest."""
    known, slopes = set(map(squeezed, table.names)), set(map(_derivative_to, table.names))
    values: dict[Column, np.ndarray] = {}
    left: dict[Column, str] = {}  # why each column is left out
    doubtful: dict[Column, str] = {}  # why each may have to be
    for column in (x for x in free if _derivative_to(x.name) not in known):
        has_slope = squeezed(column.name) in slopes
        if not column.has_numbers:
            left[column] = "text" if any(column.text) else "empty"
        elif not has_slope and is_row_label(table, column):
            left[column] = "an id"
        else:
            values[column] = table.parse(column.name)[0]
            is_key = set(keys) == {column} and is_whole(values[column])
            if not has_slope and (is_key or counts_rows(values[column])):
                doubtful[column] = "the key" if is_key else "it counts the rows"
    # A key or a counter stays if it is the only kind of input, as the ages from 20 to 60 may be.
    sure = [values[column] for column in values if column not in doubtful]
    for column in values:
        reason, doubt = doubtful.get(column) if sure else None, None
        if reason == "the key" or (reason and not _explains(values[column], sure, y)):
            left[column] = reason
        elif reason:
            doubt = "counts the rows, but is used as an input, since the target depends on it"
        elif words_of(column.name).split("_")[-1] == "date":
            doubt = "is named like a date, but holds numbers, and is used as an input"
        if doubt:
            warn(f"Column {column.name} {doubt}. --inputs chooses others.")
    if reasons := ", ".join(f"{column.name} ({reason})" for column, reason in left.items()):
        warn(f"Not used as inputs: {reasons}. --inputs chooses others.")
    return [column for column in values if column not in left]


def _explains(counter: np.ndarray, others: list[np.ndarray], y: np.ndarray) -> bool:
    """An F test of whether a parabola in a counter improves on parabolas in the other inputs.

    In a table that is sorted by its labels, the counter is only their rank, and does not count.
    """
    steps = np.diff(y[np.argsort(counter)])
    data = np.column_stack([counter, *others, y])[:: -(-len(y) // _EVIDENCE_ROWS)]
    freedom = len(data) - 2 * (len(others) + 1) - 1
    is_sorted = np.all(steps >= 0) or np.all(steps <= 0)
    if freedom < _LEAST_FREEDOM or is_sorted or not np.isfinite(data).all():
        return False
    data = (data - data.mean(axis=0)) / np.where(np.ptp(data, axis=0) > 0, np.ptp(data, axis=0), 1)

    def misfit(x: np.ndarray) -> float:
        terms = np.column_stack([np.ones(len(x)), x, x**2])
        return float(np.sum((terms @ np.linalg.lstsq(terms, data[:, -1])[0] - data[:, -1]) ** 2))

    with_it, without = misfit(data[:, :-1]), misfit(data[:, 1:-1])
    return (without - with_it) / 2 > _SIGNIFICANT * with_it / freedom + _ROUNDING


def _labels(table: Table, matched: Match, given: str | None) -> tuple[np.ndarray, str]:
    """The labels in a table of their own, in the order of `table`, and their name if any."""
    other, _, rows, rest = matched
    found = [other._column(given)] if given else [x for x in rest if x.has_numbers] or rest
    if len(found) != 1:
        raise TableError(
            f"{other.name} must have {len(table):,} rows and 1 columns, beside any key that it"
            f" shares with {table.name}; it has: {', '.join(other.names[:30])}. Name the labels"
            " with --target (in Python, target_column=)."
        )
    y, name = other.numbers(found[0].name)[rows, 0], found[0].name * found[0].is_named
    if not given and name in table and counts_rows(y):
        raise TableError(f"{other.name} has no labels: its column {name} only counts the rows.")
    return y, name


def _derivatives(table: Table, matched: Match, names: list[str], in_order: bool) -> list[str]:
    """The derivatives in a table of their own: by name if it has the names, else in order."""
    other, columns = matched.other, [column.name for column in matched.columns]
    if all(slopes := _derivative_columns(other._columns, names)):
        return slopes
    if len(columns) != len(names):
        raise TableError(
            f"{other.name} must have {len(names)} columns, one for each input, beside any key that"
            f" it shares with {table.name}; it has {len(columns)}."
        )
    if all(name in other for name in names):
        return names
    if len(names) == 1 or in_order or not other._has_names:
        return columns
    # A name such as dV/dspot or delta_spot ends in that of its input.
    endings = [[x for x in columns if squeezed(x).endswith(squeezed(y))] for y in names]
    found = [min(each, key=len) for each in endings if each]
    if len(set(found)) < len(names):
        raise TableError(
            f"{other.name}: {', '.join(columns)} are not named after the inputs"
            f" {', '.join(names)}. Call them d_<input>, or give --in-order if they are in that"
            " order (in Python, in_order=True)."
        )
    return found
