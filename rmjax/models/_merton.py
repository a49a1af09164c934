"""A lognormal stock with lognormal jumps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, ndtri
from jaxtyping import Array, ArrayLike, Float

from .._internal._arrays import Real, Record, cast
from .._internal._checks import poison
from ..core._formulas import (
    NOT_LOGNORMAL,
    black,
    date_slack,
    finite,
    limit_step,
    not_negative,
    one_number,
    one_size,
    warn_of_percentage,
    within,
)
from ._grids import step_dates, step_drivers

# The most jumps that are counted, and the most that may be expected. The rest have under 1e-10.
_STEP_JUMPS, _STEP_MEAN = 32, 8
_TERMS, _SERIES_MEAN = 512, 350
_RARE = 1e-12  # the least number of jumps that is expected
_DEVIATIONS = 7  # of a larger number of jumps, on each side of its mean


class MertonPaths(NamedTuple):
    """One scenario at time 0 and after each step.

    Attributes:
        jumps: how many there have been.
        weights: ones, whose derivative is the score of the jumps so far. To differentiate a mean
            of your own to `intensity`, multiply by them. rmjax's Greeks are right either way.
    """

    times: Float[Array, " steps+1"]
    prices: Float[Array, " steps+1"]
    jumps: Float[Array, " steps+1"]
    weights: Float[Array, " steps+1"]


class Merton(Record):
    """Merton, *Option Pricing When Underlying Stock Returns Are Discontinuous*.

    Args:
        volatility: between jumps.
        intensity: the jumps expected in a year.
        jump_mean, jump_volatility: the mean and standard deviation of the normal jump in the
            price's logarithm.

    >>> from rmjax import models
    >>> model = models.Merton(0.2, intensity=1.0, jump_mean=-0.1, jump_volatility=0.15)
    >>> round(float(model.call_value(100.0, 100.0, maturity=1.0)), 2)
    10.28
    """

    volatility: Float[Array, ""]
    intensity: Float[Array, ""]
    jump_mean: Float[Array, ""]
    jump_volatility: Float[Array, ""]

    def __init__(
        self, volatility: Real, intensity: Real, jump_mean: Real, jump_volatility: Real
    ) -> None:
        self.volatility = one_size(volatility, "volatility")
        self.intensity = one_size(intensity, "intensity")
        self.jump_mean = one_number(finite(jump_mean, "jump_mean"), "jump_mean")
        self.jump_volatility = one_size(jump_volatility, "jump_volatility")
        warn_of_percentage(volatility, "volatility", implausible=5)

    def simulate(
        self,
        spot: Real,
        z: Float[ArrayLike, "steps 3"],
        times: Float[ArrayLike, " steps"] | None = None,
        *,
        drift: Real = 0.0,
    ) -> MertonPaths:
        """The paths at `times`, by default whole years, with no discretisation error.

        A step's drivers give its diffusion, its number of jumps and their total size. The price's
        mean grows at `drift`: for pricing, the rate less the dividend yield.
        """
        z = step_drivers(z, "Merton's model", 3)
        start = one_size(spot, "spot", NOT_LOGNORMAL)
        own, start, growth = cast((self, start, finite(drift, "drift")), z.dtype)
        dates = step_dates(times, z)
        steps = jnp.diff(dates)
        expected = own.intensity * steps
        reason = f"over {_STEP_MEAN} jumps are expected in it. Take shorter steps."
        excess = own.intensity * (steps - date_slack(dates[1:])) / _STEP_MEAN
        expected = poison(limit_step(excess, reason), expected)
        masses = _poisson(jax.lax.stop_gradient(expected), _STEP_JUMPS + 1)
        beyond = jax.lax.cumsum(masses[1:], reverse=True)
        counts = jnp.sum(z[None, :, 1] > -ndtri(jnp.minimum(beyond, 1)), axis=0).astype(z.dtype)
        logs = (growth - own.volatility**2 / 2) * steps - expected * jnp.expm1(own._log_jump())
        logs += own.volatility * jnp.sqrt(steps) * z[:, 0]
        logs += counts * own.jump_mean + jnp.sqrt(counts) * own.jump_volatility * z[:, 2]
        scores = counts * jnp.log(jnp.where(expected > 0, expected, 1)) - expected
        scores -= jax.lax.stop_gradient(scores)
        logs, counts, scores = (jnp.pad(jnp.cumsum(x), (1, 0)) for x in (logs, counts, scores))
        return MertonPaths(dates, start * jnp.exp(logs), counts, jnp.exp(scores))

    def call_value(
        self,
        forward: Float[ArrayLike, "*#shape"],
        strike: Float[ArrayLike, "*#shape"],
        maturity: Float[ArrayLike, "*#shape"],
    ) -> Float[Array, "*shape"]:
        """`E[max(S - strike, 0)]`, not discounted, as a series of Black's values.

        `forward` is the price's mean at `maturity`. The put is this less `forward - strike`.
        """
        forward, strike, maturity = jnp.broadcast_arrays(
            not_negative(forward, "forward", NOT_LOGNORMAL),
            finite(strike, "strike"),
            not_negative(maturity, "maturity"),
        )
        expected = self.intensity * maturity
        # Without any chance of one jump, its term would have no derivative at an intensity of 0.
        expected += _RARE * jax.nn.sigmoid(-self._log_jump())
        tilted = expected * jnp.exp(self._log_jump())  # with the stock as the unit of account
        many = jnp.maximum(expected, tilted) > _SERIES_MEAN
        terms = jnp.arange(_TERMS, dtype=forward.dtype).reshape(-1, *[1] * forward.ndim)
        few = terms, *(_poisson(jnp.where(many, 1, mean), _TERMS) for mean in (tilted, expected))
        around = _around_the_mean(
            terms, jnp.where(many, expected, _SERIES_MEAN), jnp.where(many, self._log_jump(), 0)
        )
        counts, *masses = (jnp.where(many[None], *pair) for pair in zip(around, few, strict=True))
        variances = self.volatility**2 * maturity[None] + counts * self.jump_volatility**2
        # Each probability goes inside Black's formula, where no large factor meets a small one.
        inside = (x[None] * mass for x, mass in zip((forward, strike), masses, strict=True))
        forwards, strikes = (jnp.where(jnp.abs(x) < 1e-15 * forward[None], 0, x) for x in inside)
        return jnp.sum(black(forwards, strikes, variances), axis=0)

    def _log_jump(self) -> Array:
        """The logarithm of a jump's mean factor."""
        return self.jump_mean + self.jump_volatility**2 / 2


def _poisson(mean: Float[Array, "*shape"], terms: int) -> Float[Array, " terms *shape"]:
    counts = np.arange(terms, dtype=mean.dtype).reshape(-1, *[1] * mean.ndim)
    mean = mean[None]
    logs = counts * jnp.log(jnp.where(mean == 0, 1, mean)) - mean - gammaln(counts + 1)
    at_zero = jnp.where(counts == 0, 1 - mean, jnp.where(counts == 1, mean, 0))  # with its slope
    masses = jnp.where(mean == 0, at_zero, jnp.exp(logs))
    return masses / jnp.sum(masses, axis=0, keepdims=True)


def _around_the_mean(
    terms: Float[Array, " terms *#shape"],
    mean: Float[Array, "*shape"],
    tilt: Float[Array, "*shape"],
) -> tuple[Float[Array, " terms *shape"], ...]:
    """Likely counts of many jumps, and their probabilities with and without a tilt.

    The probabilities vary smoothly, so where the counts are too many, each stands for a few.
    """
    means = jax.lax.stop_gradient(jnp.stack([mean, mean * jnp.exp(tilt)]))
    low, high = means.min(axis=0), means.max(axis=0)
    first = jnp.floor(low - _DEVIATIONS * jnp.sqrt(low))
    stride = jnp.ceil((high + _DEVIATIONS * jnp.sqrt(high) - first) / _TERMS)
    advice = "The series cannot sum so many expected jumps of so large a size."
    mean = within((first >= 1) & (stride**2 <= low), mean, advice)[None]
    counts = first[None] + stride[None] * terms
    excess = counts - mean
    # Stirling's series, in a form whose terms do not cancel.
    logs = excess - counts * jnp.log1p(excess / mean) - jnp.log(counts) / 2 - 1 / (12 * counts)
    return counts, jax.nn.softmax(logs + excess * tilt[None], axis=0), jax.nn.softmax(logs, axis=0)
