"""Fits, `(key, Sample) -> Proxy`, and their transformations, `Fit -> Fit`."""

from ._additive import additive
from ._differential import differential
from ._edges import edge_control
from ._lasso import lasso
from ._ldr import ldr
from ._metamodels import fnn, lstm, rnn
from ._mlp import mlp
from ._polynomial import polynomial
from ._reduction import differential_pca, pca
from ._relu import relu
from ._wide_and_deep import wide_and_deep

__all__ = [
    "additive",
    "differential",
    "differential_pca",
    "edge_control",
    "fnn",
    "lasso",
    "ldr",
    "lstm",
    "mlp",
    "pca",
    "polynomial",
    "relu",
    "rnn",
    "wide_and_deep",
]
