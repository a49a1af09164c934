"""Scenarios and training samples of a problem."""

import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from .._internal._arrays import as_float, cast, joined, on_device, replace
from .._internal._batching import map_rows
from .._internal._checks import (
    all_finite,
    known,
    require,
    require_choice,
    require_count,
    require_finite,
)
from .._internal._keys import fold_in
from .._internal._steps import require_values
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
from ._drivers import Drivers, is_independent, pseudo_random
from ._evaluate import (
    DerivativeError,
    _as_inputs,
    losses_of,
    proxy_inputs,
    require_differentiable,
    require_slopes,
    states_of,
)
from ._scenarios import checked_scenarios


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


Source = Callable[[Int[Array, ""]], Float[Array, " outer"]]

_GROUP_DRAWS = 16
_NUMPY_NUMBERS = 2**25


def inner_sample(
    key: PRNGKeyArray,
    problem: Problem,
    z_outer: Float[ArrayLike, " n *outer"],
    *,
    inner: int,
    derivatives: bool = False,
    drivers: Drivers = pseudo_random,
) -> Sample:
    """A sample of inner means: in each given scenario, the state and the mean of `inner` losses.

    This is one stage of `two_stage`, for composing others. `rmjax.scenarios` gives scenarios.
    With two or more pseudo-random paths, the sample has their `noise`.

    Args:
        z_outer: the outer drivers, with a row for each scenario.
        inner: the number of inner paths in each.

    >>> import jax, rmjax
    >>> key, problem = jax.random.key(0), rmjax.problems.get("put")
    >>> rmjax.inner_sample(key, problem, [[-1.0], [0.0], [1.0]], inner=100).y.shape
    (3,)
    """
    design, problem = getattr(problem, "design", None), require_problem(problem)
    derivatives = derivatives and (design is None or design.derivatives != "off")
    z = checked_scenarios(problem, z_outer)
    require_count(inner, "inner")
    source = Partial(jnp.take, z, axis=0, mode="clip")
    return sample_of(key, problem, source, len(z), inner, drivers, derivatives)


def sample_of(
    key: PRNGKeyArray,
    problem: Problem,
    source: Source,
    count: int,
    inner: int,
    drivers: Drivers,
    derivatives: bool,
) -> Sample:
    index = jnp.arange(count)
    if derivatives:
        require_differentiable(problem)
    with require_slopes(derivatives):
        y, noise, dydx = inner_means(
            key, problem, source, index, inner, drivers, derivatives=derivatives
        )
    x = map_rows(Partial(_inputs, problem, source), index, task="Drawing")
    require_finite(x, "The states", "Check the problem's outer function.")
    spent, noisy = count * inner * problem.cost, inner > 1 and is_independent(drivers)
    cost = {"evaluations": spent, "gradient_evaluations": spent * derivatives}
    usable = dydx is None or known(all_finite(dydx)) is not False
    sample = Sample(x, y, dydx if usable else None, noise=noise if noisy else None, **cost)
    if not usable:
        raise DerivativeError(NOT_FINITE, replace(sample, origin=Origin(sample.x.shape[1])))
    return replace(sample, origin=Origin(sample.x.shape[1]))


def inner_means(
    key: PRNGKeyArray,
    problem: Problem,
    source: Source,
    index: Int[Array, " n"],
    inner: int,
    drivers: Drivers,
    *,
    common: bool = False,
    derivatives: bool = False,
) -> tuple[Float[Array, " n"], Float[Array, " n"], Float[Array, " n *inputs"] | None]:
    """In scenarios `source(index)`: the mean loss, its variance, and any mean derivative."""
    if isinstance(problem.inner, Batched):
        return _numpy_means(key, problem, source, index, inner, drivers, common)
    count = len(index)
    groups = -(-count // problem.shared)
    if groups < count:
        index = jnp.pad(index, (0, -count % groups), mode="edge").reshape(groups, -1)
    one = Partial(_group, key, problem, source, inner, drivers, common, derivatives)
    found = map_rows(one, index, task="Valuing")
    if groups < count:
        found = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], found)
    require_finite(found[0], "The conditional values", NON_FINITE_ADVICE)
    return found


def _numpy_means(
    key: PRNGKeyArray,
    problem: Problem,
    source: Source,
    index: Int[Array, " n"],
    inner: int,
    drivers: Drivers,
    common: bool,
) -> tuple[Float[Array, " n"], Float[Array, " n"], None]:
    """`inner_means` of a NumPy payoff, on the same draws, in as few calls as memory allows."""
    require_values("A NumPy model", key, index)
    z_outer, size = np.asarray(map_rows(source, index)), math.prod(problem.inner_shape)
    draws = Partial(_draws, key, drivers, common, inner, size, z_outer.dtype)
    step, parts = max(_NUMPY_NUMBERS // (inner * (size + z_outer.shape[1])), 1), []
    for start in range(0, len(z_outer), step):
        states = states_of(problem, z_outer[start : start + step])
        z = np.asarray(map_rows(draws, np.asarray(index)[start : start + step]))
        states = jax.tree.map(lambda x: np.repeat(x, inner, axis=0), states)
        y = losses_of(problem, states, z.reshape(len(z) * inner, size))
        parts.append(_mean_and_noise(y.reshape(-1, inner).T))
    return *joined(parts), None


def _mean_and_noise(y: Float[Array, " paths *n"]) -> tuple[Float[Array, "*n"], Float[Array, "*n"]]:
    return y[0] + jnp.mean(y - y[:1], axis=0), jnp.var(y, axis=0) / max(len(y) - 1, 1)


def _draws(
    key: PRNGKeyArray,
    drivers: Drivers,
    common: bool,
    count: int,
    size: int,
    dtype: Any,
    index: Array,
) -> Float[Array, "count size"]:
    key = key if common else fold_in(key, index)
    return jax.vmap(lambda draw: drivers(key, draw, (size,), dtype))(jnp.arange(count))


def inner_mean(
    key: PRNGKeyArray,
    problem: Problem,
    count: int,
    drivers: Drivers,
    z_outer: Float[Array, " outer"],
    index: Int[Array, ""],
) -> Float[Array, ""]:
    """The mean of `count` losses in one scenario, on draws that are common to all scenarios."""
    return _group(key, problem, lambda _: z_outer, count, drivers, True, False, index)[0]


def _group(
    key: PRNGKeyArray,
    problem: Problem,
    source: Source,
    count: int,
    drivers: Drivers,
    common: bool,
    derivatives: bool,
    index: Int[Array, "*group"],
) -> tuple[Array, Array, Array | None]:
    """One scenario, or a vector of them that share their inner draws."""
    each = jax.vmap if index.ndim else lambda function: function
    key = key if common else fold_in(key, index.ravel()[0])
    z_outer, shape = each(source)(index), (math.prod(problem.inner_shape),)
    states = each(lambda z: outer_state(problem, z))(z_outer)

    def losses(draw: Int[Array, ""]) -> tuple[Array, Array | None]:
        z = drivers(key, draw, shape, z_outer.dtype)

        def loss(state: PyTree) -> tuple[Array, Array | None]:
            if derivatives:
                return loss_and_slopes(problem, cast(state, z.dtype), z)
            return inner_loss(problem, state, z), None

        return each(loss)(states)

    # The draws are a group's widest array, but the scenarios do the work, and want longer loops.
    draws = _GROUP_DRAWS if index.ndim and jax.default_backend() == "cpu" else None
    y, slopes = map_rows(losses, jnp.arange(count), block_size=draws)
    return *_mean_and_noise(y), None if slopes is None else jnp.mean(slopes, axis=0)


def _inputs(problem: Problem, source: Source, index: Int[Array, ""]) -> Float[Array, "*inputs"]:
    z = source(index)
    return proxy_inputs(problem, outer_state(problem, z), z.dtype)
