"""Small conversions that keep dtypes and PyTree structure under control."""

import dataclasses
import functools
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Real: TypeAlias = Float[Array, ""] | float
Tree = TypeVar("Tree")
Module = TypeVar("Module", bound=eqx.Module)

# Accelerators round the inputs of a product to 16 bits or so unless told otherwise.
FULL_PRECISION = jax.lax.Precision.HIGHEST
matmul = functools.partial(jnp.matmul, precision=FULL_PRECISION)


class Record(eqx.Module):
    """An immutable PyTree that hashes by identity, so `jax.jit` takes it or any of its methods."""

    def __hash__(self) -> int:
        return id(self)


def as_float(value: Any) -> Float[Array, "..."]:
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


def cast(tree: Tree, dtype: Any) -> Tree:
    """Convert every floating array of a PyTree."""
    return jax.tree.map(lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, tree)


def flatten(tree: Any) -> Float[Array, " size"]:
    """All the numbers of a PyTree in one vector."""
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def safe_sqrt(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A square root that is 0, with gradient 0, at and below 0. NaN stays NaN."""
    vanishes = x <= 0
    return jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, x)))


def replace(record: Module, **changes: Any) -> Module:
    """A copy of a record with some fields changed, static ones too, skipping its constructor."""
    copy = object.__new__(type(record))
    for field in dataclasses.fields(record):
        object.__setattr__(copy, field.name, changes.get(field.name, vars(record)[field.name]))
    return copy


@jax.jit
def average(values: Float[Array, " n"], weights: Float[Array, " n"] | None = None) -> Array:
    """A mean taken about the first value, so float32 keeps the spread of large, close numbers."""
    return values[0] + jnp.average(values - values[0], weights=weights)
