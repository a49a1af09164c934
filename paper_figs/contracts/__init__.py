"""Early exercise and exposure at the default settings, beside independent prices."""

from .._run import Item
from . import tables

ITEMS = {
    "puts": Item("Longstaff and Schwartz's puts", tables.puts),
    "max-calls": Item("The call on the largest of several stocks", tables.max_calls),
    "others": Item("Other options", tables.others),
    "swap": Item("Expected positive exposure of the swap", tables.swap),
    "models": Item("European calls under Heston's and Merton's models", tables.calls),
    "boundary": Item("The put's exercise boundary", tables.boundary),
    "profile": Item("The swap's exposure", tables.profile),
}
