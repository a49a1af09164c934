"""The tables."""

import math
from collections.abc import Callable, Iterator

from .._run import Run
from .._tables import Entry, Table, mean_of, percent_error
from . import cells, experiments
from .cells import Cell

MATURITIES = (5, 40)
Columns = Callable[[Run, str, int], Iterator[tuple[str, Cell]]]


def references(run: Run) -> Table:
    entries = {}
    labels = {"mean": "Present value", "expected_shortfall": "ES 99% of V1", "capital": "Capital"}
    for problem in ("call-5", "call-40", "insurance-5", "insurance-40"):
        figures = cells.reference(run, problem)
        for name, label in labels.items():
            entries[problem, label] = Entry(figures[name], figures[f"{name}_error"])
        worst = max(figures["capital_error"], figures["expected_shortfall_error"])
        entries[problem, "Error, % of capital"] = Entry(round(100 * worst / figures["capital"], 4))
        if problem.startswith("insurance"):
            coarse = cells.reference(run, problem, inner=256)
            entries[problem, "Capital, 1/4 of the inner paths"] = Entry(
                coarse["capital"], coarse["capital_error"]
            )
    note = "The error is the larger of the standard errors of the ES and of the capital."
    return Table("Problem", entries, (note,))


def splits(run: Run) -> Table:
    entries = {}
    for maturity in MATURITIES:
        problem, row = f"call-{maturity}", f"T={maturity}"
        truth = cells.reference(run, problem)
        entries[row, "Benchmark"] = Entry(truth["capital"], truth["capital_error"])
        for inner in run.size(cells.INNER, (10,)):
            cell = cells.nested(run, problem, run.size(50_000, 1_000), inner)
            entries[row, str(inner)] = percent_error(cell["capital"], truth["capital"])
    return Table("Maturity", entries)


def best_splits(run: Run) -> Table:
    entries = {}
    for label, metric in (("Present value", "mean"), ("Expected shortfall", "capital")):
        for maturity in MATURITIES:
            problem = f"call-{maturity}"
            for samples in cells.sample_sizes(run):
                cell = cells.best_nested(run, problem, samples)
                entry = percent_error(cell[metric], cells.reference(run, problem)[metric])
                entries[str(samples), f"{label} T={maturity}"] = entry
    return Table("Samples", entries)


def basis_sizes(run: Run) -> Table:
    sizes = {(f"T={t}", f"d={d}"): math.comb(d * t + 3, 3) for t in MATURITIES for d in (3, 5)}
    return Table("Maturity", {key: Entry(size) for key, size in sizes.items()})


def ldr_sizes(run: Run) -> Table:
    entries = {
        (f"T={t}", f"d={d} p={p}"): Entry(d * t * p - p * (p + 1) // 2 + math.comb(p + 3, 3))
        for t in MATURITIES
        for d, p in ((3, 3), (5, 10))
    }
    note = "For d=3 the paper's own formula gives frames of dimension 39 and 354, not 9 and 114."
    return Table("Maturity", entries, (note,))


def main_columns(run: Run, problem: str, samples: int) -> Iterator[tuple[str, Cell]]:
    yield "Nested", cells.best_nested(run, problem, samples)
    for column, method in cells.methods(problem).items():
        yield column, cells.regression(run, problem, samples, method)


def start_columns(run: Run, problem: str, samples: int) -> Iterator[tuple[str, Cell]]:
    others = 5 if samples <= 10_000 else 2
    for start, count in (("folding", 20), ("diagonal", others), ("random", others)):
        yield (
            start.capitalize(),
            cells.regression(run, problem, samples, cells.ldr(10, start), count),
        )


def rank_columns(run: Run, problem: str, samples: int) -> Iterator[tuple[str, Cell]]:
    if problem.endswith("-5"):
        for rank in run.size((5, 10, 15, 20), (5, 10)):
            # A step costs samples * terms^2, which is 300 GFLOP in the last cell.
            work = samples * math.comb(rank + 3, 3) ** 2
            count = 5 if work < 2e10 else 2
            method = cells.ldr(rank, "diagonal")
            yield f"p={rank}", cells.regression(run, problem, samples, method, count)


def width_columns(run: Run, problem: str, samples: int) -> Iterator[tuple[str, Cell]]:
    least, equal = (25, 18) if problem.endswith("-5") else (200, 11)
    widths = {"Fixed 100": 100, "Minimum width": least, "Equal parameters": equal, "Equal m": 286}
    for column, width in widths.items():
        count = 20 if width == 100 else 5
        yield column, cells.regression(run, problem, samples, cells.network(width), count)


def compare(run: Run, family: str, metric: str, columns: Columns) -> Table:
    entries = {}
    for row, problem, samples in _rows(run, family):
        for column, cell in columns(run, problem, samples):
            if metric != "l1":
                truth = cells.reference(run, problem)[metric]
                entries[row, column] = percent_error(cell[metric], truth)
            elif "l1" in cell:
                entries[row, column] = mean_of(cell["l1"])
    return Table("Maturity and samples", entries)


def defaults(run: Run) -> Table:
    entries, count = {}, run.count(10)
    for problem in ("call-5", "call-40"):
        for fit in ("ldr", "relu"):
            settings = {"problem": problem, "fit": fit, "samples": run.size(5_000, 200)}
            cell = run.cell(f"{problem}-default-{fit}", experiments.default, count, **settings)
            entries[problem, fit] = percent_error(
                cell["capital"], cells.reference(run, problem)["capital"]
            )
    note = "`rmjax.regress_later(fit(), samples=5_000)`, with nothing else set."
    return Table("Problem", entries, (note,))


def ridge(run: Run) -> Table:
    when, fit, options = cells.ldr(10)
    entries, truth = {}, cells.reference(run, "insurance-40")
    for row, extra in (("0.03, the default", {}), ("None", {"ridge": 0})):
        cell = cells.regression(run, "insurance-40", 1_000, (when, fit, options | extra))
        entries[row, "Present value"] = percent_error(cell["mean"], truth["mean"])
        entries[row, "Expected shortfall"] = percent_error(cell["capital"], truth["capital"])
        entries[row, "L1"] = mean_of(cell["l1"])
    return Table("Ridge", entries)


def rates(run: Run) -> Table:
    entries = {}
    sizes = run.size({"samples": 5_000, "degree": 3}, {"samples": 500, "degree": 1})
    for rate in (0.02, 0.05):
        name, inner = f"insurance-5-rate-{rate}", run.size(256, 8)
        truth = run.cell(
            f"{name}-reference", experiments.reference_at_rate, 1, rate=rate, inner=inner
        )["capital"][0]
        cell = run.cell(name, experiments.polynomial_at_rate, run.count(5), rate=rate, **sizes)
        entries[f"{rate:.0%}", "Residual, % of capital"] = mean_of(100 * cell["residual"] / truth)
        entries[f"{rate:.0%}", "Error of the ES (MApE, %)"] = percent_error(cell["capital"], truth)
    return Table("Flat rate", entries)


def runtimes(run: Run, family: str) -> Table:
    entries = {}
    for row, problem, samples in _rows(run, family):
        methods = cells.methods(problem)
        if family == "call" and (problem, samples) != ("call-40", 50_000):
            methods = {"Lasso": ("later", "lasso", {"degree": 3})} | methods
        for column, method in methods.items():
            seconds = cells.runtime(run, problem, samples, method)["seconds"][0]
            entries[row, column] = Entry(float(f"{seconds:.2g}"))
    note = (
        "One call that simulates, fits and values 1,000,000 scenarios; warm, unless it takes over"
        " 15 s. The paper's are from one core of an AMD Opteron 6380, so only the pattern compares."
    )
    return Table("Maturity and samples", entries, (note,))


def _rows(run: Run, family: str) -> Iterator[tuple[str, str, int]]:
    for maturity in MATURITIES:
        for samples in cells.sample_sizes(run):
            yield f"T={maturity} n={samples}", f"{family}-{maturity}", samples
