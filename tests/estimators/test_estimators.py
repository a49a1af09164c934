import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rmjax
from rmjax import proxies

TAIL = stats.norm.pdf(stats.norm.ppf(0.99)) / 0.01  # the expected shortfall of a standard normal
# L = 1 + 2 Z, with inner noise of deviation 3.
LINEAR = rmjax.Problem(lambda z: 1 + 2 * z[0], lambda s, z: s + 3 * z[0], (1,), (1,))


def assert_near(risk, name, expected):
    assert abs(getattr(risk, name) - expected) < 4.5 * risk.diagnostics["standard_errors"][name]


def test_nested_has_the_known_bias_and_common_paths_remove_it(key):
    risk = rmjax.repeat(rmjax.nested(outer=20_000, inner=4), 16)(key, LINEAR)
    assert_near(risk, "expected_shortfall", 1 + TAIL * (4 + 9 / 4) ** 0.5)
    assert_near(risk, "mean", 1)
    assert (risk.evaluations, risk.interval) == (16 * 80_000, None)
    shared = rmjax.repeat(rmjax.nested(outer=20_000, inner=4, common=True), 16)(key, LINEAR)
    assert_near(shared, "capital", 2 * TAIL)


def test_regressions_on_a_linear_problem(key):
    line = proxies.polynomial(degree=1)
    assert_near(
        rmjax.repeat(rmjax.regress_now(line, samples=5_000), 16)(key, LINEAR), "capital", 2 * TAIL
    )
    later = rmjax.regress_later(line, samples=10)(key, LINEAR)
    expected = 1, 1 + 2 * stats.norm.ppf(0.99), 1 + 2 * TAIL
    np.testing.assert_allclose(
        (later.mean, later.value_at_risk, later.expected_shortfall), expected, rtol=2e-4
    )


def test_the_nested_reference_agrees_with_the_calls_formula(key):
    call = rmjax.problems.get("call-5")
    blind = rmjax.Problem(call.outer, call.inner, call.outer_shape, call.inner_shape)
    risk = rmjax.reference(outer=512, inner=256, repetitions=12)(key, blind)
    assert_near(risk, "capital", 56.9036)
    assert_near(risk, "mean", 22.21325)
    assert risk.diagnostics["standard_errors"]["capital"] < 0.2


@pytest.mark.parametrize(
    ("name", "capital", "fit", "published"),
    [
        ("call-5", 56.9036, proxies.ldr(rank=3, degree=3), 0.9),
        ("call-5", 56.9036, proxies.relu(width=100), 0.2),
        ("call-40", 62.6399, proxies.ldr(rank=3, degree=3), 6.5),
        ("call-40", 62.6399, proxies.relu(width=100), 4.9),
    ],
    ids=["call-5-ldr", "call-5-relu", "call-40-ldr", "call-40-relu"],
)
def test_regress_later_is_as_accurate_as_published_in_float32(key, name, capital, fit, published):
    estimator = rmjax.repeat(rmjax.regress_later(fit, samples=5_000), 10)
    capitals = estimator(key, rmjax.problems.get(name)).diagnostics["repetitions"]["capital"]
    assert capitals.dtype == jnp.float32
    assert rmjax.mape(capitals, capital).value <= 1.25 * published


def test_value_process_and_yearly_changes(key):
    sizes = jnp.array([1.0, 2.0, 3.0, 0.5, 0.5])
    problem = rmjax.Problem.from_path(lambda x: x[:, 0] @ sizes + x[4, 1] ** 2, steps=5, factors=2)
    proxy = rmjax.regress_later(proxies.polynomial(degree=2), samples=300)(key, problem).proxy
    x = jax.random.normal(key, (5, 2))
    expected = np.append(0, np.cumsum(x[:, 0] * sizes)) + np.array([1] * 5 + [x[4, 1] ** 2])
    np.testing.assert_allclose(jax.jit(rmjax.value_process)(proxy, x), expected, atol=1e-3)
    changes = rmjax.value_changes(key, problem, proxy)
    np.testing.assert_allclose([c.expected_shortfall for c in changes], TAIL * sizes[:3], rtol=1e-3)
    with pytest.raises(ValueError, match="5 dates"):
        rmjax.value_changes(key, problem, proxy, years=6)
    with pytest.raises(ValueError, match="antithetic"):
        rmjax.value_changes(key, rmjax.antithetic(problem), proxy)


def test_the_error_bound_holds_against_the_true_value_process(key):
    problem = rmjax.problems.get("call-5")
    proxy = rmjax.regress_later(proxies.ldr(), samples=5_000)(key, problem).proxy
    fresh = rmjax.simulate(jax.random.key(1), problem, 5_000, inputs="drivers")

    def worst(x):
        truth = jnp.stack([problem.exact(x[:t]) for t in (0, 1, 5)])
        return jnp.max(jnp.abs(rmjax.value_process(proxy, x)[jnp.array([0, 1, 5])] - truth))

    error = rmjax.batch_map(worst, fresh.x.reshape(-1, 5, 3)).mean()
    assert error < rmjax.error_bound(proxy, fresh) < 5 * error


def test_an_estimator_runs_under_jit_vmap_and_grad(key):
    later = rmjax.regress_later(proxies.relu(width=4, iterations=5), samples=200, outer=1_024)
    keys = jax.random.split(key, 2)
    batched = jax.jit(jax.vmap(later, (0, None)))(keys, LINEAR).capital
    np.testing.assert_allclose(batched[1], later(keys[1], LINEAR).capital, rtol=1e-3)

    def shortfall(scale):
        problem = rmjax.Problem(lambda z: scale * z[0], lambda s, z: s + 0 * z[0], (1,), (1,))
        return rmjax.nested(outer=4_096, inner=1, drivers=rmjax.drivers.sobol)(key, problem).capital

    assert jax.jit(jax.grad(shortfall))(2.0) == pytest.approx(TAIL, rel=0.01)


def test_float64_and_a_chosen_dtype(key, float64):
    later = rmjax.regress_later(proxies.polynomial(degree=1), samples=10, outer=128)
    assert later(key, LINEAR).mean == pytest.approx(1, abs=1e-12)
    single = rmjax.Problem(LINEAR.outer, LINEAR.inner, (1,), (1,), dtype=jnp.float32)
    for fit in (proxies.polynomial(), proxies.ldr(), proxies.relu(width=3), proxies.lasso()):
        risk = jax.eval_shape(rmjax.regress_later(fit, samples=10, outer=128), key, single)
        assert risk.mean.dtype == risk.expected_shortfall.dtype == jnp.float32


def test_bad_input(key):
    with pytest.raises(ValueError, match="between 0 and 1"):
        rmjax.nested(outer=10, inner=10, level=99)
    with pytest.raises(TypeError, match="integer"):
        rmjax.regress_now(proxies.polynomial(), samples=100.5)
    with pytest.raises(TypeError, match="Call the factory"):
        rmjax.regress_later(proxies.relu, samples=10)
    with pytest.raises(TypeError, match="closed-form"):
        rmjax.regress_later(lambda key, sample: jnp.sum, samples=10)(key, LINEAR)
    with pytest.raises(TypeError, match=r"\(key, rmjax.Problem\)"):
        rmjax.nested(outer=100, inner=1)(LINEAR, key)
    with pytest.warns(rmjax.FitWarning, match=r"only 0\.1 in the tail"):
        rmjax.nested(outer=10, inner=1)(key, LINEAR)
    broken = rmjax.Problem(LINEAR.outer, lambda s, z: jnp.log(s), (1,), (1,))
    with pytest.raises(ValueError, match="must be finite"):
        rmjax.nested(outer=100, inner=1)(key, broken)
    assert np.isnan(jax.jit(rmjax.nested(outer=100, inner=1))(key, broken).value_at_risk)
