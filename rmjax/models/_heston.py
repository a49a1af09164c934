"""Heston's stochastic volatility."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Float

from .._internal._arrays import Real, Record, as_float, cast, safe_sqrt
from .._internal._checks import Valid, poison
from .._internal._decisions import continuous
from ..core._formulas import (
    NOT_LOGNORMAL,
    black,
    finite,
    limit_step,
    not_negative,
    one_number,
    one_size,
    warn_of_percentage,
    within,
)
from ._grids import MONTH, step_dates, step_drivers
from ._hull_white import mean_decay

_SWITCH = 1.5  # the variance's squared coefficient of variation, above which it has a mass at 0
_STILL = 1e-3  # a variance whose speed and volatility sum to less than this barely moves
# Bounds on a step's `xi^2 dt / v` and `kappa dt`, which an option of that one step needs. No more
# than `_MOST_VARIANCE` of `v dt` counts, so that the martingale correction always exists.
_MOST_NOISE, _MOST_REVERSION, _MOST_VARIANCE = 1.1, 1.0, 0.2
_MONTHLY = 4  # times that noise on steps of a month or less, where the bias hardly grows with it
_SETTLED = 0.01  # a variance that moves by less than this share of itself may revert at any speed
_PANELS, _ORDER = 128, 16  # of the Gauss-Legendre rule for the Fourier integral
_DECAY = 24.0  # the integral ends where its integrand has fallen by exp(-_DECAY)


class HestonPaths(NamedTuple):
    """One scenario at time 0 and after each step."""

    times: Float[Array, " steps+1"]
    prices: Float[Array, " steps+1"]
    variances: Float[Array, " steps+1"]


class Heston(Record):
    """Heston's model, in which a stock's variance `v` is random and reverts to a mean.

    It is `dS / S = drift dt + sqrt(v) dW`, where `dv = kappa (theta - v) dt + xi sqrt(v) dB`.

    Feller's condition need not hold.

    Args:
        variance: `v` today.
        mean_reversion: `kappa`, which may be 0.
        long_variance: `theta`.
        variance_volatility: `xi`, which may be 0.
        correlation: the correlation of `W` and `B`.

    >>> from rmjax import models
    >>> model = models.Heston(0.0175, 1.5768, 0.0398, 0.5751, -0.5711)
    >>> round(float(model.call_value(100.0, 100.0, maturity=1.0)), 3)
    5.785
    """

    variance: Float[Array, ""]
    mean_reversion: Float[Array, ""]
    long_variance: Float[Array, ""]
    variance_volatility: Float[Array, ""]
    correlation: Float[Array, ""]

    def __init__(
        self,
        variance: Real,
        mean_reversion: Real,
        long_variance: Real,
        variance_volatility: Real,
        correlation: Real,
    ) -> None:
        self.variance = one_size(variance, "variance")
        self.mean_reversion = one_size(mean_reversion, "mean_reversion")
        self.long_variance = one_size(long_variance, "long_variance")
        self.variance_volatility = one_size(variance_volatility, "variance_volatility")
        warn_of_percentage(self.long_variance, "long_variance", implausible=2)
        rho = one_number(as_float(correlation), "correlation")
        self.correlation = within(jnp.abs(rho) <= 1, rho, "correlation must lie between -1 and 1.")

    def simulate(
        self,
        spot: Real,
        z: Float[ArrayLike, "steps 2"],
        times: Float[ArrayLike, " steps"] | None = None,
        *,
        drift: Real = 0.0,
    ) -> HestonPaths:
        """The paths at `times`, by default whole years. `z[:, 0]` drives the variance.

        This is the quadratic-exponential scheme with the martingale correction, from Andersen,
        *Efficient Simulation of the Heston Stochastic Volatility Model*. Here each step's return
        also has the variance and the fat tails that moves of `v` within the step give it. The
        price's mean grows at `drift`: for pricing, the rate less the dividend yield. Gradients are
        finite where the variance is 0.

        A step is refused unless `xi^2 dt <= 1.1 max(v, theta)`, `xi dt <= 0.46` and
        `kappa dt <= 1`. A step of a month or less may have twice that `xi`. At the worst strike, an
        option of one step is then off by up to 4% of the price at the money, and one of `n` steps
        by about `1 / n` of that.
        """
        z = step_drivers(z, "Heston's model", 2)
        start = one_size(spot, "spot", NOT_LOGNORMAL)
        own, start, growth = cast((self, start, finite(drift, "drift")), z.dtype)
        dates = step_dates(times, z)
        start = poison(own._accepts(jnp.max(jnp.diff(dates), initial=0)), start)

        def advance(carry: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, tuple]:
            (log, variance), (step, shocks) = carry, row
            after, change = own._step(variance, step, *shocks)
            return ((log + growth * step + change, after),) * 2

        today = jnp.zeros((), z.dtype), own.variance
        _, (logs, variances) = jax.lax.scan(advance, today, (jnp.diff(dates), z))
        prices = start * jnp.exp(jnp.pad(logs, (1, 0)))
        return HestonPaths(dates, prices, jnp.append(own.variance, variances))

    def call_value(
        self,
        forward: Float[ArrayLike, "*#shape"],
        strike: Float[ArrayLike, "*#shape"],
        maturity: Float[ArrayLike, "*#shape"],
    ) -> Float[Array, "*shape"]:
        """`E[max(S - strike, 0)]`, not discounted, by one Fourier integral.

        `forward` is the price's mean at `maturity`. The put is this less `forward - strike`. The
        integral is that of Lewis, *Option Valuation under Stochastic Volatility*, taken of the
        difference from Black's model with the same mean variance.
        """
        arguments = jnp.broadcast_arrays(
            not_negative(forward, "forward", NOT_LOGNORMAL),
            finite(strike, "strike"),
            not_negative(maturity, "maturity"),
        )
        values = _calls(cast(self, arguments[0].dtype), *map(jnp.ravel, arguments))
        return values.reshape(arguments[0].shape)

    def _accepts(self, step: Array) -> Valid:
        level = jnp.maximum(jnp.maximum(self.variance, self.long_variance), 1e-12)
        noise = self.variance_volatility**2 * step / jnp.minimum(level, _MOST_VARIANCE / step)
        moves = jnp.sqrt(noise) + jnp.abs(self.variance - self.long_variance) / level
        reversion = jnp.minimum(self.mean_reversion * step / _MOST_REVERSION, moves / _SETTLED)
        return limit_step(
            jnp.maximum(noise / _MOST_NOISE / jnp.where(step <= MONTH, _MONTHLY, 1), reversion),
            "Heston's scheme would be biased. Give `times` with shorter steps, and a row of drivers"
            " for each: at most 1 / mean_reversion, long_variance / variance_volatility^2 and"
            " 0.4 / variance_volatility.",
        )

    @continuous
    def _step(self, variance: Array, step: Array, z: Array, w: Array) -> tuple[Array, Array]:
        """The next variance, from `z`, and the log return, whose exponential has the mean 1.

        Andersen's terms in `1 / xi` are cancelled by hand, so that a small `xi` loses no digits.
        """
        kappa, xi, rho = self.mean_reversion, self.variance_volatility, self.correlation
        lost = -jnp.expm1(-kappa * step)
        mean = variance + (self.long_variance - variance) * lost
        span = step * mean_decay(kappa * step)
        spread = span * (variance * (1 - lost) + self.long_variance * lost / 2)  # over xi^2
        scale = jnp.where(mean > 1e-12, mean, 1)
        ratio = xi**2 * spread / scale / scale
        # The slope of the variance's integral over the step, in a regression on the next variance.
        slope = span / (2 - lost) * (1 + (variance - mean) / (3 * (variance + scale)))
        load = rho * (1 + kappa * slope) - xi * slope * rho**2 / 2  # on (next - mean) / xi
        wide = ratio > _SWITCH

        low = jnp.where(wide, 1, ratio)
        unit = safe_sqrt(spread / (2 - low + jnp.sqrt(4 - 2 * low))) / scale
        c = xi * unit
        squared, g = mean * (1 + c * z) ** 2 / (1 + c**2), load * mean * unit / (1 + c**2)
        squared_mean = 2 * g**2 / (1 - 2 * g * c) - g * c - jnp.log1p(-2 * g * c) / 2

        alive = 2 / (jnp.where(wide, ratio, 2) + 1)
        tail = jnp.maximum(ndtr(-z), 1e-15)
        exponential = mean / alive * jnp.maximum(jnp.log(alive) - jnp.log(tail), 0)
        rate = load / jnp.where(wide, xi, 1)
        pole = jnp.where(wide, rate * mean / alive, 0)
        exponential_mean = jnp.log1p(alive * pole / (1 - pole)) - rate * mean

        move = jnp.where(wide, rate * (exponential - mean), g * (2 * z + c * (z**2 - 1)))
        correction = jnp.where(wide, exponential_mean, squared_mean)
        after = jnp.where(wide, exponential, squared)

        integral = self.long_variance * (step - span) + variance * span  # its mean
        share = 1 - (rho * (1 + kappa * slope)) ** 2 * spread / (integral + 1e-15)  # left to `w`
        share = jnp.where(share > 1e-5, share, 0)  # less is rounding, where a root is too steep
        rest = share * jnp.maximum(integral + slope * (after - mean), 0)
        # The integral still has the variance `xi^2 dt^2 / 12` times its mean, which gives the
        # return a kurtosis. A cubic in `w` matches that, and stays monotone with `cubic < 1 / 3`.
        noise = ((1 - rho**2) * xi * step) ** 2
        cubic = noise / (96 * share * rest + 3.5 * noise + 1e-15)
        shock = safe_sqrt(rest / (1 + 6 * cubic**2)) * w * (1 + cubic * (w**2 - 3))
        return after, move - correction + shock - rest / 2 - cubic * rest**2

    def _exponent(self, u: Array, maturity: Array, kappa: Array) -> Array:
        """The logarithm of `E[(S / forward)^(1/2 + iu)]`, on the branch that has no jumps."""
        xi, square = self.variance_volatility, u**2 + 0.25
        beta = kappa - self.correlation * xi * (0.5 + 1j * u)
        root = jnp.sqrt(beta**2 + xi**2 * square)
        limit, span = -square / (beta + root), -jnp.expm1(-root * maturity) / root
        y = xi**2 * limit * span / 2
        small = jnp.abs(y) < 1e-4
        safe = jnp.where(small, 1, y)
        shrink = jnp.where(small, 1 - y / 2 + y**2 / 3, jnp.log1p(safe) / safe)
        level = kappa * self.long_variance * limit * (maturity - span * shrink)
        return level - self.variance * square * span / (2 * (1 + y))

    @continuous
    def _call(self, forward: Array, strike: Array, maturity: Array) -> Array:
        kappa, theta = self.mean_reversion, self.long_variance

        def total_variance(kappa: Array) -> Array:
            mean = theta + (self.variance - theta) * mean_decay(kappa * maturity)
            return jnp.maximum(maturity * mean, 0)

        plain = black(forward, strike, total_variance(kappa))
        # A variance that barely moves leaves almost nothing to correct, by a formula near 0 / 0.
        is_still = kappa + self.variance_volatility < _STILL
        kappa = jnp.where(is_still, jax.lax.stop_gradient(kappa) + _STILL**3, kappa)
        total = total_variance(kappa)
        certain = (total == 0) | (strike <= 0) | (forward == 0)
        forward, strike, maturity, total = (
            jnp.where(certain, 1, x) for x in (forward, strike, maturity, total)
        )
        # The integrand falls like a normal density at first, and in the end exponentially.
        slope = jnp.sqrt(1.001 - self.correlation**2) * (self.variance + kappa * theta * maturity)
        late = _DECAY * self.variance_volatility / jnp.maximum(slope, 1e-12)
        end = jnp.sqrt(2 * _DECAY / total) + jnp.minimum(late, 2_000 / jnp.sqrt(total))
        u, weights = (jax.lax.stop_gradient(end) * x.astype(end.dtype) for x in _rule())
        gap = jnp.exp(-total * (u**2 + 0.25) / 2) - jnp.exp(self._exponent(u, maturity, kappa))
        terms = jnp.real(jnp.exp(1j * u * jnp.log(forward / strike)) * gap) / (u**2 + 0.25)
        value = plain + jnp.sqrt(forward * strike) / jnp.pi * jnp.sum(weights * terms)
        return jnp.where(certain, plain, jnp.maximum(value, jnp.maximum(forward - strike, 0)))


@jax.jit
def _calls(model: Heston, *arguments: Array) -> Array:
    return jax.lax.map(lambda row: model._call(*row), arguments, batch_size=256)


def _rule() -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on the unit interval, in panels that are finer near 0."""
    x, w = np.polynomial.legendre.leggauss(_ORDER)
    edges = np.linspace(0, 1, _PANELS + 1)[:, None] ** 2
    halves = np.diff(edges, axis=0) / 2
    return (edges[:-1] + halves * (x + 1)).ravel(), (halves * w).ravel()
