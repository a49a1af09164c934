"""A model is right on long steps and on dates that rounding has moved, or it refuses them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import integrate, stats

import rmjax
from rmjax import models

KNOTS, DISCOUNTS = np.array([0, 1, 2, 5, 10.0]), np.array([1, 0.97, 0.94, 0.85, 0.71])
WILD = 0.04, 0.5, 0.04, 1.0, -0.9


@pytest.mark.parametrize("reversion", [0.1, 0.0, 2.0])
@pytest.mark.parametrize("times", [[30.0], [1.0, 12.0, 30.0]])
def test_an_economy_is_exact_on_any_steps(times, reversion):
    rates = models.HullWhite(models.FlatCurve(0.02), reversion, 0.01)
    economy = models.Economy(rates, [100], [0.15], [-0.5])

    def put(variance):
        owed, deviation = 100 * np.exp(-0.6), np.sqrt(variance)
        d = np.log(owed / 100) / deviation + deviation / 2
        return owed * stats.norm.cdf(d) - 100 * stats.norm.cdf(d - deviation)

    def forward_variance(t):
        bond = 0.01 * (-np.expm1(-reversion * t) / reversion if reversion else t)
        return 0.15**2 - 0.15 * bond + bond**2

    def log_index(z):
        return jnp.log(economy.simulate(z, times).indices[-1, 0])

    # The index is lognormal, so its loadings on the drivers give the put.
    loadings = jax.jit(jax.grad(log_index))(jnp.zeros((len(times), 3)))
    exact = put(integrate.quad(forward_variance, 0, 30)[0])
    assert put(np.square(loadings).sum()) == pytest.approx(exact, rel=1e-4)
    call = jax.jit(lambda: economy.call_value(jnp.zeros((0, 3)), 100.0, 30))()
    assert call - 100 + 100 * np.exp(-0.6) == pytest.approx(exact, rel=1e-4)
    assert reversion != 0.1 or exact == pytest.approx(5.936, abs=5e-4)


@pytest.mark.parametrize(
    "curve",
    [models.InterpolatedCurve(KNOTS, DISCOUNTS), lambda t: jnp.interp(t, KNOTS, DISCOUNTS)],
    ids=["interpolated", "one's own"],
)
def test_a_knot_that_is_missed_by_rounding(curve):
    rates = models.HullWhite(curve, 0.1, 0.0)

    @jax.jit
    def at_knot(times, t):
        rate = rates.simulate(jnp.zeros((len(times), 2)), times).short_rate[-1]
        return rates.bond(t, 10, rate), rates.bond(times[-1], t, rate), rate

    grid = jnp.linspace(0, 10, 101)[1:21]
    for times in (grid, grid * (1 - 1e-6), grid * (1 + 1e-6)):
        np.testing.assert_allclose(at_knot(times, 2.0)[:2], [0.71 / 0.94, 1], rtol=2e-5)
    assert 0.035 < at_knot(5 * grid.at[-1].set(2), 10.0)[2] < 0.04  # at the last knot


def test_a_local_volatility_that_changes_at_a_knot():
    model = models.LocalVolatility(lambda t, s: jnp.where(t < 1, 0.0, 0.2 + 0 * s), 0.0, 1)
    path = jax.jit(lambda start: model.simulate(jnp.ones(1), jnp.ones((2, 1)), 1.0, start=start))
    np.testing.assert_allclose(path(1 - 1e-7)[:, 0], np.exp([0, 0.18, 0.36]), rtol=1e-5)


def low_rank(size, rank):
    loadings = np.random.default_rng(rank).normal(size=(size, rank))
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    return loadings @ loadings.T


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize("size", [30, 200])
def test_a_correlation_matrix_of_low_rank_has_a_factor(size, double):
    gaps = np.subtract.outer(np.arange(size), np.arange(size))
    smooth = [np.exp(-((gaps / width) ** 2)) for width in (3, 10, 100)]
    for matrix in (*smooth, np.cos(gaps / 20), *(low_rank(size, k) for k in (1, 3, 12, 29))):
        with jax.enable_x64(double):
            factor = np.asarray(models.correlation_factor(matrix), float)
        np.testing.assert_allclose(factor @ factor.T, matrix, atol=1e-12 if double else 2e-4)
        np.testing.assert_array_equal(factor, np.tril(factor))


def test_the_factor_of_a_smooth_kernel_has_a_gradient():
    gaps = np.subtract.outer(np.arange(30), np.arange(30))

    def variance(width):
        return jnp.sum(models.correlation_factor(jnp.exp(-((gaps / width) ** 2))).sum(axis=0) ** 2)

    exact = np.sum(np.exp(-((gaps / 10) ** 2)) * 2 * gaps**2 / 1_000)
    assert jax.jit(jax.grad(variance))(10.0) == pytest.approx(exact, rel=0.01)


def digital(model, z, times=None):
    return 1.0 * (model.simulate(100.0, z, times).prices[-1] > 100)


def square_root(t, prices):
    return 0.2 * (prices / 100) ** -0.5


def local(volatility, order):
    model = models.LocalVolatility(volatility, 0.0, 2, order=order)
    return lambda z: model.simulate(jnp.full(2, 100.0), z[:, :2], 1 / 12)[-1, 0]


LONG_STEPS = {
    "default steps": lambda z: digital(models.Heston(*WILD), z[:, :2]),
    "traced dates": lambda z: digital(models.Heston(*WILD), z[:, :2], jnp.arange(1, 11) / 2),
    "wilder months": lambda z: digital(models.Heston(*WILD[:3], 2, 0), z[:2, :2], [1 / 12, 1 / 6]),
    "fast reversion": lambda z: digital(models.Heston(0.09, 3, 0.04, 0, 0), z[:, :2]),
    "in a loop": lambda z: jax.lax.map(lambda x: digital(models.Heston(*WILD), x[None, :2]), z)[0],
    "many jumps": lambda z: digital(models.Merton(0.2, 50, 0, 0.1), z),
    "ten wild quarters": lambda z: digital(models.Heston(*WILD), z[:, :2], np.arange(1, 11) / 4),
    "a skew": local(square_root, 1),
    "a skew far from the spot": local(lambda t, s: jnp.where(s < 90, 0.6, 0.2), 2),
    "another stock's skew": local(lambda t, s: square_root(t, s[::-1]), 2),
    "a knot within a step": local(lambda t, s: jnp.where(t < 0.2, 0.2, 0.3), 2),
}


@pytest.mark.parametrize("payoff", LONG_STEPS.values(), ids=LONG_STEPS)
def test_steps_that_are_too_long_are_refused(key, payoff):
    problem = rmjax.Problem(lambda z: z[0], lambda s, z: s + payoff(z), 1, (10, 3))
    with pytest.raises(ValueError, match=r"A step is too long.*shorter steps"):
        rmjax.estimate(key, problem)


def test_long_steps_of_heston_are_refused_everywhere(key):
    model, z = models.Heston(*WILD), jnp.zeros((10, 2))
    with pytest.raises(ValueError, match="A step is too long"):
        model.simulate(100, z)
    assert np.isnan(jax.jit(lambda model: model.simulate(100, z).prices[-1])(model))
    paths = Partial(lambda model, z: model.simulate(100, z).prices[1:], model)
    with pytest.raises(ValueError, match="A step is too long"):
        rmjax.exposure()(key, rmjax.Contract(paths, lambda date, price: price, (10, 2)))


@pytest.mark.parametrize(
    ("parameters", "years", "steps", "exact"),
    [
        (WILD, 10, 120, 13.085),
        ((0.04, 0.3, 0.04, 0.1, -0.5), 10, 10, None),
        (WILD, 1 / 12, 3, None),
    ],
)
def test_the_steps_that_heston_accepts_price_a_call(key, parameters, years, steps, exact):
    model = models.Heston(*parameters)

    def put(_, z):
        end = model.simulate(100, z, jnp.linspace(0, years, steps + 1)[1:]).prices[-1]
        return jnp.maximum(100 - end, 0)

    paid = rmjax.simulate(key, rmjax.Problem(lambda z: z[0], put, 1, (steps, 2)), 2**16).y
    exact = exact or float(model.call_value(100, 100, years))
    assert abs(paid.mean() - exact) < 4 * stats.sem(paid)


def after_one_step(price, drivers):
    """Weights and prices on a grid of the drivers, so that a mean has no noise."""
    z = np.stack(np.meshgrid(*[np.linspace(-5.5, 5.5, 301)] * drivers), -1).reshape(-1, 1, drivers)
    weights = stats.norm.pdf(z).prod(axis=(1, 2))
    return weights / weights.sum(), np.asarray(price(z), float)


@jax.jit
def heston_step(model, step, z):
    return jax.vmap(lambda z: model.simulate(100, z, step[None]).prices[1])(z)


@pytest.mark.parametrize(
    ("parameters", "step"),
    [
        ((0.04, 1.5, 0.04, 0.5, -0.7), 1 / 12),
        ((0.04, 1.5, 0.04, 0.7, 0.0), 1 / 12),
        ((0.04, 0.5, 0.04, 1.0, -0.3), 1 / 52),
        ((0.09, 4.0, 0.04, 0.0, -0.9), 1 / 4),
    ],
)
def test_hestons_first_date_prices_options(parameters, step):
    model, strikes = models.Heston(*parameters), 100 + np.arange(-30, 31, 10) * step**0.5
    weights, prices = after_one_step(Partial(heston_step, model, np.float32(step)), 2)
    exact = model.call_value(100, strikes, step)
    calls = weights @ np.maximum(prices[:, None] - strikes, 0)
    np.testing.assert_allclose(calls, exact, atol=0.004 * exact[3])
    assert weights @ prices == pytest.approx(100, rel=1e-6)


@pytest.mark.parametrize(("order", "step", "tolerance"), [(1, 1 / 250, 0.02), (2, 1 / 2, 0.004)])
def test_a_local_volatilitys_first_date_prices_options(order, step, tolerance):
    model, spot = models.LocalVolatility(square_root, 0.0, 1, order=order), np.full(1, 100.0)
    model.simulate(spot, jnp.zeros((1, 1)), step)  # it is accepted
    paths = jax.jit(jax.vmap(lambda z: model.simulate(spot, z, step)[1, 0]))
    weights, prices = after_one_step(paths, 1)
    for strike in 100 - np.array([0, 10, 20]) * step**0.5:
        # The price over `step` is a noncentral chi-square of no degrees of freedom.
        below = stats.ncx2(2, strike / step).sf(100 / step)
        share = stats.ncx2(4, 100 / step).cdf(strike / step)
        put = weights @ np.maximum(strike - prices, 0)
        assert put == pytest.approx(strike * below - 100 * share, rel=tolerance)
