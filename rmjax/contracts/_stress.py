"""The mean of a conditional tail, from twin paths that are sent into that tail, and its check.

The martingale says which drivers make up the tail. The twin that takes those drivers says what the
move then is, by its own flows. So the regression's error has an effect of second order.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._internal._arrays import safe_sqrt
from .._internal._checks import is_traced, warn_if
from .._internal._steps import step
from ..proxies._standard import reciprocal
from ._blocks import side_by_side
from ._factors import each, in_blocks
from ._netting import Holding
from ._step import martingale
from ._tail import Measure, Outlook, rough_tail, tail_of
from ._windows import Block, Moment, Windows, own_weights, pick, real_world_ratio, sum_before

REGIONS = "low", "middle", "high"  # of the value at the window's start
_SLACK = 0.05  # of the mean tail: a move that is this near its quantile is no evidence
_LEAST_SLACK = 0.01  # of the largest deviation of a step
_CACHED = 64  # paths whose lines fit a CPU's cache
_FACTOR, _DEVIATIONS = 1.5, 4.0  # by which a rate must be off to fail, beyond chance


class Stress(NamedTuple):
    """One side's tail over windows.

    Attributes:
        rough: a guess for every window.
        quantile, value: the martingale's quantile and measure, for each path's own window.
        outcome: the twin's move and residuals. Less the residuals of a path that is drawn afresh
            from the window's start, this estimates the true measure.
    """

    rough: Float[Array, "rows n"]
    quantile: Float[Array, " n"]
    value: Float[Array, " n"]
    outcome: Float[Array, " n"]


def stress(block: Block, windows: Windows, measure: Measure, sign: float, stream: int) -> Stress:
    """The tail of `sign` times the move. Calls that must be independent differ in `stream`."""
    assert windows.own is not None
    side: Any = np.array(sign, block.z.dtype)
    *found, moves = _into_tail(block.key, np.int32(stream), block.held, windows, measure, side)
    return Stress._make((*found, _signed(side, *block.twin(windows.own, moves))))


def expected_tail(
    block: Block, windows: Windows, measure: Measure, sign: float, stream: int, *, floored: bool
) -> dict[str, Array]:
    """By row the block's `"mean"` and an `"allowance"` for bias, and the check's `"counts"`."""
    found = stress(block, windows, measure, sign, stream)
    return _means(block.held, windows, found, np.array(sign, block.z.dtype), floored)


def exceedances(counts: Float[Array, "blocks 4 regions"]) -> dict[str, Array]:
    """How often the moves of fresh paths exceeded their quantiles, overall and by region."""
    trials, beyond = jax.lax.stop_gradient(counts).sum(axis=0)[:2]
    rates = dict(zip(REGIONS, beyond * reciprocal(trials), strict=True))
    return {"overall": beyond.sum() * reciprocal(trials.sum())} | rates


def warn_of_exceedances(counts: Any, paths: Any, measure: Measure, name: str) -> None:
    counts = jax.lax.stop_gradient(counts) if is_traced(counts) else counts
    if is_traced((counts, paths)):
        return
    by_region = paths * np.asarray(counts, float).mean(axis=0)
    columns = np.column_stack([by_region.sum(axis=1), by_region]).T
    places = ["", *(f" where the value is {region}" for region in ("low", "middling", "high"))]
    for place, (trials, beyond, surely, nearly) in zip(places, columns, strict=True):
        due = (1 - measure.level) * trials
        chance = _DEVIATIONS * (_FACTOR * due + 1) ** 0.5
        if surely > _FACTOR * due + chance or nearly < due / _FACTOR - chance:
            return warn_if(
                True,
                f"The quantile behind {name} was exceeded on {beyond / trials:.2%} of fresh"
                f" paths{place}, where {1 - measure.level:.2%} is due. The mean over the states"
                " is corrected for that, to first order, but the figure for one state may be far"
                " off. The martingale hedges this contract poorly there, as it does near a kinked"
                " payoff. Add dates, raise `training`, or check that the state is complete.",
            )


def variances(held: Holding) -> Float[Array, "dates 1"]:
    """Of the martingale over each step, as shares of the largest."""
    scaled = held.increments * reciprocal(abs(held.increments).max())
    return jnp.mean(scaled**2, axis=1, keepdims=True)


def _outlooks(held: Holding, start: Moment, end: Moment, sign: Array) -> Outlook:
    """For each row. Past its first step a window has that step's law, and its own variance."""
    sizes = variances(held)
    own = pick(sizes, start.step)
    total = sum_before(sizes, end) - sum_before(sizes, start)
    total += end.share * pick(sizes, end.step) - start.share * own
    equivalent = total.clip(0) * reciprocal(own)
    length = jnp.minimum(equivalent, end.step - start.step + end.share - start.share).clip(0)
    laws = jax.tree.map(lambda x: pick(x, start.step), held.laws)
    centre = start.position
    if held.shift is not None:
        centre += length[:, None] * pick(held.shift, start.step)
    base = jax.vmap(martingale)(laws, start.position, start.share)
    gain = sign * safe_sqrt(equivalent * reciprocal(length))
    return Outlook(laws, base, centre, safe_sqrt(length), start.share + length, gain)


@step
def _into_tail(
    key: PRNGKeyArray, stream: Any, held: Holding, windows: Any, measure: Measure, sign: Array
) -> tuple[Array, ...]:
    """The guesses, the quantile and the measure, and the moves of the drivers that give those."""
    span, outlooks = windows.own, _outlooks(held, windows.start, windows.end, sign)
    rough = jax.vmap(lambda outlook: rough_tail(outlook, measure))(outlooks)
    own = jax.tree.map(lambda x: pick(x, span.row)[0], outlooks)
    runs = in_blocks(own, _CACHED)
    keys = jax.random.split(jax.random.fold_in(key, stream), len(runs.base))
    tail = jax.tree.map(side_by_side, each(lambda k, x: tail_of(k, x, measure), keys, runs))

    # The window's drivers count as one: their sum, weighted by the martingale's deviations.
    covered, sizes = span.after - span.before, variances(held)
    weights = jnp.sqrt(sizes * reciprocal(jnp.sum(sizes * covered, axis=0, keepdims=True)))[:, None]
    centred = span.moves if held.shift is None else span.moves - covered[:, None] * held.shift
    missing = tail.point[None] - jnp.sum(weights * centred, axis=0, keepdims=True)
    return rough, tail.quantile, tail.value, span.moves + weights * covered[:, None] * missing


@step
def _signed(sign: Array, move: Array, residuals: Array) -> Array:
    return sign * (move + residuals)


@step
def _means(held: Holding, windows: Any, found: Stress, sign: Any, floored: bool) -> dict[str, Any]:
    span, start, rough = windows.own, windows.start, found.rough
    true = found.outcome - sign * held.residuals.sum(axis=0)
    if floored:
        rough, true = rough.clip(0), jnp.where(found.value > 0, true, 0)
    ratio = real_world_ratio(held, start)
    estimates = ratio * (rough + own_weights(span, len(rough)) * (true[None] - rough))

    # Noise that the martingale misses widens the tail by half its share of the variance.
    residuals, size = jax.lax.stop_gradient(held.residuals), reciprocal(abs(held.increments).max())
    missed = jnp.var(residuals * size, axis=1, keepdims=True)
    missed *= reciprocal(missed + variances(held))
    allowance = jnp.mean(pick(missed, start.step) / 2 * jax.lax.stop_gradient(estimates), axis=1)

    counts = _counts(held, windows, found, sign)
    return {"mean": estimates.mean(axis=1), "allowance": allowance, "counts": counts}


def _counts(held: Holding, windows: Any, found: Stress, sign: Array) -> Float[Array, "4 regions"]:
    """The shares of paths that are tried, that exceed their quantile, surely do, and nearly do.

    A step's residual is taken to arrive evenly in time.
    """
    span, start, rough = windows.own, windows.start, found.rough
    residuals, ratio = jax.lax.stop_gradient(held.residuals), real_world_ratio(held, start)
    covered, at = span.after - span.before, jax.vmap(martingale)
    moves = at(held.laws, span.position + span.moves, span.after) + safe_sqrt(covered) * residuals
    excess = sign * jnp.sum(moves - at(held.laws, span.position, span.before), 0) - found.quantile
    deviation = jnp.std(held.increments + residuals, axis=1).max() * safe_sqrt(covered.sum(axis=0))
    slack = _SLACK * pick(abs(rough).mean(axis=1, keepdims=True), span.row)[0]
    slack = jnp.maximum(slack, _LEAST_SLACK * deviation)
    weights = pick(real_world_ratio(held, windows.end) / ratio + 0 * rough, span.row)[0]
    events = jnp.stack([excess > 0, excess > slack, excess > -slack]) * weights[None]
    values = pick(held.values, start.step)
    gaps = values - values.mean(axis=1, keepdims=True)
    scores = pick(gaps * reciprocal(abs(gaps).mean(axis=1, keepdims=True)), span.row)
    moving = (found.quantile != 0) | (abs(excess) > slack)
    region = jnp.where(moving[None], 1 * (scores > -0.6) + (scores > 0.6), -1)
    events = jnp.concatenate([jnp.ones_like(events[:1]), events])
    return jnp.mean(events[:, None] * (region == jnp.arange(len(REGIONS))[:, None])[None], axis=2)
