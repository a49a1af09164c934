"""A contract's scenarios, a block at a time. Paths lie along the last axis, to vectorise."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from .._internal._arrays import matmul
from .._internal._batching import map_rows
from .._internal._keys import fold_in
from ..sampling._drivers import SOBOL_DIMENSIONS, Drivers, pseudo_random, sobol
from ._scenario import Scenario

PATHS = 2**16
LEAST_BLOCKS = 16  # standard errors come from the spread between blocks
_BLOCK_NUMBERS, _LARGEST_BLOCK, _SMALLEST_BLOCK = 2**21, 2**12, 2**6
_MOST_NUMBERS, _FEWEST_PATHS = 2**27, 2**11
_MOST_WORK = 2**29


class Paths(NamedTuple):
    drivers: Float[Any, "drivers n"]
    states: Float[Any, "dates inputs n"]
    amounts: Float[Any, "dates n"]
    slopes: Float[Any, "dates inputs n"]


class Source(NamedTuple):
    """Independent blocks of drivers. Within a block, the paths may depend on each other."""

    key: PRNGKeyArray
    drivers: Drivers
    blocks: int
    size: int

    def draw(self, block: Any, scenario: Scenario) -> Float[Array, "size drivers"]:
        one = Partial(
            _flat, Partial(self.drivers), fold_in(self.key, block), scenario.shape, scenario.dtype
        )
        return map_rows(one, np.arange(self.size, dtype=np.int32), task=None)


def width(scenario: Scenario) -> int:
    """The numbers that are kept of one path."""
    return scenario.drivers + scenario.dates * (2 * scenario.inputs + 1)


def affordable(paths: int, scenario: Scenario) -> int:
    """A default number of paths, cut where they would not fit in memory together."""
    fitting = 2 ** (max(_MOST_NUMBERS // width(scenario), 1).bit_length() - 1)
    return max(min(paths, fitting), _FEWEST_PATHS)


def block_size(scenario: Scenario) -> int:
    fitting = 2 ** (max(_BLOCK_NUMBERS // width(scenario), 1).bit_length() - 1)
    return min(max(fitting, _SMALLEST_BLOCK), _LARGEST_BLOCK)


def source(
    key: PRNGKeyArray, drivers: Drivers | None, paths: int, scenario: Scenario, least: int = 1
) -> Source:
    """At least that many paths, in at least `least` blocks."""
    if drivers is None:
        drivers = sobol if scenario.drivers <= SOBOL_DIMENSIONS else pseudo_random
    size = min(block_size(scenario), 2 ** (max(paths // least, 2).bit_length() - 1))
    return Source(key, drivers, max(-(-paths // size), least), size)


def enough_blocks(origin: Source, scenario: Scenario, excess: float, growth: int) -> int:
    """The blocks that would divide a standard error by `excess`, up to a limit on the work."""
    most = min(growth * origin.blocks, _MOST_WORK // (origin.size * width(scenario)))
    return max(math.ceil(min(origin.blocks * excess**2, most)), origin.blocks)


def block_error(means: Float[np.ndarray, " blocks *shape"]) -> Any:
    """The standard error of the mean over blocks."""
    return means.std(axis=0, ddof=1) / len(means) ** 0.5


def run(scenario: Scenario, z: Float[Any, "n drivers"]) -> Paths:
    """The paths of these drivers, as NumPy arrays."""
    return Paths(*map(np.asarray, _paths_last((z, *map_rows(scenario, z, task=None)))))


def simulate(scenario: Scenario, origin: Source, block: int) -> Paths:
    z = origin.draw(block, scenario)
    paths = run(scenario, z if scenario.rotation is None else matmul(z, scenario.rotation.T))
    for name, values in (("paths", paths.states), ("amount", paths.amounts)):
        if not np.isfinite(values).all():
            bad = ~np.isfinite(values).reshape(len(values), -1, origin.size).all(axis=1)
            date = bad.any(axis=1).argmax()
            raise ValueError(
                f"`{name}` gave NaN or infinity at date {date}, on {bad[date].sum():,} of"
                f" {origin.size:,} paths. Look for a root or a logarithm of a negative number, an"
                " overflow, or a formula outside its domain."
            )
    return paths


def _flat(
    drivers: Drivers, key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any, index: Array
) -> Array:
    return drivers(key, index, shape, dtype).ravel()


@jax.jit
def _paths_last(arrays: tuple[Array, ...]) -> list[Array]:
    return [jnp.moveaxis(x, 0, -1) for x in arrays]
