"""Find reads past the end of an array that change a function's result.

JAX answers such a read with the nearest entry. `checkify` shows whether there is one, and compiles
only what the indices depend on. But a valid model often reads `times[i + 1]` at its last step and
throws it away. So a twin of the function then gets other values from those reads alone, and the two
are compared.
"""

import functools
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxprs_in_params
from jax.lax import GatherScatterMode
from jaxtyping import Array, Bool, PyTree

from ._sources import JAX, is_installed, line_of
from ._steps import step
from ._tracing import Program, Traced

Read = tuple[str, tuple[int, ...]]  # the user's line, and the shape of the array
Use = Callable[..., PyTree]  # from a function and one scenario's drivers to its results

_ROWS, _MOST_NUMBERS = 128, 2**16
_SPREAD = 1.5  # of the drivers, so that a payoff far out of the money is paid in some row
_MOST_SUSPECTS = 8
_TAKES = "_take", "take_along_axis"
_TWINS: weakref.WeakKeyDictionary[Program, dict[Any, Program]] = weakref.WeakKeyDictionary()


def find_overrun(
    function: Traced, use: Use, shapes: Sequence[tuple[int, ...]], dtype: Any
) -> Read | None:
    """A place where the function reads past an array to some effect, if there is one.

    Args:
        use: a callable PyTree. `use(function, *drivers)` runs the function in one scenario.
        shapes: of those drivers.
    """
    reads = list(dict.fromkeys(_reads(function.program.jaxpr)))
    if not reads:
        return None
    count = min(max(_MOST_NUMBERS // max(sum(map(math.prod, shapes)), 1), 4), _ROWS)
    draw = np.random.default_rng(0).standard_normal
    rows: Any = [(_SPREAD * draw((count, *shape))).astype(dtype) for shape in shapes]

    def matters(chosen: list[Read]) -> bool:
        results = _both(use, function, _twin(function, frozenset(chosen)), rows)
        return not all(map(_agree, *map(jax.tree.leaves, results)))

    if _stays_inside(use, function, rows) or not matters(reads):
        return None
    return next((read for read in reads[:-1][:_MOST_SUSPECTS] if matters([read])), reads[-1])


def _stays_inside(use: Use, function: Traced, rows: list[Array]) -> bool:
    try:
        return not np.asarray(_has_errors(use, function, rows)).any()
    except Exception:  # `checkify` does not serve every kind of loop, but the twin does
        return False


@step
def _has_errors(use: Use, function: Traced, rows: list[Array]) -> Bool[Array, " rows"]:
    def has_error(z: list[Array]) -> Array:
        error, _ = checkify.checkify(lambda z: use(function, *z), checkify.index_checks)(z)
        return jnp.array([x for x in jax.tree.leaves(error) if x.dtype == bool], bool).any()

    return jax.lax.map(has_error, rows)


@step
def _both(use: Use, function: Traced, twin: Traced, rows: list[Array]) -> tuple[PyTree, PyTree]:
    return jax.lax.map(lambda z: (use(function, *z), use(twin, *z)), rows)


def _agree(first: Array, second: Array) -> bool:
    if not isinstance(first.dtype, np.dtype):
        first, second = jax.random.key_data(first), jax.random.key_data(second)
    a, b = np.asarray(first, float), np.asarray(second, float)
    rounding = 1e-5 * np.max(abs(a), axis=0, initial=0, where=np.isfinite(a))
    return bool(np.isclose(a, b, rtol=0, atol=rounding, equal_nan=True).all())


def _reads(jaxpr: Any, caller: str | None = None) -> Iterator[Read]:
    for eqn in jaxpr.eqns:
        if read := _read_of(eqn, caller):
            yield read
        for inner in jaxprs_in_params(eqn.params) if not _is_inside_jax(eqn) else ():
            yield from _reads(inner, _caller_of_take(eqn))


def _caller_of_take(eqn: Any) -> str | None:
    """The reads of `jnp.take` are the user's, though they do not record the user's line."""
    return _own_line(eqn) if eqn.params.get("name") in _TAKES else None


def _own_line(eqn: Any) -> str | None:
    frames = getattr(eqn.source_info.traceback, "frames", ())
    frame = next((x for x in frames if not x.file_name.startswith(JAX)), None)
    if frame is None or is_installed(frame.file_name):
        return None
    return line_of(frame.file_name, frame.line_num)


def _is_inside_jax(eqn: Any) -> bool:
    """Functions such as `jnp.interp` see to their own indices."""
    if eqn.primitive.name != "jit" or eqn.params["name"] in _TAKES:
        return False
    return any(JAX in x.debug_info.func_src_info for x in jaxprs_in_params(eqn.params))


def _read_of(eqn: Any, caller: str | None) -> Read | None:
    """A read at a computed index in the user's own code, unless it says what to do past the end."""
    if eqn.primitive.name == "gather":
        mode, fill = eqn.params["mode"], eqn.params["fill_value"]
        # `vmap` turns a plain `x[i]` into a clipped gather too, but one that drops no axis.
        if mode == GatherScatterMode.CLIP and eqn.params["dimension_numbers"].collapsed_slice_dims:
            return None
        if mode == GatherScatterMode.FILL_OR_DROP and fill is not None and fill == fill:
            return None
    elif eqn.primitive.name != "dynamic_slice":
        return None
    line = caller or _own_line(eqn)
    return None if line is None else (line, eqn.invars[0].aval.shape)


def _twin(function: Traced, reads: frozenset[Read]) -> Traced:
    twins, program = _TWINS.setdefault(function.program, {}), function.program
    if reads not in twins:
        twins[reads] = Program(_with_other_values(program.jaxpr, reads), program.outputs)
    return Traced(twins[reads], function.constants, function.numbers, function.parameters)


def _with_other_values(part: Any, reads: frozenset[Read], caller: str | None = None) -> Any:
    """A jaxpr, or a setting of an equation, in which these reads give other values past the end."""
    if type(part) is tuple:
        return tuple(_with_other_values(x, reads, caller) for x in part)
    if not isinstance(part, Jaxpr | ClosedJaxpr) or reads.isdisjoint(_reads(part, caller)):
        return part
    if not isinstance(part, Jaxpr):
        return ClosedJaxpr(_with_other_values(part.jaxpr, reads, caller), part.consts)

    def changed(eqn: Any) -> Any:
        if _read_of(eqn, caller) not in reads:
            line = _caller_of_take(eqn)
            settings = {name: _with_other_values(x, reads, line) for name, x in eqn.params.items()}
            return eqn.replace(params=settings)
        read = jax.jit(functools.partial(_other_past_the_end, eqn))
        call = jax.make_jaxpr(read)(*(v.aval for v in eqn.invars)).eqns[-1]
        return call.replace(invars=eqn.invars, outvars=eqn.outvars)

    return part.replace(eqns=list(map(changed, part.eqns)))


def _other_past_the_end(eqn: Any, array: Array, *indices: Array) -> Array:
    value = eqn.primitive.bind(array, *indices, **eqn.params)
    if not isinstance(value.dtype, np.dtype):
        other = jax.random.wrap_key_data(
            ~jax.random.key_data(value), impl=jax.random.key_impl(value)
        )
    elif jnp.issubdtype(value.dtype, jnp.inexact):
        other = 3 * jnp.nan_to_num(value) + 0.37
    else:
        other = value ^ jnp.ones_like(value)
    inside = jnp.broadcast_to(_is_inside(eqn, array.shape, *indices), value.shape)
    return jax.lax.select(inside, value, other)


def _is_inside(eqn: Any, shape: tuple[int, ...], *indices: Array) -> Bool[Array, "..."]:
    last = np.subtract(shape, eqn.params["slice_sizes"])
    if eqn.primitive.name == "dynamic_slice":
        starts, axes, spanned = jnp.stack(indices), list(range(len(shape))), ()
    else:
        layout = eqn.params["dimension_numbers"]
        starts, axes, spanned = indices[0], list(layout.start_index_map), layout.offset_dims
    inside = (starts >= 0) & (starts <= np.broadcast_to(last[axes], starts.shape))
    return jnp.expand_dims(inside.all(axis=-1), spanned)
