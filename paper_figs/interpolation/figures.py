"""The figures. Errors are of labels divided by their largest size."""

from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray
from matplotlib.figure import Figure

import rmjax

from .._run import Run
from . import experiments
from .experiments import PAPER, TUNED, Sets

_EVERY = 50
_OPTIONS = {
    "learning_rate": "Learning rate",
    "batch_size": "Batch size",
    "record_every": "Iterations between records",
}


def _smoothed(curve: np.ndarray, window: int = 10) -> np.ndarray:
    return np.array([curve[max(k + 1 - window, 0) : k + 1].mean() for k in range(len(curve))])


def _steps(curve: np.ndarray, every: int = _EVERY) -> np.ndarray:
    return every * np.arange(1, len(curve) + 1)


def _lines(curves: dict[str, np.ndarray], label: str) -> Figure:
    figure = Figure()
    axes = figure.subplots()
    for name, curve in curves.items():
        axes.plot(_steps(curve), curve, label=name, linewidth=1)
    axes.set(xlabel="Iteration", ylabel=label)
    if len(curves) > 1:
        axes.legend()
    return figure


def _raw_and_smoothed(run: Run, curve: str, option: str, values: tuple[float, ...]) -> Figure:
    figure = Figure(figsize=(7, 3.2))
    left, right = figure.subplots(1, 2, sharey=True)
    for value in values:
        errors = experiments.history(run, **{option: value})[curve]
        steps = _steps(errors, int(value) if option == "record_every" else _EVERY)
        left.plot(steps, errors, linewidth=0.8)
        right.plot(steps, _smoothed(errors), label=f"{value:g}")
    left.set(xlabel="Iteration", ylabel=curve.replace("_", " ").capitalize(), yscale="log")
    right.set(xlabel="Iteration", title="Moving average of 10 records")
    left.set_title("As recorded")
    figure.legend(title=_OPTIONS[option], loc="outside lower center", ncols=len(values))
    return figure


def figure_4(run: Run) -> Figure:
    return _lines({"": experiments.history(run)["training_error"]}, "Training error")


def figure_5(run: Run) -> Figure:
    errors = experiments.history(run)["validation_error"]
    trend = np.polynomial.Chebyshev.fit(_steps(errors), _smoothed(errors), 6)(_steps(errors))
    return _lines({"Recorded": errors, "Trend": trend}, "Validation error")


def figure_6(run: Run) -> Figure:
    def deltas(_: PRNGKeyArray, method: str, **__: int) -> dict[str, Any]:
        sample, proxy = (
            experiments.sample(run, method, Sets()),
            experiments.fitted(run, method, Sets()),
        )
        return {"true": sample.y[-250:], "network": rmjax.batch_map(proxy, sample.x[-250:])}

    figure = Figure(figsize=(7, 3.5))
    for axes, method in zip(
        figure.subplots(1, 2, sharex=True, sharey=True), (PAPER, TUNED), strict=True
    ):
        name = f"deltas-{experiments.slug(method)}"
        found = run.cell(name, deltas, 1, method=method, **experiments.sizes(run))
        axes.scatter(found["true"] / 1e3, found["network"] / 1e3, s=8, linewidths=0)
        axes.axline((0, 0), slope=1, color=rmjax.plots.COLORS[1], linewidth=1)
        axes.set(xlabel="Delta by Monte Carlo (thousands)", title=method)
    figure.axes[0].set_ylabel("The network's delta (thousands)")
    return figure


def figure_a7(run: Run) -> Figure:
    return _raw_and_smoothed(run, "training_error", "learning_rate", (0.5, 1, 2, 8, 32))


def figure_a8(run: Run) -> Figure:
    return _raw_and_smoothed(run, "training_error", "batch_size", (5, 10, 20))


def figure_a9(run: Run) -> Figure:
    return _raw_and_smoothed(run, "validation_error", "record_every", (10, 50, 100))


def figure_a10(run: Run) -> Figure:
    errors = experiments.history(run)["validation_error"]
    curves = {f"Window of {window}": _smoothed(errors, window) for window in (1, 5, 10, 20)}
    return _lines(curves, "Validation error")
