"""Huge and Savine, *Differential Machine Learning*."""

from functools import partial

from .._run import Item
from . import asymptotics, bermudan, causes, networks, regressions

ITEMS = {
    "basket": Item("Basket: test RMSE of plain and twin networks", networks.basket_table),
    "causes": Item(
        "Basket of seven: a twin network on 1,024 samples, a plain one on 65,536", causes.table
    ),
    "books": Item("Autocallable and netting set: test RMSE", networks.books_table),
    "figure-3": Item("Basket of seven: values and deltas", networks.basket_figure),
    "figure-4": Item("Autocallable", partial(networks.book_figure, problem="autocallable")),
    "figure-5": Item("Netting set", partial(networks.book_figure, problem="netting-set")),
    "figure-9": Item("Asymptotes of a polynomial and a network", asymptotics.extrapolation),
    "figure-10": Item("Asymptotic control", asymptotics.control),
    "figure-11": Item("Edge examples", asymptotics.edges),
    "regression": Item("Basket of seven: test RMSE of quintic regressions", regressions.regression),
    "pca": Item("Basket of thirty: test RMSE after reduction to one input", regressions.reduction),
    "risk-factors": Item("The netting set's risk factors", regressions.netting_factors),
    "bermudan": Item("Bermudan swaption: test RMSE", bermudan.table),
}
