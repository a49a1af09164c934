"""Fits, `(key, Sample) -> Proxy`, and their transformations, `Fit -> Fit`."""

from ._differential import differential
from ._edges import edge_control
from ._lasso import lasso
from ._ldr import ldr
from ._mlp import mlp
from ._polynomial import polynomial
from ._reduction import differential_pca, pca
from ._relu import relu
from ._wide_and_deep import wide_and_deep

__all__ = [
    "differential",
    "differential_pca",
    "edge_control",
    "lasso",
    "ldr",
    "mlp",
    "pca",
    "polynomial",
    "relu",
    "wide_and_deep",
]
