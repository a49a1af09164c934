"""The weights of least expected shortfall, by Rockafellar and Uryasev's linear program.

SciPy's HiGHS solves its dual, which has a row for each position, on the means of groups of
scenarios. That is a lower bound, and is exact if no group lies on both sides of the VaR. Those that
do are split, and it is solved again. This is Espinoza and Moreno's aggregation.

The values are written as a few factors and their loadings. Similar positions, such as calls at many
strikes, otherwise differ mostly by rounding, which the solver would labour to exploit.
"""

import numpy as np
from jaxtyping import Float

Vector = Float[np.ndarray, " n"]

_FAR = 1e4  # a holding with this many times the risk of any at its bound counts as unbounded
_TIE_BREAK = 1e-6  # the cost of a holding's size, by which equally good mixes are told apart
_GAP = 1e-6  # the share of the capital by which the result may miss the least

_ROUNDING = 1e-6  # the share of a position's deviation that may be rounding, as in float32


def least_shortfall(
    values: Float[np.ndarray, "n positions"],
    masses: Vector,
    tail: float,
    cost: Vector,
    lower: Vector,
    upper: Vector,
) -> Vector:
    """The minimiser of the capital of `values @ weights`, plus `cost @ weights`, within bounds.

    Where that falls without end, the weights that grow are infinite.
    """
    from scipy.sparse import csr_array

    means = masses @ values / masses.sum()
    scales = np.sqrt(masses @ (values - means) ** 2)
    varies = scales > 1e-12 * np.abs(means)
    scales = np.where(varies, scales, np.max(scales * varies) or 1)
    bounds = np.stack([lower, upper]) * scales
    # The solver's tolerances are absolute, so its unit is the largest holding that is forced on it.
    finite = np.abs(bounds[np.isfinite(bounds) & (bounds != 0)])
    unit = np.abs(np.clip(0, *bounds)).max() or min(finite, default=1)
    values, cost = (values - means) * varies / scales, cost / scales
    far = _FAR * max(finite[finite < _FAR**2 * unit] / unit, default=1)
    limits = np.clip(bounds / unit, -far, far)
    variances, axes = np.linalg.eigh(values.T @ (masses[:, None] * values))
    loadings = axes[:, variances > _ROUNDING**2 * variances[-1]]
    values = values @ loadings

    groups = np.zeros(len(values), int)
    while True:
        members = csr_array((masses, (groups, np.arange(len(groups)))))
        totals = members.sum(axis=1)
        merged = members @ values / np.maximum(totals, 1e-300)[:, None]
        weights, var = _solved(merged, loadings, totals / tail, cost, limits)
        excess, of_groups = (x @ (weights @ loadings) - var for x in (values, merged))
        true, seen = masses @ np.maximum(excess, 0), totals @ np.maximum(of_groups, 0)
        allowed = _GAP * (true + tail * abs(var)) + _ROUNDING * tail * np.abs(weights).sum()
        halves = 2 * groups + (excess > 0)
        used = np.bincount(halves) > 0
        if true - seen <= allowed or used.sum() == len(totals):
            break
        groups = (np.cumsum(used) - 1)[halves]
    endless = np.abs(weights) > far / 2
    weights = np.clip(weights * unit / scales, lower, upper)
    return np.where(endless, np.copysign(np.inf, weights), weights)


def _solved(
    values: np.ndarray, loadings: np.ndarray, most: Vector, cost: Vector, limits: np.ndarray
) -> tuple[Vector, float]:
    """The weights and the VaR, which are the prices of the dual's rows.

    Its variables are each scenario's share of the tail, the factors' means there, and the prices of
    the weights' bounds.
    """
    from scipy.optimize import linprog
    from scipy.sparse import block_array, eye_array

    count, (size, factors) = len(values), loadings.shape
    eye, slack, free = eye_array(size), np.full(size, _TIE_BREAK), np.full(factors, np.inf)
    rows = block_array(
        [
            [None, loadings, -eye, eye, eye],
            [values.T, -eye_array(factors), None, None, None],
            [np.ones((1, count)), None, None, None, None],
        ]
    )
    low = np.concatenate([np.zeros(count), -free, np.zeros(2 * size), -slack])
    high = np.concatenate([most, free, np.full(2 * size, np.inf), slack])
    result = linprog(
        np.concatenate([np.zeros(count + factors), -limits[0], limits[1], np.zeros(size)]),
        A_eq=rows,
        b_eq=np.concatenate([-cost, np.zeros(factors), [1]]),
        bounds=np.column_stack([low, high]),
        options={"presolve": False, "primal_feasibility_tolerance": 1e-8},
    )
    if not result.success:
        raise RuntimeError(f"The solver found no best weights: {result.message}")
    return result.eqlin.marginals[:size], -result.eqlin.marginals[-1]
