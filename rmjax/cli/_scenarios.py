"""`rmjax run --scenarios`: a table's rows as the states at the horizon."""

import math
import re
from functools import partial

import jax
import numpy as np
from jaxtyping import PyTree

import rmjax

from .._internal._arrays import replace
from .._internal._faults import TableError, faults_where
from .._internal._warnings import warn
from ..core._problem import require_problem
from ..io._names import counts_rows
from ..io._table import Column, Table
from ..tables import _scenarios as meaning
from ._arguments import Scenarios, listed, load_function, load_problem


def given_problem(name: str, given: Scenarios) -> tuple[rmjax.Problem, Table, list[str]]:
    """A problem on a table's rows, the table, and the columns that make the state.

    With an `inner_shape`, `name` is a function `inner`. Otherwise it is a problem, and the table
    takes the place of its `outer`.
    """
    (weights, where), chosen, own = given.rows.checked(), listed(given.columns), None
    table = rmjax.tables.read(given.scenarios, expect=chosen, **given.form._asdict())
    table = meaning.rows_where(table, where)
    if given.inner_shape is None:
        own = load_problem(name, advice=" For a function inner(state, z), give --inner-shape too.")
        state = require_problem(own).outer.result  # type: ignore[attr-defined]
        chosen = _named_parts(state, chosen) or chosen
    table.require(chosen)
    if not given.rows.pool:
        meaning.require_one_date(table, chosen)
    make = partial(rmjax.Problem.from_scenarios, weights=meaning.weights_of(table, weights, chosen))
    columns = [table._column(x).name for x in chosen] or _state_columns(table, given, [*where])
    if own is None:
        if not re.fullmatch(r"\d+(\s*[,x]\s*\d+)*", text := given.inner_shape or ""):
            raise ValueError(f"--inner-shape takes whole numbers, as in 12 or 40,3; got {text!r}.")
        shape, inner = tuple(map(int, re.findall(r"\d+", text))), load_function(name)
        problem = make(table.numbers(columns), inner, shape, batched=given.batched)
        return problem, table, columns
    states = _states(table, columns, state)
    problem = make(states, own.inner, own.inner_shape, exact=own.exact, dtype=own.dtype)
    return replace(problem, cost=own.cost, features=own.features, shared=own.shared), table, columns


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


def _state_columns(table: Table, given: Scenarios, fixed: list[str]) -> list[str]:
    """All the columns of numbers that are neither labels, nor weights, nor `fixed` by --where.

    A problem's state has a size, which shows a wrong choice. Without one, none is left on a guess.
    """
    others = table._others([given.rows.weights, *fixed])
    numeric = [x for x in others if x.has_numbers and not meaning.is_row_label(table, x)]

    def is_state(x: Column) -> bool:
        is_date = meaning.is_calendar(x.name) and (given.rows.pool or len(set(x.text)) == 1)
        return not (meaning.is_weight(x.name) or is_date or counts_rows(table.parse(x.name)[0]))

    found = list(filter(is_state, numeric)) or numeric
    unsure = [x.name for x in numeric if not (x in found or re.search("(?i)weight|prob", x.name))]
    if unsure and given.inner_shape is not None:
        raise TableError(
            f"{table.name}: {', '.join(unsure)} may or may not be part of the state. Name the"
            " state's columns in order with --columns."
        )
    if not found:
        raise TableError(f"{table.name} has no column of numbers to be the state.")
    if left := [x.name for x in others if x not in found]:
        warn(f"Not part of the state: {', '.join(left)}. --columns chooses others.")
    return [x.name for x in found]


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
