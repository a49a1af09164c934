"""Screened nested simulation, on problems whose `L` is normal."""

import jax
import numpy as np
import pytest
from scipy import stats

import rmjax


def normal_problem(scale=1.0):
    """Its noise grows with the state, so shared paths do not cancel it."""
    return rmjax.Problem(lambda z: z[0], lambda s, z: scale * (s + (2 + s) * z[0] * z[1]), 1, 2)


def test_it_is_right_eagerly_and_under_jit_and_vmap(key):
    level = 0.99
    estimator, var = rmjax.screened(budget=300_000, level=level), stats.norm.ppf(level)
    keys, scales = jax.random.split(key, 12), np.linspace(1, 2, 12)
    risks = jax.jit(jax.vmap(lambda key, x: estimator(key, normal_problem(x))))(keys, scales)
    eager = estimator(keys[0], normal_problem())
    truth = {"mean": 0, "value_at_risk": var, "capital": stats.norm.pdf(var) / (1 - level)}
    for name, value in truth.items():
        found = np.asarray(getattr(risks, name)) / scales
        assert abs(found.mean() - value) < 4 * stats.sem(found) < 0.25
        assert getattr(eager, name) == pytest.approx(found[0], abs=1e-3)


@pytest.mark.parametrize(("budget", "level"), [(256, 0.5), (30_000, 0.9)])
def test_a_numpy_model_with_weighted_scenarios_keeps_to_its_budget(key, budget, level):
    states, calls = np.linspace(-3, 3, 30), []

    def inner(s, z):
        calls.append(len(z))
        return s + 0 * z[:, 0]

    weights = stats.norm.pdf(states)
    problem = rmjax.Problem.from_scenarios(states, inner, 1, weights=weights, batched=True)
    risk = rmjax.screened(budget=budget, level=level)(key, problem)
    assert budget / 2 < sum(calls) == risk.evaluations <= budget
    assert np.asarray(risk.losses) == pytest.approx(states, abs=1e-5)
    expected = rmjax.expected_shortfall(states, level, weights=weights)
    assert risk.expected_shortfall == pytest.approx(float(expected), rel=0.01)


def test_a_broken_payoff(key):
    broken = rmjax.Problem(lambda z: z[0], lambda s, z: s + z[0] ** 0.5, 1, 1)
    with pytest.raises(ValueError, match="finite"):
        rmjax.screened(budget=256, level=0.5)(key, broken)
