"""Fits, `(key, Sample) -> Proxy`, and their transformations, `Fit -> Fit`."""

from .closed_form._adaptive import adaptive_polynomial
from .closed_form._additive import additive
from .closed_form._lasso import lasso
from .closed_form._ldr import ldr
from .closed_form._polynomial import polynomial
from .closed_form._relu import relu
from .networks._metamodels import fnn, lstm, rnn
from .networks._mlp import mlp
from .networks._smooth import best_network, smooth_network
from .spatial._emulator import emulator
from .spatial._gaussian_process import gaussian_process
from .spatial._interpolators import idw, kriging, kriging_weights, rbf
from .spatial._kernel_network import kernel_network
from .spatial._kernel_ridge import kernel_ridge
from .spatial._searches import search_batch_size, search_learning_rate
from .transforms._best_of import best_of
from .transforms._differential import differential
from .transforms._edges import edge_control
from .transforms._reduction import differential_pca, pca
from .transforms._robust import robust
from .transforms._state import in_state
from .transforms._wide_and_deep import wide_and_deep

__all__ = [
    "adaptive_polynomial",
    "additive",
    "best_network",
    "best_of",
    "differential",
    "differential_pca",
    "edge_control",
    "emulator",
    "fnn",
    "gaussian_process",
    "idw",
    "in_state",
    "kernel_network",
    "kernel_ridge",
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
    "robust",
    "search_batch_size",
    "search_learning_rate",
    "smooth_network",
    "wide_and_deep",
]
