"""Ready-made problems: by name through `get`, or from a factory with every parameter."""

from ._martingales import call, insurance
from ._registry import describe, get, names

__all__ = ["call", "describe", "get", "insurance", "names"]
