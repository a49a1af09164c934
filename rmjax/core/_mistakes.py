"""Mistakes that a function's trace shows before it is run. `_trials.py` finds the others."""

import contextlib
import dis
import functools
import gc
import inspect
import itertools
import operator
import os
import random
import re
import sys
from collections.abc import Callable, Sequence
from types import CodeType, ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.export import symbolic_shape
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from jaxtyping import PyTree

from .._internal._flow import JAX, Flow, callers, flow_of, follow, union
from .._internal._tracing import Traced, equations
from .._internal._warnings import held_warnings

NO_ERROR = "JAX raises no error for that, so the model is probably not the one that you meant."
FROZEN = (
    "Scenarios then share such numbers. Take all randomness from the drivers, or from the key that"
    " Problem.from_keys passes. Draw numbers that are meant to be constant outside the function."
)
DRIVERS, FIXED_DRAW = 1, 2  # what may reach a value
# Each of these takes its key first.
DRAWS = "random_bits", "random_gamma", "random_poisson", "rng_bit_generator", "rng_uniform"

_RMJAX = os.path.dirname(os.path.dirname(__file__)) + os.sep
# These see to their own indices, and may go past an end on purpose.
_TRUSTED = re.compile(r"-packages.(equinox|diffrax|lineax|optimistix)\b")
_SEEDING = re.compile(
    r"\b(default_rng|RandomState|(?<=\.)rvs|random\.(seed|Random)|PCG64|MT19937|Philox"
    r"|_?(rng|generator)\.(random|uniform|binomial|poisson|choice|integers|randint))\b"
)
_MARKS = {"LOAD_ATTR": ".", "LOAD_METHOD": ".", "LOAD_DEREF": " "}  # of names that are no globals
_GENERATORS = np.random.Generator, np.random.RandomState, random.Random
_FAR = 1, 720_721, 1_441_441  # the gaps exceed any bound, and are multiples of the usual strides
_SIZE_ARITHMETIC: dict[str, Any] = {"floordiv": operator.floordiv, "mod": operator.mod}


class Source(NamedTuple):
    """The model's line that made an equation, its code and offset, and what it called in JAX."""

    line: str
    code: CodeType
    at: int
    called: CodeType

    def keywords(self) -> str:
        run = [x for x in dis.Bytecode(self.code) if x.offset <= self.at and x.opname != "PRECALL"]
        return str(self.code.co_consts[run[-2].arg or 0]) if run[-2].opcode in dis.hasconst else ""


def users_line(file: str, number: int | None) -> str | None:
    """A line in words, or None if it is a part of JAX, of rmjax or of a trusted library."""
    is_trusted = file.startswith((JAX, _RMJAX)) or _TRUSTED.search(file)
    return None if is_trusted else f"line {number} of {os.path.basename(file)}"


def source_of(eqn: JaxprEqn) -> Source | None:
    for (called, _), (code, place) in itertools.pairwise(callers(eqn)):
        if not code.co_filename.startswith(JAX):
            number = next((x for _, end, x in code.co_lines() if place < end), None)
            line = users_line(code.co_filename, number)
            return None if line is None else Source(line, code, place, called)
    return None


def require_constant_indices(name: str, jaxpr: Jaxpr, examples: PyTree) -> None:
    """Refuse a constant index beyond an axis, such as `z[3]` of two drivers."""
    written = {}  # JAX selects between an index as it was written, and that plus the size
    for eqn in jaxpr.eqns:
        if eqn.primitive.name == "select_n" and isinstance(eqn.invars[1], Literal):
            written[id(eqn.outvars[0])] = eqn.invars[1].val
        elif eqn.primitive.name == "dynamic_slice":
            for v, size in zip(eqn.invars[1:], shape_of(eqn.invars[0]), strict=True):
                if size and not -size <= (index := int(written.get(id(v), 0))) < size:
                    shapes = (str(getattr(x, "shape", ())) for x in jax.tree.leaves(examples))
                    raise ValueError(
                        f"`{name}` reads index {index} of an axis of size {size}. Are the drivers"
                        f" and the state large enough? The arguments' shapes: {', '.join(shapes)}."
                    )
        for inner in jaxprs_in_params(eqn.params):
            require_constant_indices(name, inner, examples)


def shape_of(variable: Any) -> tuple[Any, ...]:
    return tuple(variable.aval.shape)


def require_whole_slices(
    name: str, function: Callable[..., PyTree], examples: Sequence[PyTree]
) -> None:
    """Refuse a slice that asks for more drivers than there are. They are the last example.

    Python cuts `z[:4]` of two drivers short before JAX records it. So each axis in turn gets a
    symbolic size `n` of at least its own, and the slice then has the size `min(n, 4)`. That trace
    ends where the function needs the number itself, which it may well use to limit its slices.
    """
    *others, drivers = examples

    def as_far_as_it_goes(*arguments: PyTree) -> None:
        with contextlib.suppress(Exception), held_warnings(Warning):
            function(*arguments)

    def longer(axis: int, x: PyTree) -> PyTree:
        shape = list(getattr(x, "shape", ()))
        if len(shape) != drivers.ndim or shape[axis] != drivers.shape[axis]:
            return x
        shape[axis] += symbol - 1
        return jax.ShapeDtypeStruct(shape, x.dtype)

    (symbol,) = symbolic_shape("N")  # it is at least 1
    for axis in range(drivers.ndim):
        # More factors also widen a state that is the path so far.
        state = jax.tree.map(functools.partial(longer, axis), others) if axis else others
        closed, *_ = eqx.filter_make_jaxpr(as_far_as_it_goes)(*state, longer(axis, drivers))
        gc.collect(1)  # JAX leaves cycles, whose copies of NumPy's arrays would hide later changes
        for eqn in equations(closed.jaxpr):
            is_cut = eqn.primitive.name == "gather" and any(map(_is_cut, shape_of(eqn.outvars[0])))
            # Only a subscript counts, which is the operator `op`. A function such as `fft` may pad.
            if is_cut and (source := source_of(eqn)) and source.called.co_name == "op":
                raise ValueError(
                    f"`{name}` takes a slice past the end of an array, at {source.line}, and so"
                    f" gets fewer numbers than it asks for. {NO_ERROR} Enlarge the drivers' shape,"
                    f" which is {drivers.shape}. To take fewer on purpose, write"
                    " x[: min(n, len(x))]."
                )


def _is_cut(size: object) -> bool:
    """Whether a symbolic size is off the straight line that it follows for very many drivers."""
    if not re.search("min|max", formula := str(size)):
        return False
    own, far, further = (
        eval(formula.replace("^", "**"), _SIZE_ARITHMETIC | {"N": n}) for n in _FAR
    )
    return bool(own != 2 * far - further)


def require_no_seed(name: str, function: Traced | None, *untraced: CodeType) -> None:
    """In a trace, a draw from a seeded generator of NumPy's or Python's is a number like any other.

    But the trace shows places that the code has come to. What it cannot have skipped on its way,
    helpers included, may not seed a generator, or read one that its module holds.
    """
    places = {x for y in equations(function.program.jaxpr) for x in callers(y)} if function else ()
    loaded = [x for x in list(sys.modules.values()) if type(x) is ModuleType]
    modules = {vars(x).get("__file__"): x for x in loaded}
    for code in (codes := [*dict(places), *untraced]):
        if line := users_line(code.co_filename, code.co_firstlineno):
            names, resume, reached = [], 0, [place for owner, place in places if owner == code]
            for x in dis.Bytecode(code):  # a jump or a return may skip all but a place
                end = x.argval if x.opcode in dis.hasjrel else sys.maxsize * ("RETURN" in x.opname)
                resume = resume if any(x.offset < y < end for y in reached) else max(resume, end)
                if x.offset >= resume and (x.opcode in dis.hasname or x.opname == "LOAD_DEREF"):
                    names.append(_MARKS.get(x.opname, "") + x.argval)
            held = vars(modules.get(code.co_filename, sys.modules["__main__"]))  # or a notebook's
            own_class = getattr(held.get(code.co_qualname.split(".")[0]), "__dict__", {})
            held = held | {f".{attribute}": x for attribute, x in own_class.items()}
            is_read = any(isinstance(held.get(x), _GENERATORS) for x in names)
            if is_read or _SEEDING.search(" ".join(names).replace(" .", ".")):
                raise ValueError(
                    f"`{name}` {'draws from' if is_read else 'seeds'} a generator of random"
                    f" numbers, in the function at {line}. {FROZEN}"
                )
            helpers = {x.__code__ for x in map(held.get, names) if places and inspect.isfunction(x)}
            codes += {x for x in helpers if "-packages" not in x.co_filename} - set(codes)


def uses_drivers(function: Traced) -> bool:
    """Whether the result depends on the last argument."""
    flow = flow_of(function.program.jaxpr)
    return bool(reaching(flow, [0] * (len(flow.inputs) - 1) + [DRIVERS]) & DRIVERS)


def reaching(flow: Flow, given: list[int]) -> int:
    """What reaches a flow's results: the drivers, or a draw from a key that they do not reach."""

    def through(flow: Flow, place: int, bits: dict[int, int]) -> list[int]:
        operation = flow.operations[place]
        inputs = [bits[v] for v in operation.inputs]
        is_fixed = operation.name in DRAWS and not inputs[0] & DRIVERS
        return [union(inputs) | FIXED_DRAW * is_fixed] * len(operation.outputs)

    return union(follow(flow, given, through))
