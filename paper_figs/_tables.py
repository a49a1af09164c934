"""Tables of our figures beside the published ones, as CSV, Markdown and LaTeX."""

import csv
import functools
import io
import math
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import rmjax

from ._work import shared

STYLES = {"md": "markdown", "tex": "latex"}


class Entry(NamedTuple):
    value: float
    error: float | None = None
    repetitions: int | None = None


Place = tuple[str, str]  # a row and a column
Task = Callable[[], Entry | None]  # None leaves its place blank


class Table(NamedTuple):
    """`entries[row, column]`, in order of first appearance.

    An entry that is a function is computed only if it is chosen, and beside others. A note that is
    a function is computed only for the whole table.

    Attributes:
        alone: its cells run one after another, as they measure times or each use all the cores.
        summaries: the rows and columns that need the others, and so are computed last.
    """

    corner: str
    entries: Mapping[Place, Entry | Task]
    notes: tuple[str | Callable[[], str], ...] = ()
    alone: bool = False
    summaries: tuple[str, ...] = ()


def grid(
    rows: Iterable[str] | Mapping[str, Any],
    columns: Iterable[str] | Mapping[str, Any],
    entry: Callable[[Any, Any], Entry | None],
) -> dict[Place, Task]:
    """`entry(row, column)` at each place, for later. Of a dictionary it gets the values."""
    down, across = (x if isinstance(x, Mapping) else {k: k for k in x} for x in (rows, columns))
    return {(r, c): functools.partial(entry, down[r], across[c]) for r in down for c in across}


def by_row(
    rows: Iterable[str] | Mapping[str, Any],
    columns: Iterable[str],
    entries: Callable[[Any], Mapping[str, Entry]],
) -> dict[Place, Task]:
    """A `grid` of which `entries(row)` gives a whole row at once, by column."""
    once = shared(entries)
    return grid(rows, columns, lambda row, column: once(row).get(column))


def mean_of(values: ArrayLike) -> Entry:
    """The mean over repetitions. A single one has no standard error."""
    values = np.asarray(values, float)
    error = float(values.std(ddof=1) / len(values) ** 0.5) if len(values) > 1 else None
    return Entry(float(values.mean()), error, len(values))


def percent_error(estimates: ArrayLike, reference: float) -> Entry:
    """The mean absolute error, as `rmjax.mape` gives it, but in float64."""
    return mean_of(100 * np.abs(np.asarray(estimates, float) / reference - 1))


def published(paper: str, item: str) -> dict[tuple[str, str], str]:
    """A paper's own figures, as printed."""
    path = Path(__file__).parent / "published" / paper / f"{item}.csv"
    if not path.exists():
        return {}
    header, *rows = csv.reader(path.read_text(encoding="utf-8").splitlines())
    return {
        (row[0], column): text
        for row in rows
        for column, text in zip(header[1:], row[1:], strict=True)
        if text
    }


def render(
    table: Table,
    found: Mapping[Place, Entry | None],
    paper: str,
    item: str,
    title: str,
    made_by: str,
) -> dict[str, str]:
    """The table's files, by suffix. Dots stand for the entries that have not been `found` yet."""
    theirs = published(paper, item)
    places = [key for key in table.entries if found.get(key, True)]
    entries = {key: entry for key in places if (entry := found.get(key))}
    rows, columns = (list(dict.fromkeys(key[axis] for key in table.entries)) for axis in (0, 1))
    columns = [column for column in columns if any(column == key[1] for key in places)]
    counts = {entry.repetitions for entry in entries.values()} - {None}
    usual = max(counts, default=None)

    def text(key: Place) -> str:
        if (entry := entries.get(key)) is None:
            return "..." * (key in places)
        fewer = f" [{entry.repetitions}]" if entry.repetitions not in (None, usual) else ""
        return _number(entry) + fewer + (f" ({theirs[key]})" if key in theirs else "")

    cells = [[table.corner, *columns]] + [[row, *(text((row, c)) for c in columns)] for row in rows]
    legend = {
        f"Each figure comes from {usual} runs.": usual and usual > 1,
        "A number in square brackets gives another count of runs.": len(counts) > 1,
        "The sign ± gives a standard error.": any(e.error for e in entries.values()),
        "The published figure is in round brackets.": theirs,
        "Dots stand for a figure that has not been computed yet.": len(entries) < len(places),
    }
    guide = " ".join(sentence for sentence, applies in legend.items() if applies)
    notes = [
        *[guide] * bool(guide),
        *(x for x in table.notes if isinstance(x, str)),
        f"Made by {made_by}.",
    ]

    # LaTeX gives the table a number of its own.
    titles = {"markdown": title, "latex": re.sub("^Table", "The paper's Table", title)}
    files = {
        suffix: rmjax.format_table(cells, style, title=titles[style], notes=notes)
        for suffix, style in STYLES.items()
    }
    sheet = io.StringIO()
    writer = csv.writer(sheet, lineterminator="\n")
    writer.writerow(["row", "column", "value", "standard_error", "repetitions", "published"])
    for key, (value, error, count) in entries.items():
        spread = "" if error is None else f"{error:.3g}"
        writer.writerow([*key, f"{value:.8g}", spread, count, theirs.get(key)])
    return files | {"csv": sheet.getvalue()}


def _number(entry: Entry) -> str:
    value, error, _ = entry
    if not error:
        return f"{value:,.0f}" if abs(value) >= 1_000 or value == int(value) else f"{value:.4g}"
    decimals = max(math.ceil(-math.log10(error / 3)), 0)
    return f"{value:,.{decimals}f} ± {error:,.{decimals}f}"
