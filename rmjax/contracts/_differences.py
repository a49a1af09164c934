"""Derivatives of a contract's figures to the parameters that move a jump.

Such a parameter gets the difference of whole runs on shared paths, regressions included, so that an
exercise boundary or a call for collateral moves with it. The others keep their pass along fixed
paths. The step is chosen as for a problem, by how many decisions it changes.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._internal._arrays import FULL_PRECISION, matmul, replace, take_rows
from .._internal._blocks import map_blocks
from .._internal._jumps import Movable, split_off, tracers
from .._internal._keys import fold_in
from .._internal._steepness import NO_DERIVATIVE, rough_arrays
from .._internal._steps import eagerly_if_known, step
from .._internal._tracing import refusing_derivatives
from ..proxies._standard import reciprocal
from ..sampling._differences import Differences, Mean, Stencil, across, differences_if, require_few
from ._contract import NettingSet
from ._simulation import FIRST_ONLY
from ._traced import TracedContract

_RUNS = 4  # independent ones for each move, or half as many if more numbers than this are moved
_SPREAD_PATHS = 1_024  # that show how widely the states and the amounts vary
_CERTAIN = 1e-4  # a number that varies by less than this share of itself counts as certain
_MOVED_ALONE = (
    "This derivative takes runs in which each number moves alone, and one failed. If an array"
    " follows from a few parameters, compute it inside `paths` or `amount`."
)
_SLOWEST = 1e-3  # the share of a move that a step must lose to count as reverting
_ELASTIC = 0.1  # the elasticity of that share to a number which sets the pace


def through_jumps(measure: Callable[..., Any]) -> Callable[..., Any]:
    """`learn_and_measure`, whose blocks have the right derivatives where something jumps.

    Of two further keywords, `whole_runs` says that every parameter needs them, and `between_dates`
    that the figures depend on the pace at which a step's risk arrives.
    """

    @functools.wraps(measure)
    def measured(
        key: PRNGKeyArray,
        live: NettingSet,
        settings: PyTree,
        one_round: PyTree,
        growth: Any,
        *rest: PyTree,
        whole_runs: bool = False,
        between_dates: bool = False,
    ) -> Any:
        arrays, movable = split_off(live, tracers(live))
        if not arrays:
            return measure(key, live, settings, one_round, growth, *rest)
        numbered = replace(movable(range(len(arrays))), hazard=None)
        options = [
            x.contract for x in numbered.positions if x.exercisable and not settings.for_price
        ]
        deciding = jax.tree.leaves(numbered if whole_runs else options)
        choosing = {x for x in deciding if type(x) is int}
        others = [i for i in range(len(arrays)) if i not in choosing]
        rough = rough_arrays(_total, movable, arrays, _drivers_of(live), others)
        if between_dates and len(live.years) > 1:
            of_paths = jax.tree.leaves([x.contract.paths for x in numbered.positions])
            places = [i for i in others if any(type(x) is int and x == i for x in of_paths)]
            rough = rough.widened(_set_the_pace, (movable, arrays), places)
        surely = dict.fromkeys(sorted(choosing.union(rough.surely)), True)
        perhaps = dict(zip(rough.perhaps, rough.are_rough, strict=True))
        fixed = [jax.lax.stop_gradient(x) if i in surely else x for i, x in enumerate(arrays)]
        for i, is_rough in perhaps.items():
            fixed[i] = jnp.where(is_rough, jax.lax.stop_gradient(arrays[i]), arrays[i])
        with eagerly_if_known((key, fixed)):
            found = measure(key, movable(fixed), settings, one_round, growth, *rest)
        for needed in filter(None, (surely, perhaps)):
            moving = [x if i in needed else jax.lax.stop_gradient(x) for i, x in enumerate(arrays)]
            figures = eqx.filter(jax.lax.stop_gradient(found.blocks), eqx.is_inexact_array)
            given = movable, key, settings, (one_round, None, *rest), needed, figures
            zeros = _zeros(moving, given, measure=measure, has_choices=bool(choosing))
            found = found._replace(blocks=eqx.apply_updates(found.blocks, zeros))
        return found

    return measured


@eqx.filter_custom_jvp
def _zeros(arrays: list[Array], others: PyTree, **_: Any) -> PyTree:
    """Zeros in the shape of the figures, with their derivatives to the arrays."""
    return jax.tree.map(jnp.zeros_like, others[-1])


@_zeros.def_jvp
def _with_tangents(
    primals: PyTree,
    tangents: PyTree,
    *,
    measure: Callable[..., Any],
    has_choices: bool,
) -> tuple[PyTree, PyTree]:
    arrays, others = refusing_derivatives(primals, FIRST_ONLY)
    movable, key, settings, arguments, needed, figures = others
    chosen = tuple(i for i in needed if tangents[0][i] is not None)
    zeros = jax.tree.map(jnp.zeros_like, figures)
    if not chosen:
        return zeros, zeros
    point, netted = movable.part(arrays, chosen, lambda netted, _: netted)

    def run(row: tuple[Array, Array, Array]) -> PyTree:
        number, moved, normal = take_rows(row, 0)
        own = settings._replace(drivers=settings.drivers or Partial(across, normal))
        blocks = measure(
            fold_in(key, number), netted(unflatten(moved), None), own, *arguments
        ).blocks
        return take_rows(eqx.filter(blocks, eqx.is_inexact_array), None)

    def differences() -> PyTree:
        require_few(point)
        stencils, normals, partners = _stencils(key, movable, arrays, chosen, has_choices)
        runs = _RUNS if len(flat) <= _RUNS else _RUNS // 2
        try:
            found = map_blocks(run, _points(flat, stencils.moves, normals, partners, runs), 1)
        except ValueError as error:
            raise ValueError(f"{_MOVED_ALONE} The run said: {error}") from error
        return _slopes(found, stencils.weights, partners)

    with eagerly_if_known(primals):
        flat, unflatten = ravel_pytree(point)
        none = jax.tree.map(lambda x: np.zeros((*x.shape, len(flat)), x.dtype), figures)
        slopes = differences_if([needed[i] for i in chosen], point, differences, none)
    return zeros, _along(slopes, ravel_pytree([tangents[0][i] for i in chosen])[0])


@functools.partial(step, work="brief")
def _points(
    flat: Array, moves: Float[Array, "numbers 5"], normals: Array, partners: Array, runs: int
) -> PyTree:
    """For each run, number and move: the run's number, the parameters and the jump's normal."""
    run, number, move = np.mgrid[:runs, : len(flat), 1:5].reshape(3, -1)
    moved = (jnp.eye(len(flat), dtype=flat.dtype) + partners)[number] * moves[number, move, None]
    return jnp.asarray(run), flat[None] + moved, normals[number]


@functools.partial(step, work="brief")
def _slopes(found: PyTree, weights: Float[Array, "numbers 5"], partners: Array) -> PyTree:
    """Each block's derivatives. A run's blocks share the error of its regressions, so the runs'
    deviations are dealt out among the blocks, whose spread then gives the whole standard error.
    """

    def slopes(x: Float[Array, "rows blocks *shape"]) -> Float[Array, "blocks *shape numbers"]:
        x = jnp.moveaxis(x.reshape(-1, len(weights), 4, *x.shape[1:]), (1, 2), (-2, -1))
        x = jnp.einsum(
            "...nm,nm->...n",
            x - x[..., :1],
            weights[:, 1:].astype(x.dtype),
            precision=FULL_PRECISION,
        )
        x -= matmul(x, partners.T.astype(x.dtype))
        runs, blocks = x.shape[:2]
        dealt = jnp.mean(x, axis=1)[np.arange(blocks) % runs]
        dealt -= jnp.mean(dealt, axis=0, keepdims=True)
        return jnp.mean(x, axis=0) + dealt * ((blocks - 1) / (runs - 1)) ** 0.5

    return jax.tree.map(slopes, found)


@jax.jit
def _along(slopes: PyTree, tangent: Float[Array, " numbers"]) -> PyTree:
    return jax.tree.map(lambda x: matmul(x, tangent.astype(x.dtype)), slopes)


@step
def _stencils(
    key: PRNGKeyArray, movable: Movable, arrays: list[Array], chosen: tuple[int, ...], choices: bool
) -> tuple[Stencil, Float[Array, "numbers drivers"], Float[Array, "numbers numbers"]]:
    """Each number's stencil, the direction across its jump, and its `partners`.

    The program does not show where an exposure bends, so it also counts as a decision whether the
    total is unusual. With `choices` the same goes for each state and amount, at a fitted boundary.
    """
    drivers, quantities = _drivers_of(movable(arrays)), _quantities if choices else _total
    z = jax.random.normal(key, (_SPREAD_PATHS, drivers.size), drivers.dtype)
    sample = jax.vmap(quantities, (None, 0))(movable(arrays), z)
    mean, spread = jnp.mean(sample, axis=0), jnp.std(sample, axis=0)
    spread = jnp.where(spread > _CERTAIN * jnp.abs(mean), spread, jnp.inf)

    def function(netted: NettingSet, z: Array) -> PyTree:
        gaps = quantities(netted, z) - mean
        return _total(netted, z), gaps > spread, gaps < -spread

    point, of_point = movable.part(arrays, chosen, function)
    differences = Differences(of_point, point, drivers)
    target = Mean(None, drivers.shape, aimed=False)
    numbers = jnp.arange(len(differences.point))
    stencils, aims = jax.lax.map(functools.partial(differences.pilot, key, target), numbers)
    return stencils, aims.normal * (not choices), differences.partners


@functools.partial(step, work="brief")
def _set_the_pace(movable: Movable, arrays: list[Array], chosen: tuple[int, ...]) -> Array:
    """Which arrays change the speed at which a state reverts, in its first step or its last.

    That moves the clock between the dates, which a pass along fixed paths holds still.
    """

    def reversion(netted: NettingSet, z: Array) -> Array:
        def ends(z: Array) -> tuple[Float[Array, "2 2 numbers"], Array]:
            states = jnp.hstack([x.contract.flat_states(z) for x in netted.positions])
            return (states[np.array([[0, -2], [1, -1]])],) * 2

        moves, states = jax.jacrev(ends, has_aux=True)(z)
        before, after = jnp.nan_to_num(moves)
        kept = jnp.sum(before * after, axis=2) * reciprocal(jnp.sum(before**2, axis=2))
        # A price that drifts down keeps less of a move, but its logarithm keeps it all.
        of_logarithm = kept * states[0] * reciprocal(states[1])
        reverts = (kept < 1 - _SLOWEST) & (abs(of_logarithm - 1) > _SLOWEST)
        return jnp.sum(jnp.log1p(-jnp.where(reverts, kept, 0))) / 2

    point, of_point = movable.part(arrays, chosen, reversion)
    drivers = _drivers_of(movable(arrays))
    try:  # off the central path, where a rate that reverts to 0 decays as a price does
        slopes = jax.grad(of_point)(point, np.cos(np.arange(drivers.size)).astype(drivers.dtype))
    except NO_DERIVATIVE:
        return jnp.ones(len(chosen), bool)
    return jnp.stack([abs(x * y).max() > _ELASTIC for x, y in zip(point, slopes, strict=True)])


def _drivers_of(netted: NettingSet) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((netted.positions[0].contract.drivers,), netted.dtype)


def _amounts(contract: TracedContract, z: Float[Array, " drivers"]) -> Float[Array, " dates"]:
    return jax.vmap(contract.amount)(jnp.arange(contract.dates), contract.states(z))


def _total(netted: NettingSet, z: Float[Array, " drivers"]) -> Float[Array, ""]:
    """The sum of a path's amounts and rates of default. It is NaN if such a rate is negative."""
    total = sum(x.size * jnp.sum(_amounts(x.contract, z)) for x in netted.positions)
    if netted.hazard is None:
        return jnp.asarray(total)
    rates = _amounts(netted.hazard, z)
    return total + jnp.sum(jnp.where(rates >= 0, rates, jnp.nan))


def _quantities(netted: NettingSet, z: Float[Array, " drivers"]) -> Float[Array, " quantities"]:
    states = (x.contract.flat_states(z).ravel() for x in netted.positions)
    amounts = (x.size * _amounts(x.contract, z) for x in netted.positions)
    return jnp.hstack([*states, *amounts, _total(netted, z)])
