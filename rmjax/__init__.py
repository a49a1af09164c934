"""Value at risk and expected shortfall from learned proxies, in JAX.

The public names are listed in `__init__.pyi`. They load on first use, so that the command line
can answer without importing JAX.
"""

import lazy_loader as _lazy_loader

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.3.0"
