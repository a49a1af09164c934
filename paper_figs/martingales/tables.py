"""The tables."""

import math
from collections.abc import Callable
from functools import partial

from .._run import Run
from .._tables import Entry, Table, grid, mean_of, percent_error
from . import cells, experiments
from .cells import Cell

MATURITIES = (5, 40)
Columns = Callable[[Run, str, int], dict[str, Callable[[], Cell]]]


def references(run: Run) -> Table:
    def entry(problem: str, name: str) -> Entry | None:
        if name == "coarse":
            if not problem.startswith("insurance"):
                return None
            coarse = cells.reference(run, problem, inner=256)
            return Entry(coarse["capital"], coarse["capital_error"])
        figures = cells.reference(run, problem)
        if name == "error":
            worst = max(figures["capital_error"], figures["expected_shortfall_error"])
            return Entry(round(100 * worst / figures["capital"], 4))
        return Entry(figures[name], figures[f"{name}_error"])

    columns = {"Present value": "mean", "ES 99% of V1": "expected_shortfall", "Capital": "capital"}
    columns |= {"Error, % of capital": "error", "Capital, 1/4 of the inner paths": "coarse"}
    entries = grid(("call-5", "call-40", "insurance-5", "insurance-40"), columns, entry)
    note = "The error is the larger of the standard errors of the ES and of the capital."
    return Table("Problem", entries, (note,))


def splits(run: Run) -> Table:
    def entry(problem: str, column: str) -> Entry:
        truth = cells.reference(run, problem)
        if column == "Benchmark":
            return Entry(truth["capital"], truth["capital_error"])
        cell = cells.nested(run, problem, run.size(50_000, 1_000), int(column))
        return percent_error(cell["capital"], truth["capital"])

    columns = "Benchmark", *map(str, run.size(cells.INNER, (10,)))
    return Table("Maturity", grid({f"T={t}": f"call-{t}" for t in MATURITIES}, columns, entry))


def best_splits(run: Run) -> Table:
    def entry(samples: str, column: tuple[str, str]) -> Entry:
        problem, metric = column
        cell = cells.best_nested(run, problem, int(samples))
        return percent_error(cell[metric], cells.reference(run, problem)[metric])

    columns = {
        f"{label} T={maturity}": (f"call-{maturity}", metric)
        for label, metric in (("Present value", "mean"), ("Expected shortfall", "capital"))
        for maturity in MATURITIES
    }
    return Table("Samples", grid(map(str, cells.sample_sizes(run)), columns, entry))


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


def main_columns(run: Run, problem: str, samples: int) -> dict[str, Callable[[], Cell]]:
    return {"Nested": partial(cells.best_nested, run, problem, samples)} | {
        column: partial(cells.regression, run, problem, samples, method)
        for column, method in cells.methods(problem).items()
    }


def start_columns(run: Run, problem: str, samples: int) -> dict[str, Callable[[], Cell]]:
    others = 5 if samples <= 10_000 else 2
    return {
        start.capitalize(): partial(
            cells.regression, run, problem, samples, cells.ldr(10, start), n
        )
        for start, n in (("folding", 20), ("diagonal", others), ("random", others))
    }


def rank_columns(run: Run, problem: str, samples: int) -> dict[str, Callable[[], Cell]]:
    def cell(rank: int) -> Cell:
        # A step costs samples * terms^2, which is 300 GFLOP in the last cell.
        count = 5 if samples * math.comb(rank + 3, 3) ** 2 < 2e10 else 2
        return cells.regression(run, problem, samples, cells.ldr(rank, "diagonal"), count)

    ranks = run.size((5, 10, 15, 20), (5, 10)) if problem.endswith("-5") else ()
    return {f"p={rank}": partial(cell, rank) for rank in ranks}


def width_columns(run: Run, problem: str, samples: int) -> dict[str, Callable[[], Cell]]:
    def cell(width: int) -> Cell:
        count = 20 if width == 100 else 5
        return cells.regression(run, problem, samples, cells.network(width), count)

    least, equal = (25, 18) if problem.endswith("-5") else (200, 11)
    widths = {"Fixed 100": 100, "Minimum width": least, "Equal parameters": equal, "Equal m": 286}
    return {column: partial(cell, width) for column, width in widths.items()}


def error(run: Run, problem: str, metric: str, cell: Callable[[], Cell]) -> Entry:
    if metric == "l1":
        return mean_of(cell()["l1"])
    return percent_error(cell()[metric], cells.reference(run, problem)[metric])


def compare(run: Run, family: str, metric: str, columns: Columns) -> Table:
    entries = {
        (row, column): partial(error, run, problem, metric, cell)
        for row, (problem, samples) in rows(run, family).items()
        for column, cell in columns(run, problem, samples).items()
        if (column, metric) != ("Nested", "l1")
    }
    return Table("Maturity and samples", entries)


def defaults(run: Run) -> Table:
    def entry(problem: str, fit: str) -> Entry:
        settings = {"problem": problem, "fit": fit, "samples": run.size(5_000, 200)}
        name = f"{problem}-default-{fit}"
        cell = partial(run.cell, name, experiments.default, run.count(10), **settings)
        return error(run, problem, "capital", cell)

    note = "`rmjax.regress_later(fit(), samples=5_000)`, with nothing else set."
    return Table("Problem", grid(("call-5", "call-40"), ("ldr", "relu"), entry), (note,))


def ridge(run: Run) -> Table:
    def entry(extra: dict[str, float], metric: str) -> Entry:
        when, fit, options = cells.ldr(10)
        cell = partial(cells.regression, run, "insurance-40", 1_000, (when, fit, options | extra))
        return error(run, "insurance-40", metric, cell)

    columns = {"Present value": "mean", "Expected shortfall": "capital", "L1": "l1"}
    return Table("Ridge", grid({"0.03, the default": {}, "None": {"ridge": 0}}, columns, entry))


def rates(run: Run) -> Table:
    def entry(rate: float, field: str) -> Entry:
        sizes = run.size({"samples": 5_000, "degree": 3}, {"samples": 500, "degree": 1})
        name, inner = f"insurance-5-rate-{rate}", run.size(256, 8)
        truth = run.cell(
            f"{name}-reference", experiments.reference_at_rate, 1, rate=rate, inner=inner
        )["capital"][0]
        x = run.cell(name, experiments.polynomial_at_rate, run.count(5), rate=rate, **sizes)[field]
        return mean_of(100 * x / truth) if field == "residual" else percent_error(x, truth)

    columns = {"Residual, % of capital": "residual", "Error of the ES (MApE, %)": "capital"}
    return Table("Flat rate", grid({"2%": 0.02, "5%": 0.05}, columns, entry))


def runtimes(run: Run, family: str) -> Table:
    def entry(problem: str, samples: int, method: cells.Method) -> Entry:
        return Entry(float(f"{cells.runtime(run, problem, samples, method)['seconds'][0]:.2g}"))

    entries = {}
    for row, (problem, samples) in rows(run, family).items():
        methods = cells.methods(problem)
        if family == "call" and (problem, samples) != ("call-40", 50_000):
            methods = {"Lasso": ("later", "lasso", {"degree": 3})} | methods
        entries |= {(row, name): partial(entry, problem, samples, x) for name, x in methods.items()}
    note = (
        "One call that simulates, fits and values 1,000,000 scenarios; warm, unless it takes over"
        " 15 s. The paper's are from one core of an AMD Opteron 6380, so only the pattern compares."
    )
    return Table("Maturity and samples", entries, (note,), alone=True)


def rows(run: Run, family: str) -> dict[str, tuple[str, int]]:
    return {
        f"T={maturity} n={samples}": (f"{family}-{maturity}", samples)
        for maturity in MATURITIES
        for samples in cells.sample_sizes(run)
    }
