"""Deep feed-forward networks."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ..._internal._arrays import matmul, replace
from ..._internal._batching import cut_rows
from ..._internal._checks import poison, require, require_choice, require_count
from ..._internal._steps import step
from ..._internal._tracing import as_new
from ...core._proxy import Abilities, Fit, Proxy, saved_as
from ...core._sample import Sample
from ...optimize._trainer import Plan, Trained, train
from .._fit import make_fit
from .._standard import (
    Rows,
    Units,
    Weights,
    make_report,
    matching_means,
    reciprocal,
    row_loss,
    split_rows,
    standardise,
)
from ._columns import column_losses

Activation = Literal["softplus", "tanh", "elu", "silu", "sigmoid", "relu"]
Schedule = Literal["one-cycle", "constant", "exponential"]
Monitor = Callable[[Proxy], dict[str, Float[Array, ""]]]

_STATISTICS_ROWS = 2**16
_BLOCK_ROWS = 1_024
_DECAY = 0.1


@saved_as(
    "architecture",
    lambda x: x.activation in get_args(Activation) and len(x.hidden + x.units) < 1_000,
)
@dataclasses.dataclass(frozen=True)
class Architecture:
    hidden: tuple[int, ...]
    activation: str
    batch_norm: bool
    dropout: float
    cell: str = ""  # of the recurrent layers that come first, if any
    units: tuple[int, ...] = ()
    factors: int = 1

    def module(self, outputs: int) -> Any:
        from ._layers import FeedForward, Recurrent

        dense = FeedForward(self.hidden, outputs, self.activation, self.batch_norm, self.dropout)
        return Recurrent(self.cell, self.units, self.factors, dense) if self.units else dense


@saved_as("network")
class Network(Proxy):
    """A Flax network between standardised inputs and outputs.

    With `level`, the labels' mean in standard units, the output is that mean times an exponential.
    """

    units: Units
    variables: dict[str, PyTree]
    level: Float[Array, "*outputs"] | None
    architecture: Architecture = eqx.field(static=True)

    @property
    def inputs(self) -> int:
        return len(self.units.centre)

    def evaluate(self, x: Float[Array, " inputs"]) -> Float[Array, "*outputs"]:
        return self.units.outward(self._output(self._apply(self.units.inward(x))[0]))

    def _features(self, x: Float[Array, " inputs"]) -> Float[Array, " features"]:
        if self.level is not None:
            return super()._features(x)
        return self._apply(self.units.inward(x))[1]

    def _apply(self, u: Array, **options: Any) -> Any:
        module = self.architecture.module(self.units.offset.size)
        return module.apply(self.variables, u, **options)

    def _output(self, last: Float[Array, " outputs"]) -> Float[Array, "*outputs"]:
        value = last.reshape(self.units.offset.shape)
        return value if self.level is None else self.level * jnp.expm1(value)


@dataclasses.dataclass(frozen=True)
class _Adam:
    learning_rate: float
    schedule: str

    def __call__(self, steps: int) -> Any:
        import optax

        rate: Any = self.learning_rate
        if self.schedule == "exponential":
            rate = optax.exponential_decay(rate, steps, _DECAY)
        if self.schedule == "one-cycle":
            rate = optax.cosine_onecycle_schedule(max(steps, 10), rate, pct_start=0.2)
        return optax.flatten(optax.adam(rate))  # one vector compiles sooner than many arrays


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
    optimizer: Callable[[int], Any] | None = None,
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
    return network_fit("proxies.mlp", **locals())


def network_fit(
    name: str,
    *,
    hidden: Sequence[int],
    activation: str,
    dropout: float,
    epochs: int | None,
    batch_size: int | None,
    learning_rate: float,
    schedule: str,
    validation: float,
    output: str = "identity",
    batch_norm: bool = False,
    optimizer: Callable[[int], Any] | None = None,
    patience: int | None = None,
    averaging: bool = True,
    monitor: Monitor | None = None,
    cell: str = "",
    units: tuple[int, ...] = (),
) -> Fit:
    """What all deep fits share. The arguments are those of `mlp` and `Architecture`."""
    widths = tuple(require_count(width, "Each width in hidden") for width in hidden)
    require_choice(activation, "activation", get_args(Activation))
    require_choice(output, "output", ("identity", "exp"))
    require_choice(schedule, "schedule", get_args(Schedule))
    for what, count in {"epochs": epochs, "batch_size": batch_size, "patience": patience}.items():
        if count is not None:
            require_count(count, what)
    require(0 <= dropout < 1, f"dropout must lie in [0, 1); got {dropout}.")
    require(0 <= validation < 1, f"validation must be a share in [0, 1); got {validation}.")
    require(learning_rate > 0, f"learning_rate must be positive; got {learning_rate}.")
    require(validation > 0 or patience is None, "patience needs a validation share above 0.")
    watcher = None if monitor is None else as_new(monitor)

    def run(key: PRNGKeyArray, sample: Sample) -> Proxy:
        if sample.objective.derivatives and activation == "relu":
            raise ValueError("Differential training needs a smooth activation, such as softplus.")
        if validation:
            require_count(len(sample.y), "The number of rows, to hold some out,", 2)
        factors = (sample.factors or 1) if units else 1
        architecture = Architecture(widths, activation, batch_norm, dropout, cell, units, factors)
        train_key, task, rows, start = _prepare(
            key, sample, architecture, output, validation, watcher
        )
        if output == "exp":
            mean = task.units.offset
            valid = require(
                mean > 0,
                lambda: (
                    f'output="exp" needs labels with a positive mean; theirs is {mean}. Use'
                    ' output="identity".'
                ),
            )
            task = replace(task, units=replace(task.units, offset=poison(valid, mean)))
        size = min(batch_size or max(256, len(rows.p) // 64), len(rows.p))
        rounds = epochs or max(100, 2_000 // (len(rows.p) // size))
        plan = Plan(optimizer or _Adam(learning_rate, schedule), rounds, size, patience, averaging)
        return _finish(task, train(train_key, task, start, rows, plan), sample)

    kinked = activation == "relu"
    return make_fit(
        run,
        Abilities(
            name,
            closed_form=False,
            many_outputs=True,
            derivatives="never" if kinked else "when asked",
        ),
    )


class _Task(eqx.Module):
    blank: Network  # in standard units, and without variables
    units: Units
    weights: Weights
    held: Rows | None
    monitor: Monitor | None
    rows: int = eqx.field(static=True)

    def batch_loss(self, parameters: PyTree, batch: Rows, key: PRNGKeyArray) -> Array:
        kind = self.blank.architecture
        if not (kind.batch_norm or kind.dropout or kind.units):
            each = column_losses(
                parameters, kind.activation, self.blank._output, self.weights, batch
            )
            return self.rows * jnp.mean(batch.p * each)
        # With the batch's statistics as given, each row is a function of its own inputs again.
        network = self.freeze(parameters, batch)

        def loss(row: Rows, key: PRNGKeyArray) -> Array:
            def value(u: Array) -> Array:
                return network._output(network._apply(u, noisy=True, rngs={"dropout": key})[0])

            return row_loss(value, self.weights, row)

        losses = jax.vmap(loss)(batch, jax.random.split(key, len(batch.p)))
        return self.rows * jnp.mean(batch.p * losses)

    def freeze(self, parameters: PyTree, rows: Rows) -> Network:
        network = replace(self.blank, variables={"params": parameters})
        if not network.architecture.batch_norm:
            return network
        x = rows.x[:: -(-len(rows.x) // _STATISTICS_ROWS)]
        _, statistics = network._apply(x, measuring=True, mutable=["batch_stats"])
        return replace(network, variables=network.variables | statistics)

    def scores(self, model: Network) -> dict[str, Float[Array, ""]]:
        found = {} if self.monitor is None else self.monitor(replace(model, units=self.units))
        if self.held is None:
            return found
        return found | {"validation_loss": _loss(model, self.weights, self.held)}


def _loss(network: Network, weights: Weights, rows: Rows) -> Float[Array, ""]:
    """On one device. Spread over several, it would have each of them repeat all the training."""
    kind = network.architecture

    def total(block: Rows) -> Array:
        if kind.batch_norm or kind.units:
            return matmul(block.p, jax.vmap(lambda row: row_loss(network, weights, row))(block))
        layers = network.variables["params"]
        each = column_losses(layers, kind.activation, network._output, weights, block)
        return matmul(block.p, each)

    return jnp.sum(jax.lax.map(total, cut_rows(rows, -(-len(rows.p) // _BLOCK_ROWS))))


@step
def _prepare(
    key: PRNGKeyArray,
    sample: Sample,
    architecture: Architecture,
    output: str,
    validation: float,
    monitor: Monitor | None,
) -> tuple[PRNGKeyArray, _Task, Rows, PyTree]:
    own_key, train_key = jax.random.split(key)
    split_key, start_key = jax.random.split(own_key)
    units, rows, weights = standardise(sample)
    held, rows = split_rows(split_key, rows, validation) if validation else (None, rows)
    start = architecture.module(units.offset.size).init(start_key, rows.x[0])["params"]
    level = units.offset * reciprocal(units.scale) if output == "exp" else None
    blank = Network(units.neutral(), {}, level, architecture)
    return train_key, _Task(blank, units, weights, held, monitor, len(rows.p)), rows, start


@step
def _finish(task: _Task, trained: Trained, sample: Sample) -> Network:
    _, rows, weights = standardise(sample)
    network = trained.model
    count = sum(leaf.size for leaf in jax.tree.leaves(network.variables["params"]))
    loss = _loss(network, weights, rows)
    report = make_report(rows, loss, count, trained.epochs, trained.converged)
    network = replace(network, report=replace(report, history=trained.history))
    if sample.objective.values == 0:
        return matching_means(network, task.units, rows)
    return replace(network, units=task.units)


# The paper gives the rate and the kind of schedule, but no epochs, batch size or decay.
_TRAINING: dict[str, Any] = {
    "activation": "relu",
    "learning_rate": 1e-3,
    "schedule": "exponential",
    "validation": 0.05,
    "batch_size": 64,
}


def fnn(
    *, hidden: Sequence[int] = (128, 32), dropout: float = 0.2, epochs: int = 60, **options: Any
) -> Fit:
    """A feed-forward network: `mlp` with ReLU units, dropout and a decaying learning rate.

    The defaults are those of the FNN in Wirjanto, Feng and Li, *Cutting Through the Noise*.

    Further keywords are those of `mlp`.
    """
    return network_fit(
        "proxies.fnn", hidden=hidden, dropout=dropout, epochs=epochs, **_TRAINING | options
    )


def rnn(
    *,
    units: Sequence[int] = (32, 4),
    hidden: Sequence[int] = (32,),
    dropout: float = 0.1,
    epochs: int = 8,
    **options: Any,
) -> Fit:
    """A recurrent network like `lstm`, with the same arguments, but with plain tanh cells."""
    return _recurrent("rnn", units, hidden=hidden, dropout=dropout, epochs=epochs, **options)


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
    return _recurrent("lstm", units, hidden=hidden, dropout=dropout, epochs=epochs, **options)


def _recurrent(cell: str, units: Sequence[int], **options: Any) -> Fit:
    widths = tuple(require_count(width, "Each width in units") for width in units)
    require_count(len(widths), "The number of recurrent layers")
    return network_fit(f"proxies.{cell}", cell=cell, units=widths, **_TRAINING | options)


_MOMENTUM, _MEMORY = 0.95, 0.99
_REFRESH = 20  # steps between eigendecompositions
_WARM_UP = 0.05  # of the steps


class _Moments(NamedTuple):
    """Of layers of one shape, each with its bias as a last row. `squares` are in the `axes`."""

    mean: Float[Array, "layers rows columns"]
    squares: Float[Array, "layers rows columns"]
    products: tuple[Float[Array, "layers rows rows"], Float[Array, "layers columns columns"]]
    axes: tuple[Float[Array, "layers rows rows"], Float[Array, "layers columns columns"]]


_SoapState = tuple[Int[Array, ""], list[_Moments]]


@dataclasses.dataclass(frozen=True)
class Soap:
    """An optimizer of Optax's form for a dictionary of layers, each with a `kernel` and a `bias`.

    The learning rate rises to `peak`, and then falls in a straight line to 0 at the last step.
    """

    peak: float
    steps: int

    def init(self, layers: PyTree) -> _SoapState:
        def empty(x: Array) -> _Moments:
            sides: Any = tuple(jnp.zeros((len(x), n, n), x.dtype) for n in x.shape[1:])
            return _Moments(jnp.zeros_like(x), jnp.zeros_like(x), sides, sides)

        return jnp.int32(0), [empty(_stacked(layers, names)) for names in _alike(layers)]

    def update(
        self, gradient: PyTree, state: _SoapState, _: PyTree = None
    ) -> tuple[PyTree, _SoapState]:
        (done, before), groups = state, _alike(gradient)
        slopes = [_stacked(gradient, names) for names in groups]
        moments = [_with_gradient(*pair) for pair in zip(before, slopes, strict=True)]
        axes = jax.lax.cond(
            done % _REFRESH == 0,
            lambda: [tuple(map(_eigenvectors, x.products)) for x in moments],
            lambda: [x.axes for x in moments],
        )
        count = (done + 1).astype(slopes[0].dtype)
        rate = self.peak * jnp.minimum(count / (_WARM_UP * self.steps), 1 - done / self.steps)
        rate *= jnp.sqrt(1 - _MEMORY**count) / (1 - _MOMENTUM**count)
        updates, after = {}, []
        for names, own, slope, (left, right) in zip(groups, moments, slopes, axes, strict=True):
            turned, mean = (matmul(matmul(left.mT, x), right) for x in (slope, own.mean))
            squares = _MEMORY * own.squares + (1 - _MEMORY) * turned**2
            move = -rate * mean / (jnp.sqrt(squares) + 1e-12)
            for name, x in zip(names, matmul(matmul(left, move), right.mT), strict=True):
                updates[name] = {"kernel": x[:-1], "bias": x[-1]}
            after.append(own._replace(squares=squares, axes=(left, right)))
        return updates, (done + 1, after)


def _alike(layers: PyTree) -> list[list[str]]:
    """The layers' names, by shape. Each group compiles once."""
    groups: dict[tuple[int, ...], list[str]] = {}
    for name in sorted(layers):
        groups.setdefault(layers[name]["kernel"].shape, []).append(name)
    return list(groups.values())


def _stacked(layers: PyTree, names: list[str]) -> Float[Array, "layers rows columns"]:
    return jnp.stack([jnp.vstack([layers[name]["kernel"], layers[name]["bias"]]) for name in names])


def _with_gradient(moments: _Moments, slope: Array) -> _Moments:
    (left, right), mean = moments.products, _MOMENTUM * moments.mean + (1 - _MOMENTUM) * slope
    products = _MEMORY * left + matmul(slope, slope.mT), _MEMORY * right + matmul(slope.mT, slope)
    return moments._replace(mean=mean, products=products)


def _eigenvectors(products: Float[Array, "layers n n"]) -> Float[Array, "layers n n"]:
    return jax.lax.linalg.eigh(products, symmetrize_input=False)[0]
