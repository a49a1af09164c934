"""What `estimate` says of its own error, on models that are not smooth in their drivers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rmjax
from paper_figs.hard._truth import LEVELS, true_figures
from paper_figs.hard.tables import FIGURES, MODELS
from rmjax import proxies

pytestmark = pytest.mark.filterwarnings("ignore:The payoff's derivatives were not used")


def noisy_square(s, z):
    return (s + z[0]) ** 2 * (1 + jnp.sign(z[1]) / 2) + 4 * jnp.sin(7 * z[1] * z[2])


def square_problem():
    return rmjax.Problem(lambda z: z[0], noisy_square, 1, 3)


def square_truth(level):
    """`L` is 1 plus a chi-squared variable, whose tail mean is that of three degrees' tail."""
    quantile = stats.chi2.ppf(level, 1)
    shortfall = 1 + stats.chi2.sf(quantile, 3) / (1 - level)
    return dict(zip(FIGURES, (2, 1 + quantile, shortfall, shortfall - 2), strict=True))


@pytest.mark.parametrize("name", ["fat-tail", "jumps", "atom", "tiny-scale"])
def test_hard_models_are_within_a_percent(key, name):
    problem, keys = MODELS[name](), [key, *jax.random.split(key, 3)]
    risks = [rmjax.estimate(x, problem, budget=6_000) for x in keys]
    truth = true_figures(key, MODELS[name], 2**23)["capital"][LEVELS.index(0.99)]
    assert np.sqrt(np.mean([(risk.capital / truth - 1) ** 2 for risk in risks])) < 0.01
    assert risks[0].standard_errors["capital"] < 0.01 * truth


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_each_hard_models_formula_is_the_mean_of_its_payoff(name):
    problem, generator = MODELS[name](), np.random.default_rng(0)
    z = 1.5 * generator.normal(size=(3, *problem.outer_shape))
    paths = generator.normal(size=(8_000, *problem.inner_shape))

    def both(z, paths):
        state = problem.outer(z)
        return problem.exact(state), jax.vmap(problem.inner, (None, 0))(state, paths)

    exact, losses = (np.asarray(x, float) for x in jax.jit(jax.vmap(both, (0, None)))(z, paths))
    size = np.abs(losses).max()  # of a loss too rare to be drawn, and of rounding
    assert np.all(np.abs(losses.mean(1) - exact) < 4.5 * stats.sem(losses, axis=1) + 2e-4 * size)


def test_further_levels_from_one_fit(key):
    levels = [0.9, 0.995, 0.999]
    risk = rmjax.estimate(key, square_problem(), budget=6_000, levels=levels)
    assert sorted(risk.levels) == sorted([0.99, *levels])
    assert risk.levels[0.99].expected_shortfall == risk.expected_shortfall
    for level, found in risk.levels.items():
        for name, value in square_truth(level).items():
            assert abs(getattr(found, name) - value) < 4.5 * found.standard_errors[name]
            assert found.standard_errors[name] < 0.1 * value
    with pytest.raises(ValueError, match="level"):
        rmjax.estimate(key, square_problem(), levels=[99])


def test_standard_errors_are_calibrated_for_a_wrong_proxy(key):
    problem, truth = square_problem(), square_truth(0.99)
    wrong = rmjax.measure(
        key, problem, lambda x: 1.5 + 0.8 * x[0] ** 2, inputs="state", outer=1_024
    )
    risks = [rmjax.verify(x, problem, wrong, samples=8_192) for x in jax.random.split(key, 30)]
    for name in ("expected_shortfall", "capital"):
        scores = [(getattr(x, name) - truth[name]) / x.standard_errors[name] for x in risks]
        assert stats.binomtest(int(np.sum(np.abs(scores) < 2)), 30, 0.95, "less").pvalue > 0.005
        assert np.sqrt(np.mean(np.square(scores))) > 0.4  # nor are they idly wide


@pytest.mark.parametrize(("noise", "left"), [(0.1, 0.3), (1.0, 1.0)])
def test_a_tail_that_was_chosen_for_the_proxys_errors_is_made_good_or_doubted(key, noise, left):
    """The proxy's own tail is worth only 1 / sqrt(1.25) of the true one, or 11% less."""
    problem = rmjax.Problem(lambda z: z, lambda s, z: s[0] + noise * z[0], 2, 1)
    wrong = rmjax.measure(key, problem, lambda x: x[0] + x[1] / 2, inputs="state", outer=1_024)
    risks = [rmjax.verify(x, problem, wrong, samples=8_192) for x in jax.random.split(key, 10)]
    truth = stats.norm.pdf(stats.norm.ppf(0.99)) / 0.01
    misses = np.array([x.capital - truth for x in risks])
    assert abs(misses.mean()) < left * truth * (1 - 1.25**-0.5)
    assert np.sum(np.abs(misses) < [2 * x.standard_errors["capital"] for x in risks]) >= 8


def test_a_tolerance_stops_early_or_warns(key):
    risk = rmjax.estimate(key, square_problem(), tolerance=0.05, budget=1_000_000)
    assert risk.evaluations < 50_000
    assert risk.standard_errors["capital"] <= 0.05 * risk.capital
    with pytest.warns(rmjax.FitWarning, match="ran out"):
        capped = rmjax.estimate(key, square_problem(), tolerance=1e-5, budget=3_000)
    assert 2_700 < capped.evaluations <= 3_000
    with pytest.raises(ValueError, match="tolerance"):
        rmjax.estimate(key, square_problem(), tolerance=5)


def test_a_few_infinite_gradients_leave_the_others(key):
    problem = rmjax.Problem(
        lambda z: z[0], lambda s, z: s + jnp.sqrt(jnp.maximum(z[0] + 2, 0)), 1, 1
    )
    sample = rmjax.checked_derivatives(rmjax.sampler(derivatives=True))(key, problem, 1_024)
    broken = np.asarray(sample.x[:, 1] <= -2)
    assert 0 < broken.sum() < 100
    np.testing.assert_array_equal(np.asarray(sample.derivative_weights) == 0, broken)
    np.testing.assert_allclose(sample.dydx[~broken, 0], 1)


def test_a_pool_gives_the_right_weights(key):
    problem = rmjax.Problem(lambda z: jnp.exp(z[0]) * z[1], lambda s, z: s**2, 2, 1)
    rows = rmjax.from_pool(rmjax.sampler(), lambda z: jnp.abs(jnp.exp(z[0]) * z[1]))
    sample = rows(key, problem, 4_096)
    assert np.mean(sample.y > 50) > 0.4
    mean, error = rmjax.mean_and_error(sample.weights * (sample.x[:, 0] > 1))
    assert abs(mean - stats.norm.sf(1)) < 4 * error


def test_a_settled_loss_is_exact(key):
    def inner(s, z):
        return jnp.where(s > 1.5, 3.0, jnp.sin(s) + z[0])

    problem = rmjax.Problem(lambda z: z[0] ** 3, inner, 1, 1)
    proxy = proxies.in_state(proxies.polynomial(degree=1))(
        key, rmjax.sampler()(key, problem, 1_024)
    )
    assert rmjax.conditional(proxy, [1.6]) == 3
    assert abs(rmjax.conditional(proxy, [1.4])) < 1


def test_a_kink_under_much_inner_noise_does_not_bias_the_tail(key):
    def inner(s, z):
        return jnp.abs(s - 0.5) + 3 * jnp.sum(jnp.sin(2 * z) * jnp.roll(z, 1))

    risk = rmjax.estimate(key, rmjax.Problem(lambda z: z[0], inner, 1, 8), budget=100_000)
    values = np.abs(stats.norm.ppf((np.arange(10**6) + 0.5) / 10**6) - 0.5)
    truth = np.sort(values)[-(10**4) :].mean() - values.mean()
    assert abs(risk.capital - truth) < 3.5 * risk.standard_errors["capital"] < 0.1 * truth


@pytest.mark.slow
def test_many_drivers(key):
    problem = rmjax.Problem(lambda z: z[0], lambda s, z: s + jnp.sum(z) / 27_005**0.5, 1, 27_005)
    risk = rmjax.estimate(key, problem, budget=400)
    assert (risk.value_at_risk, risk.expected_shortfall) == pytest.approx(
        (2.3263, 2.6652), abs=5e-3
    )


def test_the_interval_of_a_proxy_without_a_control_variate_is_close(key):
    """On two paths a scenario, the upper bound would be the ES of a normal of variance 1.5."""
    problem = rmjax.Problem(lambda z: z, lambda s, z: s[0] + 1.0 * z[0], 2, 1)
    right = rmjax.measure(key, problem, lambda x: x[0] + 0 * x[1], inputs="state", outer=1_024)
    low, high = rmjax.verify(key, problem, right, samples=5_000).interval
    truth = stats.norm.pdf(stats.norm.ppf(0.99)) / 0.01
    assert 0.9 * truth < low < high < 1.15 * truth
