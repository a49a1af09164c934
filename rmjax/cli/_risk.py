"""`rmjax risk`: the tail of a table's column."""

import contextlib
import sys
from typing import Annotated

from typer import Option

import rmjax

from ._arguments import (
    NO_FORM,
    Json,
    Level,
    LossPlot,
    Measures,
    Pool,
    TableFile,
    TableForm,
    Unweighted,
    Weights,
    Where,
    chosen_weights,
    listed,
    load_measures,
    pairs,
)
from ._output import Record, figure_labels, number_format, print_table, report, require_destinations
from ._setup import noted_warnings


def risk(
    table: TableFile,
    column: Annotated[
        str | None, Option(help="The column of losses, in which larger is worse.")
    ] = None,
    level: Level = 0.99,
    weights: Weights = None,
    likelihood_ratios: Annotated[
        str | None,
        Option(help="The column of likelihood ratios, if the rows were importance-sampled."),
    ] = None,
    json: Json = False,
    plot: LossPlot = None,
    form: TableForm = NO_FORM,
    profit: Annotated[
        bool, Option("--profit", help="Read the column as profits, in which smaller is worse.")
    ] = False,
    by: Annotated[
        list[str] | None,
        Option(
            metavar="COLUMN",
            help="Measure the rows apart for each value of this column, such as a date.",
        ),
    ] = None,
    measures: Measures = None,
    loss: Annotated[
        bool, Option("--loss", help="Read the column as losses, whatever its name.")
    ] = False,
    unweighted: Unweighted = False,
    where: Where = None,
    pool: Pool = False,
    low_level: Annotated[
        bool, Option("--low-level", help="Confirm a level under 0.5, whose tail is most rows.")
    ] = False,
) -> None:
    """Measure the value at risk and expected shortfall of a column."""
    from ..tables._risk import as_risk, measure_table, measures_of

    by = by or []
    if plot is not None and by:
        raise ValueError("--plot draws one distribution, so it does not go with --by.")
    require_destinations(plot)
    with noted_warnings() as warnings:
        risks = measure_table(
            table,
            column,
            level=level,
            weights=chosen_weights(weights, unweighted),
            likelihood_ratios=likelihood_ratios,
            profit=profit,
            loss=loss,
            where=(chosen := pairs(where, "--where", "Year=5")),
            pool=pool,
            low_level=low_level,
            by=by,
            **form._asdict(),
        )
    groups = []
    for labels, measured in risks.groups.items():
        group: Record = {name: float(getattr(measured, name)) for name in figure_labels(level)}
        group |= {"rows": len(measured.losses), "by": dict(zip(by, labels, strict=True))}
        if measures:
            with contextlib.redirect_stdout(sys.stderr):  # a user's file may print
                group["measures"] = measures_of(measured, load_measures(listed(measures)))
        groups.append(group)
    record = {"groups": groups, "rows": sum(x["rows"] for x in groups)} if by else groups[0]
    record |= {"by": by, "interval": None, "level": risks.level, "column": column or risks.column}
    report(record | {"profit": profit, "where": chosen, "warnings": warnings}, json, _print_risk)
    if plot is not None:
        whole = as_risk(risks.groups[()], risks.level)
        title = f"Loss in {risks.column}" if profit else column or ""
        rmjax.plots.save(plot, rmjax.plots.loss_distribution(whole, title=title))


def _print_risk(record: Record) -> None:
    """A row for each figure, or with `--by` a row for each group."""
    labels, groups = figure_labels(record["level"]), record.get("groups", [record])
    number = number_format(group[name] for group in groups for name in labels)
    headers = [*labels.values(), *groups[0].get("measures", ())]

    def cells(group: Record) -> list[str]:
        measures = [f"{value:z,.6g}" for value in group.get("measures", {}).values()]
        return [number(group[name]) for name in labels] + measures

    sign = ", with its sign changed" if record["profit"] else ""
    print(f"Losses: column {record['column']}{sign}")
    if by := record["by"]:
        rows = [[*x["by"].values(), f"{x['rows']:,}", *cells(x)] for x in groups]
        print_table([*by, "Rows", *headers], rows, left=len(by))
    else:
        print_table(["", f"{record['rows']:,} rows"], zip(headers, cells(record), strict=True))
