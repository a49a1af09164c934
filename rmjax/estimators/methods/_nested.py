"""Nested Monte Carlo."""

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
from ...core._numpy_models import Batched
from ...core._problem import (
    Problem,
    Stage,
    driver_dtype,
    given_count,
    outer_size,
    outer_state,
    require_problem,
    traced_formula,
)
from ...core._risk import NON_FINITE_ADVICE, Estimator, Risk, summarise
from ...sampling._drivers import SOBOL_DIMENSIONS, Drivers, pseudo_random, sobol
from ...sampling._problem_transforms import tilt
from ...sampling._scenarios import (
    checked_scenarios,
    given_scenarios,
    over_scenarios,
    require_tail,
    scenario_source,
    warn_of_draw,
    warn_of_thin_tail,
)
from ...sampling._simulate import inner_mean, inner_means, simulate
from ..transforms._repeat import repeat


def nested(
    *,
    outer: int,
    inner: int,
    level: float = 0.99,
    drivers: Drivers = pseudo_random,
    common: bool = False,
) -> Estimator:
    """Nested Monte Carlo: average `inner` losses in each of `outer` scenarios, and measure those.

    The noise left in the averages widens their distribution, so the expected shortfall is too
    high by a term of order `1 / inner`. For that reason there is no interval.

    Args:
        outer: the number of scenarios.
        inner: the number of inner paths in each. The cost is `outer * inner` evaluations.
        drivers: the source of both the outer and the inner drivers.
        common: use the same inner drivers in every scenario. This removes most of that bias where
            the loss is smooth in the state, but their error then no longer averages out.

    >>> import jax, rmjax
    >>> risk = rmjax.nested(outer=1_000, inner=50)(jax.random.key(0), rmjax.problems.get("call-5"))
    >>> risk.evaluations
    50000
    """
    level = require_tail(outer, level)
    require_count(inner, "inner")

    def estimator(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        problem = require_problem(problem)
        warn_of_thin_tail(outer, level, "measure" in problem.tilts)
        source, ratios, inner_key = scenario_source(key, problem, outer, drivers)
        index = jnp.arange(outer)
        losses = inner_means(inner_key, problem, source, index, inner, drivers, common=common)[0]
        return summarise(losses, ratios, level, evaluations=outer * inner * problem.cost)

    return estimator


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
        outer: scenarios per repetition; by default 65,536 with a formula and 2,048 without,
            or all those of `Problem.from_scenarios`.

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
        if _takes_given(problem, outer):
            z, ratios = given_scenarios(problem)
            losses = _values_at(inner_key, problem, checked_scenarios(problem, z), inner)
            spent = len(z) * inner * problem.cost * (problem.exact is None)
            return summarise(losses, ratios, level, evaluations=spent)

        def values(
            count: int, stage: Stage
        ) -> tuple[Float[Array, " n"], Float[Array, " n"] | None]:
            if not _calls_numpy(problem):
                value = true_value(inner_key, problem, inner)
                return over_scenarios(outer_key, problem, value, count, sobol, stage)
            z, ratios = over_scenarios(outer_key, problem, Partial(_itself), count, sobol, stage)
            return _values_at(inner_key, problem, z, inner), ratios

        count = outer or (2**11 if problem.exact is None else 2**16)
        (losses, ratios), (middle, _) = (
            values(count, "measure"),
            values(max(count // 4, 1), "plain"),
        )
        if problem.exact is not None:
            return summarise(losses, ratios, level, mean=average(middle), evaluations=0)
        paths = len(middle) * inner
        mean = average(simulate(mean_key, replace(problem, tilts={}), paths, drivers=sobol).y)
        spent = (count * inner + 2 * paths) * problem.cost
        return summarise(
            losses + (mean - average(middle)), ratios, level, mean=mean, evaluations=spent
        )

    def estimator(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        problem = _with_formula(problem)
        pilot_key, key = jax.random.split(key)
        pilot = 0
        if problem._given is not None:
            warn_of_draw(problem, outer or len(problem._given[0]))
        elif "measure" not in problem.tilts and not problem.keyed:
            uphill = _uphill_by_values if isinstance(problem.inner, Batched) else _uphill
            shift = NormalDist().inv_cdf(level) * uphill(pilot_key, problem)
            problem, pilot = tilt(problem, shift, defensive=0.25), _PILOT * problem.cost
        risk = repeat(once, repetitions)(key, problem)
        return replace(risk, evaluations=risk.evaluations + (pilot if problem.exact is None else 0))

    return estimator


def conditional_values(
    key: PRNGKeyArray, problem: Problem, z_outer: Float[Array, " n *outer"], *, inner: int = 4_096
) -> Float[Array, " n"]:
    """The true `L` at the given outer drivers, without a proxy.

    It comes from the problem's formula if there is one, and else from `inner` Sobol paths that all
    the scenarios share.
    """
    problem = _with_formula(problem)
    z = checked_scenarios(problem, z_outer)
    values = _values_at(key, problem, z, require_count(inner, "inner"))
    require_finite(values, "The conditional values", NON_FINITE_ADVICE)
    return values


def _with_formula(problem: Problem) -> Problem:
    return replace(require_problem(problem), exact=traced_formula(problem))


def true_value(key: PRNGKeyArray, problem: Problem, inner: int) -> Partial:
    if problem.exact is not None:
        return Partial(_exact, problem)
    return Partial(inner_mean, key, problem, inner, _inner_drivers(problem))


def _inner_drivers(problem: Problem) -> Drivers:
    return pseudo_random if math.prod(problem.inner_shape) > SOBOL_DIMENSIONS else sobol


def _takes_given(problem: Problem, outer: int | None) -> bool:
    return problem._given is not None and outer in (None, given_count(problem))


def _calls_numpy(problem: Problem) -> bool:
    return problem.exact is None and isinstance(problem.inner, Batched)


def _values_at(
    key: PRNGKeyArray, problem: Problem, z: Float[Array, "n outer"], inner: int
) -> Float[Array, " n"]:
    if not _calls_numpy(problem):
        return map_rows(Partial(_at, true_value(key, problem, inner)), z, task="Valuing")
    source, index = Partial(jnp.take, z, axis=0, mode="clip"), jnp.arange(len(z))
    return inner_means(key, problem, source, index, inner, _inner_drivers(problem), common=True)[0]


def _itself(z: Float[Array, " outer"], _: Int[Array, ""]) -> Float[Array, " outer"]:
    return z


def _at(value: Partial, z: Float[Array, " outer"]) -> Float[Array, ""]:
    return value(z, jnp.int32(0))


def _exact(problem: Problem, z: Float[Array, " outer"], _: Int[Array, ""]) -> Float[Array, ""]:
    assert problem.exact is not None
    return jnp.reshape(problem.exact(outer_state(problem, z)), ()).astype(z.dtype)


def _uphill_by_values(key: PRNGKeyArray, problem: Problem) -> Float[Array, " outer"]:
    """The same without derivatives: for normal drivers, the mean gradient is `E[loss * z]`."""
    size = outer_size(problem)
    if problem.exact is None:
        sample = simulate(key, replace(problem, tilts={}), _PILOT, inputs="drivers", drivers=sobol)
        z, y = sample.x[:, :size], sample.y
    else:
        z, _ = over_scenarios(key, problem, Partial(_itself), _PILOT, sobol, "plain")
        y = _values_at(key, problem, z, 1)
    slope = (y - jnp.mean(y)) / jnp.ptp(y) @ z
    return jnp.nan_to_num(slope / jnp.linalg.norm(slope), nan=0, posinf=0, neginf=0)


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
