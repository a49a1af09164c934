"""Derivatives of the later cash flows to a date's state, for differential fits."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from .._internal._arrays import matmul
from .._internal._batching import map_rows
from ._scenario import Scenario


def state_derivatives(
    scenario: Scenario,
    z: Float[np.ndarray, "drivers n"],
    paid: Bool[np.ndarray, "dates n"],
    known: Bool[np.ndarray, " drivers"],
    date: int,
) -> Float[np.ndarray, "n inputs"]:
    """The gradient of the amounts that are `paid`, to the state at `date`.

    A contract gives its paths as a function of drivers only. The `known` ones act on later amounts
    through the state alone, so `d flows / dz = (d flows / d state) (d state / dz)`, which is solved
    by least squares.
    """
    one = Partial(_derivative, scenario, known, np.int32(date))
    slopes = np.asarray(map_rows(one, (z.T, paid.T), task=None))
    if not np.isfinite(slopes).all():
        raise ValueError(
            f"The cash flows after date {date} have no finite derivative on some paths. Use a fit"
            " of values alone."
        )
    return slopes


def _derivative(scenario: Scenario, known: Array, date: Array, row: tuple[Array, Array]) -> Array:
    def outputs(z: Array) -> Array:
        states, amounts, _ = scenario(z)
        return jnp.append(states[date], jnp.sum(jnp.where(row[1], amounts, 0)))

    jacobian = jnp.where(known[None], jax.jacrev(outputs)(row[0]), 0)
    sizes = jnp.max(jnp.abs(jacobian[:-1]), axis=1)
    gain = jnp.where(sizes > 0, 1 / sizes, 0)
    moves = jacobian[:-1] * gain[:, None]
    normal = matmul(moves, moves.T)
    ridge = 16 * jnp.finfo(gain.dtype).eps * (1 + jnp.trace(normal))
    normal += ridge * jnp.eye(len(gain), dtype=gain.dtype)
    return gain * jnp.linalg.solve(normal, matmul(moves, jacobian[-1]))
