import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rmjax
from rmjax import proxies

TAIL = stats.norm.pdf(stats.norm.ppf(0.99)) / 0.01
LINEAR = rmjax.Problem(lambda z: 1 + 2 * z[0], lambda s, z: s + 3 * z[0], (1,), (1,))


def test_the_papers_shift():
    loadings = np.array([[3.0, 0.0], [0.0, 4.0], [9.0, 9.0]])
    shift = rmjax.monotone_shift([1, -1, 0], 0.995, loadings=loadings)
    np.testing.assert_allclose(shift, stats.norm.ppf(0.995) * np.array([0.6, -0.8]), rtol=1e-5)
    np.testing.assert_array_equal(rmjax.monotone_shift([1, -1], 0.99, loadings=np.ones((2, 2))), 0)


@pytest.mark.parametrize(
    ("estimator", "expected"),
    [
        (rmjax.nested(outer=2_000, inner=4), 1 + 2.5 * TAIL),
        (rmjax.regress_now(proxies.polynomial(degree=1), samples=5_000, outer=2_048), 1 + 2 * TAIL),
        (rmjax.regress_later(proxies.polynomial(degree=1), samples=10, outer=2_048), 1 + 2 * TAIL),
    ],
    ids=["nested", "now", "later"],
)
def test_every_estimator_carries_the_ratios(key, estimator, expected):
    shifted = rmjax.importance_sampled(estimator, shift=[2.0], defensive=0.25)
    risk = rmjax.repeat(shifted, 16)(key, LINEAR)
    errors = risk.diagnostics["standard_errors"]
    assert abs(risk.expected_shortfall - expected) < 4.5 * errors["expected_shortfall"]
    assert abs(risk.mean - 1) < 4.5 * errors["mean"] + 1e-5
    assert shifted(key, LINEAR).likelihood_ratios.max() <= 4


def test_training_and_measuring_are_shifted_separately(key):
    estimator = rmjax.regress_now(proxies.polynomial(degree=1), samples=5_000, outer=2_048)
    trained = rmjax.importance_sampled(estimator, [2.0], measure=False, defensive=0)(key, LINEAR)
    measured = rmjax.importance_sampled(estimator, [2.0], train=False)(key, LINEAR)
    assert trained.likelihood_ratios is None
    assert trained.proxy.units.centre[0] == pytest.approx(5, abs=4 * 2 / 5_000**0.5)
    assert measured.proxy.units.centre[0] == pytest.approx(1, abs=4 * 2 / 5_000**0.5)
    assert measured.diagnostics["tail_effective_size"] > 300


def test_the_automatic_shift_covers_both_tails_of_a_straddle(key):
    # L = |Z|: the pilot sees it only through noise.
    noisy = rmjax.Problem(lambda z: z[0], lambda s, z: jnp.abs(s) + z[0], (2,), (1,))
    exact = rmjax.Problem(noisy.outer, lambda s, z: jnp.abs(s), (2,), (0,))
    plain = rmjax.nested(outer=4_000, inner=1)
    risk = rmjax.importance_sampled(plain)(key, noisy)
    shifts, shares = mixture = risk.diagnostics["shift"]
    assert risk.evaluations == 4_000 + 2_000
    assert 0.2 < shares[shifts[:, 0] > 2].sum() < 0.8
    assert 0.2 < shares[shifts[:, 0] < -2].sum() < 0.8
    before, after = (
        rmjax.repeat(estimator, 50)(key, exact)
        for estimator in (plain, rmjax.importance_sampled(plain, mixture))
    )
    errors = [run.diagnostics["standard_errors"]["expected_shortfall"] for run in (before, after)]
    assert errors[0] ** 2 > 10 * errors[1] ** 2
    assert (
        abs(after.expected_shortfall - stats.norm.pdf(stats.norm.ppf(0.995)) / 0.005)
        < 4 * errors[1]
    )


def test_a_shift_the_wrong_way_warns_and_a_wrong_shape_is_refused(key):
    plain = rmjax.nested(outer=2_000, inner=4)
    with pytest.warns(rmjax.FitWarning, match="effective sample size"):
        rmjax.importance_sampled(plain, [-2.0], defensive=0.25)(key, LINEAR)
    with pytest.raises(ValueError, match="outer drivers' shape"):
        rmjax.importance_sampled(plain, [1.0, 2.0])(key, LINEAR)


def test_backtest_statistics_are_the_papers_sums():
    x, y = np.random.default_rng(0).normal(size=(2, 500))
    result = rmjax.backtest(
        lambda x: 2 + x[0], rmjax.Sample(x, y), regions={"up": lambda x: x[0] > 0}
    )
    for name, test in {"bias": 1, "slope": 2 + x, "up": x > 0}.items():
        terms = (2 + x - y) * test
        np.testing.assert_allclose(
            result.statistics[name], (terms.mean(), stats.sem(terms)), rtol=1e-4
        )
    assert "Rejected" in str(result)
    with pytest.raises(ValueError, match="'far' holds none"):
        rmjax.backtest(lambda x: x[0], rmjax.Sample(x, y), regions={"far": lambda x: x[0] > 99})


def test_backtests_have_their_nominal_size_and_see_two_percent_in_the_tail(key):
    put, trials = rmjax.problems.get("put"), 300
    source, edge = rmjax.tilt(put, [-2.326]), float(put.outer(jnp.array([-2.326]))[0])
    regions = {"tail": lambda x: x[0] < edge}

    @jax.jit
    def p_value(key):
        return rmjax.backtest(
            put.exact, rmjax.simulate(key, source, 5_000), regions=regions
        ).p_value

    rejected = sum(float(p_value(key)) < 0.05 for key in jax.random.split(key, trials))
    assert stats.binomtest(rejected, trials, 0.05).pvalue > 1e-3

    def off(x):
        return put.exact(x) * jnp.where(x[0] < edge, 1.02, 1)

    assert not rmjax.backtest(off, rmjax.simulate(key, source, 200_000), regions=regions).passed
