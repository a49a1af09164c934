"""One repetition of each experiment, as a composition of public functions."""

import functools
import time
from statistics import NormalDist
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray

import rmjax
from rmjax import drivers, proxies

from .._work import shared

LEVEL = 0.99
# The paper trains on plain independent draws.
ESTIMATORS = {
    "now": rmjax.regress_now,
    "later": functools.partial(rmjax.regress_later, drivers=drivers.pseudo_random, stretch=0),
}
get_problem = shared(rmjax.problems.get)


def reference(key: PRNGKeyArray, problem: str, **sizes: int) -> dict[str, Any]:
    risk = rmjax.reference(level=LEVEL, **sizes)(key, get_problem(problem))
    figures = {name: getattr(risk, name) for name in ("mean", "expected_shortfall", "capital")}
    return figures | {
        f"{name}_error": risk.diagnostics["standard_errors"][name] for name in figures
    }


def true_values(key: PRNGKeyArray, problem: str, scenarios: int, inner: int) -> dict[str, Any]:
    z = _test_scenarios(problem, scenarios)
    return {"values": rmjax.conditional_values(key, get_problem(problem), z, inner=inner)}


def nested(key: PRNGKeyArray, problem: str, samples: int, inner: int) -> dict[str, Any]:
    risk = rmjax.nested(outer=samples // inner, inner=inner, level=LEVEL)(key, get_problem(problem))
    return {"mean": risk.mean, "capital": risk.capital}


def regression(
    key: PRNGKeyArray,
    problem: str,
    samples: int,
    when: str,
    fit: str,
    options: dict[str, Any],
    truth: np.ndarray,
) -> dict[str, Any]:
    estimator = ESTIMATORS[when](
        getattr(proxies, fit)(**options), samples=samples, level=LEVEL, outer=2**15
    )
    risk = estimator(key, _tail_focused(problem))
    value = Partial(rmjax.conditional, risk.proxy) if when == "later" else risk.proxy
    values = np.asarray(rmjax.batch_map(value, _test_scenarios(problem, len(truth))), float)
    return {
        "mean": risk.mean,
        "capital": risk.capital,
        "l1": 100 * np.abs(values - truth).mean() / np.abs(truth).mean(),
        "converged": risk.proxy.report.converged,
    }


def default(key: PRNGKeyArray, problem: str, fit: str, samples: int) -> dict[str, Any]:
    estimator = rmjax.regress_later(getattr(proxies, fit)(), samples=samples)
    return {"capital": estimator(key, get_problem(problem)).capital}


def runtime(
    key: PRNGKeyArray,
    problem: str,
    samples: int,
    when: str,
    fit: str,
    options: dict[str, Any],
    outer: int,
) -> dict[str, Any]:
    """The seconds to simulate, fit and value `outer` scenarios, on a second call if it is short."""
    estimator = ESTIMATORS[when](getattr(proxies, fit)(**options), samples=samples, outer=outer)
    for _ in range(2):
        start = time.perf_counter()
        jax.block_until_ready(estimator(key, get_problem(problem)))
        seconds = time.perf_counter() - start
        if seconds > 15:
            break
    return {"seconds": seconds}


def polynomial_at_rate(key: PRNGKeyArray, rate: float, samples: int, degree: int) -> dict[str, Any]:
    """The full basis on insurance-5 under another flat curve, and its error on fresh rows."""
    problem = rmjax.problems.insurance(rate=float(np.log1p(rate)))
    key, fresh_key = jax.random.split(key)
    risk = ESTIMATORS["later"](proxies.polynomial(degree=degree), samples=samples)(key, problem)
    fresh = rmjax.simulate(fresh_key, problem, samples, inputs="drivers")
    return {"capital": risk.capital, "residual": rmjax.error_bound(risk.proxy, fresh) / 2}


def reference_at_rate(key: PRNGKeyArray, rate: float, inner: int) -> dict[str, Any]:
    problem = rmjax.problems.insurance(rate=float(np.log1p(rate)))
    return {"capital": rmjax.reference(inner=inner, repetitions=8)(key, problem).capital}


@shared
def _test_scenarios(problem: str, count: int) -> Array:
    factors = get_problem(problem).outer_shape[1]
    return drivers.draw(jax.random.key(0), count, (factors,), drivers=drivers.sobol)


@shared
def _tail_focused(name: str) -> rmjax.Problem:
    """Measure proxies on scenarios shifted to the tail, so that measuring adds next to no noise."""
    problem = get_problem(name)
    slope = rmjax.simulate(jax.random.key(0), problem, 1_000, derivatives=True).dydx.mean(axis=0)
    shift = NormalDist().inv_cdf(LEVEL) * slope / np.linalg.norm(slope)
    return rmjax.tilt(problem, shift, defensive=0.25, train=False)
