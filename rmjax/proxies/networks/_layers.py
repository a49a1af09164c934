"""A deep network: its architecture, its first parameters and its layers.

Arrays have a column for each point, since a layer of 20 units fills a CPU's vectors badly and a
batch fills them well. The names in the dictionaries of parameters are part of the saved format.
"""

import dataclasses
import itertools
from typing import Literal, NamedTuple, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._internal._arrays import matmul, replace
from ..._internal._cpu_tricks import stored
from ...core._proxy import saved_as
from ...optimize._lbfgs import orthonormalise
from ...optimize._trainer import hashed_bits
from .._standard import StandardProxy, Units

Activation = Literal["softplus", "tanh", "elu", "silu", "sigmoid", "relu"]

# A cell's name among the parameters, and its gates: input, forget, candidate and output.
_CELLS = {"lstm": ("OptimizedLSTMCell", ("i", "f", "g", "o")), "rnn": ("SimpleCell", ("",))}
_LEAST_VARIANCE = 1e-3  # which batch normalisation adds, as it does in Keras
_MOST_LAYERS = 1_000  # of a saved network


@saved_as(
    "architecture",
    lambda x: x.activation in get_args(Activation) and len(x.hidden + x.units) < _MOST_LAYERS,
)
@dataclasses.dataclass(frozen=True)
class Architecture:
    """Dense layers of the `hidden` sizes. Recurrent layers of the sizes in `units` come first.

    Those read `factors` inputs a date, and their outputs at all dates go into the dense layers.
    """

    hidden: tuple[int, ...]
    activation: str
    batch_norm: bool
    dropout: float
    cell: str = ""
    units: tuple[int, ...] = ()
    factors: int = 1

    def first_parameters(self, key: PRNGKeyArray, units: Units) -> PyTree:
        """Xavier's start for dense layers, LeCun's for a cell's inputs, and orthogonal feedback."""
        streams, dtype = itertools.count(), units.centre.dtype
        size, cells, dense = self.factors, {}, {}

        def layer(inputs: int, width: int, fan: float | None, bias: bool) -> PyTree:
            """Uniform weights of the variance `1 / fan`, or without one, orthogonal weights."""
            draws = hashed_bits(key, next(streams), inputs, width).astype(dtype) / 2.0**31 - 1
            kernel = {"kernel": orthonormalise(draws) if fan is None else (3 / fan) ** 0.5 * draws}
            return kernel | {"bias": jnp.zeros(width, dtype)} if bias else kernel

        for index, width in enumerate(self.units):
            (name, gates), is_lstm = _CELLS[self.cell], self.cell == "lstm"
            cell = {f"i{g}": layer(size, width, size, bias=not is_lstm) for g in gates}
            cell |= {f"h{g}": layer(width, width, None, bias=is_lstm) for g in gates}
            cells[f"{name}_{index}"], size = cell, width
        size *= len(units.centre) // self.factors
        for index, width in enumerate((*self.hidden, units.offset.size)):
            dense[f"Dense_{index}"], size = layer(size, width, (size + width) / 2, True), width
            if self.batch_norm and index < len(self.hidden):
                zeros = jnp.zeros(width, dtype)
                dense[f"BatchNorm_{index}"] = {"scale": zeros + 1, "bias": zeros}
        return cells | {"dense": dense} if cells else dense


class ForwardPass(NamedTuple):
    """The outputs in standard units, the last hidden layer, and batch normalisation's moments."""

    outputs: Float[Array, "outputs n"]
    last_hidden: Float[Array, "width n"]
    statistics: PyTree


@saved_as("network")
class Network(StandardProxy):
    """A deep network between standardised inputs and outputs.

    Attributes:
        variables: the trained `params`, and any `batch_stats`.
        level: the labels' mean in standard units, if the output is that mean times an exponential.
    """

    variables: dict[str, PyTree]
    level: Float[Array, "*outputs"] | None
    architecture: Architecture = eqx.field(static=True)

    def evaluate(self, x: Float[Array, " inputs"]) -> Float[Array, "*outputs"]:
        outputs = self._forward(self.units.inward(x)[:, None]).outputs
        return self.units.outward(outputs.reshape(self.units.offset.shape))

    def _features(self, x: Float[Array, " inputs"]) -> Float[Array, " features"]:
        if self.level is not None:
            return super()._features(x)
        return self._forward(self.units.inward(x)[:, None]).last_hidden[:, 0]

    def _measured(self, x: Float[Array, "inputs n"]) -> "Network":
        """With the moments of these points for its batch normalisation."""
        if not self.architecture.batch_norm:
            return self
        statistics = self._forward(x, measure=True).statistics
        return replace(self, variables=self.variables | {"batch_stats": statistics})

    def _forward(
        self, x: Float[Array, "inputs n"], key: PRNGKeyArray | None = None, measure: bool = False
    ) -> ForwardPass:
        """A `key` turns on dropout and the batch's own moments, which `measure` only finds."""
        if key is not None:  # with those as given, each row is a function of its own inputs again
            self = self._measured(jax.lax.stop_gradient(x))
        kind, layers = self.architecture, self.variables["params"]
        statistics: PyTree = {} if measure else self.variables.get("batch_stats")
        activation = (
            _softplus if kind.activation == "softplus" else getattr(jax.nn, kind.activation)
        )
        numbers = itertools.count()

        def dropped(x: Array) -> Array:
            if key is None or not kind.dropout:
                return x
            is_dropped = hashed_bits(key, next(numbers), *x.shape) < np.uint32(kind.dropout * 2**32)
            return jnp.where(is_dropped, 0, x / (1 - kind.dropout))

        if kind.units:
            (name, gates), x = _CELLS[kind.cell], x.reshape(-1, kind.factors, x.shape[1])
            for index in range(len(kind.units)):
                x = dropped(_recurrent(layers[f"{name}_{index}"], gates, x))
            x, layers = x.reshape(-1, x.shape[2]), layers["dense"]
            statistics = statistics and statistics["dense"]
        for index in range(len(kind.hidden)):
            x, name = _dense(layers[f"Dense_{index}"], x), f"BatchNorm_{index}"
            if kind.batch_norm:
                if measure:
                    statistics[name] = {"mean": x.mean(axis=1), "var": x.var(axis=1)}
                x = _normalised(layers[name] | statistics[name], x)
            x = dropped(activation(x))
        outputs = _dense(layers[f"Dense_{len(kind.hidden)}"], x)
        if self.level is not None:
            outputs = self.level.reshape(-1, 1) * jnp.expm1(outputs)
        return ForwardPass(outputs, x, {"dense": statistics} if kind.units else statistics)


def _dense(layer: PyTree, x: Float[Array, "inputs n"]) -> Float[Array, "width n"]:
    # Under `vmap`, single points then stack into the rows of one product, without a transpose.
    product = matmul(x.T, layer["kernel"]).T if x.shape[1] == 1 else matmul(layer["kernel"].T, x)
    return product + layer["bias"][:, None] if "bias" in layer else product


def _normalised(layer: PyTree, x: Float[Array, "width n"]) -> Float[Array, "width n"]:
    gain = layer["scale"] * jax.lax.rsqrt(layer["var"] + _LEAST_VARIANCE)
    return (x - layer["mean"][:, None]) * gain[:, None] + layer["bias"][:, None]


def _recurrent(
    cell: PyTree, gates: tuple[str, ...], x: Float[Array, "dates inputs n"]
) -> Float[Array, "dates width n"]:
    """A layer of long short-term memory, or with one gate, of plain tanh units."""
    from_input, from_output = (
        jax.tree.map(lambda *parts: jnp.hstack(parts), *(cell[side + gate] for gate in gates))
        for side in "ih"
    )

    def advance(state: tuple[Array, Array], x: Array) -> tuple[tuple[Array, Array], Array]:
        output, memory = state
        arguments = _dense(from_input, x) + _dense(from_output, output)
        if len(gates) > 1:
            admit, keep, candidate, show = jnp.split(arguments, len(gates))
            memory = jax.nn.sigmoid(keep) * memory + jax.nn.sigmoid(admit) * jnp.tanh(candidate)
            output = jax.nn.sigmoid(show) * jnp.tanh(memory)
        else:
            output = jnp.tanh(arguments)
        return (output, memory), output

    zeros = jnp.zeros((len(from_output["kernel"]), x.shape[2]), x.dtype)
    # For the gradient, computing an LSTM's gates again is quicker than storing them.
    body = jax.checkpoint(advance, prevent_cse=False) if len(gates) > 1 else advance
    return jax.lax.scan(body, (zeros, zeros), x)[1]


@jax.custom_jvp
def _softplus(z: Array) -> Array:
    return _with_slope(z)[0]


@_softplus.defjvp
def _first_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value, slope = _with_slope(*primals)
    return value, slope * tangents[0]


@jax.custom_jvp
def _with_slope(z: Array) -> tuple[Array, Array]:
    """Softplus and the logistic function, from the one exponential that all derivatives share."""
    small = jnp.exp(-jnp.abs(z))
    value, slope = jnp.maximum(z, 0) + jnp.log(1 + small), jnp.where(z > 0, 1, small) / (1 + small)
    return stored((value, slope))


@_with_slope.defjvp
def _second_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[PyTree, PyTree]:
    (value, slope), (move,) = _with_slope(*primals), tangents
    return (value, slope), (slope * move, slope * (1 - slope) * move)
