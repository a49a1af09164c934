"""A comparison's records as tables."""

import math
import statistics
from collections.abc import Callable
from typing import Any

from .._typeset import Style, format_table
from ._cells import MEASURES, Truth

Record = dict[str, Any]


def details(
    records: list[Record], truths: dict[str, Truth], slopes: dict[Any, Any], style: Style
) -> str:
    """A table for each problem, without the columns that no estimator fills."""
    tables, measure = [], records[0]["measure"]
    for problem, truth in truths.items():
        own = [record for record in records if record["problem"] == problem]
        columns = {name: [cell(record) for record in own] for name, cell in _COLUMNS.items()}
        columns = {name: cells for name, cells in columns.items() if any(cells)}
        notes = [
            f"{record['estimator']} at {record['budget']:,}: {text}"
            for record in own
            for text in (record["status"], record["warning"])
            if text not in ("ok", None)
        ]
        fitted = [f"{name} {_with_error(*x)}" for (p, name), x in slopes.items() if p == problem]
        if fitted:
            notes.append(f"Slopes of log RMSE in log budget: {'; '.join(fitted)}.")
        at = {"mean": "", "loss_probability": f" {truth.threshold}"}
        title = f"{problem}: {MEASURES[measure]}{at.get(measure, f' at {100 * truth.level:g}%')}"
        if measure in truth.values:
            value = _with_error(truth.values[measure], truth.errors[measure])
            title += f" is {value}, {truth.source}"
        rows = [list(columns), *zip(*columns.values(), strict=True)]
        tables.append(format_table(rows, style, title=title, notes=notes))
    return "\n".join(tables)


def leaderboard(records: list[Record], style: Style) -> str:
    """A table for each budget or time. Estimators that have no score on some problem come last."""
    tables, problems = [], list(dict.fromkeys(record["problem"] for record in records))
    units = {record["problem"]: abs(record["truth"] or 0) / 100 for record in records}
    for cost in dict.fromkeys(map(_cost, records)):
        cells = {(r["estimator"], r["problem"]): r for r in records if _cost(r) == cost}
        scores = {
            pair: r["rmse"]
            for pair, r in cells.items()
            if r["status"] == "ok" and r["rmse"] is not None
        }
        best = {p: min((x for k, x in scores.items() if k[1] == p), default=0) for p in problems}
        ranked = []
        for name in dict.fromkeys(name for name, _ in cells):
            ratios = [
                scores[name, p] / best[p] for p in problems if (name, p) in scores and best[p]
            ]
            behind = statistics.geometric_mean(ratios) if ratios else math.inf
            row = [name, f"{behind:.1f}" if ratios else ""]
            for problem in problems:
                record = cells.get((name, problem))
                text = _score(record, units[problem] or 1) if record else ""
                row.append(f"**{text}**" if scores.get((name, problem)) == best[problem] else text)
            ranked.append((-len(ratios), behind, row))
        title = f"RMSE of {MEASURES[records[0]['measure']]} {cost}, in percent of the truth"
        notes = [
            "Behind is the geometric mean, over the problems, of the RMSE as a multiple of the"
            " least, which is marked."
        ]
        notes += [
            f"The truth of {p} is 0, so its RMSE is absolute." for p in problems if not units[p]
        ]
        rows = [["Estimator", "Behind", *problems], *(entry[2] for entry in sorted(ranked))]
        tables.append(format_table(rows, style, title=title, notes=notes))
    return "\n".join(tables)


def _cost(record: Record) -> str:
    if record["seconds"] is None:
        return f"at a budget of {record['budget']:,}"
    return f"at a warm time of {record['seconds']:g} s"


def _score(record: Record, unit: float) -> str:
    if record["status"] != "ok" or record["rmse"] is None:
        return _status(record)
    return _with_error(record["rmse"] / unit, (record["rmse_error"] or 0) / unit)


def _status(record: Record) -> str:
    return "" if record["status"] == "ok" else record["status"].split()[0].rstrip(":")


def _with_error(value: float | None, error: float | None) -> str:
    if value is None or not error:
        return "" if value is None else f"{value:.6g}"
    decimals = min(max(math.ceil(-math.log10(error / 3)), 0), 12)
    return f"{value:z,.{decimals}f} ± {error:,.{decimals}f}"


def _figure(name: str) -> Callable[[Record], str]:
    return lambda record: _with_error(record[name], record[f"{name}_error"])


def _plain(name: str, form: str) -> Callable[[Record], str]:
    return lambda record: "" if record[name] is None else format(record[name], form)


_COLUMNS: dict[str, Callable[[Record], str]] = {
    "Estimator": _plain("estimator", ""),
    "Seconds": _plain("seconds", "g"),
    "Budget": _plain("budget", ","),
    "Runs": _plain("repetitions", ","),
    "Bias": _figure("bias"),
    "Deviation": _figure("deviation"),
    "RMSE": _figure("rmse"),
    "In interval": _plain("interval_coverage", ".0%"),
    "In 2 s.e.": _plain("two_error_coverage", ".0%"),
    "Evaluations": _plain("evaluations", ",.0f"),
    "Gradients": _plain("gradient_evaluations", ",.0f"),
    "Cold s": _plain("cold_seconds", ".2f"),
    "Warm s": _plain("warm_seconds", ".3f"),
    "Status": _status,
}
