"""Errors of the capital at 99%, over a suite of models. Each row is a call of `rmjax.compare`."""

import dataclasses
import functools
import statistics
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

import rmjax

from .._run import Run
from .._tables import Entry, Place, Table, Task, by_row, grid
from .._work import shared
from ..hard import tables as hard
from ..hard._truth import LEVELS, true_figures
from . import fresh_models, further_models, keyed_models, models

MODELS = models.MODELS | further_models.MODELS | fresh_models.MODELS
_WITH_FORMULAS = MODELS | keyed_models.MODELS
_LABELS = dict(zip(hard.FIGURES, ("Mean", "VaR", "ES", "Capital"), strict=True))
# The drivers in each run of a reference, as a power of two, where 24 is not the best use of time.
_EFFORT = {"caplets": 21, "ratchet": 22, "autocallable": 22, "credit-tranche": 22}
_EFFORT |= {"hedged-stocks": 26, "hedged-puts": 26, "dual-digital": 25, "fat-tailed-puts": 25}
_EFFORT |= {"range-accruals": 22, "loan-book": 22, "accumulator": 22, "conditional-indexation": 22}
_VERSION = 1  # of the models: raise it when one of them changes
_SHARES, _DOUBTS = ("In 2 s.e.", "Warned", "Silent"), {"rough", "missed", "unconfirmed"}
_NOTE = (
    "RMSE is that of the capital, in % of it. In 2 s.e. is the % of runs within two standard errors"
    " of the truth, allowing for the reference's own error. Warned is the % with a warning of"
    " doubt, and Silent the % that are further off without one."
)


@functools.cache
def problem(model: str) -> rmjax.Problem:
    return (_WITH_FORMULAS | hard.MODELS)[model]()


def reference(key: PRNGKeyArray, model: str, numbers: int) -> dict[str, Any]:
    found = true_figures(key, _WITH_FORMULAS[model], numbers)
    return {name: x if name == "mean" else x[LEVELS.index(0.99)] for name, x in found.items()}


def truth(run: Run, model: str) -> dict[str, tuple[float, float]]:
    """By figure, its value and standard error. A hard model's come from its own group's cells."""
    if model not in _WITH_FORMULAS:
        theirs = dataclasses.replace(run, paper="hard", folder=run.folder.parent / "hard")
        return {name: (x[0], e[0]) for name, (x, e) in hard.truth(theirs, model, [0.99]).items()}
    numbers, count = 2 ** run.size(_EFFORT.get(model, 24), 16), run.size(8, 2)
    rows = run.cell(f"{model}-reference", reference, count, model=model, numbers=numbers)
    return {name: (x.mean(), x.std(ddof=1) / count**0.5) for name, x in rows.items()}


def references(run: Run, names: Iterable[str]) -> Table:
    def figures(model: str) -> dict[str, Entry]:
        made, true = problem(model), truth(run, model)
        state = made.outer(jax.numpy.zeros(made.outer_shape))
        return {label: Entry(*true[name]) for name, label in _LABELS.items()} | {
            "State": Entry(sum(x.size for x in jax.tree.leaves(state))),
            "Error, %": _rounded(100 * true["capital"][1] / true["capital"][0]),
        }

    entries = by_row(_chosen(run, names), ("State", *_LABELS.values(), "Error, %"), figures)
    note = "State counts its numbers. Error is the capital's standard error, in % of it."
    return Table("Model", entries, (note,), alone=True)


def equal_time(run: Run, names: Iterable[str]) -> Table:
    @shared
    def figures(model: str) -> dict[str, Entry]:
        ours, rival = _scores(run, model, ["estimate", "screened"], 10, run.size(2, 0.1))
        ratio = _rounded(ours["RMSE"].value / rival["RMSE"].value)
        return ours | {
            "Screened": rival["RMSE"],
            "Ratio": ratio,
            "Screened, seconds": rival["Seconds"],
        }

    def mean_ratio() -> Entry:
        ratios = (x["RMSE"].value / x["Screened"].value for x in map(figures, models))
        return _rounded(statistics.geometric_mean(ratios))

    models = _chosen(run, names)
    columns = "RMSE", "Screened", "Ratio", *_SHARES, "Seconds", "Screened, seconds"
    entries = by_row(models, columns, figures) | {("Geometric mean", "Ratio"): mean_ratio}
    notes = _NOTE, "Seconds are warm, and medians."
    return Table(
        "Model",
        entries | _overall(models, figures),
        notes,
        alone=True,
        summaries=("Geometric mean", "All"),
    )


def with_keys(run: Run) -> Table:
    models = _chosen(run, keyed_models.MODELS)
    figures = shared(lambda model: _scores(run, model, ["estimate"], 10, run.size(2, 0.1))[0])
    entries = by_row(models, ("RMSE", *_SHARES, "Seconds"), figures) | _overall(models, figures)
    return Table("Model", entries, (_NOTE,), alone=True, summaries=("All",))


def _scores(
    run: Run, model: str, methods: list[str], count: int, seconds: float
) -> list[dict[str, Entry]]:
    """Each method's columns."""
    value, error = truth(run, model)["capital"]
    with run.cells_of(model) as folder:
        result = rmjax.compare(
            jax.random.key(run.seed),
            {model: problem(model)},
            methods,
            repetitions=run.count(count),
            truths={"capital": value},
            folder=folder,
            version=_VERSION,
            seconds=seconds,
        )
    found = []
    for cell, row in zip(result.cells, result.records("capital"), strict=True):
        if cell.status != "ok":
            raise RuntimeError(f"{cell.estimator} on {model} {cell.status}")
        spread = row["rmse_error"] and 100 * row["rmse_error"] / value
        columns = {"RMSE": Entry(100 * row["rmse"] / value, spread, len(cell.runs))}
        if len(errors := cell.column("capital_error")):
            hits = np.abs(cell.column("capital") - value) <= 2 * np.hypot(errors, error)
            warned = np.array([bool(_DOUBTS & {*x.get("verdicts", "").split()}) for x in cell.runs])
            shares = hits, warned, ~hits & ~warned
            columns |= {
                k: Entry(round(100 * x.mean())) for k, x in zip(_SHARES, shares, strict=True)
            }
        found.append(columns | {"Seconds": _rounded(row["warm_seconds"] or row["cold_seconds"])})
    return found


def _overall(models: list[str], figures: Callable[[str], dict[str, Entry]]) -> dict[Place, Task]:
    def mean(_: str, name: str) -> Entry:
        return Entry(round(np.mean([figures(model)[name].value for model in models])))

    return grid(["All"], list(_SHARES), mean)


def _chosen(run: Run, names: Iterable[str]) -> list[str]:
    return run.size(list(names), list(names)[:1])


def _rounded(value: float) -> Entry:
    return Entry(float(f"{value:.2g}"))
