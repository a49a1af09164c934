"""The fits of deep networks, with their loss and their optimizers."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ..._internal._arrays import matmul, replace, take_rows
from ..._internal._batching import cut_rows
from ..._internal._checks import optional_count, poison, require, require_choice, require_count
from ..._internal._keys import split
from ..._internal._steps import for_device, step
from ..._internal._tracing import as_new
from ...core._proxy import Abilities, Fit, Proxy
from ...core._sample import Sample
from ...optimize._trainer import Optimizer, TrainingOptions, TrainingResult, hashed_bits, train
from .._fit import make_fit
from .._standard import (
    Rows,
    Units,
    Weights,
    make_report,
    reciprocal,
    split_rows,
    standardise,
)
from ._layers import Activation, Architecture, Network
from ._modules import OwnNetwork, adapter_of

Schedule = Literal["one-cycle", "constant", "exponential"]
AnyNetwork = Network | OwnNetwork
Monitor = Callable[[Proxy], dict[str, Float[Array, ""]]]

_STATISTICS_ROWS = 2**16  # the most that batch normalisation takes its moments from
_ORDER_STREAM = 2**20  # of the key, far from those of the layers
_BLOCK_ROWS = 1_024  # whose layers fit a CPU's cache
# Wirjanto, Feng and Li give the rate and the kind of schedule, but no batch size or decay.
_METAMODEL_TRAINING: dict[str, Any] = {
    "activation": "relu",
    "learning_rate": 1e-3,
    "schedule": "exponential",
    "validation": 0.05,
    "batch_size": 64,
}
_SOAP_MOMENTUM, _SOAP_MEMORY = 0.95, 0.99  # the decay of its first and second moments
_SOAP_REFRESH = 20  # steps between its eigendecompositions
_SOAP_WARM_UP = 0.05  # of the steps


def mlp(
    *,
    hidden: Sequence[int] = (20, 20, 20, 20),
    activation: Activation = "softplus",
    output: Literal["identity", "exp"] = "identity",
    batch_norm: bool = False,
    dropout: float = 0.0,
    epochs: int | None = None,
    batch_size: int | None = None,
    learning_rate: float = 0.02,
    schedule: Schedule = "one-cycle",
    optimizer: Callable[[int], Optimizer] | None = None,
    validation: float = 0.1,
    patience: int | None = None,
    averaging: bool = True,
    monitor: Monitor | None = None,
) -> Fit:
    """A feed-forward network, trained by Adam on minibatches from Xavier's start.

    The defaults are the architecture of Huge and Savine, *Differential Machine Learning*; under
    `proxies.differential` it is their twin network. Labels may have several columns, and
    `jax.jacobian` and `jax.hessian` apply to the proxy. The other options cover section 3 of
    Cheridito, Ery and Wüthrich, *Assessing Asset-Liability Risk with Neural Networks*.

    Args:
        hidden: the number of units in each hidden layer.
        output: `"exp"` keeps values positive, and starts the last bias at the log of their mean.
        batch_norm: normalise each hidden layer before its activation. After each epoch the
            statistics are taken anew from the training rows.
        epochs: the passes over the rows: by default 100, or as many as make 2,000 steps.
        batch_size: the rows in a step: by default 256, or a 64th of them if that is more.
        learning_rate: the peak of the schedule. `"exponential"` falls to a tenth of it.
        optimizer: from the number of steps to an Optax transformation, in place of Adam.
        validation: the share of rows held out. The epoch with the least loss on them is kept.
        patience: stop after this many epochs without a new least.
        averaging: judge and keep a running mean of the weights over about 2% of the steps, which
            takes out most of the minibatches' noise.
        monitor: from each epoch's proxy to named scalars. They join `training_loss` and
            `validation_loss` in `proxy.report.history`.

    >>> import jax, rmjax
    >>> x = jax.random.normal(jax.random.key(0), (1_000,))
    >>> proxy = rmjax.proxies.mlp(hidden=(8,))(jax.random.key(1), rmjax.Sample(x, x**2))
    >>> round(float(jax.grad(proxy)(1.0)))
    2
    """
    return _network_fit("proxies.mlp", **locals())


def network(
    make: Callable[[PRNGKeyArray, int], Any],
    *,
    epochs: int | None = None,
    batch_size: int | None = None,
    learning_rate: float = 0.01,
    schedule: Schedule = "one-cycle",
    optimizer: Callable[[int], Optimizer] | None = None,
    validation: float = 0.1,
    patience: int | None = None,
    averaging: bool = True,
    monitor: Monitor | None = None,
) -> Fit:
    """Your own Equinox, Flax NNX or Flax Linen module, trained as `mlp` is, with its keywords.

    The module takes one standardised vector, and gives a number for each column of labels. Training
    moves Flax's parameters, or all of an Equinox module's floating arrays. Dropout and batch
    normalisation are switched by themselves, and a module's call also gets any of `key`, `rngs`,
    `train`, `training`, `inference` and `deterministic` that it names.

    `proxy.module` is the trained module. `rmjax.save` keeps its weights, and
    `rmjax.load(path, like=make)` puts them back.

    Args:
        make: from a key and the number of inputs to a new module, or to Equinox's pair of a module
            and its state.

    >>> import equinox as eqx, jax, rmjax
    >>> fit = rmjax.proxies.network(lambda key, inputs: eqx.nn.Linear(inputs, 1, key=key))
    >>> round(float(fit(jax.random.key(0), rmjax.Sample(range(9), range(0, 18, 2)))(5.0)))
    10
    """
    if adapter_of(make) or not callable(make):
        raise TypeError(f"Expected lambda key, inputs: module; got {type(make).__name__}.")
    return _network_fit("proxies.network", **locals())


def fnn(
    *, hidden: Sequence[int] = (128, 32), dropout: float = 0.2, epochs: int = 60, **options: Any
) -> Fit:
    """A feed-forward network: `mlp` with ReLU units, dropout and a decaying learning rate.

    The defaults are those of the FNN in Wirjanto, Feng and Li, *Cutting Through the Noise*.

    Further keywords are those of `mlp`.
    """
    options = _METAMODEL_TRAINING | options
    return _network_fit("proxies.fnn", hidden=hidden, dropout=dropout, epochs=epochs, **options)


def rnn(
    *,
    units: Sequence[int] = (32, 4),
    hidden: Sequence[int] = (32,),
    dropout: float = 0.1,
    epochs: int = 8,
    **options: Any,
) -> Fit:
    """A recurrent network like `lstm`, with the same arguments, but with plain tanh cells."""
    return _recurrent_fit("rnn", units, hidden=hidden, dropout=dropout, epochs=epochs, **options)


def lstm(
    *,
    units: Sequence[int] = (32, 4),
    hidden: Sequence[int] = (32,),
    dropout: float = 0.1,
    epochs: int = 5,
    **options: Any,
) -> Fit:
    """Stacked LSTM layers along a path, whose outputs at all dates go into dense layers.

    A sample's `factors` say how many inputs make a date; without them each input is one. On 240
    dates of one input the defaults have the paper's 35,729 parameters.

    This is the LSTM of Wirjanto, Feng and Li, *Cutting Through the Noise*.

    Args:
        units: the size of each recurrent layer.
        hidden: the size of each dense layer.
        dropout: the share of units that training drops after each layer.
        epochs: the default suits about 100,000 rows; give fewer rows more.
        options: the other keywords of `mlp`. By default Adam starts at 0.001 and decays, on
            batches of 64, and a twentieth of the rows is held out.
    """
    return _recurrent_fit("lstm", units, hidden=hidden, dropout=dropout, epochs=epochs, **options)


def _recurrent_fit(cell: str, units: Sequence[int], **options: Any) -> Fit:
    widths = tuple(require_count(width, "Each width in units") for width in units)
    require_count(len(widths), "The number of recurrent layers")
    return _network_fit(f"proxies.{cell}", cell=cell, units=widths, **_METAMODEL_TRAINING | options)


def _network_fit(
    name: str,
    *,
    epochs: int | None,
    batch_size: int | None,
    learning_rate: float,
    schedule: str,
    validation: float,
    hidden: Sequence[int] = (),
    activation: str = "softplus",
    dropout: float = 0.0,
    output: str = "identity",
    batch_norm: bool = False,
    optimizer: Callable[[int], Optimizer] | None = None,
    patience: int | None = None,
    averaging: bool = True,
    monitor: Monitor | None = None,
    cell: str = "",
    units: tuple[int, ...] = (),
    make: Callable[[PRNGKeyArray, int], Any] | None = None,
) -> Fit:
    """What all deep fits share. The arguments are those of `mlp`, `network` and `Architecture`."""
    widths = tuple(require_count(width, "Each width in hidden") for width in hidden)
    require_choice(activation, "activation", get_args(Activation))
    require_choice(output, "output", ("identity", "exp"))
    require_choice(schedule, "schedule", get_args(Schedule))
    epochs, patience = optional_count(epochs, "epochs"), optional_count(patience, "patience")
    batch_size = optional_count(batch_size, "batch_size")
    require(0 <= dropout < 1, f"dropout must lie in [0, 1); got {dropout}.")
    require(0 <= validation < 1, f"validation must be a share in [0, 1); got {validation}.")
    require(learning_rate > 0, f"learning_rate must be positive; got {learning_rate}.")
    require(validation > 0 or patience is None, "patience needs a validation share above 0.")
    monitor = None if monitor is None else as_new(monitor)

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        if validation:
            require_count(len(sample.y), "The number of rows, to hold some out,", 2)
        factors = (sample.factors or 1) if units else 1
        first, key = split(key)
        kind: Architecture | OwnNetwork
        if make is None:
            kind = Architecture(widths, activation, batch_norm, dropout, cell, units, factors)
        else:
            like = take_rows((sample.x, sample.x, sample.y, sample.y), 0)
            kind = OwnNetwork.of(make(first, sample.x.shape[1]), first, Units(*like))
        task, rows, all_rows = _prepare(first, sample, kind, output, validation, monitor)
        if output == "exp":
            mean = task.units.offset
            message = (
                'output="exp" needs labels with a positive mean; theirs is {}. Use "identity".'
            )
            valid = require(mean > 0, lambda: message.format(mean))
            task = replace(task, units=replace(task.units, offset=poison(valid, mean)))
        size = min(batch_size or max(256, task.rows // 64), task.rows)
        steps, method = task.rows // size, optimizer or _Adam(learning_rate, schedule)
        passes = epochs or max(100, 2_000 // steps)
        options = TrainingOptions(method, passes, steps, size, patience, averaging)
        trained = train(key, task, task.start.variables["params"], rows, options)
        finish = _finish_recurrent if units else _finish_dense
        return finish(task, trained, all_rows, sample.objective.values > 0)

    abilities = Abilities(name, derivatives="when asked", many_outputs=True)
    if activation == "relu":  # a kink's jumping derivative cannot be trained
        abilities = abilities._replace(derivatives="never")
    return make_fit(run, abilities)


class _NetworkTask(eqx.Module):
    """The `start` is in standard units, and is trained on so many `rows`."""

    start: AnyNetwork
    units: Units
    weights: Weights
    held: Rows | None
    monitor: Monitor | None
    rows: int = eqx.field(static=True)

    def batch_loss(self, parameters: PyTree, batch: Rows, key: PRNGKeyArray) -> Array:
        return self.rows / len(batch.p) * _loss(self._with(parameters), self.weights, batch, key)

    def freeze(self, parameters: PyTree, rows: Rows) -> AnyNetwork:
        return self._with(parameters)._measured(rows.x[:: -(-len(rows.x) // _STATISTICS_ROWS)].T)

    def _with(self, parameters: PyTree) -> AnyNetwork:
        return replace(self.start, variables=self.start.variables | {"params": parameters})

    def scores(self, model: AnyNetwork) -> dict[str, Float[Array, ""]]:
        found = {} if self.monitor is None else self.monitor(replace(model, units=self.units))
        if self.held is None:
            return found
        return found | {"validation_loss": _loss_in_blocks(model, self.weights, self.held)}


def _loss(
    network: AnyNetwork, weights: Weights, rows: Rows, key: PRNGKeyArray | None = None
) -> Float[Array, ""]:
    """The weighted squared errors in values and any derivatives. A `key` turns dropout on."""

    def values_at(x: Float[Array, "inputs n"]) -> Float[Array, "outputs n"]:
        return network._forward(x, key).outputs

    y = rows.y.reshape(len(rows.y), -1).T
    if rows.dydx is None or weights.slopes is None:
        return weights.values * jnp.sum(rows.p * jnp.mean((values_at(rows.x.T) - y) ** 2, axis=0))
    values, pull_back = jax.vjp(values_at, rows.x.T)
    # A user's batch normalisation ties the rows. With alternate signs, their effects on each other
    # cancel, and leave each row's own derivatives.
    signs = np.resize(
        np.array([1, -1] if isinstance(network, OwnNetwork) else [1], y.dtype), y.shape
    )
    picks = jnp.eye(len(y), dtype=y.dtype)[:, :, None] * signs[None]
    (slopes,) = pull_back(picks[0]) if len(y) == 1 else jax.vmap(pull_back)(picks)
    gaps = signs[:1] * slopes.reshape(-1, y.shape[1]) - rows.dydx.reshape(y.shape[1], -1).T
    on_slopes = matmul(weights.slopes.ravel(), gaps**2) / len(y)
    return jnp.sum(rows.p * (weights.values * jnp.mean((values - y) ** 2, axis=0) + on_slopes))


def _loss_in_blocks(network: AnyNetwork, weights: Weights, rows: Rows) -> Float[Array, ""]:
    """On one device. Spread over several, it would have each of them repeat all the training."""
    blocks = cut_rows(rows, -(-len(rows.p) // for_device(_BLOCK_ROWS)))
    return jnp.sum(jax.lax.map(partial(_loss, network, weights), blocks))


@partial(step, work="brief")
def _prepare(
    key: PRNGKeyArray,
    sample: Sample,
    kind: Architecture | OwnNetwork,
    output: str,
    validation: float,
    monitor: Monitor | None,
) -> tuple[_NetworkTask, Rows, Rows]:
    """The task, the rows that are not held out, and all the rows."""
    units, rows, weights = standardise(sample)
    order = jnp.argsort(hashed_bits(key, _ORDER_STREAM, len(rows.p)))
    held, kept = split_rows(order, rows, validation) if validation else (None, rows)
    start: AnyNetwork
    if isinstance(kind, OwnNetwork):
        start = replace(kind, units=units.neutral())
    else:
        variables = {"params": kind.first_parameters(key, units)}
        level = units.offset * reciprocal(units.scale) if output == "exp" else None
        start = Network(units.neutral(), variables, level, kind)
    return _NetworkTask(start, units, weights, held, monitor, len(kept.p)), kept, rows


def _finish(task: _NetworkTask, trained: TrainingResult, rows: Rows, on_values: bool) -> Proxy:
    network = trained.model
    count = sum(leaf.size for leaf in jax.tree.leaves(network.variables["params"]))
    loss = _loss_in_blocks(network, task.weights, rows)
    report = make_report(rows, loss, count, trained.epochs, trained.converged)
    network = replace(network, report=replace(report, history=trained.history))
    if on_values:
        return replace(network, units=task.units)
    return network._matching_means(task.units, rows)


_finish_dense, _finish_recurrent = step(_finish, "brief"), step(_finish)


@dataclasses.dataclass(frozen=True)
class _Adam:
    """Makes Adam for a run of so many steps. Equal settings share their compiled code."""

    learning_rate: float
    schedule: str

    def __call__(self, steps: int) -> Optimizer:
        import optax

        rate = optax.constant_schedule(self.learning_rate)
        if self.schedule == "exponential":
            rate = optax.exponential_decay(self.learning_rate, steps, decay_rate=0.1)
        if self.schedule == "one-cycle":
            rate = optax.cosine_onecycle_schedule(max(steps, 10), self.learning_rate, pct_start=0.2)
        return optax.flatten(optax.adam(rate))  # one vector compiles sooner than many arrays


class _SoapMoments(NamedTuple):
    """Of layers of one shape, each with its bias as a last row. `squares` are in the `axes`."""

    mean: Float[Array, "layers rows columns"]
    squares: Float[Array, "layers rows columns"]
    products: list[Float[Array, "layers side side"]]
    axes: list[Float[Array, "layers side side"]]


class _SoapState(NamedTuple):
    steps: Int[Array, ""]
    moments: list[_SoapMoments]


@dataclasses.dataclass(frozen=True)
class Soap:
    """Adam in the eigenvectors of each dense layer's gradient moments.

    Vyas and others, *SOAP: Improving and Stabilizing Shampoo using Adam*. A small network reaches a
    given loss in far fewer steps than under Adam, since its units' outputs are highly correlated.
    The learning rate rises to `peak`, and then falls in a straight line to 0 at the last step.
    """

    peak: float
    steps: int

    def init(self, layers: PyTree) -> _SoapState:
        def empty(x: Array) -> _SoapMoments:
            sides = [jnp.zeros((len(x), side, side), x.dtype) for side in x.shape[1:]]
            return _SoapMoments(jnp.zeros_like(x), jnp.zeros_like(x), sides, sides)

        return _SoapState(jnp.int32(0), [empty(x) for x in _stacked_by_shape(layers).values()])

    def update(self, gradient: PyTree, state: _SoapState, _: PyTree) -> tuple[PyTree, _SoapState]:
        count = (state.steps + 1).astype(state.moments[0].mean.dtype)
        rate = jnp.minimum(count / (_SOAP_WARM_UP * self.steps), 1 - (count - 1) / self.steps)
        rate *= self.peak * jnp.sqrt(1 - _SOAP_MEMORY**count) / (1 - _SOAP_MOMENTUM**count)
        updates, moments = {}, []
        for (names, x), old in zip(_stacked_by_shape(gradient).items(), state.moments, strict=True):
            directions, new = _soap_directions(x, old, state.steps % _SOAP_REFRESH == 0)
            moments.append(new)
            for name, move in zip(names, -rate * directions, strict=True):
                updates[name] = {"kernel": move[:-1], "bias": move[-1]}
        return updates, _SoapState(state.steps + 1, moments)


def _soap_directions(
    gradient: Float[Array, "layers rows columns"], old: _SoapMoments, refresh: Array
) -> tuple[Float[Array, "layers rows columns"], _SoapMoments]:
    mean = _SOAP_MOMENTUM * old.mean + (1 - _SOAP_MOMENTUM) * gradient
    sides = zip(old.products, (gradient, gradient.mT), strict=True)
    products = [_SOAP_MEMORY * product + matmul(x, x.mT) for product, x in sides]
    left, right = jax.lax.cond(
        refresh,
        lambda: [jax.lax.linalg.eigh(x, symmetrize_input=False)[0] for x in products],
        lambda: old.axes,
    )
    turned, turned_mean = (matmul(matmul(left.mT, x), right) for x in (gradient, mean))
    squares = _SOAP_MEMORY * old.squares + (1 - _SOAP_MEMORY) * turned**2
    directions = matmul(matmul(left, turned_mean / (jnp.sqrt(squares) + 1e-12)), right.mT)
    return directions, _SoapMoments(mean, squares, products, [left, right])


def _stacked_by_shape(layers: PyTree) -> dict[tuple[str, ...], Float[Array, "layers rows columns"]]:
    """Layers of one shape are stacked under their names, so that they compile once."""
    groups: dict[tuple[int, ...], dict[str, Array]] = {}
    for name in sorted(layers):
        matrix = jnp.vstack([layers[name]["kernel"], layers[name]["bias"]])
        groups.setdefault(matrix.shape, {})[name] = matrix
    return {tuple(group): jnp.stack(list(group.values())) for group in groups.values()}
