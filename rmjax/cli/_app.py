"""The commands and their options."""

import atexit
import gc
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

import rmjax

from ..estimators._named import METHODS
from . import _table_commands as commands
from ._book import book
from ._compare import compare
from ._contract_commands import capital, exposure, price
from ._methods import DEFAULT_METHOD
from ._options import (
    Decimal,
    Delimiter,
    Encoding,
    Float64,
    Header,
    Json,
    Level,
    Measures,
    Scenarios,
    Seed,
    Sheet,
    further_levels,
    listed,
    reading,
    shape_of,
)

app = typer.Typer(
    help="Measure value at risk and expected shortfall with learned proxies, in place of nested"
    " Monte Carlo. To see it work, try: rmjax run put",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"rmjax {rmjax.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command("list")
def list_names() -> None:
    """Show the ready-made problems, the methods and the ready-made contracts."""
    from ._output import print_names

    print_names()


@app.command()
def run(
    problem: Annotated[
        str,
        typer.Argument(help="A problem from `rmjax list`, or file.py:name for one of your own."),
    ],
    method: Annotated[
        str, typer.Option(help=f"The method of estimation: {', '.join(METHODS)}.")
    ] = DEFAULT_METHOD,
    budget: Annotated[
        int | None,
        typer.Option(
            help="The most evaluations of the payoff to spend. [default: for auto about a"
            " second's worth, and otherwise 10,000; with --tolerance 1,000,000; for gmwb and gmmb"
            " 2,000,000]"
        ),
    ] = None,
    level: Level = 0.99,
    levels: Annotated[
        list[str] | None,
        typer.Option(help="Also measure these levels from the same fit, as in 0.95,0.995."),
    ] = None,
    tolerance: Annotated[
        float | None,
        typer.Option(help="Stop once the capital's standard error is under this share of it."),
    ] = None,
    seconds: Annotated[
        float | None,
        typer.Option(help="Spend about this long, once compiled, in place of a budget."),
    ] = None,
    seed: Seed = 0,
    degree: Annotated[
        int | None,
        typer.Option(help="The degree, for a method that fits a polynomial. [default: 3 to 6]"),
    ] = None,
    rank: Annotated[
        int | None,
        typer.Option(help="The number of directions that later-ldr learns. [default: 3 to 10]"),
    ] = None,
    width: Annotated[
        int | None, typer.Option(help="The number of units in later-relu's network. [default: 100]")
    ] = None,
    iterations: Annotated[
        int | None,
        typer.Option(help="The most iterations of later-ldr or later-relu. [default: 200]"),
    ] = None,
    inner: Annotated[
        int | None, typer.Option(help="The inner paths in each scenario, for nested and two-stage.")
    ] = None,
    pilot: Annotated[
        int | None,
        typer.Option(min=1, help="The inner paths in the first stage of two-stage or now-lstm."),
    ] = None,
    margin: Annotated[
        float | None,
        typer.Option(min=0, help="The share of scenarios beyond the tail that two-stage refines."),
    ] = None,
    years: Annotated[
        int, typer.Option(min=0, help="Also show the risk of this many yearly changes in value.")
    ] = 0,
    float64: Float64 = False,
    json: Json = False,
    plot: Annotated[
        Path | None, typer.Option(help="Plot the loss distribution to a PNG, PDF or SVG file.")
    ] = None,
    scenarios: Annotated[
        Path | None, typer.Option(help="A table whose rows are the states at the horizon.")
    ] = None,
    columns: Annotated[
        list[str] | None,
        typer.Option(
            help="The columns of that table that make the state, in order. [default: all numbers"
            " but ids]"
        ),
    ] = None,
    weights: Annotated[
        str | None, typer.Option(help="The column of that table that holds the probabilities.")
    ] = None,
    inner_shape: Annotated[
        str | None,
        typer.Option(
            help="The shape of z, if PROBLEM names a function inner(state, z) that values the"
            " given scenarios."
        ),
    ] = None,
    batched: Annotated[
        bool, typer.Option("--batched", help="Call that function with NumPy arrays of many rows.")
    ] = False,
    output: Annotated[
        Path | None,
        typer.Option(help="Write the given scenarios to this table, with the value of each."),
    ] = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    header: Header = None,
    measures: Measures = None,
) -> None:
    """Estimate the value at risk and expected shortfall of a problem."""
    from ._methods import require_options

    given = {
        "degree": degree,
        "rank": rank,
        "width": width,
        "iterations": iterations,
        "inner": inner,
        "pilot": pilot,
        "margin": margin,
        "levels": further_levels(levels),
        "tolerance": tolerance,
        "seconds": seconds,
        "measure": listed(measures) or None,
    }
    options = {name: value for name, value in given.items() if value is not None}
    require_options(method, options, budget, level, years)
    form = reading(encoding, delimiter, decimal, sheet, header)
    table = Scenarios(scenarios, listed(columns), weights, shape_of(inner_shape), batched, form)
    table.check()

    from ._run import run_problem

    run_problem(
        problem, method, budget, level, seed, options, years, float64, json, plot, table, output
    )


app.command()(book)
app.command()(compare)
for command in (commands.risk, commands.fit, commands.predict, commands.value, price, exposure):
    app.command()(command)
app.command()(capital)


def main() -> None:
    """Run the command line. A failure prints one message; RMJAX_DEBUG=1 gives its traceback."""
    # Importing and tracing make millions of objects that last, and collecting would only scan them.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    try:
        app(prog_name="rmjax")
    except Exception as error:
        if os.environ.get("RMJAX_DEBUG"):
            raise
        from ._loading import explain

        print(f"Error: {explain(error)}", file=sys.stderr)
        sys.exit(1)
