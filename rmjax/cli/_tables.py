"""`rmjax fit` and `rmjax predict`."""

import io
import sys
from pathlib import Path
from typing import Any

import jax

import rmjax

from ..io._atomic import require_writable
from ..io._joining import joined
from ..io._writing import require_destination, write_delimited
from ..io.saving._file import proxy_dtype, read_proxy
from ..proxies._named import input_names
from ._output import print_json
from ._setup import versions, working
from ._table_output import print_fit


def fit_table(
    table: Path,
    output: Path,
    options: dict[str, Any],
    seed: int,
    float64: bool,
    as_json: bool,
    plot: Path | None,
) -> None:
    require_other_file(require_writable(output), table, options["target"], options["derivatives"])
    if plot is not None:
        rmjax.plots._require_destination(plot)
    with working(float64, on_threads=options["method"] not in ("ldr", "relu")) as messages:
        found = rmjax.tables.fit(jax.random.key(seed), table, **options)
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
        "warnings": messages,
        "versions": versions(),
    }
    (print_json if as_json else print_fit)(record)
    if plot is not None:
        title = f"Held-out rows: {found.method}"
        rmjax.plots.save(
            plot, rmjax.plots.predicted_against_actual(found.actual, found.predicted, title=title)
        )


def predict_table(
    saved: Path, source: Path, greeks: bool, output: Path | None, options: dict[str, Any]
) -> None:
    if output is not None:
        require_destination(output)
        require_other_file(output, saved, source)
    with working():
        proxy = read_proxy(saved)
        table = rmjax.tables.read(source, expect=input_names(proxy), **options)
        added = rmjax.tables.predict(proxy, table, greeks=greeks)
        if output is not None:
            rmjax.tables.write(output, table, added)
        else:
            whole = joined(table, added)
    if output is not None:
        print(f"Wrote {len(table):,} rows to {output}.")
        return
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", newline="")
    write_delimited(sys.stdout, whole)


def require_other_file(output: Path, *sources: Any) -> None:
    for source in sources:
        if (
            isinstance(source, Path)
            and source.exists()
            and output.exists()
            and output.samefile(source)
        ):
            raise ValueError(f"--output would overwrite {source}. Choose another name.")
