"""What `compare` returns."""

import csv
import dataclasses
import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

import rmjax

from ..._internal._checks import require_choice
from ...io._atomic import replacing, require_writable
from .._typeset import Style
from ._cells import MEASURES, Cell, Truth
from ._tables import details, leaderboard

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Against = Literal["budget", "seconds"]

_DEFAULT = "expected_shortfall"
_STYLES: dict[str, Style] = {".md": "markdown", ".tex": "latex", ".txt": "text"}


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `rmjax.compare`. It prints as `table()`.

    A `measure` is `"mean"`, `"value_at_risk"`, `"expected_shortfall"`, `"capital"` or, if there
    was a threshold, `"loss_probability"`. The default is the shortfall, if its truth is known.

    Attributes:
        cells: each has its `problem`, `estimator`, `budget`, `status` and single `runs`.
        truths: by problem, the true `values` and their standard `errors`, and their `source`.
    """

    cells: tuple[Cell, ...]
    truths: dict[str, Truth]

    def __repr__(self) -> str:
        return self.table()

    @property
    def measures(self) -> list[str]:
        """Those whose truth is known for some problem."""
        return [m for m in MEASURES if any(m in truth.values for truth in self.truths.values())]

    def records(self, measure: str | None = None) -> list[dict[str, Any]]:
        """A dictionary for each cell and measure, or for one measure. Missing figures are None.

        `truth`, `bias`, `deviation` and `rmse` are in the measure's units, and each has its
        standard error under its name and `_error`. `interval_coverage` is the share of the runs
        whose interval held the true shortfall, and `two_error_coverage` the share that lay within
        two of their own standard errors. `evaluations` and `gradient_evaluations` are means.
        `cold_seconds` is the first run's time, and `warm_seconds` the median of the others'.
        `seconds` is the time that was asked for, if any.
        """
        measures = self.measures if measure is None else [self._measure(measure)]
        return [
            cell.record(name, self.truths[cell.problem]) for cell in self.cells for name in measures
        ]

    def to_frame(self, measure: str | None = None) -> Any:
        """The `records` as a pandas data frame."""
        try:
            import pandas
        except ModuleNotFoundError as error:
            raise ModuleNotFoundError(
                "to_frame needs pandas. Install it, or use records()."
            ) from error
        return pandas.DataFrame(self.records(measure))

    def table(self, measure: str | None = None, style: Style = "text") -> str:
        """For each problem, a row for each estimator and budget; also `"markdown"` or `"latex"`."""
        name = self._measure(measure)
        return details(self.records(name), self.truths, self.slopes(name), style)

    def leaderboard(self, measure: str | None = None, style: Style = "text") -> str:
        """For each budget or time, the estimators by rank, with their RMSE on each problem."""
        return leaderboard(self.records(self._measure(measure)), style)

    def slopes(
        self, measure: str | None = None, against: Against = "budget"
    ) -> dict[tuple[str, str], tuple[float, float | None]]:
        """By problem and estimator: the slope of log RMSE in log budget or log warm seconds.

        Each comes with the standard error that those of the RMSEs imply. It takes two budgets.
        """
        found = {}
        for pair, (x, rmse, error) in self._curves(measure, against).items():
            centred = np.log(x) - np.mean(np.log(x))
            if np.ptp(centred) > 0:
                weights = centred / (centred @ centred)
                spread = float(np.linalg.norm(weights * error / rmse))
                found[pair] = float(weights @ np.log(rmse)), None if math.isnan(spread) else spread
        return found

    def plot(self, measure: str | None = None, against: Against | None = None) -> "Figure":
        """RMSE against the budget and against warm seconds, or one of them, with fitted slopes.

        A comparison at equal times is drawn against the seconds alone, by default.
        """
        from ._plot import error_curves

        name = self._measure(measure)
        if against is None and all(cell.seconds for cell in self.cells):
            against = "seconds"
        axes: list[Against] = [against] if against else ["budget", "seconds"]
        curves = {axis: (self._curves(name, axis), self.slopes(name, axis)) for axis in axes}
        return error_curves(curves, list(self.truths), MEASURES[name])

    def write(self, path: str | os.PathLike[str], measure: str | None = None) -> None:
        """By suffix: the records as `.csv`, the table as `.md`, `.tex` or `.txt`, or the plot."""
        suffix = require_destination(path)
        if suffix not in (".csv", *_STYLES):
            return rmjax.plots.save(path, self.plot(measure))
        with replacing(path) as target, target.open("w", encoding="utf-8", newline="") as file:
            if suffix == ".csv":
                records = self.records(measure)
                writer = csv.DictWriter(file, records[0], lineterminator="\n")
                writer.writeheader()
                writer.writerows(records)
            else:
                file.write(self.table(measure, _STYLES[suffix]))

    def _measure(self, measure: str | None) -> str:
        if measure is None:
            return _DEFAULT if _DEFAULT in self.measures else self.measures[0]
        if measure == "loss_probability" and measure not in self.measures:
            raise ValueError("loss_probability needs a threshold: give compare one.")
        require_choice(measure, "measure", self.measures)
        return measure

    def _curves(self, measure: str | None, against: Against) -> dict[tuple[str, str], np.ndarray]:
        """By problem and estimator, three rows: the budgets or seconds, the RMSEs, their errors."""
        require_choice(against, "against", ("budget", "seconds"))
        points: dict[tuple[str, str], list[Any]] = {}
        for row in self.records(self._measure(measure)):
            x = row["budget"] if against == "budget" else row["warm_seconds"]
            if x and row["rmse"] and row["status"] == "ok":
                pair = row["problem"], row["estimator"]
                points.setdefault(pair, []).append((x, row["rmse"], row["rmse_error"]))
        return {pair: np.array(found, float).T for pair, found in points.items()}


def require_destination(path: str | os.PathLike[str]) -> str:
    """The suffix of a file that a comparison can be written to."""
    suffix, known = Path(path).suffix.lower(), (".csv", *_STYLES, ".png", ".pdf", ".svg")
    if suffix not in known:
        raise ValueError(f"Cannot tell a format from {path}. End it in one of {', '.join(known)}.")
    require_writable(path)
    return suffix
