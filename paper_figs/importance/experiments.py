"""One repetition of each experiment, as a composition of public functions."""

from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray

import rmjax
from rmjax import drivers, models, proxies

from .._tables import mean_of
from .._work import shared

VAR_LEVEL, ES_LEVEL = 0.995, 0.99
# Hidden layers, epochs, and inner draws per outer scenario.
NETWORKS = {"put": ((5,), 40, 1), "option-book": ((15, 15), 100, 5), "gmib": ((4, 4), 40, 5)}
get_problem = shared(rmjax.problems.get)


@shared
def shift(problem: str) -> Array:
    """Section 2.4: from the signs of the loss's monotonicity in the state's Gaussian factors."""
    if problem == "option-book":
        stocks = models.Stocks(np.tile(0.15 + np.arange(10) / 100, 2), 0.3)
        loadings = stocks.volatilities[:, None] * stocks.factor
        return rmjax.monotone_shift([1] * 10 + [-1] * 10, ES_LEVEL, loadings=loadings)
    if problem == "gmib":
        loadings = jax.jacobian(get_problem(problem).outer)(jnp.zeros(3))
        return rmjax.monotone_shift([1, -1, -1], ES_LEVEL, loadings=loadings)
    return rmjax.monotone_shift([-1], ES_LEVEL)


def regions(problem: str, x: Array) -> dict[str, Partial]:
    """The sets B1 and B2 of section 4, as boxes between quantiles of the states `x`."""
    ranges = {
        "put": ({0: (0, 0.4)}, {0: (0.7, 1)}),
        "option-book": (
            dict.fromkeys((0, 1, 2), (0.2, 1)) | dict.fromkeys((10, 11, 12), (0, 0.8)),
            dict.fromkeys((0, 1, 2), (0, 0.8)) | dict.fromkeys((10, 11, 12), (0.2, 1)),
        ),
        "gmib": ({0: (0.7, 1), 1: (0, 0.3)}, {0: (0, 0.3), 1: (0.7, 1)}),
    }
    boxes = {}
    for name, box in zip(("B1", "B2"), ranges[problem], strict=True):
        ends = np.array([np.quantile(x[:, i], levels) for i, levels in box.items()], x.dtype)
        boxes[name] = Partial(_inside, jnp.array(list(box)), jnp.asarray(ends))
    return boxes


def _inside(columns: Array, ends: Array, x: Array) -> Array:
    return jnp.all((x[columns] >= ends[:, 0]) & (x[columns] <= ends[:, 1]))


def _backtests(
    sample: rmjax.Sample, sets: dict[str, Partial], proxy: rmjax.Proxy
) -> dict[str, Array]:
    statistics = rmjax.backtest(proxy, sample, regions=sets).statistics
    errors = {f"{name}_error": estimate.standard_error for name, estimate in statistics.items()}
    return errors | {name: estimate.value for name, estimate in statistics.items()}


def trained(
    key: PRNGKeyArray,
    problem: str,
    shifted: bool,
    samples: int,
    outer: int,
    curves: bool = False,
    **options: Any,
) -> rmjax.Risk:
    """Train on three quarters of `samples`, validate on the rest, and measure `outer` states."""
    hidden, _, draws = NETWORKS[problem]
    source = rmjax.averaged(get_problem(problem), draws)
    if shifted:
        source = rmjax.tilt(source, shift(problem), defensive=0.0)
    key, test_key = jax.random.split(key)
    monitor = None
    if curves:
        test = rmjax.simulate(test_key, source, outer // draws)
        monitor = Partial(_backtests, test, regions(problem, np.asarray(test.x)))
    fit = proxies.mlp(
        hidden=hidden,
        activation="tanh",
        output="exp",
        batch_size=max(samples // 200 // draws, 32),  # 150 steps an epoch
        learning_rate=1e-3,
        schedule="constant",
        validation=0.25,
        monitor=monitor,
        **{"batch_norm": True} | options,
    )
    estimator = rmjax.regress_now(
        fit,
        samples=samples // draws,
        level=ES_LEVEL,
        outer=outer,
        outer_drivers=drivers.pseudo_random,
    )
    return estimator(key, source)


def network(
    key: PRNGKeyArray,
    problem: str,
    shifted: bool,
    samples: int,
    outer: int,
    epochs: int,
    curves: bool,
) -> dict[str, Any]:
    risk = trained(key, problem, shifted, samples, outer, curves, epochs=epochs)
    sizes = np.linspace(0, outer, 51, dtype=int)[1:] if curves else [outer]
    figures = np.array([measures(risk, size) for size in sizes])
    found = {"var": figures[-1, 0], "es": figures[-1, 1]}
    if curves:
        found |= dict(risk.proxy.report.history) | {"sizes": sizes, "running": figures}
    return found


def twin(
    key: PRNGKeyArray, problem: str, source: str, samples: int, outer: int, epochs: int
) -> dict[str, Any]:
    """The paper's layer sizes and shift, as a twin network with a closing least-squares solve."""
    network = proxies.mlp(hidden=NETWORKS[problem][0], epochs=epochs, batch_size=512, validation=0)
    fit = proxies.differential(proxies.wide_and_deep(network, wide="linear"), per_input=False)
    estimator = rmjax.regress_now(
        fit, samples=samples, outer=outer, drivers=getattr(drivers, source)
    )
    risk = rmjax.importance_sampled(estimator, shift(problem), defensive=0.0)(
        key, get_problem(problem)
    )
    return dict(zip(("var", "es"), measures(risk, outer), strict=True))


def measures(risk: rmjax.Risk, size: int) -> tuple[Array, Array]:
    """From the first `size` scenarios. The others get the ratio 0, so the shapes stay the same."""
    count, ratios = len(risk.losses), risk.likelihood_ratios
    ratios = (
        (np.arange(count) < size) * (count / size) * (1 if ratios is None else np.asarray(ratios))
    )
    return (
        rmjax.value_at_risk(risk.losses, VAR_LEVEL, likelihood_ratios=ratios),
        rmjax.expected_shortfall(risk.losses, ES_LEVEL, likelihood_ratios=ratios),
    )


def reference(key: PRNGKeyArray, problem: str, outer: int, repetitions: int) -> dict[str, Any]:
    """Both figures from the same exact values, on Sobol scenarios that are mostly in the tail."""
    exact, (pilot_key, key) = _without_noise(problem), jax.random.split(key)
    pilot = rmjax.simulate(pilot_key, exact, 256, inputs="drivers", derivatives=True)
    slope = np.mean(np.asarray(pilot.dydx), axis=0)
    toward = NormalDist().inv_cdf(ES_LEVEL) * slope / np.linalg.norm(slope)
    tilted = rmjax.tilt(exact, toward, defensive=0.25)
    estimator = rmjax.nested(outer=outer, inner=1, level=ES_LEVEL, drivers=drivers.sobol)
    runs = [measures(estimator(k, tilted), outer) for k in jax.random.split(key, repetitions)]
    var, es = map(mean_of, np.transpose(runs))
    return {"var": var.value, "var_error": var.error, "es": es.value, "es_error": es.error}


def _without_noise(problem: str) -> rmjax.Problem:
    """The problem, with its conditional value as the loss."""
    original = get_problem(problem)
    return rmjax.Problem(
        original.outer, Partial(_exactly, original.exact), original.outer_shape, (0,)
    )


def variance(key: PRNGKeyArray, problem: str, outer: int, repetitions: int) -> dict[str, Any]:
    """ES from exact conditional values on independent scenarios, without and with the shift."""
    original, exact = get_problem(problem), _without_noise(problem)
    plain = rmjax.nested(outer=outer, inner=1, level=ES_LEVEL)
    pilot_key, key = jax.random.split(key)
    # The pilot sees only the noisy payoff.
    found = rmjax.importance_sampled(plain)(pilot_key, original).diagnostics["shift"]
    estimators = {"plain": plain, "shifted": rmjax.importance_sampled(plain, found)}
    results = {}
    for name, estimator in estimators.items():
        runs = rmjax.repeat(estimator, repetitions)(key, exact).diagnostics["repetitions"]
        shortfalls = np.asarray(runs["expected_shortfall"], float)
        results |= {f"{name}_mean": shortfalls.mean(), f"{name}_variance": shortfalls.var(ddof=1)}
    return results


def _exactly(value: Any, state: Array, z: Array) -> Array:
    return value(state)


def rejections(key: PRNGKeyArray, samples: int, trials: int) -> dict[str, Any]:
    """On the put, with a region for the worst 1% of states, where one proxy is 2% too high."""
    put = get_problem("put")
    source, edge = rmjax.tilt(put, shift("put")), put.outer(shift("put"))[0]
    tail = {"tail": lambda x: x[0] < edge}
    functions = {"true": put.exact, "off": lambda x: put.exact(x) * jnp.where(x[0] < edge, 1.02, 1)}
    rejected = dict.fromkeys(functions, 0)
    for trial in jax.random.split(key, trials):
        sample = rmjax.simulate(trial, source, samples)
        for name, function in functions.items():
            rejected[name] += not rmjax.backtest(function, sample, regions=tail).passed
    return {name: 100 * count / trials for name, count in rejected.items()}
