"""The default estimator's network: one layer of rounded units, and how it is fitted.

A unit is `E[max(a + Z, 0)]`, so its mean over normal inputs is a wider such unit. A fit has three
steps: `prepare` standardises the rows, `descend` places the units by Adam, and `read_out` corrects
the last layer by a ridge regression. The numbers of rows and of steps are traced, so the work
follows them and the compiled code does not.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._internal._arrays import Record, as_count, matmul
from ..._internal._steps import for_device
from ...core._proxy import RISK_KINDS, FitReport, saved_as
from ...optimize import _trainer as trainer
from .._standard import Units, moments, reciprocal
from ..closed_form._relu import ReluNetwork, rounded_step, rounded_unit

DECAY, STEPS = 0.5, 2_400  # the default penalty on the weights, and the default steps of Adam
ON_SLOPES = 1.5  # the usual weight of the derivatives' relative error, beside that of the values
MINIBATCH, _BLOCK = 256, 512  # rows in one of Adam's steps, and in one term of a sum
MOST_IN_GROUP = 32  # rows that may share their noise
_HELD_OUT = 10  # one row in so many judges the fit
_STRIDE = 769  # a prime, by which rows are shuffled and minibatches move on
_UNIT_RATE, _AMOUNT_RATE = 0.3, 0.004  # Adam's learning rates, for a whole unit and for an amount
_WARM_UP = 20  # steps over which those rates rise from 0
_SMALL_RESIDUAL = 0.03  # of the labels' deviation; a smaller one at the start slows the amounts
_NEW_MEAN, _NEW_SQUARE = 0.1, 0.015  # the shares of a new gradient in Adam's moments
_MOST_SOLVED = 1_200  # terms that the last regression corrects, whose cost grows with their square
_LEAST_ERROR = 0.05  # of the mean error in the derivatives, below which inputs count alike
_RIDGE = 10  # of the last regression, in units of the noise's variance
_ROUNDING = 30  # of that regression's equations, in units of the last place
_WITHIN_GROUPS = 0.9  # the share of a group's mean that is taken out of its rows

# The rows that share their noise. As an array its size compiles nothing, and only 1 is an int.
Group = Int[Array, ""] | int


@saved_as("shallow-network", among=RISK_KINDS)
class ShallowNetwork(Record):
    """A linear function of trained units, of the inputs, and of fixed units along each input.

    Attributes:
        hidden: the units' weights, and then their biases.
        last: the amounts of the units, of a constant, of the inputs and of the knots.
    """

    units: Units
    hidden: Float[Array, "inputs+1 width"]
    last: Float[Array, "terms outputs"]
    knots: int = eqx.field(static=True)

    def __call__(self, x: Float[Array, "known n"]) -> Float[Array, "n outputs"]:
        """The value at each column, or given only the leading inputs, its mean over the others."""
        size, width = len(x), self.hidden.shape[1]
        u = (x - self.units.centre[:size, None]) * self.units.gain[:size, None]
        spread = jnp.sqrt(1 + jnp.sum(self.hidden[size:-1] ** 2, axis=0))[:, None]
        arguments = (matmul(self.hidden[:size].T, u) + self.hidden[-1][:, None]) * (1 / spread)
        total = (
            matmul((spread * self.last[:width]).T, rounded_unit(arguments))
            + self.last[width][:, None]
        )
        own = jnp.vstack(_fixed_terms(u, self.knots))
        total += matmul(self.last[width + 1 :][: len(own)].T, own)
        return (self.units.offset[:, None] + self.units.scale[:, None] * total).T

    def as_proxy(self, inputs: Int[np.ndarray, " kept"]) -> ReluNetwork:
        """The first output, in the form that has a value process and can be saved.

        Args:
            inputs: those that it keeps. The others must be constants.
        """
        size, width = self.hidden[:-1].shape
        own, constant, linear, curves = jnp.split(self.last[:, 0], np.cumsum([width, 1, size]))
        weights, biases, (slope, places) = self.hidden[inputs], self.hidden[-1], _knots(self.knots)
        for place in places:
            weights = jnp.hstack([weights, slope * jnp.eye(size, dtype=weights.dtype)[inputs]])
            biases = jnp.append(biases, jnp.full(size, place, biases.dtype))
        centre, gain, scale = self.units.centre, self.units.gain, self.units.scale[0]
        offset = self.units.offset[0] + scale * constant[0]
        units = Units(centre[inputs], gain[inputs], offset, scale)
        return ReluNetwork(units, weights, biases, jnp.append(own, curves), linear[inputs], 1.0)


def _knots(count: int) -> tuple[float, Float[np.ndarray, " count"]]:
    """The fixed units' slope and biases. They bend in even steps over four standard deviations."""
    return count / 2, 2 * np.arange(count) + 1.0 - count


def _fixed_terms(u: Array, knots: int) -> list[Array]:
    """The terms that need no training: the inputs, and the fixed units along them."""
    slope, places = _knots(knots)
    return [u, *(rounded_unit(slope * u + float(place)) for place in places)]


class TrainingRows(NamedTuple):
    """Training rows, of which the first `used` are in use.

    Attributes:
        dydx: derivatives of a single output. A NaN is one that is not known.
    """

    x: Float[Array, "n inputs"]
    y: Float[Array, "n outputs"]
    dydx: Float[Array, "n inputs"] | None
    weights: Float[Array, " n"]
    used: Int[Array, ""]


class ShallowShape(NamedTuple):
    """The static sizes of a fit.

    Attributes:
        known: how many leading inputs are standardised. The others are standard normal already.
        knots: fixed units along each input, with which a sum of many curves needs no training.
        group: so many consecutive rows share much of their noise.
    """

    known: int
    width: int = 64
    knots: int = 0
    group: Group = 1


def as_group(size: int) -> Group:
    return size if size == 1 else as_count(size)


class ShallowLayers(NamedTuple):
    """As in a `ShallowNetwork`."""

    hidden: Float[Array, "inputs+1 width"]
    last: Float[Array, "terms outputs"]


class _ShallowTable(NamedTuple):
    """Standardised rows. `x` ends with a 1, and `own` holds the terms that need no training."""

    x: Float[Array, "n inputs+1"]
    own: Float[Array, "n terms"]
    y: Float[Array, "n outputs"]
    weights: Float[Array, " n"]
    dydx: Float[Array, "n inputs"] | None
    is_known: Bool[Array, "n inputs"] | None

    def misses(self, hidden: Array, last: Array, group: Group) -> Float[Array, "n outputs"]:
        amounts, own = jnp.split(last, [hidden.shape[1]])
        trained = matmul(rounded_unit(matmul(self.x, hidden)), amounts)
        return within_groups(trained, self.weights, group) + matmul(self.own, own) - self.y

    def slopes(self, hidden: Array, last: Array) -> Float[Array, "n inputs"]:
        """Of a network without knots, and 0 where the labels' own are not known."""
        width, steps = hidden.shape[1], rounded_step(matmul(self.x, hidden))
        slopes = matmul(steps, hidden[:-1].T * last[:width]) + last[width + 1 :].T
        return jnp.where(jnp.asarray(self.is_known), slopes, 0)

    def rows(self, start: Array, size: int, first: Array | int, stop: Array) -> "_ShallowTable":
        """So many rows, in which those outside the range from `first` to `stop` have no weight."""
        block = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, size), self)
        index = start + jnp.arange(size)
        return block._replace(weights=block.weights * (index >= first) * (index < stop))

    def sum(
        self, term: Callable[["_ShallowTable"], Array], first: Array | int, stop: Array
    ) -> Array:
        """Of `term` on the blocks that hold the rows from `first` to `stop`."""
        most, rows = for_device(_BLOCK), len(self.x)
        size = rows if rows <= most else math.gcd(most, rows)
        at = jax.jit(lambda number: term(self.rows(number * size, size, first, stop)))
        zero = jnp.zeros_like(jax.eval_shape(at, stop))
        lower, upper = jnp.int32(first // size), (stop + size - 1) // size
        return jax.lax.fori_loop(lower, upper, lambda number, total: total + at(number), zero)


class ShallowTask(NamedTuple):
    """A fit in standard units. The rows from `seen` to `used` are held out to judge it.

    `pace` slows the amounts where the start leaves little to learn, lest their noise spoil it.
    """

    units: Units
    table: _ShallowTable
    start: ShallowLayers
    seen: Int[Array, ""]
    used: Int[Array, ""]
    on_slopes: Float[Array, ""]
    pace: Float[Array, ""]


class TrainedNetwork(NamedTuple):
    """A network, and how its training went.

    Attributes:
        error: the mean squared error on held-out rows, in units of the labels' variance.
        mismatch: the same for its derivatives, in units of their own mean square.
    """

    network: ShallowNetwork
    error: Float[Array, ""]
    mismatch: Float[Array, ""]
    iterations: Int[Array, ""]

    def report(self, rows: int, on_slopes: bool) -> FitReport:
        """The penalty keeps it from using more coefficients than it has labels."""
        labels = rows * (len(self.network.hidden) if on_slopes else 1)
        size = min(self.network.hidden.size + self.network.last.size, labels)
        return FitReport(jax.device_put(True), self.iterations, self.error, size, labels, on_slopes)


def prepare(rows: TrainingRows, shape: ShallowShape, on_slopes: Float[Array, ""]) -> ShallowTask:
    """`on_slopes` is the weight of the derivatives' relative error, beside that of the values."""
    units, rows = _standardised(rows, shape)
    ones, weights = jnp.ones_like(rows.x[:, :1]), rows.weights
    own = jnp.hstack([ones, *_fixed_terms(rows.x, shape.knots)])
    own, y = (within_groups(x, weights, shape.group) for x in (own, rows.y))
    dydx = is_known = None
    if rows.dydx is not None:
        is_known = jnp.isfinite(rows.dydx)
        dydx = jnp.where(is_known, rows.dydx, 0)
        on_slopes *= jnp.sum(weights) * reciprocal(jnp.sum(weights[:, None] * dydx**2))
    table = _ShallowTable(jnp.hstack([rows.x, ones]), own, y, weights, dydx, is_known)
    last = jnp.zeros((shape.width + own.shape[1], y.shape[1]), y.dtype)
    if dydx is not None:  # the linear terms start at the mean gradient, and the units at the rest
        mean = matmul(weights, dydx) * reciprocal(jnp.sum(weights))
        last, dydx = last.at[shape.width + 1 :, 0].set(mean * (on_slopes > 0)), dydx - mean[None]
    start = ShallowLayers(_first_layer(rows._replace(dydx=dydx), shape.width), last)
    seen = rows.used - rows.used // shape.group // _HELD_OUT * shape.group
    left = moments(y - matmul(own, last[shape.width :]), weights * reciprocal(jnp.sum(weights)))[1]
    pace = jnp.minimum(jnp.max(left) / _SMALL_RESIDUAL, 1)
    return ShallowTask(units, table, start, seen, rows.used, on_slopes, pace)


def descend(
    task: ShallowTask, steps: Int[Array, ""], shape: ShallowShape, decay: float = DECAY
) -> ShallowLayers:
    """Minimise `log(loss) + decay * |weights|^2 / rows`, whose penalty matters only with noise."""
    table, seen, group = task.table, task.seen, shape.group
    dtype, size, (terms, outputs) = (
        table.y.dtype,
        min(MINIBATCH, len(table.y)),
        task.start.last.shape,
    )

    def objective(layers: ShallowLayers, step: Int[Array, ""]) -> Float[Array, ""]:
        start = step * _STRIDE % (jnp.maximum(seen - size, 0) // group + 1) * group
        block = table.rows(start, size, 0, seen)
        squares = jnp.mean(block.misses(*layers, group) ** 2, axis=1)
        if block.dydx is not None:
            gaps = (block.slopes(*layers) - block.dydx) ** 2
            squares += task.on_slopes * matmul(gaps, _precisions(matmul(block.weights, gaps)))
        loss = jnp.mean(block.weights * squares)
        penalty = jnp.sum(layers.hidden[:-1] ** 2) + jnp.sum(layers.last**2) / outputs
        return loss + jax.lax.stop_gradient(loss) * decay * penalty / seen.astype(dtype)

    # The many terms that need no training move together about as fast as a few units.
    slower = min(1, 2 / (terms - shape.width) ** 0.5)
    rates = _AMOUNT_RATE * np.where(np.arange(terms) < shape.width, 1, slower)
    adam = _UnitAdam(task.pace * rates.astype(dtype)[:, None], steps.astype(dtype))
    start = trainer.Descent(task.start, adam.init(task.start))
    return trainer.descend(objective, adam, start, 0, steps)[0].parameters


def _precisions(errors: Float[Array, " inputs"]) -> Float[Array, " inputs"]:
    """Weights by which an input whose derivatives are nearly free of noise counts for more."""
    errors = jax.lax.stop_gradient(errors) + 1e-30
    return (1 + _LEAST_ERROR) * jnp.mean(errors) / (errors + _LEAST_ERROR * jnp.mean(errors))


class _UnitAdam(NamedTuple):
    """Adam with a cosine schedule. Its state is the steps done, and the gradients' two moments.

    A unit has one scale for all its weights, so that the steps do not depend on the inputs' axes.
    """

    amount_rates: Float[Array, "terms 1"]
    steps: Float[Array, ""]

    def init(self, layers: ShallowLayers) -> PyTree:
        zeros = jax.tree.map(jnp.zeros_like, layers)
        return jnp.zeros_like(self.steps), zeros, _squared_sizes(zeros)

    def update(self, gradient: ShallowLayers, state: PyTree, _: PyTree) -> PyTree:
        before, means, squares = state
        done = before + 1
        means = _toward(means, gradient, jnp.maximum(_NEW_MEAN, 1 / done))
        squares = _toward(squares, _squared_sizes(gradient), jnp.maximum(_NEW_SQUARE, 1 / done))
        share = jnp.cos(jnp.pi / 2 * before / self.steps) ** 2 * jnp.minimum(done / _WARM_UP, 1)
        hidden, last = jax.tree.map(lambda x, size: x * jax.lax.rsqrt(size + 1e-24), means, squares)
        moves = ShallowLayers(-share * _UNIT_RATE * hidden, -share * self.amount_rates * last)
        return moves, (done, means, squares)


def _squared_sizes(layers: ShallowLayers) -> ShallowLayers:
    return ShallowLayers(jnp.sum(layers.hidden**2, 0)[None], jnp.mean(layers.last**2, 1)[:, None])


def _toward(old: ShallowLayers, new: ShallowLayers, share: Array) -> ShallowLayers:
    return jax.tree.map(lambda x, y: x + share * (y - x), old, new)


def read_out(
    task: ShallowTask, layers: ShallowLayers, steps: Int[Array, ""], shape: ShallowShape
) -> TrainedNetwork:
    """Correct the last layer by a ridge regression of the residuals, and judge the result."""
    (hidden, last), group = layers, shape.group
    outputs, dtype = last.shape[1], last.dtype

    def products(block: _ShallowTable) -> Array:
        trained = within_groups(rounded_unit(matmul(block.x, hidden)), block.weights, group)
        terms = jnp.hstack([trained, block.own])[:, :_MOST_SOLVED]
        terms = jnp.hstack([terms, block.misses(*layers, group)])
        return matmul((terms * block.weights[:, None]).T, terms)

    gram = task.table.sum(products, 0, task.seen)
    noise = jnp.trace(gram[-outputs:, -outputs:]) / (outputs * task.seen.astype(dtype))
    gram, moment = gram[:-outputs, :-outputs], gram[:-outputs, -outputs:]
    rounding = max(_ROUNDING * float(jnp.finfo(dtype).eps), 1e-11) * jnp.diag(gram)
    change = jnp.linalg.solve(gram + jnp.diag(rounding + _RIDGE * noise + 1e-12), moment)
    last = last.at[:_MOST_SOLVED].add(-change)

    def squares(block: _ShallowTable) -> Float[Array, "2 2"]:
        """Of the errors in values and in slopes, each beside what it is relative to."""
        misses = jnp.mean(block.misses(hidden, last, group) ** 2, axis=1)
        gaps = sizes = jnp.zeros_like(misses)
        if block.dydx is not None:
            slopes = block.slopes(hidden, last)
            gaps, sizes = jnp.sum((slopes - block.dydx) ** 2, axis=1), jnp.sum(slopes**2, axis=1)
        return matmul(jnp.array([[misses, gaps], [jnp.ones_like(misses), sizes]]), block.weights)

    errors, units = task.table.sum(squares, task.seen, task.used)
    error, mismatch = errors * reciprocal(units)
    network = ShallowNetwork(task.units, hidden, last, shape.knots)
    return TrainedNetwork(network, error, mismatch, steps)


def within_groups(
    x: Float[Array, "n terms"],
    weights: Float[Array, " n"],
    group: Group,
    share: float = _WITHIN_GROUPS,
) -> Float[Array, "n terms"]:
    """Less this share of each group's weighted mean, and so without most of the group's noise.

    This is the transformation of a regression with random effects.
    """
    if isinstance(group, int) and group == 1:
        return x
    first = np.arange(MOST_IN_GROUP, dtype=np.int32)
    is_shared = ((first[:, None] ^ first[None]) < group).astype(x.dtype)  # it is a power of two
    terms = jnp.vstack([x.T * weights[None], weights])
    sums = matmul(terms.reshape(-1, MOST_IN_GROUP), is_shared).reshape(terms.shape)
    return x - share * (sums[:-1] / (sums[-1:] + 1e-30)).T


def _standardised(rows: TrainingRows, shape: ShallowShape) -> tuple[Units, TrainingRows]:
    """In standard units, with the groups shuffled and weights that average 1."""
    index, groups = jnp.arange(len(rows.x)), jnp.maximum(rows.used // shape.group, 1)
    stride = jnp.where(groups % _STRIDE == 0, 1, _STRIDE)
    order = index // shape.group * stride % groups * shape.group + index % shape.group
    p = jnp.where(index < rows.used, rows.weights[order], 0)
    p, x, y = p * reciprocal(jnp.sum(p)), rows.x[order], rows.y[order]
    (centre, spread), (offset, scale) = moments(x[:, : shape.known], p), moments(y, p)
    normal = (0, x.shape[1] - shape.known)
    centre, spread = jnp.pad(centre, normal), jnp.pad(spread, normal, constant_values=1)
    units = Units(centre, reciprocal(spread), offset, scale)
    x, y = (x - centre[None]) * units.gain[None], (y - offset[None]) * reciprocal(scale)[None]
    dydx = None if rows.dydx is None else rows.dydx[order] * (spread * reciprocal(scale))[None]
    return units, TrainingRows(x, y, dydx, p * rows.used.astype(p.dtype), rows.used)


def _first_layer(rows: TrainingRows, width: int) -> Float[Array, "inputs+1 width"]:
    """Units that bend at rows. Their sizes were tuned by trial.

    They point along sampled gradients, or else along other rows and the labels' linear trend.
    """

    def directions(x: Array) -> Array:
        return x * reciprocal(jnp.linalg.norm(x, axis=1, keepdims=True))

    index, inputs = jnp.arange(2 * width) % jnp.maximum(rows.used, 1), rows.x.shape[1]
    through, others = rows.x[index[:width]], directions(rows.x[index[width:]])
    trends = directions(matmul((rows.y * rows.weights[:, None]).T, rows.x))
    sides = np.resize([1, 0, -1, 0] if len(trends) == 1 else [1], (width, 1)).astype(through.dtype)
    weights = others * min(6 / inputs, 1) + sides * trends[np.arange(width) % len(trends)]
    if rows.dydx is not None:
        slopes = rows.dydx
        ends = jnp.cumsum(rows.weights * jnp.linalg.norm(slopes, axis=1))
        places = (np.arange(width, dtype=ends.dtype) + 0.5) / width * ends[-1]
        along = directions(slopes[jnp.argmax(ends[None] >= places[:, None], axis=1)])
        weights = jnp.where(ends[-1] > 0, 1.5 * along + 0.02 * others, weights)
    return jnp.vstack([weights.T, -1.3 * jnp.sum(through * weights, axis=1)[None]])
