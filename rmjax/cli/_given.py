"""`rmjax run --scenarios`: a table's rows as the states at the horizon."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

import rmjax

from .._internal._arrays import replace
from .._internal._checks import warn
from .._internal._faults import TableError, faults_where
from ..core._problem import require_problem
from ..io._names import counts_rows, words_of
from ..io._table import Table
from ..tables._columns import is_row_label, masses
from ._loading import load_function, load_problem
from ._options import Scenarios

_WEIGHTS = "weight", "weights", "probability", "probabilities", "prob"


class Given(NamedTuple):
    problem: rmjax.Problem
    table: Table
    columns: list[str]


def given_problem(name: str, file: Path, options: Scenarios) -> Given:
    """The named problem with the table in place of its `outer`, or a named `inner` on the table."""
    table = rmjax.tables.read(file, expect=options.columns, **options.reading)
    weights = None if options.weights is None else masses(table, options.weights)
    if options.weights is None and (hint := [x for x in table.names if words_of(x) in _WEIGHTS]):
        warn(
            f"The scenarios are taken as equally likely. To weight them, give --weights {hint[0]}."
        )
    if options.inner_shape is not None:
        columns = _columns(table, options)
        arguments = table.numbers(columns), load_function(name), options.inner_shape
        problem = rmjax.Problem.from_scenarios(*arguments, weights=weights, batched=options.batched)
        return Given(problem, table, columns)
    own = load_problem(name, advice=" For a function inner(state, z), give --inner-shape too.")
    traced: Any = require_problem(own)
    states, columns = _states(table, traced.outer.result, options)
    problem = rmjax.Problem.from_scenarios(
        states, own.inner, own.inner_shape, weights=weights, exact=own.exact, dtype=own.dtype
    )
    problem = replace(problem, cost=own.cost, features=own.features, shared=own.shared)
    return Given(problem, table, columns)


def _columns(table: Table, options: Scenarios) -> list[str]:
    """The chosen columns, or all those of numbers that are neither labels nor weights."""
    table.require(options.columns)
    if options.columns:
        return [table.names[table._index(name)] for name in options.columns]
    weights = None if options.weights is None else table._index(options.weights)
    others = {index: name for index, name in enumerate(table.names) if index != weights}
    numeric = [
        name
        for index, name in others.items()
        if table._has_numbers(index)
        and not is_row_label(table, index)
        and words_of(name) not in _WEIGHTS
    ]
    found = [name for name in numeric if not counts_rows(table.parse(name)[0])] or numeric
    if not found:
        raise TableError(f"{table.name} has no column of numbers to be the state.")
    if left := [name for name in others.values() if name not in found]:
        warn(f"Not part of the state: {', '.join(left)}. --columns chooses others.")
    return found


def _states(table: Table, like: PyTree, options: Scenarios) -> tuple[PyTree, list[str]]:
    """Rows in the form of a problem's state. The parts of a dictionary are found by name."""
    leaves, structure = jax.tree.flatten(like)
    sizes = [math.prod(leaf.shape) for leaf in leaves]
    if isinstance(like, dict) and len(like) == len(leaves):
        parts = dict(zip(sorted(like), sizes, strict=True))
        columns = [f"{x}{k + 1}" if n > 1 else f"{x}" for x, n in parts.items() for k in range(n)]
        if options.columns:
            raise ValueError(
                "This problem's state is a dictionary, so --columns does not apply. The table needs"
                f" the columns {', '.join(columns)}."
            )
    else:
        columns = _columns(table, options)
    if len(columns) != sum(sizes):
        raise TableError(
            f"The problem's state has {sum(sizes)} numbers, and {table.name} gives {len(columns)}:"
            f" {', '.join(columns[:30])}. Name the state's columns in order with --columns."
        )
    values, ends, states = table.numbers(columns), np.cumsum(sizes), []
    for leaf, start, end in zip(leaves, ends - sizes, ends, strict=True):
        part = values[:, start:end]
        if leaf.dtype.kind in "biu":
            whole, wanted = part.astype(leaf.dtype), "0 or 1" if leaf.dtype == bool else "whole"
            for name, x, held in zip(columns[start:end], part.T, whole.T, strict=True):
                table.refuse(faults_where(x != held, name, x, f"must be {wanted}"))
            part = whole
        states.append(part.reshape(len(table), *leaf.shape))
    return jax.tree.unflatten(structure, states), columns
