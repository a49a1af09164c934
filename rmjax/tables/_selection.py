"""The race among a method's fits, on rows held out at random, at the edge and in the tails."""

import functools
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from .._internal._arrays import joined, on_device, replace
from .._internal._blocks import map_blocks, may_use_threads
from .._internal._checks import held_warnings
from ..core._proxy import Fit, Proxy
from ..core._sample import Sample, take_rows
from ..proxies._fit import fitted, predict, predict_slopes
from ..proxies._holdout import Blend, best_shares, outer_rows, outermost_rows
from ..proxies.transforms._reduction import Projected
from ._candidates import DROPPED, FEW_ROWS, FOLDS, TRIAL_ROWS, candidates, factor_count

_OUTER_PART = 50  # of the rows in a single fold, one in this many is an outer one
_FAR_BEHIND = 1.1
_HEAD_START = 0.995
_ROUNDING = 3e-5  # of the labels' deviation
_EXACT = 1e-3  # of the same: with errors below that, ties go to the simplest fit


class _Result(NamedTuple):
    """A fit's errors on the held-out rows, in values and then in any derivatives.

    Attributes:
        misses: scaled so that their norm is a share of the labels' deviation.
        error: that norm, less what the fit would gain from the rows that its trial was spared.
        seen_error: the like figure on the last trial's own rows.
        factors: the number of risk factors that it is confined to, or 0.
    """

    misses: Float[np.ndarray, "fits n"]
    error: Float[np.ndarray, " fits"]
    seen_error: Float[np.ndarray, " fits"]
    factors: Int[np.ndarray, " fits"]


def choose(key: PRNGKeyArray, method: str, sample: Sample, whole: int) -> tuple[str, Fit]:
    """The method's best fit or blend, from shuffled rows of a table that has `whole` in all."""
    fits = candidates(key, method, sample, whole)
    if len(fits) == 1:
        return fits.popitem()
    folds = _folds(sample)
    results = _race(key, fits, sample, folds)
    names = [name for name in fits if name in results]
    misses, errors, _, factors = joined([results[name] for name in names])
    if errors.min() <= _EXACT:
        marked = np.hypot(errors, _ROUNDING)
        best = np.argmax(marked <= 1.001 * marked.min())
    elif sample.dydx is not None:
        # Noisy labels hide large differences between proxies in small ones between their errors.
        # So the least error wins however narrowly, unless a fit without idle directions is close.
        lean = (factors > 0) & (factors == factor_count(sample, min(DROPPED)))
        best = np.argmin(np.where(lean, _HEAD_START, 1) * errors)
    else:
        best = np.argmin(errors)
    if "Gaussian process" in fits and sample.dydx is None and errors.min() > _ROUNDING:
        shares = np.zeros(len(names))
        shares[errors < np.inf] = best_shares(_balanced(misses[errors < np.inf], folds).T)
        parts = [k for k in np.argsort(-shares) if shares[k]]
        if len(parts) > 1 and best in parts:
            name = " and ".join(f"{names[k]} ({shares[k]:.0%})" for k in parts)
            return name, functools.partial(_blended, [(fits[names[k]], shares[k]) for k in parts])
    return names[best], fits[names[best]]


def _race(
    key: PRNGKeyArray, fits: dict[str, Fit], sample: Sample, folds: list[np.ndarray]
) -> dict[str, _Result]:
    """The results of the fits that could win, which are tried side by side."""
    results: dict[str, _Result] = {}

    def heat(names: list[str]) -> None:
        def run(place: np.ndarray) -> np.ndarray:
            name = names[place[0]]
            # A network's time does not grow with its rows, so it alone gets them all.
            most_rows = None if "network" in name else TRIAL_ROWS
            results[name] = _trial(key, fits[name], sample, folds, most_rows)
            return place

        with held_warnings():  # held-out rows judge the trials better than their reports
            slowest_first = np.arange(len(names))[::-1]
            map_blocks(run, slowest_first, 1, "Trying fits", may_use_threads())

    # If a polynomial is far behind even on its own many rows, so are those of lower degree.
    degrees = [name for name in fits if re.fullmatch(r"polynomial of degree \d+", name)]
    waiting = degrees[:-1] if len(sample.y) > TRIAL_ROWS else []
    heat([name for name in fits if name not in waiting])
    bar = max(_FAR_BEHIND * min(result.error[0] for result in results.values()), _EXACT)
    if waiting:
        highest = results[degrees[-1]]
        if min(highest.error[0], highest.seen_error[0]) <= bar:
            heat(waiting)
    return results


def _folds(sample: Sample) -> list[Int[np.ndarray, " held"]]:
    """The rows that each trial holds out. Folds of one size share their compiled code."""
    x, y = np.asarray(sample.x), np.asarray(sample.y)
    rows, size = len(y), max(len(y) // FOLDS, 1)
    if rows > FEW_ROWS:
        size = min(size, TRIAL_ROWS)
        outer = outermost_rows(x, y, size // _OUTER_PART)
        return [np.union1d(outer, np.arange(rows - size, rows))]
    at_random = np.arange(rows - rows % size).reshape(-1, size)
    return [*at_random, *(order[:size] for order in outer_rows(x, y))]


def _balanced(
    misses: Float[np.ndarray, "fits n"], folds: list[np.ndarray]
) -> Float[np.ndarray, "fits n"]:
    """The random rows, the edge and the tails, each relative to the least error on them.

    The outer rows' larger errors would otherwise buy a small gain there at any cost to the rest.
    """
    size = len(folds[0])
    groups = np.split(misses, [-2 * size, -size] if len(folds) > 1 else [], axis=1)
    return np.hstack([x / (np.linalg.norm(x, axis=1).min() or 1) for x in groups])


def _trial(
    key: PRNGKeyArray, fit: Fit, sample: Sample, folds: list[np.ndarray], most_rows: int | None
) -> _Result:
    x, y, values, slopes = np.asarray(sample.x), np.asarray(sample.y, float), [], []
    p = np.ones(len(y)) if sample.weights is None else np.asarray(sample.weights, float)
    for fold in folds:
        others = np.delete(np.arange(len(y)), fold)
        proxy = fitted(fit, key, take_rows(sample, others[:most_rows]))
        values.append(np.asarray(predict(proxy, x[fold])))
        if sample.dydx is not None:
            slopes.append(np.asarray(predict_slopes(proxy, x[fold])))
    held = np.concatenate(folds)
    p = p[held] / (p[held].sum() or 1)
    misses = ((np.concatenate(values) - y[held]) / (y.std() or 1))[:, None]
    if slopes:  # each input's count relative to their own size
        dydx = np.asarray(sample.dydx, float)[held]
        sizes = np.sqrt(p @ dydx**2)
        gaps = (np.concatenate(slopes) - dydx) / np.where(sizes > 0, sizes, np.inf)
        misses = np.hstack([misses, gaps])
    gain, share = 1.0, len(others[:most_rows]) / len(others)
    if share < 1 and proxy.report is not None:  # Akaike's final prediction error
        load = proxy.report.coefficients / proxy.report.observations
        gain = ((1 + load * share) / (1 + load)) ** 0.5
    factors = proxy.directions.shape[1] if isinstance(proxy, Projected) else 0
    scaled = np.sqrt(p)[:, None] * misses
    error = np.nan_to_num(gain * np.linalg.norm(scaled), nan=np.inf, posinf=np.inf)
    # The loss is a share of a constant's, which misses each column of labels by its own size.
    seen = 0 if proxy.report is None else (float(proxy.report.loss) * misses.shape[1]) ** 0.5
    return _Result(scaled.reshape(1, -1), *(np.array([x]) for x in (error, seen, factors)))


def _blended(parts: list[tuple[Fit, float]], key: PRNGKeyArray, sample: Sample) -> Proxy:
    """It has the report of the first part, whose share is the largest."""
    proxies = [fitted(fit, key, sample) for fit, _ in parts]
    shares = on_device(np.array([share for _, share in parts], sample.y.dtype))
    return Blend(tuple(replace(x, report=None) for x in proxies), shares, report=proxies[0].report)
