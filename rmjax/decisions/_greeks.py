"""The derivatives of a policy's value to the product's parameters.

The policy is held fixed, which gives the best value's own derivative if the policy is the best.
Along fixed paths that misses a jump that a parameter moves, which the traced program shows. It also
fails at a kink that the holder aims at, such as a least volume, where the derivative depends on the
side that the search lands on. Nudging the actions up and down shows that. In both cases the
parameters get a difference of whole runs on shared paths.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._internal._arrays import matmul, take_rows
from .._internal._blocks import map_blocks
from .._internal._checks import Valid
from .._internal._decisions import continuous
from .._internal._jumps import Movable, jumping, split_off, tracers
from .._internal._steepness import rough_arrays
from .._internal._steps import eagerly_if_known, step
from .._internal._tracing import refusing_derivatives
from ..contracts._simulation import FIRST_ONLY, PathBlocks
from ..sampling._differences import Differences, Mean, differences_if, require_few
from ._decisions import Product, Rule
from ._descent import Network
from ._solve import Goal, Settings, equally_weighted, solve

_NUDGE, _KINKED = 0.002, 0.02  # of the actions' range; and the change in a slope that shows a kink
_KINK_MOVE = 0.05  # of a parameter: the least at a kink, far longer than the search's error
_PILOT_BLOCK = 256  # paths, which are few since each action takes a search


class Parameters(NamedTuple):
    """The traced arrays of a product and its goal, and the places of those that move a jump.

    Attributes:
        is_steep: under `jit` or `vmap`, whether the others move a steep ramp.
    """

    arrays: list[Array]
    movable: Movable
    rough: tuple[int, ...]
    is_steep: Valid


class _Solved(NamedTuple):
    """What `solve` was given, as a function of the traced arrays, and the rule that it found."""

    key: PRNGKeyArray
    movable: Movable
    settings: Settings
    rule: Rule
    is_steep: Valid

    def source(self, arrays: list[Array]) -> PathBlocks:
        return self.settings.paths.fresh_blocks(self.key, self.movable(arrays)[0].market)


def find_jumps(live: tuple[Product, Goal]) -> tuple[bool, Parameters]:
    """Whether the action reaches a jump, and which parameters do."""
    offset, (arrays, movable) = np.zeros((), live[0].start.dtype), split_off(live, tracers(live))
    given, every = split_off((offset, live), [offset, *tracers(live)])
    drivers = jax.ShapeDtypeStruct((live[0].market.drivers,), offset.dtype)
    surely, _, steep = rough_arrays(_any_total, every, given, drivers, range(1, len(given)))
    parameters = Parameters(arrays, movable, tuple(i - 1 for i in surely), sum(steep) > 0)
    return jumping(_any_total, every, given, drivers)[0], parameters


def _any_total(tree: PyTree, z: Array) -> Array:
    offset, (product, _) = tree

    def rule(*given: PyTree) -> Array:
        """An action that the bounds, the offset and the drivers all reach."""
        return given[-1].least + given[-1].most + offset + z[0]

    return product.follow(rule, product.market.states(z)).amounts.sum()


def with_greeks(
    loss: Array, key: PRNGKeyArray, parameters: Parameters, rule: Rule, settings: Settings
) -> Float[Array, ""]:
    """The loss that `solve` found, with its derivatives to the parameters."""
    arrays, movable, rough, is_steep = parameters
    solved = _Solved(key, movable, settings, rule, is_steep)
    return _attached(arrays, (loss, solved), rough=rough) if arrays else loss


@eqx.filter_custom_jvp
def _attached(arrays: list[Array], others: PyTree, *, rough: tuple[int, ...]) -> Array:
    return others[0]


@_attached.def_jvp
def _with_tangent(primals: PyTree, tangents: PyTree, *, rough: tuple[int, ...]) -> PyTree:
    arrays, (loss, solved) = refusing_derivatives(primals, FIRST_ONLY)
    moved, total = [i for i, x in enumerate(tangents[0]) if x is not None], jnp.zeros_like(loss)
    for slopes, is_rough in ((_unless_kinked, False), (_by_differences, True)):
        if chosen := tuple(i for i in moved if (i in rough) == is_rough):
            with eagerly_if_known(primals):
                found = slopes(arrays, chosen, solved)
            total += sum(jnp.sum(x * tangents[0][i]) for x, i in zip(found, chosen, strict=True))
    return loss, total


def _totals(rule: Rule, source: PathBlocks, live: tuple[Product, Goal], block: Array) -> Array:
    product = live[0]
    markets = product.markets(source.draw(product.market, block))
    return jax.vmap(functools.partial(product.follow, rule))(markets).amounts.sum(axis=1)


def _unless_kinked(arrays: list[Array], chosen: tuple[int, ...], solved: _Solved) -> list[Array]:
    slopes, kinked = _along_paths(arrays, chosen, solved)
    flat, unflatten = ravel_pytree(slopes)

    def instead() -> Array:
        return ravel_pytree(_by_differences(arrays, chosen, solved, _KINK_MOVE))[0]

    return unflatten(differences_if([kinked], [flat], instead, flat))


@step
def _along_paths(
    arrays: list[Array], chosen: tuple[int, ...], solved: _Solved
) -> tuple[list[Array], Bool[Array, ""]]:
    """The slopes, and whether a nudge changes them. A network follows the parameters itself."""
    rule, source = solved.rule, solved.source(arrays)

    def loss(live: tuple[Product, Goal], nudge: Array) -> Array:
        def nudged(*given: PyTree) -> Array:
            action, bounds = rule(*given), given[-1]
            width = bounds.most - bounds.least
            width = jnp.where(jnp.isinf(width), abs(action - bounds.idle()), width)
            moved = action + jax.lax.stop_gradient(nudge * width)
            return jnp.where((moved < bounds.least) | (moved > bounds.most), action, moved)

        one = jax.checkpoint(lambda block: _totals(nudged, source, live, block))
        return equally_weighted(live[1].round, jax.lax.map(one, jnp.arange(source.blocks)).ravel())

    point, of_point = solved.movable.part(arrays, chosen, loss)
    nudges = [0] if isinstance(rule, Network) and not rule.rigid else [_NUDGE, 0, -_NUDGE]
    found = jax.lax.map(Partial(jax.grad(of_point), point), jnp.array(nudges, point[0].dtype))
    kinks = [abs(x[0] - x[-1]).sum() > _KINKED * abs(x).max(axis=0).sum() for x in found]
    return [x[len(x) // 2] for x in found], jnp.any(jnp.stack(kinks)) | solved.is_steep


def _by_differences(
    arrays: list[Array], chosen: tuple[int, ...], solved: _Solved, least: float = 0.0
) -> list[Array]:
    point, live = solved.movable.part(arrays, chosen, lambda live, _: live)
    require_few(point)
    unflatten = ravel_pytree(point)[1]
    points, weights, partners = _moved_points(arrays, chosen, solved, least)

    def run(row: Float[Array, "1 numbers"]) -> Float[Array, " 1"]:
        product, goal = live(unflatten(row[0]), None)
        return take_rows(solve(solved.key, product, goal, solved.settings).loss.value, None)

    losses = map_blocks(run, points, 1).reshape(weights.shape)
    slopes = jnp.sum(weights * (losses - losses[:, :1]), axis=1)
    return unflatten(slopes - matmul(partners, slopes))


@step
def _moved_points(
    arrays: list[Array], chosen: tuple[int, ...], solved: _Solved, least: float
) -> tuple[Float[Array, "4*numbers numbers"], Float[Array, "numbers 4"], Array]:
    """Each number after the four moves of its stencil, their weights, and the `partners`.

    The program does not show a kink, so it also counts as a decision whether a total is unusual.
    """
    live, rule = solved.movable(arrays), continuous(lambda *given: solved.rule(*given))
    usual, market = _totals(rule, solved.source(arrays), live, jnp.uint32(0)), live[0].market

    def total(live: tuple[Product, Goal], z: Array) -> PyTree:
        found = live[0].follow(rule, live[0].market.states(z)).amounts.sum()
        return found, found > usual.mean() + usual.std(), found < usual.mean() - usual.std()

    point, of_point = solved.movable.part(arrays, chosen, total)
    differences = Differences(
        of_point, point, jax.ShapeDtypeStruct((market.drivers,), market.dtype)
    )
    differences.size, flat = _PILOT_BLOCK, differences.point
    pilot = functools.partial(differences.pilot, solved.key, Mean(None, (market.drivers,), False))
    (moves, weights), _ = jax.lax.map(pilot, jnp.arange(len(flat)))
    longer = jnp.maximum(least * abs(flat) / abs(moves).max(axis=1), 1)[:, None]
    directions = jnp.eye(len(flat), dtype=flat.dtype) + differences.partners
    points = flat[None, None] + (moves * longer)[:, 1:, None] * directions[:, None]
    return points.reshape(-1, len(flat)), weights[:, 1:] / longer, differences.partners
