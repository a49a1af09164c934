"""Two bounds on the expected shortfall that hold however bad the proxy is.

Write `g` for the proxy's conditional value, and `r` for a fresh loss less the proxy, so that
`L = g + E[r | state]`. No set of probability `1 - level` has a higher mean than the true tail, and
`ES = min_v v + E[(L - v)+] / (1 - level)`, where Jensen's inequality lets an inner mean stand for
`L`. So for any `v`

    ES(g) + E[r | g's tail]  <=  ES(L)  <=  v + E[(g + mean r - v)+] / (1 - level).

Both hold for any proxy. The left side is off only by the square of the proxy's error, and is the
estimate. A replicating martingale makes `r` small, and with it the noise of both sides.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...sampling._pool import Pool
from ._residuals import Residuals

_NORMAL_QUANTILE = 1.959964


def bounds(
    pool: Pool,
    fresh: Residuals,
    tail: Float[Array, ""],
    moved: Float[Array, ""],
    own: Float[Array, ""],
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The two bounds less `ES(g)`, each moved out by its sampling error and by `own`, the pool's.

    `moved` is the correction to the value at risk.
    """
    values, weights, var = pool.values[fresh.ranks], fresh.ratios / tail, pool.value_at_risk(tail)
    inside = pool.membership(tail)[fresh.ranks]
    below, margin = _mean_and_margin(weights * inside * fresh.means, fresh.leads)
    margin = jnp.hypot(margin, own)

    def upper(v: Array) -> Array:
        gained = jnp.maximum(values - v + fresh.means, 0) - jnp.maximum(values - v, 0)
        above, margin = _mean_and_margin(weights * gained, fresh.leads)
        return v - var + (pool.excess(v) - pool.excess(var)) / tail + above + jnp.hypot(margin, own)

    # Where the noise is large beside the tail, the best `v` lies far above the value at risk.
    spread = jnp.sqrt(fresh.average(fresh.ratios * fresh.means**2))
    trials = jax.vmap(upper)(var + moved + jnp.array([0, 0.5, 1, 2, 3], var.dtype) * spread)
    return below - margin, jnp.maximum(jnp.min(trials), below + margin)


def _mean_and_margin(
    terms: Float[Array, "*rows"], live: Bool[Array, "*rows"]
) -> tuple[Array, Array]:
    """The mean of the live terms, and a margin that 97.5% of such means keep."""
    count = jnp.sum(live).astype(terms.dtype)
    mean = jnp.sum(terms * live) / count
    centred = jnp.where(live, terms - mean, 0)
    deviation = jnp.sqrt(jnp.sum(centred**2) / (count - 1))
    scores = centred / jnp.where(deviation > 0, deviation, 1)
    skew = jnp.sum(scores * scores * scores) / count
    # Cornish and Fisher's terms for skewness, taken in the unsafe direction, and for Student's t.
    z = _NORMAL_QUANTILE
    quantile = z + jnp.abs(skew) * (2 * z**2 + 1) / (6 * count**0.5) + (z**3 + z) / (4 * count)
    return mean, quantile * deviation / count**0.5
