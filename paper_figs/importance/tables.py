"""The cells, and the tables of them."""

import numpy as np

from .._run import Run
from .._tables import Entry, Table, mean_of, percent_error
from . import experiments

PROBLEMS = ("put", "option-book", "gmib")
MEASURES = {"var": "VaR", "es": "ES"}
TWINS = {"Twin on a tenth": "pseudo_random", "Twin on a tenth with Sobol": "sobol"}
METHODS = ("Network", "Shifted", *TWINS)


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
    entries = {}
    for problem in PROBLEMS:
        truth = reference(run, problem)
        for field, label in MEASURES.items():
            entries[f"{problem} {label}", "Reference"] = Entry(
                truth[field], truth[f"{field}_error"]
            )
            for method in METHODS:
                entries[f"{problem} {label}", method] = mean_of(
                    network(run, problem, method)[field]
                )
    return Table("Problem", entries)


def errors(run: Run) -> Table:
    entries = {
        (f"{problem} {label}", method): percent_error(
            network(run, problem, method)[field], reference(run, problem)[field]
        )
        for problem in PROBLEMS
        for field, label in MEASURES.items()
        for method in METHODS
    }
    note = (
        "Published errors are those of the paper's single run against its own reference, and for"
        " the GMIB's ES, where it has none, against ours."
    )
    return Table("Problem", entries, (note,))


def variance(run: Run) -> Table:
    entries, sizes = {}, {"outer": 20_000, "repetitions": run.size(100, 4)}
    for problem in ("put", "option-book", "straddle"):
        cell = run.cell(
            f"{problem}-variance", experiments.variance, run.count(5), problem=problem, **sizes
        )
        truth, means = reference(run, problem), cell["shifted_mean"]
        error = (cell["shifted_variance"].mean() / sizes["repetitions"] / len(means)) ** 0.5
        entries[problem, "Times less variance"] = mean_of(
            cell["plain_variance"] / cell["shifted_variance"]
        )
        entries[problem, "Mean ES with the shift"] = Entry(means.mean(), error, len(means))
        entries[problem, "Reference"] = Entry(truth["es"], truth["es_error"])
    note = (
        f"Each repetition finds the automatic shift from a new pilot, and takes the variance of"
        f" {sizes['repetitions']} estimates on {sizes['outer']:,} scenarios."
    )
    return Table("Problem", entries, (note,))


def rejections(run: Run) -> Table:
    entries, trials = {}, run.size(400, 4)
    for samples in run.size((50_000, 200_000), (5_000,)):
        cell = run.cell(
            f"backtests-{samples}", experiments.rejections, 1, samples=samples, trials=trials
        )
        for field, label in (("true", "True function"), ("off", "2% too high in the tail")):
            rate = cell[field][0]
            entries[str(samples), label] = Entry(rate, (rate * (100 - rate) / trials) ** 0.5)
    return Table("Samples", entries, (f"On the put, over {trials} fresh shifted samples.",))
