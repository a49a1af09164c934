"""Gradients of products whose payoffs jump, beside derivatives that are known."""

from functools import partial

from .._run import Item
from . import tables
from .products import PRODUCTS

_QUICK = [name for name in PRODUCTS if name != "Stop-loss"]
ITEMS = {
    "gradients": Item("Gradients where a payoff jumps", partial(tables.gradients, names=_QUICK)),
    "counts": Item("The gradient of a stop-loss", partial(tables.gradients, names=["Stop-loss"])),
}
