"""`estimate` under `jit`, `vmap` and `grad`."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rmjax
from rmjax import proxies

BUDGET, QUANTILE = 600, stats.norm.ppf(0.99)
FIGURES = "mean", "value_at_risk", "expected_shortfall", "capital"


def grown(price, z, volatility=0.2):
    return price * jnp.exp(volatility * z[0] - volatility**2 / 2)


def problem_of(payoff, volatility=0.2):
    return rmjax.Problem(
        lambda z: grown(100, z, volatility), lambda s, z: payoff(grown(s, z)), 1, 1
    )


def put(strike):
    return problem_of(lambda price: jnp.maximum(strike - price, 0))


def run(key, strike):
    return rmjax.estimate(key, put(strike), budget=BUDGET)


def assert_agree(traced, eager):
    for name in FIGURES:
        error = np.hypot(traced.standard_errors[name], eager.standard_errors[name])
        assert abs(getattr(traced, name) - getattr(eager, name)) < 3.5 * error  # of 16 pairs
        assert error < 0.01 * eager.capital


def test_jit_and_vmap_agree_with_eager_calls_and_keep_the_verdicts(key):
    keys, strikes = jax.random.split(key), jnp.array([90.0, 110.0, jnp.nan])
    table = jax.jit(jax.vmap(jax.vmap(run, (0, None)), (None, 0)))(keys, strikes)
    for i, j in np.ndindex(2, 2):
        risk, eager = jax.tree.map(lambda x, at=(i, j): x[at], table), run(keys[j], strikes[i])
        assert_agree(risk, eager)
        assert (risk.evaluations, risk.plan, risk.concerns()) == (eager.evaluations, eager.plan, [])
    assert float(risk.conditional_value(jnp.zeros(1))) == pytest.approx(
        float(eager.conditional_value(jnp.zeros(1))), rel=0.01
    )
    assert float(risk.proxy(jnp.zeros(2))) == pytest.approx(float(eager.proxy(jnp.zeros(2))), abs=1)
    assert np.isnan([getattr(table, name)[2] for name in FIGURES]).all()


def in_the_tail(function, low=-np.inf, high=-QUANTILE):
    return (
        stats.norm.expect(lambda z: function(100 * np.exp(0.2 * z - 0.02)), lb=low, ub=high) / 0.01
    )


# By model: the problem from its parameter, the parameter, and the derivative of the ES.
MODELS = {
    "strike": (put, 70.0, in_the_tail(lambda s: stats.norm.cdf(np.log(70 / s) / 0.2 + 0.1))),
    # The ES of a stock is 100 N(v - q) / 0.01.
    "volatility": (
        lambda v: problem_of(lambda price: price, v),
        0.2,
        1e4 * stats.norm.pdf(0.2 - QUANTILE),
    ),
    # The payoff jumps, but not as its size changes.
    "digital's size": (
        lambda size: problem_of(lambda price: size * (price < 70)),
        3.0,
        in_the_tail(lambda s: stats.norm.cdf(np.log(70 / s) / 0.2 + 0.1)),
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_gradient_of_the_shortfall_is_the_formulas(key, name):
    make_problem, point, expected = MODELS[name]
    found = jax.grad(
        lambda x: rmjax.estimate(key, make_problem(x), budget=4_000).expected_shortfall
    )(point)
    assert found == pytest.approx(expected, rel=0.02)


LINE = rmjax.with_gradient(
    rmjax.with_interval(
        rmjax.regress_later(proxies.polynomial(degree=1), samples=64, outer=2**10),
        samples=256,
        levels=[0.9],
    )
)


def test_every_figure_and_level_has_its_derivative_under_jit(key):
    def figures(point):
        problem = rmjax.Problem(lambda z: point[0] + point[1] * z[0], lambda s, z: s + z[0], 1, 1)
        risk = LINE(key, problem)
        return jnp.stack(
            [*(getattr(risk, name) for name in FIGURES), risk.levels[0.9].value_at_risk]
        )

    tail = stats.norm.pdf(QUANTILE) / 0.01
    expected = [[1, 0], [1, QUANTILE], [1, tail], [0, tail], [1, stats.norm.ppf(0.9)]]
    found = jax.jacrev(jax.jit(figures))(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(found, expected, atol=0.02)


@pytest.mark.slow
def test_a_jump_that_the_parameter_moves_is_seen_even_beside_a_large_smooth_part(key):
    def shortfall(strike):
        problem = rmjax.Problem(lambda z: z[0], lambda s, z: 100 * s + (s + z[0] > strike), 1, 1)
        return LINE(key, problem).expected_shortfall

    expected = -stats.norm.expect(lambda s: stats.norm.pdf(2 - s), lb=QUANTILE) / 0.01
    assert jax.vmap(jax.grad(shortfall))(jnp.array([2.0])) == pytest.approx(expected, rel=0.02)
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.hessian(shortfall)(2.0)


def test_the_whole_lowers_for_accelerators(key, monkeypatch):
    def shortfalls(strike):
        return sum(
            rmjax.estimate(key, put(strike), budget=x).expected_shortfall for x in (BUDGET, None)
        )

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    exported = jax.export.export(jax.jit(jax.value_and_grad(shortfalls)), platforms=["cuda", "tpu"])
    text = exported(jnp.float32(100)).mlir_module()
    assert not re.search(r"[x<]f64>|callback|lapack", re.sub(r"loc\(.*", "", text))


def test_a_choice_among_any_fits_runs_under_jit(key, quick_jit, tmp_path):
    fit = proxies.best_of(
        proxies.polynomial(degree=1), proxies.robust(proxies.in_state(proxies.polynomial(degree=2)))
    )
    problem = rmjax.Problem(lambda z: z[0] ** 3, lambda s, z: s**2 + z[0], 1, 1)
    estimator = rmjax.regress(fit, rmjax.sampler(), samples=256, outer=2**10, level=0.9)
    traced, eager = quick_jit(estimator)(key, problem), estimator(key, problem)
    assert traced.diagnostics["fit"] == 1
    assert traced.expected_shortfall == pytest.approx(float(eager.expected_shortfall), rel=1e-3)
    rmjax.save(tmp_path / "chosen.rmjax", traced.proxy)
    assert rmjax.load(tmp_path / "chosen.rmjax")(jnp.ones(2)) == traced.proxy(jnp.ones(2))


def test_derivatives_that_fail_under_jit_have_no_weight(key):
    rows = rmjax.checked_derivatives(rmjax.sampler(derivatives=True))
    weights = jax.jit(
        lambda jump: rows(key, problem_of(lambda x: x + jump * (x > 100)), 1_024).derivative_weights
    )
    assert weights(0.0).all()
    assert not weights(50.0).any()
