"""Tests of what a contract's state and drivers know at a date.

A state is complete if the earlier states say nothing more about the later amounts. So the errors of
a fitted value are set against functions of those states. The drivers take no part in that test,
since some contracts draw early what becomes known only later. `sees_ahead` finds those.

That test misses what is rare or swings fast. `omits` does not. It takes the paths that a step
surprised, leads others to the same state by different pasts, and compares their later amounts.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._internal._arrays import matmul, on_host, power_of_two, take_rows
from .._internal._batching import map_rows
from .._internal._checks import Valid, is_traced
from .._internal._steps import cond, step
from ..proxies._standard import reciprocal
from ._simulation import side_by_side, simulate
from ._traced import (
    NO_GRADIENT,
    ContractPaths,
    Timeline,
    TracedContract,
    first_difference,
    fixed_normals,
)

# Shares of the value's variance. An exposure's bias is about half of the share that is missed.
WORTH_RECOVERING, MATERIAL = 0.0005, 0.004
_MOST_PATHS, _FEWEST_PATHS, _NUMBERS = 2**13, 2**11, 2**17  # of a test, and their states' size
_CONFIRMING, _BLOCK_NUMBERS = 2**15, 2**23  # paths that confirm a suspicion; numbers in a block
_TESTED = 8  # steps whose errors are tested
_CHANCE = 26.0  # a squared t statistic that the largest of some thousands seldom reaches
_FIRST_CHANCE = 6.0  # at a first look, where a rare event has too few paths for that
_POWERS = 1, 2, 9  # of a bounded curve; the last one sees only the tails
_NOISE, _NEGLIGIBLE = 3.0, 1e-4  # the weights, in the value's variance, of the errors' and amounts'
_PROBES, _PAIRS, _WIDE = 1_024, 128, 2.0  # paths for `sees_ahead`; pairs for a driver, their scale
LATE = 0.02  # the share of the amounts' moves that drivers may bring after their first date
NEVER_LATE = 1e-4  # changes of a driver that are too small for the state to show give less
_MATCHED, _MATCHED_NUMBERS = 2**10, 2**20  # pairs of paths for `omits`, and their derivatives
_NEWTON_STEPS, _SAME = 8, 1e-4  # two states are the same within this share of their usual distance
_MOST_FORESEEN = 4.0  # times its squared surprise, so that no single pair decides the test
_FRESH = 0.7  # the least share of a step's news that its fresh drivers must bring


class ValueErrors(NamedTuple):
    """The fitted value at each step's start, and what the path's later hedged flows add to it."""

    values: Float[Array, "dates n"]
    errors: Float[Array, "dates n"]

    def variances(self, amounts: Float[Array, "dates n"]) -> tuple[Array, Array, Array]:
        """The errors', and the value's with a floor for one that hardly varies; and their unit."""
        span = (amounts.max(axis=1) - amounts.min(axis=1)).max()
        span += span == 0
        values, errors, paid = ((x / span).var(axis=1) for x in (*self, amounts))
        whole = values + _NOISE * errors + _NEGLIGIBLE * paid.max()
        return errors, whole + (whole == 0), span


class Evidence(NamedTuple):
    """Means over paths, for each function of the states up to a date, and each tested error.

    Attributes:
        products, noises: the mean of function times error, both standardised, and of its square.
        weights: the error's variance over the value's.
    """

    products: Float[Array, "dates functions inputs tests"]
    noises: Float[Array, "dates functions inputs tests"]
    weights: Float[Array, " tests"]

    def explained(
        self, steps: Array, own: int, paths: int, chance: float
    ) -> Float[Array, " tested"]:
        """At each step's start, the share of the value's variance that only the past explains.

        An error that is a function of the state is the fit's own, and the present state then
        explains it better than an earlier one does. The contract's `own` inputs come first.
        `chance` is the squared t statistic to pass.
        """
        squares = self.products**2
        dates, functions, inputs, _ = np.indices(squares.shape, sparse=True)
        ahead = dates - jnp.tile(steps - 1, 2).reshape(1, 1, 1, -1)
        present = (ahead == 0) & (functions < len(_POWERS)) & (inputs < own)
        sure = (squares - jnp.maximum(chance * self.noises, _CHANCE) / paths).clip(0)
        past, now = (
            jnp.where(x, sure, 0).max(axis=(0, 1, 2)) for x in ((ahead <= 0) & ~present, present)
        )
        return (self.weights * (past - 2 * now)).reshape(2, -1).max(axis=0)


def _evidence(
    paths: ContractPaths,
    joint: TracedContract | None,
    found: ValueErrors,
    steps: Int[Array, " tested"],
) -> Evidence:
    """The errors at the start of these steps, alone and times the value, against the states.

    The functions are bounded curves in each number, its change and its running sums, and the
    amounts by which those in its extremes exceed its own.
    """
    states, found = paths.states, jax.tree.map(lambda x: x[steps], found)
    if joint is not None:
        states = jnp.concatenate([states, jax.vmap(joint.flat_states, 1, 2)(paths.drivers)], axis=1)
    missed, whole, _ = found.variances(paths.amounts)
    weights = jnp.tile(missed / whole, 2)
    errors = found.errors * reciprocal(abs(found.errors).max(axis=1, keepdims=True))
    tests = _standard(jnp.concatenate([errors, errors * _bounded(*[found.values] * 2)])).T

    def one_date(earlier: Array, x: Float[Array, "inputs n"]) -> tuple[Array, PyTree]:
        last, most, least, total, moved = earlier
        ends = jnp.stack([x, jnp.maximum(most, x), jnp.minimum(least, x)])
        others = jnp.stack([x - last, total + x, moved + abs(x - last)])
        own, rest = (
            jnp.stack([curve**k for k in _POWERS], axis=1)
            for curve in (_bounded(ends, x[None]), _bounded(others, others))
        )
        every = jnp.concatenate([own[:1], own[1:] - own[:1], rest])
        functions = _standard(jax.lax.collapse(every, 0, 2))
        sums = matmul(functions, tests), matmul(functions**2, tests**2)
        return jnp.concatenate([ends, others[1:]]), sums

    start = jnp.stack([states[0]] * 3 + [0 * states[0]] * 2)
    sums: PyTree = jax.lax.scan(one_date, start, states)[1]
    return Evidence(sums[0] / len(tests), sums[1] / len(tests), weights)


class Suspicion(NamedTuple):
    """What a first look at the errors shows.

    Attributes:
        incomplete: whether the earlier states may explain them.
        steps: those that were tested. What a state omits is a surprise in the step that shows it,
            so they are the steps that add the most to the errors' variance.
        surprising: whether one step adds so much to them that a rare omission could matter.
        unhedged: whether the errors are as large as drivers that see ahead would make them.
        paths, errors: of the training, in blocks and side by side.
        units: one over the value's deviation at each step's start.
    """

    incomplete: Valid
    steps: Int[Array, " tested"]
    surprising: Bool[Array, ""]
    unhedged: Bool[Array, ""]
    paths: ContractPaths
    errors: Float[Array, "dates n"]
    units: Float[Array, " dates"]


def paths_to_test(contract: TracedContract) -> int:
    numbers = contract.dates * contract.inputs
    return min(max(power_of_two(_NUMBERS // numbers), _FEWEST_PATHS), _MOST_PATHS)


def suspicion(
    contract: TracedContract, joint: TracedContract | None, paths: ContractPaths, found: ValueErrors
) -> Suspicion:
    seen, amounts = jax.tree.map(on_host, (found, take_rows(paths.amounts, 0)))
    missed, whole, unit = seen.variances(amounts)
    library: ModuleType = jnp if is_traced(missed) else np
    added = -library.diff(missed, append=0) / whole * (np.arange(len(whole)) > 1)
    steps = (-added).argsort()[:_TESTED].astype(np.int32)
    few = paths_to_test(contract)
    first = take_rows(paths, slice(-(-few // amounts.shape[1])))
    look = Partial(_first_look, first, joint, take_rows(found, np.s_[:, :few]), steps)
    incomplete = cond(added.max() > WORTH_RECOVERING, look, lambda: np.False_)
    unhedged = missed.max() > LATE * (whole * (missed > 0)).max()
    surprising, units = added.max() > MATERIAL, 1 / (unit * whole**0.5)
    return Suspicion(incomplete, steps, surprising, unhedged, paths, found.errors, units)


@functools.partial(step, work="blocked")
def _first_look(
    blocks: ContractPaths, joint: TracedContract | None, found: ValueErrors, steps: Array
) -> Bool[Array, ""]:
    n, own = found.values.shape[1], blocks.states.shape[2]
    paths = jax.tree.map(lambda x: side_by_side(x)[..., :n], blocks)
    shares = _evidence(paths, joint, found, steps).explained(steps, own, n, _FIRST_CHANCE)
    return shares.max() > WORTH_RECOVERING


class Missed(NamedTuple):
    """The largest share of a value's variance that only earlier states explain, and its date."""

    share: Any
    date: Any


@step
def confirmed(
    key: PRNGKeyArray,
    contract: TracedContract,
    joint: TracedContract | None,
    hedge: Callable[..., PyTree],
    steps: Int[Array, " tested"],
    exercisable: bool,
) -> Missed:
    """The test on fresh, independent paths, since Sobol points can tie the drivers of two dates."""
    size = min(paths_to_test(contract), power_of_two(_BLOCK_NUMBERS // contract.width))

    def on_block(key: PRNGKeyArray) -> Evidence:
        paths = simulate(contract, jax.random.normal(key, (size, contract.drivers), contract.dtype))
        hedged = hedge(paths, {}, exercisable)

        def back(later: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            amount, increment, stop = row
            flows = (jnp.where(stop, amount, later) if exercisable else amount + later) - increment
            return flows, flows

        rows = paths.amounts, hedged.increments, hedged.stops
        flows = jax.lax.scan(back, jnp.zeros_like(paths.amounts[0]), rows, reverse=True)[1]
        return _evidence(paths, joint, ValueErrors(hedged.values, flows - hedged.values), steps)

    keys = jax.random.split(jax.random.fold_in(key, _CONFIRMING), _CONFIRMING // size)
    found = jax.tree.map(lambda x: x.mean(axis=0), jax.lax.map(on_block, keys))
    shares = found.explained(steps, contract.inputs, _CONFIRMING, _CHANCE)
    return Missed(shares.max(), steps[shares.argmax()] - 1)


def omits(contract: TracedContract, timeline: Timeline, doubt: Suspicion) -> Bool[Array, "2"]:
    """What `_omitted` finds, if there is cause to ask and the paths have derivatives."""
    count = min(max(_MATCHED_NUMBERS // (contract.width * contract.inputs), _PAIRS), _MATCHED)
    nothing: Any = np.zeros(2, bool)

    def test() -> Array:
        pairs = _surprised_pairs(doubt.paths, doubt.errors, doubt.steps, doubt.units, count)
        return _omitted(contract, timeline.first, pairs)

    try:
        return cond(doubt.surprising, test, lambda: nothing)
    except NO_GRADIENT:
        return nothing


class _Pair(NamedTuple):
    """A path that the step after `date` surprised, and another whose state was then near its own.

    Attributes:
        spread: the mean distance between this path's state and others'.
        surprise: what the fitted step left unexplained.
        share: of the value's variance, in all the surprises from which this one was drawn.
    """

    date: Int[Array, ""]
    one: Float[Array, " drivers"]
    other: Float[Array, " drivers"]
    spread: Float[Array, " inputs"]
    surprise: Float[Array, ""]
    share: Float[Array, ""]


@functools.partial(step, work="blocked")
def _surprised_pairs(
    blocks: ContractPaths, errors: Float[Array, "dates n"], steps: Array, units: Array, count: int
) -> _Pair:
    """Paths and steps in proportion to their squared surprise, so that a rare one is not missed."""
    size = blocks.drivers.shape[-1]
    surprises = errors[steps] - jnp.take(errors, steps + 1, axis=0, mode="fill", fill_value=0)
    shares = jnp.cumsum((steps > 1)[:, None] * (surprises * units[steps, None]) ** 2)
    picks = jnp.searchsorted(shares, shares[-1] * (jnp.arange(count) + 0.5) / count)

    def pair(row: tuple[Array, Array]) -> _Pair:
        (place, path), among = jnp.divmod(row[0], errors.shape[1]), row[1] % len(blocks.drivers)
        (block, column), date = jnp.divmod(path, size), steps[place] - 1
        gaps = abs(blocks.states[among, date] - blocks.states[block, date, :, column][:, None])
        spread, itself = gaps.mean(axis=1), (among == block) & (jnp.arange(size) == column)
        nearest = jnp.argmin(jnp.where(itself, jnp.inf, matmul(reciprocal(spread), gaps)))
        drivers = blocks.drivers[block, :, column], blocks.drivers[among, :, nearest]
        return _Pair(date, *drivers, spread, surprises[place, path], shares[-1] / errors.shape[1])

    return jax.lax.map(pair, (picks, jnp.arange(count)))


@functools.partial(step, work="brief")
def _omitted(contract: TracedContract, first: Array, pairs: _Pair) -> Bool[Array, "2"]:
    """Whether the state omits something before these surprises; and whether a memory of the
    central future alone would still do so.

    Gauss and Newton's method moves the known drivers of the other path until its state is that of
    the first. Both then go on with the same drivers. Their gaps on two independent futures have a
    product whose mean is the square of the gap in value.
    """

    def compared(row: tuple[_Pair, Array]) -> tuple[Array, Float[Array, "3"]]:
        (date, one, other, spread, surprise, _), fresh = row
        is_known, later = first <= date, jnp.arange(contract.dates) > date

        def state(z: Array) -> tuple[Array, Array]:
            return (contract.flat_states(jnp.where(is_known, z, 0))[date],) * 2

        def closer(z: Array, _: None) -> tuple[Array, PyTree]:
            slopes, now = jax.jacrev(state, has_aux=True)(z)
            unit = reciprocal(jnp.linalg.norm(slopes := jnp.nan_to_num(slopes), axis=1))
            slopes, gap = unit[:, None] * slopes, goal - now
            normal = matmul(slopes, slopes.T) + _SAME * jnp.eye(len(gap), dtype=z.dtype)
            move = matmul(jnp.linalg.solve(normal, unit * gap), slopes)
            return z + move / jnp.maximum(jnp.linalg.norm(move) / _WIDE, 1), (z, gap)

        goal = state(one)[0]
        tried, gaps = jax.lax.scan(closer, other, length=_NEWTON_STEPS)[1]
        pasts, futures = jnp.stack([one, tried[-1]]), jnp.stack([0 * one, one, fresh])
        joined = jnp.where(is_known[None, None], pasts[:, None], futures[None])
        sums = jnp.sum(later[None, None] * jax.vmap(jax.vmap(contract.paid))(joined), axis=2)
        close = abs(gaps[-1]) <= _SAME * spread + 4 * jnp.finfo(one.dtype).eps * abs(goal)
        is_matched = close.all() & jnp.isfinite(sums).all()
        return is_matched, (sums[0] - sums[1]) * reciprocal(abs(surprise))

    fresh = fixed_normals(pairs.one.shape, contract.dtype)
    matched, gaps = map_rows(compared, (pairs, fresh), task=None)
    gaps = jnp.where(matched[:, None], gaps, 0)
    products = jnp.stack([gaps[:, 1:], gaps[:, 1:] - gaps[:, :1]]).prod(axis=2)
    signs = jnp.sign(products) * (abs(products) > MATERIAL)
    is_sure = signs.sum(axis=1) > jnp.sqrt(_FIRST_CHANCE * abs(signs).sum(axis=1))
    foreseen = pairs.share[0] * products.clip(-_MOST_FORESEEN, _MOST_FORESEEN).sum(axis=1)
    return is_sure & (foreseen > MATERIAL * matched.sum())


def _bounded(x: Float[Array, "*rows n"], like: Float[Array, "*#rows n"]) -> Float[Array, "*rows n"]:
    centre = like.mean(axis=-1, keepdims=True)
    x = (x - centre) * reciprocal(abs(like - centre).mean(axis=-1, keepdims=True))
    return x / (2 + abs(x))


def _standard(x: Float[Array, "*rows n"]) -> Float[Array, "*rows n"]:
    x -= x.mean(axis=-1, keepdims=True)
    return x * reciprocal(jnp.sqrt(jnp.mean(x**2, axis=-1, keepdims=True)))


@step
def sees_ahead(
    contract: TracedContract, timeline: Timeline, joint: TracedContract | None = None
) -> Float[Array, ""]:
    """How far the drivers that a date counts as known hold what is known only later, from 0 to 1.

    One driver for a time of default moves the amounts on paths whose states show it only later.
    The first drivers of a Brownian bridge leave little of each step's news to the others.
    """
    z, first = fixed_normals((_PROBES, contract.drivers), contract.dtype), timeline.first
    shown, wide, partners = joint or contract, _WIDE * z[:_PAIRS], _WIDE * z[-_PAIRS:]

    def moves(driver: Array) -> Float[Array, " 2"]:
        """Of the amounts: where the driver shows late, and anywhere."""
        changed = jnp.where(jnp.arange(contract.drivers)[None] == driver, partners, wide)
        seen = first_difference(shown, wide, changed)
        before, after = jnp.split(contract.amounts(jnp.concatenate([wide, changed])), 2, axis=1)
        sizes = jnp.nan_to_num(abs(after - before).sum(axis=0), posinf=0)
        return jnp.stack([sizes * (seen > first[driver]), sizes]).sum(axis=1)

    def fresh_share(date: Array) -> Float[Array, ""]:
        both = jnp.concatenate([z, jnp.where(first[None] < date, z, 0)])
        states = map_rows(shown.flat_states, both, task=None)
        (start, _), (end, foreseen) = (jnp.split(states[:, k].T, 2, 1) for k in (date - 1, date))
        news = jnp.var(end, 1) * (1 - jnp.mean(_standard(start) * _standard(end), 1) ** 2)
        return jnp.nanmax(jnp.var(end - foreseen, 1) / jnp.where(news > 0, news, jnp.nan))

    early = jax.lax.top_k(-first, min(contract.drivers, _TESTED + 2 * timeline.room))[1]
    late, every = jax.lax.map(moves, early).sum(axis=0)
    dates = np.unique(np.linspace(1, max(contract.dates - 1, 1), _TESTED).astype(np.int32))
    shares = jax.lax.map(fresh_share, dates)
    is_stale = (jnp.nanmedian(shares) < _FRESH) & (contract.dates > 1)
    return jnp.where(is_stale, 1, late * reciprocal(every))
