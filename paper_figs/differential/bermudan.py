"""Huge and Savine's public data set: a Bermudan swaption in a five-factor Gaussian model.

It is in their repository differential-machine-learning/notebooks; pass its folder as --data.
"""

import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

import rmjax
from rmjax.proxies import differential, differential_pca, mlp, polynomial

from .._run import Run
from .._tables import Table, mean_of
from .networks import values_and_deltas

FILES = ("x_train", "y_train", "dydx_train", "x_test", "y_test")
BASELINES = {
    "Plain quintic": polynomial(degree=5),
    "Differential quintic": differential(polynomial(degree=5)),
    "Differential quintic in 2 risk factors": differential_pca(
        differential(polynomial(degree=5)), components=2
    ),
}
CANDIDATES = {
    f"{name} in {components} risk factors": differential_pca(
        differential(fit), components=components
    )
    for components in (2, 3, 5)
    for name, fit in {
        "Quintic": polynomial(degree=5),
        "Twin network": mlp(),
    }.items()
}
FOLDS = 4


def load(folder: Path) -> dict[str, np.ndarray]:
    return {name: np.loadtxt(folder / f"berm_5f_{name}.csv", delimiter=",") for name in FILES}


def held_out_loss(key: PRNGKeyArray, fit: str, **data: np.ndarray) -> dict[str, Any]:
    """The differential loss, cross-validated on the training rows."""
    x, labels = data["x_train"], np.column_stack([data["y_train"], data["dydx_train"]])
    scales = np.append(labels[:, 0].var(), np.mean(labels[:, 1:] ** 2, axis=0))
    losses = []
    for fold in range(FOLDS):
        held = np.arange(len(x)) % FOLDS == fold
        proxy = CANDIDATES[fit](key, rmjax.Sample(x[~held], labels[~held, 0], labels[~held, 1:]))
        losses.append(np.mean((values_and_deltas(proxy, x[held]) - labels[held]) ** 2 / scales))
    return {"loss": np.mean(losses)}


def score(key: PRNGKeyArray, fit: str, **data: np.ndarray) -> dict[str, Any]:
    sample = rmjax.Sample(data["x_train"], data["y_train"], data["dydx_train"])
    proxy = (BASELINES | CANDIDATES)[fit](key, sample)
    misses = np.asarray(rmjax.batch_map(proxy, data["x_test"])) - data["y_test"]
    return {"rmse": np.mean(misses**2) ** 0.5}


def table(run: Run) -> Table | None:
    if run.data is None:
        print("  skipped: give the data set's folder with --data", file=sys.stderr)
        return None
    data = load(run.data)
    training = {name: values for name, values in data.items() if name.endswith("train")}

    def cell(experiment: Any, fit: str, count: int, data: dict[str, np.ndarray]) -> Any:
        name = f"bermudan-{experiment.__name__}-{fit}-{jax.numpy.zeros(()).dtype}"
        return run.cell(name.lower().replace(" ", "-"), experiment, count, fit=fit, **data)

    entries = {}
    for column, double in (("float32", False), ("float64", True)):
        with jax.enable_x64(double):
            entries |= {
                (fit, column): mean_of(cell(score, fit, 1, data)["rmse"]) for fit in BASELINES
            }
    candidates = run.size(list(CANDIDATES), list(CANDIDATES)[:1])
    best = min(candidates, key=lambda fit: cell(held_out_loss, fit, 1, training)["loss"][0])
    entries[f"Chosen: {best}", "float32"] = mean_of(cell(score, best, run.count(5), data)["rmse"])
    note = (
        f"Chosen from {len(candidates)} fits by {FOLDS}-fold cross-validation on the training rows."
    )
    return Table("Fit", entries, (note,))
