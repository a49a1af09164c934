"""Derivatives of the later cash flows to a date's state, for differential fits."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._internal._arrays import matmul
from .._internal._batching import map_rows
from .._internal._checks import poison, require
from .._internal._steps import step
from ._blocks import Paths, side_by_side
from ._scenario import Scenario


def state_derivatives(
    scenario: Scenario,
    paths: Paths,
    stop: Int[Array, " n"] | None,
    first: Int[Array, " drivers"],
    date: int,
) -> Float[Array, "n inputs"]:
    """The gradient to the state at `date` of the later amounts, or of the one at `stop`.

    A contract gives its paths as a function of drivers only. The known ones act on later amounts
    through the state alone, so `d flows / dz = (d flows / d state) (d state / dz)`, which is solved
    by least squares.
    """
    slopes = _derivatives(scenario, paths.drivers, stop, first, date)
    valid = require(
        jnp.isfinite(slopes),
        f"The cash flows after date {date} have no finite derivative on some paths. Use a fit"
        " of values alone.",
    )
    return poison(valid, slopes)


@step
def _derivatives(
    scenario: Scenario, z: Array, stop: Array | None, first: Array, date: Any
) -> Array:
    rows = side_by_side(z).T, stop
    return map_rows(lambda row: _derivative(scenario, first <= date, date, *row), rows, task=None)


def _derivative(
    scenario: Scenario, known: Array, date: Array, z: Array, stop: Array | None
) -> Array:
    dates = jnp.arange(scenario.dates)
    paid = dates > date if stop is None else dates == stop

    def outputs(z: Array) -> Array:
        states, amounts, _ = scenario(z)
        return jnp.append(states[date], jnp.sum(jnp.where(paid, amounts, 0)))

    jacobian = jnp.where(known[None], jax.jacrev(outputs)(z), 0)
    sizes = jnp.max(jnp.abs(jacobian[:-1]), axis=1)
    gain = jnp.where(sizes > 0, 1 / sizes, 0)
    moves = jacobian[:-1] * gain[:, None]
    normal = matmul(moves, moves.T)
    ridge = 16 * jnp.finfo(gain.dtype).eps * (1 + jnp.trace(normal))
    normal += ridge * jnp.eye(len(gain), dtype=gain.dtype)
    return gain * jnp.linalg.solve(normal, matmul(moves, jacobian[-1]))
