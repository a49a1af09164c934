"""A proxy's values on a table, and the tail of a table's column."""

from typing import Any

import jax
import numpy as np

from .._internal._arrays import as_float
from .._internal._checks import require, warn_if
from .._internal._faults import Fault, TableError
from ..core._measures import tail_measures
from ..core._proxy import Proxy
from ..core._risk import Risk
from ..io._reading import read
from ..io.saving._file import proxy_dtype
from ..proxies._named import Named, input_names
from ..sampling._scenarios import require_tail, warn_of_thin_tail
from ._columns import masses
from ._selection import values_and_slopes

_FAR = 0.25  # of the training range, beyond either end


def predict(
    proxy: Proxy, table: Any, *, greeks: bool = False, **options: Any
) -> dict[str, np.ndarray]:
    """The columns `value` and, with `greeks`, `d_<input>`, in the proxy's own precision.

    Inputs are found by name, in any order. Columns without names are taken in order. It warns of
    inputs beyond the training range by more than a quarter of its width. A proxy of several outputs
    gives `value1`, `d1_<input>` and so on.

    Args:
        table: anything that `rmjax.tables.read` takes, with its `options`.
    """
    if not isinstance(proxy, Proxy):
        raise TypeError(
            f"Expected the arguments (proxy, table); the first is {type(proxy).__name__}."
        )
    names = input_names(proxy)
    source = read(table, expect=names, **options)
    counted = source.names == tuple(f"x{k + 1}" for k in range(len(source.names)))
    by_place = len(source._unnamed) == len(source.names) or (
        counted and not any(name in source for name in names)
    )
    if by_place and len(source.names) != len(names):
        raise TableError(
            f"{source.name} has {len(source.names)} columns without names, but the proxy takes"
            f" {len(names)} inputs: {', '.join(names)}."
        )
    x = source.numbers(source.names if by_place else names)
    if isinstance(proxy, Named) and proxy.bounds is not None:
        for name, values, (low, high) in zip(
            names, x.T, np.asarray(proxy.bounds, float).T, strict=True
        ):
            slack = _FAR * (high - low) + 1e-6 * abs(high)
            far = np.flatnonzero((values < low - slack) | (values > high + slack))
            if len(far):
                warn_if(
                    True,
                    f"{name} lies far outside its training range, {low:.6g} to {high:.6g}, in"
                    f" {len(far):,}"
                    f" of {len(x):,} rows, first in {source._place(far[0])} ({values[far[0]]:.6g})."
                    " The proxy is not to be trusted there.",
                )
    dtype = proxy_dtype(proxy)
    with jax.enable_x64(dtype == np.float64), np.errstate(over="ignore"):
        value, *slopes = map(
            np.asarray, values_and_slopes(proxy, as_float(x.astype(dtype)), greeks)
        )
    marks = [""] if value.ndim == 1 else [str(k + 1) for k in range(value.shape[1])]
    columns = dict(
        zip([f"value{mark}" for mark in marks], value.reshape(len(x), -1).T, strict=True)
    )
    for matrix in slopes:
        titles = [f"d{mark}_{name}" for mark in marks for name in names]
        columns |= dict(zip(titles, matrix.reshape(len(x), -1).T, strict=True))
    source.refuse(
        Fault(int(row), name, "the proxy has no finite figure for these inputs")
        for name, values in columns.items()
        for row in np.flatnonzero(~np.isfinite(values))
    )
    return columns


def risk(
    table: Any,
    column: str | None = None,
    *,
    level: float = 0.99,
    weights: str | None = None,
    likelihood_ratios: str | None = None,
    **options: Any,
) -> Risk:
    """The mean, VaR and expected shortfall of a column of losses, in float64.

    The figures are NumPy's, so that they keep their digits. Nothing is known of how the rows were
    drawn, so there is no interval.

    Args:
        table: anything that `rmjax.tables.read` takes, with its `options`.
        column: it may be left out if there is only one.
        weights, likelihood_ratios: columns, with the meaning of those of `rmjax.value_at_risk`.

    >>> import rmjax
    >>> float(rmjax.tables.risk({"loss": range(1, 101)}, "loss", level=0.9).expected_shortfall)
    95.5
    """
    level = require_tail(1, level)
    source = read(
        table, expect=[name for name in (column, weights, likelihood_ratios) if name], **options
    )
    require(
        column is not None or len(source.names) == 1,
        f"Name the column of losses with --column. {source.name} has: {', '.join(source.names)}.",
    )
    losses = source.numbers(source.names[0] if column is None else column)[:, 0]
    mass, ratios = (name and masses(source, name) for name in (weights, likelihood_ratios))
    warn_of_thin_tail(len(losses), level, tilted=bool(weights or likelihood_ratios))
    with jax.enable_x64(True):
        var, es = map(np.float64, tail_measures(losses, level, mass, ratios))
    shares: Any = ratios if mass is None else mass * len(losses) / np.sum(mass)
    figures: Any = np.average(losses, weights=shares), var, es, level, 0
    return Risk(*figures, losses=losses, likelihood_ratios=shares)  # type: ignore[misc, arg-type]
