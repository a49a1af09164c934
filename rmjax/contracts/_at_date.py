"""The `Problem` that a contract gives at one of its dates."""

import contextlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int

from .._internal._arrays import on_device, on_host, replace, take_rows
from .._internal._batching import map_rows
from .._internal._checks import Valid, is_traced, poison, require_count, warn_if
from .._internal._steps import step, without_derivatives
from .._internal._tracing import refusing_derivatives
from ..core._problem import Problem
from ._backward import BackwardFit, complete_fit, hedge
from ._contract import Contract, read_netting_set
from ._evidence import (
    LATE,
    WORTH_RECOVERING,
    ValueErrors,
    omits,
    paths_to_test,
    sees_ahead,
    suspicion,
)
from ._memory import Memory, memories
from ._simulation import Count, PathSettings
from ._traced import (
    ContractPaths,
    Timeline,
    TracedContract,
    checked_states,
    every_amount,
    fixed_normals,
    flat_state,
    in_time_order,
    rotated,
    unrotated,
)

_KNOTS, _MOST_KNOTS = 256, 24  # of the quick fit of the value: in all, and for one number


def problem_at(contract: Contract, date: int, exercisable: bool) -> Problem:
    netted = read_netting_set(contract, exercisable=exercisable)
    if require_count(date, "date", 0) >= len(netted.years):
        raise ValueError(f"The contract's dates are 0 to {len(netted.years) - 1}; got {date}.")
    if exercisable:
        message = (
            "The problem of an exercisable contract has a fixed rule, so a derivative would miss"
            " the move of the exercise boundary. Take the difference of two estimates with one"
            " key, or differentiate `exposure` or `future_capital`."
        )
        refusing_derivatives(netted, message)
    with without_derivatives(netted.positions[0]) as position:
        traced, fit = is_traced(position), None
        years = netted.years if exercisable else np.ones(1)  # one step has room for every driver
        rotation, timeline = in_time_order(position.contract, years)
        own = replace(position.contract, rotation=rotation)
        with contextlib.nullcontext() if traced else jax.core.eval_context():
            if exercisable or not (traced or _looks_complete(own, timeline, date)):
                settings = PathSettings(None, None, None, None, for_tails=True)
                position = position._replace(contract=own)
                fit = complete_fit(jax.random.key(0), position, timeline, settings)
    order, sizes = _split(timeline.first, date, own.dates)
    rule, memory = fit if exercisable else None, None if fit is None else fit.contract.memory
    at = _AtDate(contract, date, order, sizes[1], rotation, timeline.valid, rule, memory)
    features = None if traced else Partial(_AtDate.state, at)
    inner = Partial(_AtDate.later_amounts, at)
    return Problem(jnp.asarray, inner, *sizes, features=features, dtype=contract.dtype)


def _split(first: Int[Array, " drivers"], date: int, dates: int) -> tuple[Array, tuple[int, int]]:
    """Each driver's place among the known ones and then the later ones, and their two counts."""
    if is_traced(first):
        return jnp.arange(len(first)) + len(first) * (first > date), (len(first), len(first))
    firsts = np.asarray(first)
    known, later = np.flatnonzero(firsts <= date), np.flatnonzero(firsts > date)
    if not known.size:
        raise ValueError(f"Nothing is random by date {date}. Choose a later one.")
    warn_if(
        firsts[firsts < dates].max() <= date < dates - 1,
        f"Every driver is known by date {date}, so the later amounts are certain. If they"
        " should not be, write `paths` so that each date has drivers of its own.",
    )
    return jax.device_put(np.argsort(np.append(known, later))), (known.size, later.size)


class _AtDate(eqx.Module):
    """A contract whose drivers are split into those that are known at a date, and the later.

    Attributes:
        later: the number of the later drivers.
        rule: the regression that decides on exercise, if the contract can be exercised.
    """

    contract: Contract
    date: int
    order: Int[Array, " drivers"]
    later: int
    rotation: Float[Array, "drivers drivers"] | None
    valid: Valid
    rule: BackwardFit | None
    memory: Memory | None

    def later_amounts(self, known: Array, later: Array) -> Float[Array, ""]:
        z = self._drivers(known, later)
        amounts = every_amount(self.contract.paths, self.contract.amount, z)
        if self.rule is not None:
            stops = jnp.arange(len(amounts)) == _exercise_date(self.rule, z)
            amounts = jnp.where(stops, amounts, 0)
        return poison(self.valid, jnp.sum(amounts[self.date + 1 :]))

    def state(self, known: Array) -> Float[Array, " inputs"]:
        z = self._drivers(known, jnp.zeros(self.later, known.dtype))
        parts = [take_rows(checked_states(self.contract.paths, z), self.date)]
        if self.memory is not None:
            parts.append(self.memory(z.ravel(), jnp.asarray(self.date)))
        if self.rule is not None:
            parts.append(_exercise_date(self.rule, z) > self.date)
        return flat_state(parts, z.dtype)

    def _drivers(self, known: Array, later: Array) -> Float[Array, "*shape"]:
        z = jnp.append(known, later)[self.order]
        return unrotated(self.rotation, z).reshape(self.contract.shape)


def _exercise_date(rule: BackwardFit, z: Float[Array, "*shape"]) -> Int[Array, ""]:
    path = rule.contract(rotated(rule.contract.rotation, jax.lax.stop_gradient(z).ravel()))
    stops = hedge(rule.steps, jax.tree.map(lambda x: x[..., None], path), {}, True).stops
    return jnp.argmax(stops[:, 0])


def _looks_complete(contract: TracedContract, timeline: Timeline, date: int) -> bool:
    """A quick test that spares most contracts the regression, which alone can fail one.

    The memory has no noise. Most often a sum of curves in the state's numbers gives it closely.
    """
    if date == contract.dates - 1:
        return True
    z = fixed_normals((paths_to_test(contract), contract.drivers), contract.dtype)
    paths, later = _with_memory(memories(contract, timeline.first, False)[-1], z, np.int32(date))
    x, y = np.asarray(paths.states, float)[0, date], np.asarray(later, float)
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        return True  # the problem's own check names the cause
    shares = np.linspace(0, 1, min(max(_KNOTS // len(x), 2), _MOST_KNOTS), endpoint=False)
    ramps = (x - np.quantile(x, shares**2 * (3 - 2 * shares), 1, keepdims=True)).clip(0)
    ramps = ramps.reshape(-1, len(y)) / ramps.max(axis=2).reshape(-1, 1).clip(1e-300)
    basis = np.vstack([np.ones_like(y), ramps])
    errors = y - np.linalg.lstsq(basis @ basis.T, basis @ y)[0] @ basis
    if errors.var() <= WORTH_RECOVERING * y.var():
        return True
    rows = (np.arange(contract.dates) == date + 1)[:, None]
    found = on_device(ValueErrors(rows * (y - errors), rows * errors), contract.dtype)
    doubt = suspicion(contract, None, paths, found)
    if doubt.incomplete or on_host(omits(contract, timeline, doubt))[0]:
        return False
    return not (doubt.unhedged and on_host(sees_ahead(contract, timeline)) > LATE)


@step
def _with_memory(
    memory: Memory, z: ArrayLike, date: Count
) -> tuple[ContractPaths, Float[Array, " n"]]:
    """One block of paths, and their memory at the date."""

    def one(z: Array) -> tuple[ContractPaths, Array]:
        return memory.contract(z), memory(unrotated(memory.contract.rotation, z), jnp.asarray(date))

    paths, later = map_rows(one, z, task=None)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1)[None], paths), later
