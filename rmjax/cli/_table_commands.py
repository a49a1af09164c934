"""The options of the commands that read tables."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ._options import (
    Decimal,
    Delimiter,
    Encoding,
    Float64,
    Header,
    Json,
    Level,
    Measures,
    Seed,
    Sheet,
    listed,
    reading,
)

_SLOW_BYTES = 100_000  # a larger table takes long enough to show its progress in a log too

Table = Annotated[
    Path, typer.Argument(help="A CSV, TSV, xlsx, Parquet or npz file, which may be compressed.")
]
Weights = Annotated[
    str | None, typer.Option(help="The column that holds the rows' relative weights.")
]


def risk(
    table: Table,
    column: Annotated[
        str | None, typer.Option(help="The column of losses, in which larger is worse.")
    ] = None,
    level: Level = 0.99,
    weights: Weights = None,
    likelihood_ratios: Annotated[
        str | None,
        typer.Option(help="The column of likelihood ratios, if the rows were importance-sampled."),
    ] = None,
    json: Json = False,
    plot: Annotated[
        Path | None, typer.Option(help="Plot the loss distribution to a PNG, PDF or SVG file.")
    ] = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    header: Header = None,
    profit: Annotated[
        bool,
        typer.Option("--profit", help="Read the column as profits, in which smaller is worse."),
    ] = False,
    by: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COLUMN",
            help="Measure the rows apart for each value of this column, such as a date.",
        ),
    ] = None,
    measures: Measures = None,
) -> None:
    """Measure the value at risk and expected shortfall of a column."""
    from ._risk import measure_column

    options = reading(encoding, delimiter, decimal, sheet, header)
    options |= {"level": level, "weights": weights, "likelihood_ratios": likelihood_ratios}
    options |= {"profit": profit, "by": by or []}
    measure_column(table, column, options, listed(measures), json, plot)


def fit(
    table: Table,
    output: Annotated[Path, typer.Option(help="The file in which to save the proxy.")],
    target: Annotated[str | None, typer.Option(help="The column to predict.")] = None,
    method: Annotated[
        str,
        typer.Option(
            help="The kind of proxy: auto, polynomial, adaptive-polynomial, ldr, relu, mlp, lstm,"
            " kriging or gaussian-process."
        ),
    ] = "auto",
    inputs: Annotated[
        str | None,
        typer.Option(help="The input columns, separated by commas. [default: all but ids]"),
    ] = None,
    derivatives: Annotated[
        bool, typer.Option(help="Whether to train on the derivatives in columns called d_<input>.")
    ] = True,
    target_file: Annotated[
        Path | None,
        typer.Option(
            help="A separate file that holds the target. Its rows are matched by a shared"
            " key, or else in order."
        ),
    ] = None,
    derivatives_file: Annotated[
        Path | None,
        typer.Option(help="A separate file that holds the derivatives, matched in the same way."),
    ] = None,
    weights: Weights = None,
    holdout: Annotated[
        float, typer.Option(help="The share of rows that is set aside to measure the error.")
    ] = 0.2,
    seed: Seed = 0,
    float64: Float64 = False,
    json: Json = False,
    plot: Annotated[
        Path | None,
        typer.Option(help="Plot the predicted against the actual values, as PNG, PDF or SVG."),
    ] = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    header: Header = None,
) -> None:
    """Fit a proxy to a table, and save it."""
    if target is None and target_file is None:
        raise ValueError(
            "Give the labels as a column with --target, or as a file with --target-file."
        )
    if plot is not None and not holdout:
        raise ValueError("--plot draws the held-out rows, so it needs a --holdout above 0.")
    if table.is_file() and (sys.stderr.isatty() or table.stat().st_size > _SLOW_BYTES):
        print(f"Reading {table}", file=sys.stderr, flush=True)  # before the slow imports
    from ._tables import fit_table

    options = reading(encoding, delimiter, decimal, sheet, header) | {
        "target": target_file or target,
        "target_column": target_file and target,
        "method": method,
        "inputs": inputs and [name.strip() for name in inputs.split(",")],
        "derivatives": derivatives and (derivatives_file or True),
        "weights": weights,
        "holdout": holdout,
    }
    fit_table(table, output, options, seed, float64, json, plot)


def predict(
    proxy: Annotated[Path, typer.Argument(help="A proxy that `rmjax fit` or rmjax.save wrote.")],
    table: Table,
    greeks: Annotated[
        bool,
        typer.Option("--greeks", help="Also add the derivatives, as columns called d_<input>."),
    ] = False,
    output: Annotated[
        Path | None,
        typer.Option(help="The table to write. Without it, the rows are printed as CSV."),
    ] = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    header: Header = None,
) -> None:
    """Add a proxy's value to each row of a table."""
    from ._predict import predict_table

    predict_table(
        proxy, table, greeks, output, reading(encoding, delimiter, decimal, sheet, header)
    )


def value(
    portfolio: Annotated[
        Path,
        typer.Argument(
            help="A table with the columns id, rider, gender, age, account_value,"
            " guarantee_value, withdrawal_rate and maturity."
        ),
    ],
    method: Annotated[
        str,
        typer.Option(
            help="Value every contract by Monte Carlo (mc), or interpolate with network,"
            " kriging, idw, rbf or gaussian-process."
        ),
    ] = "mc",
    output: Annotated[
        Path | None,
        typer.Option(help="Write the contracts to this table, with their values and deltas."),
    ] = None,
    greeks: Annotated[bool, typer.Option("--greeks", help="Also give vega and rho.")] = False,
    scenarios: Annotated[
        int, typer.Option(min=2, help="The number of Monte Carlo scenarios.")
    ] = 10_000,
    rate: Annotated[
        float, typer.Option(help="The risk-free rate, continuously compounded.")
    ] = 0.03,
    volatility: Annotated[float, typer.Option(help="The fund's yearly volatility.")] = 0.2,
    mortality: Annotated[
        Path | None,
        typer.Option(
            help="A mortality table with the columns age, female and male, or age, sex and rate."
            " [default: the 1996 IAM table]"
        ),
    ] = None,
    representatives: Annotated[
        int, typer.Option(min=1, help="The number of representative contracts to interpolate from.")
    ] = 300,
    sampling: Annotated[
        str,
        typer.Option(help="How the representatives are chosen: latin-hypercube or k-prototypes."),
    ] = "latin-hypercube",
    seed: Seed = 0,
    float64: Float64 = False,
    json: Json = False,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    header: Header = None,
    counts: Annotated[
        str | None,
        typer.Option(
            help="The column that says how many policies each row stands for."
            " [default: policy_count or the like]"
        ),
    ] = None,
) -> None:
    """Value the guarantees of a portfolio of variable annuities."""
    from ._value import value_portfolio

    settings = {"scenarios": scenarios, "rate": rate, "volatility": volatility, "seed": seed}
    choice = {"representatives": representatives, "sampling": sampling}
    options = reading(encoding, delimiter, decimal, sheet, header)
    value_portfolio(
        portfolio,
        method,
        output,
        greeks,
        mortality,
        counts,
        settings,
        choice,
        options,
        float64,
        json,
    )
