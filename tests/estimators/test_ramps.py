"""Derivatives of payoffs that are continuous, but so steep that few paths show it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import relu
from jax.scipy.special import ndtr
from scipy import stats

import rmjax
from paper_figs.jumps.products import grown
from tests.estimators.test_jumps import QUANTILE, assert_near, assert_steps_are_seen, gradient_of

normal = stats.norm
WIDTH = 1e-4

# Each rises by 1 where x passes 0, over a few units of x.
RAMPS = {
    "clip": lambda x: jnp.clip(x, 0, 1),
    "two calls": lambda x: jnp.maximum(x + 1, 0) - jnp.maximum(x, 0),
    "a book": lambda x: jnp.array([1.0, -1.0]) @ relu(x + jnp.array([1.0, 0.0])),
    "where": lambda x: jnp.where(x > -1, x + 1, 0) - jnp.where(x > 0, x, 0),
    "masks": lambda x: (x > -1) * (x + 1) - (x > 0) * x,
    "sigmoid": jax.nn.sigmoid,
    "normal": ndtr,
    "by hand": lambda x: 1 / (1 + jnp.exp(-x)),
    "softsign": lambda x: x / (1 + abs(x)) / 2,
    "root": lambda x: x / jnp.sqrt(1 + x**2) / 2,
    "decay": lambda x: 1 - jnp.exp(-relu(x)),
    "interp": lambda x: jnp.interp(x, jnp.array([-1.0, 1]), jnp.array([0.0, 1])),
    "scan": lambda x: jax.lax.scan(lambda c, _: (c + x.clip(0, 1) / 2, None), 0.0, length=2)[0],
}


def test_every_spelling_of_a_steep_ramp_is_seen(key):
    """Those at the ends lie beyond all the paths that test the slopes."""
    assert_steps_are_seen(key, RAMPS, reach=3.5, precision=0.02, width=WIDTH)


def test_a_ramp_behind_a_rare_condition_and_in_one_array(key):
    def payoff(z, strike, pair):
        knocked_in = (z[1] > 3) * RAMPS["clip"]((z[0] - strike) / WIDTH)
        return knocked_in + RAMPS["clip"]((pair[0] / pair[1] * jnp.exp(z[2]) - 1) / WIDTH)

    values, errors = gradient_of(key, payoff, 3, strike=0.0, pair=jnp.ones(2))
    assert_near(values["strike"], errors["strike"], -normal.sf(3) * normal.pdf(0))
    assert_near(values["pair"], errors["pair"], normal.pdf(0) * np.array([1, -1]))
    assert errors["strike"] < 0.03 * abs(values["strike"])
    assert np.all(errors["pair"] < 0.004)


def test_a_ramp_behind_a_rare_draw_from_a_key(key):
    def make(strike):
        def inner(state, key):
            return jax.random.bernoulli(key, 0.01) * RAMPS["clip"]((state - strike) / WIDTH)

        return rmjax.Problem.from_keys(jax.random.normal, inner)

    values, errors = rmjax.parameter_greeks(key, make, {"strike": 0.0}).gradient
    assert_near(values["strike"], errors["strike"], -0.01 * normal.pdf(0))
    assert errors["strike"] < 1e-4


def test_a_book_of_closed_forms_is_no_ramp(key):
    """Its 300 vegas would be refused if it were."""
    strikes, sizes = np.linspace(0.8, 1.3, 300), (-1) ** np.arange(300)

    def book(z, deviations):
        price = jnp.exp(0.3 * z[0] - 0.045)
        d = jnp.log(price / strikes) / deviations + deviations / 2
        return sizes @ (price * ndtr(d) - strikes * ndtr(d - deviations))

    values, errors = gradient_of(key, book, deviations=jnp.full(300, 0.02))
    total = np.hypot(0.3, 0.02)
    vegas = sizes * normal.pdf(total / 2 - np.log(strikes) / total) * 0.02 / total
    assert_near(values["deviations"], errors["deviations"], vegas)


def test_a_floored_variance_is_no_ramp(key):
    def collar(z, levels):
        variance = relu(levels.mean() + 0.02 * z[0])
        return jnp.clip(jnp.sqrt(variance + 1e-12) * z[1], -0.2, 0.3)

    assert jnp.isfinite(
        gradient_of(key, collar, 2, levels=jnp.full(300, 0.04)).value["levels"]
    ).all()


def test_complex_numbers_pass(key):
    values, errors = gradient_of(key, lambda z, a: jnp.exp(1j * (z[0] + a)).real.clip(-2, 2), a=0.5)
    assert_near(values["a"], errors["a"], -np.sin(0.5) * np.exp(-0.5))


def test_a_traced_width_decides_and_a_wide_spread_keeps_its_paths(key):
    def delta(width):
        def spread(z, start):
            return jnp.clip((start + z[0]) / width, 0, 1)

        return jax.tree.leaves(gradient_of(key, spread, start=1.0))

    widths = np.array([WIDTH, 2], np.float32)
    values, errors = jax.jit(jax.vmap(delta))(widths)
    assert_near(values, errors, (normal.cdf(widths - 1.0) - normal.cdf(-1)) / widths)
    assert errors[0] < 0.001
    assert errors[1] == pytest.approx(float(delta(2.0)[1]), rel=1e-3)


def test_too_many_numbers_on_steep_ramps_are_refused(key):
    strikes = jnp.linspace(-1, 1, 300)

    def deltas(width):
        return gradient_of(key, lambda z, k: jnp.tanh((z[0] - k) / width).sum(), k=strikes).value

    with pytest.raises(ValueError, match=r"300 of the numbers .* steep ramp"):
        deltas(WIDTH)
    traced = jax.jit(deltas)
    assert jnp.isnan(traced(WIDTH)["k"]).all()
    assert jnp.isfinite(traced(1.0)["k"]).all()


@pytest.mark.filterwarnings("ignore::rmjax.FitWarning")
def test_the_shortfall_of_a_spread_whose_strikes_are_two_numbers(key):
    def shortfall(strike):
        low, high = strike - 0.01, strike

        def inner(price, z):
            end = grown(price, z[0], 0.2, 1)
            return jnp.minimum(relu(high - end), high - low) / 0.01

        problem = rmjax.Problem(lambda z: grown(100, z[0], 0.2, 1), inner, 1, 1)
        return rmjax.estimate(key, problem, budget=4_000).expected_shortfall

    def density(z):
        return normal.pdf(np.log(0.7) / 0.2 + 0.2 - z) / (0.2 * 70)

    exact = normal.expect(density, ub=-QUANTILE) / 0.01
    assert jax.grad(shortfall)(70.0) == pytest.approx(exact, rel=0.02)


@pytest.mark.slow
def test_a_measure_with_a_steep_ramp(key):
    def beyond(shift, threshold):
        measures = {"beyond": lambda x, p: p @ jax.nn.sigmoid((x - threshold) / WIDTH / 10)}
        problem = rmjax.Problem(lambda z: z[0] + shift, lambda s, z: s + z[0], 1, 1)
        return rmjax.estimate(key, problem, budget=4_000, measures=measures).measures["beyond"]

    assert jax.grad(beyond)(0.0, 2.0) == pytest.approx(normal.pdf(2), rel=0.03)
    with pytest.raises(TypeError, match="Subtract the threshold"):
        jax.grad(beyond, 1)(0.0, 2.0)
