"""`rmjax book`."""

import math
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import rmjax

from ._options import Float64, Json, Level, Seed


def book(
    problem: Annotated[
        str, typer.Argument(help="The scenarios: file.py:name, or a problem from `rmjax list`.")
    ],
    positions: Annotated[
        str,
        typer.Option(
            help="The function positions(state, z): its name in the problem's file, or"
            " file.py:name."
        ),
    ] = "positions",
    weights: Annotated[
        list[str] | None,
        typer.Option(help="The holdings that are not 1, as in call=2,put=-1, or 0=2 in a vector."),
    ] = None,
    hedge: Annotated[
        list[str] | None,
        typer.Option(
            help="Choose these holdings for the least capital, as in stock=-2:2,put=0:inf."
        ),
    ] = None,
    budget: Annotated[
        int | None, typer.Option(help="The most evaluations to spend. [default: 4,000,000]")
    ] = None,
    seconds: Annotated[
        float | None,
        typer.Option(help="Spend about this long, once compiled, in place of a budget."),
    ] = None,
    level: Level = 0.99,
    seed: Seed = 0,
    float64: Float64 = False,
    json: Json = False,
    plot: Annotated[
        Path | None, typer.Option(help="Plot the positions' capital to a PNG, PDF or SVG file.")
    ] = None,
) -> None:
    """Estimate each position's own risk, and its share of the whole book's."""
    if budget is not None and seconds is not None:
        raise ValueError("Give --budget or --seconds, not both.")
    held, bounds = _numbers(weights, "weights", "call=2"), _numbers(hedge, "hedge", "stock=-2:2")
    if both := [name for name in held if name in bounds]:
        raise ValueError(f"{both[0]} is in both --weights and --hedge.")

    import jax
    import numpy as np

    from ..core._problem import driver_dtype, require_problem
    from ..core._tail import warn_of_low_level
    from ..estimators.books._positions import with_positions
    from ._output import print_json
    from ._run import _record
    from ._setup import versions, working

    if plot is not None:
        rmjax.plots._require_destination(plot)
    with working(float64) as messages:
        warn_of_low_level(level)
        model, function = _load(problem, positions)
        form = with_positions(require_problem(model), function)[1]
        if unknown := [name for name in held | bounds if name not in form.names]:
            raise ValueError(
                f"There is no position {unknown[0]!r}. Choose from: {', '.join(form.names)}."
            )
        ends = [bounds.get(name) or 2 * held.get(name, [1.0]) for name in form.names]
        mix, upper = map(form.tree, np.transpose(ends))
        cost: dict[str, Any] = {"seconds": seconds} if budget is None else {"budget": budget}
        start = time.perf_counter()
        found = rmjax.estimate_book(jax.random.key(seed), model, function, level=level, **cost)
        mix = found.best_weights(mix, upper, capital=True) if bounds else mix
        record = _record(found.risk(mix)) | {"positions": found.by_position(mix)}

    record |= {
        "problem": problem,
        "hedged": list(bounds),
        "evaluations": found.evaluations,
        "seed": seed,
        "dtype": driver_dtype(model).name,
        "warnings": messages,
        "seconds": round(time.perf_counter() - start, 3),
        "versions": versions(),
    }
    (print_json if json else _print)(record)
    if plot is not None:
        rmjax.plots.save(plot, rmjax.plots.position_capital(record["positions"], title=problem))


def _numbers(texts: list[str] | None, option: str, example: str) -> dict[str, list[float]]:
    """By position, as many numbers as the example has."""
    found = {}
    for text in re.split(r",(?![^\[]*\])", ",".join(texts)) if texts else ():
        name, _, numbers = (part.strip() for part in text.rpartition("="))
        try:
            values = [float(x) for x in numbers.split(":")]
        except ValueError:
            values = []
        if not name or len(values) != example.count(":") + 1:
            raise ValueError(f"--{option} takes entries such as {example}; got {text!r}.")
        if name in found:
            raise ValueError(f"--{option} names {name} twice.")
        if not (values[0] <= values[1] if len(values) > 1 else math.isfinite(values[0])):
            raise ValueError(f"--{option} allows no finite weight in {text!r}.")
        found[name] = values
    return found


def _load(name: str, positions: str) -> tuple[Any, Callable[..., Any]]:
    """A file that defines both is run once."""
    from ._loading import load_function, load_problem

    problem, (file, _, function) = load_problem(name), positions.rpartition(":")
    own = name.rpartition(":")[0]
    if not own and not file:
        raise ValueError(
            f"Name the file of {name}'s positions, as in --positions book.py:{function}."
        )
    if not own or (file and Path(file).expanduser().resolve() != Path(own).expanduser().resolve()):
        return problem, load_function(positions)
    path = str(Path(own).expanduser().resolve())
    modules = [
        x for x in [*sys.modules.values()] if getattr(x, "__dict__", {}).get("__file__") == path
    ]
    if not callable(found := getattr(modules[-1], function, None)):
        raise ValueError(f"{own} defines no function {function!r}. Name yours with --positions.")
    return problem, found


def _print(record: dict[str, Any]) -> None:
    from ._output import _console, _like, _table

    percent, rows = f"{100 * record['level']:.10g}%", [*record["positions"], record]
    figures = {"mean": "Mean", "value_at_risk": f"VaR {percent}"}
    figures |= {"expected_shortfall": f"ES {percent}", "capital": "Capital"}
    number = _like(*(row[name] for row in rows for name in figures))
    table = _table("Position", "Weight", *figures.values(), "Standard error", "Share")
    for column in table.columns[1:]:
        column.justify = "right"
    for row in rows:
        label = ["Whole book", ""] if row is record else [row["position"], f"{row['weight']:.4g}"]
        cells = *(row[name] for name in figures), row["standard_errors"]["capital"]
        table.add_row(*label, *map(number, (*cells, row.get("share", row["capital"]))))
    console = _console()
    console.print(record["problem"], soft_wrap=True)
    console.print(table)
    console.print(
        "A row has that holding's own figures, and the standard error of its capital. The shares"
        " sum to the whole book's capital."
    )
    if record["hedged"]:
        console.print(f"Chosen for the least capital: {', '.join(record['hedged'])}")
    console.print(
        f"{record['evaluations']:,} evaluations, seed {record['seed']}, {record['dtype']},"
        f" {record['seconds']:.1f} s"
    )
