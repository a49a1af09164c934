"""The risk of a table's column.

`measure_table` runs in NumPy, since importing JAX would take longer than the work.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, overload

import numpy as np
from jaxtyping import Float

from .._internal._faults import TableError
from .._internal._warnings import FitWarning, warn
from ..core._tail import checked_level, var_and_es
from ..io._names import words_of
from ..io._reading import read
from ..io._table import Table
from . import _scenarios as scenarios

if TYPE_CHECKING:
    from ..core._measures import Measure
    from ..core._risk import Risk

_THIN_TAIL = 10  # with fewer scenarios beyond the level, the figures are noisy
# The names of columns that hold profits and losses, as `words_of` spells them.
_PROFITS = re.compile(
    r"(^|[\W_])(pn_?l|p_?[&/]?_?l|p_and_l|profits?|gains?|returns?|earnings|income|surplus|nav|pvfp"
    r"|b?of$|own_?funds|net_?assets?|available_capital|gewinn|guv|eigenmittel|fonds_propres)([\W_]|$)"
)
_LOSSES = re.compile(r"loss|shortfall")
_BOTH = re.compile(r"(profit|gain)s?[\W_]*(and|or)?[\W_]*loss")  # as in "gain/(loss)"


class Meaning(NamedTuple):
    """The arguments of `risk` that say how a table is meant."""

    weights: str | Literal[False] | None
    likelihood_ratios: str | None
    profit: bool
    loss: bool
    where: Mapping[str, object] | None
    pool: bool
    low_level: bool


class ColumnRisk(NamedTuple):
    """The figures of `rmjax.Risk`, with each row's loss and the ratio of its mass to the mean."""

    mean: np.float64
    value_at_risk: np.float64
    expected_shortfall: np.float64
    level: float
    losses: Float[np.ndarray, " rows"]
    ratios: Float[np.ndarray, " rows"] | None

    @property
    def capital(self) -> np.float64:
        return self.expected_shortfall - self.mean

    def as_risk(self, measures: Mapping[str, Measure] | None = None) -> Risk:
        """The library's record, which here holds NumPy's float64 in place of JAX's arrays."""
        import jax

        from ..core._measures import require_measures
        from ..core._risk import Risk

        mean, var, es, level, losses, ratios = tuple[Any, ...](self)
        mass, more = np.ones_like(losses) if ratios is None else ratios, dict[str, Any]()
        with jax.enable_x64(True):
            for name, measure in require_measures(measures).items():
                more[name] = np.float64(measure(*jax.device_put((losses, mass / mass.sum()))))
                if not np.isfinite(more[name]):
                    raise ValueError(f"The measure {name!r} is not finite on this table.")
        return Risk(mean, var, es, level, 0, losses=losses, likelihood_ratios=ratios, measures=more)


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
    weights: str | Literal[False] | None = None,
    likelihood_ratios: str | None = None,
    profit: bool = False,
    by: str | Sequence[str] | None = None,
    measures: Mapping[str, Measure] | None = None,
    loss: bool = False,
    where: Mapping[str, object] | None = None,
    pool: bool = False,
    low_level: bool = False,
    **options: Any,
) -> Risk | dict[Any, Risk]:
    """The mean, VaR and expected shortfall of a column of losses, in float64.

    The figures are NumPy's, so that they keep their digits. Nothing is known of how the rows were
    drawn, so there is no interval. A table of profits, or with probabilities or several dates, is
    refused until an argument says how it is meant.

    Args:
        table: anything that `rmjax.tables.read` takes, with its `options`.
        column: it may be left out if there is only one beside the ids.
        weights, likelihood_ratios: columns, with the meaning of those of `rmjax.value_at_risk`.
            With `weights=False` the rows are equally likely, whatever other columns there are.
        profit: whether the column holds profits or own funds, whose lowest values are the worst.
            All figures are then those of the loss, which is the column with its sign changed.
        by: a column, such as a date, whose rows of each value are measured apart. The result is
            then a dict from each value, as text, to its `Risk`, in the table's order. With a list
            of columns, the keys are tuples.
        measures: by name, further functions `f(losses, weights)`, such as those of
            `rmjax.measures`, for `risk.measures`. Likelihood ratios are normalised for them.
        loss: the column holds losses, although it is named like a profit.
        where: only the rows with these values in these columns, as in `{"year": 5}`.
        pool: all rows are scenarios of one distribution, although they have several dates.
        low_level: a `level` under 0.5 is meant, and is not the probability of the tail.

    >>> import rmjax
    >>> float(rmjax.tables.risk({"loss": range(1, 101)}, "loss", level=0.9).expected_shortfall)
    95.5
    >>> table = {"desk": ["fx", "rates"] * 50, "pnl": range(-50, 50)}
    >>> float(rmjax.tables.risk(table, profit=True, by="desk", level=0.8)["fx"].value_at_risk)
    30.0
    """
    meaning = Meaning(weights, likelihood_ratios, profit, loss, where, pool, low_level)
    groups = [by] if isinstance(by, str) else list(by or ())
    _, found = measure_table(table, column, level, groups, meaning, options)
    risks = {labels: one.as_risk(measures) for labels, one in found.items()}
    if by is None:
        return risks[()]
    return {labels[0]: one for labels, one in risks.items()} if isinstance(by, str) else risks


def measure_table(
    table: Any, column: str | None, level: float, by: list[str], meaning: Meaning, options: dict
) -> tuple[str, dict[tuple[str, ...], ColumnRisk]]:
    """The column of losses, and its risks by the groups' labels, which are `()` without `by`."""
    weights, likelihood_ratios, profit, loss, where, pool, low_level = meaning
    level = checked_level(level)
    if level < 0.5 and not low_level:
        raise ValueError(
            f"The level {level:.10g} leaves {100 * (1 - level):.10g}% of the rows in the tail. For"
            f" the worst {100 * level:.10g}%, the level {1 - level:.10g} is probably meant. If not,"
            " give --low-level (in Python, low_level=True)."
        )
    if profit and loss:
        raise ValueError("Give profit or loss, not both.")
    if weights and likelihood_ratios is not None:
        raise ValueError("Give weights or likelihood_ratios, not both.")
    weighting = likelihood_ratios or weights
    others = [*by, *(where or ()), *([weighting] if weighting else [])]
    source = read(table, expect=[column, *others] if column else others, **options)
    source.require(others)
    source = scenarios.rows_where(source, where)
    column = _guess_loss_column(source, others) if column is None else source._column(column).name
    values, words = source.numbers(column)[:, 0], words_of(column)
    if source._column(column) not in source._others(by):
        raise ValueError(f"Column {column} cannot both hold the losses and tell their groups.")
    is_profit = _BOTH.search(words) or (_PROFITS.search(words) and not _LOSSES.search(words))
    if is_profit and not (profit or loss):
        raise TableError(
            f"Column {column} is named like a profit. Give --profit if its lowest values are the"
            " worst, or --loss if its highest are (in Python, profit=True or loss=True)."
        )
    if not pool:
        scenarios.require_one_date(source, [column, *others], by)
    losses = 0 - values if profit else values  # not `-values`, which would give -0.0
    parts, groups = scenarios.groups_of(source, by), {}
    mass = scenarios.weights_of(source, weighting, [column, *others], len(parts))
    for labels, rows in parts.items():
        ratios = None if mass is None else mass[rows]
        place = ", ".join([source.name, *map(" ".join, zip(by, labels, strict=True))])
        if ratios is not None and not ratios.any():
            raise TableError(f"{place}, column {weighting}: the weights are all zero.")
        if ratios is not None and weights:  # weights are relative, unlike likelihood ratios
            ratios = ratios / ratios.max()  # so that their sum cannot overflow
            ratios /= ratios.mean()
        elif ratios is not None and ratios.mean() <= 1 - level:
            raise TableError(
                f"{place}: the likelihood_ratios average less than 1 - level, so the sample does"
                " not reach down to the quantile. Use a smaller shift, or keep some unshifted"
                " scenarios."
            )
        groups[labels] = _column_risk(losses[rows], ratios, level)
    fewest = min(len(group.losses) for group in groups.values())
    if round(fewest * (1 - level), 6) < _THIN_TAIL and mass is None:
        warn(
            f"{fewest:,} scenarios leave only {fewest * (1 - level):.2g} in the tail beyond level"
            f" {level}, so VaR and expected shortfall are noisy. Use more, or importance sampling.",
            FitWarning,
        )
    return column, groups


def _column_risk(losses: np.ndarray, ratios: np.ndarray | None, level: float) -> ColumnRisk:
    probabilities = None if ratios is None else ratios / len(losses)
    var, shortfall = map(np.float64, var_and_es(losses, 1 - level, probabilities))
    return ColumnRisk(np.average(losses, weights=ratios), var, shortfall, level, losses, ratios)


def _guess_loss_column(table: Table, others: Sequence[str]) -> str:
    """The column of losses, if there is only one beside these `others`, ids and dates."""
    left = [x for x in table._others(others) if not scenarios.is_row_label(table, x)]
    left = [column for column in left if not scenarios.is_calendar(column.name)]
    if len(left) > 1:
        left = [column for column in left if column.has_numbers]
    if len(left) > 1:
        left = [column for column in left if not scenarios.is_weight(column.name)]
    if len(left) != 1:
        doubt = "" if left else " Is the column of losses missing?"
        raise ValueError(
            f"Name the column of losses with --column. {table.name} has:"
            f" {', '.join(table.names)}.{doubt}"
        )
    return left[0].name
