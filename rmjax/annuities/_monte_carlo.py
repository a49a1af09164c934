"""Every contract in every scenario."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._internal._arrays import as_float, cast, matmul, replace
from .._internal._batching import map_rows
from .._internal._checks import (
    is_traced,
    poison,
    require,
    require_choice,
    require_count,
    require_finite,
)
from .._internal._faults import raise_faults
from .._internal._fusion import in_one_loop
from .._internal._keys import fold_in
from .._internal._normal import black
from .._internal._paths import accumulate
from ..core._statistics import Estimate
from ..payoffs._riders import death_benefit, rider_year
from ..sampling._drivers import pseudo_random
from ._mortality import Mortality, iam_1996
from ._portfolio import Market, Portfolio, age_faults

GREEKS = ("delta", "vega", "rho")
_STRETCH = 5  # years in one compiled pass
_SCENARIOS = 10_240  # in one block, so that a contract's work stays in the cache
_GROUPS = 256
_EMPTY = 1e-12  # of the guarantee: the least account, so that it can be divided by


class Valuation(NamedTuple):
    """The result of `monte_carlo`: the value, and the Greeks that were asked for, by name.

    `"delta"` is the dollar delta, `A dV/dA` with the guarantees fixed. `"vega"` and `"rho"` are per
    unit of volatility and of rate.

    Attributes:
        contracts: each contract's figure and standard error, times its `policy_count`.
        totals: the portfolio's. Contracts share their scenarios, so their errors add up in full.
    """

    contracts: dict[str, Estimate]
    totals: dict[str, Estimate]


class _Schedule(NamedTuple):
    """Per year: the withdrawal as a share of today's account, and the weights of both benefits."""

    account: Float[Array, ""]
    sales: Float[Array, " years"]
    dying: Float[Array, " years"]
    surviving: Float[Array, " years"]


class _Paths(NamedTuple):
    stock: Float[Array, "years scenarios"]
    inverse: Float[Array, "years scenarios"]
    discounts: Float[Array, " years"]


def monte_carlo(
    key: PRNGKeyArray,
    portfolio: Portfolio,
    *,
    scenarios: int = 10_000,
    greeks: Sequence[str] = ("delta",),
    market: Market | None = None,
    mortality: Mortality | None = None,
) -> Valuation:
    """The insurer's liability for each contract's guarantees, and its Greeks by autodiff.

    Memory holds the results and one block of scenarios. A contract's draws depend on the key alone,
    so it has the same value in any portfolio. Each contract stops at its own maturity, in a loop
    that `jax.jacfwd` can differentiate and `jax.grad` cannot; `benefits` takes both.

    Args:
        greeks: any of `"delta"`, `"vega"` and `"rho"`. Each costs about one more valuation.
        market, mortality: by default `Market()` and `iam_1996()`.

    >>> import jax, rmjax
    >>> portfolio = rmjax.annuities.synthetic(jax.random.key(0), 10)
    >>> found = rmjax.annuities.monte_carlo(jax.random.key(1), portfolio, scenarios=1_000)
    >>> found.contracts["delta"].value.shape
    (10,)
    """
    wanted = tuple(dict.fromkeys([greeks] if isinstance(greeks, str) else greeks))
    for name in wanted:
        require_choice(name, "Greek", GREEKS)
    require_count(scenarios, "scenarios", minimum=2)
    market, mortality = checked_basis(portfolio, market, mortality)
    years = _STRETCH * -(-portfolio.horizon // _STRETCH)
    groups, moments = _grouped(replace(portfolio, horizon=years)), None
    size = -(-scenarios // -(-scenarios // _SCENARIOS))
    for start in range(0, scenarios, size):
        count = min(size, scenarios - start)
        paths = _paths(key, market, start, count, years, wanted)
        work = Partial(_value_group, paths, mortality, wanted)
        each, totals = map_rows(work, groups, block_size=_block_size(), task="Valuing")
        moments = _merge(moments, start, each, totals)
    return _summarise(moments, len(portfolio), scenarios, ("value", *wanted))


def benefits(
    portfolio: Portfolio,
    growth: Float[ArrayLike, " years"],
    *,
    rate: Float[ArrayLike, ""] = 0.03,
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
    paths = _Paths(stock[:years], 1 / stock[:years], _discounts(market, years))

    def one(contract: Portfolio) -> Array:
        schedule, start = _schedule(contract, table), (jnp.ones_like(stock[0]), 0 * stock[0])

        def year(carry: tuple[Array, Array], index: Array) -> tuple[Any, None]:
            return _year(contract, schedule, paths, (1.0, 1.0), index, carry), None

        return jax.lax.scan(year, start, jnp.arange(years))[0][1]

    return jax.vmap(one)(portfolio)


def gmdb_value(
    portfolio: Portfolio, *, market: Market | None = None, mortality: Mortality | None = None
) -> Float[Array, " n"]:
    """The closed form of contracts without withdrawals: a put for each year of death."""
    market, table = checked_basis(portfolio, market, mortality)
    valid = require(
        portfolio.withdrawal_rate == 0, "Contracts with withdrawals have no closed form."
    )
    discounts = _discounts(market, portfolio.horizon)
    variances = market.volatility**2 * jnp.arange(1, portfolio.horizon + 1)

    def one(contract: Portfolio) -> Array:
        # A put is a call with its forward and strike exchanged.
        puts = black(contract.guarantee_value * discounts, contract.account_value, variances)
        return matmul(_schedule(contract, table).dying, puts)

    return poison(valid, jax.vmap(one)(portfolio))


def checked_basis(
    portfolio: Portfolio, market: Market | None, mortality: Mortality | None
) -> tuple[Any, Mortality]:
    if not isinstance(portfolio, Portfolio):
        raise TypeError(f"Expected an annuities.Portfolio; got {type(portfolio).__name__}.")
    require_count(len(portfolio), "The number of contracts")
    table, dtype = iam_1996() if mortality is None else mortality, portfolio.account_value.dtype
    rate, volatility = (as_float(x).astype(dtype) for x in market or Market())
    valid = require(
        (abs(rate) <= 1) & (volatility >= 0) & (volatility <= 1),
        lambda: (
            "The rate must lie in [-1, 1] and the volatility in [0, 1] (20% is 0.2); got"
            f" {float(rate):g} and {float(volatility):g}."
        ),
    )
    valid &= require(portfolio.account_value >= 0, "An account must not be negative.")
    valid &= require(
        portfolio.maturity <= portfolio.horizon,
        "A maturity was lengthened. Build the Portfolio anew.",
    )
    if not is_traced(portfolio.age):
        ages = np.asarray(portfolio.age), np.asarray(portfolio.maturity)
        raise_faults(age_faults(*ages, table), "The portfolio")
    return Market(poison(valid, rate), volatility), cast(table, dtype)


def _block_size() -> int | None:
    """Alone in its block, a contract's loop ends at its own maturity."""
    return 1 if jax.default_backend() == "cpu" else None


def _discounts(market: Any, years: int) -> Float[Array, " years"]:
    return jnp.exp(-market.rate * jnp.arange(1, years + 1, dtype=market.rate.dtype))


def _schedule(contract: Portfolio, mortality: Mortality) -> _Schedule:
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
    count, surviving = contract.policy_count, jnp.where(running, surviving, 0)
    return _Schedule(account, withdrawals / account, count * dying, count * surviving)


def _year(
    contract: Portfolio,
    schedule: _Schedule,
    paths: _Paths,
    moves: tuple[Any, Any],
    year: Int[Array, ""],
    carry: tuple[Array | None, Array],
) -> tuple[Array | None, Array]:
    """The units held and the discounted benefits so far. Without withdrawals, units may be None."""
    (move, back), (units, total) = moves, carry  # the account's move, and its inverse
    price = schedule.account * move * paths.stock[year]
    on_death = paths.discounts[year] * schedule.dying[year]
    if units is None:
        return None, total + on_death * death_benefit(price, contract.guarantee_value)
    sale = schedule.sales[year] * back * paths.inverse[year]
    units, death, withdrawal = rider_year(units, price, sale, contract.guarantee_value)
    on_survival = paths.discounts[year] * schedule.surviving[year]
    return units, total + on_death * death + on_survival * withdrawal


@jax.jit(static_argnums=(3, 4, 5))
def _paths(
    key: PRNGKeyArray, market: Any, start: int, count: int, years: int, greeks: tuple[str, ...]
) -> tuple[_Paths, dict[str, _Paths]]:
    """A block of scenarios, and its derivatives to the market."""

    def draw(year: Array, index: Array) -> Array:
        return pseudo_random(fold_in(key, year), index, (), market.rate.dtype)

    z = jax.vmap(jax.vmap(draw, (None, 0)), (0, None))(jnp.arange(years), start + jnp.arange(count))

    def paths(market: Any) -> _Paths:
        logs = accumulate(market.rate - market.volatility**2 / 2 + market.volatility * z)[1:]
        logs = jnp.clip(logs, -40, 40)  # far beyond any kink, and short of overflow
        return _Paths(jnp.exp(logs), jnp.exp(-logs), _discounts(market, years))

    zero, one = jnp.zeros_like(market.rate), jnp.ones_like(market.rate)
    directions = {"vega": Market(zero, one), "rho": Market(one, zero)}
    slopes = {
        name: jax.jvp(paths, (market,), (directions[name],))[1]
        for name in greeks
        if name != "delta"
    }
    return paths(market), slopes


@jax.jit
def _grouped(portfolio: Portfolio) -> Portfolio:
    """Equal groups, padded with contracts that last no time."""
    count = len(portfolio)
    groups = min(count, _GROUPS)
    index = jnp.arange(groups * -(-count // groups)).reshape(groups, -1)
    padded = jax.tree.map(lambda column: jnp.take(column, index, mode="clip"), portfolio)
    return replace(padded, maturity=jnp.where(index < count, padded.maturity, 0))


def _value_group(
    market: tuple[_Paths, dict[str, _Paths]],
    mortality: Mortality,
    greeks: tuple[str, ...],
    group: Portfolio,
) -> tuple[Float[Array, "contracts 2 figures"], Float[Array, "figures scenarios"]]:
    """Each contract's mean and sum of squared deviations, and each scenario's total."""
    paths, slopes = market
    ones = jnp.ones_like(paths.stock[0])

    def contract(totals: list[Array], row: tuple[Portfolio, _Schedule]) -> tuple[Any, Array]:
        def run(withdraws: bool) -> list[Array]:
            return _figures(*row, paths, slopes, greeks, withdraws)

        if _block_size() == 1:
            figures = jax.lax.cond(
                row[0].withdrawal_rate == 0, lambda: run(False), lambda: run(True)
            )
        else:
            figures = run(True)
        means = [matmul(x, ones) / len(ones) for x in figures]
        squares = [matmul(x - mean, x - mean) for x, mean in zip(figures, means, strict=True)]
        return [a + b for a, b in zip(totals, figures, strict=True)], jnp.array([means, squares])

    schedules = jax.vmap(_schedule, (0, None))(group, mortality)
    totals, each = jax.lax.scan(contract, [0 * ones] * (1 + len(greeks)), (group, schedules))
    return each, jnp.stack(totals)


def _figures(
    contract: Portfolio,
    schedule: _Schedule,
    paths: _Paths,
    slopes: dict[str, _Paths],
    greeks: tuple[str, ...],
    withdraws: bool,
) -> list[Float[Array, " scenarios"]]:
    """One contract's value and Greeks in each scenario."""
    ones = jnp.ones_like(paths.stock[0])

    def value(paths: _Paths, move: Any) -> Array:
        move = jnp.where(contract.account_value > 0, move, ones[0])
        moves = move, 1 / move

        def stretch(index: Array, carry: Any) -> Any:
            for offset in range(_STRETCH):
                year = (_STRETCH * index + offset).astype(jnp.uint32)
                carry = _year(contract, schedule, paths, moves, year, carry)
            return in_one_loop(carry)

        stretches = (contract.maturity + _STRETCH - 1) // _STRETCH
        return jax.lax.fori_loop(0, stretches, stretch, (ones if withdraws else None, 0 * ones))[1]

    pairs = [
        jax.jvp(lambda move: value(paths, move), (ones[0],), (ones[0],))
        if name == "delta"
        else jax.jvp(lambda paths: value(paths, 1.0), (paths,), (slopes[name],))
        for name in greeks
    ]
    return [pairs[0][0] if pairs else value(paths, 1.0), *(slope for _, slope in pairs)]


@jax.jit
def _merge(
    before: Float[Array, "rows 2 figures"] | None, done: int, each: Array, totals: Array
) -> Float[Array, "rows 2 figures"]:
    """Means and sums of squared deviations so far. The last row is the portfolio's."""
    total, count = jnp.sum(totals, axis=0), totals.shape[-1]
    moments = jnp.stack([jnp.mean(total, axis=1), count * jnp.var(total, axis=1)])
    block = jnp.concatenate([each.reshape(-1, *moments.shape), moments[None]])
    if before is None:
        return block
    share, gap = jnp.asarray(count / (done + count), block.dtype), block[:, 0] - before[:, 0]
    squares = before[:, 1] + block[:, 1] + gap**2 * share * done
    return jnp.stack([before[:, 0] + share * gap, squares], axis=1)


def _summarise(moments: Any, contracts: int, scenarios: int, names: tuple[str, ...]) -> Valuation:
    require_finite(moments, "The contracts' figures", "Scale the amounts down, or use float64.")
    means, errors = moments[:, 0].T, jnp.sqrt(moments[:, 1].T / float(scenarios * (scenarios - 1)))

    def rows(index: Any) -> dict[str, Estimate]:
        return {name: Estimate(means[k, index], errors[k, index]) for k, name in enumerate(names)}

    return Valuation(rows(slice(contracts)), rows(-1))
