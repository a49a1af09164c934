"""A function as what it computes: a traced program, with its constants passed as data.

JAX finds compiled code again by the Python function, so it misses a change in anything that the
function reads from outside. A `Traced` is found again by its program. Functions that compute the
same thing share compiled code, and functions that do not never do.
"""

import functools
import itertools
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    Var,
    jaxpr_as_fun,
    jaxprs_in_params,
)
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from ._arrays import Record
from ._checks import is_traced

Tree = TypeVar("Tree")

# JAX keeps the traces of jitted helpers and of loops' bodies. A new value here hides them all.
_READING = jax.make_user_context(default_value=None)
_READINGS = itertools.count()
_PROGRAMS: weakref.WeakValueDictionary[Hashable, "Program"] = weakref.WeakValueDictionary()
_OWN_RULES = "custom_jvp_call", "custom_vjp_call"  # these hold derivatives as Python functions
GUARD = 1e-5  # a constant as small as this may only keep a divisor from 0
_MOST_NUMBERS = 128  # more scalars than this stay in the program, where they compile faster
_name = functools.lru_cache(maxsize=1024)(str)  # of an array's type, which JAX is slow to print


class Outline(NamedTuple):
    """A PyTree without its arrays. Other leaves keep their type, since `1 == 1.0 == True`."""

    structure: jax.tree_util.PyTreeDef
    leaves: tuple[tuple[type, object] | None, ...]


class Program:
    """A jaxpr without the values of its constants. There is one object for each computation.

    Attributes:
        calls_back: whether it calls Python as it runs.
        iterates: whether it has a loop whose length depends on the data.
    """

    def __init__(self, jaxpr: Jaxpr, outputs: Outline) -> None:
        self.jaxpr: Any = jaxpr  # JAX's own types hide the shapes of its variables
        self.outputs = outputs
        self.calls_back = any(map(calls_python, equations(jaxpr)))
        self.iterates = any(eqn.primitive.name == "while" for eqn in equations(jaxpr))


class Traced(eqx.Module):
    """A function of arguments of fixed shapes, whose only static part is its `Program`."""

    program: Program = eqx.field(static=True)
    constants: tuple[Array, ...]
    numbers: tuple[Array, ...]  # the scalars, in one vector for each dtype
    parameters: tuple[Array, ...]  # the array leaves of the function that was traced

    def __call__(self, *arguments: PyTree) -> PyTree:
        program = self.program
        scalars = [x for vector in self.numbers for x in jnp.unstack(vector)]
        own = [*self.constants, *scalars, *self.parameters]
        given, wanted = _arrays(arguments), program.jaxpr.invars[len(own) :]
        if [np.shape(x) for x in given] != [v.aval.shape for v in wanted]:
            raise ValueError(
                f"Expected arrays of the shapes {[v.aval.shape for v in wanted]}; got"
                f" {[np.shape(x) for x in given]}. For a batch, use jax.vmap."
            )
        given = [
            x if x.dtype == v.aval.dtype else x.astype(v.aval.dtype)
            for x, v in zip(given, wanted, strict=True)
        ]
        results = jaxpr_as_fun(ClosedJaxpr(program.jaxpr, []))(*own, *given)
        return _rebuilt(program.outputs, map(jnp.asarray, results))

    @property
    def result(self) -> PyTree:
        """The shapes and dtypes of what it returns."""
        avals = (v.aval for v in self.program.jaxpr.outvars)
        return _rebuilt(
            self.program.outputs, (jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals)
        )

    def bound_to(self, function: PyTree) -> "Traced":
        """The same program with the arrays of `function`, which is shaped like the traced one."""
        return Traced(self.program, self.constants, self.numbers, tuple(_arrays(function)))

    def digest(self) -> tuple[Program, Hashable]:
        """Equal for two functions if they compute the same from the same parameters."""
        return self.program, self.values()

    def values(self) -> Hashable:
        """The contents of its constants."""
        return tuple(map(contents, self.constants + self.numbers))

    def form(self) -> Hashable:
        """Its program and the constants that may be indices, without the real numbers."""
        whole = (x for x in self.constants if not eqx.is_inexact_array(x) and not is_traced(x))
        return self.program, tuple(map(contents, whole))


def trace(function: Callable[..., PyTree], *examples: PyTree) -> Traced:
    """What `function` computes now, for arguments shaped like the examples."""
    outline, results = _outline((function, examples)), []

    def flat(*arrays: Array) -> list[Array]:
        function, arguments = _rebuilt(outline, iter(arrays))
        found = function(*arguments)
        results.append(_outline(found))
        return _arrays(found)

    with _READING(next(_READINGS)), jax.default_matmul_precision(product_precision()):
        closed = jax.make_jaxpr(flat)(*map(_shape, _arrays((function, examples))))
        jaxpr, constants, numbers = _with_constants_as_data(closed)
        sizes = tuple(map(len, numbers))
        identity = (
            _fingerprint(jaxpr),
            _own_derivatives(jaxpr, len(closed.in_avals)),
            results[0],
            sizes,
        )
    program = _PROGRAMS.setdefault(identity, Program(jaxpr, results[0]))
    program.jaxpr = jaxpr  # the same computation, but it points to this function's lines
    return Traced(program, constants, numbers, tuple(_arrays(function)))


def traced_parts(tree: PyTree) -> list[Traced]:
    leaves = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Traced))
    return [x for x in leaves if isinstance(x, Traced)]


def product_precision() -> str:
    """Accelerators round the inputs of a product, which only a user's own setting may ask for."""
    return jax.config.jax_default_matmul_precision or "highest"  # type: ignore[attr-defined]


def is_reading() -> bool:
    """Whether a function is being traced for `trace`, and so will run inside other work."""
    return _READING.value is not None


def unchanging(function: Callable[..., PyTree], **options: Any) -> Callable[..., PyTree]:
    """`jax.jit` for code that reads nothing from outside, so that its trace is kept."""
    jitted = jax.jit(function, **options)

    @functools.wraps(function)
    def run(*arguments: PyTree) -> PyTree:
        with _READING(None):
            return jitted(*arguments)

    return run


def signature(function: PyTree) -> Hashable:
    """All of a callable PyTree that its trace depends on, but for what it reads from outside."""
    return _outline(function), tuple(map(_shape, _arrays(function)))


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation, those inside loops and calls too."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from equations(inner)


def calls_python(eqn: JaxprEqn) -> bool:
    """Equinox's checks, which Diffrax's solvers hold, reach Python only to raise an error."""
    called = getattr(eqn.params.get("callback"), "callback_func", None)
    checks = getattr(called, "__module__", "").startswith("equinox.")
    return "callback" in eqn.primitive.name and not checks


def _is_array(leaf: object) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def _arrays(tree: PyTree) -> list[Array]:
    return list(filter(_is_array, jax.tree.leaves(tree)))


def _shape(x: Any) -> jax.ShapeDtypeStruct:
    dtype = jax.dtypes.canonicalize_dtype(x.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(x.shape, dtype, weak_type=getattr(x, "weak_type", False))


def _outline(tree: PyTree) -> Outline:
    leaves, structure = jax.tree.flatten(tree)
    return Outline(structure, tuple(None if _is_array(x) else (type(x), x) for x in leaves))


def _rebuilt(outline: Outline, arrays: Iterator[object]) -> PyTree:
    structure, leaves = outline
    return jax.tree.unflatten(structure, [next(arrays) if x is None else x[1] for x in leaves])


def _with_constants_as_data(
    closed: ClosedJaxpr,
) -> tuple[Jaxpr, tuple[Array, ...], tuple[Array, ...]]:
    """The jaxpr with leading inputs for its constants, and their values: arrays and scalars."""
    jaxpr = closed.jaxpr

    def movable(eqn: JaxprEqn, place: int, atom: Any) -> bool:
        if not isinstance(atom, Literal) or _shape(atom.aval).dtype.kind != "f":
            return False
        # XLA has faster code for a known exponent, and the search for jumps must see a guard.
        guards = eqn.primitive.name in ("add", "max", "min") and np.all(np.abs(atom.val) <= GUARD)
        return not guards and (eqn.primitive.name, place) != ("pow", 1)

    count = sum(movable(eqn, *pair) for eqn in jaxpr.eqns for pair in enumerate(eqn.invars))
    arrays = list(zip(jaxpr.constvars, closed.consts, strict=True))
    scalars: dict[Any, list[tuple[Any, Any]]] = {}

    def moved(eqn: JaxprEqn, place: int, atom: Any) -> Any:
        if not movable(eqn, place, atom) or (count > _MOST_NUMBERS and not atom.aval.shape):
            return atom
        home = arrays if atom.aval.shape else scalars.setdefault(atom.aval.dtype, [])
        home.append((Var(atom.aval), atom.val))
        return home[-1][0]

    eqns = [
        eqn.replace(invars=[moved(eqn, *pair) for pair in enumerate(eqn.invars)])
        for eqn in jaxpr.eqns
    ]
    variables = [v for v, _ in itertools.chain(arrays, *scalars.values())]
    with jax.core.eval_context():  # NumPy's arrays are copied, since their owner may change them
        constants = tuple(
            x if isinstance(x, jax.Array) else jax.device_put(np.array(x, v.aval.dtype))
            for v, x in arrays
        )
        numbers = tuple(
            jax.device_put(np.array([x for _, x in group], dtype))
            for dtype, group in scalars.items()
        )
    inputs, source = [*variables, *jaxpr.invars], jaxpr.debug_info.with_unknown_names()
    return Jaxpr([], inputs, jaxpr.outvars, eqns, jaxpr.effects, source), constants, numbers


def _fingerprint(jaxpr: Jaxpr) -> Hashable:
    """Equal for two jaxprs only if they are the same up to the names of their variables."""
    names: dict[Var, int] = {}

    def atom(v: Var | Literal) -> Hashable:
        if isinstance(v, Literal):
            return _name(v.aval), contents(v.val)
        return _name(v.aval), names.setdefault(v, len(names))

    def equation(eqn: JaxprEqn) -> Hashable:
        settings = eqn.params
        if eqn.primitive.name in _OWN_RULES:  # `_own_derivatives` stands for the rest
            settings = {"call_jaxpr": settings["call_jaxpr"]}
        elif any(jaxprs_in_params(settings)):  # functions are then the sources of those jaxprs
            settings = {name: x for name, x in settings.items() if not callable(x)}
        described = tuple((name, _setting(x)) for name, x in sorted(settings.items()))
        # The context holds JAX's settings at the time, such as how keys become random bits.
        return eqn.primitive, described, eqn.ctx, *map(atom, (*eqn.invars, *eqn.outvars))

    inputs = tuple(map(atom, (*jaxpr.constvars, *jaxpr.invars)))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))


def _setting(value: object) -> Hashable:
    if isinstance(value, ClosedJaxpr):
        return _fingerprint(value.jaxpr), tuple(map(contents, value.consts))
    if isinstance(value, Jaxpr):
        return _fingerprint(value)
    if isinstance(value, tuple | list):
        return tuple(map(_setting, value))
    return contents(value) if eqx.is_array(value) else value


def contents(value: object) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return object()  # it has no value yet, and so equals nothing
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.dtype.name, array.shape, array.tobytes()


def _own_derivatives(jaxpr: Jaxpr, arguments: int) -> Hashable:
    """The traced derivative, where it has rules of its own that the jaxpr does not show."""
    if not any(eqn.primitive.name in _OWN_RULES for eqn in equations(jaxpr)):
        return None

    def total(constants: list[Array], inputs: list[Array]) -> Array | float:
        results = jaxpr_as_fun(ClosedJaxpr(jaxpr, []))(*constants, *inputs)
        return sum((jnp.sum(x) for x in results if eqx.is_inexact_array(x)), 0.0)

    shapes, first = [_shape(v.aval) for v in jaxpr.invars], len(jaxpr.invars) - arguments
    gradient = jax.grad(total, argnums=1, allow_int=True)
    try:
        return _setting(jax.make_jaxpr(gradient)(shapes[:first], shapes[first:]))
    except (ValueError, TypeError, NotImplementedError):  # it has no derivative
        return None


def as_pytree(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Make a plain function a PyTree without leaves, so that it can pass through `jax.jit`."""
    if not callable(function):
        raise TypeError(f"Expected a function; got {function!r}.")
    return Partial(function) if jax.tree_util.all_leaves([function]) else function


def as_new(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """A PyTree that no compiled code knows yet, and which so sees what the function now reads.

    This is for a function whose arguments' shapes are not known in advance. `trace` serves all
    others, and reuses compiled code too.
    """
    if isinstance(function, Record):
        return function
    return Partial(lambda function, *arguments: function(*arguments), as_pytree(function))


def refusing_derivatives(tree: Tree, message: str) -> Tree:
    """The same tree. If any of its arrays is differentiated, that raises a `TypeError`."""
    return jax.tree.map(lambda x: _same(message, x) if is_traced(x) else x, tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _same(message: str, x: Array) -> Array:
    return x


@_same.defjvp
def _refuse(message: str, *_: object) -> NoReturn:
    raise TypeError(message)
