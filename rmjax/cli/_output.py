"""What the commands print."""

import json
import math
import textwrap
from collections.abc import Callable
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

import rmjax

from ..estimators._named import METHODS

_FIGURES = "mean", "value_at_risk", "expected_shortfall", "capital"


def print_json(record: dict[str, Any]) -> None:
    print(json.dumps(record, indent=2, allow_nan=False))


def print_names() -> None:
    from ..problems._contracts import CONTRACTS

    problems, methods = _table("Problem", "What it is"), _table("Method", "What it does")
    for name in rmjax.problems.names():
        problems.add_row(name, rmjax.problems.describe(name))
    for name, method in METHODS.items():
        methods.add_row(name, method.summary)
    contracts = _table("Contract", "For `rmjax price`, `exposure` and `capital`")
    for name, contract in CONTRACTS.items():
        contracts.add_row(name, contract.summary)
    _console().print(problems, methods, contracts)


def figures_of(risk: Any) -> dict[str, Any]:
    return {name: float(getattr(risk, name)) for name in _FIGURES}


def _risk_table(record: dict[str, Any]) -> Table:
    changes, errors = record.get("value_changes", []), record["standard_errors"]
    headers = ["Standard error"] * bool(errors)
    headers += [f"Change, year {t + 1}" for t in range(len(changes))]
    table = _table("", "At the horizon", *headers)
    scale = max(abs(record[name]) for name in _FIGURES)
    decimals = max(5 - math.floor(math.log10(scale)), 0) if scale else 0

    def number(value: float) -> str:
        return f"{value:z,.{decimals}f}"

    for column in table.columns[1:]:
        column.justify = "right"
    for place, at_level in enumerate(record["levels"] or [record]):
        percent = f"{100 * at_level['level']:.10g}%"
        labels = {} if place else {"mean": "Mean"}
        labels |= {
            "value_at_risk": f"Value at risk {percent}",
            "expected_shortfall": f"Expected shortfall {percent}",
            "capital": "Capital (shortfall less mean)",
        }
        if place:
            table.add_row()
        for name, label in labels.items():
            cells = [number(at_level[name])]
            if errors:  # rounded up, so that a small error does not show as none
                units = math.ceil(at_level["standard_errors"][name] * 10**decimals)
                cells.append(number(units / 10**decimals))
            table.add_row(label, *cells, *(number(x[name]) for x in changes if not place))
        if at_level["interval"]:
            ends = " to ".join(map(number, at_level["interval"]))
            table.add_row("95% interval of the shortfall", ends)
    for name, value in record.get("measures", {}).items():  # each may have a unit of its own
        table.add_row(name, f"{value:z,.6g}", f"{errors[name]:,.2g}")
    return table


def print_risk(record: dict[str, Any]) -> None:
    settings = "".join(
        f", {name} {value}" for name, value in record["settings"].items() if name != "levels"
    )
    console = _console()
    console.print(f"{record['problem']}: {record['method']}{settings}", soft_wrap=True)
    if record["columns"]:
        console.print(f"State: {textwrap.shorten(', '.join(record['columns']), 300)}")
    console.print(_risk_table(record))
    if count := record["scenarios"]:
        given = count == record["given_scenarios"]
        console.print(
            f"Measured on the {count:,} given scenarios"
            if given
            else f"Measured on {count:,} drawn outer scenarios"
        )
    console.print(
        f"{record['evaluations']:,} evaluations ({record['gradient_evaluations']:,} with a"
        f" gradient), seed {record['seed']}, {record['dtype']}, {record['seconds']:.1f} s"
    )


def print_price(record: dict[str, Any]) -> None:
    number, errors = _like(record["lower"], record["upper"]), record["standard_errors"]
    rows = [
        [f"{name.capitalize()} bound", number(record[name]), number(errors[name])]
        for name in ("lower", "upper")
    ]
    early = f"Exercised before the last date on {sum(record['exercised'][:-1]):.1%} of paths."
    _print_contract(record, record["contract"], ["", "Price", "Standard error"], rows, [early])


def print_exposure(record: dict[str, Any]) -> None:
    curves = {"expected_positive": "Expected positive", "expected_negative": "Expected negative"}
    curves["quantile"] = f"Quantile {100 * record['level']:.10g}%"
    if "margin_posted" in record:
        curves |= {"margin_received": "Margin received", "margin_posted": "Margin posted"}
    totals = {"value": "Value today", "cva": "CVA", "wrong_way_cva": "Wrong-way CVA"}
    totals |= {name: name.upper() for name in ("dva", "fva", "mva")}
    _print_by_date(record, curves, totals, [])


def print_capital(record: dict[str, Any]) -> None:
    kind, level = "ES" if record["shortfall"] else "VaR", record["level"]
    curves = {"expected": f"Capital, {kind} {100 * level:.10g}%", "liability": "Liability"}
    if record["scaled_by_run_off"] is not None:
        curves["scaled_by_run_off"] = "Scaled by the run-off"
    note = (
        "A row is the period that ends at its time. Fresh paths exceeded the VaR"
        f" {record['exceedances']['overall']:.2%} of the time, where {1 - level:.2%} is due."
    )
    _print_by_date(record, curves, {"risk_margin": "Risk margin"}, [note])


def _print_by_date(
    record: dict[str, Any], curves: dict[str, str], totals: dict[str, str], notes: list[str]
) -> None:
    errors, every = record["standard_errors"], [x for name in curves for x in record[name]]
    number = _like(*every)

    def cell(name: str, k: int) -> str:
        return number(record[name][k]) + (
            f" +- {number(errors[name][k])}" if name in errors else ""
        )

    places = record["times"] or range(len(every) // len(curves))
    rows = [[f"{place:g}", *(cell(x, k) for x in curves)] for k, place in enumerate(places)]
    lines = []
    for name, label in totals.items():
        if name in record:
            own = number if name == "value" and any(record["quantile"]) else _like(record[name])
            lines.append(f"{label}: {own(record[name])} +- {own(errors[name])}")
    lines += [*notes, "Figures are discounted to today, and given with their standard errors."]
    headers = ["Years" if record["times"] else "Date", *curves.values()]
    _print_contract(record, ", ".join(record["contracts"]), headers, rows, lines)


def _print_contract(
    record: dict[str, Any], title: str, headers: list[str], rows: list[list[str]], notes: list[str]
) -> None:
    table, console = _table(*headers), _console()
    for column in table.columns[1:]:
        column.justify = "right"
    for row in rows:
        table.add_row(*row)
    console.print(title, soft_wrap=True)
    console.print(table, *notes, sep="\n")
    console.print(
        f"{record['paths']:,} paths, after {record['training']:,} for the fits; seed"
        f" {record['seed']}, {record['dtype']}, {record['seconds']:.1f} s"
    )


def _like(*values: float) -> Callable[[float], str]:
    """A format that gives the largest of these values six digits."""
    scale = max(map(abs, values))
    decimals = max(5 - math.floor(math.log10(scale)), 0) if scale else 0
    return lambda value: f"{value:z,.{decimals}f}"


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
