"""The cells, and the tables of them. References and baselines are the other papers' cells."""

import dataclasses
from functools import partial

import numpy as np

from .._run import Run
from .._tables import Entry, Table, by_row, grid, percent_error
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
    entries = grid(LONG, {"1000": 1_000, "5000": 5_000}, partial(estimate_error, run))
    note = (
        "Published: the best cell in Tables 7, 10 and 19 of Fernandez-Arjona and Filipović, whose"
        " markets are not quite ours."
    )
    return Table("Problem and budget", entries, (note,), alone=True)


def shortfall(run: Run) -> Table:
    entries = grid(SHORT, {"rmjax.estimate": 100_000}, partial(estimate_error, run))
    return Table("Problem", entries, alone=True)


def coverage(run: Run) -> Table:
    def entry(problem: str, column: tuple[str, str, int]) -> Entry | None:
        figure, method, budget = column
        if budget > 5_000 and problem not in LONG:
            return None
        low, high = cell(run, problem, method, budget, 10 if budget > 5_000 else 100)["interval"].T
        truth = true_shortfall(run, problem)
        if figure == "Covered":
            return Entry(int(np.sum((low <= truth) & (truth <= high))), None, len(low))
        return Entry(float(f"{np.median(100 * (high - low) / truth):.2g}"), None, len(low))

    columns = {
        f"{figure}: {label}": (figure, method, 5_000)
        for method, label in (("estimate", "estimate"), ("poor", "poor proxy"))
        for figure in ("Covered", "Width")
    }
    columns["Width: estimate at 50,000"] = "Width", "estimate", 50_000
    entries = grid(("call-5", "call-40", "put", "straddle", "digital"), columns, entry)
    note = (
        "The budget is 5,000 unless stated. Widths are medians, in % of the ES. The poor proxy is a"
        " straight line in the state, fitted to 100 samples."
    )
    return Table("Problem", entries, (note,), alone=True)


def equal_time(run: Run) -> Table:
    """The paper's network at the first of its sample sizes that takes at least as long."""

    def seconds(problem: str, method: str, budget: int) -> float:
        settings = {"problem": problem, "method": method, "budget": run.size(budget, 1_000)}
        name = f"{problem}-{method}-{budget}-seconds"
        found = run.cell(name, experiments.seconds, 1, current=True, **settings)
        return float(f"{found['seconds'][0]:.2g}")

    def figures(row: tuple[str, int]) -> dict[str, Entry]:
        problem, budget = row
        ours, rank = seconds(problem, "estimate", budget), 3 if "call" in problem else 10
        found = [Entry(ours), estimate_error(run, problem, budget)]
        for column, method in (("Network later", "network-later"), ("LDR later", f"ldr-{rank}")):
            slower = (n for n in martingales.SAMPLES if seconds(problem, method, n) >= ours)
            samples = next(slower, martingales.SAMPLES[-1])
            found += [Entry(samples), Entry(seconds(problem, method, samples))]
            found.append(paper_error(run, problem, column, samples))
        return dict(zip(columns, found, strict=True))

    columns = ["estimate: seconds", "estimate: error"]
    columns += [
        f"{name}: {x}" for name in ("Network", "LDR") for x in ("samples", "seconds", "error")
    ]
    rows = {f"{problem} at {n}": (problem, n) for problem in LONG for n in (1_000, 5_000)}
    entries = by_row(rows, columns, figures)
    note = (
        "Each of the paper's methods gets the fewest samples, of 1,000, 5,000, 10,000 and 50,000,"
        " that take at least as long as rmjax.estimate, or else the most. Times are warm."
    )
    return Table("Problem and budget", entries, (note,), alone=True)
