"""What every estimator does around its own work."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._internal._arrays import on_host, replace
from .._internal._checks import is_traced, known, poison, require, with_verdicts
from .._internal._steps import outermost, step
from .._internal._tracing import Traced, trace
from ._formulas import GET_FLOAT64
from ._problem import Problem, driver_dtype, inner_loss, outer_size, outer_state, require_problem
from ._reading import one_reading
from ._risk import Risk, define_verdict

Method = TypeVar("Method", bound=Callable[..., Any])

_LEAST_CAPITAL = 4 * float(np.finfo(np.float32).eps)  # of a number: 4 to 8 of float32's steps
_SENTINEL = 1e18  # larger constants stand for infinity
_LAST_WHOLE = 2**24  # above this, float32 skips whole numbers
_NO_RISK = 1e-13  # a loss that varies by less than this share is certain, even in float64
_MOST_ROUNDING = 0.05  # of the standard deviation of the scenarios' losses
_SCENARIOS, _PATHS, _SPREAD = 128, 8, 1.5  # of the trial; wide drivers reach the tail
LOST_IN_ROUNDING = (
    "The state or the loss varies too little beside its size for float32, which keeps seven digits,"
    f" so the risk is lost in rounding. Subtract a constant from it, or use float64. {GET_FLOAT64}"
)
define_verdict("lost_in_rounding", LOST_IN_ROUNDING)


def estimating(method: Method) -> Method:
    """Make a function of `(key, problem)` read the problem once, however many parts it has.

    It refuses a result whose risk was lost in the rounding of float32.
    """

    @functools.wraps(method)
    def run(key: Any, problem: Problem, *arguments: Any, **keywords: Any) -> Any:
        with one_reading():
            risk = method(key, problem, *arguments, **keywords)
            if not isinstance(risk, Risk) or driver_dtype(problem) != np.float32:
                return risk
            if is_traced(risk.mean) or not outermost() or not _is_pure(require_problem(problem)):
                return require_resolved(risk)
            require(not _is_lost_in_rounding(risk, problem), LOST_IN_ROUNDING)
        return risk

    return cast(Method, run)


def require_resolved(risk: Risk) -> Risk:
    """Refuse a very large loss whose capital is within its rounding, where no trial can be run."""
    mean, shortfall = on_host(risk.mean), on_host(risk.expected_shortfall)
    size: Any = abs(mean)
    is_large = (size > _LAST_WHOLE) & (mean.dtype == np.float32)
    valid = require(
        ~(is_large & (abs(shortfall - mean) <= _LEAST_CAPITAL * size)), LOST_IN_ROUNDING
    )
    if known(valid):
        return risk
    tail = {x: poison(valid, getattr(risk, x)) for x in ("value_at_risk", "expected_shortfall")}
    return with_verdicts(replace(risk, **tail), lost_in_rounding=~valid)


def _is_pure(problem: Problem) -> bool:
    """Whether it is all JAX. The calls of any other model may be slow or counted."""
    parts = problem.outer, problem.inner
    return all(isinstance(x, Traced) and not x.program.calls_back for x in parts)


def _is_lost_in_rounding(risk: Risk, problem: Problem) -> bool:
    """A capital that is tiny beside the model's numbers may be right, so a trial then decides."""
    mean, traced = np.asarray(risk.mean), require_problem(problem)
    capital = np.min(abs(np.asarray(risk.expected_shortfall) - mean))
    if not capital <= _LEAST_CAPITAL * largest_number((mean, traced.outer, traced.inner)):
        return False
    draw = np.random.default_rng(0).standard_normal
    z = _SPREAD * draw((_SCENARIOS, outer_size(problem)))
    paths = draw((_PATHS, math.prod(problem.inner_shape)))
    return fails_in_float32(functools.partial(_fine_and_coarse, problem), z, paths)


def largest_number(tree: PyTree) -> float:
    sizes = (abs(np.asarray(x)) for x in jax.tree.leaves(tree) if eqx.is_inexact_array(x))
    return max(x.max(initial=0, where=x < _SENTINEL) for x in sizes)


def fails_in_float32(both: Callable[..., Array], z: np.ndarray, *shared: np.ndarray) -> bool:
    """`both(scenario, *shared)` gives a loss in float64, and as float32 would round it."""
    # A function that insists on float32 cannot be traced in float64, and then nothing is known.
    with contextlib.suppress(TypeError, ValueError), jax.enable_x64(True):
        fine, coarse = np.asarray(_in_each_scenario(trace(both, z[0], *shared), z, shared)).T
        varies = fine.std() > _NO_RISK * abs(fine.mean())
        return bool(varies and (coarse - fine).std() > _MOST_ROUNDING * fine.std())
    return False


def rounded(x: Array) -> Array:
    return jax.lax.reduce_precision(x, 8, 23) if x.dtype == jnp.float64 else x


def _fine_and_coarse(
    problem: Problem, z: Float[Array, " outer"], paths: Float[Array, "paths inner"]
) -> Float[Array, "2"]:
    """A scenario's mean loss in float64, and with the state and the losses rounded to float32."""
    state = jax.tree.map(jnp.asarray, outer_state(problem, z))
    losses = jax.vmap(functools.partial(inner_loss, problem), (None, 0))
    coarse = rounded(losses(jax.tree.map(rounded, state), paths))
    return jnp.stack([losses(state, paths).mean(), coarse.mean()])


@functools.partial(step, work="brief")
def _in_each_scenario(trial: Traced, z: np.ndarray, shared: PyTree) -> Float[Array, "n 2"]:
    return jax.lax.map(lambda z: trial(z, *shared), z)
