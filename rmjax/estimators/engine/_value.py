"""The learned conditional value."""

import math
import operator
from collections.abc import Callable
from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._internal._arrays import Record, as_float, on_device, replace
from ..._internal._cpu_tricks import materialised
from ...core._problem import Problem, outer_size, outer_state
from ...core._proxy import RISK_KINDS, saved_as
from ...proxies.networks._shallow import ShallowNetwork
from ...proxies.transforms._state import bent
from ...sampling._evaluate import on_rows, proxy_inputs
from ._states import NEEDS_PROBLEM

NEEDS_OUTER = f"This needs the problem's outer function, and {NEEDS_PROBLEM}"


class Martingale(Protocol):
    """A conditional value, whose proxy reads the paths too if it `follows_paths`."""

    @property
    def follows_paths(self) -> bool: ...

    def __call__(self, z: Float[Array, " outer"], /) -> Float[Array, "*positions"]: ...

    def on_path(self, z: Float[Array, " outer"], z_inner: Float[Array, " inner"]) -> Array:
        """A function that follows the loss, and has this conditional mean."""


@saved_as("fitted", among=RISK_KINDS)
class Fitted(Record):
    """A network of the outer drivers or of the state, and perhaps of the inner drivers too.

    Attributes:
        bends: those of `proxies.in_state`, by which prices enter as their logarithms.
    """

    network: ShallowNetwork
    bends: Float[Array, " known"]
    reads_state: Bool[Array, ""]


@saved_as("network-value", among=RISK_KINDS)
class NetworkValue(Record):
    """An estimate of `L` from one scenario's outer drivers.

    Attributes:
        problem: it has no payoff, so that all payoffs on one state share compiled code. In a
            loaded risk it is None, until `for_problem` gives one.
        size: how many outer drivers there are.
        shape: of a value, which for a book has an entry for each position.
    """

    problem: Problem
    fitted: Fitted
    size: int = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)

    def for_problem(self, problem: Problem) -> "NetworkValue":
        if self.problem is not None:
            return self
        inner = len(self.fitted.network.hidden) - 1 - len(self.fitted.bends)
        require_sizes(problem, self.size, inner)
        return replace(self, problem=without_payoff(problem))

    def __call__(self, z: Float[Array, "*outer"]) -> Float[Array, "*positions"]:
        if self.problem is None:
            raise TypeError(NEEDS_OUTER)
        z, size = as_float(z).ravel(), self.size
        if z.size != size:
            raise ValueError(
                f"Expected one scenario's {size} outer drivers; got {z.size}. Use jax.vmap."
            )
        return self.on_columns(z[:, None])[0]

    def on_columns(self, z: Float[Array, "outer n"]) -> Float[Array, " n *positions"]:
        """With a scenario in each column, even a small state fills a processor's vectors."""
        return self.fitted.network(self._known(z)).reshape(-1, *self.shape)

    @property
    def follows_paths(self) -> bool:
        return len(self.fitted.network.hidden) - 1 > len(self.fitted.bends)

    def on_path(self, z: Float[Array, " outer"], z_inner: Float[Array, " inner"]) -> Array:
        return self.fitted.network(jnp.vstack([self._known(z[:, None]), z_inner[:, None]]))[0, 0]

    def _known(self, z: Float[Array, "outer n"]) -> Float[Array, "known n"]:
        def read(z: Array) -> Array:
            return proxy_inputs(self.problem, outer_state(self.problem, z), z.dtype).ravel()

        bends, states = self.fitted.bends, materialised(jax.vmap(read, 1, 1)(z))
        states, z = (fitted_to(x, len(bends), axis=0) for x in (states, z))
        return materialised(jnp.where(self.fitted.reads_state, bent(states, bends[:, None]), z))


def values_at(
    value: Callable[[Array], Array], z: Float[ArrayLike, "*n outer"]
) -> Float[np.ndarray, "*n"]:
    """A value in many scenarios, by one compiled program for any number of them."""
    *shape, size = np.shape(z)
    rows = on_device(np.asarray(z).reshape(-1, size))
    return np.asarray(on_rows(Partial(operator.call, value), rows, size)).reshape(shape)


def without_payoff(problem: Problem) -> Problem:
    return replace(problem, inner=None, cost=1, shared=1, inner_shape=(), tilts={}, _given=None)


def require_sizes(problem: Problem, outer: int, inner: int) -> None:
    """A proxy that reads no inner drivers suits any number of them."""
    found = outer_size(problem), math.prod(problem.inner_shape)
    if found != (outer, inner or found[1]):
        raise ValueError(
            f"This risk is of another problem, with {outer} outer and {inner or 'some'} inner"
            f" drivers. This one has {found[0]} and {found[1]}."
        )


def fitted_to(x: Array, size: int, axis: int = -1) -> Array:
    """Cut or padded with zeros along an axis, so that the state and the drivers have one width."""
    padding = [(0, 0, 0)] * x.ndim
    padding[axis] = 0, size - x.shape[axis], 0
    return jax.lax.pad(x, x.dtype.type(0), padding)
