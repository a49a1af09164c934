"""Ready-made problems: by name through `get`, or from a factory with every parameter."""

import lazy_loader as _lazy_loader

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
