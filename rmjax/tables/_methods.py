"""The fits that a method's name stands for, and the choice among them on a table's rows."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from .. import proxies
from .._internal._arrays import on_device, replace, resized, take_rows
from .._internal._blocks import map_blocks, may_use_threads
from ..core._proxy import DescribedFit, Fit, Proxy, abilities_of
from ..core._sample import Sample
from ..proxies._fit import fitted, wrap
from ..proxies._holdout import (
    TRIAL_ROWS,
    Blend,
    Fold,
    Trial,
    best_shares,
    least_error,
    outer_rows,
    outermost_rows,
    try_fit,
)
from ..proxies.networks._deep import Soap
from ..proxies.spatial._emulator import Covariances, conditioned, learn_covariances, with_fixed_mix
from ..proxies.spatial._kernels import MAX_ROWS
from ..proxies.transforms._reduction import risk_factors

PROCESS = "Gaussian process"

# Which fits "auto" tries. The manual's page on data has these rules as a table.
_DEGREES, _MOST_TERMS, _LABELS_PER_TERM = (1, 2, 3, 5), 500, 4
_FEW_ROWS = 2_000  # up to so many, fits are cheap enough for several folds
_PADDED_ROWS = 4_096  # a polynomial's fit to so many takes less time than its compiling
_MANY_INPUTS = 100  # with more, a search for terms or length scales takes too long
_NETWORK_ROWS = 200  # the fewest on which a network can win
_PROCESS_ROWS = 20  # the fewest from which a likelihood tells length scales
_LIKELIHOOD_ROWS = 1_000  # the process learns its covariances from so many; more hardly help
_RELEVANCES = (1e-2, 1e-4)  # the thresholds of `risk_factors`: the main ones, and all that matter

# How the choice is made.
_FOLDS = 5
_OUTER_SHARE = 0.02  # a large table's one fold gets so many outer rows for each random one
_NEAR_THE_LEAD = 1.1  # times the least error
_EXACT = 1e-3  # of the labels' deviation; a simpler fit may be as good as one with less error
_NOTHING_TO_GAIN = 3e-5  # of the same; a blend of fits with less error would only follow rounding
# Noisy labels hide large differences between proxies in small ones between their errors. So a fit
# that is confined to the risk factors that matter wins if its error is nearly the least.
_HEAD_START = 0.995

# How long networks train. An epoch's time grows with the rows, so large tables get fewer.
_BATCHES, _LEAST_BATCH, _MOST_BATCH = 64, 256, 1_024
_SOAP_INPUTS = 256  # with more, the first layer's eigenvectors cost more than they save
_SOAP_STEPS, _ADAM_STEPS, _LSTM_ROWS_SEEN = 2_000, 20_000, 400_000
_SOAP = functools.partial(Soap, 0.02)


class Candidate(NamedTuple):
    """A fit, and the terms on which it competes.

    Attributes:
        most_rows: the most rows of a trial. A network's time does not grow with them.
        handicap: the factor on its held-out error.
        in_reserve: whether it is tried only if the polynomial of the highest degree does well.
    """

    fit: Fit
    most_rows: int | None = TRIAL_ROWS
    handicap: float = 1.0
    in_reserve: bool = False


def choose(key: PRNGKeyArray, method: str, sample: Sample, whole: int) -> tuple[str, Fit]:
    """The method's best fit or blend, and its name, from shuffled rows of a table of `whole`."""
    if method in _NAMED:
        return method, _NAMED[method](sample, whole)
    found = _polynomials(sample, sample.x.shape[1], whole)
    if method == "auto":
        found |= other_candidates(key, sample, whole)
    if len(found) == 1:
        return next((name, one.fit) for name, one in found.items())

    folds = _folds(sample)
    trials = _trials(key, found, sample, folds)
    names = [name for name in found if name in trials]
    seen = len(sample.y) - len(folds[0])
    errors = np.array([_expected_error(found[name], trials[name], seen) for name in names])
    best = names[least_error(errors)]
    if PROCESS in found and sample.dydx is None and _NOTHING_TO_GAIN < errors.min() < np.inf:
        finite = {name: trials[name] for name in np.compress(errors < np.inf, names).tolist()}
        shares = _blend_shares(finite, folds)
        if len(shares) > 1 and best in shares:
            title = " and ".join(f"{name} ({share:.0%})" for name, share in shares.items())
            fits = [found[name].fit for name in shares]
            return title, functools.partial(_blend, fits, list(shares.values()))
    return best, found[best].fit


# The methods that name one fit, each from the rows that it is to see and the table's size.
_NAMED: dict[str, Callable[[Sample, int], Fit]] = {
    "adaptive-polynomial": lambda *_: proxies.adaptive_polynomial(),
    "ldr": lambda s, _: _on_all_labels(proxies.ldr(rank=min(3, s.x.shape[1]), degree=3), s),
    "relu": lambda s, _: _on_all_labels(proxies.relu(rounded=s.dydx is not None), s),
    "mlp": lambda s, whole: _on_all_labels(_network(whole), s),
    "lstm": lambda s, _: proxies.lstm(epochs=min(max(_LSTM_ROWS_SEEN // len(s.y), 5), 50)),
    "kriging": lambda *_: proxies.kriging(),
    "gaussian-process": lambda *_: proxies.emulator(),
}
METHODS = "auto", "polynomial", *_NAMED


def _on_all_labels(fit: Fit, sample: Sample) -> Fit:
    return fit if sample.dydx is None else proxies.differential(fit)


def _polynomials(sample: Sample, inputs: int, whole: int) -> dict[str, Candidate]:
    """Those in so many inputs for which the sample has enough labels, by rising degree."""
    rows = len(sample.y)
    labels = min(rows, TRIAL_ROWS) * (1 if sample.dydx is None else 1 + inputs)
    most = min(_MOST_TERMS, labels // _LABELS_PER_TERM)
    degrees = [k for k in _DEGREES if k == 1 or math.comb(inputs + k, k) <= most]
    return {
        f"polynomial of degree {k}": Candidate(
            _on_all_labels(_padded(proxies.polynomial(degree=k), min(whole, _PADDED_ROWS)), sample),
            in_reserve=rows > TRIAL_ROWS and k < degrees[-1],
        )
        for k in degrees
    }


def other_candidates(key: PRNGKeyArray, sample: Sample, whole: int) -> dict[str, Candidate]:
    """What "auto" tries beside the polynomials, the simplest first."""
    (rows, inputs), found = sample.x.shape, {}
    slopes, few = sample.dydx is not None, rows <= _FEW_ROWS
    # These two cannot use derivatives, which with many rows leaves them no chance.
    if inputs <= _MANY_INPUTS and rows > _FOLDS and (few or not slopes):
        found["adaptive polynomial"] = Candidate(proxies.adaptive_polynomial())
        if _PROCESS_ROWS <= rows <= TRIAL_ROWS:
            # They are learned in the first trial, while the other fits compile.
            learned = functools.cache(functools.partial(_for_trials, key, sample))
            found[PROCESS] = Candidate(functools.partial(_process, learned, whole))
    # On few values the process beats a network, in a fraction of its time.
    networks = {}
    if rows >= _NETWORK_ROWS and not (PROCESS in found and few and not slopes):
        networks["network"] = Candidate(_on_all_labels(_network(whole), sample), None)
    found |= networks
    if slopes and inputs > 1 and np.any(np.asarray(sample.dydx)):
        first = take_rows(sample, slice(TRIAL_ROWS))
        counts = [risk_factors(first, threshold=x).directions.shape[1] for x in _RELEVANCES]
        for count in sorted(set(counts) - {inputs}):
            highest = dict([_polynomials(sample, count, whole).popitem()])
            for name, one in (highest | networks).items():
                found[f"{name} in {count} risk factor{'s' * (count > 1)}"] = one._replace(
                    fit=proxies.differential_pca(one.fit, components=count),
                    handicap=_HEAD_START if count == counts[-1] else 1,
                )
    return found


def _network(whole: int) -> Fit:
    """An `mlp` that trains for as long as suits a table of `whole` rows."""
    batch = min(max(whole // _BATCHES, _LEAST_BATCH), _MOST_BATCH)

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        options: dict[str, Any] = {}
        if whole > TRIAL_ROWS and sample.x.shape[1] <= _SOAP_INPUTS:
            options = {"epochs": max(_SOAP_STEPS * batch // whole, 6), "optimizer": _SOAP}
        elif whole > TRIAL_ROWS:
            options = {"epochs": min(max(_ADAM_STEPS * batch // whole, 3), 100)}
        return proxies.mlp(batch_size=batch, **options)(key, sample)

    return _padded(wrap("network", proxies.mlp(), run), whole)


def _padded(fit: Fit, least: int) -> Fit:
    """Rows without weight pad each trial to the `least`, so that all of them compile once."""

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        rows = max(len(sample.y), least)
        weights = np.ones_like(sample.y) if sample.weights is None else sample.weights
        weights = on_device(np.pad(weights, (0, rows - len(weights))))
        return fit(key, replace(resized(sample, rows), weights=weights))

    return DescribedFit(abilities_of(fit), run)


def _for_trials(key: PRNGKeyArray, sample: Sample) -> Covariances:
    found = learn_covariances(key, first := take_rows(sample, slice(_LIKELIHOOD_ROWS)))
    return found if len(first.y) == len(sample.y) else with_fixed_mix(found, key, first)


def _process(
    learned: Callable[[], Covariances], whole: int, key: PRNGKeyArray, sample: Sample
) -> Proxy:
    """`proxies.emulator` on as many rows as it takes. Only the final fit moves the covariances."""
    final, sample = len(sample.y) == whole, take_rows(sample, slice(MAX_ROWS))
    first = take_rows(sample, slice(_LIKELIHOOD_ROWS))
    covariances = learn_covariances(key, first, learned()) if final else learned()
    return conditioned(covariances, key, sample)


def _folds(sample: Sample) -> list[Fold]:
    """Random folds, one at the edge and one in the tails; or, of many rows, one that has all three.

    Folds of one size share their compiled code.
    """
    x, y = np.asarray(sample.x), np.asarray(sample.y)
    rows, size = len(y), max(len(y) // _FOLDS, 1)
    if rows > _FEW_ROWS:
        size = min(size, TRIAL_ROWS)
        outer = outermost_rows(x, y, int(size * _OUTER_SHARE))
        return [np.union1d(outer, np.arange(rows - size, rows))]
    at_random = np.arange(rows - rows % size).reshape(-1, size)
    return [*at_random, *(order[:size] for order in outer_rows(x, y))]


def _trials(
    key: PRNGKeyArray, candidates: dict[str, Candidate], sample: Sample, folds: list[Fold]
) -> dict[str, Trial]:
    """Try the candidates that could win, side by side on a CPU's cores."""
    trials: dict[str, Trial] = {}

    def try_all(names: list[str]) -> None:
        def run(place: np.ndarray) -> np.ndarray:
            one = candidates[name := names[place[0]]]
            trials[name] = try_fit(key, one.fit, sample, folds, one.most_rows, slopes=True)
            return place

        slowest_first = np.arange(len(names))[::-1]
        map_blocks(run, slowest_first, 1, "Trying fits", together=may_use_threads())

    reserves = [name for name, one in candidates.items() if one.in_reserve]
    first = [name for name in candidates if name not in reserves]
    try_all(first)
    if reserves:
        # If the highest degree is far behind even on its own rows, the lower ones are too. Its loss
        # there is a share of a constant's, which has the error 1 in each column of labels.
        highest, columns = trials[first[0]], 1 if sample.dydx is None else 1 + sample.x.shape[1]
        assert highest.proxy.report is not None
        on_own_rows = math.sqrt(columns * float(highest.proxy.report.loss))
        least = min(float(trial.score.error) for trial in trials.values())
        if min(float(highest.score.error), on_own_rows) <= max(_NEAR_THE_LEAD * least, _EXACT):
            try_all(reserves)
    return trials


def _expected_error(candidate: Candidate, trial: Trial, rows: int) -> float:
    """The held-out error, as it would be if the trial had been fitted to all the `rows`."""
    error, report = candidate.handicap * float(trial.score.error), trial.proxy.report
    if report is None or candidate.most_rows is None or rows <= candidate.most_rows:
        return error
    load = report.coefficients / report.observations  # as in Akaike's final prediction error
    return error * math.sqrt((1 + load * candidate.most_rows / rows) / (1 + load))


def _blend_shares(trials: dict[str, Trial], folds: list[Fold]) -> dict[str, float]:
    """The parts of the best blend, the largest first.

    The random rows, the edge and the tails each count relative to the least error on them. The
    outer rows' larger errors would otherwise buy a small gain there at any cost to the rest.
    """
    misses = np.hstack([np.asarray(trial.score.misses, float) for trial in trials.values()])
    size = len(folds[0])
    groups = np.split(misses, [-2 * size, -size] if len(folds) > 1 else [])
    shares = best_shares(np.vstack([x / (np.linalg.norm(x, axis=0).min() or 1) for x in groups]))
    return {list(trials)[k]: shares[k] for k in np.argsort(-shares) if shares[k]}


def _blend(fits: list[Fit], shares: list[float], key: PRNGKeyArray, sample: Sample) -> Proxy:
    """The blend has the report of its first part, whose share is the largest."""
    parts = [fitted(fit, key, sample) for fit in fits]
    bare = tuple(replace(part, report=None) for part in parts)
    return Blend(bare, on_device(np.array(shares, sample.y.dtype)), report=parts[0].report)
