"""A learned exercise rule, as a function of one date and one state."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._internal._arrays import Record
from .._internal._checks import poison, require
from ..core._proxy import Proxy
from ._scenario import Scenario, flat_state
from ._step import Step, continuation


class ExerciseRule(Record):
    """`rule(date, state)` is whether to exercise, for a holder who has not done so before.

    The arguments are those of the contract's `amount`, and `jax.vmap` batches them. Trust the rule
    only on states like those that the contract's paths reach at that date.
    """

    _scenario: Scenario
    _steps: Step
    _proxies: tuple[Proxy | None, ...]
    _least: Float[Array, " dates"]

    def __call__(self, date: Int[ArrayLike, ""], state: PyTree) -> Bool[Array, ""]:
        amount, value = self._choices(date, state)
        return (amount > value) | (jnp.asarray(date) == self._scenario.dates - 1)

    def continuation(self, date: Int[ArrayLike, ""], state: PyTree) -> Float[Array, ""]:
        """The value of going on, discounted to today. It is 0 at the last date."""
        return self._choices(date, state)[1]

    def _choices(self, date: Any, state: PyTree) -> tuple[Array, Array]:
        scenario, last = self._scenario, self._scenario.dates - 1
        date, valid = checked_date(date, scenario.dates)
        state = jax.tree.map(jnp.asarray, state)
        amount, x = scenario.amount(date, state), flat_state(state, scenario.dtype)
        step = jax.tree.map(lambda part: part[jnp.minimum(date + 1, last)], self._steps)
        value = continuation(step, x[:, None], amount[None])[0]
        if any(proxy is not None for proxy in self._proxies):
            branches = [Partial(_value, proxy) for proxy in self._proxies]
            value = jax.lax.switch(date, branches, x, value)
        value = jnp.where(date == last, 0, jnp.maximum(value, self._least[date]))
        return amount, poison(valid, value)


def checked_date(date: Any, dates: int) -> tuple[Int[Array, ""], Any]:
    """The date as an array, and whether the contract has it."""
    date = jnp.asarray(date)
    if date.ndim or not jnp.issubdtype(date.dtype, jnp.integer):
        raise TypeError(f"date must be one integer, which counts from 0; got {date}.")
    return date, require(
        (date >= 0) & (date < dates), f"The contract's dates are 0 to {dates - 1}."
    )


def _value(proxy: Proxy | None, x: Array, usual: Array) -> Array:
    return usual if proxy is None else proxy(x).astype(usual.dtype)
