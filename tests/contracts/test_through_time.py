"""The adjustments, initial margin and future capital, against formulas and quadrature."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rmjax
from paper_figs.contracts import nested
from rmjax import problems
from tests.contracts.test_contracts import (
    SIZES,
    TIMES,
    assert_near,
    call_value,
    forward,
    linear,
)

PERIOD = 10 / 250
plain = rmjax.exposure(**SIZES)
lagged = rmjax.exposure(threshold=0.0, margin_period=PERIOD, **SIZES)
margined = rmjax.exposure(threshold=0.0, margin_period=PERIOD, initial_margin=0.99, **SIZES)
capital_of = rmjax.future_capital(**SIZES)


def assert_within(estimate, truth, slack=0.0):
    value, error = estimate
    assert np.all(abs(value - truth) <= 4 * error + slack * np.abs(truth)), (estimate, truth)


def rise(level, years, volatility=0.3):
    """The quantile of the stock's relative move."""
    deviation = volatility * years**0.5
    return np.expm1(stats.norm.ppf(level) * deviation - deviation**2 / 2)


def test_a_payment_is_at_risk_in_its_own_period(key):
    profile = plain(key, linear(call=1, when=(0, 0, 0, 1), times=5 * TIMES, volatility=0.2))
    assert_within(profile.cva(0.02, 0.4), 1.01027)
    assert profile.dva(0.02, 0.4).value == 0


def test_the_adjustments_of_a_forward(key):
    profile = plain(key, forward())
    times = (np.arange(1_000) + 0.5) / 1_000
    exposures = call_value(100, times)
    exact = np.mean(0.6 * exposures * 0.3 * np.exp(-0.3 * times))
    assert_within(profile.cva(0.3, 0.4), exact)
    assert_within(profile.dva(0.3, 0.4), exact)
    assert_within(profile.fva(0.03, 0.01), 0.02 * exposures.mean())


@pytest.mark.parametrize("method", [plain, lagged, margined], ids=["plain", "lagged", "margined"])
@pytest.mark.slow
def test_an_empty_date_changes_no_adjustment(method):
    """The first date is moved, beyond the payment too, so that one shape is compiled."""
    found = []
    for seed, empty in enumerate((0.25, 0.01, 0.93, 1.25)):
        times = np.sort([*TIMES[1:], empty])
        x = method(jax.random.key(seed), linear(slope=1, level=2, when=times == 1, times=times))
        found.append([x.cva(0.02, 0.4), x.dva(0.02, 0.4), x.fva(0.02, 0.01)])
        found[-1] += [x.mva(0.01)] if method is margined else []
    values, errors = np.array(found).transpose(2, 0, 1)
    assert np.all(abs(values[1:] - values[0]) <= 4 * np.hypot(errors[1:], errors[0]))


def test_exposure_between_dates_in_the_real_world_and_the_wrong_way(key):
    times = np.array([0.1, 0.4, 0.6, 1])
    terms = {"real_world": 0.2, "hazard": lambda _, s: 1e-4 * jnp.maximum(s - 100, 0)}
    profile = rmjax.exposure(times=times[:-1], **terms, **SIZES)(key, forward())
    assert profile.times == tuple(times)
    assert_near(profile, "expected_positive", call_value(100, times))
    assert_near(profile, "quantile", 100 * (1 + rise(0.95, times)) * np.exp(0.12 * times) - 100)

    def loss(t):  # so small a hazard leaves the survival at 1, to within 0.2%
        return 6e-5 * np.mean((100 * np.expm1(0.3 * t**0.5 * z - 0.045 * t)).clip(0) ** 2)

    z = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    assert_within(
        profile.wrong_way_cva(0.4), np.mean([loss((k + 0.5) / 40) for k in range(40)]), 0.01
    )
    coarse = linear(slope=1, when=(0, 0, 0, 1), times=np.array([0.85, 0.9, 0.95, 1]))
    with pytest.raises(ValueError, match="too far between the contract's dates"):
        rmjax.exposure(times=times[:-1], **terms, **SIZES)(key, coarse).wrong_way_cva(0.4)


@pytest.mark.slow
def test_the_vega_of_a_wrong_way_cva(key):
    """The exposure is the stock itself, and the hazard so small that the survival stays at 1."""
    method = rmjax.exposure(hazard=lambda _, s: 1e-6 * s, **SIZES)

    def cva(volatility):
        stock = linear(slope=1, level=100, when=(0, 0, 0, 1), volatility=volatility)
        return method(key, stock).wrong_way_cva(0).value

    t = (np.arange(100) + 0.5) / 100
    assert float(jax.grad(cva)(0.3)) == pytest.approx(
        np.mean(0.006 * t * np.exp(0.09 * t)), rel=0.03
    )


def test_a_minimum_transfer(key):
    method = rmjax.exposure(threshold=0.0, minimum_transfer=15.0, call_period=0.25, **SIZES)
    values = 100 * np.expm1(np.random.default_rng(0).normal(-0.09 / 8, 0.15, (2**18, 4)).cumsum(1))
    balance, expected = 0, []
    for value in values.T:
        balance = np.where(abs(value - balance) >= 15, value, balance)
        expected.append((value - balance).clip(0).mean())
    assert_near(method(key, forward()), "expected_positive", np.array(expected), 0.02)


def test_an_option_delivers_a_contract(key):
    """The option is to enter a forward at the second date, so its value stays that of a call."""
    option = linear(call=1, when=(0, 1, 0, 0))
    profile = plain(key, option, delivers=forward())
    z = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    s = 100 * np.exp(0.045**0.5 * z - 0.0225)
    owed = np.mean((s > 100) * nested.black(100, s, 0.0225))
    assert_near(profile, "expected_positive", call_value()[1] + np.array([0, 0, owed, 0]), 0.01)
    assert_near(profile, "expected_negative", np.array([0, 0, -owed, 0]), 0.01)


@pytest.mark.parametrize("period", [PERIOD, 0.4])
def test_the_margin_of_a_forward(key, period):
    """The times are scaled so that ten days take this share of the contract."""
    contract = forward()
    scaled = rmjax.Contract(contract.paths, contract.amount, 4, times=TIMES * PERIOD / period)
    profile, left = margined(key, scaled), np.minimum(period, 1 - TIMES)
    assert_near(profile, "margin_received", 100 * rise(0.99, left), 0.01)
    assert_near(profile, "margin_posted", -100 * rise(0.01, left), 0.01)
    assert_within(profile.mva(0.01), -rise(0.01, period) * PERIOD / period, 0.002)
    past = np.minimum(period, TIMES)
    assert_near(profile, "expected_positive", call_value(100 * (1 + rise(0.99, past)), past), 0.002)


def test_a_straddle_against_quadrature(key):
    def worth(t, w):
        s = 100 * np.exp(0.3 * w[..., 0] - 0.045 * t)
        return [2 * nested.black(s, 100, 0.09 * (1 - t)) - s + 100]

    exact = nested.figures(nested.Brownian(worth, (1,)), TIMES, 0, 128)
    straddle = linear(slope=-1, call=2, when=(0, 0, 0, 1))
    profile, capital = margined(key, straddle), capital_of(key, straddle)
    for name in ("margin_received", "margin_posted"):
        assert_near(profile, name, np.append(exact[name], 0), 0.02)
    assert_within(profile.mva(0.01), exact["mva"], 0.002)
    assert_within((capital.expected, capital.standard_errors["expected"]), exact["capital"], 0.003)
    assert_within(capital.risk_margin(0.06), exact["risk_margin"], 0.002)


def test_the_tail_is_a_function_of_the_state(key):
    capital = rmjax.future_capital(paths=SIZES["paths"], training=2**16)(key, forward())
    value, slope = jax.value_and_grad(capital.tail, 1)(1, 110.0)
    assert float(value) == pytest.approx(110 * rise(0.995, 0.25), rel=0.02)
    assert float(slope) == pytest.approx(rise(0.995, 0.25), rel=0.1)
    assert capital.tail(3, 100.0) == 0
    for rate in capital.exceedances.values():
        assert abs(rate - 0.005) < 4 * (0.005 / (SIZES["paths"] / 4)) ** 0.5
    with pytest.raises(ValueError, match="about 0 today"):
        capital.scaled_by_run_off()


def test_the_shortfall_in_the_real_world(key):
    capital = rmjax.future_capital(level=0.99, shortfall=True, real_world=0.2, **SIZES)(
        key, forward()
    )
    shortfall = np.exp(0.03) * stats.norm.cdf(0.15 - stats.norm.ppf(0.99)) / 0.01 - 1
    exact = 100 * np.exp(0.03 * np.arange(4)) * shortfall
    assert_within((capital.expected, capital.standard_errors["expected"]), exact, 0.001)


def test_a_distant_real_world_is_right_or_refused(key):
    """Only one path in 1,500 of the pricing measure lies beyond the last quantile."""
    dates, shift = np.arange(1, 4), 0.9
    profile = rmjax.exposure(real_world=[shift] * 3 + [0], **SIZES)(key, forward())
    moves = 0.15 * (shift * dates + stats.norm.ppf(0.95) * dates**0.5 - 0.075 * dates)
    quantile = profile.quantile[:3], profile.standard_errors["quantile"][:3]
    assert_within(quantile, 100 * np.expm1(moves), 0.01)
    assert np.all(quantile[1] < 0.02 * quantile[0])
    with pytest.raises(ValueError, match=r"lies 3 standard deviations .* raise `training`"):
        rmjax.exposure(real_world=1.5, **SIZES)(key, forward())


def test_a_move_that_no_polynomial_follows(key):
    waves = rmjax.Contract(lambda z: jnp.cumsum(jnp.sin(6 * z)), lambda _, x: x, 4, times=TIMES)
    capital, z = capital_of(key, waves), stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000)
    exact = np.arange(4, 0, -1) * np.quantile(np.sin(6 * z), 0.995)
    assert_within((capital.expected, capital.standard_errors["expected"]), exact, 0.001)


@pytest.mark.slow
def test_gradients_pass_through_the_margin_period_and_the_margin(key):
    def figures(volatility):
        profile = margined(key, forward(volatility=volatility))
        return profile.mva(0.01).value, profile.fva(1, 0).value, profile.cva_blocks(1, 0)

    def exact(volatility):
        times = (np.arange(1_000) + 0.5) / 1_000
        years = np.minimum(times, PERIOD)
        funded = nested.black(100, 100, volatility**2 * PERIOD) * (years / PERIOD) ** 0.5
        strike = 100 * (1 + rise(0.99, PERIOD, volatility))
        lost = nested.black(100, strike, volatility**2 * PERIOD) * (years / PERIOD) ** 0.5
        posted = -rise(0.01, PERIOD, volatility)
        return np.array([posted, funded.mean(), np.mean(np.exp(-times) * lost)])

    *found, blocks = jax.jacfwd(figures)(0.3)
    slopes = (exact(0.301) - exact(0.299)) / 0.002
    np.testing.assert_allclose(found, slopes[:2], rtol=0.05)
    assert_within(rmjax.mean_and_error(blocks), slopes[2])


def test_the_liability_pays_what_the_insurance_problem_does():
    contract, z = problems.insurance_liability(), np.random.default_rng(0).normal(size=(5, 5))
    amounts = jax.jit(lambda z: jax.vmap(contract.amount)(jnp.arange(5), contract.paths(z)))(z)
    problem = problems.insurance()
    loss = jax.jit(lambda z: problem.inner(problem.outer(z[:1]), z[1:]))(z)
    assert float(amounts.sum()) == pytest.approx(float(loss), rel=1e-4)


def test_the_commands(run, tmp_path):
    (tmp_path / "book.py").write_text(
        "from tests.contracts.test_contracts import linear\n"
        "stock = linear(slope=1, level=100, when=(0, 0, 0, 1))"
    )
    given = "book.py:stock --paths 16384 --training 4096"
    code, out, _ = run(f"capital {given} --json --output capital.csv --plot capital.svg")
    assert json.loads(out)["risk_margin"] == pytest.approx(6 * rise(0.995, 0.25), rel=0.01)
    assert len(rmjax.tables.read("capital.csv")) == 4
    assert "Scaled by the run-off" in run(f"capital {given}")[1]
    terms = (
        "--threshold 0 --margin-period 0.04 --initial-margin 0.99 --spread 0.01 --own-hazard 0.1"
    )
    code, out, _ = run(f"exposure {given} {terms}")
    assert code == 0
    assert all(label in out for label in ("Margin posted", "DVA: ", "FVA: ", "MVA: 0.13"))
