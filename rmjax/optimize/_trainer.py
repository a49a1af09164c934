"""The one minibatch trainer: compiled epochs, validation, early stopping and a history."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, Key, PRNGKeyArray, PyTree

from .._internal._arrays import length, on_device, taken
from .._internal._batching import localised
from .._internal._checks import is_traced
from .._internal._progress import in_stages
from .._internal._steps import step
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
    """Parameters are one vector, since each array of a loop's state adds to its compilation."""

    parameters: Float[Array, " size"]
    average: Float[Array, " size"]
    moments: PyTree
    best: Float[Array, " size"]
    best_loss: Float[Array, ""]
    best_epoch: Int[Array, ""]
    history: dict[str, Float[Array, " epochs"]]
    epoch: Int[Array, ""]
    stage: Int[Array, ""]


class _Deals(NamedTuple):
    """The random numbers that deal each epoch's batches.

    Each place in the batch walks round its own stretch of rows from a random start. That deals new
    batches every epoch without a sort, which would cost more than the training.
    """

    keys: Key[Array, "epochs 3"]
    turns: Int[Array, "epochs places"]
    start: Int[Array, " epochs"]


def train(key: PRNGKeyArray, task: Task, parameters: PyTree, rows: PyTree, plan: Plan) -> Trained:
    """The model of the epoch with the least validation loss, or of the last if there is none.

    Under `jit` the history keeps its full length, with NaN after an early stop.
    """

    def advance(state: _State, limit: int) -> _State:
        return _run(deals, task, parameters, state, rows, on_device(np.int32(limit)), plan)

    deals, state = _begin(key, task, parameters, rows, plan)
    stride = max(plan.epochs // _PROGRESS_STEPS, 1)
    known = not is_traced((key, task, parameters, rows))
    state = in_stages("Training", advance, state, plan.epochs, stride=stride, report=known)
    history = state.history
    if not is_traced(state):
        history = taken(history, slice(int(state.epoch)))
    model, converged = _result(task, parameters, state, rows, plan.stopping is None)
    return localised(Trained(model, history, state.epoch, converged))


def _steps(rows: PyTree, plan: Plan) -> int:
    return plan.steps or length(rows) // plan.batch_size


@step
def _begin(
    key: PRNGKeyArray, task: Task, parameters: PyTree, rows: PyTree, plan: Plan
) -> tuple[_Deals, _State]:
    flat, steps = ravel_pytree(parameters)[0], _steps(rows, plan)

    def deal(epoch: Int[Array, ""]) -> _Deals:
        keys = jax.random.split(jax.random.fold_in(key, epoch), 3)
        turns = jax.random.randint(keys[0], (0 if plan.steps else plan.batch_size,), 0, steps)
        return _Deals(keys, turns, jax.random.randint(keys[1], (), 0, length(rows)))

    scores = jax.eval_shape(lambda: task.scores(task.freeze(parameters, rows)))
    history = {x: jnp.full(plan.epochs, jnp.nan, flat.dtype) for x in ("training_loss", *scores)}
    moments = plan.optimizer(plan.epochs * steps).init(parameters)
    worst, zero = jnp.asarray(jnp.inf, flat.dtype), jnp.int32(0)
    state = _State(flat, flat, moments, flat, worst, zero, history, zero, zero)
    return jax.vmap(deal)(jnp.arange(plan.epochs, dtype=jnp.int32)), state


@step
def _run(
    deals: _Deals,
    task: Task,
    like: PyTree,
    state: _State,
    rows: PyTree,
    limit: Int[Array, ""],
    plan: Plan,
) -> _State:
    unravel = ravel_pytree(like)[1]
    count, steps = length(rows), _steps(rows, plan)
    optimizer = plan.optimizer(plan.epochs * steps)
    span = max(plan.epochs * steps / 50, 1) if plan.averaging else 1

    def epoch(state: _State) -> _State:
        (order_key, _, noise_key), turns, start = (part[state.epoch] for part in deals)
        drawn = jax.random.randint(order_key, (plan.steps or 0, plan.batch_size), 0, count)

        def update(carry: tuple[PyTree, ...], index: Int[Array, ""]) -> tuple[Any, Array]:
            flat, average, moments = carry
            chosen = (start + steps * jnp.arange(len(turns)) + (turns + index) % steps) % count
            if plan.steps:
                chosen = drawn[index]
            batch = jax.tree.map(lambda x: x[chosen], rows)
            parameters, noise = unravel(flat), jax.random.fold_in(noise_key, index)
            loss, gradient = jax.value_and_grad(task.batch_loss)(parameters, batch, noise)
            with jax.default_matmul_precision("highest"):  # Optax's products ask for none
                updates, moments = optimizer.update(gradient, moments, parameters)
            flat += ravel_pytree(updates)[0].astype(flat.dtype)
            share = 1 / jnp.minimum(1 + (state.epoch * steps + index) / 4, span)
            return (flat, average + share.astype(flat.dtype) * (flat - average), moments), loss

        (parameters, average, moments), losses = jax.lax.scan(update, state[:3], jnp.arange(steps))
        model = task.freeze(unravel(average), rows)
        scores = task.scores(model) | {"training_loss": jnp.mean(losses)}
        loss = scores.get("validation_loss", state.best_loss)
        better = (loss <= state.best_loss) | (state.epoch == 0)
        best = jax.tree.map(
            lambda new, old: jnp.where(better, new, old),
            (average, loss, state.epoch),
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


@step
def _result(
    task: Task, like: PyTree, state: _State, rows: PyTree, by_curve: bool
) -> tuple[PyTree, Bool[Array, ""]]:
    """The best epoch's model, and whether training has converged."""
    model = task.freeze(ravel_pytree(like)[1](state.best), rows)
    return model, _settled(state) if by_curve else state.stage == DONE


def _settled(state: _State) -> Bool[Array, ""]:
    """Whether the last tenth of the epochs gained under 2% of the loss, or next to nothing."""
    curve = state.history.get("validation_loss", state.history["training_loss"])
    early = jnp.arange(len(curve)) < jnp.floor(0.9 * state.epoch)
    before, least = jnp.min(jnp.where(early, curve, jnp.inf)), jnp.nanmin(curve)
    alive = jnp.isfinite(state.history["training_loss"][state.epoch - 1])
    return alive & (before - least <= 0.02 * least + 1e-5)
