"""A proxy's estimate of `L`, as a function of the outer drivers."""

import functools
import math
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from ..._internal._arrays import Record, as_float, on_device, replace, reshaped
from ..._internal._checks import is_traced
from ..._internal._steps import step
from ..._internal._tracing import trace
from ...core._problem import Problem, driver_dtype, outer_size, outer_state, require_problem
from ...core._proxy import (
    RISK_KINDS,
    OneOf,
    PlainFunction,
    Proxy,
    as_proxy,
    no_closed_form,
    saved_as,
    without_reports,
)
from ...core._risk import Deferred, Risk
from ...core._sample import Sample
from ...proxies._fit import map_proxy, value_at
from ...proxies.transforms._state import InState
from ...sampling._evaluate import inputs_of, proxy_inputs, state_size, states_of
from ..engine._states import StateValue, support_of
from ..engine._value import NEEDS_OUTER, NetworkValue, require_sizes

Result = TypeVar("Result")
Function = Callable[[Array], Array]

_SUPPORT_ROWS = 8_192  # scenarios, which stand for the training rows of a proxy fitted elsewhere


class _Known(NamedTuple):
    """What is known at the horizon: what a proxy reads by default, and what an `InState` does."""

    own: Float[Array, "*n known"]
    state: Float[Array, "*n state"] | None

    def read_by(self, proxy: Proxy) -> Array:
        return self.state if isinstance(proxy, InState) and self.state is not None else self.own


@saved_as("proxy-value", among=RISK_KINDS)
class ProxyValue(Record):
    """The proxy's mean over the inner drivers, if it reads any, given its other inputs.

    Those are the state, which `problem` then gives, or else the outer drivers themselves.

    Attributes:
        size, state: how many outer drivers there are, and how many numbers of the state it reads.
        of_state: whether it reads the state even if it is no `InState`.
        follows_paths: whether the proxy follows the loss along the inner drivers too.
    """

    problem: Problem | None
    proxy: Proxy
    size: int = eqx.field(static=True)
    state: int = eqx.field(static=True)
    of_state: bool = eqx.field(static=True)
    follows_paths: bool = eqx.field(static=True)

    def __init__(self, problem: Problem, proxy: Function, inputs: str) -> None:
        """`inputs` is `"state"`, `"drivers"`, or `"outer"` for the outer drivers alone."""
        self.size, self.of_state = outer_size(problem), inputs == "state"
        reads_state = self.of_state or any(isinstance(x, InState) for x in _options(proxy))
        self.state, inner = state_size(problem) * reads_state, math.prod(problem.inner_shape)
        # Without its payoff, this compiles once for all problems that have the same state.
        bare = replace(require_problem(problem), inner=None, cost=1, tilts={}, _given=None)
        self.problem = bare if reads_state else None
        if inputs == "drivers" and any(
            not isinstance(x, Proxy) or isinstance(x, PlainFunction) for x in _options(proxy)
        ):
            raise TypeError(no_closed_form("A plain function"))
        proxy = as_proxy(proxy, self.state or self.size, driver_dtype(problem))
        martingale = False
        for option in _options(proxy):
            in_state = self.of_state or isinstance(option, InState)
            known = self.state if in_state else self.size
            allowed = {0, inner} if isinstance(option, InState) else {inner * (inputs == "drivers")}
            if option.inputs - known not in allowed:
                has = f"a state of {known} numbers" if in_state else f"{problem.dimension} drivers"
                raise ValueError(
                    f"The proxy has {option.inputs} inputs, but the problem has {has}."
                )
            martingale |= option.inputs > known
        self.proxy, self.follows_paths = without_reports(proxy), martingale

    def __call__(self, z: Float[Array, "*outer"]) -> Float[Array, ""]:
        z = as_float(z).ravel()
        if z.size != self.size:
            raise ValueError(
                f"Expected one scenario's {self.size} outer drivers; got {z.size}. Use jax.vmap."
            )
        return _value(self.proxy, self._read(z))

    def for_problem(self, problem: Problem) -> "ProxyValue":
        """A loaded one, with the problem's `outer`."""
        if self.problem is not None:
            return self
        require_sizes(problem, self.size, 0)
        inputs = "state" if self.of_state else "drivers" if self.follows_paths else "outer"
        return ProxyValue(problem, self.proxy, inputs)

    def of_states(self) -> Deferred | None:
        """For `risk.value`, if the proxy reads the state."""
        reads_state = self.of_state or all(isinstance(x, InState) for x in _options(self.proxy))
        return Deferred(Partial(_state_value, self.problem, self.proxy)) if reads_state else None

    def on_rows(self, z: Float[Array, "n outer"]) -> Float[Array, " n"]:
        """The values of many scenarios. The proxy is compiled apart from the problem."""
        state = _states(self.problem, z) if self.problem else None
        return map_proxy(Partial(_value, self.proxy), self._known(z, state))

    def on_path(
        self, z: Float[Array, " outer"], z_inner: Float[Array, " inner"]
    ) -> Float[Array, ""]:
        """A function that follows the loss, and has this conditional mean."""
        known = self._read(z)
        return _of_chosen(
            lambda x: x(jnp.concatenate([known.read_by(x), z_inner])).reshape(()),
            self.proxy,
        )

    def _read(self, z: Float[Array, " outer"]) -> _Known:
        state = None
        if self.state and self.problem is None:
            raise TypeError(NEEDS_OUTER)
        if self.problem is not None:
            state = proxy_inputs(self.problem, outer_state(self.problem, z), z.dtype).ravel()
        return self._known(z, state)

    def _known(self, z: Array, state: Array | None) -> _Known:
        return _Known(state if self.of_state and state is not None else z, state)

    def today(self, dtype: DTypeLike) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        """The mean, and whether it is known, as it is for a proxy of all the drivers."""
        if self.of_state or not self.follows_paths:
            return on_device((0.0, False), dtype)
        return _today(self.proxy, on_device(np.zeros(0, dtype)))


def _states(problem: Problem, z: Float[Array, "n outer"]) -> Float[Array, "n state"]:
    return reshaped(inputs_of(problem, states_of(problem, z), z.dtype), len(z), state_size(problem))


def _state_value(problem: Problem, proxy: Proxy) -> StateValue:
    z = np.random.default_rng(0).standard_normal((_SUPPORT_ROWS, outer_size(problem)))
    states = _states(problem, on_device(z.astype(driver_dtype(problem))))
    return StateValue.of(problem, proxy, support_of(states, on_device(np.ones(len(z), bool))))


def _options(proxy: Function) -> list[Proxy]:
    """The proxies among which a `OneOf` picks, or else the one that is given."""
    if isinstance(proxy, OneOf):
        return [y for x in proxy.options for y in _options(x)]
    return [proxy]  # type: ignore[list-item]


def _of_chosen(function: Callable[[Proxy], Result], proxy: Proxy) -> Result:
    """`function` of the proxy, or of the one that it picks."""
    if not isinstance(proxy, OneOf):
        return function(proxy)
    branches = [functools.partial(_of_chosen, function, option) for option in proxy.options]
    return (
        jax.lax.switch(proxy.index, branches)
        if is_traced(proxy.index)
        else branches[int(proxy.index)]()
    )


def _value(proxy: Proxy, known: _Known) -> Float[Array, ""]:
    return _of_chosen(lambda x: value_at(x, known.read_by(x)).reshape(()), proxy)


@step
def _today(proxy: Proxy, nothing: Float[Array, "0"]) -> tuple[Array, Array]:
    def mean(option: Proxy) -> tuple[Array, Array]:
        if isinstance(option, InState):
            return jnp.sum(nothing), jnp.array(False)
        return value_at(option, nothing).reshape(()), jnp.array(True)

    return _of_chosen(mean, proxy)


@saved_as("mean-value", among=RISK_KINDS)
class MeanValue(Record):
    """The mean of several conditional values."""

    values: tuple[Function, ...]

    def __call__(self, z: Float[Array, "*outer"]) -> Float[Array, ""]:
        return jnp.mean(jnp.stack([value(z) for value in self.values]))

    def for_problem(self, problem: Problem) -> "MeanValue":
        return MeanValue(tuple(_bound(value, problem) for value in self.values))


def _bound(value: Function, problem: Problem) -> Function:
    """A loaded risk's conditional value has no `outer` until it is given a problem."""
    is_own = isinstance(value, ProxyValue | NetworkValue | MeanValue)
    return value.for_problem(require_problem(problem)) if is_own else value  # type: ignore[attr-defined]


def value_of(risk: Risk, problem: Problem) -> ProxyValue | NetworkValue:
    """A risk's conditional value, which may be a user's own function of the outer drivers."""
    value = getattr(risk, "conditional_value", None)
    if not isinstance(risk, Risk) or value is None:
        raise TypeError(
            "This needs the Risk of an estimator that fits a proxy, such as regress_later."
        )
    if isinstance(value := _bound(value, problem), ProxyValue | NetworkValue):
        return value
    point = jax.ShapeDtypeStruct((outer_size(problem),), driver_dtype(problem))
    flat = trace(lambda z: value(z.reshape(problem.outer_shape)), point)
    return ProxyValue(problem, PlainFunction(flat, point.size), "outer")


def inputs_of_sample(sample: Sample, problem: Problem) -> Literal["state", "drivers"]:
    """Whether a sample holds drivers or states. A user's own shows it by its size."""
    if sample.origin.known is not None:
        return "drivers" if sample.origin.drivers else "state"
    return "drivers" if sample.x.shape[1] == problem.dimension > outer_size(problem) else "state"
