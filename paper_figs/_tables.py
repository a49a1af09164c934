"""Tables of our figures beside the published ones, as CSV, Markdown and LaTeX."""

import csv
import io
import math
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

import rmjax

STYLES = {"md": "markdown", "tex": "latex"}


class Entry(NamedTuple):
    value: float
    error: float | None = None
    repetitions: int | None = None


class Table(NamedTuple):
    """`entries[row, column]`, in order of first appearance."""

    corner: str
    entries: dict[tuple[str, str], Entry]
    notes: tuple[str, ...] = ()


# In float32, the last digits of a table made from the same cells would depend on the processor.
@jax.enable_x64(True)
def mean_of(values: ArrayLike) -> Entry:
    """The mean over repetitions. A single one has no standard error."""
    values = np.asarray(values, float)
    error = float(rmjax.mean_and_error(values).standard_error) if len(values) > 1 else None
    return Entry(float(values.mean()), error, len(values))


@jax.enable_x64(True)
def percent_error(estimates: ArrayLike, reference: float) -> Entry:
    values = np.asarray(estimates, float)
    if len(values) == 1:
        return mean_of(100 * np.abs(values / reference - 1))
    return Entry(*map(float, rmjax.mape(values, reference)), len(values))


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


def render(table: Table, paper: str, item: str, title: str, made_by: str) -> dict[str, str]:
    """The table's files, by suffix."""
    theirs = published(paper, item)
    rows, columns = (list(dict.fromkeys(key[axis] for key in table.entries)) for axis in (0, 1))
    counts = {entry.repetitions for entry in table.entries.values()} - {None}
    usual = max(counts, default=None)

    def text(key: tuple[str, str]) -> str:
        if key not in table.entries:
            return ""
        entry = table.entries[key]
        fewer = f" [{entry.repetitions}]" if entry.repetitions not in (None, usual) else ""
        return _number(entry) + fewer + (f" ({theirs[key]})" if key in theirs else "")

    grid = [[table.corner, *columns]] + [[row, *(text((row, c)) for c in columns)] for row in rows]
    legend = {
        f"Each figure comes from {usual} runs.": usual and usual > 1,
        "A number in square brackets gives another count of runs.": len(counts) > 1,
        "The sign ± gives a standard error.": any(e.error for e in table.entries.values()),
        "The published figure is in round brackets.": theirs,
    }
    guide = " ".join(sentence for sentence, applies in legend.items() if applies)
    notes = [*[guide] * bool(guide), *table.notes, f"Made by {made_by}."]

    files = {
        suffix: rmjax.format_table(grid, style, title=title, notes=notes)
        for suffix, style in STYLES.items()
    }
    sheet = io.StringIO()
    writer = csv.writer(sheet, lineterminator="\n")
    writer.writerow(["row", "column", "value", "standard_error", "repetitions", "published"])
    for key, (value, error, count) in table.entries.items():
        spread = "" if error is None else f"{error:.3g}"
        writer.writerow([*key, f"{value:.8g}", spread, count, theirs.get(key)])
    return files | {"csv": sheet.getvalue()}


def _number(entry: Entry) -> str:
    value, error, _ = entry
    if not error:
        return f"{value:,.0f}" if abs(value) >= 1_000 or value == int(value) else f"{value:.4g}"
    decimals = max(math.ceil(-math.log10(error / 3)), 0)
    return f"{value:,.{decimals}f} ± {error:,.{decimals}f}"
