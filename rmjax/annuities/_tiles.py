"""The inner loops of a valuation, on tiles of a few contracts by some hundred scenarios.

A tile's state stays in the cache. Its contracts are alike, so it stops at their maturity, and
can skip the withdrawals where they have none.
"""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._internal._arrays import matmul, replace
from .._internal._cpu_tricks import in_one_loop
from ._benefits import Paths, Schedule, one_year, schedule_of
from ._mortality import Mortality
from ._portfolio import Portfolio

Moments: TypeAlias = Float[Array, "rows 2 figures"]  # means, and sums of squared deviations
Markets = tuple[Paths, dict[str, Paths]]  # the paths, and their derivatives by Greek

STRETCH = 4  # years in one pass over a tile
_CONTRACTS, _NUMBERS = 16, 16_384  # in a tile
_GROUPS = 128
_LANES = 16


@jax.jit
def dealt(portfolio: Portfolio) -> tuple[Portfolio, Int[Array, " n"]]:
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


def pooled(first: Moments, size: Any, second: Moments, count: Any) -> Moments:
    """The moments of `size` scenarios and `count` more."""
    share, gap = jnp.asarray(count / (size + count), first.dtype), second[:, 0] - first[:, 0]
    squares = first[:, 1] + second[:, 1] + gap**2 * share * size
    return jnp.stack([first[:, 0] + share * gap, squares], axis=1)


def chunked(markets: Markets, width: int) -> tuple[Markets, Float[Array, "chunks size"]]:
    """Scenarios cut for tiles of `width` contracts, and ones where they are not padding."""
    scenarios = markets[0].stock.shape[1]
    chunks = -(-scenarios * width // _NUMBERS)
    size = _LANES * -(-scenarios // (chunks * _LANES))

    def cut(x: Array) -> Array:
        if x.ndim == 1:
            return x
        return jnp.pad(x, ((0, 0), (0, -scenarios % size))).reshape(len(x), -1, size)

    return jax.tree.map(cut, markets), cut(jnp.ones_like(markets[0].stock[:1]))[0]


def value_group(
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
    stretches = ((jnp.max(contracts.maturity) + STRETCH - 1) // STRETCH).astype(jnp.uint32)
    # A year is a stretch and a fixed place in it, so the loop has only one index to work out.
    terms = jax.tree.map(lambda x: x.reshape(len(x), -1, STRETCH) if x.ndim > 1 else x, schedules)
    each = jax.vmap(one_year, (0, None, None, None, 0))

    def value(paths: Paths, move: Any) -> Array:
        stock, inverse, discounts = (x.reshape(-1, STRETCH, *x.shape[1:]) for x in paths)

        def stretch(index: Any, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            for place in range(STRETCH):
                year, prices = (index, place), (index, place, chunk)
                market = Paths(stock[prices], inverse[prices], discounts[year])
                carry = each(terms, market, move, year, carry)
            return in_one_loop(carry)

        def start() -> tuple[Any, Array]:
            return zeros + move if withdraws else None, zeros

        def pair(state: tuple[Array, Any]) -> tuple[Array, Any]:
            return state[0] + 2, stretch(state[0] + 1, stretch(*state))

        if not branching:
            return jax.lax.fori_loop(jnp.uint32(0), stretches, stretch, start())[1]
        # Stretches go in pairs: the second writes where the first read, so nothing is copied.
        odd = stretches % 2
        first = odd, jax.lax.cond(odd, lambda: stretch(jnp.uint32(0), start()), start)
        return jax.lax.while_loop(lambda state: state[0] < stretches, pair, first)[1][1]

    def with_greek(name: str) -> tuple[Array, Array]:
        one = jnp.ones((), zeros.dtype)
        if name == "delta":
            return jax.jvp(lambda move: value(paths, move), (one,), (one,))
        return jax.jvp(lambda paths: value(paths, one), (paths,), (slopes[name],))

    pairs = [with_greek(name) for name in greeks]
    return [pairs[0][0] if pairs else value(paths, 1.0), *(slope for _, slope in pairs)]
