"""A model's true figures, from its formula, by none of the code that `estimate` measures with."""

import functools
from collections.abc import Callable

import jax
import numpy as np
import scipy.special
import scipy.stats
from jaxtyping import PRNGKeyArray

from rmjax import Problem

LEVELS = (0.9, 0.95, 0.99, 0.995, 0.999)
_BLOCK = 2**14


@functools.cache
def _formula(problem: Callable[[], Problem]) -> tuple[Callable[..., jax.Array], tuple[int, ...]]:
    made = problem()
    return jax.jit(jax.vmap(lambda z: made.exact(made.outer(z)))), made.outer_shape


def true_figures(key: PRNGKeyArray, problem: Callable[[], Problem], numbers: int) -> dict:
    """The mean, and VaR and ES at `LEVELS`, on Sobol scenarios with about this many drivers."""
    formula, shape = _formula(problem)
    size, seed = int(np.prod(shape)), np.asarray(jax.random.key_data(key))
    points = scipy.stats.qmc.Sobol(size, rng=np.random.default_rng(seed))
    blocks = 2 ** max(numbers // (size + 3) // _BLOCK, 1).bit_length() // 2
    values = np.concatenate(
        [
            formula(scipy.special.ndtri(points.random(_BLOCK) + 2**-31).reshape(-1, *shape))
            for _ in range(blocks)
        ],
        dtype=float,
    )
    quantiles = np.quantile(values, LEVELS, method="inverted_cdf")
    excess = np.array([np.mean(np.maximum(values - x, 0)) for x in quantiles])
    shortfalls = quantiles + excess / (1 - np.array(LEVELS))
    return {
        "mean": values.mean(),
        "value_at_risk": quantiles,
        "expected_shortfall": shortfalls,
        "capital": shortfalls - values.mean(),
    }
