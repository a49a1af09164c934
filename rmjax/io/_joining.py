"""A table that was read, with further columns, as it is to be written."""

import contextlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from .._internal._checks import warn
from .._internal._faults import TableError
from ._frames import NUMBERS_AS_TEXT, UNNAMED_INDEX
from ._names import is_label, simplified
from ._numbers import matches, plain_values, truth_values
from ._reading import as_column
from ._table import Table, is_numeric

_CODE = "^[+]|^0[0-9]|^[0-9]{16}"  # digits that would not survive as a number


def joined(
    table: Table, added: Mapping[str, Any], typed: bool = False, as_text: bool = False
) -> pa.Table:
    """The table's columns and the added ones. Row names come first, under Parquet's names for them.

    Args:
        typed: whether the destination has types of its own, such as dates and booleans.
        as_text: whether it is delimited text, to which plain numbers pass as they were written.
    """
    untouched = [as_text and _is_plain_numbers(table, k) for k in range(len(table.names))]
    columns = [
        table._columns[index] if is_plain else _as_read(table, index, typed)
        for index, is_plain in enumerate(untouched)
    ]
    names, new = list(table.names), set(map(simplified, added))
    unnamed = sorted(table._unnamed) if len(table._unnamed) < len(names) else []
    levels = [n for n in table.origin.frame.get("index_columns", ()) if UNNAMED_INDEX in n]
    for count, index in enumerate(unnamed):
        own = len(levels) == len(unnamed) and not table.origin.levels
        names[index] = levels[count] if own else f"{UNNAMED_INDEX}{count + len(levels)}__"
    for index, name in enumerate(list(names)):
        while simplified(names[index]) in new or names[index] in names[:index]:
            names[index] = f"input_{names[index]}"
        if names[index] != name:
            warn(f"The table's own column {name} is kept as {names[index]}.")
    unchanged = {
        name
        for index, name in enumerate(names)
        if columns[index] is table.origin.columns.get(index) or name in levels
    }
    whole = dict(table.origin.levels) | dict(zip(names, columns, strict=True))
    for name, values in added.items():
        if np.shape(values) != (len(table),):
            raise ValueError(f"{name} must have {len(table):,} rows; got shape {np.shape(values)}.")
        whole[name] = as_column(np.asarray(values))
    frame = _described(table.origin.frame, unchanged | set(table.origin.levels))
    first = [name for name in table.origin.frame.get("index_columns", ()) if name in whole]
    metadata = {"pandas": json.dumps(frame)} if frame else None
    marks = {
        name: NUMBERS_AS_TEXT for name, is_plain in zip(names, untouched, strict=True) if is_plain
    }
    order = list(dict.fromkeys((*first, *whole)))
    fields = [pa.field(name, whole[name].type, metadata=marks.get(name)) for name in order]
    return pa.table([whole[name] for name in order], schema=pa.schema(fields, metadata))


def _is_plain_numbers(table: Table, index: int) -> bool:
    """Whether a text file's column holds quantities as a program writes them."""
    if not table.origin.is_text or index in table._parsed:
        return table.origin.is_text and index in table._plain
    if table._usual != "." or _has_decimal_commas(table) or is_label(table.names[index]):
        return False
    cells = table._columns[index]
    return plain_values(cells[:1]) is not None and plain_values(cells) is not None


def _has_decimal_commas(table: Table) -> bool:
    return table._decimal == "," or (table._decimal is None and "," in table._shown_marks())


def _described(frame: Mapping[str, Any], names: set[str]) -> dict[str, Any]:
    """pandas' description of a frame, as far as it still holds."""
    if not frame:
        return {}
    return dict(frame) | {
        "columns": [entry for entry in frame["columns"] if entry.get("field_name") in names],
        "index_columns": [name for name in frame["index_columns"] if name in names],
        "column_indexes": [],
    }


def _as_read(table: Table, index: int, typed: bool) -> Any:
    cells, values, origin = table._columns[index], table._parsed.get(index), table.origin
    if is_numeric(cells.type):
        return cells
    original, truths = origin.columns.get(index), truth_values(cells)
    as_it_came = original if typed and original is not None else cells
    if truths is not None:
        return truths if typed and origin.is_text else as_it_came
    if values is None and index in table._typed:
        all_numbers = np.sum(np.isnan(table._typed[index])) == cells.null_count
        if all_numbers and not matches(cells, _CODE).any():
            values = table._typed[index]
    if values is None and not is_label(table.names[index]):
        values = _unread_numbers(table, index, typed and origin.is_text)
    if values is None:
        return as_it_came
    numbers = pa.array(values, from_pandas=True)
    whole = np.all((values % 1 == 0) & (np.abs(values) < 2**53) | np.isnan(values))
    return numbers.cast("int64") if whole and not matches(cells, "[.,]00?$").any() else numbers


def _unread_numbers(table: Table, index: int, wanted: bool) -> np.ndarray | None:
    """The numbers of a column that nothing has asked for, if they are wanted or needed."""
    cells = table._columns[index]
    # Left as it came, 1.234 from a file of decimal commas would now mean something else.
    needed = (
        _has_decimal_commas(table) and table._quantities(index) and matches(cells, "[.,]").any()
    )
    plain = r"^-?(0|[1-9][0-9]{0,14})(\.[0-9]+([eE][+-]?[0-9]+)?|e[+-][0-9]+)?$"
    if needed or (wanted and matches(cells.drop_null(), plain).all()):
        with contextlib.suppress(TableError):
            found, faults = table.parse(table.names[index])
            return None if faults else found
    return None
