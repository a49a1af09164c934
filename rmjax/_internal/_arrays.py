"""Conversions of arrays and records, and moves of rows that compile nothing.

A JAX operation outside a compiled step is compiled by itself, for each new shape. So rows are cut,
padded and joined between steps by the functions here, which on a CPU use NumPy on the same memory.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from ._checks import is_traced

Real: TypeAlias = Float[Array, ""] | float
Tree = TypeVar("Tree")
Module = TypeVar("Module", bound=eqx.Module)

# Accelerators round the inputs of a product to 16 bits or so unless told otherwise.
FULL_PRECISION = jax.lax.Precision.HIGHEST
matmul = functools.partial(jnp.matmul, precision=FULL_PRECISION)
_LEAST_CAPACITY, _SMALL_SAMPLE = 8_192, 2**21  # rows and numbers that cost little to pad up to


class Record(eqx.Module):
    """An immutable PyTree that hashes by identity, so `jax.jit` takes it or any of its methods."""

    def __hash__(self) -> int:
        return id(self)


def as_float(value: PyTree) -> Float[Array, "..."]:
    """An array that keeps a floating dtype, and otherwise takes JAX's default one."""
    if isinstance(value, int):
        value = float(value)
    elif not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        whole = np.asarray(value)
        if whole.dtype.kind in "iu":  # JAX would cut them to 32 bits, and wrap round
            value = whole.astype(float)
    # `jnp.asarray` would compile a copy for each new shape.
    array = jax.device_put(np.array(value)) if type(value) is np.ndarray else jnp.asarray(value)
    if jnp.iscomplexobj(array):
        raise TypeError("Expected real numbers; got complex ones.")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def parameter(**options: Any) -> Any:
    """A record's field that is stored as an array: traced by `jit`, reached by `grad`."""
    return eqx.field(converter=as_float, **options)


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """Convert every floating array of a PyTree."""
    return jax.tree.map(lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, tree)


def flatten(tree: PyTree) -> Float[Array, " size"]:
    """All the numbers of a PyTree in one vector."""
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def safe_sqrt(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A square root that is 0, with gradient 0, at and below 0. NaN stays NaN."""
    vanishes = x <= 0
    return jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, x)))


def replace(record: Module, **changes: object) -> Module:
    """A copy of a record with some fields changed, static ones too, skipping its constructor."""
    copy = object.__new__(type(record))
    for field in dataclasses.fields(record):
        object.__setattr__(copy, field.name, changes.get(field.name, vars(record)[field.name]))
    return copy


@jax.jit
def average(values: Float[Array, " n"], weights: Float[Array, " n"] | None = None) -> Array:
    """A mean taken about the first value, so float32 keeps the spread of large, close numbers."""
    return values[0] + jnp.average(values - values[0], weights=weights)


def on_host(x: ArrayLike | Sequence[float]) -> Array | np.ndarray:
    """NumPy's view of an array that has values, for arithmetic that is not worth compiling."""
    return jnp.asarray(x) if is_traced(x) else np.asarray(x)


def as_count(count: Int[Array, ""] | int) -> Int[Array, ""]:
    """A size as an array, so that a step does not compile again for another."""
    return count if isinstance(count, jax.Array) else on_device(np.int32(count))


def capacity(count: int, width: int) -> int:
    """The rows that a step is compiled for: a power of two, which small samples all share."""
    return max(
        power_of_two(2 * count - 1), min(power_of_two(_SMALL_SAMPLE // width), _LEAST_CAPACITY), 64
    )


def power_of_two(most: float) -> int:
    """The largest that is at most this, or 1."""
    return 2 ** (max(int(most), 1).bit_length() - 1)


def length(rows: PyTree) -> int:
    return len(jax.tree.leaves(rows)[0])


def take_rows(rows: Tree, index: Any) -> Tree:
    """Each array at an index."""
    if isinstance(index, slice) and index.indices(length(rows)) == (0, length(rows), 1):
        return rows
    return jax.tree.map(lambda x: _moved(lambda x, i: x[i], x, index), rows)


def resized(rows: Tree, count: int) -> Tree:
    """The first `count` rows. Past the end the last is repeated, so that padding is valid input."""
    given = length(rows)
    if count == given:
        return rows
    return take_rows(
        rows, slice(count) if count < given else np.minimum(np.arange(count), given - 1)
    )


def joined(parts: list[Tree], axis: int = 0) -> Tree:
    """Trees of one structure, with their arrays concatenated."""

    def join(*arrays: Any) -> Any:
        return (np if isinstance(arrays[0], np.ndarray) else jnp).concatenate(arrays, axis)

    def leaf(*arrays: Any) -> Any:
        return _moved(join, *arrays) if in_host_memory(arrays) else jnp.concatenate(arrays, axis)

    return parts[0] if len(parts) == 1 else jax.tree.map(leaf, *parts)


def reshaped(x: Array, *shape: int) -> Array:
    return x if x.shape == shape else _moved(lambda x: x.reshape(shape), x)


def on_device(tree: PyTree, dtype: DTypeLike | None = None) -> PyTree:
    """JAX arrays, the floating ones of `dtype`. Unlike `jnp.asarray`, this compiles nothing."""

    def put(x: ArrayLike) -> Array:
        x = x if isinstance(x, jax.Array) else np.asarray(x)
        if dtype is not None and jnp.issubdtype(x.dtype, jnp.floating) and x.dtype != dtype:
            x = _moved(lambda x: x.astype(dtype), x)
        return x if isinstance(x, jax.Array) else jax.device_put(x)

    return jax.tree.map(put, tree)


def _moved(move: Callable[..., Any], *arrays: Any) -> Any:
    """A copy or a view of arrays. On a CPU, NumPy makes it in the same memory without compiling.

    NumPy's own arrays stay NumPy's, with all their digits.
    """
    own = isinstance(arrays[0], np.ndarray | np.generic)
    if not in_host_memory(arrays):
        return move(jnp.asarray(arrays[0]), *arrays[1:])
    found = move(*(np.asarray(x) if isinstance(x, jax.Array) else x for x in arrays))
    return found if own else jax.device_put(found)


def in_host_memory(arrays: Sequence[object]) -> bool:
    """Whether NumPy can read all these arrays where they are."""
    held = [x for x in arrays if isinstance(x, jax.Array)]
    plain = not is_traced(held) and all(isinstance(x.dtype, np.dtype) for x in held)
    return plain and (not held or jax.default_backend() == "cpu")
