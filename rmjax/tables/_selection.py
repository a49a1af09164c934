"""The fits that a method's name stands for, and the choice among them."""

import math

import numpy as np
from jaxtyping import PRNGKeyArray

from .. import proxies
from ..core._proxy import Fit, Proxy
from ..core._sample import Sample, take_rows
from ..proxies._projected import Projected
from ..proxies._standard import wrap
from ..proxies.spatial._distances import MAX_ROWS
from ..proxies.transforms._best_of import BestOf
from ..proxies.transforms._factors import risk_factors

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

_TRIAL_ROWS = 16_384
_FEW_ROWS = 2_000
_FOLDS = 5
_TERMS = 500
_DROPPED = (1e-2, 1e-4)  # differential PCA may drop these shares of the squared gradient
_HEAD_START = 0.995
_EXACT = 1e-3  # of the labels' deviation: with errors below that, ties go to the simplest fit
_NETWORK_ROWS = 200
_NETWORK_STEPS = 20_000
_PROCESS_ROWS = 20  # the fewest from which a likelihood tells length scales
_MANY_INPUTS = 100


def choose(key: PRNGKeyArray, method: str, sample: Sample) -> tuple[str, Fit]:
    """The method's fit with the least error on shuffled rows, in their derivatives too."""
    fits, rows = candidates(method, sample), len(sample.y)
    if rows > _TRIAL_ROWS:
        best = BestOf(fits, slopes=True)
        sample = head(sample, _TRIAL_ROWS)
    else:
        best = BestOf(fits, folds=_FOLDS, slopes=True)
        if rows > 4 * _FOLDS:  # folds of one size share their compiled code
            sample = head(sample, rows - rows % _FOLDS)
    names, index, misses, trials = best.choose(key, sample)
    name = names[index]
    errors = {} if misses is None else dict(zip(names, misses.tolist(), strict=True))
    if errors and errors[name] > _EXACT * np.std(np.asarray(sample.y, float)):
        # Noisy labels hide large differences between proxies in small ones between their errors.
        # So the least error wins however narrowly, unless a fit without idle directions is close.
        lean = sample.dydx is not None and _factor_count(sample, min(_DROPPED))
        for other, trial in trials.items():
            if isinstance(trial, Projected) and trial.directions.shape[1] == lean:
                errors[other] *= _HEAD_START
        name = min(errors, key=errors.__getitem__)
    return name, fits[name]


def _factor_count(sample: Sample, dropped: float) -> int:
    return risk_factors(head(sample, _TRIAL_ROWS), threshold=dropped).directions.shape[1]


def candidates(method: str, sample: Sample) -> dict[str, Fit]:
    """By name, the simplest first."""
    rows, inputs = sample.x.shape
    slopes = sample.dydx is not None

    def trained(fit: Fit) -> Fit:
        return proxies.differential(fit) if slopes else fit

    def polynomials(size: int) -> dict[str, Fit]:
        most = min(_TERMS, min(rows, _TRIAL_ROWS) * (1 + size * slopes) // 4)
        degrees = [k for k in (1, 2, 3, 5) if k == 1 or math.comb(size + k, k) <= most]
        return {f"polynomial of degree {k}": trained(proxies.polynomial(degree=k)) for k in degrees}

    network = trained(wrap("network", proxies.mlp(), _network, uses_derivatives=False))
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
    if inputs <= _MANY_INPUTS and rows > _FOLDS and (not slopes or rows <= _FEW_ROWS):
        fits["adaptive polynomial"] = proxies.adaptive_polynomial()
        if _PROCESS_ROWS <= rows <= _TRIAL_ROWS:
            fits["Gaussian process"] = _process
    # On few values the process beats a network, in a fraction of its time.
    outdone = "Gaussian process" in fits and not slopes and rows <= _FEW_ROWS
    if rows >= _NETWORK_ROWS and not outdone:
        fits["network"] = network
    if slopes and inputs > 1 and np.any(np.asarray(sample.dydx)):
        counts = {_factor_count(sample, share) for share in _DROPPED}
        for factors in sorted(counts - {inputs}):
            reduced = dict([polynomials(factors).popitem()])
            reduced |= {"network": network} if "network" in fits else {}
            for name, fit in reduced.items():
                fits[f"{name} in {factors} risk factor{'s' * (factors > 1)}"] = (
                    proxies.differential_pca(fit, components=factors)
                )
    return fits


def _network(key: PRNGKeyArray, sample: Sample) -> Proxy:
    """It takes as many steps on any larger table, or at least three passes."""
    rows = len(sample.y)
    batch = min(max(rows // 64, 256), 1_024)
    epochs = None if rows <= _TRIAL_ROWS else min(max(_NETWORK_STEPS * batch // rows, 3), 100)
    return proxies.mlp(epochs=epochs, batch_size=batch)(key, sample)


def _process(key: PRNGKeyArray, sample: Sample) -> Proxy:
    """On as many of the shuffled rows as it takes."""
    return proxies.emulator()(key, head(sample, MAX_ROWS))


def head(sample: Sample, rows: int) -> Sample:
    return sample if len(sample.y) <= rows else take_rows(sample, slice(rows))
