"""Policies beside dynamic programming on grids, and beside formulas."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import rmjax
from benchmarks import _grids as grids
from rmjax import problems

SMALL = {"paths": 4_096, "training": 1_024}


def two_dates(strike=0.3, rights=1.0, pays=lambda x, strike: x - strike, start=0.0):
    """So many units may be taken in all, at two dates whose prices are independent normals."""
    return rmjax.Decisions(
        paths=lambda z: z,
        bounds=lambda date, x, used: (0, jnp.maximum(rights - used, 0)),
        step=lambda date, x, used, action: (used + action, action * pays(x, strike)),
        start=start,
        shape=2,
    )


def call(strike):
    return norm.pdf(strike) - strike * norm.sf(strike)


def two_dates_value(strike):
    return call(strike) + call(strike + call(strike))


def assert_brackets(policy, truth, share):
    error = 3 * policy.standard_error
    assert truth - share * abs(truth) < policy.value < truth + error + 1e-4 * abs(truth)
    assert truth < policy.upper.value + 3 * policy.upper.standard_error
    assert policy.upper.value < truth + 0.01 * abs(truth) + 3 * policy.upper.standard_error


def test_the_swing_matches_a_grid_from_the_command_line(run):
    status, output, errors = run("price swing --json --plot swing.png --output actions.csv")
    assert status == 0, errors
    record, truth = json.loads(output), grids.swing(31, 140, 200)
    assert 0.997 * truth < record["value"] < truth + 3 * record["standard_errors"]["value"]
    assert truth < record["upper"] < 1.005 * truth
    bought = np.loadtxt("actions.csv", delimiter=",", skiprows=1)[:, -1]
    assert 140 < bought.sum() < 186


@pytest.mark.slow
def test_the_guarantee_and_its_risk_match_a_grid(key):
    policy = rmjax.best_policy()(key, problems.withdrawal_guarantee())
    value, risk = grids.guarantee(0.2, 0.01291, 0.995)
    assert_brackets(policy, value, 0.0015)
    found = rmjax.estimate(key, policy.contract.problem(0), level=0.995, budget=10_000)
    assert found.value_at_risk == pytest.approx(risk, rel=0.01)
    assert policy(9, 1.0, problems.Account(50.0, 30.0)) == 30


def test_a_choice_of_on_or_off_with_a_state_of_counts_and_flags(key):
    def step(date, x, held, wish):
        takes = (wish > 0.5) & ~held["done"]
        return {"done": held["done"] | takes, "waited": held["waited"] + ~takes}, takes * (x - 0.3)

    once = rmjax.Decisions(lambda z: z, lambda *_: (0, 1), step, {"done": False, "waited": 0}, 2)
    assert_brackets(rmjax.best_policy()(key, once), two_dates_value(0.3), 0.003)


def band(width, is_on_held):
    """A first action pays the price for each unit, and earns a bonus of 0.5 if it is near 0.37."""

    def step(date, x, held, action):
        near = abs((held if is_on_held else action) - 0.37) < width
        return held + action, (date == 0) * action * x + 0.5 * (near & (date == is_on_held))

    x = norm.ppf((np.arange(100_000) + 0.5) / 100_000)
    truth = np.maximum(np.maximum(x, 0), 0.5 + 0.37 * x + width * abs(x)).mean()
    return rmjax.Decisions(lambda z: z, lambda *_: (0, 1), step, 0.0, 2), truth


@pytest.mark.slow
@pytest.mark.parametrize("is_on_held", [False, True])
def test_a_bonus_for_a_narrow_band_is_found_or_leaves_no_bound(key, is_on_held):
    method = rmjax.best_policy(steps=1)
    for width in (0.01, 0.001):
        product, truth = band(width, is_on_held)
        policy = method(key, product)
        np.testing.assert_allclose([policy.value, policy.upper.value], truth, rtol=0.001)
    assert method(key, band(1e-7, is_on_held)[0]).upper.value == np.inf


def test_the_best_of_many_unrelated_choices(key):
    fixed, exposed = np.random.default_rng(0).normal(size=(2, 25)).astype(np.float32)

    def step(date, x, held, wish):
        return held, (fixed + exposed * x)[jnp.round(wish).astype(int)]

    menu = rmjax.Decisions(lambda z: z, lambda *_: (0, 24), step, (), 1)
    x = norm.ppf((np.arange(100_000) + 0.5) / 100_000)[:, None]
    truth = (fixed + exposed * x).max(axis=1).mean()
    assert_brackets(rmjax.best_policy(steps=1)(key, menu), truth, 0.003)


def test_bounds_far_wider_than_any_good_action(key):
    """Each of five trades earns a signal and costs its square, which leaves a quarter."""

    def step(date, signal, held, trade):
        return held + trade, trade * signal - trade**2

    trading = rmjax.Decisions(lambda z: z, lambda *_: (-1_000, 1_000), step, 0.0, 5)
    assert_brackets(rmjax.best_policy(steps=50)(key, trading), 5 / 4, 0.003)


def test_a_fixed_cost_behind_a_bound_that_becomes_infinite(key):
    """After a free first step, only a large order pays for its fixed cost."""

    def step(date, price, held, order):
        return held + order, date * (
            price * jnp.minimum(order, 1_000) - 8 * order - 500 * (order > 0)
        )

    def bounds(date, price, held):
        return 0, jnp.where(held > 0, jnp.inf, 1)

    orders = rmjax.Decisions(lambda z: 10 + z, bounds, step, 0.0, 2)
    policy = rmjax.best_policy(steps=1, **SMALL)(key, orders)
    assert policy.value == pytest.approx(1_000 * call(-1.5), rel=0.01)
    assert policy.upper.value == np.inf


def test_the_greek_of_a_volume_that_the_holder_meets_exactly(key):
    """Take or pay: beyond ten units, each further one is bought at the dearer of two prices."""

    def value(least):
        def step(date, price, held, volume):
            return held + volume, -volume * price - date * 99 * jnp.maximum(
                least - held - volume, 0
            )

        contract = rmjax.Decisions(lambda z: 20 + z, lambda *_: (0, 10), step, 0.0, 2)
        return rmjax.best_policy(steps=1)(key, contract).value

    assert jax.grad(value)(15.0) == pytest.approx(-20 - call(0), rel=0.02)


def test_without_costs_the_hedge_of_least_variance_is_the_known_one(key):
    """It is the covariance of the next value with the next price, over the price's variance."""
    steps, deviation = 8, 0.04

    def step(date, price, held, wanted):
        wanted = jnp.where(date == steps, 0, wanted)
        return wanted, (held - wanted) * price - (date == steps) * jnp.maximum(price - 100, 0)

    def paths(z):
        return 100 * jnp.exp(jnp.cumsum(jnp.append(0, deviation * z - deviation**2 / 2)))

    def value(price, spread):
        d = np.log(price / 100) / spread + spread / 2
        return price * norm.cdf(d) - 100 * norm.cdf(d - spread)

    hedge = rmjax.Decisions(paths, lambda *_: (-jnp.inf, jnp.inf), step, 0.0, steps)
    policy = rmjax.best_policy(lambda x, p: p @ (x - p @ x) ** 2, steps=600)(key, hedge)
    prices, spread = np.linspace(90, 110, 9), deviation * (steps - 4) ** 0.5
    tilted = value(prices * np.exp(deviation**2), spread) - value(prices, spread)
    known = tilted / (prices * np.expm1(deviation**2))
    found = jax.vmap(policy, (None, 0, 0))(4, prices, known)
    np.testing.assert_allclose(found, known, atol=0.025)
    assert policy.upper.value == np.inf


def test_a_measure_finds_an_action_that_only_a_jump_rewards(key):
    """Four switches each pay 1 if set by the sign of their number. No gradient shows that."""

    def step(date, x, held, switches):
        return held, jnp.sum(jnp.where(switches > 0.5, jnp.sign(x), 0))

    board = rmjax.Decisions(lambda z: z, lambda *_: (jnp.zeros(4), 1), step, (), (1, 4))
    policy = rmjax.best_policy(lambda x, p: p @ x, steps=200, paths=4_096)(key, board)
    assert -2 - 3 * policy.standard_error < policy.value < -1.9


@pytest.mark.slow
def test_it_runs_under_jit_and_vmap(key, quick_jit):
    method, strikes = rmjax.best_policy(**SMALL, steps=1), np.array([0.0, 0.5], np.float32)
    policies = quick_jit(jax.vmap(lambda strike: method(key, two_dates(strike))))(strikes)
    np.testing.assert_allclose(policies.value, two_dates_value(strikes), rtol=0.005)
    second = jax.tree.map(lambda x: x[1], policies)
    assert (second(1, 0.4, 0.0), second(1, 0.6, 0.25)) == (0, 0.75)


def test_greeks_to_a_strike_and_to_a_limit(key):
    def value(strike, rights):
        return rmjax.best_policy()(key, two_dates(strike, rights)).value

    slope = (two_dates_value(0.301) - two_dates_value(0.299)) / 0.002
    found = jax.grad(value, (0, 1))(0.3, 1.0)
    np.testing.assert_allclose(found, [slope, two_dates_value(0.3)], rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("step", [lambda x: 1.0 * (x > 0), lambda x: jnp.clip(1e4 * x, 0, 1)])
def test_the_greek_of_a_digital_sees_its_jump(key, step):
    def value(strike):
        return rmjax.best_policy()(key, two_dates(strike, pays=lambda x, k: step(x - k))).value

    assert jax.grad(value)(1.0) == pytest.approx(-2 * norm.cdf(1) * norm.pdf(1), rel=0.05)


def test_the_fair_fee_makes_the_value_the_premium(key):
    fee = rmjax.fair_fee(key, two_dates, two_dates_value(0.04))
    assert abs(fee.value - 0.04) < 3 * fee.standard_error + 5e-4
    with pytest.raises(ValueError, match="No positive fee"):
        rmjax.fair_fee(key, two_dates, 5.0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": lambda t, x, h: (t * 1.0, 1 - h)}, r"bounds cross, or are NaN, at date 1"),
        ({"step": lambda t, x, h, a: (h + a, jnp.log(a))}, "amount that is not finite at date 0"),
        ({"bounds": lambda t, x, h: 1.0}, r"must return a pair \(least, most\)"),
        ({"step": lambda t, x, h, a: (jnp.stack([h, a]), a)}, "in the form of `start`"),
        ({"step": lambda t, x, h, a: (h, jnp.stack([h, a]))}, "one real amount"),
        ({"step": lambda t, x, h, a: (h, a * jnp.arange(2.0)[t + 1])}, "past the end"),
        ({"bounds": lambda t, x, h: (0, jnp.arange(2.0)[t + 1])}, "`bounds` reads past the end"),
        ({"times": [1, 2, 3]}, "3 times, but 2 dates"),
    ],
)
def test_mistakes_are_named(key, changes, message):
    given = {name: getattr(two_dates(), name) for name in ("paths", "bounds", "step", "start")}
    with pytest.raises(ValueError, match=message):
        rmjax.best_policy(**SMALL)(key, rmjax.Decisions(**given | changes, shape=2))


def test_a_policy_refuses_a_batch_and_a_date_that_it_lacks(key):
    policy = rmjax.best_policy()(key, two_dates())
    with pytest.raises(ValueError, match=r"use jax\.vmap"):
        policy(0, jnp.zeros(3), 0.0)
    with pytest.raises(ValueError, match="`market` must have"):
        policy(0, {"price": 0.0}, 0.0)
    with pytest.raises(ValueError, match="dates are 0 to 1"):
        policy(2, 0.0, 0.0)
