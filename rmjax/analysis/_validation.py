"""What `rmjax.validate` returns, and how it prints."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from .._internal._checks import Judged
from ..core._measures import Estimate
from ..core._risk import Printout, ShowsFigures, counted, with_error


class Criterion(NamedTuple):
    """An error of the proxy, its standard error and its limit, each as a share of the capital.

    Attributes:
        outcome: `"passed"`, `"failed"` or `"undecided"`.
    """

    label: str
    value: float
    standard_error: float
    limit: float
    outcome: str


class Points(NamedTuple):
    """Scenarios with the proxy's values, and those of nested simulation with their errors.

    Attributes:
        moves: along a factor, its position in each scenario, in standard deviations.
    """

    drivers: Float[np.ndarray, " n *outer"]
    proxy: Float[np.ndarray, " n"]
    nested: Float[np.ndarray, " n"]
    standard_errors: Float[np.ndarray, " n"]
    moves: Float[np.ndarray, " n"] | None


class Validation(ShowsFigures, Judged):
    """The result of `rmjax.validate`.

    Attributes:
        criteria: by name, each `Criterion`, with a `value`, `standard_error`, `limit` and
            `outcome`. `"capital"` is the error of the proxy's own capital.
        capital: by nested simulation. The criteria are shares of it.
        capital_name: `"solvency capital"` or `"capital"`.
        bulk, tail, factors: scenarios to plot, the last by factor. Each has `drivers`, the values
            `proxy` and `nested`, and the latter's `standard_errors`. A factor's has its `moves`.
        evaluations: all that the validation spent.
    """

    criteria: dict[str, Criterion]
    capital: Estimate
    capital_name: str
    bulk: Points
    tail: Points
    factors: dict[str, Points]
    level: float
    confidence: float
    evaluations: int
    verdicts: dict[str, Bool[Array, ""]] = eqx.field(default_factory=dict)

    @property
    def outcome(self) -> str:
        """`"failed"` if any criterion has, `"passed"` if all have, and otherwise `"undecided"`."""
        outcomes = {criterion.outcome for criterion in self.criteria.values()}
        return next(x for x in ("failed", "undecided", "passed") if x in outcomes)

    @property
    def passed(self) -> bool:
        """Whether every criterion was shown to hold."""
        return self.outcome == "passed"

    def _concern(self, name: str) -> str:
        return (
            "The nested simulation is too noisy to decide the validation, so the proxy has not"
            f" passed. Give validate a budget well above {counted(self.evaluations)} evaluations."
        )

    def _figures(self) -> Printout:
        rows = [["Criterion", "Error", "Limit", "Outcome"]]
        for label, value, error, limit, outcome in self.criteria.values():
            text = with_error(100 * value, 100 * error).replace(" ±", "% ±") + "%"
            rows.append(
                [label, text if value or error else "none", f"{100 * limit:.10g}%", outcome]
            )
        title = f"Validation by {counted(self.evaluations)} new evaluations: {self.outcome}"
        notes = (
            "An error is the proxy's figure less that of nested simulation, ± one standard error.",
            f"It is a share of the nested {self.capital_name} at {100 * self.level:.10g}%,"
            f" which is {with_error(*self.capital)}.",
            "A criterion passes if its error is within the limit with"
            f" {100 * self.confidence:.10g}% confidence.",
            "It fails if the error is clearly beyond the limit, and is otherwise undecided.",
        )
        return Printout(title, rows, [*notes, *self.concerns()])
