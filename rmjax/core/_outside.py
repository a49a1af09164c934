"""Models and scenarios from outside JAX."""

import math
import os
from collections.abc import Callable
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._internal._arrays import Record, on_device
from .._internal._checks import (
    is_traced,
    require_count,
    require_finite,
    require_version,
    require_weights,
)
from .._internal._functions import as_pytree
from .._internal._kept import KeptBatches
from .._internal._slow_calls import Batches, Call, is_one_array


@jax.tree_util.register_static
class Batched:
    """A NumPy function of many scenarios, where a problem has a JAX function of one.

    Args:
        on_rows: from arrays with one row per scenario to the same.
        result: the shapes of one scenario's result, if JAX may call it back. It may not call back
            a payoff, since it would add rows to fill its blocks and so overspend.
    """

    def __init__(self, on_rows: Callable[..., PyTree], result: PyTree = None) -> None:
        self.on_rows, self.result = on_rows, result

    def __call__(self, *arguments: PyTree) -> PyTree:
        if not is_traced(arguments):
            rows = jax.tree.map(lambda x: np.asarray(x)[None], arguments)
            return jax.tree.map(lambda x: x[0], self.on_rows(*rows))
        if self.result is None:
            raise TypeError(
                "This needs a payoff that JAX can trace and differentiate, and this problem's is"
                " a NumPy function. Use rmjax.estimate, or another method that needs only values."
            )
        shapes = [jnp.shape(x) for x in jax.tree.leaves(arguments)]

        def call(*given: PyTree) -> PyTree:
            leaves, structure = jax.tree.flatten(given)
            batch = leaves[0].shape[: leaves[0].ndim - len(shapes[0])]
            pairs = zip(leaves, shapes, strict=True)
            rows = [np.asarray(x).reshape(math.prod(batch), *shape) for x, shape in pairs]
            found = self.on_rows(*jax.tree.unflatten(structure, rows))
            return jax.tree.map(
                lambda x, like: x.astype(like.dtype).reshape(batch + like.shape), found, self.result
            )

        return jax.pure_callback(call, self.result, *arguments, vmap_method="broadcast_all")


class GivenStates(Record):
    """One normal driver picks one of the given states, each with its probability.

    `of` gives NumPy arrays in the user's own precision, for `for_jax` or `for_numpy`.
    """

    states: PyTree
    starts: Float[Array, " n"]  # the least driver that picks each state
    probabilities: Float[Array, " n"]

    @classmethod
    def of(cls, states: PyTree, weights: ArrayLike | None) -> "GivenStates":
        states = jax.tree.map(np.array, states, is_leaf=is_one_array)
        leaves = jax.tree.leaves(states)
        lengths = {leaf.shape[:1] for leaf in leaves}
        if (
            len(lengths) != 1
            or lengths & {(), (0,)}
            or any(x.dtype.kind not in "biuf" for x in leaves)
        ):
            shapes = [f"{leaf.dtype} {leaf.shape}" for leaf in leaves]
            raise ValueError(
                f"states must be arrays of numbers with one row for each scenario; got {shapes}."
            )
        for leaf in leaves:
            require_finite(leaf, "states")
        count = len(leaves[0])
        masses: Any = np.ones(count) if weights is None else np.asarray(weights, float)
        require_weights(masses, count, "weights")
        masses = masses / masses.sum()
        below = np.clip(np.cumsum(masses) - masses, 1e-15, 1 - 1e-15)
        # Each state keeps a driver of its own, however small its probability.
        steps = np.arange(count)
        grid = np.round(scipy.special.ndtri(below) / _RESOLUTION) - steps
        starts: Any = (np.maximum.accumulate(grid) + steps) * _RESOLUTION
        return cls(states, starts, masses)

    def for_jax(self, dtype: Any) -> "GivenStates":
        for leaf in jax.tree.leaves(self.states):
            kind = dtype if leaf.dtype.kind == "f" else jax.dtypes.canonicalize_dtype(leaf.dtype)
            with np.errstate(over="ignore"):
                held = leaf.astype(kind)
            if not np.all(np.isfinite(held) if leaf.dtype.kind == "f" else held == leaf):
                raise ValueError(
                    f"states reach {np.abs(leaf).max():.3g}, which {held.dtype} cannot hold."
                    " Rescale them, or turn on JAX's 64-bit types."
                )
        return on_device(self, dtype)

    def for_numpy(self) -> Batched:
        """The same choice on the host, so that a NumPy payoff gets every digit of the states."""

        def on_rows(z: Float[np.ndarray, "n 1"]) -> PyTree:
            index = np.maximum(np.searchsorted(self.starts, z[:, 0], side="right") - 1, 0)
            return jax.tree.map(lambda x: x[index], self.states)

        return Batched(on_rows, row_shapes(self.states))

    def __call__(self, z: Float[Array, "1"]) -> PyTree:
        index = jnp.maximum(jnp.searchsorted(self.starts, z[0], side="right") - 1, 0)
        return jax.tree.map(lambda x: x[index], self.states)


_RESOLUTION = 2.0**-20  # float32 tells multiples of this apart, up to 16


def row_shapes(rows: PyTree) -> PyTree:
    """One row's shapes, in the types that JAX would give it."""
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape[1:], jax.dtypes.canonicalize_dtype(x.dtype)), rows
    )


def checked_batches(function: Callable[..., Any], name: str) -> Callable[[PyTree], PyTree]:
    as_pytree(function)
    return lambda rows: Call.whole(name, rows).run(function)


def numpy_formula(exact: Callable[..., Any] | None) -> Batched | None:
    one = jax.ShapeDtypeStruct((), jnp.result_type(float))
    return None if exact is None else Batched(checked_batches(exact, "exact"), one)


def numpy_payoff(
    inner: Callable[..., Any],
    executor: Executor | None = None,
    folder: str | os.PathLike[str] | None = None,
    batch_size: int | None = None,
    version: str | int | None = None,
) -> Batched:
    as_pytree(inner)
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor; got {type(executor).__name__}. For a"
            " Dask client, give client.get_executor()."
        )
    if batch_size is not None:
        require_count(batch_size, "batch_size")
    kept, name = None, require_version(version)
    if folder is not None:
        kept = KeptBatches(Path(folder).expanduser().resolve(), inner, name)
    return Batched(Batches(inner, executor, kept, batch_size))
