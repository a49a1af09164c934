"""Your own data: read a table, fit a proxy to it, predict from one, and measure its tail.

The names load on first use, so that reading and writing tables needs no JAX.
"""

import lazy_loader as _lazy_loader

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
