"""Find where a user's function reads or writes beyond an array, which JAX allows without an error.

JAX answers an index past the end with the nearest entry, drops a write there, and cuts a slice
short. Each of the functions `find_...` reads the traced program for one form of this mistake, or
for a step that a model cannot take.
"""

import functools
import math
import operator
import os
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

from .._internal._arrays import replace
from .._internal._checks import is_traced, require
from .._internal._steps import step
from .._internal._tracing import Program, Traced, equations
from .._internal._warnings import held_warnings
from ._formulas import TOO_LONG
from ._watching import Watched, users_line

Shape = tuple[int, ...]
Use = Callable[..., PyTree]  # `use(function, *drivers)` runs a function in one scenario

_JAX = os.path.dirname(jax.__file__) + os.sep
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
_STAND_INS = 0.5, 100  # for parameters without values: like a volatility, and like a strike
_MOST_SUSPECTS = 8  # reads that are tried alone, since each costs a compilation
_DOZEN, _MOST_DOZENS = 12, 32  # drivers are added by dozens, which most reshapes can divide
_SPARE_EQUATIONS = 512  # what a Python loop over added drivers may add to a trace
# They are kept so that a model with new parameters finds its compiled check again.
_TWINS = weakref.WeakKeyDictionary[Program, dict[frozenset["Read"], Program]]()


class Read(NamedTuple):
    """A read or a write at a computed index: the user's line, and the shape of the array."""

    line: str
    shape: Shape
    writes: bool


class Slice(NamedTuple):
    """A slice along one axis, with the distances of its two bounds from each end of the axis."""

    line: str
    size: int
    distances: tuple[int, ...]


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
    function: Callable[..., PyTree],
    examples: Sequence[PyTree],
    traced: Traced,
    seen: Watched | None,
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
            reach, length = max(fixed, default=0), one.size - added
            is_short = other.size - one.size == added and reach > length
            # The line passes no such bound in `z[: min(4, len(z))]`, or if JAX slices for it.
            asked = [reach] if seen is None else [x for at, x in seen.bounds if at == one.line]
            whole = (int(x) for x in asked if isinstance(x, int | np.integer))
            if is_short and any(abs(x) > length for x in whole):
                yield one.line, reach, length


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
    function: Traced, use: Use, shapes: Sequence[Shape], dtype: DTypeLike, writes: set[str]
) -> Read | None:
    """A read at a computed index that goes past an array's end, and changes the result.

    `checkify` shows whether any read goes past, and compiles only what the indices depend on. But
    a valid model often reads `times[i + 1]` at its last step and throws it away. So a twin of the
    function then gets other values from such reads alone, and the two results are compared.

    Traced parameters get stand-ins, and what is found with those needs `confirm_overrun`.

    Args:
        use: a callable PyTree, which takes drivers of these `shapes` after the function.
        writes: the lines whose writes count too. Any entry that they drop changes the twin.
    """
    every = dict.fromkeys(_reads(function.program.jaxpr))
    reads = [x for x in every if not x.writes or x.line in writes]
    if not reads:
        return None
    if is_traced(model := (function, use)):
        trials = (jax.tree.map(functools.partial(_stand_in, x), model) for x in _STAND_INS)
        # A loop might never end on other parameters than its own.
        safe = (x for x in trials if not is_traced(x) and not function.program.iterates)
        found = (find_overrun(x, y, shapes, dtype, writes) for x, y in safe)
        return next(filter(None, found), None)
    rows = _trial_rows(shapes, dtype)

    def matters(chosen: list[Read]) -> bool:
        results = _run_both(use, function, _twin(function, frozenset(chosen)), rows)
        return not all(map(_agree, *map(jax.tree.leaves, results)))

    if _stays_inside(use, function, rows) or not matters(reads):
        return None
    return next((read for read in reads[:-1][:_MOST_SUSPECTS] if matters([read])), reads[-1])


def confirm_overrun(
    function: Traced, use: Use, shapes: Sequence[Shape], dtype: DTypeLike, read: Read, message: str
) -> None:
    """Have the caller's traced program raise an error as it runs, if this read changes a result."""

    def compare(*results: PyTree) -> None:
        require(all(map(_agree, *map(jax.tree.leaves, results))), message)

    twin = _twin(function, frozenset([read]))
    jax.debug.callback(compare, *_run_both(use, function, twin, _trial_rows(shapes, dtype)))


def _stand_in(value: float, x: Any) -> Any:
    is_number = is_traced(x) and isinstance(x.dtype, np.dtype)
    return np.full(x.shape, value, x.dtype) if is_number else x


def _trial_rows(shapes: Sequence[Shape], dtype: DTypeLike) -> list[np.ndarray]:
    count = min(max(_TRIAL_NUMBERS // max(sum(map(math.prod, shapes)), 1), 4), _TRIAL_ROWS)
    draw = np.random.default_rng(0).standard_normal
    return [(_TRIAL_SPREAD * draw((count, *shape))).astype(dtype) for shape in shapes]


def find_long_step(
    function: Traced, use: Use, shapes: Sequence[Shape], dtype: DTypeLike
) -> str | None:
    """Why `limit_step` refuses a step of the central scenario, whose drivers are all 0."""
    if not _has_limits(function.program):
        return None
    error = _failed_limit(use, function, [np.zeros(shape, dtype) for shape in shapes]).get()
    return error and error.removesuffix(" (`check` failed)")


@functools.lru_cache(maxsize=16)
def _has_limits(program: Program) -> bool:
    return any(map(_is_limit, equations(program.jaxpr)))


def _is_limit(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name == "name" and eqn.params["name"].startswith(TOO_LONG)


@functools.partial(step, work="brief")
def _failed_limit(use: Use, function: Traced, z: list[np.ndarray]) -> checkify.Error:
    """Only what the limits depend on is compiled."""

    def checked(eqn: JaxprEqn, excess: Array) -> Array:
        checkify.check(~(excess > 1).any(), eqn.params["name"])
        return excess

    twin = _rewritten(function, lambda eqn, _: _is_limit(eqn), checked)
    return checkify.checkify(lambda z: use(twin, *z))(z)[0]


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
    writes = eqn.primitive.name.startswith("scatter")
    if eqn.primitive.name == "gather":
        mode, fill = eqn.params["mode"], eqn.params["fill_value"]
        # `vmap` turns a plain `x[i]` into a clipped gather too, but one that drops no axis.
        if mode == GatherScatterMode.CLIP and eqn.params["dimension_numbers"].collapsed_slice_dims:
            return None
        if mode == GatherScatterMode.FILL_OR_DROP and fill is not None and fill == fill:
            return None
    elif not (writes or eqn.primitive.name == "dynamic_slice"):
        return None
    line = caller or _line_of(eqn)
    return None if line is None else Read(line, _shape_read(eqn), writes)


def _twin(function: Traced, reads: frozenset[Read]) -> Traced:
    """The function, but for other values from these reads where they go past the end."""
    twins = _TWINS.setdefault(function.program, {})
    if reads not in twins:
        twin = _rewritten(function, lambda *x: _read_of(*x) in reads, _other_past_the_end)
        twins[reads] = twin.program
    return replace(function, program=twins[reads])


def _rewritten(
    function: Traced, chosen: Callable[[JaxprEqn, str | None], bool], new: Callable[..., Array]
) -> Traced:
    """The function with `new(equation, *arguments)` for each chosen equation, in loops too."""

    def holds_any(jaxpr: Any, caller: str | None) -> bool:
        return any(
            chosen(eqn, caller)
            or any(holds_any(x, _line_of_take(eqn)) for x in jaxprs_in_params(eqn.params))
            for eqn in jaxpr.eqns
        )

    def rewrite(part: Any, caller: str | None) -> Any:
        if type(part) is tuple:
            return tuple(rewrite(x, caller) for x in part)
        if not isinstance(part, Jaxpr | ClosedJaxpr) or not holds_any(part, caller):
            return part
        if not isinstance(part, Jaxpr):
            return ClosedJaxpr(rewrite(part.jaxpr, caller), part.consts)
        return part.replace(eqns=[changed(eqn, caller) for eqn in part.eqns])

    def changed(eqn: JaxprEqn, caller: str | None) -> JaxprEqn:
        if not chosen(eqn, caller):
            line = _line_of_take(eqn)
            return eqn.replace(params={name: rewrite(x, line) for name, x in eqn.params.items()})
        call = jax.make_jaxpr(jax.jit(functools.partial(new, eqn)))(*(v.aval for v in eqn.invars))
        return call.eqns[-1].replace(invars=eqn.invars, outvars=eqn.outvars)

    program = function.program
    return replace(function, program=Program(rewrite(program.jaxpr, None), program.outputs))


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
    if eqn.primitive.name.startswith("scatter"):
        sizes = np.take(array.shape, eqn.params["dimension_numbers"].scatter_dims_to_operand_dims)
        within = (indices[0] >= 0) & (indices[0] < np.broadcast_to(sizes, indices[0].shape))
        return jax.lax.select(within.all(), value, other)
    if eqn.primitive.name == "dynamic_slice":
        starts, axes, spanned = jnp.stack(indices), list(range(array.ndim)), ()
    else:
        layout = eqn.params["dimension_numbers"]
        starts, axes, spanned = indices[0], list(layout.start_index_map), layout.offset_dims
    last = np.broadcast_to(np.subtract(array.shape, eqn.params["slice_sizes"])[axes], starts.shape)
    inside = jnp.expand_dims(((starts >= 0) & (starts <= last)).all(axis=-1), spanned)
    return jax.lax.select(jnp.broadcast_to(inside, value.shape), value, other)
