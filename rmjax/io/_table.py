"""A table that has been read: columns found by name, and cells that know their place."""

import difflib
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float

from .._internal._checks import warn
from .._internal._faults import Fault, TableError, faults_where, raise_faults
from ._frames import Origin
from ._names import is_label, simplified, squeezed
from ._numbers import (
    Cleaned,
    accounting_zeros,
    are_numbers,
    clean,
    matches,
    other_currencies,
    plain_values,
    truth_values,
)
from ._totals import warn_of_sum

EVIDENCE_ROWS = 2_000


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
        columns: Sequence[pa.Array],
        *,
        lines: np.ndarray | None = None,
        unit: str = "row",
        decimal: str | None = None,
        usual: str | None = ".",
        typed: dict[int, np.ndarray] | None = None,
    ) -> None:
        self.name = name
        self.names = tuple(text or f"x{place + 1}" for place, text in enumerate(names))
        self._unnamed = {place for place, text in enumerate(names) if not text}
        self._columns, self._lines, self._unit = list(columns), lines, unit
        self._decimal, self._usual = decimal, usual  # the marks given, and customary
        self._typed = typed or {}  # a sheet's numeric cells, with NaN for its others
        self.origin = Origin()
        self._parsed: dict[int, np.ndarray] = {}
        self._plain: set[int] = set()  # parsed columns that needed no cleaning
        self._marks: dict[str, str] | None = None
        if not self._columns or not len(self):
            raise TableError(f"{name} has no rows of data.")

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
        """Columns in float64. One error reports every cell that is empty or no number."""
        names = [names] if isinstance(names, str) else names
        self.require(names)
        values, faults = np.empty((len(names), len(self))).T, []
        for place, name in enumerate(names):
            values[:, place], found = self.parse(name)
            column = self.names[self._index(name)]
            faults += found + faults_where(np.isnan(values[:, place]), column, values[:, place], "")
            if self._lines is not None:
                warn_of_sum(self.name, column, values[:, place], self._place)
        self.refuse(faults)
        return values

    def parse(self, name: str) -> tuple[Float[np.ndarray, " rows"], list[Fault]]:
        """A column's numbers, with NaN for empty and faulty cells, and the faulty ones."""
        index = self._index(name)
        cells, title = self._columns[index], self.names[index]
        if is_numeric(cells.type):
            values = np.asarray(cells.cast(pa.float64(), safe=False), float)
            shown, bad = values, np.isinf(values)
        else:
            values = self._from_text(index)
            bad = ~np.isfinite(values)
            if bad.any():
                bad &= matches(cells.cast(pa.string()), "(?s).")
            shown = self.text(title) if bad.any() else values
        if not bad.any():
            self._parsed[index] = values
        faults = faults_where(bad, title, shown, "is not a number")
        if faults and not is_numeric(cells.type):
            foreign = np.flatnonzero(bad & other_currencies(cells))
            foreign = foreign[are_numbers(shown[foreign].tolist())]
            mixed = {
                row: f"{shown[row]!r} is in another currency than other cells"
                for row in foreign.tolist()
            }
            faults = [fault._replace(reason=mixed.get(fault.row, fault.reason)) for fault in faults]
        return np.where(bad, np.nan, values), faults

    def refuse(self, faults: Iterable[Fault]) -> None:
        """Raise one error for these faults, if there are any, with their places in the source."""
        raise_faults(faults, self.name, self._place)

    def _place(self, row: int) -> str:
        return f"{self._unit} {row if self._lines is None else self._lines[row]}"

    def _matching(self, name: str) -> list[int]:
        for form in (str, simplified, squeezed):
            found = [place for place, own in enumerate(self.names) if form(own) == form(name)]
            if found:
                return found
        # In the header "% spot,loss", the sign may have been meant as a comment's mark.
        return [0] if squeezed(self.names[0].lstrip("%!/")) == squeezed(name) else []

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
        return bool(are_numbers(cells[:EVIDENCE_ROWS].cast(pa.string()).to_pylist()).any())

    def _written(self, index: int) -> pa.Array:
        """A column's cells that are text in the source."""
        cells = self._columns[index].cast(pa.string())
        return (
            pc.if_else(np.isnan(self._typed[index]), cells, None) if index in self._typed else cells
        )

    def _from_text(self, index: int) -> np.ndarray:
        if (truths := truth_values(self._columns[index])) is not None:
            return np.asarray(truths.cast(pa.float64()), float)
        cells = self._written(index)
        values = None if self._decimal == "," else plain_values(cells)
        settled = self._decimal or Cleaned(cells[:99], np.empty(0)).evidence()
        if values is None or (not settled and Cleaned(cells, values).ambiguous().any()):
            cleaned = clean(cells)
            values = cleaned.values(
                self._decimal or cleaned.evidence() or self._mark(index, cleaned)
            )
            values = self._with_money_checked(index, cells, values)
        else:
            self._plain.add(index)
        typed = self._typed.get(index)
        return values if typed is None else np.where(np.isnan(typed), values, typed)

    def _with_money_checked(self, index: int, cells: pa.Array, values: np.ndarray) -> np.ndarray:
        """Zeros for an accounting format's dashes, and no number for a second currency."""
        if (zeros := accounting_zeros(cells)).any():
            where = f"{self.name}, {self._place(int(zeros.argmax()))}, column {self.names[index]}"
            message = "a dash was read as zero, as in a spreadsheet's accounting format"
            warn(f"{where}: {message}.")
        return np.where(
            other_currencies(pc.if_else(zeros, None, cells)), np.nan, np.where(zeros, 0, values)
        )

    def _mark(self, index: int, cleaned: Cleaned) -> str:
        """The decimal mark of a column whose own cells do not show it."""
        unsure = np.flatnonzero(cleaned.ambiguous())
        if not len(unsure):
            return "."
        marks, cell = self._shown_marks(), cleaned.cells[unsure[0]].as_py()
        where = f"{self.name}, {self._place(unsure[0])}, column {self.names[index]}"
        advice = "Name the decimal mark: --decimal . or --decimal , (in Python, decimal=)."
        if len(marks) == 1:
            ((mark, witness),) = marks.items()
            if self._usual not in (mark, None):
                message = (
                    f"{cell!r} was read with the decimal mark {mark!r}, as in column {witness}"
                )
                warn(f"{where}: {message}. Is that wrong? {advice}")
            return mark
        if not marks and self._usual == "." and not matches(cleaned.cells, ",").any():
            return "."
        raise TableError(
            f"{where}: {cell!r} may mean {re.sub('[.,]', '', cell)} or {cell.replace(',', '.')},"
            f" and no other cell settles it. {advice}"
        )

    def _shown_marks(self) -> dict[str, str]:
        """The decimal marks that columns of numbers show, each with such a column."""
        if self._marks is None:
            found = {self._evidence(index): name for index, name in enumerate(self.names)}
            self._marks = {mark: name for mark, name in found.items() if mark}
        return self._marks

    def _evidence(self, index: int) -> str | None:
        cleaned = self._quantities(index)
        return cleaned and cleaned.evidence()

    def _quantities(self, index: int) -> Cleaned | None:
        """A text column's first cells, if they are numbers, and no ids or dates such as 01.2024."""
        if is_numeric(self._columns[index].type) or is_label(self.names[index]):
            return None
        cleaned = clean(self._written(index)[:EVIDENCE_ROWS].drop_null())
        numeric = np.all(cleaned.fits(".") | cleaned.fits(","))
        return cleaned if numeric and not matches(cleaned.cells, "^0[0-9]").any() else None


def is_numeric(kind: pa.DataType) -> bool:
    types = pa.types
    return bool(
        types.is_integer(kind)
        or types.is_floating(kind)
        or types.is_decimal(kind)
        or types.is_boolean(kind)
    )
