"""Forward rates and prices that may fall below 0."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._internal._arrays import Real, Record, as_float, cast
from .._internal._domain import finite, not_negative, one_number
from .._internal._normal import bachelier, black
from ._curves import step_dates

Many = Float[ArrayLike, "*#shape"]


class Normal(Record):
    """`dF = volatility dW`: Bachelier's model. The volatility is in the forward's own units.

    >>> from rmjax import models
    >>> round(float(models.Normal(0.01).call_value(-0.004, 0.01, maturity=4.0)), 5)
    0.00286
    """

    volatility: Float[Array, ""]

    def __init__(self, volatility: Real) -> None:
        self.volatility = one_number(not_negative(volatility, "volatility"), "volatility")

    def simulate(
        self,
        forward: Real,
        z: Float[ArrayLike, " steps"],
        times: Float[ArrayLike, " steps"] | None = None,
    ) -> Float[Array, " steps+1"]:
        """The forward at time 0 and at `times`, by default whole years. The steps are exact."""
        motion, _ = _motion(z, times)
        start, volatility = cast((finite(forward, "forward"), self.volatility), motion.dtype)
        return one_number(start, "forward") + volatility * motion

    def call_value(self, forward: Many, strike: Many, maturity: Many) -> Float[Array, "*shape"]:
        """`E[max(F - strike, 0)]`, not discounted. Swap `forward` and `strike` for the put."""
        forward, strike = jnp.broadcast_arrays(finite(forward, "forward"), finite(strike, "strike"))
        return bachelier(forward - strike, self.volatility**2 * not_negative(maturity, "maturity"))


class ShiftedLognormal(Record):
    """A forward that may be negative, but stays above `-shift`: `dF = volatility (F + shift) dW`.

    >>> from rmjax import models
    >>> model = models.ShiftedLognormal(0.2, shift=0.03)
    >>> round(float(model.call_value(-0.004, 0.01, maturity=4.0)), 5)
    0.00091
    """

    volatility: Float[Array, ""]
    shift: Float[Array, ""]

    def __init__(self, volatility: Real, shift: Real = 0.0) -> None:
        self.volatility = one_number(not_negative(volatility, "volatility"), "volatility")
        self.shift = one_number(finite(shift, "shift"), "shift")

    def simulate(
        self,
        forward: Real,
        z: Float[ArrayLike, " steps"],
        times: Float[ArrayLike, " steps"] | None = None,
    ) -> Float[Array, " steps+1"]:
        """The forward at time 0 and at `times`, by default whole years. The steps are exact."""
        motion, dates = _motion(z, times)
        own, start = cast((self, one_number(as_float(forward), "forward")), motion.dtype)
        growth = jnp.expm1(own.volatility * motion - own.volatility**2 * dates / 2)
        return start + own._shifted(start) * growth

    def call_value(self, forward: Many, strike: Many, maturity: Many) -> Float[Array, "*shape"]:
        """`E[max(F - strike, 0)]`, not discounted. Swap `forward` and `strike` for the put."""
        variance = self.volatility**2 * not_negative(maturity, "maturity")
        return black(self._shifted(forward), as_float(strike) + self.shift, variance)

    def _shifted(self, forward: ArrayLike) -> Array:
        advice = "Raise the shift, or use models.Normal."
        return not_negative(as_float(forward) + self.shift, "forward + shift", advice)


def _motion(z: ArrayLike, times: ArrayLike | None) -> tuple[Array, Array]:
    """A Brownian motion from time 0, and its dates."""
    z = as_float(z)
    if z.ndim != 1:
        raise ValueError(f"This model takes one driver per step; got shape {z.shape}.")
    dates = step_dates(times, z)
    return jnp.pad(jnp.cumsum(jnp.sqrt(jnp.diff(dates)) * z), (1, 0)), dates
