"""Fits, `(key, Sample) -> Proxy`, and their transformations, `Fit -> Fit`."""

from ._differential import differential
from ._lasso import lasso
from ._ldr import ldr
from ._polynomial import polynomial
from ._relu import relu

__all__ = ["differential", "lasso", "ldr", "polynomial", "relu"]
