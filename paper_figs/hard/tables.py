"""The errors of `rmjax.estimate`, and how well its own error bars describe them."""

import functools
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

import rmjax

from .._run import Run
from .._tables import Entry, Table, grid, mean_of
from . import further_models, models
from ._truth import LEVELS, true_figures

FIGURES = ("mean", "value_at_risk", "expected_shortfall", "capital")
MODELS = models.MODELS | further_models.MODELS


@functools.cache
def _problem(model: str) -> rmjax.Problem:
    return MODELS[model]()


def reference(key: PRNGKeyArray, model: str, numbers: int) -> dict[str, Any]:
    return true_figures(key, MODELS[model], numbers)


def estimate(key: PRNGKeyArray, model: str, budget: int, others: list[float]) -> dict[str, Any]:
    """Each figure and its standard error, by level."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        risk = rmjax.estimate(key, _problem(model), budget=budget, levels=others)
    risks = [risk.levels[x] for x in sorted(risk.levels)]
    found = {name: [getattr(each, name) for each in risks] for name in FIGURES}
    errors = {f"{name}_error": [each.standard_errors[name] for each in risks] for name in FIGURES}
    return found | errors


def truth(run: Run, model: str, levels: Iterable[float]) -> dict[str, tuple[Any, Any]]:
    """By figure, its values at these levels and their standard errors."""
    numbers, count = run.size(2**25, 2**16), run.size(8, 2)
    rows = run.cell(f"{model}-reference", reference, count, model=model, numbers=numbers)
    rows["mean"] = np.repeat(rows["mean"][:, None], len(LEVELS), axis=1)
    columns = {name: rows[name][:, [LEVELS.index(x) for x in levels]] for name in FIGURES}
    return {name: (x.mean(0), x.std(0, ddof=1) / count**0.5) for name, x in columns.items()}


def _runs(run: Run, model: str) -> dict:
    others = [x for x in LEVELS if x != 0.99]
    settings = {"model": model, "budget": run.size(10_000, 1_000), "others": others}
    return run.cell(f"{model}-10000-levels", estimate, run.count(10), current=True, **settings)


def _within(runs: dict, true: dict, name: str) -> np.ndarray:
    """Whether each run is within two standard errors, of which the reference has a part."""
    value, error = true[name]
    return np.abs(runs[name] - value) <= 2 * np.hypot(runs[f"{name}_error"], error)


def _misses(runs: dict, true: dict, name: str) -> np.ndarray:
    return 100 * np.abs(runs[name] - true[name][0]) / true["capital"][0]


def levels(run: Run) -> Table:
    def entry(row: tuple[str, str], level: int) -> Entry:
        model, name = row
        return mean_of(_misses(_runs(run, model), truth(run, model, LEVELS), name)[:, level])

    def note() -> str:
        hits = [_within(_runs(run, x), truth(run, x, LEVELS), name) for x, name in rows.values()]
        return (
            "The budget is 10,000, and errors are in % of the capital at that level. Of all these"
            f" figures, {np.mean(hits):.0%} are within two standard errors of the truth."
        )

    chosen = ["fat-tail", "skewed", "hedged", "copula"]
    rows = {
        f"{model}, {label}": (model, name)
        for model in run.size(chosen, chosen[:1])
        for label, name in (("VaR", "value_at_risk"), ("ES", "expected_shortfall"))
    }
    columns = {f"{100 * level:g}%": place for place, level in enumerate(LEVELS)}
    return Table("Model and figure", grid(rows, columns, entry), (note,), alone=True)
