"""Running sums along a path."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._arrays import matmul
from ._tracing import unchanging

# Up to this length, one triangular product is far faster than a loop over dates.
_MATRIX_STEPS = 256


@unchanging
def accumulate(
    shocks: Float[Array, " steps *rest"], clock: Float[Array, " steps+1"] | None = None
) -> Float[Array, " steps+1 *rest"]:
    """`x[0] = 0` and `x[t] = x[t-1] * exp(clock[t-1] - clock[t]) + shocks[t-1]`.

    Without a clock nothing decays, and this is a cumulative sum.
    """
    steps = len(shocks)
    clock = jnp.zeros(steps + 1, shocks.dtype) if clock is None else clock
    if steps <= _MATRIX_STEPS:
        past = jnp.tri(steps + 1, steps, -1, dtype=bool)
        weights = jnp.exp(jnp.where(past, clock[None, 1:] - clock[:, None], -jnp.inf))
        return matmul(shocks.T, weights.T).T

    def step(x: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return x * row[0] + row[1], x

    last, path = jax.lax.scan(step, jnp.zeros_like(shocks[0]), (jnp.exp(-jnp.diff(clock)), shocks))
    return jnp.concatenate([path, last[None]])
