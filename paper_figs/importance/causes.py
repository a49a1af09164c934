"""Why the networks without a shift are too low: the same rows and start, trained in other ways."""

from typing import Any

from jaxtyping import PRNGKeyArray

from .._run import Run
from .._tables import Entry, Table, grid, mean_of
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
    fields = tables.MEASURES | {"epochs": "epochs"}

    def entry(row: str, column: tuple[str, str]) -> Entry:
        problem, field = column
        settings = {"problem": problem, "longest": run.size(400, 3)} | sizes
        found = run.cell(f"{problem}-causes", changed, run.count(5), **settings)
        x = found[row][:, list(fields).index(field)]
        return mean_of(
            x if field == "epochs" else 100 * (x / tables.reference(run, problem)[field] - 1)
        )

    columns = {f"{p} {label}": (p, x) for p in ("put", "gmib") for x, label in fields.items()}
    entries = grid(list(_CHANGES), columns, entry)
    note = (
        "Each row makes one change to the first. The stopping rule waits for 20 epochs without a"
        " new least validation loss, up to 400."
    )
    return Table("Training", entries, (note,))
