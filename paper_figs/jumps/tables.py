"""How often a gradient is within 2% or two standard errors, eagerly and under `jit`."""

import functools
import time
import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

import rmjax

from .._run import Run
from .._tables import Entry, Table, by_row
from .products import PRODUCTS

_jitted = functools.cache(lambda name: jax.jit(PRODUCTS[name].gradient))


def differentiated(key: PRNGKeyArray, product: str, jit: bool) -> dict[str, Any]:
    point, gradient, _ = PRODUCTS[product]
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rmjax.FitWarning)
        values, errors = (_jitted(product) if jit else gradient)(key, point)
    return {
        "values": [float(values[name]) for name in point],
        "errors": [float(errors[name]) if errors else 0.0 for name in point],
        "elapsed": time.perf_counter() - start,
    }


def gradients(run: Run, names: list[str]) -> Table:
    def figures(row: tuple[str, int, str]) -> dict[str, Entry]:
        (name, k, parameter), cells = row, {}
        for mode in ("eager", "jit"):
            cell = f"{name.lower().replace(' ', '-')}-{mode}"
            settings = {"product": name, "jit": mode == "jit"}
            cells[mode] = run.cell(cell, differentiated, run.count(5), current=True, **settings)
        truth = PRODUCTS[name].derivative(parameter)
        misses = {mode: np.abs(x["values"][:, k] - truth) for mode, x in cells.items()}
        error = np.sqrt(np.mean(np.concatenate([*misses.values()]) ** 2))
        found = {
            "Truth": float(f"{truth:.4g}"),
            "RMSE, %": float(f"{100 * error / abs(truth):.2g}"),
        }
        for mode, x in cells.items():
            allowed = np.maximum(0.02 * abs(truth), 2 * x["errors"][:, k])
            found[f"Within, {mode}"] = round(100 * np.mean(misses[mode] <= allowed))
        if k == 0:
            found["Seconds"] = round(np.median(cells["eager"]["elapsed"]), 1)
        return {column: Entry(value) for column, value in found.items()}

    rows = {
        f"{name}: {parameter}": (name, k, parameter)
        for name in run.size(names, names[:1])
        for k, parameter in enumerate(PRODUCTS[name].point)
    }
    columns = "Truth", "RMSE, %", "Within, eager", "Within, jit", "Seconds"
    entries = by_row(rows, columns, figures)
    note = (
        f"Each product is run {run.count(5)} times eagerly, and as often under jit. Within is the"
        " percentage of runs within 2% or two standard errors. Seconds are for a product's whole"
        " gradient, eagerly and warm, on one core."
    )
    return Table("Product and parameter", entries, (note,), alone=True)
