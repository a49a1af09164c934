"""The search for a law that puts outer scenarios in the tail. It sees only arrays."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .._internal._checks import is_traced, poison, require
from .._internal._host import namespace, product, softmax
from .._internal._keys import split
from .._internal._steps import outermost
from ..core._tilt import Tilt, uniform_from_normal
from ._rows import even_rows

# From rows of outer drivers to an estimate of `L` in each.
Values = Callable[[Float[Any, "n outer"]], Float[Any, " n"]]

COMPONENTS = 4
_ROUNDS = 3
_EM_STEPS = 12
_EM_ROWS = 2_048
_EXPLORING = 0.2
_NEGLIGIBLE = 1e-6  # the probability of scenarios without a finite value that may be passed over


def search_tail(
    key: PRNGKeyArray,
    values: Values,
    size: int,
    dtype: Any,
    levels: Sequence[float],
    *,
    components: int = COMPONENTS,
    scenarios: int = 2**13,
    scaled: bool = True,
) -> Tilt:
    """Cross-entropy: draw from the last mixture, and fit a new one to the tail that shows.

    Args:
        scaled: let the components have deviations of their own, which a tail needs that comes from
            a driver near zero, as Student's does.
    """
    zeros = np.zeros((components, size))
    law = Tilt(zeros, zeros + 1, np.full(components, 1 / components))  # type: ignore[arg-type]

    def improved(law: Tilt, turn: tuple[PRNGKeyArray, Any]) -> tuple[Tilt, None]:
        round_key, exploring = turn  # that share of the draws is a little wider than the true law
        wide = Tilt(zeros[:1], zeros[:1] + 1 + 0.5 / size**0.5, np.ones(1))  # type: ignore[arg-type]
        normals = even_rows(round_key, 0, scenarios, 1 + size, dtype)
        z, ratios = mixed((law, 1 - exploring), (wide, exploring))(normals[:, 0], normals[:, 1:])
        losses, ratios = finite_values(values(z), ratios)
        xp = namespace(losses)
        order = xp.argsort(-losses)
        target: Any = sum(_target(losses[order], ratios[order], level) for level in levels)
        rows = xp.argsort(-target)[:_EM_ROWS]
        starts = uniform_from_normal(normals[:components, 0])
        chances = target[rows] / xp.sum(target[rows])
        return _fit_mixture(z[order[rows]], chances, starts, scaled), None

    keys, shares = split(key, _ROUNDS), [1.0] + [_EXPLORING] * (_ROUNDS - 1)
    if not outermost():  # compile one round, and not each
        return jax.lax.scan(improved, law, (jnp.stack(keys), jnp.array(shares)))[0]
    for turn in zip(keys, shares, strict=True):
        law, _ = improved(law, turn)
    return law


def mixed(*parts: tuple[Tilt, float]) -> Tilt:
    """One mixture from several, each with its share."""
    xp = namespace(parts)
    shifts, scales = (
        xp.vstack([getattr(x, name) for x, _ in parts]) for name in ("shifts", "scales")
    )
    return Tilt(shifts, scales, xp.concatenate([x.shares * share for x, share in parts]))


def finite_values(values: Any, ratios: Any) -> tuple[Any, Any]:
    """Shifted draws reach so far that a sound model may overflow. Such scenarios get no weight."""
    xp = namespace(values, ratios)
    finite = xp.isfinite(values)
    valid = require(
        xp.mean(xp.where(finite, 0, ratios)) < _NEGLIGIBLE,
        "The conditional values must be finite, but some are NaN or infinite. Check the problem's"
        " outer function, and the proxy.",
    )
    least = xp.min(xp.where(finite, values, xp.inf))
    return poison(valid, xp.where(finite, values, least)), xp.where(finite, ratios, 0)


def _target(losses: Any, ratios: Any, level: float) -> Any:
    """On scenarios from the worst down: an even blend of the ideal laws for VaR and for ES."""
    xp = namespace(losses, ratios)
    masses = ratios.astype(float) / xp.sum(ratios)
    beyond = xp.clip(1 - level - (xp.cumsum(masses) - masses), 0, masses)
    excess = beyond * (losses - xp.min(xp.where(beyond > 0, losses, xp.inf)))
    return beyond / xp.sum(beyond) + excess / xp.where(xp.sum(excess) > 0, xp.sum(excess), 1)


def _fit_mixture(
    z: Float[Any, "n outer"], p: Float[Any, " n"], starts: Float[Any, " components"], scaled: bool
) -> Tilt:
    """Weighted EM, from centres that are drawn far apart."""
    xp = namespace(z, p)
    z, distances, centres = z.astype(p.dtype), xp.full_like(p, 1e6), []
    for start in starts:
        chances = xp.cumsum(p * distances**2 + 1e-30)
        centres.append(z[xp.minimum(xp.searchsorted(chances, start * chances[-1]), len(z) - 1)])
        distances = xp.minimum(distances, xp.sum((z - centres[-1][None]) ** 2, axis=1))

    def step(_: int, law: Tilt) -> Tilt:
        owned = p[None] * softmax(law.exponents(z))[0]
        shares = xp.sum(owned, axis=1) + 1e-12
        owned /= shares[:, None]
        shifts = product(owned, z)
        # In many dimensions the noise of the estimates adds up, so only clear ones are kept.
        noise = xp.sum(owned**2, axis=1)[:, None]
        logs = xp.log(xp.maximum(product(owned, z**2) - shifts**2, 1e-6))
        own = scaled & (logs**2 > 32 * noise)
        length = xp.sum(shifts**2, axis=1, keepdims=True)
        trust = xp.clip(1 - z.shape[1] * noise / (length + 1e-12), 0.3, 1)
        shifts = xp.where(shifts**2 > 9 * noise, shifts, trust * shifts)
        return Tilt(shifts, xp.where(own, xp.clip(xp.exp(logs / 2), 0.4, 2), 1), shares)

    shifts = xp.stack(centres)
    law = Tilt(shifts, xp.ones_like(shifts), xp.ones_like(shifts[:, 0]) / len(shifts))
    if is_traced(law):
        return jax.lax.fori_loop(0, _EM_STEPS, step, jax.tree.map(jnp.asarray, law))
    for count in range(_EM_STEPS):
        law = step(count, law)
    return law
