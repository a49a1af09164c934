"""The risk of a table's column.

`measure_table` runs in NumPy, since importing JAX would take longer than the work. So JAX is
imported only inside the functions that need it.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, overload

import numpy as np

from .._internal._faults import TableError
from .._internal._warnings import FitWarning, warn
from ..core._tail import checked_level, var_and_es
from ..io._names import words_of
from ..io._reading import read
from ..io._table import Table
from ._columns import is_row_label
from ._scenarios import groups_of, is_calendar, is_weight, require_one_date, rows_where, weights_of

if TYPE_CHECKING:
    from jaxtyping import Float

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


class ColumnRisk(NamedTuple):
    """The figures of `rmjax.Risk`, with each row's loss and the ratio of its mass to the mean."""

    mean: np.float64
    value_at_risk: np.float64
    expected_shortfall: np.float64
    losses: Float[np.ndarray, " rows"]
    ratios: Float[np.ndarray, " rows"] | None

    @property
    def capital(self) -> np.float64:
        return self.expected_shortfall - self.mean


class GroupedRisks(NamedTuple):
    """A column's risks by the labels of their groups, which are `()` for the whole table."""

    column: str
    level: float
    groups: dict[tuple[str, ...], ColumnRisk]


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
    found = measure_table(
        table,
        column,
        level=level,
        weights=weights,
        likelihood_ratios=likelihood_ratios,
        profit=profit,
        loss=loss,
        where=where,
        pool=pool,
        low_level=low_level,
        by=[by] if isinstance(by, str) else list(by or ()),
        **options,
    )
    risks = {labels: as_risk(one, found.level, measures) for labels, one in found.groups.items()}
    if by is None:
        return risks[()]
    return {labels[0]: one for labels, one in risks.items()} if isinstance(by, str) else risks


def as_risk(found: ColumnRisk, level: float, measures: Mapping[str, Measure] | None = None) -> Risk:
    """The library's record, which here holds NumPy's float64 in place of JAX's arrays."""
    from ..core._risk import Risk

    mean, var, shortfall, losses, ratios = tuple[Any, ...](found)
    further = measures_of(found, measures)
    return Risk(
        mean, var, shortfall, level, 0, losses=losses, likelihood_ratios=ratios, measures=further
    )


def measures_of(found: ColumnRisk, measures: Mapping[str, Measure] | None) -> dict[str, Any]:
    """Further measures of the column by name, in float64."""
    import jax

    from ..core._measures import require_measures

    mass, values = np.ones_like(found.losses) if found.ratios is None else found.ratios, {}
    with jax.enable_x64(True):
        for name, measure in require_measures(measures).items():
            values[name] = np.float64(measure(*jax.device_put((found.losses, mass / mass.sum()))))
            if not np.isfinite(values[name]):
                raise ValueError(f"The measure {name!r} is not finite on this table.")
    return values


def measure_table(
    table: Any,
    column: str | None,
    *,
    level: float,
    weights: str | Literal[False] | None,
    likelihood_ratios: str | None,
    profit: bool,
    loss: bool,
    where: Mapping[str, object] | None,
    pool: bool,
    low_level: bool,
    by: Sequence[str],
    **options: Any,
) -> GroupedRisks:
    """Read the table, find its column of losses, and measure each group. See `risk`."""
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
    source = rows_where(source, where)
    column = _guess_loss_column(source, others) if column is None else column
    values = source.numbers(column)[:, 0]
    column = source.names[source._index(column)]
    if source._index(column) in map(source._index, by):
        raise ValueError(f"Column {column} cannot both hold the losses and tell their groups.")
    losses = 0 - values if profit else values  # not `-values`, which would give -0.0
    if not profit and not loss:
        _require_loss(column)
    if not pool:
        require_one_date(source, [column, *([weighting] if weighting else [])], by)
    parts = dict(groups_of(source, by))
    mass = weights_of(source, weighting, [column, *others], len(parts))
    groups = {}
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
    return GroupedRisks(column, level, groups)


def _column_risk(losses: np.ndarray, ratios: np.ndarray | None, level: float) -> ColumnRisk:
    probabilities = None if ratios is None else ratios / len(losses)
    var, shortfall = map(np.float64, var_and_es(losses, 1 - level, probabilities))
    return ColumnRisk(np.average(losses, weights=ratios), var, shortfall, losses, ratios)


def _guess_loss_column(table: Table, others: Sequence[str]) -> str:
    """The column of losses, if there is only one beside these `others`, ids and dates."""
    taken = set(map(table._index, others))
    left = [index for index in range(len(table.names)) if index not in taken]
    left = [k for k in left if not is_row_label(table, k) and not is_calendar(table.names[k])]
    if len(left) > 1:
        left = [index for index in left if table._has_numbers(index)]
    if len(left) > 1:
        left = [index for index in left if not is_weight(table.names[index])]
    if len(left) != 1:
        doubt = "" if left else " Is the column of losses missing?"
        raise ValueError(
            f"Name the column of losses with --column. {table.name} has:"
            f" {', '.join(table.names)}.{doubt}"
        )
    return table.names[left[0]]


def _require_loss(column: str) -> None:
    words = words_of(column)
    if _BOTH.search(words) or (_PROFITS.search(words) and not _LOSSES.search(words)):
        raise TableError(
            f"Column {column} is named like a profit. Give --profit if its lowest values are the"
            " worst, or --loss if its highest are (in Python, profit=True or loss=True)."
        )
