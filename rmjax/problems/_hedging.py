"""The loss from delta-hedging a guarantee: a nested simulation at every date."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._internal._arrays import Record, as_float, cast
from .._internal._checks import is_traced, require, require_count, require_finite
from .._internal._cpu_tricks import in_one_loop
from .._internal._tracing import as_pytree
from ..core._problem import Problem
from ..models._regimes import RegimePaths, RegimeSwitching, of_regime
from ..payoffs._guarantees import GMMB, GMWB, Account
from ._grid import GuaranteeGrid, Step, guarantee_grid

Exposure = Callable[[PyTree, Int[Array, ""]], Float[Array, ""]]

# A turn of the inner loop is two passes, so that the second writes where the first read and nothing
# is copied. A pass is short enough for a CPU to overlap the steps of neighbouring scenarios.
_PASSES, _PASS = 2, 3
_UNROLL = _PASSES * _PASS
_SHARED = 512  # scenarios that reuse one set of inner draws, whose cost then no longer shows


def gmwb(
    *,
    periods: int = 240,
    premium: float = 1000.0,
    withdrawal: float = 0.00375,
    gross_fee: float = 0.002,
    net_fee: float = 0.001,
    ratchet: bool = True,
    model: RegimeSwitching | None = None,
    before_withdrawal: bool = False,
    observe_regimes: bool = False,
    shared: int = _SHARED,
    points: int = 4_096,
) -> Problem:
    """The loss from delta-hedging a `payoffs.GMWB`.

    Section 5 of Wirjanto, Feng and Li, *Cutting Through the Noise*. The other
    arguments are those of the contract, of `hedged` and of `guarantee_grid`.

    Args:
        before_withdrawal: start the delta's recursion as the paper prints it, as if the stock moved
            just before the date's withdrawal. By default only the fund that stays invested is
            hedged, since only that is exposed to the next return.

    >>> import rmjax
    >>> rmjax.problems.gmwb(periods=12).inner_shape
    (78, 2)
    """
    step = GMWB(withdrawal=withdrawal, gross_fee=gross_fee, net_fee=net_fee, ratchet=ratchet)
    exposure = step.exposure if before_withdrawal else None
    hedge = _with_grid(step, (premium, premium), periods, model, points)
    return hedge(exposure=exposure, observe_regimes=observe_regimes, shared=shared)


def gmmb(
    *,
    periods: int = 240,
    premium: float = 1000.0,
    guarantee: float | None = None,
    gross_fee: float = 0.002,
    net_fee: float = 0.001,
    ratchet: bool = False,
    model: RegimeSwitching | None = None,
    observe_regimes: bool = False,
    shared: int = _SHARED,
    points: int = 4_096,
) -> Problem:
    """The hedging loss of a `payoffs.GMMB`, whose `guarantee` is by default the premium."""
    step = GMMB(maturity=periods, gross_fee=gross_fee, net_fee=net_fee, ratchet=ratchet)
    start = premium, premium if guarantee is None else guarantee
    hedge = _with_grid(step, start, periods, model, points)
    return hedge(observe_regimes=observe_regimes, shared=shared)


def hedged(
    step: Step,
    start: PyTree,
    *,
    periods: int,
    model: RegimeSwitching | None = None,
    exposure: Exposure | None = None,
    grid: GuaranteeGrid | None = None,
    observe_regimes: bool = False,
    shared: int = _SHARED,
) -> Problem:
    """The loss of an insurer that delta-hedges a contract at every date.

        L = sum_t delta_t (exp(-r t) S_t - exp(-r (t+1)) S_{t+1}) + the discounted cash flows paid

    The state is a real-world path, `RegimePaths`. One call of `inner` takes each date's delta from
    one fresh pricing path to maturity, by differentiating `step`, so its drivers are those paths
    end to end. The hedger knows the regime. Proxies of the state read the simple returns.

    Args:
        step: `(state, growth, date) -> (state, cash flow)`, for dates 1 to `periods`. `growth` is
            the stock's, over the period that ends then, and the cash flow is what the insurer
            pays. It must be continuous in `growth`. It runs fastest with a state of scalars, and
            with `jnp.where` in place of `jnp.maximum`.
        start: the contract's state at issue, a PyTree of numbers.
        model: by default `models.RegimeSwitching()`.
        exposure: `(state, date) -> ` a multiple of the delta to hold; by default 1.
        grid: the contract's `guarantee_grid`, which gives the problem its true losses.
        observe_regimes: let proxies read the regimes beside the returns.
        shared: how many scenarios reuse one set of inner draws; see `rmjax.Problem`.

    >>> import jax.numpy as jnp, rmjax
    >>> def put(stock, growth, date):
    ...     stock = stock * growth
    ...     return stock, jnp.where((date == 12) & (stock < 100), 100 - stock, 0)
    >>> rmjax.problems.hedged(put, 100.0, periods=12).outer_shape
    (12, 2)
    """
    market = RegimeSwitching() if model is None else model
    require_count(periods, "periods")
    if grid is not None and grid.periods != periods:
        raise ValueError(f"The grid has {grid.periods} periods, and the contract {periods}.")
    held = None if exposure is None else as_pytree(exposure)
    hedge = _Hedge(as_pytree(step), jax.tree.map(as_float, start), market, held)
    return Problem(
        market.paths,
        hedge.simulated,
        (periods, market.factors),
        (periods * (periods + 1) // 2, market.factors),
        exact=None if grid is None else jax.tree_util.Partial(_true_loss, hedge, grid),
        features=_returns_and_regimes if observe_regimes else _returns,
        shared=shared,
    )


class Pathwise(NamedTuple):
    """The discounted cash flows of one path, and the stock price times their derivative to it."""

    value: Float[Array, ""]
    dollar_delta: Float[Array, ""]


def pathwise(
    step: Step, state: PyTree, growth: Float[ArrayLike, " steps"], *, rate: ArrayLike, date: int = 0
) -> Pathwise:
    """A contract's value and delta along one path, from its state at `date`.

    >>> import rmjax
    >>> account = rmjax.payoffs.Account(1000.0, 1000.0)
    >>> found = rmjax.problems.pathwise(rmjax.payoffs.GMMB(maturity=1), account, [0.5], rate=0)
    >>> round(float(found.dollar_delta))
    -499
    """
    path = as_float(growth)
    dates = jnp.arange(1, len(path) + 1)

    def value(move: Array) -> Array:
        _, cash = jax.lax.scan(
            lambda state, row: step(state, *row),
            cast(jax.tree.map(as_float, state), path.dtype),
            (path.at[0].multiply(move), date + dates),
        )
        return jnp.sum(cash * jnp.exp(-as_float(rate).astype(path.dtype) * dates))

    one = jnp.ones((), path.dtype)
    return Pathwise(*jax.jvp(value, (one,), (one,)))


class _Hedge(Record):
    step: Step
    start: PyTree
    model: RegimeSwitching
    exposure: Exposure | None

    def simulated(self, path: RegimePaths, z: Float[Array, "triangle factors"]) -> Float[Array, ""]:
        return _simulated(cast(self, z.dtype), path, z)

    def loss(self, path: RegimePaths, dollar_delta: Callable[..., Array]) -> Float[Array, ""]:
        """Equation 3, with `dollar_delta(date, state, regime)`."""
        rate = self.model.rate

        def period(carry: tuple[PyTree, Array], row: tuple[Array, ...]) -> tuple[PyTree, None]:
            (state, total), (date, growth, regime) = carry, row
            held = dollar_delta(date, state, regime)
            if self.exposure is not None:
                held *= self.exposure(state, date)
            state, cash = self.step(state, growth, date + 1)
            paid = held * (jnp.exp(rate) - growth) + cash
            return (state, total + jnp.exp(-rate * (date + 1)) * paid), None

        rows = jnp.arange(len(path.growth), dtype=jnp.int32), *path
        return jax.lax.scan(period, (self.start, jnp.zeros_like(rate)), rows)[0][1]


@eqx.filter_custom_jvp
def _simulated(hedge: _Hedge, path: RegimePaths, z: Float[Array, "triangle factors"]) -> Array:
    periods, model = len(path.growth), hedge.model
    dates, lags = np.arange(periods, dtype=np.int32), np.arange(periods + _UNROLL)
    # A date's row runs on into the draws of the next, which its weights of zero leave out.
    padded, size = jnp.pad(z.ravel(), (0, len(lags) * z.shape[1])), len(lags) * z.shape[1]
    first = (dates * periods - dates * (dates - 1) // 2) * z.shape[1]
    rows = jax.lax.map(lambda start: jax.lax.dynamic_slice(padded, (start,), (size,)), first)
    rows = rows.reshape(periods, len(lags), -1)

    # Paths are made from every regime, so scenarios that share their draws share this work too.
    def table(regime: int) -> Float[Array, "dates lags"]:
        def growth(z: Array) -> Array:
            return model.paths(z, regime=regime, measure="pricing").growth

        return jax.vmap(growth)(rows)

    tables = [table(regime) for regime in range(len(model.means))]
    discounts = jnp.exp(-model.rate * (lags + 1).astype(z.dtype))

    def dollar_delta(date: Array, state: PyTree, regime: Array) -> Array:
        ahead = [table[date] for table in tables]
        weights = jnp.where(date + lags < periods, discounts, 0)

        def advance(carry: PyTree, lag: Array) -> tuple[PyTree, PyTree, Array]:
            state, slope, total = carry
            growth = of_regime(regime, [row[lag] for row in ahead])
            when = jnp.minimum(date + 1 + lag, periods)
            (state, _), (slope, cash) = jax.jvp(
                lambda state: hedge.step(state, growth, when), (state,), (slope,)
            )
            return state, slope, total + weights[lag] * cash

        def stretch(index: Array, carry: PyTree) -> PyTree:
            for lag in range(1, _UNROLL + 1):
                carry = advance(carry, (_UNROLL * index + lag).astype(jnp.uint32))
                carry = carry if lag % _PASS else in_one_loop(carry)
            return carry

        growth = of_regime(regime, [row[0] for row in ahead])
        (state, _), (slope, cash) = jax.jvp(
            lambda growth: hedge.step(state, growth, date + 1), (growth,), (growth,)
        )
        stretches = (periods - date + _UNROLL - 2) // _UNROLL  # dates already past cost nothing
        return jax.lax.fori_loop(0, stretches, stretch, (state, slope, weights[0] * cash))[2]

    return hedge.loss(path, dollar_delta)


@_simulated.def_jvp
def _no_derivative(*_: object) -> NoReturn:
    raise NotImplementedError(
        "a simulated hedging loss holds pathwise deltas, which jump, so its derivative is biased"
    )


def _true_loss(hedge: _Hedge, grid: GuaranteeGrid, path: RegimePaths) -> Float[Array, ""]:
    hedge, grid = cast((hedge, grid), path.growth.dtype)
    return hedge.loss(path, grid.dollar_delta)


def _with_grid(
    step: Step, issued: Sequence[float], periods: int, model: RegimeSwitching | None, points: int
) -> Callable[..., Problem]:
    """`hedged` for a guarantee, with the true deltas if the parameters have values to solve for."""
    start, market = Account(*map(as_float, issued)), model or RegimeSwitching()
    require_finite(jnp.stack(start), "The premium and the guarantee")
    require(jnp.stack(start) > 0, "The premium and the guarantee must be positive.")
    solvable = not is_traced((step, market)) and bool(jnp.all(market.volatilities > 0))
    grid = guarantee_grid(step, market, periods=periods, points=points) if solvable else None
    return functools.partial(hedged, step, start, periods=periods, model=model, grid=grid)


def _returns(path: RegimePaths) -> Float[Array, "steps 1"]:
    return path.growth[:, None] - 1


def _returns_and_regimes(path: RegimePaths) -> Float[Array, "steps 2"]:
    return jnp.stack([path.growth - 1, path.regimes.astype(path.growth.dtype)], axis=1)
