"""Figures, in one shared style. Functions return a Matplotlib figure and touch no global state."""

import contextlib
import math
import os
import textwrap
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from .analysis._validation import Validation
from .contracts._capital import FutureCapital
from .contracts._exercise import Price
from .contracts._profile import Profile
from .core._risk import Risk
from .decisions._policy import Policy
from .io._atomic import replacing, require_writable
from .proxies.transforms._reduction import Factors

__all__ = [
    "COLORS",
    "capital_run_off",
    "exercise_boundary",
    "exposure_profile",
    "loss_distribution",
    "policy_actions",
    "position_capital",
    "predicted_against_actual",
    "proxy_errors",
    "risk_factors",
    "save",
    "style",
]

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#555555")

_STYLE: dict[Any, Any] = {
    "axes.axisbelow": True,
    "axes.formatter.min_exponent": 3,
    "axes.formatter.use_mathtext": True,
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
    "pdf.fonttype": 42,  # journals refuse the default, Type 3
    "savefig.dpi": 150,
}

_SUFFIXES = [f".{kind}" for kind in FigureCanvasBase.get_supported_filetypes()]
_RED, _LIGHT_BLUE, _GREY = COLORS[1], COLORS[5], COLORS[6]
_MOST_POINTS = 5_000  # in a scatter of predictions; more would only hide each other
_MOST_DECISIONS = 20_000  # the same over all the dates of an exercise rule
_TITLE_WIDTH = 26  # the letters that fit above a small panel; East Asian ones count twice


def style() -> contextlib.AbstractContextManager[None]:
    """A context in which new figures take rmjax's style."""
    return matplotlib.rc_context(_STYLE)


def save(path: str | os.PathLike[str], figure: Figure) -> None:
    """Write a figure atomically, in the format that the suffix names."""
    require_writable(path, _SUFFIXES)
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
    shown = [0.0005, 1 - (1 - risk.level) / 30]  # all but the extremes, and nearly the whole tail
    low, high = np.quantile(losses, shown, weights=mass, method="inverted_cdf")
    low, high = min(low, var), max(high, es)
    # There are 10 to 100 bins, by the square-root rule, and the VaR is one of their edges.
    step = (high - low) / min(max(len(losses) ** 0.5, 10), 100) or max(abs(var), 1) / 100
    edges = var + step * np.arange(np.floor((low - var) / step) - 1, (high - var) / step + 2)
    body, tail = (
        np.histogram(losses[part], edges, weights=mass[part])[0] / step
        for part in (losses <= var, losses > var)
    )
    with _chart(title) as (figure, axes):
        axes.stairs(body, edges, fill=True, color=_LIGHT_BLUE)
        axes.stairs(body + tail, edges, baseline=body, fill=True, color=_RED)
        percent = f"{100 * risk.level:g}%"
        marks = [] if risk.today is None else [(float(risk.today), "Today's value", "-.")]
        marks += [
            (float(risk.mean), "Mean", ":"),
            (var, f"Value at risk {percent}", "--"),
            (es, f"Expected shortfall {percent}", "-"),
        ]
        for value, name, line in marks:
            label = f"{name}\n{value:,.0f}" if abs(value) >= 1e4 else f"{name}\n{value:.4g}"
            axes.axvline(value, color="black", linestyle=line, linewidth=1, label=label)
        axes.set(xlabel="Value of the loss at the horizon", ylabel="Density")
    return figure


def position_capital(
    positions: Sequence[Mapping[str, Any]], *, shown: int = 30, title: str = ""
) -> Figure:
    """Each position's own capital, within two standard errors, beside its share of the book's.

    Args:
        positions: from `Book.by_position`.
        shown: the most positions to draw. They are those of the largest capital.
    """
    if shown < 1 or not isinstance(positions, Sequence) or not positions:
        raise ValueError("Expected the records of book.by_position(), and to show at least one.")
    rows = sorted(positions, key=lambda row: -row["capital"])[:shown]
    places, errors = np.arange(len(rows)), [2 * x["standard_errors"]["capital"] for x in rows]
    with _chart(title, (6.5, 1.6 + 0.26 * len(rows))) as (figure, axes):
        axes.barh(places - 0.2, [x["capital"] for x in rows], 0.4, xerr=errors, label="On its own")
        axes.barh(places + 0.2, [x["share"] for x in rows], 0.4, label="Its share of the book's")
        axes.axvline(0, color="black", linewidth=0.8)
        axes.set_yticks(places, [x["position"] for x in rows], parse_math=False)
        some = f", for the largest {shown} of {len(positions)} positions" * (len(positions) > shown)
        axes.set(xlabel=f"Capital{some}", ylim=(len(rows) - 0.4, -0.6))
    return figure


def predicted_against_actual(actual: ArrayLike, predicted: ArrayLike, *, title: str = "") -> Figure:
    """A scatter of at most 5,000 points, about the line on which they would agree."""
    x, y = np.asarray(actual, float), np.asarray(predicted, float)
    if x.ndim != 1 or x.shape != y.shape or not x.size:
        raise ValueError(f"Expected two vectors of one length; got {x.shape} and {y.shape}.")
    every = math.ceil(len(x) / _MOST_POINTS)
    with _chart(title, (4.6, 4.4)) as (figure, axes):
        axes.scatter(x[::every], y[::every], s=6, alpha=0.5, linewidths=0)
        axes.axline((x[0], x[0]), slope=1, color=_RED, linewidth=1)
        axes.set(xlabel="Actual", ylabel="Predicted")
    return figure


def proxy_errors(check: Validation) -> Figure:
    """The proxy's errors in a validation, in the bulk, in the tail and along each factor.

    Each is a share of the capital, with a bar of two standard errors.
    """
    panels = [("In the bulk", check.bulk), ("In the tail", check.tail)]
    panels += [(f"Along {name}", points) for name, points in check.factors.items()]
    columns, unit = 2 if len(panels) in (2, 4) else 3, abs(float(check.capital.value)) / 100
    rows = math.ceil(len(panels) / columns)
    with style():
        figure = Figure(figsize=(7.5, 0.4 + 2 * rows))
        for place, (title, points) in enumerate(panels):
            axes, along = figure.add_subplot(rows, columns, place + 1), points.moves is not None
            errors, bars = (points.proxy - points.nested) / unit, 2 * points.standard_errors / unit
            x = points.proxy if points.moves is None else points.moves
            axes.errorbar(x, errors, bars, fmt=".", markersize=3, ecolor=_LIGHT_BLUE, linewidth=0.6)
            axes.axhline(0, color="black", linewidth=0.8)
            widths = [1 + (unicodedata.east_asian_width(letter) in "WF") for letter in title]
            letters = _TITLE_WIDTH * len(title) // sum(widths)
            axes.set_title(textwrap.fill(title, letters), parse_math=False)
            axes.set_xlabel("Move in standard deviations" if along else "The proxy's value")
        figure.supylabel(f"Error (% of {check.capital_name})", fontsize="medium")
    return figure


def risk_factors(factors: Factors, *, names: Sequence[str] | None = None, shown: int = 3) -> Figure:
    """Each factor's share, and the loadings of the first few on the inputs, which may be named."""
    directions = np.asarray(factors.directions)[:, :shown]
    inputs, count = directions.shape
    if names is not None and len(names) != inputs:
        raise ValueError(f"Expected {inputs} names, one per input; got {len(names)}.")
    with _chart("", (7.5, 3), ncols=2, width_ratios=(1, 2)) as (figure, (left, right)):
        left.bar(np.arange(len(factors.shares)) + 1, 100 * np.asarray(factors.shares), color=_GREY)
        left.set(xlabel="Factor", ylabel="Share of the total (%)")
        for k, direction in enumerate(directions.T):
            places = np.arange(inputs) + 0.8 * (k - (count - 1) / 2) / count
            right.bar(places, direction, 0.8 / count, label=f"Factor {k + 1}")
        for axes in (left, right):
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        if names is not None:
            right.set_xticks(range(inputs), names, rotation=90 * (inputs > 8), parse_math=False)
        right.set(xlabel="Input", ylabel="Loading")
        right.legend()
    return figure


def exercise_boundary(price: Price, *, coordinate: int | None = None, title: str = "") -> Figure:
    """Where the rule exercises, on a sample of paths, and how often it does so at each date.

    Args:
        coordinate: which number of the flattened state to show. By default it is the only one, or
            else the amount. Where that alone decides, a line marks the boundary.
    """
    states, amounts, stops = map(np.asarray, price._decisions)
    dates, inputs, count = states.shape
    if coordinate is not None and not 0 <= coordinate < inputs:
        raise ValueError(f"coordinate must lie in 0 to {inputs - 1}; got {coordinate}.")
    heights, label = states[:, coordinate or 0], "State" if inputs == 1 else f"State {coordinate}"
    if coordinate is None and inputs > 1:
        heights, label = amounts, "Amount, discounted"
    x, name = _date_axis(price.times, dates)
    edges = np.full((dates, 2), np.nan)  # the top of a region of exercise, and the bottom of one
    for edge, height, stop in zip(edges[:-1], heights, stops, strict=False):
        order = np.argsort(height)[count // 100 : count - count // 100]  # the tails say little
        changes = np.flatnonzero(np.diff(stop[order]))
        for k in changes if len(changes) <= 2 else ():
            edge[int(stop[order[k + 1]])] = height[order[k : k + 2]].mean()
    shown = np.s_[:-1, : min(count, _MOST_DECISIONS // dates + 50)]
    spread = np.random.default_rng(0).uniform(-0.3, 0.3, heights.shape) * np.ptp(x) / dates
    grid = {"nrows": 2, "sharex": True, "height_ratios": (3, 1)}
    with _chart(title, (6.5, 4.8), **grid) as (figure, (top, bottom)):
        for chosen, color, text in ((~stops, _LIGHT_BLUE, "Go on"), (stops, _RED, "Exercise")):
            points = (part[shown][chosen[shown]] for part in (x[:, None] + spread, heights))
            top.scatter(*points, s=3, color=color, linewidths=0, rasterized=True)
            top.plot([], [], "o", color=color, label=text)
        lines = top.plot(x, edges, ".-", color="black", linewidth=1, markersize=3)
        if np.isfinite(edges).any():
            lines[0].set_label("Boundary")
        top.set(ylabel=label)
        early = 100 * np.asarray(price.exercised)[:-1]
        bottom.bar(x[:-1], early, 0.8 * np.diff(x).min(initial=np.ptp(x)), color=_RED)
        bottom.set(xlabel=name, ylabel="Exercised early (%)")
    return figure


def policy_actions(
    policy: Policy, *, market: int = 0, held: int = 0, action: int = 0, title: str = ""
) -> Figure:
    """The action on a sample of paths: by the market above, and by what is held below.

    Args:
        market, held, action: which number of each to show, once it is flattened.
    """
    markets, courses = policy._sample
    given = {"market": (markets, market), "held": (courses.held, held)}
    shown = {}
    for name, (values, index) in (given | {"action": (courses.actions, action)}).items():
        _, dates, count = values.shape
        if not 0 <= index < count:
            raise ValueError(f"{name} must lie in 0 to {count - 1}; got {index}.")
        label = name.title() + f" {index}" * (count > 1)
        shown[label] = np.asarray(values)[: _MOST_DECISIONS // dates + 50, :, index]
    label, actions = shown.popitem()
    x, name = _date_axis(policy.times, actions.shape[1])
    spread = np.random.default_rng(0).uniform(-0.3, 0.3, actions.shape) * np.ptp(x) / len(x)
    with _chart(title, (6.5, 5.2), nrows=2, sharex=True) as (figure, panels):
        for axes, (height, y) in zip(panels, shown.items(), strict=True):
            dots = axes.scatter(x + spread, y, 4, actions, linewidths=0, rasterized=True)
            axes.set_ylabel(height)
        panels[1].set_xlabel(name)
        figure.colorbar(dots, ax=panels, label=label, aspect=40)
    return figure


def exposure_profile(profile: Profile, *, title: str = "") -> Figure:
    """The expected exposures, the quantile and any margins, in bands of two standard errors."""
    curves = {
        "quantile": f"Quantile {100 * profile.level:g}%",
        "expected_positive": "Expected positive",
        "expected_negative": "Expected negative",
    }
    if profile.margin_posted is not None:
        curves |= {"margin_received": "Margin received", "margin_posted": "Margin posted"}
    return _by_date(profile, curves, {}, "Exposure, discounted", title)


def capital_run_off(capital: FutureCapital, *, title: str = "") -> Figure:
    """Each period's expected capital, beside today's scaled by the liability's run-off, if any."""
    others = {}
    with contextlib.suppress(ValueError):
        others["Scaled by the run-off"] = capital.scaled_by_run_off()
    return _by_date(capital, {"expected": "Expected capital"}, others, "Capital, discounted", title)


def _by_date(
    result: Profile | FutureCapital, curves: dict[str, str], dashed: dict, height: str, title: str
) -> Figure:
    """`curves` has the label of each field to draw, and `dashed` further values by their labels."""
    x, name = _date_axis(result.times, result.blocks.shape[1])
    with _chart(title) as (figure, axes):
        for field, label in curves.items():
            y, error = np.asarray(getattr(result, field)), result.standard_errors[field]
            axes.plot(x, y, ".-", label=label)
            axes.fill_between(x, y - 2 * error, y + 2 * error, alpha=0.25, linewidth=0)
        for label, curve in dashed.items():
            axes.plot(x, curve, ".--", label=label)
        axes.set(xlabel=name, ylabel=height)
    return figure


@contextlib.contextmanager
def _chart(title: str, size: tuple[float, float] | None = None, **grid: Any) -> Iterator[Any]:
    """A new figure and its panels. What the first draws with a label goes into a legend."""
    with style():
        figure = Figure(figsize=size)
        panels = figure.subplots(**grid)
        figure.axes[0].set_title(title, parse_math=False)
        yield figure, panels
        if labels := figure.axes[0].get_legend_handles_labels()[1]:
            figure.legend(loc="outside lower center", ncols=4 if len(labels) == 4 else 3)


def _date_axis(times: Sequence[float] | None, dates: int) -> tuple[np.ndarray, str]:
    return (np.arange(dates), "Date") if times is None else (np.array(times), "Years")
