"""Which columns of a training table are inputs, labels and derivatives."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._internal._faults import TableError, faults_where
from ..io._reading import read
from ..io._table import Table, is_label, simplified, squeezed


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
    options: dict[str, Any],
) -> Data:
    """`target` and `derivatives` are columns of the table, or tables of their own."""
    named = isinstance(target, str)
    table = read(source, expect=[target] * named + list(inputs or ()), **options)
    if named:
        y, label = table.numbers(target)[:, 0], table.names[table._index(target)]
    else:
        labels = read(target, **options)
        y, label = _beside(table, labels, 1)[:, 0], "" if labels._unnamed else labels.names[0]
    taken = {table._index(name) for name in (label if label in table else "", weights) if name}
    if inputs is None:
        names = _inputs(table, taken)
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
        if derivatives is not False:
            other = read(derivatives, **options)
            dydx = _beside(table, other, len(names), names)
    return Data(
        tuple(names), label, x, y, dydx, None if weights is None else masses(table, weights)
    )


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


def _inputs(table: Table, taken: set[int]) -> list[str]:
    """Every column of numbers that is no label of rows, and no derivative."""
    known, names, left = set(map(squeezed, table.names)), list[str](), list[str]()
    for index, name in enumerate(table.names):
        if index in taken or _derivative_to(name) in known:
            continue
        unnamed = index in table._unnamed and len(table._unnamed) < len(table.names)
        label = (unnamed or is_label(name)) and not _has_exactly(table, f"d_{name}")
        (left if label or not table._has_numbers(index) else names).append(name)
    if left:
        message = (
            f"Not used as inputs, being ids or text: {', '.join(left)}. --inputs chooses others."
        )
        warnings.warn(message, stacklevel=4)
    return names


def _beside(table: Table, other: Table, width: int, names: Sequence[str] = ()) -> np.ndarray:
    """A second table of the same rows: by name if it has the names, else in order."""
    if len(other) != len(table) or len(other.names) != width:
        raise TableError(
            f"{other.name} must have {len(table):,} rows and {width} columns, to go with"
            f" {table.name}; it has {len(other):,} and {len(other.names)}."
        )
    for wanted in ([f"d_{name}" for name in names], names):
        if wanted and all(name in other for name in wanted):
            return other.numbers(wanted)
    if len(names) > 1 and not other._unnamed:
        pairs = ", ".join(f"{own} for {name}" for own, name in zip(other.names, names, strict=True))
        warnings.warn(f"{other.name}: derivatives were matched in order: {pairs}.", stacklevel=4)
    return other.numbers(other.names)
