"""Millions of cheap evaluations, plans, and tails in a corner."""

import functools
import time
import types

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st
from scipy import stats

import rmjax
from rmjax import proxies
from rmjax._internal import _steps
from rmjax.estimators.steps import _timing
from rmjax.estimators.steps._balance import rebalanced
from rmjax.estimators.steps._budget import plan_for
from rmjax.estimators.steps._rounds import Rounds
from rmjax.sampling._shift_search import _first_directions
from rmjax.sampling._tiles import SCHEMES, schemes

QUANTILE = stats.norm.ppf(0.99)
TAIL = stats.norm.pdf(QUANTILE) / 0.01
TRUTH = {"mean": 0, "value_at_risk": QUANTILE, "expected_shortfall": TAIL, "capital": TAIL}
NOISY = rmjax.Problem(
    lambda z: z[0], lambda s, z: s + 8 * jnp.sign(z[0] * z[1] + s * z[2] * z[1]), 1, 3
)
LINE = proxies.polynomial(degree=1)


def ramp(x):
    return jnp.clip(4 * (x - 1.8), 0, 1)


CORNER = rmjax.Problem(
    lambda z: z, lambda s, z: s.sum() / 10**0.5 + 12 * ramp(s[3]) * ramp(-s[7]) + z[0], 10, 1
)
CORNER_SHORTFALL = 3.308


def refined(key, problem, guess, samples=2**20, **options):
    rough = rmjax.Risk(0, 0, 0, 0.99, 0, conditional_value=guess)
    return rmjax.refine(key, problem, rough, samples=samples, scenarios=2**16, fit=LINE, **options)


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

    monkeypatch.setattr(_steps, "cores", lambda: 1)
    alone = figures()
    monkeypatch.setattr(_steps, "cores", lambda: 3)
    for found, expected in zip(figures(), alone, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)


def test_a_corner_that_neither_proxy_can_follow_is_found(key):
    risk = refined(key, CORNER, lambda z: z.sum() / 10**0.5, 2**23, ranked=2**15)
    error = risk.standard_errors["expected_shortfall"]
    assert abs(risk.expected_shortfall - CORNER_SHORTFALL) < 4 * error < 0.3


def test_a_small_budget_owns_up_to_a_corner(key):
    risks = [rmjax.estimate(x, CORNER) for x in jax.random.split(key, 5)]
    misses = [abs(x.expected_shortfall - CORNER_SHORTFALL) for x in risks]
    honest = [
        miss < 2 * x.standard_errors["expected_shortfall"] or x.concerns()
        for miss, x in zip(misses, risks, strict=True)
    ]
    assert sum(map(bool, honest)) >= 4


def test_given_scenarios_are_measured_exactly(key):
    states = np.random.default_rng(0).normal(size=1_000)
    problem = rmjax.Problem.from_scenarios(states, NOISY.inner, 3)
    rough = rmjax.measure(key, problem, lambda x: 0 * x[0], inputs="state", level=0.9)
    risk = rmjax.refine(key, problem, rough, samples=2**20, fit=LINE, levels=[0.5])
    for level, found in risk.levels.items():
        miss = found.expected_shortfall - rmjax.expected_shortfall(states, level)
        assert abs(miss) < 4 * found.standard_errors["expected_shortfall"] < 0.2
    assert np.corrcoef(risk.losses, states)[0, 1] > 0.99


def test_seconds_give_a_plan_that_repeats_the_answer(key):
    timed = functools.partial(rmjax.estimate, key, NOISY, seconds=1.5, level=0.95)
    risk, start = timed(), time.perf_counter()
    assert timed().plan == risk.plan
    assert time.perf_counter() - start < 15  # loose, since other work may share the machine
    again = rmjax.estimate(key, NOISY, plan=risk.plan)
    assert (again.level, again.capital, again.evaluations) == (0.95, risk.capital, risk.evaluations)
    truth = stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05
    assert abs(risk.capital - truth) < 4 * risk.standard_errors["capital"]


def test_a_long_run_is_rehearsed_on_short_ones(monkeypatch):
    each, plans = 1e-8, []
    errors = {"capital_errors": {"paths": 1.0, "ranked": 0.0, "scenarios": 0.0}, "scenarios": 1}
    value = types.SimpleNamespace(on_rows=lambda z: z)

    def run(plan):
        plans.append(plan)
        return rmjax.Risk(0, 0, 0, 0.99, 0, conditional_value=value, diagnostics=errors)

    monkeypatch.setattr(_timing, "_tile_seconds", lambda *_: each)
    monkeypatch.setattr(_timing, "_spare", lambda t, run, x: (t - each * x.checking, run(x)))
    plan = _timing._refining(NOISY, 60, (0.99,), run, each)
    assert 55 < each * plan.checking <= 60
    assert max(each * x.checking for x in plans) < 2


def test_a_driver_that_stands_out_in_the_tail_gets_a_column_of_its_own():
    shifts = jnp.full((1, 30), 0.2).at[0, 7].set(2.0)
    directions = _first_directions(rmjax.Tilt(shifts, jnp.ones((1, 30)), jnp.ones(1)), 2)
    np.testing.assert_allclose(abs(directions[:, 0]), np.arange(30) == 7, atol=1e-5)
    np.testing.assert_allclose(abs(directions[:, 1]), (np.arange(30) != 7) / 29**0.5, atol=1e-5)


def test_every_scheme_of_paths_is_a_rotation_and_one_is_led_by_the_steepest_direction(key):
    found = schemes(3 + 0.1 * jax.random.normal(key, (64, 12))).directions
    for directions in found:
        np.testing.assert_allclose(directions.T @ directions, np.eye(8), atol=1e-5)
    np.testing.assert_allclose(abs(found[SCHEMES.index("led"), :, 0]), 12**-0.5, atol=0.01)


def test_a_rough_answer_says_what_seconds_would_buy(key):
    with pytest.warns(rmjax.FitWarning, match="seconds=2 would cut"):
        risk = rmjax.estimate(key, NOISY, budget=600)
    assert any("rough" in concern for concern in risk.concerns())


def test_bad_input(key):
    with pytest.raises(ValueError, match="at least 1048576"):
        rmjax.refine(
            key, NOISY, rmjax.Risk(0, 0, 0, 0.99, 0, conditional_value=jnp.sum), samples=1_000
        )
    with pytest.raises(ValueError, match="must be finite"):
        refined(key, rmjax.Problem(NOISY.outer, lambda s, z: jnp.log(s + z[0]), 1, 3), jnp.sum)
    with pytest.raises(ValueError, match="JAX payoff"):
        refined(key, rmjax.Problem.from_numpy(lambda z: z[:, 0], lambda s, z: s, 1, 3), jnp.sum)


@hypothesis.given(st.floats(2.4, 11).map(lambda power: round(10**power)))
def test_no_plan_exceeds_its_budget(budget):
    plan = plan_for(CORNER, budget, (0.99,))
    assert plan.training + plan.checking <= budget
    assert not plan.scenarios or Rounds.of(CORNER, plan.checking).cost < 0.75 * plan.checking


@pytest.mark.parametrize("limit", ["paths", "ranked", "scenarios"])
def test_time_moves_to_what_limits_the_answer(limit):
    plan = rmjax.Plan(2_048, 10**8, 2**18)
    errors = {"paths": 0.1, "ranked": 0.1, "scenarios": 0.1} | {limit: 1.0}
    risk = rmjax.Risk(0, 0, 0, 0.99, 0, diagnostics={"capital_errors": errors, "scenarios": 2**18})
    found = rebalanced(CORNER, plan, risk, plan.checking, scenario=20, ranking=50)
    if limit == "paths":
        assert found is None
    else:
        assert found.checking < plan.checking
        assert getattr(found, limit) > {"ranked": 2**16, "scenarios": 2**18}[limit]
