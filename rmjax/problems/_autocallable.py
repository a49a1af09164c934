"""A worst-of autocallable note under local volatility."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from .. import models, payoffs
from .._internal._arrays import Real, Record, as_float, cast, on_host, parameter
from .._internal._checks import known, require, require_count
from .._internal._decisions import continuous
from ..core._problem import Problem
from ..models._grids import MONTH

State = Float[Array, " stocks+4"]


def autocallable(
    *,
    volatilities: Sequence[Real] | Float[Array, " stocks"] = (0.18, 0.22, 0.25, 0.3),
    skew: Real = 0.5,
    correlation: ArrayLike = 0.5,
    rate: Real = 0.02,
    drift: Real = 0.02,
    coupon: Real = 4.0,
    coupon_barrier: Real = 80.0,
    call_barrier: Real = 105.0,
    knock_in_barrier: Real = 65.0,
    smoothing: Real = 6.0,
    period: Real = 0.5,
    fixings: int = 6,
    horizon: int = 2,
    steps: int = 6,
) -> Problem:
    """The issuer's liability for a note of 100 on the worst of several stocks that start at 100.

    At each fixing, if the worst stock is above the coupon barrier, the note pays its coupon and
    all that it has missed. Above the call barrier it is repaid. Once it has been below the
    knock-in barrier at a fixing, it repays the worst stock at the end, if that is less than 100.
    This stands in for the trade in section 2.2 of Huge and Savine, *Differential Machine
    Learning*, whose terms are not public.

    The state is the prices, and the memory of past fixings: the share still alive, the coupons
    owed, the share that is alive and knocked in, and the cash paid. Values are at time 0.

    Args:
        volatilities, skew: the local volatility is `volatilities * (1 + skew * tanh(m))`, with
            `m = -2 log(S / 100) / sqrt(1 + t)`.
        drift: the stocks' drift up to the horizon.
        smoothing: the width of the call spreads that replace the barriers.
        period: the years between fixings.
        horizon: the number of fixings up to the horizon.
        steps: the number of Euler steps between fixings.
    """
    sizes = as_float(volatilities)
    require(sizes >= 0, "A volatility must not be negative.")
    require(jnp.abs(skew) <= 1, "skew must lie between -1 and 1, or volatility would be negative.")
    require((smoothing >= 0) & (period > 0), "period must be positive, and smoothing not negative.")
    if require_count(horizon, "horizon") >= require_count(fixings, "fixings"):
        raise ValueError(f"horizon ({horizon}) must be less than fixings ({fixings}).")
    # A step that is known to be short needs no check in each path.
    is_short = bool(known(on_host(period) <= MONTH * require_count(steps, "steps")))
    volatility = Partial(_skewed, sizes, as_float(skew), as_float(period / steps))
    model = models.LocalVolatility(volatility, correlation, len(sizes), order=1, any_step=is_short)
    barriers = as_float([coupon_barrier, call_barrier, knock_in_barrier])
    dates, is_smooth = (horizon, steps), bool(known(on_host(smoothing) > 0))
    note = _Note(model, barriers, *dates, is_smooth, coupon, smoothing, period, rate, drift)
    shapes = ((count * steps, len(sizes)) for count in (horizon, fixings - horizon))
    return Problem(note.outer, note.inner, *shapes)


def _skewed(sizes: Array, skew: Array, step: Array, middle: Array, prices: Array) -> Array:
    """The note's model takes the skew of each step's start."""
    start = jnp.maximum(middle - step / 2, 0)
    return sizes * (1 - skew * jnp.tanh(2 * jnp.log(prices / 100) / jnp.sqrt(1 + start)))


class _Note(Record):
    model: models.LocalVolatility
    barriers: Float[Array, " 3"]
    horizon: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    is_smooth: bool = eqx.field(static=True)
    coupon: Real = parameter()
    smoothing: Real = parameter()
    period: Real = parameter()
    rate: Real = parameter()
    drift: Real = parameter()

    def outer(self, z: Float[Array, "steps stocks"]) -> State:
        start = jnp.array([100] * z.shape[1] + [1, 0, 0, 0], z.dtype)
        return cast(self, z.dtype)._advance(start, z, 0, self.drift)

    def inner(self, state: State, z: Float[Array, "steps stocks"]) -> Float[Array, ""]:
        own = cast(self, z.dtype)
        end = own._advance(state, z, own.horizon, own.rate)
        alive, _, knocked, paid = end[-4:]
        repaid = 100 * alive - knocked * payoffs.put(jnp.min(end[:-4]), 100)
        return paid + repaid * jnp.exp(-own.rate * own.period * (own.horizon + len(z) // own.steps))

    def _advance(self, state: State, z: Array, done: int, drift: Real) -> State:
        step = self.period / self.steps
        path = self.model.simulate(state[:-4], z, step, start=done * self.period, drifts=drift)
        worst = jnp.min(path[self.steps :: self.steps], axis=1)
        times = self.period * (done + 1 + jnp.arange(len(worst), dtype=z.dtype))
        digital = continuous(payoffs.digital) if self.is_smooth else payoffs.digital

        def fixing(memory: Float[Array, " 4"], row: tuple[Array, Array]) -> tuple[Array, None]:
            alive, owed, knocked, paid = memory
            pays, called, safe = digital(row[0], self.barriers, width=self.smoothing)
            due, stays = owed + alive * self.coupon, 1 - called
            paid += (pays * due + 100 * alive * called) * jnp.exp(-self.rate * row[1])
            knocked += (alive - knocked) * (1 - safe)
            return jnp.stack([alive * stays, due * (1 - pays) * stays, knocked * stays, paid]), None

        return jnp.append(path[-1], jax.lax.scan(fixing, state[-4:], (worst, times))[0])
