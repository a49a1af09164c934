"""Which parameters can make a function of random drivers jump, and where it does so on a path.

The traced program shows it, so no jump is too rare or too small to be found. A decision counts if
the parameters and the drivers both reach it, and it reaches the result.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ._checks import is_traced
from ._decisions import (
    COMPARISONS,
    Algebra,
    interpolates,
    is_decision,
    is_real,
    stays_whole,
)
from ._flow import Flow, Interpreter, Noted, Operation, constant_value, flow_of, follow, union
from ._ramps import Ramps
from ._tracing import Traced, calls_python, contents, signature

# What reaches a variable is a set of bits: the drivers, each parameter, and then each decision.
_DRIVERS = 1
_EXAMINED: dict[Hashable, tuple[tuple[bool, ...], tuple[bool, ...]]] = {}
_MOST_EXAMINED = 64


class Decisions(NamedTuple):
    """On one path, each decision's outcome, and the real number that it was made from."""

    outcomes: Float[Array, " decisions"]
    margins: Float[Array, " decisions"]


class Jumps:
    """The decisions that some parameters move in `function(parameters, drivers)`.

    Attributes:
        moved_by: for each array of the parameters, whether it reaches one.
        ramps: the bends that they move, whose sides count as decisions too if a ramp may be steep.
    """

    def __init__(self, function: Callable[..., PyTree], parameters: PyTree, drivers: Any) -> None:
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), parameters)
        closed = jax.make_jaxpr(lambda *arguments: function(*arguments))(shapes, drivers)
        self._flow, count = flow_of(closed, stays_whole), len(jax.tree.leaves(parameters))
        self._parameters, self._first_bit = (2 << count) - 2, count + 1
        self._reached: dict[int, tuple[int, int]] = {}  # by decision: its bit, and what reaches it
        self._divisors: dict[int, list[int]] = {}  # by a division's result: its divisor's zeros
        self._algebras: dict[int, Algebra] = {}  # by the identity of a flow or a body
        self._harmless: set[int] = set()  # the results of the comparisons that make only a kink
        given = [*(2 << i for i in range(count)), _DRIVERS]
        results = union(follow(self._flow, given, self._through))
        self._watched = {v: bits for v, (bit, bits) in self._reached.items() if bit & results}
        self.moved_by = tuple(bool(union(self._watched.values()) & bit) for bit in given[:-1])
        self.ramps = Ramps(self._flow, self._harmless)

    def __call__(self, parameters: PyTree, drivers: Array) -> tuple[Array, Decisions]:
        """The function's first result, and the decisions on the way to it."""
        run = Interpreter(self._apply, _with_one_margin)
        results, made = run(self._flow, [*jax.tree.leaves(parameters), drivers])
        flat = (jnp.concatenate([x[k].ravel() for x in made]).astype(drivers.dtype) for k in (0, 1))
        return results[0], Decisions(*flat)

    def _through(self, flow: Flow, place: int, bits: dict[int, int]) -> list[int]:
        """What reaches the outputs of an operation."""
        if id(flow) not in self._algebras:
            self._algebras[id(flow)] = Algebra(flow)
        algebra, operation = self._algebras[id(flow)], flow.operations[place]
        reached = union(bits[v] for v in operation.inputs[algebra.only_checks(operation) :])
        outputs = [reached] * len(operation.outputs)
        zeros = [v for v in algebra.divisors.get(place, ()) if self._is_moved(bits[v])]
        cause = reached
        if interpolates(operation.eqn):
            cause = union(bits[v] for v in operation.inputs[:2])
        decides = self._is_moved(cause) and is_decision(operation.eqn)
        if decides and (algebra.is_harmless(place) or self._is_unbroken(operation)):
            self._harmless.add(operation.outputs[0])
            decides = False
        if outputs and (zeros or decides):
            new = 1 << self._first_bit + len(self._reached), 0
            bit, before = self._reached.get(operation.outputs[0], new)
            cause = union(bits[v] for v in zeros) or cause
            self._reached[operation.outputs[0]] = bit, before | cause
            self._divisors[operation.outputs[0]] = zeros
            # Of a sort's results, the first is the sorted numbers, which do not jump.
            first = operation.name in ("sort", "top_k")
            outputs[first:] = [reached | bit] * (len(outputs) - first)
        pairs = zip(outputs, operation.eqn.outvars, strict=True)
        return [x if is_real(v) else x & ~self._parameters for x, v in pairs]

    def _is_unbroken(self, operation: Operation) -> bool:
        """Whether it interpolates between fixed and distinct knots, and is flat beyond them."""
        if not interpolates(operation.eqn) or len(operation.inputs) > 3:
            return False
        knots = constant_value(self._flow, operation.inputs[1])
        return knots is not None and bool(np.all(np.diff(knots) > 0))

    def _is_moved(self, bits: int) -> bool:
        return bool(bits & _DRIVERS and bits & self._parameters)

    def _apply(self, operation: Operation, values: dict[int, Any]) -> Noted:
        inputs, outputs = [values[v] for v in operation.inputs], operation(values)
        if not operation.outputs or operation.outputs[0] not in self._watched:
            side = self.ramps.side(operation, values)
            return outputs, [_held(*side)] if side else []
        zeros = [values[v] for v in self._divisors[operation.outputs[0]]]
        return outputs, [_decided(operation, zeros or inputs, outputs, bool(zeros))]


def _with_one_margin(made: list[Decisions]) -> list[Decisions]:
    """Two runs of a loop share a margin only if they share all, since short ones start alike."""
    whole = sum(jnp.sum(x.margins) for x in made)
    return [Decisions(x.outcomes, jnp.full_like(x.margins, whole)) for x in made]


class Movable(eqx.Module):
    """A tree as a function of some of its arrays. One that it holds twice is given once."""

    rest: PyTree
    places: tuple[int | None, ...] = eqx.field(static=True)

    def __call__(self, arrays: Sequence[Any]) -> PyTree:
        leaves, structure = jax.tree.flatten(self.rest, is_leaf=_is_none)
        pairs = zip(leaves, self.places, strict=True)
        return jax.tree.unflatten(structure, [x if i is None else arrays[i] for x, i in pairs])

    def part(
        self, arrays: Sequence[Array], chosen: Sequence[int], function: Callable[..., PyTree]
    ) -> tuple[list[Array], Callable[..., PyTree]]:
        """The chosen arrays, and `function(tree, drivers)` as one of them and the drivers."""

        def of_part(part: Sequence[Array], drivers: Array) -> PyTree:
            new = dict(zip(chosen, part, strict=True))
            return function(self([new.get(i, x) for i, x in enumerate(arrays)]), drivers)

        return [arrays[i] for i in chosen], of_part


def split_off(tree: PyTree, chosen: PyTree) -> tuple[list[Array], Movable]:
    """The chosen real arrays of a tree, and the tree as a function of them."""
    arrays = {id(x): x for x in jax.tree.leaves(chosen) if eqx.is_inexact_array(x)}
    place = {name: index for index, name in enumerate(arrays)}
    places = tuple(place.get(id(x)) for x in jax.tree.leaves(tree, is_leaf=_is_none))
    rest = jax.tree.map(lambda x: None if id(x) in place else x, tree)
    # The value behind a tracer may be a Python float, for which a step would compile anew.
    return list(map(jnp.asarray, arrays.values())), Movable(rest, places)


def tracers(tree: PyTree) -> list[Array]:
    """The arrays of a tree that may be differentiated."""
    return list(filter(is_traced, jax.tree.leaves(tree)))


def jumping(
    function: Callable[[PyTree, Array], PyTree], tree: Movable, arrays: list[Array], drivers: Any
) -> tuple[bool, ...]:
    """Which of the arrays make `function(tree(arrays), drivers)` jump.

    The function itself decides nothing: it only composes the tree's `Traced` functions.
    """
    return examined(function, tree, arrays, drivers)[0]


def examined(
    function: Callable[[PyTree, Array], PyTree], tree: Movable, arrays: list[Array], drivers: Any
) -> tuple[tuple[bool, ...], tuple[bool, ...]]:
    """Which arrays move a jump, and which a ramp. The answers are kept, since tracing is slow."""

    def of_arrays(arrays: list[Array], x: Array) -> PyTree:
        return function(jax.tree.map(_with_literals, tree(arrays), is_leaf=_is_traced_function), x)

    values = (is_traced(x) or hash(contents(x)) for x in jax.tree.leaves(tree) if eqx.is_array(x))
    name = function, signature((tree, arrays, drivers)), *values
    if (answers := _EXAMINED.get(name)) is None:
        found = Jumps(of_arrays, arrays, drivers)
        if len(_EXAMINED) >= _MOST_EXAMINED:
            _EXAMINED.clear()
        _EXAMINED[name] = answers = found.moved_by, found.ramps.moved_by
    return answers


def _is_none(x: object) -> bool:
    return x is None


def _is_traced_function(x: object) -> bool:
    return isinstance(x, Traced)


def _with_literals(function: Any) -> Any:
    """A `Traced` whose numbers stand in the program again, where `Algebra` can see a zero."""
    if not isinstance(function, Traced) or is_traced(function.numbers):
        return function
    numbers = tuple(x for vector in function.numbers for x in np.asarray(vector))
    return Traced(function.program, function.constants + numbers, (), function.parameters)


def _decided(operation: Operation, inputs: list[Any], outputs: list[Any], signs: bool) -> Decisions:
    name, outcome, margin = operation.name, outputs[-1], inputs[0]
    if signs or name == "bitcast_convert_type":
        margin = jnp.concatenate([jnp.ravel(x) for x in inputs])
        outcome = margin < 0
    elif interpolates(operation.eqn) and jnp.ndim(inputs[1]) == 1:
        outcome = jnp.searchsorted(inputs[1], margin, method="compare_all")
    elif interpolates(operation.eqn) or calls_python(operation.eqn):
        margin = outcome = jnp.concatenate([jnp.ravel(x).astype(float) for x in outputs])
    elif name in COMPARISONS:
        margin = inputs[0] - inputs[1]
    elif name == "rem":
        outcome = jnp.trunc(inputs[0] / inputs[1])
    elif name in ("argmax", "argmin"):
        margin = jnp.sum(margin, operation.eqn.params["axes"])
    elif name in ("sort", "top_k"):
        margin = outputs[0]
        if name == "sort":
            outcome = jnp.argsort(inputs[0], operation.eqn.params["dimension"])
    if jnp.shape(margin) != jnp.shape(outcome):
        margin = jnp.broadcast_to(jnp.sum(margin), jnp.shape(outcome))
    return _held(outcome, margin)


def _held(outcome: Array, margin: Array) -> Decisions:
    return Decisions(*(jax.lax.stop_gradient(jnp.asarray(x, float)) for x in (outcome, margin)))
