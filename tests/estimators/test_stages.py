import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rmjax
from rmjax import proxies

# L = z[0] + z[1] / 2, with inner noise of deviation 3.
PROBLEM = rmjax.Problem(lambda z: z, lambda s, z: s[0] + s[1] / 2 + 3 * z[0], (2,), (1,))
BLIND = rmjax.Problem(PROBLEM.outer, PROBLEM.inner, (2,), (1,), features=lambda s: s[0])
LINE, SIZES = proxies.additive(degree=1), {"outer": 20_000, "pilot": 20, "level": 0.95}


@pytest.fixture
def truth(key):
    return np.asarray(rmjax.scenarios(key, PROBLEM, SIZES["outer"])) @ [1, 0.5]


def shortfall(losses):
    return np.sort(losses)[-len(losses) // 20 :].mean()


def test_two_stages_find_the_tail_and_count_their_budget(key, truth):
    risk = rmjax.two_stage(LINE, inner=2_000, margin=0.05, **SIZES)(key, PROBLEM)
    assert risk.evaluations == 20_000 * 20 + 2_000 * 2_000
    assert risk.diagnostics["budget_share"] == pytest.approx(0.11)
    assert set(np.argsort(truth)[-1_000:]) <= set(np.asarray(risk.diagnostics["refined"]))
    noise = 3 / 2_000**0.5
    assert abs(risk.expected_shortfall - shortfall(truth)) < noise**2 + 4 * noise / 1_000**0.5


def test_the_automatic_margin_grows_where_ranks_are_poor(key, truth):
    estimator = rmjax.two_stage(LINE, inner=2_000, margin="auto", **SIZES)
    sharp, blind = estimator(key, PROBLEM), estimator(key, BLIND)
    assert sharp.diagnostics["margin"] < 0.03 < 0.1 < blind.diagnostics["margin"] < 0.4
    assert float(blind.expected_shortfall) == pytest.approx(shortfall(truth), rel=0.005)
    assert blind.evaluations == 20_000 * 20 + len(blind.diagnostics["refined"]) * 2_000
    with pytest.raises(ValueError, match="larger margin"):
        rmjax.two_stage(LINE, inner=2_000, margin=0.0125, **SIZES)(key, BLIND)


def test_a_single_stage_shrinks_what_it_cannot_see_unless_restored(key, truth):
    plain, restored = (
        rmjax.single_stage(LINE, restore=x, **SIZES)(key, BLIND) for x in (False, True)
    )
    error = 4 / SIZES["outer"] ** 0.5
    assert abs(plain.diagnostics["standard_deviation"] - 1) < error
    assert abs(restored.diagnostics["standard_deviation"] - truth.std()) < error
    assert abs(restored.expected_shortfall - shortfall(truth)) < 2.5 * error


def test_tilted_scenarios_keep_their_ratios(key):
    tilted = rmjax.tilt(PROBLEM, [1.5, 0.75])
    risk = rmjax.two_stage(LINE, outer=4_000, pilot=20, inner=1_000, level=0.99)(key, tilted)
    assert float(risk.expected_shortfall) == pytest.approx(2.6652 * 1.25**0.5, rel=0.02)


def test_a_group_shares_its_draws(key):
    problem = rmjax.Problem(lambda z: z, lambda s, z: z[0], (1,), (1,), shared=3)
    noise = np.asarray(rmjax.inner_sample(key, problem, np.zeros((8, 1)), inner=5).y)
    assert np.unique(noise, return_counts=True)[1].tolist().count(3) == 2
    assert noise[0] == noise[2] != noise[3]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"margin": -0.05}, "margin"),
        ({"margin": 5}, "margin"),
        ({"outer": 10}, "none in the tail"),
        ({"level": 1}, "level"),
    ],
)
def test_settings_that_leave_no_tail(options, cause):
    with pytest.raises(ValueError, match=cause):
        rmjax.two_stage(LINE, **{"inner": 10} | SIZES | options)


@pytest.mark.parametrize(
    ("fit", "count"),
    [
        (LINE, 241),
        (proxies.additive(), 481),
        (proxies.fnn(), 35_009),
        (proxies.rnn(), 32_021),
        (proxies.lstm(), 35_729),
    ],
)
def test_the_papers_parameter_counts(key, fit, count):
    sample = rmjax.Sample(np.ones((600, 240, 1)), np.ones(600))
    assert jax.eval_shape(fit, key, sample).report.coefficients == count


def test_an_lstm_learns_a_function_of_the_path(key):
    x = jax.random.normal(key, (1_000, 6, 2))
    y = jnp.max(jnp.cumsum(x[..., 0], axis=1), axis=1) + x[:, -1, 1]
    proxy = proxies.lstm(units=(8,), hidden=(8,), epochs=40, learning_rate=0.02)(
        key, rmjax.Sample(x, y)
    )
    assert proxy.report.history["validation_loss"].min() < 0.1


def test_additive_fits_derivatives_and_has_its_closed_form(key):
    x = np.random.default_rng(0).normal(1, 2, size=(3, 2))  # too few rows for values alone
    slopes = np.column_stack([3 * x[:, 0] ** 2, 2 * x[:, 1]])
    fit = proxies.differential(proxies.additive(degree=3))
    proxy = fit(key, rmjax.Sample(x, x[:, 0] ** 3 + x[:, 1] ** 2, slopes))
    assert float(proxy([2.0, 3.0])) == pytest.approx(17, rel=1e-3)
    assert float(rmjax.conditional(proxy, [2.0])) == pytest.approx(9, rel=1e-3)


def test_useless_ranks_are_found_at_any_margin_and_ties_do_not(key, recwarn):
    sizes = {"outer": 2_000, "pilot": 1, "inner": 5, "level": 0.95}
    floored = rmjax.Problem(PROBLEM.outer, lambda s, z: jnp.maximum(s[0] - 2, 0), (2,), (0,))
    perfect, useless = (lambda key, sample, k=k: lambda x: x[k] for k in (0, 1))
    assert rmjax.two_stage(perfect, **sizes)(key, floored).diagnostics["agreement"] == 1
    # Objects of earlier tests may be collected here, and warn of what they held open.
    assert [str(x.message) for x in recwarn if x.category is not ResourceWarning] == []
    with pytest.warns(rmjax.FitWarning, match="larger margin"):
        rmjax.two_stage(useless, margin=0, strict=False, **sizes)(key, PROBLEM)


def test_restoring_refuses_a_proxy_that_has_learned_the_noise():
    y = np.random.default_rng(0).normal(size=2_000)
    sample = rmjax.Sample(y, y, noise=0.5 + 0 * y)
    with pytest.raises(ValueError, match="noise"):
        rmjax.restore_spread(y, sample)
    with pytest.warns(rmjax.FitWarning, match="noise"):
        rmjax.restore_spread(y, sample, strict=False)
