"""The weights of least expected shortfall, by Rockafellar and Uryasev's linear program.

SciPy's HiGHS solves its dual, which has a row for each position, on the scenarios that may be in
the tail. More are added until none of the others is.
"""

import numpy as np
from jaxtyping import Float

Vector = Float[np.ndarray, " n"]

_FAR = 1e4  # a holding whose values vary this many times more than any given bound's is unbounded
_TIE_BREAK = 1e-7  # the cost of a holding's size, by which equally good mixes are told apart
_FIRST_SCENARIOS = 4_096


def least_shortfall(
    values: Float[np.ndarray, "n positions"],
    masses: Vector,
    tail: float,
    cost: Vector,
    lower: Vector,
    upper: Vector,
) -> Vector:
    """The minimiser of the capital of `values @ weights`, plus `cost @ weights`, within bounds."""
    values = values - masses @ values / masses.sum()
    scales = np.sqrt(masses @ values**2)
    scales = np.where(scales > 0, scales, scales.max() or 1)
    bounds = np.stack([lower, upper]) * scales
    unit = np.abs(bounds[np.isfinite(bounds)]).max(initial=0) or 1
    values, cost, bounds = values / scales, cost / scales, bounds / unit
    limits, open_ended = np.clip(bounds, -_FAR, _FAR), np.isinf(bounds)

    # A few evenly spaced draws from the scenarios give a first guess at the tail.
    count = int(np.clip(40 / tail, _FIRST_SCENARIOS, 2**20))
    ends = np.cumsum(masses)
    rows = np.searchsorted(ends, (np.arange(count) + 0.5) / count * ends[-1])
    rows, repeats = np.unique(rows, return_counts=True)
    weights, var = _solved(values[rows], repeats / count / tail, cost, limits, open_ended)
    held, depth = np.zeros(len(values), bool), 2.0
    while True:
        losses = values @ weights
        missing = (losses > var + 1e-7 * np.abs(losses).max()) & ~held
        if held.any() and not missing.any():
            break
        order = np.argsort(-losses)
        order = order[~held[order]]
        held[order[: np.searchsorted(np.cumsum(masses[order]), depth * tail) + 1]] = True
        weights, var = _solved(values[held], masses[held] / tail, cost, limits, open_ended)
        depth = 0.5
    endless = np.abs(weights) > _FAR / 2
    weights = np.clip(weights * unit / scales, lower, upper)
    return np.where(endless, np.copysign(np.inf, weights), weights)


def _solved(
    values: np.ndarray, most: Vector, cost: Vector, limits: np.ndarray, open_ended: np.ndarray
) -> tuple[Vector, float]:
    """The weights and the VaR, which are the prices of the dual's rows.

    Its variables are each scenario's share of the tail, and the prices of the weights' bounds.
    """
    from scipy.optimize import linprog

    (count, size), eye = values.shape, np.eye(len(cost))
    slack = _TIE_BREAK * open_ended.any(axis=0)
    rows = np.block([[values.T, -eye, eye, eye], [np.ones((1, count)), np.zeros((1, 3 * size))]])
    low = np.concatenate([np.zeros(count + 2 * size), -slack])
    high = np.concatenate([most, np.full(2 * size, np.inf), slack])
    result = linprog(
        np.concatenate([np.zeros(count), -limits[0], limits[1], np.zeros(size)]),
        A_eq=rows,
        b_eq=np.append(-cost, 1),
        bounds=np.column_stack([low, high]),
        options={"presolve": False, "dual_feasibility_tolerance": 1e-9},
    )
    if not result.success:
        raise RuntimeError(f"The solver found no best weights: {result.message}")
    return result.eqlin.marginals[:-1], -result.eqlin.marginals[-1]
