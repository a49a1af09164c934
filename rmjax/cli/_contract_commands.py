"""The options of `rmjax price` and `rmjax exposure`."""

from pathlib import Path
from typing import Annotated

import typer

from ._options import Float64, Json, Seed, listed

_NAME = "A contract from `rmjax list`, or file.py:name for one of your own."
Paths = Annotated[
    int | None,
    typer.Option(
        help="The number of fresh paths that measure the result. [default: 65,536 or more]"
    ),
]
Training = Annotated[
    int | None,
    typer.Option(help="The number of paths that train the fits. [default: by the state's size]"),
]
Output = Annotated[Path | None, typer.Option(help="Write a table with a row for each date.")]


def price(
    contract: Annotated[str, typer.Argument(help=_NAME)],
    paths: Paths = None,
    training: Training = None,
    inner: Annotated[
        int | None,
        typer.Option(help="The nested paths that tighten the upper bound. [default: as needed]"),
    ] = None,
    seed: Seed = 0,
    float64: Float64 = False,
    json: Json = False,
    output: Output = None,
    plot: Annotated[
        Path | None, typer.Option(help="Plot the exercise boundary to a PNG, PDF or SVG file.")
    ] = None,
) -> None:
    """Bound the price of a contract that may be exercised at any one of its dates."""
    from ._contracts import Run, price_contract

    settings = {"paths": paths, "training": training, "inner": inner}
    price_contract(contract, settings, Run(seed, float64, json, output, plot))


def exposure(
    contracts: Annotated[
        list[str] | None, typer.Argument(help=f"{_NAME} Several are netted.")
    ] = None,
    option: Annotated[
        list[str] | None,
        typer.Option(help="Add a contract that pays once, on exercise. Repeat this for several."),
    ] = None,
    positions: Annotated[
        str | None,
        typer.Option(help="The amounts held of the contracts and then of the options, as in 1,-2."),
    ] = None,
    level: Annotated[float, typer.Option(help="The level of the exposure's quantile.")] = 0.95,
    threshold: Annotated[
        float | None,
        typer.Option(help="Both sides post collateral for the value beyond this amount."),
    ] = None,
    margin_period: Annotated[
        float, typer.Option(help="The time by which the collateral lags the value, in years.")
    ] = 0.0,
    hazard: Annotated[
        str | None,
        typer.Option(
            help="Also give CVA, at this yearly rate of default, or at one for each date."
        ),
    ] = None,
    recovery: Annotated[
        float,
        typer.Option(min=0, max=1, help="The share of the exposure that is recovered on default."),
    ] = 0.4,
    maturity: Annotated[
        float | None,
        typer.Option(
            help="The years to the last date, for a contract that has no times of its own."
        ),
    ] = None,
    paths: Paths = None,
    training: Training = None,
    seed: Seed = 0,
    float64: Float64 = False,
    json: Json = False,
    output: Output = None,
    plot: Annotated[
        Path | None, typer.Option(help="Plot the exposure profile to a PNG, PDF or SVG file.")
    ] = None,
) -> None:
    """Measure the exposure to a counterparty at each date, and its CVA."""
    if not contracts and not option:
        raise ValueError("Name a contract, as in `rmjax exposure swap`, or give --option.")
    sizes, rates = _numbers(positions, "--positions"), _numbers(hazard, "--hazard")

    from ._contracts import Book, Run, measure_exposure

    settings = {"level": level, "threshold": threshold, "margin_period": margin_period}
    settings |= {"paths": paths, "training": training}
    book = Book(contracts or [], option or [], sizes, maturity)
    measure_exposure(book, settings, rates, recovery, Run(seed, float64, json, output, plot))


def _numbers(text: str | None, name: str) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in listed([text])]
    except ValueError:
        raise ValueError(f"{name} takes numbers separated by commas; got {text}.") from None
