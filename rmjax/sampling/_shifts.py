"""Where to shift the outer drivers, so that scenarios land in the tail."""

from collections.abc import Callable

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._internal._arrays import as_float, matmul, power_of_two, safe_sqrt
from .._internal._checks import require, require_count, require_finite, require_level
from ..core._laws import Mixture
from ..core._problem import (
    Problem,
    driver_dtype,
    outer_size,
    require_normal_drivers,
    require_problem,
)
from ._aiming import AIMED, first_law, search_tail
from ._pool import as_value, tails_of


def monotone_shift(
    signs: Float[ArrayLike, " p"],
    level: float,
    *,
    loadings: Float[ArrayLike, "p outer"] | None = None,
) -> Float[Array, " outer"]:
    """A shift toward the tail, for a loss that is monotone in each of the factors `A @ z`.

    It is `q * A'v / |A'v|`, where `q` is the normal quantile at the level.

    Section 2.4 of Cheridito, Ery and Wüthrich, *Assessing Asset-Liability Risk with Neural
    Networks*.

    Args:
        signs: the vector `v`, with 1 where the loss rises with a factor, -1 where it falls, and
            else 0.
        loadings: the matrix `A`. By default the factors are the drivers themselves.

    >>> import rmjax
    >>> round(float(rmjax.monotone_shift([-1], 0.99)[0]), 3)
    -2.326
    """
    require_level(level)
    v = jnp.atleast_1d(as_float(signs))
    matrix = jnp.eye(len(v), dtype=v.dtype) if loadings is None else as_float(loadings)
    if v.ndim != 1 or matrix.ndim != 2 or len(matrix) != len(v):
        raise ValueError(
            f"Expected one sign per row of loadings; got {v.shape} and {matrix.shape}."
        )
    require((v == 0) | (jnp.abs(v) == 1), "Each of the signs must be 1, -1 or 0.")
    require_finite(matrix, "loadings")
    direction = matmul(v, matrix)
    length = safe_sqrt(jnp.sum(direction**2))
    return direction / jnp.where(length > 0, length, 1) * ndtri(jnp.asarray(level, v.dtype))


def tail_mixture(
    key: PRNGKeyArray,
    problem: Problem,
    value: Callable[[Float[Array, "*outer"]], Float[Array, ""]],
    *,
    level: float = 0.99,
    components: int = AIMED,
    scenarios: int = 2**14,
) -> Mixture:
    """Shifts that cover every region of the tail, found by cross-entropy. It needs no signs.

    Three rounds each draw from the last mixture, and fit a new one by EM to an even blend of the
    ideal densities for VaR and for ES. Components that are not needed come to lie on others.

    Args:
        value: a cheap estimate of `L` from the outer drivers, such as `risk.conditional_value`.
        components: the number of shifts.
        scenarios: the number of calls of `value` in each round, rounded down to a power of two.
            None of them calls `inner`.
    """
    require_normal_drivers(problem := require_problem(problem), "tail_mixture")
    require_level(level)
    require_count(components, "components")
    require_count(scenarios, "scenarios", minimum=16)
    dtype, size = driver_dtype(problem), max(power_of_two(scenarios), 16)
    law, tails = first_law(outer_size(problem), dtype), tails_of(problem, [float(level)])
    sizes = size, min(size, 2_048), components
    found = search_tail(key, as_value(value, problem), law, tails, *sizes, scaled=False)[1]
    return Mixture(found.shifts, found.shares)
