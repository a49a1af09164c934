"""A contract's functions, traced and checked, and the date at which each driver is known."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._internal._arrays import matmul, on_host, replace, take_rows
from .._internal._batching import map_rows
from .._internal._checks import Valid, is_traced, known, require
from .._internal._steps import step
from .._internal._tracing import Traced, trace
from ..core._reading import check_of, is_composed, on_drivers, trace_model

Date = Int[Array, ""]
OfDrivers = Callable[[Float[Array, "*shape"]], PyTree]
OfState = Callable[[Date, PyTree], ArrayLike]

NO_GRADIENT = ValueError, TypeError, NotImplementedError  # from a `while` loop or a callback
_SCALES = 1, 1, 2, 3, 3, 3  # of the probing paths: wide draws bring out rare events, such as jumps
_CHECKS, _MOST_CHECKS = 2_048, 32  # paths that check the search: in all, and for each date
_SEARCHES, _TRIALS = 8, 128  # the most turns of the search, and the trials in one block
_TOLERANCE = 1e-4  # of a state's own size; a path built by Fourier transform has rounding errors
_LENIENCE = 10  # times the tolerance, for many drivers together, each of which may stay under it
_TYPICAL = 8  # ordinary paths, which show how far a state usually lies from the central one
_LEAST_ROOM = 16  # drivers that one date may always reveal, where parameters are traced
_GRADIENTS = 4  # paths whose gradients give the rotation
_NEW_DIRECTION = 1e-3  # a gradient with less of its length outside the known directions adds none
_MOST_ROTATED, _MOST_ROTATED_TRACED = 2**24, 2**18  # numbers; a traced rotation is always paid for


class CrossSection(NamedTuple):
    """Many paths at one date. `slopes` is the amount's gradient to the state."""

    state: Float[Array, "inputs n"]
    amount: Float[Array, " n"]
    slopes: Float[Array, "inputs n"]


class ContractPaths(NamedTuple):
    """A `CrossSection` for each date, and the drivers that made them."""

    drivers: Float[Array, "drivers n"]
    states: Float[Array, "dates inputs n"]
    amounts: Float[Array, "dates n"]
    slopes: Float[Array, "dates inputs n"]

    def starts(self) -> CrossSection:
        """For each step, the cross-section from which it starts. Today's is all zeros."""
        return CrossSection(*(jnp.concatenate([jnp.zeros_like(x[:1]), x[:-1]]) for x in self[1:]))


class TracedContract(eqx.Module):
    """A contract as functions of one flat vector of drivers.

    Attributes:
        slopes: a date and its state to the amount's flat gradient, or to zeros if it has none.
        rotation: if given, the methods take `rotation @ z` in place of the user's drivers `z`.
        memory: of a contract that is `Remembering`.
    """

    paths: Traced
    amount: Traced
    slopes: Traced
    shape: tuple[int, ...] = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    rotation: Float[Array, "drivers drivers"] | None = None
    memory: Any = None

    @property
    def dates(self) -> int:
        return date_count(self.paths)

    @property
    def inputs(self) -> int:
        """The numbers in one date's state."""
        return sum(math.prod(x.shape[1:]) for x in jax.tree.leaves(self.paths.result))

    @property
    def drivers(self) -> int:
        return math.prod(self.shape)

    @property
    def width(self) -> int:
        """The numbers that are kept of one path."""
        return self.drivers + self.dates * (2 * self.inputs + 1)

    def __call__(self, z: Float[Array, " drivers"]) -> ContractPaths:
        rows = jax.vmap(self.at)(jnp.arange(self.dates), self.states(z))
        return ContractPaths(z, *rows)

    def states(self, z: Float[Array, " drivers"]) -> PyTree:
        return self.paths(unrotated(self.rotation, z).reshape(self.shape))

    def at(self, date: Date, state: PyTree) -> CrossSection:
        """The cross-section of a single path."""
        return CrossSection(self.flat(state), self.amount(date, state), self.slopes(date, state))

    def section(self, z: Float[Array, " drivers"], date: Date) -> CrossSection:
        return self.at(date, take_rows(self.states(z), date))

    def flat(self, state: PyTree) -> Float[Array, " inputs"]:
        return flat_state(state, self.dtype)

    def flat_states(self, z: Float[Array, " drivers"]) -> Float[Array, "dates inputs"]:
        return jax.vmap(self.flat)(self.states(z))

    def paid(self, z: Float[Array, " drivers"]) -> Float[Array, " dates"]:
        """The amounts alone."""
        return jax.vmap(self.amount)(jnp.arange(self.dates), TracedContract.states(self, z))

    def amounts(self, z: Float[Array, "n drivers"]) -> Float[Array, "dates n"]:
        return map_rows(self.paid, z, task=None).T

    def checked_date(self, date: Int[ArrayLike, ""]) -> tuple[Date, Valid]:
        """A user's date as an array, and whether the contract has it."""
        date = jnp.asarray(date)
        if date.ndim or not jnp.issubdtype(date.dtype, jnp.integer):
            raise TypeError(f"date must be one integer, which counts from 0; got {date}.")
        within = (date >= 0) & (date < self.dates)
        return date, require(within, f"The contract's dates are 0 to {self.dates - 1}.")


def rotated(rotation: Array | None, z: Float[Array, "*n drivers"]) -> Float[Array, "*n drivers"]:
    return z if rotation is None else matmul(z, rotation.T)


def unrotated(rotation: Array | None, z: Float[Array, "*n drivers"]) -> Float[Array, "*n drivers"]:
    return z if rotation is None else matmul(z, rotation)


def date_count(paths: Traced) -> int:
    return int(jax.tree.leaves(paths.result)[0].shape[0])


def flat_state(state: PyTree, dtype: np.dtype) -> Float[Array, " inputs"]:
    return jnp.concatenate([jnp.ravel(x).astype(dtype) for x in jax.tree.leaves(state)])


def checked_states(paths: OfDrivers, z: Float[Array, "*shape"]) -> PyTree:
    states = jax.tree.map(jnp.asarray, paths(z))
    leaves = jax.tree.leaves(states)
    lengths = {x.shape[:1] for x in leaves}
    if len(lengths) != 1 or lengths & {(), (0,)} or not sum(x.size for x in leaves):
        raise ValueError(
            "`paths` must return arrays that share a leading axis of dates; got the shapes"
            f" {[x.shape for x in leaves]}."
        )
    if any(map(jnp.iscomplexobj, leaves)):
        raise ValueError("`paths` must return real states; got complex ones.")
    return states


def checked_amount(amount: OfState, date: Date, state: PyTree, dtype: np.dtype) -> Float[Array, ""]:
    paid = jnp.asarray(amount(date, state))
    if paid.size != 1 or jnp.iscomplexobj(paid):
        raise ValueError(
            f"`amount` must return one real number for one date; got {paid.dtype} of shape"
            f" {paid.shape}. Sum its parts, and leave batching to rmjax."
        )
    return paid.reshape(()).astype(dtype)


def every_amount(paths: OfDrivers, amount: OfState, z: Array) -> Float[Array, " dates"]:
    states = checked_states(paths, z)
    dates = jnp.arange(len(jax.tree.leaves(states)[0]))
    return jax.vmap(lambda date, x: checked_amount(amount, date, x, z.dtype))(dates, states)


def read_paths(paths: OfDrivers, shape: tuple[int, ...], dtype: np.dtype) -> Traced:
    check = check_of(paths, shape, dtype)
    traced = check.read("paths", Partial(checked_states, paths), jax.ShapeDtypeStruct(shape, dtype))
    check.run("paths", traced, Partial(on_drivers), [shape], dtype)
    return traced


def read_amount(
    paths: Traced, amount: OfState, shape: tuple[int, ...], dtype: np.dtype, checked: bool = True
) -> Traced:
    function = Partial(checked_amount, amount, dtype=dtype)
    if not checked or is_composed(amount):
        return trace_model("amount", function, *_one_date(paths))
    check = check_of(amount, paths.program)
    traced = check.read("amount", function, *_one_date(paths), takes_drivers=False)
    check.run("amount", traced, Partial(every_amount, paths), [shape], dtype)
    return traced


def with_amount(
    paths: Traced, amount: OfState, shape: tuple[int, ...], dtype: np.dtype
) -> TracedContract:
    paid, example = read_amount(paths, amount, shape, dtype), _one_date(paths)
    try:
        slopes = trace(Partial(_slopes, paid), *example)
    except NO_GRADIENT:
        slopes = trace(lambda _, state: jnp.zeros_like(flat_state(state, dtype)), *example)
    return TracedContract(paths, paid, slopes, shape, dtype)


def _one_date(paths: Traced) -> tuple[jax.ShapeDtypeStruct, PyTree]:
    """The shapes of the arguments of `amount`."""
    state = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), paths.result)
    return jax.ShapeDtypeStruct((), jnp.result_type(int)), state


def _slopes(amount: Traced, date: Date, state: PyTree) -> Float[Array, " inputs"]:
    gradient = jax.tree.leaves(jax.grad(amount, argnums=1, allow_int=True)(date, state))
    real = [jnp.zeros(x.shape) if x.dtype == jax.dtypes.float0 else x for x in gradient]
    flat = flat_state(real, amount.result.dtype)
    return jnp.where(jnp.isfinite(flat), flat, 0)


class Timeline(NamedTuple):
    """When the drivers become known.

    Attributes:
        first: the first date whose state each driver moves, or the number of dates if none.
        revealed: how many drivers each date reveals.
        valid: whether the search succeeded, and `room` suffices.
        room: for the drivers of one date, which are called its fresh drivers.
    """

    first: Int[Array, " drivers"]
    revealed: Int[Array, " dates"]
    valid: Valid
    room: int = 0


def in_time_order(contract: TracedContract, years: np.ndarray) -> tuple[Array | None, Timeline]:
    """A rotation of the drivers if that helps, and when each of them is then known."""
    contract = replace(contract, amount=None, slopes=None)  # only the paths matter
    count, dates, traced = contract.drivers, contract.dates, is_traced(contract)
    with contextlib.nullcontext() if traced else jax.core.eval_context():
        timeline = _search(contract)
        revealing = on_host(timeline.revealed) > 0
        numbers = count * max(count, _GRADIENTS * dates * contract.inputs)
        affordable = numbers <= (_MOST_ROTATED_TRACED if traced else _MOST_ROTATED)
        if affordable and not known((revealing[1:] >= revealing[:-1]).all()):
            contract, timeline = _best_rotation(contract, timeline)
    most = on_host(timeline.revealed).max()
    # Traced parameters hide the counts, so each date gets room for twice the longest step's share.
    share = round(count * np.diff(years, prepend=0).max() / (years[-1] or 1), 6)
    room = min(max(2 * math.ceil(share), _LEAST_ROOM), count) if traced else max(int(most), 1)
    valid = require(
        on_host(timeline.valid) & (most <= room),
        "Cannot tell which drivers are known at which date. Write `paths` so that each date's"
        " state follows from the one before and from drivers of its own.",
    )
    return contract.rotation, timeline._replace(valid=valid, room=room)


@functools.partial(step, work="brief")
def _search(contract: TracedContract) -> Timeline:
    """Find each driver's first date by changing it, and watching the states.

    A trial changes drivers from those of one probing path to those of its partner. Each driver is
    tried alone on a few pairs. Then, as a check on further pairs, all the drivers that seem unknown
    at a date are tried together, which must leave the states up to that date as they were. The
    pairs that fail the check are the next on which the drivers are tried alone.
    """
    dates, count, few = contract.dates, contract.drivers, len(_SCALES)
    pairs = few + min(max(_CHECKS // dates, few), _MOST_CHECKS)
    normals = fixed_normals((2, pairs, count), contract.dtype)
    scales = np.resize(_SCALES, (1, pairs, 1)).astype(contract.dtype)
    # A trial is a driver, a date and a pair. Both kinds share a loop, so `paths` compiles once.
    alone, together = np.mgrid[:count, -1:0, :few], np.mgrid[count : count + 1, :dates, few:pairs]
    kinds = [x.reshape(3, -1).T for x in (alone, together)]
    blocks = np.concatenate([np.resize(x, (-(-len(x) // _TRIALS), _TRIALS, 3)) for x in kinds])

    def one_turn(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        turn, first, suspects, _ = carry
        probes = (scales * jnp.roll(normals, turn * (count + 1))).at[:, :few].set(suspects)

        def one_block(carry: tuple[Array, Array], trials: Any) -> tuple[PyTree, None]:
            (first, failed), (driver, date, pair) = carry, trials.T
            # Drivers that act only in rare events may stay unplaced. The last check omits them.
            placed = (first < dates) | (turn < _SEARCHES - 1)
            unknown = (first[None] > date[:, None]) & placed[None]
            changed = jnp.where(date[:, None] < 0, jax.nn.one_hot(driver, count) > 0, unknown)
            z, partner = probes[:, pair]
            tolerance = _TOLERANCE * jnp.where(date < 0, 1, _LENIENCE)
            seen = first_difference(contract, z, jnp.where(changed, partner, z), tolerance)
            failed = failed.at[pair].max((seen <= date).astype(failed.dtype))
            return (first.at[driver].min(seen, mode="drop"), failed), None

        (first, failed), _ = jax.lax.scan(one_block, (first, jnp.zeros(pairs)), blocks)
        return turn + 1, first, probes[:, jax.lax.top_k(failed, few)[1]], ~failed.any()

    start: Any = 0, jnp.full(count, dates), (scales * normals)[:, :few], False
    _, first, _, done = jax.lax.while_loop(lambda x: ~x[3] & (x[0] < _SEARCHES), one_turn, start)
    return Timeline(first, jnp.zeros(dates, int).at[first].add(1, mode="drop"), done)


def first_difference(
    contract: TracedContract,
    z: Float[Array, "n drivers"],
    changed: Float[Array, "n drivers"],
    tolerance: Float[ArrayLike, "*n"] = _TOLERANCE,
) -> Int[Array, " n"]:
    """The first date at which two paths differ, or else the number of dates.

    A difference is measured against that number's distance from the central path, or its usual
    distance if that is more. So neither its units nor its range over the paths matter.
    """
    others = np.pad(fixed_normals((_TYPICAL, contract.drivers), contract.dtype), ((1, 0), (0, 0)))
    states = jax.vmap(contract.flat_states)(jnp.concatenate([z, changed, others]))
    before, after, centre, usual = jnp.split(states, np.cumsum([len(z), len(z), 1]))
    typical = jnp.exp(jnp.mean(jnp.log(jnp.abs(usual - centre)), axis=0, keepdims=True))
    size = jnp.nan_to_num(jnp.fmax(typical, jnp.abs(before - centre)), posinf=0)
    # A compiler may fuse a product into the subtraction, and equal numbers then seem to differ.
    differs = (after != before) & (abs(after - before) > jnp.reshape(tolerance, (-1, 1, 1)) * size)
    differs = differs.any(axis=2)
    return jnp.min(jnp.where(differs, jnp.arange(contract.dates)[None], contract.dates), axis=1)


def _best_rotation(contract: TracedContract, plain: Timeline) -> tuple[TracedContract, Timeline]:
    """The contract and its timeline after a rotation, if more dates then reveal a driver.

    A Brownian bridge or principal components spread each driver over many dates, and no martingale
    in such drivers can follow the state. They are a rotation of drivers that arrive date by date.
    """
    revealing = (on_host(plain.revealed) > 0).sum()
    try:
        rotation, possible = _rotation(contract)
    except NO_GRADIENT:
        return contract, plain
    if known(on_host(possible) <= revealing):
        return contract, plain
    timeline = _search(replace(contract, rotation=rotation))
    better = (on_host(timeline.revealed) > 0).sum() > revealing
    if is_traced(better):
        rotation = jnp.where(better, rotation, jnp.eye(len(rotation), dtype=rotation.dtype))
        timeline = jax.tree.map(lambda x, y: jnp.where(better, x, y), timeline, plain)
    elif not better:
        return contract, plain
    return replace(contract, rotation=rotation), timeline


@step
def _rotation(contract: TracedContract) -> tuple[Float[Array, "drivers drivers"], Int[Array, ""]]:
    """Orthonormal directions in the order in which they move the state, and how many dates do."""
    count = contract.drivers
    points = fixed_normals((_GRADIENTS, count), contract.dtype)
    gradients = jax.vmap(jax.jacfwd(contract.flat_states), out_axes=1)(points)

    def add_date(carry: tuple[Array, Array], rows: Array) -> tuple[PyTree, Array]:
        directions, filled = carry
        lengths = jnp.linalg.norm(rows, axis=1, keepdims=True)
        rows = jnp.where((lengths > 0) & (lengths < jnp.inf), rows / lengths, 0)
        outside = rows - matmul(matmul(rows, directions.T), directions)
        _, sizes, new = jnp.linalg.svd(outside, full_matrices=False)
        places = jnp.where(sizes > _NEW_DIRECTION, filled + jnp.arange(len(sizes)), count)
        added = jnp.sum(sizes > _NEW_DIRECTION)
        return (directions.at[places].set(new, mode="drop"), filled + added), added > 0

    start = jnp.zeros((count, count), contract.dtype), jnp.zeros((), int)
    rows = gradients.reshape(contract.dates, -1, count)
    (directions, _), revealing = jax.lax.scan(add_date, start, rows)
    return jnp.linalg.qr(directions.T).Q.T, revealing.sum()


def fixed_normals(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Constants for probing a contract, so that what is found does not depend on the key."""
    return np.random.default_rng(0).standard_normal(shape, dtype)
