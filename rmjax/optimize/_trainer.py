"""The one loop of stochastic gradient descent, and training in epochs with early stopping."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, UInt32

from .._internal._arrays import as_count, length, take_rows
from .._internal._batching import localised
from .._internal._progress import in_stages
from .._internal._steps import outermost, step

History = dict[str, Float[Array, " epochs"]]

LEARNING, NEAR, DONE = 0, 1, 2  # the stages that a stopping rule passes through
_PROGRESS_STEPS = 20
_AVERAGED_SHARE = 0.02  # of all steps, over which the running mean of the parameters reaches
_SETTLED_GAIN, _NEGLIGIBLE_LOSS = 0.02, 1e-5  # what the last tenth of the epochs may still gain


class Optimizer(Protocol):
    """A gradient transformation of Optax's form."""

    def init(self, parameters: PyTree, /) -> PyTree: ...

    def update(self, gradient: PyTree, state: PyTree, parameters: PyTree, /) -> PyTree: ...


class Descent(NamedTuple):
    """Where gradient descent stands. `average` is a running mean of the parameters, if wanted."""

    parameters: PyTree
    optimizer_state: PyTree
    average: PyTree = None


def descend(
    loss: Callable[[PyTree, Int[Array, ""]], Float[Array, ""]],
    optimizer: Optimizer,
    start: Descent,
    first: Int[Array, ""] | int,
    stop: Int[Array, ""] | int,
    span: float = 1,
    stride: int = 32,
) -> tuple[Descent, Float[Array, ""]]:
    """Take the steps from `first` to `stop` on `loss(parameters, step)`, and sum their losses.

    The running mean reaches over `span` steps, but at most over the last quarter of those so far.
    An accelerator asks the host whether a loop of unknown length is over, so it does that only once
    in `stride` steps.
    """
    zero = jnp.zeros((), jax.tree.leaves(start.parameters)[0].dtype)

    def advance(index: Int[Array, ""], carry: tuple[Descent, Array]) -> tuple[Descent, Array]:
        (parameters, state, average), total = carry
        value, gradient = jax.value_and_grad(loss)(parameters, index)
        with jax.default_matmul_precision("highest"):  # Optax's products ask for none
            updates, state = optimizer.update(gradient, state, parameters)
        parameters = jax.tree.map(lambda x, move: x + move.astype(x.dtype), parameters, updates)
        if average is not None:
            share = 1 / jnp.minimum(1 + index.astype(zero.dtype) / 4, span)
            average = jax.tree.map(lambda x, new: x + share * (new - x), average, parameters)
        return Descent(parameters, state, average), total + value

    if jax.default_backend() == "cpu":
        return jax.lax.fori_loop(first, stop, advance, (start, zero))

    def unless_over(carry: PyTree, index: Int[Array, ""]) -> tuple[PyTree, None]:
        return jax.tree.map(partial(jnp.where, index < stop), advance(index, carry), carry), None

    def stretch(number: Int[Array, ""], carry: PyTree) -> PyTree:
        return jax.lax.scan(unless_over, carry, first + number * stride + jnp.arange(stride))[0]

    return jax.lax.fori_loop(0, -((first - stop) // stride), stretch, (start, zero))


def hashed_bits(key: PRNGKeyArray, stream: Array | int, *shape: int) -> UInt32[Array, "*shape"]:
    """Random bits for first weights, batches and dropout. Each stream of a key gives others.

    They are MurmurHash3's mix of a counter. JAX's cipher would take a third of a small network's
    time to compile, and much of its time to train with dropout.
    """
    bits = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    words = jax.random.key_data(key)
    for word in (jnp.uint32(stream) + words[0], words[-1]):
        bits = (bits * np.uint32(0x9E3779B9)) ^ word
        for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
            bits = (bits ^ (bits >> shift)) * np.uint32(factor)
        bits ^= bits >> 16
    return bits


class TrainingTask(Protocol):
    """What is trained: a PyTree that holds whatever its three methods need."""

    def batch_loss(self, parameters: PyTree, batch: PyTree, key: PRNGKeyArray) -> Array:
        """The loss of one minibatch."""

    def freeze(self, parameters: PyTree, rows: PyTree) -> PyTree:
        """The model for use after training, such as with its batch statistics fixed."""

    def scores(self, model: PyTree) -> dict[str, Float[Array, ""]]:
        """An epoch's entries in the history. Early stopping watches `validation_loss`."""


@dataclasses.dataclass(frozen=True)
class TrainingOptions:
    """How to train.

    Attributes:
        optimizer: makes the optimizer for a run of that many steps.
        steps: the batches in an epoch.
        replacement: draw the batches with replacement, in place of one pass over the rows.
        stopping: from the history, the epochs done and the stage so far, to the next stage.
    """

    optimizer: Callable[[int], Optimizer]
    epochs: int
    steps: int
    batch_size: int
    patience: int | None = None
    averaging: bool = False
    replacement: bool = False
    stopping: Callable[[History, Array, Array], Array] | None = None


class TrainingResult(NamedTuple):
    model: PyTree
    history: History
    epochs: Int[Array, ""]
    converged: Bool[Array, ""]


class _Checkpoint(NamedTuple):
    parameters: PyTree
    loss: Float[Array, ""]
    epoch: Int[Array, ""]


class _TrainingState(NamedTuple):
    descent: Descent
    best: _Checkpoint
    history: History
    epoch: Int[Array, ""]
    stage: Int[Array, ""]


def train(
    key: PRNGKeyArray, task: TrainingTask, start: PyTree, rows: PyTree, options: TrainingOptions
) -> TrainingResult:
    """The model of the epoch with the least validation loss, or of the last if there is none.

    Under `jit` the history keeps its full length, with NaN after an early stop.
    """

    def advance(state: _TrainingState, limit: int) -> _TrainingState:
        return _run_epochs(key, task, state, rows, as_count(limit), options)

    state, stride = _begin(task, start, rows, options), max(options.epochs // _PROGRESS_STEPS, 1)
    state = in_stages("Training", advance, state, options.epochs, stride=stride, report=outermost())
    result = localised(_result(task, state, rows, options))
    epochs = int(result.epochs) if outermost() else options.epochs
    return result._replace(history=take_rows(result.history, slice(epochs)))


@partial(step, work="brief")
def _begin(
    task: TrainingTask, start: PyTree, rows: PyTree, options: TrainingOptions
) -> _TrainingState:
    dtype, zero = jax.tree.leaves(start)[0].dtype, jnp.int32(0)
    names = "training_loss", *jax.eval_shape(lambda: task.scores(task.freeze(start, rows)))
    history = {name: jnp.full(options.epochs, jnp.nan, dtype) for name in names}
    optimizer_state = options.optimizer(options.epochs * options.steps).init(start)
    descent = Descent(start, optimizer_state, start if options.averaging else None)
    best = _Checkpoint(start, jnp.asarray(jnp.inf, dtype), zero)
    return _TrainingState(descent, best, history, zero, jnp.int32(LEARNING))


@step
def _run_epochs(
    key: PRNGKeyArray,
    task: TrainingTask,
    state: _TrainingState,
    rows: PyTree,
    limit: Int[Array, ""],
    options: TrainingOptions,
) -> _TrainingState:
    steps, optimizer = options.steps, options.optimizer(options.epochs * options.steps)
    span = max(_AVERAGED_SHARE * options.epochs * steps, 1)

    def epoch(state: _TrainingState) -> _TrainingState:
        batches, first = _deal_batches(key, state.epoch, length(rows), options), state.epoch * steps

        def loss(parameters: PyTree, index: Int[Array, ""]) -> Float[Array, ""]:
            batch = jax.tree.map(lambda x: x[batches[index - first]], rows)
            return task.batch_loss(parameters, batch, jax.random.fold_in(key, index))

        descent, total = descend(loss, optimizer, state.descent, first, first + steps, span, steps)
        judged = descent.average if options.averaging else descent.parameters
        scores = task.scores(task.freeze(judged, rows)) | {"training_loss": total / steps}
        now = _Checkpoint(judged, scores.get("validation_loss", state.best.loss), state.epoch)
        better = (now.loss <= state.best.loss) | (state.epoch == 0)
        best = jax.tree.map(partial(jnp.where, better), now, state.best)
        history = {
            name: curve.at[state.epoch].set(scores[name].astype(curve.dtype))
            for name, curve in state.history.items()
        }
        done = state.epoch + 1
        stage = options.stopping(history, done, state.stage) if options.stopping else state.stage
        return _TrainingState(descent, best, history, done, stage)

    def unfinished(state: _TrainingState) -> Array:
        patient = state.epoch - state.best.epoch <= (options.patience or options.epochs)
        return patient & (state.epoch < limit) & (state.stage != DONE)

    return jax.lax.while_loop(unfinished, epoch, state)


def _deal_batches(
    key: PRNGKeyArray, epoch: Int[Array, ""], rows: int, options: TrainingOptions
) -> Int[Array, "steps n"]:
    """The rows of one epoch's batches.

    Without replacement, each place in the batch walks round its own stretch of rows from a random
    start. That deals new batches every epoch without a sort, which would cost more than training.
    """
    steps, size = options.steps, options.batch_size
    if options.replacement:
        return hashed_bits(key, epoch, steps, size) % rows
    draws = (hashed_bits(key, epoch, size + 1) % rows).astype(jnp.int32)
    stretches = draws[-1] + steps * jnp.arange(size)
    return (stretches[None] + (draws[None, :-1] + jnp.arange(steps)[:, None]) % steps) % rows


@partial(step, work="brief")
def _result(
    task: TrainingTask, state: _TrainingState, rows: PyTree, options: TrainingOptions
) -> TrainingResult:
    converged = state.stage == DONE if options.stopping else _has_settled(state)
    model = task.freeze(state.best.parameters, rows)
    return TrainingResult(model, state.history, state.epoch, converged)


def _has_settled(state: _TrainingState) -> Bool[Array, ""]:
    """Whether the last tenth of the epochs gained next to nothing."""
    curve = state.history.get("validation_loss", state.history["training_loss"])
    early = jnp.arange(len(curve)) < jnp.floor(0.9 * state.epoch)
    before, least = jnp.min(jnp.where(early, curve, jnp.inf)), jnp.nanmin(curve)
    alive = jnp.isfinite(state.history["training_loss"][state.epoch - 1])
    return alive & (before - least <= _SETTLED_GAIN * least + _NEGLIGIBLE_LOSS)
