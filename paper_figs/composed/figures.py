"""Error against budget."""

from functools import partial

from matplotlib.figure import Figure

from rmjax.plots import COLORS

from .._run import Run
from .._tables import Entry
from .._work import gather
from ..martingales.cells import SAMPLES
from . import tables

COLUMNS = ("Nested", "Polynomial now", "Network now", "LDR later", "Network later")
STYLES = dict(
    zip((*COLUMNS, "rmjax.estimate"), (COLORS[i] for i in (6, 3, 4, 2, 0, 1)), strict=True)
)


def _curves(run: Run, problem: str) -> dict[str, dict[int, Entry]]:
    if problem in tables.LONG:
        curves = {c: {n: tables.paper_error(run, problem, c, n) for n in SAMPLES} for c in COLUMNS}
        budgets = (1_000, 5_000, 50_000)
    else:
        budgets = (5_000, 100_000)
        curves = {
            column: {
                n: tables.error(
                    run, problem, tables.cell(run, problem, column.lower().replace(" ", "-"), n, 5)
                )
                for n in budgets
            }
            for column in ("Nested", "Polynomial now", "Network later")
        }
    return curves | {"rmjax.estimate": {n: tables.estimate_error(run, problem, n) for n in budgets}}


def budget(run: Run) -> Figure:
    problems = *tables.LONG, *tables.SHORT
    found = gather({(problem,): partial(_curves, run, problem) for problem in problems}, jobs=1)
    figure = Figure(figsize=(7.5, 4.4))
    grid = figure.subplots(2, 4).ravel()
    for axes, problem in zip(grid, problems, strict=False):
        for name, curve in found[problem,].items():
            values, errors = zip(
                *((entry.value, entry.error or 0) for entry in curve.values()), strict=True
            )
            axes.errorbar(
                list(curve),
                values,
                errors,
                marker="osD^v*"[list(STYLES).index(name)],
                markersize=3,
                color=STYLES[name],
                label=name,
            )
        axes.set(xscale="log", yscale="log", title=problem, xlabel="Evaluations")
        axes.tick_params(which="minor", labelbottom=False, labelleft=False)
    grid[0].set_ylabel("Mean error of the capital (%)")
    grid[4].set_ylabel("Mean error of the ES (%)")
    grid[-1].axis("off")
    grid[-1].legend(*grid[0].get_legend_handles_labels(), loc="center")
    return figure
