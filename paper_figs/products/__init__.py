"""`rmjax.estimate` on whole products, beside screened nested simulation in the same time."""

from functools import partial

from .._run import Item
from ..hard.tables import MODELS as HARD
from . import measures, models, tables, unseen_models
from .tables import MODELS

ITEMS = {
    "references": Item(
        "The products' true figures at 99%", partial(tables.references, names=MODELS)
    ),
    "two-seconds": Item("In two seconds", partial(tables.equal_time, names=models.MODELS)),
    "two-seconds-unseen": Item(
        "In two seconds, on products written after the method was fixed",
        partial(tables.equal_time, names=unseen_models.MODELS),
    ),
    "ten-seconds": Item("In ten seconds", partial(tables.ten_seconds, names=MODELS)),
    "ten-seconds-hard": Item(
        "The hard models in ten seconds", partial(tables.ten_seconds, names=HARD)
    ),
    "small-budget": Item("At a budget of 10,000", partial(tables.small_budget, names=MODELS)),
    "keys": Item("Models with keys, in two seconds", tables.with_keys),
    "measures": Item("Further measures of a standard normal value", measures.table),
}
