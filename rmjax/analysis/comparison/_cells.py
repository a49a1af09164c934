"""One estimator on one problem at one budget: its runs, and their errors."""

import dataclasses
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._internal._checks import held_warnings
from ...core._measures import loss_probability
from ...core._risk import Risk
from .._runs import Row

MEASURES = {
    "mean": "the mean",
    "value_at_risk": "value at risk",
    "expected_shortfall": "expected shortfall",
    "capital": "capital",
    "loss_probability": "the probability of a loss beyond the threshold",
}


class Truth(NamedTuple):
    """A problem's figures and their standard errors by measure, and how they were found."""

    values: dict[str, float]
    errors: dict[str, float]
    source: str
    level: float
    threshold: float | None = None


@dataclasses.dataclass(frozen=True)
class Cell:
    """`runs` holds the repetitions that ended, and `failure` what stopped the next one."""

    problem: str
    estimator: str
    budget: int
    runs: Sequence[Row]
    failure: str | None = None

    @property
    def status(self) -> str:
        if self.failure is not None:
            return f"failed in repetition {len(self.runs) + 1}: {self.failure}"
        spent = max(self.column("evaluations"))
        return f"overspent: {spent:,.0f} evaluations" if spent > self.budget else "ok"

    def column(self, name: str) -> np.ndarray:
        """A figure from every run, or nothing if some run lacks it."""
        complete = all(name in run for run in self.runs)
        return np.array([run[name] for run in self.runs] if complete else [])

    def record(self, measure: str, truth: Truth) -> dict[str, Any]:
        """A row of the results. A figure that the runs do not give is None."""
        value = truth.values.get(measure)
        misses = np.array([]) if value is None else self.column(measure) - value
        errors, seconds = self.column(f"{measure}_error"), self.column("seconds")
        covered = within = None
        if len(misses) and len(errors):
            within = float(np.mean(np.abs(misses) <= 2 * errors))
        if len(misses) and measure == "expected_shortfall" and len(self.column("interval")):
            low, high = self.column("interval").T
            covered = float(np.mean((low <= value) & (value <= high)))
        return {
            "problem": self.problem,
            "estimator": self.estimator,
            "budget": self.budget,
            "measure": measure,
            "level": truth.level,
            "truth": value,
            "truth_error": truth.errors.get(measure),
            "repetitions": len(self.runs),
            **_error_figures(misses, truth.errors.get(measure, 0.0)),
            "interval_coverage": covered,
            "two_error_coverage": within,
            "evaluations": _mean(self.column("evaluations")),
            "gradient_evaluations": _mean(self.column("gradient_evaluations")),
            "cold_seconds": _mean(seconds[:1]),
            "warm_seconds": float(np.median(seconds[1:])) if len(seconds) > 1 else None,
            "status": self.status,
            "warning": next((run["warning"] for run in self.runs if "warning" in run), None),
        }


def timed_run(run: Callable[[], Risk], level: float, threshold: float | None) -> Row:
    """What a comparison keeps of one `Risk`."""
    with held_warnings(UserWarning) as caught:
        start = time.perf_counter()
        risk = run()
        row: Row = figures_of(risk, level, threshold)
        row["seconds"] = round(time.perf_counter() - start, 5)
    row["evaluations"] = risk.evaluations
    row["gradient_evaluations"] = risk.diagnostics.get("gradient_evaluations", 0)
    row |= {
        f"{name}_error": x for name, x in (getattr(risk, "standard_errors", None) or {}).items()
    }
    if risk.interval is not None:
        row["interval"] = risk.interval
    for name, value in row.items():
        if not np.isfinite(np.asarray(value, float)).all():
            raise ValueError(f"Its {name} is not finite.")
    return row | ({"warning": str(caught[0])} if caught else {})


def figures_of(risk: Risk, level: float, threshold: float | None) -> dict[str, float]:
    if not isinstance(risk, Risk):
        raise TypeError(f"An estimator must return an rmjax.Risk; got {type(risk).__name__}.")
    if not math.isclose(risk.level, level, abs_tol=1e-7):
        raise ValueError(
            f"It measured the level {risk.level:g}, and the comparison's is {level:g}. Give compare"
            " that level, or give the estimator a parameter named level."
        )
    found = {name: float(getattr(risk, name)) for name in list(MEASURES)[:3]}
    found["capital"] = found["expected_shortfall"] - found["mean"]
    if threshold is not None and risk.diagnostics.get("threshold") == threshold:
        found["loss_probability"] = float(risk.diagnostics["loss_probability"])
    elif threshold is not None and risk.losses is not None:
        ratios = risk.likelihood_ratios
        beyond = loss_probability(risk.losses, threshold, likelihood_ratios=ratios)
        found["loss_probability"] = float(beyond)
    return found


def same_figures(new: Row, old: Row) -> bool:
    """Whether two runs agree, up to the rounding that another number of threads may bring."""
    names = new.keys() - {"seconds", "warning"}
    if names != old.keys() - {"seconds", "warning"}:
        return False
    spread = abs(old["capital"])
    return all(
        np.allclose(
            new[name], old[name], rtol=1e-6, atol=1e-5 * spread * (name in list(MEASURES)[:4])
        )
        for name in names
    )


def _error_figures(misses: np.ndarray, truth_error: float) -> dict[str, float | None]:
    """Bias, deviation and RMSE, with standard errors by the delta method that count the truth's."""
    names = [name + end for name in ("bias", "deviation", "rmse") for end in ("", "_error")]
    found: dict[str, float | None] = dict.fromkeys(names)
    if not (count := len(misses)):
        return found
    bias, rmse = float(np.mean(misses)), math.sqrt(np.mean(misses**2))
    found |= {"bias": bias, "rmse": rmse}
    if count == 1:
        return found
    deviation = float(np.std(misses, ddof=1))
    # A sample variance varies by (fourth moment - variance^2 (n - 3) / (n - 1)) / n.
    excess = np.mean((misses - bias) ** 4) - deviation**4 * (count - 3) / (count - 1)
    of_squares = math.hypot(np.std(misses**2, ddof=1) / math.sqrt(count), 2 * bias * truth_error)
    return found | {
        "bias_error": math.hypot(deviation / math.sqrt(count), truth_error),
        "deviation": deviation,
        "deviation_error": math.sqrt(max(excess, 0) / count) / (2 * deviation or 1),
        "rmse_error": of_squares / (2 * rmse or 1),
    }


def _mean(values: np.ndarray) -> float | None:
    return float(np.mean(values)) if len(values) else None
