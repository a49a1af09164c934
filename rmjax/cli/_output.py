"""How results leave a command. It makes one record, which is printed as JSON or as text."""

import json
import math
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import rmjax

from ..io._atomic import require_writable

Record = dict[str, Any]  # a JSON object


def report(record: Record, as_json: bool, print_text: Callable[[Record], None]) -> None:
    """Print a command's result on standard output."""
    if not as_json:
        return print_text(record)
    # JSON has no infinity and no NaN, so they become null.
    finite = json.loads(json.dumps(record), parse_constant=lambda _: None)
    print(json.dumps(finite | {"versions": versions()}, indent=2))


def versions() -> dict[str, str]:
    """Of all that can change a figure."""
    from importlib.metadata import version

    found = {"rmjax": rmjax.__version__, "python": sys.version.split()[0]}
    return found | {package: version(package) for package in ("jax", "jaxlib", "equinox")}


def require_destinations(plot: Path | None, table: Path | None = None) -> None:
    """Check where a plot and a table are to go, so that no long work is lost."""
    if plot is not None:
        require_writable(plot, rmjax.plots._SUFFIXES)
    if table is not None:
        from ..io._writing import require_destination

        require_destination(table)


def figure_labels(level: float) -> dict[str, str]:
    """The four figures of a risk, by their names in a record."""
    return {
        "mean": "Mean",
        "value_at_risk": f"Value at risk {percent(level)}",
        "expected_shortfall": f"Expected shortfall {percent(level)}",
        "capital": "Capital (shortfall less mean)",
    }


def figures(risk: Any) -> Record:
    return {name: float(getattr(risk, name)) for name in figure_labels(risk.level)}


def risk_record(risk: "rmjax.Risk") -> Record:
    errors = risk.standard_errors
    return figures(risk) | {
        "level": risk.level,
        "standard_errors": {name: float(x) for name, x in errors.items()} if errors else None,
        "measures": {name: float(x) for name, x in risk.measures.items()},
        "interval": risk.interval and [float(end) for end in risk.interval],
    }


def run_record(seed: int, dtype: object, warnings: list[str], start: float) -> Record:
    """What every simulation says of itself. It began at the `time.perf_counter()` of `start`."""
    seconds = round(time.perf_counter() - start, 3)
    return {"seed": seed, "dtype": str(dtype), "warnings": warnings, "seconds": seconds}


def run_text(record: Record) -> str:
    return f"seed {record['seed']}, {record['dtype']}, {record['seconds']:.1f} s"


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"


def decimals_for(values: Iterable[float]) -> int:
    """The decimals that give the largest of these values six digits."""
    scale = max(map(abs, values))
    return max(5 - math.floor(math.log10(scale)), 0) if scale else 0


def number_format(values: Iterable[float]) -> Callable[[float], str]:
    """One format for all these values, so that they line up."""
    return f"{{:z,.{decimals_for(values)}f}}".format


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> None:
    """The first `left` columns hold text, and the others numbers."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for place, header in enumerate(headers):  # a narrow terminal folds cells, and cuts no digits
        table.add_column(header, justify="left" if place < left else "right", overflow="fold")
    for row in rows:
        table.add_row(*row)
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 1_000  # so that nothing is folded
    console.print(table)
