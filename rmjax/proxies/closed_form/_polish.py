"""A last regression that corrects a network's conditional value, and leaves its martingale alone.

A network spends its units on the inner noise, which is most of the labels' variance, and so its
conditional value is a little biased. The residuals' derivatives to the known inputs show that bias
far more clearly than the residuals do. So both are regressed on the units' conditional values, each
kind of label weighted by the inverse of its own variance.
"""

import numpy as np
from jaxtyping import Float

from ..._internal._arrays import replace
from ._projection import Labels, Objective
from ._relu import ReluNetwork

_MOST_WEIGHT = 1e3  # of a derivative beside a value


def polished(network: ReluNetwork, rows: Labels, known: int) -> ReluNetwork:
    """The network with a copy of each unit that reads only the `known` inputs.

    Args:
        network: with NumPy arrays as its fields.
        rows: in the labels' own units, and without the column of ones.
    """
    units, dtype = network.units, rows.x.dtype
    weights, biases = network._averaged_units(known)[:2]
    misses = (rows.y - network._on_rows(rows.x)) / units.scale
    gaps = (rows.dydx - network._slopes_on_rows(rows.x))[:, :known] / units.scale
    gain = units.gain[:known]
    gaps = gaps * np.divide(1, gain, np.zeros_like(gain), where=gain > 0)
    basis = _directions(np.column_stack([weights, network.linear[:known]]), gaps, rows.q)
    x = ((rows.x[:, :known] - units.centre[:known]) * gain) @ basis
    x, gaps = np.pad(x, ((0, 0), (0, 1)), constant_values=1), gaps @ basis
    noise = rows.p @ misses**2 / rows.p.sum() + 1e-30
    trust = noise / (rows.q @ gaps**2 / rows.q.sum() + noise / _MOST_WEIGHT)
    residuals = Labels(x.astype(dtype), misses.astype(dtype), rows.p, gaps.astype(dtype), rows.q)
    hidden = np.vstack([basis.T @ weights, biases])
    _, amounts, linear = Objective(residuals, trust).solved(hidden, 1 / len(x))[0]
    unknown = 0, network.inputs - known
    return replace(
        network,
        units=replace(units, offset=units.outward(linear[-1])),
        weights=np.hstack([network.weights, np.pad(weights, (unknown, (0, 0)))]),
        biases=np.append(network.biases, biases),
        amounts=np.append(network.amounts, amounts),
        linear=network.linear + np.pad(basis @ linear[:-1], unknown),
    )


def _directions(
    weights: Float[np.ndarray, "known units"], gaps: Float[np.ndarray, "n known"], q: np.ndarray
) -> Float[np.ndarray, "known kept"]:
    """An orthonormal basis of the weights' span, along which the gaps are uncorrelated."""
    vectors, sizes, _ = np.linalg.svd(weights.astype(float), full_matrices=False)
    span = vectors[:, sizes >= 1e-6 * sizes[0]]
    reduced = gaps @ span
    return span @ np.linalg.eigh((reduced.T * q) @ reduced)[1]
