"""Tails and exposures that a polynomial in the drivers cannot follow."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rmjax
from paper_figs.contracts import books, nested
from rmjax import models
from tests.contracts.test_contracts import SIZES

YEARS, PERIOD = np.arange(1.0, 5), 10 / 250
NORMALS = stats.norm.ppf((np.arange(2_000) + 0.5) / 2_000)
capital_of = rmjax.future_capital(**SIZES)
margined = rmjax.exposure(threshold=0.0, margin_period=PERIOD, initial_margin=0.99, **SIZES)


def option(volatility, digital=0.0, put=0.0, call=0.0, premium=0.0):
    """A contract on yearly dates, and its value. They all have one shape, to compile once."""
    terms = np.array([volatility, digital, put, call, premium], "float32")

    def amount(date, s):
        parts = jnp.array([s > 100, (85 - s).clip(0), (s - 120).clip(0), -1])
        return (date == 3) * (parts @ terms[1:])

    def worth(t, w):
        s, left = 100 * np.exp(volatility * w - volatility**2 * t / 2), volatility**2 * (4 - t)
        options = put * nested.black(85, s, left) + call * nested.black(s, 120, left)
        return digital * books.above(s, 100, left) + options - premium

    def paths(z):
        return 100 * jnp.exp(jnp.cumsum(terms[0] * z - terms[0] ** 2 / 2))

    return rmjax.Contract(paths, amount, 4, times=YEARS), worth


def mean_quantile(worth, start, length, level):
    """Over the states, by the midpoint rule in both."""
    w = start**0.5 * NORMALS[:, None]
    moves = worth(start + length, w + length**0.5 * NORMALS[None]) - worth(start, w)
    return np.quantile(moves, level, axis=1, method="hazen").mean()


def assert_close(result, name, rows, exact, most):
    """Within four standard errors, which are at most this share. A reference errs by 0.1%."""
    found, error = (
        np.asarray(x)[rows] for x in (getattr(result, name), result.standard_errors[name])
    )
    assert np.all(abs(found - exact) <= 4 * error + 0.001 * np.abs(exact)), (found, error, exact)
    assert np.all(error <= most * np.abs(exact)), (error, exact)


def claims(times=YEARS):
    def paths(z):
        return z[:, 0] + 50 * (z[:, 1] > stats.norm.isf(0.007))

    return rmjax.Contract(paths, lambda _, x: x, (4, 2), times=times)


def test_the_capital_of_rare_large_claims(key):
    capital, exact = rmjax.future_capital()(key, claims()), 50 * 0.993 + stats.norm.isf(5 / 7)
    assert_close(capital, "expected", slice(4), exact, 0.01)
    assert float(capital.tail(1, 0.5)) == pytest.approx(exact, rel=0.02)


def test_jumps_cannot_be_timed_within_a_step(key):
    lagged = rmjax.exposure(threshold=0.0, margin_period=PERIOD, **SIZES)
    for method in (margined, lagged, rmjax.future_capital(period=PERIOD, **SIZES)):
        with pytest.raises(ValueError, match="one margin period apart"):
            method(key, claims())
    plain = rmjax.exposure(**SIZES)(key, claims())
    assert plain.cva(0.02, 0.4, rule="period-end").value > 0
    with pytest.raises(ValueError, match="more dates"):
        plain.cva(0.02, 0.4)
    profile = lagged(key, claims(PERIOD * YEARS))
    exact = 0.007 * 49.65 + 0.993 * (stats.norm.pdf(0.35) - 0.35 * stats.norm.sf(0.35))
    assert_close(profile, "expected_positive", slice(3), exact, 0.2)


def test_a_volatility_is_timed_unless_it_changes_within_a_step(key):
    """The state has a running average too, which must not be taken for an integral."""

    def forward(volatilities, shocks=0.0):
        terms = np.append(volatilities, shocks).astype("float32")

        def paths(z):
            w = jnp.cumsum(terms[:4] * z)
            w += terms[4] * jnp.cumsum((w - terms[:4] * z) * z)
            return w, jnp.cumsum(w) / YEARS

        return rmjax.Contract(paths, lambda date, x: (date == 3) * x[0], 4, times=YEARS)

    margin = rmjax.future_capital(period=PERIOD, **SIZES)
    for volatilities in ([0.3, 0.25, 0.2, 0.15], [0.1, 0.3, 0.2, 0.4]):
        exact = stats.norm.ppf(0.995) * PERIOD**0.5 * np.array(volatilities)
        assert_close(margin(key, forward(volatilities)), "expected", slice(4), exact, 0.03)
    with pytest.raises(ValueError, match="volatility changes within a step"):
        margin(key, forward([0.2] * 4, 1.0))


def reverting(speed, times, volatilities=(1, 1, 1, 1)):
    """A forward on a reverting factor, whose exponential is the state. All share one program."""
    lengths = np.diff(times, prepend=0)
    sizes = 0.3 * np.array(volatilities) * (-np.expm1(-2 * speed * lengths) / (2 * speed)) ** 0.5
    weights = (np.tril(np.exp(-speed * np.subtract.outer(times, times))) * sizes).astype("float32")
    return rmjax.Contract(
        lambda z: jnp.exp(weights @ z), lambda date, x: (date == 3) * jnp.log(x), 4, times=times
    )


@pytest.mark.parametrize(
    ("speed", "times", "volatilities"),
    [
        (0.1, (1, 2, 3, 4), (1, 1, 1, 1)),
        (1, (1, 2, 3, 3.1), (1, 1, 1, 1)),
        (2, (0.25, 1.25, 1.35, 2), (1, 1, 1, 1)),
        (0.5, (1, 2, 3, 4), (1, 1.3, 1, 1.2)),
    ],
)
def test_reversion_is_timed_on_any_dates(key, speed, times, volatilities):
    margin = rmjax.future_capital(period=PERIOD, **SIZES)(
        key, reverting(speed, times, volatilities)
    )
    carried = np.exp(-speed * (times[-1] - np.append(0, times[:-1])))
    deviations = 0.3 * carried * volatilities * (np.expm1(2 * speed * PERIOD) / (2 * speed)) ** 0.5
    assert_close(margin, "expected", slice(4), stats.norm.ppf(0.995) * deviations, 0.01)


def test_the_cva_of_a_reverting_factor(key):
    t = 4 * (np.arange(4_000) + 0.5) / 4_000
    exposures = 0.3 * np.exp(t - 4) * (-np.expm1(-2 * t) / 2) ** 0.5 * stats.norm.pdf(0)
    value, error = rmjax.exposure(**SIZES)(key, reverting(1, YEARS)).cva(0.02, 0.4)
    assert (
        abs(value - 4 * np.mean(0.012 * np.exp(-0.02 * t) * exposures)) < 4 * error < 0.02 * value
    )
    with pytest.raises(ValueError, match="reverts in a way"):
        rmjax.exposure(**SIZES)(key, reverting(4, YEARS)).cva(0.02, 0.4)


@pytest.mark.slow
def test_one_date_is_refused_where_it_shows_that_risk_may_arrive_unevenly(key):
    def margin(paths):
        contract = rmjax.Contract(paths, lambda _, x: x, (1, 4), times=[1])
        return rmjax.future_capital(period=PERIOD, **SIZES)(key, contract)

    exact = stats.norm.ppf(0.995) * (4 * PERIOD) ** 0.5
    assert_close(margin(lambda z: z @ np.ones(4)), "expected", 0, exact, 0.01)
    rates = models.HullWhite(models.FlatCurve(0.0), 0.5, 0.01)
    for paths in (
        lambda z: z @ 0.8 ** np.arange(4),
        lambda z: rates.simulate(z[:, :2]).short_rate[1:],
    ):
        with pytest.raises(ValueError, match="more dates"):
            margin(paths)


@pytest.mark.parametrize("terms", [(0.2, 10), (1.0, 0, 1)], ids=["digital", "volatile put"])
def test_the_capital_of_the_last_period(key, terms):
    contract, worth = option(*terms)
    assert_close(capital_of(key, contract), "expected", 3, mean_quantile(worth, 3, 1, 0.995), 0.01)


def test_the_exposure_in_the_last_period_of_a_digital(key):
    (contract, worth), times = option(0.2, digital=10, premium=4.2), (3.5, 3.9)
    profile = rmjax.exposure(times=times)(key, contract)
    values = np.array([worth(t, t**0.5 * NORMALS) for t in times])
    assert_close(profile, "expected_positive", slice(2), values.clip(0).mean(axis=1), 0.002)
    assert_close(profile, "quantile", slice(2), np.quantile(values, 0.95, axis=1), 0.005)


@pytest.mark.slow
def test_the_margin_of_a_strangle_on_yearly_dates(key):
    contract, worth = option(0.25, put=1, call=1)
    profile = margined(key, contract)
    for name, level, sign in (("margin_received", 0.99, 1), ("margin_posted", 0.01, -1)):
        exact = [sign * mean_quantile(worth, t, PERIOD, level) for t in YEARS[:-1]]
        assert_close(profile, name, slice(3), np.array(exact), 0.01)


def test_the_margin_covers_its_own_period_when_calls_are_rare(key):
    """The last call is a quarter before each date. A strangle's margin is no root of the time."""
    (contract, worth), exact = option(0.25, put=1, call=1), []
    for t in YEARS[:-1] - 0.25:
        w = t**0.5 * NORMALS[:, None]
        short, whole = (worth(t + x, w + x**0.5 * NORMALS[None]) for x in (PERIOD, 0.25))
        exact.append((whole - np.quantile(short, 0.99, 1, keepdims=True)).clip(0).mean())
    terms = {"margin_period": PERIOD, "initial_margin": 0.99, "call_period": 0.25}
    profile = rmjax.exposure(threshold=0.0, **terms, **SIZES)(key, contract)
    assert_close(profile, "expected_positive", slice(3), np.array(exact), 0.08)


@pytest.mark.slow
def test_the_margin_of_a_swap_in_its_last_year(key):
    """Only the discount factor still moves, and it does so mostly early in the year."""
    profile, random = margined(key, rmjax.problems.swap(years=4)), np.random.default_rng(0)
    exact = [
        nested.mean_quantiles(nested.Swap(4), t, t + PERIOD, 0.99, random, 512) for t in (2, 3)
    ]
    for name, side in zip(("margin_received", "margin_posted"), np.transpose(exact), strict=True):
        assert_close(profile, name, slice(1, 3), side, 0.005)


@pytest.mark.slow
def test_a_discount_factors_risk_arrives_early_on_uneven_dates_and_among_many_drivers(key):
    """Only the last date's discount factor is paid. Its logarithm falls with the rate's shocks."""
    times, rates = np.array([0.25, 1, 1.5, 3]), models.HullWhite(models.FlatCurve(0.0), 0.1, 0.01)

    def paths(z):
        _, rate, cash = rates.simulate(z[:, :2], times)
        return rate[1:], cash[1:], jnp.cumsum(np.diff(times, prepend=0) ** 0.5 * z[:, 2:].sum(1))

    contract = rmjax.Contract(paths, lambda date, x: (date == 3) / x[1], (4, 18), times=times)
    left = 3 - np.append(0, times[:-1])[:, None] - PERIOD * (np.arange(64) + 0.5)[None] / 64
    deviations = 0.01 * (PERIOD * np.mean((np.expm1(-0.1 * left) / 0.1) ** 2, axis=1)) ** 0.5
    exact = np.expm1(stats.norm.ppf(0.995) * deviations - deviations**2 / 2)
    capital = rmjax.future_capital(period=PERIOD, paths=2**11, training=2**12)(key, contract)
    assert_close(capital, "expected", slice(4), exact, 0.02)


def test_the_capital_of_an_option_that_is_exercised(key):
    """It is exercised at the first date or lapses, and then delivers a forward."""

    def amount(date, w):
        return jnp.where(date == 0, w.clip(0), 0)

    right = rmjax.Contract(jnp.cumsum, amount, 2)
    forward = rmjax.Contract(jnp.cumsum, lambda date, w: (date == 1) * w, 2)
    capital, far = capital_of(key, right, delivers=forward), stats.norm.ppf(0.995)
    exact = np.array([far - stats.norm.pdf(0), far / 2])
    assert_close(capital, "expected", slice(2), exact, 0.01)


@pytest.mark.slow
def test_the_real_world_leaves_the_margin_to_the_pricing_measure(key):
    """The forward's exposure beyond the margin does not depend on the state."""
    terms = {"threshold": 0.0, "margin_period": 1.0 - 1e-3, "initial_margin": 0.8}
    forward = rmjax.Contract(jnp.cumsum, lambda date, w: (date == 1) * w, 2, times=[1, 2])
    profile, far = rmjax.exposure(real_world=0.5, **terms, **SIZES)(key, forward), 0.8416
    assert_close(profile, "margin_received", 0, far, 0.01)
    assert_close(profile, "expected_positive", 0, stats.norm.pdf(far) - 0.2 * far, 0.03)
    assert_close(profile, "quantile", 0, stats.norm.ppf(0.95) + 0.5 - far, 0.03)
