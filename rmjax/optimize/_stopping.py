"""The stopping rule of section 3.3 of Hejazi and Jackson.

*A Neural Network Approach to Efficient Valuation of Large Portfolios of Variable Annuities*.
"""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._internal._arrays import matmul

# The stages of training.
LEARNING, NEAR, DONE = 0, 1, 2


@dataclasses.dataclass(frozen=True)
class TrendStop:
    """Wait for the training error to flatten or the validation error to turn up, then for the mean.

    It reads the curves `training_error`, `validation_error` and `mean_error`.
    """

    smoothing: int
    degree: int
    window: int
    flat: float
    tolerance: float
    warm: bool

    def __call__(
        self,
        history: dict[str, Float[Array, " records"]],
        done: Int[Array, ""],
        stage: Int[Array, ""],
    ) -> Int[Array, ""]:
        level = moving_average(history["training_error"], self.smoothing)
        before = level[jnp.maximum(done - 1 - self.smoothing, 0)]
        flattened = level[done - 1] > (1 - self.flat) * before
        enough = done >= max(2 * self.smoothing, self.degree + self.window)
        event = enough & (flattened | self.turned_up(history["validation_error"], done))
        near = event | (stage >= NEAR) | self.warm
        close = history["mean_error"][done - 1] < self.tolerance
        return jnp.where(near, jnp.where(close, DONE, NEAR), LEARNING).astype(stage.dtype)

    def turned_up(self, curve: Float[Array, " records"], done: Int[Array, ""]) -> Bool[Array, ""]:
        """Whether the trend has risen through the last window, from a least value at its start."""
        trend = polynomial_trend(moving_average(curve, self.smoothing), done, self.degree)
        steps = jnp.diff(
            trend[jnp.maximum(done - self.window - 1 + jnp.arange(self.window + 1), 0)]
        )
        return (steps[0] <= 0) & jnp.all(steps[1:] > 0)


def moving_average(curve: Float[Array, " records"], size: int) -> Float[Array, " records"]:
    """The mean of each record and those before it, of which there are fewer at the start."""
    index = jnp.arange(len(curve))[:, None] - jnp.arange(size)[None]
    return jnp.mean(curve[jnp.maximum(index, 0)], axis=1, where=index >= 0)


def polynomial_trend(
    curve: Float[Array, " records"], done: Int[Array, ""] | int, degree: int
) -> Float[Array, " records"]:
    """The least-squares polynomial through the first `done` records."""
    index = jnp.arange(len(curve))
    place = jnp.minimum(2 * index / jnp.maximum(done - 1, 1) - 1, 1).astype(curve.dtype)
    chebyshev = jnp.cos(
        jnp.arccos(place)[:, None] * jnp.arange(degree + 1, dtype=curve.dtype)[None]
    )
    design = jnp.where((index < done)[:, None], chebyshev, 0)
    moments = matmul(design.T, jnp.where(index < done, curve, 0))
    return matmul(design, jnp.linalg.solve(matmul(design.T, design), moments))
