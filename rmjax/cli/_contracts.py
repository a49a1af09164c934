"""`rmjax price`, `rmjax exposure` and `rmjax capital`."""

import math
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import rmjax

from .._internal._checks import require_choice
from ..contracts._profile import RULES, default_probabilities
from ..io._writing import require_destination
from ..problems._contracts import CONTRACTS
from ._loading import load_defined, load_function
from ._output import print_capital, print_exposure, print_json, print_price
from ._setup import versions, working


class Run(NamedTuple):
    seed: int
    float64: bool
    json: bool
    output: Path | None
    plot: Path | None

    def check(self) -> None:
        if self.output is not None:
            require_destination(self.output)
        if self.plot is not None:
            rmjax.plots._require_destination(self.plot)


class Book(NamedTuple):
    contracts: list[str]
    options: list[str]
    positions: list[float] | None
    maturity: float | None

    def load(self) -> tuple[list[rmjax.Contract], dict[str, Any], dict[str, Any]]:
        """The contracts, the keywords that go with them, and their part of the record."""
        names = self.contracts + self.options
        pairs = [(name, "") for name in self.contracts]
        pairs += [name.partition("=")[::2] for name in self.options]
        exercisable = [name in CONTRACTS and CONTRACTS[name].exercisable for name in self.contracts]
        terms: dict[str, Any] = {
            "positions": [1.0] * len(names) if self.positions is None else self.positions,
            "exercisable": exercisable + [True] * len(self.options),
        }
        delivers = [_timed(_load(name), self.maturity) if name else None for _, name in pairs]
        contracts = [_timed(_load(name), self.maturity) for name, _ in pairs]
        return contracts, terms | {"delivers": delivers}, {"contracts": names} | terms


class Charges(NamedTuple):
    hazard: Any
    recovery: float
    rule: str
    wrong_way: str | None
    own_hazard: float | None
    spread: float | None

    def of(self, profile: rmjax.Profile) -> dict[str, rmjax.Estimate]:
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


def price_contract(name: str, settings: dict[str, Any], run: Run) -> None:
    run.check()
    with working(run.float64, on_threads=True) as messages:
        method, contract = rmjax.early_exercise(**settings), _load(name)
        if name in CONTRACTS and not CONTRACTS[name].exercisable:
            raise ValueError(f"{name} is not an option. `rmjax exposure {name}` gives its value.")
        start = time.perf_counter()
        price = method(jax.random.key(run.seed), contract)
    record = {"contract": name} | _figures(price, "lower", "upper", "exercised")
    record |= {"inner": price.inner} | _common(price, run, messages, start)
    (print_json if run.json else print_price)(record)
    _write(run, price.times, {"exercised": price.exercised})
    if run.plot is not None:
        rmjax.plots.save(run.plot, rmjax.plots.exercise_boundary(price, title=name))


def measure_exposure(book: Book, settings: dict[str, Any], charges: Charges, run: Run) -> None:
    run.check()
    require_choice(charges.rule, "rule", RULES)
    curves = ["expected_positive", "expected_negative", "quantile"]
    curves += ["margin_received", "margin_posted"] * bool(settings["initial_margin"])
    with working(run.float64, on_threads=True) as messages:
        hazard = None if charges.wrong_way is None else load_function(charges.wrong_way)
        method = rmjax.exposure(**settings, hazard=hazard)
        contracts, terms, record = book.load()
        timed = charges.hazard, hazard, charges.own_hazard, charges.spread, settings["times"]
        if settings["margin_period"] or any(x is not None for x in timed):
            times = _times(contracts, "The adjustments, --times and --margin-period need")
            if charges.hazard is not None and settings["times"] is None:
                default_probabilities(
                    charges.hazard, times
                )  # a mistake should show before the work
        start = time.perf_counter()
        profile = method(jax.random.key(run.seed), contracts, **terms)
        charged = charges.of(profile)
    record |= _figures(profile, "value", *curves) | settings
    for name, estimate in charged.items():
        record[name], record["standard_errors"][name] = map(float, estimate)
    if charged:
        record |= {name: x for name, x in charges._asdict().items() if x is not None}
    if profile.exceedances is not None:
        record |= _figures(profile, "margin_today", "exceedances", errors=False)
    if record["threshold"] == math.inf:  # JSON has no infinity, and it means no collateral
        record["threshold"] = None
    record |= _common(profile, run, messages, start)
    (print_json if run.json else print_exposure)(record)
    _write(run, profile.times, _columns(profile, curves))
    if run.plot is not None:
        title = ", ".join(record["contracts"])
        rmjax.plots.save(run.plot, rmjax.plots.exposure_profile(profile, title=title))


def measure_capital(book: Book, settings: dict[str, Any], rate: float, run: Run) -> None:
    run.check()
    with working(run.float64, on_threads=True) as messages:
        method = rmjax.future_capital(**settings)
        contracts, terms, record = book.load()
        _times(contracts, "The risk margin needs")
        start = time.perf_counter()
        capital = method(jax.random.key(run.seed), contracts, **terms)
        margin = capital.risk_margin(rate)
    record |= _figures(capital, "expected", "liability", "exceedances") | settings | {"rate": rate}
    record["risk_margin"], record["standard_errors"]["risk_margin"] = map(float, margin)
    try:
        record["scaled_by_run_off"] = np.asarray(capital.scaled_by_run_off()).tolist()
    except ValueError:  # nothing is owed today
        record["scaled_by_run_off"] = None
    record |= _common(capital, run, messages, start)
    (print_json if run.json else print_capital)(record)
    _write(run, capital.times, _columns(capital, ["expected", "liability"]))
    if run.plot is not None:
        title = ", ".join(record["contracts"])
        rmjax.plots.save(run.plot, rmjax.plots.capital_run_off(capital, title=title))


def _times(contracts: list[rmjax.Contract], who_needs: str) -> tuple[float, ...]:
    for contract in contracts:
        if contract.times:
            return contract.times
    raise ValueError(
        f"{who_needs} the dates' times. Pass times= to the Contract, or give --maturity for even"
        " steps."
    )


def _columns(result: Any, names: list[str]) -> dict[str, Any]:
    errors = {f"{name}_error": result.standard_errors[name] for name in names}
    return {name: getattr(result, name) for name in names} | errors


def _load(name: str) -> rmjax.Contract:
    if name in CONTRACTS:
        return CONTRACTS[name].factory()
    if name.endswith(".py"):
        raise ValueError(f"Name the contract in the file too, as in {name}:contract.")
    if ":" not in name:
        known = ", ".join(CONTRACTS)
        raise ValueError(f"Unknown contract {name!r}. Give file.py:name, or one of: {known}.")
    return load_defined(name, rmjax.Contract)


def _timed(contract: rmjax.Contract, maturity: float | None) -> rmjax.Contract:
    if maturity is None:
        return contract
    if not 0 < maturity < math.inf:
        raise ValueError(f"--maturity must be positive; got {maturity}.")
    if contract.times is not None:
        raise ValueError("The contract has times of its own. Leave --maturity out.")
    times = np.linspace(0, maturity, contract.dates + 1)[1:]
    parts = contract.paths, contract.amount, contract.shape
    return rmjax.Contract(*parts, times=times, dtype=contract.dtype)


def _figures(result: Any, *names: str, errors: bool = True) -> dict[str, Any]:
    names += ("standard_errors",) * errors
    return {
        name: jax.tree.map(lambda x: np.asarray(x).tolist(), getattr(result, name))
        for name in names
    }


def _common(result: Any, run: Run, messages: list[str], start: float) -> dict[str, Any]:
    return {
        "times": result.times,
        "paths": result.paths,
        "training": result.training,
        "seed": run.seed,
        "dtype": result.blocks.dtype.name,
        "warnings": messages,
        "seconds": round(time.perf_counter() - start, 3),
        "versions": versions(),
    }


def _write(run: Run, times: tuple[float, ...] | None, columns: dict[str, Any]) -> None:
    if run.output is not None:
        table = {name: np.asarray(x) for name, x in columns.items()}
        dates = {"date": np.arange(len(next(iter(table.values()))))}
        rmjax.tables.write(run.output, dates | ({"time": np.array(times)} if times else {}) | table)
