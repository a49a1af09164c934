"""Errors against cost, on logarithmic axes."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import rmjax

_LABELS = {"budget": "Budget (evaluations)", "seconds": "Warm seconds"}
_MARKERS = "osD^v"


def error_curves(curves: dict[Any, Any], problems: list[str], measure: str) -> Figure:
    """A row of panels for each problem. `curves` has each axis's points and slopes."""
    names = list(dict.fromkeys(name for points, _ in curves.values() for _, name in points))
    colors = rmjax.plots.COLORS
    with rmjax.plots.style():
        figure = Figure(figsize=(6.2 * len(curves), 3.4 * len(problems)))
        panels = figure.subplots(len(problems), len(curves), squeeze=False, sharey="row")
        for column, (against, (points, slopes)) in zip(panels.T, curves.items(), strict=True):
            for axes, problem in zip(column, problems, strict=True):
                for k, name in enumerate(names):
                    if (problem, name) not in points:
                        continue
                    x, rmse, error = points[problem, name]
                    color, label = colors[k % len(colors)], name.replace("$", r"\$")
                    if (problem, name) in slopes:
                        slope = slopes[problem, name][0]
                        line = np.log(rmse).mean() + slope * (np.log(x) - np.log(x).mean())
                        axes.plot(x, np.exp(line), color=color, linewidth=1)
                        label += f", slope {slope:.2f}"
                    marker = _MARKERS[k // len(colors) % len(_MARKERS)]
                    axes.errorbar(x, rmse, error, fmt=marker, color=color, ms=4, label=label)
                axes.set(xlabel=_LABELS[against], ylabel="RMSE")
                axes.set_title(f"{problem}: {measure}", parse_math=False)
                if axes.containers:
                    axes.set(xscale="log", yscale="log")
                    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return figure
