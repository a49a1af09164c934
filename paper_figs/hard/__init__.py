"""`rmjax.estimate` on models that are hard for it, each of which has an exact answer."""

from .._run import Item
from . import tables

ITEMS = {
    "development": Item("Models on which the method was developed", tables.development),
    "unseen": Item("Models written after the method was fixed", tables.unseen),
    "budgets": Item("Error of the capital as the budget grows (MApE, %)", tables.budgets),
    "levels": Item("Error at five levels from one fit (MApE, %)", tables.levels),
}
