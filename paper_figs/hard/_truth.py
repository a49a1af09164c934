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
_FEW_DRIVERS = 5


@functools.cache
def _formula(problem: Callable[[], Problem]) -> tuple[Callable[..., jax.Array], tuple[int, ...]]:
    made = problem()
    return jax.jit(jax.vmap(lambda z: made.exact(made.outer(z)))), made.outer_shape


def true_figures(key: PRNGKeyArray, problem: Callable[[], Problem], numbers: int) -> dict:
    """The mean, and VaR and ES at `LEVELS`, on Sobol scenarios with about this many drivers.

    With many drivers Sobol points gain little, so each also has a copy shifted toward the tail.
    """
    formula, shape = _formula(problem)
    size, seed = int(np.prod(shape)), np.asarray(jax.random.key_data(key))
    generator = np.random.default_rng(seed)
    points, plain, shifted, exponents = scipy.stats.qmc.Sobol(size, rng=generator), [], [], []
    # A shift that depended on the scenarios themselves would bias their weights.
    pilot = generator.normal(size=(_BLOCK, size))
    shift = pilot[np.argsort(formula(pilot.reshape(-1, *shape)))[-_BLOCK // 50 :]].mean(axis=0)
    for _ in range(2 ** max(numbers // (size + 3) // _BLOCK, 1).bit_length() // 2):
        z = scipy.special.ndtri(points.random(_BLOCK) + 2**-31)
        plain.append(np.asarray(formula(z.reshape(-1, *shape)), float))
        if size > _FEW_DRIVERS:
            shifted.append(np.asarray(formula((z + shift).reshape(-1, *shape)), float))
            exponents.append(z @ shift + np.array([[-0.5], [0.5]]) * (shift @ shift))
    values = np.concatenate(plain + shifted)
    masses = np.exp(-np.logaddexp(0, np.hstack(exponents).ravel())) if shifted else 1
    masses = np.broadcast_to(masses / (len(plain) * _BLOCK), values.shape)
    order = np.argsort(-values)
    quantiles = values[order[np.searchsorted(np.cumsum(masses[order]), 1 - np.array(LEVELS))]]
    excess = np.array([masses @ np.maximum(values - x, 0) for x in quantiles])
    mean, shortfalls = np.mean(plain), quantiles + excess / (1 - np.array(LEVELS))
    return {
        "mean": mean,
        "value_at_risk": quantiles,
        "expected_shortfall": shortfalls,
        "capital": shortfalls - mean,
    }
