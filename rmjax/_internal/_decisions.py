"""The decisions in a traced program, and proofs that some of them make no jump.

A decision turns real numbers into something discrete: a comparison, a sign, a rounding, a cast to a
whole number, the place of a maximum. A callback may hide one, and so counts as one. The only other
way to jump is to divide by a number at its kink, as `x / abs(x)` does. An interpolation is a
decision unless its knots are known to be distinct, and it has no other values beyond them.
"""

import functools
import math
import operator
import os
import random
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from ._flow import JAX, RULED_CALLS, Flow, Operation, callers
from ._tracing import GUARD, calls_python, equations

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

COMPARISONS = "lt", "le", "gt", "ge", "eq", "ne"
_STEPS = "sign", "floor", "ceil", "round", "rem"  # decisions whose results are real numbers
# JAX's own continuous functions that choose between formulas, by file or by name.
_SMOOTH_FILE = os.path.join("scipy", "special.py")
_SMOOTH_NAMES = "hypot", "sinc", "logsumexp", "elu", "selu", "quantile", "median"
SIGMOIDS = "logistic", "tanh", "erf", "erfc", "atan"
_KINKS = "abs", "max", "min", "sqrt", "rsqrt", "pow"
_DIVISIONS = {"div": 1, "rsqrt": 0, "pow": 0, "integer_pow": 0}  # with the divisor's place
_KEEP_ZERO = "neg", "mul", "square", "convert_element_type", "broadcast_in_dim", "integer_pow"
_HUGE = 1_234.5  # stands for an infinity that a choice may avoid, as a barrier that is off has
_LOOK_BACK = 64  # operations before a comparison that may have used the numbers that it compares


def _selected(chosen: float, a: float, b: float) -> float:
    if math.isnan(a) or math.isnan(b):  # a check passes the valid one on
        return b if math.isnan(a) else a
    a, b = (math.copysign(_HUGE, x) if math.isinf(x) else x for x in (a, b))
    return a if chosen == 0 else b if chosen == 1 else a + chosen * (b - a)


_ALGEBRA: dict[str, Callable[..., float]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "div": lambda a, b: a / b if b else math.inf,
    "and": operator.mul,
    "or": lambda a, b: a + b - a * b,
    "not": lambda a: 1 - a,
    "select_n": _selected,
    "sqrt": lambda a: abs(a) ** 0.5,
    "convert_element_type": float,
    "broadcast_in_dim": float,
}


def continuous(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a formula whose comparisons only choose between ways to compute the same thing."""

    @functools.wraps(function)
    def _known_to_be_continuous(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return function(*args, **kwargs)

    return _known_to_be_continuous


def stays_whole(eqn: JaxprEqn) -> bool:
    """A continuous formula does, and so does a call with a rule of its own and no decision."""
    is_ruled = eqn.primitive.name in RULED_CALLS and not may_jump(_inside(eqn))
    return is_ruled or interpolates(eqn) or _is_ndtr(eqn) or _is_marked(eqn)


def interpolates(eqn: JaxprEqn) -> bool:
    """Whether it is `jnp.interp`, whose operands are the points, the knots and then the values."""
    return eqn.params.get("name") == "_interp"


def _is_ndtr(eqn: JaxprEqn) -> bool:
    """JAX 0.12 computes the normal distribution function by a rule of its own, and not by `erf`."""
    return eqn.params.get("name") == "ndtr"


def _inside(eqn: JaxprEqn) -> list[JaxprEqn]:
    return [x for jaxpr in jaxprs_in_params(eqn.params) for x in equations(jaxpr)]


def is_real(variable: Any) -> bool:
    return bool(jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.inexact))


def is_decision(eqn: JaxprEqn) -> bool:
    name, operands = eqn.primitive.name, eqn.invars
    if not any(map(is_real, operands)) or name == "is_finite":
        return False
    if interpolates(eqn):
        return not _is_marked(eqn)
    if name == "bitcast_convert_type":
        return any("signbit" in code.co_name for code, _ in callers(eqn))
    if name in COMPARISONS and operands[0] is operands[1]:  # a test for NaN
        return False
    discrete = name in _STEPS or not all(map(is_real, eqn.outvars)) or calls_python(eqn)
    reorders = name == "sort" and len(operands) > 1
    return (discrete or reorders) and not any(jaxprs_in_params(eqn.params)) and not _is_marked(eqn)


def bend_of(eqn: Any, levels_off: bool) -> str | None:
    """The kind of a kink or a sigmoid. A square or an exponential counts if it `levels_off`."""
    name: str | None = eqn.primitive.name
    if not all(jnp.issubdtype(v.aval.dtype, jnp.floating) for v in eqn.invars):
        name = None
    elif _is_ndtr(eqn):
        name = "erf"
    elif name in RULED_CALLS:  # as `jax.nn.relu` and `jax.nn.relu6` are
        ways = {x.primitive.name for x in _inside(eqn)} & {"max", "min"}
        is_plain = len({v.aval.shape for v in (*eqn.invars[:1], *eqn.outvars)}) == len(eqn.outvars)
        name = ("ramp" if len(ways) > 1 else ways.pop()) if ways and is_plain else None
    elif interpolates(eqn):
        name = "interp" if all(v.aval.ndim == 1 < v.aval.size for v in eqn.invars[1:3]) else None
    elif name in ("square", "exp") or eqn.params.get("y") == 2:
        name = ("exp" if name == "exp" else "square") if levels_off else None
    elif name not in ("abs", "max", "min", "clamp", *SIGMOIDS):
        name = None
    return name if name and not _is_marked(eqn, by_us=name in SIGMOIDS) else None


def may_jump(inside: Sequence[JaxprEqn]) -> bool:
    """A quick look at some equations, which passes most formulas that cannot."""
    names = {x.primitive.name for x in inside if _divides(x) or x.primitive.name in _KINKS}
    is_steep = not (names.isdisjoint(_KINKS) or names.isdisjoint(_DIVISIONS))
    return is_steep or any(map(is_decision, inside))


def _divides(eqn: JaxprEqn) -> bool:
    name = eqn.primitive.name
    if name == "pow":
        return not isinstance(power := eqn.invars[1], Literal) or bool(np.any(power.val < 0))
    return name in _DIVISIONS and eqn.params.get("y", -1) < 0


def divisor_of(eqn: JaxprEqn) -> int | None:
    """The place of the operand by which it divides, if any."""
    return _DIVISIONS[eqn.primitive.name] if _divides(eqn) else None


def _is_marked(eqn: JaxprEqn, by_us: bool = False) -> bool:
    """Whether a continuous formula made it: one of rmjax's, or unless `by_us` one of JAX's."""
    for code, _ in callers(eqn):
        file, name = code.co_filename, code.co_name
        if name == "_known_to_be_continuous":
            return True
        is_smooth = file.endswith(_SMOOTH_FILE) or name in _SMOOTH_NAMES
        if file.startswith(JAX) and is_smooth and not by_us:
            return True
    return False


class Algebra:
    """Proofs that a comparison makes no jump, as in `where(x > k, x - k, 0)`.

    Each variable stands for a random number, on which the elementwise arithmetic is done. Where the
    compared numbers are set equal, both outcomes must then give the same results. This is Schwartz
    and Zippel's test of an identity, and holds for all scenarios.
    """

    def __init__(self, flow: Flow) -> None:
        self.flow, self._random, self._drawn = flow, random.Random(0), dict[object, float]()
        self.values = {v: self._draw(v) for v in (*flow.inputs, *flow.known)}
        for v, x in flow.known.items():
            if not isinstance(x, jax.Array) and np.ndim(x) == 0 and np.isrealobj(x):
                self.values[v] = float(x)
        for operation in flow.operations:
            self.values.update(self._results(operation, [self.values[v] for v in operation.inputs]))
        self.last_use = {v: i for i, x in enumerate(flow.operations) for v in x.inputs}
        self.last_use.update(dict.fromkeys(flow.outputs, len(flow.operations)))
        self.divisors = self._zero_divisors()

    def only_checks(self, operation: Operation) -> bool:
        """Whether it puts NaN in place of what is invalid."""
        cases = [math.isnan(self.values[v]) for v in operation.inputs[1:]]
        return operation.name == "select_n" and any(cases)

    def _zero_divisors(self) -> dict[int, list[int]]:
        """By the place of each division that may jump, the variables at whose zeros it does so.

        Such a variable is a factor of the divisor, and somewhere has a kink at 0: it is under an
        `abs`, beside a 0 in a `max` or a `min`, or squared under a root.
        """
        factors: dict[int, frozenset[int]] = {}
        squared: dict[int, frozenset[int]] = {}
        kinks, divisors = set[float](), {}
        for place, operation in enumerate(self.flow.operations):
            name, size = operation.name, {v: abs(self.values[v]) for v in operation.inputs}
            given = [v for v in operation.inputs if size[v] > GUARD]
            if name in ("add", "max") and len(given) == 1 and all(size.values()):
                name = "mul"  # a guard, which leaves the zero where it was
            if name in RULED_CALLS and len(given) == len(operation.outputs) == 1:
                inside = (x.primitive.name for x in _inside(operation.eqn))
                name = "abs" if {*inside} - {"jit"} == {"max"} else name  # as `jax.nn.relu` is
            if _divides(operation.eqn) and not _is_marked(operation.eqn):
                v = operation.inputs[_DIVISIONS[name]]
                divisors[place] = factors.get(v, {v})
            if name not in (*_KINKS, *_KEEP_ZERO) or (name in ("max", "min") and len(given) != 1):
                continue
            (output,), sizes = operation.outputs, [size[v] for v in given]
            own = frozenset(given).union(*(factors.get(v, ()) for v in given))
            twice = name in ("square", "integer_pow") or len(set(sizes)) < len(sizes)
            squares = own if twice else frozenset().union(*(squared.get(v, ()) for v in given))
            factors[output], squared[output] = own, squares
            if name in _KINKS:
                kinks |= {abs(self.values[v]) for v in (own if name in _KINKS[:3] else squares)}
        kinked = {k: [v for v in x if abs(self.values[v]) in kinks] for k, x in divisors.items()}
        return {place: found for place, found in kinked.items() if found}

    def is_harmless(self, place: int) -> bool:
        """Whether the decision at this place is a comparison that provably makes no jump."""
        operation = self.flow.operations[place]
        if operation.name not in COMPARISONS:
            return False
        a, b = (self.values[v] for v in operation.inputs)
        return math.isinf(a + b) or self._agree(place, a, b) or self._agree(place, b, a)

    def _agree(self, place: int, old: float, new: float) -> bool:
        """With `new` in place of `old`, follow both outcomes until they no longer differ."""
        operations, first = self.flow.operations, max(place - _LOOK_BACK, 0)
        worlds: list[dict[int, float]] = [{}, {}]
        needed_until, differing = place, set[int]()
        for index, operation in enumerate(operations[first:], first):
            if index > needed_until:
                return True
            given = [[x.get(v, self.values[v]) for v in operation.inputs] for x in worlds]
            if index == place:
                results = [0.0, 1.0]
            elif _is_elementwise(operation):
                rule = _ALGEBRA[operation.name]
                results = [rule(*(new if x == old else x for x in row)) for row in given]
            elif differing.isdisjoint(operation.inputs):
                continue
            else:
                return False
            (output,) = operation.outputs
            worlds[0][output], worlds[1][output] = results
            follows = index == place or not differing.isdisjoint(operation.inputs)
            if follows and not math.isclose(*results, rel_tol=1e-12):
                differing.add(output)
                needed_until = max(needed_until, self.last_use.get(output, 0))
        return needed_until < len(operations)

    def _results(self, operation: Operation, given: list[float]) -> dict[int, float]:
        if _is_elementwise(operation):
            return {operation.outputs[0]: _ALGEBRA[operation.name](*given)}
        if any(jaxprs_in_params(operation.eqn.params)):
            return {v: self._draw(v) for v in operation.outputs}
        what = operation.name, str(operation.eqn.params), *given
        return {v: self._draw((what, i)) for i, v in enumerate(operation.outputs)}

    def _draw(self, what: object) -> float:
        return self._drawn.setdefault(what, 1 + self._random.random())


def _is_elementwise(operation: Operation) -> bool:
    """Whether `_ALGEBRA` has it, so that each result follows from the numbers in its own place."""
    name, eqn = operation.name, operation.eqn
    operand: Any = eqn.invars[0].aval if eqn.invars else None
    if name == "broadcast_in_dim":
        return not operand.shape
    if name in ("and", "or", "not", "select_n"):
        return operand.dtype == bool and len(eqn.invars) <= 3
    return name in _ALGEBRA and is_real(eqn.outvars[0])
