"""The engine: shared paths, plans, the clock, and tails in a corner."""

import dataclasses
import functools
import time

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st
from scipy import stats

import rmjax
from rmjax import engine, proxies
from rmjax._internal import _blocks

QUANTILE = stats.norm.ppf(0.99)
TAIL = stats.norm.pdf(QUANTILE) / 0.01
TRUTH = {"mean": 0, "value_at_risk": QUANTILE, "expected_shortfall": TAIL, "capital": TAIL}
NOISY = rmjax.Problem(
    lambda z: z[0], lambda s, z: s + 8 * jnp.sign(z[0] * z[1] + s * z[2] * z[1]), 1, 3
)
KEYED = rmjax.Problem.from_keys(jax.random.normal, lambda s, key: s + jax.random.normal(key))
LINE = proxies.polynomial(degree=1)


def ramp(x):
    return jnp.clip(4 * (x - 1.8), 0, 1)


CORNER = rmjax.Problem(
    lambda z: z, lambda s, z: s.sum() / 10**0.5 + 12 * ramp(s[3]) * ramp(-s[7]) + z[0], 10, 1
)
CORNER_SHORTFALL = 3.308


def refined(key, problem, guess, samples=2**20, **options):
    rough = rmjax.Risk(0, 0, 0, 0.99, 0, conditional_value=guess)
    return rmjax.refine(key, problem, rough, samples=samples, fit=LINE, **options)


def test_the_errors_are_calibrated_from_a_guess_of_the_wrong_sign(key):
    risks = [refined(x, NOISY, lambda z: -z[0]) for x in jax.random.split(key, 20)]
    for name, truth in TRUTH.items():
        scores = [(getattr(x, name) - truth) / x.standard_errors[name] for x in risks]
        assert stats.binomtest(int(np.sum(np.abs(scores) < 2)), 20, 0.95, "less").pvalue > 0.005
        assert np.sqrt(np.mean(np.square(scores))) > 0.3  # nor are they idly wide
    assert sum(x.interval[0] < TAIL < x.interval[1] for x in risks) >= 17
    assert all(0.9 * 2**20 < x.evaluations <= 2**20 for x in risks)


def test_it_runs_under_jit(key, quick_jit):
    risk = quick_jit(lambda key: refined(key, NOISY, lambda z: z[0]))(key)
    assert abs(risk.capital - TAIL) < 4 * risk.standard_errors["capital"] < 0.2


def test_threads_change_nothing(key, monkeypatch):
    def figures():
        nested = rmjax.nested(outer=1_001, inner=3)(key, NOISY)
        return refined(key, NOISY, lambda z: z[0]).capital, nested.losses

    monkeypatch.setattr(_blocks, "cores", lambda: 1)
    alone = figures()
    monkeypatch.setattr(_blocks, "cores", lambda: 3)
    for found, expected in zip(figures(), alone, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)


def test_the_default_finds_a_corner_with_honest_errors(key):
    risks = [rmjax.estimate(x, CORNER) for x in jax.random.split(key, 4)]
    for risk in risks:
        error = np.hypot(risk.standard_errors["expected_shortfall"], 0.002)  # the truth's own
        assert abs(risk.expected_shortfall - CORNER_SHORTFALL) < 4 * error < 0.1


def test_the_errors_on_shared_paths_are_calibrated(key):
    risks = [rmjax.estimate(x, NOISY, budget=2**21) for x in jax.random.split(key, 12)]
    assert risks[0].plan.group > 1
    for name, truth in TRUTH.items():
        scores = [(getattr(x, name) - truth) / x.standard_errors[name] for x in risks]
        assert stats.binomtest(int(np.sum(np.abs(scores) < 2)), 12, 0.95, "less").pvalue > 0.005
        assert np.sqrt(np.mean(np.square(scores))) > 0.3  # nor are they idly wide


@pytest.mark.slow
def test_a_small_budget_owns_up_to_a_corner(key):
    risks = [rmjax.estimate(x, CORNER, budget=10_000) for x in jax.random.split(key, 15)]
    misses = [abs(x.expected_shortfall - CORNER_SHORTFALL) for x in risks]
    honest = [
        miss < 2 * x.standard_errors["expected_shortfall"] or x.concerns()
        for miss, x in zip(misses, risks, strict=True)
    ]
    assert sum(map(bool, honest)) >= 12


def test_given_scenarios_are_measured_exactly(key):
    states = np.random.default_rng(0).normal(size=1_000)
    problem = rmjax.Problem.from_scenarios(states, NOISY.inner, 3)
    rough = rmjax.measure(key, problem, lambda x: 0 * x[0], inputs="state", level=0.9)
    risk = rmjax.refine(key, problem, rough, samples=2**20, fit=LINE, levels=[0.5])
    for level, found in risk.levels.items():
        miss = found.expected_shortfall - rmjax.expected_shortfall(states, level)
        assert abs(miss) < 4 * found.standard_errors["expected_shortfall"] < 0.2
    assert np.corrcoef(risk.losses, states)[0, 1] > 0.99


def test_refine_learns_a_network_of_its_own_and_counts_both_costs(key):
    rough = rmjax.Risk(0, 0, 0, 0.99, 7, conditional_value=lambda z: -z[0])
    risk = rmjax.refine(key, NOISY, rough, samples=2**21, scenarios=2**20)
    assert abs(risk.capital - TAIL) < 4 * risk.standard_errors["capital"] < 0.3
    assert risk.conditional_value(jnp.ones(1)) == pytest.approx(1, abs=0.3)
    assert risk.evaluations % 64 == 7


def test_seconds_give_a_plan_that_repeats_the_answer(key):
    rmjax.estimate(key, NOISY, seconds=1, level=0.95)
    start = time.perf_counter()
    risk = rmjax.estimate(key, NOISY, seconds=1, level=0.95)
    assert 0.3 < time.perf_counter() - start < 10  # loose, since other work may share the machine
    again = rmjax.estimate(key, NOISY, plan=risk.plan)
    assert (again.level, again.capital, again.evaluations) == (0.95, risk.capital, risk.evaluations)
    truth = stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05
    assert abs(risk.capital - truth) < 5 * risk.standard_errors["capital"]


def test_seconds_rehearse_nothing_on_a_slow_model(key):
    rows = []

    def inner(states, z):
        rows.append(len(z))
        time.sleep(len(z) / 4_000)
        return states + 0.3 * z[:, 0]

    problem = rmjax.Problem.from_numpy(lambda z: z[:, 0], inner, 1, 1)
    risk = rmjax.estimate(key, problem, seconds=2)
    assert 200 <= sum(rows) == risk.evaluations < 3 * 4_000
    assert rmjax.estimate(key, problem, plan=risk.plan).capital == risk.capital


def test_the_plan_of_a_tolerance_repeats_its_last_run(key):
    risk = rmjax.estimate(key, CORNER, tolerance=0.5, budget=100_000)
    assert rmjax.estimate(key, CORNER, plan=risk.plan).capital == risk.capital


def chain(steps):
    def inner(s, z):
        return jax.lax.scan(lambda x, _: (jnp.tanh(x + z[0]), None), s, length=steps)[0]

    return rmjax.Problem(lambda z: z[0], inner, 1, 1)


def test_the_default_follows_the_traced_program(key):
    outside = rmjax.Problem.from_numpy(lambda z: z[:, 0], lambda s, z: s, 1, 1)
    plans = [engine.plan_for(x) for x in (chain(10), chain(100), chain(10**6), outside)]
    cheap, dearer, *dear = (x.training + x.checking for x in plans)
    assert 5 < cheap / dearer < 15
    assert all(9_500 < calls <= 10_000 for calls in dear)
    assert jax.eval_shape(rmjax.estimate, key, chain(10)).plan == plans[0]


def test_the_defaults_proxy_gives_the_value_process(key, tmp_path):
    problem = rmjax.Problem.from_path(lambda x: jnp.maximum(x.sum(), 0), steps=3, factors=1)
    risk = rmjax.estimate(key, problem)
    sums, spreads = np.array([0, 1, 0.5]), np.sqrt([3, 2, 1])
    truth = sums * stats.norm.cdf(sums / spreads) + spreads * stats.norm.pdf(sums / spreads)
    found = jax.jit(lambda path: rmjax.value_process(risk.proxy, path))(jnp.array([[1], [-0.5]]))
    np.testing.assert_allclose(found, truth, atol=0.01)
    assert risk.proxy is risk.proxy
    rmjax.save(tmp_path / "proxy.rmjax", risk.proxy)
    assert rmjax.load(tmp_path / "proxy.rmjax")(jnp.ones(3)) == risk.proxy(jnp.ones(3))


@pytest.mark.parametrize("budget", [1_000, 2**21])
def test_a_loss_that_is_certain_given_the_state(key, budget):
    risk = rmjax.estimate(key, rmjax.Problem(lambda z: z[0], lambda s, z: s, 1, 0), budget=budget)
    assert risk.capital == pytest.approx(TAIL, rel=1e-3)
    constant = rmjax.Problem(lambda z: z[0], lambda s, z: 0 * s + 5, 1, 0)
    risk = rmjax.estimate(key, constant, budget=budget)
    assert (risk.mean, risk.capital) == pytest.approx((5, 0), abs=1e-5)


def test_float64(key, float64):
    problem = rmjax.Problem(lambda z: 1e12 + z[0], lambda s, z: s + 0.1 * z[0], 1, 1)
    risk = rmjax.estimate(key, problem, budget=2**21)
    assert risk.capital.dtype == jnp.float64
    assert risk.capital == pytest.approx(TAIL, abs=0.01)


def test_a_plan_can_be_changed(key):
    plan = engine.plan_for(NOISY, 2**21)
    plain = dataclasses.replace(plan, aimed=False, turned=False, stretch=1.0, replicates=20)
    risk = rmjax.estimate(key, NOISY, plan=plain)
    assert risk.evaluations == plain.training + plain.checking
    assert abs(risk.capital - TAIL) < 4 * risk.standard_errors["capital"]


def test_a_rough_answer_says_so(key):
    with pytest.warns(rmjax.FitWarning, match="this answer is rough"):
        risk = rmjax.estimate(key, NOISY, budget=600)
    assert any("rough" in concern for concern in risk.concerns())


def test_bad_input(key):
    shared = functools.partial(rmjax.estimate, budget=2**21)
    with pytest.raises(ValueError, match="at least 200"):
        refined(key, NOISY, jnp.sum, samples=100)
    with pytest.raises(ValueError, match="must be finite"):
        shared(key, rmjax.Problem(NOISY.outer, lambda s, z: jnp.log(s + z[0]), 1, 3))
    with pytest.raises(ValueError, match="must be finite"):
        shared(key, rmjax.Problem(lambda z: jnp.log(z[0] + 3), NOISY.inner, 1, 3))


@hypothesis.given(st.floats(2.31, 11).map(lambda power: round(10**power)), st.booleans())
def test_a_plan_spends_most_of_its_budget_and_no_more(budget, keyed):
    plan = engine.plan_for(KEYED if keyed else CORNER, budget)
    assert 0.85 * budget < plan.training + plan.checking <= budget
    assert 8 <= plan.replicates < 18
