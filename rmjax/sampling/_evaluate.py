"""The user's functions on rows of given drivers: the only code that is compiled with them.

The rows go through in chunks of one size, so the code depends on neither the budget nor the key.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from .._internal._arrays import flatten, joined, on_device, power_of_two, reshaped
from .._internal._batching import map_rows
from .._internal._blocks import map_blocks, may_use_threads
from .._internal._checks import is_traced
from .._internal._steps import outermost, require_values
from ..core._numpy_models import Batched
from ..core._problem import Problem, require_problem
from ..core._risk import NON_FINITE_ADVICE
from ..core._sample import Sample

_CHUNK_NUMBERS = 2**22
_OUTER_ROWS, _INNER_ROWS = 8_192, 1_024
_ACCELERATOR_FACTOR = 16
IS_NUMPY = "a NumPy model has no derivatives, and so serves only fits to values"


class DerivativeError(ValueError):
    """Pathwise derivatives could not be had. `values` holds what was simulated all the same."""

    def __init__(self, reason: str, values: Sample | None = None) -> None:
        super().__init__(f"{reason[0].upper()}{reason[1:]}.")
        self.reason, self.values = reason, values


@contextlib.contextmanager
def require_slopes(derivatives: bool) -> Iterator[None]:
    """Explain a failure to differentiate. `require_problem` has traced the values already."""
    try:
        yield
    except (ValueError, TypeError, NotImplementedError) as error:
        if not derivatives or isinstance(error, DerivativeError) or NON_FINITE_ADVICE in str(error):
            raise
        cause = str(error).strip().splitlines()[0].rstrip(".")
        raise DerivativeError(f"JAX cannot differentiate the payoff ({cause})") from error


def require_differentiable(problem: Problem) -> None:
    if isinstance(problem.inner, Batched):
        raise DerivativeError(IS_NUMPY)


def states_of(problem: Problem, z: Float[Any, "n outer"]) -> PyTree:
    z = reshaped(z, len(z), *problem.outer_shape)
    if isinstance(problem.outer, Batched) and not is_traced(z):
        return problem.outer.on_rows(np.asarray(z))
    return _on_rows(problem.outer, Partial(_call, problem.outer), (z,), _OUTER_ROWS)


def inputs_of(problem: Problem, states: PyTree, dtype: Any) -> Float[Any, " n *inputs"]:
    """What a proxy of the state reads."""
    if problem.features is not None:
        states = _on_rows(
            problem.features, Partial(_call, problem.features), (states,), _OUTER_ROWS
        )
    return as_inputs(states, dtype)


def as_inputs(states: PyTree, dtype: Any) -> Float[Any, " n *inputs"]:
    """A state that is a matrix is a path, dates by factors, and keeps its shape."""
    if eqx.is_array(states) and states.ndim == 3:
        return _floats(states, dtype)
    parts = [reshaped(x, len(x), math.prod(x.shape[1:])) for x in jax.tree.leaves(states)]
    return joined([_floats(part, dtype) for part in parts], axis=1)


def _floats(x: Any, dtype: Any) -> Array:
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    return on_device(x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(dtype), dtype)


def losses_of(problem: Problem, states: PyTree, z: Float[Any, "n inner"]) -> Float[Any, " n"]:
    z = reshaped(z, len(z), *problem.inner_shape)
    if isinstance(problem.inner, Batched):
        require_values("A NumPy model", states, z)
        return on_device(problem.inner.on_rows(*jax.tree.map(np.asarray, (states, z))), z.dtype)
    return _on_rows(problem.inner, Partial(_call, problem.inner), (states, z), task="Simulating")


def slopes_of(
    problem: Problem, states: PyTree, z: Float[Any, "n inner"]
) -> tuple[Any, PyTree, Any]:
    """The losses, and their derivatives to the states and to the inner drivers."""
    require_differentiable(problem)
    rows = states, reshaped(z, len(z), *problem.inner_shape)
    with require_slopes(True):
        return _on_rows(problem.inner, Partial(_slopes, problem.inner), rows, task="Simulating")


def pulled_back(
    problem: Problem, z: Float[Any, "n outer"], slopes: PyTree
) -> Float[Any, "n outer"]:
    """Derivatives to the outer drivers, from those to the state."""
    rows = reshaped(z, len(z), *problem.outer_shape), slopes
    if isinstance(problem.outer, Batched):
        raise DerivativeError("a NumPy model has no derivatives")
    with require_slopes(True):
        return _on_rows(problem.outer, Partial(_pull_back, problem.outer), rows)


def _on_rows(
    function: Any, one: Partial, rows: tuple[Any, ...], most: int = _INNER_ROWS, task: str = ""
) -> PyTree:
    if not outermost():
        return map_rows(one, rows)
    leaves = jax.tree.leaves(rows)
    count, width = len(leaves[0]), max(sum(math.prod(x.shape[1:]) for x in leaves), 1)
    if getattr(getattr(function, "program", None), "calls_back", True):
        # A call that reaches Python may be slow or counted, so no row is added.
        return map_rows(one, rows, block_size=count, task=None, quick=True)
    size = min(most, power_of_two(_CHUNK_NUMBERS // width))
    size *= 1 if jax.default_backend() == "cpu" else _ACCELERATOR_FACTOR
    # XLA spreads no loop over the cores, and a chunk of one that waits on its rows is slow.
    together = function.program.iterates and may_use_threads()
    return map_blocks(
        lambda chunk: map_rows(one, chunk, task=None, quick=True),
        rows,
        size,
        task,
        together,
        padded=True,
    )


def _call(function: Any, arguments: tuple[Any, ...]) -> PyTree:
    return eqx.filter(function(*arguments), eqx.is_array)


def _slopes(inner: Any, row: tuple[PyTree, Array]) -> tuple[Array, PyTree, Array]:
    y, (to_state, to_z) = jax.value_and_grad(inner, (0, 1), allow_int=True)(*row)
    # A whole-numbered part of the state, such as a regime, has no derivative.
    to_state = jax.tree.map(
        lambda g: jnp.zeros(g.shape, y.dtype) if g.dtype == jax.dtypes.float0 else g, to_state
    )
    return y, to_state, to_z.ravel()


def _pull_back(outer: Any, row: tuple[Array, PyTree]) -> Float[Array, " outer"]:
    def paired(z: Array) -> Any:
        pairs = zip(jax.tree.leaves(_call(outer, (z,))), jax.tree.leaves(row[1]), strict=True)
        return sum(jnp.sum(part * slope) for part, slope in pairs)

    return jax.grad(paired)(row[0]).ravel()


def proxy_inputs(problem: Problem, state: PyTree, dtype: jnp.dtype) -> Float[Array, "*inputs"]:
    """What a proxy of the state reads."""
    return _as_inputs(state if problem.features is None else problem.features(state), dtype)


def state_size(problem: Problem) -> int:
    """How many numbers a proxy of the state reads."""
    traced: Any = require_problem(problem)
    parts = jax.tree.leaves((traced.features or traced.outer).result)
    return sum(math.prod(getattr(part, "shape", ())) for part in parts)


def _as_inputs(state: PyTree, dtype: jnp.dtype) -> Float[Array, "*inputs"]:
    """A matrix is a path, dates by factors, and keeps its shape."""
    is_path = isinstance(state, jax.Array) and state.ndim == 2
    return (state if is_path else flatten(state)).astype(dtype)
