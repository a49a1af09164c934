"""A table that has been read: columns found by name, and cells that know their place."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float

from ..core._faults import Fault, TableError, faults_where, raise_faults
from ._numbers import Cleaned, are_numbers, clean, matches, plain_values

_EVIDENCE_ROWS = 2_000


def simplified(name: str) -> str:
    """A name in lower case, with one underscore for each run of spaces, hyphens or underscores."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).casefold().strip())


def squeezed(name: str) -> str:
    return simplified(name).replace("_", "")


class Table:
    """Named columns, from `rmjax.tables.read`. Text stays text until asked for as numbers.

    Attributes:
        name: of its source, for messages.
        names: of its columns. One that had none is called `x1`, `x2` and so on, by its place.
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
        usual_point: bool = True,
        typed: dict[int, np.ndarray] | None = None,
    ) -> None:
        self.name = name
        self.names = tuple(text or f"x{place + 1}" for place, text in enumerate(names))
        self._unnamed = {place for place, text in enumerate(names) if not text}
        self._columns, self._lines, self._unit = list(columns), lines, unit
        self._decimal, self._usual_point = decimal, usual_point
        self._typed = typed or {}  # a sheet's numeric cells, with NaN for its others
        self._parsed: dict[int, np.ndarray] = {}
        self._marks: set[str | None] | None = None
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
        values, faults = np.empty((len(self), len(names))), []
        for place, name in enumerate(names):
            values[:, place], found = self.parse(name)
            column = self.names[self._index(name)]
            faults += found + faults_where(np.isnan(values[:, place]), column, values[:, place], "")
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
            bad = ~np.isfinite(values) & matches(cells.cast(pa.string()), "(?s).")
            shown = self.text(title) if bad.any() else values
        if not bad.any():
            self._parsed[index] = values
        return np.where(bad, np.nan, values), faults_where(bad, title, shown, "is not a number")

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
        if is_numeric(cells.type):
            return True
        return bool(are_numbers(cells[:_EVIDENCE_ROWS].cast(pa.string()).to_pylist()).any())

    def _written(self, index: int) -> pa.Array:
        """A column's cells that are text in the source."""
        cells = self._columns[index].cast(pa.string())
        return (
            pc.if_else(np.isnan(self._typed[index]), cells, None) if index in self._typed else cells
        )

    def _from_text(self, index: int) -> np.ndarray:
        cells = self._written(index)
        values = None if self._decimal == "," else plain_values(cells)
        settled = self._decimal or self._usual_point
        if values is None or not (settled or Cleaned(cells[:99], values).evidence()):
            cleaned = clean(cells)
            values = cleaned.values(
                self._decimal or cleaned.evidence() or self._mark(index, cleaned)
            )
        typed = self._typed.get(index)
        return values if typed is None else np.where(np.isnan(typed), values, typed)

    def _mark(self, index: int, cleaned: Cleaned) -> str:
        """The decimal mark of a column whose own cells do not show it."""
        unsure = np.flatnonzero(cleaned.ambiguous())
        if not len(unsure):
            return "."
        if self._marks is None:
            self._marks = {self._evidence(place) for place in range(len(self.names))} - {None}
        if len(self._marks) == 1:
            return str(next(iter(self._marks)))
        if self._usual_point and not matches(cleaned.cells, ",").any():
            return "."
        cell = cleaned.cells[unsure[0]].as_py()
        raise TableError(
            f"{self.name}, {self._place(unsure[0])}, column {self.names[index]}: {cell!r} may mean"
            f" {re.sub('[.,]', '', cell)} or {cell.replace(',', '.')}, and no other cell settles"
            " it. Name the decimal mark: --decimal . or --decimal , (in Python, decimal=)."
        )

    def _evidence(self, index: int) -> str | None:
        if is_numeric(self._columns[index].type) or simplified(self.names[index]) == "id":
            return None
        cleaned = clean(self._written(index)[:_EVIDENCE_ROWS].drop_null())
        return cleaned.evidence() if np.all(cleaned.fits(".") | cleaned.fits(",")) else None


def is_numeric(kind: pa.DataType) -> bool:
    types = pa.types
    return bool(
        types.is_integer(kind)
        or types.is_floating(kind)
        or types.is_decimal(kind)
        or types.is_boolean(kind)
    )
