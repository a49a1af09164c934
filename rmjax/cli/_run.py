"""`rmjax run`."""

import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import rmjax

from ..core._problem import driver_dtype, given_count, path_factors
from ..core._tail import warn_of_low_level
from ..estimators._named import METHODS, Settings
from ..estimators.engine._plan import default_budget
from ..estimators.methods._stages import needs_stages
from ._loading import load_problem
from ._measures import named_measures
from ._options import Scenarios
from ._output import figures_of, print_json, print_risk
from ._setup import versions, working


def run_problem(
    name: str,
    method: str,
    budget: int | None,
    level: float,
    seed: int,
    options: Settings,
    years: int,
    float64: bool,
    as_json: bool,
    plot: Path | None,
    scenarios: Scenarios,
    output: Path | None,
) -> None:
    if plot is not None:
        rmjax.plots._require_destination(plot)
    with working(float64) as messages:
        for each in (level, *options.get("levels", ())):
            warn_of_low_level(each)
        problem, table, columns = _load(name, scenarios, output)
        _require_years(problem, years)
        budget = budget or _default_budget(problem, method, options)
        calls = budget // problem.cost
        settings = METHODS[method].defaults(problem, calls, level, options) | options
        asked = settings.pop("measure", None)
        measures = {"measures": named_measures(asked)} if asked else {}
        start, key = time.perf_counter(), jax.random.key(seed)
        risk = METHODS[method].build(calls, level, **settings, **measures)(key, problem)
        drawn = None if risk.losses is None else len(risk.losses)
        record = _record(risk) | {
            "levels": [_record(each) for each in risk.levels.values()],
            "evaluations": risk.evaluations,
            "gradient_evaluations": risk.diagnostics.get("gradient_evaluations", 0),
            "scenarios": risk.diagnostics.get("scenarios", drawn),
            "given_scenarios": given_count(problem),
        }
        if "seconds" in options:
            budget = risk.evaluations
        if "fit" in risk.diagnostics:
            settings["proxy"] = risk.diagnostics["fit"]
        if years and risk.proxy is not None:
            changes = rmjax.value_changes(key, problem, risk.proxy, years=years, level=level)
            record["value_changes"] = [figures_of(change) for change in changes]

    record |= {
        "problem": name,
        "method": method,
        "budget": budget,
        "level": level,
        "seed": seed,
        "dtype": driver_dtype(problem).name,
        "settings": settings,
        "columns": columns,
        "fit": _fit(risk),
        "warnings": messages,
        "seconds": round(time.perf_counter() - start, 3),
        "versions": versions(),
    }
    (print_json if as_json else print_risk)(record)
    if plot is not None:
        rmjax.plots.save(plot, rmjax.plots.loss_distribution(risk, title=f"{name}, {method}"))
    if output is not None:
        if record["scenarios"] != record["given_scenarios"]:
            raise ValueError(
                f"{output} was not written, since {method} did not value each given scenario. Use"
                " the default method, or a larger budget."
            )
        rmjax.tables.write(output, table, {"value": np.asarray(risk.losses)})


def _load(
    name: str, scenarios: Scenarios, output: Path | None
) -> tuple[rmjax.Problem, Any, list[str] | None]:
    """The problem, the table that its values go beside, and the columns that are its state."""
    table: Any
    if scenarios.file is None:
        problem, columns = load_problem(name), None
        table = {"scenario": np.arange(1, (given_count(problem) or 0) + 1)}
    else:
        from ._given import given_problem

        problem, table, columns = given_problem(name, scenarios.file, scenarios)
    if output is not None:
        from ..io._writing import require_destination

        if (count := given_count(problem)) is None:
            raise ValueError("--output holds the values of given scenarios; give --scenarios too.")
        require_destination(output, count)
    return problem, table, columns


def _require_years(problem: rmjax.Problem, years: int) -> None:
    dates = problem.dimension // (path_factors(problem) or problem.dimension + 1)
    if years > dates:
        raise ValueError(f"--years is {years}, but the problem's drivers have {dates} dates.")
    if years and needs_stages(problem):
        raise ValueError("--years needs a proxy of all the drivers, and this problem has too many.")


def _default_budget(problem: rmjax.Problem, method: str, options: Settings) -> int:
    if needs_stages(problem) and METHODS[method].nests:
        return 2_000_000
    if "tolerance" in options:
        return 1_000_000
    return default_budget(problem) if method == "auto" else 10_000


def _record(risk: rmjax.Risk) -> dict[str, Any]:
    errors: Any = risk.standard_errors
    return figures_of(risk) | {
        "level": risk.level,
        "standard_errors": errors and {name: float(x) for name, x in errors.items()},
        "measures": {name: float(x) for name, x in risk.measures.items()},
        "interval": risk.interval and [float(end) for end in risk.interval],
    }


def _fit(risk: rmjax.Risk) -> dict[str, Any] | None:
    report = risk.diagnostics.get("report") or getattr(risk.proxy, "report", None)
    return report and {
        "converged": bool(report.converged),
        "iterations": int(report.iterations),
        "loss": float(report.loss),
        "coefficients": report.coefficients,
    }
