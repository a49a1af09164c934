"""The fits that a method's name stands for."""

import functools
import math
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from .. import proxies
from .._internal._arrays import on_device, replace, resized
from ..core._proxy import Fit, Proxy
from ..core._sample import Sample, take_rows, with_effort
from ..proxies._fit import wrap
from ..proxies.networks._deep import Soap
from ..proxies.spatial._emulator import Covariances, conditioned, learn_covariances
from ..proxies.spatial._kernels import MAX_ROWS
from ..proxies.transforms._best_of import TRIAL_EFFORT
from ..proxies.transforms._reduction import risk_factors

METHODS = (
    "auto",
    "polynomial",
    "adaptive-polynomial",
    "ldr",
    "relu",
    "mlp",
    "lstm",
    "kriging",
    "gaussian-process",
)

TRIAL_ROWS = 16_384
FEW_ROWS = 2_000
FOLDS = 5
DROPPED = (1e-2, 1e-4)  # differential PCA may drop these shares of the squared gradient
_TERMS = 500
_NETWORK_ROWS = 200
_PROCESS_ROWS = 20  # the fewest from which a likelihood tells length scales
_MANY_INPUTS = 100
_SOAP_INPUTS = 256  # with more, the first layer's eigenvectors cost more than they save
_SOAP_STEPS, _ADAM_STEPS = 2_000, 20_000
_SOAP = functools.partial(Soap, 0.02)


def candidates(key: PRNGKeyArray, method: str, sample: Sample, whole: int) -> dict[str, Fit]:
    """By name, the simplest first. The `sample` is part of a table of `whole` rows."""
    rows, inputs = sample.x.shape
    slopes = sample.dydx is not None

    def trained(fit: Fit) -> Fit:
        return proxies.differential(fit) if slopes else fit

    def polynomials(size: int) -> dict[str, Fit]:
        most = min(_TERMS, min(rows, TRIAL_ROWS) * (1 + size * slopes) // 4)
        degrees = [k for k in (1, 2, 3, 5) if k == 1 or math.comb(size + k, k) <= most]
        return {f"polynomial of degree {k}": trained(proxies.polynomial(degree=k)) for k in degrees}

    padded = functools.partial(_network, whole)
    network = trained(wrap("network", proxies.mlp(), padded))
    if method == "polynomial":
        return polynomials(inputs)
    if method != "auto":
        named = {
            "adaptive-polynomial": proxies.adaptive_polynomial(),
            "ldr": trained(proxies.ldr(rank=min(3, inputs), degree=3)),
            "relu": trained(proxies.relu(rounded=slopes)),
            "mlp": network,
            "lstm": proxies.lstm(epochs=min(max(400_000 // rows, 5), 50)),
            "kriging": proxies.kriging(),
            "gaussian-process": proxies.emulator(),
        }
        return {method: named[method]}
    fits = polynomials(inputs)
    # These two cannot use derivatives, which with many rows leaves them no chance.
    if inputs <= _MANY_INPUTS and rows > FOLDS and (not slopes or rows <= FEW_ROWS):
        fits["adaptive polynomial"] = proxies.adaptive_polynomial()
        if _PROCESS_ROWS <= rows <= TRIAL_ROWS:
            covariances = learn_covariances(key, with_effort(head(sample, 1_000), TRIAL_EFFORT))
            fits["Gaussian process"] = functools.partial(_process, covariances, whole)
    # On few values the process beats a network, in a fraction of its time.
    outdone = "Gaussian process" in fits and not slopes and rows <= FEW_ROWS
    if rows >= _NETWORK_ROWS and not outdone:
        fits["network"] = network
    if slopes and inputs > 1 and np.any(np.asarray(sample.dydx)):
        counts = {factor_count(sample, share) for share in DROPPED}
        for factors in sorted(counts - {inputs}):
            reduced = dict([polynomials(factors).popitem()])
            reduced |= {"network": network} if "network" in fits else {}
            for name, fit in reduced.items():
                fits[f"{name} in {factors} risk factor{'s' * (factors > 1)}"] = (
                    proxies.differential_pca(fit, components=factors)
                )
    return fits


def factor_count(sample: Sample, dropped: float) -> int:
    return risk_factors(head(sample, TRIAL_ROWS), threshold=dropped).directions.shape[1]


def _network(whole: int, key: PRNGKeyArray, sample: Sample) -> Proxy:
    """Rows without weight pad the sample to the whole table, so that all trials compile once."""
    rows, inputs = sample.x.shape
    weights = np.ones(rows, sample.y.dtype) if sample.weights is None else sample.weights
    sample = replace(resized(sample, whole), weights=on_device(np.pad(weights, (0, whole - rows))))
    batch = min(max(whole // 64, 256), 1_024)
    options: dict[str, Any] = {}
    if whole > TRIAL_ROWS and inputs <= _SOAP_INPUTS:
        options = {"epochs": max(_SOAP_STEPS * batch // whole, 6), "optimizer": _SOAP}
    elif whole > TRIAL_ROWS:
        options = {"epochs": min(max(_ADAM_STEPS * batch // whole, 3), 100)}
    return proxies.mlp(batch_size=batch, **options)(key, sample)


def _process(covariances: Covariances, whole: int, key: PRNGKeyArray, sample: Sample) -> Proxy:
    """On as many of the shuffled rows as it takes. Only the whole table moves the covariances."""
    final, sample = len(sample.y) == whole, head(sample, MAX_ROWS)
    if final:
        covariances = learn_covariances(key, sample, covariances)
    return conditioned(covariances, key, sample)


def head(sample: Sample, rows: int) -> Sample:
    return sample if len(sample.y) <= rows else take_rows(sample, slice(rows))
