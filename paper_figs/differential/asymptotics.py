"""Asymptotic control (Appendix 4), on a Bachelier call."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from matplotlib.figure import Figure

import rmjax
from rmjax import proxies
from rmjax.plots import COLORS

from .._run import Run
from .networks import get_problem

SPOTS = np.linspace(-40, 260, 61, dtype=np.float32)[:, None]


def curve(
    key: PRNGKeyArray, fit: str, samples: int, widening: float, edges: int, options: dict[str, Any]
) -> dict[str, Any]:
    call = get_problem("basket-1")
    chosen = proxies.differential(getattr(proxies, fit)(**options))
    if edges:
        chosen = proxies.edge_control(chosen, rmjax.forward_loss(call), count=edges)
    sample_key, fit_key = jax.random.split(key)
    sample = rmjax.simulate(sample_key, rmjax.widened(call, widening), samples, derivatives=True)
    values = rmjax.batch_map(chosen(fit_key, sample), SPOTS)
    return {"values": values, "range": [sample.x.min(), sample.x.max()]}


def _panels(run: Run, panels: dict[str, tuple[str, float, int]]) -> Figure:
    figure = Figure(figsize=(0.9 + 2.2 * len(panels), 2.8))
    truth = rmjax.batch_map(get_problem("basket-1").exact, SPOTS)
    row = figure.subplots(1, len(panels), sharey=True)
    for axes, (title, (fit, widening, edges)) in zip(row, panels.items(), strict=True):
        options = {"degree": 5} if fit == "polynomial" else run.size({}, {"epochs": 3})
        settings = {"fit": fit, "widening": widening, "edges": edges, "options": options}
        name = f"asymptotes-{fit}-{widening:g}-{edges}"
        cell = run.cell(name, curve, run.count(3), samples=run.size(8_192, 256), **settings)
        axes.axvspan(*cell["range"][0], color="#F0F0F0", zorder=0, label="Training range")
        lines = axes.plot(SPOTS, cell["values"].T, color=COLORS[0], linewidth=1)
        lines[0].set_label("Fits, one per seed")
        axes.plot(SPOTS, truth, "--", color=COLORS[1], label="Bachelier")
        axes.set(title=title, xlabel="Price", xlim=(SPOTS[0, 0], SPOTS[-1, 0]), ylim=(-60, 170))
    row[0].set_ylabel("Value of the call")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def extrapolation(run: Run) -> Figure:
    return _panels(run, {"Quintic": ("polynomial", 1, 0), "Twin network": ("mlp", 1, 0)})


def control(run: Run) -> Figure:
    panels = {
        "Quintic": ("polynomial", 1, 0),
        "Quintic, volatility doubled": ("polynomial", 2, 0),
        "Twin, 64 edge examples": ("mlp", 1, 64),
    }
    return _panels(run, panels)


def edges(run: Run) -> Figure:
    pair = rmjax.problems.basket(dimension=2, volatilities=20.0, correlation=0.6)
    sample = rmjax.simulate(jax.random.key(run.seed), pair, 1_024)
    figure = Figure(figsize=(4.2, 4.2))
    axes = figure.subplots()
    axes.plot(*sample.x.T, ".", markersize=3, label="Interior")
    axes.plot(*sample.x[rmjax.edge_rows(sample, 16)].T, "o", markersize=5, label="Edge")
    axes.set(xlabel="First stock", ylabel="Second stock", aspect="equal")
    figure.legend(loc="outside lower center", ncols=2)
    return figure
