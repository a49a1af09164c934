"""`rmjax run`."""

import contextlib
import os
import sys
import time
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

import rmjax

from ..core._problem import driver_dtype, path_factors
from ._loading import load_problem
from ._methods import METHODS, Settings
from ._output import print_json, print_risk
from ._progress import show_progress


def run_problem(
    name: str,
    method: str,
    budget: int,
    level: float,
    seed: int,
    options: Settings,
    years: int,
    float64: bool,
    as_json: bool,
    plot: Path | None,
) -> None:
    if float64:
        jax.config.update("jax_enable_x64", True)
    _keep_compiled_code()
    if plot is not None:
        rmjax.plots._require_destination(plot)

    # Whatever the user's file prints must not end up in the JSON.
    with (
        warnings.catch_warnings(record=True) as caught,
        show_progress(),
        contextlib.redirect_stdout(sys.stderr),
    ):
        warnings.simplefilter("always", rmjax.FitWarning)
        problem = load_problem(name)
        dates = problem.dimension // (path_factors(problem) or problem.dimension + 1)
        if years > dates:
            raise ValueError(f"--years is {years}, but the problem's drivers have {dates} dates.")
        calls = budget // problem.cost
        settings = METHODS[method].defaults(problem, calls, level, options) | options
        start, key = time.perf_counter(), jax.random.key(seed)
        risk = METHODS[method].build(calls, level, **settings)(key, problem)
        record: dict[str, Any] = _figures(risk) | {
            "interval": risk.interval and [float(end) for end in risk.interval],
            "evaluations": risk.evaluations,
            "gradient_evaluations": risk.diagnostics.get("gradient_evaluations", 0),
        }
        if "fit" in risk.diagnostics:
            settings["proxy"] = risk.diagnostics["fit"]
        if years and risk.proxy is not None:
            changes = rmjax.value_changes(key, problem, risk.proxy, years=years, level=level)
            record["value_changes"] = [_figures(change) for change in changes]

    record |= {
        "problem": name,
        "method": method,
        "budget": budget,
        "level": level,
        "seed": seed,
        "dtype": driver_dtype(problem).name,
        "settings": settings,
        "fit": _fit(risk),
        "warnings": list(dict.fromkeys(str(warning.message) for warning in caught)),
        "seconds": round(time.perf_counter() - start, 3),
        "versions": {"rmjax": rmjax.__version__, "python": sys.version.split()[0]}
        | {package: version(package) for package in ("jax", "jaxlib", "equinox")},
    }
    (print_json if as_json else print_risk)(record)
    for message in record["warnings"]:
        print(f"Warning: {message}", file=sys.stderr)
    if plot is not None:
        rmjax.plots.save(plot, rmjax.plots.loss_distribution(risk, title=f"{name}, {method}"))


def _keep_compiled_code() -> None:
    """Use JAX's cache on disk, unless the user has set one or there is nowhere to put it."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with contextlib.suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rmjax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def _figures(risk: rmjax.Risk) -> dict[str, Any]:
    names = ("mean", "value_at_risk", "expected_shortfall", "capital")
    return {name: float(getattr(risk, name)) for name in names}


def _fit(risk: rmjax.Risk) -> dict[str, Any] | None:
    report = getattr(risk.proxy, "report", None)
    return report and {
        "converged": bool(report.converged),
        "iterations": int(report.iterations),
        "loss": float(report.loss),
        "coefficients": report.coefficients,
    }
