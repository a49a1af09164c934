"""Two bounds on the expected shortfall that hold however bad the proxy is.

Write `g` for the proxy's conditional value, and `r` for a fresh loss less the proxy, so that
`L = g + E[r | state]`. No set of probability `1 - level` has a higher mean than the true tail, and
`ES = min_v v + E[(L - v)+] / (1 - level)`, where Jensen's inequality lets an inner mean stand for
`L`. So for any `v`

    ES(g) + E[r | g's tail]  <=  ES(L)  <=  v + E[(g + mean r - v)+] / (1 - level).

Both hold for any proxy. The left side is off only by the square of the proxy's error, and is the
estimate. A replicating martingale makes `r` small, and with it the noise of both sides.
"""

from typing import Any

from ..._internal._host import namespace
from ...sampling._pool import Pool
from ._residuals import Residuals

_NORMAL_QUANTILE = 1.959964


def bounds(
    frame: Pool, pool: Pool, fresh: Residuals, level: float, moved: Any, own: Any
) -> tuple[Any, Any]:
    """The two bounds, each moved out by its sampling error and by `own`, that of the pool."""
    xp, tail = namespace(pool, fresh), pool.tail(level)
    values, weights = frame.values[fresh.ranks], fresh.ratios / (1 - level)
    inside = frame.membership(level)[fresh.ranks]
    below, margin = _mean_and_margin(weights * inside * fresh.means, fresh.leads)
    low, least = (
        tail.expected_shortfall + below + sign * xp.hypot(margin, own) for sign in (-1, 1)
    )

    def upper(v: Any) -> Any:
        gained = xp.maximum(values - v + fresh.means, 0) - xp.maximum(values - v, 0)
        above, margin = _mean_and_margin(weights * gained, fresh.leads)
        return v + pool.excess(v) / (1 - level) + above + xp.hypot(margin, own)

    # Where the noise is large beside the tail, the best `v` lies far above the value at risk.
    spread = xp.sqrt(xp.mean(fresh.ratios * fresh.means**2))
    trials = [upper(tail.value_at_risk + moved + step * spread) for step in (0, 0.5, 1, 2, 3)]
    return low, xp.maximum(xp.min(xp.stack(trials)), least)


def _mean_and_margin(terms: Any, live: Any) -> tuple[Any, Any]:
    """The mean of the live terms, and a margin that 97.5% of such means keep."""
    xp = namespace(terms, live)
    count = xp.sum(live).astype(terms.dtype)
    mean = xp.sum(terms * live) / count
    centred = xp.where(live, terms - mean, 0)
    deviation = xp.sqrt(xp.sum(centred**2) / (count - 1))
    scores = centred / xp.where(deviation > 0, deviation, 1)
    skew = xp.sum(scores * scores * scores) / count
    # Cornish and Fisher's terms for skewness, taken in the unsafe direction, and for Student's t.
    z = _NORMAL_QUANTILE
    quantile = z + xp.abs(skew) * (2 * z**2 + 1) / (6 * count**0.5) + (z**3 + z) / (4 * count)
    return mean, quantile * deviation / count**0.5
