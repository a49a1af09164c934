"""The tail of the martingale's move over a window, given the state at the window's start.

The move is a polynomial in normal drivers. It is followed along lines in the direction in which it
rises fastest, where the normal law is integrated by cells, and only the lines' places are drawn.
This is the line sampling of Koutsourelakis, Pradlwarter and Schuëller, *Reliability of structures
in high dimensions, part I: algorithms and applications*.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._internal._arrays import matmul
from .._internal._checks import require, require_level
from ..proxies._standard import reciprocal
from ._blocks import running_sum
from ._step import Law, degree_of, martingale

# The cells end where the normal tail is these multiples of the one that is wanted. So a move that
# rises along the line, or one that is symmetric, has its quantile at the end of a cell.
_MULTIPLES = 1e-4, 1 / 64, 1 / 8, 1 / 3, 0.5, 0.6, 0.75, 1, 1.4, 2, 4
_LINES, _HALVINGS = 32, 15


class Measure(NamedTuple):
    """The quantile at `level`, or the mean beyond it."""

    level: float
    shortfall: bool = False


class Outlook(NamedTuple):
    """The move over a window on each path, as a function of standard normal drivers `u`.

    Attributes:
        base: the martingale at the start.
        centre, spread: at the end, the step's drivers are at `centre + spread * u`.
        share: of the step that has then passed, which exceeds 1 if the window is longer.
        gain: a factor on the move.
    """

    laws: list[Law]
    base: Float[Array, " n"]
    centre: Float[Array, "fresh n"]
    spread: Float[Array, " n"]
    share: Float[Array, " n"]
    gain: Float[Array, " n"]

    def move(self, u: Float[Array, "fresh n"]) -> Float[Array, " n"]:
        position = self.centre + self.spread[None] * u
        return self.gain * (martingale(self.laws, position, self.share) - self.base)


class Tail(NamedTuple):
    """The quantile, the measure, and a random one of the drivers `u` that make up the measure."""

    quantile: Float[Array, " n"]
    value: Float[Array, " n"]
    point: Float[Array, "fresh n"]


def checked_measure(level: float, name: str) -> Measure:
    require_level(level)
    require(level > 0.5, f"{name} is the probability below the tail, such as 0.99; got {level}.")
    return Measure(float(level))


def rough_tail(outlook: Outlook, measure: Measure) -> Float[Array, " n"]:
    """A cheap guess from two points, which is right for a move that rises in one direction."""
    far = float(scipy.special.ndtri(measure.level)) * _steepest(outlook)
    return jax.vmap(outlook.move)(jnp.stack([far, -far])).max(axis=0)


def tail_of(key: PRNGKeyArray, outlook: Outlook, measure: Measure, effort: int = 1) -> Tail:
    """The tail on each path. Its `value` can be differentiated."""
    line_key, choice_key = jax.random.split(key)
    direction, dtype, tail = _steepest(outlook), outlook.base.dtype, 1 - measure.level
    places, weights = _lines(line_key, outlook, direction, effort)
    ends = scipy.special.ndtri(np.minimum(tail * np.array(_MULTIPLES), 0.4))
    nodes = np.sort(np.concatenate([ends, -ends, np.linspace(-1.8, 1.8, 19)]))
    mass = weights[:, None] * np.diff(scipy.special.ndtr(nodes)).astype(dtype)[None, :, None]

    # A polynomial along a line follows from its values at a few points.
    count = 1 + max(degree_of(law.axes.shape[0]) for law in outlook.laws)
    points = 3.5 * np.cos(np.linspace(0, np.pi, count))
    spread_out = np.vander(nodes, count) @ np.linalg.inv(np.vander(points))
    along = points.astype(dtype)[:, None, None] * direction[None]
    moves = jax.lax.map(
        lambda place: matmul(spread_out.astype(dtype), jax.vmap(outlook.move)(place[None] + along)),
        places,
    )
    scale = jax.lax.stop_gradient(abs(moves).max(axis=(0, 1)))
    moves *= reciprocal(scale)[None, None]
    top = jnp.maximum(moves[:, 1:], moves[:, :-1])
    height = jnp.maximum(abs(jnp.diff(moves, axis=1)), 2.0**-_HALVINGS)

    # Within a cell the move is taken as linear, and so is the density, which leans towards 0.
    slant = (np.diff(nodes**2) / 4).clip(-1, 1).astype(dtype)[None, :, None]
    lean = jnp.where(top == moves[:, 1:], -slant, slant)

    def parts_beyond(x: Float[Array, " n"]) -> Float[Array, "lines cells n"]:
        return ((top - x[None, None]) / height).clip(0, 1)

    def shares_beyond(x: Float[Array, " n"]) -> Float[Array, "lines cells n"]:
        return parts_beyond(x) * (1 + lean * (1 - parts_beyond(x)))

    def total(x: Float[Array, "lines cells n"]) -> Float[Array, " n"]:
        return jnp.sum(mass * x, axis=(0, 1))

    def halve(done: Array, x: Array) -> Array:
        return x + jnp.where(total(shares_beyond(x)) > tail, 0.5, -0.5) / (1 << done).astype(dtype)

    quantile = jax.lax.stop_gradient(jax.lax.fori_loop(0, _HALVINGS, halve, jnp.zeros_like(scale)))
    beyond, chances = parts_beyond(quantile), shares_beyond(quantile)
    if measure.shortfall:
        inside = height * beyond**2 * (1 / 2 + lean * (1 / 2 - beyond / 3))
        value = quantile + total(inside + (top - height - quantile[None, None]).clip(0)) / tail
    else:
        excess, density = total(chances), (1 + lean * (1 - 2 * beyond)) / height
        chances = jax.lax.stop_gradient(((beyond > 0) & (beyond < 1)) * density)
        value = quantile + (excess - jax.lax.stop_gradient(excess)) * reciprocal(total(chances))

    for_line, for_cell, within = jax.random.uniform(choice_key, (3, len(scale)), dtype)
    line = _choose(jnp.sum(mass * chances, axis=1), for_line)
    on_line, place = (_at(x, line) for x in (jnp.stack([mass * chances, beyond], 1), places))
    cell = _choose(on_line[0], for_cell)
    rises = _at(jnp.diff(_at(moves, line), axis=0), cell) > 0
    low, high = (jnp.asarray(nodes, dtype)[k] for k in (cell, cell + 1))
    peak = jnp.where(rises, high, low)
    t = peak + _at(on_line[1], cell) * (low + high - 2 * peak)
    if measure.shortfall:
        side = jnp.where(peak > 0, -1, 1)  # the lower tail keeps the digits
        t = side * ndtri(ndtr(side * t) + within * (ndtr(side * peak) - ndtr(side * t)))
    point = place + jnp.where(on_line[0].sum(axis=0) > 0, t, 0)[None] * direction
    return Tail(scale * quantile, scale * value, point)


def _steepest(outlook: Outlook) -> Float[Array, "fresh n"]:
    """The direction of the move's gradient, or of the first driver where it has none."""
    fixed = jax.lax.stop_gradient(outlook)
    slope = jax.grad(lambda u: fixed.move(u).sum())(jnp.zeros_like(fixed.centre))
    peak = abs(slope).max(axis=0, keepdims=True)
    slope = jnp.where(peak > 0, slope / peak, jnp.zeros_like(slope).at[0].set(1))
    return slope / jnp.linalg.norm(slope, axis=0, keepdims=True)


def _lines(
    key: PRNGKeyArray, outlook: Outlook, direction: Float[Array, "fresh n"], effort: int
) -> tuple[Float[Array, "lines fresh n"], Float[Array, "lines n"]]:
    """Where the lines cross the plane normal to them, and their weights.

    They are Sobol points with a random shift for each path, drawn wide to reach a tail that the
    curvature makes.
    """
    from scipy.stats import qmc

    fresh, dtype = len(direction), direction.dtype
    alone = min(fresh, sum(law.axes.shape[0] for law in outlook.laws)) == 1
    even = qmc.Sobol(fresh, scramble=False).random(1 if alone else effort * _LINES).astype(dtype)
    shifted = (even[:, :, None] + jax.random.uniform(key, (1, *direction.shape), dtype)) % 1
    noise = ndtri(shifted.clip(1e-7, 1 - 1e-7))
    noise -= jnp.sum(noise * direction[None], axis=1, keepdims=True) * direction[None]
    width = 1 if alone else 1 + 0.5 / (fresh - 1) ** 0.5
    return width * noise, jax.nn.softmax((1 - width**2) / 2 * jnp.sum(noise**2, axis=1), axis=0)


def _choose(chances: Float[Array, "choices n"], uniform: Float[Array, " n"]) -> Int[Array, " n"]:
    totals = running_sum(chances)
    return jnp.sum(totals[:-1] <= uniform[None] * totals[-1:], axis=0)


def _at(x: Float[Array, "choices *shape n"], index: Int[Array, " n"]) -> Float[Array, "*shape n"]:
    return jnp.take_along_axis(x, index.reshape(*[1] * (x.ndim - 1), -1), axis=0, mode="clip")[0]
