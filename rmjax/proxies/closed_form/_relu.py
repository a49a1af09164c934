"""The shallow ReLU network, whose conditional expectation is a sum of Bachelier prices."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray

from ..._internal._arrays import matmul
from ..._internal._batching import sum_blocks, to_blocks
from ..._internal._checks import require, require_count
from ..._internal._steps import step
from ...core._formulas import bachelier
from ...core._proxy import Abilities, Fit, Proxy, saved_as
from ...core._sample import Sample
from ...optimize._lbfgs import Iterate, Minimisation, minimise
from .._fit import make_fit
from .._standard import (
    Rows,
    StandardProxy,
    Units,
    Weights,
    make_report,
    mean_of,
    reciprocal,
    standardise,
)

_INNER = 32  # the size that the two factors of the weights share, where they are factored


@jax.custom_jvp
def rounded_unit(arguments: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`E[max(argument + Z, 0)]` for a standard normal `Z`."""
    density = jnp.exp(-jnp.minimum(arguments**2, 100) / 2) / (2 * jnp.pi) ** 0.5
    return arguments * rounded_step(arguments) + density


def rounded_step(arguments: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The derivative of `rounded_unit`, which is the normal distribution function."""
    return (1 + jax.lax.erf(arguments * 0.5**0.5)) / 2


rounded_unit.defjvps(lambda tangent, _, arguments: tangent * rounded_step(arguments))


@saved_as("relu")
class ReluNetwork(StandardProxy):
    """`u @ linear + sum_i amounts[i] * max(u @ weights[:, i] + biases[i], 0)`, in standard units.

    With `rounding`, each unit is averaged over a normal noise of that size in its argument.
    """

    weights: Float[Array, "inputs width"]
    biases: Float[Array, " width"]
    amounts: Float[Array, " width"]
    linear: Float[Array, " inputs"]
    rounding: float = eqx.field(static=True)

    def evaluate(self, x: Float[Array, " inputs"]) -> Float[Array, ""]:
        arguments = self._arguments(x)
        if self.rounding:
            return self._total(self._prices(arguments, self.weights[:0]), x)
        return self._total(jnp.maximum(arguments, 0), x)

    def expect(
        self, mean: Float[Array, " inputs"], loadings: Float[Array, "inputs noise"]
    ) -> Float[Array, ""]:
        slopes = matmul(loadings.T, self.units.gain[:, None] * self.weights)
        return self._total(self._prices(self._arguments(mean), slopes), mean)

    def _condition(self, known: Float[Array, " known"]) -> Float[Array, ""]:
        # Under `vmap`, only the part that the known inputs play is computed for each row.
        size, centre, slopes = len(known), self.units.centre, self.units.gain * self.linear
        linear = matmul(known - centre[:size], slopes[:size]) - matmul(centre[size:], slopes[size:])
        return self.units.outward(matmul(self._prices(*self._split(known)), self.amounts) + linear)

    def _split(self, known: Float[Array, " known"]) -> tuple[Array, Array]:
        """The units' arguments with the unknown inputs at 0, and their slopes to those inputs."""
        size, centre, gain = len(known), self.units.centre, self.units.gain
        rest = self.biases - matmul((centre * gain)[size:], self.weights[size:])
        means = matmul((known - centre[:size]) * gain[:size], self.weights[:size]) + rest
        return means, gain[size:, None] * self.weights[size:]

    def _prices(self, means: Array, slopes: Float[Array, "noise width"]) -> Float[Array, " width"]:
        variances = jnp.sum(slopes**2, axis=0) + self.rounding**2
        if not self.rounding:
            return bachelier(means, variances)
        return (spread := jnp.sqrt(variances)) * rounded_unit(means * (1 / spread))

    def _arguments(self, x: Float[Array, " inputs"]) -> Float[Array, " width"]:
        return matmul(self.units.inward(x), self.weights) + self.biases

    def _total(self, activations: Float[Array, " width"], x: Array) -> Float[Array, ""]:
        linear = jnp.sum(self.units.inward(x) * self.linear)
        return self.units.outward(jnp.sum(activations * self.amounts) + linear)


def relu(
    *,
    width: int = 100,
    skip: bool = False,
    rounded: bool | None = None,
    iterations: int = 200,
    tolerance: float = 1e-3,
) -> Fit:
    """One hidden layer of ReLU units, fitted on all the rows at once by L-BFGS.

    The proxy is `c + sum_i a_i * max(w_i . x + b_i, 0)`.

    Under normal inputs each unit's conditional expectation is Bachelier's formula. Section 4.5 of
    Fernandez-Arjona and Filipović, *A machine learning approach to portfolio pricing and risk
    management for high-dimensional problems*.

    The weights start near zero, so they grow only in directions that the labels need. Where there
    are more coefficients than labels, they are also trained as a product of two matrices of inner
    size 32, which steers the solver to a low-rank one among the many networks that fit.

    Args:
        width: the number of units.
        skip: add a linear term, which suits losses that are nearly linear.
        rounded: average each unit over a standard normal noise in its argument. The network is
            then smooth and keeps its closed form. By default this is done only under
            `proxies.differential`, where a kink's jumping derivative could not be trained.
        iterations: the most that the solver may take.
        tolerance: it stops when ten iterations gain less than this share of the loss.

    >>> import jax, jax.numpy as jnp, rmjax
    >>> x = jax.random.normal(jax.random.key(0), (500, 2))
    >>> proxy = rmjax.proxies.relu(width=8)(jax.random.key(1), rmjax.Sample(x, jnp.abs(x[:, 1])))
    >>> round(float(rmjax.conditional(proxy, [0.0])), 2)  # E|Z| = sqrt(2 / pi)
    0.8
    """
    width = require_count(width, "width")
    iterations = require_count(iterations, "iterations", minimum=0)
    require(tolerance >= 0, f"tolerance must not be negative; got {tolerance}.")

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        units, rows, weights = standardise(sample)
        if rows.dydx is not None and rounded is False:
            raise ValueError("Differential training of proxies.relu needs rounded units.")
        smooth = rows.dydx is not None or bool(rounded)
        start, task = _prepare(key, rows, weights, width, skip, smooth)
        found = minimise(_objective, start, task, iterations, tolerance, work="heavy")
        return _finish(found, task, units, rows)

    return make_fit(run, Abilities("proxies.relu", closed_form=True, derivatives="when asked"))


class _ReluLayers(NamedTuple):
    """The inputs end with a 1, so `hidden` ends with the biases and `linear` with the constant."""

    hidden: Float[Array, "inputs+1 width"]
    amounts: Float[Array, " width"]
    linear: Float[Array, " inputs+1"]


class _ReluTask(NamedTuple):
    """`start` holds the weights or their factors, then the biases, the amounts and `linear`."""

    start: list[Array]
    blocks: Rows
    weights: Weights
    skip: bool
    rounded: bool

    def layers(self, point: Float[Array, " size"]) -> _ReluLayers:
        *factors, biases, amounts, linear = ravel_pytree(self.start)[1](point)
        hidden = jnp.vstack([functools.reduce(matmul, factors), biases])
        return _ReluLayers(hidden, amounts, linear if self.skip else linear.at[:-1].set(0))


def _coefficient_count(inputs: int, width: int, skip: bool) -> int:
    return (inputs + 2) * width + 1 + skip * inputs


@step
def _prepare(
    key: PRNGKeyArray, rows: Rows, weights: Weights, width: int, skip: bool, rounded: bool
) -> tuple[Float[Array, " size"], _ReluTask]:
    """The solver's first point, and its task. The first weights' sizes were tuned by trial."""
    (count, inputs), keys = rows.x.shape, iter(jax.random.split(key, 5))

    def normal(*size: int) -> Array:
        return jax.random.normal(next(keys), size, rows.x.dtype)

    directions, linear = normal(inputs, width) / inputs**0.5, jnp.zeros(inputs + 1, rows.x.dtype)
    if rows.dydx is not None:
        # Units start along sampled gradients, less what the linear term takes of them.
        linear = linear.at[:-1].set(mean_of(rows.dydx, rows.p) * skip)
        slopes = rows.dydx - linear[None, :-1]
        lengths = jnp.linalg.norm(slopes, axis=1)
        chosen = jax.random.choice(next(keys), count, (width,), p=rows.p * lengths + 1e-30)
        along = (slopes[chosen] * reciprocal(lengths[chosen])[:, None]).T + 0.01 * directions
        start = [1.5 * along, 1.5 * normal(width), 0.02 * normal(width), linear]
    else:
        size, bias = (0.1, 0.3) if rounded else (0.02, 0.02)
        start = [size * directions, bias * normal(width), size * normal(width), linear]
        if _coefficient_count(inputs, width, skip) > count:
            left, right = normal(inputs, _INNER) / inputs**0.5, normal(_INNER, width) / _INNER**0.5
            start[:1] = 0.07 * left, 0.2 * right
    padded = rows._replace(x=jnp.pad(rows.x, ((0, 0), (0, 1)), constant_values=1))
    blocks = to_blocks(padded, max(width, inputs))
    blocks = blocks._replace(x=blocks.x.mT)  # with the rows last, the products fill their vectors
    return ravel_pytree(start)[0], _ReluTask(start, blocks, weights, skip, rounded)


def _objective(point: Float[Array, " size"], task: _ReluTask) -> Iterate:
    def loss(layers: _ReluLayers, weights: Weights, rows: Rows) -> Float[Array, ""]:
        (hidden, amounts, linear), arguments = layers, matmul(layers.hidden.T, rows.x)
        direct = matmul(linear, rows.x) if task.skip else linear[-1]
        activations = rounded_unit(arguments) if task.rounded else jax.nn.relu(arguments)
        squares = weights.values * (matmul(amounts, activations) + direct - rows.y) ** 2
        if rows.dydx is not None and weights.slopes is not None:
            slopes = matmul(hidden[:-1] * amounts[None], rounded_step(arguments))
            squares += matmul(weights.slopes, (slopes + linear[:-1, None] - rows.dydx.T) ** 2)
        return matmul(rows.p, squares)

    def term(shared: tuple[_ReluLayers, Weights], rows: Rows) -> tuple[Array, _ReluLayers]:
        return jax.value_and_grad(loss)(*shared, rows)

    layers, pull_back = jax.vjp(task.layers, point)
    total, gradient = sum_blocks(term, (layers, task.weights), task.blocks)
    return Iterate(point, total, *pull_back(gradient))


@step
def _finish(found: Minimisation, task: _ReluTask, units: Units, rows: Rows) -> ReluNetwork:
    hidden, amounts, linear = task.layers(found.best.point)
    count = _coefficient_count(rows.x.shape[1], len(amounts), task.skip)
    report = make_report(rows, found.best.loss, count, found.iterations, found.converged)
    layers = hidden[:-1], hidden[-1], amounts, linear[:-1]
    network = ReluNetwork(units.neutral(), *layers, float(task.rounded), report=report)
    return network._matching_means(units, rows)
