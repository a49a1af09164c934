"""Standardised training data, which every fit starts from, and the way back to users' units."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._internal._arrays import matmul, replace
from .._internal._batching import localised, map_rows
from .._internal._checks import is_traced, require_finite, warn_if
from .._internal._kinds import saved_as
from .._internal._steps import step
from ..core._proxy import Fit, FitReport, OneOf, PlainFunction, Proxy, as_proxy
from ..core._sample import Origin, Sample, probabilities

# Below this share of the largest mean squared derivative, an input is irrelevant. Dividing by its
# own size would let it swamp the loss, so it gets the weight of the most relevant input.
_IRRELEVANT = 1e-4


@saved_as("units")
class Units(eqx.Module):
    """`u = (x - centre) * gain` and `y = offset + scale * v`. A constant input has gain 0."""

    centre: Float[Array, " inputs"]
    gain: Float[Array, " inputs"]
    offset: Float[Array, "*outputs"]
    scale: Float[Array, "*outputs"]

    def inward(self, x: Float[Array, " inputs"]) -> Float[Array, " inputs"]:
        return (x - self.centre) * self.gain

    def outward(self, v: Float[Array, "*outputs"]) -> Float[Array, "*outputs"]:
        return self.offset + self.scale * v

    def neutral(self) -> "Units":
        """Units of the same shapes that change nothing."""
        zeros, ones = jnp.zeros_like, jnp.ones_like
        return Units(zeros(self.centre), ones(self.gain), zeros(self.offset), ones(self.scale))


class Rows(NamedTuple):
    """Standardised rows. `p` sums to one, so rows of zeros can pad them."""

    x: Float[Array, "n inputs"]
    y: Float[Array, " n *outputs"]
    dydx: Float[Array, "n *outputs inputs"] | None
    p: Float[Array, " n"]


class Weights(NamedTuple):
    """Of squared errors in values and in derivatives. A constant proxy's loss is about one."""

    values: Float[Array, ""]
    slopes: Float[Array, "*outputs inputs"] | None


class Selection(NamedTuple):
    """The result of a fit that chooses among candidates.

    Attributes:
        proxy: the best. It may be a `OneOf`, whose form does not depend on the choice.
        shown: the best of those that read the sample's own inputs, and not its state.
        best, errors: the best one's place among the `names`, and each one's held-out error.
    """

    proxy: Any
    shown: Any
    names: tuple[str, ...] = ()
    best: Int[Array, ""] | int = 0
    errors: Float[Array, " candidates"] | None = None
    used_derivatives: Any = None

    @property
    def winner(self) -> Any:
        """The best proxy as itself, where the choice is known."""
        known = isinstance(self.proxy, OneOf) and not is_traced(self.proxy.index)
        return self.proxy.options[int(self.proxy.index)] if known else self.proxy


@dataclasses.dataclass(frozen=True)
class BuiltInFit:
    """A fit that checks its sample before, and states its concerns after."""

    name: str
    run: Callable[[PRNGKeyArray, Sample], Proxy] = dataclasses.field(repr=False)
    closed_form: bool = True
    uses_derivatives: bool = False
    many_outputs: bool = False
    wraps: bool = False  # its concerns are those of an inner fit, which has stated them
    optional_derivatives: bool = False  # it uses them where there are any
    weighs_slopes: bool = False  # it honours the sample's `derivative_weights`
    reads_state: bool = False
    reads_inputs: bool = False  # it calls a user's function on the rows as they were given
    values_only: bool = False  # `differential` cannot teach it derivatives
    # The same fit, with an account of its choice among candidates.
    select: Callable[[PRNGKeyArray, Sample], Selection] | None = dataclasses.field(
        default=None, repr=False
    )

    @property
    def needs_derivatives(self) -> bool:
        return self.uses_derivatives and not self.optional_derivatives

    def __call__(self, key: PRNGKeyArray, sample: Sample, /) -> Proxy:
        if not isinstance(sample, Sample):
            raise TypeError(
                f"A fit takes (key, rmjax.Sample); the second is {type(sample).__name__}."
            )
        if sample.y.ndim > 1 and not self.many_outputs:
            raise ValueError(
                f"{self.name} fits one label per row; got y of shape {sample.y.shape}."
                " Use proxies.polynomial or proxies.mlp, or fit each column by itself."
            )
        read = sample.in_state or sample if self.reads_state else sample
        if self.needs_derivatives and read.dydx is None:
            why = read.origin.objection
            raise ValueError(
                f"{self.name} needs derivatives: "
                + (why or "give Sample(x, y, dydx), or call rmjax.simulate with derivatives=True")
                + "."
            )
        proxy = localised(
            self.run(key, sample if self.wraps else _bare(sample, self.weighs_slopes))
        )
        if not self.wraps and proxy.report is not None and not is_traced(proxy.report):
            advice = "The fit overflowed; lower its learning rate or degree, or use float64."
            loss: Any = np.asarray(proxy.report.loss)[None]
            require_finite(loss, "The training loss", advice)
            for concern in proxy.report.concerns():
                warn_if(True, concern)
        return with_cost(proxy, sample) if isinstance(proxy, Proxy) else proxy


def fitted(fit: Fit, key: PRNGKeyArray, sample: Sample) -> Proxy:
    """The result of any fit, a user's own too, as a `Proxy` that knows its cost."""
    return with_cost(as_proxy(fit(key, sample), sample.x.shape[1], sample.x.dtype), sample)


def selected(fit: Fit, key: PRNGKeyArray, sample: Sample) -> Selection:
    """The result of any fit, with its choice among candidates if it gives an account of one."""
    select = getattr(fit, "select", None)
    if select is not None and sample.y.ndim == 1:
        return select(key, sample)
    return Selection(proxy := fit(key, sample), proxy)


def with_cost(proxy: Proxy, sample: Sample) -> Proxy:
    cost = {"evaluations": sample.evaluations, "gradient_evaluations": sample.gradient_evaluations}
    if isinstance(proxy, PlainFunction):
        return replace(proxy, **cost)
    return proxy if proxy.report is None else replace(proxy, report=replace(proxy.report, **cost))


def _bare(sample: Sample, reads_all: bool) -> Sample:
    """Without what a compiled fit ignores, and would be compiled again for."""
    if reads_all:
        return sample
    objective = dataclasses.replace(sample.objective, effort=1.0)
    unused = dict.fromkeys(("in_state", "hints", "derivative_weights"))
    free = {"evaluations": 0, "gradient_evaluations": 0}
    return replace(sample, objective=objective, origin=Origin(), **unused, **free)


def wrap(
    name: str, fit: Fit, run: Callable[[PRNGKeyArray, Sample], Proxy], *, uses_derivatives: bool
) -> BuiltInFit:
    """A transformation of `fit`, which can do what `fit` can and needs what it needs."""
    return BuiltInFit(
        f"{name}({getattr(fit, 'name', 'fit')})",
        run,
        closed_form=getattr(fit, "closed_form", True),
        uses_derivatives=uses_derivatives or getattr(fit, "uses_derivatives", False),
        many_outputs=getattr(fit, "many_outputs", True),
        wraps=True,
        optional_derivatives=not uses_derivatives and not getattr(fit, "needs_derivatives", True),
        reads_state=getattr(fit, "reads_state", False),
        reads_inputs=getattr(fit, "reads_inputs", False),
        values_only=getattr(fit, "values_only", False),
    )


def refuse_state(name: str, fit: Fit) -> None:
    """Refuse a fit that would look past the rows which a transformation hands it."""
    parts = getattr(fit, "fits", {}).values() or [fit]
    if any(getattr(part, "reads_state", False) for part in parts):
        raise TypeError(f"{name} works on the inputs that it is given, so put in_state outside it.")


def refuse_own_inputs(name: str, fit: Fit) -> None:
    if getattr(fit, "reads_inputs", False):
        raise ValueError(f"The label takes your own inputs: put edge_control outside {name}.")


@step
def standardise(sample: Sample) -> tuple[Units, Rows, Weights]:
    """Section 1.1 of Appendix 2 of Huge and Savine, *Differential Machine Learning*."""
    p, objective = probabilities(sample), sample.objective
    centre, spread = moments(sample.x, p)
    offset, scale = moments(sample.y, p)
    dydx, weights = None, Weights(jnp.ones((), p.dtype), None)
    if objective.derivatives:
        assert sample.dydx is not None
        dydx = sample.dydx * jnp.broadcast_to(spread, sample.dydx.shape)
        scale = jnp.where(scale == 0, jnp.max(jnp.abs(dydx), axis=(0, -1)), scale)
        dydx = dydx * reciprocal(scale)[None, ..., None]
        weights = Weights(*slope_weights(objective, mean_of(dydx**2, p)))
    units = Units(centre, reciprocal(spread), offset, scale)
    x = (sample.x - centre[None]) * units.gain[None]
    y = (sample.y - offset[None]) * reciprocal(scale)[None]
    return units, Rows(x, y, dydx, p), weights


def slope_weights(objective: Any, sizes: Float[Array, "*outputs inputs"]) -> tuple[Array, Array]:
    """The fields of `Weights`, from those of an `Objective` and the mean squared derivatives."""
    largest = jnp.max(sizes, axis=-1, keepdims=True)
    own = jnp.where(sizes > _IRRELEVANT * largest, sizes, largest)
    norms = jnp.where(objective.per_input, own, jnp.sum(sizes, axis=-1, keepdims=True))
    weights = objective.derivatives / jnp.where(norms == 0, 1, norms)
    on_slopes = jnp.mean(jnp.sum(weights * sizes, axis=-1))
    total = objective.values + jnp.maximum(on_slopes, objective.derivatives)
    return objective.values / total, weights / total


def moments(x: Float[Array, " n *shape"], p: Float[Array, " n"]) -> tuple[Array, Array]:
    """Mean and standard deviation. The latter is 0 where the rows differ only by rounding."""
    pivot = x[jnp.argmax(p)]
    centre = pivot + mean_of(x - pivot[None], p)
    size = jnp.max(jnp.abs(x - centre[None]), axis=0)
    spread = size * jnp.sqrt(mean_of(((x - centre[None]) * reciprocal(size)[None]) ** 2, p))
    return centre, jnp.where(spread <= jnp.finfo(x.dtype).eps * jnp.abs(centre), 0, spread)


def mean_of(x: Float[Array, " n *shape"], p: Float[Array, " n"]) -> Float[Array, "*shape"]:
    return matmul(p, x.reshape(len(x), -1)).reshape(x.shape[1:])


def reciprocal(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`1 / x`, and 0 at 0."""
    return jnp.where(x == 0, 0, 1 / jnp.where(x == 0, 1, x))


def label_count(rows: Rows) -> int:
    return rows.y.size + (0 if rows.dydx is None else rows.dydx.size)


def make_report(
    rows: Rows, loss: Array, coefficients: int, iterations: Any = 0, converged: Any = True
) -> FitReport:
    return FitReport(
        jnp.asarray(converged),
        jnp.asarray(iterations),
        loss,
        coefficients,
        label_count(rows),
        used_derivatives=rows.dydx is not None,
    )


def split_rows(key: PRNGKeyArray, rows: Rows, share: float) -> tuple[Rows, Rows]:
    """A random share of the rows and the rest, each with its own `p` summing to one."""
    order = jax.random.permutation(key, len(rows.p))

    def pick(index: Array) -> Rows:
        part: Rows = jax.tree.map(lambda x: x[index], rows)
        return part._replace(p=part.p * reciprocal(jnp.sum(part.p)))

    held = min(max(round(share * len(order)), 1), len(order) - 1)
    return pick(order[:held]), pick(order[held:])


def row_loss(function: Callable[[Array], Array], weights: Weights, row: Rows) -> Float[Array, ""]:
    """One standardised row's term of the training loss, before its weight `p`."""
    if row.dydx is None or weights.slopes is None:
        return weights.values * jnp.mean((function(row.x) - row.y) ** 2)
    value, pull_back = jax.vjp(function, row.x)
    if value.ndim == 0:
        (slopes,) = pull_back(jnp.ones_like(value))
    else:
        (slopes,) = jax.vmap(pull_back)(jnp.eye(len(value), dtype=value.dtype))
    gaps = jnp.sum(weights.slopes * (slopes - row.dydx) ** 2) / value.size
    return weights.values * jnp.mean((value - row.y) ** 2) + gaps


def training_loss(
    function: Callable[[Array], Array], weights: Weights, rows: Rows
) -> Float[Array, ""]:
    return matmul(rows.p, map_rows(lambda row: row_loss(function, weights, row), rows))


def matching_means(proxy: Any, units: Units, rows: Rows) -> Any:
    """A proxy with neutral units, moved to the labels' mean and put in the user's units.

    That constant is the best one for the values, and derivatives alone leave it open.
    """
    miss = mean_of(rows.y - map_rows(proxy, rows.x), rows.p)
    return replace(proxy, units=replace(units, offset=units.outward(miss)))
