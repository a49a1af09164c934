"""What the commands that read tables print."""

import math
import textwrap
from typing import Any

from ._output import _console, _table


def print_table_risk(record: dict[str, Any]) -> None:
    percent = f"{100 * record['level']:.10g}%"
    labels = {
        "mean": "Mean",
        "value_at_risk": f"Value at risk {percent}",
        "expected_shortfall": f"Expected shortfall {percent}",
        "capital": "Capital (shortfall less mean)",
    }
    groups, by = record.get("groups", [record]), record["by"]
    scale = max(abs(group[name]) for group in groups for name in labels)
    decimals = max(5 - math.floor(math.log10(scale)), 0) if scale else 0
    figures = [[f"{group[name]:z,.{decimals}f}" for name in labels] for group in groups]
    for group, cells in zip(groups, figures, strict=True):
        cells += [f"{value:z,.6g}" for value in group.get("measures", {}).values()]
    labels |= {name: name for name in groups[0].get("measures", ())}
    if by:
        table = _table(*by, "Rows", *labels.values())
        for group, cells in zip(groups, figures, strict=True):
            table.add_row(*group["by"].values(), f"{group['rows']:,}", *cells)
    else:
        table = _table("", f"{record['rows']:,} rows")
        for row in zip(labels.values(), figures[0], strict=True):
            table.add_row(*row)
    for column in table.columns[len(by) or 1 :]:
        column.justify = "right"
    print(f"Losses: column {record['column']}" + ", with its sign changed" * record["profit"])
    _console().print(table)


def print_fit(record: dict[str, Any]) -> None:
    labels = "values and derivatives" if record["used_derivatives"] else "values"
    print(f"Fitted: {record['method']}, to the {labels} of {record['rows']:,} rows")
    print(f"Inputs: {textwrap.shorten(', '.join(record['inputs']), 300)}")
    if record["rmse"] is not None:
        explained = "" if record["r_squared"] is None else f", R squared {record['r_squared']:.4f}"
        print(f"On {record['held_out_rows']:,} held-out rows: RMSE {record['rmse']:.4g}{explained}")
    if record["tail_rmse"] is not None:
        print(f"On the outermost rows, held out: RMSE {record['tail_rmse']:.4g}")
    print(f"Saved to {record['output']}")


def print_valuation(record: dict[str, Any]) -> None:
    simulated, checks = "standard_errors" in record, record.get("validation")
    headers = ["Standard error"] * simulated + ["Validation: total", "per contract"] * bool(checks)
    table = _table("", "Total", *headers)
    for column in table.columns[1:]:
        column.justify = "right"
    for name, label in {
        "value": "Value",
        "delta": "Dollar delta",
        "vega": "Vega",
        "rho": "Rho",
    }.items():
        if name in record:
            cells = [f"{record['standard_errors'][name]:,.2f}"] if simulated else []
            if checks:
                total, error, each = checks[name].values()
                cells = [f"{total:+.2%} +/- {error:.2%}", f"{each:.1%}"]
            table.add_row(label, f"{record[name]:z,.2f}", *cells)
    settings = "".join(f", {name} {value}" for name, value in record["settings"].items())
    console = _console()
    size = f"{record['contracts']:,} contracts"
    if record["counts"] is not None:
        size = f"{record['policies']:,.10g} policies in {record['contracts']:,} rows"
    console.print(f"{size}: {record['method']}{settings}", soft_wrap=True)
    if record["unused_columns"]:
        console.print(f"Columns not used: {', '.join(record['unused_columns'])}", soft_wrap=True)
    console.print(table)
