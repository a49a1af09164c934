"""The law that pools are drawn from: a mixture of normals, half of which follows the tail."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from .._internal._arrays import as_count, matmul, on_device, reshaped, taken
from .._internal._steps import fold, step
from ..core._laws import Tilt
from ..core._problem import Problem, driver_dtype, outer_size
from ._nets import scrambled_nets
from ._pool import WIDE, Batch, Given, Value, choose, ranking
from ._quantiles import normalised, tail_weights

AIMED = 4  # components that follow the tail. Three others are the true law, and one is wider.
_EM_STEPS = 12
_SEARCH_STREAMS = 2**21 + np.arange(3, dtype=np.int32)  # one a round, apart from a caller's own


def first_law(size: int, dtype: DTypeLike, widened: bool = True) -> Tilt:
    """The mixture to draw from before anything is known: the true law, and a wider one."""
    scales = np.ones((WIDE + 1 + AIMED, size))
    scales[WIDE:] += widened * min(1, 1.6 / size**0.5)
    return Tilt(*on_device((0 * scales, scales, np.full(len(scales), 1 / len(scales))), dtype))


def source_of(problem: Problem) -> Tilt | Given:
    """Where a problem's first pool comes from. Drivers that stand for keys gain from no tilt."""
    if problem._given is not None:
        z, masses = problem._given
        return Given(reshaped(z, len(z), 1), masses)
    return first_law(outer_size(problem), driver_dtype(problem), widened=not problem.keyed)


def tail_mixture_of(
    batch: Batch,
    tails: Float[Array, " levels"],
    components: int = AIMED,
    scaled: bool = True,
) -> Tilt:
    """A mixture for the tails of a batch's guesses, by EM from centres that are far apart.

    Its target is an even blend of the ideal densities for the VaR and for the ES.

    Args:
        scaled: let the components have deviations of their own, which a tail needs that comes from
            a driver near zero, as Student's does.
    """
    z, masses = batch.z, normalised(batch.weights)
    scores = ranking(batch.guesses, masses)
    edges, inside = tail_weights(scores, masses, tails)
    excess = inside * jnp.maximum(scores[None] - edges[:, None], 0)
    target = normalised(jnp.sum(normalised(inside) + normalised(excess), axis=0))

    def far_centre(distances: Array, _: None) -> tuple[Array, Array]:
        ends = jnp.cumsum(target * distances**2)
        centre = z[jnp.argmax(ends >= ends[-1] / 2)]
        return jnp.minimum(distances, jnp.sum((z - centre[None]) ** 2, axis=1)), centre

    def improve(_: int, law: Tilt) -> Tilt:
        owned = jax.nn.softmax(law.exponents(z), axis=0) * target[None] + 1e-20
        shares, owned = jnp.sum(owned, axis=1), normalised(owned)
        shifts, noise = matmul(owned, z), matmul(owned**2, batch.copies)[:, None]
        logs = jnp.log(jnp.maximum(matmul(owned, z**2) - shifts**2, 1e-6))
        # In many dimensions the noise of the estimates adds up. So a deviation is kept only at
        # four standard errors, and a shift under three is shrunk as James and Stein do.
        scales = jnp.where(scaled & (logs**2 > 32 * noise), jnp.clip(jnp.exp(logs / 2), 0.2, 2), 1)
        is_clear = shifts**2 > 9 * noise
        unclear = jnp.sum(~is_clear, axis=1, keepdims=True) * noise
        length = jnp.sum(jnp.where(is_clear, 0, shifts**2), axis=1, keepdims=True)
        kept = jnp.maximum(1 - unclear / (length + 1e-12), 0)
        return Tilt(jnp.where(is_clear, shifts, kept * shifts), scales, shares)

    centres = jax.lax.scan(far_centre, jnp.full_like(target, 1e6), length=components)[1]
    start = Tilt(centres, jnp.ones_like(centres), jnp.ones_like(centres[:, 0]) / components)
    return jax.lax.fori_loop(0, _EM_STEPS, improve, start)


def aimed(law: Tilt, mixture: Tilt) -> Tilt:
    """A pool's law, with its aimed components replaced by those of a mixture."""
    shifts, scales = (
        jnp.vstack([old[:-AIMED], new[np.arange(AIMED) % len(new)]])
        for old, new in ((law.shifts, mixture.shifts), (law.scales, mixture.scales))
    )
    return Tilt(shifts, scales, law.shares)


def search_tail(
    key: PRNGKeyArray,
    value: Value,
    law: Tilt,
    tails: Float[Array, " levels"],
    size: int,
    batch: int,
    components: int = AIMED,
    scaled: bool = True,
) -> tuple[Tilt, Tilt]:
    """The cross-entropy method: draw from the last law, and fit a new one to the tail that shows.

    The results are a law for pools of `size` scenarios, and the mixture in it.
    """

    def improve(laws: tuple[Tilt, Tilt], stream: Array) -> tuple[Tilt, Tilt]:
        (net,) = scrambled_nets(key, stream, law.shifts.shape[1])
        chosen, _ = choose(net, value, laws[0], tails, size, batch, as_count(batch))
        return _improved(laws[0], chosen, tails, components, scaled)

    return fold(improve, (law, taken(law, np.zeros(components, int))), _SEARCH_STREAMS)


@functools.partial(step, work="brief")
def _improved(
    law: Tilt, batch: Batch, tails: Array, components: int, scaled: bool
) -> tuple[Tilt, Tilt]:
    mixture = tail_mixture_of(batch, tails, components, scaled)
    return aimed(law, mixture), mixture
