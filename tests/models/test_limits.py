"""Valid input at the edge of a model's domain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from rmjax import models


def test_a_curve_may_start_today():
    def value(discounts, times):
        return models.InterpolatedCurve(times, discounts)(jnp.array([1.5, 0, 0.5, 3]))

    today = jnp.array([1, 0.97, 0.94]), jnp.arange(3.0)
    np.testing.assert_allclose(jax.jit(value)(*today), value([0.97, 0.94], [1, 2]), rtol=1e-6)
    assert value(*today)[0] == pytest.approx(0.95488, abs=1e-5)
    assert np.isfinite(jax.jit(jax.jacrev(value, (0, 1)))(*today)).all()


def test_a_grid_of_times_may_start_today():
    model, z = models.Normal(1.0), jnp.ones(2)
    np.testing.assert_array_equal(model.simulate(0, z, [0, 1, 3]), model.simulate(0, z, [1, 3]))


def test_heston_without_mean_reversion():
    def call(kappa, xi):
        return models.Heston(0.04, kappa, 0.04, xi, -0.5).call_value(100, 100, 1)

    assert call(0, 0.3) == pytest.approx(7.11206, abs=2e-5)
    assert call(0, 0) == pytest.approx(100 * (2 * stats.norm.cdf(0.1) - 1), abs=2e-5)
    z = jax.random.normal(jax.random.key(0), (20_000, 12, 2))
    model, times = models.Heston(0.04, 0, 0.04, 0.3, -0.5), np.arange(1, 13) / 12
    paid = jax.vmap(lambda z: (model.simulate(100, z, times).prices[-1] - 100).clip(0))(z)
    assert abs(paid.mean() - 7.11206) < 4 * stats.sem(paid)


def test_merton_with_many_jumps():
    def series(intensity, mean, deviation):
        n, jump = np.arange(100_000), mean + deviation**2 / 2
        spread = np.sqrt(0.04 + n * deviation**2)
        d = (np.log(1.2) + n * jump - intensity * np.expm1(jump)) / spread + spread / 2
        taken = stats.poisson.pmf(n, intensity * np.exp(jump)) @ stats.norm.cdf(d)
        return 120 * taken - 100 * stats.poisson.pmf(n, intensity) @ stats.norm.cdf(d - spread)

    call = jax.jit(lambda *jumps: models.Merton(0.2, *jumps).call_value(120, 100, 1))
    assert call(800.0, 0.0, 0.0) == pytest.approx(22.14729, abs=1e-4)
    for jumps in [(351.0, -0.01, 0.01), (800.0, 0.02, 0.0), (500.0, -0.5, 0.1), (5e4, 1e-3, 1e-3)]:
        assert call(*jumps) == pytest.approx(series(*jumps), rel=1e-5)


def test_the_slopes_at_a_limit_are_those_beside_it():
    def heston(kappa):
        return models.Heston(0.04, kappa, 0.09, 0, 0).call_value(100, 100, 1)

    def merton(intensity):
        return models.Merton(0.2, intensity, 0, 0.1).call_value(120, 100, 1)

    for call in (heston, merton):
        at = jax.jit(jax.value_and_grad(call))
        assert at(0.0)[1] == pytest.approx(float(at(0.01)[0] - at(0.0)[0]) / 0.01, rel=0.01)
