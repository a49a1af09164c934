"""Initial discount curves, and grids of dates. Any function `t -> P(0, t)` is also a curve."""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._internal._arrays import Real, Record, as_float, parameter
from .._internal._checks import require
from .._internal._domain import within


class FlatCurve(Record):
    """A curve with one interest rate, whose discount factor is `P(0, t) = exp(-rate * t)`."""

    rate: Real = parameter()

    def __check_init__(self) -> None:
        require(jnp.isfinite(self.rate), "The curve's rate must be finite.")

    def __call__(self, t: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.exp(-self.rate * as_float(t))


class InterpolatedCurve(Record):
    """Discount factors at positive times, with flat forward rates between and beyond them."""

    times: Float[Array, " knots"] = parameter()
    discounts: Float[Array, " knots"] = parameter()

    def __check_init__(self) -> None:
        if self.times.ndim != 1 or self.times.size == 0 or self.times.shape != self.discounts.shape:
            raise ValueError(
                "times and discounts must be vectors of one length;"
                f" got the shapes {self.times.shape} and {self.discounts.shape}."
            )
        require(jnp.diff(self.times, prepend=0) > 0, "times must be positive and increasing.")
        require(jnp.isfinite(jnp.log(self.discounts)), "discounts must be positive and finite.")

    def __call__(self, t: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        t = as_float(t)
        times, logs = jnp.pad(self.times, (1, 0)), jnp.pad(jnp.log(self.discounts), (1, 0))
        piece = jnp.clip(jnp.searchsorted(times, t, side="right") - 1, 0, len(self.times) - 1)
        slope = (jnp.diff(logs) / jnp.diff(times))[piece]
        return jnp.exp(logs[piece] + slope * (t - times[piece]))


def time_grid(maturity: float, step: float) -> Float[Array, " steps"]:
    """The dates after 0, up to exactly `maturity`. The last step is short if need be.

    >>> from rmjax import models
    >>> len(models.time_grid(0.3, 0.1))
    3
    """
    if not (0 < maturity < math.inf and 0 < step < math.inf):
        raise ValueError(f"maturity and step must be positive; got {maturity} and {step}.")
    steps = math.ceil(maturity / step * (1 - 1e-6))
    return (jnp.arange(1, steps + 1) * float(step)).at[-1].set(maturity)


def step_dates(
    times: Float[ArrayLike, " steps"] | None, z: Float[Array, "steps ..."]
) -> Float[Array, " steps+1"]:
    """0 and then the date of each row of drivers; whole years unless given."""
    if times is None:
        return jnp.arange(len(z) + 1, dtype=z.dtype)
    dates = as_float(times).astype(z.dtype)
    if dates.shape != (len(z),):
        raise ValueError(f"Expected {len(z)} times, one per row of drivers; got {dates.shape}.")
    valid = (jnp.diff(dates, prepend=0) > 0) & (dates < jnp.inf)
    return jnp.pad(within(valid, dates, "times must be positive and increasing."), (1, 0))
