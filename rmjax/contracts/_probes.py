"""The law of the value's move over a window, from the contract's own steps, on a few paths.

A probe is a path that is continued from a window's start with many draws of the drivers, which are
called its points. Each point runs the contract's `paths` and `amount` to the last date in the
window, and the fitted value stands only for what comes after that date.

A window inside one step passes no date. Its points then run to the step's end, and the value at
the window's end is their mean under the drivers' transition density, as in the stochastic mesh of
Broadie and Glasserman, *A stochastic mesh method for pricing high-dimensional American options*.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._internal._arrays import matmul, power_of_two, safe_sqrt, take_rows
from .._internal._steps import step
from ..proxies._standard import reciprocal
from ..sampling._drivers import turned
from ._backward import FittedSet
from ._contract import Position
from ._martingale import FittedStep, continuation, martingale, value_and_law
from ._netting import FreshBlock, Holding, Windows, steepest, variances
from ._simulation import Count, even_drivers
from ._traced import CrossSection, rotated, unrotated

Found = TypeVar("Found")

CHECKS = 32  # further points, independent and of no weight, that test what the others give
FEWEST_POINTS, _MOST_POINTS = 256, 2_048  # enough for one driver; and a mesh that fits a cache
_TILE, _TILE_NUMBERS = 16, 2**22  # the most probes that share their points, and numbers of paths
_PROBES = 64  # of a block's row, before further effort goes to their points
_JITTER = 0.05  # of the points' width, which moves a tail by more than a stratum
_CURVED = 16  # drivers in which the mesh sees curvature; its density degenerates in many more
_POINTS_A_SLOPE = 8  # further drivers get a slope each, while there are so many points for one


class Plan(NamedTuple):
    """The sizes of the probing, for each block and row.

    Attributes:
        tile: so many probes share their points, so their windows must have the same times.
        span: the most dates that a window passes, and at least 1.
        cuts: whether a window may end between two dates.
        width: of the points along the steepest direction, in standard deviations.
        fresh, pairs: the drivers of a step, and the twins for each probe and sign.
    """

    probes: int
    points: int
    tile: int
    span: int
    cuts: bool
    width: float
    fresh: int
    pairs: int = 1


def plan_of(fitted: FittedSet, rows: int, effort: int, span: int, cuts: bool, width: float) -> Plan:
    """Sizes that make about `effort` points for each of the block's paths."""
    size, fresh = fitted.source.size, fitted.fits[0].steps.fresh.shape[1]
    budget, drivers = effort * size // rows, span * fresh
    # A rare jump must get enough points. The mesh smooths it, but a whole step does not.
    least = FEWEST_POINTS * (1 if drivers <= 1 + cuts else 4)
    most = min(least * drivers**2, _MOST_POINTS)
    points = power_of_two(min(max(budget // _PROBES, least), most))
    probes = min(max(budget // points, 2), size)
    numbers = points * max(fit.contract.width for fit in fitted.fits)
    tile = power_of_two(min(probes, _TILE, _TILE_NUMBERS // numbers))
    return Plan(probes // tile * tile, points, tile, span, cuts, width, fresh)


class Outcome(NamedTuple):
    """The value at a window's end, and its move over the window with the amounts that are paid."""

    value: Float[Array, "probes points"]
    move: Float[Array, "probes points"]


class Twins(NamedTuple):
    """Pairs of whole paths that differ only in a window. The first leads into a tail.

    The difference of their flows, less that of `fitted`, and times `weight`, is an estimate of what
    the fitted value missed in that tail.

    Attributes:
        z: the user's drivers.
        ended: so many steps ran to their end in the probe, which gave the flows as `fitted`.
        leftover: the martingale's move from then to the window's end.
    """

    z: Float[Array, "*probes 2 pairs drivers"]
    ended: Int[Array, "*probes 2 pairs"]
    fitted: Float[Array, "*probes 2 pairs"]
    leftover: Float[Array, "*probes 2 pairs"]
    weight: Float[Array, "*probes"]


class Moves(NamedTuple):
    """What a tile of probes found.

    Attributes:
        weights: the points' probabilities. The last `CHECKS` have none.
        ratios: the likelihood ratios of the real world, within the window.
        true: by the contract's own steps.
        guessed: what an ordinary path with the same drivers takes from the martingale.
        least, running: as in a `Holding`, at the window's end.
        twins: a key, and the chances of the points in a tail, to `Twins`.
    """

    weights: Float[Array, "1 points"]
    ratios: Float[Array, "#probes #points"]
    true: Outcome
    guessed: Outcome
    least: Float[Array, "probes points"]
    running: Float[Array, "probes points"]
    twins: Callable[[PRNGKeyArray, Float[Array, "probes points"]], Twins]


def probe(
    block: FreshBlock,
    stream: int,
    windows: Windows,
    plan: Plan,
    measure: Callable[[PRNGKeyArray, Moves, PyTree], Found],
    context: PyTree = None,
    wanted: Bool[Array, " dates"] | None = None,
) -> Found:
    """What `measure` finds of each probe, along the first two axes: the rows and their probes.

    `measure` is a callable PyTree. It gets, as columns, its part of the `context`, whose arrays
    have a column for each path or for each probe. Windows that start in unwanted steps give zeros.
    """
    fits = zip(block.fitted.netted.positions, block.fitted.fits, strict=True)
    positions = [(x._replace(contract=fit.contract), fit.steps) for x, fit in fits]
    # Without the residuals nothing here has a derivative. That comes from the twins.
    paths = block.z, block.held._replace(residuals=block.held.increments)
    return (_every_probe if wanted is None else _some_probes)(
        block.key, np.int32(stream), positions, *paths, windows, plan, measure, context, wanted
    )


def _probe(
    key: PRNGKeyArray,
    stream: Count,
    positions: list[tuple[Position, FittedStep]],
    z: Float[Array, "n drivers"],
    held: Holding,
    windows: Windows,
    plan: Plan,
    measure: Callable[[PRNGKeyArray, Moves, PyTree], Found],
    context: PyTree,
    wanted: Bool[Array, " dates"] | None,
) -> Found:
    (rows, n), tiles = windows.start.share.shape, plan.probes // plan.tile
    key = jax.random.fold_in(key, stream)
    z, sizes = rotated(positions[0][0].contract.rotation, z), variances(held)[:, 0]

    def cut(x: Array, row: Array, number: Array) -> Array:
        x = jnp.broadcast_to(x[row], (*x.shape[1:-1], max(x.shape[-1], plan.tile)))
        return jax.lax.dynamic_slice_in_dim(x, number * plan.tile % x.shape[-1], plan.tile, axis=-1)

    def one_tile(number: Array) -> Found:
        window, given = jax.tree.map(lambda x: cut(x, number // tiles, number), (windows, context))
        now = jax.tree.map(lambda x: cut(x, window.start.step[0], number), held)
        paths = jax.lax.dynamic_slice_in_dim(z, number * plan.tile % n, plan.tile)
        for_points, for_measure = jax.random.split(jax.random.fold_in(key, number))
        now = now._replace(shift=held.shift)
        moves = _moves(for_points, positions, paths, now, sizes, window, plan)
        return measure(for_measure, moves, jax.tree.map(lambda x: x[..., None], given))

    run = jax.jit(one_tile)

    def if_wanted(wanted: Array, number: Array) -> Found:
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(run, number))
        begun = cut(windows.start.step, number // tiles, number)[0]
        return jax.lax.cond(jnp.append(wanted, False)[begun], run, lambda _: blank, number)

    each = one_tile if wanted is None else functools.partial(if_wanted, wanted)
    found = jax.lax.map(each, jnp.arange(rows * tiles))
    return jax.tree.map(lambda x: x.reshape(rows, plan.probes, *x.shape[2:]), found)


# The first runs four times as fast, and the second compiles in half the time.
_every_probe, _some_probes = step(_probe, "tiled"), step(_probe, "blocked")


def _moves(
    key: PRNGKeyArray,
    positions: list[tuple[Position, FittedStep]],
    z: Float[Array, "probes drivers"],
    now: Holding,
    sizes: Float[Array, " dates"],
    window: Windows,
    plan: Plan,
) -> Moves:
    """One tile, whose row of the holding is `now`. A slot is one of the steps that it touches."""
    start, dtype, (contract, *_) = window.start, z.dtype, positions[0][0]
    first, begun, passed = start.step[0], start.share[0], window.end.step[0] - start.step[0]
    slots, inside, ended = jnp.arange(plan.span + plan.cuts), passed == 0, jnp.maximum(passed, 1)
    before = jnp.where(slots == 0, begun, 0)
    covered = (jnp.where(slots == passed, window.end.share[0], slots < passed) - before).clip(0)
    reached = jnp.where(slots < ended, 1, covered)  # the shares of the steps that the points draw
    every = positions[0][1].fresh
    fresh = every.at[first + slots].get(mode="fill", fill_value=contract.drivers)
    active = (fresh < contract.drivers) & (reached > before)[:, None]

    # Each probe turns the shared points so that their widest coordinate lies where the value rises.
    for_points, for_signs = jax.random.split(key)
    points, weights = _points(for_points, plan, active.ravel(), dtype)
    along = safe_sqrt(covered * sizes[first + slots])[:, None] * active
    along = along[None] * steepest(now.laws).T[:, None]
    signs = jax.random.rademacher(for_signs, (len(z), active.size, 1), dtype)
    normals = jax.vmap(turned)(signs * points.T[None], along.reshape(len(z), -1))
    normals = normals.swapaxes(1, 2).reshape(len(z), -1, *fresh.shape)
    origin = (slots == 0)[None, None, :, None] * start.position.T[:, None, None]
    drawn = origin + safe_sqrt(reached - before)[None, None, :, None] * normals
    moved = safe_sqrt(covered)[None, None, :, None] * normals

    nowhere = jnp.full(contract.drivers, -1)
    place = nowhere.at[fresh.ravel()].set(jnp.arange(fresh.size), mode="drop")

    def with_slots(drawn: Float[Array, "probes k slots fresh"], others: Array) -> Array:
        new = drawn.reshape(*drawn.shape[:2], -1)[..., place]
        return jnp.where((place >= 0)[None, None], new, others)

    def columns(x: Float[Array, "probes points fresh"]) -> Float[Array, "fresh n"]:
        return x.reshape(-1, x.shape[-1]).T

    def repeated(x: Array) -> Array:
        return jnp.repeat(x, len(points), axis=-1)

    rest = (columns(drawn[:, :, ended]), covered[ended] * ~inside) if plan.cuts else None
    paths = with_slots(drawn, z[:, None]).reshape(-1, z.shape[1])
    dates = jnp.minimum(first + slots[: plan.span], len(every) - 1)
    parts, delivered = [], None
    for position, size in zip(positions, now.sizes, strict=True):
        size = repeated(size * (first < len(every)))
        part, delivered = _advance(*position, paths, dates, ended, rest, size, delivered)
        parts.append(part)
    paid, value, leftover, least, running = (
        functools.reduce(jnp.add, x).reshape(len(z), -1) for x in zip(*parts, strict=True)
    )

    # The martingale's guess at the window's start, and at its end or at the first date.
    laws, base = jax.tree.map(repeated, now.laws), now.values[:, None]
    opening = base + martingale(now.laws, start.position, start.share)[:, None]
    share = jnp.full(len(paths), begun + covered[0])
    guess = base + martingale(laws, columns((origin + moved)[:, :, 0]), share).reshape(paid.shape)
    flows = paid + value
    correlation = jnp.where(inside, safe_sqrt(covered[0] * reciprocal(1 - begun)), 1)
    own = points[:, : fresh.shape[1]] * active[:1]

    def past_a_date() -> tuple[Outcome, Outcome]:
        total = flows + leftover
        total, level = total - total[:, :1], total[:, :1]
        move = ~inside * (total - jnp.sum(weights * total, axis=1, keepdims=True))
        guessed = total + level - opening - (passed == 1) * begun * (flows - guess)
        return Outcome(value + leftover, move), Outcome(value + leftover, guessed)

    def in_the_step() -> tuple[Outcome, Outcome]:
        found = _mesh(own, active[0], weights, correlation, flows)
        return found, Outcome(guess, guess - opening)

    true, guessed = jax.lax.cond(inside, in_the_step, past_a_date) if plan.cuts else past_a_date()
    least = jnp.where(inside, now.least[:, None], least)
    running = jnp.where(inside, now.running[:, None], running)
    ratios = jnp.ones((1, 1), dtype)
    if now.shift is not None:
        shift = now.shift[first + slots, :, 0][None, None]
        drift = covered[None, None, :, None] * shift / 2
        ratios = jnp.exp(jnp.sum(shift * (moved - drift), axis=(2, 3)))

    def twins(key: PRNGKeyArray, chances: Float[Array, "probes points"]) -> Twins:
        """Drawn from the positive and the negative part of the tail's law less the usual law."""
        (for_tail, for_pairs, for_later), pairs = jax.random.split(key, 3), plan.pairs
        if plan.cuts:
            chosen = own[_drawn(for_tail, chances, 1)[:, 0]]
            chances = jnp.where(inside, _transition(chosen, own, weights, correlation), chances)
        parts = jnp.stack([chances - weights, weights - chances], axis=1).clip(0)
        index = _drawn(for_pairs, parts, pairs).reshape(len(z), -1)
        later = jax.random.normal(for_later, (len(z), pairs, z.shape[1]), dtype)
        later, steps = jnp.tile(later, (1, 2, 1)), jnp.arange(len(every))[:, None]
        step_of = nowhere.at[every].set(steps, mode="drop")
        open_share = jnp.where(place >= 0, 1 - reached[place // fresh.shape[1]], step_of >= first)
        known = jnp.take_along_axis(drawn, index[:, :, None, None], axis=1)
        whole = with_slots(known, (step_of < first)[None, None] * z[:, None])
        whole = unrotated(contract.rotation, whole + safe_sqrt(open_share)[None, None] * later)
        # One gather from the two stacked is miscompiled by jaxlib 0.10 under the tests' flags.
        fitted, rest = (
            jnp.take_along_axis(x, index, axis=1).reshape(len(z), 2, pairs)
            for x in (flows, leftover)
        )
        weight = (covered.sum() > 0) * parts[:, 0].sum(axis=1)
        whole = whole.reshape(*fitted.shape, -1)
        return Twins(whole, jnp.full(fitted.shape, first + ended), fitted, rest, weight)

    return Moves(weights, ratios, true, guessed, least, running, twins)


class _After(NamedTuple):
    """The amounts up to a date, the value just after it, and the martingale's further move."""

    paid: Float[Array, " n"]
    value: Float[Array, " n"]
    leftover: Float[Array, " n"]
    least: Float[Array, " n"]
    running: Float[Array, " n"]


def _advance(
    position: Position,
    steps: FittedStep,
    z: Float[Array, "n drivers"],
    dates: Int[Array, " span"],
    count: Int[Array, ""],
    rest: tuple[Float[Array, "fresh n"], Float[Array, ""]] | None,
    size: Float[Array, " n"],
    delivered: Bool[Array, "span n"] | None,
) -> tuple[_After, Bool[Array, "span n"] | None]:
    """One position over `count` of the `dates`, by the rules of `hold`; and when it delivers.

    `rest` has the next step's drivers at the window's end, and the share of it that has passed.
    """
    contract = position.contract
    last, passed = contract.dates - 1, jnp.arange(len(dates))[:, None] < count

    def going_on(date: Array, at: CrossSection) -> Float[Array, " n"]:
        own = take_rows(steps, date + 1)
        return continuation(own, at.state, at.amount).clip(own.bounds[0])

    at = jax.vmap(jax.vmap(contract.section, (None, 0)), (0, None), -1)(z, dates)
    held = jnp.broadcast_to(size, (len(dates) + 1, len(z)))  # in each slot
    if delivered is not None:
        held += position.size * jnp.pad(jnp.cumsum(delivered, axis=0), ((1, 0), (0, 0)))
    pays, delivers = passed * held[:-1], None
    if position.exercisable:
        stops = (at.amount > jax.vmap(going_on)(dates, at)) | (dates == last)[:, None]
        held *= jnp.pad(jnp.cumsum(stops, axis=0) == 0, ((1, 0), (0, 0)), constant_values=1)
        pays = passed * held[:-1] * stops
        if position.delivers:
            pays, delivers = 0 * pays, (pays != 0) & (at.amount > 0)
    date, end = dates[count - 1], take_rows(at, count - 1)
    size, then = held[count] * (date < last), take_rows(steps, date + 1)
    value = size * going_on(date, end).clip(None, then.bounds[1])

    def further(z: Array, share: Array) -> Float[Array, " n"]:
        return size * martingale([value_and_law(then, end)[1]], z, jnp.full_like(size, share))

    leftover = jnp.zeros_like(value)
    if rest is not None:
        leftover = jax.lax.cond(rest[1] > 0, further, lambda *_: jnp.zeros_like(value), *rest)
    bounds: PyTree = size * jnp.where(size > 0, *then.bounds), abs(size) * abs(then.bounds).sum()
    return _After(jnp.sum(pays * at.amount, axis=0), value, leftover, *bounds), delivers


def _points(
    key: PRNGKeyArray, plan: Plan, active: Bool[Array, " drivers"], dtype: np.dtype
) -> tuple[Float[Array, "points drivers"], Float[Array, "1 points"]]:
    """Antithetic Sobol points, drawn wide to reach the tail, and their normal probabilities."""
    count, (for_even, for_checks) = len(active), jax.random.split(key)
    draw = functools.partial(even_drivers(count), for_even, shape=(count,), dtype=dtype)
    half = jax.vmap(draw)(jnp.arange(plan.points // 2))
    even = jnp.stack([half, -half], axis=1).reshape(plan.points, count)
    # The others are as wide as leaves the weights the same variance in any dimension.
    others = 1 + active * 0.5 / jnp.sqrt(jnp.maximum(active.sum() - 1, 1).astype(dtype))
    checks = jax.random.normal(for_checks, (CHECKS + 1, count), dtype)
    # A quantile would be biased by its place in its stratum, unless the strata move.
    widths = others.at[0].set(plan.width * jnp.exp(_JITTER * checks[0, 0]))[None]
    weights = jax.nn.softmax(jnp.sum((1 - widths**2) / 2 * even**2, axis=1))
    return jnp.concatenate([widths * even, checks[1:]]), jnp.pad(weights, (0, CHECKS))[None]


def _transition(
    starts: Float[Array, "k fresh"],
    points: Float[Array, "points fresh"],
    weights: Float[Array, "1 points"],
    correlation: Float[Array, ""],
) -> Float[Array, "k points"]:
    """The points' probabilities as the rest of a step's drivers, if the window's are `starts`."""
    starts, points = correlation * starts[:, :_CURVED], points[:, :_CURVED]
    left = jnp.maximum(1 - correlation**2, 1e-4)  # at which float32 still tells the points apart
    squares = jnp.sum(points**2, axis=1)[None] / 2
    logs = (matmul(starts, points.T) - squares) / left + squares + jnp.log(weights)
    return jax.nn.softmax(logs, axis=1)


def _mesh(
    points: Float[Array, "points fresh"],
    active: Bool[Array, " fresh"],
    weights: Float[Array, "1 points"],
    correlation: Float[Array, ""],
    flows: Float[Array, "probes points"],
) -> Outcome:
    """The mean of the `flows`, given that the window's drivers are each point in turn.

    The mean of a Hermite polynomial is that polynomial times a power of the correlation. So the
    flows' best quadratic is a control variate, and the mesh carries only what that leaves.
    """
    i, j = np.triu_indices(min(len(active), _CURVED))
    linear = points.T[: max(len(points) // _POINTS_A_SLOPE, _CURVED)]
    curved = points.T[i] * points.T[j] - ((i == j) & active[i])[:, None]
    terms = jnp.concatenate([jnp.ones_like(weights), linear, curved])
    degrees = np.repeat([0, 1, 2], [1, len(linear), len(curved)])
    normal = matmul(terms * weights, terms.T)
    normal += jnp.diag(jnp.diag(normal) == 0).astype(normal.dtype)
    level, flows = flows[:, :1], flows - flows[:, :1]
    fit = jnp.linalg.solve(normal, matmul(terms * weights, flows.T)).T
    shrunk = fit * jnp.array([0, correlation, correlation**2])[degrees][None]
    transition = _transition(points, points, weights, correlation)
    move = matmul(shrunk, terms) + matmul(flows - matmul(fit, terms), transition.T)
    move *= correlation > 0
    return Outcome(level + fit[:, :1] + move, move)


def _drawn(key: PRNGKeyArray, chances: Float[Array, "*shape points"], count: int) -> Array:
    """`count` independent points for each row of chances."""
    totals = jnp.cumsum(chances, axis=-1)[..., None, :]
    uniform = jax.random.uniform(key, (*chances.shape[:-1], count, 1), chances.dtype)
    return jnp.sum(totals[..., :-1] <= uniform * totals[..., -1:], axis=-1)
