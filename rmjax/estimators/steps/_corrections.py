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
    missed: Float[Array, ""]  # the part of the ES from scenarios that the proxy had called safe


def corrections(
    pool: Pool, fresh: Residuals, tail: Float[Array, ""], inputs: Float[Array, ""]
) -> Corrections:
    """The mean residuals overall, near the VaR and in the tail, shrunk where they are noise.

    Args:
        inputs: how many numbers of the state vary freely.
    """
    var = pool.value_at_risk(tail)
    scale = pool.excess(var) / tail
    near = near_the_var(pool, tail)
    regions = jnp.stack([jnp.ones_like(near), near, pool.membership(tail)])
    raw, terms = jax.vmap(lambda region: _mean_in(region, fresh, fresh.means))(regions)
    overshoot = raw[0] - raw[2] - 2 * _noise(terms[0] - terms[2], fresh)
    lost, doubt = _lost_by_ranking(
        pool, fresh, tail, scale, overshoot, _noise(terms[2], fresh), inputs
    )
    crossed, unsure, missed = _clear_crossings(pool, fresh, tail, var, raw[1])
    crossed, unsure = jnp.maximum(crossed - lost, 0), unsure * (crossed > lost)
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
    amounts = jnp.sum(figures * (kept * scores)[None], axis=1)[:3].at[2].add(crossed)
    return Corrections(amounts, jnp.sqrt(squares + unsure**2 * (np.arange(4) > 1)), missed)


def near_the_var(pool: Pool, tail: Float[Array, ""]) -> Float[Array, " pool"]:
    """A kernel on the scenarios that are near the VaR both in rank and in value."""
    var = pool.value_at_risk(tail)
    distances = (pool.values - var) / (_WIDTH * pool.excess(var) / tail + 1e-30)
    return pool.nearness(tail, _WIDTH) * jnp.exp(-(jnp.clip(distances, -4, 4) ** 2) / 2)


def lost_by_errors(deviation: Array, scale: Array) -> Array:
    """What a tail's mean lacks if its scenarios are ranked with independent errors of this size.

    For an exponential tail of this scale it is `s^2 / 2 scale`, and for a flat one a few `s`.
    """
    return deviation * (deviation / (2 * scale + deviation / 2.5 + 1e-30))


def _clear_crossings(
    pool: Pool, fresh: Residuals, tail: Array, var: Array, centre: Array
) -> tuple[Array, ...]:
    """What the ES gains from scenarios that are clearly on the other side of the VaR, its error,
    and the part from scenarios far below the tail.

    Residuals about `centre` go into `ES = min_v v + E[(L - v)+] / tail`: whole if they are far
    beyond any noise, and else scaled to the share of their variance that is proven to be real. They
    may be too few for their spread to show the error, so it allows for one more like the largest.
    """
    # Where rare paths pay much, two may meet in a scenario by chance. Others then have just one.
    limit = jnp.maximum(16 * fresh.variances, 9 * jnp.max(fresh.variances * (fresh.ratios > 0)))
    region, squares = pool.membership(2 * tail), (fresh.means - centre) ** 2
    real, terms = _mean_in(region, fresh, squares - fresh.variances)
    share = (real - 3 * _noise(terms, fresh)) / (_mean_in(region, fresh, squares)[0] + 1e-30)
    clear = jnp.where(squares > limit, 1, jnp.maximum(share, 0) ** 0.5) * (fresh.means - centre)
    values = pool.values[fresh.ranks]
    inside, weights = pool.membership(tail)[fresh.ranks], fresh.ratios / tail

    def gains(v: Array) -> Array:
        change = jnp.maximum(values + clear - v, 0) - jnp.maximum(values - v, 0)
        return weights * (change - inside * clear)

    def total(v: Array) -> Array:
        return v - var + (pool.excess(v) - pool.excess(var)) / tail + fresh.average(gains(v))

    size = jnp.sqrt(fresh.average(weights * inside * clear**2))
    trials = var + size * jnp.linspace(-1, 1, 17, dtype=var.dtype) ** 3
    totals = jax.vmap(total)(trials)
    terms = gains(trials[jnp.argmin(totals)]) / (fresh.replicates * values.shape[1])
    error = jnp.sqrt(fresh.inner * jnp.sum(terms**2) + (fresh.inner * jnp.max(terms)) ** 2)
    return (
        jnp.min(totals),
        jnp.hypot(error, jnp.min(totals)),
        jnp.sum(terms * (pool.membership(3 * tail)[fresh.ranks] == 0)),
    )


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
    pool: Pool,
    fresh: Residuals,
    tail: Array,
    scale: Array,
    overshoot: Array,
    noise: Array,
    inputs: Array,
) -> tuple[Array, Array]:
    """What the proxy's tail lacks for being the wrong set of scenarios, and the doubt in that.

    Two things prove a loss: residuals that vary by more than their noise, and a proxy that is too
    high in its own tail, since it then chose scenarios for its errors. With independent errors, the
    loss is half of that `overshoot`. What is possible but not proven goes into the doubt, as far as
    it is likely: a proxy errs more from place to place, the more inputs it has.

    Args:
        overshoot: only the part that is beyond its noise.
        noise: the standard error of the mean residual in the tail.
    """
    region = pool.nearness(tail, 2 * _WIDTH)
    centre = _mean_in(region, fresh, fresh.means)[0]
    squares = (fresh.means - centre) ** 2
    square, terms = _mean_in(region, fresh, squares - fresh.variances)
    unsure = _noise(terms, fresh)

    def lost(square: Array) -> Array:
        return lost_by_errors(jnp.sqrt(jnp.maximum(square, 0)), scale)

    proven, possible = lost(square - 2.5 * unsure), lost(jnp.maximum(square, 0) + unsure)
    # Sobol paths may have far less noise than their variance says, and then even more is possible.
    suspected = jnp.clip(overshoot / 2, 0, lost(_mean_in(region, fresh, squares)[0] + unsure))
    chosen = jnp.minimum(suspected, possible)
    likely = jnp.maximum(proven, chosen) + 1.5 * noise * jnp.sqrt(inputs)
    doubt = jnp.maximum(jnp.minimum(possible, likely), suspected) / 2
    return jnp.maximum(jnp.minimum(proven, 3 * noise), chosen), doubt


def _shrinkage(scores: Float[Array, "3"]) -> tuple[Array, Array]:
    """The share of each correction to keep, and the share of its variance that then remains."""
    constants = 1 + _MULTIPLES[:, None], _CHANCES[:, None], _UNSEEN
    totals, priors, unseen = (x.astype(scores.dtype) for x in constants)
    squares, shares = jnp.minimum(jnp.abs(scores), 1e3) ** 2, 1 - 1 / totals
    chances = jax.nn.softmax(np.log(priors / totals**0.5) - squares[None] / (2 * totals), axis=0)
    kept = jnp.sum(chances * shares, axis=0)
    unsure = jnp.sum(chances * (shares - kept[None]) ** 2, axis=0)
    return kept, unseen + (1 - unseen) * kept + squares * unsure
