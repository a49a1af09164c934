"""`risk.value` at stressed states, and a risk's way through a file."""

import json
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import rmjax
from rmjax.core._proxy import RISK_KINDS

BUDGET, UNSUPPORTED = 10_000, "no state like this one"


class Market(NamedTuple):
    equity: float
    rate: float
    curve: jax.Array
    strike: float


def market(equity=100.0, rate=0.02):
    return Market(equity, rate, jnp.stack([rate + 0.01, abs(rate - 0.02)]), 100.0)


def outer(z):
    return market(100 * jnp.exp(0.2 * z[0] - 0.02), 0.02 + 0.008 * (0.3 * z[0] + 0.95 * z[1]))


def inner(x, z):
    return jnp.maximum(x.strike * jnp.exp(-4 * x.rate) - x.equity * jnp.exp(0.4 * z[0] - 0.08), 0)


def exact(x):
    strike = x.strike * jnp.exp(-4 * x.rate)
    score = jnp.log(strike / x.equity) / 0.4 + 0.2
    return strike * norm.cdf(score) - x.equity * norm.cdf(score - 0.4)


PROBLEM, STRESS = rmjax.Problem(outer, inner, 2, 1), market(61.0, 0.01)


@pytest.fixture(scope="module")
def risk():
    settings = {
        "levels": [0.995],
        "today": 12.0,
        "measures": {"mean square": lambda x, p: p @ x**2},
    }
    return rmjax.estimate(jax.random.key(1), PROBLEM, budget=BUDGET, **settings)


def test_stresses_and_their_derivatives(risk):
    for state in STRESS, market(), market(139, 0.03), market(61.0, 0.03):
        assert abs(risk.value(state) - exact(state)) < 0.005 * risk.capital
    by_name = STRESS._asdict() | {"curve": [0.02, 0.01]}
    assert risk.value(by_name) == pytest.approx(float(risk.value(STRESS)))
    slope, truth = (jax.grad(lambda s, f=f: f(market(s)))(80.0) for f in (risk.value, exact))
    assert slope == pytest.approx(float(truth), rel=0.02)
    states = jax.vmap(outer)(np.random.default_rng(0).normal(size=(20_000, 2)))
    misses = jax.jit(jax.vmap(risk.value))(states) - jax.vmap(exact)(states)
    assert np.abs(misses).max() < 0.03 * risk.capital


@pytest.mark.parametrize(
    ("state", "cause"),
    [
        (market(10.0), r"equity is 10, outside its range of [234]\d\.\d+ to \d{3}\."),
        (market(rate=0.12), r"rate is 0.12, outside its range of -0.0.*; curve\[0\] is 0.13"),
        (market(np.nan), "equity is nan"),
        (STRESS._replace(strike=101.0), r"strike is 101, outside its range of 99.9\d+ to 100.0"),
        (STRESS._replace(rate=0.012), "never occur together"),
        (market()._replace(curve=jnp.array([0.03, 0.015])), "never occur together"),
    ],
    ids=["far", "far rate", "NaN", "constant", "subspace", "surface"],
)
def test_an_unsupported_state_gets_no_value(risk, state, cause):
    with pytest.raises(ValueError, match=f"{UNSUPPORTED}: .*{cause}"):
        risk.value(state)
    assert np.isnan(jax.jit(risk.value)(state))


def test_mistakes_are_named(risk, key):
    with pytest.raises(ValueError, match=r"equity of shape \(\).*Got an array"):
        risk.value(np.ones(5))
    with pytest.raises(TypeError, match=r"risk\.value\(state\)"):
        risk.proxy(STRESS._asdict())
    with pytest.raises(TypeError, match="no proxy of the state"):
        rmjax.Risk(0, 0, 0, 0.99, 0).value(STRESS)


def test_a_saved_risk_is_whole(risk, key, tmp_path):
    rmjax.save(path := tmp_path / "risk.rmjax", risk)
    loaded = rmjax.load(path)
    assert (repr(loaded), loaded.plan) == (repr(risk), risk.plan)
    assert loaded.levels[0.995].solvency_capital == risk.levels[0.995].solvency_capital
    assert np.array_equal(loaded.losses, risk.losses)
    assert loaded.value(STRESS) == risk.value(STRESS)
    assert loaded.proxy(np.ones(3)) == risk.proxy(np.ones(3))
    first, second = (rmjax.verify(key, PROBLEM, x, samples=4_096) for x in (risk, loaded))
    assert (first.capital, first.value(STRESS)) == (second.capital, second.value(STRESS))
    with pytest.raises(TypeError, match=r"load\(path, problem\)"):
        loaded.conditional_value(np.ones(2))
    z = np.ones(2)
    assert rmjax.load(path, PROBLEM).conditional_value(z) == risk.conditional_value(z)
    with pytest.raises(ValueError, match="another problem"):
        rmjax.load(path, rmjax.Problem(outer, inner, 3, 1))


def test_another_estimators_proxy_of_features(key, tmp_path):
    problem = rmjax.Problem(
        lambda z: {"price": jnp.exp(z[0]), "count": 3},
        lambda x, z: x["count"] * jnp.log(x["price"]) + 0 * z[0],
        1,
        1,
        features=lambda x: jnp.log(x["price"]),
    )
    line = rmjax.regress_now(rmjax.proxies.polynomial(degree=1), samples=100, outer=4_096)
    rmjax.save(path := tmp_path / "risk.rmjax", risk := line(key, problem))
    for each in risk, rmjax.load(path, problem):
        assert each.value({"price": np.e, "count": 3}) == pytest.approx(3, rel=1e-4)
        with pytest.raises(ValueError, match=UNSUPPORTED):
            each.value({"price": 1e4, "count": 3})
    with pytest.raises(TypeError, match=r"features.*load\(path, problem\)"):
        rmjax.load(path).value({"price": 1.0, "count": 3})


def test_every_released_risk_opens(tmp_path):
    folder, text = Path(__file__).parents[1] / "saved" / "risk-v1", ""
    problem = rmjax.Problem(lambda z: {"price": 100 + 10 * z[0]}, lambda x, z: z[0], 1, 1)
    for path in folder.glob("*.rmjax"):
        record, risk = json.loads(path.with_suffix(".json").read_text()), rmjax.load(path, problem)
        assert risk.capital == record["capital"]
        assert risk.conditional_value([1.0]) == pytest.approx(record["value"], rel=1e-4)
        if risk.state_value:
            assert risk.value({"price": 110}) == pytest.approx(-10, abs=0.3)
        rmjax.save(tmp_path / path.name, risk)
        text += path.read_text(encoding="latin-1")
    assert [kind for kind in RISK_KINDS if rf"\"kind\":\"{kind}\"" not in text] == []
