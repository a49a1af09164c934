"""Short positions in European options on lognormal or normal stocks, with their closed forms."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Float

from .. import models, payoffs
from .._internal._arrays import Real, Record, as_float, cast, matmul, parameter, safe_sqrt
from .._internal._checks import is_traced, require, require_count
from ..core._problem import Problem

Vector = Float[Array, " stocks"]
PerStock = Float[ArrayLike, " *#stocks"] | Sequence[float]


def european(
    *,
    calls: PerStock = 0.0,
    puts: PerStock = 0.0,
    digitals: PerStock = 0.0,
    spot: PerStock = 100.0,
    strike: PerStock = 100.0,
    volatility: PerStock = 0.2,
    drift: PerStock = 0.05,
    correlation: ArrayLike = 0.0,
    rate: Real = 0.01,
    horizon: Real = 1 / 52,
    maturity: Real = 1 / 3,
) -> Problem:
    """Options sold on Black-Scholes stocks. The state is the prices; values are at the horizon.

    Args:
        calls, puts, digitals: how many of each are sold on each stock. Digitals pay 1 above the
            strike, and are not smoothed.
        drift: the stocks' real-world drift, up to the horizon.
        correlation: a matrix, or one number for every pair.

    >>> import jax.numpy as jnp, rmjax
    >>> problem = rmjax.problems.european(calls=1, rate=0, horizon=1, maturity=2)
    >>> round(float(problem.exact(jnp.array([100.0]))), 3)
    7.966
    """
    given = (calls, puts, digitals, spot, strike, volatility, drift)
    arrays = [jnp.atleast_1d(as_float(value)) for value in given]
    shapes = {array.shape for array in arrays} - {(1,)}
    if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
        raise ValueError(f"Give one number, or one per stock; got the shapes {sorted(shapes)}.")
    *amounts, spots, strikes, volatilities, drifts = jnp.broadcast_arrays(*arrays)
    require(spots > 0, "spot must be positive.")
    require(strikes > 0, "strike must be positive.")
    _require_dates(horizon, maturity)
    model = models.Stocks(volatilities, correlation)
    has_digitals = is_traced(digitals) or bool(np.any(digitals))
    terms = jnp.stack(amounts), has_digitals, rate, horizon, maturity
    book = _Book(model, spots, strikes, drifts, *terms)
    return Problem(book.outer, book.inner, spots.shape, spots.shape, exact=book.value)


def put(**parameters: Any) -> Problem:
    """One short put, with the keywords of `european`.

    Section 4.1 of Cheridito, Ery and Wüthrich, *Assessing Asset-Liability Risk with Neural
    Networks*.
    """
    return european(**{"puts": 1.0} | parameters)


def option_book(*, first: int = 0, **parameters: Any) -> Problem:
    """Ten short calls and ten short puts on twenty stocks, with the keywords of `european`.

    Section 4.2 of Cheridito, Ery and Wüthrich, *Assessing Asset-Liability Risk with Neural
    Networks*.

    Args:
        first: the first `i` in the drifts `(3 + i / 2)%` and volatilities `(15 + i)%`. The paper
            prints 1, but its reference values follow from 0.
    """
    i, is_call = np.tile(first + np.arange(10), 2), np.repeat([1.0, 0.0], 10)
    market: dict[str, Any] = {"drift": (3 + i / 2) / 100, "volatility": (15 + i) / 100}
    market |= {"calls": is_call, "puts": 1 - is_call, "correlation": 0.3}
    return european(**market | parameters)


def basket(
    *,
    dimension: int = 7,
    weights: PerStock | None = None,
    volatilities: PerStock | None = None,
    correlation: ArrayLike | None = None,
    spot: PerStock = 100.0,
    strike: Real = 110.0,
    horizon: Real = 1.0,
    maturity: Real = 2.0,
    seed: int = 0,
) -> Problem:
    """A short call on a basket of correlated Bachelier stocks, without interest.

    Section 2.1 of Huge and Savine, *Differential Machine Learning*. As there, the market that is
    not given is drawn at random, here from `seed`: weights that sum to one, a correlation matrix,
    and volatilities that give the basket one of 20 a year.
    """
    draws = np.random.default_rng(seed)
    shares, sizes = draws.uniform(1, 10, (2, require_count(dimension, "dimension")))
    matrix = np.corrcoef(draws.normal(size=(dimension, 2 * dimension + 2)))
    mix = as_float(shares / shares.sum() if weights is None else weights)
    model = models.Stocks(
        sizes if volatilities is None else jnp.broadcast_to(as_float(volatilities), (dimension,)),
        np.atleast_2d(matrix) if correlation is None else correlation,
        lognormal=False,
    )
    if mix.shape != (dimension,):
        raise ValueError(f"weights must have shape ({dimension},), the dimension; got {mix.shape}.")
    if volatilities is None:
        scaled = model.volatilities * 20 / jnp.sqrt(_variance(model, mix))
        model = eqx.tree_at(lambda model: model.volatilities, model, scaled)
    _require_dates(horizon, maturity)
    spots = jnp.broadcast_to(as_float(spot), mix.shape)
    option = _Basket(model, spots, mix, strike, horizon, maturity)
    return Problem(option.outer, option.inner, mix.shape, mix.shape, exact=option.value)


def _require_dates(horizon: Real, maturity: Real) -> None:
    are_in_order = (horizon > 0) & (maturity >= horizon)
    require(are_in_order, "The dates must satisfy 0 < horizon <= maturity.")


def _variance(model: models.Stocks, weights: Vector) -> Float[Array, ""]:
    return jnp.sum(matmul(weights * model.volatilities, model.factor) ** 2)


class _Book(Record):
    model: models.Stocks
    spots: Vector
    strikes: Vector
    drifts: Vector
    amounts: Float[Array, "3 stocks"]
    has_digitals: bool = eqx.field(static=True)  # without them, no gradient need allow for a jump
    rate: Real = parameter()
    horizon: Real = parameter()
    maturity: Real = parameter()

    def outer(self, z: Vector) -> Vector:
        return self.model.step(self.spots.astype(z.dtype), z, self.horizon, self.drifts)

    def inner(self, prices: Vector, z: Vector) -> Float[Array, ""]:
        own = cast(self, z.dtype)
        ends = own.model.step(prices, z, own.maturity - own.horizon, own.rate)
        above = ends > own.strikes if self.has_digitals else jnp.zeros_like(ends)
        flows = payoffs.call(ends, own.strikes), payoffs.put(ends, own.strikes), above
        return own._discounted(jnp.stack(flows))

    def value(self, prices: Vector) -> Float[Array, ""]:
        own = cast(self, prices.dtype)
        left = own.maturity - own.horizon
        forwards, variances = prices * jnp.exp(own.rate * left), own.model.volatilities**2 * left
        gaps = jnp.log(forwards / own.strikes) - variances / 2
        above = ndtr(gaps / jnp.maximum(safe_sqrt(variances), 1e-12))
        calls = models.black(forwards, own.strikes, variances)
        puts = models.black(own.strikes, forwards, variances)
        return own._discounted(jnp.stack([calls, puts, above]))

    def _discounted(self, flows: Float[Array, "3 stocks"]) -> Float[Array, ""]:
        return jnp.exp(-self.rate * (self.maturity - self.horizon)) * jnp.sum(self.amounts * flows)


class _Basket(Record):
    model: models.Stocks
    spots: Vector
    weights: Vector
    strike: Real = parameter()
    horizon: Real = parameter()
    maturity: Real = parameter()

    def outer(self, z: Vector) -> Vector:
        return self.model.step(self.spots.astype(z.dtype), z, self.horizon)

    def inner(self, prices: Vector, z: Vector) -> Float[Array, ""]:
        own = cast(self, z.dtype)
        ends = own.model.step(prices, z, own.maturity - own.horizon)
        return payoffs.call(matmul(own.weights, ends), own.strike)

    def value(self, prices: Vector) -> Float[Array, ""]:
        own = cast(self, prices.dtype)
        variance = _variance(own.model, own.weights) * (own.maturity - own.horizon)
        return models.bachelier(matmul(own.weights, prices) - own.strike, variance)
