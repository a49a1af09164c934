"""The methods that run from a budget alone, on problems whose `L` is a standard normal."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import rmjax

NESTING = rmjax.jackknife, rmjax.sequential, rmjax.multilevel
RIVALS = *NESTING, rmjax.now_kernel, rmjax.now_neighbours, rmjax.now_adaptive
VAR = stats.norm.ppf(0.9)
TRUTH = {"mean": 0, "value_at_risk": VAR, "expected_shortfall": stats.norm.pdf(VAR) / 0.1}
STATES = stats.norm.ppf((np.arange(200) + 0.5) / 200)
every = pytest.mark.parametrize("rival", RIVALS)


def counted(noise, **scenarios):
    """A NumPy problem, and the sizes of the calls of its payoff."""
    calls = []

    def inner(states, z):
        calls.append(len(z))
        return states + noise * z[:, 0]

    if scenarios:
        return rmjax.Problem.from_scenarios(STATES, inner, 1, batched=True, **scenarios), calls
    return rmjax.Problem.from_numpy(lambda z: z[:, 0], inner, 1, 1), calls


@every
def test_it_removes_most_of_the_bias_of_nesting_and_counts_its_cost(key, rival):
    problem, calls = counted(5.0)
    options = {"level": 0.9, "truths": TRUTH, "progress": False}
    rows = rmjax.compare(key, problem, rival, 50_000, 6, **options).records()
    assert sum(calls) == pytest.approx(6 * rows[0]["evaluations"])
    assert 47_000 < rows[0]["evaluations"] <= 50_000
    # Plain nesting has 74 paths a scenario here, and its shortfall a bias of 0.27.
    for row in rows:
        assert abs(row["bias"]) < 0.08 + 3 * row["bias_error"] < 0.27


@pytest.mark.parametrize("rival", NESTING)
def test_the_probability_of_a_large_loss_under_a_tilt(key, rival):
    problem = rmjax.tilt(counted(2.0)[0], [1.0], defensive=0.5)
    risk = rival(budget=200_000, level=0.9, threshold=1.5)(key, problem)
    assert risk.diagnostics["loss_probability"] == pytest.approx(stats.norm.sf(1.5), abs=0.008)
    assert risk.value_at_risk == pytest.approx(VAR, abs=0.06)


@every
def test_given_scenarios_keep_their_weights(key, rival):
    weights = np.exp(STATES / 2)
    risk = rival(budget=100_000, level=0.9)(key, counted(0.5, weights=weights)[0])
    assert risk.evaluations > 80_000
    expected = rmjax.expected_shortfall(STATES, 0.9, weights=weights)
    assert risk.expected_shortfall == pytest.approx(float(expected), abs=0.04)


def test_sequential_paths_gather_at_the_value_at_risk(key):
    risk = rmjax.sequential(budget=50_000, level=0.9)(key, counted(3.0)[0])
    paths, distances = risk.diagnostics["inner"], np.abs(np.asarray(risk.losses) - VAR)
    assert paths[distances < 0.3].mean() > 4 * paths[distances > 2].mean()


@settings(max_examples=10)
@given(st.integers(256, 3_000), st.sampled_from([0.0, 1.0, 100.0]), st.floats(0.05, 0.999))
def test_no_budget_is_exceeded(budget, noise, level):
    for rival in (*NESTING, rmjax.now_neighbours):
        problem, calls = counted(noise)
        risk = rival(budget=budget, level=level)(jax.random.key(budget), problem)
        assert sum(calls) == risk.evaluations <= budget
        assert float(risk.value_at_risk) <= float(risk.expected_shortfall) < np.inf


@pytest.mark.parametrize("rival", [*RIVALS, rmjax.screened])
def test_a_constant_loss_and_a_broken_payoff(key, rival):
    estimator = rival(budget=1_000, level=0.9)
    constant = rmjax.Problem(lambda z: 0 * z, lambda s, z: 5 + 0 * z[0], 1, 1)
    assert estimator(key, constant).expected_shortfall == pytest.approx(5)
    with pytest.raises(ValueError, match="finite"):
        estimator(key, rmjax.Problem(lambda z: z, lambda s, z: z[0] ** 0.5, 1, 1))


def normal_problem(scale=1.0, offset=0.0):
    return rmjax.Problem(lambda z: z[0], lambda s, z: offset + scale * (s + z[0]), 1, 1)


@pytest.mark.parametrize("rival", NESTING)
def test_jit_and_vmap_over_keys_and_parameters(key, quick_jit, rival):
    estimator = rival(budget=5_000, level=0.9, threshold=1.5)
    keys, scales = jax.random.split(key, 16), np.append(np.linspace(1, 2, 15), np.nan)
    risks = quick_jit(jax.vmap(lambda key, x: estimator(key, normal_problem(x))))(keys, scales)
    assert risks.evaluations <= 5_000
    eager = estimator(keys[0], normal_problem())
    for name, truth in TRUTH.items():
        *found, broken = getattr(risks, name) / np.nan_to_num(scales, nan=1)
        assert np.isnan(broken)
        assert abs(np.mean(found) - truth) < 0.03 + 3 * stats.sem(found)
        assert abs(found[0] - getattr(eager, name)) < np.std(found)
    # The padding has no weight, so the scenarios measure as the eager call's do.
    padded = rmjax.value_at_risk(risks.losses[0], 0.9, likelihood_ratios=risks.likelihood_ratios[0])
    assert padded == pytest.approx(float(rmjax.value_at_risk(eager.losses, 0.9)), abs=0.05)


@pytest.mark.parametrize("rival", NESTING)
def test_a_large_offset_costs_no_accuracy_in_float32(key, rival):
    estimator = rival(budget=50_000, level=0.9)
    near, far = (estimator(key, normal_problem(offset=x)) for x in (0.0, 10_000.0))
    assert far.capital == pytest.approx(float(near.capital), abs=0.08)


def test_what_cannot_be_traced_says_so(key):
    for rival, problem in [
        (rmjax.jackknife, counted(1.0)[0]),
        (rmjax.now_neighbours, normal_problem()),
        (rmjax.now_adaptive, normal_problem()),
    ]:
        with pytest.raises(TypeError, match="jit"):
            jax.jit(lambda key: rival(budget=1_000, level=0.9)(key, problem).mean)(key)  # noqa: B023


def uneven_problem(scale=1.0):
    """Its noise grows with the state, so shared paths do not cancel it."""
    return rmjax.Problem(lambda z: z[0], lambda s, z: scale * (s + (2 + s) * z[0] * z[1]), 1, 2)


def test_screened_is_right_eagerly_and_under_jit_and_vmap(key, quick_jit):
    level = 0.99
    estimator, var = rmjax.screened(budget=300_000, level=level), stats.norm.ppf(level)
    keys, scales = jax.random.split(key, 12), np.linspace(1, 2, 12)
    risks = quick_jit(jax.vmap(lambda key, x: estimator(key, uneven_problem(x))))(keys, scales)
    eager = estimator(keys[0], uneven_problem())
    truth = {"mean": 0, "value_at_risk": var, "capital": stats.norm.pdf(var) / (1 - level)}
    for name, value in truth.items():
        found = np.asarray(getattr(risks, name)) / scales
        assert abs(found.mean() - value) < 4 * stats.sem(found) < 0.25
        assert getattr(eager, name) == pytest.approx(found[0], abs=1e-3)


@pytest.mark.parametrize(("budget", "level"), [(256, 0.5), (30_000, 0.9)])
def test_screened_keeps_to_its_budget_on_weighted_scenarios(key, budget, level):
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
