"""Where the randomness of a traced function comes from, by the flow of its data.

That flow passes through a jump or a hash, where a gradient would not.
"""

import enum
import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params
from jax.typing import DTypeLike

from .._internal._tracing import Traced, equations
from ._indexing import Shape, Use

# Each of these takes its key first.
_DRAWS = "random_bits", "random_gamma", "random_poisson", "rng_bit_generator", "rng_uniform"


class Source(enum.Flag):
    """What a value depends on."""

    NONE = 0
    DRIVERS = enum.auto()
    FIXED_DRAW = enum.auto()


def uses_drivers(function: Traced) -> bool:
    """Whether the result depends on the last argument."""
    jaxpr = function.program.jaxpr
    given = [Source.NONE] * (len(jaxpr.invars) - 1) + [Source.DRIVERS]
    return Source.DRIVERS in _joined(_sources(jaxpr, given))


def draws_from_fixed_key(
    function: Traced, use: Use, shapes: Sequence[Shape], dtype: DTypeLike
) -> bool:
    """Whether the result depends on a draw whose key is the same in every scenario."""
    if not any(eqn.primitive.name in _DRAWS for eqn in equations(function.program.jaxpr)):
        return False
    drivers = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
    jaxpr = jax.make_jaxpr(lambda *z: jax.tree.leaves(use(function, *z)))(*drivers).jaxpr
    return Source.FIXED_DRAW in _joined(_sources(jaxpr, [Source.DRIVERS] * len(drivers)))


def _joined(sources: Sequence[Source]) -> Source:
    return functools.reduce(operator.or_, sources, Source.NONE)


def _sources(jaxpr: Any, given: Sequence[Source]) -> list[Source]:
    """Those of a jaxpr's results, from those of its arguments."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    found = dict(zip(jaxpr.invars, given, strict=True))

    def of(atoms: Sequence[object]) -> list[Source]:
        return [Source.NONE if isinstance(v, Literal) else found.get(v, Source.NONE) for v in atoms]

    for eqn in jaxpr.eqns:
        found.update(zip(eqn.outvars, _through(eqn, of(eqn.invars)), strict=True))
    return of(jaxpr.outvars)


def _through(eqn: JaxprEqn, given: list[Source]) -> list[Source]:
    name, settings, whole = eqn.primitive.name, eqn.params, _joined(given)
    bodies = list(jaxprs_in_params(settings))
    if name in _DRAWS and Source.DRIVERS not in given[0]:
        whole |= Source.FIXED_DRAW
    elif name == "cond":
        branches = (_sources(body, given[1:]) for body in bodies)
        return [_joined((given[0], *each)) for each in zip(*branches, strict=True)]
    elif name == "while":
        test, fixed = settings["cond_nconsts"], settings["body_nconsts"]
        carry = _looped(settings["body_jaxpr"], given[test:], fixed, len(eqn.outvars))
        (length,) = _sources(settings["cond_jaxpr"], given[:test] + carry)
        return [x | length for x in carry]
    elif name == "scan":
        carried = _unstacked(eqn.outvars, bodies[0].outvars)
        fixed = _unstacked(eqn.invars, bodies[0].invars) - carried
        return _looped(bodies[0], given, fixed, carried)
    elif [len(body.invars) for body in bodies] == [len(given)]:
        if len(found := _sources(bodies[0], given)) == len(eqn.outvars):  # a plain call
            return found
    else:
        for body in bodies:
            whole |= _joined(_sources(body, [whole] * len(body.invars)))
    return [whole] * len(eqn.outvars)


def _unstacked(outside: Sequence[Any], inside: Sequence[Any]) -> int:
    """How many of a scan's values have no axis of steps. JAX's versions record that differently."""
    return sum(x.aval.ndim == y.aval.ndim for x, y in zip(outside, inside, strict=True))


def _looped(body: Any, given: list[Source], first: int, count: int) -> list[Source]:
    """The results of a loop that carries `count` of its arguments, from the `first` on."""
    while True:
        results, carry = _sources(body, given), given[first : first + count]
        grown = list(map(operator.or_, carry, results))
        if grown == carry:
            return carry + results[count:]
        given = given[:first] + grown + given[first + count :]
