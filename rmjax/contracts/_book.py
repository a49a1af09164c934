"""A netting set, read into as few regressions as will serve."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._internal._arrays import on_device
from .._internal._checks import is_traced, poison, require
from .._internal._tracing import Traced
from ._blocks import stacked
from ._contract import Contract, dtype_of, require_times
from ._scenario import Scenario, read_amount, read_paths, with_amount


class Part(NamedTuple):
    """A position that gets a regression of its own.

    Attributes:
        delivered: whether it is held only after the exercise of the part before it.
    """

    scenario: Scenario
    position: Float[Array, ""]
    exercisable: bool = False
    delivered: bool = False


class Book(NamedTuple):
    """The parts, the dates' times, and the paths of the first contract."""

    parts: list[Part]
    times: tuple[float, ...] | None
    paths: Traced


def book_of(
    contracts: Contract | Sequence[Contract],
    positions: ArrayLike,
    exercisable: bool | Sequence[bool],
    delivers: Contract | Sequence[Contract | None] | None,
) -> Book:
    """Contracts that have the same paths and no exercise become one part, whose amounts add up."""
    listed: list[Any] = list(contracts) if isinstance(contracts, list | tuple) else [contracts]
    if not listed:
        raise ValueError("A netting set needs at least one contract.")
    later: list[Any] = list(delivers) if isinstance(delivers, list | tuple) else [delivers]
    later = [None] * len(listed) if delivers is None else later
    require(len(later) == len(listed), "delivers must have a contract or None for each contract.")
    every = [*listed, *(x for x in later if x is not None)]
    paths, times = _shared_paths(every)
    shape, dtype = every[0].shape, dtype_of(every[0])
    sizes = _per_contract(positions, "positions", len(listed))
    options = _per_contract(exercisable, "exercisable", len(listed))

    def part(contract: Contract, size: Any, **kind: bool) -> Part:
        scenario = with_amount(paths[id(contract)], contract.amount, shape, dtype)
        return Part(scenario, on_device(size, dtype), **kind)

    parts: list[Part] = []
    groups: dict[Hashable, list[tuple[Contract, Any]]] = {}
    for contract, size, option, delivery in zip(listed, sizes, options, later, strict=True):
        if option or delivery is not None:
            parts.append(part(contract, size, exercisable=True))
            parts += [] if delivery is None else [part(delivery, size, delivered=True)]
        else:
            groups.setdefault(_identity(paths[id(contract)]), []).append((contract, size))
    for group in groups.values():
        first, size = group[0]
        scenario = part(first, size) if len(group) == 1 else _summed(paths[id(first)], group)
        parts.append(scenario)
    return Book(parts, times, paths[id(listed[0])])


def _shared_paths(contracts: list[Contract]) -> tuple[dict[int, Traced], tuple[float, ...] | None]:
    """Each contract's traced paths by its id, and the times. One function is traced once."""
    read: dict[Hashable, Traced] = {}
    paths, kinds = {}, set()
    for contract in contracts:
        dtype = dtype_of(contract)
        identity = _identity(contract.paths), contract.shape, dtype
        if identity not in read:
            read[identity] = read_paths(contract.paths, contract.shape, dtype)
        paths[id(contract)] = read[identity]
        dates = jax.tree.leaves(read[identity].result)[0].shape[0]
        require_times(contract, dates)
        kinds.add((contract.shape, dates, dtype.name))
    times = {contract.times for contract in contracts} - {None}
    if len(kinds) > 1 or len(times) > 1:
        raise ValueError(
            "Netted contracts must share their drivers, dates and times. Build them on one model"
            " and one grid, with amounts of 0 where nothing is paid. Their (shape, dates, dtype)"
            f" are {sorted(kinds)}, and they have {len(times)} sets of times."
        )
    return paths, times.pop() if times else None


def _identity(function: PyTree) -> Hashable:
    """Equal for callable PyTrees of one structure whose leaves are the same or have one value."""

    def of_leaf(x: Any) -> Hashable:
        numbers = isinstance(getattr(x, "dtype", None), np.dtype) and not is_traced(x)
        return (x.dtype, x.shape, np.asarray(x).tobytes()) if numbers else id(x)

    leaves, structure = jax.tree.flatten(function)
    return structure, tuple(map(of_leaf, leaves))


def _summed(paths: Traced, group: list[tuple[Contract, Any]]) -> Part:
    """Amounts that differ only in their numbers are evaluated together, so one is compiled."""
    shape, dtype = group[0][0].shape, dtype_of(group[0][0])
    kinds: dict[Hashable, list[Any]] = {}
    for contract, size in group:
        amount = read_amount(paths, contract.amount, shape, dtype, checked=False)
        if amount.program not in kinds:  # the first of each kind stands for the others
            read_amount(paths, contract.amount, shape, dtype)
        kinds.setdefault(amount.program, []).append((amount, size))
    total = Partial(_total, [stacked(alike) for alike in kinds.values()])
    return Part(with_amount(paths, total, shape, dtype), on_device(np.ones((), dtype)))


def _total(kinds: list[tuple[Traced, Array]], date: Array, state: PyTree) -> Array:
    def one(amount: Traced, size: Array) -> Array:
        return size * amount(date, state)

    return jnp.sum(jnp.concatenate([jax.vmap(one)(*alike) for alike in kinds]))


def _per_contract(values: Any, name: str, count: int) -> list[Any]:
    library: Any = jnp if is_traced(values) else np
    array = library.asarray(values, float)
    message = f"{name} must be one value, or one for each of {count} contracts."
    require(array.shape in ((), (count,)), message)
    finite = require(library.isfinite(array), message)
    return list(library.broadcast_to(poison(finite, array), count))
