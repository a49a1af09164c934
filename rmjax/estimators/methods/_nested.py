"""Nested Monte Carlo, and the reference solutions that are computed without a proxy."""

import math
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._internal._arrays import average, joined, matmul, on_device, replace, take_rows
from ..._internal._batching import map_rows
from ..._internal._blocks import map_blocks
from ..._internal._checks import optional_count, require_count, require_finite
from ..._internal._keys import split
from ..._internal._steps import outermost, step
from ...core._estimator import estimating
from ...core._numpy_models import Batched
from ...core._problem import (
    Problem,
    driver_dtype,
    given_count,
    outer_size,
    outer_state,
    require_problem,
    traced_formula,
)
from ...core._risk import NON_FINITE_ADVICE, Estimator, Risk, summarise
from ...sampling._drivers import SOBOL_DIMENSIONS, Drivers, padded, pseudo_random, sobol
from ...sampling._evaluate import InnerPaths, inner_means, state_size, states_of
from ...sampling._problem_transforms import tilt
from ...sampling._scenarios import (
    STATE_NUMBERS,
    Ratios,
    checked_scenarios,
    draw_scenarios,
    given_scenarios,
    numbered_scenarios,
    require_tail,
    warn_of_draw,
    warn_of_thin_tail,
)
from ...sampling._simulate import simulate
from ..transforms._repeat import repeat

_PILOT = 256  # paths, which are enough to find the rough direction of the tail
_NESTED_OUTER, _FORMULA_OUTER = 2**11, 2**16  # a reference's scenarios, as its docstring gives them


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
    outer, level = require_count(outer, "outer"), require_tail(outer, level)
    inner = require_count(inner, "inner")

    @estimating
    def estimator(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        problem, (outer_key, inner_key) = require_problem(problem), split(key)
        warn_of_thin_tail(outer, level, "measure" in problem.tilts)
        warn_of_draw(problem, outer)
        paths = InnerPaths(inner_key, inner, drivers, "common" if common else "own")

        def block(numbers: Int[Array, " n"]) -> tuple[Float[Array, " n"], Ratios]:
            states, ratios = numbered_scenarios(outer_key, problem, outer, drivers, numbers)
            return inner_means(problem, states, paths, numbers).means, ratios

        most = max(STATE_NUMBERS // max(state_size(problem, features=False), 1), 1)
        losses, ratios = map_blocks(block, np.arange(outer, dtype=np.int32), most)
        return summarise(losses, ratios, level, evaluations=outer * inner * problem.cost)

    return estimator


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
    outer = optional_count(outer, "outer")
    level = require_tail(outer or 1, level)
    inner = require_count(inner, "inner")
    repetitions = require_count(repetitions, "repetitions", minimum=2)

    def once(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        outer_key, inner_key, mean_key = split(key, 3)
        cost = inner * problem.cost * (problem.exact is None)  # of one scenario
        if problem._given is not None and outer in (None, given_count(problem)):
            z, ratios = given_scenarios(problem)
            losses = _true_values(inner_key, problem, z, inner)
            return summarise(losses, ratios, level, evaluations=len(z) * cost)
        count = outer or (_NESTED_OUTER if problem.exact is None else _FORMULA_OUTER)
        shifted, ratios = draw_scenarios(outer_key, problem, count, sobol, "measure")
        plain, _ = draw_scenarios(outer_key, problem, max(count // 4, 1), sobol, "plain")
        values = _true_values(inner_key, problem, joined([shifted, plain]), inner)
        losses, mean = (
            take_rows(values, slice(count)),
            average(take_rows(values, slice(count, None))),
        )
        if problem.exact is None:  # whole paths have no common error, and so take it out
            whole = simulate(
                mean_key, replace(problem, tilts={}), len(plain) * inner, drivers=sobol
            )
            losses, mean = losses + (average(whole.y) - mean), average(whole.y)
        spent = (count + 2 * len(plain)) * cost
        return summarise(losses, ratios, level, mean=mean, evaluations=spent)

    @estimating
    def estimator(key: PRNGKeyArray, problem: Problem, /) -> Risk:
        problem, (pilot_key, key), pilot = _with_formula(problem), split(key), 0
        if problem._given is not None:
            warn_of_draw(problem, outer or len(problem._given[0]))
        elif "measure" not in problem.tilts and not problem.keyed:
            find = _uphill_by_values if isinstance(problem.inner, Batched) else _uphill
            shift = NormalDist().inv_cdf(level) * find(pilot_key, problem)
            problem = tilt(problem, shift, defensive=0.25)
            pilot = _PILOT * problem.cost * (problem.exact is None)
        risk = repeat(once, repetitions)(key, problem)
        return replace(risk, evaluations=risk.evaluations + pilot)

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
    return _true_values(key, problem, z, require_count(inner, "inner"))


def _with_formula(problem: Problem) -> Problem:
    """The traced problem, with its formula kept."""
    traced = require_problem(problem)
    is_numpy = isinstance(problem.exact, Batched)
    return replace(traced, exact=problem.exact if is_numpy else traced_formula(problem))


def _true_values(
    key: PRNGKeyArray, problem: Problem, z: Float[Array, "n outer"], inner: int
) -> Float[Array, " n"]:
    if problem.exact is None:
        size = math.prod(problem.inner_shape)
        drivers = padded(sobol, size) if size > SOBOL_DIMENSIONS else sobol
        return inner_means(
            problem, states_of(problem, z), InnerPaths(key, inner, drivers, "common")
        ).means
    if isinstance(problem.exact, Batched) and outermost():
        values = on_device(
            np.reshape(problem.exact.on_rows(states_of(problem, z)), len(z)), z.dtype
        )
    else:
        values = map_rows(Partial(_exact, problem), z, task="Valuing")
    require_finite(values, "The conditional values", NON_FINITE_ADVICE)
    return values


def _exact(problem: Problem, z: Float[Array, " outer"]) -> Float[Array, ""]:
    assert problem.exact is not None
    return jnp.reshape(problem.exact(outer_state(problem, z)), ()).astype(z.dtype)


@step
def _uphill(key: PRNGKeyArray, problem: Problem) -> Float[Array, " outer"]:
    """The unit vector along the mean gradient to the outer drivers, or 0 if there is none."""
    size, dtype = outer_size(problem), driver_dtype(problem)
    x = jax.vmap(lambda i: sobol(key, i, (problem.dimension,), dtype))(jnp.arange(_PILOT))

    def loss(shift: Float[Array, " outer"], x: Float[Array, " dimension"]) -> Float[Array, ""]:
        if problem.exact is not None:
            return _exact(problem, shift + x[:size])
        return problem.loss(x.at[:size].add(shift))

    nothing = jnp.zeros(size, dtype)
    try:
        return _unit(jax.grad(lambda shift: jax.vmap(loss, (None, 0))(shift, x).mean())(nothing))
    except (ValueError, NotImplementedError):  # a callback or a while loop has no derivative
        return nothing


def _uphill_by_values(key: PRNGKeyArray, problem: Problem) -> Float[Array, " outer"]:
    """The same without derivatives: for normal drivers, the mean gradient is `E[loss * z]`."""
    if problem.exact is None:
        sample = simulate(key, replace(problem, tilts={}), _PILOT, inputs="drivers", drivers=sobol)
        z, y = sample.x[:, : outer_size(problem)], sample.y
    else:
        z, _ = draw_scenarios(key, problem, _PILOT, sobol, "plain")
        y = _true_values(key, problem, z, 1)
    return _unit(matmul((y - jnp.mean(y)) / jnp.ptp(y), z))


def _unit(slope: Float[Array, " outer"]) -> Float[Array, " outer"]:
    return jnp.nan_to_num(slope / jnp.linalg.norm(slope), nan=0, posinf=0, neginf=0)
