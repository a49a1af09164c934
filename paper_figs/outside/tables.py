"""The errors of `rmjax.estimate` without derivatives, and the calls that it makes."""

import dataclasses
import functools
import runpy
import sys
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

import rmjax

from .._run import Run
from .._tables import Entry, Table, by_row, mean_of
from ..hard.models import MODELS
from ..hard.tables import truth
from .models import book, book_value, fat_tailed_prices, opaque

BUDGET, SCENARIOS = 20_000, 20_000
_ERRORS = "Mean error", "Largest error", "Standard error"
NOTE = (
    "The budget is 20,000. Errors and the median standard error are those of the capital at 99%, in"
    " % of it. Calls and rows are the most that `inner` saw in a run."
)


@functools.cache
def _functions(model: str) -> dict[str, Any]:
    if model == "lifelib":
        return runpy.run_path(str(Path(__file__).parents[2] / "examples" / "lifelib_savings.py"))
    problem = MODELS[model]()
    return {"outer": opaque(problem.outer), "inner": opaque(problem.inner), "problem": problem}


def _counted(inner: Callable[..., Any], rows: list[int]) -> Callable[..., Any]:
    def counted(states: Any, z: np.ndarray) -> Any:
        rows.append(len(z))
        return inner(states, z)

    return counted


def on_numpy(key: PRNGKeyArray, model: str, budget: int) -> dict[str, Any]:
    parts, rows = _functions(model), []
    shapes = parts["problem"].outer_shape, parts["problem"].inner_shape
    problem = rmjax.Problem.from_numpy(parts["outer"], _counted(parts["inner"], rows), *shapes)
    risk = rmjax.estimate(key, problem, budget=budget)
    error = risk.standard_errors["capital"]
    return {"capital": risk.capital, "error": error, "calls": len(rows), "rows": sum(rows)}


def on_given(key: PRNGKeyArray, batched: bool, size: int, budget: int) -> dict[str, Any]:
    """Each repetition has scenarios of its own. Errors are in % of their exact shortfall."""
    prices = fat_tailed_prices(np.random.default_rng(np.asarray(jax.random.key_data(key))), size)
    inner = opaque(book) if batched else book
    problem = rmjax.Problem.from_scenarios(prices, inner, 6, batched=batched)
    risk, values = rmjax.estimate(key, problem, budget=budget), opaque(book_value)(prices)
    worst = np.argsort(values)[-size // 100 :]
    shortfall, misses = values[worst].mean(dtype=float), np.asarray(risk.losses) - values
    figures = {
        "miss": risk.expected_shortfall - shortfall,
        "error": risk.standard_errors["expected_shortfall"],
        "values": np.mean(misses**2) ** 0.5,
        "tail": np.mean(misses[worst] ** 2) ** 0.5,
    }
    return {name: 100 * figure / shortfall for name, figure in figures.items()}


def _errors(misses: np.ndarray, errors: np.ndarray) -> dict[str, Entry]:
    return {
        "Mean error": mean_of(np.abs(misses)),
        "Largest error": Entry(round(float(np.abs(misses).max()), 2)),
        "Standard error": Entry(round(float(np.median(errors)), 2)),
    }


def _row(run: Run, model: str, capital: float, count: int) -> dict[str, Entry]:
    budget = run.size(BUDGET, 1_000)
    runs = run.cell(model, on_numpy, run.count(count), current=True, model=model, budget=budget)
    entries = _errors(100 * (runs["capital"] / capital - 1), 100 * runs["error"] / capital)
    return entries | {name.title(): Entry(int(runs[name].max())) for name in ("calls", "rows")}


def numpy_models(run: Run) -> Table:
    def figures(model: str) -> dict[str, Entry]:
        hard = dataclasses.replace(run, folder=run.folder.parent / "hard")
        count = 16 if model == "barrier" else 3  # its errors vary by far the most
        return _row(run, model, truth(hard, model, [0.99])["capital"][0][0], count)

    entries = by_row(run.size(list(MODELS), list(MODELS)[:1]), (*_ERRORS, "Calls", "Rows"), figures)
    return Table("Model", entries, (NOTE,), alone=True)


def lifelib(run: Run) -> Table | None:
    if find_spec("lifelib") is None:
        print('  It needs lifelib: pip install ".[lifelib]"', file=sys.stderr)
        return None
    capital = _functions("lifelib")["exact_figures"]()["capital"]
    row = _row(run, "lifelib", capital, 5)
    return Table("Model", {("lifelib", column): x for column, x in row.items()}, (NOTE,))


def given(run: Run) -> Table:
    def figures(name: str) -> dict[str, Entry]:
        sizes = {"size": run.size(SCENARIOS, 1_000), "budget": run.size(BUDGET, 1_000)}
        cell, batched = f"given-{name.lower()}", name == "NumPy"
        runs = run.cell(cell, on_given, run.count(8), current=True, batched=batched, **sizes)
        return _errors(runs["miss"], runs["error"]) | {k: mean_of(runs[x]) for k, x in more.items()}

    more = {"RMSE of the values": "values", "In the tail": "tail"}
    entries = by_row(("JAX", "NumPy"), (*_ERRORS, *more), figures)
    note = (
        "The budget is 20,000. Errors and the median standard error are those of the shortfall at"
        " 99%. All figures are in % of the scenarios' exact shortfall."
    )
    return Table("`inner`", entries, (note,), alone=True)
