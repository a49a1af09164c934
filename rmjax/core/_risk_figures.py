"""What a `Risk` prints."""

from typing import Any

import numpy as np

from .._internal._display import Figures, counted, with_error

_LABELS = {
    "mean": "Mean",
    "value_at_risk": "Value at risk",
    "expected_shortfall": "Expected shortfall",
    "capital": "Capital",
}


def risk_figures(risk: Any) -> Figures:
    """A row for each figure, and a column for each level."""
    levels = {risk.level: risk} | {x: each for x, each in risk.levels.items() if x != risk.level}

    def cell(each: Any, name: str) -> str:
        found = {x: getattr(each, x) for x in _LABELS} | each.measures
        errors = each.standard_errors or {}
        return with_error(found[name], errors.get(name)) if name in found else ""

    labels = _LABELS | {name: name for name in risk.measures}
    rows = [["Level", *(f"{100 * level:.10g}%" for level in levels)]]
    rows += [[label, *(cell(x, name) for x in levels.values())] for name, label in labels.items()]
    errors = "± one standard error" if risk.standard_errors else "without standard errors"
    notes = []
    if risk.interval is not None:
        low, high = map(with_error, risk.interval)
        notes.append(f"The 95% interval of the expected shortfall is {low} to {high}.")
    if np.ndim(risk.mean) == 0:
        notes += risk.concerns()
    return Figures(f"Risk from {counted(risk.evaluations)} evaluations, {errors}", rows, notes)
