"""The options of `rmjax price` and `rmjax exposure`."""

from pathlib import Path
from typing import Annotated

import typer

from ._options import Float64, Json, Seed, listed

_NAME = "A contract from `rmjax list`, or file.py:name."
Paths = Annotated[int | None, typer.Option(help="For the result. [default: 65,536 or more]")]
Training = Annotated[int | None, typer.Option(help="Paths for the fits. [default: by size]")]
Output = Annotated[Path | None, typer.Option(help="Write a table with a row for each date.")]


def price(
    contract: Annotated[str, typer.Argument(help=_NAME)],
    paths: Paths = None,
    training: Training = None,
    inner: Annotated[
        int | None, typer.Option(help="Nested paths for the upper bound. [default: as needed]")
    ] = None,
    seed: Seed = 0,
    float64: Float64 = False,
    json: Json = False,
    output: Output = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the exercise boundary to a file.")] = None,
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
        typer.Option(help="A further contract, which pays once when it is exercised. Repeatable."),
    ] = None,
    positions: Annotated[
        str | None, typer.Option(help="Of the contracts and then the options, as in 1,-2.")
    ] = None,
    level: Annotated[float, typer.Option(help="Of the exposure's quantile.")] = 0.95,
    threshold: Annotated[
        float | None, typer.Option(help="Collateral covers the value beyond this, both ways.")
    ] = None,
    margin_period: Annotated[float, typer.Option(help="The collateral's lag, in years.")] = 0.0,
    hazard: Annotated[
        str | None, typer.Option(help="Add CVA, at this yearly rate of default or one per date.")
    ] = None,
    recovery: Annotated[float, typer.Option(min=0, max=1, help="For CVA.")] = 0.4,
    maturity: Annotated[
        float | None, typer.Option(help="In years, to space the dates of a contract without times.")
    ] = None,
    paths: Paths = None,
    training: Training = None,
    seed: Seed = 0,
    float64: Float64 = False,
    json: Json = False,
    output: Output = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the profile to a file.")] = None,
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
