"""Means of inner simulations, scenario by scenario."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from .._internal._arrays import cast, joined, replace
from .._internal._batching import map_rows
from .._internal._checks import all_finite, known, require_count, require_finite
from .._internal._keys import fold_in
from .._internal._steps import require_values
from ..core._numpy_models import Batched
from ..core._problem import Problem, inner_loss, outer_state, require_problem
from ..core._risk import NON_FINITE_ADVICE
from ..core._sample import Origin, Sample
from ._designed import NOT_FINITE
from ._drivers import Drivers, is_independent, pseudo_random
from ._evaluate import DerivativeError, losses_of, require_differentiable, require_slopes, states_of
from ._scenarios import checked_scenarios
from ._simulate import loss_and_slopes, proxy_inputs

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
