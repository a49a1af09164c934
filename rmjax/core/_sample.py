"""Training data."""

import dataclasses
import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._internal._arrays import as_float
from .._internal._checks import require, require_count, require_finite, require_weights


@dataclasses.dataclass(frozen=True)
class Objective:
    """The weights that a fit gives to errors in values and to errors in derivatives."""

    values: float = 1.0
    derivatives: float = 0.0
    per_input: bool = True


class Sample(eqx.Module):
    """Inputs, labels and, if known, the labels' derivatives and the rows' weights.

    Args:
        x: `[n, inputs]`. A vector is one input. `[n, steps, factors]` is flattened by date.
        y: `[n]`, or `[n, outputs]`. A single column is taken as `[n]`.
        dydx: shaped like `x`, or `[n, outputs, inputs]`.
        weights: relative weights of the rows in a fit's loss.
        factors: inputs per date, if `x` is a flattened path. Fits may use this layout.
        noise: the variance of each label about its conditional mean, if known. Fits ignore it.

    >>> import rmjax
    >>> rmjax.Sample([1, 2, 3], [2, 4, 6]).x.shape
    (3, 1)
    """

    x: Float[Array, "n inputs"]
    y: Float[Array, " n *outputs"]
    dydx: Float[Array, "n *outputs inputs"] | None
    weights: Float[Array, " n"] | None
    factors: int | None = eqx.field(static=True)
    noise: Float[Array, " n"] | None
    _objective: Objective = eqx.field(static=True, repr=False)
    _reduced: bool = eqx.field(static=True, repr=False)  # x is no longer in the user's coordinates

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike,
        dydx: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        *,
        factors: int | None = None,
        noise: ArrayLike | None = None,
    ) -> None:
        inputs, labels = as_float(x), as_float(y)
        if not 1 <= inputs.ndim <= 3 or inputs.size == 0:
            raise ValueError(
                f"x must have shape (n, inputs), and not be empty; got {inputs.shape}."
            )
        rows, width = len(inputs), math.prod(inputs.shape[1:])
        if labels.ndim not in (1, 2) or len(labels) != rows or labels.size == 0:
            raise ValueError(f"y must have one label per row of x ({rows}); got {labels.shape}.")
        dtype = jnp.result_type(inputs, labels, jnp.float32)
        self.x = inputs.reshape(rows, width).astype(dtype)
        self.y = (labels.ravel() if labels.size == rows else labels).astype(dtype)
        require_finite(self.x, "x")
        require_finite(self.y, "y")

        self.dydx = self.weights = None
        if dydx is not None:
            slopes, shape = as_float(dydx), (*self.y.shape, width)
            if slopes.shape not in (shape, self.y.shape + inputs.shape[1:], (*labels.shape, width)):
                raise ValueError(
                    f"dydx must have shape {shape}, one derivative per label and input;"
                    f" got {slopes.shape}."
                )
            self.dydx = slopes.reshape(shape).astype(dtype)
            require_finite(self.dydx, "dydx")
        if weights is not None:
            self.weights = as_float(weights).astype(dtype)
            require_weights(self.weights, rows, "weights")
        self.noise = None if noise is None else as_float(noise).astype(dtype)
        if self.noise is not None:
            if self.noise.shape != self.y.shape:
                raise ValueError(f"noise must have shape {self.y.shape}; got {self.noise.shape}.")
            require(self.noise >= 0, "noise must hold variances, from 0 up.")

        self.factors = inputs.shape[2] if inputs.ndim == 3 and factors is None else factors
        if self.factors is not None and width % require_count(self.factors, "factors"):
            raise ValueError(f"{width} inputs do not split into dates of {factors} factors.")
        self._objective, self._reduced = Objective(), False


def probabilities(sample: Sample) -> Float[Array, " n"]:
    """The rows' weights, summing to one. Negative ones that slipped through a trace give NaN."""
    if sample.weights is None:
        return jnp.full(len(sample.y), 1 / len(sample.y), sample.y.dtype)
    weights = jnp.where(sample.weights < 0, jnp.nan, sample.weights) / jnp.max(sample.weights)
    return weights / jnp.sum(weights)


def concatenate(samples: Sequence[Sample]) -> Sample:
    """The rows of several samples in one. It has derivatives or noise only if all of them have.

    Weights are kept as they are, and rows without any get the weight 1.
    """
    if not samples or len({(part.x.shape[1:], part.y.shape[1:]) for part in samples}) != 1:
        raise ValueError("Expected one or more samples with the same inputs and outputs.")
    return _concatenate(tuple(samples))


@eqx.filter_jit
def _concatenate(samples: tuple[Sample, ...]) -> Sample:
    slopes = [part.dydx for part in samples if part.dydx is not None]
    noise = [part.noise for part in samples if part.noise is not None]
    weights = [
        jnp.ones_like(part.x[:, 0]) if part.weights is None else part.weights for part in samples
    ]
    return Sample(
        jnp.concatenate([part.x for part in samples]),
        jnp.concatenate([part.y for part in samples]),
        jnp.concatenate(slopes) if len(slopes) == len(samples) else None,
        jnp.concatenate(weights) if any(part.weights is not None for part in samples) else None,
        factors=samples[0].factors,
        noise=jnp.concatenate(noise) if len(noise) == len(samples) else None,
    )
