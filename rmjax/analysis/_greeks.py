"""Derivatives of the mean and of the risk measures, as means of pathwise derivatives.

Each figure is the mean of independent replicates, whose spread gives its standard error.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._internal._arrays import as_float
from .._internal._batching import batch_map, map_rows, spreading_jit
from .._internal._checks import require, require_count, require_finite, warn_if
from .._internal._keys import split, standard_key
from .._internal._steps import step
from .._internal._tracing import as_pytree, trace
from ..core._measures import Estimate, mean_and_error
from ..core._problem import (
    Problem,
    driver_dtype,
    inner_loss,
    like_inner,
    outer_size,
    outer_state,
    require_problem,
)
from ..core._risk import NON_FINITE_ADVICE, Risk
from ..estimators.methods._value import value_of
from ..estimators.transforms._gradient import JUMPS, Tails, find_tails, jumps, tail_means
from ..sampling._drivers import Drivers, pseudo_random

Parameters = dict[str, PyTree]

_REPLICATES = 32  # enough for a standard error that is itself good to an eighth
_TAIL_REPLICATES = 16  # fewer and larger, since each must have rows near the VaR
_SUM_TOLERANCE = 1e-3  # of the positions' sizes, which is far beyond float32's rounding
_jumps = step(jumps)
_tail_means = spreading_jit(tail_means)


class Greeks(NamedTuple):
    """A mean loss and its gradient, each with its standard error.

    The gradient has the structure of the state or the parameters that it was taken with respect to.
    """

    mean: Estimate
    gradient: Estimate


class Attribution(NamedTuple):
    """One figure per parameter or position, with its standard error, for each risk measure."""

    mean: Estimate
    value_at_risk: Estimate
    expected_shortfall: Estimate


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
    return _greeks(key, Partial(_loss_from_state, problem, drivers), state, samples)


def parameter_greeks(
    key: PRNGKeyArray,
    make_problem: Callable[..., Problem],
    parameters: Parameters,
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
    path = Partial(_loss_from_parameters, as_pytree(make_problem), drivers)
    return _greeks(key, path, parameters, samples)


def sensitivities(
    key: PRNGKeyArray,
    make_problem: Callable[..., Problem],
    parameters: Parameters,
    risk: Risk,
    *,
    samples: int = 65_536,
) -> Attribution:
    """The derivatives of the mean, VaR and ES of `make_problem(**parameters)` to the parameters.

    They are the means of the pathwise derivative overall, given `L = VaR`, and given `L >= VaR`.
    The proxy only says which scenarios those are; the standard errors leave out its error in
    that. `L` must have no atom at its VaR, and a payoff that jumps with the parameters is refused.

    Args:
        risk: the result of `rmjax.estimate` or a regression estimator, at the same parameters.
        samples: the number of calls of `inner` with a gradient, rounded up to 16 Sobol replicates.
    """
    if isinstance(risk, Risk) and (objection := risk.diagnostics.get("objection")):
        raise ValueError(
            f"Sensitivities need the payoff's derivatives, but {objection}. Smooth it."
        )
    problem = require_problem(make_problem(**parameters))
    make_problem, point = as_pytree(make_problem), jax.tree.map(as_float, parameters)
    (flat, unflatten), (tail_key, means_key) = ravel_pytree(point), split(key)

    def loss(flat: Float[Array, " parameters"], x: Float[Array, " drivers"]) -> Float[Array, ""]:
        return make_problem(**unflatten(flat)).loss(x)

    tails = find_tails(tail_key, problem, value_of(risk, problem), [risk.level])
    if parameters:
        with_gradient = trace(jax.value_and_grad(loss), flat, _driver_shape(problem))
        require(~_jumps(key, tails, with_gradient, flat, problem.dimension), JUMPS)
    gradient = Partial(_parameter_gradient, make_problem, point)
    return _attribute(means_key, problem, risk, tails, gradient, samples)


def contributions(
    key: PRNGKeyArray,
    problem: Problem,
    positions: Callable[[PyTree, Float[Array, "*inner"]], PyTree],
    risk: Risk,
    *,
    samples: int = 65_536,
) -> Attribution:
    """Euler's allocation of the mean, VaR and ES to positions; each adds up to the total.

    Args:
        positions: like `problem.inner`, but it returns the positions' losses, as an array or a
            dictionary, which sum to the loss.

    The other arguments, and the errors, are as in `sensitivities`.
    """
    traced = require_problem(problem)
    parts = Partial(_positions, problem, like_inner(problem, positions))
    trial_drivers = jax.random.normal(key, (32, problem.dimension), driver_dtype(problem))
    gaps, sizes = batch_map(Partial(_gap_and_size, problem, parts), trial_drivers)
    require(
        ~(jnp.max(gaps) > _SUM_TOLERANCE * jnp.max(sizes)),
        "The positions do not sum to the problem's loss, so they would not share out its risk.",
    )
    tail_key, means_key = split(key)
    tails = find_tails(tail_key, traced, value_of(risk, traced), [risk.level])
    return _attribute(means_key, traced, risk, tails, parts, samples)


def _greeks(key: PRNGKeyArray, path: Callable[..., Array], point: PyTree, samples: int) -> Greeks:
    """The mean of `path(point, key, index)` over the paths, and of its gradient to the point."""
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


def _loss_from_state(
    problem: Problem, drivers: Drivers, state: PyTree, key: PRNGKeyArray, index: Int[Array, ""]
) -> Float[Array, ""]:
    z = drivers(key, index, problem.inner_shape, driver_dtype(problem))
    return inner_loss(problem, state, z)


def _loss_from_parameters(
    make_problem: Callable[..., Problem],
    drivers: Drivers,
    parameters: Parameters,
    key: PRNGKeyArray,
    index: Int[Array, ""],
) -> Float[Array, ""]:
    problem = make_problem(**parameters)
    return problem.loss(drivers(key, index, (problem.dimension,), driver_dtype(problem)))


def _attribute(
    key: PRNGKeyArray,
    problem: Problem,
    risk: Risk,
    tails: Tails,
    terms: Callable[[Float[Array, " drivers"]], PyTree],
    samples: int,
) -> Attribution:
    """The means of `terms` overall, given `L = VaR`, and given `L >= VaR`."""
    size = math.ceil(require_count(samples, "samples", minimum=1_024) / _TAIL_REPLICATES)
    keys, value = jax.random.split(key, _TAIL_REPLICATES), value_of(risk, problem)
    traced = trace(terms, _driver_shape(problem))
    rows = _tail_means(keys, tails, value, traced, problem.dimension, size)[:, 0]
    require_finite(rows, "The payoff and its derivatives", NON_FINITE_ADVICE)
    _, unflatten = ravel_pytree(jax.tree.map(jnp.zeros_like, traced.result))
    pairs = zip(*mean_and_error(rows), strict=True)
    return Attribution(*(Estimate(unflatten(mean), unflatten(error)) for mean, error in pairs))


def _driver_shape(problem: Problem) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((problem.dimension,), driver_dtype(problem))


def _parameter_gradient(
    make_problem: Callable[..., Problem], point: Parameters, x: Array
) -> PyTree:
    return jax.grad(lambda point: make_problem(**point).loss(x))(point)


def _positions(problem: Problem, positions: Callable[..., PyTree], x: Array) -> PyTree:
    z_outer, z_inner = jnp.split(x, [outer_size(problem)])
    return positions(outer_state(problem, z_outer), z_inner.reshape(problem.inner_shape))


def _gap_and_size(
    problem: Problem, parts: Callable[[Array], PyTree], x: Array
) -> tuple[Array, Array]:
    losses = ravel_pytree(parts(x))[0]
    return jnp.abs(jnp.sum(losses) - problem.loss(x)), jnp.sum(jnp.abs(losses))
