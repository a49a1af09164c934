"""Sensitivities to parameters and contributions of positions, as means over a proxy's tail."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._internal._arrays import as_float, matmul, replace
from .._internal._batching import batch_map, map_rows, spreading_jit
from .._internal._checks import require, require_count, require_finite
from .._internal._functions import as_pytree
from .._internal._host import namespace
from .._internal._keys import split
from .._internal._steps import on_device
from .._internal._tracing import trace
from ..core._problem import Problem, driver_dtype, outer_size, outer_state, require_problem
from ..core._risk import NON_FINITE_ADVICE, Risk
from ..core._statistics import Estimate, mean_and_error
from ..core._tilt import Tilt
from ..estimators.steps._value import ProxyValue, value_of
from ..sampling._drivers import sobol
from ..sampling._pool import PoolSource

_REPLICATES = 16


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
    that. The payoff must have no jumps, and `L` no atom at its VaR.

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
    parts = Partial(_positions, problem, as_pytree(positions))
    x = jax.random.normal(key, (32, problem.dimension), driver_dtype(problem))
    gaps, sizes = batch_map(Partial(_gap, problem, parts), x)
    require(
        ~(jnp.max(gaps) > 1e-3 * jnp.max(sizes)),
        "The positions do not sum to the problem's loss, so they would not share out its risk.",
    )
    return _attribute(key, problem, risk, parts, samples)


def _gradient(make_problem: Callable[..., Problem], point: dict[str, Any], x: Array) -> PyTree:
    return jax.grad(lambda point: make_problem(**point).loss(x))(point)


def _positions(problem: Problem, positions: Callable[..., PyTree], x: Array) -> PyTree:
    z_outer, z_inner = jnp.split(x, [outer_size(problem)])
    return positions(outer_state(problem, z_outer), z_inner.reshape(problem.inner_shape))


def _gap(problem: Problem, parts: Callable[[Array], PyTree], x: Array) -> tuple[Array, Array]:
    losses = ravel_pytree(parts(x))[0]
    return jnp.abs(jnp.sum(losses) - problem.loss(x)), jnp.sum(jnp.abs(losses))


class _Tail(NamedTuple):
    """`law` samples the tail. `tied` is the share of an atom at the VaR that lies in it."""

    law: Tilt
    value_at_risk: Float[Array, ""]
    expected_shortfall: Float[Array, ""]
    tied: Float[Array, ""]

    def membership(self, values: Float[Array, " n"]) -> Float[Array, " n"]:
        """The indicator of a set of probability exactly `1 - level`, with ties shared out."""
        distances = self.nearness(values)[1]
        return jnp.where(jnp.abs(distances) < 1e-4, self.tied, distances > 0)

    def nearness(self, values: Float[Array, " n"]) -> tuple[Array, Array]:
        """A kernel around the value at risk, and the distances from it in bandwidths."""
        width = (self.expected_shortfall - self.value_at_risk) / 2
        least = (
            1e5 * jnp.finfo(values.dtype).eps * jnp.abs(self.value_at_risk) * (width == 0) + 1e-20
        )
        distances = jnp.clip((values - self.value_at_risk) / jnp.maximum(width, least), -30, 30)
        return jnp.exp(-(distances**2) / 2), distances


def _find_tail(key: PRNGKeyArray, problem: Problem, value: ProxyValue, level: float) -> _Tail:
    source = PoolSource(key, replace(problem, _given=None), value.on_rows, [level])
    pool = source.pool(2**16, drivers=False)
    xp, tail = namespace(pool), pool.tail(level)
    atom = xp.where(pool.values == tail.value_at_risk, pool.masses, 0)
    tied = xp.sum(atom * pool.membership(level)) / xp.sum(atom)
    found = source.law, tail.value_at_risk, tail.expected_shortfall, tied
    return _Tail(*on_device(found, driver_dtype(problem)))


def _attribute(
    key: PRNGKeyArray, problem: Problem, risk: Risk, terms: Callable[[Array], PyTree], samples: int
) -> Attribution:
    problem = require_problem(problem)
    size = math.ceil(require_count(samples, "samples", minimum=1_024) / _REPLICATES)
    tail_key, key = split(key)
    value = value_of(risk, problem)
    terms = trace(terms, jax.ShapeDtypeStruct((problem.dimension,), driver_dtype(problem)))
    tail = _find_tail(tail_key, problem, value, risk.level)
    keys = jax.random.split(key, _REPLICATES)
    table, like = _replicates(keys, tail, value, terms, problem.dimension, size)
    require_finite(table, "The payoff and its derivatives", NON_FINITE_ADVICE)
    (means, errors), unflatten = mean_and_error(table), ravel_pytree(like)[1]
    return Attribution(
        *(Estimate(unflatten(m), unflatten(e)) for m, e in zip(means, errors, strict=True))
    )


@spreading_jit
def _replicates(
    keys: PRNGKeyArray,
    tail: _Tail,
    value: Callable[..., Array],
    terms: Callable[..., PyTree],
    dimension: int,
    size: int,
) -> tuple[Float[Array, "replicates 3 terms"], PyTree]:
    first, dtype = 1 + tail.law.shifts.shape[1], tail.value_at_risk.dtype

    def replicate(key: PRNGKeyArray) -> tuple[Float[Array, "3 terms"], PyTree]:
        def row(index: Int[Array, ""]) -> tuple[Array, Any, PyTree]:
            normals = sobol(key, index, (1 + dimension,), dtype)
            z, ratio = tail.law(normals[0], normals[1:first])
            return value(z), ratio, terms(jnp.concatenate([z, normals[first:]]))

        values, ratios, found = map_rows(row, jnp.arange(size))
        kernel, distances = tail.nearness(values)
        # Local linear regression at the VaR, which a sloping density does not bias.
        near = ratios * kernel
        line = near * (jnp.sum(near * distances**2) - distances * jnp.sum(near * distances))
        line = jnp.where(jnp.sum(line) > 1e-6 * jnp.sum(near) ** 2, line, near)
        weights = jnp.stack([ratios, line, ratios * tail.membership(values)])
        flat = jax.vmap(lambda tree: ravel_pytree(tree)[0])(found)
        means = matmul(weights / jnp.sum(weights, axis=1, keepdims=True), flat)
        return means.astype(flat.dtype), jax.tree.map(lambda x: x[0], found)

    table, examples = jax.lax.map(replicate, keys)
    return table, jax.tree.map(lambda x: x[0], examples)
