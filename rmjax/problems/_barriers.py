"""Books of knock-out options under continuous barriers, with their closed forms."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtr
from jaxtyping import Array, ArrayLike, Float

from .. import models
from .._internal._arrays import Real, Record, as_float, cast, matmul, parameter, replace
from .._internal._checks import require, require_count
from ..core._problem import Problem

Vector = Float[Array, " stocks"]
PerOption = Float[ArrayLike, " *#options"] | Sequence[float]


def barrier_calls(
    *,
    stocks: int = 10,
    strikes: PerOption = (90.0, 100.0, 110.0),
    barriers: PerOption = 120.0,
    amounts: PerOption = 1.0,
    spot: Real = 100.0,
    volatility: Real = 0.2,
    drift: Real = 0.08,
    rate: Real = 0.05,
    correlation: ArrayLike = 0.3,
    horizon: Real = 1 / 52,
    maturity: Real = 1 / 12,
    steps: int = 1,
) -> Problem:
    """Up-and-out calls held on each of several stocks. The state is the prices at the horizon.

    The example of Liang, Luo and Zhang in the INFORMS Journal on Computing (code 2023.0118), who
    use the level 90%. As in their code, the loss is the book's value at today's prices and the
    horizon's time to maturity, less its value at the horizon. The barrier is watched from the
    horizon on; by default an earlier crossing has a probability below 1e-10.

    Args:
        steps: the number of steps in the inner path. Each draws its own maximum exactly, so the
            conditional value is the same for any number. The authors' grid has 52 dates.
    """
    model = models.Stocks(jnp.full(require_count(stocks, "stocks"), volatility), correlation)
    options = _options(strikes, barriers, amounts)
    book = _KnockOuts(model, 1, *options, spot, drift, rate, horizon, maturity, 0.0)
    return replace(book, price=book.value(jnp.full(stocks, book.spot))).problem(steps)


def barrier_puts(
    *,
    strikes: PerOption = (101.0, 110.0, 114.5),
    barriers: PerOption = (91.0, 100.0, 104.5),
    amounts: PerOption = (1.0, 1.0, -1.0),
    price: Real = 2.22781,
    spot: Real = 100.0,
    volatility: Real = 0.2,
    drift: Real = 0.08,
    rate: Real = 0.03,
    horizon: Real = 1 / 52,
    maturity: Real = 1 / 12,
    steps: int = 1,
) -> Problem:
    """Down-and-out puts on one stock, whose loss rises and falls twice as the price moves.

    After Broadie, Du and Moallemi, *Risk estimation via regression*, at the level 95%. The barriers
    are watched from the horizon on. The loss is `price` less the book's value at the horizon.

    Args:
        steps: the number of steps in the inner path, as in `barrier_calls`.
    """
    model, options = models.Stocks(volatility), _options(strikes, barriers, amounts)
    book = _KnockOuts(model, -1, *options, spot, drift, rate, horizon, maturity, price)
    return book.problem(steps)


def _options(*terms: PerOption) -> tuple[Array, Array, Array]:
    columns = [as_float(value).reshape(-1, 1) for value in terms]
    if len({len(column) for column in columns} - {1}) > 1:
        raise ValueError("strikes, barriers and amounts must be one number, or one per option.")
    strikes, barriers, amounts = jnp.broadcast_arrays(*columns)
    return strikes, barriers, amounts


class _KnockOuts(Record):
    """The same options on every stock: up-and-out calls if `side` is 1, down-and-out puts if -1."""

    model: models.Stocks
    side: int = eqx.field(static=True)
    strikes: Float[Array, "options 1"]
    barriers: Float[Array, "options 1"]
    amounts: Float[Array, "options 1"]
    spot: Real = parameter()
    drift: Real = parameter()
    rate: Real = parameter()
    horizon: Real = parameter()
    maturity: Real = parameter()
    price: Real = parameter()

    def __check_init__(self) -> None:
        require(self.spot > 0, "spot must be positive.")
        require(self.model.volatilities > 0, "volatility must be positive.")
        require((self.strikes > 0) & (self.barriers > 0), "Strikes and barriers must be positive.")
        message = f"Each barrier must lie {'above' if self.side > 0 else 'below'} its strike."
        require(self.side * (self.barriers - self.strikes) > 0, f"{message} Else nothing is paid.")
        are_in_order = (self.horizon > 0) & (self.maturity > self.horizon)
        require(are_in_order, "The dates must satisfy 0 < horizon < maturity.")

    def problem(self, steps: int) -> Problem:
        stocks = len(self.model.volatilities)
        shape = require_count(steps, "steps"), 2 * stocks
        return Problem(self.outer, self.inner, (stocks,), shape, exact=self.loss)

    def outer(self, z: Vector) -> Vector:
        return self.model.step(jnp.full_like(z, self.spot), z, self.horizon, self.drift)

    def inner(self, prices: Vector, z: Float[Array, "steps twice_stocks"]) -> Float[Array, ""]:
        own, left = cast((self, self.maturity - self.horizon), z.dtype)
        shocks, extremes = jnp.split(z, 2, axis=1)
        step = left / len(z)
        variances = own.model.volatilities[None] ** 2 * step
        moves = jnp.sqrt(variances) * matmul(shocks, own.model.factor.T)
        moves += own.rate * step - variances / 2
        path = jnp.cumsum(moves, axis=0)
        # The law of a Brownian bridge's extreme, inverted at a uniform number.
        reach = jnp.sqrt(moves**2 - 2 * variances * log_ndtr(extremes))
        farthest = jnp.max(own.side * (path - moves / 2) + reach / 2, axis=0)
        alive = farthest[None] < own.side * jnp.log(own.barriers / prices[None])
        flows = jnp.maximum(own.side * ((prices * jnp.exp(path[-1]))[None] - own.strikes), 0)
        return own.price - jnp.exp(-own.rate * left) * jnp.sum(own.amounts * alive * flows)

    def value(self, prices: Vector) -> Float[Array, ""]:
        """By reflection: what is paid short of the barrier, less its image beyond it."""
        own, spots = cast(self, prices.dtype), prices[None]
        power = 2 * own.rate / own.model.volatilities[None] ** 2 - 1
        image = (own.barriers / spots) ** power * own._inside(own.barriers**2 / spots)
        alive = own.side * (own.barriers - spots) > 0
        return jnp.sum(own.amounts * jnp.where(alive, own._inside(spots) - image, 0))

    def loss(self, prices: Vector) -> Float[Array, ""]:
        return (self.price - self.value(prices)).astype(prices.dtype)

    def _inside(self, spots: Float[Array, "#options stocks"]) -> Float[Array, "options stocks"]:
        """The value of the payoff on the paths that end between the strike and the barrier."""
        left = self.maturity - self.horizon
        deviation = self.model.volatilities[None] * jnp.sqrt(left)

        def beyond(level: Float[Array, "options 1"]) -> Float[Array, "options stocks"]:
            d = (jnp.log(spots / level) + self.rate * left) / deviation + deviation / 2
            cash = self.strikes * jnp.exp(-self.rate * left) * ndtr(self.side * (d - deviation))
            return self.side * (spots * ndtr(self.side * d) - cash)

        return beyond(self.strikes) - beyond(self.barriers)
