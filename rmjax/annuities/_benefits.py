"""What a contract pays, year by year."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._internal._arrays import Real, as_float, cast, matmul, on_host
from .._internal._checks import is_traced, poison, require, require_count
from .._internal._faults import raise_faults
from ..core._formulas import black
from ._portfolio import Market, Mortality, Portfolio, iam_1996, mortality_faults

_EMPTY = 1e-12  # of the guarantee: the least account, so that it can be divided by


class Schedule(NamedTuple):
    """A contract whose account is one unit of the fund. Its size is in the weights of the benefits.

    Attributes:
        guarantee, sales: the death base and each year's withdrawal, as shares of today's account.
    """

    guarantee: Float[Array, ""]
    sales: Float[Array, " years"]
    dying: Float[Array, " years"]
    surviving: Float[Array, " years"]


class Policy(NamedTuple):
    """The fund's units that are held, or None if none are ever sold, and the benefits so far."""

    units: Float[Array, "*scenarios"] | None
    paid: Float[Array, "*scenarios"]


class FundPaths(NamedTuple):
    """The fund's price from 1 today, the price's reciprocal, and each year's discount factor."""

    stock: Float[Array, " years *scenarios"]
    inverse: Float[Array, " years *scenarios"]
    discounts: Float[Array, " years"]


def benefits(
    portfolio: Portfolio,
    growth: Float[ArrayLike, " years"],
    *,
    rate: Real = 0.03,
    mortality: Mortality | None = None,
) -> Float[Array, " n"]:
    """Each contract's discounted benefits on one path of the fund's yearly growth.

    This is the payoff for a model of your own, or for the `inner` of a `Problem`.
    """
    market, table = checked_basis(portfolio, Market(rate), mortality)
    stock = jnp.cumprod(as_float(growth).astype(portfolio.account_value.dtype))
    if stock.shape != np.shape(growth) or len(stock) < portfolio.horizon:
        raise ValueError(f"Expected {portfolio.horizon} years of growth; got {np.shape(growth)}.")
    stock = poison(require(stock > 0, "growth must be positive: a fall of 5% is 0.95."), stock)
    years = portfolio.horizon
    paths = FundPaths(stock[:years], 1 / stock[:years], discount_factors(market, years))

    def one(contract: Portfolio) -> Array:
        schedule = schedule_of(contract, table)

        def year(policy: Policy, row: tuple[Array, FundPaths]) -> tuple[Policy, None]:
            return one_year(schedule, row[1], 1.0, row[0], policy), None

        start = Policy(jnp.ones_like(stock[0]), 0 * stock[0])
        return jax.lax.scan(year, start, (jnp.arange(years), paths))[0].paid

    return jax.vmap(one)(portfolio)


def gmdb_value(
    portfolio: Portfolio, *, market: Market | None = None, mortality: Mortality | None = None
) -> Float[Array, " n"]:
    """The closed form of contracts without withdrawals: a put for each year of death."""
    market, table = checked_basis(portfolio, market, mortality)
    valid = require(
        portfolio.withdrawal_rate == 0, "Contracts with withdrawals have no closed form."
    )
    discounts = discount_factors(market, portfolio.horizon)
    variances = market.volatility**2 * jnp.arange(1, portfolio.horizon + 1)

    def one(contract: Portfolio) -> Array:
        # A put is a call with its forward and strike exchanged.
        schedule = schedule_of(contract, table)
        puts = black(schedule.guarantee * discounts, jnp.ones_like(discounts), variances)
        return matmul(schedule.dying, puts)

    return poison(valid, jax.vmap(one)(portfolio))


def checked_basis(
    portfolio: Portfolio, market: Market | None, mortality: Mortality | None
) -> tuple[Market, Mortality]:
    if not isinstance(portfolio, Portfolio):
        raise TypeError(f"Expected an annuities.Portfolio; got {type(portfolio).__name__}.")
    require_count(len(portfolio), "The number of contracts")
    table, dtype = iam_1996() if mortality is None else mortality, portfolio.account_value.dtype
    rate, volatility = (as_float(x).astype(dtype) for x in market or Market())
    valid = require(
        (on_host(rate) ** 2 <= 1) & (on_host(volatility) >= 0) & (on_host(volatility) <= 1),
        lambda: (
            "The rate must lie in [-1, 1] and the volatility in [0, 1] (20% is 0.2); got"
            f" {float(rate):g} and {float(volatility):g}."
        ),
    )
    valid &= require(on_host(portfolio.account_value) >= 0, "An account must not be negative.")
    valid &= require(
        on_host(portfolio.maturity) <= portfolio.horizon,
        "A maturity was lengthened. Build the Portfolio anew.",
    )
    if not is_traced(holders := (portfolio.gender, portfolio.age, portfolio.maturity)):
        gender, age, maturity = map(np.asarray, holders)
        raise_faults(mortality_faults(gender, age, maturity, table), "The portfolio")
    return Market(poison(valid, rate), volatility), cast(table, dtype)


def discount_factors(market: Market, years: int) -> Float[Array, " years"]:
    return jnp.exp(-market.rate * jnp.arange(1, years + 1, dtype=jnp.result_type(market.rate)))


def schedule_of(contract: Portfolio, mortality: Mortality) -> Schedule:
    years, guarantee = jnp.arange(contract.horizon), contract.guarantee_value
    rate, column = contract.withdrawal_rate, contract.age - mortality.first_age + years
    rates = mortality.rates[contract.gender]
    # Past the table's end a rate is 1 if it is so at the end, and otherwise unknown.
    beyond = jnp.where((rates[-1] == 1) & (column > 0) & (column[0] < len(rates)), 1, jnp.nan)
    q = jnp.where((column >= 0) & (column < len(rates)), rates[column], beyond.astype(rates.dtype))
    running = years < contract.maturity
    q = jnp.where(running, q, 0)
    surviving = jnp.cumprod(1 - q)
    covered = (contract.account_value > 0) | (years == 0)  # an empty account loses its death base
    dying = covered * q * jnp.append(1, surviving[:-1])
    account = jnp.maximum(contract.account_value, _EMPTY * jnp.maximum(guarantee, _EMPTY))
    withdrawals = guarantee * jnp.clip(1 - years * rate, 0, rate)
    size, surviving = contract.policy_count * account, jnp.where(running, surviving, 0)
    return Schedule(guarantee / account, withdrawals / account, size * dying, size * surviving)


def one_year(
    schedule: Schedule,
    market: FundPaths,
    move: Real,
    year: Int[Array, ""] | tuple[Int[Array, ""], int],
    policy: Policy,
) -> Policy:
    """A policy after a year's benefits.

    A withdrawal is a sale of units, and the death base shrinks with them. In this form a year needs
    no division. It is the innermost loop of a valuation, so each sum is one masked multiply-add.

    Args:
        market: the paths in this year alone.
        move: what today's account was multiplied by, and so the units held at first.
        year: its index in the schedule.
    """
    (units, total), (price, inverse, discount) = policy, market
    on_death, on_survival = discount * schedule.dying[year], discount * schedule.surviving[year]
    if units is None:
        gap = schedule.guarantee - move * price
        return Policy(None, jnp.where(gap <= 0, total, total + on_death * gap))
    left = units - schedule.sales[year] * inverse
    gap = on_death * (schedule.guarantee / move) - on_death * price
    total = jnp.where(gap <= 0, total, total + units * gap)
    total = jnp.where(left <= 0, total - left * (on_survival * price), total)
    return Policy(jnp.where(left <= 0, 0, left), total)
