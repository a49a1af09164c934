"""The options of `rmjax price`, `rmjax exposure` and `rmjax capital`."""

from pathlib import Path
from typing import Annotated, Any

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
Contracts = Annotated[list[str] | None, typer.Argument(help=f"{_NAME} Several are netted.")]
Options = Annotated[
    list[str] | None,
    typer.Option(
        help="Add a contract that pays once, on exercise. Repeat this for several. With"
        " option=contract, exercise delivers that contract."
    ),
]
Positions = Annotated[
    str | None,
    typer.Option(help="The amounts held of the contracts and then of the options, as in 1,-2."),
]
Maturity = Annotated[
    float | None,
    typer.Option(help="The years to the last date, for a contract that has no times of its own."),
]
RealWorld = Annotated[
    str | None,
    typer.Option(help="The drivers' mean in the real world: one number, or one for each factor."),
]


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
    contracts: Contracts = None,
    option: Options = None,
    positions: Positions = None,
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
    rule: Annotated[
        str, typer.Option(help="When CVA takes a default to fall: continuous or period-end.")
    ] = "continuous",
    wrong_way: Annotated[
        str | None,
        typer.Option(help="Also give CVA at the rate file.py:name(date, state) of default."),
    ] = None,
    own_hazard: Annotated[
        float | None, typer.Option(min=0, help="Also give DVA, at this rate of one's own default.")
    ] = None,
    spread: Annotated[
        float | None, typer.Option(help="Also give FVA and any MVA, at this yearly funding spread.")
    ] = None,
    minimum_transfer: Annotated[
        float, typer.Option(help="A call for less collateral than this is not met.")
    ] = 0.0,
    initial_margin: Annotated[
        float | None,
        typer.Option(help="Both sides post initial margin at this level, such as 0.99."),
    ] = None,
    times: Annotated[
        str | None, typer.Option(help="Report at these years instead of the dates, as in 0.5,1.")
    ] = None,
    real_world: RealWorld = None,
    maturity: Maturity = None,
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
    """Measure the exposure to a counterparty at each date, its margin and its adjustments."""
    from ._contracts import Charges, Run, measure_exposure

    book = _book(contracts, option, positions, maturity)
    settings: dict[str, Any] = {"level": level, "threshold": threshold}
    settings |= {"margin_period": margin_period, "minimum_transfer": minimum_transfer}
    settings |= {"initial_margin": initial_margin, "times": _numbers(times, "--times")}
    settings |= {"real_world": _rates(real_world, "--real-world")}
    settings |= {"paths": paths, "training": training}
    charges = Charges(_rates(hazard, "--hazard"), recovery, rule, wrong_way, own_hazard, spread)
    measure_exposure(book, settings, charges, Run(seed, float64, json, output, plot))


def capital(
    contracts: Contracts = None,
    option: Options = None,
    positions: Positions = None,
    level: Annotated[float, typer.Option(help="The level of each period's VaR.")] = 0.995,
    shortfall: Annotated[
        bool, typer.Option("--shortfall", help="Take the expected shortfall instead.")
    ] = False,
    rate: Annotated[float, typer.Option(min=0, help="The yearly cost of capital.")] = 0.06,
    real_world: RealWorld = None,
    maturity: Maturity = None,
    paths: Paths = None,
    training: Training = None,
    seed: Seed = 0,
    float64: Float64 = False,
    json: Json = False,
    output: Output = None,
    plot: Annotated[
        Path | None, typer.Option(help="Plot the run-off to a PNG, PDF or SVG file.")
    ] = None,
) -> None:
    """Give the capital of each future period, and the risk margin. The amounts are losses."""
    from ._contracts import Run, measure_capital

    book = _book(contracts, option, positions, maturity)
    settings: dict[str, Any] = {"level": level, "shortfall": shortfall}
    settings |= {"real_world": _rates(real_world, "--real-world")}
    settings |= {"paths": paths, "training": training}
    measure_capital(book, settings, rate, Run(seed, float64, json, output, plot))


def _book(contracts: Any, options: Any, positions: str | None, maturity: float | None) -> Any:
    from ._contracts import Book

    if not contracts and not options:
        raise ValueError("Name a contract, such as swap, or give --option.")
    return Book(contracts or [], options or [], _numbers(positions, "--positions"), maturity)


def _rates(text: str | None, name: str) -> float | list[float] | None:
    numbers = _numbers(text, name)
    return numbers[0] if numbers and len(numbers) == 1 else numbers


def _numbers(text: str | None, name: str) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in listed([text])]
    except ValueError:
        raise ValueError(f"{name} takes numbers separated by commas; got {text}.") from None
