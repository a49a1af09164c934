"""`rmjax price` and `rmjax exposure`."""

import math
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import rmjax

from ..contracts._profile import default_probabilities
from ..io._writing import require_destination
from ..problems._contracts import CONTRACTS
from ._loading import load_defined
from ._output import print_exposure, print_json, print_price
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


def price_contract(name: str, settings: dict[str, Any], run: Run) -> None:
    run.check()
    with working(run.float64) as messages:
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


def measure_exposure(
    book: Book, settings: dict[str, Any], hazard: list[float] | None, recovery: float, run: Run
) -> None:
    run.check()
    names = book.contracts + book.options
    curves = "expected_positive", "expected_negative", "quantile"
    exercisable = [name in CONTRACTS and CONTRACTS[name].exercisable for name in book.contracts]
    exercisable += [True] * len(book.options)
    rates: Any = hazard[0] if hazard and len(hazard) == 1 else hazard
    positions = [1.0] * len(names) if book.positions is None else book.positions
    with working(run.float64) as messages:
        method = rmjax.exposure(**settings)
        contracts = [_timed(_load(name), book.maturity) for name in names]
        times = next((contract.times for contract in contracts if contract.times), None)
        if times is None and (hazard is not None or settings["margin_period"]):
            raise ValueError(
                "--hazard and --margin-period need the dates' times. Pass times= to the Contract,"
                " or give --maturity for even steps."
            )
        if hazard is not None and times is not None:
            default_probabilities(rates, times)  # a mistake should show before the work
        start, key = time.perf_counter(), jax.random.key(run.seed)
        profile = method(key, contracts, positions=np.array(positions), exercisable=exercisable)
    record: dict[str, Any] = {
        "contracts": names,
        "positions": positions,
        "exercisable": exercisable,
    }
    record = record | _figures(profile, "value", *curves) | settings
    if hazard is not None:
        record["cva"], record["standard_errors"]["cva"] = map(float, profile.cva(rates, recovery))
        record |= {"hazard": rates, "recovery": recovery}
    if record["threshold"] == math.inf:  # JSON has no infinity, and it means no collateral
        record["threshold"] = None
    record |= _common(profile, run, messages, start)
    (print_json if run.json else print_exposure)(record)
    columns = {name: getattr(profile, name) for name in curves}
    _write(run, times, columns | {f"{x}_error": profile.standard_errors[x] for x in curves})
    if run.plot is not None:
        rmjax.plots.save(run.plot, rmjax.plots.exposure_profile(profile, title=", ".join(names)))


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


def _figures(result: Any, *names: str) -> dict[str, Any]:
    figures = {name: getattr(result, name) for name in names}
    errors = {name: np.asarray(x).tolist() for name, x in result.standard_errors.items()}
    return {name: np.asarray(x).tolist() for name, x in figures.items()} | {
        "standard_errors": errors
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
