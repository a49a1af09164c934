"""`rmjax.estimate` on models that are hard for it, each of which has an exact answer."""

from .._run import Item
from . import tables

ITEMS = {
    "levels": Item("Error at five levels from one fit (MApE, %)", tables.levels),
}
