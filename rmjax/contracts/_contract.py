"""A contract: drivers to a state at each date, and a date and its state to an amount."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._internal._arrays import Record
from .._internal._checks import is_traced, require, require_count, warn_if
from .._internal._steps import without_derivatives
from .._internal._tracing import as_pytree
from ..core._formulas import warn_of_days
from ..core._problem import Problem
from ._filtration import in_time_order
from ._scenario import Scenario, amounts_of, read_paths, state_at, states_of, unrotated, with_amount


class Contract(Record):
    """Amounts that depend on a state, at each of several dates.

    The functions describe one scenario, under the pricing measure. As in a `Problem`, the arrays of
    a callable PyTree are parameters. The functions are read anew each time the contract is used.

    The state at a date must hold all that is known by then and bears on later amounts: the prices,
    and also a variance, a running average, a fixed coupon or a discount factor if the contract has
    one. It must hold nothing that is known only later.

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

    paths: Callable[[Float[Array, "*shape"]], PyTree]
    amount: Callable[[Int[Array, ""], PyTree], Float[Array, ""]]
    shape: tuple[int, ...] = eqx.field(static=True)
    times: tuple[float, ...] | None = eqx.field(static=True)
    dtype: Any = eqx.field(static=True)

    def __init__(
        self,
        paths: Callable[..., PyTree],
        amount: Callable[..., Any],
        shape: tuple[int, ...] | int,
        *,
        times: ArrayLike | None = None,
        dtype: Any = None,
    ) -> None:
        self.paths, self.amount = as_pytree(paths), as_pytree(amount)
        sizes = shape if isinstance(shape, tuple | list) else (shape,)
        self.shape = tuple(require_count(size, "Each size in shape") for size in sizes)
        self.times = None if times is None else checked_times(times)
        self.dtype = None if dtype is None else jnp.dtype(dtype)
        if dtype is not None and self.dtype not in (jnp.float32, jnp.float64):
            raise ValueError(f"dtype must be float32 or float64; got {self.dtype}.")

    @property
    def dates(self) -> int:
        """The number of dates."""
        return scenario_of(self).dates

    def problem(self, date: int) -> Problem:
        """The problem whose `L` is the value at `date` of all the later amounts.

        `L` is discounted to today. It is the holder's exposure, and the loss of whoever pays. The
        problem's state is the drivers that are known by then, and its features are the contract's
        state.
        """
        scenario = scenario_of(self)
        if require_count(date, "date", 0) >= scenario.dates:
            raise ValueError(f"The contract's dates are 0 to {scenario.dates - 1}; got {date}.")
        with without_derivatives(scenario) as scenario:
            if is_traced(scenario):
                raise TypeError(
                    "Contract.problem finds its shapes from the contract's values, so the"
                    " parameters cannot be traced by jit or vmap. jax.grad does apply to it."
                )
            scenario, timeline = in_time_order(scenario)
        first = np.asarray(timeline.first)
        known = np.flatnonzero(first <= date)
        if not known.size:
            raise ValueError(f"Nothing is random by date {date}. Choose a later one.")
        warn_if(
            first[first < scenario.dates].max() <= date < scenario.dates - 1,
            f"Every driver is known by date {date}, so the later amounts are certain. If they"
            " should not be, write `paths` so that each date has drivers of its own.",
        )
        later = np.setdiff1d(np.arange(first.size), known)
        way = _Drivers(jax.device_put(np.argsort(np.append(known, later))), scenario.rotation)
        return Problem(
            _identity,
            Partial(_later_amounts, self, way, date),
            known.size,
            later.size,
            features=Partial(_known_state, self, way, date),
            dtype=self.dtype,
        )


def scenario_of(contract: Any) -> Scenario:
    """The contract's functions as they now compute, with their shapes checked."""
    dtype = dtype_of(contract)
    paths = read_paths(contract.paths, contract.shape, dtype)
    scenario = with_amount(paths, contract.amount, contract.shape, dtype)
    require_times(contract, scenario.dates)
    return scenario


def dtype_of(contract: Any) -> Any:
    if not isinstance(contract, Contract):
        raise TypeError(
            f"Expected the arguments (key, rmjax.Contract); got {type(contract).__name__}."
        )
    return jnp.result_type(float if contract.dtype is None else contract.dtype)


def require_times(contract: Contract, dates: int) -> None:
    if contract.times is not None and len(contract.times) != dates:
        raise ValueError(
            f"The contract has {len(contract.times)} times, but its paths have {dates} dates."
        )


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


def _identity(z: Array) -> Array:
    return z


class _Drivers(eqx.Module):
    """The way back from the known and the later drivers to the user's."""

    order: Int[Array, " drivers"]
    rotation: Float[Array, "drivers drivers"] | None

    def states(self, contract: Contract, z: Array) -> PyTree:
        own = unrotated(self.rotation, z[self.order])
        return states_of(contract.paths, own.reshape(contract.shape))


def _later_amounts(contract: Contract, way: _Drivers, date: int, known: Array, z: Array) -> Array:
    states = way.states(contract, jnp.append(known, z))
    return jnp.sum(amounts_of(contract.amount, states, z.dtype)[date + 1 :])


def _known_state(contract: Contract, way: _Drivers, date: int, known: Array) -> Array:
    z = jnp.pad(known, (0, way.order.size - known.size))
    return state_at(way.states(contract, z), date, z.dtype)
