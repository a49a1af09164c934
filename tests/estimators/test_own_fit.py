"""`estimate(fit=...)`: the proxy is the fit's, and the errors are honest however poor that is."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rmjax
from rmjax import proxies

PROBLEM = rmjax.Problem(lambda z: z[0], lambda s, z: jnp.maximum(s + z[0], 0), 1, 1)
EDGE, BUDGET = stats.norm.ppf(0.99), 4_000


def value(s):
    return s * stats.norm.cdf(s) + stats.norm.pdf(s)


TRUTH = {
    "mean": np.pi**-0.5,
    "value_at_risk": value(EDGE),
    "expected_shortfall": stats.norm.expect(value, lb=EDGE, conditional=True),
}


def short_plan():
    """With small pools and a quarter of the default network's steps, to save time."""
    plan = rmjax.engine.plan_for(PROBLEM, BUDGET)
    rounds = tuple(x._replace(steps=x.steps // 4) for x in plan.rounds)
    return dataclasses.replace(plan, rounds=rounds, pool=8_192, pools=1)


def scores(risk):
    return [abs(getattr(risk, x) - true) / risk.standard_errors[x] for x, true in TRUTH.items()]


def upside_down(key, sample):
    slope = np.polyfit(sample.x[:, 0], sample.y, 1)[0]
    return lambda x: -slope * x[0]


def line(key, inputs):
    return eqx.nn.Linear(inputs, "scalar", key=key)


def test_a_plain_function_that_ranks_backwards_gets_honest_errors(key, tmp_path):
    options = {"plan": short_plan(), "fit": upside_down}
    risks = [rmjax.estimate(x, PROBLEM, **options) for x in jax.random.split(key, 10)]
    assert np.mean(np.array([scores(risk) for risk in risks]) < 2) >= 0.9
    risk = risks[0]
    assert risk.interval[0] < TRUTH["expected_shortfall"] < risk.interval[1]
    assert risk.value(1.0) == risk.proxy(1.0) == risk.conditional_value(jnp.ones(1)) < 0
    assert abs(risk.diagnostics["proxy_mean"]) < 0.01
    with pytest.raises(TypeError, match="contains a function"):
        rmjax.save(tmp_path / "risk.rmjax", risk)


def test_a_module_is_corrected_saved_and_repeated(key, tmp_path):
    fit, path = proxies.differential(proxies.network(line, epochs=20)), tmp_path / "risk.rmjax"
    risk = rmjax.estimate(key, PROBLEM, plan=short_plan(), fit=fit)
    assert risk.proxy.report.used_derivatives
    assert max(scores(risk)) < 4
    assert abs(risk.diagnostics["proxy_mean"] - TRUTH["mean"]) > 10 * risk.standard_errors["mean"]
    assert rmjax.estimate(key, PROBLEM, plan=risk.plan, fit=fit).capital == risk.capital
    rmjax.save(path, risk)
    assert rmjax.load(path, like=line).value(1.0) == risk.value(1.0)
    assert rmjax.load(path).capital == risk.capital
    with pytest.raises(TypeError, match="like=make"):
        rmjax.load(path).value(1.0)


@pytest.mark.parametrize("budget", [BUDGET, 2**22])
def test_it_is_traced_within_its_budget_with_derivatives_for_the_fit(key, budget):
    fit = proxies.differential(proxies.polynomial(degree=1))
    risk = jax.eval_shape(lambda key: rmjax.estimate(key, PROBLEM, budget=budget, fit=fit), key)
    assert risk.proxy.report.used_derivatives
    assert 0.9 * budget <= risk.evaluations <= budget


def test_derivatives_that_cannot_be_had_are_refused_before_any_call(key):
    calls = []
    problem = rmjax.Problem.from_numpy(lambda z: z[:, 0], lambda s, z: calls.append(1) or s, 1, 1)
    with pytest.raises(ValueError, match="needs derivatives, but a NumPy model has no"):
        rmjax.estimate(key, problem, fit=proxies.differential(proxies.network(line)))
    assert calls == []
