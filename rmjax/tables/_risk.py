"""The risk of a table's column."""

from collections.abc import Mapping, Sequence
from typing import Any, overload

import jax
import numpy as np

from .._internal._arrays import replace
from .._internal._checks import FitWarning, require
from ..core._measures import Measure, require_measures
from ..core._risk import Risk
from ._tails import Tail, measure_table


@overload
def risk(table: Any, column: str | None = None, *, by: None = None, **options: Any) -> Risk: ...
@overload
def risk(
    table: Any, column: str | None = None, *, by: str | Sequence[str], **options: Any
) -> dict[Any, Risk]: ...
def risk(
    table: Any,
    column: str | None = None,
    *,
    level: float = 0.99,
    weights: str | None = None,
    likelihood_ratios: str | None = None,
    profit: bool = False,
    by: str | Sequence[str] | None = None,
    measures: Mapping[str, Measure] | None = None,
    **options: Any,
) -> Risk | dict[Any, Risk]:
    """The mean, VaR and expected shortfall of a column of losses, in float64.

    The figures are NumPy's, so that they keep their digits. Nothing is known of how the rows were
    drawn, so there is no interval.

    Args:
        table: anything that `rmjax.tables.read` takes, with its `options`.
        column: it may be left out if there is only one beside the ids.
        weights, likelihood_ratios: columns, with the meaning of those of `rmjax.value_at_risk`.
        profit: whether the column holds profits or own funds, whose lowest values are the worst.
            All figures are then those of the loss, which is the column with its sign changed.
        by: a column, such as a date, whose rows of each value are measured apart. The result is
            then a dict from each value, as text, to its `Risk`, in the table's order. With a list
            of columns, the keys are tuples.
        measures: by name, further functions `f(losses, weights)`, such as those of
            `rmjax.measures`, for `risk.measures`. Likelihood ratios are normalised for them.

    >>> import rmjax
    >>> float(rmjax.tables.risk({"loss": range(1, 101)}, "loss", level=0.9).expected_shortfall)
    95.5
    >>> table = {"desk": ["fx", "rates"] * 50, "pnl": range(-50, 50)}
    >>> float(rmjax.tables.risk(table, profit=True, by="desk", level=0.8)["fx"].value_at_risk)
    30.0
    """
    found = measure_table(
        table,
        column,
        level=level,
        weights=weights,
        likelihood_ratios=likelihood_ratios,
        profit=profit,
        by=[by] if isinstance(by, str) else list(by or ()),
        noisy=FitWarning,
        **options,
    )
    risks = {
        labels: replace(as_risk(tail, found.level), measures=measures_of(tail, measures))
        for labels, tail in found.groups.items()
    }
    if by is None:
        return risks[()]
    return {labels[0]: one for labels, one in risks.items()} if isinstance(by, str) else risks


def measures_of(tail: Tail, measures: Mapping[str, Measure] | None) -> dict[str, Any]:
    mass, found = np.ones_like(tail.losses) if tail.ratios is None else tail.ratios, {}
    with jax.enable_x64(True):
        for name, measure in require_measures(measures).items():
            found[name] = np.float64(measure(*jax.device_put((tail.losses, mass / mass.sum()))))
            require(np.isfinite(found[name]), f"The measure {name!r} is not finite on this table.")
    return found


def as_risk(tail: Tail, level: float) -> Risk:
    mean, var, shortfall, losses, ratios = tuple[Any, ...](tail)
    return Risk(mean, var, shortfall, level, 0, losses=losses, likelihood_ratios=ratios)
