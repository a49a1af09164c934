"""A traced program as a plain list of operations, to follow its data or to run it with changes."""

import functools
import itertools
import operator
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun
from jaxtyping import PyTree

from ._checks import is_traced

JAX = os.path.dirname(jax.__file__) + os.sep
RULED_CALLS = "custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "checkpoint", "remat2"
_CALLS = "jit", "pjit", "closed_call", *RULED_CALLS
_BODIES = {"scan": ["jaxpr"], "while": ["cond_jaxpr", "body_jaxpr"], "cond": ["branches"]}
_SOURCE = jax.make_jaxpr(lambda: None)().jaxpr.debug_info

Noted = tuple[list[Any], list[PyTree]]  # some results, and the notes that were taken on the way


class Operation(NamedTuple):
    """An equation whose variables are numbered.

    Attributes:
        bodies: those of a loop or a branch.
        call: the call out of which it was written, if any.
    """

    eqn: Any
    inputs: list[int]
    outputs: list[int]
    bodies: list["Flow"]
    call: JaxprEqn | None

    @property
    def name(self) -> str:
        return str(self.eqn.primitive.name)

    def __call__(self, values: dict[int, Any]) -> list[Any]:
        eqn = self.eqn
        pairs = zip(eqn.invars, self.inputs, strict=True)
        given = {v: values[x] for v, x in pairs if not isinstance(v, Literal)}
        source = _SOURCE.with_unknown_names()
        alone = Jaxpr([], list(given), eqn.outvars, [eqn], eqn.effects, source)
        return list(jaxpr_as_fun(ClosedJaxpr(alone, []))(*given.values()))

    def parts(self, inputs: list[Any]) -> list[list[Any]]:
        """A loop's inputs: its test's constants, its body's, what it carries, and what it scans."""
        eqn = self.eqn
        if self.name == "while":
            counts = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
            ends = [*np.cumsum(counts), len(inputs)]
        else:  # JAX's versions record a scan's counts differently, but the shapes show them
            body = eqn.params["jaxpr"].jaxpr
            unscanned, carried = (
                sum(a.aval.shape == b.aval.shape for a, b in zip(*pair, strict=True))
                for pair in ((eqn.invars, body.invars), (eqn.outvars, body.outvars))
            )
            ends = [0, unscanned - carried, unscanned]
        return [inputs[start:end] for start, end in zip([0, *ends], [*ends, None], strict=True)]


class Flow(NamedTuple):
    """A jaxpr with its calls written out. `known` has the values of its constants."""

    inputs: list[int]
    operations: list[Operation]
    outputs: list[int]
    known: dict[int, Any]

    def walk(self) -> Iterator[Operation]:
        """Every operation, those inside loops and branches too."""
        for operation in self.operations:
            yield operation
            for body in operation.bodies:
                yield from body.walk()


def flow_of(
    whole: Any,
    stays_whole: Callable[[JaxprEqn], bool] = lambda _: False,
    numbers: Iterator[int] | None = None,
) -> Flow:
    """The flow of a jaxpr. Every variable gets its own number, in the bodies too."""
    numbers = numbers or itertools.count()
    flow = Flow([next(numbers) for _ in getattr(whole, "jaxpr", whole).invars], [], [], {})

    def constant(value: Any) -> int:
        flow.known[number := next(numbers)] = value
        return number

    def write_out(called: Any, inputs: list[int], call: JaxprEqn | None) -> list[int]:
        jaxpr, constants = getattr(called, "jaxpr", called), getattr(called, "consts", ())
        given = [*map(constant, constants), *inputs]
        names = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(atoms: Sequence[Any]) -> list[int]:
            return [constant(v.val) if isinstance(v, Literal) else names[v] for v in atoms]

        for eqn in jaxpr.eqns:
            name, inputs = eqn.primitive.name, read(eqn.invars)
            if name == "stop_gradient":  # the data pass all the same
                outputs = inputs
            elif name in _CALLS and not stays_whole(eqn):
                inner = (eqn.params.get(x) for x in ("jaxpr", "call_jaxpr", "call"))
                outputs = write_out(next(x for x in inner if x is not None), inputs, eqn)
            else:
                outputs = [next(numbers) for _ in eqn.outvars]
                bodies = jax.tree.leaves([eqn.params[x] for x in _BODIES.get(name, ())])
                flows = [flow_of(x, stays_whole, numbers) for x in bodies if not stays_whole(eqn)]
                flow.operations.append(Operation(eqn, inputs, outputs, flows, call))
            names.update(zip(eqn.outvars, outputs, strict=True))
        return read(jaxpr.outvars)

    flow.outputs.extend(write_out(whole, flow.inputs, None))
    return flow


def constant_value(whole: Flow, variable: int) -> Any:
    """A variable's value if constants alone give it, and otherwise None. It may be in a body."""
    known, makers, outside = dict(whole.known), dict[int, Operation](), dict[int, int]()
    for operation in whole.walk():
        makers |= dict.fromkeys(operation.outputs * (not operation.bodies), operation)
        for body in operation.bodies:
            known |= body.known
            if operation.name == "cond":
                outside |= zip(body.inputs, operation.inputs[1:], strict=True)
            elif body is operation.bodies[-1]:
                outside |= zip(body.inputs, operation.parts(operation.inputs)[1], strict=False)

    @functools.cache
    def value(v: int) -> Any:
        if v in outside:
            return value(outside[v])
        if (maker := makers.get(v)) and all(value(x) is not None for x in maker.inputs):
            return maker({x: value(x) for x in maker.inputs})[maker.outputs.index(v)]
        return None if is_traced(known.get(v)) else known.get(v)

    with jax.core.eval_context():
        return value(variable)


def callers(eqn: JaxprEqn) -> Iterator[tuple[Any, int]]:
    """The code and the place in it of each Python function that made an equation, innermost first.

    They end where its trace began, since a kept trace serves other callers too.
    """
    stack: Any = eqn.source_info.traceback
    pairs = zip(*stack.raw_frames(), strict=True) if stack else ()
    return itertools.takewhile(lambda x: not x[0].co_name.startswith("trace_to_jaxpr"), pairs)


def union(sets: Iterable[int]) -> int:
    return functools.reduce(operator.or_, sets, 0)


def follow(
    flow: Flow, given: list[int], through: Callable[[Flow, int, dict[int, int]], list[int]]
) -> list[int]:
    """What reaches each output, as a set of bits. It passes where a gradient would not.

    Args:
        through: from a flow, an operation's place and what reaches the variables before it, to
            what reaches its outputs.
    """
    bits = dict.fromkeys(flow.known, 0) | dict(zip(flow.inputs, given, strict=True))
    for place, operation in enumerate(flow.operations):
        inputs, bodies = [bits[v] for v in operation.inputs], operation.bodies
        if not bodies:
            outputs = through(flow, place, bits)
        elif operation.name == "cond":
            branches = [follow(body, inputs[1:], through) for body in bodies]
            outputs = [union(x) | inputs[0] for x in zip(*branches, strict=True)]
        else:  # a loop is followed until nothing more reaches what it carries
            (for_test, fixed, grown, rows), carry = operation.parts(inputs), None
            while grown != carry:
                carry, outputs = grown, follow(bodies[-1], [*fixed, *grown, *rows], through)
                going = union(follow(x, [*for_test, *carry], through)[0] for x in bodies[:-1])
                grown = [x | y | going for x, y in zip(carry, outputs, strict=False)]
            outputs[: len(grown)] = grown
        bits.update(zip(operation.outputs, outputs, strict=True))
    return [bits[v] for v in flow.outputs]


class Interpreter(NamedTuple):
    """Runs a flow with `apply(operation, values)` in place of each plain operation.

    A scan stacks the notes of its steps, and a branch that is not taken notes zeros. A loop of
    unknown length sums its notes, which then pass through `summed`.
    """

    apply: Callable[[Operation, dict[int, Any]], Noted]
    summed: Callable[[list[PyTree]], list[PyTree]] = list

    def __call__(self, flow: Flow, given: Sequence[Any]) -> Noted:
        values, notes = flow.known | dict(zip(flow.inputs, given, strict=True)), []
        for operation in flow.operations:
            if operation.bodies:
                inputs = [values[v] for v in operation.inputs]
                outputs, inside = getattr(self, f"_{operation.name}")(operation, inputs)
            else:
                outputs, inside = self.apply(operation, values)
            values.update(zip(operation.outputs, outputs, strict=True))
            notes += inside
        return [values[v] for v in flow.outputs], notes

    def _scan(self, operation: Operation, inputs: list[Any]) -> Noted:
        _, fixed, start, rows = operation.parts(inputs)

        def advance(carry: list[Any], row: list[Any]) -> PyTree:
            outputs, notes = self(operation.bodies[0], [*fixed, *carry, *row])
            return outputs[: len(carry)], (outputs[len(carry) :], notes)

        options = {name: operation.eqn.params[name] for name in ("length", "reverse", "unroll")}
        end, (stacked, notes) = jax.lax.scan(advance, start, rows, **options)
        return [*end, *stacked], notes

    def _while(self, operation: Operation, inputs: list[Any]) -> Noted:
        (for_test, fixed, start, _), (test, body) = operation.parts(inputs), operation.bodies

        def advance(state: PyTree) -> PyTree:
            carry, notes = self(body, [*fixed, *state[1]])
            (going,), tested = self(test, [*for_test, *carry])
            return going, carry, [*tested, *notes]

        def add(state: PyTree) -> PyTree:
            going, carry, notes = advance(state)
            return going, carry, jax.tree.map(jnp.add, state[2], notes)

        (going,), tested = self(test, [*for_test, *start])
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(advance, (going, start))[2])
        first = jnp.asarray(going), start, [*tested, *blank[len(tested) :]]
        _, end, notes = jax.lax.while_loop(lambda state: state[0], add, first)
        return end, self.summed(notes)

    def _cond(self, operation: Operation, inputs: list[Any]) -> Noted:
        runs = [functools.partial(self.__call__, body) for body in operation.bodies]
        shapes = [jax.eval_shape(run, inputs[1:])[1] for run in runs]

        def branch(index: int) -> Noted:
            notes = jax.tree.map(jnp.zeros_like, shapes)
            outputs, notes[index] = runs[index](inputs[1:])
            return outputs, [x for part in notes for x in part]

        return jax.lax.switch(inputs[0], [functools.partial(branch, i) for i in range(len(runs))])
