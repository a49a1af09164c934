"""The cells, and the tables of them."""

import numpy as np

from .._run import Run
from .._tables import Entry, Table, grid, mean_of, percent_error
from . import experiments

PROBLEMS = ("put", "option-book", "gmib")
MEASURES = {"var": "VaR", "es": "ES"}
TWINS = {"Twin on a tenth": "pseudo_random", "Twin on a tenth with Sobol": "sobol"}
METHODS = ("Network", "Shifted", *TWINS)
_ROWS = {f"{p} {label}": (p, field) for p in PROBLEMS for field, label in MEASURES.items()}


def reference(run: Run, problem: str) -> dict[str, float]:
    sizes = run.size({"outer": 2**16, "repetitions": 16}, {"outer": 2**10, "repetitions": 2})
    cell = run.cell(f"{problem}-reference", experiments.reference, 1, problem=problem, **sizes)
    return {name: float(values[0]) for name, values in cell.items()}


def network(run: Run, problem: str, method: str, curves: bool = False) -> dict[str, np.ndarray]:
    name, outer = f"{problem}-{method.lower().replace(' ', '-')}", run.size(500_000, 50_000)
    if method in TWINS:
        sizes = run.size({"samples": 150_000, "epochs": 20}, {"samples": 2_000, "epochs": 3})
        return run.cell(
            name,
            experiments.twin,
            run.count(5),
            problem=problem,
            source=TWINS[method],
            outer=outer,
            **sizes,
        )
    return run.cell(
        name + "-curves" * curves,
        experiments.network,
        1 if curves else run.count(5),
        problem=problem,
        shifted=method == "Shifted",
        samples=run.size(2_000_000, 5_000),
        outer=outer,
        epochs=run.size(experiments.NETWORKS[problem][1], 3),
        curves=curves,
    )


def results(run: Run) -> Table:
    def entry(row: tuple[str, str], method: str) -> Entry:
        problem, field = row
        if method in METHODS:
            return mean_of(network(run, problem, method)[field])
        truth = reference(run, problem)
        return Entry(truth[field], truth[f"{field}_error"])

    return Table("Problem", grid(_ROWS, ("Reference", *METHODS), entry))


def errors(run: Run) -> Table:
    def entry(row: tuple[str, str], method: str) -> Entry:
        problem, field = row
        return percent_error(network(run, problem, method)[field], reference(run, problem)[field])

    entries = grid(_ROWS, METHODS, entry)
    note = (
        "Published errors are those of the paper's single run against its own reference, and for"
        " the GMIB's ES, where it has none, against ours."
    )
    return Table("Problem", entries, (note,))


def variance(run: Run) -> Table:
    sizes = {"outer": 20_000, "repetitions": run.size(100, 4)}

    def entry(problem: str, column: str) -> Entry:
        if column == "Reference":
            truth = reference(run, problem)
            return Entry(truth["es"], truth["es_error"])
        cell = run.cell(
            f"{problem}-variance", experiments.variance, run.count(5), problem=problem, **sizes
        )
        means, variances = cell["shifted_mean"], cell["shifted_variance"]
        if column == "Times less variance":
            return mean_of(cell["plain_variance"] / variances)
        error = (variances.mean() / sizes["repetitions"] / len(means)) ** 0.5
        return Entry(means.mean(), error, len(means))

    columns = "Times less variance", "Mean ES with the shift", "Reference"
    entries = grid(("put", "option-book", "straddle"), columns, entry)
    note = (
        f"Each repetition finds the automatic shift from a new pilot, and takes the variance of"
        f" {sizes['repetitions']} estimates on {sizes['outer']:,} scenarios."
    )
    return Table("Problem", entries, (note,))


def rejections(run: Run) -> Table:
    trials = run.size(400, 4)

    def entry(samples: str, field: str) -> Entry:
        sizes = {"samples": int(samples), "trials": trials}
        rate = run.cell(f"backtests-{samples}", experiments.rejections, 1, **sizes)[field][0]
        return Entry(rate, (rate * (100 - rate) / trials) ** 0.5)

    columns = {"True function": "true", "2% too high in the tail": "off"}
    entries = grid(run.size(("50000", "200000"), ("5000",)), columns, entry)
    return Table("Samples", entries, (f"On the put, over {trials} fresh shifted samples.",))
