"""The shallow ReLU network, whose conditional expectation is a sum of Bachelier prices."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._internal._arrays import matmul
from ..._internal._checks import require, require_count
from ...core._formulas import bachelier
from ...core._proxy import Abilities, Fit, Proxy, saved_as
from ...core._sample import Sample
from ...optimize._lbfgs import Solution, minimise
from .._fit import make_fit
from .._standard import Rows, Units, make_report, matching_means, standardise
from ._relu_loss import Shape, objective, prepare, rounded_units, unpack


@saved_as("relu")
class ReluNetwork(Proxy):
    """`u @ linear + sum_i amounts[i] * max(u @ weights[:, i] + biases[i], 0)`, in standard units.

    With `rounding`, each unit is averaged over a normal noise of that size in its argument.
    """

    units: Units
    weights: Float[Array, "inputs width"]
    biases: Float[Array, " width"]
    amounts: Float[Array, " width"]
    linear: Float[Array, " inputs"]
    rounding: float = eqx.field(static=True)

    @property
    def inputs(self) -> int:
        return len(self.weights)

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
        return (spread := jnp.sqrt(variances)) * rounded_units(means * (1 / spread))[0]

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
    require_count(width, "width")
    require_count(iterations, "iterations", minimum=0)
    require(tolerance >= 0, f"tolerance must not be negative; got {tolerance}.")

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        units, rows, weights = standardise(sample)
        count, inputs = rows.x.shape
        on_slopes = rows.dydx is not None
        if on_slopes and rounded is False:
            raise ValueError("Differential training of proxies.relu needs rounded units.")
        smooth = on_slopes or bool(rounded)
        shape = Shape(inputs, width, skip, smooth, factored=False)
        shape = shape._replace(factored=not on_slopes and shape.coefficients > count)
        start, blocks = prepare(key, rows, shape)
        data = blocks, weights, shape
        solution = minimise(objective, start, data, iterations=iterations, tolerance=tolerance)
        return _finish(solution, units, rows, shape)

    return make_fit(run, Abilities("proxies.relu"))


@eqx.filter_jit
def _finish(solution: Solution, units: Units, rows: Rows, shape: Shape) -> ReluNetwork:
    hidden, amounts, linear = unpack(solution.point, shape)
    report = make_report(
        rows, solution.loss, shape.coefficients, solution.iterations, solution.converged
    )
    layers = hidden[:-1], hidden[-1], amounts, linear[:-1]
    network = ReluNetwork(units.neutral(), *layers, float(shape.rounded), report=report)
    return matching_means(network, units, rows)
