"""`rmjax fit` and `rmjax predict`: a proxy from one table, and its values for another."""

import contextlib
import contextvars
import io
import json as json_format
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated

from typer import Option

import rmjax

from ._arguments import Float64, Json, Seed, TableForm, listed, pairs
from ._output import Record, report, require_destinations
from ._setup import noted_warnings, using_jax

_SLOW_BYTES = 100_000  # a larger table takes long enough to show its progress in a log too


def fit(
    table: Path,
    *,
    output: Annotated[Path, Option()],
    target: str | None = None,
    method: str = "auto",
    inputs: str | None = None,
    derivatives: bool = True,
    target_file: Path | None = None,
    derivatives_file: Path | None = None,
    join: list[str] | None = None,
    in_order: bool = False,
    weights: str | None = None,
    holdout: float = 0.2,
    seed: Seed = 0,
    float64: Float64 = False,
    json: Json = False,
    plot: Path | None = None,
    form: TableForm,
) -> None:
    """Fit a proxy to a table, and save it.

    Args:
        table: A CSV, TSV, xlsx, Parquet or npz file, which may be compressed.
        output: The file in which to save the proxy.
        target: The column to predict.
        method: The kind of proxy: auto, polynomial, adaptive-polynomial, ldr, relu, mlp, lstm,
            kriging or gaussian-process.
        inputs: The input columns, separated by commas. [default: all but ids]
        derivatives: Whether to train on the derivatives in columns called d_<input>.
        target_file: A separate file of the target, matched by a shared key or else in order.
        derivatives_file: A separate file of the derivatives, matched in the same way.
        join: The key's name in the table and in the separate files, as in id=scenario.
        in_order: Match the separate files' rows and columns in order.
        weights: The column that holds the rows' relative weights.
        holdout: The share of rows that is set aside to measure the error.
        plot: Plot the predicted against the actual values, as PNG, PDF or SVG.
    """
    if target is None and target_file is None:
        raise ValueError("Give the labels' column with --target, or their file with --target-file.")
    if plot is not None and not holdout:
        raise ValueError("--plot draws the held-out rows, so it needs a --holdout above 0.")
    if table.is_file() and (sys.stderr.isatty() or table.stat().st_size > _SLOW_BYTES):
        print(f"Reading {table}", file=sys.stderr, flush=True)  # before the slow imports

    import jax

    from ..core._proxy import input_names
    from ..io._saving import proxy_dtype

    require_destinations(plot)
    with noted_warnings() as warnings, using_jax(float64, on_threads=method not in ("ldr", "relu")):
        found = rmjax.tables.fit(
            jax.random.key(seed),
            table,
            target=target_file or target,
            target_column=target if target_file else None,
            method=method,
            inputs=listed(inputs) or None,
            derivatives=derivatives and (derivatives_file or True),
            weights=weights,
            holdout=holdout,
            join=pairs(join, "--join", "id=scenario"),
            in_order=in_order,
            **form._asdict(),
        )
        rmjax.save(output, found.proxy)
    figures = "method", "rows", "used_derivatives", "rmse", "tail_rmse", "r_squared"
    record = {name: getattr(found, name) for name in figures} | {"held_out_rows": len(found.actual)}
    record |= {"inputs": input_names(found.proxy), "dtype": proxy_dtype(found.proxy).name}
    record |= {"output": str(output), "seed": seed, "warnings": warnings}
    report(record, json, _print_fit)
    if plot is not None:
        title = f"Held-out rows: {found.method}"
        figure = rmjax.plots.predicted_against_actual(found.actual, found.predicted, title=title)
        rmjax.plots.save(plot, figure)


def _print_fit(record: Record) -> None:
    labels = "values and derivatives" if record["used_derivatives"] else "values"
    print(f"Fitted: {record['method']}, to the {labels} of {record['rows']:,} rows")
    print(f"Inputs: {textwrap.shorten(', '.join(record['inputs']), 300)}")
    if record["rmse"] is not None:
        explained = "" if record["r_squared"] is None else f", R squared {record['r_squared']:.4f}"
        print(f"On {record['held_out_rows']:,} held-out rows: RMSE {record['rmse']:.4g}{explained}")
    if record["tail_rmse"] is not None:
        print(f"On the outermost rows, held out: RMSE {record['tail_rmse']:.4g}")
    print(f"Saved to {record['output']}")


def predict(
    proxy: Path,
    table: Path,
    *,
    greeks: bool = False,
    output: Path | None = None,
    extrapolate: bool = False,
    form: TableForm,
) -> None:
    """Add a proxy's value to each row of a table.

    Args:
        proxy: A proxy that `rmjax fit` or rmjax.save wrote.
        table: A CSV, TSV, xlsx, Parquet or npz file, which may be compressed.
        greeks: Also add the derivatives, as columns called d_<input>.
        output: The table to write. Without it, the rows are printed as CSV.
        extrapolate: Also predict far outside the training range.
    """
    from ..io._writing import joined, write_delimited
    from ..tables._columns import read_inputs

    require_destinations(None, output)
    with noted_warnings(), ThreadPoolExecutor(1) as pool:
        # Importing JAX takes as long as reading a large table, so both go on at once.
        names, context = _saved_input_names(proxy), contextvars.copy_context()
        reading = pool.submit(context.run, read_inputs, table, names, form._asdict())
        from ..io._saving import read_proxy
        from ..tables._fitting import prediction

        with using_jax():
            saved, (rows, x) = read_proxy(proxy), reading.result()
            added, outside = prediction(saved, rows, x, greeks, extrapolate)
        if output is not None:
            rmjax.tables.write(output, rows, added)
            print(f"Wrote {len(rows):,} rows to {output}.")
        else:
            if isinstance(sys.stdout, io.TextIOWrapper):
                sys.stdout.reconfigure(encoding="utf-8", newline="")
            write_delimited(sys.stdout, joined(rows, added, as_text=True))
    if outside is not None:
        count = f"{outside:,} of {len(rows):,}"
        print(f"Rows outside the range of the training inputs: {count}.", file=sys.stderr)


def _saved_input_names(proxy: Path) -> list[str]:
    """From the file's description, without JAX. `read_proxy` reports whatever is wrong with it."""
    import safetensors

    with contextlib.suppress(Exception), safetensors.safe_open(proxy, framework="np") as file:
        return list(map(str, json_format.loads(file.metadata()["description"])["inputs"]))
    return []
