"""Why the networks without a shift are too low: the same rows and start, trained in other ways."""

from typing import Any

from jaxtyping import PRNGKeyArray

from .._run import Run
from .._tables import Table, mean_of
from . import experiments, tables

_CHANGES: dict[str, dict[str, Any]] = {
    "The paper's 40 epochs": {},
    "No averaging of weights": {"averaging": False},
    "No batch normalisation": {"batch_norm": False},
    "The paper's stopping rule": {"epochs": 400, "patience": 20},
}


def changed(key: PRNGKeyArray, problem: str, longest: int, **sizes: int) -> dict[str, Any]:
    found = {}
    for row, change in _CHANGES.items():
        options = {"epochs": experiments.NETWORKS[problem][1]} | change
        options["epochs"] = min(options["epochs"], longest)
        risk = experiments.trained(key, problem, False, **sizes, **options)
        found[row] = *experiments.measures(risk, sizes["outer"]), risk.proxy.report.iterations
    return found


def table(run: Run) -> Table:
    sizes = {"samples": run.size(2_000_000, 5_000), "outer": run.size(500_000, 50_000)}
    entries = {}
    for problem in ("put", "gmib"):
        settings = {"problem": problem, "longest": run.size(400, 3)} | sizes
        found = run.cell(f"{problem}-causes", changed, run.count(5), **settings)
        truth = tables.reference(run, problem)
        for row, figures in found.items():
            for place, (field, label) in enumerate(tables.MEASURES.items()):
                errors = 100 * (figures[:, place] / truth[field] - 1)
                entries[row, f"{problem} {label}"] = mean_of(errors)
            entries[row, f"{problem} epochs"] = mean_of(figures[:, 2])
    note = (
        "Each row makes one change to the first. The stopping rule waits for 20 epochs without a"
        " new least validation loss, up to 400."
    )
    return Table("Training", entries, (note,))
