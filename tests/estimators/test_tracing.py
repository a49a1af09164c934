"""What `estimate` compiles and traces again, and which of its steps run under `jit`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rmjax

BUDGET = 600


def model(payoff):
    """A problem, and the list of the times that its payoff was traced."""
    traces = []

    def inner(prices, z):
        traces.append(None)
        return payoff(jnp.mean(prices * jnp.exp(0.2 * z)))

    return rmjax.Problem(lambda z: 100 * jnp.exp(0.2 * z), inner, 2, 2), traces


def collar(strike):
    return model(lambda basket: -jnp.clip(basket, strike, 120.0))


@pytest.fixture(scope="module")
def first():
    problem, traces = collar(90.0)
    return problem, traces, rmjax.estimate(jax.random.key(0), problem, budget=BUDGET)


def test_other_seeds_budgets_and_choices_of_fit_compile_and_trace_nothing(first, compiled):
    problem, traces, _ = first
    with compiled() as names:
        risks = [
            rmjax.estimate(jax.random.key(seed), problem, budget=660 if seed == 4 else BUDGET)
            for seed in range(4, 12)
        ]
    assert {x.diagnostics["fit"].endswith("in the state") for x in risks} == {True, False}
    assert names == []
    assert len(traces) == 2  # when it is built, and when it is first used


def test_a_payoff_whose_derivatives_fail_compiles_only_its_simulation(key, first, compiled):
    problem = model(lambda basket: basket + 50.0 * (basket > 100))[0]
    with compiled() as names:
        risk = rmjax.estimate(key, problem, budget=BUDGET)
    assert not risk.diagnostics["used_derivatives"]
    assert len(names) == 2  # the payoff, with and without its gradient


def test_another_strike_in_a_closure_compiles_nothing(key, first, compiled):
    with compiled() as names:
        risk = rmjax.estimate(key, collar(95.0)[0], budget=BUDGET)
    assert names == []
    assert risk.mean < first[2].mean - 1


def test_another_payoff_compiles_only_its_simulation(key, first, compiled):
    problem, traces = model(lambda basket: jnp.sqrt(1 + (basket - 100) ** 2))
    with compiled() as simulation:
        for derivatives in (False, True):
            rmjax.sampler(derivatives=derivatives)(key, problem, 8)
    with compiled() as rest:
        rmjax.estimate(key, problem, budget=BUDGET)
    assert len(simulation) == 2  # the payoff, with and without its gradient
    assert rest == []
    assert len(traces) == 2


LINEAR = rmjax.Problem(lambda z: 1 + 2 * z[0], lambda s, z: s + 0.1 * z[0], 1, 1)
QUANTILE = stats.norm.ppf(0.99)
SHORTFALL = 1 + 2 * stats.norm.pdf(QUANTILE) / 0.01


def test_measure_runs_under_jit_and_grad(key):
    def shortfall(slope):
        risk = rmjax.measure(key, LINEAR, lambda s: slope * s[0], inputs="state", outer=2**14)
        return risk.expected_shortfall

    value, slope = jax.jit(jax.value_and_grad(shortfall))(2.0)
    assert value == pytest.approx(float(shortfall(2.0)), rel=1e-5)
    assert slope == pytest.approx(SHORTFALL, rel=0.005)


def test_tail_mixture_runs_under_jit(key):
    found = jax.jit(lambda key: rmjax.tail_mixture(key, LINEAR, lambda z: -z[0], scenarios=2**11))
    shifts, shares = found(key)
    # The means of the ideal densities for VaR and for ES are 2.67 and 2.95.
    assert -3 < np.average(shifts[:, 0], weights=shares) < -2.6


def test_with_interval_and_so_verify_run_under_jit(key, quick_jit):
    later = rmjax.regress_later(rmjax.proxies.polynomial(degree=1), samples=64, outer=2**10)
    risk = quick_jit(rmjax.with_interval(later, samples=256))(key, LINEAR)
    low, high = risk.interval
    assert low < SHORTFALL < high < low + 0.01 * SHORTFALL
    assert risk.evaluations == 64 + 256
