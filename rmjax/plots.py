"""Figures, in one shared style. Functions return a Matplotlib figure and touch no global state."""

import contextlib
import os
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from .core._risk import Risk
from .io._atomic import replacing, require_writable

__all__ = ["COLORS", "loss_distribution", "save", "style"]

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#555555")

_STYLE: dict[Any, Any] = {
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.prop_cycle": f"cycler('color', {[color[1:] for color in COLORS]})",
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "figure.constrained_layout.use": True,
    "figure.figsize": (6.5, 3.8),
    "font.size": 9,
    "grid.color": "#E8E8E8",
    "legend.frameon": False,
    "savefig.dpi": 150,
}


def style() -> contextlib.AbstractContextManager[Any]:
    """A context in which new figures take rmjax's style."""
    return matplotlib.rc_context(_STYLE)


def save(path: str | os.PathLike[str], figure: Figure) -> None:
    """Write a figure atomically, in the format that the suffix names."""
    _require_destination(path)
    with style(), replacing(path) as temporary:
        figure.savefig(temporary)


def loss_distribution(risk: Risk, *, title: str = "") -> Figure:
    """The density of `L`, with the tail beyond the value at risk marked."""
    if risk.losses is None:
        raise ValueError("This Risk holds no scenario losses; plot a single run, not a repetition.")
    losses = np.asarray(risk.losses, float)
    ratios = risk.likelihood_ratios
    mass = (np.ones_like(losses) if ratios is None else np.asarray(ratios, float)) / len(losses)
    var, es = float(risk.value_at_risk), float(risk.expected_shortfall)
    low, high = np.quantile(
        losses, [0.0005, 1 - (1 - risk.level) / 30], weights=mass, method="inverted_cdf"
    )
    low, high = min(low, var), max(high, es)
    step = (high - low) / min(max(len(losses) ** 0.5, 10), 100) or max(abs(var), 1) / 100
    edges = var + step * np.arange(np.floor((low - var) / step) - 1, (high - var) / step + 2)
    with style():
        figure = Figure()
        axes = figure.subplots()
        below = None
        for part, color in ((losses <= var, COLORS[5]), (losses > var, COLORS[1])):
            density = np.histogram(losses[part], edges, weights=mass[part])[0] / step
            base = 0 if below is None else below
            axes.stairs(base + density, edges, baseline=base, fill=True, color=color)
            below = density
        percent = f"{100 * risk.level:g}%"
        marks = (
            (float(risk.mean), "Mean", ":"),
            (var, f"Value at risk {percent}", "--"),
            (es, f"Expected shortfall {percent}", "-"),
        )
        for value, name, line in marks:
            label = f"{name}: {value:,.0f}" if abs(value) >= 1e4 else f"{name}: {value:.4g}"
            axes.axvline(value, color="black", linestyle=line, linewidth=1, label=label)
        axes.set(xlabel="Value of the loss at the horizon", ylabel="Density")
        axes.set_title(title, parse_math=False)
        figure.legend(loc="outside lower center", ncols=3)
    return figure


def _require_destination(path: str | os.PathLike[str]) -> None:
    suffix = require_writable(path).suffix.lower().lstrip(".")
    if suffix not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(
            f"Cannot tell a figure's format from {path}. End it in .png, .pdf or .svg."
        )
