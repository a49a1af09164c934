"""Early exercise and exposure. Most contracts here have one shape, so that they compile once."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import rmjax
from paper_figs.contracts import nested, references
from rmjax import models, problems

DATES, SIZES = 4, {"paths": 2**14, "training": 2**12}
TIMES = np.arange(1, DATES + 1) / DATES
price_of = rmjax.early_exercise(**SIZES, inner=0)
put = functools.partial(problems.bermudan_put, dates=DATES)


def stock(z, volatility=0.3, times=TIMES):
    variances = volatility**2 * np.diff(times, prepend=0).astype("float32")
    return 100 * jnp.exp(jnp.cumsum(variances**0.5 * z - variances / 2))


def linear(slope=0.0, call=0.0, level=0.0, when=(1, 1, 1, 1), times=TIMES, paths=stock, **model):
    """At the dates `when`: `slope` forwards and `call` calls struck at 100, and a sum of money."""
    terms, when = np.array([slope, call, level], "float32"), np.array(when, "float32")

    def amount(date, s):
        parts = jnp.array([s - 100, jnp.maximum(s - 100, 0), 1])
        return jnp.asarray(when)[date] * (parts @ terms)

    paths = functools.partial(paths, times=times, **model)
    return rmjax.Contract(paths, amount, len(times), times=times)


def forward(**changes):
    return linear(slope=1, when=(0, 0, 0, 1), **changes)


def bridged_stock(z, **model):
    return stock(models.brownian_bridge(z), **model)


def call_value(strike=100, times=TIMES, volatility=0.3):
    return np.vectorize(nested.black)(100, strike, volatility**2 * times)


@functools.cache
def tree(spot=36.0, volatility=0.2):
    return references.bermudan(lambda s: np.maximum(40 - s, 0), spot, volatility, 0.06, 0, TIMES)


def assert_brackets(price, truth, gap):
    errors = price.standard_errors
    assert (
        truth - gap / 4 - 4 * errors["lower"] <= price.lower <= truth + 4 * errors["lower"] + 1e-5
    )
    assert truth - 4 * errors["upper"] - 1e-5 <= price.upper <= truth + gap


def assert_near(profile, name, expected, slack=0.0):
    gap = np.abs(getattr(profile, name)[:-1] - expected[:-1])
    assert np.all(gap <= 4 * profile.standard_errors[name][:-1] + slack + 1e-4), gap


@settings(max_examples=5)
@given(st.floats(30, 48), st.floats(0.15, 0.6))
def test_the_bounds_bracket_a_put(spot, volatility):
    price = price_of(jax.random.key(1), put(spot=spot, volatility=volatility))
    assert_brackets(price, tree(spot, volatility), 0.06)


def test_new_parameters_compile_nothing(key, compiled):
    price_of(key, put())
    with compiled() as names:
        price_of(key, put(spot=41.0, rate=0.03))
    assert names == []


def test_the_standard_error_is_the_spread_over_keys():
    prices = [price_of(jax.random.key(seed), put()) for seed in range(16)]
    scores = [(x.lower - tree()) / x.standard_errors["lower"] for x in prices]
    assert 0.5 < np.std(scores) < 1.8


def test_nested_paths_tighten_the_bound_on_two_stocks(key):
    contract = problems.max_call(stocks=2)
    loose, tight = (rmjax.early_exercise(**SIZES, inner=n)(key, contract) for n in (0, 64))
    assert loose.lower == tight.lower
    assert tight.upper < loose.upper
    assert_brackets(tight, 13.902, 0.14)  # Andersen and Broadie's lattice


@pytest.mark.parametrize("kind", ["differential", "plain function"])
def test_any_fit_gives_the_rule(key, kind):
    def line(key, sample):
        x, y, w = (np.asarray(v, float) for v in (sample.x[:, 0], sample.y, sample.weights))
        coefficients = np.polyfit(x, y, 3, w=w)
        return lambda point: jnp.polyval(coefficients, point[0])

    cubic = rmjax.proxies.differential(rmjax.proxies.polynomial(degree=3))
    price = rmjax.early_exercise(cubic if kind == "differential" else line, **SIZES, inner=0)(
        key, put()
    )
    assert_brackets(price, tree(), 0.06)
    assert jax.jit(jax.vmap(price.rule, (None, 0)))(1, jnp.array([32.0, 39.0])).tolist() == [
        True,
        False,
    ]


def test_the_rule_knows_the_value_of_going_on(key):
    rule, spots = price_of(key, put()).rule, np.array([33.0, 37.0, 41.0])
    european = nested.black(40, spots * np.exp(0.015), 0.01) * np.exp(-0.06)
    found = jax.jit(jax.vmap(rule.continuation, (None, 0)))(2, spots)
    np.testing.assert_allclose(found, european, atol=0.03)
    with pytest.raises(ValueError, match="0 to 3"):
        rule(4, 36.0)


def test_greeks_agree_with_differences_of_a_grid(key):
    def blocks(x):
        return price_of(key, put(spot=x[0], volatility=x[1])).blocks

    x = jnp.array([38.0, 0.2])
    greeks, errors = rmjax.mean_and_error(jax.jacrev(blocks)(x))
    exact = (tree(38.1) - tree(37.9)) / 0.2, (tree(38, 0.205) - tree(38, 0.195)) / 0.01
    assert np.all(np.abs(greeks - np.array(exact)) < 4 * errors + 0.01 * np.abs(exact))
    with pytest.raises(TypeError, match="second derivative"):
        jax.hessian(blocks)(x)


def test_nothing_in_the_money_and_certain_amounts(key):
    assert price_of(key, put(spot=4_000.0)).upper == 0
    price = price_of(key, linear(level=-1, when=(3, 1, 2, 4)))
    assert (price.lower, price.upper, price.exercised[1]) == (-1, -1, 1)


def test_negative_amounts_are_paid_once(key):
    assert_brackets(price_of(key, linear(call=1, level=-50)), call_value()[-1] - 50, 0.3)


def test_a_single_date(key):
    """The payment is at risk until it is made, and the call's CVA is then known exactly."""
    call = linear(call=1, when=[1], times=[5.0], volatility=0.2)
    price, profile = price_of(key, call), rmjax.exposure(**SIZES)(key, call)
    assert_brackets(price, nested.black(100, 100, 0.2), 0.01)
    assert rmjax.plots.exercise_boundary(price).axes
    assert profile.expected_positive.tolist() == [0]
    assert float(profile.cva(0.02, 0.4).value) == pytest.approx(1.01027, rel=0.005)


def test_drivers_out_of_time_order(key):
    bridged = linear(call=1, paths=bridged_stock)
    assert_brackets(price_of(key, bridged), call_value()[-1], 0.3)
    assert (bridged.problem(1).outer_shape, bridged.problem(1).inner_shape) == ((2,), (2,))


def test_a_date_gives_a_problem(key):
    risk = rmjax.nested(outer=2**13, inner=128, level=0.9)(key, forward().problem(1))
    exact = 100 * np.expm1(stats.norm.ppf(0.9) * 0.045**0.5 - 0.0225)
    assert float(risk.value_at_risk) == pytest.approx(exact, rel=0.05)


def test_the_swap_against_its_swaptions(key):
    profile = rmjax.exposure(**SIZES)(key, problems.swap())
    expected = [269.156, 332.494, 350.337, 341.099, 312.783, 269.911, 215.403, 151.302, 79.116, 0]
    np.testing.assert_allclose(references.swap_exposure(), expected[:-1], rtol=1e-5)
    np.testing.assert_allclose(profile.expected_positive, expected, rtol=0.01)
    survival = models.FlatCurve(0.02)
    for hazard in (0.02, np.full(10, 0.02), survival):
        cva = profile.cva(hazard, 0.4, rule="period-end")
        assert float(cva.value) == pytest.approx(25.8509, rel=0.005)
        assert float(profile.cva(hazard, 0.4).value) == pytest.approx(profile.cva(0.02, 0.4).value)


def test_the_swaption_against_quantlib(key):
    price = price_of(key, problems.bermudan_swaption())
    assert_brackets(price, references.swaption(), 10)


def test_netting_a_call_and_a_put_leaves_a_forward(key):
    call, short = (linear(slope=slope, call=1, when=(0, 0, 0, 1)) for slope in (0, -1))
    profile = rmjax.exposure(**SIZES)(key, [call, short], positions=[1, -1])
    assert_near(profile, "expected_positive", call_value())
    assert_near(profile, "expected_negative", -call_value())
    quantiles = 100 * np.expm1(stats.norm.ppf(0.95) * 0.3 * TIMES**0.5 - 0.045 * TIMES)
    assert_near(profile, "quantile", quantiles, 0.3)


def test_a_poor_proxy_hardly_biases_the_exposure(key):
    profile = rmjax.exposure(lambda *_: lambda x: 3 * (x[0] - 100.5), **SIZES)(key, forward())
    assert_near(profile, "expected_positive", call_value(), 0.02)


def test_collateral(key):
    capped = rmjax.exposure(threshold=(10, np.inf), **SIZES)(key, forward())
    assert_near(capped, "expected_positive", call_value() - call_value(110), 0.01)
    assert_near(capped, "expected_negative", -call_value())
    assert_near(capped, "quantile", np.full(DATES, 10))  # which is an atom
    for period in (0.04, 0.3):
        lagged = rmjax.exposure(threshold=0, margin_period=period, **SIZES)(key, forward())
        assert_near(lagged, "expected_positive", call_value(100, np.minimum(TIMES, period)), 0.01)


def test_no_exposure_follows_exercise(key):
    profile = rmjax.exposure(**SIZES)(key, put(), exercisable=True)
    assert np.all(np.diff(profile.expected_positive) < 0)
    assert float(profile.value) == pytest.approx(tree(), rel=0.003)
    at_once = rmjax.exposure(**SIZES)(key, put(spot=15.0), exercisable=True)
    assert at_once.expected_positive.max() < 1e-3 * at_once.value


def own(paths=stock, amount=lambda _, s: s, **options):
    return rmjax.Contract(paths, amount, DATES, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda k: price_of(k, own(jnp.sum)), "leading axis of dates"),
        (lambda k: price_of(k, own(amount=lambda _, s: jnp.ones(2))), "one real number"),
        (lambda k: price_of(k, own(amount=lambda date, s: TIMES[date])), "traced"),
        (lambda k: price_of(k, own(amount=lambda date, s: s if date else 0)), "jnp.where"),
        (lambda k: price_of(k, own(lambda z: z + z[4])), "index 4"),
        (lambda k: price_of(k, own(jnp.log)), "`paths` gave NaN"),
        (lambda k: price_of(k, own(times=[1, 2])), "2 times"),
        (lambda k: price_of(k, problems.put()), "rmjax.Contract"),
        (lambda k: rmjax.early_exercise(rmjax.proxies.relu), "Call the factory"),
        (lambda k: rmjax.early_exercise(training=10), "training"),
        (lambda k: rmjax.exposure(margin_period=0.1), "needs collateral"),
        (lambda k: rmjax.exposure(threshold=-1), "threshold"),
        (lambda k: rmjax.exposure(minimum_transfer=1), "needs collateral"),
        (lambda k: rmjax.exposure(initial_margin=0.99), "margin_period"),
        (lambda k: rmjax.exposure(initial_margin=0.01, margin_period=0.04), "below the tail"),
        (lambda k: rmjax.exposure(hazard=0.02), "function of a date"),
        (lambda k: rmjax.exposure(times=[0.5, 2])(k, put()), "last date"),
        (lambda k: rmjax.exposure(real_world=[1, 2])(k, put()), "real_world"),
        (lambda k: rmjax.exposure()(k, [put(), put()], delivers=put()), "delivers"),
        (lambda k: rmjax.exposure(**SIZES)(k, put()).mva(0.01), "initial_margin"),
        (lambda k: rmjax.exposure(**SIZES)(k, put()).wrong_way_cva(0.4), "hazard="),
        (lambda k: rmjax.exposure(**SIZES)(k, put()).cva(0.1, 0.4, rule="end"), "period-end"),
        (lambda k: rmjax.future_capital(level=99.5), "level"),
        (lambda k: rmjax.future_capital(period=0.04)(k, own()), "times"),
        (lambda k: rmjax.exposure(threshold=0, margin_period=0.1)(k, own()), "times"),
        (lambda k: rmjax.exposure()(k, [put(), problems.swap()]), "share their drivers"),
        (lambda k: rmjax.exposure()(k, put(), positions=[1, 2]), "positions"),
        (lambda k: rmjax.exposure(**SIZES)(k, put()).cva(-0.1, 0.4), "hazard"),
        (lambda k: rmjax.exposure(**SIZES)(k, put()).cva(0.1, 40), "recovery"),
        (lambda k: rmjax.exposure(**SIZES)(k, put()).cva(lambda t: 0.02 + t, 0), "survival"),
    ],
)
def test_mistakes_are_named(key, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(key)


def test_the_commands(run, tmp_path):
    (tmp_path / "book.py").write_text("import rmjax\nput = rmjax.problems.bermudan_put(dates=4)")
    sizes = "--paths 16384 --training 4096"
    code, out, _ = run(f"price book.py:put {sizes} --json --output dates.csv --plot rule.png")
    assert code == 0
    assert json.loads(out)["lower"] == pytest.approx(tree(), rel=0.003)
    assert rmjax.tables.read("dates.csv").names == ("date", "time", "exercised")
    assert (tmp_path / "rule.png").stat().st_size > 10_000

    files = "--output swap.csv --plot e.svg"
    code, out, _ = run(f"exposure swap {sizes} --hazard 0.02 --rule period-end --json {files}")
    assert json.loads(out)["cva"] == pytest.approx(25.8509, rel=0.005)
    assert len(rmjax.tables.read("swap.csv")) == 10
    code, out, _ = run(f"exposure --option book.py:put --positions -1 {sizes}")
    assert "Value today: -4.36" in out
    for line, message in [
        ("price swap", "not an option"),
        ("price book.py:call", "Its contracts are: put"),
        ("exposure swap --hazard 0.1,0.2", "10 dates"),
        ("exposure swap --output nowhere/a.csv", "nowhere"),
    ]:
        code, _, errors = run(line)
        assert (code, message in errors) == (1, True), errors
