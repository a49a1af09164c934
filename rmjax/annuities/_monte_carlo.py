"""Every contract in every scenario, on tiles of a few contracts by some hundred scenarios.

A tile's state stays in the cache. Its contracts are alike, so it stops at their maturity, and
can skip the withdrawals where they have none.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._internal._arrays import Real, matmul, replace
from .._internal._batching import map_rows
from .._internal._checks import require_choice, require_count, require_finite
from .._internal._cpu_tricks import in_one_loop
from .._internal._keys import fold_in
from .._internal._steps import step
from ..core._formulas import accumulate
from ..core._measures import Estimate
from ..sampling._drivers import pseudo_random
from ._benefits import (
    FundPaths,
    Policy,
    Schedule,
    checked_basis,
    discount_factors,
    one_year,
    schedule_of,
)
from ._portfolio import Market, Mortality, Portfolio

GREEKS = ("delta", "vega", "rho")
_SCENARIOS = 10_240  # in memory at once
_LARGE = 2**27  # contracts times scenarios, from which faster code repays its compilation
Moments: TypeAlias = Float[Array, "rows 2 figures"]  # means, and sums of squared deviations
Markets = tuple[FundPaths, dict[str, FundPaths]]  # the paths, and their derivatives by Greek

_STRETCH = 4  # years in one pass over a tile
_CONTRACTS, _NUMBERS = 16, 16_384  # in a tile
_GROUPS = 128  # of tiles, which is enough to keep any number of cores equally busy
_LANES = 16  # numbers in a CPU's widest vector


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
    so it has the same value in any portfolio, up to rounding. Contracts stop at their maturity, in
    a loop that `jax.jacfwd` can differentiate and `jax.grad` cannot; `benefits` takes both.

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
    (groups, places), moments = _deal_into_tiles(replace(portfolio, horizon=years)), None
    size = -(-scenarios // -(-scenarios // _SCENARIOS))
    # On a CPU a group is alone in its block, so that its loops and branches are its own.
    on_cpu = jax.default_backend() == "cpu"
    branching = on_cpu and len(portfolio) * scenarios >= _LARGE
    for start in range(0, scenarios, size):
        count = min(size, scenarios - start)
        paths = _paths(key, market, start, count, years, wanted, groups.age.shape[-1])
        work = Partial(_value_group, *paths, mortality, wanted, branching)
        each, totals = map_rows(work, groups, block_size=1 if on_cpu else None, task="Valuing")
        moments = _merge(moments, start, count, each, totals, places)
    assert moments is not None
    require_finite(moments, "The contracts' figures", "Scale the amounts down, or use float64.")
    found = _summarise(moments, len(portfolio), scenarios, names := ("value", *wanted))
    return Valuation(*({name: part[name] for name in names} for part in found))  # in this order


@jax.jit(static_argnums=(3, 4, 5, 6))
def _paths(
    key: PRNGKeyArray,
    market: Market,
    start: int,
    count: int,
    years: int,
    greeks: tuple[str, ...],
    width: int,
) -> tuple[Markets, Float[Array, "chunks size"]]:
    """A block of scenarios and its derivatives to the market, for tiles of `width` contracts."""

    def draw(year: Array, index: Array) -> Array:
        return pseudo_random(fold_in(key, year), index, (), jnp.result_type(market.rate))

    z = jax.vmap(jax.vmap(draw, (None, 0)), (0, None))(jnp.arange(years), start + jnp.arange(count))

    def paths(market: Market) -> FundPaths:
        logs = accumulate(market.rate - market.volatility**2 / 2 + market.volatility * z)[1:]
        logs = jnp.clip(logs, -40, 40)  # far beyond any kink, and short of overflow
        return FundPaths(jnp.exp(logs), jnp.exp(-logs), discount_factors(market, years))

    zero, one = jnp.zeros_like(market.rate), jnp.ones_like(market.rate)
    directions = {"vega": Market(zero, one), "rho": Market(one, zero)}
    slopes = {
        name: jax.jvp(paths, (market,), (directions[name],))[1]
        for name in greeks
        if name != "delta"
    }
    return _cut_scenarios((paths(market), slopes), width)


@jax.jit(static_argnums=2)
def _merge(
    before: Moments | None,
    done: int,
    count: int,
    each: Float[Array, "groups tiles contracts 2 figures"],
    totals: Float[Array, "groups chunks figures size"],
    places: Int[Array, " n"],
) -> Moments:
    """Means and sums of squared deviations so far. The last row is the portfolio's."""
    total = jnp.hstack(jnp.sum(totals, axis=0))[:, :count]
    moments = jnp.stack([jnp.mean(total, axis=1), count * jnp.var(total, axis=1)])
    block = jnp.concatenate([each.reshape(-1, *moments.shape)[places], moments[None]])
    return block if before is None else _pooled_moments(before, done, block, count)


@step
def _summarise(
    moments: Moments, contracts: int, scenarios: int, names: tuple[str, ...]
) -> Valuation:
    means, errors = moments[:, 0].T, jnp.sqrt(moments[:, 1].T / float(scenarios * (scenarios - 1)))

    def rows(index: slice | int) -> dict[str, Estimate]:
        return {name: Estimate(means[k, index], errors[k, index]) for k, name in enumerate(names)}

    return Valuation(rows(slice(contracts)), rows(-1))


@step
def _deal_into_tiles(portfolio: Portfolio) -> tuple[Portfolio, Int[Array, " n"]]:
    """The contracts by group, tile and place in the tile, and where each one went.

    Tiles are dealt to the groups in turn, so that all have the same work. The padding is contracts
    that last no time.
    """
    count = len(portfolio)
    width = min(count, _CONTRACTS)
    groups = min(-(-count // width), _GROUPS)
    tiles = -(-count // (width * groups))
    kinds = portfolio.maturity + (portfolio.withdrawal_rate > 0) * (portfolio.horizon + 1)
    ranks = jnp.arange(tiles * groups * width).reshape(tiles, groups, width).swapaxes(0, 1)
    rows = jnp.take(jnp.argsort(kinds), ranks, mode="fill", fill_value=count)
    cut = jax.tree.map(lambda column: jnp.take(column, rows, mode="clip"), portfolio)
    places = jnp.zeros(count, int).at[rows.ravel()].set(jnp.arange(rows.size), mode="drop")
    return replace(cut, maturity=jnp.where(rows < count, cut.maturity, 0)), places


def _pooled_moments(first: Moments, size: int, second: Moments, count: int) -> Moments:
    """The moments of `size` scenarios and `count` more."""
    share, gap = jnp.asarray(count / (size + count), first.dtype), second[:, 0] - first[:, 0]
    squares = first[:, 1] + second[:, 1] + gap**2 * share * size
    return jnp.stack([first[:, 0] + share * gap, squares], axis=1)


def _cut_scenarios(markets: Markets, width: int) -> tuple[Markets, Float[Array, "chunks size"]]:
    """Scenarios cut for tiles of `width` contracts, and ones where they are not padding."""
    scenarios = markets[0].stock.shape[1]
    chunks = -(-scenarios * width // _NUMBERS)
    size = _LANES * -(-scenarios // (chunks * _LANES))

    def cut(x: Array) -> Array:
        if x.ndim == 1:
            return x
        return jnp.pad(x, ((0, 0), (0, -scenarios % size))).reshape(len(x), -1, size)

    return jax.tree.map(cut, markets), cut(jnp.ones_like(markets[0].stock[:1]))[0]


def _value_group(
    markets: Markets,
    real: Float[Array, "chunks size"],
    mortality: Mortality,
    greeks: tuple[str, ...],
    branching: bool,
    group: Portfolio,
) -> tuple[Float[Array, "tiles contracts 2 figures"], Float[Array, "chunks figures size"]]:
    """Each contract's moments, and each scenario's total.

    With `branching` it runs about twice as fast on a CPU, and has six times the code to compile.
    """
    counts = jnp.sum(real, axis=1)

    def tile(totals: Array, row: tuple[Portfolio, Schedule]) -> tuple[Array, Moments]:
        # An empty account stays empty when the fund moves, so it has no delta.
        kept = [(row[0].account_value > 0) | (name != "delta") for name in ("value", *greeks)]
        counted = jnp.stack(kept, axis=1).astype(real.dtype)

        def run(withdraws: bool) -> tuple[Array, Moments]:
            def chunk(index: Int[Array, ""]) -> tuple[Array, Array, Array]:
                figures = _figures(*row, markets, index, greeks, withdraws, branching)
                means = [matmul(x, real[index]) / counts[index] for x in figures]
                squares = [
                    matmul((x - mean[:, None]) ** 2, real[index])
                    for x, mean in zip(figures, means, strict=True)
                ]
                sums = [matmul(ones, x) for ones, x in zip(counted.T, figures, strict=True)]
                return jnp.stack(means, 1), jnp.stack(squares, 1), jnp.stack(sums)

            means, squares, sums = jax.lax.map(chunk, jnp.arange(len(real), dtype=jnp.uint32))
            weights = counts[:, None, None]
            mean = jnp.sum(weights * means, axis=0) / jnp.sum(counts)
            spread = jnp.sum(squares + weights * (means - mean[None]) ** 2, axis=0)
            moments = jnp.stack([mean, spread], axis=1)
            return totals + sums, jnp.where(counted[:, None] > 0, moments, 0)

        if not branching:
            return run(True)
        plain = jnp.all(row[0].withdrawal_rate == 0)
        return jax.lax.cond(plain, lambda: run(False), lambda: run(True))

    schedules = jax.vmap(jax.vmap(schedule_of, (0, None)), (0, None))(group, mortality)
    start = jnp.zeros((len(real), 1 + len(greeks), real.shape[1]), real.dtype)
    return jax.lax.scan(tile, start, (group, schedules))[::-1]


def _figures(
    contracts: Portfolio,
    schedules: Schedule,
    markets: Markets,
    chunk: Int[Array, ""],
    greeks: tuple[str, ...],
    withdraws: bool,
    branching: bool,
) -> list[Float[Array, "contracts size"]]:
    """A tile's values and Greeks."""
    paths, slopes = markets
    zeros = jnp.zeros((len(contracts), paths.stock.shape[2]), paths.stock.dtype)
    stretches = ((jnp.max(contracts.maturity) + _STRETCH - 1) // _STRETCH).astype(jnp.uint32)
    # A year is a stretch and a fixed place in it, so the loop has only one index to work out.
    terms = jax.tree.map(lambda x: x.reshape(len(x), -1, _STRETCH) if x.ndim > 1 else x, schedules)
    each = jax.vmap(one_year, (0, None, None, None, 0))

    def value(paths: FundPaths, move: Real) -> Array:
        stock, inverse, discounts = (x.reshape(-1, _STRETCH, *x.shape[1:]) for x in paths)

        def stretch(index: Int[Array, ""], carry: Policy) -> Policy:
            for place in range(_STRETCH):
                year, prices = (index, place), (index, place, chunk)
                market = FundPaths(stock[prices], inverse[prices], discounts[year])
                carry = each(terms, market, move, year, carry)
            return in_one_loop(carry)

        def start() -> Policy:
            return Policy(zeros + move if withdraws else None, zeros)

        def pair(state: tuple[Array, Policy]) -> tuple[Array, Policy]:
            return state[0] + 2, stretch(state[0] + 1, stretch(*state))

        if not branching:
            return jax.lax.fori_loop(jnp.uint32(0), stretches, stretch, start()).paid
        # Stretches go in pairs: the second writes where the first read, so nothing is copied.
        odd = stretches % 2
        first = odd, jax.lax.cond(odd, lambda: stretch(jnp.uint32(0), start()), start)
        return jax.lax.while_loop(lambda state: state[0] < stretches, pair, first)[1].paid

    def with_greek(name: str) -> tuple[Array, Array]:
        one = jnp.ones((), zeros.dtype)
        if name == "delta":
            return jax.jvp(lambda move: value(paths, move), (one,), (one,))
        return jax.jvp(lambda paths: value(paths, one), (paths,), (slopes[name],))

    pairs = [with_greek(name) for name in greeks]
    return [pairs[0][0] if pairs else value(paths, 1.0), *(slope for _, slope in pairs)]
