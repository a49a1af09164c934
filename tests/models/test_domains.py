"""Outside its domain, a formula names the cause. Under `jit` it gives NaN, never a number."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rmjax import models

NAN, INF, ONE = float("nan"), float("inf"), jnp.ones(1)


def rates(curve=None):
    return models.HullWhite(curve or models.FlatCurve(0.02), 0.1, 0.01)


def currencies():
    return models.GaussianCurrencies([0.01], [0.1], [[0.01]], np.zeros(0), [[1.0]], years=3)


def heston():
    return models.Heston(0.04, 1, 0.04, 0.5, 0)


def local(volatility=lambda t, prices: 0.2 * ONE):
    return models.LocalVolatility(volatility, 0.0, 1)


CASES = [
    (lambda: models.black(-0.004, 0.01, 0.04), "models.Normal or models.ShiftedLognormal"),
    (lambda: models.black(-0.004, -0.01, 0.04), "models.Normal"),
    (lambda: models.black(1, 1, [0.1, -0.1]), "variance"),
    (lambda: models.black(1, NAN, 0.1), "strike"),
    (lambda: models.bachelier(0, -1), "variance"),
    (lambda: models.bachelier(INF, 1), "mean"),
    (lambda: models.Normal(-1), "volatility"),
    (lambda: models.Normal(1).call_value(0, 0, -1), "maturity"),
    (lambda: models.Normal(1).simulate(0, ONE, [-1]), "times"),
    (lambda: models.ShiftedLognormal(0.2, 0.01).call_value(-0.02, 0, 1), "Raise the shift"),
    (lambda: models.ShiftedLognormal(0.2, 0.01).simulate(-0.02, ONE), "Raise the shift"),
    (lambda: models.Heston(-0.04, 1, 0.04, 0.5, 0), "variance"),
    (lambda: models.Heston(0.04, -1, 0.04, 0.5, 0), "mean_reversion"),
    (lambda: models.Heston(0.04, 1, 0.04, 0.5, -1.2), "correlation"),
    (lambda: models.Heston([0.04, 0.05], 1, 0.04, 0.5, 0), "one number"),
    (lambda: heston().call_value(-1, 1, 1), "forward"),
    (lambda: heston().simulate(-1, jnp.zeros((1, 2))), "spot"),
    (lambda: heston().simulate(1, jnp.zeros(3)), r"\(steps, 2\)"),
    (lambda: models.Merton(0.2, -1, 0, 0.1), "intensity"),
    (lambda: models.Merton(0.2, 50, 0, 0.1).simulate(1, jnp.zeros((1, 3))), "shorter steps"),
    (lambda: models.Merton(0.2, 50, 5, 0.1).call_value(1, 1, 10), "expected jumps"),
    (lambda: models.bridge_survival([0, 0], 1, -1), "variances"),
    (lambda: models.bridge_survival([0, 0], 1, [1, 1]), "shapes"),
    (lambda: models.brownian_bridge([0, 0], [1, 1]), "increasing"),
    (lambda: models.InterpolatedCurve([0, 1], [0.03, 0.04]), "at time 0 must be 1"),
    (lambda: models.InterpolatedCurve([0, 1], [100, 97]), "at time 0 must be 1"),
    (lambda: models.InterpolatedCurve([0, 0, 1], [1, 1, 0.9]), "increasing"),
    (lambda: models.InterpolatedCurve([0], [1]), "positive"),
    (lambda: models.Stocks(INF), "volatility"),
    (lambda: models.Stocks(0.2).step(ONE, ONE, -1), "time"),
    (lambda: models.Stocks(0.2).step(-ONE, ONE, 1), "lognormal=False"),
    (lambda: local().simulate(ONE, ONE[None], -1), "step"),
    (lambda: local(lambda t, s: jnp.log(-s)).simulate(ONE, ONE[None], 1), "volatility function"),
    (lambda: rates().bond(0, 1, NAN), "short_rate"),
    (lambda: rates(lambda t: 1 - t / 5).bond(0, 10, 0.01), "discount factors"),
    (lambda: models.Economy(rates(), [INF], [0.2], [0]), "spots"),
    (lambda: models.lee_carter_1992(drift=NAN), "drift"),
    (lambda: models.lee_carter_1992().survivors(ONE, [60], -1), "lives"),
    (lambda: models.black_scholes(volatility=INF), "volatilities"),
    (lambda: currencies().bonds(1, 0, ONE, 1), "currency"),
    (lambda: currencies().bonds(0, -1, ONE, 1), "t be 0"),
    (lambda: models.linear_transition([[-1]], [0], [[1]], -1), "time"),
    (lambda: models.linear_transition([[-1]], [0], [[-1]], 1), "eigenvalue"),
    (lambda: models.linear_transition([[-1e4]], [0], [[1]], 1), "shorter steps"),
]


@pytest.mark.parametrize(("call", "message"), CASES)
def test_the_cause_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_under_jit_only_the_bad_places_are_nan():
    values = jax.jit(models.black)(jnp.array([-1, -1, 1.0]), jnp.array([1, -2, -1.0]), 0.04)
    np.testing.assert_array_equal(values, [NAN, NAN, 2])
    assert np.isnan(jax.jit(models.black)(1.0, 0.0, -0.04))
    paths = jax.jit(
        lambda rho: models.Heston(0.04, 1, 0.04, 0.5, rho).simulate(1, jnp.ones((1, 2)))
    )
    assert np.isnan(paths(1.5).prices[-1])
