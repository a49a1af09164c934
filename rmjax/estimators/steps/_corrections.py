"""How far fresh losses move a proxy's figures, and how wrong those may then still be."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._internal._host import namespace, softmax
from ...sampling._pool import Pool
from ._residuals import Residuals

# The prior of a proxy's bias: normal, with one of these multiples of the fresh losses' variance.
_MULTIPLES = np.array([0.1, 0.8, 8.0, 1_000.0])
_CHANCES = np.array([0.65, 0.22, 0.11, 0.02])
# The share of that variance that is always allowed for, since priors can be wrong: in the capital,
# the mean, and the value at risk, which a proxy's error at a single place can move.
_UNSEEN = np.array([0.2, 0.2, 0.7])
_WIDTH = 0.45  # of the kernels around the value at risk


class Corrections(NamedTuple):
    """To the mean, VaR and ES; and the standard errors of those three and of the capital."""

    amounts: Float[Any, "3"]
    errors: Float[Any, "4"]


def corrections(pool: Pool, fresh: Residuals, level: float) -> Corrections:
    """The mean residuals overall, near the VaR and in the tail, shrunk where they are noise."""
    xp, tail = namespace(pool, fresh), pool.tail(level)
    scale = tail.expected_shortfall - tail.value_at_risk
    distances = (pool.values - tail.value_at_risk) / (_WIDTH * scale + 1e-30)
    near = pool.nearness(level, _WIDTH) * xp.exp(-(xp.clip(distances, -4, 4) ** 2) / 2)
    regions = xp.ones_like(near), near, pool.membership(level)
    raw, terms = zip(*(_mean_in(x, fresh, fresh.means) for x in regions), strict=True)
    lost, doubt = _lost_by_ranking(pool, fresh, level, scale, _noise(terms[2], fresh))
    # A proxy's level is often off where its capital is not. So the capital is judged first, then
    # what the mean adds to it, and then what the VaR adds to both.
    scores = [raw[2] + lost - raw[0], raw[0], raw[1] + lost]
    parts, loadings = [terms[2] - terms[0], terms[0], terms[1]], list(np.eye(3))
    for first, later in ((0, 1), (0, 2), (1, 2)):
        slope = _slope(parts[later], parts[first])
        scores[later], parts[later] = (x[later] - slope * x[first] for x in (scores, parts))
        loadings[later] = loadings[later] + slope * np.eye(3)[first]
    capital, mean, var = loadings
    figures = xp.stack([mean, var, mean + capital, capital])
    amounts, noise = xp.stack(scores), xp.stack([_noise(part, fresh) for part in parts])
    kept, left = _shrinkage(amounts / xp.maximum(noise, 1e-30))
    errors = xp.column_stack([figures * (left**0.5 * noise)[None], doubt * np.array([0, 1, 1, 1])])
    size = xp.maximum(xp.max(xp.abs(errors)), 1e-30)
    errors = size * xp.linalg.norm(errors / size, axis=1)
    return Corrections(xp.sum(figures * (kept * amounts)[None], axis=1)[:3], errors)


def _slope(y: Any, x: Any) -> Float[Any, ""]:
    xp = namespace(x, y)
    unit = x / xp.maximum(xp.max(xp.abs(x)), 1e-30)
    return xp.mean(unit * y) / xp.maximum(xp.mean(unit * x), 1e-30)


def _mean_in(region: Float[Any, " pool"], fresh: Residuals, values: Any) -> tuple[Any, Any]:
    """The mean of the rows' values in a region of the pool, and each row's share of its error."""
    xp, weights = namespace(region, fresh), fresh.ratios * region[fresh.ranks]
    weights /= xp.maximum(xp.mean(weights), 1e-30)
    mean = xp.mean(weights * values)
    return mean, weights * (values - mean)


def _noise(terms: Float[Any, "replicates rows"], fresh: Residuals) -> Float[Any, ""]:
    """The standard error of the terms' mean.

    The few replicates give an unsteady one, and the rows a steady one that is too large for Sobol
    points. This lies between them.
    """
    xp = namespace(terms, fresh)
    size = xp.maximum(xp.max(xp.abs(terms)), 1e-30)
    replicates = xp.std(xp.mean(terms / size, axis=1), ddof=1) / len(terms) ** 0.5
    rows = xp.sqrt(xp.mean((terms / size) ** 2) * fresh.inner / terms.size)
    return size * replicates**0.6 * rows**0.4


def _lost_by_ranking(
    pool: Pool, fresh: Residuals, level: float, scale: Any, noise: Any
) -> tuple[Any, Any]:
    """What the proxy's tail lacks for being the wrong set of scenarios, and the doubt in that.

    Independent errors of deviation `s` raise an exponential tail of this scale by `s^2 / 2 scale`,
    and a flat one by a few `s`. Errors need not be independent, so little of that is trusted.
    """
    xp, region = namespace(pool, fresh), pool.nearness(level, 2 * _WIDTH)
    centre = _mean_in(region, fresh, fresh.means)[0]
    square, terms = _mean_in(region, fresh, (fresh.means - centre) ** 2 - fresh.variances)
    unsure = _noise(terms, fresh)

    def lost(square: Any) -> Any:
        square = xp.maximum(square, 0)
        return square / (2 * scale + square**0.5 / 2.5 + 1e-30)

    proven = lost(square - 2.5 * unsure)
    return xp.minimum(proven, 3 * noise), xp.minimum(lost(square), proven + noise) / 2


def _shrinkage(scores: Float[Any, "3"]) -> tuple[Any, Any]:
    """The share of each correction to keep, and the share of its variance that then remains."""
    xp, totals = namespace(scores), (1 + _MULTIPLES)[:, None]
    squares = xp.minimum(xp.abs(scores), 1e3)[None] ** 2
    chances = softmax(np.log(_CHANCES[:, None] / totals**0.5) - squares / (2 * totals))[0]
    shares = 1 - 1 / totals
    kept = xp.sum(chances * shares, axis=0)
    return kept, _UNSEEN + (1 - _UNSEEN) * kept + squares[0] * xp.sum(
        chances * (shares - kept[None]) ** 2, axis=0
    )
