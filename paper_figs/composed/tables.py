"""The cells, and the tables of them. References and baselines are the other papers' cells."""

import dataclasses

import numpy as np

from .._run import Run
from .._tables import Entry, Table, percent_error
from ..importance import tables as importance
from ..martingales import cells as martingales
from . import experiments

LONG = ("call-5", "call-40", "insurance-5", "insurance-40")
SHORT = ("put", "option-book", "gmib")


def of_paper(run: Run, paper: str) -> Run:
    return dataclasses.replace(run, paper=paper, folder=run.folder.parent / paper)


def cell(run: Run, problem: str, method: str, budget: int, count: int) -> dict[str, np.ndarray]:
    settings = {"problem": problem, "method": method, "budget": run.size(budget, 1_000)}
    name, current = f"{problem}-{method}-{budget}", method in ("estimate", "poor")
    return run.cell(name, experiments.risk, run.count(count), current=current, **settings)


def true_shortfall(run: Run, problem: str) -> float:
    if problem in LONG:
        return martingales.reference(of_paper(run, "martingales"), problem)["expected_shortfall"]
    return importance.reference(of_paper(run, "importance"), problem)["es"]


def error(run: Run, problem: str, results: dict[str, np.ndarray]) -> Entry:
    """Of the capital on the first paper's problems, and of the ES itself on the others."""
    if problem not in LONG:
        return percent_error(results["es"], true_shortfall(run, problem))
    truth = martingales.reference(of_paper(run, "martingales"), problem)["capital"]
    return percent_error(results["capital"], truth)


def estimate_error(run: Run, problem: str, budget: int) -> Entry:
    count = 20 if budget <= 5_000 and problem in LONG else 5
    return error(run, problem, cell(run, problem, "estimate", budget, count))


def paper_error(run: Run, problem: str, column: str, budget: int) -> Entry:
    theirs, budget = of_paper(run, "martingales"), run.size(budget, 1_000)
    if column == "Nested":
        return error(run, problem, martingales.best_nested(theirs, problem, budget))
    method = martingales.methods(problem)[column]
    return error(run, problem, martingales.regression(theirs, problem, budget, method))


def accuracy(run: Run) -> Table:
    entries = {(p, str(n)): estimate_error(run, p, n) for p in LONG for n in (1_000, 5_000)}
    note = (
        "Published: the best cell in Tables 7, 10 and 19 of Fernandez-Arjona and Filipović, whose"
        " markets are not quite ours."
    )
    return Table("Problem and budget", entries, (note,))


def shortfall(run: Run) -> Table:
    entries = {
        (problem, "rmjax.estimate"): estimate_error(run, problem, 100_000) for problem in SHORT
    }
    return Table("Problem", entries)


def coverage(run: Run) -> Table:
    entries = {}

    def widths(problem: str, results: dict[str, np.ndarray]) -> Entry:
        relative = 100 * np.diff(results["interval"]) / true_shortfall(run, problem)
        return Entry(float(f"{np.median(relative):.2g}"), None, len(relative))

    for problem in ("call-5", "call-40", "put", "straddle", "digital"):
        truth = true_shortfall(run, problem)
        for method, label in (("estimate", "estimate"), ("poor", "poor proxy")):
            results = cell(run, problem, method, 5_000, 100)
            low, high = results["interval"].T
            covered = int(np.sum((low <= truth) & (truth <= high)))
            entries[problem, f"Covered: {label}"] = Entry(covered, None, len(low))
            entries[problem, f"Width: {label}"] = widths(problem, results)
        if problem in LONG:
            results = cell(run, problem, "estimate", 50_000, 10)
            entries[problem, "Width: estimate at 50,000"] = widths(problem, results)
    note = (
        "The budget is 5,000 unless stated. Widths are medians, in % of the ES. The poor proxy is a"
        " straight line in the state, fitted to 100 samples."
    )
    return Table("Problem", entries, (note,))


def equal_time(run: Run) -> Table:
    """The paper's network at the first of its sample sizes that takes at least as long."""

    def seconds(problem: str, method: str, budget: int) -> float:
        settings = {"problem": problem, "method": method, "budget": run.size(budget, 1_000)}
        name = f"{problem}-{method}-{budget}-seconds"
        found = run.cell(name, experiments.seconds, 1, current=True, **settings)
        return float(f"{found['seconds'][0]:.2g}")

    entries = {}
    for problem in LONG:
        rivals = {
            "Network later": "network-later",
            "LDR later": "ldr-3" if "call" in problem else "ldr-10",
        }
        for budget in (1_000, 5_000):
            row, ours = f"{problem} at {budget}", seconds(problem, "estimate", budget)
            entries[row, "estimate: seconds"] = Entry(ours)
            entries[row, "estimate: error"] = estimate_error(run, problem, budget)
            for column, method in rivals.items():
                slower = (n for n in martingales.SAMPLES if seconds(problem, method, n) >= ours)
                samples, name = next(slower, martingales.SAMPLES[-1]), column.split()[0]
                entries[row, f"{name}: samples"] = Entry(samples)
                entries[row, f"{name}: seconds"] = Entry(seconds(problem, method, samples))
                entries[row, f"{name}: error"] = paper_error(run, problem, column, samples)
    note = (
        "Each of the paper's methods gets the fewest samples, of 1,000, 5,000, 10,000 and 50,000,"
        " that take at least as long as rmjax.estimate, or else the most. Times are warm."
    )
    return Table("Problem and budget", entries, (note,))
