"""Find where a user's function reads beyond an array, which JAX allows without an error.

JAX answers an index past the end with the nearest entry, and cuts a slice short. Each of the three
functions `find_...` reads the traced program for one form of this mistake.
"""

import functools
import math
import operator
import os
import sysconfig
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from jax.lax import GatherScatterMode
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, PyTree

from .._internal._steps import step
from .._internal._tracing import Program, Traced, equations
from .._internal._warnings import held_warnings

Shape = tuple[int, ...]
Use = Callable[..., PyTree]  # `use(function, *drivers)` runs a function in one scenario

_JAX = os.path.dirname(jax.__file__) + os.sep
_INSTALLED = (
    *(sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib")),
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    "<frozen ",
)
# What JAX applies to a Python index on its way to a slice.
_INDEX_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "lt": operator.lt,
    "select_n": lambda which, *cases: cases[int(which)],
    "convert_element_type": lambda value: value,
}
_TAKES = "_take", "take_along_axis"  # these read for the user, but do not record the user's line
_TRIAL_ROWS, _TRIAL_NUMBERS = 128, 2**16  # the most scenarios to try, and the most drivers in all
_TRIAL_SPREAD = 1.5  # of the drivers, so that a payoff far out of the money is paid in some row
_MOST_SUSPECTS = 8  # reads that are tried alone, since each costs a compilation
_DOZEN, _MOST_DOZENS = 12, 32  # drivers are added by dozens, which most reshapes can divide
_SPARE_EQUATIONS = 512  # what a Python loop over added drivers may add to a trace
# They are kept so that a model with new parameters finds its compiled check again.
_TWINS = weakref.WeakKeyDictionary[Program, dict[frozenset["Read"], Program]]()


class Read(NamedTuple):
    """A read at a computed index: the user's line, and the shape of the array."""

    line: str
    shape: Shape


class Slice(NamedTuple):
    """A slice along one axis, with the distances of its two bounds from each end of the axis."""

    line: str
    size: int
    distances: tuple[int, ...]


def users_line(file: str, number: int | None) -> str | None:
    """A line in words, or None if it is a part of Python, of rmjax or of an installed package."""
    if file.startswith(_INSTALLED) or "site-packages" in file or "dist-packages" in file:
        return None
    return f"line {number} of {os.path.basename(file)}"


def find_constant_indices(jaxpr: Jaxpr) -> Iterator[tuple[int, int]]:
    """Each constant index beyond an axis, such as `z[3]` of two drivers, and the axis's size."""
    constants: dict[object, Any] = {}
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        values = [v.val if isinstance(v, Literal) else constants.get(v) for v in eqn.invars]
        if name in _INDEX_ARITHMETIC and all(value is not None for value in values):
            constants[eqn.outvars[0]] = _INDEX_ARITHMETIC[name](*values)
        elif name == "dynamic_slice":
            axes = zip(values[1:], eqn.params["slice_sizes"], _shape_read(eqn), strict=True)
            for start, length, size in axes:
                if start is not None and length == 1 and not 0 <= start < size:
                    yield int(start if start > 0 else start - size), size
        for inner in jaxprs_in_params(eqn.params):
            yield from find_constant_indices(inner)


def find_short_slices(
    function: Callable[..., PyTree], examples: Sequence[PyTree], traced: Traced
) -> Iterator[tuple[str, int, int]]:
    """The line, reach and axis's size of each slice that asks for more drivers than there are.

    Python cuts `z[:4]` of two drivers short before JAX records it. So the function is traced again
    with more drivers, twice. A bound that stays where it is both times is a constant of the model.
    Nothing is found in a function that only accepts the given number of drivers.
    """
    count = max(sum(1 for _ in equations(traced.program.jaxpr)), 1)
    for axis, size in enumerate(examples[-1].shape):
        added = _DOZEN * min(max(_SPARE_EQUATIONS * size // count // _DOZEN, 1), _MOST_DOZENS)
        first = _slices_with_more_drivers(function, examples, axis, added)
        second = first and _slices_with_more_drivers(function, examples, axis, 2 * added)
        for one, other in zip(first, second, strict=True) if len(first) == len(second) else ():
            fixed = [a for a, b in zip(one.distances, other.distances, strict=True) if a == b]
            if other.size - one.size == added and max(fixed, default=0) > one.size - added:
                yield one.line, max(fixed), one.size - added


def _slices_with_more_drivers(
    function: Callable[..., PyTree], examples: Sequence[PyTree], axis: int, added: int
) -> list[Slice]:
    """The user's slices of two or more entries. The drivers are the last of the examples."""
    *others, drivers = examples

    def longer(x: PyTree) -> PyTree:
        shape = getattr(x, "shape", ())
        if len(shape) != drivers.ndim or shape[axis] != drivers.shape[axis]:
            return x
        return jax.ShapeDtypeStruct(
            tuple(n + added * (k == axis) for k, n in enumerate(shape)), x.dtype
        )

    # More factors also widen a state that is the path so far.
    arguments = *(jax.tree.map(longer, others) if axis else others), longer(drivers)
    try:
        with held_warnings(Warning):
            jaxpr = eqx.filter_make_jaxpr(lambda *x: function(*x))(*arguments)[0].jaxpr
    except Exception:  # a model may refuse other shapes in any way
        return []
    slices = []
    for eqn in equations(jaxpr):
        if eqn.primitive.name == "slice" and (line := _line_of(eqn)):
            starts, stops = eqn.params["start_indices"], eqn.params["limit_indices"]
            reads = map(range, starts, stops, eqn.params["strides"] or [1] * len(starts))
            for read, size in zip(reads, _shape_read(eqn), strict=True):
                if 1 < len(read) < size:
                    distances = read.start, read[-1] + 1, size - read.start, size - read.stop
                    slices.append(Slice(line, size, distances))
    return slices


def find_overrun(
    function: Traced, use: Use, shapes: Sequence[Shape], dtype: DTypeLike
) -> Read | None:
    """A read at a computed index that goes past an array's end, and changes the result.

    `checkify` shows whether any read goes past, and compiles only what the indices depend on. But
    a valid model often reads `times[i + 1]` at its last step and throws it away. So a twin of the
    function then gets other values from such reads alone, and the two results are compared.

    Args:
        use: a callable PyTree, which takes drivers of these `shapes` after the function.
    """
    reads = list(dict.fromkeys(_reads(function.program.jaxpr)))
    if not reads:
        return None
    count = min(max(_TRIAL_NUMBERS // max(sum(map(math.prod, shapes)), 1), 4), _TRIAL_ROWS)
    draw = np.random.default_rng(0).standard_normal
    rows = [(_TRIAL_SPREAD * draw((count, *shape))).astype(dtype) for shape in shapes]

    def matters(chosen: list[Read]) -> bool:
        results = _run_both(use, function, _twin(function, frozenset(chosen)), rows)
        return not all(map(_agree, *map(jax.tree.leaves, results)))

    if _stays_inside(use, function, rows) or not matters(reads):
        return None
    return next((read for read in reads[:-1][:_MOST_SUSPECTS] if matters([read])), reads[-1])


def _stays_inside(use: Use, function: Traced, rows: list[np.ndarray]) -> bool:
    try:
        return not np.asarray(_has_errors(use, function, rows)).any()
    except Exception:  # `checkify` does not serve every kind of loop, but the twin does
        return False


@step
def _has_errors(use: Use, function: Traced, rows: list[np.ndarray]) -> Bool[Array, " rows"]:
    def has_error(z: list[Array]) -> Array:
        error, _ = checkify.checkify(lambda z: use(function, *z), checkify.index_checks)(z)
        return jnp.array([x for x in jax.tree.leaves(error) if x.dtype == bool], bool).any()

    return jax.lax.map(has_error, rows)


@step
def _run_both(use: Use, function: Traced, twin: Traced, rows: list[np.ndarray]) -> PyTree:
    return jax.lax.map(lambda z: (use(function, *z), use(twin, *z)), rows)


def _agree(first: Array, second: Array) -> bool:
    if not isinstance(first.dtype, np.dtype):
        first, second = jax.random.key_data(first), jax.random.key_data(second)
    a, b = np.asarray(first, float), np.asarray(second, float)
    rounding = 1e-5 * np.max(abs(a), axis=0, initial=0, where=np.isfinite(a))
    return bool(np.isclose(a, b, rtol=0, atol=rounding, equal_nan=True).all())


def _shape_read(eqn: JaxprEqn) -> Shape:
    return getattr(eqn.invars[0].aval, "shape", ())


def _line_of(eqn: JaxprEqn) -> str | None:
    """The line that called JAX, if it is the user's."""
    frames = getattr(eqn.source_info.traceback, "frames", ())
    frame = next((x for x in frames if not x.file_name.startswith(_JAX)), None)
    return None if frame is None else users_line(frame.file_name, frame.line_num)


def _line_of_take(eqn: JaxprEqn) -> str | None:
    return _line_of(eqn) if eqn.params.get("name") in _TAKES else None


def _reads(jaxpr: Jaxpr | ClosedJaxpr, caller: str | None = None) -> Iterator[Read]:
    for eqn in jaxpr.eqns:
        if read := _read_of(eqn, caller):
            yield read
        for inner in jaxprs_in_params(eqn.params):
            # Functions such as `jnp.interp` see to their own indices.
            is_jax = eqn.primitive.name == "jit" and _JAX in inner.debug_info.func_src_info
            if not is_jax or eqn.params["name"] in _TAKES:
                yield from _reads(inner, _line_of_take(eqn))


def _read_of(eqn: JaxprEqn, caller: str | None) -> Read | None:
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
    line = caller or _line_of(eqn)
    return None if line is None else Read(line, _shape_read(eqn))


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

    def changed(eqn: JaxprEqn) -> JaxprEqn:
        if _read_of(eqn, caller) not in reads:
            line = _line_of_take(eqn)
            settings = {name: _with_other_values(x, reads, line) for name, x in eqn.params.items()}
            return eqn.replace(params=settings)
        read = jax.jit(functools.partial(_other_past_the_end, eqn))
        call = jax.make_jaxpr(read)(*(v.aval for v in eqn.invars)).eqns[-1]
        return call.replace(invars=eqn.invars, outvars=eqn.outvars)

    return part.replace(eqns=list(map(changed, part.eqns)))


def _other_past_the_end(eqn: JaxprEqn, array: Array, *indices: Array) -> Array:
    """The equation's read where it is inside the array, and elsewhere some other value."""
    value = eqn.primitive.bind(array, *indices, **eqn.params)
    if not isinstance(value.dtype, np.dtype):
        other = jax.random.wrap_key_data(
            ~jax.random.key_data(value), impl=jax.random.key_impl(value)
        )
    elif jnp.issubdtype(value.dtype, jnp.inexact):
        other = 3 * jnp.nan_to_num(value) + 0.37  # any change will do that no round number survives
    else:
        other = value ^ jnp.ones_like(value)
    if eqn.primitive.name == "dynamic_slice":
        starts, axes, spanned = jnp.stack(indices), list(range(array.ndim)), ()
    else:
        layout = eqn.params["dimension_numbers"]
        starts, axes, spanned = indices[0], list(layout.start_index_map), layout.offset_dims
    last = np.broadcast_to(np.subtract(array.shape, eqn.params["slice_sizes"])[axes], starts.shape)
    inside = jnp.expand_dims(((starts >= 0) & (starts <= last)).all(axis=-1), spanned)
    return jax.lax.select(jnp.broadcast_to(inside, value.shape), value, other)
