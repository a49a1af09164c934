"""What a fit is, and what it returns."""

import abc
import inspect
from typing import Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from .._internal._arrays import Record, as_float, cast
from .._internal._kinds import saved_as
from ._sample import Sample


@saved_as("report")
class FitReport(eqx.Module):
    """How a fit went.

    Attributes:
        converged: whether the solver met its tolerance before its iteration limit.
        iterations: the solver's steps; 0 for a direct solve.
        loss: the training objective at the end, as a share of that of a constant.
        coefficients: the number of free parameters.
        observations: the number of labels, counting derivatives where they were fitted.
        used_derivatives: whether the objective included derivatives.
        history: curves over the epochs of training, by name, if the solver keeps any.
    """

    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    loss: Float[Array, ""]
    coefficients: int = eqx.field(static=True)
    observations: int = eqx.field(static=True)
    used_derivatives: bool = eqx.field(static=True, default=False)
    history: dict[str, Float[Array, " epochs"]] = eqx.field(default_factory=dict)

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
    """`(key, Sample) -> Proxy`.

    Estimators simulate derivatives for a fit whose attribute `uses_derivatives` is true.
    """

    def __call__(self, key: PRNGKeyArray, sample: Sample, /) -> Proxy: ...


def as_point(x: ArrayLike) -> Float[Array, "..."]:
    point = as_float(x)
    return point.astype(jnp.promote_types(point.dtype, jnp.float32))


def no_closed_form(name: str) -> str:
    return (
        f"{name} has no closed-form conditional expectation, which regress-later needs."
        " Use proxies.polynomial, lasso, ldr or relu, or use rmjax.regress_now."
    )


def require_fit(fit: object) -> None:
    factory = inspect.isfunction(fit) and fit.__module__.startswith("rmjax.proxies")
    if factory or not callable(fit):
        raise TypeError(
            "Expected a fit, (key, Sample) -> Proxy. Call the factory, as in proxies.relu();"
            f" got {fit!r}."
        )
