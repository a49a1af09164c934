"""A collateral agreement: its terms, the times of its calls, and the balance that they leave."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from .._internal._arrays import Real, as_float, on_device, take_rows
from .._internal._checks import is_traced, poison, require
from .._internal._steps import step
from ..core._formulas import warn_of_percentage
from ._contract import Contract, NettingSet, read_netting_set
from ._martingale import martingale
from ._netting import Clock, Holding, Moment, bridge, pick
from ._traced import OfState, TracedContract

Pair = float | tuple[float, float]
Discount = Real | Callable[[Float[Array, ""]], ArrayLike] | OfState

_DAY = 1 / 250  # of trading, in years
_ROUNDING = 1e-3  # a time within this share of the time between calls is the call's own
_KNOTS = 16  # in each step, at which a curve of discount factors is read


class Agreement(NamedTuple):
    """The terms. A pair is the counterparty's and then ours.

    Attributes:
        thresholds: None if only the independent amount is posted.
        transfers: the least amounts that are moved, if there are any.
        independent: what the counterparty posts beyond the value, less what we do.
        call_period: the years between calls, if they are rarer than daily or their times matter.
        daily: whether every margin period begins with a call.
    """

    thresholds: Float[Array, " 2"] | None
    transfers: Float[Array, " 2"] | None
    independent: Float[Array, ""]
    margin_period: Float[Array, ""] | None
    call_period: Float[Array, ""] | None
    daily: bool

    @property
    def lags(self) -> bool:
        return self.margin_period is not None or not self.daily

    def last_call(self, times: Array) -> Array:
        """The last call that is met, if the trades are closed out at these times."""
        latest = times if self.margin_period is None else (times - self.margin_period).clip(0)
        if self.daily or self.call_period is None:
            return latest
        number = jnp.floor(latest / self.call_period + _ROUNDING)
        return jnp.minimum(number * self.call_period, latest)

    def called(self, value: Array, balance: Array, discount: Array) -> tuple[Array, Array]:
        """The collateral after a call on this value, and whether it follows the value."""
        if self.thresholds is None:
            wanted = jnp.broadcast_to(discount * self.independent, value.shape)
            return wanted, jnp.zeros(value.shape, bool)
        theirs, ours = jnp.minimum(self.thresholds, jnp.finfo(value.dtype).max ** 0.5)
        value += discount * self.independent
        wanted = value - value.clip(-discount * ours, discount * theirs)
        follows: Bool[Array, ...] = (wanted != 0) | (theirs + ours == 0)
        if self.transfers is None:
            return wanted, follows
        least = discount * jnp.where(wanted > balance, self.transfers[0], self.transfers[1])
        met = abs(wanted - balance) >= least
        return jnp.where(met, wanted, balance), met & follows


def checked_agreement(
    threshold: Pair | None,
    minimum_transfer: Pair,
    independent_amount: Pair,
    margin_period: float,
    call_period: float | None,
) -> Agreement:
    def pair(value: Pair, name: str, most: float = np.finfo(float).max) -> np.ndarray:
        both = np.asarray(value, float)
        require(
            both.shape in ((), (2,)) and np.all((both >= 0) & (both <= most)),
            f"{name} must be one number or a pair, and not negative; got {value}.",
        )
        return np.broadcast_to(both, 2).copy()

    if is_traced((threshold, minimum_transfer, independent_amount, margin_period, call_period)):
        raise TypeError(
            "The collateral's terms cannot be traced, since they decide which steps are run. For a"
            " derivative to one, take the difference of two calls with one key."
        )
    require(0 <= margin_period < np.inf, "margin_period must be a number of years, 0 or more.")
    require(
        call_period is None or _DAY / 24 <= call_period < np.inf,
        f"call_period must be a number of years, such as 1 / 52; got {call_period}.",
    )
    thresholds = None if threshold is None else pair(threshold, "threshold", np.inf)
    transfers = pair(minimum_transfer, "minimum_transfer")
    independent = np.asarray(independent_amount, float)
    if independent.ndim:
        independent = np.subtract(*pair(independent_amount, "independent_amount"))
    require(np.isfinite(independent), "independent_amount must be finite.")
    require(
        threshold is not None or not (transfers.any() or call_period),
        "A minimum transfer or a call_period needs collateral. Pass threshold=0 or more.",
    )
    daily = call_period is None or call_period < 1.5 * _DAY
    calls = None if daily and not transfers.any() else np.float64(call_period or _DAY)
    lag = np.float64(margin_period) if margin_period else None
    terms: Any = thresholds, transfers if transfers.any() else None, independent, lag, calls
    return Agreement._make((*terms, daily))


def read_discount(
    discount: Discount, first: Contract, netted: NettingSet
) -> TracedContract | Float[Array, " knots"]:
    """A function of the first contract's state, or the factors at even times in each step."""
    if callable(discount):
        required = inspect.signature(discount).parameters.values()
        if sum(x.default is x.empty for x in required) == 2:
            return read_netting_set(first, hazard=discount).hazard  # type: ignore[arg-type, return-value]
    times = on_device(_knots(netted.years, _KNOTS), netted.dtype)
    if callable(discount):
        factors = jax.vmap(lambda t: jnp.asarray(discount(t), t.dtype))(times)  # type: ignore[call-arg]
    else:
        require(np.ndim(discount) == 0, "discount must be one rate, a curve or a function.")
        warn_of_percentage(discount, "discount", implausible=1)
        factors = jnp.exp(-as_float(discount).astype(times.dtype) * times)
    valid = require(
        (abs(factors[0] - 1) < 1e-5) & (factors > 0) & (factors < jnp.inf),
        "discount must give positive discount factors, which start from 1 at time 0.",
    )
    return poison(valid, factors)


def _knots(dates: Any, count: int) -> Any:
    library = jnp if isinstance(dates, jax.Array) else np
    places = np.arange(count * len(dates) + 1, dtype=dates.dtype) / count
    return library.interp(places, places[::count], library.append(0, dates))


def discount_at(factors: Array | None, dates: Array, times: Array) -> Array:
    """From `factors[knots, #n]` that begin today, with a constant rate between two knots."""
    if factors is None:
        return jnp.ones((1, 1), times.dtype)
    logs = jnp.log(factors.reshape(len(factors), -1))
    knot, share = Clock(_knots(dates, (len(logs) - 1) // len(dates))[1:]).located(times)
    return jnp.exp(pick(logs, knot) + share * (pick(logs, knot + 1) - pick(logs, knot)))


@step
def earlier_calls(
    key: PRNGKeyArray,
    held: Holding,
    clock: Clock,
    agreement: Agreement,
    factors: Array | None,
    calls: Float[Array, "rows n"],
) -> tuple[Moment, Float[Array, "rows n"]]:
    """Meet every call in turn. For each of these `calls`: the one before it, and what it left.

    The two halves of the rows take turns in time, and the second half comes first.
    """
    held, factors = jax.lax.stop_gradient((held, factors))
    period: Any = agreement.call_period
    numbers = jnp.ceil(calls / period - _ROUNDING).astype(int) - 1
    numbers, n = numbers.reshape(2, -1, calls.shape[1]).swapaxes(0, 1), calls.shape[1]
    dtype, last = held.z.dtype, len(held.z) - 1

    def call(number: Array, earlier: Moment, balance: Array) -> tuple[Moment, Array]:
        time = (number * period).astype(dtype).reshape(1, 1)
        date, share = clock.located(time)
        date, share = jnp.minimum(date, last), jnp.where(date > last, 1, share)
        now, same = take_rows(held._replace(shift=None), date[0, 0]), date == earlier.step
        noise = jax.random.normal(jax.random.fold_in(key, number), now.z.shape, dtype)[None]
        begun = same[None] * earlier.position, same * earlier.share
        position = bridge(*begun, now.z[None], share, noise)
        value = now.values + martingale(now.laws, position[0], jnp.broadcast_to(share[0], n))
        balance, _ = agreement.called(value[None], balance, discount_at(factors, clock.dates, time))
        return Moment(date, share, position), balance

    def of_period(carry: tuple[Array, Any], wanted: Array) -> tuple[tuple[Array, Any], Any]:
        def advance(number: Array, both: tuple[Any, Any]) -> tuple[Any, Any]:
            now = call(number, *both[0])
            due = number == wanted

            def keep(new: Array, old: Array) -> Array:
                return jnp.where(due.reshape(2, *[1] * (old.ndim - 2), n), new, old)

            return now, jax.tree.map(keep, now, both[1])

        done, latest = carry
        kept = jax.tree.map(lambda x: jnp.broadcast_to(x, (2, *x.shape[1:-1], n)), latest)
        latest, kept = jax.lax.fori_loop(done + 1, wanted.max() + 1, advance, (latest, kept))
        return (jnp.maximum(done, wanted.max()), latest), kept

    zero = jnp.zeros((1, 1), dtype)
    today = Moment(zero.astype(jnp.int32), zero, 0 * held.z[:1]), jnp.zeros((1, n), dtype)
    _, found = jax.lax.scan(of_period, (jnp.array(-1), today), numbers)
    return jax.tree.map(lambda x: jax.lax.collapse(x.swapaxes(0, 1), 0, 2), found)
