"""The solvency capital, against a put whose values have a formula."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import rmjax


def put(drift):
    return rmjax.Problem(
        lambda z: 100 * jnp.exp(drift + 0.2 * z[0] - 0.02),
        lambda s, z: jnp.maximum(100 - s * jnp.exp(0.2 * z[0] - 0.02), 0),
        1,
        1,
    )


def black(spot, deviation):
    d = np.log(spot / 100) / deviation + deviation / 2
    return 100 * norm.cdf(deviation - d) - spot * norm.cdf(-d)


VAR, TODAY = black(100 * np.exp(0.03 - 0.2 * norm.ppf(0.995)), 0.2), black(100, 0.2 * 2**0.5)


def test_today_as_a_number(key):
    risk = rmjax.estimate(key, put(0.05), level=0.995, levels=[0.9], today=TODAY)
    errors = risk.standard_errors
    assert errors["solvency_capital"] == errors["value_at_risk"]
    assert abs(risk.solvency_capital - (VAR - TODAY)) < 4 * errors["solvency_capital"]
    assert risk.levels[0.9].solvency_capital == risk.levels[0.9].value_at_risk - risk.today
    assert "Solvency capital" in repr(risk)


def test_today_as_a_problem_brings_its_error_and_is_repeated_by_the_plan(key):
    settings = {"level": 0.995, "today": put(0.0)}
    risk = rmjax.estimate(key, put(0.05), budget=20_000_000, **settings)
    errors = risk.standard_errors
    assert abs(risk.today - TODAY) < 4 * errors["today"]
    assert errors["solvency_capital"] == pytest.approx(
        np.hypot(errors["value_at_risk"], errors["today"])
    )
    assert risk.plan.training + risk.plan.checking < risk.evaluations <= 20_000_000
    again = rmjax.estimate(key, put(0.05), plan=risk.plan, **settings)
    assert again.solvency_capital == risk.solvency_capital


@pytest.mark.parametrize("today", ["12", [1.0, 2.0], np.nan])
def test_a_bad_today_is_refused(key, today):
    with pytest.raises((TypeError, ValueError), match="today must be"):
        rmjax.estimate(key, put(0.0), today=today)


def test_it_can_be_traced(key):
    def capital(today):
        return rmjax.estimate(key, put(0.0), today=today).solvency_capital

    assert jax.eval_shape(capital, 1.0).shape == ()
