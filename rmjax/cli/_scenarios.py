"""`rmjax run --scenarios`: a table's rows as the states at the horizon."""

import math

import jax
import numpy as np
from jaxtyping import PyTree

import rmjax

from .._internal._arrays import replace
from .._internal._faults import TableError, faults_where
from .._internal._warnings import warn
from ..core._problem import require_problem
from ..io._names import counts_rows, words_of
from ..io._table import Table
from ..tables._columns import is_row_label, masses
from ._arguments import load_function, load_problem

_WEIGHTS = "weight", "weights", "probability", "probabilities", "prob"


def given_problem(
    name: str,
    table: Table,
    chosen: list[str],
    weights: str | None,
    inner_shape: tuple[int, ...] | None,
    batched: bool,
) -> tuple[rmjax.Problem, list[str]]:
    """A problem on the table's rows, and the columns that make its state.

    With an `inner_shape`, `name` is a function `inner`. Otherwise it is a problem, and the table
    takes the place of its `outer`. The other arguments are the options of `rmjax run`.
    """
    mass = None if weights is None else masses(table, weights)
    if weights is None and (hint := [x for x in table.names if words_of(x) in _WEIGHTS]):
        warn(
            f"The scenarios are taken as equally likely. To weight them, give --weights {hint[0]}."
        )
    if inner_shape is not None:
        columns = _state_columns(table, chosen, weights)
        problem = rmjax.Problem.from_scenarios(
            table.numbers(columns), load_function(name), inner_shape, weights=mass, batched=batched
        )
        return problem, columns
    own = load_problem(name, advice=" For a function inner(state, z), give --inner-shape too.")
    state = require_problem(own).outer.result  # type: ignore[attr-defined]
    columns = _named_parts(state, chosen) or _state_columns(table, chosen, weights)
    states = _states(table, columns, state)
    problem = rmjax.Problem.from_scenarios(
        states, own.inner, own.inner_shape, weights=mass, exact=own.exact, dtype=own.dtype
    )
    return replace(problem, cost=own.cost, features=own.features, shared=own.shared), columns


def _named_parts(state: PyTree, chosen: list[str]) -> list[str]:
    """The columns of a state that is a dictionary of arrays, such as `rates1` and `rates2`."""
    if not isinstance(state, dict) or not jax.tree_util.all_leaves(state.values()):
        return []
    sizes = {name: math.prod(state[name].shape) for name in sorted(state)}
    columns = [f"{x}{k + 1}" if n > 1 else f"{x}" for x, n in sizes.items() for k in range(n)]
    if chosen:
        raise ValueError(
            "This problem's state is a dictionary, so --columns does not apply. The table needs"
            f" the columns {', '.join(columns)}."
        )
    return columns


def _state_columns(table: Table, chosen: list[str], weights: str | None) -> list[str]:
    """The chosen columns, or all those of numbers that are neither labels nor weights."""
    table.require(chosen)
    if chosen:
        return [table.names[table._index(name)] for name in chosen]
    taken = None if weights is None else table._index(weights)
    others = {index: name for index, name in enumerate(table.names) if index != taken}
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


def _states(table: Table, columns: list[str], like: PyTree) -> PyTree:
    """The table's rows in the form of a problem's state."""
    leaves, structure = jax.tree.flatten(like)
    sizes = [math.prod(leaf.shape) for leaf in leaves]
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
    return jax.tree.unflatten(structure, states)
