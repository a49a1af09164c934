"""The two-stage procedure against its safety margin."""

from matplotlib.figure import Figure

from .._run import Run
from . import experiments


def margins(run: Run) -> Figure:
    figure = Figure(figsize=(7, 3.3))
    left, right = figure.subplots(1, 2)
    x = 100 * experiments.MARGINS
    for model, marker in zip(experiments.FITS, "osD^v", strict=True):
        found = 100 * experiments.metamodel(run, model, 100)["matches"]
        for axes, curves in ((left, found), (right, experiments.refined(run, model)["cvar"])):
            (line,) = axes.plot(
                x, curves.mean(axis=0), label=model, marker=marker, markersize=3, lw=1
            )
            axes.fill_between(x, curves.min(0), curves.max(0), color=line.get_color(), alpha=0.2)
    standard = experiments.nested(run, 1_000)["cvar"][0]
    right.axhline(standard, color="black", linestyle="--", linewidth=1, label="Standard")
    left.set(xlabel="Safety margin (%)", ylabel="True tail scenarios found (%)")
    right.set(xlabel="Safety margin (%)", ylabel="Error of the CVaR 95% (%)")
    for axes in (left, right):
        axes.set_xticks(x[::5])
    right.set_yscale("symlog", linthresh=1)
    right.yaxis.set_major_formatter("{x:g}")
    figure.legend(*right.get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return figure
