"""Pools of outer scenarios: measuring a cheap value on them, and choosing some to simulate.

A pool costs no call of `inner`. Its scenarios are chosen by their value, and not by their drivers,
so the choice finds a tail of any shape: a fat one, a jump, or several at once. Pools are drawn from
a mixture of normals, half of which `search_tail` aims at the tail.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._internal._arrays import as_count, matmul, on_device, reshaped, take_rows
from .._internal._steps import fold, for_device, step
from .._internal._tracing import trace
from ..core._laws import Tilt
from ..core._problem import Problem, driver_dtype, outer_size
from ._drivers import Net, scrambled_nets, turned

# From one scenario's flat outer drivers to an estimate of `L`, or to one for each of a book's
# positions. It must be a PyTree.
Value = Callable[[Float[Array, " outer"]], Float[Array, "*positions"]]

# A pool's law has three components that are the true law, a wider one that looks for what has been
# missed, and four that follow the tail.
_WIDE, AIMED = 3, 4  # the place of the wider one, and the number of those that follow it
# The wider one's deviations grow by this over the root of the dimension, so its ratios stay even.
_WIDENING = 1.6
_EM_STEPS = 12
_SEARCH_STREAMS = 2**21 + np.arange(3, dtype=np.int32)  # one a round, apart from a caller's own

BATCH = 2_048  # scenarios that are chosen from a pool, enough to fit a mixture to
POOL_NUMBERS = 2**23  # the most drivers in a pool, which bounds its memory
_BLOCK = 2_048  # scenarios that are valued at a time, which stay in a CPU's cache
_ROUGH_ROWS = 4_096  # scenarios that place the edges of the sets around the tail
_TURNED_FROM = 8  # fewer drivers stay unrotated: each has a good column, and edges keep their axes
_NEGLIGIBLE = 1e-6  # the probability of scenarios without a finite value that may be passed over
_REMOTE = 0.3  # a scenario counts half at a likelihood ratio of this times the tail's probability

# The shares of the chosen scenarios that fall anywhere; in sets of 10, 3 and 1 times the tail's
# probability; and in proportion to the excess over the VaR.
_ANYWHERE, _MULTIPLES, _NESTED, _EXCESS = 0.3, (10, 3), (0.08, 0.17, 0.3), 0.15


class Pool(NamedTuple):
    """Values in many scenarios, and probabilities that sum to 1."""

    values: Float[Array, " n *positions"]
    masses: Float[Array, " n"]


def upper_quantiles(
    values: Float[Array, " n"], masses: Float[Array, " n"], tails: Float[Array, " k"]
) -> Float[Array, " k"]:
    """The least values beyond which at most these probabilities lie.

    These are the values at risk of `core/_tail.py`, found by bisection on the floats' bits. That is
    exact, and far quicker than a sort to compile and to run.
    """
    whole = jnp.dtype(f"int{8 * values.dtype.itemsize}")
    sign, tails = jnp.iinfo(whole).min, tails * (1 + 16 * jnp.finfo(values.dtype).eps)

    def as_float(rank: Array) -> Array:
        return jax.lax.bitcast_convert_type(jnp.where(rank < 0, sign - rank, rank), values.dtype)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        beyond = jnp.sum(jnp.where(values[None] > as_float(middle)[:, None], masses[None], 0), 1)
        return jnp.where(beyond > tails, middle, low), jnp.where(beyond > tails, high, middle)

    largest = jnp.full(tails.shape, np.array(jnp.finfo(values.dtype).max).view(whole))
    found = as_float(jax.lax.fori_loop(0, 8 * whole.itemsize, halve, (-largest, largest))[1])
    return jnp.maximum(found, jnp.min(values))


def tail_weights(
    values: Float[Array, " n"], masses: Float[Array, " n"], tails: Float[Array, " k"]
) -> tuple[Float[Array, " k"], Float[Array, "k n"]]:
    """The VaRs, and the masses of the worst scenarios, which sum to each tail. Ties share."""
    edges = upper_quantiles(values, masses, tails)[:, None]
    beyond = jnp.where(values[None] > edges, masses[None], 0)
    tied = jnp.where(values[None] == edges, masses[None], 0)
    share = (tails - beyond.sum(1)) / jnp.maximum(tied.sum(1), 1e-30)
    return edges[:, 0], beyond + jnp.clip(share, 0, 1)[:, None] * tied


def summary_of(pool: Pool, tails: Float[Array, " levels"]) -> Float[Array, "levels 3"]:
    """The mean, VaR and ES at each level."""
    var = upper_quantiles(*pool, tails)
    pivot = var[0]  # about which float32 keeps the spread of large, close numbers
    mean = pivot + jnp.sum(pool.masses * (pool.values - pivot))
    excess = jnp.sum(pool.masses[None] * jnp.maximum(pool.values[None] - var[:, None], 0), axis=1)
    return jnp.stack([jnp.broadcast_to(mean, var.shape), var, var + excess / tails], axis=1)


def normalised(sizes: Float[Array, "*k n"]) -> Float[Array, "*k n"]:
    """Shares in proportion to the sizes, or none if those are all 0."""
    return sizes / jnp.maximum(jnp.sum(sizes, axis=-1, keepdims=True), 1e-36)


class Given(NamedTuple):
    """Scenarios that are the whole distribution, in place of a law to draw from."""

    z: Float[Array, "n outer"]
    masses: Float[Array, " n"]


class Batch(NamedTuple):
    """Scenarios that were chosen from a pool. Every run of 2^k of them is a stratified sample.

    Attributes:
        guesses: their values in the pool.
        weights: their likelihood ratios.
        copies: how often each is expected to be in the batch, or 1.
        summary: the pool's mean, VaR and ES at each level.
    """

    z: Float[Array, "batch outer"]
    guesses: Float[Array, " batch *positions"]
    weights: Float[Array, " batch"]
    copies: Float[Array, " batch"]
    summary: Float[Array, "levels 3"]


class _Drawn(NamedTuple):
    """A pool with its drivers in blocks, and how unusual each scenario is."""

    z: Float[Array, "blocks outer block"]
    values: Float[Array, " n *positions"]
    masses: Float[Array, " n"]
    rarity: Float[Array, " n"]


def tails_of(problem: Problem, levels: Sequence[float]) -> Float[Array, " levels"]:
    """The probability beyond each level."""
    return on_device(1 - np.array(levels, float), driver_dtype(problem))


def relevance(ratios: Float[Array, "*n"], tails: Float[Array, " levels"]) -> Float[Array, "*n"]:
    """Weights for a fit: near 1, but smaller in the far tail, whose losses would swamp the rest."""
    return ratios / (ratios + _REMOTE * tails.min())


def as_value(function: Callable[[Array], Array], problem: Problem) -> Value:
    """A user's function of one scenario's outer drivers, as what it now computes."""
    if hasattr(function, "follows_paths"):  # one of ours, which reads nothing from outside
        return function
    point = jax.ShapeDtypeStruct((outer_size(problem),), driver_dtype(problem))
    return trace(
        lambda z: jnp.reshape(function(z.reshape(problem.outer_shape)), ()).astype(z.dtype), point
    )


def ranking(values: Float[Array, " n *positions"], masses: Float[Array, " n"]) -> Array:
    """Scores to rank by: the values, or for a book, whose mix is unknown, how unusual they are."""
    if values.ndim == 1:
        return values
    gaps = values - matmul(masses, values)[None]
    gaps /= jnp.max(jnp.abs(gaps), axis=0, keepdims=True) + 1e-30
    return jnp.mean(gaps**2 / (jnp.sqrt(matmul(masses, gaps**4)) + 1e-30)[None], axis=1)


def choose(
    net: Net,
    value: Value,
    source: Tilt | Given,
    tails: Float[Array, " levels"],
    size: int,
    batch: int,
    count: Int[Array, ""],
    pools: int = 1,
    exploring: Float[Array, ""] | float = 0.0,
) -> tuple[Batch, Pool]:
    """Measure `value` on pools of `size` scenarios, and choose a batch from the last of them.

    Args:
        count: how many of the batch will be used.
        exploring: the share of the batch that goes to unusual scenarios, whatever their value.
    """
    if isinstance(source, Given):
        summary, last = _measure_given(value, source, tails)
    else:
        summary, last = _measure_pools(net, value, source, tails, as_count(pools), size)
    chosen = _pick_batch(net, summary, last, tails, count, on_device(exploring, tails.dtype), batch)
    return chosen, Pool(last.values, last.masses)


@functools.partial(step, work="tiled")
def _measure_pools(
    net: Net, value: Value, law: Tilt, tails: Array, pools: Array, size: int
) -> tuple[Float[Array, "levels 3"], _Drawn]:
    """The pools' mean summary, and the last pool."""
    measured = jax.jit(lambda number: _summarised(_draw_pool(net, value, law, number, size), tails))

    def add(number: Array, last: tuple[Array, _Drawn]) -> tuple[Array, _Drawn]:
        summary, found = measured(number)
        return last[0] + (summary - last[0]) / (number + 1).astype(tails.dtype), found

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(measured, pools))
    return jax.lax.fori_loop(0, pools, add, blank)


def _draw_pool(net: Net, value: Value, law: Tilt, number: Int[Array, ""], size: int) -> _Drawn:
    """Each component of the law has an equal part of the pool, turned along its shift."""
    part, dtype = size // len(law.shares), law.shifts.dtype
    block, digits = min(part, for_device(_BLOCK)), part.bit_length() - 1
    # With these digits reversed a part runs along its first column, and a choice is stratified.
    order = np.r_[np.arange(digits)[::-1], np.arange(digits, len(net.directions))]
    net = net._replace(directions=net.directions[order])
    within = net.offsets(jnp.arange(block))
    is_shifted = jnp.any(law.shifts != 0, axis=1, keepdims=True)
    leading = jnp.where(is_shifted, law.shifts, jnp.sum(law.shifts, axis=0, keepdims=True))
    on_columns = getattr(value, "on_columns", jax.vmap(value, 1))

    def one_block(start: Array) -> _Drawn:
        own = start % size // part
        z = net.normals(within ^ net.offsets(start[None]), dtype)
        z = turned(z, leading[own]) if len(z) >= _TURNED_FROM else z
        z = law.shifts[own][:, None] + law.scales[own][:, None] * z
        densities = jnp.exp(jnp.minimum(law.exponents(z.T), 80))
        ratios = 1 / jnp.sum(densities, axis=0)
        return _Drawn(z, on_columns(z), ratios, ratios * densities[_WIDE])

    z, *rest = jax.lax.map(one_block, number * size + np.arange(0, size, block, dtype=np.int32))
    return _Drawn(z, *(jax.lax.collapse(x, 0, 2) for x in rest))


@functools.partial(step, work="heavy")
def _measure_given(value: Value, given: Given, tails: Array) -> tuple[Array, _Drawn]:
    count, size = given.z.shape
    block = min(count, for_device(_BLOCK))
    blocks = jnp.pad(given.z, ((0, -count % block), (0, 0)), "edge").reshape(-1, block, size)
    values = jax.lax.collapse(jax.lax.map(jax.vmap(value), blocks), 0, 2)[:count]
    pool = _Drawn(given.z.T[None], values, given.masses, jnp.sign(given.masses))
    return _summarised(pool, tails)


def _summarised(pool: _Drawn, tails: Array) -> tuple[Float[Array, "levels 3"], _Drawn]:
    pool = _drop_overflows(pool)
    return summary_of(Pool(ranking(pool.values, pool.masses), pool.masses), tails), pool


def _drop_overflows(pool: _Drawn) -> _Drawn:
    """Shifted draws reach so far that a sound model may overflow. Such scenarios get no mass.

    If they are not negligible, all the values are NaN.
    """
    values, masses = pool.values, normalised(pool.masses)
    is_finite = jnp.isfinite(values).reshape(len(values), -1).all(axis=1)
    is_sound = jnp.sum(jnp.where(is_finite, 0, masses)) < _NEGLIGIBLE
    masses, rarity = (jnp.where(is_finite, x, 0) for x in (masses, pool.rarity))
    usual = values[jnp.argmax(masses)][None]
    values = jnp.where(is_finite.reshape(-1, *[1] * (values.ndim - 1)), values, usual)
    return _Drawn(pool.z, jnp.where(is_sound, values, jnp.nan), masses, rarity)


@functools.partial(step, work="brief")
def _pick_batch(
    net: Net,
    summary: Array,
    pool: _Drawn,
    tails: Array,
    count: Array,
    exploring: Array,
    batch: int,
) -> Batch:
    """Draw a batch from a pool by stratified sampling, with chances that favour the tail."""
    z, values, masses, rarity = pool
    scores, dtype = ranking(values, masses), masses.dtype
    chances = (1 - exploring) * _tail_chances(scores, masses, summary[:, 1], tails)
    chances += exploring * normalised(rarity)
    ends, jitter = jnp.cumsum(chances), ((net.shift[0] & 0xFFFF).astype(dtype) + 0.5) / 2**16
    # Steps of the golden ratio keep the choice from falling in with any period of the pool's order.
    jitter = (jitter + (np.arange(batch) * (5**0.5 - 1) / 2 % 1).astype(dtype)) % 1
    index = jnp.searchsorted(ends, (np.arange(batch, dtype=dtype) + jitter) / batch * ends[-1])

    # In van der Corput's order of their ranks, from a random start within the first stratum.
    order = np.arange(batch, dtype=np.int32).reshape([2] * (batch.bit_length() - 1)).T.ravel()
    start = (net.directions[0, 0] & 0xFFFF).astype(jnp.int32) % (batch // jnp.maximum(count, 1))
    index = index[jnp.argsort(scores[index])[order ^ start]]
    weights = masses[index] / jnp.maximum(chances[index], 1e-30)
    copies = jnp.maximum(chances[index] * count.astype(dtype), 1)
    return Batch(
        z[index // z.shape[2], :, index % z.shape[2]], values[index], weights, copies, summary
    )


def _tail_chances(scores: Array, masses: Array, var: Array, tails: Array) -> Float[Array, " n"]:
    """Each scenario's chance of being chosen, which grows in steps toward the tail."""
    # The edges of the wider sets need not be exact, so they come from a part of the pool.
    some = np.s_[:: max(len(scores) // _ROUGH_ROWS, 1)]
    wider = jnp.concatenate([multiple * tails for multiple in _MULTIPLES])
    edges = jnp.append(upper_quantiles(scores[some], normalised(masses[some]), wider), var)
    excess = jnp.maximum(scores[None] - var[:, None], 0)
    sizes = jnp.vstack([scores[None] >= edges[:, None], excess])
    shares = np.repeat([*_NESTED, _EXCESS], len(tails)).astype(masses.dtype) / len(tails)
    return masses * (_ANYWHERE + matmul(shares / (matmul(sizes, masses) + 1e-36), sizes))


def first_law(size: int, dtype: DTypeLike, widened: bool = True) -> Tilt:
    """The mixture to draw from before anything is known: the true law, and a wider one."""
    scales = np.ones((_WIDE + 1 + AIMED, size))
    scales[_WIDE:] += widened * min(1, _WIDENING / size**0.5)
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


def exploring_around(law: Tilt, centre: Float[np.ndarray, " outer"]) -> Tilt:
    """A pool's law whose unusual scenarios lie around a centre, and spread less widely."""
    shifts, scales = np.array(law.shifts), np.array(law.scales)
    shifts[_WIDE], scales[_WIDE] = centre, scales[_WIDE] ** 0.5
    return Tilt(on_device(shifts), on_device(scales), law.shares)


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
        return _refit_law(laws[0], chosen, tails, components, scaled)

    return fold(improve, (law, take_rows(law, np.zeros(components, int))), _SEARCH_STREAMS)


@functools.partial(step, work="brief")
def _refit_law(
    law: Tilt, batch: Batch, tails: Array, components: int, scaled: bool
) -> tuple[Tilt, Tilt]:
    mixture = tail_mixture_of(batch, tails, components, scaled)
    return aimed(law, mixture), mixture
