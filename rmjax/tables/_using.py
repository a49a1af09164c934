"""A proxy's values on a table."""

import functools
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from .._internal._batching import map_in_chunks
from .._internal._blocks import map_blocks
from .._internal._checks import warn_if
from .._internal._faults import Fault
from ..core._proxy import Named, Proxy, input_names, without_reports
from ..io._saving import proxy_dtype
from ..io._table import Table
from ._columns import read_inputs

_FAR = 0.25  # of the training range, beyond either end
_MANY_OUTSIDE = 0.1  # of the rows
_CHUNK = 16_384  # rows


def predict(
    proxy: Proxy, table: Any, *, greeks: bool = False, **options: Any
) -> dict[str, np.ndarray]:
    """Apply a proxy to every row of a table.

    The result has the column `value` and, with `greeks`, the columns `d_<input>`, in the proxy's
    own precision.

    Inputs are found by name, in any order. Columns without names are taken in order. A proxy of
    several outputs gives `value1`, `d1_<input>` and so on.

    It warns of an input that is beyond its training range by more than a quarter of its width. It
    also says how many rows have any input outside that range, if they are more than a tenth.

    Args:
        table: anything that `rmjax.tables.read` takes, with its `options`.
    """
    if not isinstance(proxy, Proxy):
        raise TypeError(
            f"Expected the arguments (proxy, table); the first is {type(proxy).__name__}."
        )
    return prediction(proxy, *read_inputs(table, input_names(proxy), options), greeks)[0]


def prediction(
    proxy: Proxy, source: Table, x: Float[np.ndarray, "rows inputs"], greeks: bool
) -> tuple[dict[str, np.ndarray], int | None]:
    """`predict`'s columns, and how many rows lie outside the training range, if that is known."""
    names = input_names(proxy)
    outside = _count_outside(proxy, source, x)
    dtype = proxy_dtype(proxy)
    with jax.enable_x64(dtype == np.float64), np.errstate(over="ignore"):
        figures, rows = Partial(_figures, without_reports(proxy), greeks), x.astype(dtype)
        run = functools.partial(map_in_chunks, figures, size=_CHUNK if len(x) > _CHUNK else None)
        if len(x) > _CHUNK:
            run(rows[:_CHUNK])  # compiled here, and not by each thread
        found = map_blocks(run, rows, _CHUNK, "Predicting", together=True)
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
    return columns, outside


def _count_outside(proxy: Proxy, source: Table, x: Float[np.ndarray, "rows inputs"]) -> int | None:
    """It warns if they are many, or far out."""
    if not isinstance(proxy, Named) or proxy.bounds is None:
        return None
    outside = np.zeros(len(x), bool)
    for name, values, (low, high) in zip(
        proxy.names, x.T, np.asarray(proxy.bounds, float).T, strict=True
    ):
        rounding = 1e-6 * max(abs(low), abs(high))  # the bounds may be in float32
        rows = np.flatnonzero((values < low - rounding) | (values > high + rounding))
        outside[rows] = True
        beyond = np.maximum(low - values[rows], values[rows] - high)
        if len(far := rows[beyond > _FAR * (high - low) + rounding]):
            warn_if(
                True,
                f"{name} lies far outside its training range, {low:.6g} to {high:.6g}, in"
                f" {len(far):,} of {len(x):,} rows, first in {source._place(far[0])}"
                f" ({values[far[0]]:.6g}). The proxy is not to be trusted there.",
            )
    count = int(outside.sum())
    warn_if(
        count > _MANY_OUTSIDE * len(x),
        f"{count:,} of {len(x):,} rows lie outside the range that the proxy was trained on, first"
        f" in {source._place(int(outside.argmax()))}. Its held-out error does not hold for them.",
    )
    return count


def _figures(proxy: Proxy, slopes: bool, x: Array) -> tuple[Array, ...]:
    return (proxy(x), jax.jacrev(proxy)(x)) if slopes else (proxy(x),)
