"""The choice among fits, by their errors on rows that they have not seen."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ..._internal._checks import FitWarning, require, require_count
from ..._internal._host import one_thread
from ..._internal._keys import host_generator
from ..._internal._steps import require_values
from ...core._proxy import Fit, Proxy, require_fit
from ...core._sample import Sample, probabilities, take_rows, with_effort
from .._predict import predict, predict_slopes
from .._standard import fitted
from ._robust import downweight_outliers
from ._state import InState, state_view

_TRIAL_EFFORT = 0.25
_NOISE_SHARE = 0.25  # how much the inner noise that a proxy leaves counts, beside its value's error


class Choice(NamedTuple):
    """The winner's name, and by name each fit's root mean square error and last trial proxy."""

    name: str
    errors: dict[str, float]
    trials: dict[str, Proxy]


@dataclasses.dataclass(frozen=True)
class BestOf:
    fits: dict[str, Fit]
    holdout: float = 0.25
    folds: int | None = None
    trial_rows: int = 16_384
    handicap: float = 1.0
    slopes: bool = False

    name = "proxies.best_of"
    needs_derivatives = False

    @property
    def uses_derivatives(self) -> bool:
        return any(getattr(fit, "uses_derivatives", False) for fit in self.fits.values())

    @property
    def closed_form(self) -> bool:
        return all(getattr(fit, "closed_form", True) for fit in self.fits.values())

    @property
    def reads_state(self) -> bool:
        return all(map(_reads_state, self.fits.values()))

    @property
    def values_only(self) -> bool:
        """`differential` around this would ask derivatives of every candidate."""
        return any(getattr(fit, "values_only", False) for fit in self.fits.values())

    def __call__(self, key: PRNGKeyArray, sample: Sample, /) -> Proxy:
        return self.refit(key, sample, self.choose(key, sample))

    def refit(self, key: PRNGKeyArray, sample: Sample, choice: Choice) -> Proxy:
        if choice.trials and sample.objective.effort <= _TRIAL_EFFORT:
            return choice.trials[choice.name]
        return fitted(self.fits[choice.name], key, sample)

    def choose(self, key: PRNGKeyArray, sample: Sample) -> Choice:
        """Try each fit that the sample can serve. With only one, nothing is tried."""
        require_values(self.name, key, sample)
        fits = {name: fit for name, fit in self.fits.items() if _can_serve(sample, fit)}
        if sample.origin.plain:  # a fit in the state would repeat the one on the drivers
            fits = {name: x for name, x in fits.items() if not _reads_state(x)} or fits
        if len(fits) <= 1:
            return Choice(next(iter(fits or self.fits)), {}, {})
        rows = require_count(len(sample.y), "The number of rows, to choose among fits,", 4)
        order = host_generator(key).permutation(rows)
        cut = min(max(round(rows * (1 - self.holdout)), 2), rows - 1, self.trial_rows)
        parts = np.array_split(order, min(self.folds, rows)) if self.folds else [order[cut:]]
        # Of a problem's rows, those with extreme losses would decide the choice by chance.
        judged = sample if sample.origin.known is None else downweight_outliers(sample)
        totals, trials = np.zeros(len(fits)), {}
        with warnings.catch_warnings():  # held-out rows judge the trials better than their reports
            warnings.simplefilter("ignore", FitWarning)
            for part in parts:
                seen = take_rows(sample, np.sort(order[~np.isin(order, part)][: self.trial_rows]))
                seen = with_effort(seen, _TRIAL_EFFORT)
                trials = {name: fitted(fit, key, seen) for name, fit in fits.items()}
                held = take_rows(judged, part[: self.trial_rows])
                totals += _errors(list(trials.values()), held, self.slopes) / len(parts)
        errors = np.sqrt(np.nan_to_num(totals, nan=np.inf, posinf=np.inf))
        # Errors that differ only by rounding are equal, and then the earliest fit wins.
        marked = np.hypot(errors, 3e-5 * np.std(np.asarray(sample.y, float)))
        marked[1:] *= self.handicap
        best = np.argmax(marked <= marked.min() * (1 + 1e-3))
        return Choice(list(fits)[best], dict(zip(fits, map(float, errors), strict=True)), trials)


def best_of(
    *fits: Fit | Mapping[str, Fit],
    holdout: float = 0.25,
    folds: int | None = None,
    trial_rows: int = 16_384,
    handicap: float = 1.0,
    slopes: bool = False,
) -> Fit:
    """Try several fits on part of the rows, and fit the one that best predicts the rest to all.

    Fits that need derivatives or states that the sample lacks are passed over. On a sample from
    `rmjax.sampler`, the error that counts most is that of the conditional value, in the scenarios
    that the sample emphasises. `rmjax.regress` reports the winner and all the errors.

    Args:
        fits: the candidates, or a dictionary of them by name. The first wins a tie.
        holdout: the share of rows that the trials do not see.
        folds: use this many folds of cross-validation instead, which suits few rows.
        trial_rows: the most rows that a trial is fitted to.
        handicap: how many times smaller than the first fit's another's error must be.
        slopes: count the errors in derivatives too, each relative to its own size.

    >>> import jax, rmjax
    >>> from rmjax import proxies
    >>> fit = proxies.best_of(proxies.polynomial(degree=1), proxies.polynomial(degree=2))
    >>> fit(jax.random.key(0), rmjax.Sample(range(12), [x**2 for x in range(12)])).degree
    2
    """
    named: dict[str, Fit] = {}
    for entry in fits:
        own = entry if isinstance(entry, Mapping) else {getattr(entry, "name", "fit"): entry}
        for name, fit in own.items():
            require_fit(fit)
            named[f"{name} {len(named) + 1}" if name in named else name] = fit
    require(bool(named), "best_of needs at least one fit.")
    require(0 < holdout < 1, f"holdout must be a share strictly between 0 and 1; got {holdout}.")
    require(handicap >= 1, f"handicap must be at least 1; got {handicap}.")
    if folds is not None:
        require_count(folds, "folds", 2)
    return BestOf(
        named, holdout, folds, require_count(trial_rows, "trial_rows", 2), handicap, slopes
    )


def _reads_state(fit: Fit) -> bool:
    return getattr(fit, "reads_state", False)


def _can_serve(sample: Sample, fit: Fit) -> bool:
    view = state_view(sample) if _reads_state(fit) else sample
    needs = getattr(fit, "needs_derivatives", getattr(fit, "uses_derivatives", False))
    return view is not None and not (needs and view.dydx is None)


@one_thread()
def _errors(proxies: list[Proxy], held: Sample, slopes: bool) -> Float[np.ndarray, " fits"]:
    """Mean squared errors, in the labels' units."""
    p, y = np.asarray(probabilities(held), float), np.asarray(held.y, float)
    views = [state_view(held) or held if isinstance(proxy, InState) else held for proxy in proxies]
    pairs = list(zip(proxies, views, strict=True))

    def squares(misses: np.ndarray) -> np.ndarray:
        return np.nan_to_num(p @ misses.reshape(len(p), -1) ** 2, nan=np.inf, posinf=np.inf)

    values = [np.asarray(predict(proxy, view.x), float) for proxy, view in pairs]
    errors = np.array([squares(y - value).mean() for value in values])
    if slopes and held.dydx is not None:
        sizes = squares(np.asarray(held.dydx, float))
        scales = squares(y - p @ y).mean() / np.where(sizes > 0, sizes, np.inf)
        gaps = (predict_slopes(proxy, v.x) - np.asarray(v.dydx, float) for proxy, v in pairs)
        errors += [squares(gap) @ scales for gap in gaps]
    if (held.origin.known or np.inf) >= held.x.shape[1]:
        return errors
    # The best proxy's martingale takes most of the inner noise out of the labels. What is left is
    # the same for all, so errors against those labels differ as the conditional values' errors do.
    means = [predict(proxy, np.asarray(v.x)[:, : v.origin.known]) for proxy, v in pairs]
    best = np.argmin(errors)
    quiet = y - values[best] + means[best]
    own = np.array([squares(quiet - mean).mean() for mean in means])
    return own - own.min() + _NOISE_SHARE * errors
