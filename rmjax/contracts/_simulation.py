"""Paths in independent blocks, further rounds of blocks, and derivatives along the same paths.

Every figure is a mean over blocks, and its standard error comes from their spread. Within a block
the paths may depend on each other, as Sobol points do.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._internal._arrays import on_device, on_host, power_of_two, take_rows
from .._internal._batching import localised, map_rows
from .._internal._blocks import map_blocks, may_use_threads
from .._internal._checks import all_finite, is_traced, known, require, require_count
from .._internal._steps import for_device, outermost, step, while_loop
from .._internal._tracing import refusing_derivatives
from ..core._measures import Estimate, mean_and_error
from ..core._proxy import Fit, require_fit
from ..sampling._drivers import SOBOL_DIMENSIONS, Drivers, pseudo_random, sobol
from ._traced import ContractPaths, TracedContract, rotated

Tree = TypeVar("Tree")
Count: TypeAlias = Int[Array, ""] | np.integer | int

DEFAULT_PATHS = 2**16
LEAST_BLOCKS = 16  # for a standard error that is itself accurate
_FEWEST_PATHS, _FEWEST_TRAINING = 2**11, 256  # of a default, and of a user's training paths
_MOST_NUMBERS = 2**27  # in a default number of paths, since the training paths are held together
_MOST_WORK = 2**29  # numbers in all the rounds
_BLOCK_NUMBERS, _SMALLEST_BLOCK, _LARGEST_BLOCK = 2**21, 2**6, 2**12  # a block should stay in cache
FIRST_ONLY = (
    "A second derivative along fixed paths misses the moving boundary, and would be wrong. Take"
    " the difference of two first derivatives with one key."
)


class PathSettings(NamedTuple):
    """The arguments that all the methods share.

    Attributes:
        for_tails: asks for a closer regression.
        for_price: the holder maximises the figure, and it gets two bounds. So a move of the
            exercise boundary has no effect on it, and a poor fit only parts the bounds.
    """

    fit: Fit | None
    paths: int | None
    training: int | None
    drivers: Drivers | None
    for_tails: bool = False
    for_price: bool = False

    def checked(self) -> "PathSettings":
        if self.fit is not None:
            require_fit(self.fit)
        if self.paths is not None:
            require_count(self.paths, "paths", 2 * LEAST_BLOCKS)
        if self.training is not None:
            require_count(self.training, "training", _FEWEST_TRAINING)
        if self.drivers is not None and not callable(self.drivers):
            raise TypeError(
                f"drivers must be a source, such as rmjax.drivers.sobol; got {self.drivers!r}."
            )
        return self

    def training_blocks(self, key: PRNGKeyArray, contract: TracedContract) -> "PathBlocks":
        default = DEFAULT_PATHS // (4 if contract.inputs == 1 and not self.for_tails else 1)
        # A tail near a peak of the value is biased by the fit's variance. Short paths are cheap.
        default *= 4 if self.for_tails and contract.inputs > 1 and contract.width <= 32 else 1
        return self._blocks(key, contract, self.training, default, 1)

    def fresh_blocks(self, key: PRNGKeyArray, contract: TracedContract) -> "PathBlocks":
        return self._blocks(key, contract, self.paths, DEFAULT_PATHS, LEAST_BLOCKS)

    def _blocks(
        self, key: Array, contract: TracedContract, paths: int | None, default: int, least: int
    ) -> "PathBlocks":
        affordable = max(power_of_two(_MOST_NUMBERS // contract.width), _FEWEST_PATHS)
        paths = paths or min(default, affordable)
        size = max(power_of_two(_BLOCK_NUMBERS // contract.width), _SMALLEST_BLOCK)
        size = min(for_device(min(size, _LARGEST_BLOCK)), power_of_two(paths // least))
        drivers = self.drivers or even_drivers(contract.drivers)
        return PathBlocks(key, drivers, -(-paths // size), size)


class PathBlocks(NamedTuple):
    """A source of numbered blocks of drivers. One round is so many `blocks` of `size` paths."""

    key: PRNGKeyArray
    drivers: Drivers
    blocks: int
    size: int

    def draw(self, contract: TracedContract, number: Count) -> Float[Array, "size drivers"]:
        return _draw(self.key, number, self.drivers, self.size, contract.shape, contract.dtype)

    def one_round(self, run: Callable[[Count], Tree], turn: Count, task: str) -> Tree:
        """`run` of each block's number in that round, stacked."""
        numbers = (np.arange(self.blocks) + self.blocks * turn).astype(np.uint32)
        run = run if outermost() else jax.checkpoint(run)  # a gradient then holds one block's work
        return map_blocks(lambda k: take_rows(run(k[0]), None), numbers, 1, task, may_use_threads())

    def affordable_rounds(self, contract: TracedContract, most: int) -> int:
        return max(min(most, _MOST_WORK // (self.blocks * self.size * contract.width)), 1)


def even_drivers(dimensions: int) -> Drivers:
    return sobol if dimensions <= SOBOL_DIMENSIONS else pseudo_random


@step
def _draw(
    key: Array, number: Count, drivers: Drivers, size: int, shape: tuple[int, ...], dtype: np.dtype
) -> Float[Array, "size drivers"]:
    own = jax.random.fold_in(key, number)
    return jax.vmap(lambda index: drivers(own, index, shape, dtype).ravel())(jnp.arange(size))


def simulate(contract: TracedContract, z: Float[Array, "n drivers"]) -> ContractPaths:
    """The paths of the user's drivers `z`."""
    # Left on several devices, the paths would have each of them repeat every later step.
    paths, faults = localised(_simulate(contract, z))
    for name, counts in zip(("paths", "amount"), on_host(faults), strict=True):
        require(counts == 0, functools.partial(_not_finite, name, counts, len(z)))
    return paths


@functools.partial(step, work="blocked")
def _simulate(contract: TracedContract, z: Array) -> tuple[ContractPaths, Int[Array, "2 dates"]]:
    """The paths, and by date how many have a state, and an amount, that is not finite."""
    by_path = map_rows(contract, rotated(contract.rotation, z), task=None)
    paths = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), by_path)
    finite = jnp.stack([jnp.isfinite(paths.states).all(axis=1), jnp.isfinite(paths.amounts)])
    return paths, jnp.sum(~finite, axis=2)


def _not_finite(name: str, counts: np.ndarray, paths: int) -> str:
    date = (counts > 0).argmax()
    return (
        f"`{name}` gave NaN or infinity at date {date}, on {counts[date]:,} of {paths:,} paths."
        " Look for a root or a logarithm of a negative number, an overflow, or a formula outside"
        " its domain."
    )


@functools.partial(step, work="brief")
def wanted_rounds(blocks: Float[Array, " blocks *dates"], error: float, most: int) -> Array:
    """How many rounds bring one round's relative standard errors near to `error`.

    A date whose figure is small is measured against a tenth of the largest figure.
    """
    sizes, errors = mean_and_error(blocks)
    wanted = error * jnp.maximum(abs(sizes), abs(sizes).max() / 10)
    rounds = jnp.max(jnp.where(wanted > 0, errors / wanted, 0)) ** 2
    return jnp.clip(jnp.ceil(rounds - 0.25), 1, most).astype(jnp.int32)  # a near miss is enough


def mean_of_rounds(first: Tree, run: Callable[[Count], Tree], rounds: Count) -> tuple[Tree, int]:
    """Block by block, the mean of the `first` round and of the later ones; and their number."""

    def advance(carry: tuple[Count, Tree]) -> tuple[Count, Tree]:
        done, mean = carry
        return done + np.int32(1), _running_mean(mean, run(done), done)

    start: Any = np.int32(1), first
    mean, count = first, rounds if is_traced(rounds) else int(rounds)
    if known(count == 1) is not True:
        _, mean = while_loop(lambda carry: carry[0] < count, advance, start)
    for figure in jax.tree.leaves(mean):
        require(
            all_finite(figure),
            "The regression overflowed: the states or the amounts span too many orders of"
            " magnitude. Put logarithms in the state, or use float64.",
        )
    return mean, count  # type: ignore[return-value]


@functools.partial(step, work="brief")
def _running_mean(mean: Tree, new: Tree, done: Count) -> Tree:
    return jax.tree.map(lambda x, y: x + (y - x) / (done + 1), mean, new)


def block_mean(blocks: Float[Array, " blocks *shape"], allowance: Array | None = None) -> Estimate:
    """The mean over blocks. Its standard error has no derivative, and includes any allowance."""
    error = mean_and_error(jax.lax.stop_gradient(blocks)).standard_error
    if allowance is not None:
        error *= 1 + 1.25 / (len(blocks) - 1)  # Student's quantile over the normal one, at 2
        error = jnp.hypot(error, jax.lax.stop_gradient(allowance).mean(axis=0))
    return Estimate(mean_and_error(blocks).value, error)


def with_derivatives(figures: Tree, run: Callable[..., Any], live: PyTree, rounds: Count) -> Tree:
    """The figures, with the derivative to `live` of the rounds' mean of `run(turn, live)[0]`.

    The regressions have run on the parameters' values. This is one more pass over the same paths,
    made only under differentiation, in which the amounts follow the parameters and the choices on
    each path stay fixed. Where the number of rounds is traced, the first gives the derivative.
    """
    if not is_traced(live):
        return figures
    return _attached(live, (figures, run), rounds=1 if is_traced(rounds) else rounds)


@eqx.filter_custom_jvp
def _attached(live: PyTree, fixed: PyTree, *, rounds: int) -> PyTree:
    return fixed[0]


@_attached.def_jvp
def _along_fixed_paths(primals: PyTree, tangents: PyTree, *, rounds: int) -> tuple[PyTree, PyTree]:
    live, (figures, run) = primals
    live = refusing_derivatives(live, FIRST_ONLY)
    return figures, _tangents(run, live, tangents[0], rounds)


@step
def _tangents(run: Callable[..., Any], live: PyTree, tangents: PyTree, rounds: int) -> Any:
    def mean(live: PyTree) -> PyTree:
        found = jax.lax.map(lambda turn: run(turn, live)[0], np.arange(rounds, dtype=np.int32))
        return jax.tree.map(lambda x: jnp.mean(x, axis=0), found)

    return eqx.filter_jvp(mean, (live,), (tangents,))[1]


def stacked(trees: list[Tree]) -> Tree:
    """Small trees along a new first axis. With values, NumPy does it without compiling."""
    library = jnp if is_traced(trees) else np
    return on_device(jax.tree.map(lambda *leaves: library.stack(leaves), *trees))


def side_by_side(x: Float[Array, "blocks *shape size"]) -> Float[Array, "*shape n"]:
    """The paths of all the blocks along one axis."""
    return jax.lax.collapse(jnp.moveaxis(x, 0, -2), x.ndim - 2)


def running_sum(x: Float[Array, "dates n"], *, reverse: bool = False) -> Float[Array, "dates n"]:
    """`cumsum` over the dates, as a loop, which a CPU compiles and runs faster."""
    zeros = jnp.zeros_like(x[0])
    return jax.lax.scan(lambda total, row: (total + row,) * 2, zeros, x, reverse=reverse)[1]
