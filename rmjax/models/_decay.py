"""Means of an exponential decay, which stay accurate as its speed goes to 0."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from .._internal._tracing import unchanging

# Taylor coefficients, highest first, of the two ratios below that cancel badly near 0.
_MEAN_DECAY = [(-1) ** n / math.factorial(n + 1) for n in reversed(range(20))]
_MEAN_SQUARE = [(-1) ** n * (2 ** (n + 2) - 2) / math.factorial(n + 3) for n in reversed(range(24))]


@unchanging
def mean_decay(u: Array) -> Array:
    """`(1 - exp(-u)) / u`."""
    return _near_zero(u, _MEAN_DECAY, lambda u: -jnp.expm1(-u) / u)


@unchanging
def mean_square(u: Array) -> Array:
    """The integral of `(1 - exp(-s))^2` from 0 to `u`, over `u^3`."""
    return _near_zero(
        u, _MEAN_SQUARE, lambda u: (u + 2 * jnp.expm1(-u) - jnp.expm1(-2 * u) / 2) / u**3
    )


def _near_zero(u: Array, series: list[float], formula: Callable[[Array], Array]) -> Array:
    small = jnp.abs(u) < 1
    near = jnp.polyval(jnp.asarray(series, u.dtype), jnp.where(small, u, 0), unroll=len(series))
    return jnp.where(small, near, formula(jnp.where(small, 1, u)))
