"""What the commands for contracts share: their options, and a result's record and table."""

from pathlib import Path
from typing import Annotated, TypeAlias

from typer import Option

import rmjax

from ._output import Record, run_record, run_text

Result: TypeAlias = "rmjax.Price | rmjax.Profile | rmjax.FutureCapital"

NAME = "A contract from `rmjax list`, or file.py:name for one of your own."
PathCount = Annotated[
    int | None,
    Option(help="The number of fresh paths that measure the result. [default: 65,536 or more]"),
]
TrainingCount = Annotated[
    int | None,
    Option(help="The number of paths that train the fits. [default: by the state's size]"),
]
Output = Annotated[Path | None, Option(help="Write a table with a row for each date.")]


def fields(result: Result, *names: str) -> Record:
    """Some of a result's fields, with their arrays as lists."""
    import jax
    import numpy as np

    return {x: jax.tree.map(lambda y: np.asarray(y).tolist(), getattr(result, x)) for x in names}


def contract_record(result: Result, seed: int, warnings: list[str], start: float) -> Record:
    common = fields(result, "standard_errors", "times", "paths", "training")
    return common | run_record(seed, result.blocks.dtype, warnings, start)


def write_by_date(output: Path | None, result: Result, curves: list[str]) -> None:
    import numpy as np

    if output is None:
        return
    errors = result.standard_errors
    columns: Record = {"date": range(len(getattr(result, curves[0]))), "time": result.times}
    columns |= {name: getattr(result, name) for name in curves}
    columns |= {f"{name}_error": errors[name] for name in curves if name in errors}
    rmjax.tables.write(output, {k: np.asarray(x) for k, x in columns.items() if x is not None})


def print_cost(record: Record) -> None:
    paths = f"{record['paths']:,} paths, after {record['training']:,} for the fits"
    print(f"{paths}; {run_text(record)}")
