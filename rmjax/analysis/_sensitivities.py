"""Sensitivities to parameters and contributions of positions, as means over a proxy's tail."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._internal._arrays import as_float
from .._internal._batching import batch_map, spreading_jit
from .._internal._checks import require, require_count, require_finite
from .._internal._keys import split
from .._internal._steps import step
from .._internal._tracing import as_pytree, trace
from ..core._measures import Estimate, mean_and_error
from ..core._problem import (
    Problem,
    driver_dtype,
    like_inner,
    outer_size,
    outer_state,
    require_problem,
)
from ..core._risk import NON_FINITE_ADVICE, Risk
from ..estimators.methods._value import value_of
from ..estimators.transforms._gradient import JUMPS, find_tails, jumps, tail_means

_REPLICATES = 16
_jumps = step(jumps)
_tail_means = spreading_jit(tail_means)


class Attribution(NamedTuple):
    """One figure per parameter or position, with its standard error, for each risk measure."""

    mean: Estimate
    value_at_risk: Estimate
    expected_shortfall: Estimate


def sensitivities(
    key: PRNGKeyArray,
    make_problem: Callable[..., Problem],
    parameters: dict[str, Any],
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
    if objection := getattr(risk, "diagnostics", {}).get("objection"):
        raise ValueError(
            f"Sensitivities need the payoff's derivatives, but {objection}. Smooth it."
        )
    problem = make_problem(**parameters)
    point = jax.tree.map(as_float, parameters)
    if parameters:
        _require_no_jumps(key, as_pytree(make_problem), point, problem, risk)
    return _attribute(
        key, problem, risk, Partial(_gradient, as_pytree(make_problem), point), samples
    )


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
    require_problem(problem)
    parts = Partial(_positions, problem, like_inner(problem, positions))
    x = jax.random.normal(key, (32, problem.dimension), driver_dtype(problem))
    gaps, sizes = batch_map(Partial(_gap, problem, parts), x)
    require(
        ~(jnp.max(gaps) > 1e-3 * jnp.max(sizes)),
        "The positions do not sum to the problem's loss, so they would not share out its risk.",
    )
    return _attribute(key, problem, risk, parts, samples)


def _require_no_jumps(
    key: PRNGKeyArray,
    make_problem: Callable[..., Problem],
    point: dict[str, Any],
    problem: Problem,
    risk: Risk,
) -> None:
    (flat, unflatten), problem = ravel_pytree(point), require_problem(problem)
    x = jax.ShapeDtypeStruct((problem.dimension,), driver_dtype(problem))
    loss = trace(
        jax.value_and_grad(lambda flat, x: make_problem(**unflatten(flat)).loss(x)), flat, x
    )
    tails = find_tails(split(key)[0], problem, value_of(risk, problem), [risk.level])
    require(~_jumps(key, tails, loss, flat, problem.dimension), JUMPS)


def _gradient(make_problem: Callable[..., Problem], point: dict[str, Any], x: Array) -> PyTree:
    return jax.grad(lambda point: make_problem(**point).loss(x))(point)


def _positions(problem: Problem, positions: Callable[..., PyTree], x: Array) -> PyTree:
    z_outer, z_inner = jnp.split(x, [outer_size(problem)])
    return positions(outer_state(problem, z_outer), z_inner.reshape(problem.inner_shape))


def _gap(problem: Problem, parts: Callable[[Array], PyTree], x: Array) -> tuple[Array, Array]:
    losses = ravel_pytree(parts(x))[0]
    return jnp.abs(jnp.sum(losses) - problem.loss(x)), jnp.sum(jnp.abs(losses))


def _attribute(
    key: PRNGKeyArray, problem: Problem, risk: Risk, terms: Callable[[Array], PyTree], samples: int
) -> Attribution:
    problem = require_problem(problem)
    size = math.ceil(require_count(samples, "samples", minimum=1_024) / _REPLICATES)
    tail_key, key = split(key)
    value = value_of(risk, problem)
    traced = trace(terms, jax.ShapeDtypeStruct((problem.dimension,), driver_dtype(problem)))
    tails, keys = (
        find_tails(tail_key, problem, value, [risk.level]),
        jax.random.split(key, _REPLICATES),
    )
    table = _tail_means(keys, tails, value, traced, problem.dimension, size)[:, 0]
    like = jax.tree.map(jnp.zeros_like, traced.result)
    require_finite(table, "The payoff and its derivatives", NON_FINITE_ADVICE)
    (means, errors), unflatten = mean_and_error(table), ravel_pytree(like)[1]
    return Attribution(
        *(Estimate(unflatten(m), unflatten(e)) for m, e in zip(means, errors, strict=True))
    )
