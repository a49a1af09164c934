"""The two examples of Fernandez-Arjona and Filipović.

*A machine learning approach to portfolio pricing and risk management for high-dimensional
problems* gives no market parameters; the defaults here are listed in the manual.
"""

import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from .. import models, payoffs
from .._internal._arrays import Real, Record, as_float, cast
from .._internal._checks import require, require_count
from ..contracts._contract import Contract
from ..core._formulas import accumulate
from ..core._problem import Problem

Curve = Callable[[Float[Array, ""]], Float[Array, ""]]
Pair = tuple[Real, Real]
_RATE = math.log(1.02)
_MIX, _BOND_TERMS, _AGES = (1 / 3, 1 / 3, 1 / 5, 2 / 15), (10.0, 20.0), range(30, 71)


def call(
    *,
    maturity: int = 5,
    horizon: int = 1,
    strike: Real = 100.0,
    spot: Real = 100.0,
    volatility: Real = 0.2,
    correlation: Real = 0.2,
    rate: Real = _RATE,
    curve: Curve | None = None,
    mean_reversion: Real = 0.5,
    rate_volatility: Real = 0.01,
) -> Problem:
    """A short European call under Hull-White rates, with three drivers a year.

    Args:
        maturity, horizon: in whole years.
        correlation: the correlation of the index's yearly shock with the rate's.
        rate: the continuously compounded rate of a flat initial curve. `curve` replaces it.

    `problem.exact(x[:t])` is the closed-form value at any date `t`, discounted to time 0.

    >>> import jax.numpy as jnp, rmjax
    >>> round(float(rmjax.problems.call(maturity=5).exact(jnp.zeros((0, 3)))), 3)
    22.213
    """
    rates = _rates(rate, curve, mean_reversion, rate_volatility)
    index = (as_float([x]) for x in (spot, volatility, correlation))
    economy = models.Economy(rates, *index, per_step=True)
    contract = _Call(economy, strike, require_count(maturity, "maturity"))
    return Problem.from_path(
        contract, steps=maturity, factors=3, horizon=horizon, exact=contract.value
    )


def insurance(
    *,
    maturity: int = 5,
    horizon: int = 1,
    premium: Real = 100.0,
    mix: Sequence[Real] | Float[Array, " 4"] = _MIX,
    bond_terms: Sequence[Real] | Float[Array, " 2"] = _BOND_TERMS,
    ages: Sequence[int] = _AGES,
    lives: Float[ArrayLike, " *#ages"] = 1000.0,
    mortality: models.LeeCarter | None = None,
    equity_volatility: Real = 0.2,
    real_estate_volatility: Real = 0.05,
    equity_correlation: Real = 0.2,
    real_estate_correlation: Real = 0.2,
    rate: Real = _RATE,
    curve: Curve | None = None,
    mean_reversion: Real = 0.5,
    rate_volatility: Real = 0.01,
) -> Problem:
    """Savings policies that return at least their premiums, with five drivers a year.

    The drivers are two for rates, then equity, real estate and mortality (section 6.1).

    Args:
        premium: paid per policy at the start of each year.
        mix: its split over two zero-coupon bonds, equity and real estate.
        bond_terms: the bonds' years to maturity, restored every year.
        ages, lives: the cohorts and their sizes, one size for all or one each.
        mortality: by default `models.lee_carter_1992()`.

    The other arguments are as in `call`.
    """
    rates = _rates(rate, curve, mean_reversion, rate_volatility)
    volatilities = equity_volatility, real_estate_volatility
    economy = _two_indices(rates, volatilities, (equity_correlation, real_estate_correlation))
    mortality = models.lee_carter_1992() if mortality is None else mortality
    terms = as_float(mix), as_float(bond_terms), as_float(lives)
    contract = _Insurance(economy, mortality, premium, *terms, tuple(ages))
    steps = require_count(maturity, "maturity")
    return Problem.from_path(contract, steps=steps, factors=5, horizon=horizon)


def insurance_liability(
    *, maturity: int = 5, premium: Real = 100.0, equity_volatility: Real = 0.2, rate: Real = _RATE
) -> Contract:
    """The benefits of `insurance` as yearly amounts, for `future_capital`.

    The state is the short rate, the discount factor, the discounted fund and its four parts, the
    sum of the mortality shocks, the lives that remain and those that have just left.
    """
    economy = _two_indices(_rates(rate, None, 0.5, 0.01), (equity_volatility, 0.05), (0.2, 0.2))
    require(premium >= 0, "premium must not be negative.")
    times = np.arange(1.0, require_count(maturity, "maturity") + 1)
    paths = Partial(_savings, economy, models.lee_carter_1992(), as_float(premium))
    return Contract(paths, Partial(_benefits, as_float(premium)), (maturity, 5), times=times)


def _rates(rate: Real, curve: Curve | None, reversion: Real, volatility: Real) -> models.HullWhite:
    initial = models.FlatCurve(rate) if curve is None else curve
    return models.HullWhite(initial, reversion, volatility)


def _two_indices(rates: models.HullWhite, volatilities: Pair, correlations: Pair) -> models.Economy:
    """Equity and real estate, which both start at 1."""
    indices = map(as_float, ((1.0, 1.0), volatilities, correlations))
    return models.Economy(rates, *indices, per_step=True)


class _Call(Record):
    economy: models.Economy
    strike: Real = eqx.field(converter=as_float)
    maturity: int = eqx.field(static=True)

    def __call__(self, x: Float[Array, "years 3"]) -> Float[Array, ""]:
        paths = self.economy.simulate(x)
        return payoffs.call(paths.indices[-1, 0], cast(self.strike, x.dtype)) / paths.cash[-1]

    def value(self, x: Float[Array, "t 3"]) -> Float[Array, ""]:
        return self.economy.call_value(x, self.strike, self.maturity)


class _Insurance(Record):
    economy: models.Economy
    mortality: models.LeeCarter
    premium: Real = eqx.field(converter=as_float)
    mix: Float[Array, " 4"]
    bond_terms: Float[Array, " 2"]
    lives: Float[Array, " *#ages"]
    ages: tuple[int, ...] = eqx.field(static=True)

    def __check_init__(self) -> None:
        if self.mix.shape != (4,) or self.bond_terms.shape != (2,):
            raise ValueError("mix needs four shares, and bond_terms two terms.")
        require(jnp.abs(jnp.sum(self.mix) - 1) < 1e-4, "The shares in mix must sum to 1.")
        require(self.bond_terms >= 1, "A bond's term must be at least one year.")
        require(self.lives >= 0, "lives must not be negative.")
        require(self.premium >= 0, "premium must not be negative.")

    def __call__(self, x: Float[Array, "years 5"]) -> Float[Array, ""]:
        own = cast(self, x.dtype)
        paths = own.economy.simulate(x[:, :4])
        prices = _asset_prices(own.economy, paths, own.bond_terms)
        fund = payoffs.fund_value(prices, own.premium * own.mix)
        alive = own.mortality.survivors(x[:, 4], own.ages, own.lives)
        flows = payoffs.return_of_premium(fund, own.premium * paths.times, alive)
        return jnp.sum(flows / paths.cash[1:])


def _asset_prices(
    economy: models.Economy, paths: models.EconomyPaths, terms: Float[Array, " 2"]
) -> Float[Array, "years+1 4"]:
    """Total-return indices of two bonds, whose terms are restored yearly, and the two indices."""
    t, rate = paths.times[:, None], paths.short_rate[:, None]
    maturities = t[:-1] + terms[None]
    bought = economy.rates.bond(t[:-1], maturities, rate[:-1])
    sold = economy.rates.bond(t[1:], maturities, rate[1:])
    return jnp.hstack([jnp.exp(accumulate(jnp.log(sold / bought))), paths.indices])


def _savings(
    economy: models.Economy, mortality: models.LeeCarter, premium: Array, z: Array
) -> dict[str, Array]:
    _, rates, cash, _ = paths = economy.simulate(z[:, :4])
    prices = _asset_prices(economy, paths, jnp.array(_BOND_TERMS, z.dtype))
    purchases = premium * jnp.diag(jnp.array(_MIX, z.dtype))
    parts = jax.vmap(payoffs.fund_value, (None, 0), 1)(prices, purchases)
    alive = mortality.survivors(z[:, 4], tuple(_AGES), 1000.0)
    return {
        "short_rate": rates[1:],
        "discount": 1 / cash[1:],
        "fund": parts[1:].sum(axis=1) / cash[1:],
        "parts": parts[1:] / cash[1:, None],
        "shocks": jnp.cumsum(z[:, 4]),
        "alive": alive[1:],
        "leaving": alive[:-1] - alive[1:].at[-1].set(0),
    }


def _benefits(premium: Array, date: Array, state: dict[str, Array]) -> Array:
    return state["leaving"] * jnp.maximum(state["fund"], premium * (date + 1) * state["discount"])
