"""Distances between points of mixed categorical and numeric attributes."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._internal._arrays import Record, safe_sqrt
from ..._internal._checks import require_count
from ...core._proxy import saved_as
from ...core._sample import Sample
from .._standard import reciprocal

Distance = Callable[[Float[Array, " inputs"], Float[Array, " inputs"]], Float[Array, ""]]

MAX_ROWS = 5_000


@saved_as("mixed-distance")
class MixedDistance(Record):
    """Euclidean in the scaled numeric inputs, with a penalty for each category that differs."""

    gains: Float[Array, " inputs"]
    penalties: Float[Array, " inputs"]

    def __call__(self, x: Float[Array, " inputs"], y: Float[Array, " inputs"]) -> Float[Array, ""]:
        return safe_sqrt(
            jnp.sum(((x - y) * self.gains) ** 2 + jnp.where(x != y, self.penalties, 0))
        )


def range_gains(
    x: Float[Array, "n inputs"], is_category: Bool[ArrayLike, " inputs"]
) -> Float[Array, " inputs"]:
    """One over each numeric input's range, and 0 for a category or a constant."""
    return jnp.where(is_category, 0, reciprocal(jnp.ptp(x, axis=0)))


def checked_columns(categorical: Sequence[int]) -> tuple[int, ...]:
    return tuple(require_count(column, "Each column in categorical", 0) for column in categorical)


def categories(sample: Sample, categorical: tuple[int, ...]) -> Bool[np.ndarray, " inputs"]:
    inputs = sample.x.shape[1]
    if max(categorical, default=0) >= inputs:
        raise ValueError(f"categorical names column {max(categorical)}, but x has only {inputs}.")
    if categorical and sample.reduced:
        raise ValueError("Categories do not survive a rotation of the inputs, such as proxies.pca.")
    return np.isin(np.arange(inputs), categorical)


def require_few_rows(name: str, rows: int) -> None:
    if rows > MAX_ROWS:
        raise ValueError(
            f"{name} keeps every row that it interpolates, and takes at most {MAX_ROWS:,}; got"
            f" {rows:,}. Choose representatives, or use a regression such as proxies.mlp."
        )
