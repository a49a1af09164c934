"""Pathwise Greeks: derivatives of the mean loss, averaged along simulated paths."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._internal._arrays import as_float
from .._internal._batching import map_rows
from .._internal._checks import require_count, require_finite, warn_if
from .._internal._keys import standard_key
from .._internal._tracing import as_pytree, trace
from ..core._measures import Estimate, mean_and_error
from ..core._problem import Problem, driver_dtype, inner_loss, require_problem
from ..core._risk import NON_FINITE_ADVICE
from ..sampling._drivers import Drivers, pseudo_random

_REPLICATES = 32


class Greeks(NamedTuple):
    """A mean loss and its gradient, each with its standard error.

    The gradient has the structure of the state or the parameters that it was taken with respect to.
    """

    mean: Estimate
    gradient: Estimate


def state_greeks(
    key: PRNGKeyArray,
    problem: Problem,
    state: PyTree,
    *,
    samples: int = 65_536,
    drivers: Drivers = pseudo_random,
) -> Greeks:
    """The conditional value in one state, and its gradient with respect to that state.

    It averages pathwise derivatives over `samples` inner paths, so the payoff must have no jumps.

    The samples are rounded up to 32 independent replicates of an even size, so the standard
    errors are right for antithetic and Sobol drivers too.
    """
    require_problem(problem)
    return _greeks(key, Partial(_given_state, problem, drivers), state, samples)


def parameter_greeks(
    key: PRNGKeyArray,
    make_problem: Callable[..., Problem],
    parameters: dict[str, Any],
    *,
    samples: int = 65_536,
    drivers: Drivers = pseudo_random,
) -> Greeks:
    """The mean loss of `make_problem(**parameters)`, and its gradient to those parameters.

    Sampling is as in `state_greeks`.

    Args:
        make_problem: a function from the parameters, as keywords, to a `Problem`.
        parameters: a dictionary of their values.

    >>> import jax, rmjax
    >>> greeks = rmjax.parameter_greeks(
    ...     jax.random.key(0), rmjax.problems.call, {"spot": 100.0}, samples=16_384)
    >>> bool(0.62 < greeks.gradient.value["spot"] < 0.68)
    True
    """
    require_problem(make_problem(**parameters))
    path = Partial(_given_parameters, as_pytree(make_problem), drivers)
    return _greeks(key, path, parameters, samples)


def _greeks(key: PRNGKeyArray, path: Callable[..., Array], point: PyTree, samples: int) -> Greeks:
    point = jax.tree.map(as_float, point)
    size = 2 * math.ceil(require_count(samples, "samples") / (2 * _REPLICATES))
    key = standard_key(key)
    replicate = Partial(_replicate, trace(path, point, key, jnp.int32(0)), point, size)
    rows = map_rows(replicate, jax.random.split(key, _REPLICATES), task="Greeks")
    require_finite(rows, "The payoff and its derivatives", NON_FINITE_ADVICE)
    (value, error), (flat, unflatten) = mean_and_error(rows), ravel_pytree(point)
    warn_if(
        (error[0] > 0) & jnp.all(rows[:, 1:] == 0),
        "Every pathwise derivative is zero though the payoff varies. If it jumps, these Greeks are"
        " wrong: smooth it with payoffs.digital.",
    )
    gradient = Estimate(*(unflatten(part[1:].astype(flat.dtype)) for part in (value, error)))
    return Greeks(Estimate(value[0], error[0]), gradient)


def _replicate(
    path: Callable[..., Array], point: PyTree, size: int, key: PRNGKeyArray
) -> Float[Array, " one_plus_parameters"]:
    def row(index: Int[Array, ""]) -> Array:
        value, gradient = eqx.filter_value_and_grad(path)(point, key, index)
        return jnp.append(value, ravel_pytree(gradient)[0])

    return jnp.mean(map_rows(row, jnp.arange(size)), axis=0)


def _given_state(
    problem: Problem, drivers: Drivers, state: PyTree, key: PRNGKeyArray, index: Int[Array, ""]
) -> Float[Array, ""]:
    z = drivers(key, index, problem.inner_shape, driver_dtype(problem))
    return inner_loss(problem, state, z)


def _given_parameters(
    make_problem: Callable[..., Problem],
    drivers: Drivers,
    parameters: dict[str, Any],
    key: PRNGKeyArray,
    index: Int[Array, ""],
) -> Float[Array, ""]:
    problem = make_problem(**parameters)
    return problem.loss(drivers(key, index, (problem.dimension,), driver_dtype(problem)))
