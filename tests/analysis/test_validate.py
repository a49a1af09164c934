"""`rmjax.validate`, on a model whose conditional value is known."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr, ndtri

import rmjax

KEY, TODAY, LEVEL = jax.random.key(0), 9.0, 0.995
CAPITAL = 10 + 5 * float(ndtri(LEVEL)) - TODAY


def exact(state):
    return 10 + 3 * state[0] + 4 * state[1]


def book(drift=0.0, noise=0.0):
    """No network can follow the `noise`, which changes sign too quickly."""
    drift, noise = jnp.asarray(drift), jnp.asarray(noise)

    def inner(x, z):
        return exact(x) + 2 * z[0] + noise * jnp.sign(jnp.sin(1e3 * z[0]))

    return rmjax.Problem(lambda z: z + drift, inner, (2,), (1,))


@functools.cache
def default():
    return rmjax.estimate(KEY, book(), level=LEVEL, today=TODAY, budget=10_000)


def with_proxy(scale=1.0, tail=0.0, corner=0.0, wave=0.0):
    """The default's figures with a formula for a proxy. All share their compiled code."""
    sizes = jnp.array([scale, tail, corner, wave])

    def value(z):
        in_tail, in_corner = exact(z) > 21, (exact(z) > 21) & (4 * z[0] - 3 * z[1] > 4)
        wrong = sizes[1] * in_tail + sizes[2] * in_corner + sizes[3] * jnp.sin(9 * z[1])
        return TODAY + sizes[0] * (exact(z) - TODAY) + wrong

    return dataclasses.replace(default(), conditional_value=value)


def test_the_default_passes_and_its_points_cover_the_truth():
    check = rmjax.validate(KEY, book(), default(), factors={"equity": [0]})
    assert check.passed is True
    assert check.capital_name == "solvency capital"
    assert abs(check.capital.value - CAPITAL) < 4 * check.capital.standard_error + 1e-4
    assert list(check.factors) == ["equity", "other"]
    assert np.ptp(check.factors["equity"].drivers[:, 1]) == 0
    assert check.bulk.proxy.max() < check.tail.proxy.min()
    for points in (check.bulk, check.tail, *check.factors.values()):
        misses = abs(points.nested - exact(points.drivers.T))
        assert np.all(misses < 5 * points.standard_errors + 1e-4)
    for words in ("passed", "Backtest (c)", "Along equity", "1.5%", "95% confidence"):
        assert words in str(check)
    assert "0.00% ± 0.00%" not in str(check)


@pytest.mark.parametrize(
    ("flaw", "criterion"),
    [
        ({"scale": 0.97}, "capital"),
        ({"scale": 1.04}, "backtest_tail"),
        ({"tail": -0.03 * CAPITAL}, "capital"),
        ({"corner": -12.0}, "missed_tail"),
        ({"wave": 0.25 * CAPITAL}, "bulk"),
        ({"scale": 0.0}, "capital"),
    ],
)
def test_a_flawed_proxy_fails(flaw, criterion):
    check = rmjax.validate(KEY, book(), with_proxy(**flaw))
    assert (check.passed, check.outcome) == (False, "failed")
    assert abs(check.criteria[criterion].value) > check.criteria[criterion].limit


def test_a_rare_part_of_the_tail_is_followed_up():
    """Its probability is 7e-5, and it makes up an eighth of the capital."""

    def inner(states, z):
        return exact(states.T) + 0.5 * z[:, 0] + 300 * (states[:, 0] < -3.8)

    problem = rmjax.Problem.from_numpy(lambda z: z, inner, 2, 1)
    risk = rmjax.measure(KEY, problem, exact, inputs="state", outer=2**16)
    check = rmjax.validate(KEY, problem, risk)
    missed = check.criteria["missed_tail"]
    truth = float(ndtr(-3.8)) / 0.01 * (300 - 3 * 4.03 - 5 * 2.326) / check.capital.value
    assert check.outcome == "failed"
    assert abs(missed.value + truth) < 4 * missed.standard_error + 2e-3


def test_a_loaded_risk_passes_on_its_own_problem_alone(tmp_path):
    rmjax.save(tmp_path / "risk.rmjax", default())
    loaded = rmjax.load(tmp_path / "risk.rmjax")
    assert rmjax.validate(KEY, book(), loaded).passed
    assert rmjax.validate(KEY, book(drift=0.07), loaded).outcome == "failed"


def test_the_error_is_a_share_of_the_capital_and_the_limit_is_the_users():
    check = rmjax.validate(KEY, book(), with_proxy(scale=0.97), tolerance=0.05)
    error = check.criteria["capital"]
    assert check.passed
    assert abs(error.value + 0.03) < 4 * error.standard_error + 1e-3


def test_a_stale_risk_fails_and_so_does_a_wrong_figure_beside_a_right_proxy():
    assert rmjax.validate(KEY, book(drift=0.07), default()).outcome == "failed"
    wrong = dataclasses.replace(with_proxy(), value_at_risk=TODAY + 0.97 * CAPITAL)
    criteria = rmjax.validate(KEY, book(), wrong).criteria
    assert [name for name, x in criteria.items() if x.outcome == "failed"] == ["reported"]


def test_noise_makes_it_spend_more_and_then_say_that_it_is_undecided():
    assert rmjax.validate(KEY, book(noise=4.0), with_proxy()).evaluations > 10_000
    with pytest.warns(UserWarning, match="too noisy to decide"):
        check = rmjax.validate(
            KEY, book(noise=100.0), with_proxy(), budget=10_000, confidence=0.999
        )
    assert (check.passed, check.outcome) == (False, "undecided")
    assert check.evaluations <= 10_000


def test_a_numpy_model_is_called_as_often_as_is_reported():
    calls = []

    def inner(states, z):
        calls.append(len(z))
        return exact(states.T) + 0.5 * z[:, 0]

    problem = rmjax.Problem.from_numpy(lambda z: z, inner, 2, 1)
    risk = rmjax.measure(KEY, problem, exact, inputs="state", outer=2**16)
    calls.clear()
    check = rmjax.validate(KEY, problem, risk)
    assert check.passed
    assert check.evaluations <= sum(calls) <= 10_100


@pytest.mark.parametrize("kind", ["keys", "given"])
def test_keys_and_given_scenarios_have_no_factors(kind):
    if kind == "keys":
        outer = functools.partial(jax.random.normal, shape=(2,))
        problem = rmjax.Problem.from_keys(outer, lambda x, key: exact(x) + jax.random.normal(key))
    else:
        states = np.random.default_rng(0).normal(size=(5_000, 2))
        problem = rmjax.Problem.from_scenarios(states, lambda x, z: exact(x) + z[0], 1)
    risk = rmjax.measure(KEY, problem, lambda x: 0.97 * exact(x), inputs="state", outer=2**16)
    check = rmjax.validate(KEY, problem, risk, budget=100_000)
    error = check.criteria["capital"]
    assert (check.outcome, check.factors) == ("failed", {})
    assert abs(error.value + 0.03) < 4 * error.standard_error + 1e-3
    with pytest.raises(TypeError, match="normal outer drivers"):
        rmjax.validate(KEY, problem, risk, factors={"equity": [0]})


@pytest.mark.parametrize(
    "setting", [{"tolerance": 2}, {"scenario_tolerance": 0}, {"confidence": 95}, {"budget": 100}]
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        rmjax.validate(KEY, book(), default(), **setting)


def test_it_needs_a_proxy_and_values():
    risk = default()
    with pytest.raises(TypeError, match="fits a proxy"):
        rmjax.validate(KEY, book(), dataclasses.replace(risk, conditional_value=None))
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda key: rmjax.validate(key, book(), risk).passed)(KEY)
