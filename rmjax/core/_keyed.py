"""Functions that take a key, as functions of a few drivers.

Everything that draws, stores, shares or chooses scenarios then serves them as it is. What is lost
is any order in the drivers: a step in one of them gives an unrelated scenario.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from .._internal._functions import as_pytree

KEY_DRIVERS = 4
_STEPS = 2**11  # in one deviation


def taking_drivers(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function whose last argument is a key, with `KEY_DRIVERS` drivers in its place."""
    return Partial(_called_with_key, as_pytree(function))


def _called_with_key(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments[:-1], _key_of(arguments[-1]))


def _key_of(z: Float[Array, "4"]) -> PRNGKeyArray:
    """One of about 2^52. The drivers' last digits vary with the compiler, and so are left out."""
    halves = (jnp.floor(z * _STEPS).astype(jnp.int32) & 0xFFFF).astype(jnp.uint32)
    return jax.random.wrap_key_data(halves[:2] << 16 | halves[2:], impl="threefry2x32")
