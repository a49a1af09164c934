"""Wirjanto, Feng and Li, *Cutting Through the Noise*."""

from .._run import Item
from . import causes, figures, tables

ITEMS = {
    "truth": Item("The GMWB by backward induction, and by simulation", tables.truth),
    "standard": Item("Standard nested simulation against the true losses", tables.standard),
    "table-1": Item("Table 1: mean squared errors of the metamodels", tables.table_1),
    "single-stage": Item("Error of the single-stage estimates (%)", tables.single_stage),
    "causes": Item("The single stage, with one change at a time", causes.table),
    "two-stage": Item("Error of the two-stage CVaR 95% (%)", tables.two_stage),
    "margins": Item("Tail matches and CVaR against the safety margin", figures.margins),
    "automatic": Item("rmjax.two_stage with the LSTM and a margin from the data", tables.automatic),
}
