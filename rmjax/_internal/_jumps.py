"""Which parameters can make a function of random drivers jump, and where it does so on a path.

The traced program shows it, so no jump is too rare or too small to be found. A decision counts if
the parameters and the drivers both reach it, and it reaches the result.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun
from jaxtyping import Array, Float, PyTree

from ._checks import is_traced
from ._decisions import (
    COMPARISONS,
    Algebra,
    Flow,
    Operation,
    flow_of,
    is_decision,
    is_real,
    may_jump,
)
from ._tracing import Traced, calls_python, equations

# What reaches a variable is a set of bits: the drivers, each parameter, and then each decision.
_DRIVERS = 1


class Decisions(NamedTuple):
    """On one path, each decision's outcome, and the real number that it was made from."""

    outcomes: Float[Array, " decisions"]
    margins: Float[Array, " decisions"]


class Jumps:
    """The decisions that some parameters move in `function(parameters, drivers)`.

    Attributes:
        moved_by: for each array of the parameters, whether it reaches one.
    """

    def __init__(self, function: Callable[..., PyTree], parameters: PyTree, drivers: Any) -> None:
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), parameters)
        closed = jax.make_jaxpr(lambda *arguments: function(*arguments))(shapes, drivers)
        self._flow, count = flow_of(closed), len(jax.tree.leaves(parameters))
        self._parameters, self._first_bit = (2 << count) - 2, count + 1
        self._reached: dict[int, tuple[int, int]] = {}  # by decision: its bit, and what reaches it
        self._divisors: dict[int, list[int]] = {}  # by a division's result: its `zero_divisors`
        given = [*(2 << i for i in range(count)), _DRIVERS]
        results = _union(self._follow(self._flow, given))
        self._watched = {v: bits for v, (bit, bits) in self._reached.items() if bit & results}
        self.moved_by = tuple(bool(_union(self._watched.values()) & bit) for bit in given[:-1])

    def __call__(self, parameters: PyTree, drivers: Array) -> tuple[Array, Decisions]:
        """The function's first result, and the decisions on the way to it."""
        results, made = self._run(self._flow, [*jax.tree.leaves(parameters), drivers])
        flat = (jnp.concatenate([x[k].ravel() for x in made]).astype(drivers.dtype) for k in (0, 1))
        return results[0], Decisions(*flat)

    def _follow(self, flow: Flow, given: list[int]) -> list[int]:
        """What reaches each of a flow's outputs."""
        bits, algebra = dict(zip(flow.inputs, given, strict=True)), Algebra(flow)
        divisors = algebra.zero_divisors()
        for place, operation in enumerate(flow.operations):
            inputs = [bits.get(v, 0) for v in operation.inputs]
            if operation.bodies:
                outputs = self._follow_bodies(operation, inputs)
            else:
                reached = _union(inputs[algebra.only_checks(operation) :])
                outputs = [reached] * len(operation.outputs)
                zeros = [v for v in divisors.get(place, ()) if self._is_moved(bits.get(v, 0))]
                decides = self._is_moved(reached) and is_decision(operation.eqn)
                if outputs and (zeros or (decides and not algebra.is_harmless(place))):
                    new = 1 << self._first_bit + len(self._reached), 0
                    bit, before = self._reached.get(operation.outputs[0], new)
                    cause = _union(bits[v] for v in zeros) or reached
                    self._reached[operation.outputs[0]] = bit, before | cause
                    self._divisors[operation.outputs[0]] = zeros
                    # Of a sort's results, the first is the sorted numbers, which do not jump.
                    first = operation.name in ("sort", "top_k")
                    outputs[first:] = [reached | bit] * (len(outputs) - first)
            reals = map(is_real, operation.eqn.outvars)
            for v, real, x in zip(operation.outputs, reals, outputs, strict=True):
                bits[v] = x if real else x & ~self._parameters
        return [bits.get(v, 0) for v in flow.outputs]

    def _is_moved(self, bits: int) -> bool:
        return bool(bits & _DRIVERS and bits & self._parameters)

    def _follow_bodies(self, operation: Operation, inputs: list[int]) -> list[int]:
        """A loop is followed until nothing more reaches what it carries."""
        if operation.name == "cond":
            branches = [self._follow(body, inputs[1:]) for body in operation.bodies]
            return [_union(x) | inputs[0] for x in zip(*branches, strict=True)]
        for_test, fixed, carry, rows = _parts(operation, inputs)
        while True:
            outputs = self._follow(operation.bodies[-1], [*fixed, *carry, *rows])
            tests = (self._follow(x, [*for_test, *carry])[0] for x in operation.bodies[:-1])
            going = _union(tests)
            grown = [x | y | going for x, y in zip(carry, outputs, strict=False)]
            if grown == carry:
                return [*carry, *outputs[len(carry) :]]
            carry = grown

    def _run(self, flow: Flow, given: Sequence[Any]) -> tuple[list[Any], list[Decisions]]:
        values = flow.known | dict(zip(flow.inputs, given, strict=True))
        made: list[Decisions] = []
        for operation in flow.operations:
            inputs = [values[v] for v in operation.inputs]
            if operation.bodies:
                outputs, inside = getattr(self, f"_run_{operation.name}")(operation, inputs)
                made += inside
            else:
                outputs = _applied(operation.eqn, inputs)
                if operation.outputs and operation.outputs[0] in self._watched:
                    zeros = [values[v] for v in self._divisors[operation.outputs[0]]]
                    made.append(_decided(operation, zeros or inputs, outputs, bool(zeros)))
            values.update(zip(operation.outputs, outputs, strict=True))
        return [values[v] for v in flow.outputs], made

    def _run_scan(self, operation: Operation, inputs: list[Any]) -> tuple[list[Any], PyTree]:
        _, fixed, start, rows = _parts(operation, inputs)

        def advance(carry: list[Any], row: list[Any]) -> tuple[list[Any], PyTree]:
            outputs, made = self._run(operation.bodies[0], [*fixed, *carry, *row])
            return outputs[: len(carry)], (outputs[len(carry) :], made)

        options = {name: operation.eqn.params[name] for name in ("length", "reverse", "unroll")}
        end, (stacked, made) = jax.lax.scan(advance, start, rows, **options)
        return [*end, *stacked], made

    def _run_while(self, operation: Operation, inputs: list[Any]) -> tuple[list[Any], PyTree]:
        """A loop of unknown length gives the sums of its decisions."""
        (for_test, fixed, start, _), (test, body) = _parts(operation, inputs), operation.bodies

        def advance(state: PyTree) -> PyTree:
            carry, made = self._run(body, [*fixed, *state[1]])
            (going,), tested = self._run(test, [*for_test, *carry])
            return going, carry, [*tested, *made]

        def add(state: PyTree) -> PyTree:
            going, carry, made = advance(state)
            return going, carry, jax.tree.map(jnp.add, state[2], made)

        (going,), tested = self._run(test, [*for_test, *start])
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(advance, (going, start))[2])
        first = jnp.asarray(going), start, [*tested, *blank[len(tested) :]]
        _, end, made = jax.lax.while_loop(lambda state: state[0], add, first)
        # Two runs share a margin only if they share them all, since short ones have the same start.
        whole = sum(jnp.sum(x.margins) for x in made)
        return end, [Decisions(x.outcomes, jnp.full_like(x.margins, whole)) for x in made]

    def _run_cond(self, operation: Operation, inputs: list[Any]) -> tuple[list[Any], PyTree]:
        """The decisions of the branches that are not taken are zeros."""
        runs = [functools.partial(self._run, body) for body in operation.bodies]
        shapes = [jax.eval_shape(run, inputs[1:])[1] for run in runs]

        def branch(index: int) -> tuple[list[Any], PyTree]:
            made = jax.tree.map(jnp.zeros_like, shapes)
            outputs, made[index] = runs[index](inputs[1:])
            return outputs, [x for part in made for x in part]

        return jax.lax.switch(inputs[0], [functools.partial(branch, i) for i in range(len(runs))])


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
    parts = jax.tree.leaves(tree.rest, is_leaf=_is_traced_function)
    if not any(_decides(x.program) for x in filter(_is_traced_function, parts)):
        return (False,) * len(arrays)

    def of_arrays(arrays: list[Array], x: Array) -> PyTree:
        return function(jax.tree.map(_with_literals, tree(arrays), is_leaf=_is_traced_function), x)

    return Jumps(of_arrays, arrays, drivers).moved_by


def _is_none(x: object) -> bool:
    return x is None


def _is_traced_function(x: object) -> bool:
    return isinstance(x, Traced)


@functools.lru_cache(maxsize=256)
def _decides(program: Any) -> bool:
    return may_jump(list(equations(program.jaxpr)))


def _with_literals(function: Any) -> Any:
    """A `Traced` whose numbers stand in the program again, where `Algebra` can see a zero."""
    if not isinstance(function, Traced) or is_traced(function.numbers):
        return function
    numbers = tuple(x for vector in function.numbers for x in np.asarray(vector))
    return Traced(function.program, function.constants + numbers, (), function.parameters)


def _union(sets: Any) -> int:
    return functools.reduce(operator.or_, sets, 0)


def _parts(operation: Operation, inputs: list[Any]) -> list[list[Any]]:
    """A loop's inputs: its test's constants, its body's, what it carries, and what it scans."""
    eqn: Any = operation.eqn
    if operation.name == "while":
        ends = [*np.cumsum([eqn.params["cond_nconsts"], eqn.params["body_nconsts"]]), len(inputs)]
    else:
        body = eqn.params["jaxpr"].jaxpr
        unscanned, carried = (
            sum(a.aval.shape == b.aval.shape for a, b in zip(*pair, strict=True))
            for pair in ((eqn.invars, body.invars), (eqn.outvars, body.outvars))
        )
        ends = [0, unscanned - carried, unscanned]
    return [inputs[start:end] for start, end in zip([0, *ends], [*ends, None], strict=True)]


def _applied(eqn: Any, inputs: list[Any]) -> list[Any]:
    given = {v: x for v, x in zip(eqn.invars, inputs, strict=True) if not isinstance(v, Literal)}
    source = _SOURCE.with_unknown_names()
    alone = Jaxpr([], list(given), eqn.outvars, [eqn], eqn.effects, source)
    return list(jaxpr_as_fun(ClosedJaxpr(alone, []))(*given.values()))


_SOURCE = jax.make_jaxpr(lambda: None)().jaxpr.debug_info


def _decided(operation: Operation, inputs: list[Any], outputs: list[Any], signs: bool) -> Decisions:
    name, outcome, margin = operation.name, outputs[-1], inputs[0]
    if signs or name == "bitcast_convert_type":
        margin = jnp.concatenate([jnp.ravel(x) for x in inputs])
        outcome = margin < 0
    elif calls_python(operation.eqn):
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
    return Decisions(*(jax.lax.stop_gradient(jnp.asarray(x, float)) for x in (outcome, margin)))
