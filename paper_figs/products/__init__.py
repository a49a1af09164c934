"""`rmjax.estimate` on whole products, beside screened nested simulation in the same time."""

from functools import partial

from .._run import Item
from . import measures, tables
from .tables import MODELS

ITEMS = {
    "references": Item(
        "The products' true figures at 99%", partial(tables.references, names=MODELS)
    ),
    "two-seconds": Item("In two seconds", partial(tables.equal_time, names=MODELS)),
    "keys": Item("Models with keys, in two seconds", tables.with_keys),
    "measures": Item("Further measures of a standard normal value", measures.table),
}
