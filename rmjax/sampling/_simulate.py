"""Scenarios and training samples of a problem."""

import math
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from .._internal._arrays import as_float, cast, flatten, on_device, replace
from .._internal._batching import map_rows
from .._internal._checks import require, require_choice, require_count, require_finite
from ..core._laws import Design
from ..core._numpy_models import Batched
from ..core._problem import (
    Problem,
    driver_dtype,
    inner_loss,
    normal_count,
    outer_drivers,
    outer_size,
    outer_state,
    path_factors,
    require_normal_drivers,
    require_problem,
)
from ..core._risk import NON_FINITE_ADVICE
from ..core._sample import Origin, Sample
from ._designed import NOT_FINITE, READS_FEATURES, designed_sample, stretched
from ._drivers import Drivers, pseudo_random
from ._evaluate import DerivativeError, require_slopes


def simulate(
    key: PRNGKeyArray,
    problem: Problem,
    samples: int,
    *,
    inputs: Literal["state", "drivers"] = "state",
    derivatives: bool = False,
    drivers: Drivers = pseudo_random,
    stretch: float = 0.0,
    stretch_along: Float[ArrayLike, "count dimension"] | None = None,
) -> Sample:
    """A training sample, with one call of `inner` per row.

    Args:
        samples: the number of rows.
        inputs: `"state"` puts the flattened state in `x`, for regress-now. `"drivers"` puts all
            the drivers there, the outer ones first, for regress-later.
        derivatives: also give the pathwise `dy/dx`, by one reverse pass per row. They are
            unbiased only if the payoff has no jumps.
        drivers: the source of the drivers, from `rmjax.drivers`.
        stretch: multiply all the drivers by `1 + stretch / sqrt(dimension)`, and put the
            likelihood ratios in `weights`. A weighted fit then has the same target, but sees more
            of the tails. The effective sample shrinks by about `exp(-2 * stretch^2)`.
        stretch_along: instead, stretch only in the span of these rows, such as gradients at a few
            points, each in proportion to its squared length. A single one is doubled.

    >>> import jax, rmjax
    >>> problem = rmjax.problems.get("call-5")
    >>> rmjax.simulate(jax.random.key(0), problem, 8, inputs="drivers").x.shape
    (8, 15)
    """
    design, problem = getattr(problem, "design", None), require_problem(problem)
    require_choice(inputs, "inputs", ("state", "drivers"))
    if inputs == "drivers":
        require_normal_drivers(problem, "Regress-later, like any sample of the drivers,")
    require_stretch(stretch)
    directions = checked_directions(problem, stretch_along)
    require(directions is None or not stretch, "Give stretch or stretch_along, not both.")
    if stretch:
        require_normal_drivers(problem, "stretch")
    count = require_count(samples, "samples")
    if design is not None or isinstance(problem.inner, Batched):
        design = design or Design()
        if stretch or directions is not None:
            design = design._replace(stretch=stretch, stretch_along=directions)
        return designed_sample(key, problem, design, count, inputs, derivatives, drivers)

    # In one pass, the drivers of a sample of states are never all in memory.
    row = Partial(_row, key, problem, drivers, inputs, derivatives, stretch, directions)
    with require_slopes(derivatives):
        x, y, dydx, weights = map_rows(row, np.arange(count, dtype=np.int32), task="Simulating")
    require_finite(x, "The states", "Check the problem's outer function.")
    require_finite(y, "The payoff", NON_FINITE_ADVICE)
    spent, later = count * problem.cost, inputs == "drivers"
    options: dict[str, Any] = {"evaluations": spent, "gradient_evaluations": spent * derivatives}
    options |= {"weights": weights, "factors": path_factors(problem) if later else None}
    try:
        sample = Sample(x, y, dydx, **options)
    except ValueError as error:
        if dydx is None:
            raise
        raise DerivativeError(NOT_FINITE, Sample(x, y, **options)) from error
    known = outer_size(problem) if later else sample.x.shape[1]
    return replace(sample, origin=Origin(known, later, later and "train" not in problem.tilts))


def checked_directions(problem: Problem, rows: ArrayLike | None) -> Array | None:
    if rows is None:
        return None
    require_normal_drivers(problem, "stretch_along")
    directions = on_device(as_float(rows), driver_dtype(problem))
    if directions.ndim != 2 or directions.shape[1] != problem.dimension:
        raise ValueError(
            f"stretch_along needs rows of {problem.dimension} drivers; got {directions.shape}."
        )
    require_finite(directions, "stretch_along")
    return directions


def require_stretch(stretch: float) -> None:
    require(0 <= stretch <= 3, f"stretch must lie between 0 and 3; got {stretch}.")


def proxy_inputs(problem: Problem, state: PyTree, dtype: jnp.dtype) -> Float[Array, "*inputs"]:
    """What a proxy of the state reads."""
    return _as_inputs(state if problem.features is None else problem.features(state), dtype)


def state_size(problem: Problem) -> int:
    """How many numbers a proxy of the state reads."""
    traced: Any = require_problem(problem)
    parts = jax.tree.leaves((traced.features or traced.outer).result)
    return sum(math.prod(getattr(part, "shape", ())) for part in parts)


def loss_and_slopes(
    problem: Problem, state: PyTree, z: Float[Array, " inner"]
) -> tuple[Float[Array, ""], Float[Array, "*inputs"]]:
    y, slopes = jax.value_and_grad(Partial(inner_loss, problem, z=z), allow_int=True)(state)
    if problem.features is not None:
        raise ValueError(READS_FEATURES)
    # A whole-numbered part of the state, such as a regime, has no derivative.
    slopes = jax.tree.map(
        lambda g: jnp.zeros(g.shape, z.dtype) if g.dtype == jax.dtypes.float0 else g, slopes
    )
    return y, _as_inputs(slopes, z.dtype)


def _as_inputs(state: PyTree, dtype: jnp.dtype) -> Float[Array, "*inputs"]:
    """A matrix is a path, dates by factors, and keeps its shape."""
    is_path = isinstance(state, jax.Array) and state.ndim == 2
    return (state if is_path else flatten(state)).astype(dtype)


def _row(
    key: PRNGKeyArray,
    problem: Problem,
    drivers: Drivers,
    inputs: str,
    derivatives: bool,
    stretch: float,
    along: Float[Array, "count dimension"] | None,
    index: Int[Array, ""],
) -> tuple[Array, Array, Array | None, Array | None]:
    first, dtype = normal_count(problem, "train"), driver_dtype(problem)
    # One draw for both sets of drivers, as quasi-random points must have.
    z, weight = drivers(key, index, (first + math.prod(problem.inner_shape),), dtype), None
    if along is not None or stretch:
        z, weight = stretched(stretch, along, z)
    (z_outer, _), z_inner = outer_drivers(problem, "train", z[:first]), z[first:]
    if inputs == "drivers":
        x = jnp.concatenate([z_outer, z_inner])
        y, dydx = jax.value_and_grad(problem.loss)(x) if derivatives else (problem.loss(x), None)
        return x, y, dydx, weight
    state = cast(outer_state(problem, z_outer), dtype)
    if derivatives:
        y, dydx = loss_and_slopes(problem, state, z_inner)
    else:
        y, dydx = inner_loss(problem, state, z_inner), None
    return proxy_inputs(problem, state, dtype), y, dydx, weight
