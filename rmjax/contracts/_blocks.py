"""A contract's scenarios, a block at a time. Paths lie along the last axis, to vectorise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._internal._arrays import matmul, on_device
from .._internal._batching import localised, map_rows
from .._internal._blocks import _each, may_use_threads
from .._internal._checks import is_traced, require
from .._internal._progress import announce
from .._internal._steps import outermost, step, while_loop
from ..sampling._drivers import SOBOL_DIMENSIONS, Drivers, pseudo_random, sobol
from ._scenario import Scenario

PATHS = 2**16
LEAST_BLOCKS = 16  # standard errors come from the spread between blocks
_BLOCK_NUMBERS, _LARGEST_BLOCK, _SMALLEST_BLOCK = 2**21, 2**12, 2**6
_MOST_NUMBERS, _FEWEST_PATHS = 2**27, 2**11
_MOST_WORK = 2**29


class Paths(NamedTuple):
    drivers: Float[Array, "drivers n"]
    states: Float[Array, "dates inputs n"]
    amounts: Float[Array, "dates n"]
    slopes: Float[Array, "dates inputs n"]  # of the amounts


class Source(NamedTuple):
    """Rounds of independent blocks of drivers. Within a block, paths may depend on each other."""

    key: PRNGKeyArray
    drivers: Drivers
    blocks: int
    size: int

    def draw(self, scenario: Scenario, block: Any, turn: Any = 0) -> Float[Array, "size drivers"]:
        place = np.int32(self.blocks) * turn + block
        return _draw(self.key, place, self.drivers, self.size, scenario.shape, scenario.dtype)


def affordable(paths: int, scenario: Scenario) -> int:
    """A default number of paths, cut where they would not fit in memory together."""
    return max(min(paths, _power_of_two(_MOST_NUMBERS // scenario.width)), _FEWEST_PATHS)


def block_size(scenario: Scenario) -> int:
    fitting = _power_of_two(_BLOCK_NUMBERS // scenario.width)
    return min(max(fitting, _SMALLEST_BLOCK), _LARGEST_BLOCK)


def source(
    key: PRNGKeyArray, drivers: Drivers | None, paths: int, scenario: Scenario, least: int = 1
) -> Source:
    """At least that many paths, in at least `least` blocks."""
    size = min(block_size(scenario), _power_of_two(paths // least))
    return Source(key, drivers or even_drivers(scenario.drivers), -(-paths // size), size)


def even_drivers(dimensions: int) -> Drivers:
    return sobol if dimensions <= SOBOL_DIMENSIONS else pseudo_random


def most_rounds(origin: Source, scenario: Scenario, growth: int) -> int:
    return max(min(growth, _MOST_WORK // (origin.blocks * origin.size * scenario.width)), 1)


def simulate(scenario: Scenario, z: Float[Array, "n drivers"]) -> Paths:
    """The paths of the user's drivers `z`."""
    # Left on several devices, the paths would have each of them repeat every later step.
    paths, faults = localised(_paths(scenario, z))
    for name, counts in zip(("paths", "amount"), valued(faults), strict=True):
        require(
            counts == 0,
            lambda name=name, counts=counts: (  # type: ignore[misc]
                f"`{name}` gave NaN or infinity at date {(counts > 0).argmax()}, on"
                f" {counts[counts > 0][0]:,} of {len(z):,} paths. Look for a root or a logarithm of"
                " a negative number, an overflow, or a formula outside its domain."
            ),
        )
    return paths


def blank_paths(scenario: Scenario, origin: Source) -> Paths:
    """Zeros in the shape of all the blocks' paths."""
    states = scenario.dates, scenario.inputs
    shapes = (scenario.drivers,), states, states[:1], states
    blank = (np.zeros((origin.blocks, *shape, origin.size), scenario.dtype) for shape in shapes)
    return Paths(*on_device(list(blank)))


def scan(
    task: str,
    advance: Callable[[Any, Any], tuple[Any, PyTree]],
    carry: PyTree,
    count: int,
    *,
    reverse: bool = False,
    unroll: bool = False,
) -> tuple[Any, PyTree]:
    """`lax.scan` of steps over the indices below `count`, which shows progress if it is eager."""
    if not (outermost() or unroll):
        once = jax.checkpoint(advance)  # so that a gradient holds the work of one index
        return jax.lax.scan(once, carry, np.arange(count, dtype=np.int32), reverse=reverse)
    results: list[PyTree] = [None] * count
    for done, index in enumerate(np.arange(count, dtype=np.int32)[:: -1 if reverse else 1]):
        announce(task, done, count)
        carry, results[index] = jax.block_until_ready(advance(carry, index))
    announce(task, count, count)
    return carry, stacked(results)


def stacked(trees: list[PyTree]) -> PyTree:
    in_memory = jax.default_backend() == "cpu" and not is_traced(trees)
    stack: Any = np.stack if in_memory else jnp.stack  # NumPy's copy needs no compiling
    return jax.tree.map(lambda *parts: on_device(stack(parts)), *trees)


def each_block(task: str, run: Callable[[Any], PyTree], count: int) -> PyTree:
    """The results of so many blocks, stacked. Once the first has compiled, cores share the rest."""
    if not outermost() or not may_use_threads():
        return scan(task, lambda _, block: (None, run(block)), None, count)[1]
    announce(task, 0, count)
    results = [run(np.int32(0))]
    for result in _each(lambda block: run(np.int32(block)), range(1, count), together=True):
        results.append(result)
        announce(task, len(results), count)
    return stacked(results)


def mean_of_rounds(first: PyTree, run: Callable[[Any], PyTree], rounds: Any) -> PyTree:
    """The mean of `first`, which is `run(0)`, and of the later rounds."""

    def advance(carry: tuple[Any, PyTree]) -> tuple[Any, PyTree]:
        done, mean = carry
        return done + np.int32(1), _running_mean(mean, run(done), done)

    if not is_traced(rounds) and rounds == 1:
        return first
    return while_loop(lambda carry: carry[0] < rounds, advance, (np.int32(1), first))[1]


def wanted_rounds(error: Array, wanted: Array, most: int) -> Array:
    """How many rounds bring one round's standard errors near to those that are wanted."""
    excess = jnp.max(jnp.where(wanted > 0, error / wanted, 0))
    return jnp.clip(jnp.ceil(excess**2 - 0.25), 1, most).astype(jnp.int32)


def running_sum(x: Float[Array, "dates n"], *, reverse: bool = False) -> Float[Array, "dates n"]:
    """`cumsum` over the dates, as a loop, which a CPU compiles and runs faster."""
    return jax.lax.scan(
        lambda total, row: (total + row,) * 2, jnp.zeros_like(x[0]), x, reverse=reverse
    )[1]


def side_by_side(x: Float[Array, "blocks *shape size"]) -> Float[Array, "*shape n"]:
    return jax.lax.collapse(jnp.moveaxis(x, 0, -2), x.ndim - 2)


def valued(x: Any) -> Any:
    """A count or a verdict as NumPy's if it has a value, so that using it compiles nothing."""
    return x if is_traced(x) else np.asarray(x)[()]


def as_count(x: Any) -> Any:
    return x if is_traced(x) else int(x)


def _power_of_two(most: int) -> int:
    return 2 ** (max(most, 2).bit_length() - 1)


@step
def _draw(
    key: PRNGKeyArray, block: Array, drivers: Drivers, size: int, shape: tuple[int, ...], dtype: Any
) -> Array:
    own = jax.random.fold_in(key, block)
    return jax.vmap(lambda index: drivers(own, index, shape, dtype).ravel())(jnp.arange(size))


@step
def _paths(scenario: Scenario, z: Float[Array, "n drivers"]) -> tuple[Paths, Array]:
    """The paths, and by date how many have a state, and an amount, that is not finite."""
    ordered = z if scenario.rotation is None else matmul(z, scenario.rotation.T)
    found = ordered, *map_rows(scenario, ordered, task=None)
    paths = Paths(*(jnp.moveaxis(x, 0, -1) for x in found))
    finite = jnp.stack([jnp.isfinite(paths.states).all(axis=1), jnp.isfinite(paths.amounts)])
    return paths, jnp.sum(~finite, axis=2)


@step
def _running_mean(mean: PyTree, new: PyTree, done: Array) -> PyTree:
    return jax.tree.map(lambda x, y: x + (y - x) / (done + 1), mean, new)
