"""`rmjax fit`."""

from pathlib import Path
from typing import Any

import jax

import rmjax

from ..core._proxy import input_names
from ..io._atomic import require_other_file, require_writable
from ..io._saving import proxy_dtype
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
