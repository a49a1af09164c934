"""Explanations of normal values, whose figures all have formulas."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import rmjax
from rmjax.analysis._explain import _shapley_weights

LOADINGS, QUANTILE = np.array([3.0, 2, 1, 2], "float32"), norm.ppf(0.995)
SIZES = {"equity": 3, "rates": 5**0.5, "other": 2}
FACTORS = {"equity": [0], "rates": slice(1, 3)}
LINEAR = rmjax.Problem(lambda z: {"x": LOADINGS * z}, lambda s, z: 10 + s["x"].sum() + z[0], 4, 1)


def shapley(worth, names):
    orders = list(itertools.permutations(names))
    return {
        x: np.mean([worth(y[: y.index(x) + 1]) - worth(y[: y.index(x)]) for y in orders])
        for x in names
    }


def standalone(names):
    return QUANTILE * np.linalg.norm([SIZES[name] for name in names])


def assert_right(why, most):
    shares = shapley(standalone, SIZES)
    pairs = [(why.base, 10), (why.total, standalone(SIZES))]
    pairs += [(why.standalone[x], standalone([x])) for x in SIZES]
    pairs += [(why.shares[x], shares[x]) for x in SIZES]
    pairs += [(why.diversification, QUANTILE * sum(SIZES.values()) - standalone(SIZES))]
    for (value, error), true in pairs:
        assert abs(value - true) < 4.5 * error < 4.5 * most
    (ruin,) = why.ruins
    misses = np.abs(why.ruin_drivers - QUANTILE * LOADINGS / np.linalg.norm(LOADINGS))
    assert np.all(misses < 4.5 * ruin.standard_errors)
    assert np.all(ruin.standard_errors < most)


@pytest.fixture(scope="module")
def risk():
    return rmjax.estimate(jax.random.key(1), LINEAR, level=0.995, budget=10_000_000, today=9.0)


def test_the_figures_and_the_ruin(key, risk):
    why = rmjax.explain(key, LINEAR, risk, factors=FACTORS)
    assert_right(why, 0.05)
    total = sum(share.value for share in why.shares.values())
    assert total == pytest.approx(float(risk.value_at_risk - why.base.value), rel=1e-5)
    assert np.allclose(why.ruin_state["x"], LOADINGS * why.ruin_drivers)
    assert not why.base_state["x"].any()
    assert why.factors == {"equity": (0,), "rates": (1, 2), "other": (3,)}
    assert why.solvency_capital.value == pytest.approx(float(risk.solvency_capital))
    assert why.total.value + why.base_less_today.value == pytest.approx(why.solvency_capital.value)
    assert all(x in repr(why) for x in ("Diversification", "Base less today", "Solvency capital"))


def test_fresh_paths_correct_a_poor_proxy_of_a_numpy_model(key):
    model = rmjax.Problem.from_numpy(
        lambda z: LOADINGS * z, lambda s, z: 10 + s.sum(1) + 0.1 * z[:, 0], 4, 1
    )
    tilted = jnp.array([1.15, 0.9, 1, 0.9])
    poor = rmjax.measure(key, model, lambda x: 10.5 + tilted @ x, inputs="state", level=0.995)
    why = rmjax.explain(key, model, poor, factors=FACTORS, budget=100_000)
    assert why.evaluations <= 100_000
    assert_right(why, 0.1)


def test_each_part_of_the_tail_is_shown(key):
    """One part is where a driver is far up, and the other where a second one makes a jump."""
    problem = rmjax.Problem(lambda z: z[0] + 9.0 * (z[1] < -2.9), lambda s, z: s + z[0], 3, 1)
    exact = rmjax.measure(key, problem, lambda x: x[0], inputs="state", level=0.995)
    first, second = rmjax.explain(key, problem, exact, budget=100_000).ruins
    edge = norm.isf((0.005 - norm.cdf(-2.9)) / norm.cdf(2.9))
    assert np.allclose(first.drivers, [edge, 0, 0], atol=0.1)
    assert np.allclose(second.drivers, [0, -2.9, 0], atol=0.1)
    assert second.density == pytest.approx(np.exp((edge**2 - 2.9**2) / 2), abs=0.15)


def test_the_risk_of_another_problem_is_refused(key, risk):
    moved = rmjax.Problem(LINEAR.outer, lambda s, z: 11 + s["x"].sum() + z[0], 4, 1)
    with pytest.raises(ValueError, match="another problem"):
        rmjax.explain(key, moved, risk, factors={"all": range(4)})


@pytest.mark.parametrize(
    ("factors", "message"),
    [
        ({"a": [0, 1], "b": [1]}, "'a' and 'b' share driver 1"),
        ({"a": [4]}, "'a' must list .* 0 to 3"),
        ({"a": []}, "'a' must list"),
        ({"a": [0.5]}, "'a' must list"),
        ({"other": [0]}, "Driver 1 belongs to no factor"),
        ([[0], [1]], "must be a dictionary"),
    ],
)
def test_bad_factors_are_refused(key, risk, factors, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rmjax.explain(key, LINEAR, risk, factors=factors)


def test_it_says_what_it_cannot_do(key, risk):
    given_states = rmjax.Problem.from_scenarios(np.arange(9.0), lambda s, z: s + z[0], 1)
    with pytest.raises(TypeError, match="normal outer drivers"):
        rmjax.explain(key, given_states, risk)
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda key: rmjax.explain(key, LINEAR, risk).total)(key)


@given(st.integers(1, 5), st.integers(0, 2**32 - 1))
def test_the_weights_give_shapleys_shares_of_any_game(count, seed):
    worths = np.random.default_rng(seed).normal(size=2**count)
    sets = np.arange(2**count)[:, None] >> np.arange(count) & 1
    shares = shapley(lambda some: worths[sum(2**i for i in some)], range(count))
    assert _shapley_weights(sets) @ worths == pytest.approx(list(shares.values()))
