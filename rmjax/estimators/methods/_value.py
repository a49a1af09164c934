"""A proxy's estimate of `L`, as a function of the outer drivers."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from ..._internal._arrays import Record, as_float, on_device, replace, reshaped
from ..._internal._batching import map_in_chunks
from ..._internal._checks import is_traced
from ..._internal._steps import cond, step
from ..._internal._tracing import trace
from ...core._problem import Problem, driver_dtype, outer_size, outer_state, require_problem
from ...core._proxy import OneOf, PlainFunction, Proxy, as_proxy, no_closed_form, without_reports
from ...core._risk import Risk
from ...core._sample import Sample
from ...proxies._fit import value_at
from ...proxies.transforms._state import InState
from ...sampling._evaluate import inputs_of, proxy_inputs, state_size, states_of
from ..engine._value import NetworkValue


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

    def __init__(self, problem: Problem, proxy: Any, inputs: str) -> None:
        """`inputs` is `"state"`, `"drivers"`, or `"outer"` for the outer drivers alone."""
        self.size, self.of_state = outer_size(problem), inputs == "state"
        reads_state = self.of_state or any(isinstance(x, InState) for x in _options(proxy))
        self.state, inner = state_size(problem) * reads_state, math.prod(problem.inner_shape)
        # Without its payoff, this compiles once for all problems that have the same state.
        bare: dict[str, Any] = {"inner": None, "cost": 1, "tilts": {}, "_given": None}
        self.problem = replace(require_problem(problem), **bare) if reads_state else None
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

    def __call__(self, z: Float[Array, "*outer"], _index: Any = None) -> Float[Array, ""]:
        z = as_float(z).ravel()
        if z.size != self.size:
            raise ValueError(
                f"Expected one scenario's {self.size} outer drivers; got {z.size}. Use jax.vmap."
            )
        return _value(self.proxy, self._read(z))

    def on_rows(self, z: Float[Array, "n outer"]) -> Float[Array, " n"]:
        return map_in_chunks(Partial(_value, self.proxy), self._known(z))

    def on_path(
        self, z: Float[Array, " outer"], z_inner: Float[Array, " inner"]
    ) -> Float[Array, ""]:
        """A function that follows the loss, and has this conditional mean."""
        known = self._read(z)
        return _of_chosen(
            lambda x: x(jnp.concatenate([known[isinstance(x, InState)], z_inner])).reshape(()),
            self.proxy,
        )

    def _read(self, z: Float[Array, " outer"]) -> tuple[Any, Any]:
        state = None
        if self.problem is not None:
            state = proxy_inputs(self.problem, outer_state(self.problem, z), z.dtype).ravel()
        return state if self.of_state else z, state

    def today(self, dtype: Any) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        """The mean, and whether it is known, as it is for a proxy of all the drivers."""
        if self.of_state or not self.follows_paths:
            return on_device((0.0, False), dtype)
        return _today(self.proxy, on_device(np.zeros(0, dtype)))

    def _known(self, z: Float[Array, "n outer"]) -> tuple[Array, Array | None]:
        """What a proxy reads by default, and what an `InState` does."""
        if self.problem is None:
            return z, None
        problem, shape = self.problem, (len(z), self.state)

        def states() -> Array:
            return reshaped(inputs_of(problem, states_of(problem, z), z.dtype), *shape)

        needed = self.of_state or _is_in_state(self.proxy)
        state = cond(needed, states, lambda: on_device(np.zeros(shape, z.dtype)))
        return state if self.of_state else z, state


def _options(proxy: Any) -> list[Any]:
    return [y for x in proxy.options for y in _options(x)] if isinstance(proxy, OneOf) else [proxy]


def _of_chosen(function: Callable[[Proxy], Any], proxy: Proxy) -> Any:
    """`function` of the proxy, or of the one that it picks."""
    if not isinstance(proxy, OneOf):
        return function(proxy)
    branches = [functools.partial(_of_chosen, function, option) for option in proxy.options]
    return (
        jax.lax.switch(proxy.index, branches)
        if is_traced(proxy.index)
        else branches[int(proxy.index)]()
    )


def _is_in_state(proxy: Proxy) -> Any:
    return _of_chosen(lambda option: isinstance(option, InState), proxy)


def _value(proxy: Proxy, known: tuple[Any, Any]) -> Float[Array, ""]:
    return _of_chosen(lambda x: value_at(x, known[isinstance(x, InState)]).reshape(()), proxy)


@step
def _today(proxy: Proxy, nothing: Float[Array, "0"]) -> tuple[Array, Array]:
    def mean(option: Proxy) -> tuple[Array, Array]:
        if isinstance(option, InState):
            return jnp.sum(nothing), jnp.array(False)
        return value_at(option, nothing).reshape(()), jnp.array(True)

    return _of_chosen(mean, proxy)


class MeanValue(Record):
    """The mean of several conditional values."""

    values: tuple[Any, ...]

    def __call__(self, z: Float[Array, "*outer"]) -> Float[Array, ""]:
        return jnp.mean(jnp.stack([value(z) for value in self.values]))


def value_of(risk: Risk, problem: Problem) -> ProxyValue | NetworkValue:
    """A risk's conditional value, which may be a user's own function of the outer drivers."""
    value = getattr(risk, "conditional_value", None)
    if not isinstance(risk, Risk) or value is None:
        raise TypeError(
            "This needs the Risk of an estimator that fits a proxy, such as regress_later."
        )
    if isinstance(value, ProxyValue | NetworkValue):
        return value
    point = jax.ShapeDtypeStruct((outer_size(problem),), driver_dtype(problem))
    flat = trace(lambda z: value(z.reshape(problem.outer_shape)), point)
    return ProxyValue(problem, PlainFunction(flat, point.size), "outer")


def inputs_of_sample(sample: Sample, problem: Problem) -> str:
    """Whether a sample holds drivers or states. A user's own shows it by its size."""
    if sample.origin.known is not None:
        return "drivers" if sample.origin.drivers else "state"
    return "drivers" if sample.x.shape[1] == problem.dimension > outer_size(problem) else "state"
