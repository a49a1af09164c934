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
from .._internal._steepness import rough_arrays
from .._internal._steps import eagerly_if_known, step
from .._internal._tracing import refusing_derivatives
from ..sampling._differences import Differences, Mean, Stencil, across, differences_if, require_few
from ._contract import NettingSet
from ._simulation import FIRST_ONLY
from ._traced import TracedContract

_RUNS = 4  # independent ones for each move, or half as many if more numbers than this are moved
_SPREAD_PATHS = 1_024  # that show how widely the states and the amounts vary
_CERTAIN = 1e-4  # a number that varies by less than this share of itself counts as certain


def through_jumps(measure: Callable[..., Any]) -> Callable[..., Any]:
    """`learn_and_measure`, whose blocks have the right derivatives where something jumps.

    A further keyword, `has_transfers`, says that any move of the value may change a margin call.
    """

    @functools.wraps(measure)
    def measured(
        key: PRNGKeyArray,
        live: NettingSet,
        settings: PyTree,
        one_round: PyTree,
        growth: Any,
        *rest: PyTree,
        has_transfers: bool = False,
    ) -> Any:
        arrays, movable = split_off(live, tracers(live))
        if not arrays:
            return measure(key, live, settings, one_round, growth, *rest)
        numbered = replace(movable(range(len(arrays))), hazard=None)
        options = [
            x.contract for x in numbered.positions if x.exercisable and not settings.for_price
        ]
        deciding = jax.tree.leaves(numbered if has_transfers else options)
        choosing = {x for x in deciding if type(x) is int}
        others = [i for i in range(len(arrays)) if i not in choosing]
        surely, perhaps, is_steep = rough_arrays(_total, movable, arrays, _drivers_of(live), others)
        surely = tuple(sorted(choosing.union(surely)))
        fixed = [jax.lax.stop_gradient(x) if i in surely else x for i, x in enumerate(arrays)]
        for i in perhaps:
            fixed[i] = jnp.where(is_steep, jax.lax.stop_gradient(arrays[i]), arrays[i])
        with eagerly_if_known((key, fixed)):
            found = measure(key, movable(fixed), settings, one_round, growth, *rest)
        for rough, needed in filter(lambda x: x[0], ((surely, True), (perhaps, is_steep))):
            moving = [x if i in rough else jax.lax.stop_gradient(x) for i, x in enumerate(arrays)]
            figures = eqx.filter(jax.lax.stop_gradient(found.blocks), eqx.is_inexact_array)
            given = movable, key, settings, (one_round, None, *rest), needed, figures
            zeros = _zeros(moving, given, measure=measure, rough=rough, has_choices=bool(choosing))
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
    rough: tuple[int, ...],
    has_choices: bool,
) -> tuple[PyTree, PyTree]:
    arrays, others = refusing_derivatives(primals, FIRST_ONLY)
    movable, key, settings, arguments, needed, figures = others
    chosen = tuple(i for i in rough if tangents[0][i] is not None)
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
        found = map_blocks(run, _points(flat, stencils.moves, normals, partners, runs), 1)
        return _slopes(found, stencils.weights, partners)

    with eagerly_if_known(primals):
        flat, unflatten = ravel_pytree(point)
        none = jax.tree.map(lambda x: np.zeros((*x.shape, len(flat)), x.dtype), figures)
        slopes = differences_if(needed, point, differences, none)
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
