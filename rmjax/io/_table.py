"""A table that has been read: columns found by name, and cells that know their place."""

import copy
import difflib
import functools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float, Int

from .._internal._faults import Fault, TableError, faults_where, raise_faults
from ._layout import refuse_lines
from ._names import is_label, simplified, squeezed
from ._numbers import (
    Column,
    Numerals,
    are_ambiguous,
    floats,
    from_numpy,
    is_number,
    lone_dashes,
    matches,
    numerals,
    other_currencies,
    plain_values,
    truth_values,
)

UNNAMED_INDEX = "__index_level_"  # how Parquet files name a level of a frame's index
_SAMPLE_ROWS = 2_000  # enough to show whether a column holds numbers, and their decimal mark
_SURE_FRACTION = r"^-|^(0|[0-9]{3})[.,]|[.,].*[.,]"  # unlike a code such as 1.2 or 2024.10
# A total may be an accident where the numbers' last digit is over this share of their spread. One
# that is only near the sum, as a sum of unrounded values is, needs far finer numbers.
_CHANCE, _CHANCE_IF_ROUNDED = 0.02, 1e-4
_SUM_ROUNDING = 1e-7  # relative, of a sum in float32


class SourceColumns(NamedTuple):
    """What a source holds beyond numbers and text, so that it is written back as it came.

    Attributes:
        columns: by place, in the source's own types, such as dates.
        unnamed_levels: of a frame's index, which are no columns, under Parquet's names for them.
        levels: the names of all the levels of that index.
        is_text: the source has no types.
        notes: the cells of each row above the header.
    """

    columns: Mapping[int, Column] = {}
    unnamed_levels: Mapping[str, Column] = {}
    levels: Sequence[str] = ()
    is_text: bool = False
    notes: Sequence[Sequence[str]] = ()


class Table:
    """Named columns, from `rmjax.tables.read`. Text stays text until asked for as numbers.

    Attributes:
        name: the name of its source, for messages.
        names: the names of its columns. One that had none is called `x1`, `x2` and so on, by its
            place.
    """

    def __init__(
        self,
        name: str,
        names: Sequence[str],
        columns: Sequence[Column],
        *,
        lines: np.ndarray | None = None,
        unit: str = "row",
        decimal: str | None = None,
        usual: str | None = ".",
        typed: dict[int, np.ndarray] | None = None,
    ) -> None:
        self.name, self.origin = name, SourceColumns()
        self.names = tuple(text or f"x{place + 1}" for place, text in enumerate(names))
        self._unnamed = {place for place, text in enumerate(names) if not text}
        self._columns, self._unit = list(columns), unit
        self._usual = usual  # the decimal mark that goes with the separator
        self._decimal, self._dash_is_zero, self._kept = decimal, False, frozenset[int]()  # see read
        self._typed = typed or {}  # the numeric cells among a sheet's text, with NaN for the others
        self._parsed: dict[int, np.ndarray] = {}  # the columns that were read as numbers
        self._respelled = set[int]()  # those of them that were no plain numbers
        if not self._columns or not len(self):
            raise TableError(f"{name} has no rows of data.")
        self._lines = np.arange(len(self)) if lines is None else lines

    def __len__(self) -> int:
        return len(self._columns[0])

    def __contains__(self, name: str) -> bool:
        return bool(self._matching(name))

    def __repr__(self) -> str:
        return f"<Table {self.name}: {len(self):,} rows of {', '.join(self.names)}>"

    def require(self, names: Iterable[str]) -> None:
        """Raise one error for all of these columns that are missing."""
        missing = [name for name in names if name not in self]
        if missing:
            near = difflib.get_close_matches(missing[0], self.names, 1)
            shown = ", ".join(self.names[:30]) + ", ..." * (len(self.names) > 30)
            raise TableError(
                f"{self.name} has no column {', '.join(map(repr, missing))}. Its columns are:"
                f" {shown}." + (f" Did you mean {near[0]!r}?" if near else "")
            )

    def text(self, name: str) -> np.ndarray:
        """A column as strings. An empty cell is an empty string."""
        return np.asarray(self._columns[self._index(name)].cast(pa.string()).fill_null(""), object)

    def numbers(self, names: Sequence[str]) -> Float[np.ndarray, "rows columns"]:
        """Columns in float64. One error reports every cell that is empty or no number.

        A first or last row that is the sum of the others is refused, unless `read` is to `keep` it.
        """
        values = self._numbers([names] if isinstance(names, str) else names)
        for end, columns, line in ("last", values.T, -1), ("first", values[::-1].T, 0):
            is_total = 2 * sum(map(_is_total, columns)) > len(columns)
            if is_total and self._lines[line] not in self._kept:
                doubt = f"the {end} row is the sum of the others"
                refuse_lines(f"{self.name}, {self._unit}", [self._lines[line]], doubt)
        return values

    def _numbers(self, names: Sequence[str]) -> Float[np.ndarray, "rows columns"]:
        self.require(names)
        values, faults = np.empty((len(names), len(self))), []
        for column, name in zip(values, names, strict=True):
            column[:], found = self.parse(name)
            title = self.names[self._index(name)]
            faults += found + faults_where(np.isnan(column), title, column, "")
        self.refuse(faults)
        return values.T

    def parse(self, name: str) -> tuple[Float[np.ndarray, " rows"], list[Fault]]:
        """A column's numbers, with NaN for empty and faulty cells, and the faulty ones."""
        index = self._index(name)
        cells, title = self._columns[index], self.names[index]
        if is_numeric(cells.type):
            values = floats(cells)
            faults = faults_where(np.isinf(values), title, values, "is not a number")
        else:
            values, faults = self._from_text(index), []
            if np.sum(bad := ~np.isfinite(values)) > cells.null_count:
                text = self.text(title)
                mixed = bad & other_currencies(cells)
                mixed[mixed] = list(map(is_number, text[mixed]))
                faults = faults_where(mixed, title, text, "is in another currency than other cells")
                dash = "is not a number. Give --dash-is-zero if it means 0, or --skip its line"
                faults += faults_where(bad & lone_dashes(cells), title, text, dash)
                faults += faults_where(bad & ~mixed & (text != ""), title, text, "is not a number")
        if not faults:
            self._parsed[index] = values
        return np.where(np.isinf(values), np.nan, values), faults

    def refuse(self, faults: Iterable[Fault]) -> None:
        """Raise one error for these faults, if there are any, with their places in the source."""
        raise_faults(faults, self.name, self._place)

    def _place(self, row: int) -> str:
        return f"{self._unit} {self._lines[row]}"

    def _take(self, rows: Int[np.ndarray, " some"]) -> "Table":
        """These rows alone, which keep their places in the source."""
        part, origin = copy.copy(self), self.origin
        part._columns, part._lines = [x.take(rows) for x in self._columns], self._lines[rows]
        part._typed, part._parsed = {k: x[rows] for k, x in self._typed.items()}, {}
        part.origin = origin._replace(
            columns={k: x.take(rows) for k, x in origin.columns.items()},
            unnamed_levels={k: x.take(rows) for k, x in origin.unnamed_levels.items()},
        )
        return part

    def _matching(self, name: str) -> list[int]:
        for form in (str, simplified, squeezed):
            if found := [place for place, own in enumerate(self.names) if form(own) == form(name)]:
                return found
        return []

    def _index(self, name: str) -> int:
        self.require([name])
        first, *others = self._matching(name)
        if others:
            raise TableError(
                f"{self.name}: columns {first + 1} and {others[0] + 1} are both called {name!r}."
                " Rename one."
            )
        return first

    def _has_numbers(self, index: int) -> bool:
        cells = self._columns[index]
        if is_numeric(cells.type) or truth_values(cells) is not None:
            return True
        return any(map(is_number, cells[:_SAMPLE_ROWS].drop_null().to_pylist()))

    def _text_cells(self, index: int) -> Column:
        """A column of text, without the cells that a sheet holds as numbers."""
        cells, typed = self._columns[index], self._typed.get(index)
        return cells if typed is None else pc.if_else(np.isnan(typed), cells, None)

    def _from_text(self, index: int) -> Float[np.ndarray, " rows"]:
        if (truths := truth_values(self._columns[index])) is not None:
            return floats(truths)
        cells = self._text_cells(index)
        values = None if self._decimal == "," else plain_values(cells)
        is_settled = self._decimal or numerals(cells[:_SAMPLE_ROWS]).shown_mark()
        if values is None or (not is_settled and are_ambiguous(cells).any()):
            self._respelled.add(index)
            found, zeros = numerals(cells), lone_dashes(cells) & self._dash_is_zero
            values = found.values(self._decimal or found.shown_mark() or self._mark(index, found))
            is_mixed = other_currencies(pc.if_else(zeros, None, cells))
            values = np.where(is_mixed, np.nan, np.where(zeros, 0, values))
        typed = self._typed.get(index)
        return values if typed is None else np.where(np.isnan(typed), values, typed)

    def _mark(self, index: int, found: Numerals) -> str:
        """The decimal mark of a column whose own cells do not show it."""
        unsure = np.flatnonzero(are_ambiguous(found.cells))
        if not len(unsure):
            return "."
        if len(self._shown_marks) == 1:
            ((mark, is_sure),) = self._shown_marks.items()
            if is_sure or self._usual in (mark, None):
                return mark
        if not self._shown_marks and self._usual == "." and not matches(found.cells, ",").any():
            return "."
        cell = found.cells[unsure[0]].as_py()
        raise TableError(
            f"{self.name}, {self._place(unsure[0])}, column {self.names[index]}: {cell!r} may mean"
            f" {re.sub('[.,]', '', cell)} or {cell.replace(',', '.')}, and no other cell settles"
            " it. Name the decimal mark: --decimal . or --decimal , (in Python, decimal=)."
        )

    @functools.cached_property
    def _shown_marks(self) -> dict[str, bool]:
        """The decimal marks that columns of numbers show, and whether beyond doubt."""
        marks: dict[str, bool] = {}
        for found in map(self._quantities, range(len(self.names))):
            if found and (mark := found.shown_mark()):
                marks[mark] = marks.get(mark) or bool(matches(found.cells, _SURE_FRACTION).any())
        return marks

    def _quantities(self, index: int) -> Numerals | None:
        """A text column's first cells, if they are numbers, and no ids or dates such as 01.2024."""
        if is_numeric(self._columns[index].type) or is_label(self.names[index]):
            return None
        found = numerals(self._text_cells(index)[:_SAMPLE_ROWS].drop_null())
        are_numbers = np.all(found.fits(".") | found.fits(","))
        return found if are_numbers and not matches(found.cells, "^0[0-9]").any() else None


def _is_total(values: Float[np.ndarray, " rows"]) -> bool:
    """Whether the last value is the sum of the others, more closely than chance would have it."""
    others, last, root = values[:-1], abs(values[-1]), len(values) ** 0.5
    miss = abs(others.sum() - values[-1]) - _SUM_ROUNDING * last
    if not (last and miss < 2 * root) or values[-1] == 0.5:  # one probability may well be a half
        return False
    if (terms := np.sum(np.abs(others) > 10 * _SUM_ROUNDING * last)) < 2:
        return False
    sample = values[-_SAMPLE_ROWS:]
    digit = next((10.0**-k for k in range(10) if np.array_equal(sample.round(k), sample)), 0)
    spread, largest = others.std(), np.abs(others).max()
    if miss <= 0:
        return bool((last > largest and terms > 2) or digit < _CHANCE * spread * root)
    is_far = last > 2 * largest and miss < _CHANCE * last
    return bool(miss < 2 * digit * root and (is_far or digit < _CHANCE_IF_ROUNDED * spread))


def is_numeric(kind: pa.DataType) -> bool:
    tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean
    return any(test(kind) for test in tests)


def as_column(cells: Column) -> Column:
    """A column of any type as numbers, or else as trimmed text with nulls for its empty cells."""
    if is_numeric(cells.type):
        return cells
    if pa.types.is_duration(cells.type):  # Arrow's text for it would be a bare count
        cells = _as_python_prints(cells.cast(pa.duration("us"), safe=False))
    try:
        text = cells.cast(pa.string())
    except pa.ArrowException:  # lists, or categories of a kind that Arrow cannot cast
        text = _as_python_prints(cells)
    if pa.types.is_timestamp(cells.type):
        text = pc.replace_substring_regex(text, r"\.0+(Z|[+-][0-9]+|)$", r"\1")
        if matches(text.drop_null(), " 00:00:00$").all():
            text = pc.replace_substring(text, " 00:00:00", "")
    text = pc.utf8_trim_whitespace(text)
    return pc.if_else(pc.equal(text, ""), None, text)


def _as_python_prints(cells: Column) -> Column:
    return pa.chunked_array([[x if x is None else str(x) for x in cells.to_pylist()]], pa.string())


def numbers_as_column(values: Float[np.ndarray, " rows"]) -> Column:
    """Integers if all are whole, so that an id is not written as 1e+12. NaN is an empty cell."""
    cells = from_numpy(values)
    is_whole = (values % 1 == 0) & (np.abs(values) < 2**53) | np.isnan(values)
    return cells.cast(pa.int64()) if is_whole.all() else cells
