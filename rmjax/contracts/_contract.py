"""A contract, and a netting set of several that is read into as few positions as will serve."""

import math
from collections.abc import Hashable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._internal._arrays import Record, on_device
from .._internal._checks import is_traced, poison, require
from .._internal._steps import outermost
from .._internal._tracing import Traced, as_pytree
from ..core._estimator import LOST_IN_ROUNDING, fails_in_float32, largest_number, rounded
from ..core._formulas import require_precision, warn_of_days
from ..core._problem import Problem, checked_shape
from ._simulation import stacked
from ._traced import (
    Date,
    OfDrivers,
    OfState,
    TracedContract,
    checked_states,
    date_count,
    every_amount,
    fixed_normals,
    read_amount,
    read_paths,
    with_amount,
)

_TINY = 16 * float(np.finfo(np.float32).eps)  # a deviation of 16 to 32 of float32's steps
_TRIALS = 256  # wide paths


class Contract(Record):
    """Amounts that depend on a state, at each of several dates.

    The functions describe one scenario, under the pricing measure. As in a `Problem`, the arrays of
    a callable PyTree are parameters. The functions are read anew each time the contract is used.

    The state at a date should hold all that is known by then and bears on later amounts: the
    prices, and also a variance, a running average, a fixed coupon or a discount factor. If the
    earlier states show that it omits something, that is recovered from the drivers, at some cost.
    It must hold nothing that is known only later.

    Args:
        paths: independent standard normal drivers to the states, an array or a PyTree of arrays
            whose leading axis counts the dates. The drivers may be laid out in any way.
        amount: a date and its state to one amount, discounted to today. The date counts from 0 and
            is traced: use it to index JAX arrays, or in `jnp.where`.
        shape: of the drivers.
        times: of the dates, in years from today. Credit charges and margin periods need them.
        dtype: of the drivers. By default JAX's floating type at the time of use.

    >>> import jax.numpy as jnp, rmjax
    >>> put = rmjax.Contract(
    ...     paths=lambda z: 36 * jnp.exp(jnp.cumsum(0.01 + 0.1 * z)),
    ...     amount=lambda date, s: jnp.exp(-0.015 * (date + 1)) * jnp.maximum(40 - s, 0),
    ...     shape=(4,))
    >>> put.dates
    4
    """

    paths: OfDrivers
    amount: OfState
    shape: tuple[int, ...] = eqx.field(static=True)
    times: tuple[float, ...] | None = eqx.field(static=True)
    dtype: np.dtype | None = eqx.field(static=True)

    def __init__(
        self,
        paths: OfDrivers,
        amount: OfState,
        shape: tuple[int, ...] | int,
        *,
        times: ArrayLike | None = None,
        dtype: DTypeLike | None = None,
    ) -> None:
        self.paths, self.amount = as_pytree(paths), as_pytree(amount)
        self.shape = checked_shape(shape, "shape", 1)
        self.times = None if times is None else checked_times(times)
        self.dtype = None if dtype is None else require_precision(dtype)

    @property
    def dates(self) -> int:
        """The number of dates."""
        return len(read_netting_set(self).years)

    def problem(self, date: int, *, exercisable: bool = False) -> Problem:
        """The problem whose `L` is the value at `date` of all the later amounts.

        `L` is discounted to today. It is the holder's exposure, and the loss of whoever pays. The
        problem's state is the drivers that are known by then. Its features are the contract's
        state, and one more number if that omits something of the past. Where `jit` or `vmap`
        traces the contract's parameters it has no features, and it has every driver twice.

        Args:
            exercisable: the amount is paid only once, when the holder chooses. The rule is learned
                as in `early_exercise`, on fixed paths. `L` is 0 once the holder has exercised,
                and a last feature is 1 until then. `jax.grad` to the parameters is refused.
        """
        from ._at_date import problem_at  # which needs the regression, and so this module

        return problem_at(self, date, exercisable)


def checked_times(times: ArrayLike) -> tuple[float, ...]:
    years = np.asarray(times, float)
    require(
        years.ndim == 1
        and years.size > 0
        and years[0] >= 0
        and math.isfinite(years[-1])
        and np.all(np.diff(years) > 0),
        "times must be a vector of years that increases from 0 or later.",
    )
    warn_of_days(years)
    return tuple(years.tolist())


class Position(NamedTuple):
    """A multiple of a contract, which gets a regression of its own.

    Attributes:
        delivers: whether exercise gives the next position in place of the amount.
    """

    contract: TracedContract
    size: Float[Array, ""]
    exercisable: bool = False
    delivers: bool = False


class NettingSet(eqx.Module):
    """Positions on the same drivers and dates. The amounts of `hazard` are rates of default.

    `discount` gives the discount factors for the terms of any collateral.
    """

    positions: list[Position]
    hazard: TracedContract | None
    times: tuple[float, ...] | None = eqx.field(static=True)
    discount: PyTree = None

    @property
    def years(self) -> np.ndarray:
        """The times of the dates. Dates without times count as a year apart."""
        return np.array(self.times or range(1, self.positions[0].contract.dates + 1), float)

    @property
    def dtype(self) -> np.dtype:
        return self.positions[0].contract.dtype


def read_netting_set(
    contracts: Contract | Sequence[Contract],
    positions: ArrayLike = 1.0,
    exercisable: bool | Sequence[bool] = False,
    delivers: Contract | Sequence[Contract | None] | None = None,
    hazard: OfState | None = None,
) -> NettingSet:
    """Contracts that have the same paths and no exercise become one position."""
    listed: list[Any] = list(contracts) if isinstance(contracts, list | tuple) else [contracts]
    require(len(listed) > 0, "A netting set needs at least one contract.")
    later: list[Any] = list(delivers) if isinstance(delivers, list | tuple) else [delivers]
    later = [None] * len(listed) if delivers is None else later
    require(len(later) == len(listed), "delivers must have a contract or None for each contract.")
    paths, times = _shared_paths([*listed, *(x for x in later if x is not None)])
    shape, dtype = listed[0].shape, _dtype(listed[0])
    sizes = _per_contract(positions, "positions", len(listed))
    options = _per_contract(exercisable, "exercisable", len(listed))

    def position(contract: Contract, size: Array, **kind: bool) -> Position:
        traced = with_amount(paths[id(contract)], contract.amount, shape, dtype)
        return Position(traced, on_device(size, dtype), **kind)

    found: list[Position] = []
    groups: dict[Hashable, list[tuple[Contract, Array]]] = {}
    for contract, size, option, delivery in zip(listed, sizes, options, later, strict=True):
        if delivery is not None:
            found.append(position(contract, size, exercisable=True, delivers=True))
            found.append(position(delivery, size))
        elif option:
            found.append(position(contract, size, exercisable=True))
        else:
            groups.setdefault(sameness(paths[id(contract)]), []).append((contract, size))
    for group in groups.values():
        shared = paths[id(group[0][0])]
        found.append(position(*group[0]) if len(group) == 1 else _summed(shared, group))
    rates = hazard and with_amount(paths[id(listed[0])], as_pytree(hazard), shape, dtype)
    return NettingSet(found, rates, times)


def require_resolved(
    contracts: Contract | Sequence[Contract], positions: ArrayLike, fits: Any
) -> None:
    """Refuse amounts whose risk was lost in float32. If it is tiny, a trial in float64 decides."""

    def is_tiny(fit: Any) -> bool:
        size = largest_number((fit.contract, fit.steps.level, fit.steps.basis.centre))
        return (
            fit.contract.dtype == np.float32 and np.max(np.asarray(fit.steps.scale)) <= _TINY * size
        )

    def both(z: Array) -> Float[Array, "2"]:
        def totals(contract: Contract, size: Array) -> Array:
            states = checked_states(contract.paths, z)
            fine = every_amount(lambda _: states, contract.amount, z)
            coarse = every_amount(lambda _: jax.tree.map(rounded, states), contract.amount, z)
            return size * jnp.stack([fine.sum(), rounded(rounded(coarse).sum())])

        sizes = _per_contract(positions, "positions", len(listed))
        fine, coarse = jnp.stack(list(map(totals, listed, sizes))).sum(axis=0)
        return jnp.stack([fine, rounded(coarse)])

    listed: list[Any] = list(contracts) if isinstance(contracts, list | tuple) else [contracts]
    if is_traced(fits) or not outermost() or not any(map(is_tiny, fits)):
        return
    z = 1.5 * fixed_normals((_TRIALS, *listed[0].shape), np.dtype(float))
    require(not fails_in_float32(both, z), LOST_IN_ROUNDING)


def _dtype(contract: Contract) -> np.dtype:
    if not isinstance(contract, Contract):
        raise TypeError(
            f"Expected the arguments (key, rmjax.Contract); got {type(contract).__name__}."
        )
    return require_precision(contract.dtype)


def _shared_paths(contracts: list[Contract]) -> tuple[dict[int, Traced], tuple[float, ...] | None]:
    """Each contract's traced paths by its id, and the times. One function is traced once."""
    read: dict[Hashable, Traced] = {}
    paths, kinds = {}, set()
    for contract in contracts:
        dtype = _dtype(contract)
        function = sameness(contract.paths), contract.shape, dtype
        if function not in read:
            read[function] = read_paths(contract.paths, contract.shape, dtype)
        paths[id(contract)], dates = read[function], date_count(read[function])
        if contract.times is not None and len(contract.times) != dates:
            raise ValueError(
                f"The contract has {len(contract.times)} times, but its paths have {dates} dates."
            )
        kinds.add((contract.shape, dates, dtype.name))
    times = {contract.times for contract in contracts} - {None}
    if len(kinds) > 1 or len(times) > 1:
        raise ValueError(
            "Netted contracts must share their drivers, dates and times. Build them on one model"
            " and one grid, with amounts of 0 where nothing is paid. Their (shape, dates, dtype)"
            f" are {sorted(kinds)}, and they have {len(times)} sets of times."
        )
    return paths, times.pop() if times else None


def sameness(function: PyTree) -> Hashable:
    """Equal for callable PyTrees of one structure whose leaves are the same or have one value."""

    def of_leaf(x: Array) -> Hashable:
        numbers = isinstance(getattr(x, "dtype", None), np.dtype) and not is_traced(x)
        return (x.dtype, np.shape(x), np.asarray(x).tobytes()) if numbers else id(x)

    leaves, structure = jax.tree.flatten(function)
    return structure, tuple(map(of_leaf, leaves))


def _summed(paths: Traced, group: list[tuple[Contract, Array]]) -> Position:
    """Amounts that differ only in their numbers are evaluated together, so one is compiled."""
    shape, dtype = group[0][0].shape, _dtype(group[0][0])
    kinds: dict[Hashable, list[tuple[Traced, Array]]] = {}
    checked: set[Hashable] = set()
    for contract, size in group:
        amount = read_amount(paths, contract.amount, shape, dtype, checked=False)
        if amount.form() not in checked:  # the first of each form is checked for the others
            read_amount(paths, contract.amount, shape, dtype)
            checked.add(amount.form())
        kinds.setdefault(amount.program, []).append((amount, size))
    total = Partial(_total, [stacked(alike) for alike in kinds.values()])
    return Position(with_amount(paths, total, shape, dtype), on_device(1.0, dtype))


def _total(kinds: list[tuple[Traced, Array]], date: Date, state: PyTree) -> Float[Array, ""]:
    sized = jax.vmap(lambda amount, size: size * amount(date, state))
    return jnp.sum(jnp.concatenate([sized(*alike) for alike in kinds]))


def _per_contract(values: ArrayLike | Sequence[bool], name: str, count: int) -> list[Array]:
    library: ModuleType = jnp if is_traced(values) else np
    array = library.asarray(values, float)
    message = f"{name} must be one value, or one for each of {count} contracts."
    require(array.shape in ((), (count,)), message)
    finite = require(library.isfinite(array), message)
    return list(library.broadcast_to(poison(finite, array), count))
