"""The record of `rmjax report` as one HTML page, which holds its own styles and plots."""

import base64
import io
import warnings
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

import rmjax

from ..core._risk import figure_text, with_error
from ..io._atomic import replacing
from ._output import Record, percent, versions


def write_page(
    path: Path, record: Record, risk: rmjax.Risk, why: Any, check: rmjax.Validation, *, timed: bool
) -> None:
    """Write the report. It was `timed` if the clock chose its sizes."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("rmjax.cli", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"percent": percent, "with_error": with_error}
    page = templates.get_template("report.html").render(
        record,
        figures=figure_rows(risk),
        factor_rows=why and why._figures().rows,
        check=check._figures(),
        plan=risk.plan,
        timed=timed,
        versions=versions(),
        tail_plot=_as_address(rmjax.plots.loss_distribution(risk)),
        validation_plot=_as_address(rmjax.plots.proxy_errors(check)),
    )
    with replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")


def figure_rows(risk: rmjax.Risk) -> list[tuple[str, str, str]]:
    """Each figure's label, its value with its standard error, and its meaning."""
    level, tail = percent(risk.level), percent(round(1 - risk.level, 12))
    rows = {
        "solvency_capital": ("Solvency capital", "The value at risk less today's value"),
        "today": ("Today's value", "The value of the loss today"),
        "value_at_risk": ("Value at risk", f"The {level} quantile of the value at the horizon"),
        "expected_shortfall": ("Expected shortfall", f"The mean of the worst {tail} of values"),
        "mean": ("Mean", "The mean of all values at the horizon"),
        "capital": ("Shortfall less mean", "The figure that rmjax calls capital"),
    }
    return [(x, text, y) for name, (x, y) in rows.items() if (text := figure_text(risk, name))]


def _as_address(figure: Figure) -> str:
    """An SVG image whose text stays text, so that the browser's fonts supply any alphabet."""
    image = io.BytesIO()
    with rmjax.plots.style(), warnings.catch_warnings():
        matplotlib.rc("svg", fonttype="none", hashsalt="rmjax")  # until the style's context ends
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(image, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
