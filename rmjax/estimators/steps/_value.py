"""A proxy's estimate of `L`, as a function of the outer drivers."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._internal._arrays import Record, as_float, replace
from ..._internal._host import namespace
from ..._internal._tracing import trace
from ...core._problem import Problem, driver_dtype, outer_size, outer_state, require_problem
from ...core._proxy import PlainFunction, Proxy, as_proxy, no_closed_form, without_reports
from ...core._risk import Risk
from ...proxies._predict import predict, predict_slopes
from ...proxies.closed_form._conditional import conditional
from ...proxies.transforms._state import InState
from ...sampling._evaluate import inputs_of, states_of
from ...sampling._rows import even_rows
from ...sampling._simulate import proxy_inputs, state_size

SLOPE_POINTS = 64


class ProxyValue(Record):
    """The proxy's mean over the inner drivers, if it reads any, given the `known` other inputs.

    Those are the state, which `problem` then gives, or else the outer drivers themselves.
    """

    problem: Problem | None
    proxy: Proxy
    size: int = eqx.field(static=True)
    known: int = eqx.field(static=True)

    def __init__(self, problem: Problem, proxy: Any, inputs: str) -> None:
        """`inputs` is `"state"`, `"drivers"`, or `"outer"` for the outer drivers alone."""
        of_state = inputs == "state" or isinstance(proxy, InState)
        self.size = outer_size(problem)
        self.known = state_size(problem) if of_state else self.size
        # Without its payoff, this compiles once for all problems that have the same state.
        bare: dict[str, Any] = {"inner": None, "cost": 1, "tilts": {}, "_given": None}
        self.problem = replace(require_problem(problem), **bare) if of_state else None
        if inputs == "drivers" and (
            not isinstance(proxy, Proxy) or isinstance(proxy, PlainFunction)
        ):
            raise TypeError(no_closed_form("A plain function"))
        proxy = as_proxy(proxy, self.known, driver_dtype(problem))
        inner = problem.dimension - self.size if inputs == "drivers" else 0
        allowed = {self.known + inner}
        if isinstance(proxy, InState):
            allowed = {self.known, self.known + problem.dimension - self.size}
        if proxy.inputs not in allowed:
            has = f"a state of {self.known} numbers" if of_state else f"{problem.dimension} drivers"
            raise ValueError(f"The proxy has {proxy.inputs} inputs, but the problem has {has}.")
        self.proxy = without_reports(proxy)

    @property
    def is_martingale(self) -> bool:
        """Whether the proxy follows the loss along the inner drivers too."""
        return self.proxy.inputs > self.known

    def __call__(self, z: Float[Array, "*outer"], _index: Any = None) -> Float[Array, ""]:
        x = as_float(z).ravel()
        if x.size != self.size:
            raise ValueError(
                f"Expected one scenario's {self.size} outer drivers; got {x.size}. Use jax.vmap."
            )
        if self.problem is not None:
            x = proxy_inputs(self.problem, outer_state(self.problem, x), x.dtype).ravel()
        return jnp.reshape(conditional(self.proxy, x) if self.is_martingale else self.proxy(x), ())

    def on_rows(self, z: Float[Any, "n outer"]) -> Float[Any, " n"]:
        return predict(self.proxy, self._known(z)).reshape(len(z))

    def control(self, z: Float[Any, "n outer"], z_inner: Float[Any, "n inner"]) -> Float[Any, " n"]:
        """A function of all the drivers that follows the loss, with this conditional mean."""
        if not self.is_martingale:
            return self.on_rows(z)
        return predict(self.proxy, namespace(z, z_inner).hstack([self._known(z), z_inner]))

    def today(self, dtype: Any) -> Float[Any, ""] | None:
        """The mean, where it has a closed form."""
        if self.problem is not None or not self.is_martingale:
            return None
        return predict(self.proxy, namespace(self).zeros((1, 0), dtype))[0]

    def inner_slopes(self, key: PRNGKeyArray, z: Float[Any, "n outer"]) -> Float[Any, "n inner"]:
        """The proxy's gradients to the inner drivers, at a random point in each scenario."""
        z_inner = even_rows(key, 0, len(z), self.proxy.inputs - self.known, z.dtype)
        x = namespace(z, z_inner).hstack([self._known(z), z_inner])
        return predict_slopes(self.proxy, x)[:, self.known :]

    def _known(self, z: Float[Any, "n outer"]) -> Float[Any, "n known"]:
        if self.problem is None:
            return z
        states: PyTree = states_of(self.problem, z)
        return inputs_of(self.problem, states, z.dtype).reshape(len(z), -1)


class MeanValue(Record):
    """The mean of several conditional values."""

    values: tuple[Any, ...]

    def __call__(self, z: Float[Array, "*outer"]) -> Float[Array, ""]:
        return jnp.mean(jnp.stack([value(z) for value in self.values]))


def value_of(risk: Risk, problem: Problem) -> ProxyValue:
    """A risk's conditional value, which may be a user's own function of the outer drivers."""
    value = getattr(risk, "conditional_value", None)
    if not isinstance(risk, Risk) or value is None:
        raise TypeError(
            "This needs the Risk of an estimator that fits a proxy, such as regress_later."
        )
    if isinstance(value, ProxyValue):
        return value
    point = jax.ShapeDtypeStruct((outer_size(problem),), driver_dtype(problem))
    flat = trace(lambda z: value(z.reshape(problem.outer_shape)), point)
    return ProxyValue(problem, PlainFunction(flat, point.size), "outer")
