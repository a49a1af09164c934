"""`start=`: last week's result makes this week's cheap, and never makes it wrong."""

import jax
import numpy as np
import pytest
from scipy.special import ndtr, ndtri

import rmjax

FULL, QUARTER, STEPS = 10_000, 2_500, 12
MARKET = {"spot": 100.0, "volatility": 0.2, "sign": 1.0}


def outer(z):
    return {"spot": MARKET["spot"] * np.exp(0.2 * z[:, 0]), "strike": 100 + 0 * z[:, 0]}


def inner(x, z):
    """A put, or with the other sign a call. The market is global, so that nothing compiles anew."""
    MARKET["calls"] += len(z)
    deviation = MARKET["volatility"]
    final = x["spot"] * np.exp(deviation * z.sum(1) / STEPS**0.5 - deviation**2 / 2)
    return np.maximum(MARKET["sign"] * (x["strike"] - final), 0)


PROBLEM = rmjax.Problem.from_numpy(outer, inner, 1, STEPS)


def run(seed, start=None, spot=100.0, volatility=0.2, sign=1.0, **sizes):
    """A risk, which must have counted its calls and be right within its standard error."""
    MARKET.update(spot=spot, volatility=volatility, sign=sign, calls=0)
    sizes = sizes or {"budget": QUARTER}
    risk = rmjax.estimate(jax.random.key(seed), PROBLEM, start=start, **sizes)
    assert MARKET["calls"] == risk.evaluations <= sizes.get("budget", QUARTER)
    spots = outer(ndtri((np.arange(10**6) + 0.5) / 10**6)[:, None])["spot"]
    score = sign * (np.log(100 / spots) / volatility + volatility / 2)
    values = np.sort(sign * (100 * ndtr(score) - spots * ndtr(score - sign * volatility)))
    capital = values[-(10**4) :].mean() - values.mean()
    assert abs(risk.capital - capital) < 4 * risk.standard_errors["capital"]
    return risk


@pytest.fixture(scope="module")
def start():
    return run(0, budget=FULL)


@pytest.mark.slow
def test_week_after_week_a_quarter_does_as_well_and_nothing_grows(start):
    risk, rolled = start, []
    for week in (1, 2, 3):  # with the start's own key, too
        risk = run(0, risk, spot=100 - 2 * week, volatility=0.2 + 0.01 * week)
        assert risk.diagnostics["used_start"]
        assert len(risk.rows.y) <= FULL
        rolled.append(risk)
    # One run's standard error is itself uncertain by a quarter, so three of each are compared.
    fresh = start, run(1, budget=FULL), run(2, budget=FULL)
    errors = [np.linalg.norm([x.standard_errors["capital"] for x in y]) for y in (rolled, fresh)]
    assert errors[0] < 1.5 * errors[1]
    assert risk.value({"spot": 100, "strike": 100}) == pytest.approx(
        100 * (2 * ndtr(0.115) - 1), abs=0.1
    )


def test_a_saved_start_and_the_plan_repeat_it(start, tmp_path):
    rmjax.save(path := tmp_path / "start.rmjax", start)
    first = run(1, start, volatility=0.21)
    assert run(1, rmjax.load(path), volatility=0.21, plan=first.plan).capital == first.capital
    with pytest.raises(ValueError, match="Give that start too"):
        run(1, plan=first.plan)


@pytest.mark.parametrize("market", [{"sign": -1.0}, {"spot": 1.0}, {"volatility": 0.6}], ids=str)
def test_a_stale_start_does_no_harm(start, market):
    risk = run(2, start, **market)
    assert risk.standard_errors["capital"] < 0.01 * risk.capital


def test_a_start_without_rows_is_set_aside_and_mistakes_are_named(start, key):
    assert not run(3, rmjax.Risk(0, 0, 0, 0.99, 0)).diagnostics["used_start"]
    with pytest.raises(TypeError, match="start must be the Risk"):
        run(3, start.proxy)
    with pytest.raises(ValueError, match="budget in place of seconds"):
        run(3, start, seconds=1)
    with pytest.raises(TypeError, match="A run with a start"):
        jax.jit(lambda key: rmjax.estimate(key, rmjax.problems.get("put"), start=start).mean)(key)
