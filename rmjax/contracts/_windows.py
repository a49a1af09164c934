"""Stretches of time that need not begin or end at a date, and twin paths that differ within one.

A step's drivers are read as the end of a Brownian motion, and a bridge gives its place before that.
The martingale has a closed form there, so the value is known at any time.

A path's twin has the same drivers outside one window. The difference of their hedged flows measures
the move over that window without the regression's error, and it can be differentiated.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._internal._arrays import safe_sqrt
from .._internal._steps import step
from ..proxies._standard import reciprocal
from ._blocks import running_sum
from ._netting import Hold, Holding, NettingSet
from ._scenario import unrotated
from ._step import martingale

_GOLDEN = 2_654_435_769  # 2^32 over the golden ratio, whose multiples are spread evenly


class Moment(NamedTuple):
    """A time on each path: its step, the share of it that has passed, and the drivers so far."""

    step: Int[Array, " rows #n"]
    share: Float[Array, "rows n"]
    position: Float[Array, "rows fresh n"]


class Span(NamedTuple):
    """One window on each path, step by step.

    Attributes:
        row: of the window that the path has as its own.
        before, after: the shares of each step that have passed at the window's start and end.
        position, moves: the drivers at the start, and their moves from then to the end.
    """

    row: Int[Array, "1 n"]
    before: Float[Array, "dates n"]
    after: Float[Array, "dates n"]
    position: Float[Array, "dates fresh n"]
    moves: Float[Array, "dates fresh n"]


class Windows(NamedTuple):
    """Rows of windows. Where they have no length, only `end` is given."""

    end: Moment
    start: Moment | None = None
    own: Span | None = None


def fractions(key: PRNGKeyArray, like: Float[Array, "dates n"]) -> Float[Array, " n"]:
    """A uniform number for each path, so that any run of paths covers a period evenly."""
    steps = jnp.arange(like.shape[1], dtype=jnp.uint32) * jnp.uint32(_GOLDEN)
    return (((steps + jax.random.bits(key, (), jnp.uint32)) >> 9).astype(like.dtype) + 0.5) / 2**23


def place(
    key: PRNGKeyArray,
    held: Holding,
    times: Float[Array, " dates"],
    starts: Float[Array, "rows n"] | None,
    ends: Float[Array, "rows n"],
    steps: Int[Array, "rows 1"] | None = None,
) -> Windows:
    """The windows between these times. `steps` are those of the ends, if all paths share them."""
    begins, z = jnp.append(0, times[:-1]), held.z
    first_key, second_key, row_key = jax.random.split(key, 3)
    first, second = (jax.random.normal(k, z.shape, z.dtype) for k in (first_key, second_key))

    def share_of(time: Array, begin: Array, end: Array) -> Array:
        return jnp.where(time >= end, 1, ((time - begin) * reciprocal(end - begin)).clip(0))

    def located(time: Array, steps: Array | None = None) -> tuple[Array, Array]:
        steps = jnp.searchsorted(times, time, side="right") if steps is None else steps
        return steps, jnp.where(steps < len(times), share_of(time, begins[steps], times[steps]), 0)

    steps, share = located(ends, steps)
    end = Moment(steps, share, _bridge(pick(z, steps), 1, share, pick(first, steps)))
    if starts is None:
        return Windows(end)
    steps, share = located(starts)
    same = steps == end.step
    goal = jnp.where(same[:, None], end.position, pick(z, steps)), jnp.where(same, end.share, 1)
    start = Moment(steps, share, _bridge(*goal, share, pick(second, steps)))

    rows, n = ends.shape
    row = (jnp.arange(n)[None] * rows + jax.random.randint(row_key, (), 0, rows)) // n
    before, after = (
        share_of(pick(x, row), begins[:, None], times[:, None]) for x in (starts, ends)
    )
    last = _bridge(z, 1, after, first)
    position = _bridge(last, after, before, second)
    return Windows(end, start, Span(row, before, after, position, last - position))


def pick(x: Float[Array, " rows *shape #n"], index: Int[Array, " picks #n"]) -> Array:
    """For each path, the rows at its own indices, or zeros past the end."""
    index = index.reshape(len(index), *[1] * (x.ndim - 2), -1)
    return jnp.take_along_axis(x, index, axis=0, mode="fill", fill_value=0)


def sum_before(x: Float[Array, "dates n"], moment: Moment) -> Float[Array, "rows n"]:
    """The sum over the steps that have ended."""
    return pick(jnp.concatenate([jnp.zeros_like(x[:1]), running_sum(x)]), moment.step)


def move_in_step(held: Holding, moment: Moment) -> Float[Array, "rows n"]:
    """The martingale's move since the step began."""
    laws = jax.tree.map(lambda x: pick(x, moment.step), held.laws)
    return jax.vmap(martingale)(laws, moment.position, moment.share)


def own_weights(span: Span, rows: int) -> Float[Array, "rows n"]:
    """Weights under which each row's own paths stand for all."""
    return rows * (jnp.arange(rows)[:, None] == span.row).astype(span.before.dtype)


def real_world_ratio(held: Holding, moment: Moment) -> Any:
    """The likelihood ratio that turns a path so far into one of the real world."""
    if held.shift is None:
        return jnp.ones((), held.z.dtype)
    whole = jnp.sum(held.shift * (held.z - held.shift / 2), axis=1)
    shift = pick(held.shift, moment.step)
    begun = jnp.sum(shift * (moment.position - moment.share[:, None] * shift / 2), axis=1)
    return jnp.exp(sum_before(whole, moment) + begun)


class Block(NamedTuple):
    """A block of paths, with the means of making their twins."""

    key: PRNGKeyArray
    z: Float[Array, "n drivers"]
    held: Holding
    hold: Hold
    netted: NettingSet

    def twin(self, span: Span, moves: Float[Array, "dates fresh n"]) -> tuple[Array, Array]:
        """The martingale's move over the window and the sum of the residuals, given other moves."""
        rotation = self.netted.fits[0].scenario.rotation
        z = _with_moves(self.z, rotation, self.held.fresh, span, moves)
        return _outcome(self.hold(z), span, moves)


@step
def redrawn(key: PRNGKeyArray, span: Span) -> Float[Array, "dates fresh n"]:
    noise = jax.random.normal(key, span.moves.shape, span.moves.dtype)
    return safe_sqrt(span.after - span.before)[:, None] * noise


def _bridge(goal: Array, reached: Any, share: Array, noise: Array) -> Float[Array, "rows fresh n"]:
    """A Brownian motion at the time `share`, given that it is at `goal` at the time `reached`."""
    part = share * reciprocal(jnp.asarray(reached, share.dtype))
    return part[:, None] * goal + safe_sqrt(share * (1 - part))[:, None] * noise


@step
def _with_moves(z: Array, rotation: Array | None, fresh: Array, span: Span, moves: Array) -> Array:
    changes = jnp.zeros_like(z.T).at[fresh].set(moves - span.moves, mode="drop")
    return z + unrotated(rotation, changes.T)


@step
def _outcome(held: Holding, span: Span, moves: Array) -> tuple[Array, Array]:
    at = jax.vmap(martingale)
    gains = at(held.laws, span.position + moves, span.after)
    gains -= at(held.laws, span.position, span.before)
    return gains.sum(axis=0), held.residuals.sum(axis=0)
