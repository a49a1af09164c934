"""Ramps: continuous stand-ins for a jump, such as a tight call spread or a steep sigmoid.

The derivative of a path is right for them, but nearly all of it lies on the few paths that fall on
the ramp. A ramp bends one way and then the other, so the traced program shows where one may be.
How steep it is depends on values. Every path shows that, though none may fall on it: if each bend
lets a little of its slope through, the large slopes no longer cancel or vanish.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._checks import is_traced
from ._decisions import COMPARISONS, SIGMOIDS, bend_of, divisor_of, is_decision, is_real
from ._flow import Flow, Interpreter, Noted, Operation, follow, union

# What is known of a variable is a set of these bits, and then of the parameters that reach it.
_RANDOM, _MASK, _POSITIVE, _NEGATIVE, _CONVEX, _CONCAVE, _FIRST = (1 << i for i in range(7))
_SIGNS, _BENT = _POSITIVE | _NEGATIVE, _CONVEX | _CONCAVE
_SIGMOIDS = *SIGMOIDS, "exp"  # as in 1 / (1 + exp(x)) and exp(-abs(x))
_ONE_WAY = {"max": _CONVEX, "abs": _CONVEX, "min": _CONCAVE}
_CONDITION = "condition"  # a choice that no parameter moves, which may hide a ramp if it is rare
_CHOICES = "select_n", "mul", _CONDITION  # a comparison chooses, as in `(x > k) * (x - k)`
_KEEP_MASK = "convert_element_type", "broadcast_in_dim", "not", "and", "or"
_NEVER_NEGATIVE = "exp", "abs", "sqrt", "square", "logistic"
_SATURATED = 110.0  # a sigmoid whose argument is often larger is nearly a step


class Ramps:
    """The bends that some parameters move in a flow of those and then the drivers.

    Args:
        harmless: the results of the comparisons that make a kink and no jump.

    Attributes:
        moved_by: for each array of the parameters, whether it reaches bends that may form a ramp.
    """

    def __init__(self, flow: Flow, harmless: set[int]) -> None:
        self._flow, self._harmless, self._moving = flow, harmless, 0
        self._guarded = _guarded(operations := list(flow.walk()))
        self._rooted = _rooted(operations) - self._guarded
        self._bends: dict[int, tuple[str, int]] = {}  # by result: its kind, and its mask's place
        given = [_FIRST << i for i in range(len(flow.inputs) - 1)]
        follow(flow, [x | _SIGNS for x in (*given, _RANDOM)], self._through)
        self.moved_by = tuple(bool(self._moving & bit) for bit in given)

    def side(self, operation: Operation, values: dict[int, Any]) -> tuple[Array, Array] | None:
        """Which side of a bend a path is on, and its margin. It is None if that has no use."""
        bend = self._moving and operation.outputs and self._bends.get(operation.outputs[0])
        if not bend or bend[0] == _CONDITION:
            return None
        margin = self._margin(operation, values)
        return margin > 0, margin

    def leaking(
        self, parameters: list[Array], z: Array, width: Array, leak: Array, least: Array
    ) -> Array:
        """The flow's first result, whose bends each leak a share of their slope, up or down.

        Args:
            width: a factor on the drivers `z`. Above 1, conditions leak too.
            least: a guarded divisor is put at its least, where its slope is.
        """

        def apply(operation: Operation, values: dict[int, Any]) -> Noted:
            outputs = operation(values)
            if not outputs or (name := operation.outputs[0]) not in self._bends:
                return outputs, []
            result, margin = outputs[0], self._margin(operation, values)
            held = jax.lax.stop_gradient(margin)
            hides, kind = leak > 0, self._bends[name][0]
            if kind in _SIGMOIDS:
                hides &= abs(held) > width * _SATURATED
            elif kind == _CONDITION:
                hides &= width > 1
            if name in self._guarded and kind not in _CHOICES:
                result = jnp.where(hides & least, 0, result)
            leaked = jnp.where(hides, leak * _random_sign(held, name) * (margin - held), 0)
            return [result + jnp.nan_to_num(leaked).astype(result.dtype)], []

        return Interpreter(apply)(self._flow, [*parameters, width * z])[0][0]

    def _margin(self, operation: Operation, values: dict[int, Any]) -> Array:
        """A number that is 0 at the bend, and has the slope that starts or ends there."""
        (kind, mask), x = self._bends[operation.outputs[0]], [values[v] for v in operation.inputs]
        if kind == "interp":
            slopes = jnp.diff(x[2]) / jnp.diff(x[1])
            steepest = jnp.argmax(abs(jnp.nan_to_num(slopes)))
            margin = jax.lax.stop_gradient(slopes[steepest]) * (x[0] - jnp.asarray(x[1])[steepest])
        elif kind == "square":
            margin = x[0] * abs(x[0])
        else:
            x = [y for place, y in enumerate(x) if place != mask]
            margin = x[0] - x[1] if len(x) > 1 else x[0]
        return jnp.broadcast_to(margin, operation.eqn.outvars[0].aval.shape)

    def _through(self, flow: Flow, place: int, bits: dict[int, int]) -> list[int]:
        operation = flow.operations[place]
        if not operation.outputs:
            return []
        name, first = operation.name, operation.outputs[0]
        given = [_signs(flow.known[v]) if v in flow.known else bits[v] for v in operation.inputs]
        reached, bent = union(given), [x for x in given if x & _BENT]
        is_moved = bool(reached & _RANDOM) and reached >= _FIRST
        plain = reached & ~(_SIGNS | _BENT | _MASK * (name not in _KEEP_MASK))
        if not is_real(operation.eqn.outvars[0]):  # a mask is bent if it makes a kink
            compares_counts = not any(map(is_real, operation.eqn.invars))
            is_choice = name in COMPARISONS and (compares_counts or is_decision(operation.eqn))
            own = _MASK | _BENT * (first in self._harmless) if is_choice else 0
            own |= reached & _BENT * (name in _KEEP_MASK)
            return [plain | _POSITIVE | own * bool(reached & _RANDOM)] * len(operation.outputs)

        shape = _combined(name, given)
        levels_off = first in self._guarded or (name == "exp" and bool(shape & _CONCAVE))
        kind = bend_of(operation.eqn, levels_off)
        masks = [i for i, x in enumerate(given) if x & _MASK]
        if name in _CHOICES and masks and len(given) <= 3:
            kind = name if given[masks[0]] >= _FIRST else _CONDITION
        is_ramp = len(bent) > 1 or _size(operation.eqn.outvars) < _size(operation.eqn.invars)
        is_ramp = is_ramp and shape & _BENT == _BENT
        if kind and is_moved and first not in self._rooted:
            self._bends[first] = kind, masks[0] if kind in _CHOICES else -1
            if kind not in _CHOICES:
                shape |= _BENT if first in self._guarded else _ONE_WAY.get(kind, _BENT)
                is_ramp = shape & _BENT == _BENT
        if is_ramp:
            self._moving |= reached
        return [plain | shape] * len(operation.outputs)


def _combined(name: str, given: list[int]) -> int:
    """A result's signs and bends. Those of an operand without a sign may be either."""
    if name in ("mul", "div", "dot_general"):
        pairs = zip(given, (x if x & _SIGNS else _SIGNS for x in given[::-1]), strict=True)
        given = [x * bool(y & _POSITIVE) | _negated(x) * bool(y & _NEGATIVE) for x, y in pairs]
    elif name in ("neg", "sub"):
        given = [*given[:-1], _negated(given[-1])]
    shape = union(given) & (_SIGNS | _BENT)
    return shape & _BENT | _POSITIVE if name in _NEVER_NEGATIVE else shape


def _negated(bits: int) -> int:
    return (bits & (_POSITIVE | _CONVEX)) << 1 | (bits & (_NEGATIVE | _CONCAVE)) >> 1


def _signs(value: Any) -> int:
    if is_traced(value) or not jnp.issubdtype(jax.typeof(value).dtype, jnp.number):
        return _SIGNS
    is_negative = np.real(np.asarray(value)) < 0
    return _NEGATIVE * bool(is_negative.any()) | _POSITIVE * (not is_negative.all())


def _size(variables: list[Any]) -> int:
    return max((v.aval.size for v in variables), default=0)


def _guarded(operations: list[Operation]) -> set[int]:
    """The terms of the sums that divide, under a root or not, as `abs(x)` in `x / (abs(x) + w)`."""
    divisors = {x.inputs[place] for x in operations if (place := divisor_of(x.eqn)) is not None}
    divisors |= {x.inputs[0] for x in operations if x.name == "sqrt" and x.outputs[0] in divisors}
    return {v for x in operations if x.name == "add" and x.outputs[0] in divisors for v in x.inputs}


def _rooted(operations: list[Operation]) -> set[int]:
    """What stands under a root, as a floored variance does. It is steep, but makes no jump."""
    found: set[int] = set()
    for x in reversed(operations):
        if x.name == "sqrt" or (x.name in ("add", "mul", "div") and x.outputs[0] in found):
            found.update(x.inputs)
    return found


def _random_sign(x: Array, salt: int) -> Array:
    """A hash of each number's digits, which so differs between a loop's steps too."""
    bits = jax.lax.bitcast_convert_type(x.astype(np.float32), np.uint32) + np.uint32(salt)
    bits *= np.uint32(2_654_435_761)
    return jnp.where((bits ^ bits >> 15) * np.uint32(2_246_822_519) >> 31, 1, -1)
