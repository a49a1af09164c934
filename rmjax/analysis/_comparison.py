"""What `compare` returns: each cell's runs, their errors, and the tables and plot of those."""

import dataclasses
import itertools
import math
import os
import statistics
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from jaxtyping import Float

import rmjax

from .._internal._checks import require_choice
from ..io._atomic import replacing, require_writable
from ._cases import MEASURES, Truth
from ._runs import Row
from ._typeset import Style, format_table

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Against = Literal["budget", "seconds"]

_STYLES: dict[str, Style] = {".md": "markdown", ".tex": "latex", ".txt": "text"}
SUFFIXES = ".csv", *_STYLES, ".png", ".pdf", ".svg"
_AXES: dict[Against, str] = {"budget": "Budget (evaluations)", "seconds": "Warm seconds"}
_MARKERS = "osD^vPX<"  # one more than the colours, so that each pair of the two differs
# By heading, a record's field and its format. A field without one is shown with its error.
_COLUMNS = {
    "Estimator": ("estimator", "s"),
    "Seconds": ("seconds", "g"),
    "Budget": ("budget", ","),
    "Runs": ("repetitions", ","),
    "Bias": ("bias", None),
    "Deviation": ("deviation", None),
    "RMSE": ("rmse", None),
    "In interval": ("interval_coverage", ".0%"),
    "In 2 s.e.": ("two_error_coverage", ".0%"),
    "Evaluations": ("evaluations", ",.0f"),
    "Gradients": ("gradient_evaluations", ",.0f"),
    "Cold s": ("cold_seconds", ".2f"),
    "Warm s": ("warm_seconds", ".3f"),
}
_PAPER_COLUMNS = "Estimator", "Seconds", "Budget", "Runs", "Bias", "RMSE", "In 2 s.e.", "Warm s"
_MARKS = {"†": "Some runs gave a warning.", "‡": "Some runs spent more than the budget."}
_MARKS["In 2 s.e."] = "is the share of runs within two of their own standard errors."


@dataclasses.dataclass(frozen=True)
class Cell:
    """One estimator on one problem at one cost.

    `runs` holds the repetitions that ended, and `failure` what stopped the next one. A run has its
    figures, and if there are any, its first `"warning"` and its `"verdicts"`.

    A cell of equal time has its `seconds`. Its budget is the one that fills them, or the most that
    a run spent if the estimator was given the time itself.
    """

    problem: str
    estimator: str
    budget: int
    runs: Sequence[Row]
    failure: str | None = None
    seconds: float | None = None

    @property
    def status(self) -> str:
        if self.failure is not None:
            return f"failed in repetition {len(self.runs) + 1}: {self.failure}"
        spent = max(self.column("evaluations"))
        return f"overspent: {spent:,.0f} evaluations" if spent > self.budget else "ok"

    def column(self, name: str) -> np.ndarray:
        """A figure from every run, or nothing if some run lacks it."""
        complete = all(name in run for run in self.runs)
        return np.array([run[name] for run in self.runs] if complete else [])

    def record(self, measure: str, truth: Truth) -> Row:
        """A row of the results. A figure that the runs do not give is None."""
        value = truth.values.get(measure)
        misses = np.array([]) if value is None else self.column(measure) - value
        errors, seconds = self.column(f"{measure}_error"), self.column("seconds")
        covered = within = None
        if len(misses) and len(errors):
            within = _mean(np.abs(misses) <= 2 * errors)
        if len(misses) and measure == "expected_shortfall" and len(self.column("interval")):
            low, high = self.column("interval").T
            covered = _mean((low <= value) & (value <= high))
        return {
            "problem": self.problem,
            "estimator": self.estimator,
            "budget": self.budget,
            "measure": measure,
            "level": truth.level,
            "truth": value,
            "truth_error": truth.errors.get(measure),
            "repetitions": len(self.runs),
            **_accuracy(misses, truth.errors.get(measure, 0.0)),
            "interval_coverage": covered,
            "two_error_coverage": within,
            "evaluations": _mean(self.column("evaluations")),
            "gradient_evaluations": _mean(self.column("gradient_evaluations")),
            "cold_seconds": _mean(seconds[:1]),
            "warm_seconds": float(np.median(seconds[1:])) if len(seconds) > 1 else None,
            "status": self.status,
            "warning": next((run["warning"] for run in self.runs if "warning" in run), None),
            "seconds": self.seconds,
        }


def _accuracy(misses: Float[np.ndarray, " runs"], truth_error: float) -> Row:
    """The standard errors are by the delta method, and count that of the truth."""
    found: Row = {x + end: None for x in ("bias", "deviation", "rmse") for end in ("", "_error")}
    if count := len(misses):
        bias, rmse = float(np.mean(misses)), math.sqrt(np.mean(misses**2))
        found |= {"bias": bias, "rmse": rmse}
    if count < 2:
        return found
    deviation = found["deviation"] = float(np.std(misses, ddof=1))
    found["bias_error"] = math.hypot(deviation / math.sqrt(count), truth_error)
    # A sample variance varies by (fourth moment - variance^2 (n - 3) / (n - 1)) / n.
    excess = np.mean((misses - bias) ** 4) - deviation**4 * (count - 3) / (count - 1)
    found["deviation_error"] = math.sqrt(max(excess, 0) / count) / (2 * deviation or 1)
    mse_error = math.hypot(np.std(misses**2, ddof=1) / math.sqrt(count), 2 * bias * truth_error)
    return found | {"rmse_error": mse_error / (2 * rmse or 1)}


def _mean(values: np.ndarray) -> float | None:
    return float(np.mean(values)) if len(values) else None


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

    def records(self, measure: str | None = None) -> list[Row]:
        """A dictionary for each cell and measure, or for one measure. Missing figures are None.

        `truth`, `bias`, `deviation` and `rmse` are in the measure's units, and each has its
        standard error under its name and `_error`. `interval_coverage` is the share of the runs
        whose interval held the true shortfall, and `two_error_coverage` the share that lay within
        two of their own standard errors. `evaluations` and `gradient_evaluations` are means.
        `cold_seconds` is the first run's time, and `warm_seconds` the median of the others'.
        `seconds` is the time that was asked for, if any.
        """
        names = self.measures if measure is None else [self._measure(measure)]
        return [cell.record(x, self.truths[cell.problem]) for cell in self.cells for x in names]

    def to_frame(self, measure: str | None = None) -> "pandas.DataFrame":
        """The `records` as a data frame, for which pandas must be installed."""
        import pandas

        return pandas.DataFrame(self.records(measure))

    def table(self, measure: str | None = None, style: Style = "text") -> str:
        """For each problem, a row for each estimator and budget; also `"markdown"` or `"latex"`.

        The LaTeX is for a paper. It has the main columns alone, and marks in place of warnings.
        """
        measure, tables = self._measure(measure), []
        records, slopes = self.records(measure), self.slopes(measure)
        for problem, truth in self.truths.items():
            own = [record for record in records if record["problem"] == problem]
            notes = [
                f"{record['estimator']} at {record['budget']:,}: {text}"
                for record in own
                for text in (record["status"], record["warning"])
                if text not in ("ok", None)
            ]
            columns, title = _filled_columns(own), f"{problem}: {_describe(truth, measure)}"
            if style == "latex":
                columns, notes = _for_paper(own)
            rows = [list(columns), *zip(*columns.values(), strict=True)]
            fitted = [f"{x} {_with_error(*slopes[p, x])}" for p, x in slopes if p == problem]
            if fitted:
                notes.append(f"Slopes of log RMSE in log budget: {'; '.join(fitted)}.")
            tables.append(format_table(rows, style, title=title, notes=notes))
        return "\n".join(tables)

    def leaderboard(self, measure: str | None = None, style: Style = "text") -> str:
        """For each budget or time, the estimators by rank, with their RMSE on each problem."""
        measure, by_cost = self._measure(measure), dict[str, list[Row]]()
        records = self.records(measure)
        for record in records:
            budget, seconds = record["budget"], record["seconds"]
            cost = f"a warm time of {seconds:g} s" if seconds else f"a budget of {budget:,}"
            by_cost.setdefault(cost, []).append(record)
        truths = {record["problem"]: record["truth"] for record in records}
        notes = [
            "Behind is the geometric mean, over the problems, of the RMSE as a multiple of the"
            " least, which is marked.",
            *(f"The truth of {p} is 0, so its RMSE is absolute." for p in truths if not truths[p]),
        ]
        tables = []
        for cost, own in by_cost.items():
            title = f"RMSE of {MEASURES[measure]} at {cost}, in percent of the truth"
            tables.append(format_table(_ranking(own, [*truths]), style, title=title, notes=notes))
        return "\n".join(tables)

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
        """RMSE against the budget and against warm seconds, or one of them, with fitted lines.

        With one budget, or at equal times, the default is the seconds alone. The legend gives the
        slopes in the first panel, if there is one problem.
        """
        from matplotlib.figure import Figure

        measure, costs = self._measure(measure), [against] if against else list(_AXES)
        if not against and not self._curves(measure, "seconds"):
            costs = ["budget"]
        elif not against and len({0 if x.seconds else x.budget for x in self.cells}) == 1:
            costs = ["seconds"]
        names = list(dict.fromkeys(cell.estimator for cell in self.cells))
        found = {cost: (self._curves(measure, cost), self.slopes(measure, cost)) for cost in costs}
        panels, keys = list(itertools.product(self.truths, costs)), dict[str, Any]()
        across = min(len(panels), 2) if len(panels) <= 8 else 2 + len(costs)
        down = math.ceil(len(panels) / across)
        with rmjax.plots.style():
            figure = Figure(figsize=(max(7, 2.4 * across), 1.4 + 1.9 * down))
            for place, (problem, cost) in enumerate(panels):
                beside = figure.axes[-1] if cost != costs[0] else None
                axes = figure.add_subplot(down, across, place + 1, sharey=beside)
                curves, slopes = found[cost]
                for k, name in enumerate(names):
                    color, label = rmjax.plots.COLORS[k % len(rmjax.plots.COLORS)], name
                    x, rmse, error = curves.get((problem, name), np.empty((3, 0)))
                    if (problem, name) in slopes:
                        slope, _ = slopes[problem, name]
                        line = np.log(rmse).mean() + slope * (np.log(x) - np.log(x).mean())
                        axes.plot(x, np.exp(line), color=color, linewidth=1)
                        label += f", slope\xa0{slope:.2f}" * (len(self.truths) == 1)
                    label += ", no result" * all(name != drawn for _, drawn in curves)
                    marker = _MARKERS[k % len(_MARKERS)]
                    bars = axes.errorbar(x, rmse, error, fmt=marker, color=color, ms=4, lw=0.8)
                    keys.setdefault(name, (bars[0], textwrap.fill(label, 48).replace("$", r"\$")))
                axes.set_title(textwrap.fill(problem, 64 // across), parse_math=False)
                axes.set(xlabel=_AXES[cost], xticks=[], yticks=[])
                if any(problem == drawn for drawn, _ in curves):
                    _make_logarithmic(axes)
            figure.supylabel(textwrap.fill(f"RMSE of {MEASURES[measure]}", 40), fontsize="medium")
            marks, labels = zip(*keys.values(), strict=True)
            columns = 112 // (min(max(map(len, labels)), 48) + 8)
            legend = figure.legend(marks, labels, loc="outside lower center", ncols=columns)
            height = legend.get_window_extent().height / figure.dpi
            figure.set_figheight(figure.get_figheight() + height)
        return figure

    def write(self, path: str | os.PathLike[str], measure: str | None = None) -> None:
        """By suffix: the records as `.csv`, the table as `.md`, `.tex` or `.txt`, or the plot."""
        suffix = require_writable(path, SUFFIXES).suffix.lower()
        if suffix == ".csv":
            records = self.records(measure)
            rmjax.tables.write(path, {name: [row[name] for row in records] for name in records[0]})
        elif suffix in _STYLES:
            with replacing(path) as target:
                target.write_bytes(self.table(measure, _STYLES[suffix]).encode())
        else:
            rmjax.plots.save(path, self.plot(measure))

    def _measure(self, measure: str | None) -> str:
        known = self.measures
        if measure is None:
            return "expected_shortfall" if "expected_shortfall" in known else known[0]
        if measure == "loss_probability" and measure not in known:
            raise ValueError("loss_probability needs a threshold: give compare one.")
        require_choice(measure, "measure", known)
        return measure

    def _curves(self, measure: str | None, against: Against) -> dict[tuple[str, str], np.ndarray]:
        """By problem and estimator, three rows: the budgets or seconds, the RMSEs, their errors."""
        require_choice(against, "against", _AXES)
        points: dict[tuple[str, str], list[list[float]]] = {}
        for row in self.records(self._measure(measure)):
            x = row["budget"] if against == "budget" else row["warm_seconds"]
            if x and row["rmse"] and row["status"] == "ok":
                pair = row["problem"], row["estimator"]
                points.setdefault(pair, []).append([x, row["rmse"], row["rmse_error"]])
        return {pair: np.array(found, float).T for pair, found in points.items()}


def _make_logarithmic(axes: "Axes") -> None:
    """Each axis spans at least a factor of 11, and has only a few labels, which cannot overlap."""
    from matplotlib import ticker

    axes.set(xscale="log", yscale="log")
    for axis, set_limits in ((axes.xaxis, axes.set_xlim), (axes.yaxis, axes.set_ylim)):
        low, high = axis.get_view_interval()
        margin = max(11 * low / high, 1) ** 0.5
        set_limits(low / margin, high * margin)
        if high < 100 * low:
            axis.set_major_locator(ticker.LogLocator(subs=(1, 3), numticks=9))
        axis.set_major_formatter(ticker.LogFormatterSciNotation(minor_thresholds=(9, 9)))
        axis.set_minor_formatter(ticker.NullFormatter())


def _describe(truth: Truth, measure: str) -> str:
    text = MEASURES[measure]
    if measure == "loss_probability":
        text += f" {truth.threshold}"
    elif measure != "mean":
        text += f" at {100 * truth.level:g}%"
    if measure in truth.values:
        text += f" is {_with_error(truth.values[measure], truth.errors[measure])}, {truth.source}"
    return text


def _filled_columns(records: list[Row]) -> dict[str, list[str]]:
    """By heading, a cell for each record, without the columns that none of them fills."""

    def cell(record: Row, field: str, form: str | None) -> str:
        if (value := record[field]) is None:
            return ""
        return format(value, form) if form else _with_error(value, record[f"{field}_error"])

    columns = {name: [cell(x, *column) for x in records] for name, column in _COLUMNS.items()}
    columns["Status"] = list(map(_short_status, records))
    return {name: cells for name, cells in columns.items() if any(cells)}


def _for_paper(records: list[Row]) -> tuple[dict[str, list[str]], list[str]]:
    """The main columns and their notes. A setting that all the rows share goes into the notes."""
    filled, count = _filled_columns(records), len(records)
    columns = {name: filled.get(name, [""] * count) for name in _PAPER_COLUMNS}
    for k, (record, status) in enumerate(zip(records, map(_short_status, records), strict=True)):
        columns["Estimator"][k] += "†" * bool(record["warning"]) + "‡" * (status == "overspent")
        for name in _PAPER_COLUMNS[3:] if status == "failed" else ():
            columns[name][k] = status * (name == "RMSE")
    columns, notes = {name: cells for name, cells in columns.items() if any(cells)}, []
    for name in ("Seconds", "Budget", "Runs"):
        if len(set(columns.get(name, ())) - {""}) == 1:
            notes.append(f"{name}: {max(columns.pop(name))}.")
    shown = "".join([*columns["Estimator"], *columns])
    return columns, notes + [f"{mark} {text}" for mark, text in _MARKS.items() if mark in shown]


def _ranking(records: list[Row], problems: list[str]) -> list[list[str]]:
    """A header and a row for each estimator. Those with no score on some problem come last."""
    scored = [x for x in records if x["status"] == "ok" and x["rmse"] is not None]
    best = {p: min((x["rmse"] for x in scored if x["problem"] == p), default=0) for p in problems}
    ranked = []
    for name in dict.fromkeys(record["estimator"] for record in records):
        cells = {x["problem"]: _short_status(x) for x in records if x["estimator"] == name}
        ratios = []
        for record in (x for x in scored if x["estimator"] == name):
            problem, rmse = record["problem"], record["rmse"]
            percent = abs(record["truth"]) / 100 or 1
            text = _with_error(rmse / percent, (record["rmse_error"] or 0) / percent)
            cells[problem] = f"**{text}**" if rmse == best[problem] else text
            if best[problem]:
                ratios.append(rmse / best[problem])
        behind = statistics.geometric_mean(ratios) if ratios else math.inf
        row = [name, f"{behind:.1f}" if ratios else "", *(cells.get(p, "") for p in problems)]
        ranked.append((-len(ratios), behind, row))
    return [["Estimator", "Behind", *problems], *(row for *_, row in sorted(ranked))]


def _short_status(record: Row) -> str:
    return "" if record["status"] == "ok" else record["status"].split()[0].rstrip(":")


def _with_error(value: float, error: float | None) -> str:
    """To the error's first digit, or its second if the first is 1 or 2."""
    if not error:
        return f"{value:.6g}"
    decimals = min(max(math.ceil(-math.log10(error / 3)), 0), 12)
    return f"{value:z,.{decimals}f} ± {error:,.{decimals}f}"
