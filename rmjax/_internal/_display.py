"""Results that print their figures, and show as a table in a notebook."""

import html
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ._checks import is_traced

_MOST_DATES = 24


class Figures(NamedTuple):
    """What a result shows. The first row is the header, and the first column names the rows."""

    title: str
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()


class ShowsFigures(eqx.Module):
    """A record that prints its `_figures`. While it has no values, it prints its shapes."""

    def _figures(self) -> Figures:
        raise NotImplementedError

    def _shown(self) -> Figures | None:
        leaves = jax.tree.leaves(self)
        if is_traced(leaves) or any(isinstance(x, jax.ShapeDtypeStruct) for x in leaves):
            return None
        try:
            return self._figures()
        except (TypeError, ValueError, IndexError):  # `tree.map` has put other things in its fields
            return None

    def __repr__(self) -> str:
        if (shown := self._shown()) is None:
            return eqx.tree_pformat(self)
        widths = [max(map(len, column)) for column in zip(*shown.rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in shown.rows]
        return "\n".join([shown.title, *lines, *shown.notes])

    def _repr_html_(self) -> str | None:
        if (shown := self._shown()) is None:
            return None

        def tagged(tag: str, texts: Sequence[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        header, *body = shown.rows
        rows = "".join(f"<tr>{tagged('td', row)}</tr>" for row in body)
        return (
            f"<table>{tagged('caption', [shown.title])}<thead><tr>{tagged('th', header)}</tr>"
            f"</thead><tbody>{rows}</tbody></table>{tagged('p', shown.notes)}"
        )


def with_error(value: Any, error: Any = None) -> str:
    """A figure to the second digit of its standard error, or a list of them after `vmap`."""
    value = np.asarray(value, float)
    errors = np.broadcast_to(np.nan if error is None else np.asarray(error, float), value.shape)
    if value.ndim:
        cells = [with_error(*pair) for pair in zip(value[:6], errors[:6], strict=True)]
        return f"[{', '.join(cells + ['...'] * (len(value) > 6))}]"
    figure, spread = float(value), float(errors)
    if not (0 < spread < math.inf and math.isfinite(figure)):
        form = ",.0f" if 1e5 <= abs(figure) < 1e15 else ",.6g"
        return format(figure, form) + f" ± {spread:g}" * (not math.isnan(spread))
    decimals = max(1 - math.floor(math.log10(max(spread, 1e-7 * abs(figure)))), 0)
    if decimals > 8 or spread < 10.0**-decimals:
        return f"{figure:,.7g} ± {spread:.2g}"
    return f"{figure:,.{decimals}f} ± {spread:,.{decimals}f}"


def counted(count: Any) -> str:
    """A count, or after `vmap` the largest."""
    return f"{int(np.max(count)):,}"


def by_date(
    result: Any, columns: Mapping[str, str], times: Sequence[float] | None
) -> list[list[str]]:
    """A row for each date, and a column for each of the result's named figures that it has."""
    found = {name: x for name in columns if (x := getattr(result, name)) is not None}
    dates = np.shape(next(iter(found.values())))[-1]
    rows = [["Date" if times is None else "Years", *(columns[name] for name in found)]]
    for date in range(dates):
        if dates <= _MOST_DATES or min(date, dates - 1 - date) < _MOST_DATES // 2:
            pairs = ((x, result.standard_errors.get(name)) for name, x in found.items())
            cells = ([np.asarray(x)[..., date] for x in pair if x is not None] for pair in pairs)
            label = f"{date if times is None else times[date]:.4g}"
            rows.append([label, *(with_error(*cell) for cell in cells)])
        elif date == _MOST_DATES // 2:
            rows.append(["..."] * len(rows[0]))
    return rows
