"""What a typed source holds beyond numbers and text, so that it is written back as it came."""

import contextlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

UNNAMED_INDEX = "__index_level_"  # how Parquet files name a level of a frame's index
NUMBERS_AS_TEXT = {b"holds": b"numbers"}  # the metadata of a column that keeps its source's digits


class Origin(NamedTuple):
    """Of a table.

    Attributes:
        columns: by place, as the source typed them.
        levels: a frame's levels that are no columns of the table, under Parquet's names for them.
        frame: pandas' description of the frame, as Parquet files keep it.
        is_text: the source has no types.
    """

    columns: Mapping[int, Any] = {}
    levels: Mapping[str, Any] = {}
    frame: Mapping[str, Any] = {}
    is_text: bool = False


def titles_of(table: pa.Table) -> list[str]:
    return ["" if name.startswith(UNNAMED_INDEX) else name for name in table.column_names]


def from_pandas(data: Any) -> tuple[Any, Origin]:
    """A frame with the named levels of its index as columns, and the rest of its index."""
    named = any(name is not None for name in data.index.names)
    if not named and np.array_equal(data.index, np.arange(len(data))):
        data, kept = data.reset_index(drop=True), False
    else:
        kept = True
    if not named and data.index.inferred_type.startswith("mixed") and data.index.nlevels == 1:
        data = data.set_axis(data.index.map(str))  # such as numbered rows and their "Total"
    index, frame = {}, {}
    # Arrow refuses mixed types and repeated names.
    with contextlib.suppress(pa.ArrowException, ValueError, TypeError):
        if kept and not named:
            levels = pa.Table.from_pandas(data.iloc[:, :0], preserve_index=True)
            index = dict(zip(levels.column_names, levels.columns, strict=True))
        empty = data.iloc[:0].rename(columns=str)
        frame = pa.Table.from_pandas(empty, preserve_index=kept).schema.pandas_metadata
    return data.reset_index(allow_duplicates=True) if named else data, Origin({}, index, frame)


def from_arrow(data: pa.Table) -> tuple[pa.Table, Origin]:
    """The same for a table that pandas wrote, which only describes an index that is a range."""
    frame, index, levels = data.schema.pandas_metadata or {}, {}, []
    for level in frame.get("index_columns", ()):
        if isinstance(level, dict):
            name, steps = level["name"], range(level["start"], level["stop"], level["step"])
            if len(steps) != len(data) or (name is None and steps == range(len(data))):
                continue
            values = pa.array(np.arange(steps.start, steps.stop, steps.step))
            if name is None or str(name) in data.column_names:
                level = f"{UNNAMED_INDEX}0__"
                index[level] = values
            else:
                level = str(name)
                data = data.add_column(0, level, values)
            entry = {"name": name, "field_name": level, "metadata": None}
            frame["columns"].append(entry | {"pandas_type": "int64", "numpy_type": "int64"})
        levels.append(level)
    return data, Origin({}, index, frame and frame | {"index_columns": levels})
