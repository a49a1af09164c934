"""Fernandez-Arjona and Filipović, *A machine learning approach to portfolio pricing and risk
management for high-dimensional problems*."""

from functools import partial

from .._run import Item
from . import figures, tables, today

_METRICS = {
    "mean": "error of the present value (MApE, %)",
    "capital": "error of the expected shortfall (MApE, %)",
    "l1": "relative L1 error (%)",
}
_COMPARISONS = [
    (6, "call", "mean", tables.main_columns, ""),
    (7, "call", "capital", tables.main_columns, ""),
    (8, "call", "l1", tables.main_columns, ""),
    (9, "insurance", "mean", tables.main_columns, ""),
    (10, "insurance", "capital", tables.main_columns, ""),
    (11, "insurance", "l1", tables.main_columns, ""),
    (15, "insurance", "capital", tables.start_columns, ", by LDR's start"),
    (16, "insurance", "l1", tables.start_columns, ", by LDR's start"),
    (17, "insurance", "capital", tables.rank_columns, ", by LDR's rank"),
    (18, "insurance", "l1", tables.rank_columns, ", by LDR's rank"),
    (19, "insurance", "capital", tables.width_columns, ", by the network's width"),
    (20, "insurance", "l1", tables.width_columns, ", by the network's width"),
]
_TABLES = {
    2: Item("Call: nested error of the expected shortfall by inner paths (MApE, %)", tables.splits),
    3: Item("Call: nested errors at the best split (MApE, %)", tables.best_splits),
    4: Item("Size of the full cubic basis", tables.basis_sizes),
    5: Item("Number of LDR's parameters", tables.ldr_sizes),
    13: Item("Call: runtime (s)", partial(tables.runtimes, family="call")),
    14: Item("Insurance: runtime (s)", partial(tables.runtimes, family="insurance")),
} | {
    number: Item(
        f"{family.capitalize()}: {_METRICS[metric]}{detail}",
        partial(tables.compare, family=family, metric=metric, columns=columns),
    )
    for number, family, metric, columns, detail in _COMPARISONS
}

ITEMS = {
    "references": Item("Reference values", tables.references),
    "today": Item("Insurance, T=40: the present value by two programs", today.table),
    **{f"table-{number}": _TABLES[number] for number in sorted(_TABLES)},
    "defaults": Item(
        "Call: error of the expected shortfall with the defaults (MApE, %)", tables.defaults
    ),
    "rates": Item("Insurance, T=5: the full basis on 5,000 samples, by the curve", tables.rates),
    "ridge": Item(
        "Insurance, T=40: errors of LDR on 1,000 samples, by its ridge (%)", tables.ridge
    ),
    "figure-2": Item(
        "Call: errors of the expected shortfall", partial(figures.boxes, family="call")
    ),
    "figure-3": Item(
        "Insurance: errors of the expected shortfall", partial(figures.boxes, family="insurance")
    ),
}
