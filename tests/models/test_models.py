import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import rmjax
from rmjax import models
from rmjax.core._formulas import accumulate


def humped(t):
    return jnp.exp(-0.01 * t - 0.001 * t**2)


def assert_mean(samples, expected):
    mean, error = rmjax.mean_and_error(samples)
    assert np.all(np.abs(mean - expected) <= 4 * error + 1e-6 * np.abs(expected))


@pytest.mark.parametrize("reversion", [0.5, 0.03])
def test_bonds_agree_with_quantlib(float64, reversion):
    today, years, zeros = ql.Date(1, 1, 2020), [1, 4, 12, 60], [0.01, 0.018, 0.03, 0.025]
    discounts = np.exp(-np.multiply(years, zeros))
    dates = [today] + [today + 365 * year for year in years]
    peer_curve = ql.DiscountCurve(dates, [1.0, *discounts], ql.Actual365Fixed())
    peer = ql.HullWhite(ql.YieldTermStructureHandle(peer_curve), reversion, 0.015)
    model = models.HullWhite(models.InterpolatedCurve(years, discounts), reversion, 0.015)
    cases = np.array([(0, 10, 0.01), (0.5, 3, -0.02), (5, 15, 0.03), (20, 40, 0.07), (7, 7, 0.1)])
    expected = [peer.discountBond(*case) for case in cases]
    np.testing.assert_allclose(jax.jit(model.bond)(*cases.T), expected, rtol=1e-8)


@pytest.mark.parametrize("reversion", [0.0, 1e-8])
def test_vanishing_mean_reversion(reversion):
    def price(reversion):
        return models.HullWhite(models.FlatCurve(0.03), reversion, 0.01).bond(5, 15, 0.03)

    value, slope = jax.jit(jax.value_and_grad(price))(reversion)
    assert value == pytest.approx(0.722527, abs=1e-6)
    assert np.isfinite(slope)


@pytest.mark.parametrize(
    ("curve", "discount"), [(humped, 0.818731), (models.FlatCurve(-0.01), 1.105171)]
)
def test_without_volatility_every_path_reprices_the_curve(key, curve, discount):
    model = models.HullWhite(curve, 0.5, 0.0)
    cash = rmjax.batch_map(model.simulate, jax.random.normal(key, (4, 10, 2))).cash
    np.testing.assert_allclose(1 / cash[:, -1], discount, rtol=1e-6)


@pytest.mark.parametrize("reversion", [0.0, 0.5, 3.0])
def test_discounted_prices_are_martingales(key, reversion):
    times = jnp.array([0.25, 1.0, 2.5, 5.0, 10.0])
    rates = models.HullWhite(humped, reversion, 0.02)
    economy = models.Economy(rates, [100, 50], [0.2, 0.05], [0.6, -0.3])

    @jax.jit
    def discounted(economy, z):
        paths = jax.vmap(economy.simulate, (0, None))(z, times)
        bonds = economy.rates.bond(paths.times, 15.0, paths.short_rate)
        return 1 / paths.cash, bonds / paths.cash, paths.indices / paths.cash[..., None]

    cash, bonds, indices = discounted(economy, jax.random.normal(key, (100_000, 5, 4)))
    assert_mean(cash[:, 1:], humped(times))
    assert_mean(bonds, humped(15.0))
    assert_mean(indices, np.array([[100, 50]]))


@pytest.mark.parametrize("reversion", [0.0, 0.4, 2.0])
def test_rate_and_cash_have_the_exact_joint_covariance(float64, reversion):
    def ends(z):
        paths = models.HullWhite(humped, reversion, 0.01).simulate(z, [0.5, 2.0, 3.0])
        return jnp.stack([paths.short_rate[-1], jnp.log(paths.cash[-1])])

    def kernel(s):
        decay = np.exp(-reversion * s)
        k = 0.01 * np.array([decay, (1 - decay) / reversion if reversion else s])
        return np.outer(k, k)

    loadings = np.reshape(jax.jit(jax.jacobian(ends))(jnp.zeros((3, 2))), (2, 6))
    np.testing.assert_allclose(
        loadings @ loadings.T, integrate.quad_vec(kernel, 0, 3)[0], rtol=1e-9
    )


@pytest.mark.parametrize("steps", [5, 300])
def test_running_sums(key, steps):
    shocks = np.asarray(jax.random.normal(key, (steps, 2)))
    expected = [np.zeros(2)]
    for shock in shocks:
        expected.append(expected[-1] * np.exp(-0.1) + shock)
    result = jax.jit(accumulate)(shocks, 0.1 * jnp.arange(steps + 1))
    np.testing.assert_allclose(result, expected, atol=1e-4)


def test_singular_and_impossible_correlations():
    shocks = models.correlation_factor([[1, 1], [1, 1]]) @ jnp.array([0.3, -2.0])
    np.testing.assert_allclose(shocks, [0.3, 0.3])
    impossible = 1.6 * jnp.eye(3) - 0.6
    with pytest.raises(ValueError, match=r"negative eigenvalue -0\.2"):
        models.correlation_factor(impossible)
    assert np.isnan(jax.jit(models.correlation_factor)(impossible)).all()
    with pytest.raises(ValueError, match="symmetric"):
        models.correlation_factor([[1, 0.5], [0.2, 1]])


@given(st.integers(0, 1_000), st.integers(1, 5))
def test_correlation_factor_of_any_rank(seed, rank):
    loadings = np.random.default_rng(seed).normal(size=(5, rank))
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    factor = np.asarray(models.correlation_factor(loadings @ loadings.T))
    np.testing.assert_allclose(factor @ factor.T, loadings @ loadings.T, atol=2e-3)


@pytest.mark.parametrize(
    ("maturity", "step", "count"), [(0.3, 0.1, 3), (0.7, 0.1, 7), (1, 0.3, 4), (2.1, 0.7, 3)]
)
def test_the_grid_reaches_maturity(maturity, step, count):
    grid = models.time_grid(maturity, step)
    assert (len(grid), grid[-1]) == (count, np.float32(maturity))


def test_no_nan_at_zero_volatility_or_expiry():
    @jax.jit
    @jax.value_and_grad
    def value(spot, volatility, past):
        problem = rmjax.problems.call(
            maturity=1, spot=spot, volatility=volatility, rate=0.05, rate_volatility=0.0
        )
        return problem.exact(past)

    np.testing.assert_allclose(value(100.0, 0.0, jnp.zeros((0, 3))), (4.877058, 1), rtol=1e-5)
    for formula in (
        lambda s: models.black(s, 100.0, 0.0),
        lambda s: models.bachelier(s - 100, 0.0),
    ):
        price, delta = jax.value_and_grad(formula)(100.0)
        assert price == 0
        assert 0 <= delta <= 1


def test_option_formulas_match_quadrature():
    assert models.bachelier(-0.3, 4.0) == pytest.approx(stats.norm(-0.3, 2).expect(lb=0), rel=1e-5)
    law = stats.lognorm(0.5, scale=90 * np.exp(-0.125))
    expected = law.expect(lambda s: s - 100, lb=100)
    assert models.black(90, 100, 0.25) == pytest.approx(float(expected), rel=1e-5)


def test_survivors_follow_the_table():
    z, k, alive = np.array([0.5, -1.0, 2.0]), -11.41, [1.0]
    rows = [(-3.856080, 0.02949)] * 2 + [(-3.473130, 0.02880)]  # ages 63, 64 and 65
    for shock, (a, b) in zip(z, rows, strict=True):
        k += -0.365 + 0.621 * shock
        alive.append(alive[-1] * np.exp(-np.exp(a + b * k)))
    np.testing.assert_allclose(models.lee_carter_1992().survivors(z, [63]), alive, rtol=1e-6)


@pytest.mark.parametrize(("age", "outside"), [(3, 3), (19, 21)])
def test_an_age_outside_the_table_is_an_error(age, outside):
    table = models.LeeCarter([5, 10], [-7, -6], [0.1, 0.1], 0, 0, 1, last_age=20)
    with pytest.raises(ValueError, match=f"Age {outside} is outside"):
        eqx.filter_jit(table.survivors)(jnp.zeros(3), [age])


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: models.HullWhite(humped, 0.5, -0.01), "negative"),
        (lambda: models.HullWhite(lambda t: 0.03 + 0 * t, 0.5, 0.01), "1 at time 0"),
        (lambda: models.HullWhite(humped, 0.5, 0.01).bond(5, 4, 0.0), "maturity"),
        (lambda: models.HullWhite(humped, 0.5, 0.01).simulate(jnp.zeros((4, 3))), "shape"),
        (lambda: models.InterpolatedCurve([2, 1], [0.9, 0.8]), "increasing"),
        (lambda: rmjax.problems.call(correlation=1.2), "between -1 and 1"),
        (lambda: rmjax.problems.call(horizon=6), "horizon"),
        (lambda: rmjax.problems.insurance(mix=(1, 1, 1, 1)), "sum to 1"),
        (lambda: rmjax.problems.get("call-6"), "call-5"),
    ],
)
def test_bad_parameters(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()
