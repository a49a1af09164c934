"""The tail of the value's move over a window, given the state at the window's start.

The mean of a tail over the states has three parts:

1. Probes give the tail on a few paths, from the contract's own steps.
2. Twin paths into that tail show what the fitted value missed there, by their own later flows. So
   the regression's error has an effect of second order, and the tail has a derivative.
3. The martingale guesses the tail on every path. That and the fitted value are control variates
   for the choice of probes, and the martingale is one for the twins. Each has the coefficient that
   the probes show it to deserve.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._internal._arrays import matmul, resized, safe_sqrt
from .._internal._blocks import map_blocks
from .._internal._checks import require, require_level
from .._internal._steps import step
from ..proxies._standard import reciprocal
from ._backward import FittedSet
from ._martingale import StepLaw, martingale
from ._netting import (
    FreshBlock,
    Holding,
    Windows,
    hold,
    laws_at,
    move_in_step,
    pick,
    real_world_ratio,
    steepest,
    sum_before,
    variances,
)
from ._probes import CHECKS, FEWEST_POINTS, Moves, Plan, Twins, plan_of

_EFFORT = 128  # points for each path, which together cost about as much as the twins and the rest
_TWIN_DATES, _MOST_TWINS = 64, 16  # for each path and sign: the twins' dates, and their most
_HALVINGS = 24  # of the range of a probe's moves, which leaves one point or a tie
_ROUGHLY = 14  # halvings for the jackknife, which then errs by under a ten-thousandth of the range
_HALVED = 2.5  # the bias on half the points over that on all: 2 if they were independent, 4 at best
_SMOOTH = 0.25  # of a tail; halves that differ from it by more have missed a rare jump
_KINKS = -6, -1.4, -0.7, 0, 0.7, 1.4  # of the value's controls, in mean absolute deviations
_RIDGE = 1e-3  # of the controls' mean squares, since they may be collinear
_REMAINDER = 0.25  # of the twins' correction; under a fifth of it was left on a poorly fitted kink
_SKEW = 0.0015  # several drivers on one clock misread a window's skew, by so much of a swap's tail
_REGIONS = "low", "middle", "high"  # of the value at the window's start
_EDGE = 0.6  # mean absolute deviations, which cuts a normal law into about equal regions


class TailRequest(NamedTuple):
    """The quantile at `level` of each of the `signs` times the move, or the mean beyond it."""

    level: float
    signs: tuple[int, ...]
    shortfall: bool = False

    @property
    def deviations(self) -> float:
        """The same tail of a standard normal."""
        quantile = float(scipy.special.ndtri(self.level))
        beyond = np.exp(-(quantile**2) / 2) / (2 * np.pi) ** 0.5 / (1 - self.level)
        return float(beyond) if self.shortfall else quantile


def checked_request(
    level: float, name: str, signs: tuple[int, ...], shortfall: bool = False
) -> TailRequest:
    require_level(level)
    require(level > 0.5, f"{name} is the probability below the tail, such as 0.99; got {level}.")
    return TailRequest(float(level), signs, bool(shortfall))


def planned(
    request: TailRequest, fitted: FittedSet, rows: int, span: int, cuts: bool, grows: bool = False
) -> Plan:
    """The sizes for a tail. A tenth of the points then lie beyond a normal one.

    One that `grows` by further rounds, as far as its errors need, takes lighter ones.
    """
    width = max(request.deviations / float(scipy.special.ndtri(0.9)), 1.5)
    plan = plan_of(fitted, rows, _EFFORT // (1 + grows), span, cuts, width)
    twins = fitted.source.size * min(max(_TWIN_DATES // len(fitted.netted.years), 1), _MOST_TWINS)
    pairs = twins // (1 + 2 * grows) // (2 * rows * plan.probes)
    return plan._replace(pairs=max(pairs, 1))


class ProbedTail(NamedTuple):
    """The tail in each probe's state, before the twins' correction.

    Attributes:
        exceeded: the share of independent moves that exceed its quantile.
        moving: 1 where the value can move at all, and else 0.
    """

    value: Float[Array, "*probes signs"]
    exceeded: Float[Array, "*probes signs"]
    moving: Float[Array, "*probes signs"]
    twins: Twins


def probed_tail(
    request: TailRequest, key: PRNGKeyArray, moves: Moves, context: None = None
) -> ProbedTail:
    """A measure for `probe`.

    In several drivers, a tail from so few points has a bias in proportion to its variance. A
    jackknife on their two halves removes that.
    """
    weights, tail = moves.weights * moves.ratios, 1 - request.level

    def tail_of(x: Array, weights: Array, halvings: int) -> tuple[Array, Array, Array]:
        """Along the last axis: the quantile, the figure, and the points' weights in that figure."""

        def total(y: Array) -> Array:
            return jnp.sum(weights * y, axis=-1, keepdims=True)

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            higher = total(x > middle) > tail
            return jnp.where(higher, middle, ends[0]), jnp.where(higher, ends[1], middle)

        weights /= weights.sum(axis=-1, keepdims=True)
        least, most = x.min(axis=-1, keepdims=True), x.max(axis=-1, keepdims=True)
        low, high = jax.lax.fori_loop(0, halvings, halve, (least, most))
        near = (x >= low) & (x <= high) & (weights > 0)
        value = quantile = jnp.max(jnp.where(near, x, least), axis=-1, keepdims=True)
        chances, beyond = weights * near * reciprocal(total(near)), x > quantile
        if request.shortfall:
            value += total((x - quantile).clip(0)) / tail
            chances = weights * beyond / tail + chances * (1 - total(beyond) / tail)
        return quantile, value[..., 0], chances

    def one_side(key: PRNGKeyArray, sign: Array) -> ProbedTail:
        x = sign * moves.true.move
        quantile, value, chances = tail_of(x, weights, _HALVINGS)
        if x.shape[1] > FEWEST_POINTS + CHECKS:
            halves, masses = (y[:, :-CHECKS].reshape(len(y), 2, -1) for y in (x, weights))
            gap = value - tail_of(halves, masses, _ROUGHLY)[1].mean(axis=1)
            value += (abs(gap) < _SMOOTH * abs(value)) * gap / (_HALVED - 1)
        exceeded = jnp.mean((moves.ratios * (x > quantile))[:, -CHECKS:], axis=1)
        moving = (x.max(axis=1) > x.min(axis=1)).astype(x.dtype)
        return ProbedTail(value, exceeded, moving, moves.twins(key, chances))

    signs = jnp.array(request.signs, weights.dtype)
    return jax.vmap(one_side, out_axes=1)(jax.random.split(key, len(signs)), signs)


class Missed(NamedTuple):
    """What the twins' hedged flows add to the move in each probe's tail, and their hedge's part."""

    flows: Float[Array, "rows probes signs"]
    hedge: Float[Array, "rows probes signs"]


def missed_by_fit(block: FreshBlock, twins: Twins, pairs: int | None = None) -> Missed:
    """From so many of each probe's `pairs`, or from all."""

    def flows(chunk: tuple[Array, Array]) -> Missed:
        return _hedged_after(hold(block.fitted, chunk[0], block.live), chunk[1])

    rows = _in_whole_blocks(twins, pairs, len(block.z))
    return _gaps(map_blocks(flows, rows, len(block.z)), twins, pairs)


@functools.partial(step, work="brief")
def _in_whole_blocks(twins: Twins, pairs: int | None, size: int) -> tuple[Array, Array]:
    z, ended = twins.z[..., :pairs, :], twins.ended[..., :pairs].ravel()
    return resized((z.reshape(len(ended), -1), ended), -(-len(ended) // size) * size)


@step
def _hedged_after(held: Holding, ended: Int[Array, " n"]) -> Missed:
    """All the flows, less today's fitted value and the martingale after so many steps; and that."""
    before = jnp.arange(len(held.values))[:, None] < ended[None]
    flows = jnp.sum(held.residuals + before * held.increments, axis=0)
    return Missed(flows, jnp.sum(~before * held.increments, axis=0))


@functools.partial(step, work="brief")
def _gaps(found: Missed, twins: Twins, pairs: int | None) -> Missed:
    """The hedge has mean 0 only after the window, whose drivers were chosen."""

    def gap(x: Array, known: Array) -> Float[Array, "rows probes signs"]:
        known = known[..., :pairs]
        errors = x[: known.size].reshape(known.shape) - known
        return twins.weight * jnp.mean(errors[..., 0, :] - errors[..., 1, :], axis=-1)

    return Missed(gap(found.flows, twins.fitted), gap(found.hedge, twins.leftover))


@functools.partial(step, work="tiled")
def guesses(held: Holding, windows: Windows, request: TailRequest) -> list[Float[Array, "rows n"]]:
    """For each sign. Past its first step a window has that step's law, and its own variance."""
    sizes, (start, end) = variances(held), windows
    own = pick(sizes, start.step)
    total = sum_before(sizes, end) - sum_before(sizes, start)
    total += end.share * pick(sizes, end.step) - start.share * own
    equivalent = total.clip(0) * reciprocal(own)
    length = jnp.minimum(equivalent, end.step - start.step + end.share - start.share).clip(0)

    def at_ends(laws: list[StepLaw], position: Array, share: Array, length: Array) -> Array:
        """The martingale after a further `length` of its step, at two points that bound a tail."""
        far = request.deviations * safe_sqrt(length)[None] * steepest(laws)
        points = position[None] + jnp.stack([far, -far])
        return jax.vmap(martingale, (None, 0, None))(laws, points, share + length)

    ends = jax.vmap(at_ends)(laws_at(held, start), start.position, start.share, length)
    gain, base = safe_sqrt(equivalent * reciprocal(length)), move_in_step(held, start)
    return [gain * jnp.max(sign * (ends - base[:, None]), axis=1) for sign in request.signs]


def at_probes(x: Float[Array, "rows *shape n"], plan: Plan) -> Float[Array, "rows probes *shape"]:
    """Each row on its own probes."""
    paths = np.arange(len(x) * plan.probes).reshape(len(x), -1) % x.shape[-1]
    return jnp.moveaxis(x, -1, 1)[np.arange(len(x))[:, None], paths]


class BlockTail(NamedTuple):
    """The tail on the probes with the twins' correction, and that correction.

    Attributes:
        ratios: the real world's likelihood ratios of the probes' states.
        controls: on the probes, less their means over all the paths.
        checks: by region, the probes' share, and that times their rate of exceedance.
    """

    values: Float[Array, "*blocks rows probes signs"]
    correction: Float[Array, "*blocks rows probes signs"]
    ratios: Float[Array, "*blocks rows probes 1"]
    controls: Float[Array, "*blocks rows probes signs controls"]
    checks: Float[Array, "*blocks 2 signs regions"]


def block_tail(
    block: FreshBlock, windows: Windows, found: ProbedTail, request: TailRequest, plan: Plan
) -> BlockTail:
    """Of the tail in the real world. One for both sides is a margin, and is never negative."""
    missed, guessed = missed_by_fit(block, found.twins), guesses(block.held, windows, request)
    return _block_tail(block.held, windows, found, missed, guessed, request, plan)


@step
def _block_tail(
    held: Holding,
    windows: Windows,
    found: ProbedTail,
    missed: Missed,
    guesses: list[Float[Array, "rows n"]],
    request: TailRequest,
    plan: Plan,
) -> BlockTail:
    probed, guessed = found.value, jnp.stack(guesses, axis=1)
    signs = jnp.array(request.signs, probed.dtype)[None, None]
    if len(guesses) > 1:
        probed, guessed, signs = probed.clip(0), guessed.clip(0), (probed > 0) * signs
    values = pick(held.values, windows.start.step)
    ratios = jnp.broadcast_to(real_world_ratio(held, windows.start), values.shape)[:, None]
    gaps = values - values.mean(axis=1, keepdims=True)
    scores = gaps * reciprocal(abs(gaps).mean(axis=1, keepdims=True))
    kinks = np.array(_KINKS, gaps.dtype)[None, :, None]
    of_value = abs(scores[:, None].clip(_KINKS[0], -_KINKS[0]) - kinks)
    controls = ratios * jnp.concatenate([guessed, of_value], axis=1)
    controls = at_probes(controls, plan) - controls.mean(axis=2)[:, None]
    guessed, of_value = jnp.split(controls, [len(guesses)], axis=2)
    of_value = jnp.broadcast_to(of_value[:, :, None], (*guessed.shape, of_value.shape[2]))
    scores, own = at_probes(scores, plan), at_probes(ratios, plan)
    controls = jnp.concatenate([jnp.stack([guessed, own * signs * missed.hedge], 3), of_value], 3)

    region = jax.nn.one_hot(1 * (scores > -_EDGE) + (scores > _EDGE), 3, dtype=gaps.dtype)
    checks = jnp.stack([found.moving, found.exceeded])[..., None] * region[None, :, :, None]
    correction = signs * missed.flows
    return BlockTail(probed + correction, correction, own, controls, checks.mean((1, 2)))


class MeanTail(NamedTuple):
    """Each block's estimate of the tail's mean over the states.

    Attributes:
        allowance: for the standard error. The fitted value's error of second order is taken to be a
            share of the correction of first order. Cutting a step of several drivers adds `_SKEW`.
        checks: as in a `BlockTail`.
    """

    mean: Float[Array, "blocks rows signs"]
    allowance: Float[Array, "blocks rows signs"]
    checks: Float[Array, "blocks 2 signs regions"]

    def exceedances(self, side: int) -> dict[str, Float[Array, ""]]:
        tried, beyond = self.checks[:, :, side].sum(axis=0)
        by_region = dict(zip(_REGIONS, beyond * reciprocal(tried), strict=True))
        return {"overall": beyond.sum() * reciprocal(tried.sum())} | by_region


@functools.partial(step, work="brief")
def mean_tail(blocks: BlockTail, plan: Plan) -> MeanTail:
    """The probes' mean, less the controls' times their slopes from least squares."""

    def controlled(
        x: Float[Array, "blocks probes controls"], y: Float[Array, "blocks probes"]
    ) -> Array:
        """Each block takes its slopes from the others, so that they add no bias."""
        x *= reciprocal(abs(x).max(axis=(0, 1), keepdims=True))
        x *= reciprocal(jnp.sqrt(jnp.mean(x**2, axis=(0, 1), keepdims=True)))
        own = matmul(x.swapaxes(1, 2), jnp.concatenate([x, (y - y.mean())[..., None]], axis=2))
        others = own.sum(axis=0, keepdims=True) - own
        normal = others[..., :-1] + (_RIDGE * y.size * jnp.eye(x.shape[2], dtype=x.dtype))[None]
        return jnp.sum(jnp.linalg.solve(normal, others[..., -1:])[..., 0] * x.mean(axis=1), axis=1)

    both = jnp.stack([blocks.values, blocks.correction]) * blocks.ratios[None]
    each = functools.partial(jax.vmap(jax.vmap(controlled, 2, 1), 1, 1), blocks.controls)
    mean, correction = both.mean(axis=3) - jax.vmap(each)(jax.lax.stop_gradient(both))
    misread = jnp.copysign(
        _SKEW * (plan.cuts and plan.fresh > 1) * mean, correction.mean(axis=0, keepdims=True)
    )
    return MeanTail(mean, _REMAINDER * correction + misread, blocks.checks)
