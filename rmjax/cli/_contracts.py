"""`rmjax exposure` and `rmjax capital`: netting sets of contracts with many dates."""

import math
import time
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from typer import Argument, Option

import rmjax

from ._arguments import Float64, Json, Seed, load_function, load_object, numbers
from ._dated import (
    NAME,
    Output,
    PathCount,
    TrainingCount,
    contract_record,
    fields,
    print_cost,
    write_by_date,
)
from ._output import (
    Record,
    number_format,
    percent,
    print_table,
    report,
    require_destinations,
)
from ._setup import noted_warnings, using_jax, without_unrolling

Contracts = Annotated[list[str] | None, Argument(help=f"{NAME} Several are netted.")]
Options = Annotated[
    list[str] | None,
    Option(
        help="Add a contract that pays once, on exercise. Repeat this for several. With"
        " option=contract, exercise delivers that contract."
    ),
]
Positions = Annotated[
    str | None,
    Option(help="The amounts held of the contracts and then of the options, as in 1,-2."),
]
Maturity = Annotated[
    float | None,
    Option(help="The years to the last date, for a contract that has no times of its own."),
]
RealWorld = Annotated[
    str | None,
    Option(help="The drivers' mean in the real world: one number, or one for each factor."),
]


def exposure(
    contracts: Contracts = None,
    option: Options = None,
    positions: Positions = None,
    level: Annotated[float, Option(help="The level of the exposure's quantile.")] = 0.95,
    threshold: Annotated[
        str | None,
        Option(
            help="Collateral covers the value beyond this. A pair, as 5,inf, is theirs and ours."
        ),
    ] = None,
    margin_period: Annotated[
        float, Option(help="The time by which the collateral lags the value, in years.")
    ] = 0.0,
    hazard: Annotated[
        str | None,
        Option(help="Also give CVA, at this yearly rate of default, or at one for each date."),
    ] = None,
    recovery: Annotated[
        float, Option(min=0, max=1, help="The share of the exposure that is recovered on default.")
    ] = 0.4,
    rule: Annotated[
        str, Option(help="When CVA takes a default to fall: continuous or period-end.")
    ] = "continuous",
    wrong_way: Annotated[
        str | None, Option(help="Also give CVA at the rate file.py:name(date, state) of default.")
    ] = None,
    own_hazard: Annotated[
        float | None, Option(min=0, help="Also give DVA, at this rate of one's own default.")
    ] = None,
    spread: Annotated[
        float | None, Option(help="Also give FVA and any MVA, at this yearly funding spread.")
    ] = None,
    minimum_transfer: Annotated[
        str, Option(help="A call for less collateral than this is not met. It may be a pair.")
    ] = "0",
    independent_amount: Annotated[
        str, Option(help="What the counterparty posts beyond the value, or a pair with ours.")
    ] = "0",
    call_period: Annotated[
        float | None, Option(help="The years between calls for collateral. [default: a day]")
    ] = None,
    discount: Annotated[
        str | None,
        Option(
            help="Take the collateral's terms in the money of each date, at this yearly rate, or"
            " with the discount factors of file.py:name(time) or file.py:name(date, state)."
        ),
    ] = None,
    initial_margin: Annotated[
        float | None, Option(help="Both sides post initial margin at this level, such as 0.99.")
    ] = None,
    times: Annotated[
        str | None, Option(help="Report at these years instead of the dates, as in 0.5,1.")
    ] = None,
    real_world: RealWorld = None,
    maturity: Maturity = None,
    paths: PathCount = None,
    training: TrainingCount = None,
    seed: Seed = 0,
    float64: Float64 = False,
    json: Json = False,
    output: Output = None,
    plot: Annotated[
        Path | None, Option(help="Plot the exposure profile to a PNG, PDF or SVG file.")
    ] = None,
) -> None:
    """Measure the exposure to a counterparty at each date, its margin and its adjustments."""
    settings: Record = {
        "level": level,
        "threshold": _rates(threshold, "--threshold"),
        "margin_period": margin_period,
        "minimum_transfer": _rates(minimum_transfer, "--minimum-transfer"),
        "independent_amount": _rates(independent_amount, "--independent-amount"),
        "call_period": call_period,
        "initial_margin": initial_margin,
        "times": _numbers(times, "--times"),
        "real_world": _rates(real_world, "--real-world"),
        "paths": paths,
        "training": training,
    }
    charges = _Charges(_rates(hazard, "--hazard"), recovery, rule, wrong_way, own_hazard, spread)

    without_unrolling()
    import jax

    from .._internal._checks import require_choice
    from ..contracts._profile import RULES, default_probabilities

    require_destinations(plot, output)
    require_choice(rule, "rule", RULES)
    with noted_warnings() as warnings, using_jax(float64, on_threads=True):
        intensity = None if wrong_way is None else load_function(wrong_way)
        named = discount is not None and ":" in discount
        money: Any = load_function(str(discount)) if named else _rates(discount, "--discount")
        method = rmjax.exposure(**settings, hazard=intensity, discount=money)
        netted = _load_netting_set(contracts or [], option or [], positions, maturity)
        timed = hazard, wrong_way, own_hazard, spread, times, call_period, discount
        if margin_period or any(x is not None for x in timed):
            dates = netted.times("The adjustments, --times and the collateral's periods need")
            if charges.hazard is not None and times is None:
                default_probabilities(charges.hazard, dates)  # a mistake shows before the work
        start = time.perf_counter()
        result = method(jax.random.key(seed), netted.contracts, **netted.terms())
        adjustments = charges.adjustments(result)
    curves = ["expected_positive", "expected_negative", "quantile"]
    curves += ["margin_received", "margin_posted"] if initial_margin else []
    record = netted.record() | fields(result, "value", *curves) | settings
    record |= {"discount": discount if named else money}
    record |= contract_record(result, seed, warnings, start)
    for name, estimate in adjustments.items():
        record[name], record["standard_errors"][name] = map(float, estimate)
    if adjustments:
        record |= {name: x for name, x in charges._asdict().items() if x is not None}
    if result.exceedances is not None:
        record |= fields(result, "margin_today", "exceedances")
    report(record, json, _print_exposure)
    write_by_date(output, result, curves)
    if plot is not None:
        rmjax.plots.save(plot, rmjax.plots.exposure_profile(result, title=", ".join(netted.names)))


def capital(
    contracts: Contracts = None,
    option: Options = None,
    positions: Positions = None,
    level: Annotated[float, Option(help="The level of each period's VaR.")] = 0.995,
    shortfall: Annotated[
        bool, Option("--shortfall", help="Take the expected shortfall instead.")
    ] = False,
    rate: Annotated[float, Option(min=0, help="The yearly cost of capital.")] = 0.06,
    real_world: RealWorld = None,
    maturity: Maturity = None,
    paths: PathCount = None,
    training: TrainingCount = None,
    seed: Seed = 0,
    float64: Float64 = False,
    json: Json = False,
    output: Output = None,
    plot: Annotated[Path | None, Option(help="Plot the run-off to a PNG, PDF or SVG file.")] = None,
) -> None:
    """Give the capital of each future period, and the risk margin. The amounts are losses."""
    settings: Record = {
        "level": level,
        "shortfall": shortfall,
        "real_world": _rates(real_world, "--real-world"),
        "paths": paths,
        "training": training,
    }

    without_unrolling()
    import jax

    require_destinations(plot, output)
    with noted_warnings() as warnings, using_jax(float64, on_threads=True):
        method = rmjax.future_capital(**settings)
        netted = _load_netting_set(contracts or [], option or [], positions, maturity)
        netted.times("The risk margin needs")
        start = time.perf_counter()
        result = method(jax.random.key(seed), netted.contracts, **netted.terms())
        margin = result.risk_margin(rate)
    record = netted.record() | fields(result, "expected", "liability", "exceedances")
    record |= settings | {"rate": rate} | contract_record(result, seed, warnings, start)
    record["risk_margin"], record["standard_errors"]["risk_margin"] = map(float, margin)
    try:
        record["scaled_by_run_off"] = result.scaled_by_run_off().tolist()
    except ValueError:  # nothing is owed today
        record["scaled_by_run_off"] = None
    report(record, json, _print_capital)
    write_by_date(output, result, ["expected", "liability"])
    if plot is not None:
        rmjax.plots.save(plot, rmjax.plots.capital_run_off(result, title=", ".join(netted.names)))


class _Charges(NamedTuple):
    """The options of `rmjax exposure` that ask for valuation adjustments."""

    hazard: Any  # one rate, a list with one for each date, or None
    recovery: float
    rule: str
    wrong_way: str | None
    own_hazard: float | None
    spread: float | None

    def adjustments(self, profile: "rmjax.Profile") -> dict[str, "rmjax.Estimate"]:
        found = {}
        if self.hazard is not None:
            found["cva"] = profile.cva(self.hazard, self.recovery, rule=self.rule)
        if self.wrong_way is not None:
            found["wrong_way_cva"] = profile.wrong_way_cva(self.recovery)
        if self.own_hazard is not None:
            found["dva"] = profile.dva(self.own_hazard, self.recovery)
        if self.spread is not None:
            found["fva"] = profile.fva(self.spread)
            if profile.margin_posted is not None:
                found["mva"] = profile.mva(self.spread)
        return found


class _Holdings(NamedTuple):
    """A netting set as the command line names it. Each list has an entry for each contract."""

    names: list[str]
    contracts: list["rmjax.Contract"]
    positions: list[float]
    exercisable: list[bool]
    delivers: list["rmjax.Contract | None"]

    def terms(self) -> Record:
        """The keywords that go with the contracts."""
        return {name: getattr(self, name) for name in ("positions", "exercisable", "delivers")}

    def record(self) -> Record:
        return {
            "contracts": self.names,
            "positions": self.positions,
            "exercisable": self.exercisable,
        }

    def times(self, who_needs: str) -> tuple[float, ...]:
        for contract in self.contracts:
            if contract.times:
                return contract.times
        raise ValueError(
            f"{who_needs} the dates' times. Pass times= to the Contract, or give --maturity for"
            " even steps."
        )


def _load_netting_set(
    contracts: list[str], options: list[str], positions: str | None, maturity: float | None
) -> _Holdings:
    from ..problems._contracts import CONTRACTS

    if not (names := contracts + options):
        raise ValueError("Name a contract, such as swap, or give --option.")
    pairs = [(name, "") for name in contracts] + [name.partition("=")[::2] for name in options]
    are_options = [name in CONTRACTS and CONTRACTS[name].exercisable for name in contracts]
    return _Holdings(
        names=names,
        contracts=[_load_contract(name, maturity) for name, _ in pairs],
        positions=_numbers(positions, "--positions") or [1.0] * len(names),
        exercisable=are_options + [True] * len(options),
        delivers=[_load_contract(name, maturity) if name else None for _, name in pairs],
    )


def _load_contract(name: str, maturity: float | None = None) -> "rmjax.Contract":
    """A ready-made contract or the user's own, with even steps up to any `maturity`."""
    import numpy as np

    from ..problems._contracts import CONTRACTS

    if name in CONTRACTS:
        contract = CONTRACTS[name].factory()
    else:
        contract = load_object(name, rmjax.Contract, list(CONTRACTS))
    if maturity is None:
        return contract
    if not 0 < maturity < math.inf:
        raise ValueError(f"--maturity must be positive; got {maturity}.")
    if contract.times is not None:
        raise ValueError("The contract has times of its own. Leave --maturity out.")
    times = np.linspace(0, maturity, contract.dates + 1)[1:]
    parts = contract.paths, contract.amount, contract.shape
    return rmjax.Contract(*parts, times=times, dtype=contract.dtype)


def _numbers(text: str | None, option: str) -> list[float] | None:
    expected = f"{option} takes numbers separated by commas"
    return numbers(text, expected, lambda x: math.isfinite(x) or option == "--threshold") or None


def _rates(text: str | None, option: str) -> float | list[float] | None:
    """One number for all the dates or factors, or a list with one for each."""
    found = _numbers(text, option)
    return found[0] if found and len(found) == 1 else found


def _print_exposure(record: Record) -> None:
    curves = {
        "expected_positive": "Expected positive",
        "expected_negative": "Expected negative",
        "quantile": f"Quantile {percent(record['level'])}",
        "margin_received": "Margin received",
        "margin_posted": "Margin posted",
    }
    totals = {"value": "Value today", "cva": "CVA", "wrong_way_cva": "Wrong-way CVA"}
    _print_by_date(record, curves, totals | {"dva": "DVA", "fva": "FVA", "mva": "MVA"})


def _print_capital(record: Record) -> None:
    kind, level = "ES" if record["shortfall"] else "VaR", record["level"]
    curves = {
        "expected": f"Capital, {kind} {percent(level)}",
        "liability": "Liability",
        "scaled_by_run_off": "Scaled by the run-off",
    }
    note = (
        "A row is the period that ends at its time. Independent losses exceeded the VaR"
        f" {record['exceedances']['overall']:.2%} of the time, where {1 - level:.2%} is due."
    )
    _print_by_date(record, curves, {"risk_margin": "Risk margin"}, note)


def _print_by_date(
    record: Record, curves: dict[str, str], totals: dict[str, str], note: str = ""
) -> None:
    """A column for each of the `curves` that the record has, and a line for each such total."""
    errors, shown = record["standard_errors"], [name for name in curves if record.get(name)]
    number = number_format(x for name in shown for x in record[name])

    def cell(name: str, date: int) -> str:
        error = f" +- {number(errors[name][date])}" if name in errors else ""
        return number(record[name][date]) + error

    times = record["times"] or range(len(record[shown[0]]))
    rows = [[f"{x:g}", *(cell(name, date) for name in shown)] for date, x in enumerate(times)]
    print(", ".join(record["contracts"]))
    print_table(["Years" if record["times"] else "Date", *(curves[name] for name in shown)], rows)
    for name in filter(record.__contains__, totals):
        # Today's value may be nearly zero, and then takes its decimals from the curves.
        like_curves = name == "value" and any(record["quantile"])
        own = number if like_curves else number_format([record[name]])
        print(f"{totals[name]}: {own(record[name])} +- {own(errors[name])}")
    if note:
        print(note)
    print("Figures are discounted to today, and given with their standard errors.")
    print_cost(record)
