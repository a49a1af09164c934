"""The tail of the value's move over a window, given the state at the window's start.

The martingale's move is a polynomial in normal drivers. It is followed along lines in the direction
in which it rises fastest, where the normal law is integrated by cells, and only the lines' places
are drawn. This is the line sampling of Koutsourelakis, Pradlwarter and Schuëller, *Reliability of
structures in high dimensions, part I: algorithms and applications*.

That says which drivers make up the tail. The twin path that takes those drivers says what the move
then is, by its own flows. So the regression's error has an effect of second order.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._internal._arrays import matmul, on_device, safe_sqrt
from .._internal._checks import require, require_level
from .._internal._steps import step
from ..proxies._standard import reciprocal
from ._martingale import DEGREES, StepLaw, martingale
from ._netting import (
    FreshBlock,
    Holding,
    Twin,
    Windows,
    laws_at,
    move_in_step,
    pick,
    real_world_ratio,
    sum_before,
)
from ._regression import in_tiles
from ._simulation import Count, running_sum, side_by_side

# The outer cells end where the normal tail is these multiples of the one that is wanted. So a move
# that rises along the line, or one that is symmetric, has its quantile at the end of a cell.
_MULTIPLES = 1e-4, 1 / 64, 1 / 8, 1 / 3, 0.5, 0.6, 0.75, 1, 1.4, 2, 4
_MIDDLE = np.linspace(-1.8, 1.8, 19)  # the ends of the other cells, in standard deviations
_REACH = 3.5  # standard deviations, within which the polynomial is evaluated
_LINES, _HALVINGS = 32, 15  # for each path; the bisection ends well within the lines' own error
_TILE = 64  # paths whose lines fit a CPU's cache
_REGIONS = "low", "middle", "high"  # of the value at the window's start
_EDGE = 0.6  # mean absolute deviations, which cuts a normal law into about equal regions
_SLACK, _LEAST_SLACK = 0.05, 0.01  # of the mean quantile, and of the largest step's deviation
_FACTOR, _DEVIATIONS = 1.5, 4.0  # by which a rate of exceedance must be off to fail, beyond chance


class TailRequest(NamedTuple):
    """The quantile at `level`, or the mean beyond it."""

    level: float
    shortfall: bool = False


def checked_request(level: float, name: str, shortfall: bool = False) -> TailRequest:
    require_level(level)
    require(level > 0.5, f"{name} is the probability below the tail, such as 0.99; got {level}.")
    return TailRequest(float(level), bool(shortfall))


class TwinTail(NamedTuple):
    """One side's tail over a block's windows.

    Attributes:
        rough: a cheap guess for every window.
        quantile, value: the martingale's quantile and measure, for each path's own window.
        twin: the path that is sent into that tail.
    """

    rough: Float[Array, "rows n"]
    quantile: Float[Array, " n"]
    value: Float[Array, " n"]
    twin: Twin

    def corrected(self, sign: Array | int, residuals: Float[Array, " n"]) -> Float[Array, " n"]:
        """The true measure's estimate, given the `residuals` of an ordinary path in the window."""
        return sign * (self.twin.gain + self.twin.residuals - residuals)


class Exceedances(NamedTuple):
    """By region, the shares of paths that are tried, and whose move exceeds its quantile.

    `surely` and `nearly` raise and lower the quantile a little, since a small miss does no harm.
    """

    tried: Float[Array, "*blocks regions"]
    beyond: Float[Array, "*blocks regions"]
    surely: Float[Array, "*blocks regions"]
    nearly: Float[Array, "*blocks regions"]

    def rates(self) -> dict[str, Float[Array, ""]]:
        tried, beyond = self.tried.sum(axis=0), self.beyond.sum(axis=0)
        by_region = dict(zip(_REGIONS, beyond * reciprocal(tried), strict=True))
        return {"overall": beyond.sum() * reciprocal(tried.sum())} | by_region

    def fail(self, level: float, paths: Count) -> Bool[Array, ""]:
        """A test of coverage, in each region and overall."""
        tried, _, surely, nearly = (paths * jnp.append(x.mean(0), x.mean(0).sum()) for x in self)
        due = (1 - level) * tried
        chance = _DEVIATIONS * jnp.sqrt(_FACTOR * due + 1)
        return jnp.any((surely > _FACTOR * due + chance) | (nearly < due / _FACTOR - chance))


def poor_coverage(figure: str, rates: dict[str, Array], level: float) -> str:
    """The sentence for `Exceedances` that fail."""
    low, middle, high = (f"{float(rates[region]):.2%}" for region in _REGIONS)
    return (
        f"The quantile behind {figure} was exceeded on {float(rates['overall']):.2%} of fresh"
        f" paths, where {1 - level:.2%} is due: on {low}, {middle} and {high} where the value is"
        " low, middling and high. The mean over the states is corrected for that, to first order,"
        " but the figure for one state may be far off. The martingale hedges this contract poorly"
        " there, as it does near a kinked payoff. Add dates, raise `training`, or check that the"
        " state is complete."
    )


class MeanTail(NamedTuple):
    """By row, the mean of the tail over the states, and an allowance for its bias."""

    mean: Float[Array, "*blocks rows"]
    allowance: Float[Array, "*blocks rows"]
    exceedances: Exceedances


def twin_tail(
    block: FreshBlock, windows: Windows, request: TailRequest, sign: int, stream: int
) -> TwinTail:
    """The tail of `sign` times the move. Calls that must be independent differ in `stream`."""
    side = on_device(float(sign), block.z.dtype)
    rough, tail, moves = _into_tail(block.key, np.int32(stream), block.held, windows, request, side)
    return TwinTail(rough, tail.quantile, tail.value, block.twin(windows.own, moves))


def mean_tail(
    block: FreshBlock, windows: Windows, request: TailRequest, sign: int, stream: int, floored: bool
) -> MeanTail:
    """The mean of `twin_tail`, or of its positive part if it is `floored`."""
    tail = twin_tail(block, windows, request, sign, stream)
    return _mean_tail(block.held, windows, tail, on_device(float(sign), block.z.dtype), floored)


def variances(held: Holding) -> Float[Array, "dates 1"]:
    """Of the martingale over each step, in units of the largest increment."""
    scaled = held.increments * reciprocal(abs(held.increments).max())
    return jnp.mean(scaled**2, axis=1, keepdims=True)


class WindowLaw(NamedTuple):
    """The move over a window on each path, as a function of standard normal drivers `u`.

    Attributes:
        base: the martingale at the start.
        centre, spread: at the end, the step's drivers are at `centre + spread * u`.
        share: of the step that has then passed, which exceeds 1 if the window is longer.
        gain: a factor on the move.
    """

    laws: list[StepLaw]
    base: Float[Array, " n"]
    centre: Float[Array, "fresh n"]
    spread: Float[Array, " n"]
    share: Float[Array, " n"]
    gain: Float[Array, " n"]

    def move(self, u: Float[Array, "fresh n"]) -> Float[Array, " n"]:
        position = self.centre + self.spread[None] * u
        return self.gain * (martingale(self.laws, position, self.share) - self.base)

    def steepest(self) -> Float[Array, "fresh n"]:
        """The direction of the move's gradient, or of the first driver where it has none."""
        fixed = jax.lax.stop_gradient(self)
        slope = jax.grad(lambda u: fixed.move(u).sum())(jnp.zeros_like(fixed.centre))
        peak = abs(slope).max(axis=0, keepdims=True)
        slope = jnp.where(peak > 0, slope / peak, jnp.zeros_like(slope).at[0].set(1))
        return slope / jnp.linalg.norm(slope, axis=0, keepdims=True)

    def rough_quantile(self, level: float) -> Float[Array, " n"]:
        """A guess from two points, which is right for a move that rises in one direction."""
        far = float(scipy.special.ndtri(level)) * self.steepest()
        return jax.vmap(self.move)(jnp.stack([far, -far])).max(axis=0)


class LineTail(NamedTuple):
    """The quantile, the measure, and a random one of the drivers `u` that make up the measure."""

    quantile: Float[Array, " n"]
    value: Float[Array, " n"]
    point: Float[Array, "fresh n"]


def _window_laws(held: Holding, windows: Windows, sign: Array) -> WindowLaw:
    """For each row. Past its first step a window has that step's law, and its own variance."""
    sizes, start, end = variances(held), windows.start, windows.end
    own = pick(sizes, start.step)
    total = sum_before(sizes, end) - sum_before(sizes, start)
    total += end.share * pick(sizes, end.step) - start.share * own
    equivalent = total.clip(0) * reciprocal(own)
    length = jnp.minimum(equivalent, end.step - start.step + end.share - start.share).clip(0)
    centre = start.position
    if held.shift is not None:
        centre += length[:, None] * pick(held.shift, start.step)
    laws, base = laws_at(held, start), move_in_step(held, start)
    gain = sign * safe_sqrt(equivalent * reciprocal(length))
    return WindowLaw(laws, base, centre, safe_sqrt(length), start.share + length, gain)


@step
def _into_tail(
    key: PRNGKeyArray,
    stream: Count,
    held: Holding,
    windows: Windows,
    request: TailRequest,
    sign: Array,
) -> tuple[Float[Array, "rows n"], LineTail, Float[Array, "dates fresh n"]]:
    """Every window's guess, the own window's tail, and the drivers' moves that lead into that."""
    own, laws = windows.own, _window_laws(held, windows, sign)
    rough = jax.vmap(lambda law: law.rough_quantile(request.level))(laws)
    tiles = in_tiles(jax.tree.map(lambda x: pick(x, own.row)[0], laws), _TILE)
    keys = jax.random.split(jax.random.fold_in(key, stream), len(tiles.base))
    tail = jax.tree.map(
        side_by_side, jax.lax.map(lambda x: line_tail(x[0], x[1], request), (keys, tiles))
    )

    # The window's drivers count as one: their sum, weighted by the martingale's deviations.
    covered, sizes = own.after - own.before, variances(held)
    weights = jnp.sqrt(sizes * reciprocal(jnp.sum(sizes * covered, axis=0, keepdims=True)))[:, None]
    centred = own.moves if held.shift is None else own.moves - covered[:, None] * held.shift
    missing = tail.point[None] - jnp.sum(weights * centred, axis=0, keepdims=True)
    return rough, tail, own.moves + weights * covered[:, None] * missing


@step
def _mean_tail(
    held: Holding, windows: Windows, tail: TwinTail, sign: Array, floored: bool
) -> MeanTail:
    """Every path's guess, corrected by the paths whose own window is in that row."""
    rough, true = tail.rough, tail.corrected(sign, held.residuals.sum(axis=0))
    if floored:
        rough, true = rough.clip(0), jnp.where(tail.value > 0, true, 0)
    estimates = rough + windows.own.weights(len(rough)) * (true[None] - rough)
    estimates *= real_world_ratio(held, windows.start)

    # Noise that the martingale misses widens the tail by half its share of the variance.
    held, fixed = jax.lax.stop_gradient((held, estimates))
    missed = jnp.var(held.residuals * reciprocal(abs(held.increments).max()), axis=1, keepdims=True)
    missed *= reciprocal(missed + variances(held))
    allowance = jnp.mean(pick(missed, windows.start.step) / 2 * fixed, axis=1)
    return MeanTail(estimates.mean(axis=1), allowance, _exceedances(held, windows, tail, sign))


def _exceedances(held: Holding, windows: Windows, tail: TwinTail, sign: Array) -> Exceedances:
    """Of each path's actual move over its own window. A step's residual arrives evenly in time."""
    own, covered = windows.own, windows.own.after - windows.own.before
    move = own.gain(held, own.moves) + jnp.sum(safe_sqrt(covered) * held.residuals, axis=0)
    excess = sign * move - tail.quantile
    deviation = jnp.std(held.increments + held.residuals, axis=1).max() * safe_sqrt(covered.sum(0))
    slack = _SLACK * pick(abs(tail.rough).mean(axis=1, keepdims=True), own.row)[0]
    slack = jnp.maximum(slack, _LEAST_SLACK * deviation)
    ratio = real_world_ratio(held, windows.end) / real_world_ratio(held, windows.start)
    weights = pick(jnp.broadcast_to(ratio, tail.rough.shape), own.row)[0]

    values = pick(held.values, windows.start.step)
    gaps = values - values.mean(axis=1, keepdims=True)
    scores = pick(gaps * reciprocal(abs(gaps).mean(axis=1, keepdims=True)), own.row)
    region = 1 * (scores > -_EDGE) + (scores > _EDGE)
    moving = (tail.quantile != 0) | (abs(excess) > slack)
    tried = (moving[None] & (region == jnp.arange(len(_REGIONS))[:, None])).astype(excess.dtype)
    shares = (jnp.mean(tried * (weights * (excess > x))[None], axis=1) for x in (0, slack, -slack))
    return Exceedances(tried.mean(axis=1), *shares)


def line_tail(key: PRNGKeyArray, law: WindowLaw, request: TailRequest, effort: int = 1) -> LineTail:
    """The tail on each path, from `effort` times the usual lines. Its `value` has a derivative."""
    line_key, choice_key = jax.random.split(key)
    direction, dtype, tail = law.steepest(), law.base.dtype, 1 - request.level
    places, weights = _lines(line_key, law, direction, effort)
    ends = scipy.special.ndtri(np.minimum(tail * np.array(_MULTIPLES), 0.4))
    nodes = np.sort(np.concatenate([ends, -ends, _MIDDLE]))
    mass = weights[:, None] * np.diff(scipy.special.ndtr(nodes)).astype(dtype)[None, :, None]

    # A polynomial along a line follows from its values at a few of Chebyshev's points.
    points = _REACH * np.cos(np.linspace(0, np.pi, 1 + DEGREES[0]))
    to_nodes = (np.vander(nodes, len(points)) @ np.linalg.inv(np.vander(points))).astype(dtype)
    along = points.astype(dtype)[:, None, None] * direction[None]
    moves = jax.lax.map(lambda x: matmul(to_nodes, jax.vmap(law.move)(x[None] + along)), places)
    scale = jax.lax.stop_gradient(abs(moves).max(axis=(0, 1)))
    moves *= reciprocal(scale)[None, None]

    # Within a cell the move is taken as linear, and so is the density, which leans towards 0.
    top = jnp.maximum(moves[:, 1:], moves[:, :-1])
    height = jnp.maximum(abs(jnp.diff(moves, axis=1)), 2.0**-_HALVINGS)
    slant = (np.diff(nodes**2) / 4).clip(-1, 1).astype(dtype)[None, :, None]
    lean = jnp.where(top == moves[:, 1:], -slant, slant)

    def beyond(x: Float[Array, " n"]) -> tuple[Array, Array]:
        """The shares of each cell's length, and of its probability, where the move exceeds `x`."""
        part = ((top - x[None, None]) / height).clip(0, 1)
        return part, part * (1 + lean * (1 - part))

    def total(x: Float[Array, "lines cells n"]) -> Float[Array, " n"]:
        return jnp.sum(mass * x, axis=(0, 1))

    def halve(done: Array, x: Array) -> Array:
        return x + jnp.where(total(beyond(x)[1]) > tail, 0.5, -0.5) / (1 << done).astype(dtype)

    quantile = jax.lax.stop_gradient(jax.lax.fori_loop(0, _HALVINGS, halve, jnp.zeros_like(scale)))
    part, chances = beyond(quantile)
    if request.shortfall:
        inside = height * part**2 * (1 / 2 + lean * (1 / 2 - part / 3))
        value = quantile + total(inside + (top - height - quantile[None, None]).clip(0)) / tail
    else:  # the quantile's derivative, by the implicit function theorem
        excess, density = total(chances), (1 + lean * (1 - 2 * part)) / height
        chances = jax.lax.stop_gradient(((part > 0) & (part < 1)) * density)
        value = quantile + (excess - jax.lax.stop_gradient(excess)) * reciprocal(total(chances))

    # Draw a line and a cell by their chances, and in the cell a point at the quantile or beyond it.
    for_line, for_cell, within = jax.random.uniform(choice_key, (3, len(scale)), dtype)
    line = _drawn(jnp.sum(mass * chances, axis=1), for_line)
    chances, part, place, moves = (pick(x, line)[0] for x in (mass * chances, part, places, moves))
    cell = _drawn(chances, for_cell)
    low, high = (jnp.asarray(nodes, dtype)[k[0]] for k in (cell, cell + 1))
    peak = jnp.where(pick(jnp.diff(moves, axis=0), cell)[0] > 0, high, low)
    t = peak + pick(part, cell)[0] * (low + high - 2 * peak)
    if request.shortfall:
        side = jnp.where(peak > 0, -1, 1)  # the lower tail keeps the digits
        t = side * ndtri(ndtr(side * t) + within * (ndtr(side * peak) - ndtr(side * t)))
    point = place + jnp.where(chances.sum(axis=0) > 0, t, 0)[None] * direction
    return LineTail(scale * quantile, scale * value, point)


def _lines(
    key: PRNGKeyArray, law: WindowLaw, direction: Float[Array, "fresh n"], effort: int
) -> tuple[Float[Array, "lines fresh n"], Float[Array, "lines n"]]:
    """Where the lines cross the plane normal to them, and their weights.

    They are Sobol points with a random shift for each path, drawn wide to reach a tail that the
    curvature makes. A move in a single direction needs one line.
    """
    from scipy.stats import qmc

    fresh, dtype = len(direction), direction.dtype
    alone = min(fresh, sum(len(x.axes) for x in law.laws)) == 1
    even = qmc.Sobol(fresh, scramble=False).random(1 if alone else effort * _LINES).astype(dtype)
    shifted = (even[:, :, None] + jax.random.uniform(key, (1, *direction.shape), dtype)) % 1
    noise = ndtri(shifted.clip(1e-7, 1 - 1e-7))
    noise -= jnp.sum(noise * direction[None], axis=1, keepdims=True) * direction[None]
    width = 1 if alone else 1 + 0.5 / (fresh - 1) ** 0.5
    return width * noise, jax.nn.softmax((1 - width**2) / 2 * jnp.sum(noise**2, axis=1), axis=0)


def _drawn(chances: Float[Array, "choices n"], uniform: Float[Array, " n"]) -> Int[Array, "1 n"]:
    totals = running_sum(chances)
    return jnp.sum(totals[:-1] <= uniform[None] * totals[-1:], axis=0, keepdims=True)
