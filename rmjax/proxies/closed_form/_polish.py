"""Last regressions that correct a network's conditional value, and leave its martingale alone.

A network spends its units on the inner noise, which is most of the labels' variance. So its
conditional value is a little biased, and misses kinks. Its residuals are therefore regressed on
functions of the known inputs alone. Their derivatives to those inputs show a bias far more clearly
than their values do, so each kind of label is weighted by the inverse of its own variance.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float

from ..._internal._arrays import replace
from ._projection import Labels, Objective
from ._relu import ReluNetwork

_MOST_WEIGHT = 1e3  # of a derivative beside a value
_KNOTS, _MOST_DIRECTIONS = 32, 4
_FOLDS = 4
_LEAST_GAIN = 0.5  # in held-out squared error, as a multiple of one row's


class _Residuals(NamedTuple):
    """In standard units, with the known inputs reduced to `basis`. `trust` weighs the slopes."""

    rows: Labels
    trust: Float[np.ndarray, " kept"] | None
    basis: Float[np.ndarray, "known kept"]


def polished(network: ReluNetwork, rows: Labels, known: int) -> ReluNetwork:
    """The network with further units, which read only the `known` inputs.

    With derivatives it gains the conditional value of each of its units. If cross-validation
    finds that they help, it also gains smoothing splines along its steepest directions.

    Args:
        network: with NumPy arrays as its fields.
        rows: shuffled, in the labels' own units, and without the column of ones.
    """
    weights, biases, amounts = network._averaged_units(known)
    left = _residuals(network, rows, weights)
    hidden = np.vstack([left.basis.T @ weights, biases])
    slopes = (scipy.special.ndtr(left.rows.x[:1_024] @ hidden) * amounts) @ weights.T
    slopes += network.linear[:known]
    if rows.dydx is not None:
        layers = Objective(left.rows, left.trust).solved(hidden, 1 / len(rows.y))[0]
        network = _extended(network, left.basis, *layers)
        left = _residuals(network, rows, weights)
    hidden, roughness = _spline_units(left.rows.x[:, :-1], slopes @ left.basis)
    last = _smoothed(left, hidden, roughness)
    return (
        network
        if last is None
        else _extended(network, left.basis, hidden, *np.split(last, [_KNOTS]))
    )


def _residuals(network: ReluNetwork, rows: Labels, weights: np.ndarray) -> _Residuals:
    """The basis spans the weights, and along it the slopes' residuals are uncorrelated."""
    units, known, dtype = network.units, len(weights), rows.x.dtype
    gain, gaps, trust = units.gain[:known], None, None
    misses = (rows.y - network._on_rows(rows.x)) / units.scale
    both = np.column_stack([weights, network.linear[:known]]).astype(float)
    vectors, sizes, _ = np.linalg.svd(both, full_matrices=False)
    basis = vectors[:, sizes >= 1e-6 * sizes[0]]
    if rows.dydx is not None:
        gaps = (rows.dydx - network._slopes_on_rows(rows.x))[:, :known] / units.scale
        gaps = (gaps * np.divide(1, gain, np.zeros_like(gain), where=gain > 0)) @ basis
        variances, turn = np.linalg.eigh((gaps.T * rows.q) @ gaps / rows.q.sum())
        basis, gaps, noise = basis @ turn, (gaps @ turn).astype(dtype), rows.p @ misses**2 + 1e-30
        trust = noise / (np.abs(variances) + noise / _MOST_WEIGHT)
    x = ((rows.x[:, :known] - units.centre[:known]) * gain) @ basis
    x = np.pad(x, ((0, 0), (0, 1)), constant_values=1).astype(dtype)
    return _Residuals(Labels(x, misses.astype(dtype), rows.p, gaps, rows.q), trust, basis)


def _spline_units(
    x: Float[np.ndarray, "n kept"], slopes: Float[np.ndarray, "m kept"]
) -> tuple[Float[np.ndarray, "kept+1 knots"], Float[np.ndarray, " knots"]]:
    """Units that bend at knots along the main slopes, and each one's mean squared curvature."""
    sizes, vectors = np.linalg.eigh(slopes.T @ slopes)
    count = int(np.clip(np.sum(sizes > 0.05 * sizes[-1]), 1, _MOST_DIRECTIONS))
    columns, widths = [], []
    for direction, part in zip(vectors.T[::-1], np.array_split(range(_KNOTS), count), strict=False):
        places = x @ direction
        quantiles = np.quantile(places, np.linspace(0.001, 0.999, len(part) + 2))
        knots = (quantiles + np.linspace(quantiles[0], quantiles[-1], len(quantiles))) / 2
        widths.append(width := np.maximum(0.6 * np.gradient(knots)[1:-1], 1e-2))
        columns.append(np.vstack([np.outer(direction, 1 / width), -knots[1:-1] / width]))
    return np.hstack(columns), np.concatenate(widths) ** -3


def _smoothed(left: _Residuals, hidden: np.ndarray, roughness: np.ndarray) -> np.ndarray | None:
    """The last layer under the penalty that cross-validation prefers, if it beats none at all."""
    parts = [left.rows.take(slice(i, None, _FOLDS)) for i in range(_FOLDS)]
    folds = [Objective(part, left.trust).equations(hidden)[:2] for part in parts]
    gram, moment = (sum(terms) for terms in zip(*folds, strict=True))
    count, ones = len(left.rows.y), np.ones(len(hidden))
    penalties = [np.diag(np.r_[roughness, ones] * 10.0**k / count) for k in range(-4, 5)]
    gains = np.zeros(len(penalties))
    for k, penalty in enumerate(penalties):
        for own, target in folds:
            last = np.linalg.solve(gram - own + penalty, moment - target)
            gains[k] += (2 * target - own @ last) @ last * count / _FOLDS
    if not gains.max() > _LEAST_GAIN * (left.rows.p @ left.rows.y**2):
        return None
    return np.linalg.solve(gram + penalties[np.argmax(gains)], moment)


def _extended(
    network: ReluNetwork, basis: np.ndarray, hidden: Any, amounts: Any, linear: Any
) -> ReluNetwork:
    unknown = 0, network.inputs - len(basis)
    return replace(
        network,
        units=replace(network.units, offset=network.units.outward(linear[-1])),
        weights=np.hstack([network.weights, np.pad(basis @ hidden[:-1], (unknown, (0, 0)))]),
        biases=np.append(network.biases, hidden[-1]),
        amounts=np.append(network.amounts, amounts),
        linear=network.linear + np.pad(basis @ linear[:-1], unknown),
    )
