"""Every contract in every scenario."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._internal._arrays import replace
from .._internal._batching import map_rows
from .._internal._checks import require_choice, require_count, require_finite
from .._internal._keys import fold_in
from .._internal._paths import accumulate
from ..core._statistics import Estimate
from ..sampling._drivers import pseudo_random
from ._benefits import Paths, checked_basis, discount_factors
from ._mortality import Mortality
from ._portfolio import Market, Portfolio
from ._tiles import STRETCH, Markets, Moments, chunked, dealt, pooled, value_group

GREEKS = ("delta", "vega", "rho")
_SCENARIOS = 10_240  # in memory at once
_LARGE = 2**27  # contracts times scenarios, from which faster code repays its compilation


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
    years = STRETCH * -(-portfolio.horizon // STRETCH)
    (groups, places), moments = dealt(replace(portfolio, horizon=years)), None
    size = -(-scenarios // -(-scenarios // _SCENARIOS))
    # On a CPU a group is alone in its block, so that its loops and branches are its own.
    on_cpu = jax.default_backend() == "cpu"
    branching = on_cpu and len(portfolio) * scenarios >= _LARGE
    for start in range(0, scenarios, size):
        count = min(size, scenarios - start)
        paths = _paths(key, market, start, count, years, wanted, groups.age.shape[-1])
        work = Partial(value_group, *paths, mortality, wanted, branching)
        each, totals = map_rows(work, groups, block_size=1 if on_cpu else None, task="Valuing")
        moments = _merge(moments, start, count, each, totals, places)
    return _summarise(moments, len(portfolio), scenarios, ("value", *wanted))


@jax.jit(static_argnums=(3, 4, 5, 6))
def _paths(
    key: PRNGKeyArray,
    market: Any,
    start: int,
    count: int,
    years: int,
    greeks: tuple[str, ...],
    width: int,
) -> tuple[Markets, Float[Array, "chunks size"]]:
    """A block of scenarios and its derivatives to the market, for tiles of `width` contracts."""

    def draw(year: Array, index: Array) -> Array:
        return pseudo_random(fold_in(key, year), index, (), market.rate.dtype)

    z = jax.vmap(jax.vmap(draw, (None, 0)), (0, None))(jnp.arange(years), start + jnp.arange(count))

    def paths(market: Any) -> Paths:
        logs = accumulate(market.rate - market.volatility**2 / 2 + market.volatility * z)[1:]
        logs = jnp.clip(logs, -40, 40)  # far beyond any kink, and short of overflow
        return Paths(jnp.exp(logs), jnp.exp(-logs), discount_factors(market, years))

    zero, one = jnp.zeros_like(market.rate), jnp.ones_like(market.rate)
    directions = {"vega": Market(zero, one), "rho": Market(one, zero)}
    slopes = {
        name: jax.jvp(paths, (market,), (directions[name],))[1]
        for name in greeks
        if name != "delta"
    }
    return chunked((paths(market), slopes), width)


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
    return block if before is None else pooled(before, done, block, count)


def _summarise(moments: Any, contracts: int, scenarios: int, names: tuple[str, ...]) -> Valuation:
    require_finite(moments, "The contracts' figures", "Scale the amounts down, or use float64.")
    means, errors = moments[:, 0].T, jnp.sqrt(moments[:, 1].T / float(scenarios * (scenarios - 1)))

    def rows(index: Any) -> dict[str, Estimate]:
        return {name: Estimate(means[k, index], errors[k, index]) for k, name in enumerate(names)}

    return Valuation(rows(slice(contracts)), rows(-1))
