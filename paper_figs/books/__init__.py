"""`rmjax.estimate_book` on books of options, and its best hedges beside the true ones."""

from .._run import Item
from . import tables

ITEMS = {
    "options": Item("Books of 50 options in ten seconds", tables.options),
    "hedges": Item("The best hedge, against a linear program on exact values", tables.hedges),
}
