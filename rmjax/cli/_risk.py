"""`rmjax risk`. It imports JAX only to draw, and for further measures."""

from pathlib import Path
from typing import Any

import rmjax

from ..tables._risk import measure_table
from ._output import figures_of, print_json
from ._reporting import noting_warnings, versions
from ._table_output import print_table_risk


def measure_column(
    table: Path,
    column: str | None,
    options: dict[str, Any],
    measures: list[str],
    as_json: bool,
    plot: Path | None,
) -> None:
    by = options["by"]
    if plot is not None:
        if by:
            raise ValueError("--plot draws one distribution, so it does not go with --by.")
        rmjax.plots._require_destination(plot)
    with noting_warnings() as messages:
        found = measure_table(table, column, **options)
    groups = [
        figures_of(tail) | {"rows": len(tail.losses), "by": dict(zip(by, labels, strict=True))}
        for labels, tail in found.groups.items()
    ]
    if measures:
        from ..tables._risk import measures_of
        from ._measures import named_measures

        functions = named_measures(measures)
        for group, tail in zip(groups, found.groups.values(), strict=True):
            group["measures"] = measures_of(tail, functions)
    rows = sum(len(tail.losses) for tail in found.groups.values())
    record = {"groups": groups, "rows": rows} if by else groups[0]
    record |= {"by": by, "interval": None, "level": found.level, "column": column or found.column}
    record |= {"profit": options["profit"], "warnings": messages}
    if as_json:
        print_json(record | {"versions": versions()})
    else:
        print_table_risk(record)
    if plot is not None:
        from ..tables._risk import as_risk

        risk = as_risk(found.groups[()], found.level)
        title = f"Loss in {found.column}" if options["profit"] else column or ""
        rmjax.plots.save(plot, rmjax.plots.loss_distribution(risk, title=title))
