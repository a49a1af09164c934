"""Synthetic portfolios, and the choice of contracts to value in full."""

import math
from typing import Literal, get_args

import jax
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from .._internal._checks import require_choice, require_count
from .._internal._keys import host_generator
from ._attributes import attributes
from ._portfolio import Portfolio

Sampling = Literal["latin-hypercube", "k-prototypes", "stratified", "random"]

# Tables 2 and 3 of Hejazi and Jackson.
_GRIDS: dict[str, dict[str, tuple[float, ...]]] = {
    "representative": {
        "age": (20, 30, 40, 50, 60),
        "account_value": (1e4, 1e5, 2e5, 3e5, 4e5, 5e5),
        "guarantee_value": (0.5e4, 1e5, 2e5, 3e5, 4e5, 5e5, 6e5),
        "withdrawal_rate": (0.04, 0.08),
        "maturity": (10, 15, 20, 25),
    },
    "training": {
        "age": (23, 27, 33, 37, 43, 47, 53, 57),
        "account_value": (0.2e5, 1.5e5, 2.5e5, 3.5e5, 4.5e5),
        "guarantee_value": (0.5e5, 1.5e5, 2.5e5, 3.5e5, 4.5e5, 5.5e5),
        "withdrawal_rate": (0.05, 0.06, 0.07),
        "maturity": (12, 13, 17, 18, 22, 23),
    },
}
_STRATA = [0, 3, 4, 6, 7]  # gender and age move a guarantee's value least
_ROUNDS = 15  # of Lloyd's algorithm
_CLUSTERED_ROWS = 50_000  # a larger portfolio is clustered on a random part of this size


def synthetic(key: PRNGKeyArray, count: int) -> Portfolio:
    """Contracts drawn uniformly from Table 1 of Hejazi and Jackson."""
    u = np.asarray(jax.random.uniform(key, (require_count(count, "count"), 7), "float32"), float).T
    return Portfolio(
        rider=u[0] < 0.5,
        gender=u[1] < 0.5,
        age=20 + np.floor(41 * u[2]),
        account_value=1e4 + 4.9e5 * u[3],
        guarantee_value=0.5e4 + 5.95e5 * u[4],
        withdrawal_rate=(4 + np.floor(5 * u[5])) / 100,
        maturity=10 + np.floor(16 * u[6]),
    )


def from_grid(
    key: PRNGKeyArray, grid: Literal["representative", "training"], count: int
) -> Portfolio:
    """Contracts whose attributes are different combinations of a grid's values, drawn at random.

    The grids are Tables 2 and 3 of Hejazi and Jackson, *A Neural Network Approach to Efficient
    Valuation of Large Portfolios of Variable Annuities*.
    """
    require_choice(grid, "grid", _GRIDS)
    values: dict[str, tuple[float, ...]] = {"rider": (0, 1), "gender": (0, 1), **_GRIDS[grid]}
    sizes = [len(column) for column in values.values()]
    if require_count(count, "count") > math.prod(sizes):
        raise ValueError(f"That grid has only {math.prod(sizes):,} contracts; got count {count:,}.")
    places = np.unravel_index(
        host_generator(key).choice(math.prod(sizes), count, replace=False), sizes
    )
    return Portfolio(
        **{name: np.take(values[name], at) for name, at in zip(values, places, strict=True)}
    )


def choose(
    key: PRNGKeyArray,
    portfolio: Portfolio,
    count: int,
    *,
    method: Sampling = "latin-hypercube",
) -> Int[np.ndarray, " count"]:
    """The rows of `count` different contracts that represent a portfolio.

    `"latin-hypercube"` spreads points over the range of every attribute, and so reaches the edges.
    `"k-prototypes"` takes the centres of clusters, which follow where the contracts lie (Gan,
    *Application of Data Clustering and Machine Learning in Variable Annuity Valuation*). Each point
    then gives way to the nearest contract not yet taken, by the distance of `proxies.kriging`.
    `"stratified"` cuts the portfolio into cells of equally many contracts and draws one from each,
    so that its means are unbiased, and closer than those of `"random"`.
    """
    from scipy.spatial import KDTree
    from scipy.stats import qmc

    require_choice(method, "method", get_args(Sampling))
    if require_count(count, "count") > len(portfolio):
        raise ValueError(f"Cannot choose {count:,} of {len(portfolio):,} contracts.")
    generator = host_generator(key)
    if method == "random":
        return generator.choice(len(portfolio), count, replace=False)
    x = np.asarray(attributes(portfolio), float)
    x = (x - x.min(axis=0)) / np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), 1)
    if method == "stratified":
        return np.array(_stratified(generator, x[:, _STRATA], np.arange(len(x)), count))
    if method == "k-prototypes":
        targets = _prototypes(generator.permutation(x)[: max(_CLUSTERED_ROWS, count)], count)
    else:
        # Each rider gets a cube of its own, since a GMDB has no withdrawals to vary.
        riders = generator.permutation(x[:, 0])[:count]
        targets = np.empty((count, x.shape[1]))
        for rider in np.unique(riders):
            own, rows = x[x[:, 0] == rider], riders == rider
            cube = qmc.LatinHypercube(x.shape[1], rng=generator).random(int(rows.sum()))
            cube[:, 1], cube[:, 5] = cube[:, 1].round(), cube[:, 4]  # the two bases are equal
            targets[rows] = own.min(axis=0) + cube * np.ptp(own, axis=0)
    taken: dict[int, None] = {}
    for near in KDTree(x).query(targets, list(range(1, count + 1)))[1]:
        taken[next(row for row in near.tolist() if row not in taken)] = None
    return np.array(list(taken))


def _stratified(
    generator: np.random.Generator, x: np.ndarray, rows: np.ndarray, count: int
) -> list[int]:
    if count == 1:
        return [generator.choice(rows)]
    rows = rows[np.argsort(x[rows, x[rows].std(axis=0).argmax()], kind="stable")]
    half = count // 2
    low, high = np.split(rows, [len(rows) * half // count])
    return _stratified(generator, x, low, half) + _stratified(generator, x, high, count - half)


def _prototypes(x: np.ndarray, count: int) -> np.ndarray:
    """Lloyd's rounds. The categories are coded 0 and 1, so a rounded mean is their mode."""
    from scipy.spatial import KDTree

    centres = x[:count].copy()
    for _ in range(_ROUNDS):
        nearest = KDTree(centres).query(x)[1]
        sizes = np.bincount(nearest, minlength=count)
        sums = np.column_stack([np.bincount(nearest, column, count) for column in x.T])
        centres[sizes > 0] = sums[sizes > 0] / sizes[sizes > 0, None]
        centres[:, :2] = centres[:, :2].round()
    return centres
