"""A proxy's risk, corrected by fresh losses, with standard errors and an interval."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from ..._internal._arrays import replace
from ..._internal._checks import is_traced, require, require_count, warn_if
from ..._internal._host import namespace
from ..._internal._keys import fold_in, split
from ..._internal._steps import on_device
from ...core._problem import Problem, driver_dtype, outer_size, require_problem
from ...core._risk import FIGURES, Risk
from ...sampling._pool import Pool, PoolSource
from ...sampling._scenarios import require_levels
from ...sampling._simulate import checked_directions
from ._bounds import bounds
from ._corrections import Corrections, corrections
from ._residuals import Residuals, draw_residuals
from ._value import SLOPE_POINTS, value_of

MINIMUM_SAMPLES = 50
_PRECISION = 0.01  # the pool's own relative error, times the root of the number of samples
_FRAME_NUMBERS = 2**25  # the most drivers in the pool that the samples are chosen from
_POOL_NUMBERS = 2**19  # the most drivers in the pool, over that root
_MOST_SCENARIOS = 2**23
_DOUBTFUL = 0.05  # a standard error above this share of the capital is warned of


def verify(
    key: PRNGKeyArray,
    problem: Problem,
    risk: Risk,
    *,
    samples: int,
    stretch_along: Float[ArrayLike, "count dimension"] | None = None,
    levels: Sequence[float] = (),
) -> Risk:
    """Check a proxy's risk on fresh losses: correct its bias, and say how wrong it may still be.

    The proxy is measured on a pool of outer scenarios, which cost no call of `inner`, and the fresh
    losses are drawn mostly in that pool's tail. The mean, VaR and ES then move by the mean residual
    overall, near the VaR and in the tail. A correction that is mostly noise is shrunk.

    `standard_errors` estimate the errors that remain. `interval` is for the ES, and rests on two
    bounds that hold however bad the proxy is; a bad proxy makes it wide. Both come from the central
    limit theorem, so a loss too rare to show in the samples is not covered.

    `diagnostics` gains the figures before the correction (`"proxy_mean"`, `"proxy_shortfall"`), the
    pool's size (`"scenarios"`), and the inner paths per scenario (`"interval_inner"`). `losses` and
    `conditional_value` stay the proxy's own.

    Args:
        key: one that the proxy was not fitted with.
        samples: the most calls of `inner`, each of which counts as `problem.cost` evaluations.
            They are spent in 8 to 15 replicates, each a power of two.
        risk: any with a `conditional_value`, which may be your own function of the outer drivers.
        stretch_along: directions in which to stretch the inner drivers, as in `rmjax.simulate`.
            By default, the gradients of a proxy that reads them.
        levels: further levels to measure, for `risk.levels`. They share the samples.
    """
    value = value_of(risk, problem := require_problem(problem))
    require_count(samples, "samples", MINIMUM_SAMPLES)
    pool_key, slope_key, key = split(fold_in(key, 1), 3)
    along = checked_directions(problem, stretch_along)
    levels, size = require_levels([risk.level, *levels]), outer_size(problem)
    source = PoolSource(pool_key, problem, value.on_rows, levels)
    pool = source.pool(min(max(4 * samples, 2**15), _FRAME_NUMBERS // (size + 12)))
    xp, dtype = namespace(pool), driver_dtype(problem)
    chances = pool.chances(levels, tail=0.45, near=0.15)
    if along is not None:
        along = along[:, size:]
    elif value.is_martingale:
        # A proxy is furthest off where the loss runs away, too rarely for plain draws to show.
        ranks = pool.choose(chances, (np.arange(SLOPE_POINTS) + 0.5) / SLOPE_POINTS)[0]
        along = value.inner_slopes(slope_key, pool.z[pool.order[ranks]])
    fresh = draw_residuals(key, problem, value, pool, chances, samples, along)
    today = value.today(dtype)
    spent = risk.evaluations + fresh.means.size * problem.cost
    shifts = [corrections(pool, fresh, level) for level in levels]
    most = min(int(_POOL_NUMBERS * samples**0.5 / (size + 12)), _MOST_SCENARIOS)
    frame, pool = pool, _enlarged(source, pool, levels, shifts, most, _PRECISION / samples**0.5)
    found = [
        _at_level(frame, pool, fresh, shift, today, level, spent, dtype)
        for level, shift in zip(levels, shifts, strict=True)
    ]
    _warn_of_doubts(found[0])
    beyond = xp.where(pool.membership(risk.level) > 0, pool.masses, 0)
    diagnostics = {
        "interval_inner": fresh.inner,
        "tail_effective_size": xp.sum(beyond) ** 2 / xp.sum(beyond**2),
    }
    equal = pool.exact and problem._given is not None and xp is np and np.ptp(pool.ratios) == 0
    return replace(
        found[0],
        proxy=risk.proxy,
        conditional_value=risk.conditional_value,
        losses=on_device(pool.drawn_values, dtype),
        likelihood_ratios=None if equal else on_device(pool.ratios, dtype),
        levels={each.level: each for each in found} if len(found) > 1 else {},
        diagnostics=risk.diagnostics
        | found[0].diagnostics
        | on_device(diagnostics, dtype)
        | {"scenarios": len(pool.values)},
    )


def _enlarged(
    source: PoolSource,
    pool: Pool,
    levels: list[float],
    shifts: list[Corrections],
    most: int,
    precision: float,
) -> Pool:
    """A pool whose own errors are small beside the corrections', or under `precision`.

    That aim is relaxed as the pool nears its `most` scenarios, and so grows costly.
    """
    if is_traced(pool):  # its size cannot follow its errors
        return source.pool(min(most, 2**18), drivers=False)
    while not pool.exact and 2 * len(pool.values) <= most:
        excess, relaxed = 0.0, precision * max(16 * len(pool.values) / most, 1)
        for level, shift in zip(levels, shifts, strict=True):
            tail = pool.tail(level)
            least = relaxed * abs(tail.expected_shortfall - pool.mean) + 1e-7 * abs(pool.mean)
            wanted = np.maximum(0.25 * shift.errors[[3, 1, 3]], least + 1e-300)
            excess = max(excess, np.max(tail.errors / wanted))
        if excess <= 1:
            break
        doublings = min(int(np.ceil(np.log2(excess) / 0.7)), 3)
        pool = source.pool(min(len(pool.values) * 2**doublings, most), drivers=False)
    return pool


def _at_level(
    frame: Pool,
    pool: Pool,
    fresh: Residuals,
    shift: Corrections,
    today: Any,
    level: float,
    evaluations: int,
    dtype: Any,
) -> Risk:
    """The fresh losses' scenarios come from `frame`, and the proxy is measured on `pool`."""
    xp, tail = namespace(pool, fresh), pool.tail(level)
    own = xp.stack([pool.mean if today is None else today, *tail[1:3]])
    mean, var, es = own + shift.amounts
    rounding = 4 * np.finfo(dtype).eps * xp.max(xp.abs(own))
    measuring = xp.hypot(tail.errors * xp.asarray([today is None, 1, 1]), rounding)
    errors = xp.hypot(shift.errors, xp.append(measuring, xp.hypot(*measuring[::2])))
    margin = 2.4 * measuring[2] + 8 * rounding
    low, high = bounds(frame, pool, fresh, level, shift.amounts[1], margin)
    es = xp.clip(es, low, high)
    require(
        xp.isfinite(xp.stack([es, low, high])) & (xp.abs(es) < np.finfo(dtype).max),
        "The shortfall's bounds are not finite. Either the level is too close to 0 for a tail, or"
        " the losses overflow: rescale them, or use float64.",
    )
    figures = on_device((mean, xp.minimum(var, es), es), dtype)
    fields = {
        "interval": (low, high),
        "standard_errors": dict(zip(FIGURES, errors, strict=True)),
        "diagnostics": {"proxy_mean": own[0], "proxy_shortfall": own[2]},
    }
    return Risk(*figures, level, evaluations, **on_device(fields, dtype))  # type: ignore[call-arg]


def _warn_of_doubts(risk: Risk) -> None:
    assert risk.interval is not None
    assert risk.standard_errors is not None
    figures = risk.mean, risk.expected_shortfall, risk.standard_errors["capital"], *risk.interval
    mean, es, error, low, high = (namespace(risk).asarray(x) for x in figures)
    capital = abs(es - mean) + 1e-4 * abs(es)
    warn_if(
        error > _DOUBTFUL * capital,
        lambda: (
            f"The capital's standard error is {error / capital:.0%} of it, so this answer is rough"
            " and the error itself uncertain. Raise the budget, or give a tolerance."
        ),
    )
    warn_if(
        high - low > capital,
        "The interval of the expected shortfall is wider than the capital, so the estimate is not"
        " confirmed: its standard error holds only if the proxy has found the whole tail. Spend"
        " more evaluations, or use a better proxy.",
    )
