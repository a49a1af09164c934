"""Heston, Merton, forwards below zero, and Brownian bridges."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import rmjax
from rmjax import models

HESTON = 0.0175, 1.5768, 0.0398, 0.5751, -0.5711
MERTON = 0.2, 1.5, -0.1, 0.15


def assert_mean(key, function, shape, expected, paths=2**15):
    mean, error = rmjax.mean_and_error(
        rmjax.batch_map(function, jax.random.normal(key, (paths, *shape)))
    )
    assert np.all(np.abs(mean - np.asarray(expected)) <= 4 * error + 1e-6), (mean, expected, error)


def quantlib_heston(parameters, strike, days):
    today = ql.Settings.instance().evaluationDate
    flat = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
    process = ql.HestonProcess(flat, flat, ql.QuoteHandle(ql.SimpleQuote(100.0)), *parameters)
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, strike)
    option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + days))
    option.setPricingEngine(ql.AnalyticHestonEngine(ql.HestonModel(process), 192))
    return option.NPV()


@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-8), (False, 3e-6)])
def test_hestons_published_calls(double, tolerance):
    with jax.enable_x64(double):
        values = models.Heston(*HESTON).call_value(100, 100, [1, 10])
    np.testing.assert_allclose(values, [5.78515543, 22.31894579], rtol=tolerance)


@given(
    st.tuples(
        st.floats(0.005, 0.5),
        st.floats(0.1, 8),
        st.floats(0.005, 0.5),
        st.floats(0.01, 1.5),
        st.floats(-0.95, 0.9),
    ),
    st.floats(50, 200),
    st.integers(7, 10_000),
)
def test_hestons_calls_agree_with_quantlib(parameters, strike, days):
    with jax.enable_x64(True):
        value = float(models.Heston(*parameters).call_value(100, strike, days / 365))
    assert value == pytest.approx(quantlib_heston(parameters, strike, days), abs=1e-5)


@pytest.mark.parametrize(
    ("parameters", "maturity", "expected"),
    [
        (HESTON, 1, 5.78515543),
        (HESTON, 10, 22.31894579),
        ((0.04, 1.0, 0.04, 0.0, -0.5), 1, 200 * stats.norm.cdf(0.1) - 100),  # Black's model
    ],
)
def test_hestons_paths_price_the_calls(key, parameters, maturity, expected):
    model, times = models.Heston(*parameters), np.linspace(0, maturity, 81)[1:]

    def paid(z):
        end = model.simulate(100, z, times).prices[-1]
        return jnp.array([jnp.maximum(100 - end, 0), end])  # the put is worth the call

    assert_mean(key, paid, (80, 2), [expected, 100])
    values = model.call_value(100, [100, 90], [maturity, 0])
    np.testing.assert_allclose(values, [expected, 10], rtol=1e-5)


def test_hestons_gradients_are_finite_and_right_where_the_variance_dies(key):
    parameters, times = np.array([0.04, 0.5, 0.04, 1.0, -0.7]), np.arange(1, 25) / 48

    def put(parameters, z):
        return jnp.maximum(100 - models.Heston(*parameters).simulate(100, z, times).prices[-1], 0)

    with jax.enable_x64(True):
        exact = [
            float(models.Heston(*(parameters + h)).call_value(100, 100, 0.5))
            - float(models.Heston(*(parameters - h)).call_value(100, 100, 0.5))
            for h in 1e-4 * np.eye(5)
        ]
    slopes = functools.partial(jax.grad(put), parameters)
    assert_mean(key, slopes, (24, 2), np.array(exact) / 2e-4, 2**13)


def merton_series(volatility, intensity, mean, spread, strike, maturity):
    n = np.arange(400)
    growth = mean + spread**2 / 2
    forwards = 100 * np.exp(n * growth - intensity * maturity * np.expm1(growth))
    deviations = np.sqrt(volatility**2 * maturity + n * spread**2)
    d = np.log(forwards / strike) / deviations + deviations / 2
    calls = forwards * stats.norm.cdf(d) - strike * stats.norm.cdf(d - deviations)
    return stats.poisson.pmf(n, intensity * maturity) @ calls


@given(
    st.tuples(
        st.floats(0.05, 0.5),
        st.just(0.0) | st.floats(0.01, 10),
        st.floats(-0.5, 0.2),
        st.floats(0, 0.4),
    ),
    st.floats(50, 200),
    st.floats(0.05, 10),
)
def test_mertons_calls_agree_with_the_series(parameters, strike, maturity):
    value = jax.jit(models.Merton.call_value)(models.Merton(*parameters), 100.0, strike, maturity)
    assert value == pytest.approx(merton_series(*parameters, strike, maturity), abs=2e-3)


def test_mertons_paths_give_the_series_and_its_gradient(key):
    def both(function, *rest):
        value, gradient = jax.value_and_grad(function)(jnp.array(MERTON), *rest)
        return jnp.append(value, gradient)

    def call(parameters, z):
        paths = models.Merton(*parameters).simulate(100, z, [0.5, 2.0], drift=0.03)
        return paths.weights[-1] * jnp.maximum(paths.prices[-1] - 105, 0)

    exact = jax.jit(
        lambda: both(lambda x: models.Merton(*x).call_value(100 * np.exp(0.06), 105, 2))
    )()
    assert_mean(key, lambda z: both(call, z), (2, 3), exact, 2**17)


def test_forwards_below_zero(key):
    normal, shifted = models.Normal(0.01), models.ShiftedLognormal(0.3, 0.03)
    peers = (
        ql.bachelierBlackFormula(ql.Option.Call, -0.001, -0.004, 0.02),
        ql.blackFormula(ql.Option.Call, -0.001, -0.004, 0.6, 1.0, 0.03),
    )
    for model, peer in zip((normal, shifted), peers, strict=True):
        assert model.call_value(-0.004, -0.001, 4) == pytest.approx(peer, rel=1e-5)

        def call(z, model=model):
            return jnp.maximum(model.simulate(-0.004, z, [1, 4])[-1] + 0.001, 0)

        assert_mean(key, call, (2,), peer)


@pytest.mark.parametrize("steps", [1, 2, 11])
def test_the_bridge_is_a_rotation_that_sets_the_end_first(steps):
    times = np.cumsum(np.random.default_rng(steps).uniform(0.1, 1, steps))
    matrix = np.asarray(jax.jit(models.brownian_bridge)(np.eye(steps), times))
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(steps), atol=1e-5)
    ends = np.sqrt(np.diff(times, prepend=0)) @ matrix
    np.testing.assert_allclose(ends, np.sqrt(times[-1]) * np.eye(steps)[0], atol=1e-5)


def test_bridged_sobol_points_integrate_a_path_better(key):
    def spread(source):
        draws = [
            np.asarray(rmjax.drivers.draw(k, 512, (32,), drivers=source))
            for k in jax.random.split(key, 16)
        ]
        means = np.maximum(np.sum(draws, axis=2) / 32**0.5, 0).mean(axis=1)
        assert abs(means.mean() - stats.norm.pdf(0)) < means.std()
        return means.std()

    assert spread(rmjax.drivers.bridged()) < spread(rmjax.drivers.sobol) / 4


@pytest.mark.parametrize("side", [1, -1])
def test_a_barrier_is_watched_between_dates(key, side):
    def alive(level, z):
        path = jnp.pad(jnp.cumsum(z / 2), (1, 0))
        return models.bridge_survival(path, side * level, 0.25, up=side > 0)[-1]

    expected = 2 * stats.norm.cdf(0.8) - 1, 2 * stats.norm.pdf(0.8)  # by reflection
    assert_mean(key, lambda z: jnp.array(jax.value_and_grad(alive)(0.8, z)), (4,), expected)
