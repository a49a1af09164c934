"""Derivatives of contracts to parameters that move a jump."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rmjax
from paper_figs.jumps import products
from tests.contracts.test_contracts import SIZES

normal = stats.norm


def slope(blocks, point):
    return rmjax.mean_and_error(jax.jacfwd(blocks)(point))


def test_the_cva_of_a_knock_out_call(key, compiled):
    def blocks(spot):
        return products.knock_out_cva(key, spot, **SIZES)

    delta, error = slope(blocks, 115.0)
    assert abs(delta - products.PRODUCTS["Knock-out CVA"].derivative("spot")) < 4 * error < 4e-4
    with compiled() as names:
        slope(blocks, 114.0)
    assert names == []


def walk(start, amount):
    return rmjax.Contract(lambda z: start + jnp.cumsum(z), amount, 4, times=[1, 2, 3, 4])


@pytest.mark.parametrize("compiler", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_the_exposure_of_a_tight_spread(key, compiler):
    def blocks(start):
        spread = walk(start, lambda date, x: (date == 3) * jnp.clip(x / 1e-4, 0, 1))
        return rmjax.exposure(**SIZES)(key, spread).blocks[:, 0]

    delta, error = rmjax.mean_and_error(compiler(jax.jacfwd(blocks))(1.0))
    assert abs(delta - normal.pdf(1, scale=2)) < 4 * error + 5e-4 < 0.01


def test_the_exercise_boundary_moves(key):
    """The holder takes the state at the first date, or else 2 plus half of it at the last."""

    def blocks(start):
        def amount(date, x):
            return jnp.where(date == 0, x, jnp.where(date == 3, 2 + x / 2, -20))

        return rmjax.exposure(**SIZES)(key, walk(start, amount), exercisable=True).blocks[:, 0]

    # The boundary is at 4, where the exposure falls from 4 to 0.
    delta, error = slope(blocks, 3.5)
    assert abs(delta - (normal.cdf(0.5) / 2 - 4 * normal.pdf(0.5))) < 4 * error < 0.2


def test_a_minimum_transfer(key):
    """Today nothing is called, and after the first date only values under 1 are uncovered."""

    def blocks(start):
        forward = walk(start, lambda date, x: (date == 3) * x)
        terms = {"threshold": 0, "minimum_transfer": 1, "call_period": 1}
        return rmjax.exposure(**terms, **SIZES)(key, forward).blocks[:, 0]

    def exact(start):
        return normal(start).expect(lambda x: x, lb=0, ub=1)

    delta, error = slope(blocks, 0.0)
    assert abs(delta - (exact(1e-3) - exact(-1e-3)) / 2e-3) < 4 * error < 0.04


@pytest.mark.slow
def test_the_margin_follows_a_change_in_reversion(key):
    """Its risk then arrives later in each step, which no amount on a fixed path shows."""
    period, ends = 0.04, np.arange(1, 5)

    def margin(speed):
        def paths(z):
            decays = jnp.tril(jnp.exp(-speed * np.subtract.outer(ends, ends)))
            deviation = jnp.sqrt(-jnp.expm1(-2 * speed) / (2 * speed))
            return jnp.exp(-speed * ends) + decays @ z * deviation

        rate = rmjax.Contract(paths, lambda date, x: (date == 3) * x, 4, times=ends)
        return rmjax.future_capital(period=period, **SIZES)(key, rate).expected

    def exact(speed):
        deviation = (np.expm1(2 * speed * period) / (2 * speed)) ** 0.5
        return normal.ppf(0.995) * np.exp(-speed * (5 - ends)) * deviation

    expected = (exact(0.301) - exact(0.299)) / 0.002
    np.testing.assert_allclose(jax.jacfwd(margin)(0.3), expected, rtol=0.02)
