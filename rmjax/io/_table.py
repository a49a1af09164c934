"""A table that has been read: columns found by name, and cells that know their place."""

import copy
import dataclasses
import difflib
import functools
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float, Int

from .._internal._faults import Fault, TableError, faults_where, raise_faults
from . import _numbers as spelling
from ._layout import refuse_lines
from ._names import is_label, simplified, squeezed
from ._numbers import Cells, Numerals, floats, is_number, is_numeric, matches, numerals

UNNAMED_INDEX = "__index_level_"  # how Parquet files name a level of a frame's index
_SAMPLE_ROWS = 2_000  # enough to show whether a column holds numbers, and their decimal mark
_SURE_FRACTION = r"^-|^(0|[0-9]{3})[.,]|[.,].*[.,]"  # unlike a code such as 1.2 or 2024.10
# A total may be an accident where the numbers' last digit is over this share of their spread. One
# that is only near the sum, as a sum of unrounded values is, needs far finer numbers.
_CHANCE, _CHANCE_IF_ROUNDED = 0.02, 1e-4
_SUM_ROUNDING = 1e-7  # relative, of a sum in float32


@dataclasses.dataclass(eq=False)
class Column:
    """One column of a `Table`.

    Attributes:
        cells: numbers, or trimmed text with nulls for the empty cells.
        typed: the cells in the source's own type, such as dates, so that they are written back as
            they came. Where a sheet mixes numbers with text, it has the numbers alone.
        values: its numbers, once it has been read as such without a fault.
        is_respelled: whether those were no plain numbers, as `1.234,5` and `6%` are not.
    """

    name: str
    is_named: bool
    cells: Cells
    typed: Cells | None
    values: Float[np.ndarray, " rows"] | None = None
    is_respelled: bool = False

    @property
    def text(self) -> np.ndarray:
        return np.asarray(self.cells.cast(pa.string()).fill_null(""), object)

    @property
    def is_mixed(self) -> bool:
        return self.typed is not None and self.typed.type == pa.float64()

    @property
    def untyped(self) -> Cells:
        """The text, without the cells that a sheet holds as numbers."""
        return pc.if_else(pc.is_null(self.typed), self.cells, None) if self.is_mixed else self.cells

    @property
    def has_numbers(self) -> bool:
        if is_numeric(self.cells.type) or spelling.truth_values(self.cells) is not None:
            return True
        return any(map(is_number, self.cells[:_SAMPLE_ROWS].drop_null().to_pylist()))

    @property
    def quantities(self) -> Numerals | None:
        """A text column's first cells, if they are numbers, and no ids or dates such as 01.2024."""
        if is_numeric(self.cells.type) or is_label(self.name):
            return None
        found = numerals(self.untyped[:_SAMPLE_ROWS].drop_null())
        are_numbers = np.all(found.fits(".") | found.fits(","))
        return found if are_numbers and not matches(found.cells, "^0[0-9]").any() else None

    def take(self, rows: Int[np.ndarray, " some"]) -> "Column":
        typed = None if self.typed is None else self.typed.take(rows)
        return Column(self.name, self.is_named, self.cells.take(rows), typed)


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
        columns: Sequence[Cells],
        *,
        lines: np.ndarray | None = None,
        unit: str = "row",
        decimal: str | None = None,
        usual: str | None = ".",
        typed: dict[int, Cells] | None = None,
    ) -> None:
        if not columns or not len(columns[0]):
            raise TableError(f"{name} has no rows of data.")
        self.name, self.names = name, tuple(x or f"x{k + 1}" for k, x in enumerate(names))
        self._columns = [
            Column(self.names[k], bool(names[k]), cells, (typed or {}).get(k))
            for k, cells in enumerate(columns)
        ]
        self._has_names = any(names)  # and then a column without one holds the names of the rows
        self._lines, self._unit = np.arange(len(columns[0])) if lines is None else lines, unit
        self._usual = usual  # the decimal mark that goes with the separator
        self._decimal, self._dash_is_zero, self._kept = decimal, False, frozenset[int]()  # see read
        self._notes: Sequence[Sequence[str]] = ()  # the cells of each row above the header
        # The levels of a frame's index. Those without a name are no columns, but are written back.
        self._levels: dict[str, Cells] = {}

    def __len__(self) -> int:
        return len(self._lines)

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
        return self._column(name).text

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
        for row, name in zip(values, names, strict=True):
            row[:], found = self.parse(name)
            faults += found + faults_where(np.isnan(row), self._column(name).name, row, "")
        self.refuse(faults)
        return values.T

    def parse(self, name: str) -> tuple[Float[np.ndarray, " rows"], list[Fault]]:
        """A column's numbers, with NaN for empty and faulty cells, and the faulty ones."""
        column = self._column(name)
        cells, name = column.cells, column.name
        values = floats(cells) if is_numeric(cells.type) else self._from_text(column)
        is_bad, faults = ~np.isfinite(values), []
        if is_numeric(cells.type):
            faults = faults_where(np.isinf(values), name, values, "is not a number")
        elif np.sum(is_bad) > cells.null_count:
            text, foreign = column.text, is_bad & spelling.other_currencies(cells)
            foreign[foreign] = list(map(is_number, text[foreign]))
            dash = "is not a number. Give --dash-is-zero if it means 0, or --skip its line"
            faults += faults_where(foreign, name, text, "is in another currency than other cells")
            faults += faults_where(is_bad & spelling.lone_dashes(cells), name, text, dash)
            faults += faults_where(is_bad & ~foreign & (text != ""), name, text, "is not a number")
        if not faults:
            column.values = values
        return np.where(is_bad, np.nan, values), faults

    def refuse(self, faults: Iterable[Fault]) -> None:
        """Raise one error for these faults, if there are any, with their places in the source."""
        raise_faults(faults, self.name, self._place)

    def _place(self, row: int) -> str:
        return f"{self._unit} {self._lines[row]}"

    def _take(self, rows: Int[np.ndarray, " some"]) -> "Table":
        """These rows alone, which keep their places in the source."""
        part = copy.copy(self)
        part._columns, part._lines = [x.take(rows) for x in self._columns], self._lines[rows]
        part._levels = {name: cells.take(rows) for name, cells in self._levels.items()}
        return part

    def _matching(self, name: str) -> list[Column]:
        for form in (str, simplified, squeezed):
            if found := [x for x in self._columns if form(x.name) == form(name)]:
                return found
        return []

    def _column(self, name: str) -> Column:
        self.require([name])
        if len(found := self._matching(name)) > 1:
            places = " and ".join(str(self._columns.index(x) + 1) for x in found[:2])
            raise TableError(f"{self.name}: columns {places} are both called {name!r}. Rename one.")
        return found[0]

    def _others(self, names: Iterable[str | None]) -> list[Column]:
        """The columns beside these."""
        taken = {self._column(name) for name in names if name}
        return [column for column in self._columns if column not in taken]

    def _from_text(self, column: Column) -> Float[np.ndarray, " rows"]:
        if (truths := spelling.truth_values(column.cells)) is not None:
            return floats(truths)
        cells = column.untyped
        values = None if self._decimal == "," else spelling.plain_values(cells)
        is_settled = self._decimal or numerals(cells[:_SAMPLE_ROWS]).shown_mark()
        if values is None or (not is_settled and spelling.are_ambiguous(cells).any()):
            column.is_respelled = True
            found, zeros = numerals(cells), spelling.lone_dashes(cells) & self._dash_is_zero
            values = found.values(self._decimal or found.shown_mark() or self._mark(column, found))
            foreign = spelling.other_currencies(pc.if_else(zeros, None, cells))
            values = np.where(foreign, np.nan, np.where(zeros, 0, values))
        return np.fmax(values, floats(column.typed)) if column.is_mixed else values  # one is NaN

    def _mark(self, column: Column, found: Numerals) -> str:
        """The decimal mark of a column whose own cells do not show it."""
        unsure = np.flatnonzero(spelling.are_ambiguous(found.cells))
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
            f"{self.name}, {self._place(unsure[0])}, column {column.name}: {cell!r} may mean"
            f" {re.sub('[.,]', '', cell)} or {cell.replace(',', '.')}, and no other cell settles"
            " it. Name the decimal mark: --decimal . or --decimal , (in Python, decimal=)."
        )

    @functools.cached_property
    def _shown_marks(self) -> dict[str, bool]:
        """The decimal marks that columns of numbers show, and whether beyond doubt."""
        marks: dict[str, bool] = {}
        for found in (column.quantities for column in self._columns):
            if found and (mark := found.shown_mark()):
                marks[mark] = marks.get(mark) or bool(matches(found.cells, _SURE_FRACTION).any())
        return marks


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
