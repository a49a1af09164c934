"""What a fit is, and the proxy that it returns. `proxies/_fit.py` says how to add one."""

import abc
import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from .._internal._arrays import Record, as_float, cast, replace
from .._internal._tracing import trace
from ._sample import Sample

Class = TypeVar("Class")


class Kind(NamedTuple):
    """A class that a saved file may name, with the check of what is loaded into it."""

    record: Any
    is_valid: Callable[[Any], bool]


KINDS: dict[str, Kind] = {}
RISK_KINDS: dict[str, Kind] = {}  # those that only a saved risk may hold
# The metadata of a field that a file may lack. It then has its default.
OPTIONAL = {"optional": True}
_AT_STATE = "For the value at a state, call risk.value(state)."


def saved_as(
    name: str, is_valid: Callable[[Any], bool] = lambda _: True, among: dict[str, Kind] = KINDS
) -> Callable[[Class], Class]:
    """Let a class be saved. This name and the class's field names are then part of the format.

    Args:
        is_valid: whether a loaded record's settings agree with its arrays. Settings that choose
            code or size a table must be checked before anything is built from them.
    """

    def register(record: Class) -> Class:
        among[name] = Kind(record, is_valid)
        return record

    return register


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
        """What `wide_and_deep` regresses on: the last hidden layer, or else the proxy's value."""
        return self(x)[None]

    def _on_rows(self, x: Float[np.ndarray, "n inputs"]) -> Float[np.ndarray, " n"] | None:
        """The values of many rows, if the proxy has a way to them that compiles nothing."""
        return None

    def _condition(self, known: Float[Array, " known"]) -> Float[Array, "*outputs"]:
        """The mean over standard normal later inputs, given the leading ones."""
        mean = jnp.pad(known, (0, self.inputs - len(known)))
        return self.expect(mean, jnp.eye(self.inputs, dtype=known.dtype)[:, len(known) :])

    def __call__(self, x: Float[ArrayLike, " inputs"]) -> Float[Array, "*outputs"]:
        try:
            point = as_point(x)
        except (TypeError, ValueError) as error:
            cause = str(error).strip().splitlines()[0].rstrip(".")
            raise TypeError(f"A proxy takes one array of numbers ({cause}). {_AT_STATE}") from error
        if point.size != self.inputs:
            raise ValueError(
                f"This proxy takes one point of {self.inputs} inputs; got shape {point.shape}."
                f" For a batch of points, use jax.vmap(proxy). {_AT_STATE}"
            )
        return cast(self, point.dtype).evaluate(point.ravel())


class Fit(Protocol):
    """Any function `(key, sample) -> Proxy`, such as the one that `proxies.mlp()` returns.

    Estimators simulate derivatives for a fit whose attribute `uses_derivatives` is true.
    """

    def __call__(self, key: PRNGKeyArray, sample: Sample, /) -> Proxy: ...


class Abilities(NamedTuple):
    """What estimators and transformations know about a fit before anything is simulated.

    Attributes:
        closed_form: whether its proxies implement `expect`, as regress-later needs.
        derivatives: when it learns from derivatives. That is "never"; "when asked" to by
            `proxies.differential`; "when given" a sample that has them; or "always".
        inputs: what it reads. That is "any" inputs that it is handed; only the user's "own",
            before any transformation; only the sample's "state"; or "either" the drivers or the
            state, whichever fits better.
        weighs_derivatives: whether it honours the sample's `derivative_weights`.
        many_outputs: whether it takes several labels a row.
        most_rows: the most rows that it takes, if there is a limit.
    """

    name: str = "fit"
    closed_form: bool = False
    derivatives: Literal["never", "when asked", "when given", "always"] = "never"
    inputs: Literal["any", "own", "state", "either"] = "any"
    weighs_derivatives: bool = False
    many_outputs: bool = False
    most_rows: int | None = None

    @property
    def uses_derivatives(self) -> bool:
        """Whether an estimator should simulate derivatives for it."""
        return self.derivatives in ("when given", "always")

    @property
    def reads_state(self) -> bool:
        return self.inputs in ("state", "either")


@dataclasses.dataclass(frozen=True)
class DescribedFit:
    """A fit with its abilities. It refuses a sample beyond them, and notes the sample's cost."""

    abilities: Abilities
    run: Callable[[PRNGKeyArray, Sample], Proxy] = dataclasses.field(repr=False)

    @property
    def uses_derivatives(self) -> bool:
        """The attribute of the `Fit` protocol, for a user's own fit that wraps this one."""
        return self.abilities.uses_derivatives

    def __call__(self, key: PRNGKeyArray, sample: Sample, /) -> Proxy:
        if not isinstance(sample, Sample):
            raise TypeError(
                f"A fit takes (key, rmjax.Sample); the second is {type(sample).__name__}."
            )
        read = (sample.in_state or sample) if self.abilities.inputs == "state" else sample
        if self.abilities.derivatives == "always" and read.dydx is None:
            advice = "give Sample(x, y, dydx), or call rmjax.simulate with derivatives=True"
            raise ValueError(
                f"{self.abilities.name} needs derivatives: {read.origin.objection or advice}."
            )
        if sample.y.ndim > 1 and not self.abilities.many_outputs:
            raise ValueError(
                f"{self.abilities.name} fits one label per row; got y of shape {sample.y.shape}."
                " Use proxies.polynomial or proxies.mlp, or fit each column by itself."
            )
        proxy = self.run(key, sample)
        return with_cost(proxy, sample) if isinstance(proxy, Proxy) else proxy


def abilities_of(fit: Fit) -> Abilities:
    """Any fit's abilities. A user's own function declares only whether it `uses_derivatives`."""
    if isinstance(fit, DescribedFit):
        return fit.abilities
    declared = getattr(fit, "uses_derivatives", False)
    derivatives: Literal["always", "when asked"] = "always" if declared else "when asked"
    return Abilities(closed_form=True, derivatives=derivatives, many_outputs=True)


class PlainFunction(Proxy):
    """A function of one point that a user's own fit returned, with what its sample cost."""

    function: Callable[[Array], Array]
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
        return self._of_chosen(lambda option: option.evaluate(x))

    def expect(
        self, mean: Float[Array, " inputs"], loadings: Float[Array, "inputs noise"]
    ) -> Float[Array, "*outputs"]:
        return self._of_chosen(lambda option: option.expect(mean, loadings))

    def _condition(self, known: Float[Array, " known"]) -> Float[Array, "*outputs"]:
        return self._of_chosen(lambda option: option._condition(known))

    def _of_chosen(self, function: Callable[[Proxy], Array]) -> Array:
        return jax.lax.switch(self.index, [Partial(function, option) for option in self.options])


@saved_as(
    "named", lambda x: len(x.names) == x.inputs and all(isinstance(name, str) for name in x.names)
)
class Named(Proxy):
    """`inner`, with the names of its inputs and target, and the range of each input if known."""

    inner: Proxy
    names: tuple[str, ...] = eqx.field(static=True)
    target: str = eqx.field(static=True, default="")
    bounds: Float[Array, "2 inputs"] | None = None

    @property
    def inputs(self) -> int:
        return self.inner.inputs

    def evaluate(self, x: Float[Array, " inputs"]) -> Float[Array, "*outputs"]:
        return self.inner.evaluate(x)

    def expect(
        self, mean: Float[Array, " inputs"], loadings: Float[Array, "inputs noise"]
    ) -> Float[Array, "*outputs"]:
        return self.inner.expect(mean, loadings)

    def _condition(self, known: Float[Array, " known"]) -> Float[Array, "*outputs"]:
        return self.inner._condition(known)


def input_names(proxy: Proxy) -> tuple[str, ...]:
    """A proxy's own names, or else `x1`, `x2` and so on."""
    if isinstance(proxy, Named):
        return proxy.names
    return tuple(f"x{place + 1}" for place in range(proxy.inputs))


def as_proxy(function: Callable[[Array], Array], inputs: int, dtype: DTypeLike = float) -> Proxy:
    """A proxy as it is, or a function of one point as what it now computes."""
    if isinstance(function, Proxy):
        return function
    if not callable(function):
        raise TypeError(
            f"A fit must return a function of one point; got {type(function).__name__}."
        )
    point = jax.ShapeDtypeStruct((inputs,), jnp.result_type(dtype))
    return PlainFunction(trace(function, point), inputs)


def with_cost(proxy: Proxy, sample: Sample) -> Proxy:
    """The proxy, with a note of the evaluations that its sample took."""
    cost = {"evaluations": sample.evaluations, "gradient_evaluations": sample.gradient_evaluations}
    if isinstance(proxy, PlainFunction):
        return replace(proxy, **cost)
    return proxy if proxy.report is None else replace(proxy, report=replace(proxy.report, **cost))


def cost_of(proxy: PyTree) -> tuple[int, int]:
    """The evaluations that a proxy was fitted to, and how many of them gave a gradient."""
    kinds = FitReport, PlainFunction, Sample
    nodes = jax.tree.leaves(proxy, is_leaf=lambda node: isinstance(node, kinds))
    costs = [(x.evaluations, x.gradient_evaluations) for x in nodes if isinstance(x, kinds)]
    return max(costs, default=(0, 0))


def without_reports(proxy: PyTree) -> PyTree:
    """The proxy without its reports, whose static fields would compile one function many times."""

    def is_report(node: object) -> bool:
        return isinstance(node, FitReport)

    return jax.tree.map(lambda node: None if is_report(node) else node, proxy, is_leaf=is_report)


def as_point(x: ArrayLike) -> Float[Array, "..."]:
    """A floating array of at least single precision."""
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
    if isinstance(fit, eqx.Module) and "key" in list(inspect.signature(fit).parameters)[1:]:
        raise TypeError("Expected a fit, and got a module. Make a fit of it with proxies.network.")
