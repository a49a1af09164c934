"""The tables."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

import rmjax

from .._run import Run
from .._tables import Entry, Table, mean_of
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
    entries, periods = {}, experiments.sizes(run)["periods"]
    for points in (1_024, 4_096, 16_384):
        found = run.cell(f"grid-{points}", grid, 1, points=points, periods=periods)
        entries |= {(f"Grid of {points:,}", name): mean_of(x) for name, x in found.items()}
    paths = run.size(500_000, 1_000)
    found = run.cell("simulated", simulated, run.count(20), paths=paths, periods=periods)
    entries |= {(f"{paths:,} paths", name): mean_of(x) for name, x in found.items()}

    def losses(_: PRNGKeyArray, **__: int) -> dict[str, Any]:
        true = experiments.true_losses(run)
        return {"mean": true.mean(), "spread": true.std(), "cvar": experiments.shortfall(true)}

    figures = run.cell("losses", losses, 1, **experiments.sizes(run))
    note = "True hedging loss: mean {:.2f}, standard deviation {:.2f}, CVaR 95% {:.2f}."
    return Table("At issue", entries, (note.format(*(x[0] for x in figures.values())),))


def standard(run: Run) -> Table:
    entries = {}
    for inner in (1, 10, 100, 1_000):
        found = {name: x[0] for name, x in experiments.nested(run, inner).items()}
        columns = {
            "Mean noise": Entry(found["bias"], found["bias_error"]),
            "Its deviation": Entry(found["noise"]),
            "Correlation in a group": Entry(round(found["correlation"], 4)),
            "CVaR error (%)": Entry(found["cvar"]),
            "True tail found (%)": Entry(100 * found["matches"][0]),
        }
        entries |= {(f"{inner:,}", name): entry for name, entry in columns.items()}
    return Table("Inner paths", entries)


def table_1(run: Run) -> Table:
    columns = ("Parameters", "Training error", "Test error", "True error", "True error, test set")
    entries = {
        (model, column): mean_of(experiments.metamodel(run, model, 100)[column])
        for model in FITS
        for column in columns
    }
    notes = (
        "Errors are shares of the true losses' variance. Training rows include validation rows. The"
        " true error is over all scenarios.",
    )
    return Table("Model", entries, notes)


def single_stage(run: Run) -> Table:
    entries = {}
    for model in FITS:
        for pilot in (100,) if model == "RNN" else (1, 10, 100):
            found, row = experiments.metamodel(run, model, pilot), f"{model}, {pilot}"
            entries[row, "Standard deviation"] = mean_of(found["deviation"])
            entries[row, "CVaR 95%"] = mean_of(found["cvar"])
            if pilot > 1:
                entries[row, "CVaR 95%, spread restored"] = mean_of(found["restored"])
    return Table("Model, inner paths", entries)


def two_stage(run: Run) -> Table:
    entries = {}
    for model in FITS:
        errors = experiments.refined(run, model)["cvar"]
        for margin in (0, 5, 10, 15):
            entries[model, f"{margin}%, {15 + margin}%"] = mean_of(errors[:, margin])
    return Table("Margin, budget", entries)


def automatic(run: Run) -> Table:
    found = experiments.automatic(run)
    return Table("", {("One run", name): mean_of(x) for name, x in found.items()})
