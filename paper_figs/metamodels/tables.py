"""The tables."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

import rmjax

from .. import _tables
from .._run import Run
from .._tables import Entry, Table, by_row, mean_of
from . import experiments
from .experiments import FITS

START = rmjax.payoffs.Account(1000.0, 1000.0)


def grid(_: PRNGKeyArray, points: int, periods: int) -> dict[str, Any]:
    solved = rmjax.problems.guarantee_grid(rmjax.payoffs.GMWB(), periods=periods, points=points)
    return {"Value": solved.value(0, START), "Dollar delta": solved.dollar_delta(0, START)}


def simulated(key: PRNGKeyArray, paths: int, periods: int) -> dict[str, Any]:
    model = rmjax.models.RegimeSwitching()

    def one(index: jax.Array) -> jax.Array:
        z = rmjax.drivers.pseudo_random(key, index, (periods, 2))
        growth = model.paths(z, measure="pricing").growth
        step = rmjax.payoffs.GMWB()
        return jnp.stack(rmjax.problems.pathwise(step, START, growth, rate=model.rate))

    means = np.asarray(rmjax.batch_map(one, jnp.arange(paths)), float).mean(axis=0)
    return {"Value": means[0], "Dollar delta": means[1]}


def truth(run: Run) -> Table:
    periods, paths = experiments.sizes(run)["periods"], run.size(500_000, 1_000)

    def entry(points: int | None, column: str) -> Entry:
        if points is None:
            found = run.cell("simulated", simulated, run.count(20), paths=paths, periods=periods)
        else:
            found = run.cell(f"grid-{points}", grid, 1, points=points, periods=periods)
        return mean_of(found[column])

    def losses(_: PRNGKeyArray, **__: int) -> dict[str, Any]:
        true = experiments.true_losses(run)
        return {"mean": true.mean(), "spread": true.std(), "cvar": experiments.shortfall(true)}

    def note() -> str:
        figures = run.cell("losses", losses, 1, **experiments.sizes(run))
        text = "True hedging loss: mean {:.2f}, standard deviation {:.2f}, CVaR 95% {:.2f}."
        return text.format(*(x[0] for x in figures.values()))

    rows = {f"Grid of {n:,}": n for n in (1_024, 4_096, 16_384)} | {f"{paths:,} paths": None}
    return Table("At issue", _tables.grid(rows, ("Value", "Dollar delta"), entry), (note,))


def standard(run: Run) -> Table:
    columns = ["Mean noise", "Its deviation", "Correlation in a group"]
    columns += ["CVaR error (%)", "True tail found (%)"]

    def entries(inner: int) -> dict[str, Entry]:
        found = {name: x[0] for name, x in experiments.nested(run, inner).items()}
        rest = (
            found["noise"],
            round(found["correlation"], 4),
            found["cvar"],
            100 * found["matches"][0],
        )
        row = Entry(found["bias"], found["bias_error"]), *map(Entry, rest)
        return dict(zip(columns, row, strict=True))

    rows = {f"{inner:,}": inner for inner in (1, 10, 100, 1_000)}
    return Table("Inner paths", by_row(rows, columns, entries))


def table_1(run: Run) -> Table:
    def entry(model: str, column: str) -> Entry:
        return mean_of(experiments.metamodel(run, model, 100)[column])

    columns = ("Parameters", "Training error", "Test error", "True error", "True error, test set")
    entries = _tables.grid(list(FITS), columns, entry)
    notes = (
        "Errors are shares of the true losses' variance. Training rows include validation rows. The"
        " true error is over all scenarios.",
    )
    return Table("Model", entries, notes)


def single_stage(run: Run) -> Table:
    def entry(row: tuple[str, int], field: str) -> Entry | None:
        is_blank = (row[1], field) == (1, "restored")
        return None if is_blank else mean_of(experiments.metamodel(run, *row)[field])

    rows = {f"{m}, {n}": (m, n) for m in FITS for n in ((100,) if m == "RNN" else (1, 10, 100))}
    columns = {"Standard deviation": "deviation", "CVaR 95%": "cvar"}
    columns["CVaR 95%, spread restored"] = "restored"
    return Table("Model, inner paths", _tables.grid(rows, columns, entry))


def two_stage(run: Run) -> Table:
    def entry(model: str, margin: int) -> Entry:
        return mean_of(experiments.refined(run, model)["cvar"][:, margin])

    columns = {f"{margin}%, {15 + margin}%": margin for margin in (0, 5, 10, 15)}
    return Table("Margin, budget", _tables.grid(list(FITS), columns, entry))


def automatic(run: Run) -> Table:
    found = experiments.automatic(run)
    return Table("", {("One run", name): mean_of(x) for name, x in found.items()})
