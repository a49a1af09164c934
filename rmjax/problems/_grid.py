"""True values and deltas of a guarantee, by backward induction in one dimension."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._internal._arrays import Record, as_float, cast, on_host
from .._internal._checks import poison, require, require_count, warn_if
from .._internal._tracing import as_new
from ..models._regimes import RegimeSwitching
from ..payoffs._guarantees import Account

Step = Callable[[PyTree, Float[Array, ""], Int[Array, ""]], tuple[PyTree, Float[Array, ""]]]

# The logarithm of fund / guarantee. Beyond these ends a value is taken as linear in the fund.
_LOWEST, _HIGHEST = -8.0, 4.0
_DEVIATIONS = 7  # of a log return, beyond which its density is left out
_TOLERANCE = 1e-3  # the change in a delta, as a share of the guarantee, that counts as converged


class GuaranteeGrid(Record):
    """Values and dollar deltas per unit of guarantee, over the logarithm of fund / guarantee.

    Attributes:
        change: the largest change in any delta at issue when the grid has half the points, as a
            share of the guarantee. The error falls with the square of the spacing, so it is about
            a third of this.
    """

    values: Float[Array, "periods regimes points"]
    dollar_deltas: Float[Array, "periods regimes points"]
    change: Float[Array, ""]

    @property
    def periods(self) -> int:
        return len(self.values)

    def value(
        self, date: Int[ArrayLike, ""], account: Account, regime: Int[ArrayLike, ""] = 0
    ) -> Float[Array, ""]:
        """The liability just after a date's cash flow, if the next period is in `regime`."""
        inside, ratio = self._read(self.values, date, account, regime)
        return inside + (ratio - 1) * self._read(self.dollar_deltas, date, account, regime)[0]

    def dollar_delta(
        self, date: Int[ArrayLike, ""], account: Account, regime: Int[ArrayLike, ""] = 0
    ) -> Float[Array, ""]:
        """The fund times the liability's derivative to it."""
        inside, ratio = self._read(self.dollar_deltas, date, account, regime)
        return inside * ratio

    def _read(
        self, table: Array, date: ArrayLike, account: Account, regime: ArrayLike
    ) -> tuple[Array, Array]:
        """The entry at the nearest fund inside the grid, and the true fund's ratio to that."""
        (periods, regimes, points), date, regime = table.shape, on_host(date), on_host(regime)
        valid = require(
            (date >= 0) & (date < periods) & (regime >= 0) & (regime < regimes),
            f"The grid has dates 0 to {periods - 1} and regimes 0 to {regimes - 1}.",
        )
        valid &= require(
            (account.guarantee > 0) & (account.fund >= 0),
            "The grid needs a positive guarantee, and a fund from 0 up.",
        )
        share = as_float(account.fund) / account.guarantee
        inside = jnp.clip(share, np.exp(_LOWEST).item(), np.exp(_HIGHEST).item())
        place = (jnp.log(inside) - _LOWEST) / _spacing(points - 1)
        left = jnp.clip(place.astype(jnp.int32), 0, points - 2)
        low, high = table[date, regime, left], table[date, regime, left + 1]
        entry = account.guarantee * (low + (place - left) * (high - low))
        return poison(valid, entry), share / inside


def guarantee_grid(
    step: Step, model: RegimeSwitching | None = None, *, periods: int, points: int = 4_096
) -> GuaranteeGrid:
    """Solve a contract whose state is a `payoffs.Account`, and which scales with its size.

    Its liability is then `guarantee * v(date, fund / guarantee, regime)`. Each date convolves `v`
    with the normal density of a log return, and with that density's derivative for the delta. The
    sums run on the host in float64, so this cannot be traced. It warns if it has not converged.

    Args:
        step: as in `hedged`. It may use `growth` only to multiply the fund.
        points: intervals of the grid, rounded up to a multiple of 6, which puts a point on the kink
            at the guarantee.

    >>> import rmjax
    >>> grid = rmjax.problems.guarantee_grid(rmjax.payoffs.GMMB(maturity=12), periods=12)
    >>> round(float(grid.value(0, rmjax.payoffs.Account(0.0, 1000.0))))
    976
    """
    market, contract = model or RegimeSwitching(), as_new(step)
    require_count(periods, "periods")
    intervals = 6 * -(-require_count(points, "points", minimum=64) // 6)
    require(market.volatilities > 0, "The grid needs a positive volatility in every regime.")
    values, deltas = _solve(contract, market, periods, intervals)
    _, rough = _solve(contract, market, periods, intervals // 2)
    change = np.abs(deltas[0, :, ::2] - rough[0])[:, : intervals * 3 // 8].max()
    warn_if(
        not change < _TOLERANCE,
        f"The grid has not converged: with half the points, a delta moves by {change:.2g} of the"
        " guarantee. Use more points.",
    )
    return GuaranteeGrid(as_float(values), as_float(deltas), as_float(change))


def _spacing(intervals: int) -> float:
    return (_HIGHEST - _LOWEST) / intervals


def _solve(
    step: Step, model: RegimeSwitching, periods: int, intervals: int
) -> tuple[np.ndarray, np.ndarray]:
    from scipy.signal import fftconvolve

    spacing, rate = _spacing(intervals), float(model.rate)
    spread, chain = np.asarray(model.volatilities, float)[:, None], np.asarray(model.transitions)
    reach = int((_DEVIATIONS * spread.max() + spread.max() ** 2 + abs(rate)) / spacing) + 1
    reach = max(reach, intervals // 8)  # one size for all usual volatilities, so one compilation
    logs = _LOWEST + spacing * np.arange(-reach, intervals + reach + 1)
    scores = (spacing * np.arange(reach, -reach - 1, -1) - rate + spread**2 / 2) / spread
    density = np.exp(-(scores**2) / 2)
    density *= np.exp(-rate) / density.sum(axis=1, keepdims=True)
    kernels = np.stack([density, density * scores / spread])

    shares, guarantees, cash = _tabulate(step, np.exp(logs), periods)
    tables = np.zeros((periods + 1, 2, len(spread), intervals + 1))
    for date in reversed(range(periods)):
        later = chain @ _interpolate(tables[date + 1], shares[date])
        paid = cash[date] + guarantees[date] * later
        tables[date] = fftconvolve(paid[None], kernels, mode="valid", axes=2)
    return tables[:-1, 0], tables[:-1, 1]


def _tabulate(step: Step, funds: np.ndarray, periods: int) -> tuple[np.ndarray, ...]:
    """Per date and grown fund: the next fund / guarantee, the next guarantee and the cash flow."""
    dates = np.arange(1, periods + 1, dtype=np.int32)
    with jax.enable_x64(True):
        unit, scaled = (
            np.asarray(_steps(cast(step, jnp.float64), funds, dates, *np.array(sizes)))
            for sizes in ((1.0, 1.0), (2.0, 4.0))
        )
    require(
        np.allclose(2 * unit, scaled, rtol=1e-6, atol=1e-9) and unit[1].min() > 0,
        "The grid needs a step that scales with the account, keeps its guarantee positive, and uses"
        " growth only to multiply the fund.",
    )
    return unit[0] / unit[1], unit[1], unit[2]


@eqx.filter_jit
def _steps(step: Step, funds: ArrayLike, dates: ArrayLike, size: Array, growth: Array) -> Array:
    def one(date: Array, fund: Array) -> Array:
        account, cash = step(Account(fund * size / growth, size), growth, date)
        return jnp.stack([*account, cash])

    return jax.vmap(jax.vmap(one, (None, 0), 1), (0, None), 1)(*map(jnp.asarray, (dates, funds)))


def _interpolate(table: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Cubic Hermite interpolation in the logarithm, for which the dollar deltas are the slopes."""
    values, deltas = table
    intervals = values.shape[1] - 1
    inside, spacing = np.clip(shares, np.exp(_LOWEST), np.exp(_HIGHEST)), _spacing(intervals)
    place = (np.log(inside) - _LOWEST) / spacing
    left = np.clip(place.astype(int), 0, intervals - 1)
    t, rise = place - left, values[:, left + 1] - values[:, left]
    start, end = deltas[:, left], deltas[:, left + 1]
    bend = (1 - t) * (spacing * start - rise) - t * (spacing * end - rise)
    beyond = (shares / inside - 1) * (start + t * (end - start))
    return values[:, left] + t * rise + t * (1 - t) * bend + beyond
