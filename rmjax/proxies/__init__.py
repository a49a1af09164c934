"""Fits, `(key, Sample) -> Proxy`, and their transformations, `Fit -> Fit`."""

from ._additive import additive
from ._differential import differential
from ._edges import edge_control
from ._gaussian_process import gaussian_process
from ._kernel_network import kernel_network
from ._lasso import lasso
from ._ldr import ldr
from ._metamodels import fnn, lstm, rnn
from ._mlp import mlp
from ._polynomial import polynomial
from ._reduction import differential_pca, pca
from ._relu import relu
from ._searches import search_batch_size, search_learning_rate
from ._spatial import idw, kriging, kriging_weights, rbf
from ._wide_and_deep import wide_and_deep

__all__ = [
    "additive",
    "differential",
    "differential_pca",
    "edge_control",
    "fnn",
    "gaussian_process",
    "idw",
    "kernel_network",
    "kriging",
    "kriging_weights",
    "lasso",
    "ldr",
    "lstm",
    "mlp",
    "pca",
    "polynomial",
    "rbf",
    "relu",
    "rnn",
    "search_batch_size",
    "search_learning_rate",
    "wide_and_deep",
]
