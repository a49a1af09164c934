"""The errors of `rmjax.estimate`, and how well its own error bars describe them."""

import functools
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

import rmjax

from .._run import Run
from .._tables import Entry, Table, mean_of
from . import models, unseen_models
from ._truth import LEVELS, true_figures

FIGURES = ("mean", "value_at_risk", "expected_shortfall", "capital")
MODELS = models.MODELS | unseen_models.MODELS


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
    risks = [risk.levels[x] for x in sorted(risk.levels)] or [risk]
    found = {name: [getattr(each, name) for each in risks] for name in FIGURES}
    errors = {f"{name}_error": [each.standard_errors[name] for each in risks] for name in FIGURES}
    return found | errors | {"interval": risk.interval, "fit": risk.diagnostics["fit"]}


def truth(run: Run, model: str, levels: Iterable[float]) -> dict[str, tuple[Any, Any]]:
    """By figure, its values at these levels and their standard errors."""
    numbers, count = run.size(2**25, 2**16), run.size(8, 2)
    rows = run.cell(f"{model}-reference", reference, count, model=model, numbers=numbers)
    rows["mean"] = np.repeat(rows["mean"][:, None], len(LEVELS), axis=1)
    columns = {name: rows[name][:, [LEVELS.index(x) for x in levels]] for name in FIGURES}
    return {name: (x.mean(0), x.std(0, ddof=1) / count**0.5) for name, x in columns.items()}


def _runs(run: Run, model: str, budget: int, count: int, every_level: bool = False) -> dict:
    others = [x for x in LEVELS if x != 0.99 and every_level]
    settings = {"model": model, "budget": run.size(budget, 1_000), "others": others}
    name = f"{model}-{budget}" + "-levels" * every_level
    return run.cell(name, estimate, run.count(count), current=True, **settings)


def _within(runs: dict, true: dict, name: str) -> np.ndarray:
    """Whether each run is within two standard errors, of which the reference has a part."""
    value, error = true[name]
    return np.abs(runs[name] - value) <= 2 * np.hypot(runs[f"{name}_error"], error)


def _misses(runs: dict, true: dict, name: str = "capital") -> np.ndarray:
    return 100 * np.abs(runs[name] - true[name][0]) / true["capital"][0]


def _rounded(value: Any) -> Entry:
    return Entry(float(f"{float(value):.2g}"))


def _suite(run: Run, names: Iterable[str]) -> Table:
    entries, covered = {}, {}
    for model in run.size(list(names), list(names)[:1]):
        runs, true = _runs(run, model, 10_000, 20), truth(run, model, [0.99])
        (low, high), shortfall = runs["interval"].T, true["expected_shortfall"]
        percent, slack = 100 / true["capital"][0][0], 2 * shortfall[1]
        entries[model, "Error"] = mean_of(_misses(runs, true)[:, 0])
        entries[model, "Standard error"] = _rounded(percent * np.median(runs["capital_error"]))
        entries[model, "Interval"] = _rounded(percent * np.median(high - low))
        hits = {
            "Capital in 2 s.e.": _within(runs, true, "capital"),
            "VaR": _within(runs, true, "value_at_risk"),
            "ES": _within(runs, true, "expected_shortfall"),
            "Mean": _within(runs, true, "mean"),
            "ES in interval": (low - slack <= shortfall[0]) & (shortfall[0] <= high + slack),
        }
        for column, hit in hits.items():
            entries[model, column] = Entry(round(100 * hit.mean()))
            covered.setdefault(column, []).append(hit.mean())
    entries |= {("All", column): Entry(round(100 * np.mean(x))) for column, x in covered.items()}
    note = (
        "The budget is 10,000. Error is the capital's mean absolute error. It, the median standard"
        " error and the interval's median width are in % of the capital. The other columns are the"
        " % of runs that hold the truth, allowing for the reference's own error."
    )
    return Table("Model", entries, (note,))


def development(run: Run) -> Table:
    return _suite(run, models.MODELS)


def unseen(run: Run) -> Table:
    return _suite(run, unseen_models.MODELS)


def budgets(run: Run) -> Table:
    entries = {}
    chosen = ["jumps", "barrier", "stochastic-volatility", "skewed", "copula", "worst-of", "claims"]
    for model in run.size(chosen, chosen[:1]):
        true = truth(run, model, [0.99])
        for budget, count in {10_000: 20, 1_000_000: 3}.items():
            misses = _misses(_runs(run, model, budget, count), true)
            entries[model, f"{budget:,}"] = mean_of(misses[:, 0])
        value, error = true["capital"]
        entries[model, "The reference's error"] = _rounded(100 * error[0] / value[0])
    return Table("Model", entries)


def levels(run: Run) -> Table:
    entries, hits = {}, []
    chosen = ["fat-tail", "skewed", "hedged", "copula"]
    for model in run.size(chosen, chosen[:1]):
        runs, true = _runs(run, model, 10_000, 10, every_level=True), truth(run, model, LEVELS)
        for label, name in (("VaR", "value_at_risk"), ("ES", "expected_shortfall")):
            hits.append(_within(runs, true, name))
            for level, misses in zip(LEVELS, _misses(runs, true, name).T, strict=True):
                entries[f"{model}, {label}", f"{100 * level:g}%"] = mean_of(misses)
    note = (
        "The budget is 10,000, and errors are in % of the capital at that level. Of all these"
        f" figures, {np.mean(hits):.0%} are within two standard errors of the truth."
    )
    return Table("Model and figure", entries, (note,))
