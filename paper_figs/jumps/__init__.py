"""Gradients of products whose payoffs jump, beside derivatives that are known."""

from .._run import Item
from . import tables

ITEMS = {"gradients": Item("Gradients where a payoff jumps", tables.gradients)}
