"""Reference solutions, computed without a proxy."""

import math
from statistics import NormalDist

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._internal._arrays import average, replace
from ..._internal._batching import map_rows
from ..._internal._checks import require_count, require_finite
from ...core._problem import (
    Problem,
    driver_dtype,
    outer_size,
    outer_state,
    require_problem,
    traced_formula,
)
from ...core._risk import NON_FINITE_ADVICE, Estimator, Risk, at_level, summarise
from ...sampling._drivers import SOBOL_DIMENSIONS, pseudo_random, sobol
from ...sampling._inner import inner_mean
from ...sampling._problem_transforms import tilt
from ...sampling._scenarios import checked_scenarios, over_scenarios, require_tail
from ...sampling._simulate import simulate
from ..transforms._repeat import repeat

_PILOT = 256


def reference(
    *, level: float = 0.99, outer: int | None = None, inner: int = 1_024, repetitions: int = 16
) -> Estimator:
    """The risk from the problem's formula if it has one, and else by careful nested simulation.

    Three quarters of the Sobol outer scenarios are shifted to the tail, along the loss's mean
    gradient. Where they need inner paths, all share the same Sobol ones, so that the inner error
    moves tail and middle together; whole Sobol paths give the mean, which takes that move out
    again. The repetitions are independent and give `diagnostics["standard_errors"]`. A nested
    reference still has a bias that falls as `inner` grows: check it by doubling `inner`.

    Args:
        outer: scenarios per repetition; by default 65,536 with a formula and 2,048 without.

    >>> import jax, rmjax
    >>> risk = rmjax.reference(repetitions=2)(jax.random.key(0), rmjax.problems.get("call-5"))
    >>> round(float(risk.capital), 1)
    56.9
    """
    level = require_tail(1 if outer is None else outer, level)
    require_count(inner, "inner")
    require_count(repetitions, "repetitions", minimum=2)

    def once(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        outer_key, inner_key, mean_key = jax.random.split(key, 3)
        value = true_value(inner_key, problem, inner)
        count = outer or (2**11 if problem.exact is None else 2**16)
        losses, ratios = over_scenarios(outer_key, problem, value, count, sobol)
        middle, _ = over_scenarios(outer_key, problem, value, max(count // 4, 1), sobol, "plain")
        if problem.exact is not None:
            return summarise(losses, ratios, level, mean=average(middle), evaluations=0)
        paths = len(middle) * inner
        mean = average(simulate(mean_key, replace(problem, _tilts={}), paths, drivers=sobol).y)
        spent = (count * inner + 2 * paths) * problem.cost
        return summarise(
            losses + (mean - average(middle)), ratios, level, mean=mean, evaluations=spent
        )

    def estimator(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        problem = _with_formula(problem)
        pilot_key, key = jax.random.split(key)
        pilot = 0
        if "measure" not in problem._tilts:
            shift = NormalDist().inv_cdf(level) * _uphill(pilot_key, problem)
            problem, pilot = tilt(problem, shift, defensive=0.25), _PILOT * problem.cost
        risk = repeat(once, repetitions)(key, problem)
        return replace(risk, evaluations=risk.evaluations + (pilot if problem.exact is None else 0))

    return at_level(estimator, level)


def conditional_values(
    key: PRNGKeyArray, problem: Problem, z_outer: Float[Array, " n *outer"], *, inner: int = 4_096
) -> Float[Array, " n"]:
    """`L` at the given outer drivers: by the formula, or from `inner` shared Sobol paths."""
    problem = _with_formula(problem)
    z = checked_scenarios(problem, z_outer)
    value = true_value(key, problem, require_count(inner, "inner"))
    values = map_rows(Partial(_at, value), z, task="Valuing")
    require_finite(values, "The conditional values", NON_FINITE_ADVICE)
    return values


def _with_formula(problem: Problem) -> Problem:
    return replace(require_problem(problem), exact=traced_formula(problem))


def true_value(key: PRNGKeyArray, problem: Problem, inner: int) -> Partial:
    if problem.exact is not None:
        return Partial(_exact, problem)
    wide = math.prod(problem.inner_shape) > SOBOL_DIMENSIONS
    return Partial(inner_mean, key, problem, inner, pseudo_random if wide else sobol)


def _at(value: Partial, z: Float[Array, " outer"]) -> Float[Array, ""]:
    return value(z, jnp.int32(0))


def _exact(problem: Problem, z: Float[Array, " outer"], _: Int[Array, ""]) -> Float[Array, ""]:
    assert problem.exact is not None
    return jnp.reshape(problem.exact(outer_state(problem, z)), ()).astype(z.dtype)


@eqx.filter_jit
def _uphill(key: PRNGKeyArray, problem: Problem) -> Float[Array, " outer"]:
    """The unit vector along the mean gradient to the outer drivers; zero if there is none."""
    size, dtype = outer_size(problem), driver_dtype(problem)

    def loss(z: Float[Array, " outer"], x: Float[Array, " dimension"]) -> Float[Array, ""]:
        if problem.exact is not None:
            return _exact(problem, z + x[:size], jnp.int32(0))
        return problem.loss(x.at[:size].add(z))

    x = jax.vmap(lambda i: sobol(key, i, (problem.dimension,), dtype))(jnp.arange(_PILOT))
    try:
        slope = jax.grad(lambda z: jnp.mean(jax.vmap(loss, (None, 0))(z, x)))(
            jnp.zeros(size, dtype)
        )
    except (ValueError, NotImplementedError):  # a callback or a while loop has no derivative
        return jnp.zeros(size, dtype)
    return jnp.nan_to_num(slope / jnp.linalg.norm(slope), nan=0, posinf=0, neginf=0)
