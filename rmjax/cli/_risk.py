"""`rmjax risk`: the tail of a table's column."""

import contextlib
import sys
from pathlib import Path

import rmjax

from . import _output as out
from ._arguments import Json, Level, Measures, Rows, TableForm, load_measures, require_one
from ._setup import noted_warnings


def risk(
    table: Path,
    *,
    column: str | None = None,
    level: Level = 0.99,
    profit: bool = False,
    loss: bool = False,
    by: list[str] | None = None,
    measure: Measures = None,
    rows: Rows,
    likelihood_ratios: str | None = None,
    low_level: bool = False,
    json: Json = False,
    plot: Path | None = None,
    form: TableForm,
) -> None:
    """Measure the value at risk and expected shortfall of a column.

    Args:
        table: A CSV, TSV, xlsx, Parquet or npz file, which may be compressed.
        column: The column of losses, in which larger is worse.
        profit: Read the column as profits, in which smaller is worse.
        loss: Read the column as losses, whatever its name.
        by: Measure the rows apart for each value of this column, such as a date.
        likelihood_ratios: The column of likelihood ratios, if the rows were importance-sampled.
        low_level: Confirm a level under 0.5, whose tail is most rows.
        plot: Plot the loss distribution to a PNG, PDF or SVG file.
    """
    from ..tables._risk import Meaning, measure_table

    require_one(plot=plot, by=by)
    out.require_destinations(plot)
    (weights, where), by, groups = rows.checked(), by or [], []
    meaning = Meaning(weights, likelihood_ratios, profit, loss, where, rows.pool, low_level)
    # Whatever a user's measure prints must not end up in the JSON.
    with noted_warnings() as warnings, contextlib.redirect_stdout(sys.stderr):
        found, risks = measure_table(table, column, level, by, meaning, form._asdict())
        for labels, measured in risks.items():
            group = {"rows": len(measured.losses), "by": dict(zip(by, labels, strict=True))}
            groups.append(out.figures(measured) | group)
            if measure:
                groups[-1]["measures"] = measured.as_risk(load_measures(measure)).measures
    count = sum(len(measured.losses) for measured in risks.values())
    record: out.Record = {"groups": groups, "rows": count} if by else groups[0]
    record |= {"by": by, "interval": None, "level": level, "column": column or found}
    out.report(record | {"profit": profit, "where": where, "warnings": warnings}, json, _print_risk)
    if plot is not None:
        title = f"Loss in {found}" if profit else column or ""
        rmjax.plots.save(plot, rmjax.plots.loss_distribution(risks[()].as_risk(), title=title))


def _print_risk(record: out.Record) -> None:
    """A row for each figure, or with `--by` a row for each group."""
    labels, groups = out.figure_labels(record["level"]), record.get("groups", [record])
    number = out.number_format(group[name] for group in groups for name in labels)
    headers = [*labels.values(), *groups[0].get("measures", ())]

    def cells(group: out.Record) -> list[str]:
        measures = [f"{value:z,.6g}" for value in group.get("measures", {}).values()]
        return [number(group[name]) for name in labels] + measures

    sign = ", with its sign changed" if record["profit"] else ""
    print(f"Losses: column {record['column']}{sign}")
    if by := record["by"]:
        rows = [[*x["by"].values(), f"{x['rows']:,}", *cells(x)] for x in groups]
        out.print_table([*by, "Rows", *headers], rows, left=len(by))
    else:
        out.print_table(["", f"{record['rows']:,} rows"], zip(headers, cells(record), strict=True))
