"""Fitting a proxy to a table, and applying it to another."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._internal._arrays import as_float
from .._internal._blocks import one_blas_thread
from .._internal._checks import require, require_choice, warn_if
from .._internal._faults import Fault, TableError
from .._internal._keys import host_generator, split
from .._internal._progress import announce
from .._internal._warnings import held_warnings
from ..core._proxy import Fit, Named, Proxy, abilities_of, input_names, require_fit, without_reports
from ..core._sample import Sample
from ..io._saving import proxy_dtype
from ..io._table import Table
from ..proxies._fit import fitted, map_proxy
from ..proxies._fit import predict as predict_rows
from ..proxies._holdout import outermost_rows
from ._columns import TrainingData, read_inputs, training_data
from ._matching import Pairing

_LEAST_ROWS = 4  # so that each of a trial's folds leaves some to fit
_TAIL_ROWS = 100  # with so many in a tenth of the held-out rows, those serve for the tail's error
_WORSE_THAN_CONSTANT = -0.1  # an R squared that chance alone seldom gives
_CERTAIN_ROWS, _CERTAIN_ERRORS = 30, 3  # held-out rows, and standard errors, that prove it worse
_LEAST_STEPS, _ROUGH_STEPS = 100, 1_000  # of its floating-point type, that a column spans
_CONSTANT = 1e-14  # a column that varies by less than this share of its size was only rounded
_HEADROOM = 0.9  # the power of the largest float that a column may reach, so that sums are finite
# Of the training range, beyond either end. Fresh rows of the same distribution can reach the first.
_FAR, _TOO_FAR = 0.25, 1.0
_MANY_OUTSIDE = 0.1  # of the rows
_BOUND_ROUNDING = 1e-6  # relative, since a proxy may keep its training range in float32
_NO_ERRORS: dict[str, Any] = {"predicted": np.empty(0), "rmse": None, "r_squared": None}


class TableFit(NamedTuple):
    """A proxy fitted to all rows, and the errors of the same fit on rows that it had not seen.

    Where labels are single simulated paths, those errors hold the paths' noise, and overstate the
    proxy's own.

    Attributes:
        proxy: it has the `names` of its inputs, in the order in which it takes them.
        method: what was fitted.
        rmse, r_squared: the root mean square error and the share of variance explained, on the
            held-out rows. They are None if there were no such rows.
        actual, predicted: those rows' labels and values.
        tail_rmse: the error on the outermost rows, at the edge of the inputs and in both tails of
            the fitted values. From 1,000 held-out rows on, it is that on their outermost tenth.
            With fewer, a further fit holds out as many of the table's outermost rows instead, and
            so must extrapolate. The choice of the fit has seen most of those rows.
    """

    proxy: Proxy
    method: str
    rows: int
    used_derivatives: bool
    rmse: float | None
    r_squared: float | None
    actual: Float[np.ndarray, " held"]
    predicted: Float[np.ndarray, " held"]
    tail_rmse: float | None = None


def fit(
    key: PRNGKeyArray,
    table: Any,
    target: Any,
    *,
    inputs: Sequence[str] | None = None,
    derivatives: Any = True,
    weights: str | None = None,
    method: str | Fit = "auto",
    holdout: float = 0.2,
    target_column: str | None = None,
    join: Mapping[str, str] | None = None,
    in_order: bool = False,
    **options: Any,
) -> TableFit:
    """Fit one column of a table to the others.

    Args:
        table: anything that `rmjax.tables.read` takes, with its `options`.
        target: the labels' column. Or the labels themselves: an array, a table or a `Path`.
            If that table shares a key with `table`, its rows are matched by it, and else in order.
        inputs: by default every column of numbers, but for ids, keys, counters and derivatives.
        derivatives: whether to use the columns `d_<input>`, if there are any. Or the derivatives
            themselves, as for `target`.
        weights: a column of the rows' relative weights.
        method: any fit, or one of `"polynomial"`, `"ldr"`, `"relu"`, `"mlp"`, `"lstm"`,
            `"adaptive-polynomial"`, `"kriging"` and `"gaussian-process"` (`proxies.emulator`), of
            which the first four use derivatives. `"auto"` tries polynomials, the Gaussian process
            and a network, with derivatives also in the leading risk factors. It chooses among
            them, or blends them, by their errors at random, at the edge and in the tails of the
            rows that are not held out.
        holdout: the share of rows on which the error is measured.
        target_column: the column that holds the labels, if `target` is a table of several.
        join: the key's name in `table` and in the other tables, as in `{"id": "scenario"}`.
        in_order: rows without a shared key, and derivatives under any names, are matched in order.

    >>> import jax, numpy as np, rmjax
    >>> spot = np.linspace(0, 1, 50)
    >>> table = {"spot": spot, "price": spot**2, "d_spot": 2 * spot}
    >>> proxy = rmjax.tables.fit(jax.random.key(0), table, "price", method="polynomial").proxy
    >>> round(float(rmjax.tables.predict(proxy, {"Spot": [0.5]})["value"][0]), 3)
    0.25
    """
    from ._methods import METHODS, choose  # `predict` should not wait for every fit's import

    if isinstance(method, str):
        require_choice(method, "method", METHODS)
    else:
        require_fit(method)
    require(0 <= holdout < 1, f"holdout must be a share in [0, 1); got {holdout}.")
    announce("Reading", 0, 1)
    pairing = Pairing(target_column, join, in_order)
    data = training_data(table, target, inputs, derivatives, weights, pairing, options)
    rows = len(data.y)
    held = int(np.ceil(holdout * rows))
    if rows - held < _LEAST_ROWS:
        raise TableError(
            f"A fit needs {_LEAST_ROWS} rows beside those held out; the table has {rows} in all."
        )
    _require_precision(data)
    announce("Reading", 1, 1)

    order_key, key = split(key)
    data = data.rows(host_generator(order_key).permutation(rows))
    with one_blas_thread() if isinstance(method, str) else contextlib.nullcontext():
        if isinstance(method, str):
            name, method = choose(key, method, _sample(data.rows(slice(held, None))), rows)
        else:
            name = abilities_of(method).name
        errors = _held_out_errors(key, method, data, held) if held else _NO_ERRORS
        announce("Fitting all rows", 0, 1)
        inner = fitted(method, key, _sample(data))
    bounds = as_float(np.stack([data.x.min(axis=0), data.x.max(axis=0)]))
    proxy = Named(inner, data.names, data.target, bounds, report=inner.report)
    used = bool(inner.report and inner.report.used_derivatives)
    warn_if(data.dydx is not None and not used, f"{name} does not use the table's derivatives.")
    return TableFit(proxy, name, rows, used, actual=data.y[:held], **errors)


def _sample(data: TrainingData) -> Sample:
    return Sample(data.x, data.y, data.dydx, data.weights)


def _held_out_errors(key: PRNGKeyArray, fit: Fit, data: TrainingData, held: int) -> dict[str, Any]:
    """The figures of `TableFit`, from shuffled data whose first `held` rows are held out."""

    def predicted_without(rows: Int[np.ndarray, " held"]) -> Float[np.ndarray, " held"]:
        seen = _sample(data.rows(np.delete(np.arange(len(data.y)), rows)))
        with held_warnings():
            trial = fitted(fit, key, seen)
        return np.asarray(predict_rows(trial, data.x[rows].astype(seen.x.dtype)), float)

    def mean(values: np.ndarray, rows: Int[np.ndarray, " held"]) -> float:
        weights = None if data.weights is None else data.weights[rows]
        return float(np.average(values, weights=weights if np.any(weights) else None))

    def rmse(values: np.ndarray | float, rows: Int[np.ndarray, " held"]) -> float:
        return mean((values - data.y[rows]) ** 2, rows) ** 0.5

    announce("Measuring the errors", 0, 1)
    unseen = np.arange(held)
    predicted = predicted_without(unseen)
    error, spread = rmse(predicted, unseen), rmse(mean(data.y[unseen], unseen), unseen)
    r_squared = 1 - (error / spread) ** 2 if spread else None
    if r_squared is not None and r_squared < _WORSE_THAN_CONSTANT:
        message = (
            "On the held-out rows the proxy is worse than a constant. Check the columns, and the"
            " signs and units of any derivatives"
        )
        excess = (predicted - data.y[unseen]) ** 2 - (data.y[held:].mean() - data.y[unseen]) ** 2
        is_proven = mean(excess, unseen) > _CERTAIN_ERRORS * excess.std() / held**0.5
        require(
            held < _CERTAIN_ROWS or not is_proven,
            f"{message}, or choose another --method. --holdout 0 fits without this test (in Python,"
            " method= and holdout=0).",
        )
        warn_if(True, f"{message}. So few rows may also do that by chance.")
    if held // 10 >= _TAIL_ROWS:
        outer = outermost_rows(data.x[unseen], data.y[unseen], held // 10)
        tail_error: float | None = rmse(predicted[outer], outer)
    else:
        outer = outermost_rows(data.x, data.y, held)
        can_fit = data.weights is None or np.delete(data.weights, outer).any()
        tail_error = rmse(predicted_without(outer), outer) if can_fit else None
    announce("Measuring the errors", 1, 1)
    return {"predicted": predicted, "rmse": error, "r_squared": r_squared, "tail_rmse": tail_error}


def _require_precision(data: TrainingData) -> None:
    limits = np.finfo(jax.dtypes.canonicalize_dtype(float))
    advice = "Use --float64 (in Python, jax_enable_x64)."
    names = [*data.names, data.target or "the target"]
    for name, values in zip(names, (*data.x.T, data.y), strict=True):
        size, span = np.abs(values).max(), np.ptp(values)
        fits = size <= float(limits.max) ** _HEADROOM
        require(fits, f"Column {name} is too large for {limits.dtype}. {advice}")
        steps = span / (limits.eps * size) if span > _CONSTANT * size else np.inf
        message = f"Column {name} varies only in digits that {limits.dtype} hardly keeps. {advice}"
        require(steps >= _LEAST_STEPS or limits.bits == 64, message)
        warn_if(steps < _ROUGH_STEPS, message)


def predict(
    proxy: Proxy, table: Any, *, greeks: bool = False, extrapolate: bool = False, **options: Any
) -> dict[str, np.ndarray]:
    """Apply a proxy to every row of a table.

    The result has the column `value` and, with `greeks`, the columns `d_<input>`, in the proxy's
    own precision.

    Inputs are found by name, in any order. Columns without names are taken in order. A proxy of
    several outputs gives `value1`, `d1_<input>` and so on.

    It warns of an input that is beyond its training range by more than a quarter of its width, and
    refuses one that is beyond by the whole width. It also says how many rows have any input outside
    that range, if they are more than a tenth.

    Args:
        table: anything that `rmjax.tables.read` takes, with its `options`.
        extrapolate: whether to give figures however far an input lies outside its training range.
    """
    if not isinstance(proxy, Proxy):
        raise TypeError(f"Expected (proxy, table); the first argument is {type(proxy).__name__}.")
    source, x = read_inputs(table, input_names(proxy), options)
    return prediction(proxy, source, x, greeks, extrapolate)[0]


def prediction(
    proxy: Proxy, source: Table, x: np.ndarray, greeks: bool, extrapolate: bool
) -> tuple[dict[str, np.ndarray], int | None]:
    """`predict`'s columns, and how many rows lie outside the training range, if that is known."""
    outside, dtype = _count_outside(proxy, source, x, extrapolate), proxy_dtype(proxy)
    with jax.enable_x64(dtype == np.float64), np.errstate(over="ignore"):
        figures, rows = Partial(_value_and_slopes, without_reports(proxy), greeks), x.astype(dtype)
        found = list(map(np.asarray, map_proxy(figures, rows, "Predicting", together=True)))
    # A proxy of several outputs numbers them, as in `value2` and `d2_spot`.
    marks = [""] if found[0].ndim == 1 else [str(k + 1) for k in range(found[0].shape[1])]
    titles = [f"value{mark}" for mark in marks]
    titles += [f"d{mark}_{name}" for mark in marks for name in input_names(proxy) if greeks]
    parts = [values for part in found for values in part.reshape(len(x), -1).T]
    columns = dict(zip(titles, parts, strict=True))
    source.refuse(
        Fault(int(row), name, "the proxy has no finite figure for these inputs")
        for name, values in columns.items()
        for row in np.flatnonzero(~np.isfinite(values))
    )
    return columns, outside


def _count_outside(
    proxy: Proxy, source: Table, x: Float[np.ndarray, "rows inputs"], extrapolate: bool
) -> int | None:
    """How many rows lie outside the training range. It warns if they are many, or far out."""
    if not isinstance(proxy, Named) or proxy.bounds is None:
        return None
    outside, bounds = np.zeros(len(x), bool), np.asarray(proxy.bounds, float)
    for name, values, low, high in zip(proxy.names, x.T, *bounds, strict=True):
        rounding = _BOUND_ROUNDING * max(abs(low), abs(high))
        rows = np.flatnonzero((values < low - rounding) | (values > high + rounding))
        outside[rows] = True
        beyond = np.maximum(low - values[rows], values[rows] - high)
        if len(far := rows[beyond > _FAR * (high - low) + rounding]):
            worst = rows[beyond.argmax()]
            message = (
                f"{name} lies far outside its training range, {low:.6g} to {high:.6g}, in"
                f" {len(far):,} of {len(x):,} rows, and furthest in {source._place(worst)}"
                f" ({values[worst]:.6g})."
            )
            if beyond.max() > _TOO_FAR * (high - low) + rounding and not extrapolate:
                raise TableError(
                    f"{message} Check its unit, fit again on rows that cover it, or give"
                    " --extrapolate (in Python, extrapolate=True)."
                )
            warn_if(True, f"{message} The proxy is less accurate there.")
    count = int(outside.sum())
    warn_if(
        count > _MANY_OUTSIDE * len(x),
        f"{count:,} of {len(x):,} rows lie outside the range that the proxy was trained on, first"
        f" in {source._place(int(outside.argmax()))}. Its held-out error does not hold for them.",
    )
    return count


def _value_and_slopes(proxy: Proxy, slopes: bool, x: Float[Array, " inputs"]) -> tuple[Array, ...]:
    return (proxy(x), jax.jacrev(proxy)(x)) if slopes else (proxy(x),)
