"""The one minibatch trainer: compiled epochs, validation, early stopping and a history."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._internal._batching import localised
from .._internal._checks import is_traced
from .._internal._progress import in_stages
from ._stopping import DONE

_PROGRESS_STEPS = 20


class Task(Protocol):
    """What is trained: a PyTree that holds whatever its three methods need."""

    def batch_loss(self, parameters: PyTree, batch: PyTree, key: PRNGKeyArray) -> Array:
        """The loss of one minibatch."""

    def freeze(self, parameters: PyTree, rows: PyTree) -> PyTree:
        """The model for use after training, such as with its batch statistics fixed."""

    def scores(self, model: PyTree) -> dict[str, Float[Array, ""]]:
        """An epoch's entries in the history. Early stopping watches `validation_loss`."""


@dataclasses.dataclass(frozen=True)
class Plan:
    """How to train.

    Attributes:
        optimizer: makes an Optax transformation for a run of that many steps.
        steps: makes an epoch this many batches, drawn with replacement, in place of one pass.
        stopping: from the history, the epochs done and the stage so far, to the next stage.
    """

    optimizer: Callable[[int], Any]
    epochs: int
    batch_size: int
    patience: int | None
    averaging: bool
    steps: int | None = None
    stopping: Callable[[dict[str, Array], Array, Array], Array] | None = None


class Trained(NamedTuple):
    model: PyTree
    history: dict[str, Float[Array, " epochs"]]
    epochs: Int[Array, ""]
    converged: Bool[Array, ""]


class _State(NamedTuple):
    parameters: PyTree
    average: PyTree
    moments: PyTree
    best: PyTree
    best_loss: Float[Array, ""]
    best_epoch: Int[Array, ""]
    history: dict[str, Float[Array, " epochs"]]
    epoch: Int[Array, ""]
    stage: Int[Array, ""]


def train(key: PRNGKeyArray, task: Task, parameters: PyTree, rows: PyTree, plan: Plan) -> Trained:
    """The model of the epoch with the least validation loss, or of the last if there is none.

    Under `jit` the history keeps its full length, with NaN after an early stop.
    """

    def advance(state: _State, limit: int) -> _State:
        return _run(key, task, state, rows, jnp.asarray(limit), plan)

    state, stride = _begin(task, parameters, rows, plan), max(plan.epochs // _PROGRESS_STEPS, 1)
    known = not is_traced((key, task, parameters, rows))
    state = in_stages("Training", advance, state, plan.epochs, stride=stride, report=known)
    history = state.history
    if not is_traced(state):
        history = {name: curve[: int(state.epoch)] for name, curve in history.items()}
    converged = _settled(state) if plan.stopping is None else state.stage == DONE
    return localised(Trained(state.best, history, state.epoch, converged))


def _steps(rows: PyTree, plan: Plan) -> int:
    return plan.steps or len(jax.tree.leaves(rows)[0]) // plan.batch_size


@eqx.filter_jit
def _begin(task: Task, parameters: PyTree, rows: PyTree, plan: Plan) -> _State:
    model = jax.tree.map(jnp.zeros_like, jax.eval_shape(task.freeze, parameters, rows))
    dtype = jax.tree.leaves(parameters)[0].dtype
    names = ["training_loss", *jax.eval_shape(task.scores, model)]
    history = {name: jnp.full(plan.epochs, jnp.nan, dtype) for name in names}
    moments = plan.optimizer(plan.epochs * _steps(rows, plan)).init(parameters)
    worst, zero = jnp.asarray(jnp.inf, dtype), jnp.int32(0)
    return _State(parameters, parameters, moments, model, worst, zero, history, zero, zero)


@eqx.filter_jit
def _run(
    key: PRNGKeyArray, task: Task, state: _State, rows: PyTree, limit: Int[Array, ""], plan: Plan
) -> _State:
    count, steps = len(jax.tree.leaves(rows)[0]), _steps(rows, plan)
    optimizer = plan.optimizer(plan.epochs * steps)
    span = max(plan.epochs * steps / 50, 1) if plan.averaging else 1

    def epoch(state: _State) -> _State:
        order_key, start_key, noise_key = jax.random.split(jax.random.fold_in(key, state.epoch), 3)
        # Each place in the batch walks round its own stretch of rows from a random start. That
        # deals new batches every epoch without a sort, which would cost more than the training.
        turns = jax.random.randint(order_key, (plan.batch_size,), 0, steps)
        stretches = jax.random.randint(start_key, (), 0, count) + steps * jnp.arange(len(turns))
        drawn = jax.random.randint(order_key, (plan.steps or 0, plan.batch_size), 0, count)

        def step(carry: tuple[PyTree, ...], index: Int[Array, ""]) -> tuple[Any, Array]:
            parameters, average, moments = carry
            chosen = (stretches + (turns + index) % steps) % count
            if plan.steps:
                chosen = drawn[index]
            batch = jax.tree.map(lambda x: x[chosen], rows)
            noise = jax.random.fold_in(noise_key, index)
            loss, gradient = jax.value_and_grad(task.batch_loss)(parameters, batch, noise)
            with jax.default_matmul_precision("highest"):  # Optax's products ask for none
                updates, moments = optimizer.update(gradient, moments, parameters)
            parameters = jax.tree.map(lambda x, u: x + u.astype(x.dtype), parameters, updates)
            share = 1 / jnp.minimum(1 + (state.epoch * steps + index) / 4, span)
            average = jax.tree.map(
                lambda a, x: a + share.astype(a.dtype) * (x - a), average, parameters
            )
            return (parameters, average, moments), loss

        (parameters, average, moments), losses = jax.lax.scan(step, state[:3], jnp.arange(steps))
        model = task.freeze(average, rows)
        scores = task.scores(model) | {"training_loss": jnp.mean(losses)}
        loss = scores.get("validation_loss", state.best_loss)
        better = (loss <= state.best_loss) | (state.epoch == 0)
        best = jax.tree.map(
            lambda new, old: jnp.where(better, new, old),
            (model, loss, state.epoch),
            (state.best, state.best_loss, state.best_epoch),
        )
        history = {
            name: curve.at[state.epoch].set(scores[name].astype(curve.dtype))
            for name, curve in state.history.items()
        }
        done = state.epoch + 1
        stage = state.stage if plan.stopping is None else plan.stopping(history, done, state.stage)
        return _State(parameters, average, moments, best[0], best[1], best[2], history, done, stage)

    def unfinished(state: _State) -> Array:
        patient = state.epoch - state.best_epoch <= (plan.patience or plan.epochs)
        return patient & (state.epoch < limit) & (state.stage != DONE)

    return jax.lax.while_loop(unfinished, epoch, state)


@jax.jit
def _settled(state: _State) -> Bool[Array, ""]:
    """Whether the last tenth of the epochs gained under 2% of the loss, or next to nothing."""
    curve = state.history.get("validation_loss", state.history["training_loss"])
    early = jnp.arange(len(curve)) < jnp.floor(0.9 * state.epoch)
    before, least = jnp.min(jnp.where(early, curve, jnp.inf)), jnp.nanmin(curve)
    alive = jnp.isfinite(state.history["training_loss"][state.epoch - 1])
    return alive & (before - least <= 0.02 * least + 1e-5)
