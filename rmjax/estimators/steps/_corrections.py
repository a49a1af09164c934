"""How far fresh losses move a proxy's figures, and how wrong those may then still be."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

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

    amounts: Float[Array, "3"]
    errors: Float[Array, "4"]


def corrections(pool: Pool, fresh: Residuals, tail: Float[Array, ""]) -> Corrections:
    """The mean residuals overall, near the VaR and in the tail, shrunk where they are noise."""
    var = pool.value_at_risk(tail)
    scale = pool.excess(var) / tail
    distances = (pool.values - var) / (_WIDTH * scale + 1e-30)
    near = pool.nearness(tail, _WIDTH) * jnp.exp(-(jnp.clip(distances, -4, 4) ** 2) / 2)
    regions = jnp.stack([jnp.ones_like(near), near, pool.membership(tail)])
    raw, terms = jax.vmap(lambda region: _mean_in(region, fresh, fresh.means))(regions)
    lost, doubt = _lost_by_ranking(pool, fresh, tail, scale, _noise(terms[2], fresh))
    # A proxy's level is often off where its capital is not. So the capital is judged first, then
    # what the mean adds to it, and then what the VaR adds to both: Gram and Schmidt's process.
    scores = jnp.stack([raw[2] + lost - raw[0], raw[0], raw[1] + lost])
    parts, loadings = (
        jnp.stack([terms[2] - terms[0], terms[0], terms[1]]),
        jnp.eye(3, dtype=var.dtype),
    )
    for first in (0, 1):
        products = jnp.sum(parts * parts[first][None], axis=(1, 2))
        slopes = (np.arange(3) > first) * products / jnp.maximum(products[first], 1e-30)
        scores, parts = (
            scores - slopes * scores[first],
            parts - slopes[:, None, None] * parts[first][None],
        )
        loadings = loadings.at[:, first].add(slopes)
    capital, mean, var = loadings
    figures, noise = (
        jnp.stack([mean, var, mean + capital, capital]),
        jax.vmap(_noise, (0, None))(parts, fresh),
    )
    kept, left = _shrinkage(scores / jnp.maximum(noise, 1e-30))
    squares = jnp.sum(figures**2 * (left * noise**2)[None], axis=1) + doubt**2 * (np.arange(4) > 0)
    return Corrections(jnp.sum(figures * (kept * scores)[None], axis=1)[:3], jnp.sqrt(squares))


def _mean_in(region: Float[Array, " pool"], fresh: Residuals, values: Array) -> tuple[Array, Array]:
    """The mean of the rows' values in a region of the pool, and each row's share of its error."""
    weights = fresh.ratios * region[fresh.ranks]
    weights /= jnp.maximum(fresh.average(weights), 1e-30)
    mean = fresh.average(weights * values)
    return mean, weights * (values - mean)


def _noise(terms: Float[Array, "replicates rows"], fresh: Residuals) -> Float[Array, ""]:
    """The standard error of the mean of terms that sum to 0.

    The few replicates give an unsteady one, and the rows a steady one that is too large for Sobol
    points. This lies between them.
    """
    count = fresh.replicates
    replicates = jnp.sum(jnp.mean(terms, axis=1) ** 2) / (count * (count - 1))
    rows = fresh.average(terms**2) * fresh.inner / (count * terms.shape[1])
    return replicates**0.3 * rows**0.2


def _lost_by_ranking(
    pool: Pool, fresh: Residuals, tail: Array, scale: Array, noise: Array
) -> tuple[Array, Array]:
    """What the proxy's tail lacks for being the wrong set of scenarios, and the doubt in that.

    Independent errors of deviation `s` raise an exponential tail of this scale by `s^2 / 2 scale`,
    and a flat one by a few `s`. Errors need not be independent, so little of that is trusted.
    """
    region = pool.nearness(tail, 2 * _WIDTH)
    centre = _mean_in(region, fresh, fresh.means)[0]
    square, terms = _mean_in(region, fresh, (fresh.means - centre) ** 2 - fresh.variances)
    unsure = _noise(terms, fresh)

    def lost(square: Array) -> Array:
        square = jnp.maximum(square, 0)
        return square / (2 * scale + square**0.5 / 2.5 + 1e-30)

    proven = lost(square - 2.5 * unsure)
    return jnp.minimum(proven, 3 * noise), jnp.minimum(lost(square), proven + noise) / 2


def _shrinkage(scores: Float[Array, "3"]) -> tuple[Array, Array]:
    """The share of each correction to keep, and the share of its variance that then remains."""
    constants = 1 + _MULTIPLES[:, None], _CHANCES[:, None], _UNSEEN
    totals, priors, unseen = (x.astype(scores.dtype) for x in constants)
    squares, shares = jnp.minimum(jnp.abs(scores), 1e3) ** 2, 1 - 1 / totals
    chances = jax.nn.softmax(np.log(priors / totals**0.5) - squares[None] / (2 * totals), axis=0)
    kept = jnp.sum(chances * shares, axis=0)
    unsure = jnp.sum(chances * (shares - kept[None]) ** 2, axis=0)
    return kept, unseen + (1 - unseen) * kept + squares * unsure
