"""What a fit is, and what it returns."""

import abc
import inspect
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from .._internal._arrays import Record, as_float, cast
from .._internal._kinds import OPTIONAL, saved_as
from .._internal._tracing import trace
from ._sample import Sample


@saved_as("report")
class FitReport(eqx.Module):
    """How a fit went. Every built-in proxy has one, as `proxy.report`.

    Attributes:
        converged: whether the solver met its tolerance before its iteration limit.
        iterations: the solver's steps; 0 for a direct solve.
        loss: the training objective at the end, as a share of that of a constant.
        coefficients: the number of free parameters.
        observations: the number of labels, counting derivatives where they were fitted.
        used_derivatives: whether the objective included derivatives.
        history: curves over the epochs of training, by name, if the solver keeps any.
        evaluations, gradient_evaluations: those of the sample, which the proxy has cost.
    """

    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    loss: Float[Array, ""]
    coefficients: int = eqx.field(static=True)
    observations: int = eqx.field(static=True)
    used_derivatives: bool = eqx.field(static=True, default=False)
    history: dict[str, Float[Array, " epochs"]] = eqx.field(default_factory=dict)
    evaluations: int = eqx.field(static=True, default=0, metadata=OPTIONAL)
    gradient_evaluations: int = eqx.field(static=True, default=0, metadata=OPTIONAL)

    def concerns(self) -> list[str]:
        """The reasons to doubt the fit, as sentences. Not for use under `jit`."""
        found = []
        if self.coefficients > self.observations:
            found.append(
                f"The fit has more coefficients ({self.coefficients:,}) than samples"
                f" ({self.observations:,}) and may overfit. Use more samples or a smaller proxy."
            )
        if not self.converged:
            found.append(
                f"The fit had not converged after {int(self.iterations):,} iterations."
                " Allow more, or check the proxy on fresh samples."
            )
        return found


class Proxy(Record):
    """A learned function of one point, in the user's units.

    `jax.vmap` batches it and `jax.grad` gives its Greeks. A subclass implements `inputs` and
    `evaluate`, and also `expect` if its mean under normal inputs has a closed form.
    """

    report: FitReport | None = eqx.field(default=None, kw_only=True)

    @property
    @abc.abstractmethod
    def inputs(self) -> int:
        """The length of a point."""

    @abc.abstractmethod
    def evaluate(self, x: Float[Array, " inputs"]) -> Float[Array, "*outputs"]:
        """The value at a point that is already checked, flat and of the proxy's dtype."""

    def expect(
        self, mean: Float[Array, " inputs"], loadings: Float[Array, "inputs noise"]
    ) -> Float[Array, "*outputs"]:
        """`E[proxy(mean + loadings @ Z)]` for independent standard normals `Z`."""
        raise TypeError(no_closed_form(type(self).__name__))

    def _features(self, x: Float[Array, " inputs"]) -> Float[Array, " features"]:
        """Functions whose span, with a constant, holds the proxy."""
        return self(x)[None]

    def _condition(self, known: Float[Array, " known"]) -> Float[Array, "*outputs"]:
        mean = jnp.pad(known, (0, self.inputs - len(known)))
        return self.expect(mean, jnp.eye(self.inputs, dtype=known.dtype)[:, len(known) :])

    def __call__(self, x: Float[ArrayLike, " inputs"]) -> Float[Array, "*outputs"]:
        point = as_point(x)
        if point.size != self.inputs:
            raise ValueError(
                f"This proxy takes one point of {self.inputs} inputs; got shape {point.shape}."
                " For a batch of points, use jax.vmap(proxy)."
            )
        return cast(self, point.dtype).evaluate(point.ravel())


class Fit(Protocol):
    """Any function `(key, sample) -> Proxy`, such as the one that `proxies.mlp()` returns.

    Estimators simulate derivatives for a fit whose attribute `uses_derivatives` is true.
    """

    def __call__(self, key: PRNGKeyArray, sample: Sample, /) -> Proxy: ...


class Abilities(NamedTuple):
    """What an estimator needs to know about a fit before it simulates anything."""

    name: str
    uses_derivatives: bool
    closed_form: bool
    reads_state: bool


def abilities_of(fit: Fit) -> Abilities:
    parts = getattr(fit, "fits", {}).values() or [fit]
    return Abilities(
        getattr(fit, "name", "fit"),
        bool(getattr(fit, "uses_derivatives", False)),
        getattr(fit, "closed_form", True),
        any(getattr(part, "reads_state", False) for part in parts),
    )


class PlainFunction(Proxy):
    """A function of one point that a user's own fit returned, with what its sample cost."""

    function: Any
    size: int = eqx.field(static=True)
    evaluations: int = eqx.field(static=True, default=0)
    gradient_evaluations: int = eqx.field(static=True, default=0)

    @property
    def inputs(self) -> int:
        return self.size

    def evaluate(self, x: Float[Array, " inputs"]) -> Float[Array, "*outputs"]:
        return jnp.squeeze(self.function(x)).astype(x.dtype)


class OneOf(Proxy):
    """The one of several proxies that an index picks: a choice from data, under `jit`."""

    options: tuple[Proxy, ...]
    index: Int[Array, ""]

    @property
    def inputs(self) -> int:
        sizes = {option.inputs for option in self.options}
        if len(sizes) > 1:
            raise TypeError(
                "Under jit, a choice between proxies of the drivers and of the state has no one"
                " kind of input. Measure it with rmjax.regress or rmjax.measure."
            )
        return sizes.pop()

    def evaluate(self, x: Float[Array, " inputs"]) -> Float[Array, "*outputs"]:
        return self._chosen("evaluate", x)

    def expect(
        self, mean: Float[Array, " inputs"], loadings: Float[Array, "inputs noise"]
    ) -> Float[Array, "*outputs"]:
        return self._chosen("expect", mean, loadings)

    def _condition(self, known: Float[Array, " known"]) -> Float[Array, "*outputs"]:
        return self._chosen("_condition", known)

    def _chosen(self, method: str, *arguments: Array) -> Array:
        branches = [Partial(getattr(type(option), method), option) for option in self.options]
        return jax.lax.switch(self.index, branches, *arguments)


def as_proxy(function: Any, inputs: int, dtype: Any = float) -> Proxy:
    """A proxy as it is, or a function of one point as what it now computes."""
    if isinstance(function, Proxy):
        return function
    if not callable(function):
        raise TypeError(
            f"A fit must return a function of one point; got {type(function).__name__}."
        )
    point = jax.ShapeDtypeStruct((inputs,), jnp.result_type(dtype))
    return PlainFunction(trace(function, point), inputs)


def cost_of(proxy: Any) -> tuple[int, int]:
    """The evaluations that a proxy was fitted to, and how many of them gave a gradient."""
    nodes = jax.tree.leaves(
        proxy, is_leaf=lambda x: isinstance(x, FitReport | PlainFunction | Sample)
    )
    costs = [(x.evaluations, x.gradient_evaluations) for x in nodes if hasattr(x, "evaluations")]
    return max(costs, default=(0, 0))


def without_reports(proxy: Any) -> Any:
    """Reports differ in their static fields, which would compile the same function again."""

    def is_report(node: Any) -> bool:
        return isinstance(node, FitReport)

    return jax.tree.map(lambda node: None if is_report(node) else node, proxy, is_leaf=is_report)


def as_point(x: ArrayLike) -> Float[Array, "..."]:
    point = as_float(x)
    return point.astype(jnp.promote_types(point.dtype, jnp.float32))


def no_closed_form(name: str) -> str:
    return (
        f"{name} has no closed-form conditional expectation, which regress-later needs."
        " Use proxies.polynomial, lasso, ldr or relu, or use rmjax.regress_now."
    )


def require_fit(fit: object) -> None:
    factory = inspect.isfunction(fit) and (fit.__module__ or "").startswith("rmjax.proxies")
    if factory or not callable(fit):
        raise TypeError(
            "Expected a fit, (key, Sample) -> Proxy. Call the factory, as in proxies.relu();"
            f" got {fit!r}."
        )
