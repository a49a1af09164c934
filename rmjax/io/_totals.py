"""Rows of totals, which would pass for the worst scenario or the largest policy."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._internal._faults import TableError
from ._numbers import matches

_WORD = r"((grand |sub-?)?total[es]?|sum|summe|gesamt(summe)?|zwischensumme|totaal)"
_ANYWHERE = f"(?i)^{_WORD} ?:?$"
_AT_THE_END = rf"(?i)\b{_WORD}\b|^(mean|average|max|min)$"
_LAST = 3


def refuse_labelled(name: str, columns: Sequence[pa.Array], place: Callable[[int], str]) -> None:
    """A word that is common in its column is a category, such as a total return swap."""
    for cells in columns:
        if not pa.types.is_string(cells.type):
            continue
        words = np.asarray(pc.greater_equal(cells, "A").fill_null(False))  # a quick first sieve
        rows = np.flatnonzero(words)[matches(cells.filter(words), _ANYWHERE)]
        if 0 < len(rows) <= max(len(cells) / 3, 1):
            raise TableError(
                f"{name}, {place(rows[0])}: {cells[rows[0]].as_py()!r} marks a row of totals."
                " Remove the row, or rename it if it is data."
            )
        start = max(len(cells) - _LAST, 1)
        rows = start + np.flatnonzero(matches(cells[start:], _AT_THE_END))
        if len(rows) and not matches(cells[:start], _AT_THE_END).any():
            label = cells[rows[0]].as_py()
            warnings.warn(
                f"{name}, {place(rows[0])}: {label!r} looks like a summary, but was read as data.",
                stacklevel=2,
            )


def warn_of_sum(name: str, column: str, values: np.ndarray, place: Callable[[int], str]) -> None:
    if (
        len(values) > 5
        and values[-1]
        and abs(values[:-1].sum() - values[-1]) < 1e-7 * abs(values[-1])
    ):
        where = f"{name}, {place(len(values) - 1)}, column {column}"
        warnings.warn(
            f"{where}: the last value is the sum of the others, but was read as data.", stacklevel=2
        )
