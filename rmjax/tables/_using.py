"""A proxy's values on a table."""

from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from .._internal._arrays import as_float
from .._internal._batching import map_rows
from .._internal._checks import warn_if
from .._internal._faults import Fault, TableError
from ..core._proxy import Proxy, without_reports
from ..io._reading import read
from ..io.saving._file import proxy_dtype
from ..proxies._named import Named, input_names

_FAR = 0.25  # of the training range, beyond either end


def predict(
    proxy: Proxy, table: Any, *, greeks: bool = False, **options: Any
) -> dict[str, np.ndarray]:
    """Apply a proxy to every row of a table.

    The result has the column `value` and, with `greeks`, the columns `d_<input>`, in the proxy's
    own precision.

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
        figures = Partial(_figures, without_reports(proxy), greeks)
        found = map_rows(figures, as_float(x.astype(dtype)), task="Predicting")
        value, *slopes = map(np.asarray, found)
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


def _figures(proxy: Proxy, slopes: bool, x: Array) -> tuple[Array, ...]:
    return (proxy(x), jax.jacrev(proxy)(x)) if slopes else (proxy(x),)
