"""Fits by name, and the choice among them on held-out rows."""

import math
import warnings

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray

from .. import proxies
from .._internal._arrays import replace
from .._internal._batching import map_rows
from .._internal._checks import FitWarning
from ..core._proxy import Fit, Proxy
from ..core._sample import Sample, probabilities
from ..proxies.transforms._factors import risk_factors

METHODS = ("auto", "polynomial", "ldr", "relu", "mlp", "lstm", "kriging", "gaussian-process")

TRIAL_ROWS = 16_384
_TERMS = 500
_DROPPED = (1e-2, 1e-4)  # differential PCA may drop these shares of the squared gradient
_NETWORK_ROWS = 200
_NETWORK_STEPS = 20_000


def candidates(method: str, sample: Sample) -> dict[str, Fit]:
    """The fits that a method's name stands for on this sample, the simplest first."""
    rows, inputs = sample.x.shape
    slopes = sample.dydx is not None
    # A network takes as many steps on any larger table, or at least three passes.
    batch = min(max(rows // 64, 256), 1_024)
    epochs = None if rows <= TRIAL_ROWS else min(max(_NETWORK_STEPS * batch // rows, 3), 100)

    def trained(fit: Fit) -> Fit:
        return proxies.differential(fit) if slopes else fit

    def polynomials(size: int) -> dict[str, Fit]:
        most = min(_TERMS, min(rows, TRIAL_ROWS) * (1 + size * slopes) // 4)
        degrees = [k for k in (1, 2, 3, 5) if k == 1 or math.comb(size + k, k) <= most]
        return {f"polynomial of degree {k}": trained(proxies.polynomial(degree=k)) for k in degrees}

    network = trained(proxies.mlp(epochs=epochs, batch_size=batch))
    if method == "polynomial":
        return polynomials(inputs)
    if method != "auto":
        named = {
            "ldr": trained(proxies.ldr(rank=min(3, inputs), degree=3)),
            "relu": trained(proxies.relu(rounded=slopes)),
            "mlp": network,
            "lstm": proxies.lstm(epochs=min(max(400_000 // rows, 5), 50)),
            "kriging": proxies.kriging(),
            "gaussian-process": proxies.gaussian_process(),
        }
        return {method: named[method]}
    fits = polynomials(inputs) | ({"network": network} if rows >= _NETWORK_ROWS else {})
    if slopes and inputs > 1 and np.any(sample.dydx):
        trial = head(sample, TRIAL_ROWS)
        counts = {risk_factors(trial, threshold=share).directions.shape[1] for share in _DROPPED}
        for factors in sorted(counts - {inputs}):
            reduced = dict([polynomials(factors).popitem()]) | {
                n: fits[n] for n in ("network",) if n in fits
            }
            for name, fit in reduced.items():
                fits[f"{name} in {factors} risk factor{'s' * (factors > 1)}"] = (
                    proxies.differential_pca(fit, components=factors)
                )
    return fits


def choose(key: PRNGKeyArray, fits: dict[str, Fit], sample: Sample) -> str:
    """The fit with the least loss, derivatives included, on a quarter of shuffled rows."""
    if len(fits) == 1:
        return next(iter(fits))
    sample = head(sample, TRIAL_ROWS)
    cut = len(sample.y) - len(sample.y) // 4
    seen, held = head(sample, cut), jax.tree.map(lambda x: x[cut:], sample)
    p, losses = np.asarray(probabilities(held), float), {}
    labels = np.column_stack([part for part in (held.y, held.dydx) if part is not None]).astype(
        float
    )
    scales = p @ labels**2
    scales[0] = p @ (labels[:, 0] - p @ labels[:, 0]) ** 2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        for name, fit in fits.items():
            found = values_and_slopes(fit(key, seen), held.x, held.dydx is not None)
            misses = (
                p @ (np.column_stack(found) - labels) ** 2 / np.where(scales > 0, scales, np.inf)
            )
            losses[name] = np.nan_to_num(misses.sum(), nan=np.inf)
    least = min(losses.values())
    return next(name for name, loss in losses.items() if loss <= least + 1e-9)


def values_and_slopes(proxy: Proxy, x: Array, slopes: bool) -> tuple[Array, ...]:
    return map_rows(Partial(_evaluate, replace(proxy, report=None), slopes), x, task="Predicting")


def _evaluate(proxy: Proxy, slopes: bool, x: Array) -> tuple[Array, ...]:
    return (proxy(x), jax.jacrev(proxy)(x)) if slopes else (proxy(x),)


def head(sample: Sample, rows: int) -> Sample:
    return sample if len(sample.y) <= rows else jax.tree.map(lambda x: x[:rows], sample)
