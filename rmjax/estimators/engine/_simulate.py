"""Running the payoff on chosen scenarios: on many paths each, or on one with its derivatives.

A JAX payoff runs inside the steps. A NumPy model gets the rows of many batches in one request.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._internal._arrays import flatten, joined, on_device, power_of_two, take_rows
from ..._internal._cpu_tricks import materialised
from ..._internal._steps import map_first, require_values, step
from ...core._problem import Problem, inner_loss, outer_state
from ...core._risk import KeptRows, Plan
from ...sampling._drivers import Net, turned
from ...sampling._evaluate import inputs_of, losses_of, proxy_inputs, states_of
from ...sampling._pool import Batch
from ._plan import TILE_PATHS, most_kept, tile_rows
from ._value import Martingale

REACH = 5.2  # standard deviations, beyond which float32 rounds a normal's probability to 1
_CPU_TILE, _ACCELERATOR_TILE = 2**15, 2**24  # the numbers in a tile's calls
_REQUEST_NUMBERS = 2**26  # the most that a NumPy model is handed at a time


class PathLaw(NamedTuple):
    """Paths have Sobol's first column along `direction`, and there the deviation `stretch`."""

    direction: Float[Array, " inner"]
    stretch: Float[Array, ""]

    def paths(self, net: Net, offsets: Array, group: int) -> tuple[Array, Float[Array, "*n"]]:
        """The inner drivers at a net's points, with the drivers first, and their ratios."""
        normals = net.normals(offsets, self.stretch.dtype)
        # Where each scenario has paths of its own, the choice of scenarios is the first column.
        normals = normals[1:] if group == 1 else normals[:-1]
        first, stretch = jnp.sum(normals[:1], axis=0), self.stretch ** min(len(normals), 1)
        scales = jnp.where(np.arange(len(normals)) == 0, stretch, 1)
        z = turned(normals * scales.reshape(-1, *[1] * first.ndim), self.direction)
        return z, stretch * jnp.exp((1 - stretch**2) * first**2 / 2)


class Tile(NamedTuple):
    """What is simulated at a time: `groups` of `group` scenarios, each group on its own `paths`."""

    groups: int
    group: int
    paths: int

    @classmethod
    def of(cls, problem: Problem, plan: Plan) -> "Tile":
        on_cpu, is_shared = jax.default_backend() == "cpu", plan.group > 1
        calls = (_CPU_TILE if on_cpu else _ACCELERATOR_TILE) / (math.prod(problem.inner_shape) + 4)
        rows = (
            power_of_two(calls / TILE_PATHS)
            if is_shared
            else tile_rows(plan.training + plan.checking)
        )
        rows = math.gcd(rows, plan.batch, plan.scenarios, *(each.scenarios for each in plan.rounds))
        rows, paths = max(rows, plan.group), TILE_PATHS if is_shared else 1
        if not on_cpu:  # each turn of a loop over the paths would wait for the host
            counts = [each.paths for each in plan.rounds if not plan.martingale]
            paths = max(math.gcd(power_of_two(calls / rows), plan.paths, *counts), paths)
        return cls(rows // plan.group, plan.group, paths)


class Simulated(NamedTuple):
    """A batch on many paths.

    Attributes:
        residuals: each scenario's mean loss less the proxy.
        slope: the covariance of the residuals with the inner drivers.
        states: what a proxy of the state reads.
    """

    residuals: Float[Array, " batch *positions"]
    slope: Float[Array, " inner"]
    states: Float[Array, "batch state"]


class Observed(NamedTuple):
    """A batch on one path a scenario.

    Attributes:
        ratios: the paths' likelihood ratios.
        slopes: any derivatives, to the `"drivers"`, the `"state"` and the `"inner"` drivers. A NaN
            is one that is not known.
    """

    z_inner: Float[Array, "batch inner"]
    ratios: Float[Array, " batch"]
    losses: Float[Array, " batch"]
    states: Float[Array, "batch state"]
    slopes: dict[str, Float[Array, "batch _"]]


@functools.partial(step, work="tiled")
def simulate(
    net: Net,
    problem: Problem,
    martingale: Martingale | None,
    batch: Batch,
    law: PathLaw,
    count: Int[Array, ""],
    paths: Int[Array, ""],
    tile: Tile,
) -> Simulated:
    """The first `count` scenarios of a batch, each on so many paths.

    What depends on a path alone is computed once for its group. Each group is a stratified sample
    of the batch and has paths of its own, so a mean over the tail is also one over very many paths.

    Args:
        martingale: each path's control variate, in place of its scenario's guess.
    """
    states = jax.vmap(lambda z: outer_state(problem, z))(batch.z)
    shape, size = (tile.groups, tile.group), tile.groups * tile.group
    scenarios = states, batch.z, batch.guesses, _is_far(batch.z.T)
    tiles = jax.tree.map(lambda x: x.reshape(len(x) // size, *shape, *x.shape[1:]), scenarios)
    within = net.offsets(jnp.arange(tile.paths))

    def residual(scenario: PyTree, z_inner: Array, ratio: Array, is_far: Array) -> Array:
        state, z, guess, is_far_out = scenario
        control = guess if martingale is None else martingale.on_path(z, z_inner)
        found = ratio * (problem.inner(state, z_inner.reshape(problem.inner_shape)) - control)
        return jnp.where((is_far | is_far_out) & ~jnp.isfinite(found), 0, found)

    on_group = jax.vmap(jax.vmap(residual, (None, 1, 0, 0)), (0, None, None, None))

    def one_tile(number: Array) -> tuple[Array, Array]:
        own = jax.tree.map(lambda x: x[number], tiles)
        firsts = (number * tile.groups + jnp.arange(tile.groups)) * paths

        def add(block: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            offsets = net.offsets(firsts + block * tile.paths)[:, :, None] ^ within[:, None]
            ratios, z = materialised(law.paths(net, offsets, tile.group)[::-1])
            residuals = jax.vmap(on_group, (0, 1, 0, 0))(own, z, ratios, _is_far(z))
            by_path = residuals.reshape(*shape, tile.paths, -1).sum((1, 3))
            by_path -= jnp.mean(by_path)
            return sums[0] + residuals.sum(2), sums[1] + jnp.sum(z * by_path[None], (1, 2))

        zeros = jnp.zeros_like(own[2]), jnp.zeros_like(law.direction)
        return jax.lax.fori_loop(0, paths // tile.paths, add, zeros)

    sums, slopes = map_first(one_tile, count // size, len(batch.z) // size)
    residuals = sums.reshape(batch.guesses.shape) / paths.astype(sums.dtype)
    return Simulated(
        residuals, slopes.sum(0), jax.vmap(lambda x: _inputs(problem, x, sums))(states)
    )


@step
def observe(
    net: Net,
    problem: Problem,
    batch: Batch,
    law: PathLaw,
    count: Int[Array, ""],
    tile: Tile,
    derivatives: bool,
) -> Observed:
    """The first `count` scenarios of a batch, each on one path."""
    z_inner, ratios = law.paths(net, net.offsets(jnp.arange(len(batch.z))), 1)
    state = jax.eval_shape(lambda z: outer_state(problem, z), batch.z[0])
    # The payoff reads the state, so its derivatives to any features are not known.
    is_known = flatten(jax.tree.map(lambda x: np.full(x.shape, _is_real(x)), state))

    def loss(z: Array, moves: PyTree, z_inner: Array) -> tuple[Array, Array]:
        moved = jax.tree.map(
            lambda x, dx: x + dx if _is_real(x) else x, outer_state(problem, z), moves
        )
        return inner_loss(problem, moved, z_inner), _inputs(problem, moved, z)

    def row(z: Array, z_inner: Array) -> tuple[Array, Array, dict[str, Array]]:
        moves = jax.tree.map(lambda x: jnp.zeros(x.shape, z.dtype), state)
        if not derivatives:
            return *loss(z, moves, z_inner), {}
        (y, x), slopes = jax.value_and_grad(loss, (0, 1, 2), has_aux=True)(z, moves, z_inner)
        to_state = jnp.where(is_known, flatten(slopes[1]), jnp.nan)
        to_state = to_state if problem.features is None else jnp.full_like(x, jnp.nan)
        return y, x, {"drivers": slopes[0], "state": to_state, "inner": slopes[2]}

    size = len(batch.z) // tile.groups
    z, paths = (x.reshape(size, tile.groups, x.shape[1]) for x in (batch.z, z_inner.T))
    found = map_first(lambda i: jax.vmap(row)(z[i], paths[i]), count // tile.groups, size)
    losses, states, slopes = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), found)
    is_lost = (_is_far(z_inner) | _is_far(batch.z.T)) & ~jnp.isfinite(losses)
    losses = jnp.where(is_lost, batch.guesses, losses)
    return Observed(z_inner.T, ratios * ~is_lost, losses, states, slopes)


def _inputs(problem: Problem, state: PyTree, like: Array) -> Float[Array, " state"]:
    return proxy_inputs(problem, state, like.dtype).ravel()


def _is_far(z: Float[Array, " size *n"]) -> Bool[Array, "*n"]:
    """Whether drivers are so unlikely that a sound payoff may overflow on them."""
    return jnp.max(jnp.abs(z), axis=0, initial=0) > REACH


def _is_real(x: Array) -> bool:
    return bool(jnp.issubdtype(x.dtype, jnp.floating))


def observe_outside(
    nets: Net, problem: Problem, batches: Batch, law: PathLaw, count: Int[Array, ""]
) -> Observed:
    """`observe` for a stack of batches, with a net for each."""
    require_values("A NumPy model", nets, batches)
    size, used = batches.z.shape[1], np.s_[:, : int(count)]
    z_inner, ratios = _numpy_paths(nets, law, size, 1)
    states, losses = _numpy_losses(problem, *take_rows((batches.z, z_inner), used))
    inputs = np.asarray(inputs_of(problem, states, losses.dtype)).reshape(*losses.shape[:2], -1)
    padding = (0, 0), (0, size - int(count)), (0, 0)
    losses, inputs = on_device([np.pad(x, padding) for x in (losses, inputs)])
    z_inner, ratios, losses = take_rows((z_inner, ratios, losses), np.s_[:, :, 0])
    return Observed(z_inner, ratios, losses, inputs, {})


def residuals_outside(
    nets: Net,
    problem: Problem,
    martingale: Martingale | None,
    batches: Batch,
    law: PathLaw,
    count: int,
    paths: int,
) -> tuple[Float[Array, "batches batch"], KeptRows]:
    """The residuals of `simulate` for a stack of batches, with a net for each.

    The calls of each batch's first scenarios are kept too, weighted by their paths' ratios alone.
    """
    require_values("A NumPy model", nets, batches)
    found = np.zeros(batches.guesses.shape, batches.z.dtype)
    together = max(_REQUEST_NUMBERS // (count * paths * problem.dimension), 1)
    most, kept = max(most_kept(problem) // len(found), 1), []
    first = np.s_[:, : min(count, most), : max(most // count, 1)]
    for start in range(0, len(found), together):
        part = slice(start, start + together)
        z, guesses = take_rows((batches.z, batches.guesses), np.s_[part, :count])
        z_inner, ratios = _numpy_paths(take_rows(nets, part), law, count, paths)
        states, losses = _numpy_losses(problem, z, z_inner)
        found[part, :count] = _mean_residuals(
            martingale, z, guesses, z_inner, on_device(losses), ratios
        )
        states = np.asarray(inputs_of(problem, states, losses.dtype)).reshape(len(z), count, 1, -1)
        rows = np.broadcast_to(states, losses.shape + states.shape[3:]), z_inner, losses, ratios
        kept.append(KeptRows(*(on_device(np.array(np.asarray(x)[first])) for x in rows)))
    return on_device(found), joined(kept)


@step
def _numpy_paths(nets: Net, law: PathLaw, count: int, paths: int) -> tuple[Array, Array]:
    """Paths and their ratios. The drivers are clipped, as a NumPy model must give finite losses."""

    def of_batch(net: Net) -> tuple[Array, Array]:
        z, ratios = law.paths(net, net.offsets(jnp.arange(count * paths)), 1)
        z = jnp.clip(z.T, -REACH, REACH).reshape(count, paths, len(z))
        return z, ratios.reshape(count, paths)

    return jax.lax.map(of_batch, nets)


def _numpy_losses(
    problem: Problem,
    z: Float[Array, "batches n outer"],
    z_inner: Float[Array, "batches n paths inner"],
) -> tuple[PyTree, Float[np.ndarray, "batches n paths"]]:
    """The scenarios' states, and their losses."""
    *shape, size = z_inner.shape
    states = states_of(problem, np.asarray(z).reshape(-1, z.shape[2]))
    repeated = jax.tree.map(lambda x: np.repeat(x, shape[2], axis=0), states)
    losses = losses_of(problem, repeated, np.asarray(z_inner).reshape(math.prod(shape), size))
    return states, np.asarray(losses).reshape(shape)


@step
def _mean_residuals(
    martingale: Martingale | None,
    z: Array,
    guesses: Array,
    z_inner: Array,
    losses: Array,
    ratios: Array,
) -> Array:
    controls = guesses[..., None]
    if martingale is not None:
        on_paths = jax.vmap(jax.vmap(martingale.on_path, (None, 0)))
        controls = jax.lax.map(lambda x: on_paths(*x), (z, z_inner))
    return jnp.mean(ratios * (losses - controls), axis=2)
