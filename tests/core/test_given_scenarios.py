"""`Problem.from_scenarios`."""

import warnings

import hypothesis
import jax
import numpy as np
import pytest
from hypothesis import strategies as st
from scipy import stats

import rmjax
from rmjax import Problem
from rmjax.estimators._named import named_estimator

STATES = np.random.default_rng(0).standard_t(4, 200)
WEIGHTS = np.random.default_rng(1).integers(0, 4, 200)


def shortfall(values, counts, level=0.9):
    """Of each value repeated ten times its count, so that the tail is whole rows."""
    rows = np.sort(np.repeat(values, 10 * counts))
    return rows[round(level * len(rows)) :].mean()


def inner(states, z):
    return states + 0.1 * z[..., 0]


@pytest.mark.parametrize("batched", [False, True])
def test_estimate_values_each_scenario_and_weights_them(key, batched):
    problem = Problem.from_scenarios(STATES, inner, 1, weights=WEIGHTS, batched=batched)
    risk = rmjax.estimate(key, problem, budget=2_000, level=0.9)
    assert risk.losses == pytest.approx(STATES, abs=0.1)
    assert risk.likelihood_ratios == pytest.approx(WEIGHTS / WEIGHTS.mean(), rel=1e-5)
    truths = {"mean": np.average(STATES, weights=WEIGHTS)}
    truths["expected_shortfall"] = shortfall(STATES, WEIGHTS)
    for name, truth in truths.items():
        assert abs(getattr(risk, name) - truth) < 4 * risk.standard_errors[name] < 0.02


@pytest.mark.parametrize(
    "method",
    ["nested", "jackknife", "sequential", "multilevel", "now-neighbours", "now-polynomial"],
)
def test_other_methods_measure_exactly_these_scenarios(key, method):
    problem = Problem.from_scenarios(STATES, inner, 1, weights=WEIGHTS, batched=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*draws from")
        risk = named_estimator(method, problem, 20_000, 0.9)(key, problem)
    assert risk.evaluations <= 20_000
    assert risk.losses == pytest.approx(STATES, abs=0.12)
    assert risk.expected_shortfall == pytest.approx(shortfall(STATES, WEIGHTS), abs=0.02)


def test_the_reference_takes_them_all(key):
    problem = Problem.from_scenarios(STATES, inner, 1, weights=WEIGHTS, exact=lambda s: s)
    risk = rmjax.reference(level=0.9, repetitions=2)(key, problem)
    assert risk.expected_shortfall == pytest.approx(shortfall(STATES, WEIGHTS), rel=1e-5)


def test_a_method_that_cannot_use_them_says_so(key):
    problem = Problem.from_scenarios(STATES, lambda s, z: 1 / 0, 1, batched=True)
    with pytest.raises(TypeError, match="given scenarios have none"):
        rmjax.regress_later(rmjax.proxies.polynomial(), samples=100)(key, problem)
    problem = Problem.from_scenarios(STATES, inner, 1, batched=True)
    with pytest.warns(rmjax.FitWarning, match="100 draws from the 200 given"):
        rmjax.nested(outer=100, inner=1, level=0.9)(key, problem)


def test_a_numpy_payoff_gets_every_digit(key):
    states, seen = {"id": 2**40 + np.arange(200), "rate": 0.1 + 1e-12 * STATES}, []
    problem = Problem.from_scenarios(states, lambda s, z: seen.append(s) or z, 1, batched=True)
    rmjax.nested(outer=200, inner=1, level=0.9)(key, problem)
    assert all(np.array_equal(seen[0][name], states[name]) for name in states)


@hypothesis.given(st.lists(st.sampled_from([0, 1e-30, 1e-9, 0.3, 1, 7]), min_size=1, max_size=30))
def test_the_driver_picks_each_state_with_its_weight(weights):
    hypothesis.assume(any(weights))
    rows = np.arange(len(weights))
    problem = Problem.from_scenarios(rows, inner, 1, weights=weights, batched=True)
    picked = problem.outer.on_rows(stats.norm.ppf((np.arange(10_000) + 0.5) / 10_000)[:, None])
    shares = np.bincount(picked, minlength=len(rows)) / 10_000
    assert shares == pytest.approx(np.divide(weights, sum(weights)), abs=2e-4)
    own = np.asarray(problem._given[0])[:, None]
    assert problem.outer.on_rows(own).tolist() == rows.tolist()


@pytest.mark.parametrize(
    ("states", "options", "message"),
    [
        ([], {}, "one row for each scenario"),
        (["a", "b"], {}, "arrays of numbers"),
        ({"a": np.ones(2), "b": np.ones(3)}, {}, "one row for each scenario"),
        ([1.0, np.nan], {}, "states must be finite"),
        ([1.0, 1e60], {}, "float32 cannot hold"),
        ([1, 2**40], {}, "int32 cannot hold"),
        ([1.0, 2.0], {"weights": [1.0]}, "one per row"),
        ([1.0, 2.0], {"weights": [1.0, -1.0]}, "negative"),
        ([1.0, 2.0], {"folder": "kept"}, "batched=True"),
    ],
)
def test_mistakes(states, options, message):
    with jax.enable_x64(False), pytest.raises((ValueError, TypeError), match=message):
        Problem.from_scenarios(states, inner, 1, **options)
