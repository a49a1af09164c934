"""Figures 2 and 3."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from rmjax.plots import COLORS

from .._run import Run
from .._work import gather
from . import cells, tables


def boxes(run: Run, family: str) -> Figure:
    """Quartiles of the absolute error over repetitions, with whiskers to its extremes."""
    tasks = {
        (problem, str(samples), column): cell
        for problem, samples in tables.rows(run, family).values()
        for column, cell in tables.main_columns(run, problem, samples).items()
    }
    found = gather(tasks, run.jobs)
    figure, sizes = Figure(figsize=(7.5, 3.6)), cells.sample_sizes(run)
    panels = figure.subplots(1, 2, sharey=True, width_ratios=(6, 5))
    for axes, maturity in zip(panels, tables.MATURITIES, strict=True):
        problem = f"{family}-{maturity}"
        truth = cells.reference(run, problem)["capital"]
        for index, samples in enumerate(sizes):
            columns = {key[2]: x for key, x in found.items() if key[:2] == (problem, str(samples))}
            axes.boxplot(
                [100 * np.abs(cell["capital"] / truth - 1) for cell in columns.values()],
                positions=np.arange(len(columns)) + 0.2 * (index - (len(sizes) - 1) / 2),
                widths=0.16,
                whis=(0, 100),
                patch_artist=True,
                manage_ticks=False,
                boxprops={"facecolor": COLORS[index], "linewidth": 0.6},
                medianprops={"color": "black"},
                whiskerprops={"linewidth": 0.6},
                capprops={"linewidth": 0.6},
            )
        axes.set_xticks(
            range(len(columns)), [name.replace(" ", "\n") for name in columns], fontsize=7
        )
        axes.set(yscale="log", title=f"{family.capitalize()}, maturity {maturity}")
        axes.grid(axis="x", visible=False)
    panels[0].set_ylabel("Absolute error of the ES (%)")
    keys = [Patch(color=COLORS[i], label=f"{n:,} samples") for i, n in enumerate(sizes)]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(sizes))
    return figure
