"""Judging fits on rows that they have not seen, and choosing or blending them by the result.

`proxies.best_of` and `tables.fit` both run `try_fit` on each candidate and take the `least_error`.
They differ in the rows that they hold out.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._internal._arrays import joined, take_rows
from .._internal._steps import step
from .._internal._warnings import held_warnings
from ..core._proxy import Fit, Proxy, saved_as
from ..core._sample import Sample, normalised
from ._fit import fitted, predict, predict_slopes
from ._standard import mean_of, moments, reciprocal
from .transforms._state import rows_for

TRIAL_ROWS = 16_384  # enough to rank fits, however large the sample is
TRIAL_EFFORT = 0.25  # the share of their usual iterations that is enough to rank them
_ROUNDING = 2e-6  # errors that differ by less, in deviations of the labels, are equal in float32
_GUIDE_ROWS = 8_192  # enough to fit the parabolas by which outer rows are found
_LEAST_SHARE = 0.05  # of a blend; a smaller part is not worth its time in each prediction

Fold = Int[np.ndarray, " held"]  # the places of the rows that one trial holds out


class Score(NamedTuple):
    """A fit's errors on the held-out rows of all folds.

    Attributes:
        error: the root mean square error, with any errors in derivatives, in `unit`s.
        unit: the labels' standard deviation.
        misses: the proxy less the label, in `unit`s and times the root of the row's probability.
        conditional_misses: the same for the proxy's mean over the inner drivers, if it reads any.
    """

    error: Float[Array, ""]
    unit: Float[Array, ""]
    misses: Float[Array, "held outputs"]
    conditional_misses: Float[Array, "held outputs"] | None


class Trial(NamedTuple):
    """A fit's score, and the proxy that it gave without the last fold."""

    score: Score
    proxy: Proxy


class _Predictions(NamedTuple):
    """A proxy on held-out rows, beside the rows' own derivatives where those are to count."""

    values: Float[Array | np.ndarray, " held *outputs"]
    conditional_values: Float[Array | np.ndarray, " held"] | None = None
    slopes: Float[Array, "held *outputs inputs"] | None = None
    true_slopes: Float[Array, "held *outputs inputs"] | None = None


def try_fit(
    key: PRNGKeyArray,
    fit: Fit,
    sample: Sample,
    folds: Sequence[Fold],
    most_rows: int | None,
    *,
    slopes: bool,
    weights: Float[Array, " n"] | None = None,
) -> Trial:
    """Cross-validation: for each fold, fit the other rows of a shuffled sample, and predict it.

    Args:
        most_rows: the most rows that a proxy is fitted to.
        slopes: count the errors in derivatives too, each input's relative to their own size.
        weights: the rows' weights in the error, if not the sample's own.
    """
    predictions = []
    for fold in folds:
        seen = np.delete(np.arange(len(sample.y)), fold)[:most_rows]
        with held_warnings():  # held-out rows judge a trial better than its own report does
            proxy = fitted(fit, key, take_rows(sample, seen))
        predictions.append(_predictions(proxy, take_rows(rows_for(proxy, sample), fold), slopes))
    weights = sample.weights if weights is None else weights
    labels, weights = take_rows((sample.y, weights), np.concatenate(folds))
    return Trial(_score(joined(predictions), labels, weights, sample.y), proxy)


def _predictions(proxy: Proxy, held: Sample, slopes: bool) -> _Predictions:
    values, known = predict(proxy, held.x), held.origin.known
    if known is not None and known < held.x.shape[1]:
        return _Predictions(values, predict(proxy, take_rows(held.x, np.s_[:, :known])))
    if slopes and held.dydx is not None:
        return _Predictions(values, None, predict_slopes(proxy, held.x), held.dydx)
    return _Predictions(values)


@functools.partial(step, work="brief")
def _score(
    found: _Predictions,
    labels: Float[Array, " held *outputs"],
    weights: Float[Array, " held"] | None,
    all_labels: Float[Array, " n *outputs"],
) -> Score:
    p = normalised(weights, labels)
    spread = moments(all_labels.ravel(), normalised(None, all_labels.ravel())).spread
    unit = jnp.where(spread > 0, spread, 1)

    def misses_of(values: Array | np.ndarray) -> Float[Array, "held outputs"]:
        return jnp.sqrt(p)[:, None] * ((values - labels) / unit).reshape(len(p), -1)

    misses = misses_of(found.values)
    squares = jnp.sum(misses**2) / misses.shape[1]
    if found.slopes is not None and found.true_slopes is not None:
        sizes = jnp.hypot(*moments(found.true_slopes, p))
        gaps = (found.slopes - found.true_slopes) * reciprocal(sizes)[None]
        squares += jnp.sum(mean_of(gaps**2, p))
    conditional = None if found.conditional_values is None else misses_of(found.conditional_values)
    return Score(finite_or_inf(jnp.sqrt(squares)), unit, misses, conditional)


def finite_or_inf(errors: Float[Array, "*fits"]) -> Float[Array, "*fits"]:
    """A fit that gives NaN has an infinite error, so that it never wins."""
    return jnp.where(jnp.isnan(errors), jnp.inf, errors)


def least_error(errors: Float[Array | np.ndarray, " fits"]) -> Int[Array | np.intp, ""]:
    """The place of the best fit. Among those that differ only by rounding, the earliest wins."""
    return (errors <= errors.min() + _ROUNDING).argmax()


class OuterRows(NamedTuple):
    """Two orders of all the rows, each with the outermost first.

    Attributes:
        edge: by the distance from their means of the inputs that matter.
        tails: by how extreme the fitted value is, from the low and the high end in turn.
    """

    edge: Int[np.ndarray, " n"]
    tails: Int[np.ndarray, " n"]


def outer_rows(x: Float[np.ndarray, "n inputs"], y: Float[np.ndarray, " n"]) -> OuterRows:
    """Which of shuffled rows lie furthest out. Holding those out shows how a fit extrapolates.

    A sum of parabolas, one in each input, tells which inputs matter and which values are extreme.
    The labels' own extremes would be those of their noise.
    """
    u, y = _standardised(np.asarray(x, float)), _standardised(np.asarray(y, float))
    terms = np.hstack([u, _standardised(u**2)])
    guide = terms[:_GUIDE_ROWS]
    weights = np.linalg.solve(guide.T @ guide + np.eye(terms.shape[1]), guide.T @ y[:_GUIDE_ROWS])
    distances = u**2 @ np.sum(weights.reshape(2, -1) ** 2, axis=0)
    rising = np.argsort(terms @ weights)
    tails = np.column_stack([rising, rising[::-1]]).ravel()[: len(y)]
    return OuterRows(np.argsort(-distances), tails)


def outermost_rows(
    x: Float[np.ndarray, "n inputs"], y: Float[np.ndarray, " n"], count: int
) -> Int[np.ndarray, " count"]:
    """So many different rows, taken from the edge and from the tails in turn."""
    both = np.column_stack(outer_rows(x, y))[:count].ravel()
    return both[np.sort(np.unique(both, return_index=True)[1])[:count]]


def _standardised(x: Float[np.ndarray, " n *inputs"]) -> Float[np.ndarray, " n *inputs"]:
    width = np.ptp(x, axis=0)
    x = (x - x.mean(axis=0)) / np.where(width > 0, width, np.inf)
    return x / np.where(width > 0, x.std(axis=0), 1)


@saved_as("blend", lambda x: x.shares.shape == (len(x.parts),) and len(x.parts) > 0)
class Blend(Proxy):
    """The sum of the `parts`, each times its share."""

    parts: tuple[Proxy, ...]
    shares: Float[Array, " parts"]

    @property
    def inputs(self) -> int:
        return self.parts[0].inputs

    def evaluate(self, x: Float[Array, " inputs"]) -> Float[Array, ""]:
        return jnp.sum(self.shares * jnp.stack([part.evaluate(x) for part in self.parts]))

    def expect(
        self, mean: Float[Array, " inputs"], loadings: Float[Array, "inputs noise"]
    ) -> Float[Array, ""]:
        return jnp.sum(self.shares * jnp.stack([x.expect(mean, loadings) for x in self.parts]))

    def _on_rows(self, x: Float[np.ndarray, "n inputs"]) -> Float[np.ndarray, " n"]:
        values = np.array([predict(part, x) for part in self.parts])
        return (np.asarray(self.shares, float) @ values).astype(values.dtype)


def best_shares(
    misses: Float[np.ndarray, "n parts"], penalty: Float[np.ndarray, "terms parts"] | None = None
) -> Float[np.ndarray, " parts"]:
    """Stacking: the shares with the least `|misses @ shares|^2 + |penalty @ shares|^2`.

    They are not negative and sum to 1. That loss is homogeneous, so non-negative least squares
    with one more equation for the sum gives them up to a factor.
    """
    system = misses if penalty is None else np.vstack([misses, penalty])
    system = system / max(np.linalg.norm(system, axis=0).min(), np.finfo(np.float32).tiny)
    system = np.vstack([system, np.ones(misses.shape[1])])
    shares = scipy.optimize.nnls(system, np.append(np.zeros(len(system) - 1), 1))[0]
    shares = np.where(shares >= _LEAST_SHARE * shares.sum(), shares, 0)
    return shares / shares.sum()
