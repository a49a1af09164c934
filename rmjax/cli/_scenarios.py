"""`rmjax run --scenarios`: a table's rows as the states at the horizon."""

import math
import re
from typing import Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

import rmjax

from .._internal._arrays import replace
from .._internal._faults import TableError, faults_where
from .._internal._warnings import warn
from ..core._problem import require_problem
from ..io._names import counts_rows
from ..io._table import Table
from ..tables._columns import is_row_label
from ..tables._scenarios import is_calendar, is_weight, require_one_date, weights_of
from ._arguments import load_function, load_problem


class Meaning(NamedTuple):
    """What the options of `rmjax run` say of a table's columns."""

    columns: list[str]
    weights: str | Literal[False] | None
    fixed: list[str]  # by --where
    pool: bool


def given_problem(
    name: str,
    table: Table,
    meaning: Meaning,
    inner_shape: tuple[int, ...] | None,
    batched: bool,
) -> tuple[rmjax.Problem, list[str]]:
    """A problem on the table's rows, and the columns that make its state.

    With an `inner_shape`, `name` is a function `inner`. Otherwise it is a problem, and the table
    takes the place of its `outer`. The other arguments are the options of `rmjax run`.
    """
    own, state = None, None
    if inner_shape is None:
        own = load_problem(name, advice=" For a function inner(state, z), give --inner-shape too.")
        state = require_problem(own).outer.result  # type: ignore[attr-defined]
    chosen = _named_parts(state, meaning.columns) or meaning.columns
    if not meaning.pool:
        require_one_date(table, chosen)
    mass = weights_of(table, meaning.weights, chosen)
    columns = _state_columns(table, chosen, meaning, has_size=own is not None)
    if own is None:
        assert inner_shape is not None
        problem = rmjax.Problem.from_scenarios(
            table.numbers(columns), load_function(name), inner_shape, weights=mass, batched=batched
        )
        return problem, columns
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


def _state_columns(table: Table, chosen: list[str], meaning: Meaning, has_size: bool) -> list[str]:
    """The chosen columns, or all those of numbers that are neither labels nor weights.

    Unless the state `has_size`, which would show a wrong choice, none is left out on a guess.
    """
    table.require(chosen)
    if chosen:
        return [table.names[table._index(name)] for name in chosen]
    taken = {table._index(name) for name in (meaning.weights, *meaning.fixed) if name}
    others = {index: name for index, name in enumerate(table.names) if index not in taken}
    numeric = [x for k, x in others.items() if table._has_numbers(k) and not is_row_label(table, k)]

    def is_state(name: str) -> bool:
        is_date = is_calendar(name) and (meaning.pool or len(set(table.text(name))) == 1)
        return not (is_weight(name) or is_date or counts_rows(table.parse(name)[0]))

    found = list(filter(is_state, numeric)) or numeric
    unsure = [x for x in numeric if x not in found and not re.search("(?i)weight|prob", x)]
    if unsure and not has_size:
        raise TableError(
            f"{table.name}: {', '.join(unsure)} may or may not be part of the state. Name the"
            " state's columns in order with --columns."
        )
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
