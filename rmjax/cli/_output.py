"""What the commands print."""

import json
import math
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

import rmjax

from ._methods import METHODS


def print_json(record: dict[str, Any]) -> None:
    print(json.dumps(record, indent=2, allow_nan=False))


def print_names() -> None:
    problems, methods = _table("Problem", "What it is"), _table("Method", "What it does")
    for name in rmjax.problems.names():
        problems.add_row(name, rmjax.problems.describe(name))
    for name, method in METHODS.items():
        methods.add_row(name, method.summary)
    _console().print(problems, methods)


def figures_of(risk: Any) -> dict[str, Any]:
    names = ("mean", "value_at_risk", "expected_shortfall", "capital")
    return {name: float(getattr(risk, name)) for name in names}


def _risk_table(record: dict[str, Any], heading: str) -> Table:
    percent = f"{100 * record['level']:.10g}%"
    rows = {
        "mean": "Mean",
        "value_at_risk": f"Value at risk {percent}",
        "expected_shortfall": f"Expected shortfall {percent}",
        "capital": "Capital (shortfall less mean)",
    }
    changes = record.get("value_changes", [])
    table = _table("", heading, *(f"Change, year {t + 1}" for t in range(len(changes))))
    scale = max(abs(record[name]) for name in rows)
    decimals = max(5 - math.floor(math.log10(scale)), 0) if scale else 0

    def number(value: float) -> str:
        return f"{value:z,.{decimals}f}"

    for column in table.columns[1:]:
        column.justify = "right"
    for name, label in rows.items():
        table.add_row(label, *(number(figures[name]) for figures in (record, *changes)))
    if record["interval"]:
        table.add_row("95% interval of the shortfall", " to ".join(map(number, record["interval"])))
    return table


def print_risk(record: dict[str, Any]) -> None:
    settings = "".join(f", {name} {value}" for name, value in record["settings"].items())
    console = _console()
    console.print(f"{record['problem']}: {record['method']}{settings}", soft_wrap=True)
    console.print(_risk_table(record, "At the horizon"))
    console.print(
        f"{record['evaluations']:,} evaluations ({record['gradient_evaluations']:,} with a"
        f" gradient), seed {record['seed']}, {record['dtype']}, {record['seconds']:.1f} s"
    )


def _table(*headers: str) -> Table:
    table = Table(*headers, box=box.SIMPLE_HEAD, pad_edge=False)
    for column in table.columns:
        column.overflow = "fold"  # a narrow terminal must not cut digits off
    return table


def _console() -> Console:
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 1_000
    return console
