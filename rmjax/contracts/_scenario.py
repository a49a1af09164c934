"""One scenario of a contract as flat arrays. Only this step depends on the user's functions."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from .._internal._arrays import matmul
from .._internal._batching import map_rows
from .._internal._tracing import Traced, trace
from ..core._reading import check_of, is_composed, on_drivers, trace_model


class Scenario(eqx.Module):
    """A contract's traced functions.

    Attributes:
        paths: drivers to the states, as the user gives them.
        amount: a date and its state to the amount.
        slopes: the same to the amount's flat gradient, or to zeros where it has none.
        rotation: if given, the methods take `rotation @ z` in place of the user's drivers `z`.
    """

    paths: Traced
    amount: Traced
    slopes: Traced
    shape: tuple[int, ...] = eqx.field(static=True)
    dtype: Any = eqx.field(static=True)
    rotation: Float[Array, "drivers drivers"] | None = None

    @property
    def dates(self) -> int:
        return int(jax.tree.leaves(self.paths.result)[0].shape[0])

    @property
    def inputs(self) -> int:
        """The numbers in one date's state."""
        return sum(math.prod(x.shape[1:]) for x in jax.tree.leaves(self.paths.result))

    @property
    def drivers(self) -> int:
        return math.prod(self.shape)

    @property
    def width(self) -> int:
        """The numbers that are kept of one path."""
        return self.drivers + self.dates * (2 * self.inputs + 1)

    def __call__(
        self, z: Float[Array, " drivers"]
    ) -> tuple[Float[Array, "dates inputs"], Float[Array, " dates"], Float[Array, "dates inputs"]]:
        """The states, the amounts, and the amounts' gradients."""
        states, dates = self._states(z), jnp.arange(self.dates)
        flat = jax.vmap(lambda state: flat_state(state, z.dtype))(states)
        return flat, jax.vmap(self.amount)(dates, states), jax.vmap(self.slopes)(dates, states)

    def states(self, z: Float[Array, " drivers"]) -> Float[Array, "dates inputs"]:
        return jax.vmap(lambda state: flat_state(state, z.dtype))(self._states(z))

    def amounts(self, z: Float[Array, "n drivers"]) -> Float[Array, "dates n"]:
        """The amounts on many paths."""
        dates = jnp.arange(self.dates)
        return map_rows(lambda z: jax.vmap(self.amount)(dates, self._states(z)), z, task=None).T

    def at(self, date: Array, z: Float[Array, " drivers"]) -> tuple[Array, Array]:
        """The state and the amount at one date."""
        state = jax.tree.map(lambda x: x[date], self._states(z))
        return flat_state(state, z.dtype), self.amount(date, state)

    def _states(self, z: Float[Array, " drivers"]) -> PyTree:
        return self.paths(unrotated(self.rotation, z).reshape(self.shape))


def unrotated(rotation: Array | None, z: Float[Array, " drivers"]) -> Float[Array, " drivers"]:
    return z if rotation is None else matmul(z, rotation)


def read_paths(paths: Any, shape: tuple[int, ...], dtype: Any) -> Traced:
    check = check_of(paths, shape, dtype)
    traced = check.read("paths", Partial(states_of, paths), jax.ShapeDtypeStruct(shape, dtype))
    check.run("paths", traced, Partial(on_drivers), [shape], dtype)
    return traced


def read_amount(
    paths: Traced, amount: Any, shape: tuple[int, ...], dtype: Any, *, checked: bool = True
) -> Traced:
    function = Partial(_amount_of, amount, dtype=dtype)
    if not checked or is_composed(amount):
        return trace_model("amount", function, *_one_date(paths))
    check = check_of(amount, paths.program)
    paid = check.read("amount", function, *_one_date(paths), takes_drivers=False)
    check.run("amount", paid, Partial(_at_every_date, paths), [shape], dtype)
    return paid


def _at_every_date(paths: Traced, amount: Traced, z: Array) -> Float[Array, " dates"]:
    return amounts_of(amount, paths(z), z.dtype)


def with_amount(paths: Traced, amount: Any, shape: tuple[int, ...], dtype: Any) -> Scenario:
    paid, example = read_amount(paths, amount, shape, dtype), _one_date(paths)
    try:
        slopes = trace(Partial(_slopes_of, paid), *example)
    except (ValueError, TypeError, NotImplementedError):  # a loop or a callback has no gradient
        slopes = trace(lambda _, state: jnp.zeros_like(flat_state(state, dtype)), *example)
    return Scenario(paths, paid, slopes, shape, dtype)


def states_of(paths: Callable[..., PyTree], z: Float[Array, "*shape"]) -> PyTree:
    states = jax.tree.map(jnp.asarray, paths(z))
    leaves = jax.tree.leaves(states)
    lengths = {x.shape[:1] for x in leaves}
    if len(lengths) != 1 or lengths & {(), (0,)} or not sum(x.size for x in leaves):
        raise ValueError(
            "`paths` must return arrays that share a leading axis of dates; got the shapes"
            f" {[x.shape for x in leaves]}."
        )
    if any(map(jnp.iscomplexobj, leaves)):
        raise ValueError("`paths` must return real states; got complex ones.")
    return states


def amounts_of(amount: Callable[..., Any], states: PyTree, dtype: Any) -> Float[Array, " dates"]:
    dates = jnp.arange(len(jax.tree.leaves(states)[0]))
    return jax.vmap(lambda date, state: _amount_of(amount, date, state, dtype))(dates, states)


def flat_state(state: PyTree, dtype: Any) -> Float[Array, " inputs"]:
    return jnp.concatenate([jnp.ravel(x).astype(dtype) for x in jax.tree.leaves(state)])


def state_at(states: PyTree, date: Any, dtype: Any) -> Float[Array, " inputs"]:
    return flat_state(jax.tree.map(lambda x: x[date], states), dtype)


def _one_date(paths: Traced) -> tuple[Any, PyTree]:
    state = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), paths.result)
    return jax.ShapeDtypeStruct((), jnp.result_type(int)), state


def _amount_of(amount: Callable[..., Any], date: Array, state: PyTree, dtype: Any) -> Array:
    paid = jnp.asarray(amount(date, state))
    if paid.size != 1 or jnp.iscomplexobj(paid):
        raise ValueError(
            f"`amount` must return one real number for one date; got {paid.dtype} of shape"
            f" {paid.shape}. Sum its parts, and leave batching to rmjax."
        )
    return paid.reshape(()).astype(dtype)


def _slopes_of(amount: Traced, date: Array, state: PyTree) -> Float[Array, " inputs"]:
    gradient = jax.grad(amount, argnums=1, allow_int=True)(date, state)
    real = jax.tree.map(
        lambda x: jnp.zeros(x.shape) if x.dtype == jax.dtypes.float0 else x, gradient
    )
    flat = flat_state(real, amount.result.dtype)
    return jnp.where(jnp.isfinite(flat), flat, 0)
