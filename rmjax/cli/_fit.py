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

from typer import Argument, Option

import rmjax

from ._arguments import (
    NO_FORM,
    Float64,
    Json,
    Seed,
    TableFile,
    TableForm,
    Weights,
    listed,
    pairs,
)
from ._output import Record, report, require_destinations
from ._setup import noted_warnings, using_jax

_SLOW_BYTES = 100_000  # a larger table takes long enough to show its progress in a log too


def fit(
    table: TableFile,
    output: Annotated[Path, Option(help="The file in which to save the proxy.")],
    target: Annotated[str | None, Option(help="The column to predict.")] = None,
    method: Annotated[
        str,
        Option(
            help="The kind of proxy: auto, polynomial, adaptive-polynomial, ldr, relu, mlp, lstm,"
            " kriging or gaussian-process."
        ),
    ] = "auto",
    inputs: Annotated[
        str | None, Option(help="The input columns, separated by commas. [default: all but ids]")
    ] = None,
    derivatives: Annotated[
        bool, Option(help="Whether to train on the derivatives in columns called d_<input>.")
    ] = True,
    target_file: Annotated[
        Path | None,
        Option(
            help="A separate file that holds the target. Its rows are matched by a shared"
            " key, or else in order."
        ),
    ] = None,
    derivatives_file: Annotated[
        Path | None,
        Option(help="A separate file that holds the derivatives, matched in the same way."),
    ] = None,
    weights: Weights = None,
    holdout: Annotated[
        float, Option(help="The share of rows that is set aside to measure the error.")
    ] = 0.2,
    seed: Seed = 0,
    float64: Float64 = False,
    json: Json = False,
    plot: Annotated[
        Path | None,
        Option(help="Plot the predicted against the actual values, as PNG, PDF or SVG."),
    ] = None,
    join: Annotated[
        list[str] | None,
        Option(
            metavar="OURS=THEIRS", help="The key's name in the table and in the separate files."
        ),
    ] = None,
    in_order: Annotated[
        bool, Option("--in-order", help="Match the separate files' rows and columns in order.")
    ] = False,
    form: TableForm = NO_FORM,
) -> None:
    """Fit a proxy to a table, and save it."""
    if target is None and target_file is None:
        raise ValueError(
            "Give the labels as a column with --target, or as a file with --target-file."
        )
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
    record = {
        "method": found.method,
        "inputs": input_names(found.proxy),
        "rows": found.rows,
        "used_derivatives": found.used_derivatives,
        "held_out_rows": len(found.actual),
        "rmse": found.rmse,
        "tail_rmse": found.tail_rmse,
        "r_squared": found.r_squared,
        "output": str(output),
        "seed": seed,
        "dtype": proxy_dtype(found.proxy).name,
        "warnings": warnings,
    }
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
    proxy: Annotated[Path, Argument(help="A proxy that `rmjax fit` or rmjax.save wrote.")],
    table: TableFile,
    greeks: Annotated[
        bool, Option("--greeks", help="Also add the derivatives, as columns called d_<input>.")
    ] = False,
    output: Annotated[
        Path | None, Option(help="The table to write. Without it, the rows are printed as CSV.")
    ] = None,
    extrapolate: Annotated[
        bool, Option("--extrapolate", help="Also predict far outside the training range.")
    ] = False,
    form: TableForm = NO_FORM,
) -> None:
    """Add a proxy's value to each row of a table."""
    from ..io._writing import joined, write_delimited
    from ..tables._columns import read_inputs

    require_destinations(None, output)
    options = form._asdict()
    with noted_warnings(), ThreadPoolExecutor(1) as pool:
        # Importing JAX takes as long as reading a large table, so both go on at once.
        names, context = _saved_input_names(proxy), contextvars.copy_context()
        reading = pool.submit(context.run, read_inputs, table, names, options) if names else None
        from ..core._proxy import input_names
        from ..io._saving import read_proxy
        from ..tables._fitting import prediction

        with using_jax():
            saved = read_proxy(proxy)
            rows, x = (
                reading.result() if reading else read_inputs(table, input_names(saved), options)
            )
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
