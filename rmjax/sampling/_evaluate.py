"""Calling the user's functions: states, losses with their derivatives, and means over inner paths.

A JAX payoff is mapped over rows inside compiled code. A NumPy model gets arrays of many rows.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._internal._arrays import (
    flatten,
    joined,
    length,
    on_device,
    power_of_two,
    reshaped,
    resized,
    take_rows,
)
from .._internal._batching import map_padded, map_rows
from .._internal._blocks import map_blocks
from .._internal._checks import is_traced, require_finite
from .._internal._keys import fold_in
from .._internal._steps import for_device, require_values
from ..core._numpy_models import Batched
from ..core._problem import Problem, driver_dtype, inner_loss, outer_state, require_problem
from ..core._risk import NON_FINITE_ADVICE
from ._drivers import Drivers, Index, draw_rows, pseudo_random

Numbers = Array | np.ndarray  # a NumPy model's own stay NumPy's, with all their digits

IS_NUMPY = "a NumPy model has no derivatives, and so serves only fits to values"
_READS_FEATURES = "proxies read the problem's features, to which the payoff has no derivatives"
_BLOCK_ROWS, _BLOCK_NUMBERS = 8_192, 2**22  # the most in a block of cheap work, to suit a cache
FEW_DRIVERS = 2**20  # on fewer, the quickest code takes many runs to repay its compiling
_HELD_NUMBERS = 2**25  # the most inner drivers that are held in memory at once
# Common paths run in tiles of so many scenarios and paths, which stay in a CPU's cache. What
# depends on a path alone is computed once for a tile.
_TILE_SCENARIOS, _TILE_PATHS = 128, 32
_SHARED_PATHS = 16  # at a time in a `Problem`'s shared group, whose scenarios make the long loops


class DerivativeError(ValueError):
    """Pathwise derivatives could not be had, for the `reason` that the message gives."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"{reason[0].upper()}{reason[1:]}.")
        self.reason = reason


def require_differentiable(problem: Problem, inputs: str) -> None:
    """Refuse derivatives to the `"state"` or the `"drivers"` that the problem cannot have."""
    if isinstance(problem.inner, Batched):
        raise DerivativeError(IS_NUMPY)
    if inputs == "state" and problem.features is not None:
        raise DerivativeError(_READS_FEATURES)


@contextlib.contextmanager
def _differentiating() -> Iterator[None]:
    """`require_problem` has traced the values already, so a failure here is the derivative's."""
    try:
        yield
    except (ValueError, TypeError, NotImplementedError) as error:
        cause = str(error).strip().splitlines()[0].rstrip(".")
        raise DerivativeError(f"JAX cannot differentiate the payoff ({cause})") from error


def loss_and_slopes(
    problem: Problem, state: PyTree, z: Float[Array, " inner"], to_drivers: bool = False
) -> tuple[Float[Array, ""], PyTree, Float[Array, " inner"] | None]:
    """One loss, and its derivatives to the state and, if asked, to the inner drivers."""
    wanted = (0, 1) if to_drivers else (0,)
    with _differentiating():
        y, slopes = jax.value_and_grad(Partial(inner_loss, problem), wanted, allow_int=True)(
            state, z
        )
    # A whole-numbered part of the state, such as a regime, has no derivative.
    to_state = jax.tree.map(
        lambda g: jnp.zeros(g.shape, z.dtype) if g.dtype == jax.dtypes.float0 else g, slopes[0]
    )
    return y, to_state, slopes[1] if to_drivers else None


def pulled_back(problem: Problem, z: Float[Array, " outer"], to_state: PyTree) -> Array:
    """Derivatives to the outer drivers, from those to the state, by the chain rule."""
    with _differentiating():
        return jax.grad(lambda z: jnp.sum(flatten(state_of(problem, z)) * flatten(to_state)))(z)


def state_of(problem: Problem, z: Float[Array, " outer"]) -> PyTree:
    """The arrays of one scenario's state, which are all that a traced payoff reads."""
    return eqx.filter(outer_state(problem, z), eqx.is_array)


def proxy_inputs(problem: Problem, state: PyTree, dtype: DTypeLike) -> Float[Array, "*inputs"]:
    """What a proxy of the state reads in one scenario."""
    return as_inputs(state if problem.features is None else problem.features(state), dtype)


def as_inputs(state: PyTree, dtype: DTypeLike) -> Float[Array, "*inputs"]:
    """A state as one vector. A matrix is a path, dates by factors, and keeps its shape."""
    is_path = isinstance(state, jax.Array) and state.ndim == 2
    return (state if is_path else flatten(state)).astype(dtype)


def state_size(problem: Problem, features: bool = True) -> int:
    """How many numbers a proxy of the state reads, or without `features` how many the state has."""
    traced = require_problem(problem)
    shapes = ((features and traced.features) or traced.outer).result  # type: ignore[union-attr]
    return sum(math.prod(getattr(part, "shape", ())) for part in jax.tree.leaves(shapes))


def on_rows(function: Partial, rows: PyTree, width: int, together: bool = False) -> PyTree:
    """A cheap function of each row, in blocks of one size that compile once for any number."""
    size = for_device(min(power_of_two(_BLOCK_NUMBERS // max(width, 1)), _BLOCK_ROWS))
    return map_padded(function, rows, size, quick=True, together=together)


def states_of(problem: Problem, z: Float[Numbers, "n outer"]) -> PyTree:
    """The states of many scenarios."""
    if isinstance(problem.outer, Batched) and not is_traced(z):
        return problem.outer.on_rows(np.asarray(z).reshape(len(z), *problem.outer_shape))
    # XLA spreads no `while` loop over the cores, so they then take a block each.
    iterates = not isinstance(problem.outer, Batched) and problem.outer.program.iterates  # type: ignore[attr-defined]
    rows = reshaped(on_device(z), len(z), *problem.outer_shape)
    return on_rows(Partial(_arrays_of, problem.outer), rows, math.prod(z.shape[1:]), iterates)


def inputs_of(problem: Problem, states: PyTree, dtype: DTypeLike) -> Float[Array, " n *inputs"]:
    """`proxy_inputs` of many states, by moves of rows that compile nothing."""
    if problem.features is not None:
        width = state_size(problem, features=False)
        states = on_rows(Partial(_arrays_of, problem.features), states, width)
    is_path = eqx.is_array(states) and states.ndim == 3
    parts = [
        x if is_path else reshaped(x, len(x), math.prod(x.shape[1:]))
        for x in jax.tree.leaves(states)
    ]
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    floats = [x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(dtype) for x in parts]
    return joined(on_device(floats, dtype), axis=1)


def _arrays_of(function: Callable[[PyTree], PyTree], row: PyTree) -> PyTree:
    return eqx.filter(function(row), eqx.is_array)


def losses_of(problem: Problem, states: PyTree, z: Float[Numbers, "n inner"]) -> Float[Array, " n"]:
    """A NumPy model's losses, in one request."""
    assert isinstance(problem.inner, Batched)
    require_values("A NumPy model", states, z)
    rows = jax.tree.map(np.asarray, states), np.asarray(z).reshape(len(z), *problem.inner_shape)
    return on_device(problem.inner.on_rows(*rows), z.dtype)


class InnerPaths(NamedTuple):
    """Which inner paths the scenarios get: `each` apiece, from a source of drivers.

    Attributes:
        sharing: with `"own"`, a scenario's number gives it a key of its own, which a `Problem`'s
            shared group has in common. With `"consecutive"`, the scenarios take turns along one
            sequence. With `"common"`, they all get the same paths.
        first: the place in the sequence at which common paths begin.
    """

    key: PRNGKeyArray
    each: int
    drivers: Drivers = pseudo_random
    sharing: Literal["own", "consecutive", "common"] = "own"
    first: int = 0

    def draw(self, size: int, dtype: DTypeLike, scenario: Index, path: Index) -> Array:
        """The inner drivers of one path."""
        key = fold_in(self.key, scenario) if self.sharing == "own" else self.key
        first = scenario * self.each if self.sharing == "consecutive" else self.first
        return self.drivers(key, first + path, (size,), dtype)


class InnerMeans(NamedTuple):
    """Each scenario's mean loss, its variance if the paths are independent, and its derivatives."""

    means: Float[Array, " n"]
    noise: Float[Array, " n"]
    slopes: Float[Array, " n *inputs"] | None


def inner_means(
    problem: Problem,
    states: PyTree,
    paths: InnerPaths,
    numbers: Int[Numbers, " n"] | None = None,
    derivatives: bool = False,
) -> InnerMeans:
    """The mean loss in each state. Every form of nested simulation is built on this.

    Args:
        numbers: the scenarios' numbers, on which their paths depend. By default they count from 0.
        derivatives: also give the mean derivatives to the state.
    """
    if derivatives:
        require_differentiable(problem, "state")
    numbers = np.arange(length(states), dtype=np.int32) if numbers is None else numbers
    if isinstance(problem.inner, Batched):
        found = _numpy_means(problem, states, paths, numbers)
    else:
        found = _jax_means(problem, states, paths, numbers, derivatives)
    require_finite(found.means, "The conditional values", NON_FINITE_ADVICE)
    return found


def _jax_means(
    problem: Problem, states: PyTree, paths: InnerPaths, numbers: Numbers, derivatives: bool
) -> InnerMeans:
    """Map over the scenarios, or over equal groups of those that share their paths."""
    count, size, held = len(numbers), math.prod(problem.inner_shape), None
    if paths.sharing == "common" and (stop := paths.first + paths.each) * size <= _HELD_NUMBERS:
        drawn = draw_rows(paths.key, paths.drivers, stop, size, driver_dtype(problem))
        held = take_rows(drawn, slice(paths.first, stop))
    one = Partial(_group_means, problem, paths, held, derivatives)
    most = {"own": problem.shared, "consecutive": 1, "common": _TILE_SCENARIOS}[paths.sharing]
    if (groups := -(-count // most)) == count:
        quick = count * paths.each * problem.dimension <= FEW_DRIVERS
        return map_rows(one, (states, numbers), task="Simulating", quick=quick)
    rows = resized((states, numbers), padded := groups * -(-count // groups))
    rows = jax.tree.map(lambda x: reshaped(x, groups, padded // groups, *x.shape[1:]), rows)
    is_tiled = paths.sharing == "common" and jax.default_backend() == "cpu"
    found = map_rows(one, rows, block_size=1 if is_tiled else None, task="Simulating")
    return resized(jax.tree.map(lambda x: reshaped(x, padded, *x.shape[2:]), found), count)


def _group_means(
    problem: Problem,
    paths: InnerPaths,
    held: Float[Array, "paths inner"] | None,
    derivatives: bool,
    group: tuple[PyTree, Int[Array, "*members"]],
) -> InnerMeans:
    """One scenario or a group of them, on paths that are `held` already or else drawn here."""
    (states, numbers), size, dtype = group, math.prod(problem.inner_shape), driver_dtype(problem)

    def loss(state: PyTree, z: Float[Array, " inner"]) -> tuple[Array, Array | None]:
        if not derivatives:
            return inner_loss(problem, state, z), None
        y, to_state, _ = loss_and_slopes(problem, state, z)
        return y, as_inputs(to_state, dtype)

    def on_paths(index: Int[Array, "*tile"]) -> tuple[Array, Array | None]:
        if index.ndim:
            return jax.tree.map(lambda x: jnp.mean(x, axis=0), jax.vmap(on_paths)(index))
        z = paths.draw(size, dtype, numbers.ravel()[0], index) if held is None else held[index]
        return (jax.vmap(loss, (0, None)) if numbers.ndim else loss)(states, z)

    index, block_size = jnp.arange(paths.each), None
    if numbers.ndim and jax.default_backend() == "cpu":
        tile = math.gcd(paths.each, _TILE_PATHS) if paths.sharing == "common" else 1
        index, block_size = (
            index.reshape(-1, tile) if tile > 1 else index,
            max(_SHARED_PATHS // tile, 1),
        )
    y, slopes = map_rows(on_paths, index, block_size=block_size)
    return InnerMeans(*_mean_and_noise(y), None if slopes is None else jnp.mean(slopes, axis=0))


def _numpy_means(
    problem: Problem, states: PyTree, paths: InnerPaths, numbers: Numbers
) -> InnerMeans:
    """The same paths for a NumPy model, in as few requests as memory allows."""
    require_values("A NumPy model", paths, states)
    size, dtype = math.prod(problem.inner_shape), driver_dtype(problem)

    def request(index: Int[np.ndarray, " n"]) -> InnerMeans:
        z = on_rows(
            Partial(_all_paths, paths, size, dtype), take_rows(numbers, index), paths.each * size
        )
        repeated = take_rows(states, np.repeat(index, paths.each))
        y = losses_of(problem, repeated, reshaped(z, len(index) * paths.each, size))
        means = _mean_and_noise(np.asarray(y, float).reshape(len(index), -1).T)
        return InnerMeans._make(on_device((*means, None), dtype))

    width = paths.each * (size + state_size(problem, features=False))
    return map_blocks(request, np.arange(len(numbers)), max(_HELD_NUMBERS // width, 1))


def _all_paths(paths: InnerPaths, size: int, dtype: DTypeLike, scenario: Index) -> Array:
    return jax.vmap(Partial(paths.draw, size, dtype, scenario))(jnp.arange(paths.each))


def _mean_and_noise(y: Float[Numbers, " paths *n"]) -> tuple[Array, Array]:
    """The mean is taken about the first path, so that large, close losses keep their digits."""
    return y[0] + (y - y[:1]).mean(axis=0), y.var(axis=0) / max(len(y) - 1, 1)
