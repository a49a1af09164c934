"""Training data, and what draws it."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from .._internal._arrays import as_float, capacity, joined, on_device, replace, reshaped, resized
from .._internal._checks import is_traced, require, require_count, require_finite, require_weights
from ._problem import Problem


@dataclasses.dataclass(frozen=True)
class Objective:
    """What a fit is asked to minimise. Transformations of fits set `sample.objective`.

    Attributes:
        values, derivatives, per_input: as in `proxies.differential`.
        effort: the share of its usual iterations that a fit may stop at, as in a pilot. It
            changes nothing else about the fit.
    """

    values: float = 1.0
    derivatives: float = 0.0
    per_input: bool = True
    effort: float = 1.0


@dataclasses.dataclass(frozen=True)
class Origin:
    """How a sample of a problem was drawn, as `sample.origin`.

    Attributes:
        known: how many leading inputs are fixed at the horizon. The others are inner drivers.
        drivers: whether those leading inputs are the outer drivers, and not the state.
        plain: whether the state is only those drivers again.
        given: whether the one outer driver only picks one of a problem's given scenarios.
        normal: whether they are standard normal under the rows' weights.
        objection: why derivatives that were asked for are missing.
        scenarios: the outer scenarios that were drawn to choose the rows from.
    """

    known: int | None = None
    drivers: bool = False
    normal: bool = False
    objection: str | None = None
    scenarios: int = 0
    plain: bool = False
    given: bool = False


class Sample(eqx.Module):
    """The rows that a fit learns from: inputs, labels and, if known, derivatives and weights.

    Args:
        x: the inputs, shaped `[n, inputs]`. A vector is taken as one input, and
            `[n, steps, factors]` is flattened by date.
        y: the labels, shaped `[n]` or `[n, outputs]`. A single column is taken as `[n]`.
        dydx: the labels' derivatives, shaped like `x`, or `[n, outputs, inputs]`.
        weights: relative weights of the rows in a fit's loss.
        factors: inputs per date, if `x` is a flattened path. Fits may use this layout.
        noise: the variance of each label about its conditional mean, if known. Fits ignore it.
        derivative_weights: a further factor on the weight of each row's derivatives. Where it is 0,
            `dydx` is only a placeholder.
        evaluations: the calls of `inner` that made the sample. A proxy that is fitted to it
            reports them, and so does the `Risk` of that proxy.
        gradient_evaluations: how many of those calls also gave a gradient.

    Attributes:
        objective: what a fit is asked to minimise, an `Objective`.
        origin: how the rows were drawn, an `Origin`.
        in_state: the same rows with the state in place of the outer drivers, if they have both.
        hints: derivatives that failed their check. A fit of your own may still find them useful.
        reduced: whether a transformation has changed `x` from the user's own coordinates.

    >>> import rmjax
    >>> rmjax.Sample([1, 2, 3], [2, 4, 6]).x.shape
    (3, 1)
    """

    x: Float[Array, "n inputs"]
    y: Float[Array, " n *outputs"]
    dydx: Float[Array, "n *outputs inputs"] | None
    weights: Float[Array, " n"] | None
    factors: int | None = eqx.field(static=True)
    noise: Float[Array, " n"] | None
    derivative_weights: Float[Array, " n"] | None
    evaluations: int = eqx.field(static=True)
    gradient_evaluations: int = eqx.field(static=True)
    objective: Objective = eqx.field(static=True, repr=False)
    reduced: bool = eqx.field(static=True, repr=False)
    origin: Origin = eqx.field(static=True, repr=False)
    in_state: "Sample | None" = eqx.field(repr=False)
    hints: Float[Array, "n inputs"] | None = eqx.field(repr=False)

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike,
        dydx: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        *,
        factors: int | None = None,
        noise: ArrayLike | None = None,
        derivative_weights: ArrayLike | None = None,
        evaluations: int = 0,
        gradient_evaluations: int = 0,
    ) -> None:
        inputs, labels = as_float(x), as_float(y)
        if not 1 <= inputs.ndim <= 3 or inputs.size == 0:
            raise ValueError(
                f"x must have shape (n, inputs), and not be empty; got {inputs.shape}."
            )
        rows, width = len(inputs), math.prod(inputs.shape[1:])
        if labels.ndim not in (1, 2) or len(labels) != rows or labels.size == 0:
            raise ValueError(f"y must have one label per row of x ({rows}); got {labels.shape}.")
        dtype = jnp.result_type(inputs, labels, jnp.float32)
        self.x = on_device(reshaped(inputs, rows, width), dtype)
        self.y = on_device(reshaped(labels, rows) if labels.size == rows else labels, dtype)
        require_finite(self.x, "x")
        require_finite(self.y, "y")

        self.dydx = None
        if dydx is not None:
            slopes, shape = as_float(dydx), (*self.y.shape, width)
            if slopes.shape not in (shape, self.y.shape + inputs.shape[1:], (*labels.shape, width)):
                raise ValueError(
                    f"dydx must have shape {shape}, one derivative per label and input;"
                    f" got {slopes.shape}."
                )
            self.dydx = on_device(reshaped(slopes, *shape), dtype)
            require_finite(self.dydx, "dydx")
        self.weights, self.derivative_weights, self.noise = (
            None if given is None else on_device(as_float(given), dtype)
            for given in (weights, derivative_weights, noise)
        )
        if self.weights is not None:
            require_weights(self.weights, rows, "weights")
        if self.derivative_weights is not None:
            require_weights(self.derivative_weights, rows, "derivative_weights")
        if self.noise is not None:
            if self.noise.shape != self.y.shape:
                raise ValueError(f"noise must have shape {self.y.shape}; got {self.noise.shape}.")
            require(self.noise >= 0, "noise must hold variances, from 0 up.")

        self.factors = inputs.shape[2] if inputs.ndim == 3 and factors is None else factors
        if self.factors is not None and width % require_count(self.factors, "factors"):
            raise ValueError(f"{width} inputs do not split into dates of {factors} factors.")
        self.evaluations = require_count(evaluations, "evaluations", 0)
        self.gradient_evaluations = require_count(gradient_evaluations, "gradient_evaluations", 0)
        self.objective, self.reduced, self.origin = Objective(), False, Origin()
        self.in_state = self.hints = None


class Sampler(Protocol):
    """Any function `(key, problem, n) -> Sample` that spends `n` calls of `inner`.

    A function of your own takes part in the transformations if it draws its rows with
    `rmjax.simulate`, or with `rmjax.scenarios` and `rmjax.inner_sample`.
    """

    def __call__(self, key: PRNGKeyArray, problem: Problem, n: int, /) -> Sample: ...


def probabilities(sample: Sample) -> Float[Array, " n"]:
    return normalised(sample.weights, sample.y)


def normalised(
    weights: Float[Array, " n"] | None, rows: Float[Array, " n ..."]
) -> Float[Array, " n"]:
    """The rows' weights, summing to one. Negative ones that slipped through a trace give NaN."""
    if weights is None:
        return jnp.full(len(rows), 1 / len(rows), rows.dtype)
    weights = jnp.where(weights < 0, jnp.nan, weights) / jnp.max(weights)
    return weights / jnp.sum(weights)


class Padded(NamedTuple):
    """A sample with one label a row, padded so that samples of many sizes share compiled code.

    Attributes:
        dydx, trust: the derivatives and their weights. Both are 0 if the sample has none.
        used: the number of rows before the padding.
    """

    x: Float[Array, "capacity inputs"]
    y: Float[Array, " capacity"]
    dydx: Float[Array, "capacity inputs"]
    weights: Float[Array, " capacity"]
    trust: Float[Array, " capacity"]
    used: Int[Array, ""]

    @classmethod
    def of(cls, sample: Sample) -> "Padded":
        given = sample.x, sample.y, sample.dydx, sample.weights, sample.derivative_weights
        x, y, dydx, weights, trust = resized(given, capacity(*sample.x.shape))
        ones = np.ones(y.shape, y.dtype)
        others = (
            np.zeros(x.shape, y.dtype) if dydx is None else dydx,
            ones if weights is None else weights,
            ones * (dydx is not None) if trust is None else trust,
            np.int32(len(sample.y)),
        )
        return cls(x, y, *on_device(others))

    @property
    def live(self) -> Bool[Array, " capacity"]:
        return jnp.arange(len(self.y)) < self.used

    @property
    def probabilities(self) -> Float[Array, " capacity"]:
        return normalised(self.live * self.weights, self.y)


def with_effort(sample: Sample, effort: float) -> Sample:
    """The sample, allowing a fit to stop at this share of its usual iterations."""
    effort = min(effort, sample.objective.effort)
    return replace(sample, objective=dataclasses.replace(sample.objective, effort=effort))


def concatenate(samples: Sequence[Sample]) -> Sample:
    """The rows of several samples in one. It has derivatives or noise only if all of them have.

    Weights are kept as they are, and rows without any get the weight 1. The costs add up.
    """
    if not samples or len({(part.x.shape[1:], part.y.shape[1:]) for part in samples}) != 1:
        raise ValueError("Expected one or more samples with the same inputs and outputs.")

    def column(parts: list[Array | None]) -> Array | None:
        return None if any(part is None for part in parts) else on_device(joined(parts))

    def weights(parts: list[Array | None]) -> Array | None:
        ones = [on_device(np.ones(len(part.y), part.y.dtype)) for part in samples]
        filled = [one if part is None else part for part, one in zip(parts, ones, strict=True)]
        return column(filled) if any(part is not None for part in parts) else None

    dydx = column([part.dydx for part in samples])
    trust = None if dydx is None else weights([part.derivative_weights for part in samples])
    # Under `jit`, a part whose derivatives failed their check has them at weight 0, and not None.
    for own in (part.derivative_weights for part in samples):
        if trust is not None and own is not None and is_traced(own):
            trust *= jnp.any(own > 0)
    whole = Sample(
        joined([part.x for part in samples]),
        joined([part.y for part in samples]),
        dydx,
        weights([part.weights for part in samples]),
        factors=samples[0].factors,
        noise=column([part.noise for part in samples]),
        derivative_weights=trust,
        evaluations=sum(part.evaluations for part in samples),
        gradient_evaluations=sum(part.gradient_evaluations for part in samples),
    )
    origins = [part.origin for part in samples]
    origin = dataclasses.replace(
        origins[0] if len({(o.known, o.drivers) for o in origins}) == 1 else Origin(),
        normal=all(o.normal for o in origins),
        objection=next((o.objection for o in origins if o.objection), None),
        scenarios=sum(o.scenarios for o in origins),
    )
    views = [part.in_state for part in samples if part.in_state is not None]
    hints = [part.hints if part.dydx is None else part.dydx for part in samples]
    return replace(
        whole,
        origin=origin,
        in_state=concatenate(views) if len(views) == len(samples) else None,
        hints=column(hints) if dydx is None else None,
    )
