"""How far fresh losses move a proxy's figures, and how wrong those may then still be."""

from typing import Any, NamedTuple

from jaxtyping import Float

from ..._internal._host import namespace
from ...sampling._pool import Pool
from ._residuals import Residuals


class Corrections(NamedTuple):
    """To the mean, VaR and ES; and the standard errors of those three and of the capital."""

    amounts: Float[Any, "3"]
    errors: Float[Any, "4"]
    dev: Any


def corrections(pool: Pool, fresh: Residuals, level: float) -> Corrections:
    xp = namespace(pool, fresh)
    regions = xp.ones_like(pool.masses), pool.nearness(level, 0.4), pool.membership(level)
    weights = xp.stack([fresh.ratios * region[fresh.ranks] for region in regions])
    weights /= xp.maximum(xp.mean(weights, axis=(1, 2), keepdims=True), 1e-30)
    raw = xp.mean(weights * fresh.means[None], axis=(1, 2))
    # Each replicate's deviation from those, by figure.
    gaps = xp.mean(weights * (fresh.means[None] - raw[:, None, None]), axis=2)
    replicates = gaps.shape[1]
    noise = xp.std(gaps, axis=1, ddof=1) / replicates**0.5
    kept = 1 - 1 / xp.maximum((raw / xp.maximum(noise, 1e-30)) ** 2, 2)
    left = xp.sqrt(kept)[:, None] * gaps
    left = xp.std(xp.vstack([left, left[2] - left[0]]), axis=1, ddof=1) / replicates**0.5
    narrow = []
    for width in (0.1, 0.2):
        w = fresh.ratios * pool.nearness(level, width)[fresh.ranks]
        narrow.append(xp.mean(w * fresh.means, axis=1) / xp.mean(w))
    return Corrections(
        kept * raw, left * (1 + 1.3 / replicates), (raw, noise, gaps, narrow, fresh.inner)
    )
