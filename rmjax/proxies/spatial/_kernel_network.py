"""The softmax kernel network of Hejazi and Jackson, its stopping rule and its searches.

*A Neural Network Approach to Efficient Valuation of Large Portfolios of Variable Annuities*.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from ..._internal._arrays import matmul, on_device, replace
from ..._internal._batching import map_rows
from ..._internal._checks import optional_count, require, require_count
from ..._internal._steps import step
from ...core._proxy import Abilities, Fit, FitReport, Proxy, saved_as
from ...core._sample import Sample, probabilities
from ...optimize._trainer import (
    DONE,
    LEARNING,
    NEAR,
    History,
    Optimizer,
    TrainingOptions,
    TrainingResult,
    train,
)
from .._fit import make_fit
from .._standard import Rows, reciprocal
from ._kernels import MAX_ROWS, categories, checked_columns, range_gains, require_few_rows

Parameters = tuple[Float[Array, "2 inputs n"], Float[Array, " n"]]

_MOMENTUM_STEPS = 50  # between rises of the momentum, as in equation 6
_JUMP, _MOST_JUMPS = 1.5, 0.1  # in stable training, at most this share of records is so far up
_DOUBLINGS = 12  # of the learning rate, after which its search gives up


@saved_as("kernel-network")
class KernelNetwork(Proxy):
    """Equation 2: a softmax over the representatives, each with its own bandwidths.

    `weights[0]` multiply how far a point lies above a representative, or that a category differs,
    and `weights[1]` how far it lies below.
    """

    points: Float[Array, "n inputs"]
    values: Float[Array, " n"]
    gains: Float[Array, " inputs"]
    is_category: Bool[Array, " inputs"]
    weights: Float[Array, "2 inputs n"]
    biases: Float[Array, " n"]

    @property
    def inputs(self) -> int:
        return len(self.gains)

    def evaluate(self, x: Float[Array, " inputs"]) -> Float[Array, ""]:
        steps = x[:, None] - self.points.T
        gaps = jnp.where(self.is_category[:, None], steps != 0, steps * self.gains[:, None])
        scores = jnp.sum(gaps * jnp.where(gaps > 0, self.weights[0], -self.weights[1]), axis=0)
        return matmul(jax.nn.softmax(scores + self.biases), self.values)


def kernel_network(
    *,
    representatives: int | None = None,
    validation: int | None = None,
    categorical: Sequence[int] = (),
    learning_rate: float = 1.0,
    batch_size: int = 20,
    max_momentum: float = 0.99,
    iterations: int = 20_000,
    record_every: int = 50,
    smoothing: int = 10,
    degree: int = 6,
    window: int = 4,
    flat: float = 0.01,
    tolerance: float = 0.005,
    start: Proxy | None = None,
) -> Fit:
    """A weighted mean of some rows' labels, with weights that the other rows train.

    The proxy is `sum_i softmax(s)_i * y_i` over the representative rows. The score `s_i` is linear
    in how far a point lies above and below row `i` in each input. Hejazi and Jackson, *A Neural
    Network Approach to Efficient Valuation of Large Portfolios of Variable Annuities*.

    The sample's first rows are the representatives, its last the validation set, and those between
    the training set. Training is by Nesterov's method on minibatches, from zero weights. Once the
    smoothed training error flattens, or the trend of the validation error turns up, it stops as
    soon as the validation set's mean is within `tolerance`. `proxy.report.history` has the
    `training_error`, `validation_error` and `mean_error` of each record.

    Args:
        representatives, validation: their numbers of rows; by default the paper's shares, 300 and
            250 of 750.
        categorical: the columns of `x` that hold codes of categories.
        learning_rate: the step size, for labels that are divided by their largest size.
        iterations: the most that it may take, rounded up to whole records.
        record_every: iterations between looks at the errors.
        smoothing, degree, window: the records in the moving average, the degree of the polynomial
            through it, and the records over which that must have risen.
        flat: the training error is flat if it falls by less than this share in `smoothing` records.
        tolerance: the relative error allowed in the validation set's mean. With 0, it takes all the
            iterations.
        start: an earlier network on the same representatives, such as before a market move. Its
            weights are taken to be near the best, so only the mean is waited for.
    """
    columns = checked_columns(categorical)
    counts = {"batch_size": batch_size, "iterations": iterations, "record_every": record_every}
    counts |= {"smoothing": smoothing, "degree": degree}
    batch_size, iterations, record_every, smoothing, degree = map(
        require_count, counts.values(), counts
    )
    representatives = optional_count(representatives, "representatives")
    validation = optional_count(validation, "validation")
    window = require_count(window, "window", minimum=2)
    require(learning_rate > 0, f"learning_rate must be positive; got {learning_rate}.")
    require(0 <= max_momentum < 1, f"max_momentum must lie in [0, 1); got {max_momentum}.")
    require(tolerance >= 0 and 0 <= flat < 1, "tolerance and flat must be shares from 0 up.")
    if start is not None and not isinstance(start, KernelNetwork):
        raise TypeError("start must be a proxy that proxies.kernel_network has fitted.")
    stopping = _TrendStop(smoothing, degree, window, flat, tolerance, start is not None)

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        rows = len(sample.y)
        first, last = representatives or max(rows * 2 // 5, 1), validation or max(rows // 3, 1)
        if first + last >= rows:
            raise ValueError(
                f"{first} representatives and {last} validation rows leave none of the sample's"
                f" {rows} to train on."
            )
        require_few_rows("proxies.kernel_network", first)
        rate = on_device(float(learning_rate), sample.x.dtype)
        task = _prepare(sample, first, last, categories(sample, columns), rate)
        initial = task.blank if start is None else start
        if initial.weights.shape != task.blank.weights.shape:
            raise ValueError(
                f"start has {len(initial.biases)} representatives of {initial.inputs} inputs, but"
                f" this sample has {first} of {sample.x.shape[1]}."
            )
        records, size = -(-iterations // record_every), min(batch_size, rows - first - last)
        options = TrainingOptions(_Nesterov(max_momentum), records, record_every, size)
        options = dataclasses.replace(options, replacement=True, stopping=stopping)
        trained = train(key, task, (initial.weights, initial.biases), task.training, options)
        return _finish(trained, sample, record_every, tolerance == 0)

    return make_fit(run, Abilities("proxies.kernel_network", most_rows=MAX_ROWS))


@dataclasses.dataclass(frozen=True)
class _Nesterov:
    """Equation 6. The learning rate scales the loss, so that a new one does not recompile."""

    max_momentum: float

    def __call__(self, steps: int) -> Optimizer:
        import optax

        def momentum(step: Array) -> Array:
            return jnp.minimum(1 - 0.5 / (step // _MOMENTUM_STEPS + 1), self.max_momentum)

        return optax.inject_hyperparams(optax.sgd, static_args="nesterov")(1.0, momentum, True)


@dataclasses.dataclass(frozen=True)
class _TrendStop:
    """Section 3.3's stopping rule, with the settings of `kernel_network`.

    It waits for the training error to flatten or the validation error to turn up, unless the start
    is `warm`, and then for the validation set's mean.
    """

    smoothing: int
    degree: int
    window: int
    flat: float
    tolerance: float
    warm: bool

    def __call__(self, history: History, done: Int[Array, ""], stage: Int[Array, ""]) -> Array:
        level = self._smoothed(history["training_error"])
        before = level[jnp.maximum(done - 1 - self.smoothing, 0)]
        flattened = level[done - 1] > (1 - self.flat) * before
        trend = self._trend(self._smoothed(history["validation_error"]), done)
        changes = jnp.diff(trend[jnp.maximum(done - 1 + jnp.arange(-self.window, 1), 0)])
        turned_up = (changes[0] <= 0) & jnp.all(changes[1:] > 0)
        enough = done >= max(2 * self.smoothing, self.degree + self.window)
        near = enough & (flattened | turned_up) | (stage >= NEAR) | self.warm
        close = history["mean_error"][done - 1] < self.tolerance
        return jnp.where(near, jnp.where(close, DONE, NEAR), LEARNING).astype(stage.dtype)

    def _smoothed(self, curve: Float[Array, " records"]) -> Float[Array, " records"]:
        """The mean of each record and those before it, of which there are fewer at the start."""
        index = jnp.arange(len(curve))[:, None] - jnp.arange(self.smoothing)[None]
        return jnp.mean(curve[jnp.maximum(index, 0)], axis=1, where=index >= 0)

    def _trend(self, curve: Float[Array, " records"], done: Array) -> Float[Array, " records"]:
        """The least-squares polynomial through the first `done` records, in Chebyshev's basis."""
        index, orders = jnp.arange(len(curve)), jnp.arange(self.degree + 1, dtype=curve.dtype)
        place = jnp.minimum(2 * index / jnp.maximum(done - 1, 1) - 1, 1).astype(curve.dtype)
        design = (index < done)[:, None] * jnp.cos(jnp.outer(jnp.arccos(place), orders))
        moments = matmul(design.T, jnp.where(index < done, curve, 0))
        return matmul(design, jnp.linalg.solve(matmul(design.T, design), moments))


class _KernelTask(eqx.Module):
    blank: KernelNetwork
    training: Rows
    held: Rows
    learning_rate: Float[Array, ""]

    def batch_loss(self, parameters: Parameters, batch: Rows, key: PRNGKeyArray) -> Array:
        misses = jax.vmap(self.freeze(parameters, batch).evaluate)(batch.x) - batch.y
        return self.learning_rate * len(self.training.p) * jnp.mean(batch.p * misses**2) / 2

    def freeze(self, parameters: Parameters, rows: Rows) -> KernelNetwork:
        return replace(self.blank, weights=parameters[0], biases=parameters[1])

    def scores(self, model: KernelNetwork) -> dict[str, Float[Array, ""]]:
        seen, held = self.training, self.held
        misses = map_rows(model, held.x) - held.y
        size = jnp.abs(matmul(held.p, held.y))
        return {
            "training_error": matmul(seen.p, (map_rows(model, seen.x) - seen.y) ** 2),
            "validation_error": matmul(held.p, misses**2),
            "mean_error": jnp.abs(matmul(held.p, misses)) / jnp.maximum(size, 1e-30),
        }


@partial(step, work="brief")
def _prepare(sample: Sample, first: int, last: int, flags: ArrayLike, rate: Array) -> _KernelTask:
    x, p = sample.x, probabilities(sample)
    y = sample.y * reciprocal(jnp.max(jnp.abs(sample.y)))

    def part(rows: slice) -> Rows:
        return Rows(x[rows], y[rows], None, p[rows] * reciprocal(jnp.sum(p[rows])))

    zeros, gains = jnp.zeros((2, x.shape[1], first), x.dtype), range_gains(x, flags)
    blank = KernelNetwork(x[:first], y[:first], gains, jnp.asarray(flags), zeros, zeros[0, 0])
    return _KernelTask(blank, part(slice(first, -last)), part(slice(-last, None)), rate)


@partial(step, work="brief")
def _finish(trained: TrainingResult, sample: Sample, every: int, endless: bool) -> KernelNetwork:
    network, history = trained.model, dict(trained.history)
    del history["training_loss"]
    spread = jnp.var(sample.y * reciprocal(jnp.max(jnp.abs(sample.y))))
    loss = history["training_error"][trained.epochs - 1] * reciprocal(spread)
    # The values are bounded by the representatives' labels, however many the weights.
    sizes = len(network.biases), len(sample.y)
    steps = trained.epochs * every
    report = FitReport(trained.converged | endless, steps, loss, *sizes, history=history)
    return replace(network, values=sample.y[: len(network.biases)], report=report)


def search_learning_rate(
    key: PRNGKeyArray, sample: Sample, *, start: float = 1.0, bisections: int = 0, **options: Any
) -> float:
    """The largest stable learning rate of `kernel_network`, by doubling or halving `start`.

    A setting is stable if over 3,000 iterations the training error falls, and at most a tenth of
    its records exceed one and a half times the least before them.

    Args:
        bisections: further steps between the last stable rate and the first unstable one.
        options: other arguments of `kernel_network`.
    """

    def stable(rate: float) -> bool:
        return _is_stable(key, sample, options | {"learning_rate": rate})

    began = stable(start)
    factor = 2.0 if began else 0.5
    for power in range(1, _DOUBLINGS + 1):
        rate = start * factor**power
        if stable(rate) != began:
            low = rate / 2 if began else rate
            return _bisect(stable, low, 2 * low, bisections)
    raise ValueError(
        f"Every learning rate from {start:g} to {rate:g} is {'stable' if began else 'unstable'}."
        " Give another start, or another batch_size."
    )


def search_batch_size(
    key: PRNGKeyArray, sample: Sample, *, start: int = 5, bisections: int = 0, **options: Any
) -> int:
    """The smallest stable batch size of `kernel_network`, found by doubling `start`.

    Stability and the other arguments are as in `search_learning_rate`.
    """

    def stable(size: float) -> bool:
        return _is_stable(key, sample, options | {"batch_size": round(size)})

    size = require_count(start, "start")
    while not stable(size):
        size *= 2
        if size > len(sample.y):
            raise ValueError("No batch size is stable. Lower the learning_rate.")
    return size if size == start else round(_bisect(stable, size, size / 2, bisections))


def _bisect(stable: Callable[[float], bool], good: float, bad: float, steps: int) -> float:
    for _ in range(require_count(steps, "bisections", minimum=0)):
        middle = (good + bad) / 2
        good, bad = (middle, bad) if stable(middle) else (good, middle)
    return good


def _is_stable(key: PRNGKeyArray, sample: Sample, options: dict[str, Any]) -> bool:
    fit = kernel_network(**{"iterations": 3_000, **options, "tolerance": 0.0})
    report = fit(key, sample).report
    assert report is not None
    errors = np.asarray(report.history["training_error"])
    jumps = errors[1:] > _JUMP * np.minimum.accumulate(errors)[:-1]
    return bool(errors[-1] < errors[0] and jumps.mean() <= _MOST_JUMPS)
