"""Figures 1 to 12, from one training run per problem and measure."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter

from rmjax.plots import COLORS

from .._run import Run
from . import tables

SIZE = (7, 2.8)
NAMES = {"put": "Put", "option-book": "Option book", "gmib": "GMIB"}
TITLES = {
    "bias": "backtest (a)",
    "slope": "backtest (b)",
    "B1": "backtest (c) on B1",
    "B2": "backtest (c) on B2",
}


def _curves(run: Run, problem: str, method: str) -> dict[str, np.ndarray]:
    return {
        name: rows[0] for name, rows in tables.network(run, problem, method, curves=True).items()
    }


def losses(run: Run, problem: str) -> Figure:
    cell, figure = _curves(run, problem, "Network"), Figure(figsize=SIZE)
    for axes, name in zip(figure.subplots(1, 2), ("training", "validation"), strict=True):
        curve = cell[f"{name}_loss"]
        axes.plot(np.arange(len(curve)) + 1, curve)
        axes.set(title=f"{NAMES[problem]}: {name}", xlabel="Epoch")
        axes.set_ylabel("Squared distance / variance")
    return figure


def backtests(run: Run, problem: str, names: tuple[str, str]) -> Figure:
    """The paper shows the option book's under the shifted measure, and the others' without."""
    cell = _curves(run, problem, "Shifted" if problem == "option-book" else "Network")
    figure = Figure(figsize=(SIZE[0], 3.1))
    for axes, name in zip(figure.subplots(1, 2), names, strict=True):
        epochs, band = np.arange(len(cell[name])) + 1, 2 * cell[f"{name}_error"]
        axes.fill_between(epochs, -band, band, color="#DDDDDD", label="Two standard errors")
        axes.plot(epochs, cell[name], label="Statistic")
        axes.set(title=f"{NAMES[problem]}: {TITLES[name]}", xlabel="Epoch")
        # The first epochs are hundreds of errors away, and would hide the band.
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(np.median(band))))
        axes.yaxis.set_major_formatter(lambda y, _: Formatter.fix_minus(f"{y:g}"))
    figure.axes[0].set_ylabel("Statistic (logarithmic away from 0)")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def convergence(run: Run, problem: str) -> Figure:
    figure, truth = Figure(figsize=(SIZE[0], 3.1)), tables.reference(run, problem)
    measures = {"var": "VaR 99.5%", "es": "ES 99%"}
    for k, (axes, field) in enumerate(zip(figure.subplots(1, 2), measures, strict=True)):
        for method, label in (("Shifted", "With importance sampling"), ("Network", "Without")):
            cell = _curves(run, problem, method)
            axes.plot(cell["sizes"] / 1_000, cell["running"][:, k], label=label)
        axes.axhline(truth[field], color=COLORS[2], linestyle="--", label="Reference")
        axes.set(title=NAMES[problem], ylabel=measures[field], xlabel="Scenarios (thousands)")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure
