"""For a user's own fit of the continuation value: derivatives, and a check of its proxy."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._internal._arrays import matmul
from .._internal._batching import map_rows
from .._internal._checks import poison, require
from .._internal._steps import step
from ..core._proxy import Proxy
from ..proxies._fit import predict
from ._simulation import Count, side_by_side
from ._traced import TracedContract

_RIDGE = 16  # in units of the rounding error, since a state's numbers may be collinear


def predicted(proxy: Proxy, x: Float[Array, "n inputs"], date: int) -> Float[Array, " n"]:
    values = jnp.asarray(predict(proxy, x), x.dtype)
    message = f"The fit's proxy at date {date} must give one finite value for a state."
    require(values.shape == x.shape[:1], message)
    return poison(require(jnp.isfinite(values), message), values)


def later_derivatives(
    contract: TracedContract, z: Array, stop: Array | None, first: Array, date: int
) -> Float[Array, "n inputs"]:
    """The gradient to the state at `date` of the later amounts, or of the one at `stop`."""
    slopes = _state_gradients(contract, z, stop, first, np.int32(date))
    cause = f"The cash flows after date {date} have no finite derivative on some paths."
    return poison(require(jnp.isfinite(slopes), f"{cause} Use a fit of values alone."), slopes)


@step
def _state_gradients(
    contract: TracedContract, z: Array, stop: Array | None, first: Array, date: Count
) -> Float[Array, "n inputs"]:
    """Solve `d flows / dz = (d flows / d state) (d state / dz)` by least squares.

    A contract is a function of its drivers only, and the known ones act through the state alone.
    """
    dates = jnp.arange(contract.dates)

    def outputs(z: Array, stop: Array | None) -> Array:
        path, paid = contract(z), dates > date if stop is None else dates == stop
        return jnp.append(path.states[date], jnp.sum(jnp.where(paid, path.amounts, 0)))

    def on_path(row: tuple[Array, Array | None]) -> Float[Array, " inputs"]:
        jacobian = jnp.where(first[None] <= date, jax.jacrev(outputs)(*row), 0)
        sizes = jnp.max(jnp.abs(jacobian[:-1]), axis=1)
        gain = jnp.where(sizes > 0, 1 / sizes, 0)
        moves = jacobian[:-1] * gain[:, None]
        normal = matmul(moves, moves.T)
        ridge = _RIDGE * jnp.finfo(gain.dtype).eps * (1 + jnp.trace(normal))
        normal += ridge * jnp.eye(len(gain), dtype=gain.dtype)
        return gain * jnp.linalg.solve(normal, matmul(moves, jacobian[-1]))

    return map_rows(on_path, (side_by_side(z).T, stop), task=None)
