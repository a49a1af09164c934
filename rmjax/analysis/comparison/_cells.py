"""One estimator on one problem at one budget: its runs, and their errors."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._internal._arrays import taken
from ..._internal._batching import batch_map
from ..._internal._checks import held_warnings
from ...core._measures import loss_probability
from ...core._risk import Risk
from .._runs import Row

_GROUP = 16  # runs at a time on each accelerator
_NO_FIGURES = {"seconds", "warning", "verdicts"}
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
    """`runs` holds the repetitions that ended, and `failure` what stopped the next one.

    A run has its figures, and if there are any, its first `"warning"` and its `"verdicts"`.

    A cell of equal time has its `seconds`. Its budget is the one that fills them, or the most that
    a run spent if the estimator was given the time itself.
    """

    problem: str
    estimator: str
    budget: int
    runs: Sequence[Row]
    failure: str | None = None
    seconds: float | None = None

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
            "seconds": self.seconds,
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
    texts = {
        "warning": str(caught[0]) if caught else "",
        "verdicts": " ".join(name for name, applies in risk.verdicts.items() if applies),
    }
    return row | {name: text for name, text in texts.items() if text}


def mapped_runs(
    run: Callable[[Any], Risk], keys: list[Any], level: float, threshold: float | None
) -> Iterator[Row]:
    """Runs that are compiled once and mapped over the devices, or in turn if they cannot be traced.

    Each has an equal share of its group's time, and the first has that of compiling too.
    """

    def one(key: Any) -> Risk:
        risk = run(key)
        found = _beyond(risk, threshold)
        found["gradient_evaluations"] = risk.diagnostics.get("gradient_evaluations", 0)
        extras: Row = {"interval": risk.interval, "standard_errors": risk.standard_errors}
        figures = risk.mean, risk.value_at_risk, risk.expected_shortfall
        extras["verdicts"] = risk.verdicts
        return Risk(*figures, risk.level, risk.evaluations, diagnostics=found, **extras)

    on_cpu, start = jax.default_backend() == "cpu", time.perf_counter()
    size = min(len(keys), jax.device_count() * (1 if on_cpu else _GROUP))
    mapped = jax.jit(functools.partial(batch_map, one, block_size=1 if on_cpu else None))
    try:
        with held_warnings(UserWarning):
            compiled = mapped.lower(jnp.stack(keys[:size])).compile()
    except TypeError:
        yield from (timed_run(functools.partial(run, key), level, threshold) for key in keys)
        return
    compiling = time.perf_counter() - start
    for first in range(0, len(keys), size):
        group, start = keys[first : first + size], time.perf_counter()
        risks = jax.device_get(compiled(jnp.stack((group * size)[:size])))
        each = (time.perf_counter() - start) / size
        for index in range(len(group)):
            risk = taken(risks, index)
            risk.diagnostics["threshold"] = threshold if len(risk.diagnostics) > 1 else None
            seconds = round(each + compiling * (first + index == 0), 5)
            yield timed_run(lambda: risk, level, threshold) | {"seconds": seconds}  # noqa: B023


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
    return found | {name: float(x) for name, x in _beyond(risk, threshold).items()}


def _beyond(risk: Risk, threshold: float | None) -> Row:
    """The probability of a loss beyond the threshold, if the result tells it."""
    if threshold is not None and risk.diagnostics.get("threshold") == threshold:
        return {"loss_probability": risk.diagnostics["loss_probability"]}
    if threshold is None or risk.losses is None:
        return {}
    ratios = risk.likelihood_ratios
    return {"loss_probability": loss_probability(risk.losses, threshold, likelihood_ratios=ratios)}


def same_figures(new: Row, old: Row) -> bool:
    """Whether two runs agree, up to the rounding that another number of threads may bring."""
    names = new.keys() - _NO_FIGURES
    if names != old.keys() - _NO_FIGURES:
        return False
    spread = abs(old["capital"])
    return all(
        np.allclose(
            new[name], old[name], rtol=1e-6, atol=1e-5 * spread * (name in list(MEASURES)[:4])
        )
        for name in names
    )


def close_figures(new: Row, old: Row) -> bool:
    """Whether two runs that chose their own sizes agree, within four of their standard errors."""
    names = [name for name in MEASURES if f"{name}_error" in new.keys() & old.keys()]
    return bool(names) and all(
        abs(new[name] - old[name]) <= 4 * math.hypot(new[f"{name}_error"], old[f"{name}_error"])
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
