"""Sources of standard normal drivers.

A source is a function `(key, index, shape, dtype) -> z` that gives one scenario's drivers. They
depend on the key and the index alone, so no result changes with block size or device count.
"""

from .sampling._drivers import Drivers, antithetic, box_muller, bridged, draw, pseudo_random, sobol

__all__ = ["Drivers", "antithetic", "box_muller", "bridged", "draw", "pseudo_random", "sobol"]
