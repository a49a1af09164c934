"""`rmjax run`."""

import time
from pathlib import Path
from typing import Any

import jax

import rmjax

from ..core._problem import driver_dtype, path_factors
from ..estimators.steps._budget import needs_stages
from ._loading import load_problem
from ._methods import METHODS, Settings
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
) -> None:
    if plot is not None:
        rmjax.plots._require_destination(plot)
    with working(float64) as messages:
        problem = load_problem(name)
        dates = problem.dimension // (path_factors(problem) or problem.dimension + 1)
        if years > dates:
            raise ValueError(f"--years is {years}, but the problem's drivers have {dates} dates.")
        staged = needs_stages(problem)
        if years and staged:
            raise ValueError(
                "--years needs a proxy of all the drivers, and this problem has too many."
            )
        budget = budget or (2_000_000 if staged and METHODS[method].nests else 10_000)
        calls = budget // problem.cost
        settings = METHODS[method].defaults(problem, calls, level, options) | options
        start, key = time.perf_counter(), jax.random.key(seed)
        risk = METHODS[method].build(calls, level, **settings)(key, problem)
        record: dict[str, Any] = figures_of(risk) | {
            "interval": risk.interval and [float(end) for end in risk.interval],
            "evaluations": risk.evaluations,
            "gradient_evaluations": risk.diagnostics.get("gradient_evaluations", 0),
        }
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
        "fit": _fit(risk),
        "warnings": messages,
        "seconds": round(time.perf_counter() - start, 3),
        "versions": versions(),
    }
    (print_json if as_json else print_risk)(record)
    if plot is not None:
        rmjax.plots.save(plot, rmjax.plots.loss_distribution(risk, title=f"{name}, {method}"))


def _fit(risk: rmjax.Risk) -> dict[str, Any] | None:
    report = getattr(risk.proxy, "report", None)
    return report and {
        "converged": bool(report.converged),
        "iterations": int(report.iterations),
        "loss": float(report.loss),
        "coefficients": report.coefficients,
    }
