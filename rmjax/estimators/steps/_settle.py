"""The figures of scenarios with good scores, from fresh paths and the proxy's larger pool.

Write `s` for the scores, `g` for the proxy, `A` for the tail by `s`, and `y` for a fresh loss. Then

    ES = ES(s) + E[y - s | A] + beta (ES(g) on many scenarios - ES(g) on these) + what A lacks,

and likewise for the mean and the VaR. The scores only choose `A`, so their noise causes no bias.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._internal._steps import light_step
from ...proxies._standard import reciprocal
from ...sampling._pool import Pool
from ._corrections import lost_by_errors, near_the_var
from ._residuals import Fresh, over_replicates
from ._tally import Measured, net_error
from ._verify import fields_of


@light_step
def fresh_means(
    pool: Pool, fresh: Fresh, tails: Array
) -> tuple[Array, Float[Array, "levels 4"], Array]:
    """By level, the four figures' mean residuals, their errors, and those a pool may have."""

    def at_level(tail: Array) -> tuple[Array, Array]:
        regions = jnp.stack(
            [jnp.ones_like(pool.values), near_the_var(pool, tail), pool.membership(tail)]
        )
        weights = regions[:, fresh.ranks] * fresh.ratios[None]
        means = jnp.sum(weights * fresh.means[None], axis=2) * reciprocal(jnp.sum(weights, axis=2))
        return over_replicates(jnp.vstack([means, means[2] - means[0]]))

    amounts, errors = jax.vmap(at_level)(tails)
    return amounts, errors, 0.4 * errors[:, np.array([3, 1, 3])]


@light_step
def settled_figures(
    pool: Pool,
    proxy: Pool,
    measured: Measured,
    fresh: Fresh,
    moves: tuple[Array, Array],
    doubts: Float[Array, "2"],
    tails: Array,
    exact: bool,
    even: bool,
) -> tuple[tuple[list[dict[str, Any]], Array, Array, Array], dict[str, Array]]:
    """As in `verify`, with the sources of the capital's error at the first level.

    `pool` ranks the scenarios by their scores, and `proxy` by its values.
    """

    def at_level(tail: Array, many: Array, many_errors: Array, amounts: Array, noise: Array) -> Any:
        own, terms = _figures_and_terms(pool, tail)
        few, controls = _figures_and_terms(proxy, tail)
        unit = jnp.max(jnp.abs(terms)) + jnp.max(jnp.abs(controls))
        terms, controls = (
            (x - jnp.mean(x, axis=1, keepdims=True)) * reciprocal(unit) for x in (terms, controls)
        )
        betas = jnp.clip(
            jnp.sum(terms * controls, axis=1) * reciprocal(jnp.sum(controls**2, axis=1)), 0, 1
        )
        left = terms - betas[:, None] * controls
        left = jnp.vstack([left, left[2] - left[0]])
        # A corner may hold too few scenarios to show its error, so its largest counts again.
        outer = (
            0 * noise
            if exact
            else unit
            * jnp.hypot(net_error(left, even), jnp.max(jnp.abs(left), axis=1) / left.shape[1])
        )
        many_errors = jnp.append(betas * many_errors, jnp.hypot(*(betas * many_errors)[::2]))
        parts = {"paths": noise[3], "ranked": outer[3], "scenarios": many_errors[3]}
        outer = jnp.hypot(
            jnp.hypot(outer, many_errors), 4 * jnp.finfo(own.dtype).eps * jnp.max(jnp.abs(own))
        )

        lost, most = lost_by_errors(doubts, own[2] - own[1])
        doubt = jnp.minimum(most, lost + noise[3]) / 2
        errors = jnp.hypot(jnp.hypot(noise, outer), doubt * (np.arange(4) > 0))
        figures = own + betas * (many - few) + amounts[:3]
        gain, margin = _upper_gain(pool, fresh, tail, own[1] + amounts[1])
        low = figures[2] - 2 * jnp.hypot(noise[2], outer[2])
        high = (
            figures[2]
            + jnp.maximum(gain - amounts[2], 0)
            + 2 * jnp.hypot(jnp.maximum(margin, noise[2]), outer[2])
        )
        figures += lost * (np.arange(3) > 0)
        return figures, errors, (low, high), many, jnp.array(False), parts

    *found, parts = jax.vmap(at_level)(tails, measured.figures, measured.errors, *moves)
    return fields_of(pool, tails, *found), {name: x[0] for name, x in parts.items()}


def _figures_and_terms(pool: Pool, tail: Array) -> tuple[Float[Array, "3"], Float[Array, "3 n"]]:
    """The mean, VaR and ES, and in the order of drawing each scenario's part in their errors."""
    mean, var = pool.mean, pool.value_at_risk(tail)
    excess, values = pool.excess(var) / tail, pool.values
    terms = jnp.stack(
        [values - mean, (values > var) * excess / tail, jnp.maximum(values - var, 0) / tail]
    )
    terms *= len(values) * pool.masses[None]
    return jnp.stack([mean, var, var + excess]), jnp.zeros_like(terms).at[:, pool.order].set(terms)


def _upper_gain(pool: Pool, fresh: Fresh, tail: Array, near: Array) -> tuple[Array, Array]:
    """The upper bound of `verify` less the scores' ES, and its standard error."""
    values, var = pool.values[fresh.ranks], pool.value_at_risk(tail)

    def gain(v: Array) -> tuple[Array, Array]:
        change = jnp.maximum(values + fresh.means - v, 0) - jnp.maximum(values - v, 0)
        mean, error = over_replicates(jnp.mean(fresh.ratios * change, axis=1)[None] / tail)
        return v - var + (pool.excess(v) - pool.excess(var)) / tail + mean[0], error[0]

    spread = jnp.mean(fresh.ratios * jnp.abs(fresh.means))
    gains, errors = jax.vmap(gain)(near + spread * jnp.array([0, 0.5, 1, 2, 3], near.dtype))
    best = jnp.argmin(gains + 2 * errors)
    return gains[best], errors[best]
