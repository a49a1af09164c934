"""Initial discount curves, and grids of dates. Any function `t -> P(0, t)` is also a curve."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._internal._arrays import Real, Record, as_float, on_host
from .._internal._checks import all_finite, require
from .._internal._decisions import continuous
from ..core._formulas import warn_of_days, warn_of_percentage

Knots = Float[ArrayLike, " knots"] | Sequence[float]

_FACTORS = "For a rate of 3% over t years, give the factor exp(-0.03 * t)."


class FlatCurve(Record):
    """A curve with one interest rate, whose discount factor is `P(0, t) = exp(-rate * t)`."""

    rate: Real

    def __init__(self, rate: Real) -> None:
        self.rate = as_float(rate)
        require(all_finite(self.rate), "The curve's rate must be finite.")
        warn_of_percentage(rate, "The curve's rate", implausible=0.5)

    def __call__(self, t: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.exp(-self.rate * as_float(t))


class InterpolatedCurve(Record):
    """Discount factors at times in years, with flat forward rates between and beyond them.

    The factor at time 0 is 1, and may be given or left out.

    >>> from rmjax import models
    >>> round(float(models.InterpolatedCurve([0, 1, 2], [1, 0.97, 0.94])(1.5)), 5)
    0.95488
    """

    times: Float[Array, " knots"]
    discounts: Float[Array, " knots"]

    def __init__(self, times: Knots, discounts: Knots) -> None:
        self.times, self.discounts = as_float(times), as_float(discounts)
        if self.times.ndim != 1 or self.times.size == 0 or self.times.shape != self.discounts.shape:
            raise ValueError(
                "times and discounts must be vectors of one length;"
                f" got the shapes {self.times.shape} and {self.discounts.shape}."
            )
        # Numbers that were typed in are checked at once, even inside a traced function.
        years, factors = on_host(times), on_host(discounts)
        require(
            (years[0] >= 0) & (years[-1] > 0) & (years[1:] > years[:-1]).all(),
            "times must be positive and increasing, though the first may be 0.",
        )
        require(
            (factors > 0) & (factors < np.inf),
            f"discounts must be positive and finite. {_FACTORS}",
        )
        require(
            (years[0] > 0) | (abs(factors[0] - 1) < 1e-5),
            f"The discount factor at time 0 must be 1. {_FACTORS}",
        )
        if isinstance(years, np.ndarray) and isinstance(factors, np.ndarray):
            warn_of_days(years)
            _refuse_rates(years[years > 0], factors[years > 0])

    @continuous
    def __call__(self, t: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        t = as_float(t)
        times, logs = jnp.pad(self.times, (1, 0)), jnp.pad(jnp.log(self.discounts), (1, 0))
        piece = jnp.clip(jnp.searchsorted(times, t, side="right") - 1, 0, len(self.times) - 1)
        lengths = jnp.diff(times)  # the first is 0 if the curve starts today
        slope = (jnp.diff(logs) / jnp.where(lengths == 0, 1, lengths))[piece]
        return jnp.exp(logs[piece] + slope * (t - times[piece]))


def _refuse_rates(times: Float[np.ndarray, " n"], discounts: Float[np.ndarray, " n"]) -> None:
    """Factors start near 1 and seldom rise much. Rates are all small, and percentages are large."""
    falls = -np.diff(np.log(discounts), prepend=0)
    forwards = falls / np.diff(times, prepend=0)
    rises = (forwards < -0.1) & (falls < -0.005)
    # A curve that starts late may start low, but it then goes on falling.
    is_level = len(times) > 1 and forwards[1] < forwards[0] / 3
    plunges = discounts.max() < 0.2 and forwards[0] > (0.1 if is_level else 1)
    worst = rises.argmax()
    require(
        not (rises.any() or plunges),
        f"The discount factor {discounts[worst]:.4g} at time {times[worst]:.4g} implies a forward"
        f" rate of {forwards[worst]:.0%}, so these look like rates or percentages. {_FACTORS} If"
        " they are meant, write the curve as a function of time.",
    )
