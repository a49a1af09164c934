"""The risk of a table's column.

`measure_table` runs in NumPy, since importing JAX would take longer than the work. So JAX is
imported only inside the functions that need it.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, overload
from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._internal._faults import TableError, faults_where
from .._internal._warnings import FitWarning, warn
from ..core._tail import checked_level, var_and_es, warn_of_low_level
from ..io._names import words_of
from ..io._reading import read
from ..io._table import Table
from ._columns import is_row_label, masses

if TYPE_CHECKING:
    from jaxtyping import Float, Int

    from ..core._measures import Measure
    from ..core._risk import Risk

_THIN_TAIL = 10  # with fewer scenarios beyond the level, the figures are noisy
# The names of columns that hold profits, losses and dates, as `words_of` spells them.
_PROFITS = re.compile(
    r"(^|[\W_])(pn_?l|p_?[&/]?_?l|p_and_l|profits?|gains?|returns?|earnings|income|surplus|nav|pvfp"
    r"|b?of$|own_?funds|net_?assets?|available_capital|gewinn|guv|eigenmittel|fonds_propres)([\W_]|$)"
)
_LOSSES = re.compile(r"(?<!profit_and_)(?<!profit_&_)(?<!profit[/_&])loss|shortfall")
_DATES = re.compile(r"(.*_)?(date|horizon)|time|time_?step|step|day|period|year|month")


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
    weights: str | None,
    likelihood_ratios: str | None,
    profit: bool,
    by: Sequence[str],
    **options: Any,
) -> GroupedRisks:
    """Read the table, find its column of losses, and measure each group. See `risk`."""
    level = checked_level(level)
    if weights is not None and likelihood_ratios is not None:
        raise ValueError("Give weights or likelihood_ratios, not both.")
    weighting = weights or likelihood_ratios
    others = [*by, weighting] if weighting else list(by)
    source = read(table, expect=[column, *others] if column else others, **options)
    source.require(others)
    column = _guess_loss_column(source, others) if column is None else column
    values = source.numbers(column)[:, 0]
    column = source.names[source._index(column)]
    if source._index(column) in map(source._index, by):
        raise ValueError(f"Column {column} cannot both hold the losses and tell their groups.")
    losses = 0 - values if profit else values  # not `-values`, which would give -0.0
    mass = masses(source, weighting) if weighting else None
    warn_of_low_level(level)
    _warn_of_sign(column, profit)
    if not by:
        _warn_of_dates(source, column)
    groups = {}
    for labels, rows in _groups(source, by):
        ratios = None if mass is None else mass[rows]
        where = ", ".join([source.name, *map(" ".join, zip(by, labels, strict=True))])
        if ratios is not None and not ratios.any():
            raise TableError(f"{where}, column {weighting}: the weights are all zero.")
        if ratios is not None and weights:  # weights are relative, unlike likelihood ratios
            ratios = ratios / ratios.max()  # so that their sum cannot overflow
            ratios /= ratios.mean()
        elif ratios is not None and ratios.mean() <= 1 - level:
            raise TableError(
                f"{where}: the likelihood_ratios average less than 1 - level, so the sample does"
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
    if len(left) > 1:
        left = [index for index in left if not is_row_label(table, index)]
    if len(left) > 1:
        left = [index for index in left if not _is_calendar(table, index)]
    if len(left) > 1:
        left = [index for index in left if table._has_numbers(index)]
    if len(left) != 1:
        raise ValueError(
            f"Name the column of losses with --column. {table.name} has: {', '.join(table.names)}."
        )
    name = table.names[left[0]]
    if is_row_label(table, left[0]) or _is_calendar(table, left[0]):
        message = "was measured, since there is no other, but it is named like an id or a date"
        warn(f"Column {name} {message}. Is the column of losses missing?")
    return name


def _is_calendar(table: Table, index: int) -> bool:
    return bool(_DATES.fullmatch(words_of(table.names[index])))


def _groups(
    table: Table, by: Sequence[str]
) -> Iterator[tuple[tuple[str, ...], Int[np.ndarray, " rows"] | slice]]:
    """Each group's labels and rows, in the order of their first rows."""
    if not by:
        yield (), slice(None)
        return
    columns = [table._columns[table._index(name)].cast(pa.string()) for name in by]
    for name, cells in zip(by, columns, strict=True):
        if cells.null_count:
            table.refuse(faults_where(np.asarray(cells.is_null()), name, table.text(name), ""))
        _require_one_spelling(name, pc.unique(cells).to_pylist())
    keys = pc.binary_join_element_wise(*columns, "\0")
    codes = np.asarray(pc.index_in(keys, pc.unique(keys)))
    for rows in np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1]):
        yield tuple(cells[rows[0]].as_py() for cells in columns), rows


def _require_one_spelling(column: str, labels: list[str]) -> None:
    """Labels that differ only in case, or in how an accent is stored, may be one group or two."""
    seen: dict[str, str] = {}
    for label in labels:
        if (first := seen.setdefault(normalize("NFC", label).casefold(), label)) != label:
            raise ValueError(
                f"Column {column} has both {first!r} and {label!r}. Spell them alike if they are"
                " one group, or rename one of them."
            )


def _warn_of_sign(column: str, profit: bool) -> None:
    words = words_of(column)
    if _LOSSES.search(words):
        if profit:
            message = "is named like a loss, but was read as a profit, so its lowest values count"
            warn(f"Column {column} {message} as the worst.")
    elif not profit and _PROFITS.search(words):
        warn(
            f"Column {column} is named like a profit, but was read as a loss. If its lowest values"
            " are the worst, give --profit (in Python, profit=True)."
        )


def _warn_of_dates(table: Table, column: str) -> None:
    """Warn of a column whose dates repeat, so that the table holds several distributions."""
    for name, cells in zip(table.names, table._columns, strict=True):
        if name != column and _DATES.fullmatch(words_of(name)):
            count = pc.count_distinct(cells).as_py()
            if 1 < count <= len(table) / 2:
                warn(
                    f"The rows of {count:,} values of {name} were measured together. For figures"
                    f" at each, give --by {name} (in Python, by=)."
                )
                return
