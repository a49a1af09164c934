"""Gaussian processes that get the most out of few, accurate rows."""

import math
from typing import Any

import numpy as np
import scipy.optimize
from jaxtyping import Float, PRNGKeyArray

from ..._internal._keys import host_generator
from ..._internal._steps import on_device, require_values
from ...core._proxy import Fit, FitReport, Proxy
from ...core._sample import Sample, probabilities
from .._standard import BuiltInFit, Units
from . import _likelihood as likelihood
from ._distances import require_few_rows
from ._likelihood import KERNELS, Data, Prior
from ._process_mean import Emulator, Part

# Rows and iterations. A step costs the cube of the rows, so most steps are taken on few of them.
_STAGES = ((400, 150), (1_000, 40), (2_000, 20))
_DIRECTIONS = 3
_LEAST_SHARE = 0.05


def emulator() -> Fit:
    """Gaussian processes for a smooth function of many inputs, known at up to 5,000 rows.

    The labels' covariance at the standardised inputs `u` and `v` is

        a * kernel(sum_j ((u_j - v_j) / length_j)^2 + sum_k (w_k . (u - v))^2) + b * u . v + noise,

    with all its parameters at the maximum of the likelihood of up to 2,000 rows. One process has
    the Gaussian kernel and one Matérn's of order 5/2. A third has up to three directions `w_k`, as
    the weights of a basket are one, if each gains twice what Schwarz's criterion asks. The proxy is
    the mix of their means with the least leave-one-out error. A row's noise is inversely
    proportional to its weight. Rasmussen and Williams, *Gaussian Processes for Machine Learning*,
    chapter 5.

    The search runs in NumPy, so this fit cannot be put under `jit`; its proxy can, and has first
    and second derivatives to its inputs. The proxy's terms cancel to more digits than float32 has,
    so it adds them on the host, in float64. `gaussian_process` is coarser and quicker, takes
    categories, and stays on the device.

    >>> import jax, numpy as np, rmjax
    >>> x = np.random.default_rng(0).normal(size=(100, 6))
    >>> proxy = rmjax.proxies.emulator()(jax.random.key(0), rmjax.Sample(x, np.tanh(x.mean(1))))
    >>> round(float(proxy(np.full(6, 0.5))), 3)
    0.462
    """
    # It reads no derivatives, so their weights are honoured; and the sample keeps its `effort`.
    return BuiltInFit(
        "proxies.emulator", _run, closed_form=False, weighs_slopes=True, values_only=True
    )


def _run(key: PRNGKeyArray, sample: Sample) -> Proxy:
    require_values("proxies.emulator", key, sample)
    require_few_rows("proxies.emulator", len(sample.y))
    units, data = _standardised(key, sample)
    priors = _priors(data.head(_STAGES[0][0]))
    seen = _STAGES[0][0]
    for rows, iterations in _STAGES[1 : 2 if sample.objective.effort < 1 else None]:
        if len(data.y) > seen:
            steps, seen = math.ceil(iterations * sample.objective.effort), rows
            priors = [likelihood.improved(prior, data.head(rows), steps) for prior in priors]
    # What the proxy keeps is rounded first, so that it is the same function in either dtype.
    projections = [_rounded(prior.projection) for prior in priors]
    means = [
        likelihood.posterior(prior, data, projection)[:3]
        for prior, projection in zip(priors, projections, strict=True)
    ]
    misses = np.column_stack([mean[2] for mean in means]) / np.sqrt(data.noise_shares)[:, None]
    shares, parts = _shares(misses), []
    for k in np.flatnonzero(shares):
        offset, weights, _ = means[k]
        exact = shares[k] * np.concatenate([[offset], priors[k].linear * weights @ data.u, weights])
        halves = np.stack([_rounded(exact), _rounded(exact - _rounded(exact))])
        parts.append(Part(projections[k], halves, priors[k].kernel))  # type: ignore[arg-type]
    status: Any = (
        np.asarray(True),
        np.asarray(sum(prior.iterations for prior in priors), np.int32),
        np.asarray(np.mean((misses @ shares) ** 2)),
    )
    report = FitReport(*status, len(data.y), len(data.y))  # type: ignore[call-arg]
    proxy = Emulator(units, data.u, tuple(parts), report=report)  # type: ignore[arg-type]
    return on_device(proxy, sample.x.dtype)


def _standardised(key: PRNGKeyArray, sample: Sample) -> tuple[Units, Data]:
    """The rows that have weight, shuffled."""
    p = np.asarray(probabilities(sample), float)
    order = host_generator(key).permutation(np.flatnonzero(p > 1e-12 * p.max()))
    table = np.column_stack([sample.x, sample.y]).astype(float)[order]
    centre = table.mean(axis=0).astype(sample.x.dtype).astype(float)
    width = np.ptp(table, axis=0)
    spread = width * np.std(table / np.where(width > 0, width, 1), axis=0)
    gain = (1 / np.where(spread > 0, spread, np.inf)).astype(sample.x.dtype).astype(float)
    scaled = (table - centre) * gain
    fields: Any = centre[:-1], gain[:-1], np.asarray(centre[-1]), np.asarray(spread[-1])
    return Units(*fields), Data(_rounded(scaled[:, :-1]), scaled[:, -1], p[order].mean() / p[order])


def _rounded(values: np.ndarray) -> np.ndarray:
    return values.astype(np.float32).astype(float)


def _priors(data: Data) -> list[Prior]:
    (rows, inputs), iterations = data.u.shape, _STAGES[0][1]
    guesses = (likelihood.first_guess(kernel, inputs) for kernel in KERNELS)
    plain = [likelihood.improved(guess, data, iterations) for guess in guesses]
    best = first = min(plain, key=lambda prior: prior.loss)
    for count in range(1, min(_DIRECTIONS, inputs - 1) + 1):
        if 3 * (count + 1) * inputs > rows:
            break
        starts = [likelihood.with_direction(best, data)]
        starts += [likelihood.along_slope(best, data)] if count == 1 else []
        tried = (likelihood.improved(start, data, iterations) for start in starts)
        wider = min(tried, key=lambda prior: prior.loss)
        if best.loss - wider.loss < inputs * math.log(rows):
            break
        best = wider
    return plain if best is first else [*plain, best]


def _shares(misses: Float[np.ndarray, "n parts"]) -> Float[np.ndarray, " parts"]:
    """From 0 up and summing to 1, with the least squared error. Small ones are not worth a part."""
    # The two outermost rows are far from the others, so leaving them out overstates a part's error.
    most = np.sort(np.abs(misses), axis=0)[-min(3, len(misses))]
    misses = np.clip(misses, -most, most)
    scaled = misses / max(np.linalg.norm(misses, axis=0).min(), 1e-30)
    system = np.vstack([scaled, np.ones(misses.shape[1])])
    shares = scipy.optimize.nnls(system, np.append(np.zeros(len(misses)), 1))[0]
    shares = np.where(shares >= _LEAST_SHARE * shares.sum(), shares, 0)
    return shares / shares.sum()
