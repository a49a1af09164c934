"""The terms of a collateral agreement, on a forward whose value is ten times a Brownian motion."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rmjax
from tests.contracts.test_contracts import SIZES

DAYS, LAG = 250, 10


def forward(years=5, dates=5):
    deviation = np.float32(10 * (years / dates) ** 0.5)

    def amount(date, value):
        return (date == dates - 1) * value

    times = np.arange(1, dates + 1) * years / dates
    return rmjax.Contract(lambda z: deviation * jnp.cumsum(z), amount, dates, times=times)


def beyond(level, deviation):
    """The mean of a normal number's excess over a level."""
    x = level / deviation
    return deviation * (stats.norm.pdf(x) - x * stats.norm.sf(x))


def adjustment(exposures, years=5):
    """At a hazard rate of 2% and a recovery of 40%, from the exposures in even cells."""
    return 0.6 * -np.diff(np.exp(-0.02 * np.linspace(0, years, len(exposures) + 1))) @ exposures


def day_by_day(transfers, every=1, paths=20_000):
    """The CVA and the DVA, if the trades are closed out on a day that ends a margin period."""
    random, gap, found = np.random.default_rng(0), np.zeros(paths), []
    for day in range(5 * DAYS):
        if day > LAG:
            gap += 10 * DAYS**-0.5 * random.standard_normal(paths)
            called = (gap >= transfers[0]) | (-gap >= transfers[1])
            gap *= ~(called & ((day - LAG) % every == 0))
        deviation = 10 * (min(day + 0.5, LAG + (every > 1) / 2) / DAYS) ** 0.5
        own = beyond(-gap[:4_000] if day % 2 else -gap[-4_000:], deviation).mean()
        found.append([own, own - gap.mean()])
    return [adjustment(x) for x in np.transpose(found)]


def assert_within(estimate, exact, slack=0.003):
    assert abs(estimate.value - exact) <= 4 * estimate.standard_error + slack * exact, estimate
    assert estimate.standard_error < 0.01 * exact


def test_a_minimum_transfer_does_not_depend_on_the_dates(key):
    method = rmjax.exposure(threshold=0, minimum_transfer=5, margin_period=LAG / DAYS, **SIZES)
    exact = day_by_day((5, 5))[0]
    assert exact == pytest.approx(0.0672, rel=0.005)
    for dates in (5, 60):
        assert_within(method(key, forward(dates=dates)).cva(0.02, 0.4), exact)


def test_weekly_calls_and_a_minimum_transfer_for_each_side(key):
    terms = {"minimum_transfer": (6, 1), "call_period": 5 / DAYS, "margin_period": LAG / DAYS}
    method = rmjax.exposure(threshold=0, **terms, **SIZES | {"paths": 2**16})
    profile, exact = method(key, forward()), day_by_day((6, 1), 5)
    assert_within(profile.cva(0.02, 0.4), exact[0])
    assert_within(profile.dva(0.02, 0.4), exact[1])


@pytest.mark.parametrize(
    "discount",
    [0.04, rmjax.models.FlatCurve(0.04), lambda date, _: jnp.exp(-0.24 * (date + 1))],
    ids=["rate", "curve", "state"],
)
def test_a_threshold_in_the_money_of_each_date(key, discount):
    times = (np.arange(3_000) + 0.5) / 100
    exposures = beyond(0, 10 * times**0.5) - beyond(10 * np.exp(-0.04 * times), 10 * times**0.5)
    assert adjustment(exposures, 30) == pytest.approx(0.720, abs=0.001)
    profile = rmjax.exposure(threshold=10, discount=discount, **SIZES)(key, forward(30))
    assert_within(profile.cva(0.02, 0.4), adjustment(exposures, 30), 0.001)


def test_an_independent_amount(key):
    deviations = 10 * ((np.arange(1_000) + 0.5) / 200) ** 0.5
    alone = rmjax.exposure(independent_amount=4, **SIZES)(key, forward())
    assert_within(alone.cva(0.02, 0.4), adjustment(beyond(4, deviations)))
    both = rmjax.exposure(threshold=10, independent_amount=(4, 1), **SIZES)(key, forward())
    assert_within(both.cva(0.02, 0.4), adjustment(beyond(0, deviations) - beyond(7, deviations)))
    assert_within(both.dva(0.02, 0.4), adjustment(beyond(0, deviations) - beyond(13, deviations)))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"call_period": 0.1}, "needs collateral"),
        ({"threshold": 0, "call_period": 0}, "call_period must"),
        ({"threshold": 0, "minimum_transfer": (1, -1)}, "minimum_transfer must"),
        ({"independent_amount": np.inf}, "independent_amount must"),
        ({"threshold": 1, "discount": lambda t: 0.04 + 0 * t}, "start from 1"),
        ({"threshold": 1, "discount": [0.9, 0.8]}, "one rate"),
    ],
)
def test_mistakes_are_named(key, terms, message):
    with pytest.raises(ValueError, match=message):
        rmjax.exposure(**terms)(key, forward())


def test_the_command_takes_the_terms(run, tmp_path):
    (tmp_path / "book.py").write_text(
        "from tests.contracts.test_collateral import forward\nlong = forward(30)"
    )
    terms = "--threshold 12,inf --independent-amount 2 --discount 0.04 --hazard 0.02"
    record = json.loads(
        run(f"exposure book.py:long {terms} --paths 16384 --training 4096 --json")[1]
    )
    assert record["cva"] == pytest.approx(0.720, rel=0.01)
    assert (record["threshold"], record["discount"]) == ([12, None], 0.04)
    _, _, errors = run("exposure swap --threshold 0 --minimum-transfer 1,2 --call-period 0")
    assert "call_period must" in errors
