"""Cheridito, Ery and Wüthrich, *Assessing Asset-Liability Risk with Neural Networks*."""

from functools import partial

from .._run import Item
from . import causes, figures, tables

_KINDS = {
    "squared distance in training": figures.losses,
    "backtests (a) and (b)": partial(figures.backtests, names=("bias", "slope")),
    "backtest (c)": partial(figures.backtests, names=("B1", "B2")),
    "convergence of VaR and ES": figures.convergence,
}

ITEMS = {
    "results": Item("VaR 99.5% and ES 99%", tables.results),
    "errors": Item("Mean absolute errors against the reference (%)", tables.errors),
    "causes": Item("Errors of networks without a shift (%)", causes.table),
    "variance": Item("Importance sampling of true conditional values, ES 99%", tables.variance),
    "backtests": Item("Share of backtests that reject, at 95% confidence (%)", tables.rejections),
} | {
    f"figure-{4 * i + j + 1}": Item(f"{problem}: {title}", partial(make, problem=problem))
    for i, problem in enumerate(tables.PROBLEMS)
    for j, (title, make) in enumerate(_KINDS.items())
}
