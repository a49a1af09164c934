"""Standardised training data, which every fit starts from, and the way back to users' units."""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._internal._arrays import matmul, replace
from .._internal._batching import map_rows
from .._internal._steps import step
from ..core._proxy import FitReport, Proxy, saved_as
from ..core._sample import Objective, Sample, probabilities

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
    """Standardised rows, with their probabilities `p`. Rows of zeros can therefore pad them."""

    x: Float[Array, "n inputs"]
    y: Float[Array, " n *outputs"]
    dydx: Float[Array, "n *outputs inputs"] | None
    p: Float[Array, " n"]


class StandardProxy(Proxy):
    """A proxy that works in standard `units`."""

    units: Units

    @property
    def inputs(self) -> int:
        return len(self.units.centre)

    def _matching_means(self, units: Units, rows: Rows) -> Self:
        """From neutral units to the user's, and moved to the labels' mean.

        That constant is the best one for the values, and derivatives alone leave it open.
        """
        miss = mean_of(rows.y - map_rows(self, rows.x), rows.p)
        return replace(self, units=replace(units, offset=units.outward(miss)))


class Weights(NamedTuple):
    """The weights of squared errors in values and derivatives. They give a constant the loss 1."""

    values: Float[Array, ""]
    slopes: Float[Array, "*outputs inputs"] | None


class Moments(NamedTuple):
    """A mean and a standard deviation. The latter is 0 where the rows differ only by rounding."""

    centre: Float[Array, "*shape"]
    spread: Float[Array, "*shape"]


@step
def standardise(sample: Sample) -> tuple[Units, Rows, Weights]:
    """Rows of mean 0 and variance 1, the way back from them, and the weights of the loss.

    The rows have derivatives only if the sample's objective asks for them. Section 1.1 of
    Appendix 2 of Huge and Savine, *Differential Machine Learning*.
    """
    p, objective = probabilities(sample), sample.objective
    centre, spread = moments(sample.x, p)
    offset, scale = moments(sample.y, p)
    dydx, weights = None, Weights(jnp.ones((), p.dtype), None)
    if objective.derivatives:
        assert sample.dydx is not None
        dydx = sample.dydx * jnp.broadcast_to(spread, sample.dydx.shape)
        scale = jnp.where(scale == 0, jnp.max(jnp.abs(dydx), axis=(0, -1)), scale)
        dydx = dydx * reciprocal(scale)[None, ..., None]
        weights = _loss_weights(objective, mean_of(dydx**2, p))
    units = Units(centre, reciprocal(spread), offset, scale)
    x = (sample.x - centre[None]) * units.gain[None]
    y = (sample.y - offset[None]) * reciprocal(scale)[None]
    return units, Rows(x, y, dydx, p), weights


def _loss_weights(objective: Objective, sizes: Float[Array, "*outputs inputs"]) -> Weights:
    """The weights that an objective asks for, given the mean squared derivatives."""
    largest = jnp.max(sizes, axis=-1, keepdims=True)
    own = jnp.where(sizes > _IRRELEVANT * largest, sizes, largest)
    norms = jnp.where(objective.per_input, own, jnp.sum(sizes, axis=-1, keepdims=True))
    weights = objective.derivatives / jnp.where(norms == 0, 1, norms)
    on_slopes = jnp.mean(jnp.sum(weights * sizes, axis=-1))
    total = objective.values + jnp.maximum(on_slopes, objective.derivatives)
    return Weights(objective.values / total, weights / total)


def moments(x: Float[Array, " n *shape"], p: Float[Array, " n"]) -> Moments:
    """Under the probabilities `p`, and without overflow or cancellation in float32."""
    pivot = x[jnp.argmax(p)]
    centre = pivot + mean_of(x - pivot[None], p)
    size = jnp.max(jnp.abs(x - centre[None]), axis=0)
    spread = size * jnp.sqrt(mean_of(((x - centre[None]) * reciprocal(size)[None]) ** 2, p))
    return Moments(centre, jnp.where(spread <= jnp.finfo(x.dtype).eps * jnp.abs(centre), 0, spread))


def mean_of(x: Float[Array, " n *shape"], p: Float[Array, " n"]) -> Float[Array, "*shape"]:
    """The mean of the rows under the probabilities `p`."""
    return matmul(p, x.reshape(len(x), -1)).reshape(x.shape[1:])


def reciprocal(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`1 / x`, and 0 at 0."""
    return jnp.where(x == 0, 0, 1 / jnp.where(x == 0, 1, x))


def label_count(rows: Rows) -> int:
    return rows.y.size + (0 if rows.dydx is None else rows.dydx.size)


def make_report(
    rows: Rows,
    loss: Float[Array, ""],
    coefficients: int,
    iterations: Int[Array, ""] | int = 0,
    converged: Bool[Array, ""] | bool = True,
) -> FitReport:
    """The report of a fit to these rows. The defaults are those of a direct solve."""
    return FitReport(
        jnp.asarray(converged),
        jnp.asarray(iterations),
        loss,
        coefficients,
        label_count(rows),
        used_derivatives=rows.dydx is not None,
    )


def split_rows(order: Int[Array, " n"], rows: Rows, share: float) -> tuple[Rows, Rows]:
    """A share of the rows, the first in an order, and the rest. Each has `p` summing to one."""

    def pick(index: Array) -> Rows:
        part: Rows = jax.tree.map(lambda x: x[index], rows)
        return part._replace(p=part.p * reciprocal(jnp.sum(part.p)))

    held = min(max(round(share * len(order)), 1), len(order) - 1)
    return pick(order[:held]), pick(order[held:])
